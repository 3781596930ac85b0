"""The screening rules ``lone_bursts`` and ``small_spikes``: a Hampel identifier for corrupt bursts.

A Hampel identifier calls a sample x an outlier if it is far from a robust level m, in units of a
robust scale s:

    |x - m| > max(floor, factor * s).

The furthest sample of each burst is tested against two levels, each with its own scale:

- the mean of the burst's other samples, with the noise within bursts;
- the running median of five burst means, with that noise and the noise from scan to scan. This
  finds a burst that is displaced as a whole. The median follows ramps and steps.

A scale must rise in a high-noise period, however short, and must not rise for a cluster of corrupt
bursts. It is the *background*, a winsorised mean of the variances of the scans around, unless a
generalised likelihood-ratio test finds a run of scans with higher noise. Both hypotheses of that
test are contaminated Gaussians: any sample may be an outlier, at a fixed cost. So an outlier is
little evidence of high noise however large it is, and each ordinary sample beside it is evidence
against. `calnoise.kernels.hampel.likeliest_scales` has the likelihood.

The method assumes that under half of the bursts around are corrupt, and under a quarter displaced.
tests/noise/test_high_noise_periods.py has periods that must be kept, and
tests/noise/test_corrupt_bursts.py clusters of outliers that must not. All values are in counts.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calnoise._medians import MAD_TO_SIGMA, nan_median
from calnoise.config import Screening
from calnoise.kernels import hampel
from calnoise.kernels.types import Bools, Codes, Floats, Ints
from calnoise.noise.prepare.level_steps import is_telegraph_noise
from calnoise.noise.prepare.scan_runs import window_sums
from calnoise.noise.prepare.screening_rule import ScreeningInput, ScreeningRule, StatusMasks
from calnoise.noise.screening_causes import GOOD, ScreeningCause

# Empirical. The scans on either side that give the background. With fewer it scatters, and noise is
# screened out; with more it does not follow the noise along the orbit.
_BACKGROUND_REACH = 60
# Empirical. The fewest bursts that give a background. If lower, noise is screened out of very short
# files; if higher, their outliers stay.
_MIN_BACKGROUND_BURSTS = 4
# Empirical. In the background, a variance counts for at most this many times the typical one. If
# lower, the background of two-sample bursts is too low; if higher, outliers raise it.
_MAX_VARIANCE_RATIO = 6.0
# Empirical. The scans on either side that can belong to a burst's high-noise period. Fewer hold too
# little evidence of noise from scan to scan; more keep the outliers that lie near a period.
_PERIOD_REACH = 16
# Empirical. The negative log-likelihood of a sample's being an outlier: about 1 in 1,000. If lower,
# short periods pass for outliers; if higher, dense outliers pass for noise.
_OUTLIER_COST = 7.0
# Empirical. The log-likelihood ratio that establishes a period of f times the background is this
# times 1 - 1/f, as a small rise is the more common. A sample gives at most `_OUTLIER_COST` - 1/2.
# If lower, one junk burst of a sounder is its own period; if higher, short periods are lost.
_PERIOD_COST = 28.0
# Empirical. The noise of a period, over the background. The largest known pickup, on TIROS-N, is
# 100 times the background. A higher end keeps corrupt frames; wider steps blur the limit.
_PERIOD_FACTORS = np.geomspace(2**0.5, 256, 16)
# Empirical. A period's scale comes from few samples, and is raised by this factor for its error. If
# lower, the largest samples of a period are screened out; if higher, bit errors within it stay.
_PERIOD_MARGIN = 1.4
# Empirical. A residual is evidence of noise only up to this many times the scatter of its own
# burst. If lower, real noise is understated; if higher, displaced bursts pass for noise.
_MAX_RESIDUAL_RATIO = 5.0
# Empirical. A burst whose deviation is over this share of the ADC's range holds random words, which
# scatter by 0.29 of it. TIROS-N's pickup is 0.05, and a value near that would screen it out.
_RANDOM_WORDS_OF_RANGE = 0.1
# Empirical. Each pass uncovers the outliers that others hid from the running median. Fewer passes
# leave the middle of a cluster in; more only cost time.
_MAX_PASSES = 5
# Empirical. A small spike in at least this many channels of one scan comes from the instrument. If
# lower, coinciding bit errors are kept; if higher, AMSU-A's own spikes are screened out.
_SHARED_SPIKE_CHANNELS = 3
# Empirical. The deviations by which noise may move a flipped sample from its power of two. This
# only divides the outliers between the causes `bit_error` and `outlier`.
_FLIP_DEVIATIONS = 3.5


def _find_corrupt_bursts(orbit: ScreeningInput, status: Codes) -> StatusMasks:
    """Return the outliers that are larger than the instrument's own spikes."""
    return _find_outliers(orbit, status, max(orbit.settings.floor, orbit.instrument.spike_counts))


