"""Medians of data with gaps. ``np.nanmedian`` is slow on short rows, and warns on empty ones."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

MAD_TO_SIGMA = 1.4826
"""The standard deviation of Gaussian noise over its median absolute deviation."""


def nan_median(values: _Floats) -> _Floats:
    """Return the median along the last axis of the values that are not NaN; NaN if none is."""
    if not values.shape[-1]:
        return np.full(values.shape[:-1], np.nan)[()]
    rows = np.sort(values).reshape(-1, values.shape[-1])  # NaN goes last.
    count, each = (rows == rows).sum(1), np.arange(len(rows))
    middle = (rows[each, (count - 1) // 2] + rows[each, count // 2]) / 2
    return middle.reshape(values.shape[:-1])[()]


def window_median(values: _Floats, before: int, after: int) -> _Floats:
    """Return the median of each value of a series with so many neighbours before and after it."""
    padded = np.pad(values, (before, after), constant_values=np.nan)
    return nan_median(sliding_window_view(padded, before + 1 + after))
