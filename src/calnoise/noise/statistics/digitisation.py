"""The noise of one block as it was before rounding, and without the burst pattern.

The model is ``count = round(level[scan] + pattern[sample] + offset[scan] + noise)``. The level,
the pattern and the total sigma come from `level_fit`; `rounding` then finds the structure function
D(k) of the noise. The covariance of D(k) is the scatter of what each batch of scans contributes to
it, through the measured differences and through the fit, so it holds for noise of any colour.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from calnoise.kernels import level_fit, rounding, scatter
from calnoise.kernels.sums import batch_sums, code_width, pair_sums
from calnoise.kernels.types import Bools, Floats, Ints

MIN_SCANS = 5
ONE_SIDED_95 = 1.645

_BATCHES = 100
_NO_SEGMENTS = np.empty((0, 3))
_WELL_DITHERED = 0.45  # The variance of a pair's midpoint at which the level's share is under 2e-4.
_JUMP = 5.0  # Standard errors.
_WANDER = 0.055  # Counts, root mean square.
_SELF_DITHERED = 0.45  # Counts of noise from which a misjudged level costs under 1 %.
_CLOSEST_KNOTS = 8  # Scans.
_MOST_KNOTS = 200
_MIN_WITNESSES = 3
_MAX_SIGMA_UNCERTAINTY = 0.15
_MAX_UNWITNESSED = 0.08  # The same where no third code was seen.
_MAX_UNCERTAINTY = 0.25
_BOUND_DROP = 3.0  # Of the log-likelihood: where no third code was seen, 3 expected is 95 %.
_MAX_STRAY_SHARE = 0.02
_MAX_ROUNDS = 6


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


class _Block(NamedTuple):
    counts: Floats
    place: Floats
    knots: int
    edges: Ints
    """Of its batches."""
    lag_sums: Floats
    measured: Floats
    """The mean squared difference at each lag."""


class _Fit(NamedTuple):
    """A model with each batch's pull on it. The last six are set by the likelihood fit only."""

    model: Floats
    pulls: Floats
    misses: Floats
    """Each batch's mean distance from the fitted level."""
    loud: bool
    strays: Ints = np.empty(0, np.int64)
    segments: Floats = _NO_SEGMENTS
    cells: Floats = _NO_SEGMENTS
    scores: Floats = _NO_SEGMENTS
    information: Floats | None = None
    converged: bool = True


def knot_count(block_scans: int) -> int:
    """Return the number of knots that are about 100 scans apart in a block."""
    return min(max(round(block_scans / 100), 1), _MOST_KNOTS) + 1


def correct_block(
    counts: Floats, place: Floats, knots: int, by_scan: Floats | None = None, start: int = 0
) -> Correction:
    """Correct one block of good bursts, (scan, sample), for digitisation and burst pattern.

    ``place`` is each scan's time in knot spacings: at least 0, and under ``knots - 1``. If
    `pair_sums` has been run, ``by_scan`` is its last result, where the block begins at ``start``.
    """
    width = code_width(counts)
    if width <= 1:
        return _correct(_block(counts, place, knots, by_scan, start), rounded=width == 1)
    # Only every few codes are in use, as when counts were shifted left.
    origin = counts[0, 0]
    result = _correct(_block((counts - origin) / width, place, knots), rounded=True)
    result.level = result.level * width + origin
    result.pattern *= width
    result.structure *= width**2
    result.covariance *= float(width) ** 4
    result.upper_bound *= width
    result.code_width = width
    return result


def _block(
    counts: Floats, place: Floats, knots: int, by_scan: Floats | None = None, start: int = 0
) -> _Block:
    if by_scan is None:
        by_scan = pair_sums(counts, np.array([0, len(counts)]))[2]
    edges = _batch_edges(len(counts))
    return _Block(counts, place, knots, edges, *batch_sums(by_scan, start, edges))


