"""What NOAA's level 1b formats share: times, scan numbers, and records of unstated length."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calnoise.inputs.source import Bytes, Source

Records = NDArray[np.void]
Times = NDArray[np.datetime64]

_DAY = 86_400_000  # ms
_NAT = np.iinfo(np.int64).min
_FIRST_YEAR, _LAST_YEAR = 1978, 2100
_NEW_YEARS = np.arange(str(_FIRST_YEAR), str(_LAST_YEAR + 2), dtype="M8[Y]").astype("M8[D]")
_SEARCHED = 1 << 21  # bytes
_ORBIT = 1 << 23  # bytes: more than is copied from an orbit of GAC
_LEAD = 8  # bytes that open every record with its number and date
_BRIDGED = 64  # bytes between two fields that are quicker to copy than to skip


def scan_times(year: ArrayLike, day: ArrayLike, ms: ArrayLike) -> Times:
    """Return UTC from the year, its day (from 1) and the millisecond of the day; NaT if impossible.

    Numpy has no leap seconds, so 23:59:60 is pressed into the day's last millisecond. Times keep
    their order, and those after it are right.
    """
    year, day, ms = np.asarray(year), np.asarray(day), np.asarray(ms, np.int64)
    if ms.size and ms.shape == np.broadcast(year, day, ms).shape and _is_one_day(year, day, ms):
        # Most files and headers are, and this is quicker. Every year has a day 365.
        first_year, first_day = int(year.flat[0]), int(day.flat[0])
        if _FIRST_YEAR <= first_year <= _LAST_YEAR and 1 <= first_day <= 365:
            date = int(_NEW_YEARS.view(np.int64)[first_year - _FIRST_YEAR]) + first_day - 1
            return np.asarray((date * _DAY + ms) * 1_000_000).view("M8[ns]")
    year, day, ms = np.broadcast_arrays(year.astype(np.int64), day.astype(np.int64), ms)
    index = np.minimum(np.maximum(year, _FIRST_YEAR), _LAST_YEAR) - _FIRST_YEAR
    new_years = _NEW_YEARS.view(np.int64)
    date = new_years[index] + day - 1
    days_left = new_years[index + 1] - date
    possible = (index == year - _FIRST_YEAR) & (day >= 1) & (days_left >= 1) & (ms >= 0)
    nanoseconds = (date * _DAY + ms) * 1_000_000
    if (late := ms >= _DAY).any():
        possible &= ~late | ((ms < _DAY + 1000) & np.isin(days_left, (1, 185)))
        nanoseconds = nanoseconds - late * ((ms - _DAY + 1) * 999_001)
    return np.where(possible, nanoseconds, _NAT).view("M8[ns]")


def _is_one_day(year: NDArray[Any], day: NDArray[Any], ms: NDArray[np.int64]) -> bool:
    same_date = all(one.size == 1 or (one == one.flat[0]).all() for one in (year, day))
    return bool(same_date and ms.view(np.uint64).max() < _DAY)  # A negative time reads as huge.


def pod_times(date: ArrayLike, ms: ArrayLike) -> Times:
    """Return UTC from POD's seven bits of year and nine of day, and 27 bits of milliseconds."""
    date = np.asarray(date, np.uint16)
    if date.size and (date == date[0]).all():
        date = date[0]
    return scan_times(full_year(date >> 9), date & 511, np.asarray(ms, np.uint32) & (1 << 27) - 1)


def full_year(two_digits: ArrayLike) -> NDArray[np.int64]:
    """Return the year, from 1970 to 2069, that has these last two digits."""
    year = np.asarray(two_digits, np.int64)
    return year + np.where(year < 70, 2000, 1900)


