"""Find the bursts of one channel and view that are fill, or stand out from the local noise."""

import numpy as np

from calnoise.kernels.jit import summing_kernel
from calnoise.kernels.types import Bools, Codes, Floats, Ints

GOOD, ABSENT, FLAGGED, INCOMPLETE, FILL, BIT_ERROR, OFF_TARGET, FADING_LINK = range(8)
OUTLIER = 8
LEVEL_STEP = 9
"""The burst is used, but it is no neighbour of the one before."""

REACH = 128
"""Nothing that is said of a single burst depends on a scan further away than this."""

_STEP_WINDOW = 24
_SIDE = 60
# In a burst of two, a sample is far too if it has that share of the distance from the samples about
# it, and that share of this from its fellow. Chance does so about once in 20,000 samples.
_NEIGHBOURS_SHARE, _OWN_SHARE = 0.73, 0.7
_MEDIAN_OF_SQUARE = 0.455  # The median of chi-square with one degree of freedom.


@summing_kernel
def describe_bursts(counts: Floats, status: Codes, low: float, high: float) -> Floats:
    """Return each burst's mean, variance, lowest and highest sample, as (4, scan).

    Bursts that are missing, incomplete or fill are marked in ``status``. Fill is a constant burst
    at zero or at an end stop, ``low`` or ``high``.
    """
    scans, samples = counts.shape
    facts = np.zeros((4, scans))
    for i in range(scans):
        first = least = most = counts[i, 0]
        total = squares = 0.0
        for s in range(samples):
            step = counts[i, s] - first
            total += step
            squares += step * step
            least = min(least, counts[i, s])
            most = max(most, counts[i, s])
        facts[0, i] = first + total / samples
        facts[1, i] = (squares - total * total / samples) / max(samples - 1, 1)
        facts[2, i] = least
        facts[3, i] = most
        if not squares < np.inf:
            present = 0
            for s in range(samples):
                present += counts[i, s] == counts[i, s]
            if status[i] == GOOD:
                status[i] = INCOMPLETE if present else ABSENT
            elif status[i] == FLAGGED and not present:
                status[i] = ABSENT
        elif status[i] == GOOD and squares == 0 and (first <= low or first >= high):
            status[i] = FILL
    for i in range(scans):
        if status[i] == GOOD and facts[2, i] == 0 and facts[3, i] == 0:
            # A converter with no known range may really sit at zero; its neighbours then do too.
            status[i] = FILL
            for j in range(max(i - _SIDE, 0), min(i + _SIDE + 1, scans)):
                spread = facts[3, j] - facts[2, j]
                if facts[2, j] <= spread and facts[3, j] >= -spread and spread > 0:
                    status[i] = GOOD
                    break
    return facts


@summing_kernel
def _stands_out(squares: Floats, i: int, window: int, limit: float) -> bool:
    """Say whether the median of ``squares`` is under ``limit`` on both sides of scan ``i``.

    Each side is judged alone, so the first and the last burst of a loud period are kept. NaN is
    passed over, and a side with few values is judged together with the other.
    """
    all_seen = all_loud = 0
    for direction in range(-1, 2, 2):
        seen = loud = 0
        for distance in range(1, _SIDE + 1):
            j = i + direction * distance
            if j < 0 or j >= len(squares) or seen == window:
                break
            seen += squares[j] == squares[j]
            loud += squares[j] >= limit
            if 2 * loud >= window:
                return False
        if seen >= 4 and 2 * loud >= seen:
            return False
        all_seen += seen
        all_loud += loud
    return all_seen >= 4 and 2 * all_loud < all_seen


@summing_kernel
def _from_the_median(means: Floats, i: int) -> float:
    """Return a burst's distance from the median of five means: zero on a ramp and at a step."""
    start = max(min(i - 2, len(means) - 5), 0)
    stop = min(start + 5, len(means))
    miss = 0.0
    for j in range(start, stop):
        balance = 0
        for k in range(start, stop):
            if means[k] == means[k] and k != j:
                balance += 1 if means[k] > means[j] or (means[k] == means[j] and k > j) else -1
        if means[j] == means[j] and abs(balance) <= 1:
            miss = max(miss, abs(means[i] - means[j]))
    return miss


