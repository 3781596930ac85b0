"""The noise of one block as it was before rounding, and without the burst pattern.

The model is ``count = round(level[scan] + pattern[sample] + offset[scan] + noise)``. The level,
the pattern and the total sigma come from `block_fit`; `rounding` then finds the structure function
D(k), the mean squared difference of the noise at lag k. The corrected Allan variance is D(1) / 2.
The covariance of D(k) is the scatter of what each batch of scans contributes to it, through the
measured differences and through the fit, so it holds for noise of any colour.
"""

import math
from dataclasses import dataclass

import numpy as np

from calnoise.kernels import level_fit, rounding, scatter
from calnoise.kernels.level_fit import Model
from calnoise.kernels.sums import code_width
from calnoise.kernels.types import Bools, Floats
from calnoise.noise.axes import is_long_burst
from calnoise.noise.statistics import loud_bursts
from calnoise.noise.statistics.block_fit import Block, Fit, Likelihood, fit_block, make_block
from calnoise.noise.statistics.model_test import contradicts_model

ONE_SIDED_95 = 1.645

_MIN_WITNESSES = 3  # Counts that must bear out sigma; one or two could be bit errors.
# Relative uncertainties, beyond which the errors are too lopsided for an uncertainty to describe:
_MAX_SIGMA_UNCERTAINTY = 0.15  # That of sigma.
_MAX_UNWITNESSED = 0.08  # That of sigma, where no third code bears it out.
_ENOUGH_TO_SCATTER = 20  # Scans, whose scatter gives an uncertainty to 16 %.
_MAX_UNCERTAINTY = 0.25  # That of an Allan deviation that leans on the fit.
# The fall of the log-likelihood at the bound. If 3 counts of a third code are expected, the chance
# of seeing none is exp(-3), or 5 %.
_BOUND_DROP = 3.0
# Loud bursts are told of if they add this much to the variance, and are more than a spike or two.
_NOTABLE_SHARE, _NOTABLE_DIFFERENCES = 0.05, 8


@dataclass
class Correction:
    """What a block says of its analogue noise, in counts."""

    level: Floats
    pattern: Floats
    structure: Floats
    """D(k); it means nothing unless ``resolved``."""
    covariance: Floats
    resolved: bool
    upper_bound: float = np.nan
    code_width: int = 1
    """The converter's step; 0 for counts that were not rounded."""
    unsteady: bool = False
    """The level jumped, or swung faster than the usual knots can follow."""
    sigma: float = np.inf
    """Of the noise and the scan offsets together; infinite if it is too large to matter."""
    misfit: bool = False
    """The counts contradict the model, and so the block is not ``resolved``."""
    fit: Fit | None = None
    """The fit behind all this, in units of the converter's step, if it followed the level."""
    loud: bool = False
    """Bursts that were too loud for the fit are a notable part of D(k), or of the bound."""
    strays: Bools | None = None
    """The scans that do not count."""


def upper_bound(deviation: Floats | float, uncertainty: Floats | float) -> Floats:
    """Return the one-sided 95 % bound of a deviation, whose errors are relative."""
    return deviation * np.exp(ONE_SIDED_95 * uncertainty / deviation)


def correct_block(
    counts: Floats,
    place: Floats,
    knots: int,
    by_scan: Floats | None = None,
    start: int = 0,
    other_variances: Floats | None = None,
) -> Correction:
    """Correct one block of good bursts, (scan, sample), for digitisation and burst pattern.

    ``place`` is each scan's time in knot spacings: at least 0, and under ``knots - 1``. If
    `pair_sums` has been run, ``by_scan`` is its last result, where the block begins at ``start``.
    """
    width = code_width(counts)
    if width <= 1:
        return _correct(
            make_block(counts, place, knots, by_scan, start), width == 1, other_variances
        )
    # Only every few codes are in use, as when counts were shifted left.
    origin = counts[0, 0] % width
    result = _correct(make_block((counts - origin) / width, place, knots), True, other_variances)
    result.level = result.level * width + origin
    result.pattern *= width
    result.structure *= width**2
    result.covariance *= float(width) ** 4
    result.upper_bound *= width
    result.sigma *= width
    result.code_width = width
    return result


