"""The noise without digitisation and burst pattern: its variables, and how they are pooled."""

import numpy as np

from calnoise.kernels.types import Bools
from calnoise.noise.axes import root_mean_square, weighted_mean
from calnoise.noise.declaration import Pooled, Values, Variable, interim, per_block, per_channel
from calnoise.noise.flags import FileFlag, Quality
from calnoise.noise.pooling import largest, mean, together
from calnoise.noise.stages import GoodBursts, Orbit, Statistic
from calnoise.noise.statistics import shared_error, uneven_codes
from calnoise.noise.statistics.digitisation import ONE_SIDED_95, correct_block, upper_bound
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
_LEAST_RESOLVED = 0.5  # The share of the scans from which the resolved blocks stand for all.
_TYPICAL_OF_BOUND = 0.8  # The noise of a block that is too quiet to resolve, over its bound.
_LARGEST_BIAS = 0.02  # What leaving out the unresolved blocks may do to a pooled deviation.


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
            + one.misfit * Quality.MODEL_MISFIT.value
            + (not one.code_width) * Quality.NOT_ROUNDED.value
            for one in found
        ]
        for name in ("structure_function", "structure_function_covariance"):
            values[name][..., ~resolved] = np.nan
        # These are the shares of the codes until the orbit's unevenness is known.
        values["u_by_code"] = shared_error.code_shares(bursts, values["code_width"])
        if bursts.warm:
            values["code_evidence"] = np.full(len(enough), None)
            for block, one in zip(blocks, found, strict=True):
                values["code_evidence"][block] = uneven_codes.evidence(one)
    return values | {
        "resolved_share": np.where(enough, resolved, np.nan),
        "quality_flag": flags | (enough & ~resolved) * Quality.UNRESOLVED.value,
    }


def _derive(orbit: Orbit) -> Values:
    """Add the converter's error, whose size only the whole orbit can tell."""
    values, instrument = orbit.values, orbit.instrument
    floor = instrument.settings.code_unevenness
    floor = instrument.code_unevenness if floor is None else floor
    unevenness, possible = (own[:, None] for own in uneven_codes.estimate(orbit, floor))
    # The floor stands for codes that were not measured. Those of the warm view were.
    borne_out = np.ones(values["code_width"].shape)
    borne_out[:, 1] = np.fmin(possible / unevenness, 1)
    by_code = values["u_by_code"] * unevenness[:, None, None]
    result = _from_structure(values | {"u_by_code": by_code})
    deviation = result["allan_deviation_corrected"]
    bound = np.where(
        np.isnan(deviation),
        values["allan_deviation_upper_bound"] * _converter_margin(by_code),
        upper_bound(deviation, result["u_allan_deviation_corrected"]),
    )
    rounded = (values["code_width"] > 0).any(1)
    return result | {
        "u_by_code": by_code,
        "unevenness_borne_out": borne_out,
        "code_unevenness": np.where(rounded, unevenness, np.nan),
        "allan_deviation_upper_bound": bound,
    }


def _converter_margin(by_code: np.ndarray) -> np.ndarray:
    """Return the factor by which uneven codes raise the bound of an unresolved block."""
    return np.exp(ONE_SIDED_95 * shared_error.size(by_code))


def _flag_heavy_tails(sums: Values, _: Pooled) -> Values:
    heavy = uneven_codes.heavy_tails(*sums["tail_counts"])
    return {"file_flag": heavy[:, None] * int(FileFlag.HEAVY_TAILS)}


def _from_structure(values: Values) -> Values:
    """Return the Allan deviation, the root of D(1) / 2, with its uncertainty, and B1(M)."""
    structure, covariance = values["structure_function"], values["structure_function_covariance"]
    deviation = np.sqrt(structure[:, :, 0] / 2)
    scatter = np.sqrt(covariance[:, :, 0, 0]) / (4 * deviation)
    converter = deviation * shared_error.size(values["u_by_code"])
    return {
        "allan_deviation_corrected": deviation,
        "u_allan_deviation_corrected": np.hypot(scatter, converter),
        "u_allan_deviation_converter": converter,
        "b1_corrected": b1_from_structure(structure.swapaxes(2, 3)).swapaxes(2, 3),
    }


