"""Decide which bursts are used, and count the others by cause.

`calnoise.noise.analysis` calls three functions in turn:

1. `describe_chunk` reduces each burst of a chunk to a few statistics, and marks those that are
   flagged, incomplete or fill.
2. `screen_orbit` joins the chunks and applies the instrument's rules to the whole orbit, so that
   the result does not depend on the chunking.
3. `screen_chunk` gives each chunk its part of the result, and counts it by cause and block.

A burst's *status* is one of the codes of `calnoise.noise.screening_causes`. A chunk's *core* is the
scans of its own blocks, without the margin that it shares with its neighbours.
"""

import importlib
import pkgutil
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from calnoise.bursts import BurstFlag
from calnoise.config import Screening
from calnoise.errors import SettingsError
from calnoise.instruments import Instrument
from calnoise.kernels import screening
from calnoise.kernels.flips import NO_OUTLIER, find_flips
from calnoise.kernels.types import Bools, Codes, Floats, Ints
from calnoise.noise import prepare
from calnoise.noise.axes import block_of_each_scan
from calnoise.noise.prepare.chunks import ScanChunk
from calnoise.noise.prepare.screening_rule import ScreeningInput, ScreeningRule
from calnoise.noise.prepare.timeline import Timeline
from calnoise.noise.screening_causes import ABSENT, GOOD, LEVEL_STEP, STATUS_COUNT, ScreeningCause

_INPUT_FLAGS_BY_VIEW = (
    (BurstFlag.SPACE_DO_NOT_USE.value, BurstFlag.SPACE_INCOMPLETE.value),
    (BurstFlag.WARM_DO_NOT_USE.value, BurstFlag.WARM_INCOMPLETE.value),
)
# In the order in which `describe_bursts` takes them.
_KERNEL_CODES = (
    ABSENT,
    ScreeningCause.FLAGGED.value,
    ScreeningCause.INCOMPLETE.value,
    ScreeningCause.FILL.value,
)


class DescribedChunk(NamedTuple):
    """What is known of each burst of a chunk without the rest of the orbit."""

    counts: Sequence[np.ndarray]
    """For each view, (channel, scan, sample)."""
    status: Codes
    """(channel, view, scan): good, absent, flagged, incomplete or fill."""
    burst_stats: Floats
    """(channel, view, 4, scan): each burst's mean, variance, minimum and maximum."""
    flips: Codes
    """(channel, view, scan): whether a burst has a flipped bit, from `find_flips`."""
    core: slice
    """The scans that lie in the chunk's own blocks."""


class ScreenedChunk(NamedTuple):
    """The result of the screening for one chunk. Its scans are those of the chunk's ``rows``."""

    status: Codes
    """(channel, view, scan): the final status of each burst."""
    good: Bools
    """(channel, view, scan): whether the burst is used."""
    stepped: Bools
    """(channel, view, scan): whether the level has stepped since the burst before."""
    burst_stats: Floats
    """(channel, view, 4, scan): each burst's mean, variance, minimum and maximum."""
    screened_count: Ints
    """(channel, view, cause, block): the bursts that were screened out."""
    absent: Bools
    """(channel, view, block): whether the channel was not measured at all in this block."""


def describe_chunk(
    views: Sequence[np.ndarray],
    burst_flags: np.ndarray | None,
    chunk: ScanChunk,
    instrument: Instrument,
) -> DescribedChunk:
    """Return the statistics and the first status of each burst in a chunk's usable scans.

    ``views`` holds the (channel, scan, sample) counts of each view, and ``burst_flags`` the input's
    (channel, scan) flags, both over ``chunk.span``.
    """
    views = [view_counts[:, chunk.rows] for view_counts in views]
    channels, scans, samples = views[0].shape
    status = np.zeros((channels, len(views), scans), np.uint8)
    if burst_flags is not None and burst_flags.any():
        input_flags = np.nan_to_num(burst_flags[:, chunk.rows]).astype(np.int64)
        for view, (do_not_use, incomplete) in enumerate(_INPUT_FLAGS_BY_VIEW):
            status[:, view][input_flags & incomplete > 0] = ScreeningCause.INCOMPLETE
            status[:, view][input_flags & do_not_use > 0] = ScreeningCause.FLAGGED
    burst_stats, flips = np.empty((channels, len(views), 4, scans)), np.empty_like(status)
    counts = np.empty((scans, samples))  # One contiguous float64 buffer serves every channel.
    low, high = map(float, instrument.count_limits)
    for channel, view in np.ndindex(channels, len(views)):
        index, given = (channel, view), views[view][channel]
        # Testing the first scan alone spares most channels a pass over all their counts.
        if np.isnan(given[:1]).all() and np.isnan(given).all():
            burst_stats[index], flips[index] = np.nan, NO_OUTLIER
            status[index][status[index] != ScreeningCause.INCOMPLETE.value] = ABSENT
            continue
        counts[:] = given
        burst_stats[index] = screening.describe_bursts(
            counts, status[index], low, high, _KERNEL_CODES
        )
        flips[index] = find_flips(counts, burst_stats[index], status[index])
    return DescribedChunk(views, status, burst_stats, flips, chunk.core)


@cache
def declared_rules() -> dict[str, ScreeningRule]:
    """Return, by name, every `ScreeningRule` in the modules of `calnoise.noise.prepare`.

    They are collected from the modules, so that a new rule needs no entry in a list here.
    """
    rules: dict[str, ScreeningRule] = {}
    for module in pkgutil.iter_modules(prepare.__path__, f"{prepare.__name__}."):
        for value in vars(importlib.import_module(module.name)).values():
            if isinstance(value, ScreeningRule) and rules.setdefault(value.name, value) != value:
                raise ValueError(f"two screening rules have the name '{value.name}'")
    return rules


