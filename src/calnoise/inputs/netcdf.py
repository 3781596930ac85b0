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
LOCK = inspect.signature(NetCDF4DataStore).parameters["lock"].default or threading.Lock()


class _Name(os.PathLike[str]):
    """A path of any bytes. The library encodes its text, but asks Python whether it exists."""

    ENCODING = "latin-1"  # It lets any bytes through.

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).absolute()  # That is never taken for an address.

    def __fspath__(self) -> str:
        return str(self._path)

    def __str__(self) -> str:
        return os.fsencode(self._path).decode(self.ENCODING)


@contextmanager
def opened(file: str | os.PathLike[str] | bytes, mode: Any = "r", **options: Any) -> Iterator[Any]:
    """Open a path, or the content of a file, with the NetCDF library and for this thread alone."""
    if isinstance(file, bytes):
        options["memory"] = file
    name = "content" if isinstance(file, bytes) else _Name(file)
    with LOCK, netCDF4.Dataset(name, mode, encoding=_Name.ENCODING, **options) as dataset:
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
            if steps != slice(None) and isinstance(variable.chunking(), list):
                # The library would keep each variable's unpacked chunks until the file is closed.
                variable.set_var_chunk_cache(size=1)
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
        kind = variable.dtype
        if kind.kind == "f" and not isinstance(variable, xr.IndexVariable):
            # Some bit patterns are signalling NaNs, which warn wherever they are used.
            variable.values = np.where(np.isnan(variable.values), kind.type("nan"), variable.values)
        # What was never written holds the default fill value, which xarray does not mask.
        if kind.kind in "if" and kind.itemsize > 1 and "_FillValue" not in variable.attrs:
            fill = kind.type(netCDF4.default_fillvals[kind.str[1:]])
            if (variable.values == fill).any():
                variable.attrs["_FillValue"] = fill
    return xr.decode_cf(stored, decode_timedelta=False).load().drop_encoding()
