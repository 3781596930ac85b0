"""The variables that calnoise needs of an ATMS L1A granule, and their clock and units."""

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr

from calnoise.inputs.source import Source
from calnoise.instruments.base import Floats
from calnoise.readers.atms import hdf5

VIEWS = ("cold", "hot")
_BY_VIEW = {
    "rad_cnts": (4, 22),
    "instrument_state": (4,),
    "err_status": (4,),
    "scan_time": (4,),
    "scan_ang": (4,),
}
_SHAPES = {f"{view}_{name}": shape for view in VIEWS for name, shape in _BY_VIEW.items()} | {
    "scan_mid_time": (),
    "moon_ang": (4,),
    "kkav_wl_4wprt": (8,),
    "wg_wl_4wprt": (7,),
}
"""The shape of each variable after its first dimension, the scan."""
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
_MOST_SCANS = 40_000  # More than a day. A granule has 135.
_TAI93 = 12_784 * 86_400 + 27
"""Seconds of IET at the start of 1993: the days since 1958, and the leap seconds until then."""


class Variables:
    """What a granule holds, as floats with NaN for fill. Raises `InputError`.

    Attributes
    ----------
    platforms
        The texts of the attributes that name the satellite.
    absent
        The names of the variables that the file lacks.
    """

    def __init__(self, source: Source) -> None:
        import h5py

        from calnoise.inputs.netcdf import decode

        self._source = source
        with hdf5.opened(source) as file, warnings.catch_warnings(action="ignore"):
            root = h5py.Group(h5py.h5g.open(file, b"/"))
            self.platforms = [_text(root, key) for key in ("product_name_platform", "platform")]
            found = {name: root[name] for name in _SHAPES if name in root}
            self._scans = (getattr(found["cold_rad_cnts"], "shape", None) or (0,))[0]
            if self._scans > _MOST_SCANS:
                raise source.error(f"declares {self._scans} scans, and an L1A granule has 135")
            self._units = {name: _text(stored, "units").lower() for name, stored in found.items()}
            self._decoded = decode(xr.Dataset({n: self._stored(n, v) for n, v in found.items()}))
        self.absent = [name for name in _SHAPES if name not in found]

    def get(self, name: str, default: float = np.nan) -> Floats:
        """Return a variable, or ``default`` throughout if the file lacks it."""
        if name in self.absent:
            return np.full((self._scans, *_SHAPES[name]), default, float)
        values = self._decoded.variables[name].values.astype(float)
        return np.where(np.abs(values) < 1e30, values, np.nan)

    def both_views(self, name: str, default: float = np.nan) -> Floats:
        """Return ``cold_<name>`` and ``hot_<name>`` on (scan, view, sample, ...)."""
        return np.stack([self.get(f"{view}_{name}", default) for view in VIEWS], axis=1)

    def kelvin(self, name: str) -> Floats:
        """Return temperatures, which are stored in Celsius unless their unit says otherwise."""
        return self.get(name) + (0 if self._units.get(name) in ("k", "kelvin") else 273.15)

    def iet(self, name: str) -> Floats:
        """Return times as IET. Like IET, and unlike its CF unit, TAI93 counts leap seconds."""
        units = self._units.get(name, "")
        if "since" in units and not units.startswith("seconds since 1993"):
            raise self._source.error(f"has '{name}' in {units!r}, and not in TAI93 as L1A has")
        return (self.get(name) + _TAI93) * 1e6

    def _stored(self, name: str, stored: Any) -> xr.Variable:
        """Return a variable with its fill value and packing. Without a unit, times stay numbers."""
        shape = (self._scans, *_SHAPES[name])
        if getattr(stored, "shape", None) != shape or stored.dtype.kind not in "iuf":
            raise self._source.error(
                f"is NASA ATMS L1A of an unknown layout: '{name}' is not numbers of shape {shape}"
            )
        self._source.check_size(8 * math.prod(stored.chunks or shape), "declares")
        attrs = {key: np.squeeze(stored.attrs[key])[()] for key in _PACKING if key in stored.attrs}
        if stored.dtype.kind == "u":
            attrs.setdefault("_FillValue", np.iinfo(stored.dtype).max)
        return xr.Variable(
            [f"axis{at}_of_{size}" for at, size in enumerate(shape)], stored[...], attrs
        )


def _text(holder: Any, key: str) -> str:
    value = np.ravel(holder.attrs.get(key, ""))
    if not value.size:
        return ""
    return value[0].decode("latin-1") if isinstance(value[0], bytes) else str(value[0])
