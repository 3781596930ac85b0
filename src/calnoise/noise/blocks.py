"""Run the ``measure`` step of every statistic on the screened counts of one chunk of an orbit.

`calnoise.noise.analysis` calls `measure_chunk` for each chunk, and joins the results. A *chunk* is
a run of whole blocks, with a margin of scans on either side that only the screening uses. Below,
y[i, s] is sample s of scan i, and all results are in counts.

The sums that several statistics share are computed here, once. Each statistic of the catalogue
gets them, with the counts, as `GoodBursts`. To save calls where channels are short, the blocks of
several channels (a *batch*) are concatenated along the scan axis. A statistic need not know that,
because it measures each block independently.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from calnoise.instruments import Instrument
from calnoise.kernels import sums
from calnoise.kernels.types import Floats, Ints
from calnoise.noise import axes
from calnoise.noise.catalogue import STATISTICS, has_neighbours
from calnoise.noise.declaration import Values
from calnoise.noise.prepare.chunks import ScanChunk
from calnoise.noise.prepare.screen import ScreenedChunk
from calnoise.noise.sample_pairs import helmert_contrasts
from calnoise.noise.stages import BlockMeasurements, GoodBursts, PerScanNoise
from calnoise.noise.statistics.counts import screening_values

# Empirical. The most counts in a batch of channels; it affects only the speed. Each further batch
# costs a few milliseconds in calls. Batches larger than an AVHRR orbit's view were no quicker.
_MAX_COUNTS_PER_BATCH = 750_000
# Empirical. The most runs of good scans that are selected one by one; it affects only the speed.
_MAX_SLICES = 32


@np.errstate(all="ignore")
def measure_chunk(
    views: Sequence[np.ndarray], screened: ScreenedChunk, chunk: ScanChunk, instrument: Instrument
) -> BlockMeasurements:
    """Measure every block of a chunk, from each view's (channel, scan, sample) counts.

    The counts cover ``chunk.span``. Beside the block values, the result has what the statistics of
    the whole orbit need later: a few figures for each burst, and the sums for the correlations
    between channels.
    """
    good = screened.good[:, :, chunk.core]
    channels, _, samples = views[0].shape
    blocks = _missing_block_values(channels, samples, chunk) | screening_values(screened, chunk)
    blocks["edge_variance"] = _variance_across_block_edges(views, screened, chunk)
    per_scan = np.full((len(PerScanNoise._fields), *good.shape), np.nan)
    cross_sums = np.zeros((4, channels, len(views), channels))
    batch_size = max(_MAX_COUNTS_PER_BATCH // max(good.shape[-1] * samples, 1), 1)
    for view, counts in enumerate(views):
        with_data = np.flatnonzero(good[:, view].any(-1))
        valid = good[with_data, view]
        # The differences of neighbouring samples, as (version, sample, channel * scan). The first
        # version has the burst pattern removed. Where scans lie far apart a burst is a whole line,
        # as on HIRS, and a second version keeps the pattern.
        differences = np.zeros(
            (2 - has_neighbours(instrument), samples - 1, valid.size), np.float32
        )
        for first in range(0, len(with_data), batch_size):
            batch = with_data[first : first + batch_size]
            good_scans = [np.flatnonzero(row) for row in valid[first : first + batch_size]]
            bursts = _gather_good_bursts(
                counts, screened, batch, view, good_scans, chunk, instrument
            )
            for statistic in STATISTICS:
                if statistic.measure:
                    statistic.store(
                        _split_by_channel(statistic.measure(bursts), batch), blocks, (batch, view)
                    )
            _store_per_scan(bursts, good_scans, per_scan[:, :, view], batch)
            pattern = bursts.sample_sums / np.diff(bursts.edges)[:, None]
            columns = np.flatnonzero(valid[first : first + batch_size]) + first * good.shape[-1]
            for out, subtracted in zip(differences, (pattern, 0 * pattern), strict=False):
                sums.burst_differences(bursts.counts, bursts.edges, subtracted, columns, out)
        channel_pairs = with_data[:, None], view, with_data
        cross_sums[:2, *channel_pairs] = sums.cross_sums(differences[0], valid)
        # Helmert contrasts have the same sums of products as the samples less their burst's mean.
        cross_sums[2:, *channel_pairs] = sums.cross_sums(helmert_contrasts(differences[-1]), valid)
    return BlockMeasurements(
        blocks, PerScanNoise(*per_scan), cross_sums, samples, screened.stepped[..., chunk.core]
    )


def _variance_across_block_edges(
    views: Sequence[np.ndarray], screened: ScreenedChunk, chunk: ScanChunk
) -> Floats:
    """Return half the mean of (y[i, s] - y[i - 1, s])² at each block's first scan i.

    This term of the scan-to-scan variance belongs to neither block, and is kept so that a
    high-noise period on the edge is not lost. The result is (channel, view, block). It is NaN
    unless both bursts are good and adjacent, with no step of the level between them.
    """
    first = np.minimum(chunk.edges[:-1] + chunk.core.start, len(chunk.follows) - 1)
    rows = np.arange(views[0].shape[1])[chunk.rows]
    changes = [
        counts[:, rows[first]].astype(np.float64) - counts[:, rows[first - 1]] for counts in views
    ]
    adjacent = chunk.follows[first] & (np.diff(chunk.edges) > 0) & ~screened.stepped[..., first]
    adjacent &= screened.good[..., first] & screened.good[..., first - 1]
    return np.where(adjacent, (np.stack(changes, 1) ** 2).mean(-1) / 2, np.nan)


def _split_by_channel(results: Values, channels: Ints) -> Values:
    """Reshape the results of a batch from (..., channel * block) to (channel, ..., block)."""
    by_channel = {}
    for name, values in results.items():
        *extra_axes, blocks = np.shape(values)
        values = np.reshape(values, (*extra_axes, len(channels), blocks // len(channels)))
        by_channel[name] = values.transpose(len(extra_axes), *range(len(extra_axes)), -1)
    return by_channel


def _missing_block_values(channels: int, samples: int, chunk: ScanChunk) -> Values:
    """Allocate the variables of every statistic with a ``measure`` step, filled as missing.

    A channel or view without any good burst is never measured, and so keeps these values.
    """
    sizes = axes.dimension_sizes(axes.coordinate_values(samples, chunk.knots))
    sizes |= {"channel": channels, "time": len(chunk.edges) - 1}
    return {
        name: np.full([sizes[dim] for dim in variable.dims], variable.missing)
        for statistic in STATISTICS
        if statistic.measure
        for name, variable in statistic.variables.items()
    }


def _gather_good_bursts(
    counts: np.ndarray,
    screened: ScreenedChunk,
    channels: Ints,
    view: int,
    good_scans: Sequence[Ints],
    chunk: ScanChunk,
    instrument: Instrument,
) -> GoodBursts:
    """Concatenate the good bursts of a batch of ``channels``, and compute their shared sums.

    ``good_scans`` lists, for each channel, its good scans among those of the chunk's blocks. A
    scan counts as adjacent to the previous one only if both are good, the level does not step
    between them, and they are in the same block; the previous block may be in another chunk.
    """
    good = screened.good[:, view]
    follows = chunk.follows & good & ~screened.stepped[:, view]
    follows[:, 1:] &= good[:, :-1]
    follows[:, chunk.edges[:-1] + chunk.core.start] = False
    selections = [
        (channel, selection)
        for channel, scans in zip(channels.tolist(), good_scans, strict=True)
        for selection in _as_slices(scans)
    ]

    def concatenate_good(values: np.ndarray, axis: int = 0, dtype: Any = None) -> np.ndarray:
        """Select the good scans along ``axis`` of each ``values[channel]``, and join them."""
        before = (slice(None),) * axis
        parts = [values[channel][*before, scans] for channel, scans in selections]
        return np.ascontiguousarray(np.concatenate(parts, axis, dtype=dtype))

    counts = concatenate_good(counts[:, chunk.rows][:, chunk.core], dtype=np.float64)
    edges = np.append(
        0, np.diff([scans.searchsorted(chunk.edges) for scans in good_scans]).cumsum()
    )
    pair_sums, sample_sums, lag_means = sums.pair_sums(counts, edges)
    # The screening's burst statistics are (channel, view, statistic, scan); 1 is the variance.
    other_variances = concatenate_good(screened.burst_stats[:, 1 - view, 1, chunk.core])
    other_variances[~concatenate_good(screened.good[:, 1 - view, chunk.core])] = np.nan
    return GoodBursts(
        counts=counts,
        warm=view == 1,
        edges=edges,
        follows=concatenate_good(follows[:, chunk.core]),
        place=concatenate_good(
            np.broadcast_to(chunk.knot_position, (len(good), len(chunk.knot_position)))
        ),
        knots=chunk.knots,
        most_scans=chunk.max_block_scans,
        limits=instrument.count_limits,
        facts=concatenate_good(screened.burst_stats[:, view, :, chunk.core], axis=1),
        other_variances=other_variances,
        pair_sums=pair_sums,
        sample_sums=sample_sums,
        lag_means=lag_means,
    )


def _as_slices(scans: Ints) -> Sequence[slice | Ints]:
    """Return the runs of rising scan numbers as slices, which select views and so copy nothing.

    If there are many runs, the numbers are returned as they are, as the only selection.
    """
    breaks = np.flatnonzero(np.diff(scans) > 1)
    if len(breaks) >= _MAX_SLICES:
        return [scans]
    firsts, lasts = scans[np.append(0, breaks + 1)], scans[np.append(breaks, -1)]
    return list(map(slice, firsts.tolist(), (lasts + 1).tolist()))


def _store_per_scan(
    bursts: GoodBursts, good_scans: Sequence[Ints], out: Floats, channels: Ints
) -> None:
    """Write the `PerScanNoise` of a batch's good bursts into ``out``, (field, channel, scan).

    This undoes the concatenation: each value returns to its channel and its scan.
    """
    burst_stats = bursts.burst_stats
    lag_1 = bursts.lag_means[0] if len(bursts.lag_means) else np.full(len(bursts.counts), np.nan)
    per_scan = PerScanNoise(
        mean=burst_stats.mean,
        variance=burst_stats.variance,
        allan_variance=lag_1 / 2,
        scan_variance=sums.scan_allan_terms(bursts.counts, bursts.follows),
    )
    start = 0
    for channel, scans in zip(channels.tolist(), good_scans, strict=True):
        index, stop = slice(None) if len(scans) == out.shape[-1] else scans, start + len(scans)
        for field, values in zip(out[:, channel], per_scan, strict=True):
            field[index] = values[start:stop]
        start = stop


def join_chunks(chunks: Sequence[BlockMeasurements]) -> BlockMeasurements:
    """Join the measurements of an orbit's chunks: concatenate them in time, and add their sums."""
    if len(chunks) == 1:
        return chunks[0]
    blocks, scans, cross_sums, samples, stepped = zip(*chunks, strict=True)
    per_scan = PerScanNoise(*np.concatenate(scans, -1))
    return BlockMeasurements(
        join_blocks(blocks),
        per_scan,
        np.sum(cross_sums, 0),
        samples[0],
        np.concatenate(stepped, -1),
    )


def join_blocks(parts: Sequence[Values]) -> Values:
    """Concatenate the block values of several chunks or orbits along time."""
    if len(parts) == 1:
        return dict(parts[0])
    return {name: np.concatenate([part[name] for part in parts], -1) for name in parts[0]}
