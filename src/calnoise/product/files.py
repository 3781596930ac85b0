"""Write and read products and summaries as CF NetCDF."""

from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from calnoise._version import PRODUCT_VERSION
from calnoise.errors import InputError, SettingsError
from calnoise.inputs.netcdf import decode, opened, read_stored
from calnoise.product.faults import late_faults
from calnoise.product.record import (
    LABELLED,
    Record,
    build_dataset,
    from_dataset,
    label,
    unmasked,
)
from calnoise.product.storage import COVERAGE, NO_LOCKS, store
from calnoise.product.variables import VARIABLES

_HDF5 = b"\x89HDF\r\n\x1a\n"


def write_product(product: xr.Dataset, path: str | PathLike[str]) -> None:
    """Write a product or a summary as CF NetCDF. The file appears whole or not at all.

    Parameters
    ----------
    product
        From `characterise`, `pool` or `open_product`. Lazy values are computed.
    path
        By custom it ends in ``.noise.nc``. Missing folders are made.

    Raises
    ------
    OutputError
        If the file cannot be written.
    """
    if "product_version" not in getattr(product, "attrs", ()) or not hasattr(product, "data_vars"):
        raise SettingsError(
            "write_product takes the dataset that characterise returns, then a path"
        )
    product = product.compute() if product.chunks else product
    variables = {
        str(name): (tuple(map(str, variable.dims)), variable.values, variable.attrs)
        for name, variable in product.variables.items()
        if name not in LABELLED
    }
    store(variables, product.attrs | late_faults(product), Path(path))


def write_record(record: Record, path: str | PathLike[str]) -> None:
    """Do what `write_product` does, for a record."""
    store(label(record), record.attrs, Path(path))


def read_record(path: str | PathLike[str], names: Collection[str] | None = None) -> Record:
    """Read a file's attributes, and the variables that are named: by default, all of the table."""
    return from_dataset(read_dataset(path, VARIABLES if names is None else names))


def read_dataset(
    path: str | PathLike[str], names: Collection[str] | None = None, steps: slice = slice(None)
) -> xr.Dataset:
    """Read a product or a summary, also one that another program has saved again."""
    try:
        with Path(path).open("rb") as raw:
            signature = raw.read(len(_HDF5))
    except OSError as error:
        raise InputError(path, f"cannot be read: {error.strerror}") from None
    if signature != _HDF5:  # The library can crash on a damaged header of the classic format.
        raise InputError(path, "is not a noise product: it is not a NetCDF-4 file")
    try:
        with opened(path) as file:
            _check_version(path, file.__dict__)
            # The bounds take their units from the time.
            stored = read_stored(file, names and {*names, "time"}, steps)
        dataset = decode(stored)
        variables = {
            str(name): _restored(str(name), variable)
            for name, variable in dataset.variables.items()
            if (names is None or name in names) and name not in LABELLED
        }
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, TypeError, AttributeError, OverflowError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        reason = f"cannot be read ({cause}): it is damaged, or cannot be locked{NO_LOCKS}"
        raise InputError(path, reason) from None
    return build_dataset(variables, {k: v for k, v in dataset.attrs.items() if k not in COVERAGE})


def _check_version(path: str | PathLike[str], attrs: dict[str, Any]) -> None:
    version = attrs.get("product_version")
    if not isinstance(version, np.integer):
        raise InputError(path, "is not a noise product; 'calnoise process' makes one from an orbit")
    if version > PRODUCT_VERSION:
        raise InputError(path, f"has product version {version}, which needs a newer calnoise")


def _restored(name: str, variable: xr.Variable) -> tuple[Any, np.ndarray, dict[str, Any]]:
    """Return a decoded variable in the type that it had before it was stored."""
    values, attrs = variable.values, variable.attrs
    if values.dtype.kind == "M":
        # Times are whole microseconds, which a float holds only nearly.
        values = (values + np.timedelta64(500, "ns")).astype("M8[us]").astype("M8[ns]")
        attrs.pop("units_metadata", None)
    elif name in ("time", "time_bounds"):
        raise ValueError(f"'{name}' holds no dates of the standard calendar")
    elif values.dtype.kind in "OS":
        values = values.astype(str)
    elif name in VARIABLES:
        values = unmasked(name, values)
    return variable.dims, values, attrs
