"""Find the Moon in the space view and sunlight on the warm target.

Either adds radiance to one view. If that lasts some minutes, it shows as a hump in the level,
toward the warm side, above a running median that follows the orbit's own swing. A longer one, or
one that the file ends in, takes that median with it, and is held against the whole orbit instead.
"""

from typing import NamedTuple

import numpy as np

from calnoise._medians import MAD_TO_SIGMA, nan_median
from calnoise.bursts import BurstFlag
from calnoise.instruments import Instrument
from calnoise.kernels.level_track import bin_means, running_median
from calnoise.kernels.types import Bools, Floats
from calnoise.noise.declaration import Values
from calnoise.noise.flags import Quality
from calnoise.noise.orbit.regimes import usual_width
from calnoise.noise.prepare.stretches import holding, window_means, window_sums
from calnoise.noise.prepare.timeline import Timeline
from calnoise.noise.stages import Orbit, Statistic
from calnoise.noise.statistics.nedt import used_in

_BIN_SECONDS = 30.0
_HALF_WINDOW = 24  # Bins: a hump of up to about ten minutes leaves the median alone.
_FEWEST_BINS = 7
_SIGMAS = 7.0
_OF_SWING = 0.12  # At the top of a sine a running median falls short by 0.04 of the swing.
_OF_CONTRAST = 0.002

# A long intrusion must be over these shares of the contrast between the views. Along real orbits,
# the gain that the thermometers do not explain stays within 1.3 %, peak to peak.
_LONG_MOON, _LONG_SUNLIGHT = 0.005, 0.025
_BASE, _LOWEST = 0.3, 0.05  # Quantiles that an intrusion into two thirds of the orbit leaves alone.
_OF_LOWER_SWING = 6.0  # From the base, a sine rises 4 times as far as it falls to that lowest.
_ORBIT_SECONDS = 6100.0  # Of the polar orbiters, to within 2 %.
_UNEXPLAINED = 0.15  # The share of a rise that must remain once the orbit's sine is taken out.
_CONFIRMED = 1 / 3  # The orbit's swing may hide the rest of it in the other track.
_FLANKS = 0.1  # The share of its height down to which an intrusion is followed.

_TILT_REACH = 4  # Bins on either side, over which the variance within bursts is averaged.
_TILT_SIGMAS, _LEAST_TILT = 3.0, 0.25  # Of its scatter, and as a share of its usual value.


class _Rise(NamedTuple):
    """A track against its base, which is a low quantile of it."""

    height: Floats
    """(channel, bin): above the base."""
    lower_swing: Floats
    """(channel, 1): how far the track falls below the base, where no intrusion reaches."""


def _flag_given(orbit: Orbit) -> Values:
    """Flag what the input says of Sun and Moon."""
    return _flags(orbit, np.zeros(orbit.measured.scans.mean.shape, bool))


def _flag_found(orbit: Orbit) -> Values:
    """Flag that, and what the levels show."""
    means, variances, *_ = orbit.measured.scans
    width = usual_width(orbit.measured)
    lit = find_intrusions(
        means, variances, orbit.temperature, orbit.instrument, width, orbit.timeline
    )
    return _flags(orbit, lit)


INTRUSIONS = Statistic({}, derive=_flag_found, derive_without_neighbours=_flag_given)


def _flags(orbit: Orbit, lit: Bools) -> Values:
    if (marks := np.nan_to_num(orbit.given.get("burst_flags", 0))).any():
        for view, bit in enumerate((BurstFlag.MOON, BurstFlag.SUNLIGHT)):
            lit[:, view] |= marks.astype(np.int64) & bit > 0
    # Either moves the gain, which both views use.
    used = used_in(lit & ~np.isnan(orbit.measured.scans.mean), orbit.timeline.edges)
    moon, sunlight = used.swapaxes(0, 1)
    return {"quality_flag": (moon * int(Quality.MOON) | sunlight * int(Quality.SUNLIGHT))[:, None]}


