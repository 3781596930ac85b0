"""Bring the summaries and ``files.csv`` of an output folder up to date."""

import logging
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from calnoise._state import fingerprint, load_state, save_state, stamp
from calnoise._text import printable
from calnoise._version import PRODUCT_VERSION, __version__
from calnoise.archive import layout
from calnoise.archive.execute.local import Executor
from calnoise.archive.ledger import rows as ledger_rows
from calnoise.archive.ledger.entries import Ledger
from calnoise.archive.ledger.rows import FileStatus
from calnoise.archive.summary import Overview
from calnoise.errors import OutputError

_log = logging.getLogger("calnoise")


def preload() -> None:
    """Import what a summary needs, which a run would otherwise end with."""
    import_module("calnoise.archive.summary.mission")


def refresh(
    folder: Path, executor: Executor, overwrite: bool = False
) -> tuple[Overview, list[FileStatus]]:
    """Write the summaries, unless nothing has changed, and then ``files.csv``."""
    # A job that ends meanwhile may have written a fuller summary, and ours may have replaced it.
    seen = None
    while seen != (seen := ledger_rows.run_stamps(folder)):
        rows = ledger_rows.all_rows(Ledger(folder, layout.PRODUCT))
        overview = _summaries(folder, executor, overwrite)
        rows = [as_summarised(folder, row, overview) for row in rows]
        if rows or not (folder / layout.FILE_LIST).exists():
            ledger_rows.write_csv(folder / layout.FILE_LIST, rows)
        overwrite = False
    if not ledger_rows.shard_problems(folder):
        ledger_rows.remove_shard_tables(folder, seen)
    return overview, rows


def warn(folder: Path, overview: Overview) -> None:
    """Log what the summaries lack, and what else is doubtful about them."""
    for name, reason in overview.unusable.items():
        _log.warning("left out: %s", printable(f"{folder / name}: {reason}"))
    links = (path for depth in ("*", "*/*") for path in folder.glob(depth) if path.is_symlink())
    broken = [f"{path} is a broken link; is a disk missing?" for path in links if not path.exists()]
    for warning in (*overview.warnings, *broken, *ledger_rows.shard_problems(folder)):
        _log.warning("warning: %s", printable(warning))


def as_summarised(folder: Path, row: FileStatus, overview: Overview) -> FileStatus:
    """An input is not done if its product cannot be used, or adds nothing to a summary."""
    if row.status == "failed" or not row.outputs:
        return row
    for name in row.outputs:
        if name in overview.unusable:
            return row._replace(status="failed", reason=f"{name} {overview.unusable[name]}")
        if not stamp(f"{folder}/{name}"):
            return row._replace(status="failed", reason=f"{name} has since been removed")
    if all(name in overview.duplicates for name in row.outputs):
        return row._replace(status="duplicate", reason=overview.duplicates[row.outputs[0]])
    return row


def _summaries(folder: Path, executor: Executor, overwrite: bool) -> Overview:
    products = layout.find_products(folder)
    source = fingerprint(products, PRODUCT_VERSION, __version__)
    kept = folder / layout.CACHE / "overview"
    try:
        former = Overview(**load_state(kept))
    except TypeError:
        former = Overview()
    intact = former.stamps == {name: stamp(folder / name) for name in former.stamps}
    if former.source == source and intact and not former.unusable and not overwrite:
        return former

    overview = Overview(source)
    if products:
        from calnoise.archive.summary.mission import write_summaries

        write_summaries(folder, products, executor, overview)
    for name in set(load_state(folder / layout.SUMMARY_NAMES) or ()) - overview.stamps.keys():
        if name.endswith(layout.SUMMARY) and Path(name).name == name:
            with suppress(OSError):
                (folder / name).unlink()
    save_state(folder / layout.SUMMARY_NAMES, list(overview.stamps))
    with suppress(OutputError):
        save_state(kept, vars(overview))
    return overview
