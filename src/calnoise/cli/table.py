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
from calnoise._text import printable
from calnoise.cli.check import Specifications
from calnoise.errors import InputError


class Period(StrEnum):
    ORBIT = "orbit"
    DAY = "day"
    MONTH = "month"


class Grouping(StrEnum):
    DAYLIGHT = "daylight"
    LATITUDE = "latitude"


def table(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The output folder of 'process'.")],
    every: Annotated[
        Period | None, typer.Option(help="The period of a row. By default the whole mission.")
    ] = None,
    by: Annotated[
        Grouping | None,
        typer.Option(help="Pool the blocks of each period in groups. This reads the products."),
    ] = None,
    last: Annotated[
        str,
        typer.Option(metavar="TIME", help="The newest period, judged beside the whole mission."),
    ] = "1d",
    config: Specifications = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="By default standard output."),
    ] = None,
) -> None:
    """Write the noise and its verdict by channel, for all missions in DIR, as CSV."""
    from calnoise.monitor.specification import checked_settings, warn_of_unused
    from calnoise.monitor.summaries import duration, find_summaries
    from calnoise.monitor.table import Request, table_rows

    settings = checked_settings(config)
    request = Request(every, by, duration("last", last), settings)
    summaries, failed = find_summaries(folder), False
    warn_of_unused(settings, summaries)
    with _destination(output) as file:
        writer = csv.DictWriter(file, request.columns(), lineterminator="\n")
        writer.writeheader()
        for summary in summaries:
            try:
                writer.writerows(table_rows(summary, request, _warn))
            except InputError as error:
                print(f"error: the table is incomplete: {error}", file=sys.stderr)
                failed = True
    if failed:
        raise typer.Exit(1)


def _warn(text: str) -> None:
    print(f"warning: {printable(text)}", file=sys.stderr)


@contextmanager
def _destination(path: Path | None) -> Iterator[TextIO]:
    if path is None:
        yield sys.stdout
        return
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        yield file
