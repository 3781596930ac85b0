"""Time stamps as elapsed seconds, and the even grid that they lie on."""

import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from calnoise.series.tables.cells import CLOCK, TableError, shown

_DAY = 86400.0
_UNIT_NAMES = {
    1e-15: "fs femtosecond femtoseconds",
    1e-12: "ps psec picosecond picoseconds",
    1e-9: "ns nsec nanosecond nanoseconds",
    1e-6: "us usec \u03bcs microsecond microseconds",
    1e-3: "ms msec millis millisecond milliseconds",
    1.0: "s sec secs second seconds sekunden",
    60.0: "min mins minute minutes minuten",
    3600.0: "h hr hrs hour hours stunden",
    _DAY: "d day days mjd jd doy tage",
    7 * _DAY: "wk week weeks",
    365.25 * _DAY: "yr year years",
}
SECONDS_IN = {name: seconds for seconds, names in _UNIT_NAMES.items() for name in names.split()}
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})(?:[T_ ,]+(.*))?")
_TIME_OF_DAY = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:z|utc)?", re.I)
_JITTER = 0.25


def parse_stamps(
    cells: Sequence[str], lines: Sequence[int], date_order: str | None, notes: list[str]
) -> np.ndarray:
    """Seconds since the first of these dates, times of day, or both."""
    cells = [re.sub(r"(:\d\d),(?=\d)", r"\1.", cell) for cell in cells]
    if re.match(rf"\d*{CLOCK}", cells[0]):
        return _times_of_day(cells, lines, notes)
    if not (first := _NUMERIC_DATE.fullmatch(cells[0])):
        return _elapsed(cells, cells, lines)
    if len(first[1]) == 4:
        orders = ["ymd"]
    elif date_order:
        orders = [date_order]
    else:
        orders = ["dmy"] + ["mdy"] * (first[2] != ".") + ["ymd"] * (len(first[4]) < 4)
    readings, errors = {}, []
    for order in orders:
        try:
            readings[order] = _elapsed([_year_first(cell, order) for cell in cells], cells, lines)
        except TableError as error:
            errors.append(error)
    if not readings:
        raise max(errors, key=lambda error: int(re.findall(r"\d+", str(error))[0]))
    return _one_reading(readings, f"line {lines[0]}: {shown(cells[0])}", notes)


def _one_reading(readings: dict[str, np.ndarray], where: str, notes: list[str]) -> np.ndarray:
    """Of several orders of day, month and year, the only one that makes sense."""
    first = next(iter(readings.values()))
    if all(np.array_equal(first, other) for other in readings.values()):
        return first
    longest = {order: np.abs(np.diff(seconds)).max() for order, seconds in readings.items()}
    best, runner_up = sorted(longest, key=longest.__getitem__)[:2]
    # Where stamps are less than a day apart, the wrong order makes a month of every midnight.
    usual = np.median(np.abs(np.diff(readings[best])))
    if usual < _DAY and longest[runner_up] > 10 * longest[best]:
        notes.append(f"dates are read in the order {best}, which leaves no month-long gaps")
        return readings[best]
    options = " or ".join(readings)
    raise TableError(
        f"{where} does not show the order of day and month; give --date-order {options}"
    )


def _year_first(cell: str, order: str) -> str:
    if not (match := _NUMERIC_DATE.fullmatch(cell)):
        return cell
    fields = dict(zip("ymd" if len(match[1]) == 4 else order, match.group(1, 3, 4), strict=True))
    year = int(fields["y"])
    year += 0 if year > 99 else 2000 if year < 69 else 1900
    if not 1 <= int(fields["m"]) <= 12:
        return "invalid"
    return f"{year}-{fields['m']:0>2}-{fields['d']:0>2} {match[5] or ''}".strip()


