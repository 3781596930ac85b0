"""The error of one Earth sample: analogue noise within and between scans, and rounding.

An Earth sample lies anywhere within a code, so rounding adds a twelfth of a squared code to the
analogue variance s² from scan to scan. From about 0.6 code of noise up, the measured scan-to-scan
Allan variance is that sum already. Below it, the measured variance depends on where the level of
the view lies within a code, and s² is the value for which the rounded model gives the measured one.
"""

import numpy as np

from calnoise.kernels.types import Floats
from calnoise.noise.declaration import (
    RADIANCE,
    Pooled,
    Values,
    Variable,
    interim,
    per_block,
    per_channel,
)
from calnoise.noise.flags import Quality
from calnoise.noise.pooling import rms_of_known
from calnoise.noise.stages import GoodBursts, Orbit, Statistic

SCENES = np.array([220.0, 250.0, 280.0, 300.0])

_LOUD = 0.65  # Codes, as measured. From here the level's place in the code matters under 0.3 %.
_QUIETEST = 0.1  # Codes. The six harmonics below are enough down to here.
_FEW = 0.1  # Unresolved scans for each other one. Without any noise they would cost 5 %.
_HARMONICS = np.arange(1, 7)
_TRIALS = np.linspace(0, 1, 9)


def _first_count(bursts: GoodBursts) -> Values:
    return {"first_count": bursts.counts[bursts.edges[:-1].clip(max=len(bursts.counts) - 1), 0]}


ON_A_CODE = Statistic({"first_count": interim("a count of the block")}, measure=_first_count)


def _pixel(orbit: Orbit) -> Values:
    values, instrument = orbit.values, orbit.instrument
    steady = instrument.steady_between_scans
    counts = _sample_deviation(values) if steady else values["allan_deviation"]
    nedt = np.where(counts > 0, counts, np.nan) / values["gain"][:, None]
    reference = np.full((len(nedt), 1), instrument.settings.scene_temperature)
    scaling = instrument.response(reference) / instrument.response(np.tile(SCENES, (len(nedt), 1)))
    return {
        "pixel_nedt": nedt,
        "nedn": nedt * instrument.radiance_per_kelvin(reference)[:, None],
        "scene_nedt": nedt[:, 1:] * scaling[:, :, None],
    }


def _sample_deviation(values: Values) -> Floats:
    """Return the error of one sample in counts. Where it is under a code, that needs the fit."""
    measured, width = values["scan_allan_deviation"], np.nan_to_num(values["code_width"], nan=1)
    result = np.where(measured >= _LOUD * width, measured, np.nan)
    quiet = (measured < _LOUD * width) & (values["allan_deviation_corrected"] > 0)
    if quiet.any():
        code = width[quiet]
        level, pattern = (
            values[name].swapaxes(2, 3)[quiet] / code[:, None]
            for name in ("level", "burst_pattern")
        )
        # Where only every few codes are in use, these need not be multiples of their spacing.
        level -= (values["first_count"][quiet] / code)[:, None]
        sigma = values["fitted_sigma"][quiet] / code
        analogue = _analogue_variance((measured[quiet] / code) ** 2, sigma, _phases(level, pattern))
        result[quiet] = code * np.sqrt(analogue + 1 / 12)
    return result


def _phases(level: Floats, pattern: Floats) -> Floats:
    """Return c[k], the mean of cos(2 pi k (level + pattern)), as (block, k) from k = 0."""
    k = np.arange(2 * _HARMONICS[-1] + 1)[:, None, None]
    middle, rise = (level[:, 1:] + level[:, :-1]) / 2, np.diff(level)
    spans = np.exp(2j * np.pi * k * middle) * np.sinc(k * rise)  # The mean along a straight line.
    known = ~np.isnan(middle)
    along = np.where(known, spans, 0).sum(-1) / known.sum(-1)
    return np.asarray((along * np.exp(2j * np.pi * k * pattern).mean(-1)).real.T)


