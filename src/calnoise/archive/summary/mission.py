"""The summary of a mission: one time step an orbit file, each stretch of time counted once."""

import json
import sys
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from calnoise.archive import layout
from calnoise.archive.execute.local import Executor
from calnoise.archive.summary import cache
from calnoise.archive.summary.cache import Head, Member
from calnoise.archive.summary.overview import Overview
from calnoise.monitor.headline import headline_table
from calnoise.monitor.series import mark_steps, noise_in_counts
from calnoise.noise.mission.overlaps import share_out
from calnoise.noise.orbit.correlation import radiance_correlations
from calnoise.noise.statistics import shared_error
from calnoise.product.mission import Mission, joint_attributes, mission_of, recipe_of, recipe_ranks
from calnoise.product.older import EARLIEST
from calnoise.product.parts import (
    NO_STEPS,
    pool_parts,
    regrouped,
    steps_in_part,
    take_steps,
    write_in_parts,
)
from calnoise.product.record import Record, as_stored, stack_records
from calnoise.product.summary_variables import MISSION_NAMES

_WINDOW = 4 * 86_400 * 10**9  # Nanoseconds; a digest holds the orbits of the same four days.
_MOST_MEMBERS = 64  # Or this many of them, where files are shorter than orbits.
_DEADLY = "is damaged: it kills whoever reads it"

Group = list[Member]


def write_summaries(
    folder: Path, products: dict[str, layout.Stamp], executor: Executor, overview: Overview
) -> None:
    """Write a summary for each mission, and record in ``overview`` what came of it."""
    kept = cache.load_heads(folder)
    heads = {name: head for name, head in kept.items() if head.stamp == products.get(name)}
    new = {name: stamp for name, stamp in products.items() if name not in heads}
    for (name, _), head in executor.map(partial(cache.read_head, folder), new.items()):
        if isinstance(head, Head):
            heads[name] = head._replace(attrs=sys.intern(head.attrs))  # One copy, not thousands.
        else:
            overview.unusable[name] = head if isinstance(head, str) else _DEADLY
    missions: dict[Mission, dict[str, Head]] = defaultdict(dict)
    for name, head in sorted(heads.items()):
        missions[mission_of(json.loads(head.attrs))][name] = head

    used = []
    for mission, own in sorted(missions.items()):
        if groups := _digested(folder, own, executor, overview):
            name = _file_name(mission, missions, overview)
            counted = [own[member.name] for group in groups for member in group]
            pooled = _write(folder / name, groups, _attributes(counted, overview))
            overview.stamps[name] = layout.stamp(folder / name)
            faulty = sum(head.faulty for head in counted)
            overview.tables[name] = headline_table(pooled, len(counted), faulty, folder / name)
            used += [cache.digest_path(folder, group) for group in groups]
    cache.remove_copies(folder, new)
    if heads:
        cache.save_heads(folder, heads)
    cache.remove_digests(folder, but=used)


def _digested(
    folder: Path, heads: dict[str, Head], executor: Executor, overview: Overview
) -> list[Group]:
    """Return the products that count, in groups that have a digest.

    If a product turns out to be unusable, its time is shared out again among the others.
    """
    while usable := {name: head for name, head in heads.items() if name not in overview.unusable}:
        groups, duplicates, outranked = _count_once(usable)
        lacking = [group for group in groups if not cache.digest_path(folder, group).exists()]
        unusable = _with_other_channels(usable, groups, duplicates)
        if not (unusable := unusable or _make_digests(folder, lacking, executor)):
            for name, other in duplicates.items():
                newer = ", which has newer settings" * (name in outranked)
                overview.duplicates[name] = (
                    f"its time is already counted, most of it in {other}{newer}"
                )
            overview.outranked += outranked
            return groups
        overview.unusable |= unusable
    return []


def _make_digests(folder: Path, groups: list[Group], executor: Executor) -> dict[str, str]:
    """Return the products that cannot be used, with the reasons."""
    make = partial(cache.make_digest, folder)
    unusable: dict[str, str] = {}
    suspects: list[Group] = []
    for group, found in executor.map(make, groups):
        if isinstance(found, dict):
            unusable |= found
        else:  # One of the products killed the worker. Alone, only that one will again.
            suspects += [[member] for member in group]
    for (member,), found in executor.map(make, suspects):
        unusable |= found if isinstance(found, dict) else {member.name: _DEADLY}
    return unusable


