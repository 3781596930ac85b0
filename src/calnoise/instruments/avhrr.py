"""The AVHRR, from TIROS-N to Metop-C: NOAA's thermal calibration (KLM User's Guide, section 7)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calnoise.config import Calibration
from calnoise.instruments.avhrr_constants import built_in, check_replacements, constants_for
from calnoise.instruments.avhrr_thermometers import (
    Readings,
    mean_temperature,
    reading_variance,
    thermometer_readings,
)
from calnoise.instruments.base import Floats, Instrument
from calnoise.instruments.platforms import platform_name

WITHOUT_CHANNEL_5 = ("TIROS-N", "NOAA-6", "NOAA-8", "NOAA-10")
THIRD_GENERATION = (*(f"NOAA-{n}" for n in range(15, 20)), "Metop-A", "Metop-B", "Metop-C")
"""The platforms of AVHRR/3, which has channel 3a."""

_C1 = 1.1910427e-5  # mW m-2 sr-1 cm4
_C2 = 1.4387752  # cm K
_SPECIFIED_NEDT = 0.12  # K, for AVHRR/3 at a scene of 300 K
_SPECIFIED_SNR = {"1": 9.0, "2": 9.0, "3a": 20.0}  # For AVHRR/3 at 0.5 % albedo; NWP SAF and ESA.
LEAST_CONTRAST = 10.0  # counts from space to the warm target; a working channel has over 100
# The same while the mirror shows the targets. TIROS-N, NOAA-17 and NOAA-18 have 133 to 340 counts
# in channel 3b and over 500 in the others; a target at 275 K would leave about 70 and 400.
_LEAST_ON_TARGET = {"3b": 60.0, "4": 200.0, "5": 200.0}


def channel_names(platform: str) -> tuple[str, ...]:
    """Return the channels of a platform's AVHRR. Channel 3 of the older ones is ``3b``."""
    if platform in THIRD_GENERATION:
        return ("1", "2", "3a", "3b", "4", "5")
    return ("1", "2", "3b", "4") if platform in WITHOUT_CHANNEL_5 else ("1", "2", "3b", "4", "5")


