"""What the noise analysis may ask of any instrument."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calnoise.config import Calibration
from calnoise.instruments.constants import replacements_of

Floats = NDArray[np.float64]


class Instrument:
    """A radiometer of which nothing is known: results in counts. Known ones override this.

    Parameters
    ----------
    platform, channels, scan_period
        As in the burst dataset.
    settings
        The ``[calibration]`` table, with this instrument's replacement constants by platform.
    """

    platforms: tuple[str, ...] = ()
    """The satellites that carry it; empty where any may."""
    block_scans: int = 300
    """The default length of a block."""
    knot_scans: int = 100
    """About so many scans lie between the knots of a block's fitted level."""
    odd_samples: int = 0
    """So many wild or missing samples of a burst are replaced, and the burst is kept."""
    count_limits: tuple[float, float] = (-np.inf, np.inf)
    """The converter's end stops."""
    code_unevenness: float = 0.0
    """The rms departure of its codes' widths that is always allowed for, as a fraction."""
    temperature_limits: tuple[float, float] = (0.0, np.inf)
    """A warm target outside these, in K, is taken to have no temperature."""
    headline: str = "scan_nedt"
    """The product variable that is quoted as the NEDT."""
    specified_for: str | None = None
    """The product variable that the specified NEDT is about, if it is not the headline."""
    other_nedts: tuple[str, ...] = ("nedt",)
    """The variables that are shown beside the headline. Plots have room for the first."""
    beside_headline: tuple[str, ...] = ("nedt", "pixel_nedt")
    """The variables that a table of headline figures gives after it."""
    slow_noise: bool = True
    """Whether noise that is slower than a burst matters enough to be plotted along scans."""
    linear_in_temperature: bool = False
    """Whether radiance is proportional to temperature, which users then prefer to see."""
    constants_source: str = "none: the instrument is not known to calnoise"
    """Where the calibration constants come from."""
    steady_between_scans: bool = True
    """Whether a level changes from one scan to the next by noise alone, and not by drift. If
    not, scans have no neighbours, and what declares that it needs them is left out."""
    usual_window: int = 7
    """The scans that its usual calibration averages."""
    screening: tuple[str, ...] = (
        "fading_link",
        "lone_bursts",
        "small_spikes",
        "foreign_fill",
        "mirror_course",
        "level_steps",
    )
    """The steps of the screening, in order. ``docs/screening.md`` describes them."""
    short_wave_channels: tuple[str, ...] = ()
    """The thermal channels that may see the Sun or the Moon when no other does."""
    spike_counts: float = 0.0
    """Samples up to this far out, in several channels at once, are its noise and no bit errors."""

    def __init__(
        self, platform: str, channels: Sequence[str], scan_period: float, settings: Calibration
    ) -> None:
        self.platform = platform
        self.channels = tuple(channels)
        self.scan_period = scan_period
        self.settings = settings

    @classmethod
    def channels_on(cls, platform: str) -> tuple[str, ...]:
        """Return the names of its channels on a platform; none where any name may occur."""
        return ()

    @classmethod
    def usual_name(cls, channel: str) -> str:
        """Return the name under which the settings know a channel of an input."""
        return channel

    @classmethod
    def check_constants(cls, where: str, by_platform: Mapping[str, Any]) -> None:
        """Raise `SettingsError` unless the replacements of the table ``where`` can be used."""

    def adopt_constants(self, given: Mapping[str, Any]) -> None:
        """Take the constants that an input brings, in the form of one platform's replacements."""

    def is_thermal(self) -> NDArray[np.bool_]:
        """Return, by channel, whether it views the warm target and so can have an NEDT."""
        return np.ones(len(self.channels), bool)

    def least_contrast(self) -> Floats:
        """Return, by channel, the least warm less space counts of a channel that works.

        It is negative where counts fall as radiance rises. A channel with NaN has no say in
        whether the mirror shows the calibration targets.
        """
        return np.full(len(self.channels), np.nan)

    def mirrors(self) -> list[NDArray[np.intp]]:
        """Return, for each scan mirror, the positions of the channels that look through it."""
        return [np.arange(len(self.channels))]

    def earth_samples(self) -> int:
        """Return the number of samples that are averaged to make one Earth pixel."""
        return 1

    def specified_nedt(self) -> Floats:
        """Return the specified NEDT in K by channel, NaN where none is known."""
        return np.full(len(self.channels), np.nan)

    def specified_nedn(self) -> Floats:
        """Return the specified NEdN in mW m-2 sr-1 cm by channel, NaN where none is known."""
        return np.full(len(self.channels), np.nan)

    def specified_snr(self) -> Floats:
        """Return the least signal-to-noise ratio at 0.5 % albedo by channel, NaN without one."""
        return np.full(len(self.channels), np.nan)

    def reflectance_slope(self) -> Floats:
        """Return the % albedo a count that the settings give each channel, NaN where none."""
        own = replacements_of(self.platform, self.settings.constants)
        tables = [own.get(f"channel_{self.usual_name(name)}", {}) for name in self.channels]
        return np.array([table.get("reflectance_slope", np.nan) for table in tables], float)

    def warm_temperature(self, prt_counts: Floats, seconds: Floats) -> Floats:
        """Return the warm target's temperature in K by scan, NaN where it cannot be had.

        ``prt_counts`` is (scan, reading), NaN where missing. ``seconds`` rises strictly and may
        have gaps.
        """
        return np.full(len(seconds), np.nan)

    def read_thermometers(self, prt_counts: Floats, seconds: Floats) -> tuple[Floats, Floats]:
        """Return by scan the `warm_temperature`, and the Allan variance of one reading in K².

        The variance is NaN unless the scan reads a thermometer several times in a row.
        """
        return self.warm_temperature(prt_counts, seconds), np.full(len(seconds), np.nan)

    def warm_radiance(self, temperature: Floats) -> Floats:
        """Return the warm target's radiance in mW m-2 sr-1 cm from K, both (channel, n)."""
        return np.full(temperature.shape, np.nan)

    def radiance_per_kelvin(self, temperature: Floats) -> Floats:
        """Return dB/dT in mW m-2 sr-1 cm K-1 at scenes of that temperature, both (channel, n)."""
        step = 0.01  # K. The error of this difference is under 1e-7.
        above, below = (self.warm_radiance(temperature + side) for side in (step, -step))
        return (above - below) / (2 * step)

    def response(self, scene: Floats) -> Floats:
        """Return what the gain at a scene's temperature is proportional to, both (channel, n)."""
        return (
            np.ones(scene.shape) if self.linear_in_temperature else self.radiance_per_kelvin(scene)
        )

    def gain(self, space: Floats, warm: Floats, temperature: Floats) -> Floats:
        """Return counts per kelvin from mean counts and the warm target's temperature.

        All are (channel, n). The gain is positive, or NaN where there is none.
        """
        return np.full(temperature.shape, np.nan)
