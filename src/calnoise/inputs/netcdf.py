"""The one way into the NetCDF library, and the one decoding of the CF conventions."""

import inspect
import io
import os
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import NetCDF4DataStore

# The library crashes when two threads are in it at once, and one of them may be the user's xarray.
# So we take the lock that xarray's own store takes by default.
_LOCK = inspect.signature(NetCDF4DataStore).parameters["lock"].default or threading.Lock()


@contextmanager
def opened(file: str | os.PathLike[str] | bytes, mode: Any = "r", **options: Any) -> Iterator[Any]:
    """Open a path, or the content of a file, with the NetCDF library and for this thread alone."""
    if isinstance(file, bytes):
        name, options["memory"] = "content", file
    else:  # An absolute path is never taken for an address, and Latin-1 lets any bytes through.
        name = os.fsencode(Path(file).absolute()).decode("latin-1")
    with _LOCK, netCDF4.Dataset(name, mode, encoding="latin-1", **options) as dataset:
        yield dataset


def read_stored(
    file: Any, names: Collection[str] | None = None, steps: slice = slice(None)
) -> xr.Dataset:
    """Return an open file's variables as they are stored: all, or some ``steps`` of some."""
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    variables = {}
    for name, variable in file.variables.items():
        if names is None or name in names:
            index = [steps if dim == "time" else slice(None) for dim in variable.dimensions]
            values = np.asarray(variable[tuple(index) or ...])
            variables[name] = xr.Variable(variable.dimensions, values, variable.__dict__)
    return xr.Dataset(variables, attrs=file.__dict__)


def read_classic(content: bytes) -> xr.Dataset:
    """Do the same for the classic format. A damaged header crashes the library, but not scipy."""
    with xr.open_dataset(io.BytesIO(content), engine="scipy", decode_cf=False) as dataset:
        return dataset.load()


def decode(stored: xr.Dataset) -> xr.Dataset:
    """Apply fill values, packing and units of time."""
    for variable in stored.variables.values():
        # What was never written holds the default fill value, which xarray does not mask.
        kind = variable.dtype
        if kind.kind in "if" and kind.itemsize > 1 and "_FillValue" not in variable.attrs:
            fill = kind.type(netCDF4.default_fillvals[kind.str[1:]])
            if (variable.values == fill).any():
                variable.attrs["_FillValue"] = fill
    return xr.decode_cf(stored, decode_timedelta=False).load().drop_encoding()
