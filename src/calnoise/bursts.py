"""The burst dataset: what every reader returns and what the noise analysis takes."""

from collections.abc import Sequence
from enum import IntFlag
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from calnoise._flags import flag_attributes
from calnoise.errors import InputError

VIEWS = ("space", "warm")
MAX_SAMPLES = 128
"""The longest burst: work and memory grow with the square of its length."""


class ScanFlag(IntFlag):
    """Bits of ``scan_flags(scan)``: what the input says of a whole scan."""

    DO_NOT_USE = 1
    BAD_TIME = 2
    OFF_TARGET = 4
    DOUBTED_TIME = 8


class BurstFlag(IntFlag):
    """Bits of ``burst_flags(channel, scan)``: what the input says of one channel's bursts."""

    SPACE_DO_NOT_USE = 1
    WARM_DO_NOT_USE = 2
    SUNLIGHT = 4
    MOON = 8
    SPACE_INCOMPLETE = 16
    WARM_INCOMPLETE = 32


PLACES = {
    name: {"standard_name": name, "long_name": f"{text} below the satellite", "units": units}
    for name, text, units in (
        ("latitude", "latitude", "degrees_north"),
        ("longitude", "longitude", "degrees_east"),
        ("solar_zenith_angle", "solar zenith angle", "degree"),
    )
}
"""The attributes of the variables that say where a scan was made."""

_COUNTS = ("channel", "scan", "sample")
_VARIABLES: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "space_counts": (_COUNTS, {"long_name": "space view counts", "units": "count"}),
    "warm_counts": (_COUNTS, {"long_name": "warm target counts", "units": "count"}),
    "prt_counts": (
        ("scan", "prt_reading"),
        {"long_name": "readings of the thermometer sampled on this scan", "units": "count"},
    ),
    "warm_temperature": (
        ("channel", "scan"),
        {"long_name": "temperature of the warm target", "units": "K"},
    ),
    "gain": (("channel", "scan"), {"long_name": "gain", "units": "count K-1"}),
    "radiance_gain": (
        ("channel", "scan"),
        {"long_name": "counts for each unit of radiance", "units": "count mW-1 m2 sr cm-1"},
    ),
    "reflectance_slope": (
        ("channel", "scan"),
        {"long_name": "albedo for each count, in dark scenes", "units": "percent count-1"},
    ),
    **{name: (("scan",), attrs) for name, attrs in PLACES.items()},
    "scan_flags": (
        ("scan",),
        {"long_name": "faults of the whole scan", **flag_attributes(ScanFlag, np.uint8)},
    ),
    "burst_flags": (
        ("channel", "scan"),
        {"long_name": "faults of one channel", **flag_attributes(BurstFlag, np.uint8)},
    ),
    "orbit_index": (("scan",), {"long_name": "number of the orbit file that holds the scan"}),
}


def make_bursts(
    space_counts: ArrayLike,
    warm_counts: ArrayLike,
    time: ArrayLike,
    channels: Sequence[str],
    *,
    platform: str,
    instrument: str,
    scan_period: float,
    prt_counts: ArrayLike | None = None,
    warm_temperature: ArrayLike | None = None,
    gain: ArrayLike | None = None,
    radiance_gain: ArrayLike | None = None,
    reflectance_slope: ArrayLike | None = None,
    scan_flags: ArrayLike | None = None,
    burst_flags: ArrayLike | None = None,
    latitude: ArrayLike | None = None,
    longitude: ArrayLike | None = None,
    solar_zenith_angle: ArrayLike | None = None,
    attrs: dict[str, Any] | None = None,
) -> xr.Dataset:
    """Build a burst dataset from plain arrays.

    Parameters
    ----------
    space_counts, warm_counts : (channel, scan, sample)
        Counts; NaN where not measured.
    time : (scan,) datetime64
        UTC; NaT where the input's time is impossible.
    channels
        One name a channel.
    platform, instrument
        Such as ``NOAA-17`` and ``AVHRR``. Any other instrument gets results in counts, and in
        kelvin too if ``gain`` is given.
    scan_period
        Seconds from one scan to the next.
    prt_counts : (scan, prt_reading), optional
        The AVHRR's thermometer words.
    warm_temperature : (channel, scan), optional
        K. Wins over ``prt_counts``.
    gain : (channel, scan), optional
        Counts per kelvin. Wins over both.
    radiance_gain : (channel, scan), optional
        Counts per mW m-2 sr-1 cm. It gives ``nedn`` to a channel that has no gain in kelvin.
    reflectance_slope : (channel, scan), optional
        % albedo a count in dark scenes, for the solar channels; NaN for the others.
    scan_flags : (scan,), optional
    burst_flags : (channel, scan), optional
        Faults that the input reports; ``docs/formats.md`` lists the bits.
    latitude, longitude, solar_zenith_angle : (scan,), optional
        Of the point below the satellite, in degrees; NaN where not known. The analysis works out a
        missing angle from the position and the time.
    attrs
        Further global attributes.
    """
    given = {
        "space_counts": space_counts,
        "warm_counts": warm_counts,
        "prt_counts": prt_counts,
        "warm_temperature": warm_temperature,
        "gain": gain,
        "radiance_gain": radiance_gain,
        "reflectance_slope": reflectance_slope,
        "scan_flags": scan_flags,
        "burst_flags": burst_flags,
        "latitude": latitude,
        "longitude": longitude,
        "solar_zenith_angle": solar_zenith_angle,
    }
    identity = {"platform": platform, "instrument": instrument, "scan_period": scan_period}
    try:
        dataset = xr.Dataset(
            {
                name: (_VARIABLES[name][0], values, _VARIABLES[name][1])
                for name, values in given.items()
                if values is not None
            },
            coords={"time": ("scan", time), "channel_name": ("channel", list(channels))},
            attrs=identity | (attrs or {}),
        )
    except ValueError as error:
        raise InputError("burst dataset", f"the arrays do not fit together: {error}") from None
    return check_bursts(dataset)


