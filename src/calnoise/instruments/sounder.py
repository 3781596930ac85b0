"""What microwave sounders share: a two-point calibration, and several thermometers on a load."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calnoise._medians import nan_median, window_median
from calnoise.config import Calibration
from calnoise.instruments import constants, planck
from calnoise.instruments.base import Floats, Instrument

SPACE_TEMPERATURE = 2.73
"""The cosmic background, K."""
DEAD_GAIN = 0.1
"""Counts per kelvin below which a channel is dead.

The two dead channels of NOAA-15's AMSU-A keep a steady step of one count between their views,
0.004 count/K, so a test for a positive gain would pass them. Its weakest live one has 8.6.
"""
_LEAST_ON_TARGET = 850.0  # Counts between the views, in the best channel: 3 counts a kelvin.
LOAD_LIMITS = (230.0, 350.0)
"""A thermometer that reads outside these temperatures, in K, is broken."""

_GHZ_PER_WAVENUMBER = 29.9792458
_RANGES = {"frequency": (1.0, 1000.0)}  # GHz.
_MOVED = 0.1  # K: a working thermometer resolves a tenth of this or less.


class Sounder(Instrument):
    """A total-power radiometer whose counts are linear in temperature."""

    count_limits = (0.0, 65535.0)
    temperature_limits = LOAD_LIMITS
    linear_in_temperature = True
    constants_file: str
    """The package's TOML file that lists the channels."""

    def __init__(
        self, platform: str, channels: Sequence[str], scan_period: float, settings: Calibration
    ) -> None:
        super().__init__(platform, channels, scan_period, settings)
        replaced = constants.replacements_of(platform, settings.constants)
        built_in = constants.packaged(self.constants_file)["channels"]
        self._tables = [
            built_in.get(name, {}) | replaced.get(f"channel_{name}", {}) for name in self.channels
        ]
        if names := constants.names_in(replaced):
            self.constants_source += f"; from the settings: {', '.join(names)}"

    @classmethod
    def channels_on(cls, platform: str) -> tuple[str, ...]:
        return tuple(constants.packaged(cls.constants_file)["channels"])

    @classmethod
    def check_constants(cls, where: str, by_platform: Mapping[str, Any]) -> None:
        channels = constants.packaged(cls.constants_file)["channels"]
        for name, table in constants.platform_tables(where, by_platform, cls.platforms):
            constants.check_table(name, table, channels, _RANGES)

    @classmethod
    def nominal_wavenumbers(cls) -> Floats:
        """Return the built-in wavenumber in cm-1 of every channel, as a column."""
        tables = constants.packaged(cls.constants_file)["channels"].values()
        return np.array([[table["frequency"]] for table in tables]) / _GHZ_PER_WAVENUMBER

    def _by_channel(self, key: str) -> Floats:
        return np.array([table.get(key, np.nan) for table in self._tables], float)

    def wavenumber(self) -> Floats:
        """Return each channel's wavenumber in cm-1, as a column."""
        return self._by_channel("frequency")[:, None] / _GHZ_PER_WAVENUMBER

    def least_contrast(self) -> Floats:
        return np.full(len(self.channels), _LEAST_ON_TARGET)

    def specified_nedt(self) -> Floats:
        return self._by_channel("specified_nedt")

    def warm_radiance(self, temperature: Floats) -> Floats:
        return planck.radiance(self.wavenumber(), np.where(temperature > 1, temperature, np.nan))

    def contrast(self, temperature: Floats) -> Floats:
        """Return the kelvin from space to a load at that temperature, as the counts see them."""
        return np.where(temperature > SPACE_TEMPERATURE, temperature - SPACE_TEMPERATURE, np.nan)

    def gain(self, space: Floats, warm: Floats, temperature: Floats) -> Floats:
        gain = (warm - space) / self.contrast(temperature)
        return np.where(gain >= DEAD_GAIN, gain, np.nan)


class HumiditySounder(Sounder):
    """A sounder at 89 to 190 GHz, where cold space is off the linear part of Planck's law.

    On a linear scale it acts like 3.3 K at 89 GHz and 4.8 K at 183 GHz. Taking 2.73 K would make
    the gain 0.2 and 0.7 % low.
    """

    constants_source = (
        "load temperature from the input; cold space at 2.73 K, through Planck's law; "
        "no specified NEDT is known"
    )

    def contrast(self, temperature: Floats) -> Floats:
        kelvin = np.where(temperature > SPACE_TEMPERATURE, temperature, np.nan)
        space = self.warm_radiance(np.full(kelvin.shape, SPACE_TEMPERATURE))
        slope = planck.radiance_slope(self.wavenumber(), kelvin)
        return (self.warm_radiance(kelvin) - space) / slope


def load_temperature(
    readings: Floats, tolerance: float, load: str, *, steady: bool = True
) -> tuple[Floats, list[str]]:
    """Average the thermometers of one load, leaving out those that disagree with the rest.

    Parameters
    ----------
    readings : (scan, thermometer)
        K; NaN where there is none.
    tolerance
        The furthest that a reading may be from its scan's median, K.
    load
        The load's name, for the faults.
    steady
        Whether scans are so close in time that the load cannot jump between them.

    Returns
    -------
    temperature : (scan,)
        K. NaN unless most of the possible readings, and at least two, agree; and where all of
        them jump together for a scan or two, as after a bit error in a reference that they share.
    faults
        One sentence for each thermometer that was left out.
    """
    possible = (readings > LOAD_LIMITS[0]) & (readings < LOAD_LIMITS[1])
    possible &= ~_stuck(np.where(possible, readings, np.nan))
    centre = nan_median(np.where(possible, readings, np.nan))
    good = possible & (np.abs(readings - centre[:, None]) <= tolerance)
    count = good.sum(axis=1)
    agreed = (count >= 2) & (2 * count > possible.sum(axis=1))
    mean = np.where(good, readings, 0).sum(axis=1) / np.where(agreed, count, np.nan)
    if steady:
        mean[np.abs(mean - window_median(mean, 3, 3)) > tolerance] = np.nan

    faults = [
        f"thermometer {index + 1} of load {load} disagrees with the others and is left out "
        f"in {times} of {len(mean)} readings"
        for index, times in enumerate((~good[agreed]).sum(axis=0))
        if times
    ]
    if missing := int(np.isnan(mean).sum()):
        faults.append(f"load {load} has no temperature in {missing} of {len(mean)} readings")
    return mean, faults


def _stuck(readings: Floats) -> NDArray[np.bool_]:
    """Say which thermometers never change while most of the others follow the load.

    One that is stuck near the load's temperature would else go in and out of the mean.
    """
    swing = np.fmax.reduce(readings, initial=-np.inf) - np.fmin.reduce(readings, initial=np.inf)
    return (swing == 0) & (2 * (swing > _MOVED).sum() > len(swing))
