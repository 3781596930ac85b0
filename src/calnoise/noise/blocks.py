"""Measure each block of a screened piece, in counts.

Below, y[i, s] is sample s of scan i. The sums that several statistics share are made here, once;
each statistic of the catalogue then gets them, with the counts, as `GoodBursts`.
"""

from collections.abc import Sequence

import numpy as np

from calnoise.instruments import Instrument
from calnoise.kernels import sums
from calnoise.kernels.types import Bools, Floats
from calnoise.noise import axes
from calnoise.noise.catalogue import STATISTICS, has_neighbours
from calnoise.noise.declaration import Values
from calnoise.noise.prepare.pieces import Piece
from calnoise.noise.prepare.screen import Screened
from calnoise.noise.stages import ByScan, GoodBursts, Measured
from calnoise.noise.statistics.counts import screening_values


@np.errstate(all="ignore")
def measure(
    views: Sequence[np.ndarray], screened: Screened, piece: Piece, instrument: Instrument
) -> Measured:
    """Measure a piece from the (channel, scan, sample) counts of each view over ``piece.span``."""
    good = screened.good[:, :, piece.own]
    channels, _, samples = views[0].shape
    blocks = _allocate(channels, samples, piece) | screening_values(screened, piece)
    by_scan = np.full((len(ByScan._fields), *good.shape), np.nan)
    cross = np.zeros((4, channels, len(views), channels))
    differences, contrasts = np.empty((2, channels, samples - 1, good.shape[-1]), np.float32)
    for view, counts in enumerate(views):
        for channel in np.flatnonzero(good[:, view].any(-1)).tolist():
            at = channel, view
            own = counts[channel, piece.rows]
            bursts = _good_bursts(own, screened, at, piece, instrument)
            for statistic in STATISTICS:
                if statistic.measure:
                    statistic.store(statistic.measure(bursts), blocks, at)
            chosen = slice(None) if good[at].all() else good[at]
            for kept, values in zip(by_scan, _by_scan(bursts), strict=True):
                kept[at][chosen] = values
            differences[channel], contrasts[channel] = _within_bursts(bursts, good[at], instrument)
        known = np.ascontiguousarray(good[:, view])
        cross[:2, :, view] = sums.cross_sums(differences, known)
        cross[2:, :, view] = sums.cross_sums(contrasts, known)
    return Measured(blocks, ByScan(*by_scan), cross, samples, screened.stepped[..., piece.own])


def _within_bursts(
    bursts: GoodBursts, good: Bools, instrument: Instrument
) -> tuple[np.ndarray, np.ndarray]:
    """Return the differences of neighbours, and the samples about their mean, as (value, scan).

    Both leave out the block's burst pattern, but the second keeps it where a burst is a whole line.
    """

    def differences(pattern: Floats) -> np.ndarray:
        rows = np.flatnonzero(good)
        return sums.burst_differences(bursts.counts, bursts.edges, pattern, rows, len(good))

    steps = differences(bursts.sample_sums / np.diff(bursts.edges)[:, None])
    whole = steps if has_neighbours(instrument) else differences(0 * bursts.sample_sums)
    return steps, sums.burst_contrasts(whole)


def _allocate(channels: int, samples: int, piece: Piece) -> Values:
    """Return the variables of the statistics that measure counts, with every value missing."""
    sizes = axes.sizes(axes.labels(samples, piece.knots))
    sizes |= {"channel": channels, "time": len(piece.edges) - 1}
    return {
        name: np.full([sizes[dim] for dim in kind.dims], kind.missing)
        for statistic in STATISTICS
        if statistic.measure
        for name, kind in statistic.variables.items()
    }


def _good_bursts(
    counts: np.ndarray,
    screened: Screened,
    at: tuple[int, int],
    piece: Piece,
    instrument: Instrument,
) -> GoodBursts:
    """Return the good ones of the piece's own scans, out of all that the screening looked at."""
    good, other = screened.good[at], (at[0], 1 - at[1])
    follows = piece.follows & good & ~screened.stepped[at]
    follows[1:] &= good[:-1]
    follows[piece.edges[:-1] + piece.own.start] = False  # The block before may be in another piece.
    chosen = np.flatnonzero(good[piece.own])
    rows = chosen + piece.own.start
    counts = counts.take(rows, 0).astype(np.float64)  # That is quicker than counts[rows].
    edges = chosen.searchsorted(piece.edges)
    pair_sums, sample_sums, lag_means = sums.pair_sums(counts, edges)
    return GoodBursts(
        counts=counts,
        warm=at[1] == 1,
        edges=edges,
        follows=follows[rows],
        place=piece.place[chosen],
        knots=piece.knots,
        limits=instrument.count_limits,
        facts=screened.facts[at].take(rows, 1),
        other_variances=np.where(screened.good[other], screened.facts[other][1], np.nan)[rows],
        pair_sums=pair_sums,
        sample_sums=sample_sums,
        lag_means=lag_means,
    )


def _by_scan(bursts: GoodBursts) -> ByScan:
    mean, variance, *_ = bursts.facts
    neighbours = bursts.lag_means[0] if len(bursts.lag_means) else np.full(len(mean), np.nan)
    return ByScan(mean, variance, neighbours / 2, sums.scan_steps(bursts.counts, bursts.follows))


def join_measured(parts: Sequence[Measured]) -> Measured:
    """Return consecutive pieces as one."""
    if len(parts) == 1:
        return parts[0]
    blocks, scans, cross, samples, stepped = zip(*parts, strict=True)
    by_scan = ByScan(*np.concatenate(scans, -1))
    return Measured(
        join_blocks(blocks), by_scan, np.sum(cross, 0), samples[0], np.concatenate(stepped, -1)
    )


def join_blocks(parts: Sequence[Values]) -> Values:
    """Return the block values of several pieces or orbits on one time axis."""
    return {name: np.concatenate([part[name] for part in parts], -1) for name in parts[0]}
