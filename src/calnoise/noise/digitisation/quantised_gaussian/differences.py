"""From the mean squared difference of quantised counts to that of the analogue noise, D(k).

Quantisation adds the sawtooth q(x) = sum over n != 0 of (-1)^n exp(2 pi i n x) / (2 pi i n) to x.
Two samples a and b of a burst are jointly Gaussian, each with the variance V = sigma², and their
difference has the variance D. Their characteristic function is therefore

    E exp(2 pi i (n a + m b)) = exp(2 pi i (n mean_a + m mean_b) - 2 pi² ((n + m)² V - n m D)),

and E (round(a) - round(b))² = E (a - b + q(a) - q(b))² is a double Fourier series in n and m, which
needs no quadrature. Each mean is level + pattern[sample]. The level enters only through the block's
mean of exp(2 pi i j level), which is called its *harmonic* j = n + m. For large noise only
D + 1/6 + (pattern[a] - pattern[b])² is left, which is Sheppard's correction for two samples.

Given the fitted level, pattern and sigma, `invert_structure` solves this for the D that gives the
measured mean squared difference (a method of moments). The derivation is calnoise's own. It also
returns the derivatives that `structure_function` needs for the uncertainty. Those by the model's
*parameters* are for each knot's level and each sample's pattern, in units of sigma, and last for
the relative change of 1 / sigma. A *segment* is a run of scans whose level is taken as constant.
Everything is in codes of the ADC.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calnoise.kernels.jit import summing_kernel
from calnoise.kernels.types import Bools, Floats, Ints
from calnoise.noise.digitisation.kernels.model import SignalModel, SignalModels

Phasors = NDArray[np.complex128]

# Empirical. Where the derivative of the expected squared difference by D is below this, the counts
# say little of D, and both its uncertainty and its bound are made more cautious. A lower value
# would trust such blocks too much; a higher one would inflate the uncertainty of good ones.
LOW_SLOPE = 0.2

# Empirical. The harmonics from 0 that hold nearly all of the level's effect on the differences.
# With fewer, some of that effect would count as scatter in the uncertainty; more only cost time.
MAIN_HARMONICS = 5

# Derived. The slope for white noise of 0.19 count about a whole count, where few counts change.
# Below it no D is given. A lower value would give results that rest on a handful of samples; a
# higher one would leave more low-noise blocks unresolved.
_MIN_SLOPE = 0.022

# Derived. Terms that are damped by more than exp(-14), about 1e-6, are left out. A lower value
# would cost accuracy, and a higher one time.
_MAX_DAMPING_EXPONENT = 14.0

# Empirical; squared codes. The smallest D that is sought, far below any that can be resolved. A
# lower value would need more harmonics.
_MIN_STRUCTURE = 1e-3

# Derived. At `_MIN_STRUCTURE`, terms up to n = 27 are not negligible, so fewer would truncate them.
_MAX_HARMONIC = 32

# Derived. D cannot exceed 4 V, which is that of perfectly anticorrelated samples. The series stops
# converging there, so the search stays just below. A much lower limit would exclude real pickups.
_MAX_STRUCTURE_OVER_VARIANCE = 3.9

_TWO_PI_SQUARED = 2 * math.pi**2


class StructureInversion(NamedTuple):
    """D(k), with the derivatives of the expected squared difference of the counts there."""

    structure: Floats  # (block, lag)
    slope: Floats  # (block, lag): the derivative by D(k); 0 where the counts do not determine D(k).
    by_model: Floats  # (block, lag, parameter): the derivatives by the model's parameters.
    by_harmonic: Phasors  # (block, lag, harmonic): the coefficients of the `MAIN_HARMONICS`.


class _ExpectedDifference(NamedTuple):
    """The expected squared difference of the counts at one lag, and its derivatives."""

    value: float
    slope: float  # The derivative by D.
    by_pattern: Floats  # The derivative by each sample's pattern, in codes.
    by_harmonic: Phasors  # The coefficient of each harmonic of the level.


@summing_kernel
def _expected_difference(
    lag: int, structure: float, model: SignalModel, pattern_phasors: Phasors, harmonics: Phasors
) -> _ExpectedDifference:
    """Sum the Fourier series for D = ``structure``, averaged over the sample pairs ``lag`` apart.

    ``pattern_phasors[s, _MAX_HARMONIC + n]`` is exp(2 pi i n pattern[s]), and ``harmonics[j]`` is
    the mean of exp(2 pi i j level). The derivatives are summed term by term with the value.
    """
    pattern, variance = model.pattern, model.sigma * model.sigma
    pairs = len(pattern) - lag
    by_pattern, by_harmonic = np.zeros(len(pattern)), harmonics.copy()
    value, slope = structure + 1 / 6, 1.0  # Sheppard's terms, which no noise damps.
    for a in range(pairs):
        offset = pattern[a] - pattern[a + lag]
        value += offset * offset / pairs
        by_pattern[a] += 2 * offset / pairs
        by_pattern[a + lag] -= 2 * offset / pairs
    for j in range(len(harmonics)):  # -j gives the complex conjugate, so j > 0 counts twice.
        by_harmonic[j] = 0
        # The damping exponent is 2 pi² (j² (V - D / 4) + (n - j / 2)² D), so only the n within some
        # reach of j / 2 matter.
        headroom = _MAX_DAMPING_EXPONENT / _TWO_PI_SQUARED - j * j * (variance - structure / 4)
        if headroom < 0:
            continue
        reach = math.sqrt(headroom / structure)
        first = max(math.ceil(j / 2 - reach), j - _MAX_HARMONIC)
        for n in range(first, min(math.floor(j / 2 + reach), _MAX_HARMONIC) + 1):
            m = j - n
            if n == 0 and m == 0:
                continue
            weight = math.exp(-_TWO_PI_SQUARED * (j * j * variance - n * m * structure)) / pairs
            weight *= (-1 if j % 2 else 1) * (2 if j else 1)
            # The term's coefficient is base + i tilt (pattern[a] - pattern[b]).
            if n * m:  # A term of -2 q(a) q(b).
                base, tilt = 1 / (_TWO_PI_SQUARED * n * m), 0.0
            else:  # A term of q(a)² + q(b)² + 2 (a - b) (q(a) - q(b)), with one sample's phase.
                base, tilt = 1 / (_TWO_PI_SQUARED * j * j) + structure, (m - n) / (math.pi * j * j)
            for a in range(pairs):
                b = a + lag
                phasor = (
                    pattern_phasors[a, _MAX_HARMONIC + n]
                    * pattern_phasors[b, _MAX_HARMONIC + m]
                    * weight
                )
                coefficient = complex(base, tilt * (pattern[a] - pattern[b]))
                by_harmonic[j] += coefficient * phasor
                phasor *= harmonics[j]
                term = coefficient * phasor
                value += term.real
                slope += phasor.real
                by_pattern[a] -= 2 * math.pi * n * term.imag + tilt * phasor.imag
                by_pattern[b] -= 2 * math.pi * m * term.imag - tilt * phasor.imag
    return _ExpectedDifference(value, slope, by_pattern, by_harmonic)


def invert_structure(
    measured: Floats,
    selected: Bools,
    models: SignalModels,
    segments: np.ndarray,
    segment_edges: Ints,
) -> StructureInversion:
    """Find, lag by lag, the analogue D(k) that gives the ``measured`` one after quantisation.

    ``measured`` is the mean squared difference of the counts, as (block, lag). Blocks that are not
    ``selected`` get 0. The ``segments`` of the likelihood fit say at which levels a block's scans
    lie. For a block that has none, the level is taken to be spread evenly over a code.
    """
    knots, samples = models.level.shape[1], models.pattern.shape[1]
    blocks, lags = measured.shape
    inversion = StructureInversion(
        np.zeros((blocks, lags)),
        np.zeros((blocks, lags)),
        np.zeros((blocks, lags, knots + samples + 1)),
        np.zeros((blocks, lags, MAIN_HARMONICS), np.complex128),
    )
    if selected.any():
        invert_each(measured, selected, models, segments, segment_edges, inversion)
    return inversion


@summing_kernel
def invert_each(
    measured: Floats,
    selected: Bools,
    models: SignalModels,
    segments: np.ndarray,
    segment_edges: Ints,
    inversion: StructureInversion,
) -> None:
    """Fill in the ``inversion`` of each selected block: the compiled loop of `invert_structure`.

    It computes the harmonics of the block's pattern and level, and then solves for each lag by
    Newton's method, safeguarded by bisection. Each lag starts from the result of the one before.
    """
    lags, knots, samples = measured.shape[1], models.level.shape[1], models.pattern.shape[1]
    pattern_phasors = np.zeros((samples, 2 * _MAX_HARMONIC + 1), np.complex128)
    for block in range(len(selected)):
        if not selected[block]:
            continue
        level, pattern, sigma = models.level[block], models.pattern[block], models.sigma[block]
        model, variance = SignalModel(level, pattern, sigma), sigma * sigma
        for s in range(samples):
            phasor = complex(math.cos(2 * math.pi * pattern[s]), math.sin(2 * math.pi * pattern[s]))
            pattern_phasors[s, _MAX_HARMONIC] = power = complex(1, 0)
            for n in range(1, _MAX_HARMONIC + 1):
                power *= phasor
                pattern_phasors[s, _MAX_HARMONIC + n] = power
                pattern_phasors[s, _MAX_HARMONIC - n] = power.conjugate()

        # Harmonics beyond 4 / sigma are damped away even by the most strongly correlated noise.
        level_is_fitted = segment_edges[block] < segment_edges[block + 1]
        harmonic_count = min(int(4 / sigma) + 2, _MAX_HARMONIC) if level_is_fitted else 1
        # A row for each knot's part of the harmonics, and a last one for the whole.
        knot_harmonics = np.zeros((knots + 1, harmonic_count), np.complex128)
        harmonics = knot_harmonics[knots]
        for segment in segments[segment_edges[block] : segment_edges[block + 1]]:
            k = int(segment["knot_time"])
            w = segment["knot_time"] - k
            angle = 2 * math.pi * (level[k] + w * (level[k + 1] - level[k]))
            phasor, power = complex(math.cos(angle), math.sin(angle)), complex(segment["share"], 0)
            for j in range(1, harmonic_count):
                power *= phasor
                harmonics[j] += power
                knot_harmonics[k, j] += (1 - w) * power
                knot_harmonics[k + 1, j] += w * power
        harmonics[0] = 1

        guess = min(measured[block, 0], 2 * variance)
        for i in range(lags):
            # Iterate to 0.1 %. A Newton step that would leave the bracket from low to high is
            # replaced by its geometric middle. The slope stays 0 if no root is found.
            target, slope, by_model = measured[block, i], 0.0, inversion.by_model[block, i]
            low = _MIN_STRUCTURE
            high = _MAX_STRUCTURE_OVER_VARIANCE * variance if level_is_fitted else target + 1
            guess = max(min(guess, 0.99 * high), 2 * low)
            for _ in range(30):
                expected = _expected_difference(i + 1, guess, model, pattern_phasors, harmonics)
                if expected.value > target:
                    high = guess
                else:
                    low = guess
                change = (target - expected.value) / expected.slope
                if expected.slope > 0 and abs(change) < 1e-3 * guess:
                    guess, slope = guess + change, expected.slope
                    break
                guess = guess + change if low < guess + change < high else math.sqrt(low * high)
                if high < 1.001 * low:
                    break
            # The derivatives by the pattern, by the level at each knot, and by 1 / sigma.
            for s in range(samples):
                by_model[knots + s] = expected.by_pattern[s] * sigma
            for j in range(harmonic_count):
                factor = expected.by_harmonic[j]
                if j < MAIN_HARMONICS:
                    inversion.by_harmonic[block, i, j] = factor
                for k in range(knots):
                    by_model[k] -= 2 * math.pi * j * (factor * knot_harmonics[k, j]).imag * sigma
                damping = 2 * _TWO_PI_SQUARED * j * j * variance
                by_model[knots + samples] += damping * (factor * harmonics[j]).real
            if 0 < slope < LOW_SLOPE:
                # Where counts seldom change, the curve is flattest at white noise (D = 2 V) and
                # steepens to either side. Its tangent would make an outlying result look precise,
                # so the chord from white noise is used, unless the two are within 2 %.
                white = _expected_difference(i + 1, 2 * variance, model, pattern_phasors, harmonics)
                if white.slope < _MIN_SLOPE:
                    slope = 0.0
                elif abs(guess - 2 * variance) > 0.02 * guess:
                    chord = (target - white.value) / (guess - 2 * variance)
                    slope = max(min(slope, chord), white.slope)
            inversion.structure[block, i], inversion.slope[block, i] = guess, slope
