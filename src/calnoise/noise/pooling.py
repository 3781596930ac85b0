"""Pool time steps into one. Variances are averaged, weighted by their counts; deviations never."""

import numpy as np

from calnoise.kernels.types import Floats
from calnoise.noise.axes import Values, weighted_mean
from calnoise.noise.flags import Quality
from calnoise.noise.statistics.derived import comparisons, from_structure, screening_flag
from calnoise.noise.statistics.digitisation import upper_bound

_DOUBTS = (
    Quality.CLIPPED
    | Quality.CONSTANT
    | Quality.DEAD
    | Quality.SUNLIGHT
    | Quality.MOON
    | Quality.UNSTEADY_LEVEL
    | Quality.MIXED_REGIMES
    | Quality.NOT_ROUNDED
)
_WHY_NO_GAIN = Quality.NO_GAIN | Quality.COUNTS_ONLY | Quality.NO_TEMPERATURE


@np.errstate(all="ignore")
def pool_blocks(blocks: Values, weights: Floats, headline: str) -> Values:
    """Return the variables that have a value for every block, with a time axis of length 1.

    ``weights`` is the share of each block that counts.
    """
    pooled = pool_core(blocks, weights)
    scans = blocks["scan_count"] * weights
    runs = blocks["scan_run_count"] * weights
    scan_variance = blocks["scan_allan_deviation"] ** 2
    along = _pool_ratios(blocks["scan_b1"], scan_variance, runs)
    within = np.where(scan_variance == 0, 0.0, (1 - blocks["striping"]) * scan_variance)
    pooled |= {
        "screened_count": _total(blocks["screened_count"], weights),
        "scan_run_count": _total(blocks["scan_run_count"], weights),
        "scan_allan_deviation": np.sqrt(along[:, :, 0]),
        "scan_b1": along / along[:, :, :1],
        "striping": 1 - weighted_mean(within, runs[:, :, 0]) / along[:, :, 0],
        "burst_pattern": weighted_mean(blocks["burst_pattern"], scans[:, :, None]),
        "code_width": np.fmax.reduce(blocks["code_width"][..., weights > 0], -1, keepdims=True),
        "nedt": _root_mean_square(blocks["nedt"], scans),
        "scan_nedt": _root_mean_square(blocks["scan_nedt"], runs[:, :, 0]),
    }
    for name in ("warm_temperature", "warm_radiance"):
        pooled[name] = weighted_mean(blocks[name], scans.max(1))
    pooled |= _pool_spread(blocks, scans)
    spread = pooled["standard_deviation"]
    pooled["standard_nedt"] = np.where(spread > 0, spread, np.nan) / pooled["gain"][:, None]
    pooled |= from_structure(pooled)

    resolved = ~np.isnan(pooled["allan_deviation_corrected"])
    relative = pooled["u_allan_deviation_corrected"] / pooled["allan_deviation_corrected"]
    nedt = _root_mean_square(blocks["nedt_corrected"], scans * blocks["resolved_share"])
    pooled["nedt_corrected"] = np.where(resolved, nedt, np.nan)
    pooled["u_nedt_corrected"] = nedt * relative
    for name in ("allan_deviation", "nedt"):
        own, bound = blocks[f"{name}_corrected"], blocks[f"{name}_upper_bound"]
        value = pooled[f"{name}_corrected"]
        # The bound holds for the whole time, so the blocks with no answer enter at their bounds.
        whole = _root_mean_square(np.where(resolved & ~np.isnan(own), own, bound), scans)
        top = np.maximum(value, whole)
        pooled[f"{name}_upper_bound"] = np.where(resolved, upper_bound(top, top * relative), whole)

    specified = np.fmax.reduce(blocks["specified_nedt"].reshape(len(scans), -1), -1, keepdims=True)
    pooled |= comparisons(pooled, specified, headline) | _pool_level(blocks, weights)
    pooled["quality_flag"] = _pool_flags(blocks["quality_flag"][..., weights > 0], pooled)
    return pooled


