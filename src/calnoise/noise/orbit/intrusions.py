"""Find the Moon in the space view and sunlight on the warm target.

Either adds radiance to one view for some minutes. It shows as a hump in the level, toward the
warm side, above a running median that follows the orbit's own swing.
"""

from collections.abc import Callable

import numpy as np

from calnoise._medians import MAD_TO_SIGMA, nan_median
from calnoise.kernels.level_track import bin_means, running_median
from calnoise.kernels.types import Bools, Floats
from calnoise.noise.prepare.timeline import Timeline

_BIN_SECONDS = 30.0
_HALF_WINDOW = 24  # Bins: a hump of up to about ten minutes leaves the median alone.
_FEWEST_BINS = 7
_SIGMAS = 7.0
_OF_SWING = 0.12  # At the top of a sine a running median falls short by 0.04 of the swing.
_OF_CONTRAST = 0.002


def find_intrusions(
    means: Floats,
    temperature: Floats,
    radiance_of: Callable[[Floats], Floats],
    width: Floats,
    timeline: Timeline,
) -> Bools:
    """Return (channel, view, scan): whether the view holds radiance that does not belong there.

    ``means`` are the burst means, ``temperature`` is (channel, scan), and ``width`` is the
    (channel, view) step of the converter.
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
    radiance = radiance_of(kelvin)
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
    return np.repeat(found, np.diff(edges), -1)
