"""Burst files: the burst dataset as NetCDF. This module also knows calnoise's own products."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from calnoise.bursts import check_bursts
from calnoise.config import Config
from calnoise.errors import CalnoiseError
from calnoise.inputs.netcdf import decode, opened, read_classic, read_stored
from calnoise.inputs.source import Source
from calnoise.instruments import Instrument, instrument_class
from calnoise.instruments.platforms import platform_name
from calnoise.readers.identity import Identity

BURST_FILE_VERSION = 1
_FORMAT = "burst file"
_CLASSIC, _CDF5 = (b"CDF\x01", b"CDF\x02"), b"CDF\x05"
_COUNTS = ("space_counts", "warm_counts", "prt_counts")
_FLAGS = ("scan_flags", "burst_flags")


def recognise(source: Source) -> Identity | None:
    if source.head.startswith(_CDF5):
        reason = "is NetCDF in the CDF-5 format; convert it with 'nccopy -k nc4'"
        return Identity("NetCDF CDF-5", "unusable", reason)
    if source.head.startswith(_CLASSIC):
        dataset = _read_classic(source)
        names = {*dataset.variables, *dataset.dims, *dataset.attrs}
    elif source.is_hdf5:
        with _opened(source) as file:
            names = {*file.variables, *file.dimensions, *file.ncattrs()}
    else:
        return None
    if "product_version" in names and "scan" not in names:
        return Identity("calnoise product", "product", "is a product of calnoise, not an input")
    return Identity(_FORMAT, "orbit") if names & {*_COUNTS[:2]} else None


def read(source: Source, config: Config) -> xr.Dataset:
    stored = _read_classic(source) if source.head.startswith(_CLASSIC) else _read_hdf5(source)
    attrs, stored.attrs = stored.attrs, {}
    with _explained(source):
        for name, variable in stored.variables.items():
            if len(set(variable.dims)) < variable.ndim:
                raise source.error(f"its variable {name!r} has one dimension twice")
        dataset = decode(stored)

    version = attrs.pop("burst_file_version", BURST_FILE_VERSION)
    if str(version) != str(BURST_FILE_VERSION):
        raise source.error(f"is a burst file of version {version}; it needs a newer calnoise")
    return as_bursts(dataset.assign_attrs(attrs, input_format=_FORMAT), str(source.path), config)


def as_bursts(dataset: xr.Dataset, path: str, config: Config) -> xr.Dataset:
    """Check a burst dataset that others made, and give it the types that our readers return."""
    attrs = dict(dataset.attrs)
    if config.platform:
        attrs.setdefault("platform", config.platform)
    for key in attrs.keys() & {"faults", "source", "simulated", "input_format", "reader_plugin"}:
        attrs[key] = str(attrs[key])
    bursts = check_bursts(dataset.reset_coords().assign_attrs(attrs), path)
    if instrument_class(bursts.instrument) is not Instrument:
        bursts.attrs["platform"] = platform_name(bursts.platform)
    for name in bursts.data_vars.keys() & _COUNTS:
        bursts[name] = bursts[name].astype(np.result_type(bursts[name], np.float32), copy=False)
    for name in bursts.data_vars.keys() & _FLAGS:
        if bursts[name].dtype.kind == "f":
            bursts[name] = bursts[name].fillna(0).clip(0, 255).astype(np.uint8)
    return bursts


def _read_classic(source: Source) -> xr.Dataset:
    content = source.read()
    with _explained(source):
        return read_classic(content)


def _read_hdf5(source: Source) -> xr.Dataset:
    with _opened(source) as file:
        source.check_size(sum(map(_size_in_memory, file.variables.values())), "declares")
        return read_stored(file)


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    with _explained(source), opened(source.path_or_bytes()) as file:
        yield file


@contextmanager
def _explained(source: Source) -> Iterator[None]:
    if source.cut_short:
        raise source.error("is NetCDF or HDF5 and is cut short; fetch the file again")
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except CalnoiseError:
        raise
    except Exception as error:  # Damage surfaces as almost any type.
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())[:200]
        raise source.error(
            f"cannot be read as NetCDF or HDF5 ({cause}): it may be cut short or damaged. On a "
            "file system without locks, set HDF5_USE_FILE_LOCKING=FALSE"
        ) from None


def _size_in_memory(variable: Any) -> int:
    """Integers become floats of twice the size, and a chunk is unpacked whole."""
    chunks = variable.chunking()
    count = max(math.prod(variable.shape), math.prod(chunks) if isinstance(chunks, list) else 0)
    return count * max(getattr(variable.dtype, "itemsize", 64), 4)
