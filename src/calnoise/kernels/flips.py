"""Find flipped bits, which move a count by a power of two, and bits that are stuck."""

import numpy as np

from calnoise.kernels.jit import summing_kernel
from calnoise.kernels.types import Codes, Floats, Ints

QUIET, FLIPPED, WILD = range(3)
"""A burst has no wild sample; has one that a flipped bit explains; or has only others."""

_POOL = 10  # Samples that give a usable median when a third of them are wrong.
_NEIGHBOURS = 4  # Scans on either side, of which one is likely to be free of large errors.
_WIDER = 6.0  # Noise seldom makes a burst's range this many times that of such a neighbour.
_LEAST_TOLERANCE = 2.0  # Counts: rounding, and the fixed offsets of a burst's samples.
_TOLERANCE = 4.0  # Median absolute deviations, or 2.7 standard deviations.
# Tolerances. Gaussian noise, however loud, does not reach that far; and from there on, under a
# third of all values are near a power of two.
_FAR = 6.0
_FEWEST_SKIPS = 8  # Pairs of neighbouring samples, in a group of scans.
_OFFSET = (
    2.0**40
)  # It makes counts positive, and leaves their bits as an offset converter has them.


@summing_kernel
def _middle(values: Floats, count: int) -> float:
    """Sort the first ``count`` values in place, and return the middle one."""
    for i in range(1, count):
        value, j = values[i], i
        while j and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value
    return values[count // 2]


@summing_kernel
def find_flips(counts: Floats, facts: Floats, status: Codes) -> Codes:
    """Return `QUIET`, `FLIPPED` or `WILD` for each burst. Only those of status 0 are looked at.

    ``facts`` is from `describe_bursts`. A sample is held against the median of its burst, which
    is pooled with its neighbours if it is short.
    """
    scans, samples = counts.shape
    found = np.zeros(scans, np.uint8)
    side = (_POOL - 1) // samples
    pool = np.zeros((2 * side + 1) * samples)
    for i in range(scans):
        extent = facts[3, i] - facts[2, i]
        if status[i] or extent <= _FAR * _LEAST_TOLERANCE:
            continue
        stands_out = False
        for j in range(max(i - _NEIGHBOURS, 0), min(i + _NEIGHBOURS + 1, scans)):
            stands_out |= status[j] == 0 and _WIDER * (facts[3, j] - facts[2, j]) < extent
        if not stands_out:
            continue

        count = 0
        for j in range(max(i - side, 0), min(i + side + 1, scans)):
            if status[j] == 0:
                for s in range(samples):
                    pool[count] = counts[j, s]
                    count += 1
        level = _middle(pool, count)
        for k in range(count):
            pool[k] = abs(pool[k] - level)
        tolerance = max(_LEAST_TOLERANCE, _TOLERANCE * _middle(pool, count))

        for s in range(samples):
            miss = abs(counts[i, s] - level)
            if miss > _FAR * tolerance:
                found[i] = WILD
                if abs(miss - 2.0 ** np.rint(np.log2(miss))) <= tolerance:
                    found[i] = FLIPPED
                    break
    return found


@summing_kernel
def _skips(counts: Floats, bit: int) -> int:
    """Count the neighbouring samples that are close, but for the codes that ``bit`` would make."""
    samples, total = counts.shape[1], 0.0
    for i in range(len(counts)):
        for s in range(1, samples):
            total += abs(counts[i, s] - counts[i, s - 1])
    size, skips = float(1 << bit), 0
    close = max(1.0, size / 2, total / (4 * len(counts) * (samples - 1)))
    for i in range(len(counts)):
        for s in range(1, samples):
            one, other = counts[i, s - 1], counts[i, s]
            across = (int(one + _OFFSET) ^ int(other + _OFFSET)) >> (bit + 1) > 0
            skips += across and size < abs(one - other) <= size + close
    return skips


@summing_kernel
def _wraps(counts: Floats, bit: int) -> bool:
    """Say whether counts that stay under ``bit`` keep jumping from one end of that to the other."""
    size, jumps, between = 1 << bit, 0, 0
    for i in range(len(counts)):
        for s in range(1, counts.shape[1]):
            jumps += abs(counts[i, s] - counts[i, s - 1]) == size - 1
            between += size <= 4 * (int(counts[i, s] + _OFFSET) & (size - 1)) < 3 * size
    return jumps >= max(_FEWEST_SKIPS, between)


@summing_kernel
def find_skipped_bits(counts: Floats, lowest: Floats, highest: Floats, edges: Ints) -> Ints:
    """Return masks, (2, group): of the bits that change, and of others whose codes are skipped.

    ``lowest`` and ``highest`` are each burst's extremes.
    """
    masks = np.zeros((2, len(edges) - 1), np.int64)
    for group in range(len(edges) - 1):
        start, stop = edges[group], edges[group + 1]
        low, high = np.inf, -np.inf
        for i in range(start, stop):
            low, high = min(low, lowest[i]), max(high, highest[i])
        if not -_OFFSET < low <= high < _OFFSET or low != np.floor(low) or high != np.floor(high):
            continue
        first = int(low + _OFFSET)
        changing = first ^ int(high + _OFFSET)
        for i in range(start, stop):
            if not changing & (changing + 1):  # No steady bit is left under the highest to change.
                break
            for s in range(counts.shape[1]):
                changing |= first ^ int(counts[i, s] + _OFFSET)
        masks[0, group] = changing
        # If the two lowest bits are both steady, the converter is merely a coarser one.
        bit = 0
        while not changing & 3 and changing >> bit and not changing >> bit & 1:
            bit += 1
        while changing >> bit:
            if not changing >> bit & 1 and _skips(counts[start:stop], bit) >= _FEWEST_SKIPS:
                masks[1, group] |= 1 << bit
            bit += 1
        if bit >= 2 and high - low == (1 << bit) - 1 and _wraps(counts[start:stop], bit):
            masks[1, group] |= 1 << bit
    return masks
