"""The colour of noise within a burst: a power law fitted to the corrected structure function."""

from functools import cache

import numpy as np
from scipy.special import chdtrc

from calnoise.kernels.types import Bools, Floats
from calnoise.noise.declaration import Values, per_block
from calnoise.noise.flags import NoiseType
from calnoise.noise.pooling import together
from calnoise.noise.stages import Statistic

_STEP = 0.05
_GRID = np.arange(-58, 121, dtype=np.float64) * _STEP  # D(k) exists for exponents above -3.
_FEWEST_LAGS = 3
_SIGNIFICANT = 1e-3
_TOLERATED_MISFIT = 0.03
_DIP = 0.45  # In log D(k): a pickup that holds about a quarter of the variance.
_VAGUE = 0.5
_BETWEEN_COLOURS = 0.3


def power_law_structure(alpha: Floats, lags: int) -> Floats:
    """Return D(k) / D(1), as (alpha, k), for the spectrum f^alpha up to the Nyquist frequency.

    D(k) is proportional to the integral of f^alpha sin²(pi f k) from 0 to 1/2.
    """
    nodes, weights = np.polynomial.legendre.leggauss(48 + 3 * lags)
    frequency, k = (nodes + 1) / 4, np.arange(1, lags + 1)
    # The leading term, (pi f k)², is integrated exactly: it is singular for red noise.
    phase = np.pi * frequency[:, None] * k
    rest = (frequency ** alpha[:, None] * weights / 4) @ (np.sin(phase) ** 2 - phase**2)
    structure = rest + (0.5 ** (alpha + 3) / (alpha + 3))[:, None] * (np.pi * k) ** 2
    return structure / structure[:, :1]


@cache
def _shapes(lags: int) -> tuple[Floats, Floats]:
    """Return each lag's share of the pairs, and log D(k) about its mean for every exponent."""
    weights = np.arange(lags, 0, -1) / (lags * (lags + 1) / 2)
    shapes = np.log(power_law_structure(_GRID, lags))
    return weights, shapes - (shapes @ weights)[:, None]


def _colour(values: Values) -> Values:
    """Fit D(k), (..., lag, time), given its covariance, (..., lag, lag, time)."""
    structure, covariance = values["structure_function"], values["structure_function_covariance"]
    rows = np.moveaxis(structure, -1, -2)
    known = (rows > 0).all(-1) & (rows.shape[-1] >= _FEWEST_LAGS)
    names = ("spectral_exponent", "u_spectral_exponent", "spectral_misfit", "spectral_fit_p_value")
    result = {name: np.full(known.shape, np.nan) for name in names}
    result["noise_type"] = np.full(known.shape, NoiseType.UNDETERMINED, np.int8)
    if known.any():
        rows = rows[known]
        relative = np.moveaxis(covariance, -1, -3)[known] / (rows[:, :, None] * rows[:, None, :])
        for target, found in zip(result.values(), _fit(np.log(rows), relative), strict=True):
            target[known] = found
    return result


def _fit(logs: Floats, covariance: Floats) -> tuple[np.ndarray, ...]:
    lags = logs.shape[1]
    weights, shapes = _shapes(lags)
    centred = logs - (logs * weights).sum(1, keepdims=True)
    costs = shapes**2 @ weights - 2 * np.einsum("nk,ak->na", centred * weights, shapes)
    nearest = costs.argmin(1)
    at = nearest.clip(1, len(_GRID) - 2)
    slope = (shapes[at + 1] - shapes[at - 1]) / (2 * _STEP)
    response = slope * weights / (slope**2 * weights).sum(1, keepdims=True)
    shift = (response * (centred - shapes[at])).sum(1).clip(-_STEP, _STEP)
    alpha = _GRID[at] + shift
    uncertainty = np.sqrt(np.einsum("nj,njk,nk->n", response, covariance, response))

    # The lags are not independent, so the misfit is a scaled chi-square (Satterthwaite).
    residual = centred - shapes[at] - shift[:, None] * slope
    misfit = (residual**2 * weights).sum(1)
    projection = np.eye(lags) - weights - slope[:, :, None] * response[:, None, :]
    spread = weights[:, None] * (projection @ covariance @ projection.transpose(0, 2, 1))
    mean, square = np.einsum("njj->n", spread), np.einsum("njk,nkj->n", spread, spread)
    p_value = chdtrc(mean**2 / square, misfit * mean / square)
    misfit = np.sqrt(misfit)

    colour = np.rint(alpha).clip(-2, 2)
    unfit = misfits_power_law(misfit, p_value)
    beyond = np.abs(alpha) - 2 * uncertainty > 2.5
    between = np.abs(alpha - colour) - 2 * uncertainty > _BETWEEN_COLOURS
    kind = np.select(
        [
            beyond | (unfit & _dips(logs, residual, covariance)),
            unfit,
            ~(uncertainty < _VAGUE) | (nearest != at),
            between,
        ],
        [NoiseType.INTERFERENCE, NoiseType.MIXED, NoiseType.UNDETERMINED, NoiseType.MIXED],
        2 - colour,
    )
    inside = np.where(nearest == at, 1, np.nan)
    return alpha * inside, uncertainty * inside, misfit, p_value, kind


def misfits_power_law(misfit: Floats, p_value: Floats) -> Bools:
    """Say whether D(k) follows no power law, in which case the exponent does not describe it."""
    return (p_value < _SIGNIFICANT) & (misfit > _TOLERATED_MISFIT)


def _dips(logs: Floats, residual: Floats, covariance: Floats) -> Bools:
    """Say whether D(k) falls from one lag to a later one, and by more than the power law does.

    Noise that repeats itself does that; a sum of broad spectra does not.
    """
    first, later = np.triu_indices(logs.shape[1], 1)
    fall = np.minimum(logs[:, first] - logs[:, later], residual[:, first] - residual[:, later])
    variance = covariance[:, first, first] + covariance[:, later, later]
    variance -= 2 * covariance[:, first, later]
    return np.asarray(((fall > _DIP) & (fall**2 > 9 * variance)).any(1))


_refit = together(_colour)
_TYPES = {
    "flag_values": np.array(list(NoiseType), np.int8),
    "flag_meanings": " ".join(kind.name.lower() for kind in NoiseType),
}
COLOUR = Statistic(
    {
        "spectral_exponent": per_block(
            "alpha in S(f) ~ f^alpha within bursts",
            attrs={"ancillary_variables": "u_spectral_exponent noise_type"},
            pool=_refit,
        ),
        "u_spectral_exponent": per_block(
            "standard uncertainty of the spectral exponent", pool=_refit
        ),
        "spectral_misfit": per_block(
            "root mean square relative misfit of the power law to D(k)", pool=_refit
        ),
        "spectral_fit_p_value": per_block(
            "chance of so large a misfit if the power law holds", pool=_refit
        ),
        "noise_type": per_block(
            "colour of the noise within bursts",
            dtype="i1",
            attrs=_TYPES,
            empty=NoiseType.UNDETERMINED,
            pool=_refit,
        ),
    },
    derive=lambda orbit: _colour(orbit.values),
)