@lru_cache(maxsize=256)
def _batch_edges(scans: int) -> Ints:
    batches = min(scans, max(_BATCHES, scans // 10))
    return np.arange(batches + 1) * scans // batches


def _without(block: _Block, scans: Ints | Bools) -> _Block:
    return _block(np.delete(block.counts, scans, 0), np.delete(block.place, scans), block.knots)


def _correct(block: _Block, rounded: bool) -> Correction:
    scans, finer = len(block.place), 1
    unsteady = settled = False
    for _ in range(_MAX_ROUNDS):
        fit, fitted, stride = _fit(block, rounded), block, finer
        jump = _scans_about_a_jump(block, fit) if rounded else None
        if jump is not None:
            unsteady = True
            if len(block.place) - jump.sum() < max(scans / 2, MIN_SCANS):
                break
            block = _without(block, jump)
        elif rounded and finer == 1 and (finer := _knots_needed(block, fit)) > 1:
            unsteady = True
            block = block._replace(place=block.place * finer, knots=(block.knots - 1) * finer + 1)
        elif 0 < len(fit.strays) <= _MAX_STRAY_SHARE * scans:
            # Errors in the two lowest bits pass the screening, yet they would set sigma.
            block = _without(block, fit.strays)
        else:
            settled = True
            break
    else:
        settled = jump is None

    result = _estimate(fitted, fit, rounded)
    result.level, result.unsteady = result.level[::stride], unsteady
    if not settled:
        result.resolved = False
        # Whatever the level does, noise of this size would have changed the code more often.
        result.upper_bound = float(np.sqrt(_raised(fitted)[0] / 2 + 0.25))
    elif not result.resolved:
        result.upper_bound = _upper_bound(fitted, fit) if rounded else np.nan
    return result


def _knots_needed(block: _Block, fit: _Fit) -> int:
    """Return how many times closer the knots must be to follow the level.

    What they miss is taken for Gaussian, and a slow wave is far from that.
    """
    if fit.loud:
        return 1
    shared, total = float(fit.misses[1:] @ fit.misses[:-1]), float(fit.misses @ fit.misses)
    if shared < max(_WANDER**2 * len(fit.misses), 2.5 * total / len(fit.misses) ** 0.5):
        return 1
    if scatter.subtract_pattern(block.measured, fit.model, 1 / 6)[0][0] > 2 * _SELF_DITHERED**2:
        return 1
    spacing = len(block.place) / (block.place[-1] - block.place[0])
    return max(min(round(spacing / _CLOSEST_KNOTS), _MOST_KNOTS // (block.knots - 1)), 1)


def _fit(block: _Block, rounded: bool) -> _Fit:
    counts, place, knots, edges = block[:4]
    model, misses = level_fit.least_squares(counts, place, edges, knots)
    variance = float(model[-1]) ** 2 - 1 / 12
    # The Allan deviation, less the pattern, is above one count.
    loud = block.measured[0] > 2 and scatter.subtract_pattern(block.measured, model, 0.0)[0][0] > 2
    if not rounded or loud or variance - max(block.measured.tolist()) / 4 > _WELL_DITHERED:
        # Where the level sits within the count does not matter, so least squares is enough.
        model[-1] = 1.0
        return _Fit(model, scatter.plain_pulls(counts, edges, model), misses, loud)

    model[-1] = math.sqrt(max(variance, 0.04))
    segments, cells, cell_of = level_fit.histogram(counts, place, model)
    information, converged = level_fit.maximise(segments, cells, model, knots, False)
    scores = level_fit.cell_scores(segments, cells, model, knots)
    pulls, strays = level_fit.batch_scores(scores, cell_of, edges, knots, misses, model[-1])
    return _Fit(
        model, pulls, misses, False, strays, segments, cells, scores, information, converged
    )


def _scans_about_a_jump(block: _Block, fit: _Fit) -> Bools | None:
    """Return the scans between the two knots where the level jumps, if it does.

    The fit would take a jump for scan-to-scan noise that dithers the rounding, which it does not.
    """
    if fit.loud:
        return None
    variance = fit.model[-1] ** 2 if fit.information is not None else block.measured.max() / 2
    steps, worst, errors = scatter.level_steps(fit.misses, block.lag_sums, block.edges, variance)
    if errors < _JUMP:
        return None
    # Offsets that a whole scan shares make the usual step larger than white noise would.
    steps = np.abs(steps - np.median(steps))
    if steps[worst] < _JUMP * 1.48 * np.median(steps):
        return None
    near = block.edges[[max(worst - 1, 0), min(worst + 2, len(steps))]]
    spans = block.place.astype(np.int64)
    return (spans >= spans[near[0]]) & (spans <= spans[near[1] - 1])


def _estimate(block: _Block, fit: _Fit, rounded: bool) -> Correction:
    knots, model, lag_sums = block.knots, fit.model, block.lag_sums
    if rounded and not fit.loud:
        structure, slope, by_model, by_level = rounding.structure_function(
            block.measured, model, knots, fit.segments
        )
        lag_sums = rounding.remove_level(lag_sums, block.edges, block.place, model, by_level)
    else:
        structure, slope, by_model = scatter.subtract_pattern(block.measured, model, rounded / 6)
    resolved = fit.converged and slope[0] > 0
    doubt = 0.0
    if fit.information is not None:
        rows = np.zeros((len(by_model) + 1, len(model)))
        rows[:-1], rows[-1, -1] = by_model, 1.0
        level_fit.solve(fit.information, rows)
        by_model = rows[:-1]
        doubt = _sigma_doubt(fit, rows[-1], knots)
    covariance = scatter.propagate(
        lag_sums, block.edges, fit.pulls, by_model, slope, structure, rounded
    )

    if fit.information is not None:
        structure *= _overfit(fit.information, knots, block.counts.size)
    if doubt:
        covariance += 4 * doubt**2 * structure * structure[:, None]

    deviation = (structure[0] / 2) ** 0.5
    uncertainty = covariance[0, 0] ** 0.5 / (4 * deviation)
    if doubt or (rounded and deviation < 0.5):
        resolved = resolved and uncertainty < _MAX_UNCERTAINTY * deviation
    level, pattern = scatter.split_model(model, block.place, knots)
    bound = float(upper_bound(deviation, uncertainty))
    return Correction(level, pattern, structure, covariance, bool(resolved), bound, int(rounded))


def _overfit(information: Floats, knots: int, values: int) -> float:
    """Return the factor that gives back the variance which level and pattern took by chance.

    That is large when only the rare counts on either side say where the level is.
    """
    evidence = sum(information.diagonal()[knots:-1].tolist())
    return 1 + (len(information) - 2) * max(1 / evidence - 1 / values, 0.0)


def upper_bound(deviation: Floats | float, uncertainty: Floats | float) -> Floats:
    """Return the one-sided 95 % bound of a deviation, whose errors are relative."""
    return deviation * np.exp(ONE_SIDED_95 * uncertainty / deviation)


def _sigma_doubt(fit: _Fit, response: Floats, knots: int) -> float:
    """Return the relative error of sigma that its scatter does not show; infinite if it is unknown.

    ``response`` is sigma's row of the inverse information. With two codes in use on a steady level
    any sigma fits; a third code, or a level that drifts from one threshold to the next, settles it.
    """
    variance = float(response[-1])
    if not 0 < variance < _MAX_SIGMA_UNCERTAINTY**2:
        return math.inf
    if fit.scores[:, 4] @ fit.cells[:, 2] >= _MIN_WITNESSES:
        return 0.0
    by_mean = np.interp(fit.scores[:, 5], np.arange(knots), response[:knots])
    by_mean += response[knots + fit.cells[:, 0].astype(np.int64)]
    squares = (fit.scores[:, 1] * by_mean + fit.scores[:, 2] * variance) ** 2
    told_by_many = _MIN_WITNESSES * squares.max() < fit.cells[:, 2] @ squares > 0.3 * variance
    if not told_by_many or variance > _MAX_UNWITNESSED**2:
        return math.inf
    # A steeper level and a larger sigma give the same crossings. On simulated blocks that made
    # sigma too large by about 30 times its relative variance.
    return 30 * variance


def _raised(block: _Block) -> Floats:
    """Return the most that the measured squared difference at lag 1 could well have been."""
    scans, samples = block.counts.shape
    spread = np.linalg.norm(block.lag_sums[:, 0] - np.diff(block.edges) * block.measured[0])
    return block.measured[:1] + (2 * spread + 6 / (samples - 1)) / scans


def _upper_bound(block: _Block, fit: _Fit) -> float:
    """Return the Allan deviation at the largest sigma that the profile likelihood allows."""
    model = fit.model.copy()
    if fit.information is not None:
        lowest = np.log(fit.scores[:, 0]) @ fit.cells[:, 2] - _BOUND_DROP
        sigma = max(1.1 * model[-1], 0.2)
        # The profile is concave in 1 / sigma, so Newton's steps come in from the safe side.
        for _ in range(20):
            model[-1] = sigma
            level_fit.maximise(fit.segments, fit.cells, model, block.knots, True)
            scores = level_fit.cell_scores(fit.segments, fit.cells, model, block.knots)
            shortfall = float(lowest - np.log(scores[:, 0]) @ fit.cells[:, 2])
            step = shortfall / max(float(scores[:, 2] @ fit.cells[:, 2]), 1e-9)
            if shortfall >= 0 and step < 0.01:
                break
            sigma /= 1 + min(max(step - 0.002, -0.2), 0.4)
    structure, slope, _, _ = rounding.structure_function(
        _raised(block), model, block.knots, fit.segments
    )
    scans = len(block.place)
    bound = math.sqrt(structure[0] / 2 * scans / (scans - 1))
    if fit.information is not None and slope[0] < rounding.FLAT:
        # The differences say next to nothing here, so all of sigma may be noise within the burst.
        bound = max(bound, 1.05 * model[-1])  # The fit's sigma is up to 5 % low.
    return bound
