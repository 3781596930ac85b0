"""The steps from counts to product values, in the same order whether they run now or on dask."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from calnoise.bursts import BurstFlag
from calnoise.config import Screening
from calnoise.instruments import Instrument
from calnoise.noise.axes import Values
from calnoise.noise.blocks import MEAN, Measured, join_measured, measure
from calnoise.noise.flags import FileFlag, Quality
from calnoise.noise.orbit import regimes
from calnoise.noise.orbit.along_orbit import along_orbit_values, orbit_sums
from calnoise.noise.orbit.correlation import radiance_correlations
from calnoise.noise.orbit.intrusions import find_intrusions
from calnoise.noise.pooling import pool_core
from calnoise.noise.prepare.pieces import cut_pieces
from calnoise.noise.prepare.timeline import Timeline
from calnoise.noise.statistics.derived import comparisons, from_structure, screening_flag
from calnoise.noise.statistics.nedt import calibrate, scan_temperature, used_in

_BY_SCAN = {"prt_counts": 0, "warm_temperature": 1, "gain": 1, "burst_flags": 1}  # Their scan axes.
INPUTS = ("space_counts", "warm_counts", *_BY_SCAN)


def _now(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def run_analysis(
    arrays: Mapping[str, Any],
    timelines: Sequence[Timeline],
    instrument: Instrument,
    screening: Screening,
    call: Callable[..., Any] = _now,
    chunk_ends: Sequence[int] = (),
) -> tuple[list[Any], Any]:
    """Return the block values of each orbit, and the values that stand for all orbits together.

    ``arrays`` holds the burst dataset's `INPUTS`. ``call(function, *arguments)`` runs a step, or
    returns a stand-in for its result.
    """
    samples = arrays["space_counts"].shape[2]
    orbits, totals = [], []
    for timeline in timelines:
        pieces = cut_pieces(timeline, chunk_ends)
        counts, parts = [], []
        for piece in pieces:
            counts.append(call(_both, *(arrays[name][:, piece.span] for name in INPUTS[:2])))
            marks = arrays["burst_flags"][:, piece.span] if "burst_flags" in arrays else None
            parts.append(call(measure, counts[-1], marks, piece, instrument, screening))
        measured = call(join_measured, parts)
        splits = call(regimes.find_regimes, measured, timeline.position)
        by_regime = [
            call(regimes.regime_sums, *arguments, splits)
            for arguments in zip(counts, pieces, parts, strict=True)
        ]
        span = slice(timeline.rows[0], timeline.rows[-1] + 1)
        given = {
            name: arrays[name][:, span] if axis else arrays[name][span]
            for name, axis in _BY_SCAN.items()
            if name in arrays
        }
        orbits.append(call(_block_values, measured, splits, given, timeline, instrument))
        totals.append(call(_orbit_totals, measured, splits, by_regime, timeline, samples))
    return orbits, call(_file_values, orbits, totals, instrument)


def _both(space: np.ndarray, warm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return space, warm


@np.errstate(all="ignore")
def _block_values(
    measured: Measured,
    splits: regimes.Splits,
    given: Values,
    timeline: Timeline,
    instrument: Instrument,
) -> Values:
    rows, edges = timeline.rows - timeline.rows[0], timeline.edges
    given = {name: values.take(rows, _BY_SCAN[name]) for name, values in given.items()}
    values = measured.blocks | from_structure(measured.blocks)
    means = measured.scans[MEAN]
    good = ~np.isnan(means)
    temperature = scan_temperature(given, timeline, instrument)
    in_kelvin, no_gain = calibrate(values, temperature, given.get("gain"), good, edges, instrument)
    values |= in_kelvin
    values |= comparisons(values, instrument.specified_nedt()[:, None], instrument.headline)

    flags = values["quality_flag"] | no_gain[:, None]
    values["screened_count"] = values["screened_count"].copy()
    values["screened_count"][:, :, :2] += (
        timeline.dropped * (flags & Quality.NOT_MEASURED == 0)[:, :, None]
    )
    width = regimes.usual_width(measured)
    lit = find_intrusions(means, temperature, instrument.warm_radiance, width, timeline)
    if "burst_flags" in given and (marks := np.nan_to_num(given["burst_flags"])).any():
        for view, bit in enumerate((BurstFlag.MOON, BurstFlag.SUNLIGHT)):
            lit[:, view] |= marks.astype(np.int64) & bit > 0
    # Either moves the gain, which both views use.
    moon, sunlight = used_in(lit & good, edges).swapaxes(0, 1)
    flags |= (moon * int(Quality.MOON) | sunlight * int(Quality.SUNLIGHT))[:, None]
    for at, split in splits.items():
        mixed = used_in(split.labels == 0, edges) & used_in(split.labels == 1, edges)
        flags[at] |= mixed * int(Quality.MIXED_REGIMES)
    values["quality_flag"] = flags | screening_flag(values)
    return values


@np.errstate(all="ignore")
def _orbit_totals(
    measured: Measured,
    splits: regimes.Splits,
    by_regime: Sequence[Values],
    timeline: Timeline,
    samples: int,
) -> Values:
    totals = orbit_sums(measured, timeline.follows, samples) | _add(by_regime)
    return totals | regimes.split_sums(splits, measured.scans.shape[1])


def _add(parts: Sequence[Values]) -> Values:
    return {name: sum((part[name] for part in parts[1:]), parts[0][name]) for name in parts[0]}


def join_orbits(orbits: Sequence[Values]) -> Values:
    """Return the block values of several orbits on one time axis."""
    if len(orbits) == 1:
        return orbits[0]
    return {name: np.concatenate([orbit[name] for orbit in orbits], -1) for name in orbits[0]}


@np.errstate(all="ignore")
def _file_values(
    orbits: Sequence[Values], totals: Sequence[Values], instrument: Instrument
) -> Values:
    blocks, sums = join_orbits(orbits), _add(totals)
    lengths = [orbit["gain"].shape[-1] for orbit in orbits]
    orbit = np.arange(len(orbits)).repeat(lengths) if len(orbits) > 1 else None
    pooled = pool_core(blocks, np.ones(sum(lengths)))
    values = (
        radiance_correlations(blocks, instrument.is_thermal(), orbit)
        | along_orbit_values(sums, pooled["gain"][:, 0])
        | regimes.regime_values(sums, pooled)
    )
    unreached = np.isnan(values["best_averaging_scans"])
    values["file_flag"] |= unreached * int(FileFlag.NO_BEST_AVERAGING)
    return values