def pool_core(blocks: Values, weights: Floats) -> Values:
    """Return the pooled count, gain, and noise within bursts."""
    scans = blocks["scan_count"] * weights
    within = _pool_ratios(blocks["b1"], blocks["allan_deviation"] ** 2, scans[:, :, None])
    share = weighted_mean(blocks["resolved_share"], scans)
    usable = np.where(
        blocks["structure_function"][:, :, 0] > 0, scans * blocks["resolved_share"], 0
    )
    part = np.where(share >= 0.5, usable / usable.sum(-1, keepdims=True), np.nan)
    structure = weighted_mean(blocks["structure_function"], part[:, :, None])
    squared = part[:, :, None, None] ** 2
    covariance = weighted_mean(blocks["structure_function_covariance"], squared)
    return {
        "scan_count": _total(blocks["scan_count"], weights),
        "gain": weighted_mean(blocks["gain"], scans.max(1)),
        "allan_deviation": np.sqrt(within[:, :, 0]),
        "b1": within / within[:, :, :1],
        "resolved_share": share,
        "structure_function": structure,
        "structure_function_covariance": covariance * squared.sum(-1, keepdims=True),
        "allan_deviation_corrected": np.sqrt(structure[:, :, 0] / 2),
    }


def _total(counts: np.ndarray, weights: Floats) -> np.ndarray:
    return np.rint((counts * weights).sum(-1, keepdims=True)).astype(np.int64)


def _root_mean_square(values: Floats, weights: Floats) -> Floats:
    return np.sqrt(weighted_mean(values**2, np.nan_to_num(weights)))


def _pool_ratios(ratios: Floats, variance: Floats, weights: Floats) -> Floats:
    """Return the mean M-sample variances. Constant counts have variances of 0, though no ratios."""
    variance = variance[:, :, None]
    return weighted_mean(np.where(variance == 0, 0.0, ratios * variance), weights)


def _pool_spread(blocks: Values, scans: Floats) -> Values:
    """Return the mean and standard deviation of all samples together."""
    samples = blocks["burst_pattern"].shape[2]
    mean = weighted_mean(blocks["mean_counts"], scans)
    unbiased = 1 - 1 / (blocks["scan_count"] * samples)
    squares = blocks["standard_deviation"] ** 2 * unbiased + (blocks["mean_counts"] - mean) ** 2
    count = np.where(np.isnan(squares), 0, scans).sum(-1, keepdims=True) * samples
    variance = weighted_mean(squares, scans) * count / (count - 1)
    return {"mean_counts": mean, "standard_deviation": np.sqrt(variance)}


def _pool_level(blocks: Values, weights: Floats) -> Values:
    """Return the time that is covered, and the level at as many knots, spread over all of it."""
    bounds = blocks["time_bounds"][weights > 0]
    start, end = bounds.min(), bounds.max()
    level = blocks["level"]
    knots = np.arange(level.shape[2])
    second = np.timedelta64(1, "s")
    spacing = (end - start) / second / knots[-1]
    times = (blocks["time_bounds"][:, 0] - start) / second + knots[:, None] * blocks["knot_spacing"]
    order = times.argsort(None, kind="stable")
    times = times.ravel()[order]
    reach = blocks["knot_spacing"].max()
    pooled = np.full((*level.shape[:3], 1), np.nan)
    for channel, view in np.argwhere(~np.isnan(level).all((2, 3))):
        values = level[channel, view].ravel()[order]
        own, values = times[~np.isnan(values)], values[~np.isnan(values)]
        after = own.searchsorted(knots * spacing).clip(0, len(own) - 1)
        distance = np.abs(own[[after, np.maximum(after - 1, 0)]] - knots * spacing).min(0)
        found = np.interp(knots * spacing, own, values)
        pooled[channel, view, :, 0] = np.where(distance <= reach, found, np.nan)
    bounds = np.array([[start, end]])
    return {
        "level": pooled,
        "knot_spacing": np.array([spacing]),
        "time_bounds": bounds,
        "time": middle(bounds),
    }


def middle(bounds: np.ndarray) -> np.ndarray:
    """Return the middle of each time step, to the microsecond."""
    return (bounds[:, 0] + (bounds[:, 1] - bounds[:, 0]) // 2).astype("M8[us]").astype("M8[ns]")


def _pool_flags(flags: np.ndarray, pooled: Values) -> np.ndarray:
    """Keep every doubt; keep a reason for a missing value only if the pooled one is missing."""
    seen = np.bitwise_or.reduce(flags, -1, keepdims=True)
    empty = np.isnan(pooled["mean_counts"])
    absent = (pooled["scan_count"] == 0) & ~pooled["screened_count"].any(2)
    return (
        seen & _DOUBTS
        | np.isnan(pooled["gain"])[:, None] * (seen & _WHY_NO_GAIN)
        | absent * (seen & Quality.NOT_MEASURED)
        | empty * int(Quality.TOO_FEW_SCANS)
        | (~empty & np.isnan(pooled["allan_deviation_corrected"])) * int(Quality.UNRESOLVED)
        | (~empty & np.isnan(pooled["scan_allan_deviation"])) * int(Quality.NO_ADJACENT_SCANS)
        | screening_flag(pooled)
    )
