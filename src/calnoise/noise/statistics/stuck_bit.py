"""Find a bit of the converter that is stuck, which turns small changes into large ones.

To pass from 0111 to 1000, a count must change every lower bit. So a bit is stuck if it never
changes while neighbouring samples keep stepping over the codes that it would have made, or
keep falling from 0111 back to 0000.
"""

import numpy as np

from calnoise.kernels.flips import find_skipped_bits
from calnoise.noise.declaration import Values, interim
from calnoise.noise.flags import Quality
from calnoise.noise.stages import GoodBursts, Orbit, Statistic


def _measure(bursts: GoodBursts) -> Values:
    lowest, highest = bursts.facts[2:]
    changing, skipped = find_skipped_bits(bursts.counts, lowest, highest, bursts.edges)
    if lowest.min() < 0:  # The converter may give a sign and a magnitude, as that of HIRS does.
        sizes = np.abs(bursts.counts)
        of_sizes = find_skipped_bits(sizes, sizes.min(1), sizes.max(1), bursts.edges)
        changing, skipped = changing & of_sizes[0], skipped | of_sizes[1]
    return {"changing_bits": changing, "skipped_bits": skipped}


def _flag(orbit: Orbit) -> Values:
    """Flag the blocks in which a bit that the channel skips somewhere changes in neither view."""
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
        "skipped_bits": interim("mask of the other bits whose codes are stepped over", dtype="i8"),
    },
    measure=_measure,
    derive=_flag,
)