@together
def _pool(pooled: Pooled) -> Values:
    """Pool the resolved blocks, if they can stand for all.

    The errors from their scatter are independent. Those from the converter add up code by code.
    """
    blocks = pooled.blocks
    resolved = blocks["structure_function"][:, :, 0] > 0
    usable = np.where(resolved, pooled.scans * blocks["resolved_share"], 0)
    by_code = shared_error.of_steps(blocks, pooled.attrs)
    stand_for_all = _resolved_stand_for_all(pooled, usable, by_code)
    part = np.where(stand_for_all, usable / usable.sum(-1, keepdims=True), np.nan)
    # A block's relative error counts by its part of the pooled variance.
    of_variance = np.where(
        stand_for_all, part * blocks["structure_function"][:, :, 0], pooled.scans
    )
    squared = part[:, :, None, None] ** 2
    covariance = weighted_mean(blocks["structure_function_covariance"], squared)
    values = {
        "structure_function": weighted_mean(blocks["structure_function"], part[:, :, None]),
        "structure_function_covariance": covariance * squared.sum(-1, keepdims=True),
        "u_by_code": weighted_mean(by_code, np.nan_to_num(of_variance)[:, :, None]),
    }
    values |= _from_structure(values)
    return values | {"b1_corrected": values["b1_corrected"][:, :, blocks["m"] - 2]}


def _resolved_stand_for_all(pooled: Pooled, usable: np.ndarray, by_code: np.ndarray) -> Bools:
    """Say whether the blocks with ``usable`` scans give the noise of the whole time.

    A block can be unresolved by where its level lies, which says nothing of its noise. It can also
    be unresolved because it is quiet. Its bound is then low, and leaving it out makes a bias.
    """
    blocks, total = pooled.blocks, pooled.scans.sum(-1, keepdims=True)
    deviation = np.sqrt(blocks["structure_function"][:, :, 0] / 2)
    value = root_mean_square(deviation, usable)
    bound = blocks["allan_deviation_upper_bound"] / _converter_margin(by_code)
    left_out = np.where((usable > 0) | np.isnan(bound), 0, pooled.scans) / total
    # The part of the pooled variance by which each block is likely to fall short of the others.
    lack = np.nan_to_num(1 - np.minimum(_TYPICAL_OF_BOUND * bound / value, 1) ** 2)
    bias = 1 - np.sqrt(1 - (left_out * lack).sum(-1, keepdims=True))
    share = left_out.sum(-1, keepdims=True)
    enough = (pooled["resolved_share"] >= _LEAST_RESOLVED) & (share <= 1 - _LEAST_RESOLVED)
    return enough & (bias <= _LARGEST_BIAS)


def _pool_unevenness(pooled: Pooled, name: str) -> np.ndarray:
    own = shared_error.unevenness(pooled.blocks, pooled.attrs)
    return weighted_mean(own, pooled.scans_for(name))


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
        "u_allan_deviation_converter": per_block(
            "the part of that uncertainty that comes from uneven codes",
            "count",
            pool=_pool,
            since=2,
        ),
        "code_unevenness": per_channel(
            "rms departure of the codes' widths that is allowed for, as a fraction of a code",
            pool=_pool_unevenness,
            since=2,
        ),
        "u_by_code": per_block(
            "relative uncertainty of the noise from the width of each code",
            "1",
            "code",
            dtype="f4",
            pool=_pool,
            since=2,
        ),
        "allan_deviation_upper_bound": per_block(
            "95 % upper bound of the corrected Allan deviation", "count", pool=_pool_bound
        ),
        "code_width": per_block(
            "step between the codes in use; 0 if counts are not whole", "count", pool=largest
        ),
        "fitted_sigma": interim("deviation of the analogue samples about level and pattern"),
        "code_evidence": interim("what a warm block says of the codes' widths", dtype="O"),
        "unevenness_borne_out": interim("part of code_unevenness that the codes in use may have"),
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
    derive=_derive,
    sums=lambda orbit: {"tail_counts": uneven_codes.tail_counts(orbit)},
    finish=_flag_heavy_tails,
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
