"""The calibration that NOAA would write into a level 1b file of these counts."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from calnoise._medians import nan_median
from calnoise.config import Calibration
from calnoise.instruments.avhrr import LEAST_CONTRAST, Avhrr
from calnoise.instruments.base import Floats
from calnoise.readers.avhrr.checks import THERMAL, rising_seconds

_SHARED_BY = 40  # scans. NOAA smooths over several too, and a file then compresses well.


def polynomials(bursts: xr.Dataset, platform: str, curved: bool) -> Floats:
    """Return (scan, channel, term) for 3b, 4 and 5, the constant term first; NaN where none is.

    The straight line runs through both views. ``curved`` adds the correction for non-linearity.
    """
    scans = bursts.sizes["scan"]
    avhrr = Avhrr(platform, THERMAL, bursts.scan_period, Calibration())
    kelvin = np.full(scans, np.nan)
    if "prt_counts" in bursts:
        seconds = rising_seconds(bursts.time.values, bursts.scan_period)
        kelvin = avhrr.warm_temperature(bursts.prt_counts.values.astype(np.float64), seconds)
    names = bursts.channel.values.tolist()
    levels = np.full((2, len(THERMAL), scans), np.nan)
    for view, counts in enumerate((bursts.space_counts.values, bursts.warm_counts.values)):
        for row, name in enumerate(THERMAL):
            if name in names:
                levels[view, row] = counts[names.index(name)].mean(axis=1)

    space, warm = _smoothed(levels)
    contrast = np.where(np.abs(space - warm) >= LEAST_CONTRAST, warm - space, np.nan)
    slope = avhrr.radiance_span(_smoothed(kelvin[None])) / contrast
    intercept = avhrr.space_radiance - slope * space
    terms = [intercept, slope]
    if curved:
        b0, b1, b2 = avhrr.nonlinearity
        terms = [
            b0 + (1 + b1) * intercept + b2 * intercept**2,
            (1 + b1 + 2 * b2 * intercept) * slope,
            b2 * slope**2,
        ]
    return np.transpose(terms).repeat(_SHARED_BY, axis=0)[:scans]


def stored(coefficients: Floats, scales: Floats) -> NDArray[np.int32]:
    """Return the coefficients as whole numbers. A set that is missing or does not fit is zero."""
    scaled = np.rint(coefficients * scales)
    fits = (np.abs(scaled) < 2**31).all(axis=-1, keepdims=True)
    return np.where(fits, scaled, 0).astype(np.int32)


def _smoothed(values: Floats) -> Floats:
    """Return the median of each group of scans, along the last axis."""
    padding = np.full((*values.shape[:-1], -values.shape[-1] % _SHARED_BY), np.nan)
    padded = np.concatenate([values, padding], axis=-1)
    return nan_median(padded.reshape(*values.shape[:-1], -1, _SHARED_BY))
