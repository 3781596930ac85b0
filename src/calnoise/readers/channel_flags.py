"""NOAA's flags that call one channel's view bad, and whether to heed them.

They hold NOAA's own screening of the counts, which rejects the louder bursts of a noisy channel,
or all of them. Leaving those out would hide the very noise that is to be measured. The flags for
some bad samples of a burst are not used at all, for the same reason.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from calnoise._medians import nan_median
from calnoise.bursts import VIEWS, BurstFlag

Counts = NDArray[np.floating]
Mask = NDArray[np.bool_]

_BITS = ((1 << 4, BurstFlag.SPACE_DO_NOT_USE), (1 << 5, BurstFlag.WARM_DO_NOT_USE))
"""For each view, its bit in a channel's quality word and what that becomes."""
_FEW_SHARE, _FEW_BURSTS = 0.1, 2
_LOUDER = 5.0  # Standard errors of the flagged bursts' variance.
# A wild sample is this share of the counts between the views off, which is 70 K for a microwave
# sounder. In a dead or very noisy channel, it is also so many times the usual distance off.
_WILD_SHARE, _WILD_SCATTERS = 0.25, 10.0
_FEWEST_TRUSTED = 5


def weigh(
    words: NDArray[np.integer], space: Counts, warm: Counts, channels: Sequence[str]
) -> tuple[NDArray[np.uint8], list[str]]:
    """Return the `BurstFlag` bits that are heeded, and a sentence if some are not.

    ``words`` is (channel, scan), and the counts are (channel, scan, sample). A flag is heeded where
    the burst is plainly damaged, and where the flagged bursts are few and no louder than the rest.
    """
    flags = np.zeros(words.shape, np.uint8)
    overruled = []
    for row in np.flatnonzero((words & (_BITS[0][0] | _BITS[1][0])).any(1)).tolist():
        views = np.stack([space[row], warm[row]]).astype(np.float64)
        marks = [words[row] & bit > 0 for bit, _ in _BITS]
        levels, scatters = np.transpose(list(map(_level_and_scatter, views, marks)))
        reach = np.fmax(_WILD_SHARE * abs(levels[1] - levels[0]), _WILD_SCATTERS * scatters.max())
        for view, counts, level, flagged, (_, flag) in zip(
            VIEWS, views, levels, marks, _BITS, strict=True
        ):
            sound = (np.abs(counts - level) <= reach).all(1)
            if _would_bias(counts[sound], flagged[sound]):
                overruled.append((int((flagged & sound).sum()), view, channels[row]))
                flagged &= ~sound
            flags[row, flagged] |= int(flag)
    return flags, [_sentence(overruled, words.shape[1])] if overruled else []


def _level_and_scatter(counts: NDArray[np.float64], flagged: Mask) -> tuple[float, float]:
    """Return a view's median and the median distance from it, of the unflagged bursts if enough."""
    measured = ~np.isnan(counts).all(1)
    trusted = measured & ~flagged
    samples = counts[trusted if trusted.sum() >= _FEWEST_TRUSTED else slice(None)].ravel()
    level = float(nan_median(samples))
    return level, float(nan_median(np.abs(samples - level)))


def _would_bias(counts: Counts, flagged: Mask) -> bool:
    """Say whether the flagged ones of some bursts are many, or louder than the others."""
    number = np.count_nonzero(flagged)
    if not number:
        return False
    if flagged.all() or number > max(_FEW_SHARE * len(flagged), _FEW_BURSTS):
        return True
    variance = counts.var(1)
    error = np.sqrt(2 / (number * (counts.shape[1] - 1)))
    return bool(variance[flagged].mean() > (1 + _LOUDER * error) * variance[~flagged].mean())


def _sentence(overruled: list[tuple[int, str, str]], scans: int) -> str:
    counts, views, channels = zip(*overruled, strict=True)
    return (
        f"NOAA's flags reject up to {max(counts)} of {scans} {' or '.join(sorted(set(views)))} "
        f"bursts of channel {', '.join(dict.fromkeys(channels))}; their counts show the target, "
        "and are used, as the noise would read too low or be missing without them"
    )
