"""Offer a file to the installed plug-ins, and check what they make of it.

Whatever goes wrong in a plug-in is told with its name, and fails one file at most.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from calnoise.config import Config
from calnoise.errors import InputError
from calnoise.inputs.source import Source
from calnoise.readers.identity import Identity
from calnoise.readers.netcdf import as_bursts
from calnoise.readers.plugins import Plugin, installed

_LONGEST_CAUSE = 300


class _PluginError(Exception):
    """What a plug-in did wrong, as a sentence that names it."""


class Loaded(NamedTuple):
    """A plug-in with its code. Like a module of `FORMATS`, it has ``read(source, config)``."""

    plugin: Plugin
    reader: Any

    def read(self, source: Source, config: Config) -> xr.Dataset:
        """Return the plug-in's burst dataset, checked and in memory."""
        try:
            with source.open_unpacked() as file:
                with _blamed(self.plugin, "failed to read it"):
                    dataset = self.reader.read(file)
                with _blamed(self.plugin, "returned a bad dataset"):
                    bursts = _checked(dataset, source, config)
        except _PluginError as error:
            raise source.error(str(error)) from None
        faults = bursts.attrs.get("faults", "").splitlines()
        if source.compression and source.cut_short:
            faults.append(source.shortfall(bursts.sizes["scan"]))
        return bursts.assign_attrs(reader_plugin=str(self.plugin), faults="\n".join(faults))


_loaded: dict[str, Loaded] = {}


def offer(source: Source, refusal: Identity) -> tuple[Identity, Loaded | None]:
    """Return the first plug-in that knows a file, or else the refusal with all that went wrong."""
    reasons = [refusal.reason]
    for plugin in installed():
        try:
            loaded = _load(plugin)
            with source.open_unpacked() as file, _blamed(plugin, "failed to recognise it"):
                if loaded.reader.recognise(file):
                    return Identity(loaded.plugin.format, "orbit"), loaded
        except _PluginError as error:
            reasons.append(str(error))
    return refusal._replace(reason="; ".join(reasons)), None


def _load(plugin: Plugin) -> Loaded:
    with _blamed(plugin, "cannot be imported"):
        reader = plugin.entry.load()
        for name in ("recognise", "read"):
            if not callable(getattr(reader, name, None)):
                raise TypeError(f"{plugin.entry.value} has no function {name}(file)")
    # After an upgrade, a running process still has the old code, and must name the old version.
    key = f"{plugin.package} {plugin.name}"
    if key not in _loaded or _loaded[key].reader is not reader:
        _loaded[key] = Loaded(plugin, reader)
    return _loaded[key]


def _checked(dataset: Any, source: Source, config: Config) -> xr.Dataset:
    if not isinstance(dataset, xr.Dataset):
        kind = type(dataset).__name__
        raise source.error(f"it is a {kind}, not the result of calnoise.make_bursts")
    # Lazy values are read now, while the file is open.
    bursts = as_bursts(dataset.compute(), str(source.path), config)
    if np.isnat(bursts.variables["time"].values).all():
        raise source.error("no scan has a time")
    return bursts


@contextmanager
def _blamed(plugin: Plugin, what: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        cause = (
            error.reason if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        )
        cause = " ".join(cause.split())[:_LONGEST_CAUSE]
        raise _PluginError(f"the {plugin.format} {what}: {cause}") from None
