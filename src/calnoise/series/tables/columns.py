"""Choose a text table's columns of values and of time, and read them."""

import re
import unicodedata

import numpy as np

from calnoise.errors import SettingsError
from calnoise.series.tables.cells import GAPS, Kind, TableError, parse_exactly, parse_numbers, shown
from calnoise.series.tables.coarse import last_digit
from calnoise.series.tables.labels import pick_rows
from calnoise.series.tables.layout import Table, split_table
from calnoise.series.tables.request import Columns, Request
from calnoise.series.tables.times import SECONDS_IN, are_packed, parse_stamps, place_on_grid

_TIME_WORDS = {"t", "time", "times", "timestamp", "stamp", "elapsed", "epoch", "unix", "utc"}
_TIME_WORDS |= {"date", "datetime", "zeit", "temps", "tiempo", "tempo", "datum"}
_INDEX_WORDS = {"i", "n", "no", "nr", "index", "idx", "id", "row", "number", "sample", "scan"}
_INDEX_WORDS |= {"point", "cycle"}


def read_columns(text: str, request: Request) -> Columns:
    """The columns that ``request`` asks for, from the text of a table."""
    if request.select:
        raise SettingsError("--select is for NetCDF variables; in a table use --column or --label")
    table = pick_rows(split_table(text, request.decimal), request.label)
    notes = list(table.notes)
    named = [_find(table, name) if name else None for name in (request.column, request.background)]
    clock = _time_columns(table, request, named)
    if named[0] is None:
        named[0] = _only_values(table, request, [*clock, named[1]])
    wanted = [k for k in named if k is not None]
    for k in wanted:
        if table.kinds[k] is Kind.TIME:
            raise SettingsError(f"column {_label(table, k)} holds times; name a column of values")
    values = [_numbers(table, k, request) for k in wanted]
    if np.isnan(values[0]).all():
        raise TableError(f"column {_label(table, wanted[0])} holds no numbers")

    times, timed, lines = None, False, np.array(table.lines)
    stamped = np.ones(len(lines), bool)
    if clock and not request.ignores_time:
        cells = [" ".join(parts) for parts in zip(*(table.columns[k] for k in clock), strict=True)]
        stamped = np.array([cell.strip().casefold() not in GAPS for cell in cells])
        if (orphans := ~stamped & ~np.isnan(values[0])).any():
            raise TableError(f"line {lines[orphans][0]} has a value but no time")
        lines = lines[stamped]
        cells = [cell for cell, keep in zip(cells, stamped, strict=True) if keep]
        times, timed = _times(table, clock[0], cells, lines.tolist(), request, notes)

    def exact(at: int) -> np.ndarray:
        return parse_exactly(table.columns[wanted[at]], values[at])[stamped]

    headings = [_name_and_unit(table, k) for k in wanted]
    return Columns(
        *headings[0],
        [column[stamped] for column in values],
        times,
        timed,
        lambda row: f"line {lines[row]}",
        notes,
        exact,
        headings[-1],
    )


_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d\u3010\u3011", "()[][]")  # East Asian forms.


def _name_and_unit(table: Table, k: int) -> tuple[str, str]:
    name = table.names[k] if table.names else ""
    unit = re.fullmatch(r"(.+?)\s*[(\[{]([^()\[\]]+)[)\]}]", name.translate(_BRACKETS))
    return (unit[1], unit[2]) if unit else (name, "")


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", _folded(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)))


def _label(table: Table, k: int) -> str:
    return shown(table.names[k]) if table.names and table.names[k] else str(k + 1)


def _find(table: Table, name: str) -> int:
    """A column by its name, in any case and with or without its unit; or by its number from 1."""
    spellings = (
        str,
        _folded,
        _words,
        lambda text: _words(re.sub(r"[(\[].*", "", text)),
    )
    for spelt in spellings:
        for row in (table.names, *table.aliases):
            found = [k for k, cell in enumerate(row) if spelt(cell) and spelt(cell) == spelt(name)]
            if len(found) > 1:
                numbers = " or ".join(str(k + 1) for k in found)
                raise SettingsError(f"several columns are called {shown(name)}; give {numbers}")
            if found:
                return found[0]
    if name.isdecimal() and 1 <= int(name) <= len(table.columns):
        return int(name) - 1
    if not table.names:
        count = len(table.columns)
        raise SettingsError(f"no header names {shown(name)}; give a number from 1 to {count}")
    labels = ", ".join(_label(table, k) for k in range(len(table.columns)))
    raise SettingsError(f"no column is called {shown(name)}; the columns are {labels}")


def _numbers(table: Table, k: int, request: Request) -> np.ndarray:
    return parse_numbers(table.columns[k], table.lines, request.decimal, table.decimal)


