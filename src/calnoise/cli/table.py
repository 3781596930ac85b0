"""``calnoise table``: NEDT by channel and period, as CSV."""

import csv
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, TextIO

import typer

from calnoise._files import atomic_path
from calnoise.errors import InputError


class Period(StrEnum):
    ORBIT = "orbit"
    DAY = "day"
    MONTH = "month"


def table(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The output folder of 'process'.")],
    every: Annotated[
        Period | None, typer.Option(help="The period of a row. By default the whole mission.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="By default standard output."),
    ] = None,
) -> None:
    """Write the NEDT and its uncertainty by channel, for all missions in DIR, as CSV."""
    from calnoise.archive.table import COLUMNS, find_summaries, table_rows

    summaries, failed = find_summaries(folder), False
    with _destination(output) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS)
        for summary in summaries:
            try:
                writer.writerows(table_rows(summary, every))
            except InputError as error:
                print(f"error: the table is incomplete: {error}", file=sys.stderr)
                failed = True
    if failed:
        raise typer.Exit(1)


@contextmanager
def _destination(path: Path | None) -> Iterator[TextIO]:
    if path is None:
        yield sys.stdout
        return
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        yield file