def _find_small_spikes(orbit: ScreeningInput, status: Codes) -> StatusMasks:
    """Return the outliers within `Instrument.spike_counts` that few other channels share.

    AMSU-A makes small spikes in several channels at once. Those are part of its noise, but a spike
    of the same size in one channel is a bit error.
    """
    if orbit.instrument.spike_counts <= orbit.settings.floor:
        return {}
    masks = _find_outliers(orbit, status, orbit.settings.floor)
    # In the other channels, half the usual limit is enough.
    variances = np.where(status == GOOD, orbit.variances, 0.0)
    usual = variances.sum(-1, keepdims=True) / (status == GOOD).sum(-1, keepdims=True)
    shared = (variances > (orbit.settings.factor / 2) ** 2 * usual).sum(0) >= _SHARED_SPIKE_CHANNELS
    return {cause: mask & ~shared for cause, mask in masks.items()}


LONE_BURSTS = ScreeningRule("lone_bursts", _find_corrupt_bursts)
SMALL_SPIKES = ScreeningRule("small_spikes", _find_small_spikes)


@dataclass
class _BurstSeries:
    """The bursts of one channel and view."""

    counts: np.ndarray
    """(scan, sample)."""
    burst_stats: Floats
    """(4, scan): each burst's mean, variance, minimum and maximum; NaN unless it is good."""
    has_neighbours: bool
    """Whether adjacent scans are close enough in time to share a level."""
    settings: Screening

    @cached_property
    def good(self) -> Bools:
        """By scan, whether the burst was still in use when the test began."""
        return ~np.isnan(self.burst_stats[0])

    def residuals(self, scans: Ints, level_from: Bools) -> Floats:
        """Return the samples of some scans less their level, (scan, sample).

        The level is the median of all samples in five scans, or in the burst alone if it has no
        neighbours. Of the other scans, only those in the mask ``level_from`` are used.
        """
        offsets = np.arange(-2, 3) if self.has_neighbours else np.zeros(1, int)
        nearby = (scans[:, None] + offsets).clip(0, len(self.counts) - 1)
        used = level_from[nearby] & (nearby == scans[:, None] + offsets) | (offsets == 0)
        samples = np.where(used[..., None], self.counts[nearby].astype(np.float64), np.nan)
        return samples[:, len(offsets) // 2] - nan_median(samples.reshape(len(scans), -1))[:, None]


def _find_outliers(orbit: ScreeningInput, status: Codes, floor: float) -> StatusMasks:
    """Return masks of the bit errors and of the other outliers that are over ``floor`` counts."""
    bit_errors, outliers = np.zeros((2, *status.shape), bool)
    good, has_neighbours = status == GOOD, bool(orbit.timeline.follows.any())
    low, high = orbit.instrument.count_limits
    for channel, view in np.argwhere(good.any(-1)).tolist():
        index = channel, view
        burst_stats = np.where(good[index], orbit.burst_stats[index], np.nan)
        series = _BurstSeries(
            orbit.counts[view][channel], burst_stats, has_neighbours, orbit.settings
        )
        corrupt, noise = _hampel_identifier(series, floor, _RANDOM_WORDS_OF_RANGE * (high - low))
        if len(scans := np.flatnonzero(corrupt)):
            residuals = series.residuals(scans, series.good & ~corrupt)
            bit_errors[index][scans] = _looks_like_flipped_bit(residuals, noise[scans])
            outliers[index] = corrupt & ~bit_errors[index]
    return {ScreeningCause.BIT_ERROR: bit_errors, ScreeningCause.OUTLIER: outliers}


def _hampel_identifier(
    series: _BurstSeries, floor: float, max_deviation: float
) -> tuple[Bools, Floats]:
    """Return by scan whether a burst is an outlier, and there the scale about the running median.

    The test is repeated with the outliers left out of the running median. That uncovers the middle
    of a cluster, and clears a valid burst that lies within one. No high-noise period explains a
    burst whose own standard deviation is over ``max_deviation``.
    """
    means, variances, lowest, highest = series.burst_stats
    samples, factor = series.counts.shape[1], series.settings.factor
    # Rows 0 and 1 are for the burst's own level and for the running median.
    distances, scales = np.zeros((2, len(means))), np.full((2, len(means)), np.inf)
    distances[0] = np.maximum(highest - means, means - lowest)
    distances[0] *= np.sqrt(samples / max(samples - 1, 1))  # As in Grubbs's test.
    outliers = np.zeros(len(means), bool)
    for _ in range(_MAX_PASSES):
        accepted = series.good & ~outliers
        below, above = hampel.neighbour_medians(means, accepted)
        level = np.minimum(np.maximum(means, below), above)
        distances[1] = np.fmax(np.maximum(highest - level, level - lowest), 0)  # 0 for NaN.
        if not (over_floor := distances > floor).any() and not outliers.any():
            break  # The first pass of a clean series, which needs no scale.
        needed = np.where(accepted & over_floor, (distances / factor) ** 2, 0.0)
        scans, within, between = _exceeding_background(series, accepted, needed)
        if len(scans):
            explicable = variances[scans] <= max_deviation**2
            within = np.where(explicable, _noise_within_bursts(series, scans, within), within)
            # A burst that is itself the median says nothing of the noise about it.
            informative = accepted & ((means <= below) | (means >= above))
            offsets = np.where(informative, np.abs(means - level), np.nan)
            between = _local_scale(series, offsets[:, None], scans, between)
            scales[:, scans] = within, np.sqrt(_total_variance(within**2, between**2, samples))
        previous, outliers = outliers, (distances > np.maximum(factor * scales, floor)).any(0)
        if np.array_equal(outliers, previous):
            break
    displaced = np.flatnonzero(outliers & (distances[0] <= np.maximum(factor * scales[0], floor)))
    if len(displaced) and np.count_nonzero(series.good & ~outliers) > 1:
        # Telegraph noise has some short dwells. Only the switches that outlast the running median
        # are evidence of it, so outliers are not.
        kept = np.flatnonzero(series.good & ~outliers)
        places, sizes = kept.searchsorted(displaced), np.abs(means - level)[displaced]
        outliers[displaced] = ~is_telegraph_noise(means[kept], variances[kept], places, sizes)
    return outliers, scales[1]


def _total_variance(within: Floats, between: Floats, samples: int) -> Floats:
    """Return a sample's variance about the level, from that within bursts and of the means."""
    return np.maximum(within, within * (1 - 1 / samples) + between)


def _exceeding_background(
    series: _BurstSeries, accepted: Bools, needed: Floats
) -> tuple[Ints, Floats, Floats]:
    """Return the scans that the background does not explain, and its two deviations there.

    ``needed`` is the variance that would explain each of a burst's two distances, (2, scan). The
    deviations are that within bursts, and the Allan deviation of their means.
    """
    samples = series.counts.shape[1]
    within = _background(series.burst_stats[1], np.maximum(*needed), max(samples - 1, 1))
    exceeds = (needed > within).any(0)
    between = np.zeros(len(within))
    if exceeds.any():
        terms = np.full(len(within), np.nan)
        terms[np.flatnonzero(accepted)[1:]] = np.diff(series.burst_stats[0, accepted]) ** 2 / 2
        # Where the first distance is too large, the second scale is wanted in any case.
        wanted = np.where(needed[0] > within, np.inf, needed[1] * exceeds)
        between = _background(terms, wanted, 1)
        exceeds = (needed[0] > within) | (needed[1] > _total_variance(within, between, samples))
    scans = np.flatnonzero(exceeds)
    return scans, np.sqrt(within[scans]), np.sqrt(between[scans])


def _background(variances: Floats, needed: Floats, degrees_of_freedom: int) -> Floats:
    """Return the running winsorised mean of variances, or infinity where it exceeds ``needed``.

    For Gaussian noise, variances with k degrees of freedom have a median of (1 - 2 / 9k)³ times
    their mean. That is the Wilson-Hilferty approximation, whose accuracy is shown in
    https://blogs.sas.com/content/iml/2011/11/09/on-the-median-of-the-chi-square-distribution.html
    """
    median_ratio = (1 - 2 / (9 * degrees_of_freedom)) ** 3
    return hampel.background_variances(
        variances,
        needed,
        _BACKGROUND_REACH,
        median_ratio,
        _MAX_VARIANCE_RATIO,
        _MIN_BACKGROUND_BURSTS,
    )


def _noise_within_bursts(series: _BurstSeries, scans: Ints, background: Floats) -> Floats:
    """Return the standard deviation within bursts at ``scans``, high-noise periods included.

    The evidence is each sample's distance from the level, in which one corrupt sample leaves the
    others of its burst small. A displaced burst, or one that holds a step or a slope, has many
    large residuals without being noisy. So a residual that is far beyond the scatter of its own
    burst, a robust Allan deviation, is replaced by that scatter.
    """
    if series.counts.shape[1] == 1:
        return background
    tested = np.bincount(scans, minlength=len(series.good))
    nearby = np.flatnonzero(series.good & (window_sums(tested, _PERIOD_REACH) > 0))
    residuals = series.residuals(nearby, series.good)
    scatter = MAD_TO_SIGMA / np.sqrt(2) * nan_median(np.abs(np.diff(residuals)))[:, None]
    sizes = np.full(series.counts.shape, np.nan)
    residuals = np.abs(residuals)
    sizes[nearby] = np.where(residuals > _MAX_RESIDUAL_RATIO * scatter, scatter, residuals)
    return _local_scale(series, sizes, scans, background)


def _local_scale(series: _BurstSeries, sizes: Floats, scans: Ints, background: Floats) -> Floats:
    """Return the scale at ``scans``: that of a high-noise period, or else the ``background``.

    ``sizes`` are absolute residuals, (scan, value). Quantised counts can have a background of 0,
    so periods are sought only above the scale at which the setting ``floor`` takes over.
    """
    least = np.maximum(background, series.settings.floor / series.settings.factor)
    costs = _PERIOD_COST * (1 - 1 / _PERIOD_FACTORS)
    scales = hampel.likeliest_scales(
        sizes, scans, least, _PERIOD_FACTORS, _PERIOD_REACH, _OUTLIER_COST, costs
    )
    return np.where(scales > least, _PERIOD_MARGIN * scales, background)


def _looks_like_flipped_bit(residuals: Floats, noise: Floats) -> Bools:
    """Say which bursts have their largest residual near a power of two, and few others like it.

    Near is within one count and a few times the ``noise``. Of n samples, at most the root of n may
    be over half the largest.
    """
    sizes = np.abs(residuals)
    largest, tolerance = sizes.max(1), 1 + _FLIP_DEVIATIONS * noise
    nearest_powers = 2.0 ** np.floor(np.log2(largest)) * np.array([[1], [2]])
    few = (sizes >= largest[:, None] / 2).sum(1) ** 2 <= sizes.shape[1]
    return np.asarray((np.abs(largest - nearest_powers).min(0) <= tolerance) & few)
