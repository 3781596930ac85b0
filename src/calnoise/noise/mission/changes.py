"""Whether the newest orbits of a series differ from the earlier ones, and since when.

Times are in days. A series is a logarithm, so a difference in it is a relative change.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, stdtrit

from calnoise._medians import MAD_TO_SIGMA
from calnoise.kernels.types import Bools, Floats, Ints
from calnoise.noise.mission.steps import FEWEST, find_steps

FEWEST_EARLIER = 5
"""Orbits, below which their scatter is not known."""

_FEWEST_GROUPS = 5  # For a slope.
_MOST_GROUPS = 60
_FEWEST_TO_CLIP = 12  # Values, below which a wild one cannot be told.
_FEWEST_TO_OUTVOTE = 3  # Orbits, among which a wild one does not set the level.
_WILD = 4.0  # Standard deviations.
_FAR = 6.0  # The same, for the orbits at the very end.
_STEP_THRESHOLD = 7.0  # Standard errors. Each night every orbit of the baseline is tried.
# Standard deviations of what a move to other codes can do. They are many, since a wide code often
# has a narrow neighbour, and noise of under half a code follows the edges more than the widths.
_CONVERTER = 7.0
_FASTEST_DRIFT = 4.0  # Over the median one.
_MOST_WANDER = 4.0
_LEAST_DEGREES = 12

Shared = Callable[[Floats], float]


class Change(NamedTuple):
    """What a series has done.

    Attributes
    ----------
    size
        The newest level less the earlier one; 0 if they are the same.
    since
        The first orbit that shows it.
    limit
        The least change of the newest orbits that would count.
    """

    size: float
    since: int
    limit: float


class _Trend(NamedTuple):
    """The line through the earlier orbits, and what it expects of the newest."""

    residuals: Floats
    scatter: float
    """Of one orbit about the line."""
    change: float
    limit: float


def find_change(
    days: Floats,
    series: Floats,
    newest: Bools,
    *,
    period: float,
    smallest: float,
    chance: float,
    shared: Shared = lambda _: 0.0,
) -> Change | None:
    """Hold the ``newest`` orbits against those before. Return None if either are too few.

    Steps are found first and taken out, so that they neither tilt the trend nor hide a later
    change. What is left of the newest orbits is held against the trend of the earlier ones.

    Parameters
    ----------
    days, series, newest : (orbit,)
        In order of time. An orbit whose value is NaN does not count.
    period
        The length of the newest period.
    smallest
        The least change that matters.
    chance
        How often scatter alone may pass for a change.
    shared
        As for `find_steps`.
    """
    known = np.flatnonzero(np.isfinite(series))
    if not newest[known].any() or (~newest[known]).sum() < FEWEST_EARLIER:
        return None

    def converter(weights: Floats) -> float:
        every = np.zeros(len(series))
        every[known] = weights
        return _CONVERTER * shared(every)

    time, level, new = days[known], series[known], newest[known]
    width = max(min(period, 1.0), (time[-1] - time[0]) / _MOST_GROUPS)
    ages = np.where(new, -1, (time[~new][-1] - time) // width)
    groups = np.unique(ages, return_inverse=True)[1]
    steps = _steps(time, level, groups, smallest, converter)
    trend = _trend(time, level - steps.cumsum(), groups, chance, converter)
    # A fragment of a day need not stand for the day, however steady whole days are.
    limit = max(trend.limit, smallest * (1 if new.sum() >= _FEWEST_TO_OUTVOTE else 2))

    parts = steps.copy()
    if abs(trend.change) > limit:
        parts[onset(trend.residuals / trend.change - 0.5)] += trend.change
    elif last := _far_at_the_end(trend, smallest, chance, converter):
        parts[-last] += np.median(trend.residuals[-last:])
    size = parts.sum()
    # Parts that nearly cancel are an excursion that has ended.
    if abs(size) < max(smallest, np.abs(parts).max() / 4) or (
        abs(size) < limit and (parts * size < 0).any()
    ):
        return Change(0.0, 0, limit)
    return Change(float(size), int(known[np.argmax(parts * size)]), limit)


def onset(evidence: Floats) -> int:
    """Return the place from which ``evidence`` adds up to most: where a lasting state began."""
    return int(evidence[::-1].cumsum()[::-1].argmax())


def run_at_the_end(marks: Bools) -> int:
    """Return how many of the last values in a row are marked."""
    return int(np.logical_and.accumulate(marks[::-1]).sum())


def beyond_chance(count: int, trials: int, usual: float, chance: float) -> bool:
    """Say whether ``count`` of so many ``trials`` are too many, if the ``usual`` share fail."""
    return count > 0 and bool(bdtrc(count - 1, trials, usual) < chance)


def _steps(time: Floats, level: Floats, groups: Ints, smallest: float, converter: Shared) -> Floats:
    """Return the size of each step at its first orbit, and 0 elsewhere."""
    ratios = find_steps(np.exp(level), converter, smallest, _STEP_THRESHOLD, converter_threshold=1)
    steps = np.nan_to_num(np.log(ratios))
    if steps.any():
        # Across a gap, drift looks like a step.
        when, where = _medians(time, groups), _medians(level, groups)
        lag = max(min(FEWEST, len(when) // 3), 1)
        rates = np.abs((where[lag:] - where[:-lag]) / (when[lag:] - when[:-lag]))
        rate = _FASTEST_DRIFT * np.median(rates)
        usual = (2 * FEWEST - 1) * np.median(np.diff(time))
        for at in np.flatnonzero(steps):
            gap = time[at + FEWEST - 1] - time[at - FEWEST] - usual
            steps[at] *= abs(steps[at]) > rate * gap + smallest * (gap > usual)
    return steps


def _trend(time: Floats, level: Floats, groups: Ints, chance: float, converter: Shared) -> _Trend:
    """Fit a line to the earlier groups of orbits. The newest orbits are the group 0."""
    earlier = groups > 0
    within = level - _medians(level, groups)[groups]
    neighbours = np.diff(level[earlier]) / np.sqrt(2)
    variances = [float(np.mean(x[_tame(x)] ** 2)) for x in (within[earlier], neighbours)]
    scatter = max(*variances, 1e-18) ** 0.5
    # A group that is parted evenly between two levels has no wild orbits.
    typical = np.abs(within) <= _WILD * scatter
    few = np.bincount(groups, typical) < _FEWEST_TO_OUTVOTE - 1
    typical |= few[groups]
    count = np.bincount(groups, typical).astype(np.float64)
    when, where = (np.bincount(groups, x * typical) / count for x in (time - time[-1], level))
    share = typical / count[groups]
    used = 1 + np.flatnonzero(_tame(_off_a_robust_line(when[1:], where[1:]) * np.sqrt(count[1:])))
    ahead, when, where, count = when[0], when[used], where[used], count[used]

    fit = _polynomial_fit(when, count, 2 if len(used) >= _FEWEST_GROUPS else 1)
    terms, weights = fit @ where, np.polyval(fit, ahead)
    by_orbit = share * np.bincount([0, *used], [1, *-weights], groups.max() + 1)[groups]
    degrees = len(used) - len(terms)
    between = _between_groups(ahead, when, where - np.polyval(terms, when), count, scatter, degrees)
    errors = [
        stdtrit(2 * len(neighbours) / 3, chance / 2) * scatter * np.linalg.norm(by_orbit),
        stdtrit(max(degrees, _LEAST_DEGREES), chance / 2)
        * np.sqrt(between * (1 + weights @ weights)),
        converter(by_orbit),
    ]
    limit = float(np.linalg.norm(errors))
    if len(used) >= _FEWEST_TO_CLIP:
        # A season bends away from any line, and that is no change either.
        bent = np.polyval(_polynomial_fit(when, count, 4), ahead) - weights
        limit += max(abs(bent @ where) - 2 * scatter * np.sqrt(bent**2 @ (1 / count)), 0)
    residuals = level - np.polyval(terms, time - time[-1])
    if (~earlier).sum() < _FEWEST_TO_OUTVOTE:
        limit = max(limit, np.abs(residuals[earlier]).max())
    return _Trend(residuals, np.sqrt(scatter**2 + between), float(by_orbit @ level), limit)


def _polynomial_fit(when: Floats, count: Floats, terms: int) -> Floats:
    """Return the matrix that turns the levels of groups into a polynomial, highest power first."""
    root = np.sqrt(count)
    return np.asarray(np.linalg.pinv(np.vander(when, terms) * root[:, None]) * root)


def _between_groups(
    ahead: float, when: Floats, off: Floats, count: Floats, scatter: float, degrees: int
) -> float:
    """Return the variance that a group at the time ``ahead`` has beyond that of its orbits.

    If the groups wander smoothly, the line misses a later one by more than those it was fitted to,
    and the more so after a gap.
    """
    if degrees < 1:
        return 0.0
    variance = max(count @ off**2 / degrees - scatter**2, 0) / count.mean()
    smoothness = 2 * np.mean(off**2) / max(np.mean(np.diff(off) ** 2), 1e-18)
    gap = (ahead - when.max()) / np.median(np.abs(np.diff(when)))
    return float(variance * np.clip(smoothness, 1, _MOST_WANDER) * max(gap, 1))


def _far_at_the_end(trend: _Trend, smallest: float, chance: float, converter: Shared) -> int:
    """Return the number of last orbits that are far off, if they are too many to be wild ones."""
    residuals, least = trend.residuals, max(_FAR * trend.scatter, 2 * smallest, trend.limit)
    if not (last := run_at_the_end(residuals * np.sign(residuals[-1]) > least)):
        return 0
    before = residuals[:-last]
    usual = ((np.abs(before) > least).sum() + 0.5) / (len(before) + 1)
    weights = np.concatenate([np.full(len(before), -1 / max(len(before), 1)), [1 / last] * last])
    explained = abs(np.median(residuals[-last:])) < converter(weights)
    return last * (beyond_chance(last, last, usual, chance) and not explained)


def _medians(values: Floats, groups: Ints) -> Floats:
    """Return the median of each group."""
    ordered, sizes = values[np.lexsort((values, groups))], np.bincount(groups)
    starts = sizes.cumsum() - sizes
    return (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2


def _tame(deviations: Floats) -> Bools:
    """Say which of some deviations from 0 are not wild."""
    sizes = np.abs(deviations)
    if len(sizes) < _FEWEST_TO_CLIP:
        return np.ones(len(sizes), bool)
    return np.asarray(sizes <= _WILD * MAD_TO_SIGMA * np.median(sizes))


def _off_a_robust_line(x: Floats, y: Floats) -> Floats:
    """Return the residuals from the line whose slope is the median of those of all pairs."""
    first, second = np.triu_indices(len(x), 1)
    slope = np.median((y[second] - y[first]) / (x[second] - x[first])) if len(first) else 0.0
    return np.asarray(y - slope * x - np.median(y - slope * x))
