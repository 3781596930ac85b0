"""Tell a damaged burst from a loud one.

A *suspect* is a burst with a sample, or its mean, far beyond the local noise. Damage strikes one
sample and spares all those around it. Loud noise has *witnesses*: the other samples of the burst,
of its neighbours and of the other view, most of which then stray by a like amount.
"""

from typing import NamedTuple

import numpy as np

from calnoise._medians import nan_median
from calnoise.kernels import screening
from calnoise.kernels.types import Bools, Codes, Floats, Ints
from calnoise.noise.prepare.evidence import Evidence, Step, Verdicts

_SPIKE_CHANNELS = 3
_SELDOM_CONSTANT = 5  # Samples.
_SPANS = (1, 3, 7)  # The numbers of scans in a row that are heard together.
_REACH = max(_SPANS) - 1
_LEVEL_REACH = 2  # Scans on either side, the median of whose means is the level.
_FEWEST_WITNESSES = 7
# A witness strays by over this share of the suspect's miss, and by over so many quiet deviations.
# Of loud Gaussian noise, five samples in six do the first; of quiet noise, one in seven the second.
_OF_MISS, _OF_QUIET = 1 / 12, 1.5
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

    least = np.maximum(_OF_QUIET * suspects.quiet, evidence.settings.floor / 4)
    limit = np.maximum(_OF_MISS * strayed[:, 0, _REACH].max(-1), least)
    loud = _scatter_is_witnessed(counts, strayed, limit) | _level_is_restless(counts, limit)
    damaged = ~loud | _garbled(counts[:, 0, _REACH], least, evidence)
    flipped = _flipped(counts[:, 0, _REACH], level[:, 0, _REACH], suspects.quiet)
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
    return nan_median(np.lib.stride_tricks.sliding_window_view(own, 2 * _LEVEL_REACH + 1, -1))


def _scatter_is_witnessed(counts: Floats, strayed: Floats, limit: Floats) -> Bools:
    """Say whether most samples are witnesses, in some scans about the suspect, of a view or both.

    ``strayed`` is each sample's distance from the level, and ``limit`` what makes it a witness.
    """
    samples = counts.shape[-1]
    if samples == 1:
        return np.zeros(len(counts), bool)
    variance = counts.var(-1, ddof=1)
    # A burst that is displaced as a whole shows no noise, however far it is from the level.
    telling = np.minimum(strayed, np.sqrt(variance)[..., None]) > limit[:, None, None, None]
    votes = np.stack([telling.sum(-1), samples * ~np.isnan(variance)])
    votes[:, :, 0, _REACH] -= 1  # The sample that is under suspicion has no say.
    own_view, both_views = votes[:, :, 0].cumsum(-1), votes.sum(2).cumsum(-1)
    totals = np.pad(np.stack([own_view, both_views], -2), [(0, 0), (0, 0), (0, 0), (1, 0)])
    starts = np.concatenate([_REACH - np.arange(span) for span in _SPANS])
    ayes, heard = totals[..., starts + np.repeat(_SPANS, _SPANS)] - totals[..., starts]
    witnessed = (heard >= _FEWEST_WITNESSES) & (2 * ayes > heard)
    # A burst cannot vouch for itself if it holds a slope or a step.
    allan_variance = (np.diff(counts[:, 0, _REACH]) ** 2).mean(-1) / 2
    witnessed[:, 0, 0] &= variance[:, 0, _REACH] <= _STEEPEST_B1 * allan_variance
    return np.asarray(witnessed.any((1, 2)))


def _level_is_restless(counts: Floats, limit: Floats) -> Bools:
    """Say whether the suspect is displaced as a whole, where the level moves on most scans.

    That is loud noise too, of the kind that is slower than a burst.
    """
    own, means = counts[:, 0, _REACH], counts[:, 0].mean(-1)
    moves = np.abs(np.diff(means)) > 2 * limit[:, None]
    busiest = np.lib.stride_tricks.sliding_window_view(moves, _REACH, -1).sum(-1).max(-1)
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
