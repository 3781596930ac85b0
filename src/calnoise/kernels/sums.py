"""Sums of squared differences: within bursts, along scans and between channels.

The Allan variances, the M-sample variances and the channel correlations of `calnoise.noise` are
ratios of these sums. For whole counts the sums of squared differences are exact, so they can be
added across blocks in any order.

Notation:

- ``counts`` is (scan, sample), and y[i, s] is sample s of scan i.
- Block ``b`` holds the scans from ``edges[b]`` up to, but not including, ``edges[b + 1]``.
- ``follows[i]`` is true if scan i is adjacent to scan i - 1, with no gap between them.
- ``x == x`` is false only for NaN, and is used as the test for a valid value.
"""

import numpy as np
from numpy.typing import NDArray

from calnoise.kernels.jit import summing_kernel
from calnoise.kernels.types import Bools, Floats, Ints

# Derived. Scans are processed in tiles of this many, so that a transposed tile (20 kB for bursts
# of ten samples) stays in the L1 cache. Smaller tiles make the vectorised loops too short, and
# larger ones no longer fit.
_TILE_SCANS = 256


@summing_kernel
def pair_sums(counts: Floats, edges: Ints) -> tuple[Floats, Floats, Floats]:
    """Sum the squared difference of every pair of sample positions over the scans of each block.

    Every variance within bursts, and the structure function D(k), is a linear combination of
    these sums. Each tile of scans is transposed first, so that the inner loops run along scans.

    Returns
    -------
    pair_totals : (block, pair)
        The sum over i of (y[i, a + lag] - y[i, a])², ordered by lag and then by position a.
    sample_totals : (block, sample)
        The sum over i of y[i, s].
    lag_means : (lag, scan)
        For each burst, the mean over a of (y[i, a + lag] - y[i, a])², from lag 1.
    """
    scans, samples = counts.shape
    pair_totals = np.zeros((len(edges) - 1, samples * (samples - 1) // 2))
    sample_totals = np.zeros((len(edges) - 1, samples))
    lag_means = np.zeros((samples - 1, scans))
    tile = np.zeros((samples, _TILE_SCANS))
    for block in range(len(edges) - 1):
        for start in range(edges[block], edges[block + 1], _TILE_SCANS):
            size = min(_TILE_SCANS, edges[block + 1] - start)
            bursts = counts[start:]
            for s in range(samples):
                total = 0.0
                for i in range(size):
                    tile[s, i] = bursts[i, s]
                    total += bursts[i, s]
                sample_totals[block, s] += total
            pair = 0
            for lag in range(1, samples):
                means, weight = lag_means[lag - 1, start:], 1 / (samples - lag)
                for a in range(samples - lag):
                    left, right, total = tile[a], tile[a + lag], 0.0
                    for i in range(size):
                        square = (right[i] - left[i]) ** 2
                        means[i] += square
                        total += square
                    pair_totals[block, pair] += total
                    pair += 1
                for i in range(size):
                    means[i] *= weight
    return pair_totals, sample_totals, lag_means


@summing_kernel
def m_scan_variance_sums(
    counts: Floats, edges: Ints, follows: Bools, max_m: int
) -> tuple[Floats, Floats]:
    """Sum the M-sample variances along scans, for M from 2 to ``max_m``.

    Each sample position s is a series y[:, s]. Every window of M adjacent scans in a block gives
    the sample variance (M sum(y²) - sum(y)²) / (M (M - 1)); windows overlap, and never span a gap.
    The sums of a window are differences of cumulative sums, so the cost does not grow with M.

    Return the sum of these variances and their number, each as (block, M - 2).
    """
    samples = counts.shape[1]
    variance_sums = np.zeros((len(edges) - 1, max_m - 1))
    window_counts = np.zeros((len(edges) - 1, max_m - 1))
    longest_block = 0
    for block in range(len(edges) - 1):
        longest_block = max(longest_block, edges[block + 1] - edges[block])
    cumulative = np.zeros((longest_block + 1) * samples)  # (scan, sample), flattened.
    cumulative_squares = np.zeros(longest_block + 1)  # Summed over the samples too.
    for block in range(len(edges) - 1):
        start = edges[block]
        while start < edges[block + 1]:  # One pass for each run of adjacent scans.
            length = 1
            while start + length < edges[block + 1] and follows[start + length]:
                length += 1
            origin = counts[start]  # Subtracted to keep the cumulative sums small.
            for i in range(length):
                burst, before = counts[start + i], cumulative[i * samples :]
                after = cumulative[(i + 1) * samples :]
                squares = 0.0
                for s in range(samples):
                    value = burst[s] - origin[s]
                    after[s] = before[s] + value
                    squares += value * value
                cumulative_squares[i + 1] = cumulative_squares[i] + squares
            for m in range(2, min(max_m, length) + 1):
                ahead, squares_ahead = cumulative[m * samples :], cumulative_squares[m:]
                squared_sums = squares = 0.0
                for j in range((length - m + 1) * samples):
                    squared_sums += (ahead[j] - cumulative[j]) ** 2
                for j in range(length - m + 1):
                    squares += squares_ahead[j] - cumulative_squares[j]
                variance_sums[block, m - 2] += max(m * squares - squared_sums, 0.0) / (m * (m - 1))
                window_counts[block, m - 2] += (length - m + 1) * samples
            start += length
    return variance_sums, window_counts


@summing_kernel
def scan_allan_terms(counts: Floats, follows: Bools) -> Floats:
    """Return each scan's term of the scan-to-scan Allan variance, in counts².

    The term is half the mean over s of (y[i, s] - y[i - 1, s])². It is NaN if scan i - 1 is not
    adjacent.
    """
    scans, samples = counts.shape
    terms = np.zeros(scans)
    for i in range(scans):
        terms[i] = np.nan
        if i > 0 and follows[i]:
            total = 0.0
            for s in range(samples):
                total += (counts[i, s] - counts[i - 1, s]) ** 2
            terms[i] = total / (2 * samples)
    return terms


@summing_kernel
def spread_sums(burst_stats: Floats, edges: Ints) -> Floats:
    """Reduce per-burst statistics to what each block's standard deviation and range need.

    ``burst_stats`` is (4, scan): each burst's mean, variance, lowest and highest sample. The
    result is (4, block), and its rows are:

    0. the sum of the bursts' variances;
    1. the sum of the squared deviations of the burst means from the block's mean;
    2. the lowest sample;
    3. the highest sample.
    """
    result = np.zeros((4, len(edges) - 1))
    for block in range(len(edges) - 1):
        within = total = squares = 0.0
        lowest, highest = np.inf, -np.inf
        for i in range(edges[block], edges[block + 1]):
            # Means are taken relative to the block's first, which avoids a loss of precision.
            offset = burst_stats[0, i] - burst_stats[0, edges[block]]
            within, total, squares = (
                within + burst_stats[1, i],
                total + offset,
                squares + offset * offset,
            )
            lowest, highest = min(lowest, burst_stats[2, i]), max(highest, burst_stats[3, i])
        result[0, block] = within
        result[1, block] = max(squares - total * total / (edges[block + 1] - edges[block]), 0.0)
        result[2, block], result[3, block] = lowest, highest
    return result


@summing_kernel
def burst_differences(
    counts: Floats, edges: Ints, pattern: Floats, columns: Ints, out: NDArray[np.float32]
) -> None:
    """Write the differences of neighbouring samples, with the burst pattern removed, to ``out``.

    ``pattern`` is (block, sample), and ``out`` is (sample - 1, column). Burst i goes into column
    ``columns[i]``, which lets the caller align the good bursts of several channels by scan for
    `cross_sums`. Other columns are left as they are.
    """
    for block in range(len(edges) - 1):
        for start in range(edges[block], edges[block + 1], _TILE_SCANS):
            bursts, targets = (
                counts[start : min(start + _TILE_SCANS, edges[block + 1])],
                columns[start:],
            )
            for s in range(counts.shape[1] - 1):
                pattern_step, row = pattern[block, s + 1] - pattern[block, s], out[s]
                for i in range(len(bursts)):
                    row[np.uint64(targets[i])] = bursts[i, s + 1] - bursts[i, s] - pattern_step


@summing_kernel
def cross_sums(values: NDArray[np.float32], valid: Bools) -> Floats:
    """Return the sums behind the correlation of each pair of series x and y, as (2, x, y).

    They are the sum of x·y and the sum of x², both over the scans at which x and y are valid
    (pairwise deletion). No mean is subtracted, because the series are differences.

    ``valid`` is (series, scan). ``values`` is (term, series * scan): each row holds all series,
    one after the other, and must be 0 where a scan is not valid. The sums run over the terms too.
    """
    series, scans = valid.shape
    result, squares = np.zeros((2, series, series)), np.zeros((series, scans))
    for x in range(series):
        for k in range(len(values)):
            x_values, x_squares = values[k, x * scans :], squares[x]
            for i in range(scans):
                x_squares[i] += np.float64(x_values[i]) ** 2
            for y in range(x + 1):
                y_values, product = values[k, y * scans :], 0.0
                for i in range(scans):
                    product += np.float64(x_values[i]) * y_values[i]
                result[0, x, y] = result[0, y, x] = result[0, x, y] + product
        for y in range(series):
            total = 0.0
            for i in range(scans):
                total += squares[x, i] * valid[y, i]
            result[1, x, y] = total
    return result


@summing_kernel
def code_width(counts: Floats) -> int:
    """Return the quantisation step of a 1-D array of counts, or 0 if they are not whole numbers.

    The step is the greatest common divisor of their differences, by Euclid's algorithm. It is
    above 1 if only every few codes of the ADC are in use. Constant counts give 1. Beyond 2^52
    every float is whole, so counts that start there are treated as not quantised.
    """
    fraction = 0.0
    for i in range(len(counts)):
        fraction += counts[i] - np.floor(counts[i])
    if fraction > 0 or abs(counts[0]) > 2.0**52:
        return 0
    width = 0
    for i in range(len(counts)):
        remainder = int(min(abs(counts[i] - counts[0]), 2.0**52))
        while remainder:
            width, remainder = remainder, width % remainder
        if width == 1:
            break
    return max(width, 1)


@summing_kernel
def moment_sums(values: Floats, edges: Ints) -> Floats:
    """Return the moments of each block of each (series, scan) row, ignoring NaN.

    The result is (4, series, block), and its rows are:

    0. the number of valid values;
    1. their mean;
    2. the sum of their squared deviations from that mean;
    3. the sum of the products of neighbouring deviations.

    Row 3 over row 2 is the lag-1 autocorrelation.
    """
    result = np.zeros((4, len(values), len(edges) - 1))
    for series in range(len(values)):
        for block in range(len(edges) - 1):
            x, count, total = values[series, edges[block] : edges[block + 1]], 0, 0.0
            for i in range(len(x)):
                count += x[i] == x[i]  # An integer count lets this loop use vector instructions.
                total += x[i] if x[i] == x[i] else 0.0
            mean, squares, products = total / count, 0.0, 0.0
            for i in range(len(x)):
                deviation = x[i] - mean
                squares += deviation * deviation if deviation == deviation else 0.0
            x_next = x[1:]
            for i in range(len(x_next)):
                product = (x_next[i] - mean) * (x[i] - mean)
                products += product if product == product else 0.0
            result[0, series, block], result[1, series, block] = count, mean
            result[2, series, block], result[3, series, block] = squares, products
    return result