class Avhrr(Instrument):
    """An AVHRR. A channel or platform without constants gets NaN."""

    block_scans = 1000
    count_limits = (0.0, 1023.0)
    code_unevenness = 0.04  # Two orbits of NOAA-17 gave 3.3 to 4.3 % in its thermal channels.
    temperature_limits = (230.0, 350.0)
    headline = "nedt_corrected"
    specified_for = "pixel_nedt"
    other_nedts = ("nedt", "scan_nedt")
    slow_noise = False
    usual_window = 51  # As in pygac and PATMOS-x.
    # Against the warm target, the sunlit Moon is ten times as bright at 3.7 µm as at 11 µm.
    short_wave_channels = ("3b", "3B", "3")

    def __init__(
        self, platform: str, channels: Sequence[str], scan_period: float, settings: Calibration
    ) -> None:
        super().__init__(platform_name(platform), channels, scan_period, settings)
        constants, replaced = constants_for(self.platform, settings.constants)
        self.thermometers = constants.get("thermometers", [])
        self._names = [self.usual_name(name) for name in self.channels]
        tables = [constants.get(f"channel_{name}", {}) for name in self._names]

        def column(key: str) -> Floats:
            return np.array([[table.get(key, np.nan)] for table in tables], np.float64)

        self._wavenumber = column("wavenumber")
        self._band_offset = column("band_offset")
        self._band_slope = column("band_slope")
        self.space_radiance = column("space_radiance")
        terms = [table.get("nonlinearity", [np.nan] * 3) for table in tables]
        self.nonlinearity = np.array(terms, np.float64).T[:, :, None]
        self.constants_source = _source(self.platform, replaced)

    @classmethod
    def channels_on(cls, platform: str) -> tuple[str, ...]:
        return channel_names(platform)

    @classmethod
    def usual_name(cls, channel: str) -> str:
        return {"3": "3b"}.get(channel, channel.lower())

    @classmethod
    def check_constants(cls, where: str, by_platform: Mapping[str, Any]) -> None:
        check_replacements(by_platform, where)

    def earth_samples(self) -> int:
        """A GAC pixel is the mean of four samples, and only GAC scans are half a second apart."""
        return 4 if self.scan_period > 0.4 else 1

    def is_thermal(self) -> NDArray[np.bool_]:
        return np.isin(self._names, ("3b", "4", "5"))

    def least_contrast(self) -> Floats:
        return -np.array([_LEAST_ON_TARGET.get(name, np.nan) for name in self._names])

    def specified_nedt(self) -> Floats:
        applies = self.platform in THIRD_GENERATION and self.settings.scene_temperature == 300
        return np.where(self.is_thermal() & applies, _SPECIFIED_NEDT, np.nan)

    def specified_snr(self) -> Floats:
        limits = _SPECIFIED_SNR if self.platform in THIRD_GENERATION else {}
        return np.array([limits.get(name, np.nan) for name in self._names])

    def warm_temperature(self, prt_counts: Floats, seconds: Floats) -> Floats:
        return mean_temperature(self.thermometer_readings(prt_counts, seconds), seconds)

    def thermometer_readings(self, prt_counts: Floats, seconds: Floats) -> list[Readings]:
        """Return the usable readings of each thermometer, in K."""
        return thermometer_readings(prt_counts, seconds, self.scan_period, self.thermometers)

    def read_thermometers(self, prt_counts: Floats, seconds: Floats) -> tuple[Floats, Floats]:
        readings = self.thermometer_readings(prt_counts, seconds)
        variance = reading_variance(prt_counts, readings, self.thermometers)
        return mean_temperature(readings, seconds), variance

    def warm_radiance(self, temperature: Floats) -> Floats:
        exponent = _C2 * self._wavenumber / self._band_temperature(temperature)
        return _C1 * self._wavenumber**3 / np.expm1(exponent)

    def gain(self, space: Floats, warm: Floats, temperature: Floats) -> Floats:
        """Return counts per kelvin at the reference scene, through the non-linearity."""
        contrast = np.where(space - warm >= LEAST_CONTRAST, space - warm, np.nan)
        return contrast * self.gain_per_contrast(temperature)

    def gain_per_contrast(self, temperature: Floats) -> Floats:
        """Return the gain in K-1 for each count between space and a warm target at that K."""
        scene = np.full((len(self.channels), 1), self.settings.scene_temperature)
        return self.response(scene) / self.radiance_span(temperature)

    def response(self, scene: Floats) -> Floats:
        """Return the change of linear radiance for each kelvin of the scene."""
        radiance = self.warm_radiance(scene)
        effective = self._band_temperature(scene)
        exponent = _C2 * self._wavenumber / effective
        radiance_per_kelvin = (
            radiance * self._band_slope * exponent / effective / -np.expm1(-exponent)
        )
        # The slope of N + b0 + b1 N + b2 N^2 at the N where it equals the scene's radiance.
        b0, b1, b2 = self.nonlinearity
        stretch = np.sqrt(_positive((1 + b1) ** 2 + 4 * b2 * (radiance - b0)))
        return radiance_per_kelvin / stretch

    def radiance_span(self, temperature: Floats) -> Floats:
        """Return the warm target's radiance less that of space, in mW m-2 sr-1 cm."""
        return _positive(self.warm_radiance(temperature) - self.space_radiance)

    def _band_temperature(self, temperature: Floats) -> Floats:
        possible = np.where((temperature >= 100) & (temperature <= 500), temperature, np.nan)
        return _positive(self._band_offset + self._band_slope * possible)


def _positive(values: ArrayLike) -> Floats:
    return np.where(np.greater(values, 0), values, np.nan)


def _source(platform: str, replaced: list[str]) -> str:
    if platform not in built_in():
        return "the settings" if replaced else f"none: no AVHRR constants are known for {platform}"
    source = "NOAA, as compiled by PATMOS-x (version 2023)"
    if platform == "Metop-B":
        source += ", with its own space radiance and non-linearity in place of Metop-A's"
    return f"{source}; from the settings: {', '.join(replaced)}" if replaced else source
