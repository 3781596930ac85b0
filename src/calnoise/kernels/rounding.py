"""From the mean squared difference of rounded counts to that of the analogue noise.

Rounding adds q(x) = sum over n != 0 of (-1)^n exp(2 pi i n x) / (2 pi i n) to x. Two samples a and
b are Gaussian, each with variance V, and their difference has variance D, so

    E exp(2 pi i (n a + m b)) = exp(2 pi i (n mean_a + m mean_b) - 2 pi^2 ((n + m)^2 V - n m D))

and E (round(a) - round(b))^2 = E (a - b + q(a) - q(b))^2 is a double series in n and m that
needs no quadrature. The level enters only through the mean of exp(2 pi i j level), its harmonic
j = n + m. The model, its parameters, segments and batches are as in `level_fit`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calnoise.kernels.jit import kernel
from calnoise.kernels.level_fit import Model
from calnoise.kernels.types import Floats, Ints

Phases = NDArray[np.complex128]

SMALLEST = 1e-3
"""The smallest D that is sought, in squared counts; the series is cut to suit it."""
FLAT = 0.2
"""A slope below which the measured differences say little of D."""

_HARMONICS = 32
_TWO_PI_SQUARED = 2 * math.pi**2
_TOO_FLAT = 0.022  # The slope for 0.19 count of noise about a whole count, where few counts change.
_NEGLIGIBLE = 14.0  # Terms damped by more than exp(-14) are left out.


class Inversion(NamedTuple):
    """The structure function D(k), and how the expected squared difference of counts varies."""

    structure: Floats
    slope: Floats  # (lag): its slope in D(k); 0 where no D(k) gives what was measured.
    by_model: Floats  # (lag, parameter): its slope in the model.


class _Expectation(NamedTuple):
    """The expected squared difference of counts at one lag, and its slopes."""

    value: float
    slope: float  # In D.
    by_pattern: Floats
    by_harmonic: Phases  # The factor on each harmonic of the level.


@kernel
def _expected(
    lag: int, spread: float, model: Model, pattern_turns: Phases, harmonics: Phases
) -> _Expectation:
    """Sum the series for D = ``spread``, averaged over the pairs of samples that are ``lag`` apart.

    ``pattern_turns[s, _HARMONICS + n]`` is exp(2 pi i n pattern[s]).
    """
    pattern, variance = model.pattern, model.sigma * model.sigma
    pairs = len(pattern) - lag
    by_pattern, by_harmonic = np.zeros(len(pattern)), np.empty(len(harmonics), np.complex128)
    value, slope = spread + 1 / 6, 1.0  # All that is left where the noise dithers the rounding.
    for a in range(pairs):
        offset = pattern[a] - pattern[a + lag]
        value += offset * offset / pairs
        by_pattern[a] += 2 * offset / pairs
        by_pattern[a + lag] -= 2 * offset / pairs
    for j in range(len(harmonics)):  # -j gives the complex conjugate, so j > 0 counts twice.
        by_harmonic[j] = 0
        # The damping is 2 pi^2 (j^2 (V - D / 4) + (n - j / 2)^2 D), which limits n about j / 2.
        room = _NEGLIGIBLE / _TWO_PI_SQUARED - j * j * (variance - spread / 4)
        if room < 0:
            continue
        reach = math.sqrt(room / spread)
        first = max(math.ceil(j / 2 - reach), j - _HARMONICS)
        for n in range(first, min(math.floor(j / 2 + reach), _HARMONICS) + 1):
            m = j - n
            if n == 0 and m == 0:
                continue
            weight = math.exp(-_TWO_PI_SQUARED * (j * j * variance - n * m * spread)) / pairs
            weight *= (-1 if j % 2 else 1) * (2 if j else 1)
            if n * m:  # A term of -2 q(a) q(b).
                base, tilt = 1 / (_TWO_PI_SQUARED * n * m), 0.0
            else:  # A term of q^2 + 2 (a - b) (q(a) - q(b)), in which only one sample turns.
                base, tilt = 1 / (_TWO_PI_SQUARED * j * j) + spread, (m - n) / (math.pi * j * j)
            for a in range(pairs):
                b = a + lag
                turn = pattern_turns[a, _HARMONICS + n] * pattern_turns[b, _HARMONICS + m] * weight
                factor = complex(base, tilt * (pattern[a] - pattern[b]))
                by_harmonic[j] += factor * turn
                turn *= harmonics[j]
                term = factor * turn
                value += term.real
                slope += turn.real
                by_pattern[a] -= 2 * math.pi * n * term.imag + tilt * turn.imag
                by_pattern[b] -= 2 * math.pi * m * term.imag - tilt * turn.imag
    return _Expectation(value, slope, by_pattern, by_harmonic)


@kernel
def structure_function(
    measured: Floats, model: Model, segments: np.ndarray
) -> tuple[Inversion, Phases]:
    """Find, lag by lag, the D whose rounding gives the ``measured`` mean squared difference.

    Also returns the factor on each harmonic of the level, as (lag, harmonic). With no segments,
    the level is taken to be spread evenly over the count.
    """
    level, pattern, sigma = model
    lags, knots, variance = len(measured), len(level), sigma * sigma
    turns = np.empty((len(pattern), 2 * _HARMONICS + 1), np.complex128)
    for s in range(len(pattern)):
        turn = complex(math.cos(2 * math.pi * pattern[s]), math.sin(2 * math.pi * pattern[s]))
        turns[s, _HARMONICS] = 1
        for n in range(1, _HARMONICS + 1):
            turns[s, _HARMONICS + n] = turns[s, _HARMONICS + n - 1] * turn
            turns[s, _HARMONICS - n] = turns[s, _HARMONICS + n].conjugate()

    # Harmonics beyond 4 / sigma are damped away even by the most strongly correlated noise.
    count = min(int(4 / sigma) + 2, _HARMONICS) if len(segments) else 1
    harmonics = np.zeros(count, np.complex128)
    knot_harmonics = np.zeros((knots, count), np.complex128)  # Each knot's part of them.
    for segment in segments:
        k = int(segment["place"])
        w = segment["place"] - k
        angle = 2 * math.pi * (level[k] + w * (level[k + 1] - level[k]))
        turn, power = complex(math.cos(angle), math.sin(angle)), complex(segment["share"], 0)
        for j in range(1, count):
            power *= turn
            harmonics[j] += power
            knot_harmonics[k, j] += (1 - w) * power
            knot_harmonics[k + 1, j] += w * power
    harmonics[0] = 1

    structure, slope = np.empty(lags), np.zeros(lags)
    by_model = np.zeros((lags, knots + len(pattern) + 1))
    by_harmonic = np.empty((lags, count), np.complex128)
    for i in range(lags):
        # Newton's method to 0.1 %, with bisection wherever it would leave the bracket. D cannot
        # exceed 4 V, which is that of samples that move exactly against each other.
        low, high = SMALLEST, 3.9 * variance if len(segments) else measured[i] + 1
        guess = structure[i - 1] if i else min(measured[i], 2 * variance)
        guess = max(min(guess, 0.99 * high), 2 * low)
        for _ in range(30):
            expected = _expected(i + 1, guess, model, turns, harmonics)
            if expected.value > measured[i]:
                high = guess
            else:
                low = guess
            change = (measured[i] - expected.value) / expected.slope
            if expected.slope > 0 and abs(change) < 1e-3 * guess:
                guess += change
                slope[i] = expected.slope
                break
            guess = guess + change if low < guess + change < high else math.sqrt(low * high)
            if high < 1.001 * low:
                break
        structure[i] = guess
        for s in range(len(pattern)):
            by_model[i, knots + s] = expected.by_pattern[s] * sigma
        for j in range(count):
            by_harmonic[i, j] = factor = expected.by_harmonic[j]
            for k in range(knots):
                by_model[i, k] -= 2 * math.pi * j * (factor * knot_harmonics[k, j]).imag * sigma
            damping = 2 * _TWO_PI_SQUARED * j * j * variance
            by_model[i, -1] += damping * (factor * harmonics[j]).real
        if 0 < slope[i] < FLAT:
            # Where counts seldom change, the curve is flattest at white noise and steepens to
            # either side. The tangent would make a stray result look certain; the chord does not.
            white = _expected(i + 1, 2 * variance, model, turns, harmonics)
            if white.slope < _TOO_FLAT:
                slope[i] = 0.0
            elif abs(guess - 2 * variance) > 0.02 * guess:
                chord = (measured[i] - white.value) / (guess - 2 * variance)
                slope[i] = max(min(slope[i], chord), white.slope)
    return Inversion(structure, slope, by_model), by_harmonic


@kernel
def subtract_pattern(measured: Floats, model: Model, rounding: float) -> Inversion:
    """Do what `structure_function` does, where rounding only adds the constant ``rounding``.

    D(k) = measured(k) - rounding - the mean over s of (pattern[s + k] - pattern[s])^2
    """
    lags, knots = len(measured), len(model.level)
    structure, slope = np.empty(lags), np.empty(lags)
    by_model = np.zeros((lags, knots + lags + 2))
    for i in range(lags):
        structure[i], pairs = measured[i] - rounding, lags - i
        for a in range(pairs):
            step = model.pattern[a + i + 1] - model.pattern[a]
            structure[i] -= step * step / pairs
            by_model[i, knots + a + i + 1] += 2 * step / pairs
            by_model[i, knots + a] -= 2 * step / pairs
        slope[i] = structure[i] > 1e-12 * measured[i]  # Less than that is the arithmetic's error.
    return Inversion(structure, slope, by_model)


@kernel
def explained_by_level(edges: Ints, place: Floats, level: Floats, by_harmonic: Phases) -> Floats:
    """Return the part of the (batch, lag) sums that the level's place within the count explains.

    That part is known, so it is no scatter. Four harmonics hold nearly all of it.
    """
    result = np.zeros((len(edges) - 1, len(by_harmonic)))
    for batch in range(len(result)):
        start, stop = edges[batch], edges[batch + 1]
        middle = (place[(start + stop - 1) // 2] + place[(start + stop) // 2]) / 2
        k = int(middle)
        rise = level[k + 1] - level[k]
        angle = 2 * math.pi * (level[k] + (middle - k) * rise)
        turn, power = complex(math.cos(angle), math.sin(angle)), complex(stop - start, 0)
        sweep = math.pi * rise * (place[stop - 1] - place[start])
        for j in range(1, min(by_harmonic.shape[1], 5)):
            power *= turn
            # The level moves within the batch, which blurs a harmonic by sinc(j sweep).
            blurred = power * max(1 - (j * sweep) ** 2 / 6, 0.0)
            for lag in range(len(by_harmonic)):
                result[batch, lag] += (by_harmonic[lag, j] * blurred).real
    return result
