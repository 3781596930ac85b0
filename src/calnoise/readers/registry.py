"""Choose a file's reader by its content."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from os import PathLike
from types import ModuleType
from typing import Any

import xarray as xr

from calnoise._text import storable
from calnoise.config import Config
from calnoise.errors import InputError
from calnoise.inputs.containers import is_container
from calnoise.inputs.source import Source, unreadable
from calnoise.readers import plugins, refusals
from calnoise.readers.identity import Identity

FORMATS = (
    "refusals",
    "atms.rdr",
    "atms.l1a",
    "netcdf",
    "atovs.amsua",
    "atovs.amsub",
    "atovs.hirs",
    "atovs.mhs",
    "avhrr.klm",
    "avhrr.pod",
    "atovs.hirs2",
    "atms.pds",
    "avhrr.hrpt",
)
"""The modules of this package that are asked in turn; those with the surest signature come first.

Each has ``recognise(source) -> Identity | None`` and, if it ever answers ``orbit`` or ``granule``,
``read(source, config) -> xarray.Dataset``. A reader of granules also has ``JOINER``, which
`calnoise.readers.granules` describes.
"""


def identify(path: str | PathLike[str], config: Config) -> Identity:
    """Say what a file is, from its first bytes. A file that cannot be read is ``unusable``."""
    return examine(path, config)[0]


def read_bursts(path: str | PathLike[str], config: Config) -> xr.Dataset:
    """Return the burst dataset of one file, or raise `InputError`.

    Nothing is warned of: the attribute ``faults`` holds one sentence a line.
    """
    return examine(path, config)[1]()


def examine(path: str | PathLike[str], config: Config) -> tuple[Identity, Callable[[], xr.Dataset]]:
    """Return what `identify` does, and a call that does what `read_bursts` does from there."""
    try:
        source = Source(path, config.max_unpacked_gib)
        identity, reader = _recognise(source)
    except InputError as error:
        identity = Identity("unknown", "unusable", error.reason)
    except OSError as error:
        identity = Identity("unknown", "unusable", unreadable(error))

    def read() -> xr.Dataset:
        if identity.kind not in ("orbit", "granule"):
            raise InputError(path, identity.reason)
        try:
            bursts: xr.Dataset = reader.read(source, config)
        except OSError as error:
            raise InputError(path, unreadable(error)) from None
        except InputError as error:
            raise InputError(path, error.reason) from None
        defaults = {"input_format": identity.format, "faults": ""}
        bursts.attrs = defaults | bursts.attrs | {"input_name": storable(source.path.name)}
        bursts.attrs.setdefault("source", describe_source(bursts))
        return bursts

    return identity, read


def describe_source(bursts: xr.Dataset) -> str:
    """Return the ``source`` attribute of a dataset whose reader gave none."""
    attrs = bursts.attrs
    origin = "simulated " if attrs.get("simulated") == "true" else ""
    return f"{origin}{attrs['platform']} {attrs['instrument']} calibration counts"


@cache
def module(name: str) -> ModuleType:
    """Return a reader or a joiner, by its name within this package."""
    return import_module(f"{__package__}.{name}")


def _recognise(source: Source) -> tuple[Identity, Any]:
    """Return what a file is, and its reader. Plug-ins are offered what we cannot read ourselves."""
    try:
        identity, reader = _recognise_own(source)
    except InputError as error:
        identity, reader = Identity("unknown", "unusable", error.reason), refusals
    if identity.kind in ("unusable", "other") and plugins.installed() and not is_container(source):
        return module("plugin_files").offer(source, identity)
    return identity, reader


def _recognise_own(source: Source) -> tuple[Identity, ModuleType]:
    for name in FORMATS:
        reader = module(name)
        if identity := reader.recognise(source):
            return identity._replace(joiner=getattr(reader, "JOINER", "")), reader
    return refusals.last_resort(source), refusals
