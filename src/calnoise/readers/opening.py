"""`open_bursts`: from paths, folders and patterns to one burst dataset."""

import glob
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from calnoise.config import Config, ConfigLike, load_config
from calnoise.errors import CalnoiseWarning, InputError, SettingsError
from calnoise.readers.joining import COUNTS, Part, join, without_counts
from calnoise.readers.registry import identify, read_bursts

_Path = str | PathLike[str]
_Fail = Callable[[InputError], None]


def open_bursts(
    paths: _Path | Iterable[_Path],
    chunks: int | Mapping[str, Any] | str | None = None,
    *,
    config: ConfigLike = None,
    platform: str | None = None,
    year: int | None = None,
) -> xr.Dataset:
    """Read the calibration bursts of one or more files of one instrument.

    Parameters
    ----------
    paths
        A file, a folder (searched recursively), a glob pattern, or a list of those. Several
        orbits are sorted by time and joined along ``scan``; ``orbit_index`` tells them apart.
    chunks
        Makes the counts dask arrays: the scans in a chunk, a mapping such as ``{"scan": 5000}``,
        or ``"auto"`` for one chunk an orbit. Each file is then read once now, for its times and
        flags, and again when its counts are needed.
    config
        Settings: a `Config`, a mapping or the path of a TOML file.
    platform, year
        For files that do not state them.

    Raises
    ------
    InputError
        If a file that was named cannot be used, if none can, or if they do not belong together.

    Warns
    -----
    CalnoiseWarning
        For each fault of a file, and for each unusable file in a folder or pattern.
    """
    settings = load_config(config, platform=platform, year=year)
    sizes = _chunk_sizes(chunks)
    given = [paths] if isinstance(paths, str | PathLike) else list(paths)
    if not given:
        raise SettingsError("open_bursts needs at least one path")
    files = _find(given)
    failures: list[InputError] = []

    def fail(error: InputError) -> None:
        if files.get(Path(error.path)):
            raise error
        failures.append(error)

    parts = []
    for name, read in _readers(files, settings, fail):
        try:
            parts.append(
                Part(name, read()) if sizes is None else without_counts(name, read(), read)
            )
        except InputError as error:
            fail(error)
    if not parts:
        raise failures[0] if failures else InputError(given[0], "holds no orbit files")
    notes = [f"{p.name}: {line}" for p in parts for line in p.bursts.attrs["faults"].splitlines()]
    for note in [*map(str, failures), *notes]:
        warnings.warn(note, CalnoiseWarning, stacklevel=2)
    bursts = join(parts)
    return bursts.assign({name: bursts[name].chunk(sizes) for name in COUNTS}) if sizes else bursts


def _chunk_sizes(chunks: int | Mapping[str, Any] | str | None) -> dict[str, Any] | None:
    if chunks is None:
        return None
    sizes = dict(chunks) if isinstance(chunks, Mapping) else {"scan": chunks}
    for dim, size in sizes.items():
        counted = isinstance(size, int | np.integer) and (size > 0 or size == -1)
        sized = counted or isinstance(size, tuple) or size in (None, "auto")
        if dim not in ("channel", "scan", "sample") or not sized:
            raise SettingsError(
                "chunks must be a number of scans, 'auto', or a mapping such as {'scan': 5000}, "
                f"not {chunks!r}"
            )
    return {dim: size for dim, size in sizes.items() if size not in (None, "auto")}


def _find(given: list[_Path]) -> dict[Path, bool]:
    """Return each file once, and whether it was named rather than found."""
    files: dict[str, tuple[Path, bool]] = {}
    for item in given:
        path = Path(item).expanduser()
        matches = [path]
        if not os.path.lexists(path) and any(sign in str(path) for sign in "*?["):
            matches = [Path(p) for p in sorted(glob.glob(str(path), recursive=True))]  # noqa: PTH207
            if not matches:
                raise InputError(item, "no file matches this pattern")
        for match in matches:
            for file in _inside(match) if _is_dir(match) else [match]:
                key = os.path.realpath(file)
                if file is path or key not in files:
                    files[key] = (file, file is path)
    return dict(files.values())


def _inside(folder: Path) -> list[Path]:
    """Return the files below a folder, less calnoise's own caches and unfinished files."""
    return sorted(
        path
        for path in folder.rglob("*")
        if not any(part.startswith(".calnoise") for part in path.relative_to(folder).parts)
        and not _is_dir(path)
    )


def _is_dir(path: Path) -> bool:
    return os.path.isdir(path)  # noqa: PTH112 (Path.is_dir raises where permission is denied)


def _readers(
    files: dict[Path, bool], config: Config, fail: _Fail
) -> Iterator[tuple[str, Callable[[], xr.Dataset]]]:
    """Yield the name of each orbit, and a function that reads it in any process."""
    granule_paths = []
    for path, named in files.items():
        identity = identify(path, config)
        if identity.kind == "orbit":
            yield str(path), partial(_read, path, path.absolute(), config)
        elif identity.kind == "granule":
            granule_paths.append(path)
        elif named or identity.kind == "unusable":
            fail(InputError(path, identity.reason))
    if granule_paths:
        from calnoise.readers.atms import granules

        spans = []
        for path in granule_paths:
            try:
                spans.append(granules.survey(path.absolute(), config))
            except InputError as error:
                fail(InputError(path, error.reason))
        for orbit in granules.plan_orbits(spans):
            yield orbit.name, partial(granules.read_orbit, orbit, config)


def _read(given: Path, absolute: Path, config: Config) -> xr.Dataset:
    try:
        return read_bursts(absolute, config)
    except InputError as error:
        raise InputError(given, error.reason) from None
