"""Fit the terms of the noise spectrum to the measured variances of its filters.

A variance y with n degrees of freedom has the standard error mu * sqrt(2 / n), where mu is its
expectation, which is linear in the terms' sizes. So the fit is non-negative least squares (NNLS),
iteratively reweighted with the fitted mu. That maximises the chi-square likelihood, whose deviance
is the sum of n (r - 1 - ln r) for r = y / mu. The filters are taken as independent.

A size cannot be negative, so chance alone gives half of the absent terms a positive one. That would
matter: a line of the AVHRR averages its white noise down 500 times, but not its slow noise. Each
term is therefore shrunk, as by a non-negative garrote, with the factor

    max(0, 1 - (threshold / evidence)²)

where the evidence is the rise of the deviance without the term. The factor is continuous in the
data, and is within 6 % of 1 from four times the threshold. The terms are shrunk in a fixed order,
and the others are fitted again after each, so that what two terms explain equally well goes to the
more usual one.
"""

from typing import NamedTuple

import numpy as np

from calnoise.instruments.timing import SampleTiming
from calnoise.kernels.types import Bools, Floats, Ints
from calnoise.noise.non_negative import non_negative_fit
from calnoise.noise.spectrum.filters import difference_covariance, variance_of_mean
from calnoise.noise.spectrum.measurements import SpectrumMeasurements
from calnoise.noise.spectrum.terms import (
    FLICKER_TERMS,
    NoiseSpectrum,
    SlowTerm,
    band_covariance,
    pickup_band,
    slow_covariance,
)

# The kinds of column in the design matrix, beside the slow terms.
_WHITE, _COLOUR, _DRIFT = range(len(SlowTerm), len(SlowTerm) + 3)

# Empirical. The thresholds of the deviance, in the order of shrinking: three standard errors, and
# two for 1/f noise, which every receiver has. With lower ones, chance overstates the error of long
# averages; with higher ones, weak slow noise is lost, which understates it.
_THRESHOLDS: dict[int, float] = {
    _COLOUR: 9.0,
    SlowTerm.VIEW_OFFSET: 9.0,
    SlowTerm.SCAN_OFFSET: 9.0,
    SlowTerm.WALK: 9.0,
    SlowTerm.LINE_FLICKER: 9.0,
    SlowTerm.FLICKER: 4.0,
}

# Derived. A term whose factor is above this is left free, since the rest is far within its error. A
# lower value would make the result jump with the data, and a higher one only costs a further fit.
_NEGLIGIBLE_SHRINKAGE = 0.99

# Derived. The views' covariance is not fitted if it is so many standard errors above any that the
# model allows. With fewer, chance would discard it; with more, it would distort the other terms.
_IMPOSSIBLE_SIGMAS = 5.0

# Empirical. No real variance follows the model to better than these shares: within bursts and from
# scan to scan, and over longer averages. With less, the small errors of a long orbit would make
# every term significant; with more, real terms are shrunk.
_MODEL_ERROR, _MODEL_ERROR_OF_AVERAGES = 0.01, 0.03

# Derived. A pickup may keep its phase from scan to scan. Its part of the burst means is then a sine
# of unknown period, which a difference passes up to 3.2 times, however long the average. So this
# many times that part is an error of the model. With less it would pass for slow noise; with more,
# the burst means would say little.
_PICKUP_ERROR = 1.5

# Empirical. The colour has this many broad bands for each lag of a burst, up to the limit. With
# more, the lowest band could not be distinguished from an offset; with fewer, a detector's filter
# would not fit.
_BANDS_PER_LAG, _MAX_BANDS = 0.7, 14

# Empirical. Reweighting stops when no fitted variance changes by this share, or after so many
# rounds. Tighter limits cost time; looser ones leave errors in the deviance that pass for evidence.
_CONVERGED, _MAX_ROUNDS = 0.05, 8

# Empirical. The deviance per filter above which the burst means reject the fitted spectrum. Real
# channels that it describes reach 3, and a lower limit would withhold their knee. NOAA-17's channel
# 4, whose means have a peak at a period of 7 scans, has 12; a higher limit would give it a knee.
_MAX_MISFIT = 5.0

_ROUNDING_ERROR = 1e-12  # What a filter that adds up to 0 leaves of a constant.


class _Problem(NamedTuple):
    """The fit of one channel. A row is a measured filter, and the last is the views' covariance."""

    design: Floats
    """(row, column): the variance for a size of 1."""
    variances: Floats
    """Those measured in all rows but the last."""
    freedom: Floats
    """Their degrees of freedom."""
    covariance: float
    covariance_error: float
    """Its standard error; infinite if it is not fitted."""


