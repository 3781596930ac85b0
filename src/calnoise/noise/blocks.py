"""Screen the bursts of a piece, and measure each of its blocks in counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calnoise.config import Screening
from calnoise.instruments import Instrument
from calnoise.kernels import sums
from calnoise.kernels.types import Bools, Floats, Ints
from calnoise.noise.axes import SCAN_M, Values, lag_count
from calnoise.noise.flags import CAUSES, Quality
from calnoise.noise.prepare.pieces import Piece
from calnoise.noise.prepare.screen import screen_piece
from calnoise.noise.statistics.digitisation import MIN_SCANS, correct_block
from calnoise.noise.statistics.pairs import run_weights

_FROM_CORRECTION = {
    "level": "level",
    "burst_pattern": "pattern",
    "structure_function": "structure",
    "structure_function_covariance": "covariance",
    "allan_deviation_upper_bound": "upper_bound",
    "code_width": "code_width",
}
MEAN, VARIANCE, ALLAN_VARIANCE, SCAN_VARIANCE = range(4)
"""What is kept of each burst; the last is half its mean squared change since the scan before."""


@dataclass
class Measured:
    """What the counts of a piece, or of a whole orbit, come down to."""

    blocks: Values
    """Product variables."""
    scans: Floats
    """(fact, channel, view, scan); NaN for a burst that is not good."""
    cross: Floats
    """(2, channel, view, other channel): over shared scans, the sums of x·y and of x², where x
    and y are the two channels' differences within bursts."""


def join_measured(parts: Sequence[Measured]) -> Measured:
    """Return consecutive pieces as one."""
    if len(parts) == 1:
        return parts[0]
    return Measured(
        {name: np.concatenate([p.blocks[name] for p in parts], -1) for name in parts[0].blocks},
        np.concatenate([part.scans for part in parts], -1),
        np.sum([part.cross for part in parts], 0),
    )


@np.errstate(all="ignore")
def measure(
    views: Sequence[np.ndarray],
    burst_flags: np.ndarray | None,
    piece: Piece,
    instrument: Instrument,
    settings: Screening,
) -> Measured:
    """Measure a piece from the (channel, scan, sample) counts of each view over ``piece.span``."""
    channels, _, samples = views[0].shape
    scans, limits = len(piece.place), instrument.count_limits
    result = Measured(
        _empty_blocks(channels, samples, piece),
        np.full((4, channels, len(views), scans), np.nan),
        np.zeros((2, channels, len(views), channels)),
    )
    screened = screen_piece(views, burst_flags, piece, instrument, settings)
    result.blocks["screened_count"] = screened.screened_count
    result.blocks["quality_flag"][screened.absent] |= Quality.NOT_MEASURED.value
    differences = np.empty((channels, samples - 1, scans), np.float32)
    counts = np.empty((len(piece.follows), samples))
    for view, all_counts in enumerate(views):
        for channel in range(channels):
            counts[:] = all_counts[channel, piece.rows]
            good, facts = screened.good[channel, view], screened.facts[channel, view]
            out = {name: values[channel, view] for name, values in result.blocks.items()}
            out["scan_count"][:] = np.diff(
                np.flatnonzero(good[piece.own]).searchsorted(piece.edges)
            )
            out["quality_flag"][out["scan_count"] < MIN_SCANS] |= Quality.TOO_FEW_SCANS.value
            if good[piece.own].any():
                kept = result.scans[:, channel, view]
                _measure_series(counts, facts, good, piece, limits, out, kept, differences[channel])
        known = ~np.isnan(result.scans[MEAN, :, view])
        result.cross[:, :, view] = sums.cross_sums(differences, known)
    return result


def _measure_series(
    counts: Floats,
    facts: Floats,
    good: Bools,
    piece: Piece,
    limits: tuple[float, float],
    out: Values,
    kept: Floats,
    differences: np.ndarray,
) -> None:
    """Fill the last three arguments for one channel and view."""
    follows = piece.follows & good
    follows[1:] &= good[:-1]
    follows[piece.edges[:-1] + piece.own.start] = False  # The block before may be in another piece.
    kept[SCAN_VARIANCE] = sums.scan_steps(counts, follows)[piece.own]
    chosen = np.flatnonzero(good[piece.own])
    rows: slice | Ints = piece.own
    own: slice | Ints = slice(None)
    if len(chosen) < len(piece.place):
        rows, own = chosen + piece.own.start, chosen
        differences[:] = 0
    counts, facts = counts[rows], np.ascontiguousarray(facts[:, rows])
    edges = chosen.searchsorted(piece.edges)
    pairs, totals, by_scan = sums.pair_sums(counts, edges)
    pattern = _as_measured(counts, facts, pairs, totals, follows[rows], edges, limits, out)
    _corrected(counts, by_scan, piece.place[own], edges, piece.knots, out)
    kept[MEAN, own], kept[VARIANCE, own] = facts[0], facts[1]
    if len(by_scan):
        kept[ALLAN_VARIANCE, own] = by_scan[0] / 2
    sums.burst_differences(counts, edges, pattern, chosen, differences)


