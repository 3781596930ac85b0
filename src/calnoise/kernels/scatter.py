"""What the scatter between batches of scans says: the uncertainty of D(k), and jumps of the level.

The model, its parameters and the batches are as in `level_fit`. ``lag_sums`` is (batch, lag): the
sum over a batch's scans of their mean squared difference at that lag.
"""

import numpy as np

from calnoise.kernels.jit import kernel, summing_kernel
from calnoise.kernels.level_fit import Model
from calnoise.kernels.types import Floats, Ints


@kernel
def pattern_shifts(counts: Floats, edges: Ints, model: Model) -> Floats:
    """Return how far each batch moves the least-squares pattern, as (batch, parameter)."""
    scans, samples = counts.shape
    knots = len(model.level)
    shifts = np.zeros((len(edges) - 1, knots + samples + 1))
    for batch in range(len(edges) - 1):
        totals, mean = shifts[batch, knots:], 0.0
        for i in range(edges[batch], edges[batch + 1]):
            for s in range(samples):
                totals[s] += counts[i, s] - counts[i, 0]
        for s in range(samples):
            mean += totals[s] / samples
        size = edges[batch + 1] - edges[batch]
        for s in range(samples):
            totals[s] = (totals[s] - mean - size * model.pattern[s]) / scans
    return shifts


@summing_kernel
def covariance(
    lag_sums: Floats, through_model: Floats, edges: Ints, slope: Floats, rounded: bool
) -> Floats:
    """Return the covariance of D(k); NaN for a lag with no ``slope``.

    D(k) solves measured = expected(D, model). A batch moves the left side by its own differences,
    and the right side by ``through_model``. So it moves D(k) by the difference over the slope.
    """
    batches, lags = lag_sums.shape
    scans = int(edges[batches])
    moves, gearing = np.empty((lags, batches)), np.empty(lags)
    for k in range(lags):
        mean = 0.0
        for b in range(batches):
            mean += lag_sums[b, k]
        mean = mean / scans
        for b in range(batches):
            excess = lag_sums[b, k] - (edges[b + 1] - edges[b]) * mean
            moves[k, b] = excess / scans - through_model[b, k]
        gearing[k] = scans / (scans - 1) / slope[k] if slope[k] > 0 else np.nan
    result = np.empty((lags, lags))
    for k in range(lags):
        for other in range(k + 1):
            total = 0.0
            for b in range(batches):
                total += moves[k, b] * moves[other, b]
            total *= batches / (batches - 1)
            if rounded and other == k:  # A rare pair of codes may not have occurred: allow for one.
                total += (2 / (scans * (lags - k))) ** 2
            result[k, other] = result[other, k] = total * gearing[k] * gearing[other]
    return result


@kernel
def centred(model: Model, place: Floats) -> tuple[Floats, Floats]:
    """Return the level, NaN at knots that no scan is nearest to, and a pattern of zero mean."""
    knots, samples = len(model.level), len(model.pattern)
    level, pattern, shift = np.empty(knots), np.empty(samples), 0.0
    for s in range(samples):
        shift += model.pattern[s] / samples
    for s in range(samples):
        pattern[s] = model.pattern[s] - shift
    first, last = int(place[0]), int(place[-1])
    for k in range(knots):  # Scans that all lie between two knots give both.
        level[k] = model.level[k] + shift if first == last and first <= k <= first + 1 else np.nan
    for at in place:
        k = int(at + 0.5)
        level[k] = model.level[k] + shift
    return level, pattern


@kernel
def level_steps(
    residuals: Floats, lag_sums: Floats, edges: Ints, variance: float
) -> tuple[Floats, int, float]:
    """Compare the mean ``residuals`` of the three batches after each batch and the three before.

    Returns those steps, the batch whose step is most significant, and its size in standard errors.
    A sample's variance is ``variance``, or in a loud batch its Allan variance less the 1/4 that
    rounding can add at most.
    """
    batches, lags = lag_sums.shape
    steps, variances = np.zeros(batches), np.empty(batches)
    for b in range(batches):
        size = edges[b + 1] - edges[b]
        variances[b] = max(variance, lag_sums[b, 0] / (2 * size) - 0.25) / (size * (lags + 1))
    worst, worst_square = 0, 0.0
    for b in range(batches):
        before, after = max(min(b, 3), 1), max(min(batches - 1 - b, 3), 1)
        step_variance = 0.0
        for j in range(max(b - 3, 0), max(b, 1)):
            steps[b] -= residuals[j] / before
            step_variance += variances[j] / before**2
        for j in range(min(b + 1, batches - 1), min(b + 4, batches)):
            steps[b] += residuals[j] / after
            step_variance += variances[j] / after**2
        if steps[b] ** 2 > worst_square * step_variance:
            worst, worst_square = b, steps[b] ** 2 / step_variance
    return steps, worst, np.sqrt(worst_square)
