"""``unscreened_ratio``: how much higher the headline noise would be had nothing been excluded.

The screening could hide real noise, and this ratio lets a user see whether it matters. It covers
the bursts that were screened out, the samples that were replaced, the steps of the level, and the
outliers that the fit of the corrected noise left out. Fill and missing samples are not
measurements, so they have no part. The estimate is calnoise's own:

    ratio² = 1 + (S - m s²) / ((n + m) h²)

Here h is the headline in counts, and s² is the Allan variance as measured of the n terms that were
kept. S is the sum of the Allan variances of the m terms that were excluded. A term is a burst if
the headline is the noise within bursts, and a pair of adjacent scans otherwise. Only the excess
over s² is added, so the quantisation noise, which is in both, does not enter a corrected headline.

`calnoise.noise.analysis` calls `add_excluded_sums` for each chunk. It stores S and m for bursts and
then for pairs of scans, as the four rows of ``excluded_sums``, (channel, view, 4, block).
"""

from collections.abc import Sequence

import numpy as np

from calnoise.instruments import Instrument
from calnoise.kernels.screening import VARIANCE
from calnoise.kernels.types import Bools, Floats
from calnoise.noise.axes import block_of_each_scan
from calnoise.noise.declaration import Pooled, Values, interim, per_block, per_file
from calnoise.noise.flags import Quality
from calnoise.noise.kelvin import DEVIATION_OF_NEDT
from calnoise.noise.pooling import total
from calnoise.noise.prepare.chunks import ScanChunk
from calnoise.noise.prepare.screen import ScreenedChunk
from calnoise.noise.screening_causes import ABSENT, GOOD, STATUS_COUNT, ScreeningCause
from calnoise.noise.stages import BlockMeasurements, Orbit, Statistic
from calnoise.noise.statistics.uncorrected import adjacent_pairs

# Whether a burst holds measured counts, indexed by its status.
_HAS_COUNTS = ~np.isin(
    np.arange(STATUS_COUNT),
    [ABSENT, *(cause for cause in ScreeningCause if not cause.reporting.has_counts)],
)
# The cap on the ratio. Corrupt floating-point counts could otherwise overflow its stored type.
_MAX_RATIO = 1e6


@np.errstate(all="ignore")
def add_excluded_sums(
    measured: BlockMeasurements,
    raw: Sequence[np.ndarray],
    repaired: Sequence[np.ndarray],
    screened: ScreenedChunk,
    chunk: ScanChunk,
    instrument: Instrument,
) -> BlockMeasurements:
    """Return a chunk's ``measured`` values with ``excluded_sums`` and ``replaced_count`` added.

    ``raw`` and ``repaired`` are each view's (channel, scan, sample) counts over ``chunk.span``,
    before and after single samples were replaced. A burst that was repaired is among those kept, so
    it adds the Allan variance that the repair removed to S, and nothing to m. Only an instrument
    with long bursts has samples replaced: ``Instrument.odd_samples`` is the most outlying samples
    that a burst may have. Blocks with such a repair get the flag ``sample_replaced``.
    """
    shape = measured.blocks["scan_count"].shape
    block_count = shape[2]
    sums, replaced = np.zeros((*shape[:2], 4, block_count)), np.zeros(shape, np.int64)
    excluded = (screened.status != GOOD) & (screened.status != ABSENT)
    affected = excluded.any(-1) | bool(instrument.odd_samples)  # (channel, view)
    if affected.any():
        block = np.full(len(chunk.follows), -1)
        block[chunk.core] = block_of_each_scan(chunk.edges)
    for channel, view in np.argwhere(affected).tolist():
        # `chunk.rows` picks the usable scans from the span.
        index, counts = (channel, view), raw[view][channel, chunk.rows]
        sums[index] = _screened_sums(counts, screened, index, chunk.follows, block, block_count)
        if instrument.odd_samples:
            used = screened.good[index] & (block >= 0)
            before, after = counts[used], repaired[view][channel, chunk.rows][used]
            replaced[index] = np.bincount(block[used], (before != after).sum(-1), block_count)
            with_outliers = np.where(np.isfinite(before), before, after)
            removed = _burst_allan_variance(with_outliers) - _burst_allan_variance(after)
            sums[index][0] += np.bincount(block[used], removed, block_count)
    flags = measured.blocks["quality_flag"] | (replaced > 0) * int(Quality.SAMPLE_REPLACED)
    added = {"excluded_sums": sums, "replaced_count": replaced, "quality_flag": flags}
    return measured._replace(blocks=measured.blocks | added)


