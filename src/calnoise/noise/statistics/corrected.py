"""The noise without digitisation and burst pattern: its variables, and how they are pooled."""

import numpy as np

from calnoise.noise.axes import root_mean_square, weighted_mean
from calnoise.noise.declaration import Pooled, Values, Variable, interim, per_block
from calnoise.noise.flags import Quality
from calnoise.noise.pooling import largest, mean, together
from calnoise.noise.stages import GoodBursts, Orbit, Statistic
from calnoise.noise.statistics.digitisation import correct_block, upper_bound
from calnoise.noise.statistics.nedt import in_kelvin
from calnoise.noise.statistics.pairs import b1_from_structure

_FROM_CORRECTION = {
    "level": "level",
    "burst_pattern": "pattern",
    "structure_function": "structure",
    "structure_function_covariance": "covariance",
    "allan_deviation_upper_bound": "upper_bound",
    "code_width": "code_width",
    "fitted_sigma": "sigma",
}


def _measure(bursts: GoodBursts) -> Values:
    edges, enough = bursts.edges.tolist(), bursts.scans > 0
    blocks = np.flatnonzero(enough)
    resolved, flags = np.zeros(len(enough), bool), np.zeros(len(enough), np.int64)
    values = {}
    if len(blocks) and len(bursts.lag_means):
        found = [
            correct_block(
                bursts.counts[at], bursts.place[at], bursts.knots, bursts.lag_means, at.start
            )
            for at in (slice(edges[block], edges[block + 1]) for block in blocks)
        ]
        for name, part in _FROM_CORRECTION.items():
            own = np.array([getattr(one, part) for one in found]).T
            values[name] = np.full((*own.shape[:-1], len(enough)), np.nan)
            values[name][..., blocks] = own
        resolved[blocks] = [one.resolved for one in found]
        flags[blocks] = [
            one.unsteady * Quality.UNSTEADY_LEVEL.value
            + (not one.code_width) * Quality.NOT_ROUNDED.value
            for one in found
        ]
        for name in ("structure_function", "structure_function_covariance"):
            values[name][..., ~resolved] = np.nan
    return values | {
        "resolved_share": np.where(enough, resolved, np.nan),
        "quality_flag": flags | (enough & ~resolved) * Quality.UNRESOLVED.value,
    }


def _from_structure(values: Values) -> Values:
    """Return the Allan deviation, the root of D(1) / 2, with its uncertainty, and B1(M)."""
    structure, covariance = values["structure_function"], values["structure_function_covariance"]
    deviation = np.sqrt(structure[:, :, 0] / 2)
    return {
        "allan_deviation_corrected": deviation,
        "u_allan_deviation_corrected": np.sqrt(covariance[:, :, 0, 0]) / (4 * deviation),
        "b1_corrected": b1_from_structure(structure.swapaxes(2, 3)).swapaxes(2, 3),
    }


@together
def _pool(pooled: Pooled) -> Values:
    """Pool the resolved blocks, if they hold half of the scans. Their errors are independent."""
    blocks = pooled.blocks
    resolved = blocks["structure_function"][:, :, 0] > 0
    usable = np.where(resolved, pooled.scans * blocks["resolved_share"], 0)
    part = np.where(pooled["resolved_share"] >= 0.5, usable / usable.sum(-1, keepdims=True), np.nan)
    squared = part[:, :, None, None] ** 2
    covariance = weighted_mean(blocks["structure_function_covariance"], squared)
    values = {
        "structure_function": weighted_mean(blocks["structure_function"], part[:, :, None]),
        "structure_function_covariance": covariance * squared.sum(-1, keepdims=True),
    }
    values |= _from_structure(values)
    return values | {"b1_corrected": values["b1_corrected"][:, :, blocks["m"] - 2]}


def _relative_uncertainty(pooled: Pooled) -> np.ndarray:
    return pooled["u_allan_deviation_corrected"] / pooled["allan_deviation_corrected"]


def _pool_bound(pooled: Pooled, name: str) -> np.ndarray:
    """The bound holds for the whole time, so the blocks with no answer enter at their bounds."""
    corrected = name.replace("upper_bound", "corrected")
    resolved, own = ~np.isnan(pooled["allan_deviation_corrected"]), pooled.blocks[corrected]
    either = np.where(resolved & ~np.isnan(own), own, pooled.blocks[name])
    whole = root_mean_square(either, pooled.scans)
    top = np.maximum(pooled[corrected], whole)
    return np.where(resolved, upper_bound(top, top * _relative_uncertainty(pooled)), whole)


