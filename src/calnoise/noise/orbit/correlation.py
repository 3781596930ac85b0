"""Correlation of block noise with the warm target's radiance, with honest p-values."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from calnoise.kernels.types import Floats
from calnoise.noise.declaration import RADIANCE, Pooled, Values, Variable, per_file
from calnoise.noise.flags import FileFlag
from calnoise.noise.stages import Statistic
from calnoise.noise.statistics import shared_error

FEWEST_BLOCKS = 5
SIGNIFICANT = 0.05
_SMALLEST_BLOCK = 0.25  # Of the fullest: a stub of a block scatters too much to count as one.


class Correlation(NamedTuple):
    """One value a series; NaN where too few blocks have a value, or where nothing varies."""

    pearson: Floats
    p_value: Floats
    spearman: Floats
    spearman_p_value: Floats
    slope: Floats
    effective_size: Floats


@np.errstate(all="ignore")
def correlate(
    radiance: Floats,
    variance: Floats,
    groups: np.ndarray | None = None,
    shared: Callable[[int, Floats], float] | None = None,
) -> Correlation:
    """Correlate each row of ``variance``, (series, block), with ``radiance``, in order of time.

    ``radiance`` has that shape too, or is (block,). With ``groups``, (block,), each group's mean is
    removed first. Neighbouring blocks are not independent, so p-values use n (1 - r) / (1 + r)
    blocks, where r is the lag-1 autocorrelation of the regression's residuals.

    An error that blocks share can follow the radiance and leave no residual. ``shared(row, w)``
    gives the standard deviation of a row's sum of w times the relative errors of the deviations.
    """
    result = np.full((6, len(variance)), np.nan)
    for row, (x, y) in enumerate(
        zip(np.broadcast_to(radiance, variance.shape), variance, strict=True)
    ):
        known = np.isfinite(x + y)
        if known.sum() < FEWEST_BLOCKS:
            continue
        x, y = x[known], y[known]
        weights, twice_variance = np.zeros(len(known)), 2 * y
        floors = 1e-18 * (x @ x), 1e-18 * (y @ y)
        member = np.zeros(len(x), np.intp)
        if groups is not None:
            member = np.unique(groups[known], return_inverse=True)[1]
        sizes = np.bincount(member)
        x, y = (v - (np.bincount(member, v) / sizes)[member] for v in (x, y))
        size = len(x) - len(sizes) + 1
        if size < FEWEST_BLOCKS or x @ x <= floors[0] or y @ y <= floors[1]:
            continue
        result[0, row], result[1, row], result[4, row], result[5, row] = _regress(x, y, size)
        result[2:4, row] = _regress(_ranks(x), _ranks(y), size)[:2]
        weights[known] = x * twice_variance
        if shared and (error := shared(row, weights)) > 0:
            # The chance that this error alone gives such a slope. No p-value can be smaller.
            result[[1, 3], row] = np.maximum(result[[1, 3], row], 2 * ndtr(-abs(x @ y) / error))
    return Correlation(*result)


def _regress(x: Floats, y: Floats, size: int) -> tuple[float, float, float, float]:
    slope = float(x @ y / (x @ x))
    r = min(max(slope * float(x @ x / (y @ y)) ** 0.5, -1.0), 1.0)
    residual = y - slope * x
    memory = max(float(residual[1:] @ residual[:-1] / (residual @ residual + 1e-300)), 0.0)
    effective = max(size * (1 - memory) / (1 + memory), 3.0)
    t = abs(r) * np.sqrt((effective - 2) / max(1 - r * r, 1e-300))
    return r, 2 * stdtr(effective - 2, -t), slope, effective


def _ranks(values: Floats) -> Floats:
    """Return ranks about their mean; ties share one."""
    ordered = np.sort(values)
    return (ordered.searchsorted(values) + ordered.searchsorted(values, "right") - len(values)) / 2


def _stated_error(blocks: Values, row: int, weights: Floats) -> float:
    """Return what the blocks' stated errors come to in a weighted sum: shared, and their own."""
    shared = shared_error.of_sum(blocks, row, weights)
    deviation, whole, converter = (
        blocks[name][divmod(row, 2)]
        for name in (
            "allan_deviation_corrected",
            "u_allan_deviation_corrected",
            "u_allan_deviation_converter",
        )
    )
    # The uncertainty of a block of version 1 has no part for the converter.
    own = weights**2 * (whole**2 - np.nan_to_num(converter) ** 2) / deviation**2
    return float(np.sqrt(shared**2 + own[own > 0].sum()))


