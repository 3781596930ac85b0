"""Decide which scan times are believed, from the times alone.

A reader can hold times against its file's header. Burst files and arrays have none, so here an
orbit's times are held against each other, and against those of the other orbits.
"""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calnoise.errors import InputError
from calnoise.kernels.types import Bools, Floats, Ints
from calnoise.noise.axes import MIN_SCANS
from calnoise.noise.mission.overlaps import Coverage, precedence

JITTER = 0.25
"""The share of a scan period by which a sound time may miss its place."""
LONGEST_GAP = 3 * 3600.0
"""Seconds. No orbit file has a longer gap."""

_DAY = 86_400_000_000  # Times are in ticks of a microsecond, whose differences cannot overflow.
_LONG_GAP = 100  # Scan periods.
_DROPOUT = 600.0  # Seconds of a gap beyond which the two sides are weighed apart.


class Stretch(NamedTuple):
    """Scans of one orbit, in rising time."""

    orbit: int
    rows: Ints
    doubted: bool
    """Whether the times of its orbit contradict each other, or its reader doubted them."""


def believed_scans(
    ticks: Ints, orbits: Sequence[Ints], doubted: Bools, period: float, name: str
) -> list[Stretch]:
    """Return the believable scans of the orbits, in order of time, with no time used twice.

    ``orbits`` holds the rows of each orbit that have a time and no flag against them. ``doubted``
    marks the rows whose time was mended, or is in doubt for a reason that only a reader sees.
    """
    datings = [
        [rows[_believable(ticks[rows], period, name)] for rows in _by_date(ticks, own, period)]
        for own in orbits
    ]
    doubts = [
        len(own) > 1 or bool(doubted[own[0]].any()) or _is_torn(ticks[own[0]], period)
        for own in datings
    ]
    margin = round(5e5 * period)
    sound = [own[0] for own, doubt in zip(datings, doubts, strict=True) if not doubt]
    taken = _spans(ticks, sound, margin)
    claims, doubted_claims = [], []
    for orbit, (own, doubt) in enumerate(zip(datings, doubts, strict=True)):
        # The date of most scans is believed, unless only its rival keeps clear of sound orbits.
        rows = next((rows for rows in own if _inside(ticks[rows], taken).mean() < 0.5), own[0])
        parts = _between_dropouts(ticks, rows, period)
        longest = max(parts, key=len)
        claims += [Stretch(orbit, part, doubt) for part in parts]
        doubted_claims += [doubt or part is not longest for part in parts]
    spans = _spans(ticks, [claim.rows for claim in claims], margin)
    order = precedence(
        [
            Coverage(1000 * span[None], np.array([len(claim.rows)]), period, doubt)
            for claim, span, doubt in zip(claims, spans, doubted_claims, strict=True)
        ]
    )
    return _settle(ticks, [claims[at] for at in order], spans[order])


def _is_torn(ticks: Ints, period: float) -> bool:
    """Say whether an orbit has a gap so long that one side of it may be misdated."""
    return bool((np.diff(ticks) > 1e6 * max(LONGEST_GAP, _LONG_GAP * period)).any())