def _analogue_variance(measured: Floats, sigma: Floats, phases: Floats) -> Floats:
    """Return s², in squared codes, by interpolating between trial values up to the total sigma²."""
    sigma = np.clip(sigma, 1.01 * _QUIETEST, 1.0)[:, None]  # Beyond 1, it has no further effect.
    trials = _QUIETEST**2 + _TRIALS * (np.minimum(sigma, _LOUD) ** 2 - _QUIETEST**2)
    expected = _rounded_variance(trials, sigma**2, phases)
    # Only the difference that rounding makes is interpolated, and it is held beyond the last trial.
    excess = map(np.interp, measured, expected, expected - trials)
    return np.maximum(measured - np.fromiter(excess, float), 0.0)


def _rounded_variance(fast: Floats, total: Floats, phases: Floats) -> Floats:
    """Return the scan-to-scan Allan variance of rounded counts, as (block, trial).

    Of the ``total`` analogue variance about the level, ``fast`` is new in every scan. The rest is
    slower, and blurs the level: it damps c[k] to b[k]. The error of rounding x is the sum over n of
    (-1)^n sin(2 pi n x) / (pi n). With g[n] = (-1)^n exp(-2 pi² n² fast), the variance is

        fast + 1/12 + sum of g[n] b[n] (4 fast + 1 / (pi n)²)
             - sum over n and m of g[n] g[m] (b[|n - m|] - b[n + m]) / (2 pi² n m),

    where the last term is the squared mean of the error, which two scans share.
    """
    n, k, fast = _HARMONICS, np.arange(phases.shape[1]), fast[..., None]
    blurred = phases[:, None] * np.exp(-2 * np.pi**2 * k**2 * (total[..., None] - fast))
    damping = (-1.0) ** n * np.exp(-2 * np.pi**2 * n**2 * fast)
    single = (damping * blurred[..., n] * (4 * fast + 1 / (np.pi * n) ** 2)).sum(-1)
    products = blurred[..., abs(n - n[:, None])] - blurred[..., n + n[:, None]]
    shared = np.einsum("btn,btnm,btm->bt", damping / n, products, damping / n) / (2 * np.pi**2)
    return np.asarray(fast[..., 0] + 1 / 12 + single - shared)


def _pool(pooled: Pooled, name: str) -> Floats:
    """Pool the steps that have a value, if they can stand for the unresolved ones that have none.

    They can where that is so for the corrected noise, or where the others are few.
    """
    blocks, scans = pooled.blocks, pooled.scans
    lacking = np.isnan(blocks["pixel_nedt"]) & (blocks["quality_flag"] & Quality.UNRESOLVED > 0)
    known = pooled.scans_for("pixel_nedt").sum(-1, keepdims=True)
    few = pooled.total("pixel_nedt_unresolved_scans", scans * lacking) <= _FEW * known
    stand_for_all = few | (pooled["allan_deviation_corrected"] > 0)
    views = slice(1, None) if name == "scene_nedt" else slice(None)
    return np.where(stand_for_all[:, views], rms_of_known(pooled, name, scans[:, views]), np.nan)


_ON_SCALE = {"units_metadata": "temperature: on_scale", "coverage_content_type": "coordinate"}
PIXEL = Statistic(
    {
        "scene": Variable(
            ("scene",), "temperature of the scene", "K", attrs=_ON_SCALE, since=2, labels=SCENES
        ),
        "pixel_nedt": per_block(
            "NEDT of one Earth sample: analogue noise within and between scans, and rounding",
            "K",
            pool=_pool,
            since=2,
        ),
        "nedn": per_block("noise of one Earth sample as radiance", RADIANCE, pool=_pool, since=2),
        "scene_nedt": per_channel(
            "NEDT of one Earth sample at other scenes, from the warm view",
            "K",
            "scene",
            pool=_pool,
            since=2,
        ),
    },
    derive=_pixel,
)
