"""How well a centred mean of its neighbours foretells each value of a series."""

import numpy as np

from calnoise.kernels.jit import summing_kernel
from calnoise.kernels.types import Floats, Ints


@summing_kernel
def left_out_sums(series: Floats, reaches: Ints) -> Floats:
    """Sum up the errors of foretelling each value from so many on each side, as (4, series, reach).

    The rows are the sum of the squared errors, that of the reach before on the same values, the
    sum of the squared differences between the two errors, and their number. A NaN cuts a series.
    """
    result = np.zeros((4, len(series), len(reaches)))
    totals, errors = np.empty(series.shape[1] + 1), np.empty(series.shape[1])
    for row in range(len(series)):
        start = 0
        while start < series.shape[1]:
            values, size = series[row, start:], 0
            totals[0] = 0.0
            while size < len(values) and values[size] == values[size]:
                totals[size + 1] = totals[size] + (values[size] - values[0])
                errors[size] = 0.0
                size += 1
            for k in range(len(reaches)):
                reach = reaches[k]
                count = size - 2 * reach
                if count <= 0:
                    break
                middle, ahead, before = values[reach:], totals[2 * reach + 1 :], errors[reach:]
                origin, share = values[0], 0.5 / reach
                squares = earlier = changes = 0.0
                for i in range(count):
                    value = middle[i] - origin
                    error = value - (ahead[i] - totals[i] - value) * share
                    squares += error * error
                    earlier += before[i] * before[i]
                    changes += (error - before[i]) ** 2
                    before[i] = error
                result[0, row, k] += squares
                result[1, row, k] += earlier
                result[2, row, k] += changes
                result[3, row, k] += count
            start += size + 1
    return result
