"""The High-resolution Infrared Radiation Sounder: HIRS/2, /3 and /4, from TIROS-N to Metop-B.

HIRS views space and its warm target once in 40 lines, so a "scan" here is one such cycle.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calnoise.config import Calibration
from calnoise.instruments import constants, planck
from calnoise.instruments.base import Floats, Instrument
from calnoise.instruments.platforms import platform_name

CHANNELS = tuple(str(number) for number in range(1, 21))
THERMAL_CHANNELS = CHANNELS[:19]
"""Channel 20 sees visible light."""
_SOLAR = "channel_20"
LINE_PERIOD = 6.4
SCAN_PERIOD = 40 * LINE_PERIOD
"""Seconds from one calibration cycle to the next."""
SECOND_GENERATION = ("TIROS-N", *(f"NOAA-{number}" for number in range(6, 15)))
THIRD_GENERATION = ("NOAA-15", "NOAA-16", "NOAA-17")
FOURTH_GENERATION = ("NOAA-18", "NOAA-19", "Metop-A", "Metop-B")
"""The platforms of HIRS/4, whose warm target has five thermometers. The earlier ones have four."""
BAND_RANGES = {"wavenumber": (600.0, 2800.0), "band_offset": (-5.0, 5.0), "band_slope": (0.9, 1.1)}
LEAST_CONTRAST = 50.0
"""Counts from the warm target up to space; the weakest channel of two real orbits has over 400."""

# HIRS/2's, in mW m-2 sr-1 cm, from the NWP SAF's overview of AAPP. None was found for later ones.
_SPECIFIED_NEDN = (
    *(3.0, 0.67, 0.5, 0.31, 0.21, 0.24, 0.2, 0.1, 0.15, 0.2, 0.2, 0.19),
    *(0.006, 0.003, 0.004, 0.002, 0.002, 0.002, 0.001),
)


class Hirs(Instrument):
    """Twenty channels, each with 48 space and 48 warm samples a cycle.

    Constants come from the settings, else from the input, else from the package. A channel that
    has none gets results in counts.
    """

    platforms = (*SECOND_GENERATION, *THIRD_GENERATION, *FOURTH_GENERATION)
    # An orbit has 24 cycles. Blocks of five give the five points that a correlation needs.
    block_scans = 5
    # In 256 s the level moves by up to 30 times the noise, and not along a straight line.
    steady_between_scans = False
    knot_scans = 1
    slow_noise = False
    # The worst sample of a sound orbit of NOAA-19 is 10 counts off. That is the instrument's noise.
    spike_counts = 12.0
    odd_samples = 2
    # Cycles are too few to spare one for a small spike, and too far apart to follow the level.
    screening = ("fading_link", "lone_bursts", "foreign_fill", "contrast")
    count_limits = (-4095.0, 4095.0)
    # The histogram of an orbit's Earth views shows 7 % on NOAA-19, and 11 % on NOAA-15.
    code_unevenness = 0.07
    temperature_limits = (230.0, 350.0)
    # The correction takes the odd-even pickup out with the burst pattern, but Earth views keep it.
    headline = "nedt"
    other_nedts = ("nedt_corrected",)
    beside_headline = ("pixel_nedt", "nedn")
    usual_window = 1

    def __init__(
        self, platform: str, channels: Sequence[str], scan_period: float, settings: Calibration
    ) -> None:
        super().__init__(platform_name(platform), channels, scan_period, settings)
        self.adopt_constants({})
        if self.platform in SECOND_GENERATION:
            self.specified_for = "pixel_nedt"  # That is `nedn` in kelvin.

    @classmethod
    def channels_on(cls, platform: str) -> tuple[str, ...]:
        return CHANNELS

    @classmethod
    def check_constants(cls, where: str, by_platform: Mapping[str, Any]) -> None:
        tables = constants.platform_tables(where, by_platform, cls.platforms)
        for platform, (name, table) in zip(by_platform, tables, strict=True):
            thermometers = thermometer_count(platform_name(platform))
            if isinstance(table, Mapping) and _SOLAR in table:
                solar, table = {_SOLAR: table[_SOLAR]}, {k: table[k] for k in table if k != _SOLAR}
                constants.check_table(name, solar, CHANNELS, constants.SOLAR_RANGES)
            constants.check_table(name, table, THERMAL_CHANNELS, BAND_RANGES, thermometers)

    def adopt_constants(self, given: Mapping[str, Any]) -> None:
        file = "hirs2.toml" if self.platform in SECOND_GENERATION else "hirs.toml"
        built_in = constants.packaged(file).get(self.platform, {})
        replaced = constants.replacements_of(self.platform, self.settings.constants)
        table = constants.overlay(built_in, given, replaced)
        self.thermometers: list[list[float]] = table.get("thermometers", [])
        bands = [table.get(f"channel_{name}", {}) for name in self.channels]
        self._wavenumber, self._band_offset, self._band_slope = (
            np.array([[band.get(key, np.nan)] for band in bands], float) for key in BAND_RANGES
        )
        self.constants_source = _source(self.platform, built_in, given, replaced)

    def is_thermal(self) -> NDArray[np.bool_]:
        return np.isin(self.channels, THERMAL_CHANNELS)

    def has_band(self) -> NDArray[np.bool_]:
        """Say for each channel whether Planck's law can be applied to it."""
        return np.isfinite(self._wavenumber + self._band_offset + self._band_slope)[:, 0]

    def has_own_constants(self) -> NDArray[np.bool_]:
        """Say for each channel whether the settings replace its band, or the thermometers."""
        replaced = constants.replacements_of(self.platform, self.settings.constants)
        bands = [replaced.get(f"channel_{name}", {}).keys() & BAND_RANGES for name in self.channels]
        return np.array([bool(band) or "thermometers" in replaced for band in bands])

    def specified_nedn(self) -> Floats:
        applies = self.platform in SECOND_GENERATION
        limits = dict(zip(THERMAL_CHANNELS, _SPECIFIED_NEDN, strict=True)) if applies else {}
        return np.array([limits.get(name, np.nan) for name in self.channels])

    def specified_nedt(self) -> Floats:
        scene = np.full((len(self.channels), 1), self.settings.scene_temperature)
        return self.specified_nedn() / self.radiance_per_kelvin(scene)[:, 0]

    def least_contrast(self) -> Floats:
        return np.where(self.is_thermal(), -LEAST_CONTRAST, np.nan)

    def warm_radiance(self, temperature: Floats) -> Floats:
        return planck.radiance(self._wavenumber, self._band_temperature(temperature))

    def brightness_temperature(self, radiance: Floats) -> Floats:
        """Return the temperature whose `warm_radiance` this is, both (channel, n)."""
        effective = planck.temperature(self._wavenumber, radiance)
        return (effective - self._band_offset) / self._band_slope

    def radiance_per_kelvin(self, temperature: Floats) -> Floats:
        """Return dB/dT in mW m-2 sr-1 cm K-1 at scenes of that temperature, both (channel, n)."""
        effective = self._band_temperature(temperature)
        return self._band_slope * planck.radiance_slope(self._wavenumber, effective)

    def gain(self, space: Floats, warm: Floats, temperature: Floats) -> Floats:
        """Return counts per kelvin at the reference scene. Counts fall as radiance rises."""
        contrast = np.where(space - warm >= LEAST_CONTRAST, space - warm, np.nan)
        scene = np.full((len(self.channels), 1), self.settings.scene_temperature)
        return contrast / self.warm_radiance(temperature) * self.radiance_per_kelvin(scene)

    def _band_temperature(self, temperature: Floats) -> Floats:
        possible = np.where((temperature >= 100) & (temperature <= 500), temperature, np.nan)
        return self._band_offset + self._band_slope * possible


