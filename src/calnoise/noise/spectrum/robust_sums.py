"""Measure the burst means of an orbit for the spectrum's fit, without steps and intrusions.

The measure is the variance of third differences of the burst means, after averaging them over 1, 2,
4... scans: an unnormalised wavelet variance, like the Hadamard variance but blind to a parabola
too. A step, the Moon or a high-noise period would dominate such a mean square, and so change the
stated error of every line of the orbit. Two tests leave them out:

- Runs of scans whose scatter within bursts is far above the orbit's median are dropped.
- At each length, differences far above their median are dropped (sigma clipping). Their scans are
  then missing from all longer averages, in which the same event would be diluted and pass.

The scatter within bursts is measured on the same scans, so that the fit compares like with like.
"""

import numpy as np

from calnoise._medians import MAD_TO_SIGMA, nan_median
from calnoise.kernels.types import Floats
from calnoise.noise.axes import AVERAGING_SCANS
from calnoise.noise.declaration import Values
from calnoise.noise.sample_pairs import difference_variances
from calnoise.noise.spectrum.filters import difference_weights
from calnoise.noise.stages import GoodBursts, Orbit

DIFFERENCE_ORDER = 3

# Empirical. The longest average, in scans and in seconds. Longer ones show the orbital cycle and
# little else. With shorter ones, weak 1/f noise could not be distinguished from none.
_MAX_SCANS, _MAX_SECONDS = 64, 260.0

# Derived. Gaussian noise exceeds this many standard deviations once in 400,000 values, so clipping
# there takes nothing from its variance. A lower limit would bias it low, and a higher one would let
# in more of a step.
_CLIP_SIGMAS = 4.7

# Derived. Scans are tested for high noise in runs with so many degrees of freedom, against this
# many times the median variance, which Gaussian noise exceeds once in 10⁹ runs. Longer runs or a
# higher ratio would miss short periods; the reverse would drop ordinary scans, and bias the rest.
_RUN_FREEDOM, _HIGH_NOISE_RATIO = 90, 2.5

# Empirical. So many evenly spread values give a median. Fewer make the limit scatter, and more
# only cost time.
_MEDIAN_SAMPLE_SIZE = 300


def averaging_scans(period: float) -> list[int]:
    """Return the lengths of the averages that are fitted, for scans ``period`` seconds apart."""
    longest = max(min(_MAX_SCANS, _MAX_SECONDS / period), 1)
    return [scans for scans in AVERAGING_SCANS.tolist() if scans <= longest]


def clipped_differences(series: Floats, order: int, least_sigma: Floats) -> tuple[Floats, Floats]:
    """Return the differences of (..., scan) ``series`` without outliers, and the series likewise.

    Outliers become NaN, and so does every value of the series that enters one. The limit follows
    from the median absolute difference, but from a deviation of at least ``least_sigma``.
    """
    differences = np.diff(series, order) * abs(difference_weights(order)[0])
    sigma = np.fmax(MAD_TO_SIGMA * _median_size(differences), least_sigma)
    outliers = np.abs(differences) > _CLIP_SIGMAS * sigma[..., None]
    if outliers.any():
        differences[outliers], series = np.nan, series.copy()
        for shift in range(order + 1):
            series[..., shift : shift + outliers.shape[-1]][outliers] = np.nan
    return differences, series


def pair_variances(bursts: GoodBursts) -> Values:
    """Return each block's variance over its scans of y[a] - y[b], for all pairs of positions a < b.

    It leaves out the burst pattern. Each block's value is an array, since no axis has that length.
    """
    variances = difference_variances(bursts.pair_sums, bursts.sample_sums, bursts.scans)
    return {"pair_variances": np.fromiter(variances, object, len(variances))}


def orbit_sums(orbit: Orbit) -> Values:
    """Reduce an orbit to sums that can be added across orbits.

    Each of them holds a sum of squares or products, and then the number of its terms, or for the
    correlations the sum of the first factor's squares:

    - ``robust_means``, (2, channel, view, averaging length): of the differences;
    - ``robust_bursts``, (2, channel, view): of the variance within bursts;
    - ``robust_views``, (2, channel, view, view) and ``robust_channels``, (2, view, channel,
      channel): of the differences of single burst means.
    """
    measured, samples = orbit.measured, orbit.measured.samples
    means, within, channels = measured.scans.mean, measured.scans.variance, len(measured.cross[0])
    # Low noise on the edge of a code scatters by half a code, however little it is elsewhere.
    half_code = np.nan_to_num(nan_median(orbit.values["code_width"]), nan=1.0) / 2
    means = np.where(measured.stepped | _is_high_noise(within, samples, half_code), np.nan, means)
    if len(gaps := np.flatnonzero(~orbit.timeline.follows[1:]) + 1):
        means, within = (np.insert(values, gaps, np.nan, -1) for values in (means, within))

    sums = {"robust_means": np.zeros((2, channels, 2, len(AVERAGING_SCANS)))}
    for index, scans in enumerate(averaging_scans(orbit.timeline.period)):
        least_sigma = half_code / np.sqrt(samples * scans)
        differences, means = clipped_differences(means, DIFFERENCE_ORDER, least_sigma)
        valid = ~np.isnan(differences)
        differences[~valid] = 0
        sums["robust_means"][..., index] = np.vecdot(differences, differences), valid.sum(-1)
        if scans == 1:
            used = ~np.isnan(within + means)
            sums["robust_bursts"] = np.array([within.sum(-1, where=used), used.sum(-1)])
            sums["robust_views"] = _product_sums(differences, valid)
            sums["robust_channels"] = _product_sums(
                differences.swapaxes(0, 1), valid.swapaxes(0, 1)
            )
        means = (means[..., :-1:2] + means[..., 1::2]) / 2
    return sums


def _is_high_noise(within: Floats, samples: int, least_sigma: Floats) -> np.ndarray:
    """Say which scans lie in a run whose variance ``within`` bursts is far above the median's."""
    scans, run = within.shape[-1], -(-_RUN_FREEDOM // max(samples - 1, 1))
    starts, valid = np.arange(0, scans, run), ~np.isnan(within)
    counts = np.add.reduceat(valid, starts, -1, dtype=int)
    # A run that lacks scans is divided by its full length, so that it cannot stand out by chance.
    by_run = np.add.reduceat(np.where(valid, within, 0), starts, -1) / run
    usual = np.fmax(nan_median(by_run * run / counts), least_sigma**2)
    return (by_run > _HIGH_NOISE_RATIO * usual[..., None]).repeat(run, -1)[..., :scans]


def _median_size(values: Floats) -> Floats:
    """Return the median size along the last axis, of an evenly spread sample; NaN is ignored."""
    return nan_median(np.abs(values[..., :: max(values.shape[-1] // _MEDIAN_SAMPLE_SIZE, 1)]))


def _product_sums(values: Floats, valid: np.ndarray) -> Floats:
    """Return sum(x y) and sum(x²) for each two rows of (..., row, scan), where both are valid."""
    values, weights = values.astype(np.float32), valid.astype(np.float32)
    return np.array([values @ values.mT, values**2 @ weights.mT], float)
