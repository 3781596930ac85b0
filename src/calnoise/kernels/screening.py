"""Compiled loops of the screening: the statistics of each burst, and fill.

The rules in `calnoise.noise.prepare` call these for one channel and view at a time. They share
these arrays:

- ``counts``, (scan, sample): one burst a row, NaN where a sample is missing.
- ``burst_stats``, (4, scan): each burst's mean, variance, minimum and maximum, in counts.
- ``status``, (scan,): 0 where the burst is *good*, that is, still in use. The other codes are
  declared in `calnoise.noise.screening_causes`. Numba's cache would not notice a change in that
  file, so a kernel that needs a code is given it as an argument.

``x == x`` is used throughout as a quick test that x is not NaN.
"""

import numpy as np

from calnoise.kernels.jit import summing_kernel
from calnoise.kernels.types import Bools, Codes, Floats, Ints

MEAN, VARIANCE, MINIMUM, MAXIMUM = range(4)
"""The rows of ``burst_stats``."""
_GOOD = 0

REACH = 128
"""Scans. The margin of a chunk; `describe_bursts` consults no scan further away than this."""

# Empirical. The scans on either side that can show that a level of zero is real. If fewer, such a
# level is taken for fill where the noise is low; if more, `REACH` must grow too.
_MAX_DISTANCE = 60
# Empirical. The bursts that must vary in a block before a constant one is compared with them. If
# lower, their range says too little; if higher, fill stays in blocks that are mostly fill.
_MIN_VARYING_BURSTS = 3


@summing_kernel
def describe_bursts(
    counts: Floats, status: Codes, low: float, high: float, codes: tuple[int, int, int, int]
) -> Floats:
    """Return ``burst_stats``, and mark absent, incomplete and fill bursts in ``status``.

    ``codes`` are the statuses of an absent, a flagged, an incomplete and a fill burst. A burst with
    no sample at all is absent, even if it was flagged. Fill is a constant burst at zero, or at an
    end of the ADC's range, ``low`` or ``high``. The sums are taken about the burst's first sample,
    so that a large level costs the variance no precision.
    """
    absent, flagged, incomplete, fill = codes
    scans, samples = counts.shape
    burst_stats = np.zeros((4, scans))
    for i in range(scans):
        first = minimum = maximum = counts[i, 0]
        total = squares = 0.0
        for s in range(samples):
            offset = counts[i, s] - first
            total += offset
            squares += offset * offset
            minimum = min(minimum, counts[i, s])
            maximum = max(maximum, counts[i, s])
        burst_stats[MEAN, i] = first + total / samples
        burst_stats[VARIANCE, i] = (squares - total * total / samples) / max(samples - 1, 1)
        burst_stats[MINIMUM, i] = minimum
        burst_stats[MAXIMUM, i] = maximum
        if not squares < np.inf:
            present = 0
            for s in range(samples):
                present += counts[i, s] == counts[i, s]
            if status[i] == _GOOD:
                status[i] = incomplete if present else absent
            elif status[i] == flagged and not present:
                status[i] = absent
        elif status[i] == _GOOD and squares == 0 and (first <= low or first >= high):
            status[i] = fill
    for i in range(scans):
        if status[i] == _GOOD and burst_stats[MINIMUM, i] == 0 and burst_stats[MAXIMUM, i] == 0:
            # If the ADC's range is not known, the level may really be zero. Then some burst nearby
            # varies, and lies within its own range of zero.
            status[i] = fill
            for j in range(max(i - _MAX_DISTANCE, 0), min(i + _MAX_DISTANCE + 1, scans)):
                lowest, highest = burst_stats[MINIMUM, j], burst_stats[MAXIMUM, j]
                spread = highest - lowest
                if lowest <= spread and highest >= -spread and spread > 0:
                    status[i] = _GOOD
                    break
    return burst_stats


@summing_kernel
def find_outlying_constants(
    burst_stats: Floats, status: Codes, edges: Ints, floor: float, factor: float
) -> Bools:
    """Return, by scan, the good bursts that are constant and far from the others of their block.

    That finds fill of any value, also in runs that are too long to be isolated outliers. The bursts
    that vary give the range of the block's level. It is widened on each side by half of itself, and
    by ``factor`` times their rms deviation or ``floor`` counts, whichever is more.
    """
    means, variances = burst_stats[MEAN], burst_stats[VARIANCE]
    outlying = np.zeros(len(status), np.bool_)
    for block in range(len(edges) - 1):
        varying = variance_sum = 0.0
        lowest, highest = np.inf, -np.inf
        for i in range(edges[block], edges[block + 1]):
            if status[i] == _GOOD and variances[i] > 0:
                varying, variance_sum = varying + 1, variance_sum + variances[i]
                lowest, highest = min(lowest, means[i]), max(highest, means[i])
        if varying < _MIN_VARYING_BURSTS:
            continue
        margin = max(floor, factor * np.sqrt(variance_sum / varying)) + (highest - lowest) / 2
        for i in range(edges[block], edges[block + 1]):
            outside = not lowest - margin <= means[i] <= highest + margin
            if outside and status[i] == _GOOD and variances[i] == 0:
                outlying[i] = True
    return outlying
