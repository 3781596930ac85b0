"""Write a summary for each mission in a folder, from the cache as far as it reaches."""

import json
import sys
from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import partial
from itertools import groupby
from pathlib import Path

from calnoise._files import atomic_path
from calnoise._state import fingerprint, stamp
from calnoise.archive import layout
from calnoise.archive.execute.local import Executor
from calnoise.archive.summary import Overview, cache
from calnoise.archive.summary.cache import Group, Stamps
from calnoise.errors import OutputError
from calnoise.monitor.headline import headline_table
from calnoise.monitor.pooling import summary_attributes, write_summary
from calnoise.product.counting import Head, count_once
from calnoise.product.mission import Mission, mission_of
from calnoise.product.record import Record

_WINDOW = 4 * 86_400 * 10**9  # Nanoseconds; a digest holds the orbits of the same four days.
_MOST_MEMBERS = 64  # Or this many of them, where files are shorter than orbits.
_DEADLY = "is damaged: it kills whoever reads it"


def write_summaries(folder: Path, products: Stamps, executor: Executor, overview: Overview) -> None:
    """Write the summaries, and record in ``overview`` what came of it."""
    heads = cache.load_heads(folder, products)
    new = {name: products[name] for name in products if name not in heads}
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
        if groups := _digested(folder, own, products, executor, overview):
            path = folder / _file_name(mission, missions, overview)
            members = [member for group in groups for member, _ in group]
            attrs, warnings = summary_attributes([own[member.name] for member in members])
            faulty = sum(own[member.name].faulty for member in members)
            # It is read before it has its name, under which another job may replace it.
            with atomic_path(path) as draft:
                try:
                    pooled = write_summary(draft, attrs, members, partial(_tables, folder, groups))
                except OutputError as error:
                    raise OutputError(path, error.reason) from None
                overview.tables[path.name] = headline_table(pooled, len(members), faulty, draft)
            overview.warnings += warnings
            overview.stamps[path.name] = stamp(path)
            used += [layout.cached(folder, "digests", group) for group in groups]
    if heads:
        cache.save_heads(folder, heads, products)
    cache.tidy(folder, new, used)


def _tables(folder: Path, groups: list[Group], table: str) -> Iterator[Record]:
    return (cache.load_digest(folder, group, table) for group in groups)


def _digested(
    folder: Path, heads: dict[str, Head], stamps: Stamps, executor: Executor, overview: Overview
) -> list[Group]:
    """Return the products that count, in groups that have a digest.

    If a product turns out to be unusable, its time is shared out again among the others.
    """
    while usable := {name: head for name, head in heads.items() if name not in overview.unusable}:
        count, groups = count_once(usable), []
        for _, window in groupby(count.members, lambda member: member.middle // _WINDOW):
            own = [(member, stamps[member.name]) for member in window]
            groups += [own[at : at + _MOST_MEMBERS] for at in range(0, len(own), _MOST_MEMBERS)]
        lacking = [own for own in groups if not layout.cached(folder, "digests", own).exists()]
        if not (unusable := count.refused or _make_digests(folder, lacking, executor)):
            overview.duplicates |= count.duplicates
            overview.outranked += count.outranked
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
    for ((member, _),), found in executor.map(make, suspects):
        unusable |= found if isinstance(found, dict) else {member.name: _DEADLY}
    return unusable


def _file_name(mission: Mission, missions: Collection[Mission], overview: Overview) -> str:
    stem = f"{layout.safe_name(mission.platform)}_{layout.safe_name(mission.instrument)}"
    beside_real = mission.simulated and mission._replace(simulated=False) in missions
    name = f"{stem}{'_simulated' * beside_real}{layout.SUMMARY}"
    if name.casefold() in map(str.casefold, overview.stamps):
        name = f"{stem}-{fingerprint(mission)[:8]}{layout.SUMMARY}"
    if beside_real:
        overview.warnings.append(
            f"the folder holds real data too, so {mission} is apart, in {name}"
        )
    return name