class _Solution(NamedTuple):
    """The result of one channel's fit."""

    sizes: Floats
    variances: Floats
    """Those that the sizes give to the filters."""
    deviance: float


@np.errstate(all="ignore")
def fit_spectrum(measured: SpectrumMeasurements, timing: SampleTiming) -> NoiseSpectrum:
    """Fit each channel's spectrum, to both of its views together.

    Each view has its own white noise, colour and drift. The view offsets are in proportion to its
    noise. What the views share is the sum of two parts: one that is equal in both, and one that is
    a change of gain, which is in proportion to their noise (the radiometer equation). A random walk
    may also be in the warm view alone, where the target's temperature is.
    """
    channels, samples = len(measured.bursts), measured.bursts.shape[-1] + 1
    bands = _bands(samples, measured.pickup)
    kinds, shares = _columns(measured, bands, timing)
    design = _design(measured, bands, timing, kinds, shares)
    variances = np.concatenate([measured.bursts, measured.means], -1)
    freedom = np.where((variances > 0) & np.isfinite(variances), _degrees_of_freedom(measured), 0)
    determined = freedom[..., samples - 1].sum(1) > 0

    space, warm = measured.means[..., 0].T
    correlation, pairs = measured.view_correlation, freedom[..., samples - 1].min(1)
    covariance = correlation * np.sqrt(space * warm)
    error = np.sqrt((1 + correlation**2) * space * warm / pairs)
    # Views that share more than their burst means have beyond white noise are copies of each other.
    of_white = measured.bursts.min(-1) / samples if samples > 1 else 0
    beyond_white = np.sqrt((measured.means[..., 0] - of_white).clip(0).prod(1))
    error[~(error > 0) | (covariance > beyond_white + _IMPOSSIBLE_SIGMAS * error)] = np.inf

    used = freedom > 0  # (channel, view, filter)
    free = (kinds == _WHITE) | (kinds == _COLOUR) | determined[:, None]
    free &= ((design[:, :-1] > 0) & used.reshape(channels, -1, 1)).any(1)
    # At a single length of average, an offset of the scan has the same column as 1/f noise between
    # lines, which has precedence. With both, rounding errors would decide which is fitted first.
    longer_averages = freedom[..., samples:].sum((1, 2)) > 0
    free &= (kinds != SlowTerm.SCAN_OFFSET) | longer_averages[:, None]
    # Like drift, the warm target's own walk is expected, and what is left of it would pass for 1/f.
    # It is spared only in a file that has the longest averages, which keep chance small.
    spared = (kinds == SlowTerm.WALK) & ~shares[:, 0].any(0) & (freedom[:, 1, -1:] > 0)
    to_shrink = np.where(spared, _DRIFT, kinds)
    covariance, of_the_adc = (
        np.where(np.isfinite(values), values, 0) for values in (covariance, measured.of_the_adc())
    )
    sizes = np.zeros(free.shape)
    for channel in np.flatnonzero(free.any(1)).tolist():
        filters = channel, used[channel]
        rows = design[channel, np.append(used[channel], True)]
        problem = _Problem(
            rows, variances[filters], freedom[filters], covariance[channel], error[channel]
        )
        known = np.append(of_the_adc[filters], 0.0)
        sizes[channel] = _fit_and_shrink(problem, to_shrink[channel], free[channel], known)

    by_view = shares * sizes[:, None]
    return NoiseSpectrum(
        timing,
        samples,
        white=by_view[..., kinds == _WHITE].sum(-1),
        colour=by_view[..., kinds == _COLOUR].reshape(channels, 2, 2, -1).sum(2),
        bands=bands,
        slow=np.array([by_view[..., kinds == term].sum(-1) for term in SlowTerm]),
        drift=by_view[..., kinds == _DRIFT].sum(-1),
        determined=determined,
    )


def fitted_variances(
    spectrum: NoiseSpectrum, measured: SpectrumMeasurements
) -> tuple[Floats, Floats]:
    """Return what the fast noise gives each (channel, view, filter) in counts², and all the rest.

    The filters are those within bursts, and then the differences of burst means.
    """
    lags = np.arange(spectrum.samples)
    fast = _of_fast_noise(spectrum.fast_covariance(lags)[:, :, None], measured)[:, :, 0]
    slow = np.moveaxis(spectrum.slow, 0, -1)[..., None] * _of_slow_terms(spectrum.timing, measured)
    drift = spectrum.drift[..., None] * _of_drift(measured)
    response = measured.squared_response[..., None]
    return response * fast + measured.of_the_adc(), response * (slow.sum(2) + drift)