def check_bursts(dataset: xr.Dataset, name: str = "burst dataset") -> xr.Dataset:
    """Return the dataset with dimensions in order and channels indexed, or say what is wrong.

    Lazy counts stay lazy.
    """
    for variable in ("space_counts", "warm_counts", "time"):
        if variable not in dataset.variables:
            raise InputError(name, f"the variable '{variable}' is missing")
    labels = "channel_name" if "channel_name" in dataset.variables else "channel"
    if labels in dataset.variables and "channel" not in dataset.dims:
        raise InputError(name, "it has no dimension 'channel'; select with a list, as in ['4']")
    if labels not in dataset.variables or dataset.variables[labels].dims != ("channel",):
        raise InputError(name, "the variable 'channel_name(channel)' is missing")
    time = dataset.variables["time"]
    if time.dims != ("scan",) or time.dtype.kind != "M":
        raise InputError(name, "'time' must hold one date and time a scan")

    variables = {}
    for variable, (dims, attrs) in _VARIABLES.items():
        if variable in dataset.variables:
            variables[variable] = _conform(dataset.variables[variable], variable, dims, name)
            variables[variable].attrs = attrs | variables[variable].attrs
    channels, scans, samples = variables["space_counts"].shape
    if not channels or not scans:
        raise InputError(name, "it holds no scans" if channels else "it holds no channels")
    if not 1 <= samples <= MAX_SAMPLES:
        raise InputError(name, f"a burst needs 1 to {MAX_SAMPLES} samples, not {samples}")

    names = [_label(value) for value in dataset.variables[labels].values]
    if len(set(names)) < len(names):
        raise InputError(name, f"channel names repeat: {', '.join(names)}")
    others = dataset.data_vars.variables.items()
    return xr.Dataset(
        {key: value for key, value in others if key not in (labels, "time")} | variables,
        coords={
            "time": ("scan", time.values.astype("datetime64[ns]"), {"standard_name": "time"}),
            "channel": names,
            "channel_name": ("channel", names, {"long_name": "channel"}),
        },
        attrs=dataset.attrs | _identity(dataset.attrs, name),
    )


def _conform(variable: xr.Variable, label: str, dims: tuple[str, ...], name: str) -> xr.Variable:
    if set(variable.dims) != set(dims):
        found = ", ".join(map(str, variable.dims))
        raise InputError(name, f"'{label}' must be on ({', '.join(dims)}), not ({found})")
    if variable.dtype.kind not in "iuf":
        raise InputError(name, f"'{label}' must hold numbers, not {variable.dtype}")
    return variable.transpose(*dims)


def _label(value: Any) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.strip()


def _identity(attrs: dict[Any, Any], name: str) -> dict[str, Any]:
    for key in ("platform", "instrument", "scan_period"):
        if not str(attrs.get(key, "")).strip():
            raise InputError(name, f"the attribute '{key}' is missing")
    try:
        period = float(attrs["scan_period"])
    except (TypeError, ValueError):
        period = np.nan
    if not 1e-6 <= period <= 1e7:
        raise InputError(name, f"'scan_period' must be in seconds, not {attrs['scan_period']!r}")
    return {
        "platform": str(attrs["platform"]).strip(),
        "instrument": str(attrs["instrument"]).strip(),
        "scan_period": period,
    }
