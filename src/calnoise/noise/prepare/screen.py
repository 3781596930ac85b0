"""Decide which bursts are used.

Each piece of an orbit is first reduced to a few facts a burst. The verdicts are then reached for
the whole orbit at once, so they do not depend on how it was cut.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calnoise.bursts import BurstFlag
from calnoise.config import Screening
from calnoise.instruments import Instrument
from calnoise.kernels import screening
from calnoise.kernels.flips import find_flips
from calnoise.kernels.types import Bools, Codes, Floats, Ints
from calnoise.noise.axes import fewest_scans
from calnoise.noise.flags import CAUSES
from calnoise.noise.prepare.fading import find_fading
from calnoise.noise.prepare.odd_samples import plain_noise
from calnoise.noise.prepare.off_target import find_off_target
from calnoise.noise.prepare.pieces import Piece
from calnoise.noise.prepare.stretches import window_sums
from calnoise.noise.prepare.timeline import Timeline

_MARKS = (
    (BurstFlag.SPACE_DO_NOT_USE.value, BurstFlag.SPACE_INCOMPLETE.value),
    (BurstFlag.WARM_DO_NOT_USE.value, BurstFlag.WARM_INCOMPLETE.value),
)
_SPIKE_CHANNELS = 3
_CROWD_REACH = 3  # Scans on either side.
_CAUSE_OF = {
    screening.FLAGGED: "flagged",
    screening.INCOMPLETE: "incomplete",
    screening.FILL: "fill",
    screening.BIT_ERROR: "bit_error",
    screening.OFF_TARGET: "off_target",
    screening.FADING_LINK: "fading_link",
}


class Described(NamedTuple):
    """What can be said of each burst of a piece without the rest of the orbit."""

    status: Codes
    """(channel, view, scan): good, or why not."""
    facts: Floats
    """(channel, view, fact, scan), from `describe_bursts`."""
    flips: Codes
    """(channel, view, scan), from `find_flips`."""
    plain: Bools
    """(channel, view, scan), from `plain_noise`; all false for bursts too short to tell."""
    samples: int
    own: slice
    """The scans that lie in the piece's own blocks."""


class Screened(NamedTuple):
    """What the screening found in a piece. Its scans are those of ``piece.rows``."""

    good: Bools
    """(channel, view, scan): whether the burst is used."""
    facts: Floats
    """(channel, view, fact, scan), from `describe_bursts`."""
    screened_count: Ints
    """(channel, view, cause, block)."""
    absent: Bools
    """(channel, view, block): the channel was not measured at all in this block."""


def describe_piece(
    views: Sequence[np.ndarray],
    burst_flags: np.ndarray | None,
    piece: Piece,
    instrument: Instrument,
) -> Described:
    """Describe the (channel, scan, sample) counts of each view over ``piece.span``."""
    channels, _, samples = views[0].shape
    scans = len(piece.follows)
    status = np.zeros((channels, len(views), scans), np.uint8)
    if burst_flags is not None and burst_flags.any():
        marks = np.nan_to_num(burst_flags[:, piece.rows]).astype(np.int64)
        for view, (unusable, incomplete) in enumerate(_MARKS):
            status[:, view][marks & incomplete > 0] = screening.INCOMPLETE
            status[:, view][marks & unusable > 0] = screening.FLAGGED
    facts, flips = np.empty((channels, len(views), 4, scans)), np.empty_like(status)
    plain, counts = np.zeros(status.shape, bool), np.empty((scans, samples))
    low, high = map(float, instrument.count_limits)
    for at in np.ndindex(channels, len(views)):
        counts[:] = views[at[1]][at[0], piece.rows]
        facts[at] = screening.describe_bursts(counts, status[at], low, high)
        flips[at] = find_flips(counts, facts[at], status[at])
        if fewest_scans(samples) == 1:
            plain[at] = plain_noise(counts)
    return Described(status, facts, flips, plain, samples, piece.own)


def screen_orbit(
    parts: Sequence[Described],
    timeline: Timeline,
    instrument: Instrument,
    settings: Screening,
) -> Codes:
    """Return the status of every burst of an orbit, (channel, view, scan)."""
    orbit = _join(parts)
    given = orbit.status.copy()
    if timeline.off_target.any():
        # A reader may have no counts to give for such a scan, yet it is not a channel switched off.
        empty = (given == screening.ABSENT).all((0, 1))
        given[..., timeline.off_target & empty] = screening.OFF_TARGET
        _mark(given, timeline.off_target, screening.OFF_TARGET)
    _mark(given, find_fading(orbit.flips, given == screening.GOOD), screening.FADING_LINK)
    status = _single_faults(orbit, given, timeline.edges, instrument, settings)

    off = _off_target(orbit.facts, status, timeline.seconds, instrument, settings)
    if not off.any():
        return status
    # The scans beside such a stretch were held against its scale, so they are judged again.
    _mark(given, off[:, None] & (given != screening.FADING_LINK), screening.OFF_TARGET)
    return _single_faults(orbit, given, timeline.edges, instrument, settings)


