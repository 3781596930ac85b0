"""The Advanced Very High Resolution Radiometer (AVHRR), from TIROS-N to Metop-C.

Noise in counts is converted to NEDT with the slope of NOAA's thermal calibration. That is a
two-point calibration on space and the warm target (the internal calibration target, ICT), with a
quadratic correction for the detector's non-linearity:

    B(T)  = c1 w³ / (exp(c2 w / (a + b T)) - 1)
    N_lin = N_S + (B(T_W) - N_S) (C_S - C) / (C_S - C_W)
    N     = N_lin + b0 + b1 N_lin + b2 N_lin²

B is Planck's law at the channel's centroid wavenumber w, with the band correction a
(``band_offset``) and b (``band_slope``). C, C_S and C_W are the counts of the scene, of space and
of the warm target; counts fall as radiance rises. T_W is the warm target's temperature, from
`avhrr_thermometers`. N_S (``space_radiance``) is a fitted constant of the non-linearity correction,
which may be negative. N is the scene's radiance, so N = B(T) at a scene of temperature T.

The gain in counts per kelvin is the magnitude of dC/dT at that scene:

    gain = (C_S - C_W) / (B(T_W) - N_S) * (dB/dT) / (1 + b1 + 2 b2 N_lin)

The warm target is taken to be a perfect black body, and the pre-launch non-linearity to hold in
orbit. Arrays are (channel, n), and radiances are in mW m-2 sr-1 cm.

The calibration is that of the NOAA KLM User's Guide, section 7.1.2.4, as described in
``pygac.calibration.noaa`` of https://github.com/pytroll/pygac. ``tests/instruments/test_avhrr.py``
compares the gain with the slope of pygac's calibration.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calnoise.config import Calibration
from calnoise.instruments.avhrr_constants import (
    built_in_constants,
    check_replacements,
    constants_for,
)
from calnoise.instruments.avhrr_thermometers import (
    ThermometerReadings,
    mean_temperature,
    reading_variance,
    thermometer_readings,
)
from calnoise.instruments.base import Floats, Instrument
from calnoise.instruments.platforms import platform_name
from calnoise.instruments.timing import SampleTiming

WITHOUT_CHANNEL_5 = ("TIROS-N", "NOAA-6", "NOAA-8", "NOAA-10")
THIRD_GENERATION = (*(f"NOAA-{n}" for n in range(15, 20)), "Metop-A", "Metop-B", "Metop-C")
"""The platforms of AVHRR/3, which has channel 3a."""

# The radiation constants as NOAA's calibration states them. They differ from those of `planck` in
# the seventh digit, and are kept so as to reproduce NOAA's radiances.
_C1 = 1.1910427e-5  # mW m-2 sr-1 cm4
_C2 = 1.4387752  # cm K
_SPECIFIED_NEDT = 0.12  # K, for AVHRR/3 at a scene of 300 K
_SPECIFIED_SNR = {"1": 9.0, "2": 9.0, "3a": 20.0}  # For AVHRR/3 at 0.5 % albedo; NWP SAF and ESA.

# Empirical. A channel with fewer counts than this between space and the warm target has no gain; a
# working one has over 100. A lower value would give a dead channel a gain from its noise, and a
# much higher one would deny a weak channel its NEDT.
LEAST_CONTRAST = 10.0
# Empirical. The least contrast, in counts, while the mirror shows the calibration targets. TIROS-N,
# NOAA-17 and NOAA-18 have 133 to 340 counts in channel 3b and over 500 in the others; a target at
# 275 K would leave about 70 and 400. Higher values would screen out valid scans of a cold
# instrument, and lower ones would accept the two views of a stalled mirror.
_MIN_ON_TARGET_CONTRAST = {"3b": 60.0, "4": 200.0, "5": 200.0}
# Derived. It lies between the scan periods of full-resolution data (1/6 s) and GAC (1/2 s); outside
# that range one would be taken for the other.
_MIN_GAC_SCAN_PERIOD = 0.4
_SLOTS_PER_TURN = 6656  # 39,936 samples and six turns of the mirror a second.
# Empirical, in slots. NOAA-17's bursts have offsets that the two views do not share, so these last
# for longer than a burst of 10 slots, and less than the 4,600 between the views. This is about the
# geometric mean. A longer time raises the error of a line's mean, and a shorter one lowers it.
_OFFSET_SLOTS = 200.0
_SHORT_FILE_WINDOW = 3  # pygac's window for a file that is no longer than its usual one.


def channel_names(platform: str) -> tuple[str, ...]:
    """Return the channels of a platform's AVHRR. Channel 3 of the older ones is ``3b``."""
    if platform in THIRD_GENERATION:
        return ("1", "2", "3a", "3b", "4", "5")
    return ("1", "2", "3b", "4") if platform in WITHOUT_CHANNEL_5 else ("1", "2", "3b", "4", "5")


