"""Tables whose rows belong to several series, with a label in each row."""

from collections import Counter
from dataclasses import replace
from itertools import compress, pairwise

from calnoise.errors import SettingsError
from calnoise.series.tables.cells import GAPS, Kind, shown
from calnoise.series.tables.layout import Table

_LABEL_NAMES = {"ch", "chan", "channel", "input", "label", "port", "sensor", "source"}
_MOST_LABELS = 32  # A column with more holds remarks.
_IN_TURN = 0.1  # The share of rows at which the label changes; a status changes more seldom.
_RARE = 0.05  # Of the chosen label's rows.


def pick_rows(table: Table, label: str | None) -> Table:
    """Return the rows that have ``label``. Without one, refuse series that are mixed row by row."""
    if label == "all":
        return table
    found = {k: labels for k in range(len(table.columns)) if (labels := _labels(table, k))}
    if label is not None:
        for k in found:
            keep = [cell.casefold() == label.casefold() for cell in table.columns[k]]
            if any(keep):
                notes = table.notes + _stray_note(table, k, label)
                return _only(replace(table, notes=notes), keep, k)
        known = ", ".join(shown(own) for labels in found.values() for own in labels) or "none"
        raise SettingsError(f"no row has the label {shown(label)}; the labels are {known}")
    notes = []
    for k, labels in found.items():
        if len(labels) == 1:
            continue
        said = f"column {k + 1} labels the rows {', '.join(map(shown, labels))}"
        cells = [cell for cell in table.columns[k] if cell in labels]
        changes = sum(a != b for a, b in pairwise(cells))
        if changes > max(_IN_TURN * len(cells), len(labels)):
            raise SettingsError(f"{said} in turn; choose one with --label, or give --label all")
        notes.append(f"{said}, and all are taken as one series; --label chooses one")
    return replace(table, notes=table.notes + notes)


def _labels(table: Table, k: int) -> list[str]:
    """Return the labels in a column in their order; none if it holds anything else."""
    numbered = bool(table.names) and table.names[k].casefold() in _LABEL_NAMES
    if table.kinds[k] is not Kind.TEXT and not numbered:
        return []
    labels = [cell for cell in dict.fromkeys(table.columns[k]) if cell.casefold() not in GAPS]
    return labels if len(labels) <= min(_MOST_LABELS, len(table.lines) // 2) else []


def _stray_note(table: Table, k: int, label: str) -> list[str]:
    """Name the first label that is too rare to be a series of its own."""
    counts = Counter(cell.casefold() for cell in table.columns[k])
    chosen = label.casefold()
    for line, cell in zip(table.lines, table.columns[k], strict=True):
        if counts[cell.casefold()] < _RARE * counts[chosen]:
            return [f"line {line} is left out, as its label is {shown(cell)}; it may be misspelt"]
    return []


def _only(table: Table, keep: list[bool], label_column: int) -> Table:
    return replace(
        table,
        columns=[tuple(compress(column, keep)) for column in table.columns],
        kinds=[Kind.TEXT if k == label_column else kind for k, kind in enumerate(table.kinds)],
        lines=list(compress(table.lines, keep)),
    )
