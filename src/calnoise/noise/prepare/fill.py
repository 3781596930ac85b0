"""The screening rule ``foreign_fill``: find fill values other than those known in advance.

Constant bursts at zero or at an end of the ADC's range are marked before any rule runs. Fill of any
other value, and fill in single samples, is recognised by one property: noise does not repeat an
outlying value exactly. Unlike the outlier test, this holds however many of the bursts are affected.
The method is calnoise's own. tests/noise/test_corrupt_bursts.py has its cases.
"""

import numpy as np

from calnoise._medians import MAD_TO_SIGMA
from calnoise.kernels import screening
from calnoise.kernels.screening import MAXIMUM, MINIMUM
from calnoise.kernels.types import Bools, Codes, Floats
from calnoise.noise.prepare.screening_rule import ScreeningInput, ScreeningRule, StatusMasks
from calnoise.noise.screening_causes import GOOD, ScreeningCause

# Empirical. A value is fill if noise would repeat it so often with less than this probability. If
# higher, the same bit flipped a few times is called fill; if lower, rare fill is called an outlier.
_MAX_CHANCE = 1e-6


def _find_fill(orbit: ScreeningInput, status: Codes) -> StatusMasks:
    """Return the bursts that hold a fill value, also if they have been taken for outliers."""
    good = status == GOOD
    measured = good | (status == ScreeningCause.OUTLIER.value)
    measured |= status == ScreeningCause.BIT_ERROR.value
    fill = _recurring_constant_bursts(orbit, good | measured & (orbit.variances == 0))
    for channel, view in np.argwhere(measured.any(-1)).tolist():
        used = measured[channel, view] & ~fill[channel, view]
        lowest, highest = orbit.burst_stats[channel, view, MINIMUM : MAXIMUM + 1]
        for value in _isolated_values(np.append(lowest[used], highest[used]), orbit):
            counts = orbit.counts[view][channel][used]
            if _is_fill(value, counts.astype(np.float64).ravel(), orbit):
                fill[channel, view, used] |= (counts == value).any(-1)
    return {ScreeningCause.FILL: fill}


FOREIGN_FILL = ScreeningRule("foreign_fill", _find_fill, overrules=True)


def _recurring_constant_bursts(orbit: ScreeningInput, used: Bools) -> Bools:
    """Return the constant bursts far outside the rest of their block, if their value recurs.

    A single one may be an outlier that is constant by chance. The value may recur in any scan and
    either view of the channel. ``used`` and the result are (channel, view, scan).
    """
    fill, settings = np.empty(used.shape, bool), orbit.settings
    unused = (~used).view(np.uint8)
    for index in np.ndindex(used.shape[:2]):
        fill[index] = screening.find_outlying_constants(
            orbit.burst_stats[index],
            unused[index],
            orbit.timeline.edges,
            settings.floor,
            settings.factor,
        )
    for channel in np.flatnonzero(fill.any((1, 2))):
        values = orbit.means[channel][fill[channel]]
        _, which, occurrences = np.unique(values, return_inverse=True, return_counts=True)
        fill[channel][fill[channel].copy()] = occurrences[which] > 1
    return fill


def _isolated_values(extremes: Floats, orbit: ScreeningInput) -> Floats:
    """Return the values that recur among the bursts' extremes, with no other value near them."""
    values = np.sort(extremes)
    gaps = np.flatnonzero(np.diff(values) > orbit.settings.factor * orbit.settings.floor)
    if not len(gaps):
        return values[:0]
    first, last = np.append(0, gaps + 1), np.append(gaps, len(values) - 1)
    return np.asarray(values[first[(values[first] == values[last]) & (last > first + 1)]])


def _is_fill(value: float, samples: Floats, orbit: ScreeningInput) -> bool:
    """Say whether a value lies far from all other ``samples``, and recurs too exactly for noise.

    If successive other samples are equal with the probability p, noise gives n equal ones with
    about p^(n - 1). A value at or beyond an end of the ADC's range needs no such proof.
    """
    others = samples[samples != value]
    if len(others) < 2:
        return False
    changes = np.abs(np.diff(others))
    noise = MAD_TO_SIGMA / np.sqrt(2) * np.median(changes)
    if np.abs(others - value).min() <= orbit.settings.factor * max(noise, orbit.settings.floor):
        return False
    low, high = orbit.instrument.count_limits
    chance = np.mean(changes == 0) ** (len(samples) - len(others) - 1)
    return bool(chance < _MAX_CHANCE or not low < value < high)
