"""The noise that a calibrated swath shows by itself, where its scene is smooth.

A fourth difference of neighbouring pixels cancels a smooth scene, and leaves √70 times the noise.
The scene is smooth enough if the second difference, which cancels less of it, gives the same.
"""

from collections.abc import Iterator
from math import comb

import numpy as np
import xarray as xr

from calnoise.errors import SettingsError
from calnoise.kernels.types import Floats
from calnoise.noise.scenes import HOTTEST
from calnoise.pixels.swath import Swath, swath_of

_ORDERS = (2, 4)
_CLIP = 4.0  # Deviations, beyond which a difference is taken for a feature of the scene.
_SMOOTH = 1.03  # The second differences may give this much more, and their own error besides.
_RATIO_ERROR = 0.7  # Two standard errors of that ratio, times the root of the number of terms.
_FEWEST = 100  # Differences, which give the noise to 11 %.
_SLAB = 1 << 20  # Pixels of one channel that are in memory at once.
# Differences are summed by size, so that one pass over the swath allows any clipping.
_SMALLEST, _BINS_AN_OCTAVE, _BINS = 1e-6, 32, 1024


def earth_noise(brightness_temperature: xr.DataArray) -> xr.Dataset:
    """Return the noise that is found in a calibrated swath itself, by channel.

    It owes nothing to the calibration views, so it checks what `pixel_uncertainty` states. The
    scene must be smooth from pixel to pixel, as it is in the stratosphere.

    Parameters
    ----------
    brightness_temperature
        In K, with a coordinate ``channel`` and two further dimensions. The lines are along that
        of its coordinate ``time``, or else along the first. A dask array is read a part at a time.

    Returns
    -------
    xarray.Dataset
        ``along_track`` and ``across_track`` in K; NaN where the scene hides the noise, or the
        pixels are too few. The first also holds the noise that the pixels of a line share.
    """
    swath = swath_of(brightness_temperature)
    if swath.line_dim is None or len(swath.element_dims) != 1:
        raise SettingsError(
            "brightness_temperature needs lines and elements besides its channels, but its "
            f"dimensions are {swath.kelvin.dims}"
        )
    channels = len(swath.labels)
    totals = np.zeros((2, channels, swath.kelvin.sizes[swath.element_dims[0]]))
    for _, _, slab in _slabs(swath):
        for channel, pixels in enumerate(slab):
            departures = np.diff(pixels, axis=1, prepend=pixels[:, :1])
            totals[:, channel] += np.nansum(departures, 0), np.isfinite(departures).sum(0)
    # The limb and the antenna give each position an offset of its own, which is no noise.
    steps, lines = totals[0] / np.maximum(totals[1], 1), totals[1].max(-1)

    # Where lines are missing, the scene moves on.
    period = swath.line_period()
    apart = np.abs(np.diff(swath.line_seconds()))
    gaps = np.append(0, (apart > 1.5 * period) | (apart == 0) & (period > 0)).cumsum()
    sums = np.zeros((2, channels, len(_ORDERS), 2, _BINS))
    for start, before, slab in _slabs(swath, max(_ORDERS)):
        run = gaps[start - before :][: slab.shape[1]]
        for channel, pixels in enumerate(slab):
            flat = pixels[before:] - steps[channel].cumsum()
            for at, order in enumerate(_ORDERS):
                first = max(before - order, 0)
                along = np.diff(pixels[first:], order, 0)
                sums[0, channel, at] += _by_size(
                    along[run[first + order :] == run[first:][:-order]]
                )
                sums[1, channel, at] += _by_size(np.diff(flat, order, 1))

    with np.errstate(all="ignore"):
        along, across = _noise(sums)
        across *= np.sqrt(lines / (lines - 1))  # The offsets took a line's worth of the noise.
    about = {"units": "K", "units_metadata": "temperature: difference"}
    return xr.Dataset(
        {
            "along_track": ("channel", along, {"long_name": "noise from line to line"} | about),
            "across_track": ("channel", across, {"long_name": "noise within lines"} | about),
        },
        {"channel": swath.labels},
    )


def _slabs(swath: Swath, overlap: int = 0) -> Iterator[tuple[int, int, Floats]]:
    """Yield a first line, the lines that are repeated before it, and (channel, line, element)."""
    kelvin = swath.kelvin.variable.transpose(*swath.channels.dims, swath.line_dim, ...)
    size = max(_SLAB // max(kelvin.size // max(kelvin.shape[-2], 1), 1), 16)
    for start in range(0, kelvin.shape[-2], size):
        before = min(start, overlap)
        slab = np.array(kelvin[..., start - before : start + size, :].values, np.float64, ndmin=3)
        yield start, before, np.where((slab > 0) & (slab <= HOTTEST), slab, np.nan)


def _by_size(differences: Floats) -> Floats:
    """Return the number of the differences, and the sum of their squares, in bins of their size."""
    sizes = np.abs(differences[np.isfinite(differences)])
    bins = _BINS_AN_OCTAVE * np.log2(np.maximum(sizes / _SMALLEST, 1))
    bins = bins.astype(np.intp).clip(max=_BINS - 1)
    return np.array([np.bincount(bins, weights, _BINS) for weights in (None, sizes**2)])


def _noise(sums: Floats) -> Floats:
    """Return the noise from sums on (..., order, 2, bin), or NaN where the scene hides it."""
    counts, squares = np.moveaxis(sums.cumsum(-1), -2, 0)
    rms = np.sqrt(squares / counts)
    # Clipping again and again ends at the last bin that lies within the limit that it leads to.
    edges = _SMALLEST * 2 ** (np.arange(_BINS) / _BINS_AN_OCTAVE)
    last = _BINS - 1 - (edges <= _CLIP * rms)[..., ::-1].argmax(-1, keepdims=True)
    rms, terms = (np.take_along_axis(own, last, -1)[..., 0] for own in (rms, counts))
    second, fourth = np.moveaxis(rms / np.sqrt([comb(2 * n, n) for n in _ORDERS]), -1, 0)
    smooth = second <= fourth * (_SMOOTH + _RATIO_ERROR / np.sqrt(terms[..., 1]))
    return np.where(smooth & (terms[..., 1] >= _FEWEST) & (fourth > _SMALLEST), fourth, np.nan)