@np.errstate(all="ignore")
def is_rejected(spectrum: NoiseSpectrum, measured: SpectrumMeasurements) -> Bools:
    """Say for each channel whether its burst means contradict the fitted spectrum.

    The test is on the deviance per filter of the burst means, which is about 1 if the model holds.
    """
    of_means = np.s_[..., spectrum.samples - 1 :]
    ratio = measured.means / np.add(*fitted_variances(spectrum, measured))[of_means]
    deviance = _degrees_of_freedom(measured)[of_means] * (ratio - 1 - np.log(ratio))
    used = np.isfinite(deviance)
    return np.asarray(deviance.sum((1, 2), where=used) / used.sum((1, 2)) > _MAX_MISFIT)


def _of_fast_noise(covariance: Floats, measured: SpectrumMeasurements) -> Floats:
    """Return the (channel, view, term, filter) variances, from covariances at a burst's lags."""
    within = covariance @ measured.by_lag
    of_means = variance_of_mean(covariance)[..., None] / np.array(measured.scans)
    return np.concatenate(
        [within, np.broadcast_to(of_means, (*within.shape[:-1], len(measured.scans)))], -1
    )


def _of_slow_terms(timing: SampleTiming, measured: SpectrumMeasurements) -> Floats:
    """Return the same for each `SlowTerm`, with a size of 1."""
    samples = measured.by_lag.shape[-2]
    within = [slow_covariance(term, np.arange(samples), timing) for term in SlowTerm]
    variances = _of_fast_noise(np.array(within), measured)
    variances[np.abs(variances) < _ROUNDING_ERROR] = 0
    for index, scans in enumerate(measured.scans, samples - 1):
        variances[..., index] = difference_covariance(timing, samples, measured.order, scans)[
            :, 0, 0
        ]
    return variances


def _of_drift(measured: SpectrumMeasurements) -> Floats:
    """Return the (filter,) variances for a smooth drift, whose differences grow as a power."""
    of_means = np.array(measured.scans, float) ** (2 * measured.order)
    return np.append(np.zeros(measured.bursts.shape[-1]), of_means)


def _bands(samples: int, pickup: Floats) -> Floats:
    """Return the (channel, band, 2) centres and widths of the colour's bands.

    The broad bands add up to white noise. The low frequencies matter most to an average, so a burst
    of moderate length has two narrower ones there: one for a low-pass filter, and a peak just
    above 0, for slow noise behind a clamp. The last two are at each view's ``pickup``.
    """
    count = min(int(_BANDS_PER_LAG * (samples - 1)), _MAX_BANDS)
    broad = [(k / (2 * count), 1 / (2 * count)) for k in range(count + 1)] if count else []
    if 2 < count < _MAX_BANDS:
        broad += [(0.0, 1 / (4 * count)), (1 / (4 * count), 1 / (8 * count))]
    narrow = pickup_band(np.nan_to_num(pickup), samples)
    return np.hstack([np.tile(np.reshape(broad, (-1, 2)), (len(pickup), 1, 1)), narrow])


def _columns(
    measured: SpectrumMeasurements, bands: Floats, timing: SampleTiming
) -> tuple[Ints, Floats]:
    """Return each column's kind, and its (channel, view, column) share in each view."""
    noise = measured.bursts.sum(-1) / measured.bursts.shape[-1] - measured.quantisation
    noise /= measured.squared_response
    like_noise = np.nan_to_num(noise / np.fmax(*noise.T)[:, None], nan=1.0)
    equal, space, warm = (np.broadcast_to(share, noise.shape) for share in ([1, 1], [1, 0], [0, 1]))
    columns = [(_WHITE, space), (_WHITE, warm), (_DRIFT, warm)]
    # At a single length the warm means may be all drift, so the space view must speak for both.
    several_lengths = len(measured.scans) > 1
    for view, broad in ((space, like_noise), (warm, 0 * warm)):
        columns += [(_COLOUR, view if several_lengths else broad)] * (bands.shape[1] - 2)
        columns += [(_COLOUR, view * found[:, None]) for found in np.isfinite(measured.pickup).T]
    columns += [(SlowTerm.VIEW_OFFSET, like_noise)]
    shared = SlowTerm.SCAN_OFFSET, *FLICKER_TERMS
    columns += [(term, share) for term in shared for share in (equal, like_noise)]
    if several_lengths:  # At a single length these would take the place of all slow noise.
        columns += [(_DRIFT, space), (SlowTerm.WALK, equal), (SlowTerm.WALK, warm)]
    kinds, shares = zip(*columns, strict=True)
    return np.array(kinds), np.stack(shares, -1).astype(float)


