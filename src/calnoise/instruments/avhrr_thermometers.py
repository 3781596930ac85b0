"""The temperature of the AVHRR's internal calibration target (ICT).

Each scan of the instrument reads one thermometer three times, in a cycle of five: a marker near
zero, then thermometers 1 to 4. GAC keeps every third scan, so there the order is 3, 1, 4, 2.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from calnoise._medians import nan_median
from calnoise.instruments.base import Floats

CYCLE = 5
SCANS_PER_SECOND = 6
_MARKER_BELOW = 30  # counts; a thermometer would be under 279 K
_READINGS_AGREE = 3.0  # counts
_SPIKE = 6.0  # counts from the running median, about 0.3 K
_MARKER_AT_MOST = 10  # counts; real markers read 0 to 3
_REACH = 300.0  # s from the nearest reading
_BROKEN = 8.0  # K from the other thermometers; gradients across the target are a few K at most
_STILL = 30  # readings of one value, after which a thermometer may be stuck
# A thermometer that stands still is stuck if one of these holds:
_APART = 2.0  # K from the others, which is more than the usual gradient
_MOVING = 0.3  # K by which the others move meanwhile
_FLICKERING = 0.1  # share of readings in which each of the others changes, in the whole file

Polynomials = Sequence[Sequence[float]]
_Integers = NDArray[np.int64]


class Readings(NamedTuple):
    """The usable readings of one thermometer."""

    number: int
    """From 1 to 4."""
    scans: _Integers
    seconds: Floats
    kelvin: Floats
    """From the mean of each scan's words."""

    def where(self, kept: NDArray[np.bool_]) -> "Readings":
        """Return some of the readings."""
        return Readings(self.number, self.scans[kept], self.seconds[kept], self.kelvin[kept])


def thermometer_readings(
    prt_counts: Floats, seconds: Floats, scan_period: float, polynomials: Polynomials
) -> list[Readings]:
    """Return the readings of each thermometer that has any, less spikes and while it is sound."""
    stride = round(scan_period * SCANS_PER_SECOND)
    if stride % CYCLE == 0 or abs(scan_period * SCANS_PER_SECOND - stride) > 0.05:
        return []
    counts = _one_reading(prt_counts)
    in_range = (counts >= _MARKER_BELOW) & (counts < 1023)
    steps = np.maximum(np.rint(np.diff(seconds, prepend=seconds[:1]) / scan_period), 1)
    # Of a long gap only the place in the cycle matters.
    long = steps > 3 * CYCLE
    steps[long] = 3 * CYCLE + steps[long] % CYCLE
    slot = np.cumsum(steps.astype(np.int64))

    def read(markers: _Integers) -> list[Readings]:
        thermometer = (np.arange(CYCLE) * stride % CYCLE)[_place_in_cycle(markers, slot)] * in_range
        found = []
        for number, polynomial in enumerate(polynomials, start=1):
            scans = np.flatnonzero(thermometer == number)
            scans = scans[~_is_spike(counts[scans])]
            if len(scans):
                kelvin = np.asarray(polyval(counts[scans], polynomial), np.float64)
                found.append(Readings(number, scans, seconds[scans], kelvin))
        return found

    def doubt(markers: _Integers) -> tuple[int, bool]:
        """The true marker keeps its place in the cycle, and reads near zero."""
        moves = int(np.count_nonzero(np.diff(slot[markers] % CYCLE)))
        return moves, bool(counts[markers].mean() > _MARKER_AT_MOST)

    choices = _possible_markers(counts, slot)
    if len(choices) > 1:
        doubts = list(map(doubt, choices))
        choices = [one for one, own in zip(choices, doubts, strict=True) if own == min(doubts)]
    # Of those that are left, the true one makes the thermometers agree best.
    readings = list(map(read, choices))
    return _sound(min(readings, key=_disagreement) if len(readings) > 1 else readings[0])


def _disagreement(readings: Sequence[Readings]) -> float:
    return float(np.ptp([one.kelvin.mean() for one in readings])) if readings else np.inf


def mean_temperature(readings: Sequence[Readings], seconds: Floats) -> Floats:
    """Return the mean of the thermometers in K at every scan, NaN where there is none."""
    total, used = np.zeros(len(seconds)), np.zeros(len(seconds))
    for one in readings:
        near = _is_near(seconds, one.seconds)
        total += np.interp(seconds, one.seconds, one.kelvin) * near
        used += near
    return total / np.where(used, used, np.nan)


def reading_variance(
    prt_counts: Floats, readings: Sequence[Readings], polynomials: Polynomials
) -> Floats:
    """Return by scan half the mean squared difference of its words in K²; NaN without a reading."""
    variance = np.full(len(prt_counts), np.nan)
    for one in readings if prt_counts.shape[1] > 1 else ():
        words = prt_counts[one.scans].T.copy()
        steps = np.abs(np.diff(words, axis=0))
        # Bit errors are left out. Seven medians of a Gaussian step are 4.7 of its deviations.
        limit = np.fmax(_READINGS_AGREE, 7 * nan_median(steps.ravel()))
        kelvin = np.diff(polyval(words, polynomials[one.number - 1]), axis=0)
        variance[one.scans] = np.where(steps <= limit, kelvin**2 / 2, np.nan).mean(0)
    return variance


def _one_reading(prt_counts: Floats) -> Floats:
    """Return the mean of those readings of each scan that another reading confirms."""
    readings = np.array(prt_counts.T, np.float64, order="C")
    readings[np.isinf(readings)] = np.nan
    alone = np.isfinite(readings).sum(axis=0) == 1
    total, used = np.zeros(len(alone)), np.zeros(len(alone))
    for reading in readings:
        agreeing = (np.abs(readings - reading) <= _READINGS_AGREE).sum(axis=0)
        good = agreeing + alone >= 2
        total += np.where(good, reading, 0)
        used += good
    return total / np.where(used, used, np.nan)


