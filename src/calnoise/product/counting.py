"""Which of a mission's products count in its summary and its timeline, and with what weights."""

import json
import sys
from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import NamedTuple

from calnoise.noise.mission.overlaps import Coverage, coverage, share_out
from calnoise.product.mission import recipe_of, shared_attributes
from calnoise.product.record import Record


class Head(NamedTuple):
    """What decides where a product belongs, and how much of it counts."""

    attrs: str
    """Those that products may have in common, as JSON."""
    channels: str
    """For each that has good scans, whether it has half as many as the fullest; as JSON."""
    created: str
    faulty: bool
    """Whether the reader found faults in its input."""
    coverage: Coverage


class Member(NamedTuple):
    """A product that counts, with the weight of each block and the seconds that others hold."""

    name: str
    weights: list[float]
    overlap: float
    middle: int
    """Of the time that counts, in nanoseconds."""


class Count(NamedTuple):
    """How the time of a mission is shared out among its products."""

    members: list[Member]
    """In order of time."""
    duplicates: dict[str, str]
    """Why each of the others does not count."""
    outranked: list[str]
    """The duplicates that yield to a product with newer settings."""
    refused: dict[str, str]
    """The products whose channels would be lost, with advice. Count again without them."""


def head_of(record: Record) -> Head:
    """Return the head of a product, from its attributes, bounds, channels and counts of scans."""
    values, attrs = record.values, record.attrs
    scans = values["scan_count"].sum(-1).max(-1)
    full = zip(values["channel_name"].tolist(), (2 * scans >= scans.max()).tolist(), strict=True)
    channels = dict(pair for pair, count in zip(full, scans, strict=True) if count)
    texts = (sys.intern(json.dumps(own)) for own in (shared_attributes(attrs), channels))
    created, faulty = str(attrs.get("date_created", "")), bool(attrs.get("faults"))
    return Head(next(texts), next(texts), created, faulty, coverage(values, attrs))


def ranked_coverages(heads: Collection[Head]) -> list[Coverage]:
    """Rank 0 goes to the settings and version that were used last, 1 to those before, and so on."""
    recipes = {attrs: recipe_of(json.loads(attrs)) for attrs in {head.attrs for head in heads}}
    used = sorted((head.created, recipes[head.attrs]) for head in heads)
    last_used = {recipe: date for date, recipe in used}
    dates = sorted(set(last_used.values()), reverse=True)
    ranks = {attrs: dates.index(last_used[recipe]) for attrs, recipe in recipes.items()}
    return [head.coverage._replace(rank=ranks[head.attrs]) for head in heads]


def count_once(heads: Mapping[str, Head]) -> Count:
    """Count each stretch of time with one product."""
    names, coverages, count = list(heads), ranked_coverages(heads.values()), Count([], {}, [], {})
    holders = {}
    for name, own, share in zip(names, coverages, share_out(coverages), strict=True):
        if share.duplicate_of is None:
            bounds = own.bounds[share.weights > 0]
            middle = int(bounds[0, 0] // 2 + bounds[-1, 1] // 2)
            count.members.append(Member(name, share.weights.tolist(), share.overlap, middle))
            continue
        holders[name] = names[share.duplicate_of]
        count.duplicates[name] = f"its time is already counted, most of it in {holders[name]}"
        if own.rank > coverages[share.duplicate_of].rank:
            count.duplicates[name] += ", which has newer settings"
            count.outranked.append(name)
    count.members.sort(key=lambda member: (member.middle, member.name))
    neighbours = [(b.name, a.name) for a, b in pairwise(count.members) if b.overlap]
    for name, other in (*holders.items(), *neighbours):
        mine, theirs = (json.loads(heads[key].channels) for key in (name, other))
        lost = [channel for channel, full in mine.items() if full and channel not in theirs]
        # Neighbours may differ in a channel that is switched, but then they share others.
        if lost and (name in holders or mine.keys().isdisjoint(theirs)):
            count.refused[name] = (
                f"has channel {', '.join(lost)}, but shares its time with {other}, which has not; "
                "delete these products, and join their bursts into one file with "
                "xarray.concat(bursts, 'channel', data_vars='minimal') or give each an instrument "
                "name of its own"
            )
    return count
