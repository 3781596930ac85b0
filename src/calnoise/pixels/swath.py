"""A swath of brightness temperatures, under the names that its makers use."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from calnoise.errors import SettingsError
from calnoise.instruments import Instrument

_CHANNELS = ("channel", "channel_name", "bands", "band")
_TIMES = ("time", "times", "acq_time")
_LINES = ("y", "line", "scan", "scanline", "scan_line", "scan_line_index")
_KELVIN = ("k", "kelvin", "kelvins", "degk", "deg_k")


@dataclass(frozen=True)
class Swath:
    """The temperatures as they were given, and what their dimensions mean."""

    kelvin: xr.DataArray
    channels: xr.Variable
    """Their labels, on one dimension or none."""
    time: xr.Variable | None
    line_dim: Hashable | None
    element_dims: tuple[Hashable, ...]

    @property
    def labels(self) -> np.ndarray:
        return self.channels.values.reshape(-1)

    def line_seconds(self) -> np.ndarray:
        """Return each line's time in seconds from some origin; NaN where it has none."""
        if self.time is None or self.line_dim not in self.time.dims:
            return np.full(self.kelvin.sizes.get(self.line_dim, 1), np.nan)
        time = self.time.isel(dict.fromkeys(set(self.time.dims) - {self.line_dim}, 0)).values
        known = time[~np.isnat(time)]
        return np.asarray((time - (known[0] if known.size else time)) / np.timedelta64(1, "s"))

    def line_period(self) -> float:
        """Return the usual seconds from line to line; NaN if they are not known."""
        steps = np.abs(np.diff(self.line_seconds()))
        return float(np.median(steps[steps > 0])) if (steps > 0).any() else np.nan


def swath_of(given: Any) -> Swath:
    """Return the swath in a DataArray, or in pygac's dataset, or say what it lacks."""
    if isinstance(given, xr.Dataset) and "channels" in given.data_vars:
        given = given["channels"]
    if not isinstance(given, xr.DataArray):
        raise SettingsError(
            f"brightness_temperature is an xarray.DataArray in kelvin, not a {type(given).__name__}"
        )
    if given.dtype.kind not in "fiu":
        raise SettingsError(f"brightness_temperature must hold numbers, not {given.dtype}")
    if not given.size:
        raise SettingsError("brightness_temperature holds no pixels")
    if (units := str(given.attrs.get("units", "K"))).strip().lower() not in _KELVIN:
        raise SettingsError(
            f"brightness_temperature must be in kelvin, but its units are '{units}'"
        )
    channels = _channels(given)
    dims = [dim for dim in given.dims if dim not in channels.dims]
    time = _time(given)
    along = [dim for dim in dims if time is not None and dim in time.dims]
    if time is not None and len(along) > 1:  # Each pixel has a time, and lines lie further apart.
        along.sort(key=partial(_usual_step, time), reverse=True)
    chosen = along or dims
    line_dim = next((dim for dim in chosen if dim in _LINES), next(iter(chosen), None))
    if line_dim is not None and (time is None or (not along and len(dims) > 1)):
        spread = _from_start_to_end(given, line_dim)
        time = time if spread is None else spread
    return Swath(given, channels, time, line_dim, tuple(dim for dim in dims if dim != line_dim))


def places_among(labels: Sequence[Any], instrument: Instrument) -> np.ndarray:
    """Return where each label is among the instrument's channels; -1 where it is not."""

    def usual(label: Any) -> str:
        text = label.decode() if isinstance(label, bytes) else str(label)
        text = text.strip().removesuffix(".0")
        return instrument.usual_name(str(int(text)) if text.isdecimal() else text).lower()

    places = {usual(name): place for place, name in enumerate(instrument.channels)}
    found = np.array([places.get(usual(label), -1) for label in labels], np.int64)
    if not (found >= 0).any():
        raise SettingsError(
            f"none of the channels {', '.join(map(str, labels))} is in the product, which has "
            f"{', '.join(instrument.channels)}"
        )
    if "0" not in places and "0" in map(usual, labels):
        raise SettingsError(
            "channels go by their names, not by their places from 0: the product has "
            + ", ".join(instrument.channels)
        )
    return found


def _in_memory(coordinate: xr.DataArray) -> xr.Variable:
    """Read a coordinate. It is not worth a pool of workers, unless a cluster holds it."""
    on_a_cluster = dask.config.get("scheduler", None) in ("dask.distributed", "distributed")
    variable = coordinate.variable.to_base_variable()
    return variable.compute() if on_a_cluster else variable.compute(scheduler="synchronous")


def _channels(given: xr.DataArray) -> xr.Variable:
    for name in _CHANNELS:
        if name in given.coords and given[name].ndim <= 1:
            return _in_memory(given[name])
    if "name" in given.attrs and given.ndim <= 2:  # satpy has an array for each channel.
        return xr.Variable((), str(given.attrs["name"]))
    raise SettingsError(
        "brightness_temperature needs a coordinate 'channel' with the names of its channels, as "
        "in .assign_coords(channel='4')"
    )


def _time(given: xr.DataArray) -> xr.Variable | None:
    """Return the coordinate of dates that says most: one along the lines before a single date."""
    dated = [name for name, own in given.coords.items() if own.dtype.kind == "M"]
    if not dated:
        return None
    name = min(dated, key=lambda name: (given[name].ndim == 0, name not in _TIMES))
    return _in_memory(given[name]).astype("M8[ns]")


def _usual_step(time: xr.Variable, dim: Hashable) -> float:
    steps = np.abs(np.diff(time.values, axis=time.dims.index(dim)) / np.timedelta64(1, "s"))
    known = steps[np.isfinite(steps)]
    return float(np.median(known)) if known.size else 0.0


def _from_start_to_end(given: xr.DataArray, line_dim: Hashable) -> xr.Variable | None:
    """Spread the lines evenly over satpy's ``start_time`` and ``end_time``."""
    try:
        start, end = (np.datetime64(given.attrs[f"{side}_time"], "ns") for side in ("start", "end"))
    except (KeyError, ValueError):
        return None
    return xr.Variable(
        (line_dim,), start + np.linspace(0, 1, given.sizes[line_dim]) * np.timedelta64(end - start)
    )
