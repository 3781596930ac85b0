"""The row of every input of every run, as the ledger gives it, and ``files.csv``."""

import csv
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from itertools import chain, repeat
from pathlib import Path
from typing import NamedTuple

from calnoise._files import atomic_path
from calnoise._state import Stamp, load_state, save_state, stamp
from calnoise._text import spreadsheet_cell
from calnoise.archive import layout
from calnoise.archive.ledger.entries import Entry, Ledger
from calnoise.inputs.location import may_exist

STATUSES = ("done", "unchanged", "duplicate", "skipped", "failed")
_GRAVITY = ("skipped", "duplicate", "unchanged", "done", "failed")
_YIELD_TO_ORBIT = ("granule", "row_only")


class FileStatus(NamedTuple):
    """What became of one input.

    Attributes
    ----------
    path
        The input's absolute path, or its URL without secrets. A member's is below its container's.
    status
        ``done``, ``unchanged``, ``duplicate``, ``skipped`` or ``failed``.
    reason
        Why it is not in the summary, or the faults that cost part of it.
    outputs
        The files that hold its data, relative to the output folder.
    """

    path: str
    status: str
    reason: str = ""
    outputs: tuple[str, ...] = ()


def combine(rows: Iterable[FileStatus]) -> list[FileStatus]:
    """Return one row a path. A granule has one from each of its orbits, and the gravest counts."""
    merged: dict[str, FileStatus] = {}
    for row in rows:
        if other := merged.get(row.path):
            gravest = max(other, row, key=lambda r: (_GRAVITY.index(r.status), r.reason))
            row = gravest._replace(outputs=tuple(sorted({*other.outputs, *row.outputs})))
        merged[row.path] = row
    return sorted(merged.values())


def rows_of(entry: Entry) -> list[FileStatus]:
    """Return the row of an input, or the rows that an orbit gives to its granules."""
    outputs = (entry.output,) if entry.output and entry.status != "failed" else ()
    paths = [entry.path] if entry.granules is None else entry.granules
    # An orbit's faults are told once; anything else is told for every granule.
    reasons = chain([entry.reason], repeat("" if entry.outcome == "written" else entry.reason))
    rows = zip(paths if entry.status else (), reasons, strict=False)
    return [FileStatus(path, entry.status, reason, outputs) for path, reason in rows]


def all_rows(ledger: Ledger) -> list[FileStatus]:
    """Return the latest row of every input."""
    joined: list[FileStatus] = []
    latest: dict[str, tuple[int, bool, FileStatus]] = {}
    for _, entry in ledger.entries():
        if entry.granules is not None:
            joined += rows_of(entry)
        elif entry.status and entry.time > latest.get(entry.path, (-1,))[0]:
            # One path has led to several inputs if a link on the way was changed.
            latest[entry.path] = entry.time, entry.outcome in _YIELD_TO_ORBIT, rows_of(entry)[0]
    rows = {row.path: row for row in combine(joined)}
    for path, (_, yields, own) in latest.items():
        if not (yields and path in rows):
            rows[path] = own
    return sorted(rows.values())


def forget(ledger: Ledger, met: Collection[str], paths: Iterable[str]) -> None:
    """Remove the entries that describe nothing any more. A run has ``met`` the ids of ``paths``."""
    entered: set[str] = set()
    for path in paths:
        while (path := path.rstrip("/").rpartition("/")[0]) and path not in entered:
            entered.add(path)
    for input_id, entry in ledger.entries(but=met):
        # A folder or a container that once failed whole has since given rows for its files.
        opened = entry.status == "failed" and entry.path.rstrip("/") in entered
        is_pattern = any(sign in entry.path for sign in "*?[")
        asked_for = entry.named and not entry.output and not is_pattern
        product_unknown = entry.outcome == "row_only" and entry.status in ("done", "unchanged")
        if ledger.has_product(entry) or product_unknown:
            continue
        if opened or not (asked_for or any(map(may_exist, entry.granules or [entry.path]))):
            ledger.remove(input_id)


def write_csv(path: Path, rows: Iterable[FileStatus]) -> None:
    """Write the rows as UTF-8, so that no spreadsheet takes a cell for a formula."""
    with (
        atomic_path(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(("path", "status", "reason"))
        for row in rows:
            writer.writerow(map(spreadsheet_cell, row[:3]))


def note_run(
    folder: Path, call: str, found: str, shard: tuple[int, int] | None, rows: list[FileStatus]
) -> None:
    """Note that a run has ended. ``call`` and ``found`` hash its arguments and its inputs."""
    index, shards = shard or (0, 1)
    runs, name = folder / layout.RUNS, f"{call[:8]}.{index}-of-{shards}"
    for other in run_stamps(folder):
        same_cut = other.endswith(f"-of-{shards}")
        if not same_cut and (other.startswith(call[:8]) or load_state(runs / other) == found):
            (runs / other).unlink(missing_ok=True)
            remove_shard_tables(folder, [other])
    save_state(runs / name, found)
    if shard:
        write_csv(folder / f"files.{name}.csv", rows)


def run_stamps(folder: Path) -> dict[str, Stamp]:
    """Return what changes whenever a run ends."""
    return {path.name: stamp(path) for path in (folder / layout.RUNS).glob("*.*-of-*")}


def shard_problems(folder: Path) -> list[str]:
    """Return a sentence for each sharded run that may have missed inputs."""
    runs: dict[tuple[str, int], dict[int, str]] = defaultdict(dict)
    for name in run_stamps(folder):
        call, _, shard = name.partition(".")
        index, shards = map(int, shard.split("-of-"))
        runs[call, shards][index] = load_state(folder / layout.RUNS / name)
    problems = []
    for (_, shards), found in runs.items():
        if len(found) < shards:
            missing = [str(i) for i in range(min(shards, len(found) + 21)) if i not in found]
            shown = ", ".join(missing[:20]) + ", ..." * (len(missing) > 20)
            problems.append(
                f"no list yet from shard {shown} of {shards}: files.csv may lack those inputs"
            )
        if len(set(found.values())) > 1:
            problems.append(
                f"the {shards} shards did not all find the same inputs, so some may have been "
                "missed; run them again"
            )
    return problems


def remove_shard_tables(folder: Path, names: Iterable[str]) -> None:
    """Remove the shards' own tables, once ``files.csv`` holds their rows."""
    with suppress(OSError):
        for name in names:
            (folder / f"files.{name}.csv").unlink(missing_ok=True)