def radiance_correlations(blocks: Values, thermal: np.ndarray, orbit: np.ndarray | None) -> Values:
    """Return the product's correlation variables, and its ``file_flag`` so far."""
    scans = blocks["scan_count"]
    full = scans >= _SMALLEST_BLOCK * scans.max(-1, keepdims=True)
    # Where the band is not known, temperature rises and falls with radiance all the same.
    unknown = thermal & np.isnan(blocks["warm_radiance"]).all(-1)
    radiance = np.where(unknown[:, None], blocks["warm_temperature"], blocks["warm_radiance"])
    radiance = np.where(full, radiance[:, None], np.nan).reshape(-1, scans.shape[-1])
    values: Values = {}
    slopes = []
    shared = partial(_stated_error, blocks) if "code_unevenness" in blocks else None
    for suffix in ("", "_corrected"):
        variance = blocks[f"allan_deviation{suffix}"].reshape(radiance.shape) ** 2
        found = Correlation(
            *(v.reshape(-1, 2) for v in correlate(radiance, variance, orbit, shared))
        )
        slopes.append(found.slope)
        values |= {
            f"warm_radiance_correlation{suffix}": found.pearson,
            f"warm_radiance_correlation{suffix}_p_value": found.p_value,
            f"warm_radiance_rank_correlation{suffix}": found.spearman,
            f"warm_radiance_rank_correlation{suffix}_p_value": found.spearman_p_value,
            f"warm_radiance_slope{suffix}": np.where(unknown[:, None], np.nan, found.slope),
            f"warm_radiance_effective_blocks{suffix}": found.effective_size,
        }
    measured = values["warm_radiance_correlation_p_value"]
    corrected = values["warm_radiance_correlation_corrected_p_value"]
    # A correlation that is no longer significant has not thereby gone: its slope must have.
    gone = (corrected >= SIGNIFICANT) & (slopes[1] / slopes[0] < 0.5)
    values["file_flag"] = (
        np.isnan(measured) * int(FileFlag.NO_CORRELATION)
        | np.isnan(corrected) * int(FileFlag.NO_CORRECTED_CORRELATION)
        | ((measured < SIGNIFICANT) & gone) * int(FileFlag.CORRELATION_IS_ROUNDING)
    )
    return values


def _finish(_: Values, pooled: Pooled) -> Values:
    blocks = pooled.blocks
    orbit = blocks["orbit"] if blocks["orbit"].any() else None
    return radiance_correlations(blocks, blocks["thermal"], orbit)


def _variables(suffix: str, noise: str) -> dict[str, Variable]:
    between = f"of {noise} Allan variance with the warm target's radiance"
    return {
        f"warm_radiance_correlation{suffix}": per_file(f"Pearson correlation {between}"),
        f"warm_radiance_correlation{suffix}_p_value": per_file(
            f"p-value of the Pearson r, {noise}"
        ),
        f"warm_radiance_rank_correlation{suffix}": per_file(f"Spearman correlation {between}"),
        f"warm_radiance_rank_correlation{suffix}_p_value": per_file(
            f"p-value of the Spearman r, {noise}"
        ),
        f"warm_radiance_slope{suffix}": per_file(
            f"slope of {noise} Allan variance against radiance", f"count2/({RADIANCE})"
        ),
        f"warm_radiance_effective_blocks{suffix}": per_file(f"effective sample size, {noise}"),
    }


CORRELATION = Statistic(
    _variables("", "measured") | _variables("_corrected", "corrected"), finish=_finish
)