def thermometer_count(platform: str) -> int:
    """Return the number of thermometers on the warm target of a platform's HIRS."""
    return 4 if platform in SECOND_GENERATION + THIRD_GENERATION else 5


def _source(
    platform: str,
    built_in: constants.Table,
    given: constants.Table,
    replaced: constants.Table,
) -> str:
    """Say where the constants come from."""
    if given.keys() - {"thermometers"}:
        source = "band constants from the level 1b header"
    elif built_in and platform in SECOND_GENERATION:
        source = "band constants as listed by typhon"
    elif built_in.keys() - {"thermometers"}:
        source = f"band constants from a level 1b header of {platform}"
    else:
        source = f"no HIRS band constants are known for {platform}"
    if platform in SECOND_GENERATION and "thermometers" not in {**built_in, **given}:
        source += "; gain from NOAA's calibration in the input"
    else:
        source += "; warm target temperature from the input"
    # The reader makes the temperature, and notes the polynomials that it used. A burst file keeps
    # that temperature whatever the settings say later.
    names = constants.names_in(replaced)
    if "thermometers" in names and replaced["thermometers"] != given.get("thermometers"):
        names.remove("thermometers")
        source += ", not from the thermometers of the settings"
    return f"{source}; from the settings: {', '.join(names)}" if names else source
