"""Interpolation in many small tables at once."""

import numpy as np
from numpy.typing import NDArray

from calnoise.kernels.jit import kernel
from calnoise.kernels.types import Floats, Ints

Singles = NDArray[np.float32]


@kernel
def look_up_pairs(
    tables: Singles, step: float, values: Floats, rows: Ints, first: Singles, second: Singles
) -> None:
    """Interpolate each value in its row of ``tables``, (row, knot, 2), into the last two arrays.

    The knots are ``step`` apart, from 0. A negative row, or a value beyond the knots, gives NaN.
    """
    last, per_step = tables.shape[1] - 1, 1 / step
    for i in range(len(values)):
        place, row = values[i] * per_step, rows[i]
        if row >= 0 and 0 <= place < last:
            knot = int(place)
            part = np.float32(place - knot)
            low, high = tables[row, knot, 0], tables[row, knot + 1, 0]
            first[i] = low + part * (high - low)
            low, high = tables[row, knot, 1], tables[row, knot + 1, 1]
            second[i] = low + part * (high - low)
        else:
            first[i] = second[i] = np.nan