class Avhrr(Instrument):
    """An AVHRR on one platform. A channel or platform without constants gets NaN.

    Attributes
    ----------
    thermometers
        For each of the four thermometers, its polynomial from counts to K, lowest power first.
    space_radiance : (channel, 1)
        N_S, in mW m-2 sr-1 cm.
    nonlinearity : (3, channel, 1)
        The coefficients b0, b1 and b2.
    """

    # Empirical. 1000 scans are 500 s of GAC, about a twelfth of an orbit. The noise is often well
    # under one count, and shorter blocks are unresolved more often; longer ones hide its changes
    # around the orbit.
    block_scans = 1000
    count_limits = (0.0, 1023.0)  # A 10-bit ADC.
    # Empirical. Two orbits of NOAA-17 gave a differential non-linearity of 3.3 to 4.3 % in its
    # thermal channels. A lower value would understate the uncertainties, and a higher one overstate
    # them.
    code_unevenness = 0.04
    # Empirical. The warm target is usually near 288 K. Wider limits would accept corrupt values,
    # and much narrower ones would discard the temperature of an unusually cold or warm instrument.
    temperature_limits = (230.0, 350.0)
    # Quantisation is a large part of the measured noise, so the corrected figure is quoted. The
    # specification applies to a calibrated pixel, which includes the quantisation.
    headline = "nedt_corrected"
    specified_for = "pixel_nedt"
    other_nedts = ("nedt", "scan_nedt")
    slow_noise = False
    usual_window = 51  # The calibration window of pygac and PATMOS-x.
    # Against the warm target, the sunlit Moon is ten times as bright at 3.7 µm as at 11 µm.
    short_wave_channels = ("3b", "3B", "3")

    def __init__(
        self, platform: str, channels: Sequence[str], scan_period: float, settings: Calibration
    ) -> None:
        super().__init__(platform_name(platform), channels, scan_period, settings)
        constants, replaced_names = constants_for(self.platform, settings.constants)
        self.thermometers = constants.get("thermometers", [])
        self._standard_names = [self.usual_name(name) for name in self.channels]
        tables = [constants.get(f"channel_{name}", {}) for name in self._standard_names]

        def constant_by_channel(key: str) -> Floats:
            """Return one constant of every channel as (channel, 1), NaN where it is missing."""
            return np.array([[table.get(key, np.nan)] for table in tables], np.float64)

        self._wavenumber = constant_by_channel("wavenumber")
        self._band_offset = constant_by_channel("band_offset")
        self._band_slope = constant_by_channel("band_slope")
        self.space_radiance = constant_by_channel("space_radiance")
        coefficients = [table.get("nonlinearity", [np.nan] * 3) for table in tables]
        self.nonlinearity = np.array(coefficients, np.float64).T[:, :, None]
        self.constants_source = _describe_constants_source(self.platform, replaced_names)

    @classmethod
    def channels_on(cls, platform: str) -> tuple[str, ...]:
        return channel_names(platform)

    @classmethod
    def usual_name(cls, channel: str) -> str:
        """Return the name in lower case, with ``3b`` for the channel 3 of AVHRR/1 and /2."""
        return {"3": "3b"}.get(channel, channel.lower())

    @classmethod
    def check_constants(cls, where: str, by_platform: Mapping[str, Any]) -> None:
        check_replacements(by_platform, where)

    def earth_samples(self) -> int:
        """Return 4 for GAC, whose pixels are means of four samples, and otherwise 1."""
        return 4 if self.scan_period > _MIN_GAC_SCAN_PERIOD else 1

    def sample_timing(self, samples: int) -> SampleTiming:
        """Return slots of 25 µs. GAC keeps every third line, and has a pixel in every five slots.

        The places of the views are approximate: space shortly before the Earth, and the warm target
        half a turn from the nadir.
        """
        turns, stride = (3, 5) if self.earth_samples() > 1 else (1, 1)
        views = {"space": -270.0, "warm": 1024 + _SLOTS_PER_TURN / 2, "offset_slots": _OFFSET_SLOTS}
        return SampleTiming(
            turns * _SLOTS_PER_TURN, 2048 // stride, stride=stride, lines=1, **views
        )

    def window_weights(self, scans: int) -> Floats:
        """Return pygac's window: 51 equal weights, or 3 for a file of 51 scans or fewer."""
        short = scans <= self.usual_window
        return super().window_weights(min(scans, _SHORT_FILE_WINDOW) if short else scans)

    def is_thermal(self) -> NDArray[np.bool_]:
        """Return, by channel, whether it is 3b, 4 or 5. The others see reflected sunlight."""
        return np.isin(self._standard_names, ("3b", "4", "5"))

    def least_contrast(self) -> Floats:
        """Return the least on-target contrast in counts. It is negative: warm counts are lower."""
        return -np.array(
            [_MIN_ON_TARGET_CONTRAST.get(name, np.nan) for name in self._standard_names]
        )

    def specified_nedt(self) -> Floats:
        """Return 0.12 K for the thermal channels of AVHRR/3, if NEDT is stated at 300 K."""
        applies = self.platform in THIRD_GENERATION and self.settings.scene_temperature == 300
        return np.where(self.is_thermal() & applies, _SPECIFIED_NEDT, np.nan)

    def specified_snr(self) -> Floats:
        """Return the specified signal-to-noise ratio of the solar channels of AVHRR/3."""
        limits = _SPECIFIED_SNR if self.platform in THIRD_GENERATION else {}
        return np.array([limits.get(name, np.nan) for name in self._standard_names])

    def warm_temperature(self, prt_counts: Floats, seconds: Floats) -> Floats:
        """Return by scan the mean of the working thermometers in K, interpolated in time."""
        return mean_temperature(self.thermometer_readings(prt_counts, seconds), seconds)

    def thermometer_readings(
        self, prt_counts: Floats, seconds: Floats
    ) -> list[ThermometerReadings]:
        """Return the valid readings of each thermometer, in K."""
        return thermometer_readings(prt_counts, seconds, self.scan_period, self.thermometers)

    def read_thermometers(self, prt_counts: Floats, seconds: Floats) -> tuple[Floats, Floats]:
        """Return by scan the warm target's temperature, and one reading's Allan variance in K²."""
        readings = self.thermometer_readings(prt_counts, seconds)
        variance = reading_variance(prt_counts, readings, self.thermometers)
        return mean_temperature(readings, seconds), variance

    def warm_radiance(self, temperature: Floats) -> Floats:
        """Return B(T), the band-corrected Planck radiance, in mW m-2 sr-1 cm."""
        exponent = _C2 * self._wavenumber / self._band_temperature(temperature)
        return _C1 * self._wavenumber**3 / np.expm1(exponent)

    def gain(self, space: Floats, warm: Floats, temperature: Floats) -> Floats:
        """Return counts per kelvin at the setting ``scene_temperature``, including non-linearity.

        ``space`` and ``warm`` are mean counts, and ``temperature`` is the warm target's. The result
        is NaN where the contrast is under `LEAST_CONTRAST`.
        """
        contrast = np.where(space - warm >= LEAST_CONTRAST, space - warm, np.nan)
        return contrast * self.gain_per_contrast(temperature)

    def gain_per_contrast(self, temperature: Floats) -> Floats:
        """Return gain / (C_S - C_W) in K-1, for a warm target at ``temperature``."""
        scene = np.full((len(self.channels), 1), self.settings.scene_temperature)
        return self.response(scene) / self.radiance_span(temperature)

    def response(self, scene: Floats) -> Floats:
        """Return dN_lin/dT: the change of the linear radiance estimate per kelvin of the scene.

        Counts are linear in N_lin, so the gain is proportional to this. By the chain rule it is
        (dB/dT) / (dN/dN_lin), at the N_lin for which the corrected radiance N equals B(scene).
        """
        radiance = self.warm_radiance(scene)
        effective_temperature = self._band_temperature(scene)
        exponent = _C2 * self._wavenumber / effective_temperature
        radiance_per_kelvin = (
            radiance * self._band_slope * exponent / effective_temperature / -np.expm1(-exponent)
        )
        # At the root of the quadratic N(N_lin) = radiance, its slope 1 + b1 + 2 b2 N_lin equals the
        # square root of the discriminant, so the root itself is not needed.
        b0, b1, b2 = self.nonlinearity
        nonlinearity_slope = np.sqrt(_positive_or_nan((1 + b1) ** 2 + 4 * b2 * (radiance - b0)))
        return radiance_per_kelvin / nonlinearity_slope

    def radiance_span(self, temperature: Floats) -> Floats:
        """Return B(T_W) - N_S, the radiance between the calibration points; NaN unless positive."""
        return _positive_or_nan(self.warm_radiance(temperature) - self.space_radiance)

    def _band_temperature(self, temperature: Floats) -> Floats:
        """Return the effective temperature a + b T, which corrects for the channel's bandwidth.

        No target or scene is outside 100 to 500 K, so such a temperature is corrupt and gives NaN.
        """
        plausible = np.where((temperature >= 100) & (temperature <= 500), temperature, np.nan)
        return _positive_or_nan(self._band_offset + self._band_slope * plausible)


def _positive_or_nan(values: ArrayLike) -> Floats:
    """Return the values with NaN for those that are not positive, ready for a division or root."""
    return np.where(np.greater(values, 0), values, np.nan)


def _describe_constants_source(platform: str, replaced_names: list[str]) -> str:
    """Return the text of ``constants_source``, naming the constants that the settings replace."""
    if platform not in built_in_constants():
        return (
            "the settings"
            if replaced_names
            else f"none: no AVHRR constants are known for {platform}"
        )
    source = "NOAA, as compiled by PATMOS-x (version 2023)"
    if platform == "Metop-B":
        source += ", with its own space radiance and non-linearity in place of Metop-A's"
    return f"{source}; from the settings: {', '.join(replaced_names)}" if replaced_names else source
