"""Hold a file's scan times against its header, its scan numbers and its satellite's life.

The scans are cut into stretches wherever the time jumps and the scan numbers do not. The stretch
that the header bears out best is believed first. Each other one is believed if it fits in with
those before it, moved if the file settles where it belongs, and otherwise dropped. Last, the file
as a whole is held against the header and the data set name.

A wild time in up to three scans together is not warned of: the analysis drops and counts them.
Times are whole milliseconds since 1970 throughout.
"""

from bisect import bisect
from dataclasses import dataclass
from functools import cached_property
from math import ceil, floor
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calnoise.inputs.source import Source
from calnoise.instruments.platforms import Life
from calnoise.readers.midnight import days_behind
from calnoise.readers.noaa import Times

Integers = NDArray[np.int64]

_NAT = np.datetime64("NaT", "ns")
_MINUTE, _DAY = 60_000, 86_400_000
_CLOCK_STEP = 2_000  # A leap second, or a correction of the clock, moves the time by less.
_MARGIN = _MINUTE  # By which sound scans may lie outside the header's times.
_LONGEST_FILE = _DAY // 2  # A header that spans more has a wrong start or end.
_FEW = 3  # scans
_NUMBERS = 65536  # Scan numbers wrap here.


class Stated(NamedTuple):
    """What a file says of its time, apart from the time of each scan. NaT where it is silent."""

    start: np.datetime64 = _NAT
    end: np.datetime64 = _NAT
    named: np.datetime64 = _NAT
    """The start in the data set name, to the minute."""
    clock_day: int | None = None
    """The day of the year in the spacecraft's own time code, at the middle scan."""


class Settled(NamedTuple):
    """The times after mending, the scans whose time is not to be used, and what was done."""

    time: Times
    bad: NDArray[np.bool_]
    faults: list[str]

    @property
    def attrs(self) -> dict[str, str]:
        """The attribute by which a doubted file yields to a sound one that covers the same time."""
        return {"time_doubted": "true"} if self.faults else {}


