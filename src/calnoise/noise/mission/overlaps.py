"""Share out time among orbit files, so that no stretch of it is counted twice."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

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
    """

    bounds: NDArray[np.int64]
    bursts: NDArray[np.int64]
    scan_period: float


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


def coverage(time_bounds: np.ndarray, scan_count: np.ndarray, scan_period: float) -> Coverage:
    """Return the coverage of a product, from its variables of those names."""
    bounds = time_bounds.astype("datetime64[ns]").view(np.int64)
    bursts = np.nansum(scan_count, axis=(0, 1)).astype(np.int64)
    return Coverage(bounds, bursts, float(scan_period))


def share_out(products: Sequence[Coverage]) -> list[Share]:
    """Decide what is counted of each product of one instrument.

    Of copies, the one with the most good data stays. A stretch that two of the remaining products
    share is counted with the one that starts first. Ties go to the one that is given first.
    """
    starts = np.array([product.bounds[0, 0] for product in products])
    ends = np.array([product.bounds[-1, 1] for product in products])
    by_time = np.argsort(starts, kind="stable")
    first = np.searchsorted(np.maximum.accumulate(ends[by_time]), starts, side="right")
    last = np.searchsorted(starts[by_time], ends)
    shares = [Share(np.ones(len(product.bounds))) for product in products]

    def admit(order: Sequence[int], duplicate_share: float) -> list[int]:
        counted: set[int] = set()
        for index in order:
            near = by_time[first[index] : last[index]].tolist()
            others = {other: products[other] for other in near if other in counted}
            shares[index] = _share(products[index], others, duplicate_share)
            if shares[index].duplicate_of is None:
                counted.add(index)
        return [index for index in by_time.tolist() if index in counted]

    worth = [int(product.bursts.sum()) * product.scan_period for product in products]
    kept = admit(np.argsort(np.negative(worth), kind="stable").tolist(), DUPLICATE_SHARE)
    admit(kept, 1.0)
    return shares


def disjoint_blocks(products: Sequence[Coverage]) -> list[tuple[int, int]]:
    """Return the product and the number of the blocks that hold most and share no time, in order.

    Duplicates and empty blocks are left out.
    """
    blocks = sorted(
        (end, start + int(product.scan_period * 0.5e9), index, block, bursts * product.scan_period)
        for index, (product, share) in enumerate(zip(products, share_out(products), strict=True))
        if share.duplicate_of is None
        for block, ((start, end), bursts) in enumerate(
            zip(product.bounds.tolist(), product.bursts.tolist(), strict=True)
        )
        if bursts
    )
    # Weighted interval scheduling: best[n] is the most that the first n blocks can hold.
    ends = [block[0] for block in blocks]
    before = [min(bisect_right(ends, block[1]), n) for n, block in enumerate(blocks)]
    best = [0.0]
    for block, earlier in zip(blocks, before, strict=True):
        best.append(max(best[-1], best[earlier] + block[4]))
    chosen, n = [], len(blocks)
    while n:
        if best[n] > best[n - 1]:
            chosen.append(blocks[n - 1][2:4])
            n = before[n - 1]
        else:
            n -= 1
    return chosen[::-1]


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