def _empty_blocks(channels: int, samples: int, piece: Piece) -> Values:
    lags = lag_count(samples)
    whole = {
        "scan_count": (),
        "screened_count": (len(CAUSES),),
        "scan_run_count": (len(SCAN_M),),
        "quality_flag": (),
    }
    real = {
        "mean_counts": (),
        "standard_deviation": (),
        "allan_deviation": (),
        "b1": (lags,),
        "scan_allan_deviation": (),
        "scan_b1": (len(SCAN_M),),
        "striping": (),
        "level": (piece.knots,),
        "burst_pattern": (samples,),
        "structure_function": (lags,),
        "structure_function_covariance": (lags, lags),
        "allan_deviation_upper_bound": (),
        "resolved_share": (),
        "code_width": (),
    }
    blocks = len(piece.edges) - 1
    return {
        name: np.full((channels, 2, *shape, blocks), 0 if name in whole else np.nan)
        for name, shape in (whole | real).items()
    }


def _as_measured(
    counts: Floats,
    facts: Floats,
    pairs: Floats,
    totals: Floats,
    follows: Bools,
    edges: Ints,
    limits: tuple[float, float],
    out: Values,
) -> Floats:
    """Fill in the uncorrected statistics. Return the mean of each sample, (block, sample)."""
    samples = counts.shape[1]
    sizes = edges[1:] - edges[:-1]
    scans = np.where(sizes >= MIN_SCANS, sizes, np.nan)
    means = totals / sizes[:, None]
    within, between, lowest, highest = sums.spread_sums(facts, edges)
    out["mean_counts"][:] = totals.sum(1) / (scans * samples)
    squares = (samples - 1) * within + samples * between
    out["standard_deviation"][:] = np.sqrt(squares / (scans * samples - 1))
    out["quality_flag"][(lowest <= limits[0]) | (highest >= limits[1])] |= Quality.CLIPPED.value

    along, runs = sums.scan_sums(counts, edges, follows, int(SCAN_M[-1]))
    runs[sizes < MIN_SCANS] = 0
    along = np.where(runs > 0, along / runs, np.nan)
    out["scan_run_count"][:] = runs.T // samples
    out["scan_allan_deviation"][:] = np.sqrt(along[:, 0])
    out["scan_b1"][:] = along.T / along[:, 0]
    out["quality_flag"][(sizes >= MIN_SCANS) & (runs[:, 0] == 0)] |= Quality.NO_ADJACENT_SCANS.value
    out["quality_flag"][(sizes >= MIN_SCANS) & (lowest == highest)] |= Quality.CONSTANT.value

    if samples > 1:
        variances = np.einsum("bp,pm->mb", pairs, run_weights(samples)) / scans
        out["allan_deviation"][:] = np.sqrt(variances[0])
        out["b1"][:] = variances / variances[0]
        unpatterned = (variances[-1] - means.var(1, ddof=1)) * scans / (scans - 1)
        out["striping"][:] = 1 - unpatterned / np.where(along[:, 0] > 0, along[:, 0], np.nan)
    return means


def _corrected(
    counts: Floats, by_scan: Floats, place: Floats, edges: Ints, knots: int, out: Values
) -> None:
    blocks = np.flatnonzero(edges[1:] - edges[:-1] >= MIN_SCANS)
    resolved = np.zeros(len(blocks), bool)
    if len(blocks) and len(by_scan):
        found = [
            correct_block(counts[start:stop], place[start:stop], knots, by_scan, start)
            for start, stop in zip(edges[blocks].tolist(), edges[blocks + 1].tolist(), strict=True)
        ]
        for name, part in _FROM_CORRECTION.items():
            out[name].T[blocks] = [getattr(one, part) for one in found]
        resolved[:] = [one.resolved for one in found]
        out["quality_flag"][blocks] |= [
            one.unsteady * Quality.UNSTEADY_LEVEL.value
            + (not one.code_width) * Quality.NOT_ROUNDED.value
            for one in found
        ]
    out["resolved_share"][blocks] = resolved
    if len(unresolved := blocks[~resolved]):
        out["structure_function"][:, unresolved] = np.nan
        out["structure_function_covariance"][..., unresolved] = np.nan
        out["quality_flag"][unresolved] |= Quality.UNRESOLVED.value
