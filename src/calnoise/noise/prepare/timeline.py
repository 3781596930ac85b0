"""Put the scans of each orbit on a time grid, and find the block in which each falls."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from calnoise.bursts import ScanFlag
from calnoise.errors import InputError
from calnoise.kernels.types import Bools, Floats, Ints
from calnoise.noise.prepare.dates import JITTER, LONGEST_GAP, Stretch, believed_scans
from calnoise.readers.midnight import days_behind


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
    off_target: Bools
    """Whether the input says that a scan does not show the calibration targets."""
    redated: int
    """The scans that were moved by a day, as their date stood still at midnight."""
    doubted: bool
    """Whether the orbit's date is in doubt."""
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
    """Return a timeline for each orbit, in order of time. No time is in two of them."""
    flags = np.zeros(len(time), np.int64) if flags is None else np.nan_to_num(flags).astype(int)
    flagged = flags & ScanFlag.DO_NOT_USE > 0
    usable = ~flagged & (flags & ScanFlag.BAD_TIME == 0) & ~np.isnat(time)
    ticks = time.view(np.int64) // 1000  # Microseconds, whose differences cannot overflow.
    cuts = [] if orbit is None else (np.flatnonzero(orbit[1:] != orbit[:-1]) + 1).tolist()

    ends = np.array([0, *cuts, len(time)])
    orbits = [start + np.flatnonzero(usable[start:stop]) for start, stop in pairwise(ends)]
    orbits = [rows for rows in orbits if len(rows)]
    if not orbits:
        raise InputError(
            name,
            f"none of its {len(time)} scans can be used: {flagged.sum()} are flagged as not to be "
            f"used, and {(~flagged).sum()} have no valid time",
        )
    behind = np.zeros(len(time), np.int64)
    for rows in orbits:
        behind[rows] = days_behind(time[rows], period)
    ticks += behind * 86_400_000_000
    redated = behind > 0
    kept = believed_scans(
        ticks, orbits, redated | (flags & ScanFlag.DOUBTED_TIME > 0), period, name
    )
    return [
        _divide(stretch, ticks, others, flags, redated, period, block_scans)
        for stretch, others in zip(kept, _dropped_with(kept, ends), strict=True)
    ]


def _dropped_with(kept: list[Stretch], ends: Ints) -> list[Ints]:
    """Return the dropped rows that are counted with each stretch: those of its orbit after it.

    ``ends`` are the rows at which the orbits meet. An orbit's first stretch has those before too.
    """
    lost = np.ones(ends[-1], bool)
    lost[np.concatenate([stretch.rows for stretch in kept])] = False
    firsts = np.sort([stretch.rows[0] for stretch in kept])
    dropped = []
    for stretch in kept:
        first = stretch.rows[0]
        start, stop = ends[ends.searchsorted(first, "right") - 1 :][:2]
        own = firsts[(firsts >= start) & (firsts < stop)]
        start, stop = start if first == own[0] else first, min([stop, *own[own > first]])
        dropped.append(start + np.flatnonzero(lost[start:stop]))
    return dropped


def _divide(
    stretch: Stretch,
    ticks: Ints,
    others: Ints,
    flags: Ints,
    redated: Bools,
    period: float,
    block_scans: int,
) -> Timeline:
    """Cut a stretch into blocks. ``others`` are dropped rows; the other arrays are the input's."""
    rows = stretch.rows
    seconds = (ticks[rows] - ticks[rows[0]]) / 1e6
    steps = np.diff(seconds) / period
    # Steps are rounded one by one, so that a slightly wrong period cannot add up to a scan.
    position = np.concatenate([[0], np.maximum(np.rint(steps), 1).astype(np.int64).cumsum()])
    block = position // block_scans
    blocks = block[np.diff(block, prepend=-1) > 0]
    empty = np.diff(blocks) - 1
    listed = (empty > 0) & (empty * block_scans * period <= LONGEST_GAP)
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
    flagged = flags[others] & ScanFlag.DO_NOT_USE > 0
    dropped = [np.bincount(home[cause], minlength=len(blocks)) for cause in (flagged, ~flagged)]
    return Timeline(
        rows=rows,
        seconds=seconds,
        position=position,
        follows=np.concatenate([[False], np.abs(steps - 1) < JITTER]),
        edges=edges,
        bounds=bounds.astype("M8[ns]"),
        dropped=np.array(dropped),
        off_target=flags[rows] & ScanFlag.OFF_TARGET > 0,
        redated=int(redated[rows].sum()),
        doubted=stretch.doubted,
        block_scans=block_scans,
        period=period,
    )