def _possible_markers(counts: Floats, slot: _Integers) -> list[_Integers]:
    """Return the marker's scans: several choices if a dead thermometer looks like it."""
    low = np.flatnonzero(counts < _MARKER_BELOW)
    if np.count_nonzero(np.diff(slot[low]) < CYCLE) < 2:
        return [low]
    # Fill is low too, so a place in the cycle counts only if it is low in most of five cycles.
    margin = 3 * CYCLE
    votes = np.zeros(slot[-1] + 2 * margin + 1, np.int8)
    votes[slot[counts >= _MARKER_BELOW] + margin] = -1
    votes[slot[low] + margin] = 1
    steady = np.convolve(votes, np.arange(4 * CYCLE + 1) % CYCLE == 0, "same") > 0
    # Bit k says whether the place k + 1 after a scan is low as well.
    pattern = steady[slot[low, None] + margin + np.arange(1, CYCLE)] @ (1 << np.arange(CYCLE - 1))
    seen = np.bincount(pattern[steady[slot[low] + margin]], minlength=16)[1:15]
    if not seen.any():
        return [low]
    usual = 1 + np.flatnonzero(2 * seen > seen.max())
    return [low[(pattern == 0) | (pattern == one)] for one in usual]


def _place_in_cycle(markers: _Integers, slot: _Integers) -> _Integers:
    """Return the scans since the last marker, 1 to 4; 0 for a marker and where it is in doubt."""
    phase = slot[markers] % CYCLE
    if len(markers) > 1:
        # Fill looks like a marker too, but is not in step with its neighbours.
        in_step = np.diff(phase) == 0
        trusted = np.append(in_step, False) | np.append(False, in_step)
        markers, phase = markers[trusted], phase[trusted]
    if not len(markers):
        return np.zeros(len(slot), np.int64)
    lengths = np.diff(markers, prepend=0, append=len(slot))
    before = np.repeat(np.append(phase[0], phase), lengths)
    after = np.repeat(np.append(phase, phase[-1]), lengths)
    return np.where(before == after, (slot - before) % CYCLE, 0)


def _sound(readings: list[Readings]) -> list[Readings]:
    """Leave out what a thermometer reads while it is stuck, or far from the others."""
    if len(readings) < 2:
        return readings
    lowest = min(one.kelvin.min() for one in readings)
    spread = max(one.kelvin.max() for one in readings) - lowest
    sound = []
    for one in readings:
        others = [other for other in readings if other is not one]
        kept = ~_is_stuck(one, others, spread)
        if spread > _BROKEN:
            kept &= np.abs(one.kelvin - _consensus(readings, one.seconds)) <= _BROKEN
        if kept.any():
            sound.append(one if kept.all() else one.where(kept))
    return sound


def _consensus(readings: Sequence[Readings], seconds: Floats) -> Floats:
    each = [np.interp(seconds, one.seconds, one.kelvin) for one in readings]
    return nan_median(np.transpose(each))


def _is_stuck(one: Readings, others: Sequence[Readings], spread: float) -> NDArray[np.bool_]:
    """Return whether each reading lies in a standstill that the other thermometers contradict."""
    stuck = np.zeros(len(one.kelvin), bool)
    swing = one.kelvin.max() - one.kelvin.min()
    # The converter's own noise may still move a stuck thermometer by a count or two.
    if swing < _MOVING / 2:
        swings = np.array([np.ptp(other.kelvin) for other in others])
        stuck[:] = nan_median(swings) > _MOVING + 4 * swing
        if swing == 0 and len(stuck) >= _STILL:
            changes = [np.count_nonzero(np.diff(other.kelvin)) for other in others]
            stuck |= min(changes) >= _FLICKERING * len(stuck)
        if spread > _APART and len(others) > 1:
            stuck |= abs((one.kelvin - _consensus([one, *others], one.seconds)).mean()) > _APART
        return stuck
    edges = np.flatnonzero(np.concatenate([[True], one.kelvin[1:] != one.kelvin[:-1], [True]]))
    for run in np.flatnonzero(edges[1:] - edges[:-1] >= _STILL):
        still = slice(edges[run], edges[run + 1])
        target = _consensus(others, one.seconds[still])
        # A gradient that the thermometer has while it moves is no sign of a fault.
        apart = np.abs(one.kelvin[still] - target).min() > _APART
        edge = one.kelvin[max(still.start - 1, 0) : still.stop + 1]
        stuck[still] = np.ptp(target) > _MOVING or (apart and np.ptp(edge) > _MOVING)
    return stuck


def _is_spike(counts: Floats) -> NDArray[np.bool_]:
    """Return whether each reading is far from the median of the five around it."""
    if len(counts) < 3:
        return np.zeros(len(counts), bool)
    padded = np.concatenate([counts[2:0:-1], counts, counts[-2:-4:-1]])
    # To count the neighbours on either side is quicker than to take that median.
    around = np.array([padded[k : k + len(counts)] for k in range(5)]) - counts
    return ((around > _SPIKE).sum(axis=0) >= 3) | ((around < -_SPIKE).sum(axis=0) >= 3)


def _is_near(seconds: Floats, times: Floats) -> NDArray[np.bool_]:
    near = np.ones(len(seconds), bool)
    edges = np.concatenate([[-np.inf], times, [np.inf]])
    gaps = np.flatnonzero(edges[1:] - edges[:-1] > 2 * _REACH)
    starts, stops = seconds.searchsorted([edges[gaps] + _REACH, edges[gaps + 1] - _REACH]).tolist()
    for first, last in zip(starts, stops, strict=True):
        near[first:last] = False
    return near
