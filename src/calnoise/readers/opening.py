"""`open_bursts`: from paths, folders and patterns to one burst dataset."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from calnoise.config import Config, ConfigLike, load_config
from calnoise.errors import CalnoiseWarning, InputError, SettingsError
from calnoise.inputs.finding import PathsLike, as_list
from calnoise.inputs.location import Location, shown
from calnoise.inputs.walking import File, each_file
from calnoise.readers.granules import Span
from calnoise.readers.joining import COUNTS, Part, join, without_counts
from calnoise.readers.registry import examine, module, read_bursts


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
        A file, a folder (searched recursively), a tar or zip file, a glob pattern, a URL,
        ``@list.txt``, or a list of those. Several orbits are sorted by time and joined along
        ``scan``; ``orbit_index`` tells them apart.
    chunks
        Makes the counts dask arrays: the scans in a chunk, a mapping such as ``{"scan": 5000}``,
        or ``"auto"`` for one chunk an orbit. Each file is then read once now, for its times and
        flags, and again when its counts are needed. The counts in a compressed tar, or in a
        container on a server, are kept in memory instead.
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
        For each fault of a file, and for each unusable file in a folder, container or pattern.
    """
    settings = load_config(config, platform=platform, year=year)
    sizes = _chunk_sizes(chunks)
    given = as_list(paths)
    if not given:
        raise SettingsError("open_bursts needs at least one path")
    reader = _Reader(settings, lazy=sizes is not None)
    for file in each_file(given, settings):
        reader.add(file)
    reader.join_granules()
    parts, failures = reader.parts, reader.failures
    if not parts:
        raise failures[0] if failures else InputError(shown(given[0]), "holds no orbit files")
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


class _Reader:
    """Collects the orbits of the files that it is given."""

    def __init__(self, config: Config, lazy: bool) -> None:
        self.parts: list[Part] = []
        self.failures: list[InputError] = []
        self._config, self._lazy = config, lazy
        self._spans: dict[str, list[Span]] = defaultdict(list)

    def add(self, file: File) -> None:
        """Read an orbit file, or survey a granule."""
        location = file.location
        if file.spoils:
            inside = f"{location}/"
            self.parts = [part for part in self.parts if not part.name.startswith(inside)]
            for spans in self._spans.values():
                spans[:] = [span for span in spans if not span.path.path.startswith(inside)]
        try:
            if file.problem:
                raise InputError(location, file.problem)
            identity, read = examine(location, self._config)
            if identity.kind == "orbit":
                again = _let_go(location)
                reread = partial(read_bursts, again, self._config)
                self._keep(location.path, read(), reread, [again])
            elif identity.kind == "granule":
                span = module(identity.joiner).survey(location, self._config)
                self._spans[identity.joiner].append(replace(span, path=_let_go(location)))
            elif file.named or identity.kind == "unusable":
                raise InputError(location, identity.reason)
        except InputError as error:
            if file.named:
                raise InputError(file.named, error.reason) from None
            self.failures.append(error)

    def join_granules(self) -> None:
        """Read the orbits that the granules make."""
        for joiner, spans in self._spans.items():
            for orbit in module(joiner).plan_orbits(spans):
                read = partial(module(joiner).read_orbit, orbit, self._config)
                try:
                    self._keep(orbit.name, read(), read, orbit.paths)
                except InputError as error:
                    self.failures.append(error)

    def _keep(
        self,
        name: str,
        bursts: xr.Dataset,
        reread: Callable[[], xr.Dataset],
        files: Sequence[Location],
    ) -> None:
        if not self._lazy:
            self.parts.append(Part(name, bursts))
        else:
            streamed = any(file.copy for file in files)
            self.parts.append(without_counts(name, bursts, bursts.copy if streamed else reread))


def _let_go(location: Location) -> Location:
    """Drop the bytes in hand, if they can be had again without a pass over their container."""
    return replace(location, copy=None) if location.store or location.remote else location