def find_intrusions(
    means: Floats,
    variances: Floats,
    temperature: Floats,
    instrument: Instrument,
    width: Floats,
    timeline: Timeline,
) -> Bools:
    """Return (channel, view, scan): whether the view holds radiance that does not belong there.

    ``means`` and ``variances`` are those of the bursts, ``temperature`` is (channel, scan), and
    ``width`` is the (channel, view) step of the converter.
    """
    channels, _, scans = means.shape
    bins = timeline.position // max(round(_BIN_SECONDS / timeline.period), 4)
    edges = np.append(np.flatnonzero(np.diff(bins, prepend=-1)), scans)
    if len(edges) <= _FEWEST_BINS:
        return np.zeros(means.shape, bool)
    level, error = bin_means(np.ascontiguousarray(means).reshape(-1, scans), edges)
    level, error = level.reshape(channels, 2, -1), error.reshape(channels, 2, -1)
    kelvin = temperature[:, (edges[:-1] + edges[1:]) // 2]

    contrast = level[:, 1] - level[:, 0]
    usual = nan_median(contrast)[:, None]
    sign = np.where(usual < 0, -1.0, 1.0)
    # What the thermometers see of the warm target's changes is no intrusion.
    radiance = instrument.warm_radiance(kelvin)
    scale = nan_median(radiance)[:, None] / radiance
    warm = np.where(np.isnan(scale).all(-1, keepdims=True), contrast, contrast * scale)
    tracks = np.stack([level[:, 0], warm], 1) * sign[:, None]

    flat = tracks.reshape(2 * channels, -1)
    baseline = running_median(flat, bins[edges[:-1]], _HALF_WINDOW).reshape(tracks.shape)
    swing = np.fmax.reduce(baseline, -1) - np.fmin.reduce(baseline, -1)
    scatter = MAD_TO_SIGMA / np.sqrt(6) * nan_median(np.abs(np.diff(tracks, 2)))[..., None]
    floor = np.fmax(np.fmax(width, _OF_SWING * swing), _OF_CONTRAST * np.abs(usual))
    error[:, 1] = np.hypot(error[:, 0], error[:, 1])
    limit = np.fmax(floor[..., None], _SIGMAS * np.fmax(scatter, error))
    found = tracks - baseline > limit
    # A dip in the space view widens the contrast too, but that is not the warm target's doing.
    found[:, 1] &= baseline[:, 0] - tracks[:, 0] < (tracks - baseline)[:, 1] / 2
    floor = np.fmax(2 * width[..., None], _SIGMAS * np.fmax(scatter, error))
    lasting = _long(tracks, floor, np.abs(usual), ~np.isnan(scale), timeline.seconds[edges[:-1]])
    # Nor is the contrast beside the Moon, which only seems high as the Moon drags the median down.
    found[:, 1] &= window_sums(lasting[:, 0], _HALF_WINDOW) == 0
    found |= lasting
    if (moon := found[:, 0].any(0)).any():
        found[:, 0] |= _tilted(bin_means(np.ascontiguousarray(variances[:, 0]), edges)[0], moon)
    return np.repeat(found, np.diff(edges), -1)


def _tilted(variance: Floats, moon: Bools) -> Bools:
    """Return the (channel, bin) whose space bursts scatter more while any channel sees the Moon.

    A sounder's space samples look in different directions. At the edge of the beam, the Moon
    parts them by more than the noise long before it moves their mean by more than the drift.
    """
    smooth = window_means(variance, _TILT_REACH)
    usual = nan_median(smooth)[:, None]
    scatter = MAD_TO_SIGMA * nan_median(np.abs(smooth - usual))[:, None]
    raised = smooth > usual + np.fmax(_TILT_SIGMAS * scatter, _LEAST_TILT * usual)
    tilted = np.array([holding(own, moon) for own in raised])
    return window_sums(tilted, _TILT_REACH) > 0


def _long(tracks: Floats, floor: Floats, usual: Floats, scaled: Bools, seconds: Floats) -> Bools:
    """Return (channel, view, bin): the intrusions that stand out from the orbit as a whole.

    ``tracks`` are the space level and the contrast. ``scaled`` says where the target's own
    changes have been taken out of the latter; elsewhere they could pass for sunlight.
    """
    space, contrast = tracks.swapaxes(0, 1)
    # The Moon raises the space level and takes as much from the contrast. A drift of the gain or
    # of the offset does not do both. Whichever track is the steadier shows it.
    rise, fall = _rise(space), _rise(-contrast)
    least = np.fmax(floor[:, 0], _LONG_MOON * usual)
    raised = space - nan_median(space)[:, None]
    both = np.minimum(raised, nan_median(contrast)[:, None] - contrast)
    moon = _stands_out(rise, least, both, seconds)
    moon |= _stands_out(fall, 2 * least, both, seconds)
    gain = _rise(np.where(scaled & ~moon, contrast, np.nan))
    least = np.fmax(floor[:, 1], _LONG_SUNLIGHT * usual)
    warmer = gain.height + np.minimum(raised, 0)  # A dip in the space view is not sunlight.
    return np.stack([moon, _stands_out(gain, least, warmer, seconds)], 1)


def _rise(tracks: Floats) -> _Rise:
    last = np.maximum((~np.isnan(tracks)).sum(-1, keepdims=True) - 1, 0)
    ranks = np.rint(last * np.array([_BASE, _LOWEST])).astype(int)
    base, lowest = np.take_along_axis(np.sort(tracks), ranks, -1).T[..., None]
    return _Rise(tracks - base, base - lowest)


def _stands_out(rise: _Rise, least: Floats, confirmed: Floats, seconds: Floats) -> Bools:
    """Return the (channel, bin) at which a rise is more than the orbit's own swing.

    ``confirmed`` is how much of it the other track bears out.
    """
    found = rise.height > np.fmax(least, _OF_LOWER_SWING * rise.lower_swing)
    found &= confirmed > _CONFIRMED * rise.height
    for channel in np.flatnonzero(found.any(-1)):
        height, known = rise.height[channel], ~np.isnan(rise.height[channel])
        phase, top = 2 * np.pi * seconds[known] / _ORBIT_SECONDS, height[found[channel]].max()
        sine = np.stack([np.ones(len(phase)), np.cos(phase), np.sin(phase)], 1)
        rest = height[known] - sine @ np.linalg.lstsq(sine, height[known], rcond=None)[0]
        # Once it is known to be there, the intrusion reaches down to its flanks.
        flanks = confirmed[channel] > np.fmax(_FLANKS * top, rise.lower_swing[channel])
        found[channel] = holding(flanks | found[channel], found[channel])
        found[channel] &= np.ptp(rest) > _UNEXPLAINED * top
    return found
