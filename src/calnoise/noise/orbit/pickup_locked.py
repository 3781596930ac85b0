"""Fit the line of a periodic pickup that has the same phase in every burst (a *locked* line).

Such a line is part of the burst pattern, which is the mean burst. It is found as the highest peak
of a least-squares periodogram of the pattern, and is tested by an F test, which assumes Gaussian
noise. The trial frequencies, in cycles a sample, lie on the same grid as those of the free lines.

`calnoise.noise.orbit.pickup` calls `fit_locked_line`.
"""

from functools import cache

import numpy as np
from scipy.special import fdtrc

from calnoise.kernels.types import Floats
from calnoise.noise.orbit.pickup_free import trial_frequencies
from calnoise.noise.sample_pairs import toeplitz_from_lags

# Empirical. A locked line must complete so many cycles in a burst. With fewer, almost any smooth
# pattern would fit, and with more, a short burst would have hardly any frequency left to try.
_MIN_LOCKED_CYCLES = 2

# Empirical. The p-value at one frequency below which a locked line is significant. Many frequencies
# are tried, so a higher one would find lines by chance. A lower one would miss them in short
# bursts, which have few degrees of freedom.
_LOCKED_P_VALUE = 1e-5

# Empirical. So many samples at the start of a burst are left out of the search for a locked line.
# They may still be settling, which with fewer would mask or mimic a line. Leaving out more costs
# degrees of freedom, of which a burst of ten has only four.
_SETTLING_SAMPLES = 2


@cache
def _sinusoid_designs(samples: int) -> tuple[Floats, Floats, Floats]:
    """Return what is needed to fit a sinusoid to the settled part of a burst pattern.

    That is the trial frequencies; for each a (sample, 2) design matrix of a cosine and a sine,
    detrended as the pattern will be; and the pseudo-inverse of each matrix.
    """
    position = np.arange(_SETTLING_SAMPLES, samples)
    frequencies = trial_frequencies(_MIN_LOCKED_CYCLES / len(position))
    # A line within half a cycle a burst of the Nyquist frequency cannot be distinguished from it.
    frequencies = np.append(frequencies[frequencies < 0.5 - 0.5 / samples], 0.5)
    phase = 2 * np.pi * frequencies[:, None] * position
    designs = np.stack([_detrend(wave.T).T for wave in (np.cos(phase), np.sin(phase))], -1)
    return frequencies, designs, np.linalg.pinv(designs, 1e-9).astype(float)


def _detrend(values: Floats) -> Floats:
    """Subtract the least-squares straight line along the first axis."""
    position = np.arange(len(values)) - (len(values) - 1) / 2
    slope = position @ values / (position @ position)
    return np.asarray(values - values.mean(0) - np.multiply.outer(position, slope))


def fit_locked_line(pattern: Floats, pattern_noise: Floats) -> dict[float, float]:
    """Return {frequency: variance} of the strongest sinusoid in the burst pattern, if significant.

    A sinusoid is fitted at each trial frequency to the pattern, less its settling samples and its
    trend. The best is tested by an F test. Its error variance is the larger of the residual
    variance and the variance that noise alone gives at that frequency, which for coloured noise
    can be more than the residuals show. ``pattern_noise`` is the D(k) that the pattern has by
    chance, as a mean of noisy bursts.
    """
    frequencies, designs, pseudo_inverses = _sinusoid_designs(len(pattern))
    detrended = _detrend(pattern[_SETTLING_SAMPLES:])
    amplitudes = pseudo_inverses @ detrended
    fitted = np.einsum("fsw,fw->fs", designs, amplitudes)
    explained = (fitted**2).sum(1)
    best = explained.argmax()
    degrees_of_freedom = len(detrended) - 4  # Less the mean, the trend, the cosine and the sine.
    noise_variance = (
        -fitted[best]
        @ toeplitz_from_lags(pattern_noise[: len(detrended) - 1])
        @ fitted[best]
        / (2 * explained[best])
    )
    error_variance = max(
        (detrended @ detrended - explained[best]) / degrees_of_freedom, noise_variance
    )
    if not fdtrc(2, degrees_of_freedom, explained[best] / 2 / error_variance) < _LOCKED_P_VALUE:
        return {}
    phase = 2 * np.pi * frequencies[best] * np.arange(len(pattern))
    return {
        float(frequencies[best]): np.mean((amplitudes[best] @ [np.cos(phase), np.sin(phase)]) ** 2)
    }
