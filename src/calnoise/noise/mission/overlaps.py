"""Share out time among orbit files, so that no stretch of it is counted twice."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

DUPLICATE_SHARE = 0.95
"""A file is a duplicate if others hold this share of its time: two stations' copies of one orbit
seldom start and end on the same scan."""


class Coverage(NamedTuple):
    """The time that one product covers.

    Attributes
    ----------
    bounds : (block, 2)
        Nanoseconds since 1970.
    bursts : (block,)
        Good bursts of all channels and views. A block without any covers nothing.
    scan_period
        Seconds.
    doubted
        Whether any of its times were mended or are in doubt.
    rank
        0 if it has the settings that were used last, and more for each set before those.
    """

    bounds: NDArray[np.int64]
    bursts: NDArray[np.int64]
    scan_period: float
    doubted: bool = False
    rank: int = 0


class Share(NamedTuple):
    """What is counted of one product.

    Attributes
    ----------
    weights : (block,)
        The part of each block's time that no earlier product holds.
    overlap
        Seconds that earlier products hold.
    duplicate_of
        The index of the product that holds most of its time, if it is left out altogether.
    """

    weights: NDArray[np.float64]
    overlap: float = 0.0
    duplicate_of: int | None = None


def coverage(values: Mapping[str, np.ndarray], attrs: Mapping[str, Any]) -> Coverage:
    """Return the coverage of a product, from its variables and attributes."""
    bounds = values["time_bounds"].astype("datetime64[ns]").view(np.int64)
    bursts = np.nansum(values["scan_count"], axis=(0, 1)).astype(np.int64)
    doubted = attrs.get("time_doubted") == "true"
    return Coverage(bounds, bursts, float(attrs["scan_period"]), doubted)


def precedence(products: Sequence[Coverage]) -> list[int]:
    """Return the products of one instrument that count, from the first claim on a time to the last.

    This is the one rule for overlaps, also for orbits within a burst dataset. Of copies, the one
    with the most good data stays. One that others cover wholly, a part each, is a copy too, or is
    misdated. A stretch that two of the rest share goes to the one that starts first, and ties to
    the one that is given first. Before all that, sound times come before those that are doubted,
    and then newer settings before older ones.
    """
    near = _neighbours(products)
    counted: set[int] = set()
    standing = [(product.doubted, product.rank) for product in products]

    def is_copy(index: int, share: float) -> bool:
        rivals = {
            other: products[other]
            for other in counted.intersection(near[index]) - {index}
            if standing[other] <= standing[index]
        }
        return _share(products[index], rivals, share).duplicate_of is not None

    worth = [(own.doubted, own.rank, -int(own.bursts.sum()) * own.scan_period) for own in products]
    best_first = sorted(range(len(products)), key=worth.__getitem__)
    for index in best_first:
        if not is_copy(index, DUPLICATE_SHARE):
            counted.add(index)
    for index in reversed(best_first):
        if index in counted and is_copy(index, 1.0):
            counted.remove(index)
    return sorted(counted, key=lambda at: (standing[at], products[at].bounds[0, 0], at))


def share_out(products: Sequence[Coverage]) -> list[Share]:
    """Decide what is counted of each product of one instrument, by their `precedence`."""
    near, rank = _neighbours(products), {index: n for n, index in enumerate(precedence(products))}
    shares = []
    for index, product in enumerate(products):
        own = rank.get(index, len(rank))
        before = {other: products[other] for other in near[index] if rank.get(other, own) < own}
        shares.append(_share(product, before, 1.0 if index in rank else 0.0))
    return shares


def _neighbours(products: Sequence[Coverage]) -> list[list[int]]:
    """Return for each product those that may share time with it, in order of time."""
    starts = np.array([product.bounds[0, 0] for product in products])
    ends = np.array([product.bounds[-1, 1] for product in products])
    by_time = np.argsort(starts, kind="stable")
    first = np.searchsorted(np.maximum.accumulate(ends[by_time]), starts, side="right")
    last = np.searchsorted(starts[by_time], ends)
    return [by_time[start:stop].tolist() for start, stop in zip(first, last, strict=True)]


def disjoint_blocks(products: Sequence[Coverage]) -> NDArray[np.int64]:
    """Return, in order, the (product, block) of the blocks that hold most and share no time.

    Duplicates and empty blocks are left out, and so are blocks that overlap others if their times
    are doubted or their settings older.
    """
    numbers, spans, worth = [], [], []
    for index, (product, share) in enumerate(zip(products, share_out(products), strict=True)):
        usable = (product.bursts > 0) & (share.duplicate_of is None)
        yields = product.doubted or product.rank
        own = np.flatnonzero(usable & (share.weights == 1) if yields else usable)
        numbers.append(np.column_stack([np.full(len(own), index), own]))
        # Time stamps are rounded, so blocks may share half a scan.
        spans.append(product.bounds[own] + [int(product.scan_period * 0.5e9), 0])
        worth.append(product.bursts[own] * product.scan_period)
    starts, ends = np.concatenate(spans).T
    order = np.lexsort((starts, ends))
    before = np.minimum(ends[order].searchsorted(starts[order], "right"), np.arange(len(order)))
    # Weighted interval scheduling: best[n] is the most that the first n blocks can hold.
    best = np.zeros(len(order) + 1)
    for n, own_worth in enumerate(np.concatenate(worth)[order]):
        best[n + 1] = max(best[n], best[before[n]] + own_worth)
    chosen, n = np.zeros(len(order), bool), len(order)
    while n:
        chosen[n - 1] = best[n] > best[n - 1]
        n = before[n - 1] if chosen[n - 1] else n - 1
    return np.concatenate(numbers)[order[chosen]]


def _share(product: Coverage, others: dict[int, Coverage], duplicate_share: float) -> Share:
    lengths = np.diff(product.bounds)[:, 0]
    if not others:
        return Share(np.ones(len(lengths)))
    held = _held(product, list(others.values()))
    if not held.any():
        return Share(np.ones(len(lengths)))
    overlap = float(held.sum() / 1e9)
    if held.sum() >= duplicate_share * lengths[_filled(product)].sum():
        most = max(others, key=lambda other: _held(product, [others[other]]).sum())
        return Share(np.zeros(len(lengths)), overlap, most)
    return Share(1 - held / np.maximum(lengths, 1), overlap)


def _held(product: Coverage, others: list[Coverage]) -> NDArray[np.int64]:
    """Return the nanoseconds of each block that the others cover."""
    blocks = np.concatenate([other.bounds[other.bursts > 0] for other in others])
    held = np.zeros(len(product.bounds), np.int64)
    if not len(blocks):
        return held
    blocks = blocks[np.argsort(blocks[:, 0])]
    reach = np.maximum.accumulate(blocks[:, 1])
    breaks = np.flatnonzero(blocks[1:, 0] > reach[:-1])
    for start, end in zip(blocks[[0, *breaks + 1], 0], reach[[*breaks, -1]], strict=True):
        held += np.diff(product.bounds.clip(int(start), int(end)))[:, 0]
    # Time stamps are rounded, so neighbours may seem to share a fraction of a scan.
    lengths, slack = np.diff(product.bounds)[:, 0], product.scan_period * 0.5e9
    held = np.where(held < slack, 0, np.where(lengths - held < slack, lengths, held))
    return np.where(_filled(product), held, 0)


def _filled(product: Coverage) -> NDArray[np.bool_]:
    """Return the blocks that others can duplicate: all, in a product without any good burst."""
    return (product.bursts > 0) | ~product.bursts.any()