def _elapsed(stamps: Sequence[str], cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    import pandas as pd

    zones = {zone[0] for stamp in stamps if (zone := re.search(r" (?![AP]M)[A-Z]{1,4}$", stamp))}
    if len(zones) > 1:
        raise TableError(f"line {lines[0]} on: time zones{','.join(sorted(zones))} are mixed")
    if zones:  # One zone throughout changes no difference.
        zone_name = zones.pop()
        stamps = [stamp.removesuffix(zone_name) for stamp in stamps]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = pd.to_datetime(stamps, format="ISO8601", utc=True, errors="coerce")
        if times.hasnans and "invalid" not in stamps:
            times = pd.to_datetime(stamps, format="mixed", utc=True, errors="coerce")
    if times.hasnans:
        at = stamps.index("invalid") if "invalid" in stamps else int(times.isna().argmax())
        raise TableError(f"line {lines[at]}: {shown(cells[at])} is not a valid time stamp")
    return np.asarray((times - times[0]) / np.timedelta64(1, "s"))


def _times_of_day(cells: Sequence[str], lines: Sequence[int], notes: list[str]) -> np.ndarray:
    seconds = np.empty(len(cells))
    for at, cell in enumerate(cells):
        if not (match := _TIME_OF_DAY.fullmatch(cell)):
            raise TableError(f"line {lines[at]}: {shown(cell)} is not a time such as 13:05:59.5")
        hours = int(match[1])
        if match[4]:
            hours = hours % 12 + 12 * (match[4].lower() == "pm")
        seconds[at] = 3600 * hours + 60 * int(match[2]) + float(match[3] or 0)
    if cells[0].count(":") == 1:
        notes.append(f"times such as {shown(cells[0])} are read as hours and minutes")
    midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -0.75 * _DAY)
    return seconds + _DAY * midnights - seconds[0]


def are_packed(times: np.ndarray) -> bool:
    """Whether numbers skip as hhmm, hhmmss or yyyymm do, and so are no count of any unit."""
    if times.size < 3 or (times % 1).any():
        return False
    steps = np.abs(np.diff(times))
    excess = steps - np.median(steps)
    for base, skips in ((100, (40, 4040, 88)), (10_000, (4000,))):
        carries = np.diff(times // base) != 0
        if carries.any() and np.isin(excess[carries], skips).mean() > 0.8:
            return True
    return False


def place_on_grid(
    times: np.ndarray, where: Callable[[int], str], strict: bool
) -> tuple[np.ndarray, float]:
    """Each row's index on an even grid, and the grid's step in the units of ``times``.

    Times rise or fall throughout, and may be a quarter of a step off. After a gap of ten steps
    the grid may start afresh, unless ``strict``. ``where`` names a row in messages.
    """
    advice = "; --time none takes the rows as evenly spaced"
    if times.size < 2:
        raise TableError("has fewer than 2 rows")
    direction = -1 if np.median(np.diff(times)) < 0 else 1
    steps = np.diff(times) * direction
    if (steps <= 0).any():
        at = int((steps <= 0).argmax())
        cause = "repeats the one before" if steps[at] == 0 else "is out of order"
        raise TableError(f"{where(at + 1)}: the time {cause}{advice}")
    step = np.median(steps[steps < 1.5 * np.quantile(steps, 0.1, method="lower")])
    step = steps[np.abs(steps / step - 1) < 0.5].mean()
    counts = np.round(steps / step)
    error = np.abs(steps / step - counts)
    uneven = (counts == 0) | ((error > _JITTER) & (strict | (counts < 10)))
    if uneven.any():
        at = int(uneven.argmax())
        raise TableError(
            f"{where(at + 1)}: the times are not evenly spaced: this one is "
            f"{steps[at] / step:.3g} usual steps after the one before{advice}"
        )
    if counts.sum() > 100 * times.size + 1e6:
        at = int(counts.argmax())
        raise TableError(f"{where(at + 1)}: the time jumps by {counts[at]:.0f} steps{advice}")
    index = np.append(0, np.cumsum(counts)).astype(np.int64)
    return (index if direction > 0 else index[-1] - index), float(step)


def tidy_step(step: float, times: np.ndarray) -> float:
    """The shortest decimal that the scatter of ``times`` (seconds) allows for their ``step``."""
    steps = np.abs(np.diff(times))
    single = np.abs(steps / step - 1) < 0.5
    stretches = 1 + np.count_nonzero(~single)
    doubt = np.ptp(steps[single]) * np.sqrt(stretches) / single.sum() + 1e-12 * step
    candidates = (float(f"{step:.{digits}g}") for digits in range(1, 18))
    return next(value for value in candidates if abs(value - step) <= doubt)