def _screened_sums(
    counts: np.ndarray,
    screened: ScreenedChunk,
    index: tuple[int, int],
    follows: Bools,
    block: np.ndarray,
    block_count: int,
) -> Floats:
    """Return the (4, block) ``excluded_sums`` of the channel and view at ``index``.

    ``counts`` is (scan, sample). ``block`` is the block of each scan, or -1 in the chunk's margins,
    and ``follows`` says whether a scan is one period after the one before. A pair of adjacent scans
    was excluded if either burst was screened out, or the level stepped between them.
    """
    status, good = screened.status[index], screened.good[index]
    variance = screened.burst_stats[index][VARIANCE]
    has_counts = _HAS_COUNTS.take(status) & np.isfinite(variance)
    # A constant burst that the input flags is fill, though it is counted under the flag.
    has_counts &= (status != ScreeningCause.FLAGGED.value) | (variance > 0)
    bursts = np.flatnonzero(has_counts & ~good & (block >= 0))
    pair_excluded = ~(good[1:] & good[:-1]) | screened.stepped[index][1:]
    same_block = (block[1:] == block[:-1]) & (block[1:] >= 0)
    pair_has_counts = has_counts[1:] & has_counts[:-1]
    second_scans = np.flatnonzero(pair_excluded & same_block & follows[1:] & pair_has_counts) + 1
    changes = counts[second_scans].astype(np.float64) - counts[second_scans - 1]
    rows = []
    for scans, variances in (
        (bursts, _burst_allan_variance(counts[bursts])),
        (second_scans, (changes**2).mean(-1) / 2),
    ):
        finite = np.isfinite(variances)
        rows.append(np.bincount(block[scans[finite]], variances[finite], block_count))
        rows.append(np.bincount(block[scans[finite]], minlength=block_count))
    return np.array(rows)


def _burst_allan_variance(bursts: np.ndarray) -> Floats:
    """Return half the mean squared difference of adjacent samples in each (scan, sample) burst."""
    squares = np.diff(bursts.astype(np.float64)) ** 2
    return np.asarray(squares.sum(-1) / (2 * max(squares.shape[-1], 1)))


def _sum_over_blocks(orbit: Orbit) -> Values:
    """Return an orbit's totals of ``excluded_sums``, (channel, view, 4), to add across orbits."""
    return {"excluded_totals": orbit.values["excluded_sums"].sum(-1)}


def _unscreened_ratio(sums: Values, pooled: Pooled) -> Values:
    """Return the ratio of the module's equation for a whole file, (channel, view).

    If the headline is the corrected noise, the outliers of its fit add their excess variance too.
    Where the headline is missing, the noise as measured takes its place.
    """
    name = DEVIATION_OF_NEDT.get(pooled.attrs["headline"], "scan_allan_deviation")  # In counts.
    burst_sum, bursts, pair_sum, pairs = np.moveaxis(sums["excluded_totals"], -1, 0)
    if name.startswith("allan_deviation"):
        measured, kept = pooled["allan_deviation"][..., 0], pooled["scan_count"][..., 0]
        excess = (burst_sum - bursts * measured**2) / (kept + bursts)
    else:
        measured, kept = pooled["scan_allan_deviation"][..., 0], adjacent_pairs(pooled).sum(-1)
        excess = (pair_sum - pairs * measured**2) / (kept + pairs)
    headline = pooled[name][..., 0]
    if name == "allan_deviation_corrected":
        outlier_excess = np.nansum(pooled.blocks["stray_variance"], -1)
        outlier_excess -= pooled["stray_count"][..., 0] * measured**2
        excess += np.where(np.isnan(headline), 0, outlier_excess / kept)
    headline = np.where(np.isnan(headline), measured, headline)
    ratio = np.sqrt(np.clip(1 + excess / headline**2, 0, _MAX_RATIO**2))
    return {"unscreened_ratio": np.where(headline > 0, ratio, np.nan)}


UNSCREENED_RATIO = Statistic(
    {
        "replaced_count": per_block(
            "outlying or missing samples that were replaced", dtype="i4", pool=total, since=3
        ),
        "excluded_sums": interim("sums and numbers of the Allan variances that were excluded"),
        "unscreened_ratio": per_file(
            "ratio of the unscreened to the screened headline noise", dtype="f4", since=3
        ),
    },
    sums=_sum_over_blocks,
    finish=_unscreened_ratio,
)
