"""What ``process``, ``extract`` and ``summarise`` share: options, signals, progress and results."""

import atexit
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from calnoise.archive import Run

Inputs = Annotated[
    list[str],
    typer.Argument(metavar="INPUT...", help="Files, folders, quoted patterns, or @list.txt."),
]
Output = Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="The output folder.")]
ConfigFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Settings, in TOML. Flags win over the file.")
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Local worker processes. Default: one a CPU.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="A dask scheduler, or 'synchronous' for no workers."),
]
Shard = Annotated[
    str | None, typer.Option(metavar="I/N", help="Do part I of N, counted from 0, for job arrays.")
]
FileTimeout = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="The longest that one input may take. Default: 1800."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Redo what is already done.")]
Platform = Annotated[
    str | None, typer.Option(metavar="NAME", help="For files that do not name it.")
]
Year = Annotated[int | None, typer.Option(metavar="YYYY", help="For raw HRPT frames.")]

_TIME_TO_STOP = 8  # seconds
_LOG_EVERY = 30  # seconds


@contextmanager
def running() -> Iterator[Callable[[str, int, int], None]]:
    """Yield the progress callback. Ctrl-C and SIGTERM unwind the run and set the exit status."""
    from calnoise.archive.execute.child import ONE_THREAD

    if "numpy" not in sys.modules:
        os.environ.update(ONE_THREAD | os.environ)
    atexit.register(gc.freeze)  # Spares the last collections, which take tenths of a second.
    received: list[int] = []
    # A library may swallow the exception, or hang in its own cleaning up.
    deadline = threading.Timer(_TIME_TO_STOP, lambda: os._exit(128 + received[0]))
    deadline.daemon = True

    def stop(number: int, _: Any) -> None:
        if not received:
            received.append(number)
            deadline.start()
            raise KeyboardInterrupt

    with ExitStack() as stack:
        stack.callback(deadline.cancel)
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, stop))
        try:
            with _bar() if sys.stderr.isatty() else _lines() as progress:
                yield progress
        except BaseException:
            if not received:
                raise
        if received:
            print("Stopped. Run the same command again to go on.", file=sys.stderr)
            raise typer.Exit(128 + received[0])


@contextmanager
def _lines() -> Iterator[Callable[[str, int, int], None]]:
    last = time.monotonic()

    def show(stage: str, done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last >= _LOG_EVERY:
            last = time.monotonic()
            print(f"{stage}: {done} of {total}", file=sys.stderr)

    yield show


@contextmanager
def _bar() -> Iterator[Callable[[str, int, int], None]]:
    import logging

    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True, soft_wrap=True, markup=False, highlight=False, emoji=False),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    task = bar.add_task("Finding files", total=None)

    def show(stage: str, done: int, total: int) -> None:
        if not done:
            bar.reset(task, description=stage, total=total)
        bar.update(task, completed=done)

    def above_bar(record: logging.LogRecord) -> bool:
        bar.console.print(record.getMessage())
        return False

    log = logging.getLogger("calnoise")
    log.addFilter(above_bar)
    try:
        with bar:
            yield show
    finally:
        log.removeFilter(above_bar)


def print_tables(run: "Run") -> None:
    """Print the headline figures of each summary."""
    for at, table in enumerate(run._tables):
        rows = [table["columns"], *table["rows"]]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in rows]
        print("\n" * bool(at) + table["title"], *lines, *table.get("notes", ()), sep="\n")
    sys.stdout.flush()


def finish(run: "Run", failed: bool) -> None:
    """End the log with the line that counts the files, and set the exit status."""
    if run.report:
        print(f"Report: {run.report}", file=sys.stderr)
    print(run, file=sys.stderr)
    if failed or run.errors:
        raise typer.Exit(1)
