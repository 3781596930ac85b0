"""Sums of squared differences, within bursts, along scans and between channels.

``counts`` is (scan, sample). A group is the scans from ``edges[g]`` up to ``edges[g + 1]``.
For whole counts the sums are exact, so they add across groups in any order.
"""

import numpy as np
from numpy.typing import NDArray

from calnoise.kernels.jit import summing_kernel
from calnoise.kernels.types import Bools, Floats, Ints

_TILE = 256  # Scans; a tile turned on its side stays in the first cache.


@summing_kernel
def pair_sums(counts: Floats, edges: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the sums of (y[a + lag] - y[a])^2, and of each sample.

    Returns
    -------
    pairs : (group, pair)
        Ordered by lag, then by ``a``.
    totals : (group, sample)
    by_scan : (lag, scan)
        Each burst's mean squared difference.
    """
    scans, samples = counts.shape
    pairs = np.zeros((len(edges) - 1, samples * (samples - 1) // 2))
    totals = np.zeros((len(edges) - 1, samples))
    by_scan = np.zeros((samples - 1, scans))
    tile = np.zeros((samples, _TILE))
    for group in range(len(edges) - 1):
        for start in range(edges[group], edges[group + 1], _TILE):
            size = min(_TILE, edges[group + 1] - start)
            bursts = counts[start:]
            for s in range(samples):
                total = 0.0
                for i in range(size):
                    tile[s, i] = bursts[i, s]
                    total += bursts[i, s]
                totals[group, s] += total
            pair = 0
            for lag in range(1, samples):
                means, share = by_scan[lag - 1, start:], 1 / (samples - lag)
                for a in range(samples - lag):
                    left, right, total = tile[a], tile[a + lag], 0.0
                    for i in range(size):
                        square = (right[i] - left[i]) ** 2
                        means[i] += square
                        total += square
                    pairs[group, pair] += total
                    pair += 1
                for i in range(size):
                    means[i] *= share
    return pairs, totals, by_scan


@summing_kernel
def scan_sums(counts: Floats, edges: Ints, follows: Bools, longest: int) -> tuple[Floats, Floats]:
    """Return the sum of the M-scan variances, and how many went in, each as (group, M - 2).

    Each sample position is a series along scans, and M runs from 2 to ``longest``. A run of M
    scans never passes a scan that is not one period after the last (``follows``).
    """
    samples = counts.shape[1]
    sums = np.zeros((len(edges) - 1, longest - 1))
    runs = np.zeros((len(edges) - 1, longest - 1))
    most = 0
    for group in range(len(edges) - 1):
        most = max(most, edges[group + 1] - edges[group])
    running = np.zeros((most + 1) * samples)
    running_squares = np.zeros(most + 1)
    for group in range(len(edges) - 1):
        start = edges[group]
        while start < edges[group + 1]:
            length = 1
            while start + length < edges[group + 1] and follows[start + length]:
                length += 1
            origin = counts[start]  # Taken off to keep the running sums small.
            for i in range(length):
                burst, before = counts[start + i], running[i * samples :]
                after = running[(i + 1) * samples :]
                squares = 0.0
                for s in range(samples):
                    value = burst[s] - origin[s]
                    after[s] = before[s] + value
                    squares += value * value
                running_squares[i + 1] = running_squares[i] + squares
            for m in range(2, min(longest, length) + 1):
                ahead, squares_ahead = running[m * samples :], running_squares[m:]
                squared_sums = squares = 0.0
                for j in range((length - m + 1) * samples):
                    squared_sums += (ahead[j] - running[j]) ** 2
                for j in range(length - m + 1):
                    squares += squares_ahead[j] - running_squares[j]
                sums[group, m - 2] += max(m * squares - squared_sums, 0.0) / (m * (m - 1))
                runs[group, m - 2] += (length - m + 1) * samples
            start += length
    return sums, runs


@summing_kernel
def scan_steps(counts: Floats, follows: Bools) -> Floats:
    """Return half the mean squared change since the last scan; NaN where that is no neighbour."""
    scans, samples = counts.shape
    steps = np.zeros(scans)
    for i in range(scans):
        steps[i] = np.nan
        if i > 0 and follows[i]:
            total = 0.0
            for s in range(samples):
                total += (counts[i, s] - counts[i - 1, s]) ** 2
            steps[i] = total / (2 * samples)
    return steps


@summing_kernel
def spread_sums(facts: Floats, edges: Ints) -> Floats:
    """Sum up the bursts of each group from `describe_bursts`, as (4, group).

    The rows: the sum of their variances, the squares of their means about the group's, and the
    lowest and the highest sample.
    """
    result = np.zeros((4, len(edges) - 1))
    for group in range(len(edges) - 1):
        within = total = squares = 0.0
        lowest, highest = np.inf, -np.inf
        for i in range(edges[group], edges[group + 1]):
            offset = facts[0, i] - facts[0, edges[group]]
            within, total, squares = within + facts[1, i], total + offset, squares + offset * offset
            lowest, highest = min(lowest, facts[2, i]), max(highest, facts[3, i])
        result[0, group] = within
        result[1, group] = max(squares - total * total / (edges[group + 1] - edges[group]), 0.0)
        result[2, group], result[3, group] = lowest, highest
    return result


@summing_kernel
def burst_differences(
    counts: Floats, edges: Ints, pattern: Floats, rows: Ints, out: NDArray[np.float32]
) -> None:
    """Find the differences of neighbouring samples, less those of the group's ``pattern``.

    They go into ``out``, (sample, scan), where those of burst ``i`` are at scan ``rows[i]``.
    """
    for group in range(len(edges) - 1):
        for start in range(edges[group], edges[group + 1], _TILE):
            bursts, places = counts[start : min(start + _TILE, edges[group + 1])], rows[start:]
            for s in range(counts.shape[1] - 1):
                step, row = pattern[group, s + 1] - pattern[group, s], out[s]
                for i in range(len(bursts)):
                    row[np.uint64(places[i])] = bursts[i, s + 1] - bursts[i, s] - step


@summing_kernel
def cross_sums(values: NDArray[np.float32], known: Bools) -> Floats:
    """Return the sums of x·y and of x² over the scans that two series share, as (2, x, y).

    ``known`` is (series, scan). Each row of ``values`` has all series, one after the other, and is
    0 where a scan is not known.
    """
    series, scans = known.shape
    result, squares = np.zeros((2, series, series)), np.zeros((series, scans))
    for x in range(series):
        for k in range(len(values)):
            ones, sums = values[k, x * scans :], squares[x]
            for i in range(scans):
                sums[i] += np.float64(ones[i]) ** 2
            for y in range(x + 1):
                others, product = values[k, y * scans :], 0.0
                for i in range(scans):
                    product += np.float64(ones[i]) * others[i]
                result[0, x, y] = result[0, y, x] = result[0, x, y] + product
        for y in range(series):
            total = 0.0
            for i in range(scans):
                total += squares[x, i] * known[y, i]
            result[1, x, y] = total
    return result


@summing_kernel
def code_width(counts: Floats) -> int:
    """Return the largest whole number that divides all differences; 0 if a count is not whole."""
    fraction = 0.0
    flat = counts.ravel()
    for i in range(len(flat)):
        fraction += flat[i] - np.floor(flat[i])
    if fraction > 0 or abs(counts[0, 0]) > 2.0**52:
        return 0
    width = 0
    for value in flat:
        other = int(min(abs(value - counts[0, 0]), 2.0**52))
        while other:
            width, other = other, width % other
        if width == 1:
            break
    return max(width, 1)


@summing_kernel
def moment_sums(values: Floats, edges: Ints) -> Floats:
    """Sum up each group of each (series, scan) row, passing over NaN, as (4, series, group).

    The rows: the number of values, their mean, and about that mean the sum of their squares and
    the sum of the products of neighbours.
    """
    result = np.zeros((4, len(values), len(edges) - 1))
    for series in range(len(values)):
        for group in range(len(edges) - 1):
            part, count, total = values[series, edges[group] : edges[group + 1]], 0.0, 0.0
            for i in range(len(part)):
                count += 1.0 if part[i] == part[i] else 0.0
                total += part[i] if part[i] == part[i] else 0.0
            mean, squares, products = total / count, 0.0, 0.0
            for i in range(len(part) if count else 0):
                offset = part[i] - mean
                squares += offset * offset if offset == offset else 0.0
            after = part[1:]
            for i in range(len(after) if count else 0):
                product = (after[i] - mean) * (part[i] - mean)
                products += product if product == product else 0.0
            result[0, series, group], result[1, series, group] = count, mean
            result[2, series, group], result[3, series, group] = squares, products
    return result
