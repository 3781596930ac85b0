"""`process`, `extract` and `summarise`: what the commands of those names do."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from calnoise._files import scratch_folder, sweep
from calnoise._state import fingerprint
from calnoise._text import printable
from calnoise.archive import layout
from calnoise.archive.account import Account
from calnoise.archive.driver import Driver, Progress
from calnoise.archive.execute import Executor, open_executor
from calnoise.archive.ledger import rows as ledger_rows
from calnoise.archive.ledger.entries import Ledger
from calnoise.archive.ledger.released import take_over
from calnoise.archive.ledger.rows import FileStatus
from calnoise.archive.plan.jobs import Context
from calnoise.archive.summary import Overview
from calnoise.archive.summary import refresh as summaries
from calnoise.config import Config, ConfigLike, load_config
from calnoise.errors import CalnoiseError, SettingsError
from calnoise.inputs.finding import Input, PathsLike, as_list, find
from calnoise.inputs.location import shown

_log = logging.getLogger("calnoise")


@dataclass(frozen=True, repr=False)
class Run:
    """What a run did.

    Attributes
    ----------
    output
        The output folder.
    files
        For each input its ``path``, ``status`` and ``reason``, as in ``files.csv``, and its
        ``outputs`` relative to the folder.
    summaries
        One file for each platform and instrument in the folder.
    report
        The report, if one was written.
    errors
        What failed besides inputs: products that cannot be read, and the report.
    """

    output: Path
    files: list[FileStatus]
    summaries: list[Path] = field(default_factory=list)
    report: Path | None = None
    errors: list[str] = field(default_factory=list)
    _tables: list[dict[str, Any]] = field(default_factory=list)

    @property
    def counts(self) -> dict[str, int]:
        """The number of inputs of each status."""
        found = Counter(row.status for row in self.files)
        return {status: found[status] for status in ledger_rows.STATUSES}

    @property
    def products(self) -> list[Path]:
        """The files that hold the inputs' results, whether written now or earlier."""
        return sorted({self.output / name for row in self.files for name in row.outputs})

    def __str__(self) -> str:
        return ", ".join(f"{number} {status}" for status, number in self.counts.items())

    def __repr__(self) -> str:
        return f"<Run in {self.output}: {self}>"


def process(
    inputs: PathsLike,
    output: str | PathLike[str],
    config: ConfigLike = None,
    *,
    block_scans: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    shard: str | tuple[int, int] | None = None,
    file_timeout: float | None = None,
    overwrite: bool | None = None,
    platform: str | None = None,
    year: int | None = None,
    report: bool | None = None,
    progress: Progress | None = None,
) -> Run:
    """Write a noise product for each orbit, then the summaries, ``files.csv`` and the report.

    What an earlier run finished is not done again. An input that fails raises nothing: it is
    logged to the logger ``calnoise`` and has its row in the result.

    Parameters
    ----------
    inputs
        A file, a folder (searched recursively), a tar or zip file, a glob pattern, a URL,
        ``@list.txt``, or a list of those.
    output
        The output folder.
    config
        Settings: a `Config`, a mapping or the path of a TOML file. The arguments below win.
    block_scans
        Scan periods in a block.
    workers
        Local worker processes. By default one for each CPU that this process may use.
    scheduler
        The address of a dask scheduler, a ``distributed.Client``, or ``"synchronous"`` to do
        everything in this process, where nothing is timed unless ``file_timeout`` is given.
    shard
        ``"I/N"`` or ``(I, N)``: do every N-th input from number I on, counted from 0, and leave
        the rest of the work to `summarise`.
    file_timeout
        The seconds that one input may take before it fails. By default 1800.
    overwrite
        Do everything again.
    platform, year
        For files that do not state them.
    report
        Whether to write ``report.html``. By default it is written.
    progress
        Called with the name of a stage, the items finished and the items in all.

    Raises
    ------
    SettingsError
        If a setting is wrong or no input is found.
    OutputError
        If the output cannot be written. What was finished stays.
    """
    flags = {"block_scans": block_scans, "platform": platform, "year": year, "report": report}
    settings, client = _settings(
        config, workers, scheduler, file_timeout=file_timeout, overwrite=overwrite, **flags
    )
    folder, part, given = _folder(output), _shard(shard), as_list(inputs)
    found = _find(given, settings, folder)
    meanwhile = None if part else summaries.preload
    with _running(folder, layout.PRODUCT, settings, client, meanwhile) as (account, executor):
        Driver(account, executor, progress).run(found, part)
        rows = _close_account(account, part)
        call = fingerprint(sorted(str(Path(shown(item)).absolute()) for item in given))
        ledger_rows.note_run(folder, call, fingerprint([i.path for i in found]), part, rows)
        if part:
            return Run(folder, rows)
        overview, _ = summaries.refresh(folder, executor, settings.overwrite)
        if outranked := {name for row in rows for name in row.outputs} & {*overview.outranked}:
            # The settings that were used last win. Made again, these products have them.
            account.context = replace(account.context, redo=frozenset(outranked))
            Driver(account, executor, progress).run(found, None)
            rows, (overview, _) = account.rows(), summaries.refresh(folder, executor)
    rows = [summaries.as_summarised(folder, row, overview) for row in rows]
    return _result(folder, rows, overview, settings)


