"""Samples of a HIRS calibration line that do not show its target: a late mirror, a wrong filter."""

import numpy as np
from numpy.typing import NDArray

from calnoise._medians import nan_median

Mask = NDArray[np.bool_]

_ENCODER_ERRORS = 2  # In a burst; so many may be bit errors of the encoder's own word.
_ARRIVED = 8  # Samples of one line that show that the encoder counts as is known.
# NOAA-15's channel 1 is still 10 and 4 counts off in the two samples after the mirror arrives.
_SETTLING = 2

# A sample is displaced if it is this far from its burst's median, in counts and in usual steps.
_LEAST_COUNTS, _LEAST_STEPS = 20.0, 12.0
_STEADY = 0.1  # Two samples are displaced alike if they differ by under this share of it.
_FEWEST_CHANNELS, _MOST_SHARE = 4, 0.7
_FEWEST_SAMPLES = 3  # The analysis replaces fewer.


def mirror_elsewhere(encoder: NDArray[np.integer], target: int) -> Mask:
    """Say which samples, (line, sample), the encoder puts off the target or just after that.

    ``target`` is the reading that is known from NOAA-15 and -19. Where no line has it, the reading
    of most samples stands for it; where there is none, the counts must speak for themselves. The
    flags for a misplaced mirror cannot serve, as Metop's HIRS always sets them.
    """
    if (encoder == target).sum(1).max() < _ARRIVED:
        readings = np.bincount(encoder.ravel())
        if 2 * readings.max() <= encoder.size:
            return np.zeros(encoder.shape, bool)
        target = int(readings.argmax())
    off = encoder != target
    off &= off.sum(1, keepdims=True) > _ENCODER_ERRORS
    for _ in range(_SETTLING):
        off[:, 1:] |= off[:, :-1].copy()
    return np.asarray(off)


def wheel_out_of_step(counts: NDArray[np.floating]) -> Mask:
    """Say which lines of (channel, line, sample) counts hold samples through the wrong filter.

    Several channels are then displaced in the same samples, and either stand still there or have
    the level of another channel. Noise, however loud, does neither.
    """
    values = counts.astype(np.float64)
    level, steps = nan_median(values), np.abs(np.diff(values))
    reach = np.maximum(_LEAST_STEPS * nan_median(steps), _LEAST_COUNTS)
    offset = np.abs(values - level[..., None])
    displaced = offset > reach[..., None]
    lines = np.flatnonzero((displaced.sum(0) >= _FEWEST_CHANNELS).sum(-1) >= _FEWEST_SAMPLES)
    torn = np.zeros(counts.shape[1], bool)
    for line in lines.tolist():
        away, nearer = displaced[:, line], np.minimum(offset[:, line, 1:], offset[:, line, :-1])
        both = away[:, 1:] & away[:, :-1]
        steady = _mostly(steps[:, line] < _STEADY * nearer, both, _FEWEST_SAMPLES - 1)
        to_levels = np.abs(values[:, line, :, None] - level[:, line])
        foreign = np.asarray((to_levels < reach[:, line] / 2).any(-1))
        torn[line] = steady or _mostly(foreign, away, _FEWEST_SAMPLES)
    return torn


def _mostly(holds: Mask, displaced: Mask, fewest: int) -> bool:
    """Say whether something holds for most displaced channels, in most samples with several."""
    channels = displaced.sum(0)
    agree = (holds & displaced).sum(0) >= np.maximum(_FEWEST_CHANNELS, _MOST_SHARE * channels)
    return bool(agree.sum() >= max(fewest, _MOST_SHARE * (channels >= _FEWEST_CHANNELS).sum()))
