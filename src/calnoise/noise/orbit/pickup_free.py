"""Fit the lines of a periodic pickup that has another phase in every burst (*free* lines).

The structure function D(k) is the mean squared difference of samples k apart. A free line with the
variance a, in counts², and the frequency f, in cycles a sample, adds 2 a (1 - cos(2 pi f k)) to it.
D(k) is fitted by non-negative least squares (NNLS) as a sum of *templates*: a background of broad
spectra, and lines. Lines are added one at a time while they improve the fit significantly. This is
greedy forward selection, like the orthogonal matching pursuit described at
https://ww2.mathworks.cn/help/wavelet/ug/matching-pursuit-algorithms.html

Each lag is multiplied by the root of its number of sample pairs, which makes the errors about
equal; such values are called *weighted*. The choice of templates and the test of significance are
calnoise's own. They assume Gaussian noise, with an allowance where it is not.

`calnoise.noise.orbit.pickup` calls `fit_free_lines`.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from calnoise.kernels.types import Floats
from calnoise.noise.non_negative import non_negative_fit
from calnoise.noise.sample_pairs import toeplitz_from_lags
from calnoise.noise.statistics.colour import power_law_structure

# Empirical. With fewer lags for each free line, several lines would be fitted to the shape of the
# background. With ten or more, the AVHRR's nine lags would allow none.
_LAGS_PER_LINE = 7

# Empirical. The most free lines that are fitted. More cost time on long bursts. With fewer, a line
# that is left out would pull the others off their frequencies.
_MAX_LINES = 4

# Empirical. The spacing of the trial frequencies. A coarser grid would leave a misfit in long
# bursts that could pass for a further line, and a finer one only costs time.
_FREQUENCY_STEP = 0.0025

# Empirical. A free line must complete so many cycles in a burst. With fewer it looks like red
# noise, and a higher limit would miss slow ripples.
_MIN_FREE_CYCLES = 0.8

# Empirical. The standard errors by which a free line must improve the fit. Many frequencies are
# tried, so fewer would find lines by chance (test_no_pickup_is_found_in_noise_of_any_colour). More
# would miss weak lines.
_LINE_SIGMAS = 5.0

# Empirical. This over the root of the number of scans is added to that, because the error of a
# variance from few scans is skewed. Less would give false lines in short files, and more would miss
# real ones there.
_SKEWNESS_SIGMAS = 6.0

# Empirical. A line that is far stronger than the rest of the noise also passes if it is significant
# against this many times the error of that rest. Less would pass false lines, and more would miss
# strong ones in few scans (see test_a_dominant_pickup_is_found_in_few_scans).
_DOMINANT_LINE_MARGIN = 4

# Empirical. The factor by which the variance of a D(k) without a covariance is assumed to exceed
# the Gaussian one. Less would give false lines in unresolved noise, and more would miss real ones.
_DEFAULT_VARIANCE_INFLATION = 2.0

# Empirical. The most rounds of choosing a line and refitting. The search stops earlier once the
# choice repeats. Fewer rounds could leave it at the wrong frequency, and more only cost time.
_MAX_SELECTION_ROUNDS = 4


class _StructureTemplates(NamedTuple):
    """The curves that D(k) is fitted as a sum of. Each is a weighted column."""

    weights: Floats
    """(lag,): the root of the number of pairs of samples at each lag."""
    background: Floats
    """(lag, template): the broad spectra."""
    frequencies: Floats
    """The trial frequencies."""
    lines: Floats
    """(lag, frequency): a free line with a variance of 1."""


@cache
def _templates(lags: int) -> _StructureTemplates:
    """Return the templates for a structure function of so many lags.

    The background has nine: the five power laws from red to violet, and white noise that has been
    smoothed by one of two single-pole filters, or by a mean over two or three samples.
    """
    k = np.arange(1, lags + 1)[:, None]
    weights = np.sqrt(lags + 1 - k)
    power_laws = power_law_structure(np.arange(-2.0, 3.0), lags).T
    single_pole = 1 - np.array([0.5, 0.8]) ** k
    moving_average = np.minimum(k / np.array([2, 3]), 1)
    frequencies = trial_frequencies(_MIN_FREE_CYCLES / (lags + 1))
    lines = 2 * (1 - np.cos(2 * np.pi * frequencies * k))
    background = np.hstack([power_laws, single_pole, moving_average])
    return _StructureTemplates(weights[:, 0], background * weights, frequencies, lines * weights)


def trial_frequencies(lowest: float) -> Floats:
    """Return the frequencies of the grid from ``lowest`` up to the Nyquist frequency, 0.5."""
    return np.arange(np.ceil(lowest / _FREQUENCY_STEP), 0.5 / _FREQUENCY_STEP + 1) * _FREQUENCY_STEP


def fit_free_lines(
    structure: Floats, covariance: Floats | None, scans: float
) -> tuple[dict[float, float], float]:
    """Fit free lines to D(k); return their variances by frequency, and the background's variance.

    The fit starts with the background alone, and adds the best line in each round. The line is kept
    if it lowers the residual sum of squares by more than z² times the variance that D(k) has by
    chance in the direction of the change, where z is the required number of standard errors.
    """
    templates = _templates(len(structure))
    target, selected = structure * templates.weights, list[int]()
    design, coefficients = templates.background, non_negative_fit(templates.background, target)
    z_squared = (_LINE_SIGMAS + _SKEWNESS_SIGMAS / scans**0.5) ** 2
    for _ in range(min(len(structure) // _LAGS_PER_LINE, _MAX_LINES)):
        old_fit = design @ coefficients
        old_misfit = ((target - old_fit) ** 2).sum()
        # White noise gives each weighted lag a variance of D² / scans. If the misfit is under half
        # of the improvement that a line would then need, as is usual, the search is skipped.
        if old_misfit < z_squared * structure.min() ** 2 / scans / 2:
            break
        candidate, new_coefficients = _add_best_line(templates, selected, coefficients, target)
        design = np.hstack([templates.background, templates.lines[:, [*selected, candidate]]])
        new_fit = design @ new_coefficients
        # If there is no line, all of the old fit is Gaussian noise. That overstates the error for a
        # line that dominates the rest, so a multiple of the error of the rest alone also serves.
        if_all_noise, of_rest = (
            _variance_along(new_fit - old_fit, noise / templates.weights, scans)
            for noise in (old_fit, design[:, :-1] @ new_coefficients[:-1])
        )
        null_variance = min(if_all_noise, _DOMINANT_LINE_MARGIN**2 * of_rest)
        null_variance *= _variance_inflation(
            design[:, new_coefficients > 0], structure, covariance, scans
        )
        if not old_misfit - ((target - new_fit) ** 2).sum() > z_squared * null_variance:
            break
        selected, coefficients = [*selected, candidate], new_coefficients
        # While this line was missing it pulled the others off their frequencies. So each line in
        # turn is removed and chosen again, and that twice (backfitting).
        for _ in range(2 * len(selected) if len(selected) > 1 else 0):
            candidate, coefficients = _add_best_line(
                templates, selected[1:], np.delete(coefficients, -len(selected)), target
            )
            selected = [*selected[1:], candidate]
        design = np.hstack([templates.background, templates.lines[:, selected]])
    of_background, line_variances = np.split(coefficients, [templates.background.shape[1]])
    # The variance within a burst is half the mean of D(k) over its pairs of samples.
    background_variance = (
        templates.weights
        @ (templates.background @ of_background)
        / (2 * templates.weights @ templates.weights)
    )
    return dict(zip(templates.frequencies[selected].tolist(), line_variances, strict=True)), float(
        background_variance
    )


def _add_best_line(
    templates: _StructureTemplates, selected: list[int], coefficients: Floats, target: Floats
) -> tuple[int, Floats]:
    """Find the line that most improves a fit of the weighted D(k), ``target``.

    The fit so far has these ``coefficients`` for the background and the ``selected`` lines. Each
    trial line is projected off the templates in use, those with a positive coefficient, and the one
    that then correlates best with the target is chosen. Refitting by NNLS can change which
    templates are in use, so the two steps alternate until the choice repeats.

    Return the line's column in ``templates.lines``, and the new coefficients, with its own last.
    """
    design = np.hstack([templates.background, templates.lines[:, selected]])
    best, fitted = -1, np.append(coefficients, 0.0)
    for _ in range(_MAX_SELECTION_ROUNDS):
        in_use = tuple((fitted[:-1] > 0).tolist())
        projected = _projected_lines(len(target), tuple(selected), in_use)
        previous, best = best, int((target @ projected).argmax())
        if best == previous:
            break
        fitted = non_negative_fit(np.column_stack([design, templates.lines[:, best]]), target)
    return best, fitted


@lru_cache(maxsize=256)
def _projected_lines(lags: int, selected: tuple[int, ...], in_use: tuple[bool, ...]) -> Floats:
    """Return each trial line less what the templates in use can fit of it, with a norm of 1.

    ``in_use`` is a mask of the background's templates and the ``selected`` lines. The result does
    not depend on the data, and the same few masks recur in orbit after orbit.
    """
    templates = _templates(lags)
    design = np.hstack([templates.background, templates.lines[:, list(selected)]])
    projected = _orthogonal_projector(design[:, list(in_use)]) @ templates.lines
    return np.asarray(projected / np.sqrt((projected**2).sum(0) + 1e-12))


def _orthogonal_projector(design: Floats) -> Floats:
    """Return I - Q Q', which removes from a vector all that the columns of ``design`` can fit.

    Q is an orthonormal basis of those columns, from a QR decomposition.
    """
    basis = np.linalg.qr(design).Q
    return np.asarray(np.eye(len(design)) - basis @ basis.T)


def _variance_along(direction: Floats, structure: Floats, scans: float) -> float:
    """Return the sampling variance of the weighted D(k) along a ``direction`` over the lags.

    It holds for Gaussian noise whose true D(k) is ``structure``. The component along the direction
    is a weighted sum of squared differences, and so the mean over bursts y of a quadratic form
    y' A y. For one burst with the covariance C, that has the variance 2 trace((A C)²). The rows of
    A add up to 0, so -D / 2 can stand for C.
    """
    quadratic_form = -toeplitz_from_lags(
        direction / np.linalg.norm(direction) / _templates(len(structure)).weights
    )
    quadratic_form -= np.diag(quadratic_form.sum(1))
    product = quadratic_form @ toeplitz_from_lags(structure) / 2
    return float(2 * (product * product.T).sum() / scans)


def _variance_inflation(
    design: Floats, structure: Floats, covariance: Floats | None, scans: float
) -> float:
    """Return the factor, at least 1, by which the variance of D(k) exceeds that for Gaussian noise.

    Quantisation and high-noise periods raise it. It is measured from the stated ``covariance``, in
    the directions that the templates in use, ``design``, cannot fit. For white Gaussian noise each
    such direction has the variance D² / scans. If none is left, the factor is infinite, so that no
    line is accepted.
    """
    if covariance is None:
        return _DEFAULT_VARIANCE_INFLATION
    if design.shape[1] >= len(structure):
        return np.inf
    weights = _templates(len(structure)).weights
    residual_variance = (
        _orthogonal_projector(design) * covariance * np.outer(weights, weights)
    ).sum()
    return max(
        float(
            residual_variance * scans / (len(structure) - design.shape[1]) / structure.mean() ** 2
        ),
        1.0,
    )
