"""`open_bursts`: from paths, folders and patterns to one burst dataset."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from calnoise.config import Config, ConfigLike, load_config
from calnoise.errors import CalnoiseWarning, InputError, SettingsError
from calnoise.inputs.finding import Input, PathsLike, absolute, as_list, find
from calnoise.readers.joining import COUNTS, Part, join, without_counts
from calnoise.readers.registry import identify, module, read_bursts

_Fail = Callable[[InputError], None]


def open_bursts(
    paths: PathsLike,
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
        A file, a folder (searched recursively), a glob pattern, ``@list.txt``, or a list of those.
        Several orbits are sorted by time and joined along ``scan``; ``orbit_index`` tells them
        apart.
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
    given = as_list(paths)
    if not given:
        raise SettingsError("open_bursts needs at least one path")
    files = find(given)
    named = {item.path for item in files if item.named}
    as_given = {absolute(entry): entry for entry in given}
    failures: list[InputError] = []

    def fail(error: InputError) -> None:
        if error.path in named:
            raise InputError(as_given.get(error.path, error.path), error.reason) from None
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


def _readers(
    files: list[Input], config: Config, fail: _Fail
) -> Iterator[tuple[str, Callable[[], xr.Dataset]]]:
    """Yield the name of each orbit, and a function that reads it in any process."""
    spans = defaultdict(list)
    for item in files:
        try:
            if item.problem:
                raise InputError(item.path, item.problem)
            identity = identify(item.path, config)
            if identity.kind == "orbit":
                yield item.path, partial(read_bursts, item.path, config)
            elif identity.kind == "granule":
                spans[identity.joiner].append(module(identity.joiner).survey(item.path, config))
            elif item.named or identity.kind == "unusable":
                raise InputError(item.path, identity.reason)
        except InputError as error:
            fail(error)
    for joiner, own in spans.items():
        for orbit in module(joiner).plan_orbits(own):
            yield orbit.name, partial(module(joiner).read_orbit, orbit, config)
