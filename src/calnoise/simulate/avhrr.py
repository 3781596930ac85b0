"""AVHRR orbits with known noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from calnoise.bursts import VIEWS, make_bursts
from calnoise.config import Calibration
from calnoise.errors import SettingsError
from calnoise.instruments.avhrr import Avhrr, channel_names
from calnoise.instruments.avhrr_constants import SLOPE_RANGE, SOLAR, built_in
from calnoise.instruments.avhrr_thermometers import CYCLE, SCANS_PER_SECOND
from calnoise.instruments.base import Floats
from calnoise.instruments.platforms import platform_name
from calnoise.readers.avhrr.layouts import SAMPLES, SCAN_PERIODS
from calnoise.simulate.colour import ALPHA_RANGE, power_law_bursts
from calnoise.simulate.track import ground_track

ORBIT_SECONDS = 6120.0
Spans = Sequence[tuple[int, int]]

_LEVELS = {"3b": (990.4, 820.0), "4": (991.2, 420.0), "5": (989.7, 400.0)}
_SOLAR_LEVELS = (39.6, np.nan)
_THERMOMETER_OFFSETS = (0.2, 0.1, -0.3, 0.0)  # K
_THERMOMETER_NOISE = 0.3  # counts
_YEARS_IN_SERVICE = {
    "TIROS-N": 1980, "NOAA-6": 1981, "NOAA-7": 1983, "NOAA-8": 1984, "NOAA-9": 1986,
    "NOAA-10": 1988, "NOAA-11": 1990, "NOAA-12": 1993, "NOAA-14": 1997, "Metop-C": 2020,
    "Metop-B": 2015,
}  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Noise:
    """The noise and level of one channel, in counts, before rounding.

    Attributes
    ----------
    allan_deviation
        Within a burst, in both views.
    alpha
        The exponent of the spectrum: 2 violet, 1 blue, 0 white, -1 pink, -2 red.
    space_level, warm_level
        The middle of each view's swing around the orbit. By default typical of the channel.
    space_drift, warm_drift
        That swing, peak to peak. By default the warm view follows the target's radiance.
    pattern
        Fixed offsets of the first samples of every burst.
    scan_offset
        The standard deviation of an offset that a whole burst shares.
    shot
        The deviation's swing around the orbit, peak to peak, as a share of itself. If positive, it
        is greatest where the target is warmest.
    day_factor
        The deviation is so many times larger where the Sun is above the horizon.
    loud, loud_factor
        Ranges of scans (first, one past the last) in which the deviation is that many times larger.
    """

    allan_deviation: float = 0.4
    alpha: float = 0.0
    space_level: float | None = None
    warm_level: float | None = None
    space_drift: float = 0.6
    warm_drift: float | None = None
    pattern: Sequence[float] = ()
    scan_offset: float = 0.0
    shot: float = 0.0
    day_factor: float = 1.0
    loud: Spans = ()
    loud_factor: float = 10.0

    def __post_init__(self) -> None:
        for name in ("allan_deviation", "scan_offset", "day_factor", "loud_factor"):
            _check(name, getattr(self, name), 0, 1000)
        for name in ("space_level", "warm_level", "space_drift", "warm_drift"):
            _check(name, getattr(self, name) or 0, 0 if "level" in name else -1023, 1023)
        _check("alpha", self.alpha, *ALPHA_RANGE)
        _check("shot", self.shot, -2, 2)
        _check("the length of pattern", len(self.pattern), 0, SAMPLES)
        for offset in self.pattern:
            _check("pattern", offset, -1023, 1023)


class Simulation(NamedTuple):
    """A simulated orbit, and what went into it."""

    bursts: xr.Dataset
    truth: xr.Dataset


def simulate_avhrr(
    platform: str = "NOAA-19",
    *,
    noise: Noise | Mapping[str, Noise] | None = None,
    scans: int | None = None,
    data_type: str = "GAC",
    start: str | datetime | np.datetime64 | None = None,
    temperature: float = 288.0,
    temperature_swing: float = 2.0,
    gaps: Spans = (),
    channel_3a: Spans = (),
    located: bool = False,
    reflectance_slopes: Mapping[str, float] | None = None,
    orbit: int = 0,
    seed: int = 0,
) -> Simulation:
    """Simulate the calibration bursts of one AVHRR file.

    Parameters
    ----------
    platform
        Any of the 17, such as ``NOAA-19`` or ``TIROS-N``.
    noise
        For all channels, or by channel name; a channel that is not named gets ``Noise()``.
    scans
        Before gaps are taken out. By default one orbit of 102 minutes.
    data_type
        ``GAC`` (2 scans a second), or ``LAC``, ``HRPT`` or ``FRAC`` (6).
    start
        UTC of the first scan of orbit 0. By default 1 March of a year of the platform's service.
    temperature, temperature_swing
        The warm target's mean, and its swing around the orbit peak to peak, in K.
    gaps, channel_3a
        Ranges of scans (first, one past the last) that are missing, and in which 3a is on.
    located
        Give the bursts a position and a solar zenith angle, of an afternoon orbit.
    reflectance_slopes
        % albedo a count, by the name of a solar channel. By default the bursts have none.
    orbit
        Each orbit begins where the one before it ends, and has noise of its own.
    seed
        The same arguments and seed give the same counts.

    Returns
    -------
    Simulation
        ``bursts`` is the burst dataset. ``truth`` has ``allan_deviation`` (channel, scan),
        ``level`` (channel, view, scan), ``spectral_exponent`` (channel), ``warm_temperature``
        (scan) in K, and ``gain`` (channel, scan) in counts per kelvin at 300 K.
    """
    platform = platform_name(platform)
    if platform not in built_in():
        raise SettingsError(f"no AVHRR flew on '{platform}'; choose from {', '.join(built_in())}")
    if data_type.upper() not in SCAN_PERIODS:
        raise SettingsError(f"the data type is one of {', '.join(SCAN_PERIODS)}, not '{data_type}'")
    period = SCAN_PERIODS[data_type.upper()]
    scans = round(ORBIT_SECONDS / period) if scans is None else scans
    _check("scans", scans, 1, 1_000_000)
    _check("orbit", orbit, 0, 1_000_000)
    _check("seed", seed, 0, np.inf)
    _check("the lowest temperature", temperature - abs(temperature_swing) / 2, 280, 320)
    _check("the highest temperature", temperature + abs(temperature_swing) / 2, 280, 320)

    index = np.flatnonzero(~_inside("gaps", gaps, np.arange(scans)))
    if not len(index):
        raise SettingsError("the gaps leave no scan")
    seconds = (index + orbit * scans).astype(np.float64) * period
    time = _times(start, platform, seconds)
    cycle = np.sin(2 * np.pi * seconds / ORBIT_SECONDS) / 2
    kelvin = temperature + temperature_swing * cycle
    below = ground_track(time, seconds, ORBIT_SECONDS)
    by_day = below["solar_zenith_angle"] < 90
    solar = _inside("channel_3a", channel_3a, index)
    noises = _by_channel(platform, noise, bool(solar.any()))

    avhrr = Avhrr(platform, list(noises), period, Calibration())
    every_kelvin = np.tile(kelvin, (len(noises), 1))
    brightness = avhrr.radiance_span(every_kelvin)
    brightness /= avhrr.radiance_span(np.full((len(noises), 1), temperature))
    level = np.empty((len(noises), len(VIEWS), len(index)))
    deviation = np.empty((len(noises), len(index)))
    counts = np.empty((len(VIEWS), len(noises), len(index), SAMPLES), np.float32)
    for row, (name, own) in enumerate(noises.items()):
        level[row] = _levels(name, own, cycle, brightness[row])
        loudness = np.where(_inside("loud", own.loud, index), own.loud_factor, 1.0)
        loudness[by_day] *= own.day_factor
        deviation[row] = own.allan_deviation * (1 + own.shot * cycle) * loudness
        if name in ("3a", "3b"):
            off = solar != (name == "3a")
            level[row, :, off] = deviation[row, off] = np.nan
        rng = np.random.default_rng([seed, orbit, *name.encode()])
        for view in range(len(VIEWS)):
            counts[view, row] = _draw(rng, own, level[row, view], deviation[row])

    bursts = make_bursts(
        counts[0],
        counts[1],
        time,
        list(noises),
        platform=platform,
        instrument="AVHRR",
        scan_period=period,
        prt_counts=_prt_counts(np.random.default_rng([seed, orbit]), avhrr, kelvin, seconds),
        reflectance_slope=_slopes(reflectance_slopes, list(noises), len(index)),
        attrs={"simulated": "true", "source": f"simulated {platform} AVHRR calibration counts"},
        **(below if located else {}),
    )
    gain = avhrr.gain(level[:, 0], level[:, 1], every_kelvin)
    truth = {
        "allan_deviation": (("channel", "scan"), deviation, {"units": "count"}),
        "level": (("channel", "view", "scan"), level, {"units": "count"}),
        "spectral_exponent": ("channel", [float(own.alpha) for own in noises.values()]),
        "warm_temperature": ("scan", kelvin, {"units": "K"}),
        "gain": (("channel", "scan"), gain, {"units": "count K-1"}),
    }
    coords = {"channel": list(noises), "view": list(VIEWS), "time": ("scan", time)}
    return Simulation(bursts, xr.Dataset(truth, coords))


def _check(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise SettingsError(f"{name} must be from {low} to {high}, not {value}")


def _inside(name: str, spans: Spans, index: NDArray[np.intp]) -> NDArray[np.bool_]:
    inside = np.zeros(len(index), bool)
    for first, stop in spans:
        if not 0 <= first < stop:
            raise SettingsError(f"{name}: {first}:{stop} is not a rising range of scans")
        inside |= (index >= first) & (index < stop)
    return inside


def _times(
    start: str | datetime | np.datetime64 | None, platform: str, seconds: Floats
) -> NDArray[np.datetime64]:
    try:
        first = pd.Timestamp(start or f"{_YEARS_IN_SERVICE.get(platform, 2010)}-03-01")
    except ValueError:
        raise SettingsError(f"start must be such as 2010-03-01T12:00, not '{start}'") from None
    _check("the year", first.year, 1978, 2100 - int(seconds[-1] / 3e7))
    return (
        first.to_datetime64().astype("M8[ms]") + np.rint(seconds * 1e3).astype("m8[ms]")
    ).astype("M8[ns]")


def _by_channel(
    platform: str, noise: Noise | Mapping[str, Noise] | None, with_3a: bool
) -> dict[str, Noise]:
    names = channel_names(platform)
    given = dict.fromkeys(names, noise) if isinstance(noise, Noise) else dict(noise or {})
    for name in [*given, *["3a"] * with_3a]:
        if name not in names:
            raise SettingsError(f"{platform} has no channel {name!r}, only {', '.join(names)}")
    return {name: given.get(name, Noise()) for name in names if name != "3a" or with_3a}


def _slopes(given: Mapping[str, float] | None, channels: list[str], scans: int) -> Floats | None:
    if not given:
        return None
    for name, slope in given.items():
        if name not in SOLAR:
            raise SettingsError(f"only channels {', '.join(SOLAR)} have a slope, not {name!r}")
        _check(f"the slope of channel {name}", slope, *SLOPE_RANGE)
    return np.array([[given.get(name, np.nan)] * scans for name in channels])


def _levels(name: str, noise: Noise, cycle: Floats, brightness: Floats) -> Floats:
    space, warm = _LEVELS.get(name, _SOLAR_LEVELS)
    space = space if noise.space_level is None else noise.space_level
    warm = warm if noise.warm_level is None or name not in _LEVELS else noise.warm_level
    space_level = space + noise.space_drift * cycle
    if noise.warm_drift is None:
        return np.stack([space_level, space_level - (space - warm) * brightness])
    return np.stack([space_level, warm - noise.warm_drift * cycle])


def _draw(rng: np.random.Generator, noise: Noise, level: Floats, deviation: Floats) -> Floats:
    if np.isnan(level).all():
        return np.full((len(level), SAMPLES), np.nan)
    analogue = power_law_bursts(rng, len(level), SAMPLES, noise.alpha) * deviation[:, None]
    analogue += (level + noise.scan_offset * rng.standard_normal(len(level)))[:, None]
    analogue[:, : len(noise.pattern)] += noise.pattern
    return np.rint(analogue).clip(0, 1023)


def _prt_counts(
    rng: np.random.Generator, avhrr: Avhrr, kelvin: Floats, seconds: Floats
) -> NDArray[np.float32]:
    thermometer = np.rint(seconds * SCANS_PER_SECOND).astype(np.int64) % CYCLE
    readings = rng.normal(0, _THERMOMETER_NOISE, (len(kelvin), 3))
    codes = np.arange(1024)
    for number, offset in enumerate(_THERMOMETER_OFFSETS, start=1):
        scans = thermometer == number
        scale = polyval(codes, avhrr.thermometers[number - 1])
        readings[scans] += np.interp(kelvin[scans] + offset, scale, codes)[:, None]
    return np.rint(readings).clip(0, 1023).astype(np.float32)
