"""The slopes of the solar channels for dark scenes, in % albedo a count, as level 1b gives them.

NOAA's are those of the day, and the early ones ignore the loss of gain in orbit.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from calnoise.instruments.avhrr_constants import SLOPE_RANGE, SOLAR

_SAMPLED_SCANS = 15


def of_file(stored: NDArray[np.integer], scales: Sequence[float]) -> dict[str, float]:
    """Return the slope of each channel that has one, from the (scan, channel) words.

    A file has one slope a channel, so the median of some scans is taken, which no bit error moves.
    Of several ``scales`` only one can make a word a possible slope.
    """
    low, high = SLOPE_RANGE
    some = stored[:: max(len(stored) // _SAMPLED_SCANS, 1)].T.tolist()
    slopes = {}
    for name, words in zip(SOLAR, some, strict=False):
        scaled = [word / scale for word in words for scale in scales]
        if possible := sorted(slope for slope in scaled if low <= slope <= high):
            slopes[name] = possible[len(possible) // 2]
    return slopes
