"""Fit the level, pattern and sigma of one block, and fit again where its level misbehaves.

The scans of a block are cut into about 100 *batches*. Their residuals show whether the knots
follow the level, and their scatter later gives the uncertainty.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from calnoise.kernels import level_fit, rounding, scatter
from calnoise.kernels.level_fit import Model
from calnoise.kernels.sums import batch_sums, pair_sums
from calnoise.kernels.types import Bools, Floats, Ints
from calnoise.noise.axes import MIN_SCANS, MOST_KNOTS
from calnoise.noise.statistics import loud_bursts

NO_SEGMENTS = np.empty(0, level_fit.SEGMENT)

_BATCHES = 100  # Their scatter gives an uncertainty to 7 %. A long block has one for ten scans.
_WELL_DITHERED = 0.45  # The variance of a pair's midpoint at which the level's share is under 2e-4.
_SELF_DITHERED = 0.45  # Counts of noise from which a misjudged level costs under 1 %.
_JUMP = 5.0  # Standard errors; chance gives such a step in under one block of 10,000.
_WANDER = 0.055  # Counts, root mean square. Less adds under 3 % to the sigma of 0.25 count.
_CLOSEST_KNOTS = 8  # Scans. Knots that were closer would follow the noise.
_MAX_STRAY_SHARE = 0.02  # Of the scans. More than that are no accidents, but part of the noise.
_MAX_ROUNDS = 8  # Enough for loud runs, a few jumps, closer knots and the strays, in turn.


class Block(NamedTuple):
    """The good bursts of a block, and their sums by batch."""

    counts: Floats  # (scan, sample)
    place: Floats  # Each scan's time, in knot spacings.
    knots: int
    edges: Ints  # The first scan of each batch, and the end.
    lag_sums: Floats  # (batch, lag): the sum of the scans' mean squared differences.
    measured: Floats  # The mean squared difference at each lag.
    allan_variances: Floats  # Of each scan.


class Likelihood(NamedTuple):
    """A fit by maximum likelihood, with the histogram that it was made on."""

    segments: np.ndarray
    cells: np.ndarray
    maximum: level_fit.Maximum
    influence: level_fit.Influence
    cell_of: Ints


class Fit(NamedTuple):
    """A model of a block. Without a ``likelihood`` it is that of least squares."""

    block: Block
    model: Model
    sigma: float  # Of the analogue signal, in counts, also where the model's is a mere unit.
    residuals: Floats  # Each batch's mean distance from the fitted level.
    loud: bool  # The Allan deviation, less the pattern, is above one count.
    likelihood: Likelihood | None = None

    @property
    def segments(self) -> np.ndarray:
        """Return the segments of the level; none if its place within the count does not matter."""
        return self.likelihood.segments if self.likelihood else NO_SEGMENTS

    @property
    def effective_samples(self) -> float:
        """Return the number of unrounded samples that would say as much of the level."""
        if not self.likelihood:
            return self.block.counts.size
        return sum(self.likelihood.maximum.information.diagonal()[self.block.knots : -1].tolist())


class Outcome(NamedTuple):
    """The last fit of a block, and what it took."""

    fit: Fit
    settled: bool  # No jump of the level is left in it.
    unsteady: bool  # A jump was found, or closer knots were needed.
    loud: Bools  # By scan of the whole block: it is too loud for the fit, and counts apart.
    strays: Bools  # The same: it has a stray count, or lies about a jump, and does not count.


def make_block(
    counts: Floats, place: Floats, knots: int, by_scan: Floats | None = None, start: int = 0
) -> Block:
    """Sum a block by batches; ``by_scan`` and ``start`` are as for `correct_block`."""
    if by_scan is None:
        by_scan = pair_sums(counts, np.array([0, len(counts)]))[2]
    edges = _batch_edges(len(counts))
    allan_variances = by_scan[0, start : start + len(counts)] / 2
    return Block(counts, place, knots, edges, *batch_sums(by_scan, start, edges), allan_variances)


@lru_cache(maxsize=256)
def _batch_edges(scans: int) -> Ints:
    batches = min(scans, max(_BATCHES, scans // 10))
    return np.arange(batches + 1) * scans // batches


def _without(block: Block, scans: Ints | Bools) -> Block:
    counts, place = np.delete(block.counts, scans, 0), np.delete(block.place, scans)
    return make_block(counts, place, block.knots)


def fit_block(block: Block, rounded: bool, other_variances: Floats | None = None) -> Outcome:
    """Fit a block until no loud run, jump, swing between the knots or stray count is left."""
    scans, usual_knots, unsteady, jump = len(block.place), block.knots, False, None
    loud = _plainly_loud(block) if rounded else np.zeros(scans, bool)
    left, strays_allowed = np.flatnonzero(~loud), _MAX_STRAY_SHARE * scans
    if loud.any():
        block = _without(block, loud)
    for rounds_left in reversed(range(_MAX_ROUNDS)):
        fit = _fit(block, rounded)
        if fit.loud or not rounded:  # Differences within bursts are then blind to the level.
            jump = None
            break
        jump = _scans_about_a_jump(fit)
        if not rounds_left:
            break
        out = _loud_for_the_fit(fit, loud, left, other_variances)
        strays = fit.likelihood.influence.strays if fit.likelihood else np.empty(0, np.int64)
        if 0 < len(out) <= len(left) - max(scans / 4, MIN_SCANS):
            loud[left[out]] = True
        elif jump is not None:
            unsteady, out = True, np.flatnonzero(jump)
            if len(left) - len(out) < max((scans - loud.sum()) / 2, MIN_SCANS):
                break
        elif block.knots == usual_knots and (finer := _knots_needed(fit)) > 1:
            unsteady = True
            block = block._replace(place=block.place * finer, knots=(block.knots - 1) * finer + 1)
            continue
        elif 0 < len(strays) <= strays_allowed:
            # Errors in the two lowest bits pass the screening, yet they would set sigma.
            out, strays_allowed = strays, strays_allowed - len(strays)
        else:
            break
        block, left = _without(block, out), np.delete(left, out)
    unused = ~loud
    unused[left] = False
    return Outcome(fit, jump is None, unsteady or jump is not None, loud, unused)


def _plainly_loud(block: Block) -> Bools:
    """Return the plainly loud scans, if they leave enough others to fit."""
    scans, samples = block.counts.shape
    loud = loud_bursts.plainly_loud(block.allan_variances, samples)
    return loud & (scans - loud.sum() >= max(scans / 4, MIN_SCANS))


def _loud_for_the_fit(fit: Fit, loud: Bools, left: Ints, other_variances: Floats | None) -> Ints:
    """Return further loud scans of a fit to those that are ``left`` of the whole block."""
    if not (likelihood := fit.likelihood):
        return left[:0]
    found = loud_bursts.loud_for_the_fit(
        fit.block.counts, likelihood.maximum.terms, likelihood.cell_of, fit.model, bool(loud.any())
    )
    if len(strays := likelihood.influence.strays):
        found[strays] |= loud_bursts.in_loud_company(left[strays], loud, other_variances)
    return np.flatnonzero(found)


def _fit(block: Block, rounded: bool) -> Fit:
    model, residuals = level_fit.least_squares(block.counts, block.place, block.edges, block.knots)
    variance = model.sigma**2 - 1 / 12
    loud = block.measured[0] > 2 and _allan_variance(block, model, 0.0) > 1
    midpoint_variance = variance - max(block.measured.tolist()) / 4
    if not rounded or loud or midpoint_variance > _WELL_DITHERED:
        # Where the level sits within the count does not matter, so least squares is enough.
        # With a sigma of 1, the parameters are in counts.
        return Fit(block, model._replace(sigma=1.0), math.sqrt(max(variance, 0)), residuals, loud)

    # Taking off 1/12 can leave nothing of quiet noise, so the search starts from 0.2 at least.
    start = Model(model.level, model.pattern, math.sqrt(max(variance, 0.2**2)))
    segments, cells, cell_of = level_fit.histogram(block.counts, block.place, start)
    maximum = level_fit.maximise(segments, cells, start, False)
    influence = level_fit.influence(cells, maximum.terms, cell_of, block.edges, maximum.model)
    likelihood = Likelihood(segments, cells, maximum, influence, cell_of)
    return Fit(block, maximum.model, maximum.model.sigma, influence.residuals, False, likelihood)


def _allan_variance(block: Block, model: Model, from_rounding: float) -> float:
    """Return the Allan variance less the pattern, and less a fixed variance ``from_rounding``."""
    return rounding.subtract_pattern(block.measured, model, 2 * from_rounding).structure[0] / 2


def _scans_about_a_jump(fit: Fit) -> Bools | None:
    """Return the scans between the two knots where the level jumps, if it does.

    The fit would take a jump for scan-to-scan noise that dithers the rounding, which it does not.
    """
    block = fit.block
    variance = fit.model.sigma**2 if fit.likelihood else block.measured.max() / 2
    steps, worst, size = scatter.level_steps(fit.residuals, block.lag_sums, block.edges, variance)
    if size < _JUMP:
        return None
    # Offsets that a whole scan shares make the usual step larger than white noise would. So the
    # step must also stand out from the others, whose deviation is 1.48 times their median size.
    steps = np.abs(steps - np.median(steps))
    if steps[worst] < _JUMP * 1.48 * np.median(steps):
        return None
    first, end = block.edges[[max(worst - 1, 0), min(worst + 2, len(steps))]]
    spans = block.place.astype(np.int64)
    return (spans >= spans[first]) & (spans <= spans[end - 1])


def _knots_needed(fit: Fit) -> int:
    """Return how many times closer the knots must be to follow the level.

    What they miss is taken for Gaussian, and a slow wave is far from that. Such a wave shows as
    a covariance of neighbouring residuals, which must be both large and 2.5 standard errors.
    """
    block, residuals = fit.block, fit.residuals
    covariance = float(residuals[1:] @ residuals[:-1]) / len(residuals)
    if covariance < _WANDER**2 or covariance < 2.5 * residuals @ residuals / len(residuals) ** 1.5:
        return 1
    if _allan_variance(block, fit.model, 1 / 12) > _SELF_DITHERED**2:
        return 1
    spacing = len(block.place) / (block.place[-1] - block.place[0])
    return max(min(round(spacing / _CLOSEST_KNOTS), MOST_KNOTS // (block.knots - 1)), 1)
