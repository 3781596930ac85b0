"""Flag the blocks in which a bit of the ADC is stuck, which turns small changes into large ones.

A bit that never changes need not be stuck: the signal may just not reach its codes. But to pass
from 0111 to 1000, a count must change every lower bit. So a bit is stuck if it never changes while
adjacent samples keep jumping over the codes that it would have made, or keep falling from 0111 back
to 0000. The method is calnoise's own.

Both interim values are bit masks, (channel, view, block), in which bit k stands for bit k of the
ADC.
"""

import numpy as np

from calnoise.kernels.flips import CODE_OFFSET, changing_bits
from calnoise.kernels.types import Floats, Ints
from calnoise.noise.declaration import Values, interim
from calnoise.noise.flags import Quality
from calnoise.noise.stages import GoodBursts, Orbit, Statistic

# Empirical. The pairs of adjacent samples in a block that must skip a bit's codes. With fewer, a
# few spikes would pass for a stuck bit; with more, one would be missed where the level seldom
# crosses its codes. tests/noise/test_channel_faults.py has cases on both sides.
_MIN_SKIPS = 8


def _measure_bit_masks(bursts: GoodBursts) -> Values:
    """Return, by block, the masks of the bits that change and of those whose codes are skipped.

    Negative counts may come from an ADC that gives a sign and a magnitude, as that of HIRS does, so
    their magnitudes are searched as well. A bit then changes only if it does in both codings.
    """
    lowest, highest = bursts.burst_stats.lowest, bursts.burst_stats.highest
    changing, skipped = _bit_masks(bursts.counts, lowest, highest, bursts.edges)
    if lowest.min() < 0:
        magnitudes = np.abs(bursts.counts)
        masks = _bit_masks(magnitudes, magnitudes.min(1), magnitudes.max(1), bursts.edges)
        changing, skipped = changing & masks[0], skipped | masks[1]
    return {"changing_bits": changing, "skipped_bits": skipped}


def _bit_masks(counts: Floats, lowest: Floats, highest: Floats, edges: Ints) -> tuple[Ints, Ints]:
    """Return each block's bits that change, and its constant bits whose codes are skipped.

    A constant bit is tested for jumps if a higher one changes. The bit above all that change is
    tested for wrapping around, if the counts span all the codes below it.
    """
    masks, ranges = changing_bits(counts, lowest, highest, edges)
    skipped = np.zeros_like(masks)
    for block, (changing, count_range) in enumerate(np.transpose([masks, ranges]).tolist()):
        bursts, above_all = counts[edges[block] : edges[block + 1]], changing.bit_length()
        # If the two lowest bits are both constant, the ADC merely has fewer bits than the word,
        # and the search starts at the lowest bit that changes.
        first = 0 if changing & 3 else (changing & -changing).bit_length()
        for bit in range(first, above_all):
            if not changing >> bit & 1 and _count_skips(bursts, bit) >= _MIN_SKIPS:
                skipped[block] |= 1 << bit
        if above_all >= 2 and count_range == 2**above_all - 1 and _wraps_around(bursts, above_all):
            skipped[block] |= 1 << above_all
    return masks, skipped


def _count_skips(bursts: Floats, bit: int) -> int:
    """Count the pairs of adjacent samples that jump over the codes that a stuck ``bit`` removes.

    Those codes come in gaps of 2^bit. Two samples on either side of a gap differ in a higher bit,
    and by a little more than the gap. "A little" is the largest of one count, half the gap, and a
    quarter of the mean absolute difference of adjacent samples.
    """
    changes, gap = np.abs(np.diff(bursts)), 2**bit
    margin = max(1.0, gap / 2, changes.sum() / (4 * max(changes.size, 1)))
    higher_bits_differ = np.diff(_codes(bursts) >> (bit + 1)) != 0
    return int(np.count_nonzero(higher_bits_differ & (changes > gap) & (changes <= gap + margin)))


def _wraps_around(bursts: Floats, bit: int) -> bool:
    """Say whether the bits below ``bit`` keep overflowing without a carry into it.

    If bit 3 is stuck at 0, a signal that rises from 0111 to 1000 reads 0000, so adjacent samples
    differ by 2^bit - 1. Wide noise also makes such jumps, but fills the codes in between. So the
    jumps must be at least as many as the samples in the middle half of the range.
    """
    span = 2**bit
    if (jumps := np.count_nonzero(np.abs(np.diff(bursts)) == span - 1)) < _MIN_SKIPS:
        return False
    quarter = (_codes(bursts[:, 1:]) >> (bit - 2)) & 3
    return bool(jumps >= np.count_nonzero((quarter == 1) | (quarter == 2)))


def _codes(counts: Floats) -> Ints:
    """Return the counts as integers in offset binary."""
    return (counts + CODE_OFFSET).astype(np.int64)


def _flag_stuck_bits(orbit: Orbit) -> Values:
    """Return `STUCK_BIT` for the blocks in which a stuck bit changes in neither view.

    Both views of a channel use the same ADC. A bit counts as stuck if, in any block of the orbit,
    its codes are skipped and it changes in neither view. One such block is enough to flag the
    others, where the level may not happen to cross those codes.
    """
    changing, skipped = (
        np.bitwise_or.reduce(orbit.values[name], 1, keepdims=True)
        for name in ("changing_bits", "skipped_bits")
    )
    stuck = np.bitwise_or.reduce(skipped & ~changing, -1, keepdims=True)
    flagged = (stuck & ~changing > 0) & (orbit.values["scan_count"] > 0)
    return {"quality_flag": flagged * int(Quality.STUCK_BIT)}


STUCK_BIT = Statistic(
    {
        "changing_bits": interim("mask of the bits that take both values", dtype="i8"),
        "skipped_bits": interim("mask of the constant bits whose codes are skipped", dtype="i8"),
    },
    measure=_measure_bit_masks,
    derive=_flag_stuck_bits,
)