@summing_kernel
def _from_the_neighbours(facts: Floats, means: Floats, i: int, samples: int) -> float:
    """Return the distance of a burst's worst sample from the mean of all samples close by."""
    count = total = 0.0
    for j in range(max(i - 2, 0), min(i + 3, len(means))):
        if means[j] == means[j]:
            count, total = count + 1, total + means[j]
    worst = max(facts[3, i] - total / count, total / count - facts[2, i])
    return worst * count * samples / (count * samples - 1) if count > 2 else 0.0


@summing_kernel
def find_suspects(facts: Floats, status: Codes, samples: int, floor: float, factor: float) -> Bools:
    """Find the good bursts with one sample, or the mean, far from where the local noise allows.

    Far is over ``floor`` counts and over ``factor`` times the local deviation.
    """
    scans = len(status)
    means, variances, steps = np.zeros(scans), np.zeros(scans), np.zeros(scans)
    suspect, previous = np.zeros(scans, np.bool_), np.nan
    for i in range(scans):
        good = status[i] == GOOD
        means[i] = facts[0, i] if good else np.nan
        variances[i] = facts[1, i] if good else np.nan
        steps[i] = (means[i] - previous) ** 2
        previous = means[i]

    freedom = max(samples - 1, 1)
    window = min(max(120 // freedom, 12), _SIDE)
    scale = (1 - 2 / (9 * freedom)) ** 3 / factor**2  # Wilson and Hilferty's median of chi-square.
    for i in range(scans):
        if status[i] != GOOD:
            continue
        # The distance of the worst sample from the mean of the others.
        miss = max(facts[3, i] - means[i], means[i] - facts[2, i]) * samples / freedom
        steady = steps[i] <= floor * floor and i + 1 < scans and steps[i + 1] <= floor * floor
        if miss <= floor and steady:
            continue
        if window <= i < scans - 2:
            # Nearly every burst is cleared at once, by the largest miss that the tests could find.
            most = miss / (_OWN_SHARE * _NEIGHBOURS_SHARE) if samples == 2 else miss
            for j in range(i - 2, i + 3):
                most = abs(means[j] - means[i]) if abs(means[j] - means[i]) > most else most
            loud, before = 0, variances[i - window :]
            for j in range(window):
                loud += before[j] >= most * most * scale
            if 2 * loud >= window:
                continue
        wild = miss > floor and _stands_out(variances, i, window, miss * miss * scale)
        if not wild and samples == 2 and miss > floor:
            # One other sample is a poor measure, so a smaller miss is held against more of them.
            far = min(miss / _OWN_SHARE, _from_the_neighbours(facts, means, i, samples))
            limit = (far / _NEIGHBOURS_SHARE) ** 2 * scale
            wild = far > floor and _stands_out(variances, i, window, limit)
            wild = wild and _stands_out(steps, i, window, limit)
        if not wild and not steady:
            miss = _from_the_median(means, i)
            wild = (
                miss > floor
                and _stands_out(variances, i, window, miss * miss * scale)
                and _stands_out(steps, i, _STEP_WINDOW, (miss / factor) ** 2 * _MEDIAN_OF_SQUARE)
            )
        suspect[i] = wild
    return suspect


@summing_kernel
def tally(status: Codes, edges: Ints) -> Ints:
    """Count the bursts of each status between each pair of edges, as (status, group)."""
    counts = np.zeros((LEVEL_STEP + 1, len(edges) - 1), np.int64)
    for group in range(len(edges) - 1):
        for code in status[edges[group] : edges[group + 1]]:
            counts[code, group] += 1
    return counts


@summing_kernel
def mark_foreign_constants(
    facts: Floats, status: Codes, edges: Ints, floor: float, factor: float
) -> None:
    """Mark constant bursts as fill if they lie far outside the others of their block.

    That finds fill of any value, in runs too long to pass for bit errors.
    """
    for block in range(len(edges) - 1):
        varying = variance = 0.0
        lowest, highest = np.inf, -np.inf
        for i in range(edges[block], edges[block + 1]):
            if status[i] == GOOD and facts[1, i] > 0:
                varying, variance = varying + 1, variance + facts[1, i]
                lowest, highest = min(lowest, facts[0, i]), max(highest, facts[0, i])
        if varying < 3:
            continue
        margin = max(floor, factor * np.sqrt(variance / varying)) + (highest - lowest) / 2
        for i in range(edges[block], edges[block + 1]):
            outside = not lowest - margin <= facts[0, i] <= highest + margin
            if outside and status[i] == GOOD and facts[1, i] == 0:
                status[i] = FILL
