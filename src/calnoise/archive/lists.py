"""The account of every input: each run's own list, and ``files.csv``, which merges them."""

import csv
import os
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from calnoise._files import atomic_path, is_temporary
from calnoise._text import spreadsheet_cell
from calnoise.archive import layout

STATUSES = ("done", "unchanged", "duplicate", "skipped", "failed")
_GRAVITY = ("skipped", "duplicate", "unchanged", "done", "failed")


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


def count(rows: Iterable[FileStatus]) -> dict[str, int]:
    """Return the number of rows of each status."""
    found = Counter(row.status for row in rows)
    return {status: found[status] for status in STATUSES}


def mark_left_out(rows: Iterable[FileStatus], duplicates: Mapping[str, str]) -> list[FileStatus]:
    """Give the status ``duplicate`` to the inputs that add nothing to a summary."""
    return [
        row._replace(status="duplicate", reason=duplicates[row.outputs[0]])
        if row.status != "failed" and row.outputs and all(o in duplicates for o in row.outputs)
        else row
        for row in rows
    ]


def save_list(
    folder: Path, rows: list[FileStatus], call: str, found: str, shard: tuple[int, int] | None
) -> None:
    """Keep a run's rows. ``call`` and ``found`` are hashes of its arguments and of its inputs."""
    index, shards = shard or (0, 1)
    name = f"{call[:8]}.{index}-of-{shards}"
    state = {"time": time.time_ns(), "found": found, "rows": rows}
    layout.save_state(folder / layout.STATE / "lists" / name, state)
    if shard:
        write_csv(folder / f"files.{name}.csv", rows)


def list_stamps(folder: Path) -> dict[str, layout.Stamp]:
    """Return the stamp of every run's list."""
    home = folder / layout.STATE / "lists"
    paths = sorted(home.glob("*.*-of-*"))
    return {path.name: layout.stamp(path) for path in paths if not is_temporary(path.name)}


def merge_lists(folder: Path) -> tuple[list[FileStatus], list[str]]:
    """Return the latest row of every input of every run, and what is wrong with sharded runs."""
    home, stamps = folder / layout.STATE / "lists", list_stamps(folder)
    runs: dict[tuple[str, int], dict[int, Any]] = defaultdict(dict)
    problems = []
    for name in stamps:
        if state := layout.load_state(home / name):
            call, _, shard = name.partition(".")
            index, shards = map(int, shard.split("-of-"))
            runs[call, shards][index] = state
        elif (home / name).exists():
            problems.append(f"{home / name} is damaged: files.csv may lack that run's inputs")

    merged: dict[str, FileStatus] = {}
    latest_first = sorted(runs, key=lambda run: -max(s["time"] for s in runs[run].values()))
    for age, (call, shards) in enumerate(latest_first):
        states = runs[call, shards]
        rows = combine(
            FileStatus(path, status, reason, tuple(outputs))
            for state in states.values()
            for path, status, reason, outputs in state["rows"]
        )
        if age:  # A container that once failed whole may since have given rows for its members.
            entered = _folders(merged) if any(row.status == "failed" for row in rows) else set()
            rows = [row for row in rows if row.path not in entered and _matters(folder, row)]
        rows = [row for row in rows if row.path not in merged]
        merged |= {row.path: row for row in rows}
        if rows or not age:
            problems += _shard_problems(states, shards)
            continue
        for name in (f"{call}.{index}-of-{shards}" for index in states):
            if layout.stamp(home / name) == stamps[name]:
                with suppress(OSError):
                    (home / name).unlink()
    return sorted(merged.values()), problems


def remove_shard_csvs(folder: Path, names: Iterable[str]) -> None:
    """Remove the shards' own tables, once ``files.csv`` holds their rows."""
    for name in names:
        with suppress(OSError):
            (folder / f"files.{name}.csv").unlink()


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


def _folders(paths: Iterable[str]) -> set[str]:
    """Return every folder and container above the paths."""
    above: set[str] = set()
    for path in paths:
        while (path := path.rpartition("/")[0]) and path not in above:
            above.add(path)
    return above


def _matters(folder: Path, row: FileStatus) -> bool:
    """Whether an earlier run's row still describes something: the input, or its product."""
    return os.path.lexists(row.path) or any((folder / name).exists() for name in row.outputs)


def _shard_problems(states: dict[int, Any], shards: int) -> list[str]:
    problems = []
    if len(states) < shards:
        missing = [str(i) for i in range(min(shards, len(states) + 21)) if i not in states]
        shown = ", ".join(missing[:20]) + ", ..." * (len(missing) > 20)
        problems.append(f"no list yet from shard {shown} of {shards}: files.csv lacks those inputs")
    if len({state["found"] for state in states.values()}) > 1:
        problems.append(
            f"the {shards} shards did not all find the same inputs, so some may have been missed; "
            "run them again"
        )
    return problems
