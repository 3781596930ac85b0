"""How many scans a calibration should average, by cross-validation.

Each burst mean is foretold by the mean of the others in a window that is centred on it, in which a
straight drift cancels. The best window is that with the least error.
"""

import numpy as np

from calnoise.kernels.types import Floats
from calnoise.kernels.windows import left_out_sums
from calnoise.noise.axes import weighted_mean

_REACHES = np.array([1, 2, 3, 4, 6, 8, 11, 15, 21, 30, 45, 64, 90, 128, 180, 256, 360, 512])
_WINDOWS = 2 * _REACHES + 1
_FEWEST_WINDOWS = 2  # The foretold scans must fill the window so many times.
_SIGMAS = 2.5
_FLAT = 0.015  # Of the squared error.


def window_sums(series: Floats) -> Floats:
    """Return the sums of `left_out_sums` for (series, scan) burst means. They add across orbits."""
    return left_out_sums(np.ascontiguousarray(series), _REACHES)


def best_window(sums: Floats) -> Floats:
    """Return the best odd number of scans; NaN unless a longer window is clearly worse."""
    squares, earlier, changes, count = sums
    # A window foretells fewer scans than the one before, so the two are compared on those alone.
    steps = np.log(squares / earlier)
    steps[..., 0] = 0
    usable = (count >= _FEWEST_WINDOWS * _WINDOWS) & np.isfinite(steps)
    curve = np.where(usable, steps, np.nan).cumsum(-1)
    best = np.where(np.isnan(curve), np.inf, curve).argmin(-1)[..., None]
    # A step is off by chance through the products of the change with the noise of the scans.
    longer = np.arange(len(_WINDOWS)) > best
    chance = np.where(longer, 8 * changes / (squares * count), 0)
    rise = curve - np.take_along_axis(curve, best, -1)
    reached = (longer & (rise > _SIGMAS * np.sqrt(chance.cumsum(-1)))).any(-1)
    # The curve is flat about its least, so the middle of that stretch is the steadier answer.
    middle = np.rint(weighted_mean(np.arange(len(_WINDOWS)), rise < _FLAT)[..., 0])
    return np.where(reached, _WINDOWS[np.nan_to_num(middle).astype(np.intp)], np.nan)
