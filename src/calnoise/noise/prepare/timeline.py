"""Which scans have a believable time, and the block in which each falls."""

from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from calnoise.bursts import ScanFlag
from calnoise.errors import InputError
from calnoise.kernels.types import Bools, Floats, Ints
from calnoise.noise.axes import MIN_SCANS

_JITTER = 0.25  # Of a scan period.
_LONGEST_EMPTY = 3 * 3600.0  # Seconds of a gap for which empty blocks are still listed.


@dataclass(frozen=True)
class Timeline:
    """The usable scans of one orbit, in strictly rising time."""

    rows: Ints
    """Their numbers in the input."""
    seconds: Floats
    """Since the first of them."""
    position: Ints
    """Scan periods since the first of them."""
    follows: Bools
    """Whether a scan is one period after the one before."""
    edges: Ints
    """Block ``b`` holds the scans from ``edges[b]`` up to ``edges[b + 1]``."""
    bounds: np.ndarray
    """(block, 2), UTC."""
    dropped: Ints
    """(2, block): scans that the input flags, and scans with a repeated or impossible time."""
    block_scans: int
    period: float


def plan_timelines(
    time: np.ndarray,
    flags: np.ndarray | None,
    orbit: np.ndarray | None,
    period: float,
    block_scans: int,
    name: str,
) -> list[Timeline]:
    """Return a timeline for each orbit. Where orbits overlap, the earlier one keeps the scans."""
    flags = np.zeros(len(time), np.int64) if flags is None else np.nan_to_num(flags).astype(int)
    flagged = flags & ScanFlag.DO_NOT_USE > 0
    usable = ~flagged & (flags & ScanFlag.BAD_TIME == 0) & ~np.isnat(time)
    ticks = time.view(np.int64) // 1000  # Microseconds, whose differences cannot overflow.
    cuts = [] if orbit is None else (np.flatnonzero(orbit[1:] != orbit[:-1]) + 1).tolist()

    orbits = []
    for start, stop in zip([0, *cuts], [*cuts, len(time)], strict=True):
        rows = start + np.flatnonzero(usable[start:stop])
        if len(rows):
            rows = rows[_believable((ticks[rows] - ticks[rows[0]]) / (1e6 * period), period, name)]
            orbits.append((int(ticks[rows[0]]), -len(rows), start, stop, rows))
    if not orbits:
        raise InputError(
            name,
            f"none of its {len(time)} scans can be used: {flagged.sum()} are flagged as not to be "
            f"used, and {(~flagged).sum()} have no valid time",
        )

    timelines: list[Timeline] = []
    for _, _, start, stop, rows in sorted(orbits, key=lambda entry: entry[:3]):
        if timelines:
            rows = rows[ticks[rows] > ticks[timelines[-1].rows[-1]] + 5e5 * period]
        if len(rows):
            lost = np.ones(stop - start, bool)
            lost[rows - start] = False
            others = start + np.flatnonzero(lost)
            timelines.append(_divide(rows, ticks, others, flagged[others], period, block_scans))
    return timelines


def _believable(periods: Floats, period: float, name: str) -> Ints:
    """Return the scans to keep, given their times in scan periods."""
    steps = np.diff(periods)
    if (np.abs(steps - 1) < _JITTER).all():
        return np.arange(len(periods))
    usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    if len(steps) >= MIN_SCANS and abs(usual - max(round(usual), 1)) > _JITTER:
        raise InputError(
            name, f"its scans are {usual * period:.4g} s apart, but scan_period is {period:.4g} s"
        )

    # A good time is a whole number of periods after or before that of a scan close by.
    vouched = np.zeros(len(periods), bool)
    for distance in (1, 2, 3):
        ahead = periods[distance:] - periods[:-distance]
        agree = (np.abs(ahead - np.rint(ahead)) < _JITTER) & (ahead > 0.5)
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
    for gap in np.flatnonzero(steps > 100).tolist():
        wild = steps[gap] * period > _LONGEST_EMPTY and steps[gap] > len(periods)
        few = min(max(len(periods) / 20 if wild else 0, MIN_SCANS), len(periods) / 4)
        if gap + 1 < few:
            start = gap + 1
        elif len(periods) - gap - 1 < few:
            stop = min(stop, gap + 1)
    return slice(start, stop)


def _divide(
    rows: Ints, ticks: Ints, others: Ints, flagged: Bools, period: float, block_scans: int
) -> Timeline:
    seconds = (ticks[rows] - ticks[rows[0]]) / 1e6
    steps = np.diff(seconds) / period
    # Steps are rounded one by one, so that a slightly wrong period cannot add up to a scan.
    position = np.concatenate([[0], np.maximum(np.rint(steps), 1).astype(np.int64).cumsum()])
    block = position // block_scans
    blocks = block[np.diff(block, prepend=-1) > 0]
    empty = np.diff(blocks) - 1
    listed = (empty > 0) & (empty * block_scans * period <= _LONGEST_EMPTY)
    if listed.any() and empty[listed].sum() <= len(rows) + 10_000:
        gaps = [blocks[i] + 1 + np.arange(empty[i]) for i in np.flatnonzero(listed)]
        blocks = np.sort(np.concatenate([blocks, *gaps]))

    edges = np.append(np.searchsorted(block, blocks), len(rows))
    ends = np.interp(
        (blocks[:, None] + [0, 1]) * block_scans,
        np.append(position, position[-1] + 1),
        np.append(seconds, seconds[-1] + period),
    )
    bounds = (ticks[rows[0]] + np.rint(ends * 1e6).astype(np.int64)).astype("M8[us]")
    home = np.searchsorted(blocks, block[np.maximum(np.searchsorted(rows, others) - 1, 0)])
    dropped = [np.bincount(home[cause], minlength=len(blocks)) for cause in (flagged, ~flagged)]
    return Timeline(
        rows=rows,
        seconds=seconds,
        position=position,
        follows=np.concatenate([[False], np.abs(steps - 1) < _JITTER]),
        edges=edges,
        bounds=bounds.astype("M8[ns]"),
        dropped=np.array(dropped),
        block_scans=block_scans,
        period=period,
    )
