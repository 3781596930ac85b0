"""What one cell of a table is, and a column of cells as numbers."""

import re
from collections.abc import Sequence
from decimal import Decimal
from enum import Enum

import numpy as np


class TableError(Exception):
    """Why a table cannot be read. `read_series` adds the file's name."""


class Kind(Enum):
    GAP = "gap"
    NUMBER = "number"
    TIME = "time"
    TEXT = "text"


GAPS = frozenset(
    {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "#nv", "<na>", "null", "none", "nat", "\\n"}
    | {"missing", "-", "--", "---", "\u2013", "\u2014", "?", "."}
)
_SPACES = " '\u2019\u00a0\u202f\u2009"
_NUMBER = re.compile(
    rf"[-+\u2212]?(?:\d+[.,]?\d*|[.,]\d+|\d{{1,3}}(?:[.,{_SPACES}]\d{{3}})+(?:[.,]\d+)?)"
    r"(?:[eEdD][-+\u2212]?\d+)?"
)
# What stands where a number failed. It is data, and an error, never a title.
_FAILED = re.compile(r"[-+]?inf(?:inity)?|#[A-Z/0]+[!?]", re.IGNORECASE)
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?"
DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = re.compile(
    rf"(?:{DATE}|\d{{8}}T\d{{4,6}}|\d*{CLOCK})(?:[-+T_ ,.:\d]|[a-z]{{1,4}}\b)*"
    rf"|(?:[a-z]+,? )?(?:\d{{1,2}}\w*\.?[- /]?{MONTH}|{MONTH}[- /]+\d{{1,2}}\w*),?[- /]*\d\d.*",
    re.IGNORECASE,
)
_PLAIN = {
    point: re.compile(rf"[-+]?(?:\d+\{point}?\d*|\{point}\d+)(?:[eE][-+]?\d+)?") for point in ".,"
}
_GROUPED = {
    point: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+(?:\{point}\d*)?")
    for point, other in (".,", ",.")
}
_SPELLINGS = str.maketrans({"\u2212": "-", "d": "e", "D": "e"})


def kind_of(cell: str) -> Kind:
    """Classify a cell that has been stripped of blanks."""
    if cell.casefold() in GAPS:
        return Kind.GAP
    if _NUMBER.fullmatch(cell) or _FAILED.fullmatch(cell):
        return Kind.NUMBER
    return Kind.TIME if _TIME.fullmatch(cell) else Kind.TEXT


def shown(cell: str) -> str:
    """A cell or name as it goes into a message: short, and without control characters."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")


def parse_numbers(
    cells: Sequence[str], lines: Sequence[int], decimal: str | None, likely: str | None
) -> np.ndarray:
    """A column as float64, NaN in gaps.

    ``decimal`` is the user's decimal mark. Without it the column decides; where ``1,234`` or
    ``1.234`` could be read both ways, ``likely`` does, and if that is None too it is an error.
    """
    failures = []
    readings = {}
    for point in decimal or ".,":
        values, failed_at = _read_with(cells, point)
        if failed_at is None:
            readings[point] = values
        else:
            failures.append(failed_at)
    if not readings:
        at = max(failures)
        if _NUMBER.fullmatch(cells[at]):
            cause = (
                "does not fit --decimal" if decimal else "has another decimal mark than the rest"
            )
        else:
            cause = "is not a number; leave the cell empty or write NaN for a gap"
        raise TableError(f"line {lines[at]}: {shown(cells[at])} {cause}")
    values = next(iter(readings.values()))
    if len(readings) == 2 and (differs := (values != readings[","]) & ~np.isnan(values)).any():
        # In "998, 1.002" the mark parts thousands, whatever it does in other tables.
        has_hundreds = (np.abs(values[~differs]) >= 100).any()
        at = int(differs.argmax())
        if likely is None or (has_hundreds and likely in cells[at]):
            raise TableError(
                f"line {lines[at]}: {shown(cells[at])} could have a decimal mark or a thousands "
                "separator; give --decimal point or --decimal comma"
            )
        values = readings[likely]
    if np.isinf(values).any():
        at = int(np.isinf(values).argmax())
        raise TableError(f"line {lines[at]}: {shown(cells[at])} is too large for a number")
    return values


def parse_exactly(cells: Sequence[str], values: np.ndarray) -> np.ndarray:
    """The column that `parse_numbers` read as ``values``, as decimals with all their digits."""
    for point in ".,":
        spelt = [_in_python(cell, point) for cell in cells]
        if None not in spelt and np.array_equal(np.array(spelt, float), values, equal_nan=True):
            break
    return np.array([Decimal(str(text)) for text in spelt])


def _read_with(cells: Sequence[str], point: str) -> tuple[np.ndarray, int | None]:
    """The numbers with this decimal mark, or the index of the first cell that does not fit it."""
    numbers = []
    for at, cell in enumerate(cells):
        if (text := _in_python(cell, point)) is None:
            return np.empty(0), at
        numbers.append(float(text))
    return np.array(numbers), None


def _in_python(cell: str, point: str) -> str | None:
    """A cell as Python spells its number, or None if it is none with this decimal mark."""
    if not _PLAIN[point].fullmatch(cell):
        if cell.casefold() in GAPS:
            return "nan"
        cell = cell.translate(_SPELLINGS)
        if _GROUPED[point].fullmatch(cell):
            cell = re.sub(rf"[^-\d{point}]", "", cell)
        elif not _PLAIN[point].fullmatch(cell):
            return None
    return cell.replace(",", ".")