@together
def _pool_level(pooled: Pooled) -> Values:
    """Return the level at as many knots as before, spread over all the time that is covered."""
    blocks, (start, end) = pooled.blocks, pooled["time_bounds"][0]
    level, knots, second = blocks["level"], blocks["knot"], np.timedelta64(1, "s")
    spacing = (end - start) / second / knots[-1]
    times = (blocks["time_bounds"][:, 0] - start) / second + knots[:, None] * blocks["knot_spacing"]
    order = times.argsort(None, kind="stable")
    times = times.ravel()[order]
    reach = blocks["knot_spacing"].max()
    result = np.full((*level.shape[:3], 1), np.nan)
    for channel, view in np.argwhere(~np.isnan(level).all((2, 3))):
        values = level[channel, view].ravel()[order]
        own, values = times[~np.isnan(values)], values[~np.isnan(values)]
        after = own.searchsorted(knots * spacing).clip(0, len(own) - 1)
        distance = np.abs(own[[after, np.maximum(after - 1, 0)]] - knots * spacing).min(0)
        found = np.interp(knots * spacing, own, values)
        result[channel, view, :, 0] = np.where(distance <= reach, found, np.nan)
    return {"level": result, "knot_spacing": np.array([spacing])}


CORRECTED = Statistic(
    {
        "allan_deviation_corrected": per_block(
            "Allan deviation within bursts, without digitisation and burst pattern",
            "count",
            attrs={
                "ancillary_variables": "u_allan_deviation_corrected allan_deviation_upper_bound "
                "quality_flag"
            },
            pool=_pool,
        ),
        "u_allan_deviation_corrected": per_block(
            "standard uncertainty of the corrected Allan deviation", "count", pool=_pool
        ),
        "allan_deviation_upper_bound": per_block(
            "95 % upper bound of the corrected Allan deviation", "count", pool=_pool_bound
        ),
        "code_width": per_block(
            "step between the codes in use; 0 if counts are not whole", "count", pool=largest
        ),
        "fitted_sigma": interim("deviation of the analogue samples about level and pattern"),
        "resolved_share": per_block("share of the scans that lie in resolved blocks", pool=mean),
        "b1_corrected": per_block(
            "M-sample variance over Allan variance, corrected", "1", "m", pool=_pool
        ),
        "level": per_block("fitted analogue level at its knots", "count", "knot", pool=_pool_level),
        "burst_pattern": per_block(
            "fixed offset of each sample of a burst", "count", "sample", pool=mean
        ),
        "structure_function": per_block(
            "mean squared difference D(k), corrected", "count2", "lag", pool=_pool
        ),
        "structure_function_covariance": per_block(
            "covariance of the errors of D(k)", "count4", "lag", "other_lag", dtype="f4", pool=_pool
        ),
    },
    measure=_measure,
    derive=lambda orbit: _from_structure(orbit.values),
)
KNOT_SPACING = Statistic(  # It follows from the settings, so `analyse` knows it without counts.
    {
        "knot_spacing": Variable(
            ("time",), "time between the knots of the level", "s", pool=_pool_level
        )
    }
)


def _in_kelvin(orbit: Orbit) -> Values:
    return in_kelvin(orbit.values, *CORRECTED_NEDT.variables)


@together
def _pool_nedt(pooled: Pooled) -> Values:
    scans = pooled.scans * pooled.blocks["resolved_share"]
    nedt = root_mean_square(pooled.blocks["nedt_corrected"], scans)
    nedt[np.isnan(pooled["allan_deviation_corrected"])] = np.nan
    return {"nedt_corrected": nedt, "u_nedt_corrected": nedt * _relative_uncertainty(pooled)}


CORRECTED_NEDT = Statistic(
    {
        "nedt_corrected": per_block(
            "NEDT within bursts, without digitisation and burst pattern",
            "K",
            attrs={"ancillary_variables": "u_nedt_corrected nedt_upper_bound quality_flag"},
            pool=_pool_nedt,
        ),
        "u_nedt_corrected": per_block(
            "standard uncertainty of the corrected NEDT", "K", pool=_pool_nedt
        ),
        "nedt_upper_bound": per_block(
            "95 % upper bound of the corrected NEDT", "K", pool=_pool_bound
        ),
    },
    derive=_in_kelvin,
)