def _correct(block: Block, rounded: bool, other_variances: Floats | None) -> Correction:
    fit, settled, unsteady, loud, strays = fit_block(block, rounded, other_variances)
    result = _estimate(fit, rounded)
    result.level = result.level[:: (fit.block.knots - 1) // (block.knots - 1)]  # The usual knots.
    result.unsteady, result.fit = unsteady, fit if settled else None
    if fit.likelihood:
        result.sigma = fit.model.sigma
    if not settled or result.misfit:
        result.resolved = False
        # Whatever level and noise do, rounding hides a variance of at most 1/4.
        result.upper_bound = math.sqrt(_largest_measured(fit.block)[0] / 2 + 0.25)
    elif not result.resolved:
        result.upper_bound = _profile_bound(fit) if rounded else np.nan
    result.strays = strays
    if loud.any():
        _count_in(result, loud_bursts.structures(block.counts[loud], result.pattern), len(loud))
    return result


def _count_in(result: Correction, loud: Floats, scans: int) -> None:
    """Add the D(k) of some ``loud`` bursts, (scan, lag), to what the block's others give.

    How many there are is a matter of chance too, so each is as uncertain as it is large.
    """
    usual = 1 - len(loud) / scans
    share = loud[:, 0].sum() / (2 * scans * result.upper_bound**2)
    result.loud, result.fit = share > _NOTABLE_SHARE and loud.size >= _NOTABLE_DIFFERENCES, None
    result.structure = usual * result.structure + loud.sum(0) / scans
    if result.resolved:
        excess = (loud - np.nan_to_num(result.structure)) / scans
        result.covariance = usual**2 * result.covariance + excess.T @ excess
    else:
        most = loud[:, 0].sum() + ONE_SIDED_95 * np.linalg.norm(loud[:, 0])
        result.upper_bound = math.sqrt(usual * result.upper_bound**2 + most / (2 * scans))


def _estimate(fit: Fit, rounded: bool) -> Correction:
    """Return D(k) with its covariance, and judge whether the block holds an answer."""
    block, model, likelihood = fit.block, fit.model, fit.likelihood
    scans, lag_sums = len(block.place), block.lag_sums
    if rounded and not fit.loud:
        found, by_harmonic = rounding.structure_function(block.measured, model, fit.segments)
        known = rounding.explained_by_level(block.edges, block.place, model.level, by_harmonic)
        lag_sums = lag_sums - known
    else:
        found = rounding.subtract_pattern(block.measured, model, 1 / 6 if rounded else 0.0)
    resolved = found.slope[0] > 0
    # The pattern took one scan's worth of freedom, which is given back.
    structure = np.where(found.slope > 0, found.structure * (scans / (scans - 1)), np.nan)

    hidden_error = 0.0
    if likelihood:
        # A batch moves the parameters by its score times the inverse of the information. The
        # last row picks out the scale, to give its covariance with every parameter.
        rows = np.zeros((len(structure) + 1, found.by_model.shape[1]))
        rows[:-1], rows[-1, -1] = found.by_model, 1.0
        solved = level_fit.solve(likelihood.maximum.information, rows)
        through_model = likelihood.influence.scores @ solved[:-1].T
        hidden_error = _hidden_sigma_error(likelihood, scale_covariance=solved[-1])
        structure *= _overfit(fit)
        resolved = resolved and likelihood.maximum.converged
    else:
        through_model = scatter.pattern_shifts(block.counts, block.edges, model) @ found.by_model.T
    covariance = scatter.covariance(lag_sums, through_model, block.edges, found.slope, rounded)
    if scans < _ENOUGH_TO_SCATTER and is_long_burst(block.counts.shape[1]):
        # What is lacking is added as an error of scale, which leaves the test of colour alone.
        lacking = _gaussian_variance(structure, scans, rounded) - covariance[0, 0]
        if lacking > 0:
            covariance += lacking / structure[0] ** 2 * structure * structure[:, None]
    if hidden_error:
        covariance += (2 * hidden_error) ** 2 * structure * structure[:, None]

    deviation = (structure[0] / 2) ** 0.5
    uncertainty = covariance[0, 0] ** 0.5 / (4 * deviation)
    if hidden_error or (rounded and deviation < 0.5):  # Under half a count, it leans on the fit.
        resolved = resolved and uncertainty < _MAX_UNCERTAINTY * deviation
    misfit = bool(rounded and resolved and contradicts_model(fit, found.structure))
    level, pattern = scatter.centred(model, block.place)
    bound = float(upper_bound(deviation, uncertainty))
    return Correction(
        level, pattern, structure, covariance, bool(resolved), bound, int(rounded), misfit=misfit
    )


def _gaussian_variance(structure: Floats, scans: int, rounded: bool) -> float:
    """Return the least variance that D(1) has if the noise is Gaussian.

    The scatter of a few long bursts can be small by chance: that of five puts one block in 15 over
    three uncertainties off. N differences with a mean square M, of which neighbours correlate by
    r = M(2) / (2 M(1)) - 1, have a mean square whose variance is 2 M² (1 + 2 r²) / N.
    """
    first, second = structure[:2] + (1 / 6 if rounded else 0.0)
    correlation = second / (2 * first) - 1
    return float(2 * first**2 * (1 + 2 * correlation**2) / ((scans - 1) * len(structure)))


def _overfit(fit: Fit) -> float:
    """Return the factor that gives back the variance which level and pattern took by chance.

    Each free mean takes one part in the effective number of samples. That is small when only the
    rare counts on either side say where the level is.
    """
    free_means = fit.block.knots + len(fit.model.pattern) - 1  # The two parts share an offset.
    return 1 + free_means * max(1 / fit.effective_samples - 1 / fit.block.counts.size, 0.0)


def _hidden_sigma_error(likelihood: Likelihood, scale_covariance: Floats) -> float:
    """Return the relative error of sigma that its scatter does not show; infinite if it is unknown.

    With two codes in use on a steady level any sigma fits; a third code, or a level that drifts
    from one threshold to the next, settles it.
    """
    variance = float(scale_covariance[-1])
    if not 0 < variance < _MAX_SIGMA_UNCERTAINTY**2:
        return math.inf
    if likelihood.influence.third_codes >= _MIN_WITNESSES:
        return 0.0
    cells, terms = likelihood.cells, likelihood.maximum.terms
    knots = len(likelihood.maximum.model.level)
    with_mean = np.interp(cells["place"], np.arange(knots), scale_covariance[:knots])
    with_mean += scale_covariance[knots:][cells["sample"]]
    # The square of how far one count of each cell moves the scale. If the counts, and not the
    # damping, fix the scale, these add up to a good part of its variance, and none dominates.
    squares = (terms["by_mean"] * with_mean + terms["by_scale"] * variance) ** 2
    total = cells["count"] @ squares
    fixed_by_many = total > 0.3 * variance and total > _MIN_WITNESSES * squares.max()
    if not fixed_by_many or variance > _MAX_UNWITNESSED**2:
        return math.inf
    # A steeper level and a larger sigma give the same crossings. On simulated blocks that made
    # sigma too large by about 30 times its relative variance.
    return 30 * variance


def _largest_measured(block: Block) -> Floats:
    """Return the most that the measured squared difference at lag 1 could well have been.

    That is two standard errors more, and three more samples that differ from both neighbours.
    """
    scans, samples = block.counts.shape
    error = np.linalg.norm(block.lag_sums[:, 0] - np.diff(block.edges) * block.measured[0])
    return block.measured[:1] + (2 * error + 3 * 2 / (samples - 1)) / scans


def _profile_bound(fit: Fit) -> float:
    """Return the Allan deviation at the largest sigma that the profile likelihood allows."""
    model = _loudest_model(fit.likelihood) if fit.likelihood else fit.model
    found, _ = rounding.structure_function(_largest_measured(fit.block), model, fit.segments)
    scans = len(fit.block.place)
    bound = math.sqrt(found.structure[0] / 2 * scans / (scans - 1))
    if fit.likelihood and found.slope[0] < rounding.FLAT:
        # The differences say next to nothing here, so all of sigma may be noise within the burst.
        bound = max(bound, 1.05 * model.sigma)  # The fit's sigma is up to 5 % low.
    return bound


def _loudest_model(likelihood: Likelihood) -> Model:
    """Return the best model at the sigma where the log-likelihood has fallen by `_BOUND_DROP`."""
    segments, cells, maximum, *_ = likelihood
    lowest = np.log(maximum.terms["chance"]) @ cells["count"] - _BOUND_DROP
    sigma = max(1.1 * maximum.model.sigma, 0.2)
    # The profile is concave in 1 / sigma, so Newton's steps come in from the safe side. Each stops
    # 0.2 % short to stay there, and the search ends within 1 % of the crossing.
    for _ in range(20):
        maximum = level_fit.maximise(segments, cells, maximum.model._replace(sigma=sigma), True)
        shortfall = float(lowest - np.log(maximum.terms["chance"]) @ cells["count"])
        step = shortfall / max(float(maximum.terms["by_scale"] @ cells["count"]), 1e-9)
        if shortfall >= 0 and step < 0.01:
            break
        sigma /= 1 + min(max(step - 0.002, -0.2), 0.4)
    return maximum.model
