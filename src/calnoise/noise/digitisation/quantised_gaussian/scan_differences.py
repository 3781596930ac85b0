"""The scan-to-scan Allan variance of quantised counts, and its inversion for the analogue variance.

Of the *total* analogue variance about the fitted level, a *fast* part is new in every scan. The
rest is slower, and is shared by two neighbouring scans. Only the fast part would show in the
scan-to-scan Allan variance without quantisation. With it, the result also depends on where the
signal lies within a code, through the harmonics

    c[k] = the mean over a block's scans and samples of cos(2 pi k (level + pattern)).

The formulae follow from the Fourier series of the quantisation error, which the package's docstring
introduces. `sample_error` uses them for the noise of a pixel. Everything is in codes of the ADC.
"""

import numpy as np

from calnoise.kernels.types import Floats
from calnoise.noise.digitisation.dither import (
    MEASURED_SIGMA_WITHOUT_LEVEL_EFFECT,
    SIGMA_OF_EXACT_SHEPPARD,
)

# Derived; codes. The least noise for which the harmonics below suffice: the first that is left out
# is damped by exp(-2 pi² 7² 0.1²) = 6e-5. A lower value would need more of them, and a higher one
# would overstate the lowest noise.
MIN_SIGMA = 0.1
_HARMONICS = np.arange(1, 7)

# Empirical. The trial variances of the inversion, as fractions of their range. Fewer would make the
# linear interpolation between them coarse; more would only cost time.
_TRIAL_FRACTIONS = np.linspace(0, 1, 9)


def level_harmonics(level: Floats, pattern: Floats) -> Floats:
    """Return the harmonics c[k] of each block, as (block, k) from k = 0.

    ``level``, (block, knot), is linear between its knots, and ``pattern`` is (block, sample). The
    mean of a harmonic along a linear piece is its value at the middle times a sinc. Pieces next to
    a knot that is NaN are left out.
    """
    k = np.arange(2 * _HARMONICS[-1] + 1)[:, None, None]
    middle, rise = (level[:, 1:] + level[:, :-1]) / 2, np.diff(level)
    by_piece = _phasors(middle, len(k)) * np.sinc(k * rise)
    known = ~np.isnan(middle)
    of_level = np.where(known, by_piece, 0).sum(-1) / known.sum(-1)
    return np.asarray((of_level * _phasors(pattern, len(k)).mean(-1)).real.T)


def _phasors(codes: Floats, count: int) -> np.ndarray:
    """Return exp(2 pi i k ``codes``) for so many k from 0, as powers along a new first axis."""
    powers = np.vander(np.exp(2j * np.pi * codes.ravel()), count, increasing=True)
    return powers.T.reshape(count, *codes.shape)


def analogue_variance(
    measured: Floats, sigma: Floats, harmonics: Floats, sigma_is_fitted: bool
) -> Floats:
    """Return each block's fast analogue variance, given its ``measured`` scan-to-scan variance.

    `_quantised_variance` is evaluated for trial values up to sigma², and inverted by interpolation.
    If ``sigma_is_fitted``, sigma is the total deviation about the level, slow noise included.
    Otherwise it only limits the trials, and all of the noise is taken to be fast.
    """
    sigma = np.clip(sigma, 1.01 * MIN_SIGMA, SIGMA_OF_EXACT_SHEPPARD)[:, None]
    trials = MIN_SIGMA**2 + _TRIAL_FRACTIONS * (
        np.minimum(sigma, MEASURED_SIGMA_WITHOUT_LEVEL_EFFECT) ** 2 - MIN_SIGMA**2
    )
    expected = _quantised_variance(trials, sigma**2 if sigma_is_fitted else trials, harmonics)
    # Only what quantisation adds is interpolated, so that it is held constant beyond the trials.
    added = map(np.interp, measured, expected, expected - trials)
    return np.maximum(measured - np.fromiter(added, float), 0.0)


def _quantised_variance(fast: Floats, total: Floats, harmonics: Floats) -> Floats:
    """Return the expected scan-to-scan Allan variance of the counts, as (block, trial).

    The slow noise blurs the level, which damps c[k] to b[k] = c[k] exp(-2 pi² k² (total - fast)).
    The quantisation error of x is the sum over n of (-1)^n sin(2 pi n x) / (pi n). With
    g[n] = (-1)^n exp(-2 pi² n² fast), the variance is

        fast + 1/12 + sum of g[n] b[n] (4 fast + 1 / (pi n)²)
             - sum over n and m of g[n] g[m] (b[|n - m|] - b[n + m]) / (2 pi² n m).

    The last term is the squared mean of the error, which cancels in the difference of two scans.
    """
    n, k, fast = _HARMONICS, np.arange(harmonics.shape[1]), fast[..., None]
    blurred = harmonics[:, None] * np.exp(-2 * np.pi**2 * k**2 * (total[..., None] - fast))
    damping = (-1.0) ** n * np.exp(-2 * np.pi**2 * n**2 * fast)
    single_sum = (damping * blurred[..., n] * (4 * fast + 1 / (np.pi * n) ** 2)).sum(-1)
    products = blurred[..., abs(n - n[:, None])] - blurred[..., n + n[:, None]]
    double_sum = np.einsum("btn,btnm,btm->bt", damping / n, products, damping / n) / (2 * np.pi**2)
    return np.asarray(fast[..., 0] + 1 / 12 + single_sum - double_sum)