def _time_columns(table: Table, request: Request, taken: list[int | None]) -> list[int]:
    """The column of times or row numbers; two where date and time of day stand apart."""
    stamps = [k for k, kind in enumerate(table.kinds) if kind is Kind.TIME]
    has_clock = {k: any(":" in cell for cell in table.columns[k][:50]) for k in stamps}
    has_date = {k: not re.match(r"\d+:", max(table.columns[k][:50], key=len)) for k in stamps}
    dates = [k for k in stamps if not has_clock[k]]
    clocks = [k for k in stamps if not has_date[k]]
    pair = [dates[0], clocks[0]] if dates and clocks else []
    if request.time and not request.ignores_time:
        chosen = _find(table, request.time)
        return pair if chosen in pair else [chosen]
    if stamps:
        return pair or [max(stamps, key=lambda k: has_clock[k])]

    numeric = [k for k, kind in enumerate(table.kinds) if kind is Kind.NUMBER]
    # Phase may rise as steadily as time does, so a lone column of it is the series.
    free = [k for k in numeric if k not in taken] if len(numeric) > 1 or not request.phase else []
    names = {k: table.names[k] if table.names else "" for k in free}
    if len(table.columns) == 1 and not (names.get(0) and _advances(table, 0, request)):
        return []
    for k, name in names.items():
        words = set(_words(name))
        if words and words <= _TIME_WORDS | SECONDS_IN.keys() | {"in", "since", "start", "of"}:
            # "T" is as often a temperature, and "h" a height: short names must also rise.
            if len(max(words, key=len)) > 3 or _advances(table, k, request):
                return [k]
        elif words & (_TIME_WORDS - {"t"}) and _advances(table, k, request):
            return [k]
    for k, name in names.items():
        words = set(_words(name))
        if words <= _INDEX_WORDS and (words or k == 0) and _advances(table, k, request):
            return [k]
    for k, name in enumerate(table.names):
        unread = table.kinds[k] is Kind.TEXT and not request.ignores_time
        if unread and _words(name)[:1] in (["time"], ["timestamp"], ["date"], ["datetime"]):
            raise TableError(
                f"line {table.lines[0]}: {shown(table.columns[k][0])} in column {shown(name)} is "
                "not a time; --time none takes the rows as evenly spaced"
            )
    return []


def _advances(table: Table, k: int, request: Request) -> bool:
    """Whether a column mostly moves one way in even steps, as times and row numbers do."""
    cells = [cell for cell in table.columns[k][:1000] if re.fullmatch(r"[-+\d.,eE]+", cell)]
    try:
        values = parse_numbers(cells, table.lines, request.decimal, table.decimal or ".")
    except TableError:
        return False
    values = values[~np.isnan(values)]
    if (values % 1).any() and last_digit(np.diff(values)):
        return True
    steps = np.diff(values)
    usual = np.median(steps) if steps.size else 0
    return bool(usual != 0 and np.mean(np.abs(steps / usual - 1) < 0.25) > 0.7)


def _only_values(table: Table, request: Request, taken: list[int | None]) -> int:
    found = [k for k, kind in enumerate(table.kinds) if kind is Kind.NUMBER and k not in taken]
    if len(found) > 1 and table.names:  # Beside the times there may be row numbers too.
        found = [
            k
            for k in found
            if not (set(_words(table.names[k])) <= _INDEX_WORDS and _advances(table, k, request))
        ]
    if not found:
        others = [k for k in range(len(table.columns)) if k not in taken]
        for k in others[-1:]:
            _numbers(table, k, request)  # Its first bad cell says most.
        raise TableError("has no column of numbers beside its times")
    if len(found) > 1:
        labels = ", ".join(_label(table, k) for k in found)
        raise SettingsError(f"several columns hold numbers ({labels}); choose one with --column")
    return found[0]


def _times(
    table: Table, k: int, cells: list[str], lines: list[int], request: Request, notes: list[str]
) -> tuple[np.ndarray, bool]:
    """The times, and whether they are known in seconds."""
    if table.kinds[k] is not Kind.NUMBER:
        return parse_stamps(cells, lines, request.date_order, notes), True
    if all(re.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d(?:\d{4}|\d{6})?", cell) for cell in cells):
        stamps = [f"{cell[:8]}T{cell[8:]}".removesuffix("T") for cell in cells]
        return parse_stamps(stamps, lines, None, notes), True
    times = parse_numbers(cells, lines, request.decimal, table.decimal)
    if are_packed(times):
        raise TableError(
            f"the times in column {_label(table, k)}, such as {shown(cells[0])}, skip as hhmmss or "
            "yyyymm would; write them as 13:05:59 or 2024-03-01, or give --time none"
        )
    first, times = times[0], times - times[0]
    words = _words(table.names[k]) if table.names else []
    if units := [SECONDS_IN[word] for word in words if word in SECONDS_IN]:
        return times * units[-1], True
    is_index = bool(table.names) and set(words) <= _INDEX_WORDS
    if request.interval is not None or is_index:
        return times, False

    label = _label(table, k)
    step = place_on_grid(times, lambda row: f"line {lines[row]}", strict=False)[1]
    day_number = 15000 < first < 80000 or 2.4e6 < first < 2.5e6
    if day_number and (step < 0.9 or not words or {"date", "datum", "datetime"} & set(words)):
        raise TableError(
            f"the times in column {label}, such as {shown(cells[0])}, could be days or seconds; "
            "give --interval, or a unit in the column's name"
        )
    # Unix times in finer units than seconds show it by their size.
    unit = next((u for u in ("ms", "us", "ns") if 1e8 < first * SECONDS_IN[u] < 1e10), "s")
    notes.append(f"column {label} is taken as time in {unit}; --interval or --time overrides that")
    return times * SECONDS_IN[unit], True