def screened_piece(status: Codes, described: Described, piece: Piece) -> Screened:
    """Return a piece's share of the orbit's verdicts, and count them by cause and block."""
    first = piece.scans.start - piece.own.start
    status = status[..., first : first + len(piece.follows)]
    tallies = np.array(
        [[screening.tally(own[piece.own], piece.edges) for own in views] for views in status]
    )
    screened = np.zeros((*status.shape[:2], len(CAUSES), len(piece.edges) - 1), np.int64)
    for code, cause in _CAUSE_OF.items():
        screened[:, :, CAUSES.index(cause)] = tallies[:, :, code]
    absent = tallies[:, :, screening.ABSENT]
    unmeasured = (absent > 0) & (absent == tallies.sum(2))
    return Screened(status == screening.GOOD, described.facts, screened, unmeasured)


def _join(parts: Sequence[Described]) -> Described:
    """Return the pieces' own scans as one."""
    if len(parts) == 1:
        return parts[0]

    status = np.concatenate([part.status[..., part.own] for part in parts], -1)
    facts = np.concatenate([part.facts[..., part.own] for part in parts], -1)
    flips = np.concatenate([part.flips[..., part.own] for part in parts], -1)
    plain = np.concatenate([part.plain[..., part.own] for part in parts], -1)
    return Described(status, facts, flips, plain, parts[0].samples, slice(None))


def _mark(status: Codes, where: Bools, code: int) -> None:
    """Give the status ``code`` to the bursts that were measured."""
    if where.any():
        status[where & (status != screening.ABSENT)] = code


def _single_faults(
    orbit: Described, given: Codes, edges: Ints, instrument: Instrument, settings: Screening
) -> Codes:
    """Return the ``given`` status with bit errors and fill of any value marked."""
    floor = max(settings.floor, instrument.spike_counts)
    status = _bit_errors(orbit, given, floor, settings.factor)
    if floor > settings.floor and instrument.steady_between_scans:
        # A small spike is this instrument's own noise if it strikes several channels on one scan.
        # Where scans are too few and far apart to spare one, it is kept in any case.
        small = _bit_errors(orbit, given, settings.floor, settings.factor) != status
        status[small & (small.sum(0) < _SPIKE_CHANNELS)] = screening.BIT_ERROR
    for at in np.ndindex(status.shape[:2]):
        screening.mark_foreign_constants(
            orbit.facts[at], status[at], edges, settings.floor, settings.factor
        )
    return status


def _bit_errors(orbit: Described, given: Codes, floor: float, factor: float) -> Codes:
    status = given.copy()
    for at in np.ndindex(status.shape[:2]):
        facts = orbit.facts[at]
        if (plain := orbit.plain[at]).any():
            # Plain noise holds no bit error, so its deviation is judged in place of its extremes.
            mean, variance, *_ = facts = facts.copy()
            facts[2:, plain] = (mean + np.outer([-1, 1], np.sqrt(np.abs(variance))))[:, plain]
        screening.mark_bit_errors(facts, status[at], orbit.samples, floor, factor)
    return status


def _off_target(
    facts: Floats, status: Codes, seconds: Floats, instrument: Instrument, settings: Screening
) -> Bools:
    """Return (channel, scan): whether the channel's mirror was off the targets."""
    off = np.zeros((len(status), status.shape[-1]), bool)
    least = instrument.least_contrast()
    for channels in instrument.mirrors():
        telling = channels[np.isfinite(least[channels])]
        good = _evidence(status[telling])
        means, variances = (np.where(good, facts[telling, :, fact], np.nan) for fact in (0, 1))
        off[channels] = find_off_target(
            means, variances, seconds, least[telling], instrument, settings
        )
    return off


def _evidence(status: Codes) -> Bools:
    """Return the bursts by which a mirror is judged: the good ones, and crowds of bit errors.

    The bursts of a short slip stand out one by one, as bit errors do. But those seldom strike most
    channels of a scan, and hardly ever on scans close together.
    """
    good, errors = status == screening.GOOD, status == screening.BIT_ERROR
    if not errors.any():
        return good
    struck = 2 * errors.any(1).sum(0) > (good | errors).any(1).sum(0)
    return good | errors & struck & (window_sums(struck, _CROWD_REACH) > 1)