def wild_numbers(numbers: ArrayLike, time: Times, scan_period: float) -> NDArray[np.bool_]:
    """Return whether each scan's number fits none of its neighbours'.

    Across a gap a number may count records or scan periods: real files do both. It wraps at 65536.
    """
    number = np.asarray(numbers, np.uint16)
    follows = np.diff(number) == 1
    if follows.all():
        return np.zeros(len(number), bool)
    wild = ~(np.append(follows, False) | np.append(False, follows))
    for distance in (1, -1, 2, -2, 3, -3):
        scans = np.flatnonzero(wild)
        scans = scans[(scans + distance >= 0) & (scans + distance < len(number))]
        if len(scans):
            step = number[scans + distance] - number[scans]
            periods = (time[scans + distance] - time[scans]) / np.timedelta64(1, "s") / scan_period
            wild[scans] = (step != distance % 65536) & (step != np.rint(periods) % 65536)
    return wild if 2 * wild.sum() < len(wild) else np.zeros(len(wild), bool)


def view_records(content: bytes, start: int, length: int, layout: np.dtype[np.void]) -> Records:
    """Return the whole records of ``content`` from byte ``start`` on, without a copy."""
    count = max(len(content) - start, 0) // length
    return np.ndarray(count, layout, content, start if count else 0, (length,))


def find_record_length(
    source: Source,
    lengths: Sequence[int],
    start: Callable[[int], int],
    layout: np.dtype[np.void],
    is_scan: Callable[[Records], NDArray[np.bool_]],
) -> int | None:
    """Return the length at which the records look like scans; the first is the usual one.

    Only the archive header states the length, and it is often missing. ``start`` gives the first
    record's place for a length.
    """
    found = is_scan(view_records(source.head, start(lengths[0]), lengths[0], layout))
    if len(found) > 2 and found.all():
        return lengths[0]
    content = source.peek(_SEARCHED)
    scores = {}
    for length in lengths:
        found = is_scan(view_records(content, start(length), length, layout))
        # Twice the true length finds half the scans; half of it finds them all, and as much else.
        # After lost bytes another length can meet more scans by chance, but never several in a row.
        if found.any():
            in_a_row = (found[2:] & found[1:-1] & found[:-2]).any()
            scores[length] = (in_a_row, found.sum() - 0.1 * (~found).sum())
    return max(scores, key=scores.__getitem__, default=None)


def gather(layout: np.dtype[np.void], windows: Iterable[Bytes]) -> Records:
    """Copy the layout's fields, and little else, from every record that is not blank."""
    stored, packed, compact = _parts(layout)
    # Memory that is never written costs nothing, whereas joining pieces copies them all.
    rows, count = np.empty((_ORBIT // compact.itemsize, compact.itemsize), np.uint8), 0
    for window in windows:
        if count + len(window) > len(rows):
            kept = _not_blank(rows[:count])
            count = len(kept)
            rows = np.empty((max(2 * count + len(window), len(rows)), compact.itemsize), np.uint8)
            rows[:count] = kept
        # As one record type, all parts of a scan are copied while its page is at hand.
        wanted: Records = np.ndarray(len(window), stored, window, 0, window.strides[:1])
        rows[count : count + len(window)].view(packed)[:, 0] = wanted
        count += len(window)
    return _not_blank(rows[:count]).view(compact)[:, 0]


def _not_blank(rows: Bytes) -> Bytes:
    if np.count_nonzero(rows[:, :_LEAD].view(np.uint64)) == len(rows):
        return rows
    return np.asarray(rows[rows.any(axis=1)])


@cache
def _parts(layout: np.dtype[np.void]) -> tuple[np.dtype[np.void], ...]:
    """Return the runs of bytes that hold the fields, in place and end to end; then the fields."""
    assert layout.fields is not None
    spans, fields = [range(_LEAD)], {}
    for name, (kind, offset, *_) in sorted(layout.fields.items(), key=lambda item: item[1][1]):
        if offset > spans[-1].stop + _BRIDGED:
            spans.append(range(offset, offset))
        spans[-1] = range(spans[-1].start, max(spans[-1].stop, offset + kind.itemsize))
        fields[name] = (kind, sum(map(len, spans[:-1])) + offset - spans[-1].start)
    stored: Any = {str(span.start): (f"V{len(span)}", span.start) for span in spans}
    packed = [(name, kind) for name, (kind, _) in stored.items()]
    return np.dtype(stored), np.dtype(packed), np.dtype(fields)  # type: ignore[call-overload]
