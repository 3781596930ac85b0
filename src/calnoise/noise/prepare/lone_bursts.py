"""Tell a damaged burst from a loud one.

A *suspect* is a burst with a sample, or its mean, far beyond the local noise. Damage strikes one
sample and spares all those around it. Loud noise has *witnesses*: the other samples of the burst,
of its neighbours and of the other view, most of which then stray by a like amount.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calnoise._medians import nan_median
from calnoise.kernels import screening
from calnoise.kernels.types import Bools, Codes, Floats, Ints
from calnoise.noise.prepare.evidence import Evidence, Step, Verdicts

_SPIKE_CHANNELS = 3
_SELDOM_CONSTANT = 5  # Samples.
_CLOSE, _WIDE = 3, 7  # The numbers of scans in a row that are heard together.
_REACH = _WIDE - 1
_LEVEL_REACH = 4  # Scans on either side, whose median is the level.
_FEWEST_HEARD = 7  # Samples, besides the one under suspicion.
# A witness strays by over this share of the suspect's miss, and by over so many quiet deviations.
# Of loud Gaussian noise, five samples in six do the first; of quiet noise, one in seven the second.
_OF_MISS, _OF_QUIET = 1 / 12, 1.5
_OF_FLOOR = 1 / 3  # One count, as far as rounding alone can take a sample from its level.
_AGAINST_A_FLIP = 1.25  # Times as far, where a flipped bit would explain the suspect.
# Among more scans a sample counts by its square, in units of that limit, up to the first of these.
# Quiet noise gives a mean of 0.4, so it takes three more flipped bits to pass the second.
_MOST_WEIGHT, _LOUD_WEIGHT = 9.0, 1.6
_STEEPEST_B1 = 3.0  # The ripple of a sound HIRS takes a burst's B1 to 2.7. A slope has far more.
# Random words scatter by 0.29 of the converter's range. The loudest known pickup, on TIROS-N, is
# 0.05 of it, and 100 times the quiet noise.
_GARBLED_OF_RANGE, _GARBLED_OF_QUIET = 0.1, 300.0
_FLIP_DEVIATIONS = 3.5  # How far the noise may take a flipped bit from its power of two.


class _Suspects(NamedTuple):
    """Bursts that stand out. Each field has one value for each."""

    channel: Ints
    view: Ints
    scan: Ints
    quiet: Floats
    """The local deviation that it stands out from."""


def _find_damage(evidence: Evidence, status: Codes) -> Verdicts:
    """Leave out a burst that stands out from the local noise, and has no witnesses."""
    floor = max(evidence.settings.floor, evidence.instrument.spike_counts)
    return _damaged(evidence, status, floor)


def _find_small_spikes(evidence: Evidence, status: Codes) -> Verdicts:
    """Leave out a spike of up to `Instrument.spike_counts` unless several channels share it."""
    if evidence.instrument.spike_counts <= evidence.settings.floor:
        return {}
    found = _damaged(evidence, status, evidence.settings.floor)
    shared = sum(where.sum(0) for where in found.values()) >= _SPIKE_CHANNELS
    return {cause: where & np.logical_not(shared) for cause, where in found.items()}


def _find_foreign_fill(evidence: Evidence, status: Codes) -> Verdicts:
    """Leave out a constant burst that lies far outside the others of its block."""
    marked, settings = status.copy(), evidence.settings
    for at in np.ndindex(status.shape[:2]):
        screening.mark_foreign_constants(
            evidence.facts[at], marked[at], evidence.timeline.edges, settings.floor, settings.factor
        )
    fill = marked != status
    if evidence.samples < _SELDOM_CONSTANT and fill.any():
        # Short bursts are constant by chance, but fill comes again in the other view or next scan.
        value = np.where(evidence.facts[:, :, 1] == 0, evidence.facts[:, :, 0], np.nan)
        again = np.diff(value, prepend=np.nan, append=np.nan) == 0
        fill &= again[..., 1:] | again[..., :-1] | (value == value[:, ::-1])
    return {"fill": fill}


LONE_BURSTS = Step(_find_damage)
SMALL_SPIKES = Step(_find_small_spikes)
FOREIGN_FILL = Step(_find_foreign_fill)


def _damaged(evidence: Evidence, status: Codes, floor: float) -> Verdicts:
    """Return the suspects without witnesses: a flipped bit, or else an outlier."""
    quiet = np.empty(status.shape)
    for at in np.ndindex(status.shape[:2]):
        quiet[at] = screening.find_suspects(
            evidence.facts[at], status[at], evidence.samples, floor, evidence.settings.factor
        )
    if not len(places := np.argwhere(quiet >= 0)):
        return {}
    channel, view, scan = places.T
    suspects = _Suspects(channel, view, scan, quiet[channel, view, scan])
    counts = _surroundings(evidence, status, suspects)
    level = _levels(counts, evidence.timeline.follows.any())
    counts = counts[:, :, _LEVEL_REACH:-_LEVEL_REACH]
    strayed = np.abs(counts - level[..., None])

    flipped = _flipped(counts[:, 0, _REACH], level[:, 0, _REACH], suspects.quiet)
    least = np.maximum(_OF_QUIET * suspects.quiet, _OF_FLOOR * evidence.settings.floor)
    limit = np.maximum(_OF_MISS * strayed[:, 0, _REACH].max(-1), least)
    loud = _loud_throughout(counts, strayed, np.where(flipped, _AGAINST_A_FLIP, 1) * limit)
    loud |= _among_loud_bursts(strayed, limit) | _level_is_restless(counts, limit)
    damaged = ~loud | _garbled(counts[:, 0, _REACH], least, evidence)
    verdicts = {cause: np.zeros(status.shape, bool) for cause in ("bit_error", "outlier")}
    verdicts["bit_error"][channel, view, scan] = damaged & flipped
    verdicts["outlier"][channel, view, scan] = damaged & ~flipped
    return verdicts


def _surroundings(evidence: Evidence, status: Codes, suspects: _Suspects) -> Floats:
    """Return (suspect, view, scan, sample), with its own view first; NaN where not good."""
    reach, last = _REACH + _LEVEL_REACH, status.shape[-1] - 1
    scans = suspects.scan[:, None] + np.arange(-reach, reach + 1)
    channel, inside = suspects.channel[:, None], scans.clip(0, last)
    counts = np.stack([view[channel, inside] for view in evidence.counts], 1).astype(np.float64)
    good = (status[channel, :, inside] == screening.GOOD) & (scans == inside)[..., None]
    counts[~good.swapaxes(1, 2)] = np.nan
    return np.where(suspects.view[:, None, None, None] == 0, counts, counts[:, ::-1])


def _levels(counts: Floats, from_neighbours: np.bool_) -> Floats:
    """Return the level of all but the outermost scans. A median follows ramps and steps."""
    own = nan_median(counts)
    if not from_neighbours:
        return own[..., _LEVEL_REACH:-_LEVEL_REACH]
    return nan_median(sliding_window_view(own, 2 * _LEVEL_REACH + 1, -1))


def _loud_throughout(counts: Floats, strayed: Floats, limit: Floats) -> Bools:
    """Say whether most samples are witnesses: of the burst, or of it and its closest neighbours.

    ``strayed`` is each sample's distance from the level, and ``limit`` what makes it a witness.
    """
    if counts.shape[-1] == 1:
        return np.zeros(len(counts), bool)
    variance = counts.var(-1, ddof=1)
    # A burst or two that are displaced as a whole show no noise, however far from the level.
    scattered = np.minimum(strayed, np.sqrt(variance)[..., None])
    witness = np.where(np.isnan(scattered), np.nan, scattered > limit[:, None, None, None])
    alone, close = (_highest_mean(witness, span, 1.0) > 1 / 2 for span in (1, _CLOSE))
    # A burst cannot vouch for itself if it holds a slope or a step.
    allan_variance = (np.diff(counts[:, 0, _REACH]) ** 2).mean(-1) / 2
    alone[:, 0] &= variance[:, 0, _REACH] <= _STEEPEST_B1 * allan_variance
    return np.asarray((alone | close).any(-1))


def _among_loud_bursts(strayed: Floats, limit: Floats) -> Bools:
    """Say whether some more scans about the suspect are loud, if no few samples may decide it."""
    weights = np.minimum((strayed / limit[:, None, None, None]) ** 2, _MOST_WEIGHT)
    return np.asarray((_highest_mean(weights, _WIDE, _MOST_WEIGHT) > _LOUD_WEIGHT).any(-1))


def _highest_mean(weights: Floats, span: int, own: float) -> Floats:
    """Return the highest mean weight of the samples of ``span`` scans that include the suspect's.

    The sample under suspicion, whose weight is ``own``, has no say. The result is (suspect, 2): for
    its own view, and for both.
    """
    near = weights[:, :, _REACH - span + 1 : _REACH + span]
    by_scan = np.stack([np.nansum(near, -1), (~np.isnan(near)).sum(-1)]).cumsum(-2)
    total, heard = sliding_window_view(by_scan, span, -1).sum(-1)
    means = np.where(heard > _FEWEST_HEARD, (total - own) / (heard - 1), 0.0)
    return np.asarray(means.max(-1))


def _level_is_restless(counts: Floats, limit: Floats) -> Bools:
    """Say whether the suspect is displaced as a whole, where the level moves on most scans.

    That is loud noise too, of the kind that is slower than a burst.
    """
    own, means = counts[:, 0, _REACH], counts[:, 0].mean(-1)
    moves = np.abs(np.diff(means)) > 2 * limit[:, None]
    busiest = sliding_window_view(moves, _REACH, -1).sum(-1).max(-1)
    displaced = np.ptp(own, axis=-1) < np.abs(means[:, _REACH] - nan_median(means))
    return np.asarray(displaced & (busiest >= _REACH - 1))


def _garbled(own: Floats, least: Floats, evidence: Evidence) -> Bools:
    """Say which bursts, (suspect, sample), scatter as random words do and no receiver does."""
    low, high = evidence.instrument.count_limits
    return np.asarray(
        own.std(-1) > np.minimum(_GARBLED_OF_RANGE * (high - low), _GARBLED_OF_QUIET * least)
    )


def _flipped(own: Floats, level: Floats, quiet: Floats) -> Bools:
    """Say which bursts have their worst sample a power of two from the level, and most near it."""
    misses = np.sort(np.abs(own - level[:, None]))
    worst, tolerance = misses[:, -1], 1 + _FLIP_DEVIATIONS * quiet
    powers = 2.0 ** np.floor(np.log2(worst)) * np.array([[1], [2]])
    alone = misses[:, (own.shape[1] - 1) // 2] < worst / 2 if own.shape[1] > 1 else True
    return np.asarray((np.abs(worst - powers).min(0) <= tolerance) & alone)
