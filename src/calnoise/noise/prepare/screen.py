"""Decide which bursts are used."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calnoise.bursts import BurstFlag
from calnoise.config import Screening
from calnoise.instruments import Instrument
from calnoise.kernels import screening
from calnoise.kernels.types import Bools, Codes, Floats, Ints
from calnoise.noise.flags import CAUSES
from calnoise.noise.prepare.pieces import Piece

_MARKS = (
    (BurstFlag.SPACE_DO_NOT_USE.value, BurstFlag.SPACE_INCOMPLETE.value),
    (BurstFlag.WARM_DO_NOT_USE.value, BurstFlag.WARM_INCOMPLETE.value),
)
_SPIKE_CHANNELS = 3
_CAUSE_OF = {
    screening.FLAGGED: "flagged",
    screening.INCOMPLETE: "incomplete",
    screening.FILL: "fill",
    screening.BIT_ERROR: "bit_error",
}


class Screened(NamedTuple):
    """What the screening found in a piece. Its scans are those of ``piece.rows``."""

    good: Bools
    """(channel, view, scan): whether the burst is used."""
    facts: dict[tuple[int, int], Floats]
    """By channel and view, what `describe_bursts` says of every burst."""
    screened_count: Ints
    """(channel, view, cause, block)."""
    absent: Bools
    """(channel, view, block): the channel was not measured at all in this block."""


def screen_piece(
    views: Sequence[np.ndarray],
    burst_flags: np.ndarray | None,
    piece: Piece,
    instrument: Instrument,
    settings: Screening,
) -> Screened:
    """Screen the (channel, scan, sample) counts of each view over ``piece.span``."""
    channels, scans = len(views[0]), len(piece.follows)
    marks = np.zeros((channels, scans), np.int64)
    if burst_flags is not None:
        marks[:] = np.nan_to_num(burst_flags[:, piece.rows])
    edges = piece.edges + piece.own.start
    status = np.empty((channels, len(views), scans), np.uint8)
    facts = {}
    for view, all_counts in enumerate(views):
        spikes = shared_spikes(all_counts, piece.rows, marks, view, instrument, settings)
        for channel in range(channels):
            counts = all_counts[channel, piece.rows].astype(np.float64, order="C")
            own, found = screen(counts, marks[channel], view, instrument.count_limits, settings)
            if spikes is not None:
                own[spikes[channel]] = screening.GOOD
            screening.mark_foreign_constants(found, own, edges, settings.floor, settings.factor)
            status[channel, view], facts[channel, view] = own, found
    return Screened(status == screening.GOOD, facts, *_count_causes(status, piece))


def _count_causes(status: Codes, piece: Piece) -> tuple[Ints, Bools]:
    """Return the bursts screened out by cause and block, and the blocks that were not measured."""
    tallies = np.array(
        [[screening.tally(own[piece.own], piece.edges) for own in views] for views in status]
    )
    screened = np.zeros((*status.shape[:2], len(CAUSES), len(piece.edges) - 1), np.int64)
    for code, cause in _CAUSE_OF.items():
        screened[:, :, CAUSES.index(cause)] = tallies[:, :, code]
    absent = tallies[:, :, screening.ABSENT]
    return screened, (absent > 0) & (absent == tallies.sum(2))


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