def screening_rules_of(instrument: Instrument, has_neighbours: bool) -> list[ScreeningRule]:
    """Return the rules that `Instrument.screening` lists, in its order.

    Unless the instrument ``has_neighbours``, a rule that compares adjacent scans is replaced by its
    fallback, or left out if it has none.
    """
    rules = declared_rules()
    if unknown := [name for name in instrument.screening if name not in rules]:
        raise SettingsError(
            f"{type(instrument).__name__}.screening lists '{unknown[0]}', which is no step of the "
            f"screening; these are: {', '.join(rules)}"
        )
    listed = (rules[name] for name in instrument.screening)
    usable = (
        rule if has_neighbours or not rule.needs_neighbours else rule.fallback for rule in listed
    )
    return [rule for rule in usable if rule]


@np.errstate(all="ignore")
def screen_orbit(
    chunks: Sequence[DescribedChunk],
    rules: Sequence[ScreeningRule],
    timeline: Timeline,
    instrument: Instrument,
    settings: Screening,
) -> Codes:
    """Apply the rules in order, and return the status of every burst, (channel, view, scan).

    Two arrays are kept. ``base_status`` has what the input and the overruling rules have decided,
    and ``status`` adds the decisions of the other rules. An overruling rule, such as that for a
    stalled mirror, rejects whole runs of scans. Such a run distorts the local noise with which its
    neighbours are compared, so the earlier ordinary rules are then applied again without it.
    """
    joined = _join_cores(chunks)
    orbit = ScreeningInput(
        joined.counts, joined.burst_stats, joined.flips, timeline, instrument, settings
    )
    base_status = joined.status.copy()
    if timeline.off_target.any():
        # A reader may give no counts at all for a scan that it knows to be off target. That scan
        # is counted, unlike the bursts of a single channel that is switched off.
        empty_scans = (base_status == ABSENT).all((0, 1))
        off_target = timeline.off_target & (empty_scans | (base_status != ABSENT))
        base_status[off_target] = ScreeningCause.OFF_TARGET
    status = base_status.copy()
    for position, rule in enumerate(rules):
        if not rule.overrules:
            _apply_to_good_bursts(rule, orbit, status)
        elif _apply_overruling(rule, orbit, status, base_status):
            status = base_status.copy()
            for earlier_rule in rules[:position]:
                if not earlier_rule.overrules:
                    _apply_to_good_bursts(earlier_rule, orbit, status)
    return status


def _apply_to_good_bursts(rule: ScreeningRule, orbit: ScreeningInput, status: Codes) -> None:
    """Write a rule's results into ``status``. A burst that already has a cause keeps it."""
    for code, mask in rule.find(orbit, status).items():
        status[mask & (status == GOOD)] = code


def _apply_overruling(
    rule: ScreeningRule, orbit: ScreeningInput, status: Codes, base_status: Codes
) -> bool:
    """Write a rule's results over the causes in ``base_status``, and say whether it had any.

    Absent bursts stay absent. Those of a fading link keep that cause too, because their counts say
    nothing reliable of any other fault, such as the position of the mirror.
    """
    masks = {code: mask for code, mask in rule.find(orbit, status).items() if mask.any()}
    for code, mask in masks.items():
        replaceable = (base_status != ABSENT) & (base_status != ScreeningCause.FADING_LINK.value)
        base_status[mask & replaceable] = code
    return bool(masks)


def screen_chunk(orbit_status: Codes, described: DescribedChunk, chunk: ScanChunk) -> ScreenedChunk:
    """Return a chunk's part of the orbit's status, with its bursts counted by cause and block."""
    first_scan = chunk.scans.start - chunk.core.start
    status = orbit_status[..., first_scan : first_scan + len(chunk.follows)]
    by_status = _count_statuses(status[..., chunk.core], chunk.edges)
    screened_count = by_status.take([cause.value for cause in ScreeningCause], axis=2)
    absent = by_status[:, :, ABSENT]
    not_measured = (absent > 0) & (absent == by_status.sum(2))
    stepped = status == LEVEL_STEP
    good = (status == GOOD) | stepped
    return ScreenedChunk(status, good, stepped, described.burst_stats, screened_count, not_measured)


def _count_statuses(status: Codes, edges: Ints) -> Ints:
    """Return the number of bursts with each status, as (channel, view, status, block)."""
    blocks = len(edges) - 1
    first_bin = STATUS_COUNT * block_of_each_scan(edges)  # That of a scan's block.
    tallies = [
        np.bincount(first_bin + status[index], minlength=blocks * STATUS_COUNT)
        for index in np.ndindex(status.shape[:2])
    ]
    return np.reshape(tallies, (*status.shape[:2], blocks, STATUS_COUNT)).mT


def _join_cores(chunks: Sequence[DescribedChunk]) -> DescribedChunk:
    """Join the cores of an orbit's chunks along the scan axis, so that each scan occurs once."""
    if len(chunks) == 1:
        return chunks[0]

    counts = [
        np.concatenate([chunk.counts[view][:, chunk.core] for chunk in chunks], 1)
        for view in (0, 1)
    ]
    status = np.concatenate([chunk.status[..., chunk.core] for chunk in chunks], -1)
    burst_stats = np.concatenate([chunk.burst_stats[..., chunk.core] for chunk in chunks], -1)
    flips = np.concatenate([chunk.flips[..., chunk.core] for chunk in chunks], -1)
    return DescribedChunk(counts, status, burst_stats, flips, slice(None))