def _day_jumps(ticks: Ints, period: float) -> Ints:
    """Return the whole days by which each step is off, where it is otherwise a scan or two."""
    steps = np.diff(ticks)
    days = (steps + _DAY // 2) // _DAY
    if not days.any() or 1e6 * period * _LONG_GAP > _DAY:
        return np.zeros_like(days)
    rest = (steps - days * _DAY) / (1e6 * period)
    return np.where((rest > 1 - JITTER) & (rest < 3 + JITTER), days, 0)


def _by_date(ticks: Ints, rows: Ints, period: float) -> list[Ints]:
    """Return an orbit's rows less those whose date is outvoted; then those, if in a stretch."""
    jumps = _day_jumps(ticks[rows], period)
    if not jumps.any():
        return [rows]
    start = ticks[rows] - 1e6 * period * (rows - rows[0])  # Of the orbit, by each scan's account.
    days = np.rint((start - np.sort(start)[len(start) // 2]) / _DAY)
    _, date, sizes = np.unique(days, return_inverse=True, return_counts=True)
    # Of two dates that meet without a gap, that of fewer scans is wrong. Other gaps may be real.
    before, after = date[:-1][jumps != 0], date[1:][jumps != 0]
    wrong = np.where(sizes[before] < sizes[after], before, after)
    believed, rival = rows[~np.isin(date, wrong)], rows[date == wrong[sizes[wrong].argmax()]]
    if not len(believed):
        return [rival]
    following = np.abs(np.diff(ticks[rival]) / (1e6 * period) - 1) < JITTER
    is_stretch = following.sum() >= max(MIN_SCANS, len(rival) / 2)
    return [believed, rival] if is_stretch else [believed]


def _between_dropouts(ticks: Ints, rows: Ints, period: float) -> list[Ints]:
    gaps = np.diff(ticks[rows]) > 1e6 * max(_DROPOUT, 10 * period)
    return np.split(rows, np.flatnonzero(gaps) + 1)


def _spans(ticks: Ints, stretches: Sequence[Ints], margin: int) -> Ints:
    """Return the first and last tick that each stretch claims, (stretch, 2)."""
    ends = np.array([(rows[0], rows[-1]) for rows in stretches], np.int64).reshape(-1, 2)
    return ticks[ends] + np.array([-margin, margin], np.int64)


def _inside(ticks: Ints, spans: Ints) -> Bools:
    """Say for each of some rising times whether it lies in any of the spans."""
    inside = np.zeros(len(ticks), bool)
    for first, last in spans[(spans[:, 0] <= ticks[-1]) & (spans[:, 1] >= ticks[0])]:
        inside |= (ticks >= first) & (ticks <= last)
    return inside


def _settle(ticks: Ints, claims: list[Stretch], spans: Ints) -> list[Stretch]:
    """Give each time to its first claim, and join again what is left of an orbit."""
    kept = []
    for at, stretch in enumerate(claims):
        free = np.flatnonzero(~_inside(ticks[stretch.rows], spans[:at]))
        parts = np.split(free, np.flatnonzero(np.diff(free) > 1) + 1)
        kept += [stretch._replace(rows=stretch.rows[part]) for part in parts if len(part)]
    joined: list[Stretch] = []
    for stretch in sorted(kept, key=lambda stretch: ticks[stretch.rows[0]]):
        before = [joined.pop().rows] if joined and joined[-1].orbit == stretch.orbit else []
        joined.append(stretch._replace(rows=np.concatenate([*before, stretch.rows])))
    return joined


def _believable(ticks: Ints, period: float, name: str) -> Ints:
    """Return the scans of one orbit whose times agree with each other."""
    periods = (ticks - ticks[0]) / (1e6 * period)
    steps = np.diff(periods)
    if (np.abs(steps - 1) < JITTER).all():
        return np.arange(len(periods))
    usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    if len(steps) >= MIN_SCANS and abs(usual - max(round(usual), 1)) > JITTER:
        raise InputError(
            name, f"its scans are {usual * period:.4g} s apart, but scan_period is {period:.4g} s"
        )

    # A good time is a whole number of periods after or before that of a scan close by.
    vouched = np.zeros(len(periods), bool)
    for distance in (1, 2, 3):
        ahead = periods[distance:] - periods[:-distance]
        agree = (np.abs(ahead - np.rint(ahead)) < JITTER) & (ahead > 0.5)
        agree &= ahead < (distance + 4) * max(usual, 1)
        vouched[distance:] |= agree
        vouched[:-distance] |= agree
    keep = np.flatnonzero(vouched) if vouched.any() else np.arange(len(periods))
    if (np.diff(periods[keep]) < 0.5).any():
        keep = keep[_longest_rise(periods[keep].tolist())]
    return keep[_without_far_ends(periods[keep], period)]


def _longest_rise(periods: list[float]) -> list[int]:
    """Return the most scans that are in order and half a period apart. Of twins, the first."""
    ends: list[float] = []
    last: list[int] = []
    before = [-1] * len(periods)
    for i, value in enumerate(periods):
        length = bisect_left(ends, value - 0.5)
        before[i] = last[length - 1] if length else -1
        if length == len(ends):
            ends.append(value)
            last.append(i)
        elif value < ends[length]:
            ends[length], last[length] = value, i
    chain = [last[-1]]
    while before[chain[-1]] >= 0:
        chain.append(before[chain[-1]])
    return chain[::-1]


def _without_far_ends(periods: Floats, period: float) -> slice:
    """Leave out a few scans at either end that share a wild time, such as a wrong day."""
    steps = np.diff(periods)
    start, stop = 0, len(periods)
    for gap in np.flatnonzero(steps > _LONG_GAP).tolist():
        wild = steps[gap] * period > LONGEST_GAP and steps[gap] > len(periods)
        few = min(max(len(periods) / 20 if wild else 0, MIN_SCANS), len(periods) / 4)
        if gap + 1 < few:
            start = gap + 1
        elif len(periods) - gap - 1 < few:
            stop = min(stop, gap + 1)
    return slice(start, stop)
