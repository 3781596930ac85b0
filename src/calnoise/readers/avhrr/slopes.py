"""The slopes of the solar channels for dark scenes, in % albedo a count, as level 1b gives them.

NOAA's are those of the day, and the early ones ignore the loss of gain in orbit.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from calnoise._medians import nan_median
from calnoise.instruments.avhrr_constants import SLOPE_RANGE, SOLAR
from calnoise.readers import agreement


def of_file(stored: NDArray[np.integer], scales: Sequence[float]) -> dict[str, float]:
    """Return the slope of each channel that has one, from the (scan, channel) words.

    A file has one slope a channel, so the median of some scans is taken, which no bit error moves.
    Of several ``scales`` only one can make a word a possible slope.
    """
    some = stored[agreement.sample(len(stored))].T[:, :, None] / np.array(scales)
    possible = np.where((some >= SLOPE_RANGE[0]) & (some <= SLOPE_RANGE[1]), some, np.nan)
    medians = nan_median(possible.reshape(len(possible), -1)).tolist()
    return {name: slope for name, slope in zip(SOLAR, medians, strict=False) if slope > 0}
