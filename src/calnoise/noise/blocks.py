"""Measure each block of a screened piece, in counts.

Below, y[i, s] is sample s of scan i. The sums that several statistics share are made here, once;
each statistic of the catalogue then gets them, with the counts, as `GoodBursts`. Those hold the
blocks of several channels in a row, where channels are short.
"""

from collections.abc import Sequence

import numpy as np

from calnoise.instruments import Instrument
from calnoise.kernels import sums
from calnoise.kernels.types import Floats, Ints
from calnoise.noise import axes
from calnoise.noise.catalogue import STATISTICS, has_neighbours
from calnoise.noise.declaration import Values
from calnoise.noise.prepare.pieces import Piece
from calnoise.noise.prepare.screen import Screened
from calnoise.noise.stages import ByScan, GoodBursts, Measured
from calnoise.noise.statistics.counts import screening_values

# Channels are measured together up to so many counts, which spares calls. More would spill out of
# the processor's cache.
_COUNTS_AT_ONCE = 350_000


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
    together = max(_COUNTS_AT_ONCE // max(good.shape[-1] * samples, 1), 1)
    for view, counts in enumerate(views):
        present = np.flatnonzero(good[:, view].any(-1))
        known = good[present, view]
        # A burst that is a whole line keeps its pattern in the second of these.
        steps = np.zeros((2 - has_neighbours(instrument), samples - 1, known.size), np.float32)
        for first in range(0, len(present), together):
            group = present[first : first + together]
            rows = np.flatnonzero(known[first : first + together])
            bursts = _good_bursts(counts, screened, group, view, rows, piece, instrument)
            for statistic in STATISTICS:
                if statistic.measure:
                    statistic.store(
                        _by_channel(statistic.measure(bursts), group), blocks, (group, view)
                    )
            _keep_by_scan(bursts, rows, by_scan[:, :, view], group)
            pattern = bursts.sample_sums / np.diff(bursts.edges)[:, None]
            for out, taken_off in zip(steps, (pattern, 0 * pattern), strict=False):
                places = rows + first * good.shape[-1]
                sums.burst_differences(bursts.counts, bursts.edges, taken_off, places, out)
        pairs = present[:, None], view, present
        cross[:2, *pairs] = sums.cross_sums(steps[0], known)
        cross[2:, *pairs] = sums.cross_sums(sums.burst_contrasts(steps[-1]), known)
    return Measured(blocks, ByScan(*by_scan), cross, samples, screened.stepped[..., piece.own])


def _by_channel(results: Values, channels: Ints) -> Values:
    """Part the blocks of some channels, and put the channel first."""
    parted = {}
    for name, values in results.items():
        *further, blocks = np.shape(values)
        values = np.reshape(values, (*further, len(channels), blocks // len(channels)))
        parted[name] = values.transpose(len(further), *range(len(further)), -1)
    return parted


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
    channels: Ints,
    view: int,
    rows: Ints,
    piece: Piece,
    instrument: Instrument,
) -> GoodBursts:
    """Return the good bursts of some channels, one channel after the other.

    ``rows`` is where they lie among the piece's own scans of all those channels.
    """
    good, scans = screened.good[channels, view], len(piece.place)
    follows = piece.follows & good & ~screened.stepped[channels, view]
    follows[:, 1:] &= good[:, :-1]
    follows[:, piece.edges[:-1] + piece.own.start] = False  # The block before may be elsewhere.

    def of_good(values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Join the axes of channel and own scan, which begin at ``axis``, and keep the rows."""
        shape = *values.shape[:axis], len(channels) * scans, *values.shape[axis + 2 :]
        values = np.ascontiguousarray(values).reshape(shape)
        return values if len(rows) == shape[axis] else values.take(rows, axis)

    counts = of_good(counts[channels][:, piece.rows][:, piece.own]).astype(np.float64, copy=False)
    starts = piece.edges[:-1] + scans * np.arange(len(channels))[:, None]
    edges = np.append(rows.searchsorted(starts), len(rows))
    pair_sums, sample_sums, lag_means = sums.pair_sums(counts, edges)
    other = channels, 1 - view
    other_variances = np.where(screened.good[other], screened.facts[*other, 1], np.nan)
    return GoodBursts(
        counts=counts,
        warm=view == 1,
        edges=edges,
        follows=of_good(follows[:, piece.own]),
        place=of_good(np.tile(piece.place, (len(channels), 1))),
        knots=piece.knots,
        limits=instrument.count_limits,
        facts=of_good(screened.facts[channels, view, :, piece.own].swapaxes(0, 1), 1),
        other_variances=of_good(other_variances[:, piece.own]),
        pair_sums=pair_sums,
        sample_sums=sample_sums,
        lag_means=lag_means,
    )


def _keep_by_scan(bursts: GoodBursts, rows: Ints, kept: Floats, channels: Ints) -> None:
    """Fill in the fields of `ByScan`, as (field, channel, scan), for some channels."""
    mean, variance, *_ = bursts.facts
    neighbours = bursts.lag_means[0] if len(bursts.lag_means) else np.full(len(mean), np.nan)
    found = ByScan(mean, variance, neighbours / 2, sums.scan_steps(bursts.counts, bursts.follows))
    every = np.full(len(channels) * kept.shape[-1], np.nan)
    for field, values in zip(kept, found, strict=True):
        every[slice(None) if len(rows) == len(every) else rows] = values
        field[channels] = every.reshape(len(channels), -1)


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
