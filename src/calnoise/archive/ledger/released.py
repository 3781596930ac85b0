"""Fill a new ledger from what a folder holds: the state of versions 0.1 and 0.2, or ``files.csv``.

Those versions kept a note for each input under the id that it still has, and a list of rows for
each run.
"""

import csv
import shutil
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from calnoise._state import fingerprint, load_state, save_state
from calnoise.archive import layout
from calnoise.archive.ledger.entries import Entry, Ledger
from calnoise.archive.ledger.rows import STATUSES, FileStatus, combine
from calnoise.inputs.location import may_exist

_OLD_STATE = ("lists", "noise", "bursts", "heads", "digests", "copies", "spares")
_SAME_FIELDS = ("path", "key", "reason", "output", "stamp", "checksum", "content", "source")


def take_over(folder: Path) -> None:
    """Enter all that an earlier version knew of a folder, and then remove its state."""
    state, products = folder / layout.STATE, Ledger(folder, layout.PRODUCT)
    old = [state / name for name in _OLD_STATE if (state / name).exists()]
    if not old and Path(products.home).exists():
        return
    _enter(products, state / "noise", _table(folder) | _lists(folder))
    _enter(Ledger(folder, layout.BURSTS), state / "bursts", {})
    if overview := load_state(state / "overview"):
        save_state(folder / layout.SUMMARY_NAMES, list(overview.get("stamps", ())))
    (state / "overview").unlink(missing_ok=True)
    for path in reversed(old):
        shutil.rmtree(path, ignore_errors=True)


def _enter(ledger: Ledger, home: Path, rows: dict[str, FileStatus]) -> None:
    def put(input_id: str, entry: Entry, when: int) -> None:
        if ledger.get(input_id) is None:  # Another shard may be ahead of this one.
            # An input that is gone by now keeps its row, as one that was asked for by name does.
            ledger.put(input_id, replace(entry, named=not may_exist(entry.path)), when)

    notes = {path.name: note for path in home.glob("?/*") if (note := load_state(path))}
    granules = defaultdict(list)
    for note in notes.values():
        if note["outcome"] == "granule" and note["span"] and note["path"] in rows:
            for output in rows[note["path"]].outputs:
                granules[output].append(note)
    entered = set()
    for input_id, note in notes.items():
        entry = _entry(note, rows.get(note["path"]))
        if note["path"] not in rows and (own := granules.get(entry.output)):
            own.sort(key=lambda granule: granule["span"][1])
            span = [*own[0]["span"][:2], max(granule["span"][2] for granule in own)]
            paths = [granule["path"] for granule in own]
            entry = replace(entry, status=rows[paths[0]].status, span=span, granules=paths)
        put(input_id, entry, when=1)
        entered |= {entry.path} if entry.status else set()
    for row in rows.values():
        if row.path not in entered:
            output = row.outputs[0] if row.outputs else ""
            entry = Entry(row.path, "row_only", row.status, row.reason, output=output)
            put(fingerprint("row", row.path), entry, when=0)


def _entry(note: dict[str, Any], row: FileStatus | None) -> Entry:
    """Only a product can stand as it is. Any other input is looked at again."""
    entry = Entry(**{name: note[name] for name in _SAME_FIELDS if name in note})
    if note["outcome"] == "written":
        entry = replace(entry, outcome="written", faults=entry.reason)
    elif note["outcome"] in ("granule", "container"):
        return replace(entry, outcome="row_only", key="")
    return replace(entry, status=row.status, reason=row.reason) if row else entry


def _lists(folder: Path) -> dict[str, FileStatus]:
    """Return the latest row of each path, and keep what tells whether all shards have ended."""
    runs = defaultdict(list)
    for path in (folder / layout.STATE / "lists").glob("*.*-of-*"):
        if state := load_state(path):
            runs[path.stem, path.name.rpartition("-")[2]].append(state)
            save_state(folder / layout.RUNS / path.name, state["found"])
    merged: dict[str, FileStatus] = {}
    for states in sorted(runs.values(), key=lambda states: max(s["time"] for s in states)):
        rows = (FileStatus(*row[:3], tuple(row[3])) for state in states for row in state["rows"])  # type: ignore[call-arg]
        merged |= {row.path: row for row in combine(rows)}
    return merged


def _table(folder: Path) -> dict[str, FileStatus]:
    path = folder / layout.FILE_LIST
    with suppress(OSError, ValueError, csv.Error), path.open(encoding="utf-8", newline="") as file:
        rows = (row for row in csv.reader(file) if len(row) == 3 and row[1] in STATUSES)
        # A path with an escape in it cannot be told from the one that it stands for.
        return {path: FileStatus(path, *rest) for path, *rest in rows if "\\" not in path}  # type: ignore[arg-type]
    return {}
