"""Compiled loops that find flipped bits and stuck bits in the counts of one channel and view.

A bit that is flipped in transmission moves one count by a power of two. `find_flips` marks the
bursts with such a sample, from which `calnoise.noise.prepare.fading` estimates the bit error rate.
A stuck bit of the ADC never changes, so `calnoise.noise.statistics.stuck_bit` starts from the bits
that `changing_bits` finds. Both methods are calnoise's own.

``counts`` is (scan, sample). ``burst_stats`` is (4, scan): each burst's mean, variance, minimum and
maximum. ``status`` is 0 for the bursts that are in use. Bit 0 is the least significant.
"""

import numpy as np

from calnoise.kernels.jit import summing_kernel
from calnoise.kernels.types import Codes, Floats, Ints

NO_OUTLIER, FLIPPED_BIT, OTHER_OUTLIER = range(3)
"""A burst has no outlying sample; has one that a flipped bit explains; or has only others."""

# Empirical. Short bursts are joined to their neighbours for a median of at least so many samples,
# which is usable when a third of them are wrong. More would let the level drift within them.
_MEDIAN_SAMPLES = 10
# Empirical. Scans on either side, of which one is likely to be free of large errors. With fewer,
# dense errors hide each other; with more, the edges of high-noise periods are searched as well.
_NEIGHBOUR_SCANS = 4
# Empirical. Noise seldom makes a burst's range this many times that of such a neighbour. A lower
# ratio searches more bursts of plain noise, and a higher one misses the smaller flips.
_RANGE_RATIO = 6.0
# Empirical. A flipped sample may miss its power of two by this many median absolute deviations
# (2.7 standard deviations), and at least by so many counts, for quantisation and the burst pattern.
# A narrower tolerance misses flips; a wider one takes other spikes for flips.
_TOLERANCE_MADS = 4.0
_MIN_TOLERANCE_COUNTS = 2.0
# Derived. A sample is an outlier from this many tolerances. Gaussian noise of any size does not
# reach that far, and from there on under a third of all values are near a power of two. Closer in,
# most spikes would look like flips; further out, fewer bits would count towards the error rate.
_OUTLIER_TOLERANCES = 6.0
CODE_OFFSET = 2.0**40
"""Adding this makes signed counts positive, and leaves their low bits as offset binary has them."""


@summing_kernel
def _median_in_place(values: Floats, count: int) -> float:
    """Return the median of the first ``count`` values, or the upper of the two middle ones.

    They are sorted in place by insertion, which is quick for so few.
    """
    for i in range(1, count):
        value, j = values[i], i
        while j and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value
    return values[count // 2]


@summing_kernel
def find_flips(counts: Floats, burst_stats: Floats, status: Codes) -> Codes:
    """Return `NO_OUTLIER`, `FLIPPED_BIT` or `OTHER_OUTLIER` for each burst.

    Only good bursts whose range is far wider than that of some neighbour are searched. The level
    is the median of the burst, joined to its neighbours if it is short, and the tolerance comes
    from the median absolute deviation (MAD) of the same samples. A sample that is several
    tolerances from the level is an outlier, and a flipped bit if that distance is within one
    tolerance of a power of two.
    """
    scans, samples = counts.shape
    classes = np.zeros(scans, np.uint8)
    side_scans = (_MEDIAN_SAMPLES - 1) // samples
    nearby = np.zeros((2 * side_scans + 1) * samples)
    for i in range(scans):
        burst_range = burst_stats[3, i] - burst_stats[2, i]
        if status[i] or burst_range <= _OUTLIER_TOLERANCES * _MIN_TOLERANCE_COUNTS:
            continue
        is_wide = False
        for j in range(max(i - _NEIGHBOUR_SCANS, 0), min(i + _NEIGHBOUR_SCANS + 1, scans)):
            is_wide |= (
                status[j] == 0
                and _RANGE_RATIO * (burst_stats[3, j] - burst_stats[2, j]) < burst_range
            )
        if not is_wide:
            continue

        count = 0
        for j in range(max(i - side_scans, 0), min(i + side_scans + 1, scans)):
            if status[j] == 0:
                for s in range(samples):
                    nearby[count] = counts[j, s]
                    count += 1
        level = _median_in_place(nearby, count)
        for k in range(count):
            nearby[k] = abs(nearby[k] - level)
        tolerance = max(_MIN_TOLERANCE_COUNTS, _TOLERANCE_MADS * _median_in_place(nearby, count))

        for s in range(samples):
            distance = abs(counts[i, s] - level)
            if distance > _OUTLIER_TOLERANCES * tolerance:
                classes[i] = OTHER_OUTLIER
                if abs(distance - 2.0 ** np.rint(np.log2(distance))) <= tolerance:
                    classes[i] = FLIPPED_BIT
                    break
    return classes


@summing_kernel
def changing_bits(counts: Floats, lowest: Floats, highest: Floats, edges: Ints) -> Ints:
    """Return each block's mask of the bits that take both values, and its range, as (2, block).

    ``lowest`` and ``highest`` are each burst's extremes, and block ``b`` holds the scans from
    ``edges[b]`` up to ``edges[b + 1]``. Both are 0 if the block is empty, or its extremes are not
    integers.
    """
    result = np.zeros((2, len(edges) - 1), np.int64)
    for block in range(len(edges) - 1):
        start, stop = edges[block], edges[block + 1]
        low, high = np.inf, -np.inf
        for i in range(start, stop):
            low, high = min(low, lowest[i]), max(high, highest[i])
        are_whole = low == np.floor(low) and high == np.floor(high)
        if not (are_whole and -CODE_OFFSET < low <= high < CODE_OFFSET):
            continue
        lowest_code = int(low + CODE_OFFSET)
        changing = lowest_code ^ int(high + CODE_OFFSET)
        for i in range(start, stop):
            if not changing & (changing + 1):  # Every bit up to the highest has changed already.
                break
            for s in range(counts.shape[1]):
                changing |= lowest_code ^ int(counts[i, s] + CODE_OFFSET)
        result[0, block], result[1, block] = changing, int(high - low)
    return result
