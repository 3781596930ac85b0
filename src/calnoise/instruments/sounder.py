"""What microwave sounders share: a two-point calibration, and several thermometers on a load."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from calnoise._medians import nan_median, window_median
from calnoise.instruments.base import Floats, Instrument

SPACE_TEMPERATURE = 2.73
"""The cosmic background, K."""
DEAD_GAIN = 0.1
"""Counts per kelvin below which a channel is dead.

The two dead channels of NOAA-15's AMSU-A keep a steady step of one count between their views,
0.004 count/K, so a test for a positive gain would pass them. Its weakest live one has 8.6.
"""
LOAD_LIMITS = (230.0, 350.0)
"""A thermometer that reads outside these temperatures, in K, is broken."""

_C1 = 1.191042972e-5  # 2hc², mW m-2 sr-1 cm4
_C2 = 1.438776877  # hc/k, cm K
_GHZ_PER_WAVENUMBER = 29.9792458


@cache
def _constants(name: str) -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath(name).read_text(encoding="utf-8"))


class Sounder(Instrument):
    """A total-power radiometer whose counts are linear in temperature."""

    count_limits = (0.0, 65535.0)
    temperature_limits = LOAD_LIMITS
    linear_in_temperature = True
    constants_file: str
    """The package's TOML file that lists the channels."""

    def _by_channel(self, key: str) -> Floats:
        known = _constants(self.constants_file)["channels"]
        return np.array([known.get(name, {}).get(key, np.nan) for name in self.channels], float)

    def specified_nedt(self) -> Floats:
        return self._by_channel("specified_nedt")

    def warm_radiance(self, temperature: Floats) -> Floats:
        wavenumber = self._by_channel("frequency")[:, None] / _GHZ_PER_WAVENUMBER
        kelvin = np.where(temperature > 1, temperature, np.nan)
        with np.errstate(divide="ignore"):
            return _C1 * wavenumber**3 / np.expm1(_C2 * wavenumber / kelvin)

    def gain(self, space: Floats, warm: Floats, temperature: Floats) -> Floats:
        contrast = np.where(
            temperature > SPACE_TEMPERATURE, temperature - SPACE_TEMPERATURE, np.nan
        )
        gain = (warm - space) / contrast
        return np.where(gain >= DEAD_GAIN, gain, np.nan)


def load_temperature(readings: Floats, tolerance: float, load: str) -> tuple[Floats, list[str]]:
    """Average the thermometers of one load, leaving out those that disagree with the rest.

    Parameters
    ----------
    readings : (scan, thermometer)
        K; NaN where there is none.
    tolerance
        The furthest that a reading may be from its scan's median, K.
    load
        The load's name, for the faults.

    Returns
    -------
    temperature : (scan,)
        K. NaN unless most of the possible readings, and at least two, agree; and where all of
        them jump together for a scan or two, as after a bit error in a reference that they share.
    faults
        One sentence for each thermometer that was left out.
    """
    possible = (readings > LOAD_LIMITS[0]) & (readings < LOAD_LIMITS[1])
    centre = nan_median(np.where(possible, readings, np.nan))
    good = possible & (np.abs(readings - centre[:, None]) <= tolerance)
    count = good.sum(axis=1)
    agreed = (count >= 2) & (2 * count > possible.sum(axis=1))
    mean = np.where(good, readings, 0).sum(axis=1) / np.where(agreed, count, np.nan)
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
