"""Decide which bursts are used."""

import numpy as np

from calnoise.bursts import BurstFlag
from calnoise.config import Screening
from calnoise.instruments import Instrument
from calnoise.kernels import screening
from calnoise.kernels.types import Bools, Codes, Floats, Ints

_MARKS = (
    (BurstFlag.SPACE_DO_NOT_USE.value, BurstFlag.SPACE_INCOMPLETE.value),
    (BurstFlag.WARM_DO_NOT_USE.value, BurstFlag.WARM_INCOMPLETE.value),
)
_SPIKE_CHANNELS = 3


def screen(
    counts: Floats, marks: Ints, view: int, limits: tuple[float, float], settings: Screening
) -> tuple[Codes, Floats]:
    """Return the status and the facts of one channel's bursts in one view."""
    status = np.zeros(len(counts), np.uint8)
    if marks.any():
        unusable, incomplete = _MARKS[view]
        status[marks & incomplete > 0] = screening.INCOMPLETE
        status[marks & unusable > 0] = screening.FLAGGED
    facts = screening.describe_bursts(counts, status, *map(float, limits))
    screening.mark_bit_errors(facts, status, counts.shape[1], settings.floor, settings.factor)
    return status, facts


def shared_spikes(
    counts: np.ndarray,
    rows: Ints | slice,
    marks: Ints,
    view: int,
    instrument: Instrument,
    settings: Screening,
) -> Bools | None:
    """Return the (channel, scan) bursts that look like bit errors but are the instrument's noise.

    Those are small, and strike several channels on one scan.
    """
    if instrument.spike_counts <= settings.floor:
        return None
    lenient = Screening(floor=instrument.spike_counts, factor=settings.factor)
    found = np.empty((2, *marks.shape), bool)
    for channel, own in enumerate(marks):
        bursts = counts[channel, rows].astype(np.float64, order="C")
        for errors, rule in zip(found, (settings, lenient), strict=True):
            status, _ = screen(bursts, own, view, instrument.count_limits, rule)
            errors[channel] = status == screening.BIT_ERROR
    small = found[0] & ~found[1]
    return small & (small.sum(0) >= _SPIKE_CHANNELS)