def extract(
    inputs: PathsLike,
    output: str | PathLike[str],
    config: ConfigLike = None,
    *,
    workers: int | None = None,
    scheduler: Any = None,
    shard: str | tuple[int, int] | None = None,
    file_timeout: float | None = None,
    overwrite: bool | None = None,
    platform: str | None = None,
    year: int | None = None,
    progress: Progress | None = None,
) -> Run:
    """Write the bursts of each orbit as ``<name>.bursts.nc``. Arguments are as for `process`."""
    flags = {"overwrite": overwrite, "platform": platform, "year": year}
    settings, client = _settings(config, workers, scheduler, file_timeout=file_timeout, **flags)
    folder, part = _folder(output), _shard(shard)
    found = _find(as_list(inputs), settings, folder, extracting=True)
    with _running(folder, layout.BURSTS, settings, client) as (account, executor):
        Driver(account, executor, progress).run(found, part)
    return Run(folder, _close_account(account, part))


def summarise(
    folder: str | PathLike[str], *, workers: int | None = None, scheduler: Any = None
) -> Run:
    """Write the summaries of the products in a folder, and ``files.csv``.

    Parameters
    ----------
    folder
        The output folder of `process`.
    workers, scheduler
        As for `process`. Workers are started only if products have to be read.

    Raises
    ------
    SettingsError
        If the folder holds no products.
    """
    (settings, client), home = _settings(None, workers, scheduler, report=False), _folder(folder)
    had_runs = ledger_rows.run_stamps(home) or (home / layout.STATE / "lists").exists()
    if not (had_runs or layout.find_products(home)):
        cause = f"holds no *{layout.PRODUCT} files" if home.is_dir() else "no such folder"
        raise SettingsError(f"{folder}: {cause}")
    with _running(home, layout.PRODUCT, settings, client, summaries.preload) as (_, executor):
        overview, rows = summaries.refresh(home, executor)
    return _result(home, rows, overview, settings)


@contextmanager
def _running(
    folder: Path, suffix: str, settings: Config, client: Any, meanwhile: Any = None
) -> Iterator[tuple[Account, Executor]]:
    """Make the output folder ready for a run, and clear up after it."""
    context = Context(Ledger(folder, suffix), settings)
    with ExitStack() as stack:
        stack.callback(sweep, folder)
        for scratch in {context.drafts, context.scratch}:
            stack.enter_context(scratch_folder(scratch))
        sweep(folder)  # On a full disk, this may be what makes room.
        layout.prepare(folder)
        take_over(folder)
        yield Account(context), stack.enter_context(open_executor(settings, client, meanwhile))


def _settings(
    config: ConfigLike, workers: int | None, scheduler: Any, **flags: Any
) -> tuple[Config, Any]:
    if workers is not None and scheduler is not None:
        raise SettingsError("give either workers or a scheduler, not both")
    client = None
    if scheduler is not None and not isinstance(scheduler, str):
        if not hasattr(scheduler, "nthreads"):
            raise SettingsError(f"the scheduler must be an address or a client, not {scheduler!r}")
        client, scheduler = scheduler, None
    settings = load_config(config, workers=workers, scheduler=scheduler, **flags)
    if settings.calibration.constants:
        from calnoise.instruments import replacements

        replacements(settings.calibration)  # A wrong one stops the run before any file is read.
    return settings, client


def _folder(path: str | PathLike[str]) -> Path:
    return Path(path).expanduser().absolute()


def _shard(shard: str | tuple[int, int] | None) -> tuple[int, int] | None:
    """Return the index and the number of shards, from a pair or from ``I/N``."""
    if shard is None:
        return None
    text = shard if isinstance(shard, str) else "/".join(map(str, shard))
    match = re.fullmatch(r"\s*([0-9]{1,9})/([0-9]{1,9})\s*", text)
    if not match or int(match[1]) >= int(match[2]):
        raise SettingsError(f"the shard must be I/N with I from 0 to N-1, not {shard!r}")
    return int(match[1]), int(match[2])


def _find(given: list[str], config: Config, output: Path, extracting: bool = False) -> list[Input]:
    """Find the inputs, less what a run writes, so that all shards find the same."""
    inside = f"{output.resolve()}{os.sep}"

    def is_output(item: Input) -> bool:
        within = item.real_path.startswith(inside) or item.path.startswith(f"{output}{os.sep}")
        return within and layout.is_own(item.name, extracting)

    inputs = find(given, config, pass_over=is_output)
    if all(item.problem for item in inputs):
        causes = [f"{item.path}: {item.problem}" for item in inputs[:3]]
        places = ", ".join(map(shown, given[:3])) or "an empty list"
        detail = "; ".join(causes) or f"no files in {places}"
        raise SettingsError(f"no input found: {printable(detail)}")
    return inputs


def _close_account(account: Account, shard: tuple[int, int] | None) -> list[FileStatus]:
    """Return a run's rows, and have the ledger forget what is gone. One shard does that for all."""
    rows = account.rows()
    if not shard and all(row.status in ("skipped", "duplicate") for row in rows):
        example = printable(f"{rows[0].path} {rows[0].reason}")
        raise SettingsError(f"no input found: none of {len(rows)} file(s) holds data; {example}")
    if not shard or not shard[0]:
        ledger_rows.forget(account.context.ledger, account.met, (row.path for row in rows))
    return rows


def _result(folder: Path, rows: list[FileStatus], overview: Overview, settings: Config) -> Run:
    summaries.warn(folder, overview)
    errors = [f"{folder / name}: {reason}" for name, reason in overview.unusable.items()]
    page = None
    if settings.report:
        try:
            from calnoise.report import write_report

            page = write_report(folder, overwrite=settings.overwrite)
        except Exception as error:  # The products and summaries are whole, whatever this is.
            cause = str(error) if isinstance(error, CalnoiseError) else repr(error)
            errors.append(f"the report could not be written: {printable(cause)}")
            _log.warning("error: %s", errors[-1])
    paths = [folder / name for name in overview.stamps]
    if settings.calibration.constants:
        from calnoise.monitor.specification import warn_of_unused

        warn_of_unused(settings.calibration, paths)
    return Run(folder, rows, paths, page, errors, list(overview.tables.values()))