def _count_once(heads: dict[str, Head]) -> tuple[list[Group], dict[str, str], list[str]]:
    """Return the products that count, in order of time.

    Also return for each of the others the one that holds its time, and those of them that yield
    to newer settings.
    """
    names, counted, duplicates, outranked = list(heads), [], {}, []
    recipes = {attrs: recipe_of(json.loads(attrs)) for attrs in {h.attrs for h in heads.values()}}
    dates = [head.created for head in heads.values()]
    ranks = recipe_ranks([recipes[head.attrs] for head in heads.values()], dates)
    ranked = [h.coverage._replace(rank=rank) for h, rank in zip(heads.values(), ranks, strict=True)]
    for (name, head), rank, share in zip(heads.items(), ranks, share_out(ranked), strict=True):
        if share.duplicate_of is None:
            bounds = head.coverage.bounds[share.weights > 0]
            middle = int(bounds[0, 0] // 2 + bounds[-1, 1] // 2)
            counted.append(
                (middle, Member(name, head.stamp, share.weights.tolist(), share.overlap))
            )
        else:
            duplicates[name] = names[share.duplicate_of]
            outranked += [name] * (rank > ranks[share.duplicate_of])
    groups = []
    for _, window in groupby(sorted(counted), lambda entry: entry[0] // _WINDOW):
        members = [member for _, member in window]
        groups += [members[at : at + _MOST_MEMBERS] for at in range(0, len(members), _MOST_MEMBERS)]
    return groups, duplicates, outranked


def _with_other_channels(
    heads: dict[str, Head], groups: list[Group], duplicates: dict[str, str]
) -> dict[str, str]:
    """Refuse the products that would lose channels, because others hold their time without them."""
    refused = {}
    counted = [member for group in groups for member in group]
    sharing = [(b.name, a.name) for a, b in pairwise(counted) if b.overlap]
    for name, other in (*duplicates.items(), *sharing):
        own, theirs = (json.loads(heads[key].channels) for key in (name, other))
        lost = [channel for channel in own if channel not in theirs]
        # Copies and neighbours may differ in the AVHRR's switched channel alone.
        if lost and (lost == own or (name in duplicates and not {*lost} <= {"3a", "3b"})):
            refused[name] = (
                f"has channel {', '.join(lost)}, but shares its time with {other}, which has not; "
                "join their bursts into one file with xarray.concat(..., 'channel'), or give each "
                "an instrument name of its own, and delete these products"
            )
    return refused


def _attributes(heads: list[Head], overview: Overview) -> dict[str, Any]:
    kinds = Counter(head.attrs for head in heads)
    attrs, differing = joint_attributes(map(json.loads, kinds), "summary")
    mission = mission_of(attrs)
    attrs["title"] = f"Radiometer noise of {mission}, orbit by orbit"
    if differing:
        overview.warnings.append(
            f"the products of {mission} were made with different settings ({', '.join(differing)})"
        )
    older = sum(count for kind, count in kinds.items() if EARLIEST in json.loads(kind))
    if 0 < older < len(heads):
        overview.warnings.append(
            f"{older} of the {len(heads)} products of {mission} are of an earlier version, so "
            "pixel_nedt and the other later variables stand only for the rest; process their "
            "inputs again to fill them in"
        )
    return attrs


def _write(path: Path, groups: list[Group], attrs: dict[str, Any]) -> Record:
    """Write a summary and return it pooled. Only the series for finding steps are held whole."""
    folder, headline = path.parent, attrs["headline"]
    wanted = ["time", "time_bounds", "channel_name", "gain", headline, noise_in_counts(headline)]
    wanted += shared_error.IN_BRIEF
    frames: list[Record] = []
    series = []
    for group in groups:
        rows = cache.load_digest(folder, group, "rows")
        frames = [stack_records([*frames, take_steps(rows, NO_STEPS)])]
        series.append(Record({name: rows.values[name] for name in wanted}, {}))
    # The frame has no time step, but room for the channels and axes of all orbits.
    frame = Record(frames[0].values, attrs)
    whole = stack_records([frame, *series]).values
    del series
    whole["time"] = _strictly_rising(whole["time"])
    found = mark_steps({name: whole[name] for name in wanted}, headline)
    found |= _mission_correlation(folder, groups, frame, whole["gain"])

    def parts() -> Iterator[Record]:
        rows = (cache.load_digest(folder, group, "rows") for group in groups)
        return regrouped((stack_records([frame, own]) for own in rows), steps_in_part(frame))

    write_in_parts(Record(frame.values | whole | as_stored(found), attrs), parts(), path)
    return pool_parts(parts())


def _strictly_rising(time: np.ndarray) -> np.ndarray:
    """A file that fills the gap of another can have the same middle."""
    nudge = np.arange(len(time)) * np.timedelta64(1, "ms")
    return np.maximum.accumulate(time - nudge) + nudge


def _mission_correlation(
    folder: Path, groups: list[Group], frame: Record, gain: np.ndarray
) -> dict[str, np.ndarray]:
    """Correlate over the blocks of all orbits, one channel at a time."""
    lengths = [member.weights.count(1) for group in groups for member in group]
    orbit = np.arange(len(lengths)).repeat(lengths)
    empty = Record({name: frame.values[name] for name in ("channel_name", *cache.CORRELATED)}, {})
    found = []
    for channel, thermal in enumerate(np.isfinite(gain).any(-1)):
        pieces = defaultdict(list)
        for group in groups:
            padded = stack_records([empty, cache.load_digest(folder, group, "blocks")]).values
            for name in cache.CORRELATED:
                pieces[name].append(padded[name][[channel]])
        blocks = {name: np.concatenate(pieces.pop(name), -1) for name in cache.CORRELATED}
        found.append(radiance_correlations(blocks, np.array([thermal]), orbit))
    return {
        mission_name: np.concatenate([own[name] for own in found])
        for name, mission_name in MISSION_NAMES.items()
    }


def _file_name(mission: Mission, missions: Collection[Mission], overview: Overview) -> str:
    stem = f"{layout.safe_name(mission.platform)}_{layout.safe_name(mission.instrument)}"
    beside_real = mission.simulated and mission._replace(simulated=False) in missions
    name = f"{stem}{'_simulated' * beside_real}{layout.SUMMARY}"
    if name.casefold() in map(str.casefold, overview.stamps):
        name = f"{stem}-{layout.fingerprint(mission)[:8]}{layout.SUMMARY}"
    if beside_real:
        overview.warnings.append(
            f"the folder holds real data too, so {mission} is apart, in {name}"
        )
    return name
