"""Read records of one length, and find them again after bytes were lost or added in mid-file.

Every record of NOAA's level 1b opens with two bytes of scan number and two of its year or date.
Where those of the file's own dates recur one record apart, under rising numbers, a run of records
is found. The last record before a run that is out of step holds the damage, and is left out.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from calnoise.inputs.source import Bytes, Source
from calnoise.readers.noaa import Records

Offsets = NDArray[np.int64]

_OPENING = 4  # bytes
_SHORTEST_RUN = 3  # Records. Two may be chance, in counts that equal the year.
_MOST_OPENINGS = 4_000_000  # A file with more is filled with one pattern.


class Grid(NamedTuple):
    """Where a file's records should be, and how they open."""

    start: int
    length: int
    dates: Collection[int]
    """What the header expects in a record's second word: years, or POD's dates."""
    byte_order: str = ">"


def read_records(
    source: Source, grid: Grid, gather: Callable[[Iterable[Bytes]], Records]
) -> tuple[Records, int]:
    """Return what ``gather`` makes of the whole records, and how often they fell out of step.

    ``gather`` must give a field ``number``.
    """
    records = gather(source.records(grid.start, grid.length))
    if not (source.cut_short or _loses_count(records["number"])):
        return records, 0
    offsets, numbers, size = _openings(source, grid)
    starts, breaks = _whole_records(_runs(offsets, numbers, grid.length, size), grid, size)
    if not breaks or not len(starts):
        return records, 0
    source.cut_short = int(starts[-1]) + grid.length < size
    return gather(_records_at(source, starts, grid.length)), breaks


def shortfall(source: Source, found: int, declared: int, breaks: int) -> str:
    """Return one sentence on the scans that are missing or unannounced; empty if all is well."""
    if not breaks:
        return source.shortfall(found, declared)
    missing = max(declared - found, breaks)
    also = ", and the file is cut short" if source.cut_short else ""
    return (
        f"{missing} of {missing + found} scans are missing: bytes were lost or added in {breaks} "
        f"place(s) in mid-file{also}; the whole scans after each place are used"
    )


def _loses_count(numbers: NDArray[np.integer]) -> bool:
    """Say whether three scans in a row have numbers that follow from none of their neighbours'."""
    if len(numbers) and int(numbers[-1]) - int(numbers[0]) == len(numbers) - 1:
        return False
    skips = np.diff(numbers) != 1
    return bool((skips[3:] & skips[2:-1] & skips[1:-2] & skips[:-3]).any())


def _openings(source: Source, grid: Grid) -> tuple[Offsets, Offsets, int]:
    """Return each offset at which a record may open, the number there, and the content's size."""
    high, low = (0, 1) if grid.byte_order == ">" else (1, 0)
    first = source.peek(grid.start + _OPENING)[grid.start + 2 :].ljust(2, b"\0")
    dates = {*map(int, grid.dates), first[high] << 8 | first[low]} - {0}
    offsets, numbers = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    size, tail, count = 0, b"", 0
    for piece in source.pieces():
        content = np.frombuffer(tail + piece, np.uint8)
        base, size, tail = size - len(tail), size + len(piece), content[1 - _OPENING :].tobytes()
        if len(content) < _OPENING or count > _MOST_OPENINGS:
            continue
        words = sliding_window_view(content, _OPENING)
        for date in dates:
            at = np.flatnonzero(words[:, 2 + low] == date & 0xFF)
            at = at[words[at, 2 + high] == date >> 8]
            offsets.append(base + at)
            numbers.append(words[at, high].astype(np.int64) << 8 | words[at, low])
            count += len(at)
    every = np.concatenate(offsets)
    # A header that lost bytes is no reason to look for records inside it.
    order = np.argsort(every)[np.count_nonzero(every < grid.start) :]
    return every[order], np.concatenate(numbers)[order], size


def _runs(offsets: Offsets, numbers: Offsets, length: int, size: int) -> list[tuple[int, int]]:
    """Return the first and last opening of each run, in order. Of two that overlap, the longer."""
    order = np.lexsort((offsets, offsets % length))
    offsets, numbers = offsets[order], numbers[order]
    linked = (np.diff(offsets) == length) & (np.diff(numbers) > 0)
    firsts = offsets[np.append(True, ~linked)[: len(offsets)]]
    lasts = offsets[np.append(~linked, True)[: len(offsets)]]
    spans = lasts - firsts
    believable = np.flatnonzero((spans >= (_SHORTEST_RUN - 1) * length) | (lasts + length == size))
    taken = np.zeros(size // length + 2, bool)
    runs = []
    for at in believable[np.argsort(-spans[believable], kind="stable")].tolist():
        first, last = int(firsts[at]), int(lasts[at])
        # The ends of two true runs can lie within a record of each other, but not their insides.
        if not taken[first // length : last // length + 1].any():
            taken[first // length + 1 : last // length] = True
            runs.append((first, last))
    runs.sort()
    return [run for before, run in pairwise([(-1, -1), *runs]) if run[0] > before[1]]


def _whole_records(runs: list[tuple[int, int]], grid: Grid, size: int) -> tuple[Offsets, int]:
    """Return where the whole records begin, and the number of places between which they do.

    Whatever lies between two runs that are in step counts as records, as in any other file.
    """
    starts = []
    begun = last = grid.start
    for run in runs:
        if (run[0] - begun) % grid.length:
            starts.append(np.arange(begun, last, grid.length))
            begun = run[0]
        last = run[1]
    breaks = len(starts)
    starts.append(np.arange(begun, size - grid.length + 1, grid.length))
    return np.concatenate(starts), breaks


def _records_at(source: Source, starts: Offsets, length: int) -> Iterator[Bytes]:
    """Yield the records that begin at some rising offsets, as (record, byte) windows."""
    size, tail = 0, b""
    for piece in source.pieces():
        content = np.frombuffer(tail + piece, np.uint8)
        base, size, tail = size - len(tail), size + len(piece), content[-length:].tobytes()
        ready, starts = np.split(starts, [starts.searchsorted(size - length, "right")])
        if len(ready):
            yield sliding_window_view(content, length)[ready - base]
