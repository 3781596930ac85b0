"""Follow the burst means along an orbit. NaN stands for a burst that is not good."""

import numpy as np

from calnoise.kernels.jit import summing_kernel
from calnoise.kernels.types import Floats, Ints


@summing_kernel
def bin_means(series: Floats, edges: Ints) -> tuple[Floats, Floats]:
    """Return the mean of each bin, and its standard error from neighbours' differences."""
    means = np.zeros((len(series), len(edges) - 1))
    errors = np.zeros((len(series), len(edges) - 1))
    for row in range(len(series)):
        for b in range(len(edges) - 1):
            count = total = squares = last = 0.0
            for value in series[row, edges[b] : edges[b + 1]]:
                if value == value:
                    squares += (value - last) ** 2 if count else 0.0
                    count, total, last = count + 1, total + value, value
            means[row, b] = total / count if count > 2 else np.nan
            errors[row, b] = np.sqrt(squares / (2 * count * (count - 1)))
    return means, errors


@summing_kernel
def running_median(series: Floats, times: Ints, reach: int) -> Floats:
    """Return the median of each value and as many on its left as on its right, within ``reach``.

    The balance leaves a ramp unchanged, at a gap and at either end too.
    """
    result = np.zeros(series.shape)
    known = np.zeros(series.shape[1], np.int64)
    window = np.zeros(2 * reach + 1)
    for row in range(len(series)):
        count = 0
        for i in range(series.shape[1]):
            result[row, i] = np.nan
            known[count] = i
            count += series[row, i] == series[row, i]
        start = stop = 0  # The window holds the known values from start up to stop, in order.
        for i in range(count):
            half = 0
            while (
                half < min(i, count - 1 - i)
                and times[known[i]] - times[known[i - half - 1]] <= reach
                and times[known[i + half + 1]] - times[known[i]] <= reach
            ):
                half += 1
            if i - half < start or i + half + 1 < stop or i - half > stop:
                start = stop = i - half
            while start < i - half:
                for j in range(stop - start - 1):
                    if window[j] >= series[row, known[start]]:
                        window[j] = window[j + 1]
                start += 1
            while stop <= i + half:
                value, j = series[row, known[stop]], stop - start
                while j and window[j - 1] > value:
                    window[j] = window[j - 1]
                    j -= 1
                window[j] = value
                stop += 1
            result[row, known[i]] = window[half]
    return result


@summing_kernel
def size_sums(means: Floats, variances: Floats, steps: Floats, samples: int, sizes: int) -> Floats:
    """Cut the good bursts into samples of 2, 4, 8... scans, and sum over the whole ones.

    ``steps`` is half of each burst's mean squared change since the scan before. The result is
    (4, size): squares about each sample's mean, their degrees of freedom, the changes inside
    samples, and their number.
    """
    parts = np.zeros((len(means), 5))  # Mean, squares, changes, their number, the first change.
    count = 0
    for i in range(len(means)):
        if means[i] == means[i]:
            parts[count, 0], parts[count, 1] = means[i], variances[i] * (samples - 1)
            parts[count, 2], parts[count, 3], parts[count, 4] = 0.0, 0.0, steps[i]
            count += 1
    result = np.zeros((4, sizes))
    values = samples
    for size in range(sizes):
        count //= 2
        squares = changes = number = 0.0
        for i in range(count):
            a, b = 2 * i, 2 * i + 1
            joint = parts[b, 4] == parts[b, 4]
            apart = parts[b, 0] - parts[a, 0]
            parts[i, 0] = parts[a, 0] + apart / 2
            parts[i, 1] = parts[a, 1] + parts[b, 1] + apart * apart * values / 2
            parts[i, 2] = parts[a, 2] + parts[b, 2] + (parts[b, 4] if joint else 0.0)
            parts[i, 3] = parts[a, 3] + parts[b, 3] + joint
            parts[i, 4] = parts[a, 4]
            squares, changes, number = (
                squares + parts[i, 1],
                changes + parts[i, 2],
                number + parts[i, 3],
            )
        values *= 2
        result[0, size], result[1, size] = squares, count * (values - 1)
        result[2, size], result[3, size] = changes, number
    return result