def _design(
    measured: SpectrumMeasurements, bands: Floats, timing: SampleTiming, kinds: Ints, shares: Floats
) -> Floats:
    """Return the (channel, row, column) variances in counts²: each view's rows, then the last."""
    samples, order = measured.bursts.shape[-1] + 1, measured.order
    lags, slow = np.arange(samples), kinds < len(SlowTerm)
    by_column = np.zeros((len(bands), 2, len(kinds), samples - 1 + len(measured.scans)))
    by_column[:, :, kinds == _WHITE] = _of_fast_noise(1.0 * (lags[None] == 0), measured)
    of_bands = _of_fast_noise(band_covariance(bands, lags)[:, None], measured)
    by_column[:, :, kinds == _COLOUR] = np.tile(of_bands, (2, 1))
    by_column[:, :, kinds == _DRIFT] = _of_drift(measured)
    by_column[:, :, slow] = _of_slow_terms(timing, measured)[:, :, kinds[slow]]
    between_views = np.zeros(len(kinds))
    between_views[slow] = difference_covariance(timing, samples, order, 1)[kinds[slow], 0, 1]

    in_counts = shares * measured.squared_response[..., None]
    rows = (in_counts[:, :, None] * by_column.mT).reshape(len(bands), -1, len(kinds))
    return np.hstack([rows, (np.sqrt(in_counts.prod(1)) * between_views)[:, None]])


def _degrees_of_freedom(measured: SpectrumMeasurements) -> Floats:
    """Return those of each view's filters, lowered for the error of the model itself."""
    of_bursts = np.broadcast_to(measured.burst_freedom[..., None], measured.bursts.shape)
    freedom = np.concatenate([of_bursts, measured.mean_freedom], -1)
    error = np.full(freedom.shape, _MODEL_ERROR)
    of_means = error[..., of_bursts.shape[-1] :]
    of_means[..., 1:] = _MODEL_ERROR_OF_AVERAGES
    # The bias of quantisation rests on a fitted level, and is taken to be uncertain by its size.
    doubtful = _PICKUP_ERROR * measured.pickup_in_means[..., None] + measured.bias_in_means
    of_means[:] = np.hypot(of_means, doubtful / measured.means)
    return np.asarray(1 / (1 / freedom + error**2 / 2))


def _fit_and_shrink(problem: _Problem, kinds: Ints, free: Bools, known: Floats) -> Floats:
    """Fit the ``free`` columns, and shrink each term in turn; return the sizes of all columns.

    ``known`` is the part of each row that is not fitted. A shrunk term joins it.
    """
    settled, best = np.zeros(len(free)), _refit(problem, free, known, problem.variances)
    for kind, threshold in _THRESHOLDS.items():
        of_term = free & (kinds == int(kind))
        others = free & ~of_term
        if not best.sizes @ of_term:  # The fit has no use for the term, so it is the same without.
            free = others
            continue
        without = _refit(problem, others, known, best.variances)
        # Each further band of the colour lowers the deviance by chance too.
        needed = threshold + 2 * (kind == _COLOUR) * max(int(of_term.sum()) - 3, 0)
        evidence = without.deviance - best.deviance
        if evidence <= needed:
            free, best = others, without
        elif (factor := 1 - (needed / evidence) ** 2) < _NEGLIGIBLE_SHRINKAGE:
            kept = factor * best.sizes * of_term
            settled, known, free = settled + kept, known + problem.design @ kept, others
            best = _refit(problem, free, known, best.variances)
    return settled + best.sizes


def _refit(problem: _Problem, free: Bools, known: Floats, variances: Floats) -> _Solution:
    """Fit the ``free`` columns by reweighted NNLS. The first weights are from ``variances``."""
    design = problem.design[:, free]
    target = np.append(problem.variances, problem.covariance) - known
    inverse_relative_errors, least = np.sqrt(problem.freedom / 2), 1e-6 * problem.variances
    weights = np.full(len(target), 1 / problem.covariance_error)
    for _ in range(_MAX_ROUNDS):
        weights[:-1] = inverse_relative_errors / variances
        weighted = design * weights[:, None]
        norms = np.sqrt(np.vecdot(weighted.T, weighted.T)) + 1e-300
        found = non_negative_fit(weighted / norms, target * weights) / norms
        fitted = known + design @ found
        previous, variances = variances, np.maximum(fitted[:-1], least)
        if not np.abs(variances / previous - 1).max() > _CONVERGED:
            break
    sizes, ratio = np.zeros(len(free)), problem.variances / variances
    sizes[free] = found
    deviance = problem.freedom @ (ratio - 1 - np.log(ratio))
    deviance += ((problem.covariance - fitted[-1]) / problem.covariance_error) ** 2
    return _Solution(sizes, variances, float(deviance))