def candidates(time: Times, stated: Stated) -> Times:
    """Return the dates that a file gives for itself: that of most scans, then those stated."""
    known = time[~np.isnat(time)]
    if not len(known):
        return known
    some = np.sort(known[:: max(len(known) // 100, 1)])
    return np.array([some[len(some) // 2], stated.start, stated.end, stated.named], "M8[ns]")


def settle(
    source: Source,
    time: Times,
    numbers: ArrayLike,
    scan_period: float,
    stated: Stated,
    life: Life,
) -> Settled:
    """Mend the times where the file settles them, and mark the rest that it contradicts.

    ``numbers`` are the scan numbers; across a gap they may count records or scan periods.
    Raises `InputError` if no scan is left.
    """
    bad = np.isnat(time)
    if bad.all():
        raise source.error("holds no scan with a possible time")
    file = _File(time, numbers, scan_period, stated, life)
    known = np.flatnonzero(~bad)
    stretches = file.stretches(known)
    first, *others = sorted(stretches, key=file.rank, reverse=True) if stretches[1:] else stretches
    placed = [first]
    for stretch in others:
        at = bisect(placed, stretch.rows[0], key=lambda one: one.rows[0])
        before, after = placed[at - 1] if at else None, placed[at] if at < len(placed) else None
        if file.place(stretch, before, after):
            placed.insert(at, stretch)
    doubts = [] if file.votes(first) else file.hold_against_header(source, placed)
    doubts = doubts or file.hold_against_name(placed)

    moved = [stretch for stretch in placed if stretch.shift]
    time = time.copy() if moved else time
    for stretch in moved:
        time[stretch.rows] += np.timedelta64(stretch.shift, "ms")
    faults = [*_mended(moved, len(time)), *doubts]

    if sum(len(stretch.rows) for stretch in placed) < len(known):
        kept = np.concatenate([stretch.rows for stretch in placed])
        dropped = np.setdiff1d(np.concatenate([stretch.found for stretch in stretches]), kept)
        bad[dropped] = True
        # The few wild scans that belong to no stretch are marked if they are hours away.
        believed, far = time[kept], np.timedelta64(_LONGEST_FILE, "ms")
        bad |= (time < believed.min() - far) | (time > believed.max() + far)
        if len(dropped):
            faults.append(
                f"{len(dropped)} of {len(time)} scans are left out: their times, from "
                f"{_utc(file.ms[dropped[0]])}, fit neither the header nor the scans around them"
            )

    lifeless = ~(bad | life.holds(time))
    bad |= lifeless
    if bad.all():
        raise source.error(
            f"its scans are dated {_utc(file.ms[first.rows[0]])}, but its satellite flew {life}"
        )
    if (count := np.count_nonzero(lifeless)) > _FEW:
        faults.append(f"{count} of {len(time)} scans are left out: the satellite flew {life} only")
    return Settled(time, bad, faults)


@dataclass
class _Stretch:
    """Scans whose times and numbers run in step."""

    found: Integers
    rows: Integers
    """Those of the scans found that are kept."""
    shift: int = 0
    """What must be added to their times."""


class _File:
    """The evidence of one file."""

    def __init__(
        self, time: Times, numbers: ArrayLike, scan_period: float, stated: Stated, life: Life
    ) -> None:
        self.time, self.life, self.stated = time, life, stated
        self.ms = time.astype("M8[ns]", copy=False).view(np.int64) // 1_000_000
        self.numbers = np.asarray(numbers)
        self.period = 1000 * scan_period
        self.slack = _CLOCK_STEP + self.period / 2
        told = np.array([stated.start, stated.end, stated.named], "M8[ns]")
        self.start, self.end, self.named = (
            nanoseconds // 1_000_000 if alive else None
            for nanoseconds, alive in zip(
                told.view(np.int64).tolist(), life.holds(told), strict=True
            )
        )
        self.span = None
        if self.start and self.end and 0 <= self.end - self.start <= _LONGEST_FILE:
            self.span = (self.start - _MARGIN, self.end + _MARGIN)

    def stretches(self, rows: Integers) -> list[_Stretch]:
        """Cut the scans where their time jumps. The few between two jumps belong to no stretch."""
        cuts = self._jumps(rows)
        if len(cuts):
            lengths = np.diff(cuts, prepend=0, append=len(rows))
            steady = np.repeat(lengths > _FEW, lengths)
            if not steady.any():
                return [_Stretch(rows, rows)]
            rows = rows[steady]
            cuts = self._jumps(rows)
        return [_Stretch(part, part) for part in (np.split(rows, cuts) if len(cuts) else [rows])]

    def _jumps(self, rows: Integers) -> Integers:
        steps = np.diff(self.ms if len(rows) == len(self.ms) else self.ms[rows])
        # Whole numbers, so that the steps are not turned into floats to be compared.
        shortest, longest = ceil(self.period - self.slack), floor(self.period + self.slack)
        at = np.flatnonzero((steps < shortest) | (steps > longest))
        if not len(at):
            return at
        counted = self._counted(rows[at], rows[at + 1])
        # The numbers of repeated scans step back with their times.
        counted -= (
            (steps[at] < 0) * (counted > _NUMBERS // 2 * self.period) * _NUMBERS * self.period
        )
        return at[np.abs(steps[at] - counted) > self.slack] + 1

    def _counted(self, earlier: Integers, later: Integers) -> NDArray[np.float64]:
        """Return the time between scans according to their numbers."""
        steps = self.numbers[later].astype(np.int64) - self.numbers[earlier]
        return np.asarray(steps % _NUMBERS * self.period)

    def _ends(self, stretch: _Stretch) -> tuple[int, int]:
        first, last = self.ms[stretch.rows[[0, -1]]] + stretch.shift
        return int(first), int(last)

    def _header_shifts(self, stretch: _Stretch) -> tuple[float, float]:
        """Return the shifts that would start and end the file as its header says; NaN without."""
        first, last = self._ends(stretch)
        first -= round(stretch.rows[0] * self.period)
        last += round((len(self.ms) - 1 - stretch.rows[-1]) * self.period)
        return (self.start or np.nan) - first, (self.end or np.nan) - last

    def votes(self, stretch: _Stretch) -> int:
        """Return how many of the header's two times a stretch bears out."""
        return sum(abs(shift) <= self.slack for shift in self._header_shifts(stretch))

    def _in_span(self, stretch: _Stretch) -> bool:
        first, last = self._ends(stretch)
        return self.span is not None and first <= self.span[1] and last >= self.span[0]

    def _alive(self, stretch: _Stretch) -> bool:
        return bool(self.life.holds(self.time[stretch.rows[len(stretch.rows) // 2]]))

    @cached_property
    def _behind(self) -> NDArray[np.bool_]:
        known = ~np.isnat(self.time)
        known[known] = days_behind(self.time[known], self.period / 1000) > 0
        return known

    def rank(self, stretch: _Stretch) -> tuple[int, ...]:
        """Return a key that is greatest for the stretch most to be believed."""
        missed_midnight = self._behind[stretch.rows[0]]
        alive, in_span = self._alive(stretch), self._in_span(stretch)
        return alive, self.votes(stretch), in_span, not missed_midnight, len(stretch.rows)

    def place(self, stretch: _Stretch, before: _Stretch | None, after: _Stretch | None) -> bool:
        """Fit a stretch in between two believed ones, by moving or cutting. Say if any is left."""
        low, high = self._room(before, after)
        first, last = self._ends(stretch)
        if self.span and self.votes(stretch) and self._in_span(stretch):
            return True

        # From either side, the scan numbers or else the header say where the stretch belongs.
        shifts = list(self._header_shifts(stretch))
        if before:
            counted = self._counted(before.rows[-1], stretch.rows[0])
            shifts[0] = self._ends(before)[1] + float(counted) - first
        if after:
            counted = self._counted(stretch.rows[-1], after.rows[0])
            shifts[1] = self._ends(after)[0] - float(counted) - last
        by_numbers = [shift for shift, side in zip(shifts, (before, after), strict=True) if side]
        days = round((self._ends(before or after or stretch)[0] - first) / _DAY) * _DAY
        counted_out = any(abs(shift - days) <= self.slack for shift in by_numbers)
        bounded = self.span is not None or (before and after)
        if days and (counted_out or (bounded and low <= first + days and last + days <= high)):
            stretch.shift = days
        elif abs(shifts[0] - shifts[1]) <= self.slack < abs(shifts[0]):
            stretch.shift = round(by_numbers[0])
        else:
            times = self.ms[stretch.rows]
            stretch.rows = stretch.rows[(times >= low) & (times <= high)]
        return len(stretch.rows) > 0

    def _room(self, before: _Stretch | None, after: _Stretch | None) -> tuple[float, float]:
        """Return the earliest and latest time that a scan between two stretches can have."""
        neighbour = before or after
        assert neighbour
        first, last = self._ends(neighbour)
        low, high = first - _DAY + _MINUTE, last + _DAY - _MINUTE
        # An end of the header that the believed scans overrun is no limit.
        if self.span and self._in_span(neighbour):
            low = self.span[0] if first >= self.span[0] else low
            high = self.span[1] if last <= self.span[1] else high
        return (
            self._ends(before)[1] + self.period / 2 if before else low,
            self._ends(after)[0] - self.period / 2 if after else high,
        )

    def hold_against_header(self, source: Source, placed: list[_Stretch]) -> list[str]:
        """Judge scans that bear out neither of the header's times. Return any doubt that stays."""
        if self.start is None:
            return []
        first, last = self._ends(placed[0])[0], self._ends(placed[-1])[1]
        low, high = self.span or (self.start - _MARGIN, self.start + _DAY - _MINUTE)
        if low <= first and last <= high:
            return []
        at_start, at_end = self._header_shifts(placed[0])[0], self._header_shifts(placed[-1])[1]
        days = round(at_start / _DAY) * _DAY
        shift = 0
        if days and low <= first + days and last + days <= high:
            shift = days
        elif abs(at_start - at_end) <= self.slack:
            shift = round(at_start)
        elif first <= high and last >= low:
            return []

        conflict = f"its scans start at {_utc(first)}, but its header says {_utc(self.start)}"
        named = self.named or np.nan
        header_named = -_MINUTE < self.start - named < 2 * _MINUTE
        if header_named or not self._alive(placed[0]):
            if not shift:
                raise source.error(f"{conflict}, and nothing in the file settles their times")
        else:
            backed = abs(first - named) < 2 * _MINUTE or self._clock_prefers(0, over=shift)
            if backed or not (shift and self.span):
                return [f"{conflict}; the scans are believed"]
        for stretch in placed:
            stretch.shift += shift
        return []

    def hold_against_name(self, placed: list[_Stretch]) -> list[str]:
        """Judge a date that the scans and the header share, and the data set name does not."""
        first = self._ends(placed[0])[0]
        # A name is made from the header's start, so it has nothing to add to a start that is wrong.
        if self.named is None or abs((self.start or first) - first) > _LONGEST_FILE:
            return []
        days = round((self.named - first) / _DAY) * _DAY
        if not days:
            return []
        supported = not self._alive(placed[0]) or self._clock_prefers(days, over=0)
        if not supported or abs(first + days - self.named) > 2 * _MINUTE:
            return [
                f"its scans start at {_utc(first)}, but its data set name says "
                f"{_utc(self.named)}; the scans are believed"
            ]
        for stretch in placed:
            stretch.shift += days
        return []

    def _clock_prefers(self, shift: int, over: int) -> bool:
        """Say whether the spacecraft's clock has the day of one shift, and not that of another."""
        middle = self.ms[len(self.ms) // 2] + np.array([shift, over])
        dates = middle.astype("M8[ms]").astype("M8[D]")
        one, other = (dates - dates.astype("M8[Y]")).astype(int) + 1
        return bool(one == self.stated.clock_day != other)


def _mended(moved: list[_Stretch], scans: int) -> list[str]:
    if not moved:
        return []
    shifts = list(dict.fromkeys(stretch.shift for stretch in moved))
    errors = " or ".join(map(_error, shifts[:3])) + " or otherwise wrong" * (len(shifts) > 3)
    count = sum(len(stretch.rows) for stretch in moved)
    return [
        f"{count} of {scans} scans are dated {errors}; their times are mended from the rest of "
        "the file"
    ]


def _error(shift: int) -> str:
    size = f"{abs(shift) / 1000:g} s" if shift % _DAY else f"{abs(shift) // _DAY} day(s)"
    return f"{size} {'early' if shift > 0 else 'late'}"


def _utc(ms: int) -> str:
    return str(np.datetime64(int(ms) // 1000, "s"))
