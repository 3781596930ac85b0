"""From the two calibration views to an Earth scene: its place between them, its gain and its noise.

Arrays are (channel, scene, time). The product's variables and the uncertainty of pixels both come
through here.
"""

from typing import NamedTuple

import numpy as np

from calnoise.instruments import Instrument, planck
from calnoise.instruments.sounder import LOAD_LIMITS, SPACE_TEMPERATURE
from calnoise.kernels.types import Bools, Floats
from calnoise.noise.axes import weighted_mean
from calnoise.noise.declaration import Values

HOTTEST = 500.0
"""K. No brightness temperature of the Earth is higher."""

_COLDEST_INFRARED = 100.0  # K
_WAVENUMBERS = np.arange(600.0, 3000.0)  # Over these, a warm target's radiance only falls.
_LINEAR_WITHIN = 0.1
_DIFFERS, _GROWS = 2.0, 3.0  # Standard errors. Extrapolation magnifies an error, so it takes more.
_FITTED = 2.0  # The correction for rounding raises the sampling error by up to this factor.


class Dependence(NamedTuple):
    """How each channel's noise depends on the scene."""

    differs: Bools
    """Whether the space view's differs from the warm view's by more than their errors."""
    growth: Floats
    """The ratio of warm to space variance if it is surely above 1, and otherwise 1."""


class Scenes(NamedTuple):
    """Some scenes, as each block's calibration sees them. NaN where it cannot."""

    place: Floats
    """In counts: 0 at the space view, and 1 at the warm view."""
    gain: Floats
    """Counts per kelvin."""
    linear: bool
    """Whether counts are linear in temperature."""
    assumed: Bools
    """By channel: they are taken as linear, and the input does not bear that out."""

    def between(self, variance: Floats, dependence: Dependence) -> Floats:
        """Return a variance at the scenes from that of the views, (channel, view, time).

        The radiometer equation makes a microwave deviation linear in the scene, and shot noise an
        infrared variance. Where the views do not differ the warm one counts, as its level meets
        more of the converter's codes. Beyond it the noise changes only by a sure growth.
        """
        power = 0.5 if self.linear else 1.0
        space, warm = (variance**power).swapaxes(0, 1)[:, :, None]
        space = np.where(dependence.differs[:, None, None], space, warm)
        within, beyond = self.place.clip(0, 1), np.maximum(self.place - 1, 0)
        slope = warm * (1 - dependence.growth**-power)[:, None, None]
        return np.asarray((space + within * (warm - space) + beyond * slope) ** (1 / power))


@np.errstate(all="ignore")
def scenes_of(values: Values, instrument: Instrument, kelvin: Floats) -> Scenes:
    """Return the scenes of these temperatures, (channel, scene), for a product's blocks."""
    contrast = np.abs(values["mean_counts"][:, 1] - values["mean_counts"][:, 0])
    knows_bands = type(instrument).warm_radiance is not Instrument.warm_radiance
    if knows_bands and not instrument.linear_in_temperature:
        return _by_planck(values, instrument, kelvin, contrast)
    span, gain = values["warm_temperature"] - SPACE_TEMPERATURE, values["gain"]
    # Counts that are linear in temperature put the warm target where its thermometers do.
    implied = contrast / gain
    plausible = (implied > LOAD_LIMITS[0]) & (implied < LOAD_LIMITS[1])
    borne_out = np.where(np.isnan(span), plausible, np.abs(implied / span - 1) < _LINEAR_WITHIN)
    assumed = ~borne_out.any(-1) & (not instrument.linear_in_temperature)
    if not knows_bands:
        gain = np.where(np.isnan(gain).all(-1, keepdims=True), contrast / span, gain)
    possible = (kelvin >= SPACE_TEMPERATURE - 0.5) & (kelvin <= HOTTEST)
    signal = np.where(possible, kelvin - SPACE_TEMPERATURE, np.nan)[..., None]
    place = signal / np.where(np.isnan(span), implied, span)[:, None]
    gain = np.where(np.isfinite(place) & (gain > 0)[:, None], gain[:, None], np.nan)
    return Scenes(place, gain, True, assumed)


def _by_planck(values: Values, instrument: Instrument, kelvin: Floats, contrast: Floats) -> Scenes:
    reference = np.full((len(kelvin), 1), instrument.settings.scene_temperature)
    possible = (kelvin >= _COLDEST_INFRARED) & (kelvin <= HOTTEST)
    every = np.hstack([reference, np.where(possible, kelvin, np.nan)])
    radiance, response = instrument.warm_radiance(every), instrument.response(every)
    # The bands may have come with the input. The product keeps what they made of the warm target.
    for channel in np.flatnonzero(np.isnan(radiance[:, 0])):
        wavenumber = _wavenumber(
            values["warm_temperature"][channel], values["warm_radiance"][channel]
        )
        radiance[channel] = planck.radiance(wavenumber, every[channel])
        response[channel] = planck.radiance_slope(wavenumber, every[channel])
    gain, warm = values["gain"], values["warm_radiance"]
    warm = np.where(np.isnan(warm), contrast / gain * response[:, :1], warm)
    return Scenes(
        radiance[:, 1:, None] / warm[:, None],
        (response[:, 1:] / response[:, :1])[..., None] * gain[:, None],
        False,
        np.zeros(len(kelvin), bool),
    )


def _wavenumber(kelvin: Floats, radiance: Floats) -> Floats:
    """Return the wavenumber at which Planck's law gives these radiances, by block."""
    if not (known := np.flatnonzero(np.isfinite(kelvin + radiance))).size:
        return np.array([np.nan])
    falling = -np.log(planck.radiance(_WAVENUMBERS, kelvin[known[0]]))
    return np.interp(-np.log(radiance[known[:1]]), falling, _WAVENUMBERS, np.nan, np.nan)


@np.errstate(all="ignore")
def both_views(variance: Floats, scans: Floats) -> Floats:
    """Give a view that has no variance the other's, in the ratio that the other blocks show."""
    ratio = np.nan_to_num(_warm_over_space(variance, scans), nan=1.0)[:, None, None]
    other = variance[:, ::-1] * ratio ** np.array([[-1.0], [1.0]])
    return np.where(np.isnan(variance), other, variance)


@np.errstate(all="ignore")
def dependence_of(variance: Floats, values: Values, instrument: Instrument) -> Dependence:
    """Judge the difference between the views in a sample's variance, over all blocks."""
    scans = values["scan_count"] * np.isfinite(variance)
    quiet = values["allan_deviation"] < values.get("code_width", 1.0)
    errors = np.where(quiet, _FITTED, 1.0) ** 2 * 3 / values["burst_pattern"].shape[2]
    sampling = weighted_mean(errors, scans)[..., 0] / scans.sum(-1)
    # Uneven codes are allowed for as if all blocks used the same ones.
    converter = values.get("u_allan_deviation_converter", np.nan)
    converter = weighted_mean(converter / values["allan_deviation_corrected"], scans)[..., 0]
    converter = np.where(np.isnan(converter), instrument.code_unevenness, converter)
    error = np.sqrt((sampling + (2 * converter) ** 2).sum(1))
    ratio = _warm_over_space(variance, values["scan_count"])
    sigmas = np.log(ratio) / error
    return Dependence(np.abs(sigmas) > _DIFFERS, np.where(sigmas > _GROWS, ratio, 1.0))


def _warm_over_space(variance: Floats, scans: Floats) -> Floats:
    in_both = scans.min(1, keepdims=True) * (variance > 0).all(1, keepdims=True)
    space, warm = weighted_mean(variance, in_both)[..., 0].T
    return np.asarray(warm / space)
