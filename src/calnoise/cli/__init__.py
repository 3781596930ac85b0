"""The command line. Each command imports what it needs when it runs, so ``--help`` is quick."""

import atexit
import gc
import logging
import sys
from typing import Annotated

import typer

from calnoise._version import __version__
from calnoise.cli import simulate
from calnoise.cli._stdout import checked_stdout
from calnoise.cli.check import check
from calnoise.cli.extract import extract
from calnoise.cli.inspect import inspect
from calnoise.cli.process import process
from calnoise.cli.report import report
from calnoise.cli.series import series
from calnoise.cli.summarise import summarise
from calnoise.cli.table import table
from calnoise.cli.uncertainty import uncertainty
from calnoise.errors import CalnoiseError, SettingsError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"calnoise {__version__}")
        raise typer.Exit


@app.callback()
def _calnoise(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Radiometer noise in orbit, from the calibration bursts in level-1 files."""


app.command()(process)
app.command()(inspect)
app.command()(extract)
app.command()(summarise)
app.command()(report)
app.command()(table)
app.command()(check)
app.command()(uncertainty)
app.command()(series)
app.add_typer(simulate.app, name="simulate")


def main() -> None:
    """Run the command. Exit status: 0 all done, 1 a file failed, 2 a wrong call, 3 an alarm."""
    # Full collections during the imports and at the exit would slow a short run for nothing.
    gc.set_threshold(5000, 10, 200)
    atexit.register(gc.freeze)
    log = logging.getLogger("calnoise")
    log.addHandler(logging.StreamHandler(sys.stderr))
    log.setLevel(logging.INFO)
    try:
        with checked_stdout():
            app(prog_name="calnoise")
    except CalnoiseError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, SettingsError) else 1)
