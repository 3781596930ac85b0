"""Maximum-likelihood fit of the analogue level, burst pattern and sigma to a block's counts.

The counts are interval-censored Gaussian data: a count says only that the analogue value lay within
half a count of it. With Phi the normal distribution function, its probability is

    P = Phi(b) - Phi(a),   a = (count - 1/2 - mean) / sigma,   b = a + 1 / sigma,

where mean = (1 - w) level[k] + w level[k + 1] + pattern[sample], and k and w are the whole part and
the fraction of the scan's ``knot_time``. The fit maximises the sum of log P. That treats the
samples as independent; `structure_function` allows for their correlation in the uncertainty.

The *parameters* are the changes of each knot's level and of each sample's pattern, in units of
sigma, and last the *scale*, which is the relative change of 1 / sigma. The log-likelihood is
concave in them, so Newton's method needs no more than a limit on its step. The *score* is the
gradient of the log-likelihood, and the (observed) *information* is minus its Hessian.

For speed the counts are first binned. A *segment* is a run of scans over which the level is taken
as constant, and a *cell* counts how often one code occurs at one sample position in one segment.
A *batch* is one of the about 100 runs of scans whose scatter gives the uncertainty.

`block_fit` calls `fit_blocks`, and `upper_bounds` calls `maximise` for the profile likelihood.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from calnoise.kernels.jit import summing_kernel
from calnoise.kernels.types import Bools, Floats, Ints
from calnoise.noise.digitisation.dither import SIGMA_WITH_GAUSSIAN_COUNTS
from calnoise.noise.digitisation.kernels.model import (
    DAMPING,
    SEGMENT,
    SEGMENT_LENGTH,
    BatchedBlocks,
    SignalModel,
    SignalModels,
)

CELL = np.dtype([("knot_time", "f8"), ("sample", "u8"), ("code", "f8"), ("count", "f8")])
"""One bin of a block's histogram. ``count`` is the number of samples in it."""

TERMS = np.dtype(
    [
        ("distance", "f8"),  # The code less the model's mean, in counts.
        ("probability", "f8"),  # P.
        ("by_mean", "f8"),  # The first derivatives of log P,
        ("by_scale", "f8"),
        ("mean_mean", "f8"),  # and the second derivatives of -log P.
        ("mean_scale", "f8"),
        ("scale_scale", "f8"),
    ]
)
"""What one sample of a cell contributes to the likelihood and to its derivatives."""

DIAGNOSTICS = np.dtype(
    [
        ("converged", "?"),
        # The number of analogue samples that would determine the level equally well.
        ("effective_samples", "f8"),
        # The samples that are on neither of the two codes next to their mean.
        ("third_codes", "f8"),
        # The sum and the largest of the samples' squared influences on the scale.
        ("sum_squared_influence", "f8"),
        ("max_squared_influence", "f8"),
    ]
)
"""How well the counts determine a block's fit; `structure_function` judges it by these."""

# Derived. The codes that a segment's histogram distinguishes; samples beyond go into the end bins.
# The fit runs only for sigma up to about 1, so this is 16 sigmas each way. Far fewer would clip the
# noise; more would only cost memory.
_HISTOGRAM_CODES = 32

# Derived. The most that the level may rise within a segment, in counts. Taking it as constant adds
# 0.08² / 12 = 0.0005 to sigma². A larger value would bias sigma; a smaller one makes more cells.
_MAX_SEGMENT_RISE = 0.08

# Empirical. A fit that has a maximum reaches it in a few Newton steps. A much lower limit would
# leave good blocks unresolved; a higher one would waste time on blocks that have no maximum.
_MAX_STEPS = 40

# Empirical. The fit has converged if the squared length of its last step, in standard errors, is
# below this (the Newton decrement). A higher value stops short; a lower one only costs steps.
_CONVERGED_DECREMENT = 0.05

# Empirical. A step is shortened to where the quadratic approximation still holds: the scale may
# move by this fraction, and a mean by so many sigmas plus so many counts. Longer steps can
# overshoot, and shorter ones need more iterations.
_MAX_SCALE_STEP = 0.4
_MAX_MEAN_STEP_SIGMAS = 2
_MAX_MEAN_STEP_COUNTS = 0.2

# Empirical; counts. A fit that gets here is on its way to sigma = 0, and has no maximum. A higher
# value would abandon fits that could converge; a lower one would waste steps.
_MIN_SIGMA = 0.02

# Derived; sigmas. A sample whose whole code lies beyond this is an outlier. Gaussian noise gets
# there once in 2,500 blocks of 1000 scans. A lower value would trim real noise; a higher one would
# let flipped low bits inflate sigma.
_OUTLIER_SIGMAS = 5.5

# Empirical; sigmas. A sample beyond this counts as if it were here (it is winsorised), so that one
# sample cannot ruin a fit. It must exceed `_OUTLIER_SIGMAS`, or valid samples would be altered, and
# stay below `_MAX_Z`, or the probability of a code could be 0.
_WINSORISING_SIGMAS = 8.0

# Derived; sigmas. The range of the approximations in `_normal_density_and_tail`, beyond which the
# tail (2e-33) is taken as constant. A wider range would make them less accurate.
_MAX_Z = 12.0

# Empirical. Each burst is tested against noise of this many times the fitted sigma. With a value
# near 1 the test could not tell the two apart; with a high one it would miss moderate rises.
_HIGH_NOISE_FACTOR = 2.0

# Empirical. In that test, the least probability that is given to a burst's most unlikely sample,
# since a low bit may have flipped. With a lower value a single flip would pass for high noise; with
# a higher one, short runs of high noise would be missed.
_BIT_FLIP_PROBABILITY = 2e-4

# Empirical. In that test, a squared distance counts as at most this many variances of the high
# noise (3 sigmas). Without the cap, very high noise would be unlikely under both hypotheses and be
# missed; a much lower cap would favour high noise for ordinary bursts.
_MAX_HIGH_NOISE_Z_SQUARED = 9


class LikelihoodMaximum(NamedTuple):
    """The result of `maximise`."""

    model: SignalModel
    information: Floats  # (parameter, parameter); only the lower triangle is filled.
    terms: np.ndarray  # The `TERMS` of each cell.
    converged: bool


class LikelihoodResults(NamedTuple):
    """What `fit_blocks` finds in addition to the models."""

    segments: np.ndarray  # The `SEGMENT` records of all blocks, one block after the other.
    segment_edges: Ints  # Where the segments of each block begin.
    covariance: Floats  # (block, parameter, parameter): the inverse of the information.
    diagnostics: np.ndarray  # The `DIAGNOSTICS` of each block.
    high_noise_log_ratios: Floats  # By scan: log likelihood ratio of high to fitted noise.
    outliers: Bools  # By scan: it has a sample that Gaussian noise would not give.


def _mills_ratio(t: Floats) -> Floats:
    """Return Mills' ratio, the normal tail probability over the density, at z = 4 / t - 4.

    The substitution maps z from 0 to infinity onto t from 1 to 0, where a polynomial fits well.
    """
    ratios = [math.erfc(z / math.sqrt(2)) * math.exp(z * z / 2) for z in 4 / t - 4]
    return np.array(ratios) * math.sqrt(math.pi / 2)


# Mills' ratio as a polynomial in t, highest power first. It is good to 1e-7 up to `_MAX_Z`.
_MILLS_COEFFICIENTS = np.ascontiguousarray(
    Chebyshev.interpolate(_mills_ratio, 10, [4 / (4 + _MAX_Z), 1])
    .convert(kind=Polynomial)
    .coef[::-1]
)


@summing_kernel
def _normal_density_and_tail(limits: Floats) -> tuple[Floats, Floats]:
    """Return the standard normal density at each z of ``limits``, and the chance of exceeding |z|.

    Plain arithmetic on plain arrays lets the loop use vector instructions, which exp and erfc do
    not. So exp(-z² / 2) is the Taylor series of exp(-z² / 512), squared eight times, and the tail
    is the density times a polynomial for Mills' ratio.
    """
    densities, tails = np.zeros(len(limits)), np.zeros(len(limits))
    for i in range(len(limits)):
        z = abs(limits[i]) if abs(limits[i]) < _MAX_Z else _MAX_Z
        x, t = z * z / -512, 1 / (1 + z / 4)
        series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))
        density = 1 + x * (1 + x * series)
        for _ in range(8):
            density *= density
        density *= 1 / math.sqrt(2 * math.pi)
        ratio = 0.0
        for power in range(len(_MILLS_COEFFICIENTS)):
            ratio = ratio * t + _MILLS_COEFFICIENTS[power]
        densities[i], tails[i] = density, density * ratio
    return densities, tails


@summing_kernel
def cell_terms(cells: np.ndarray, model: SignalModel) -> np.ndarray:
    """Return the `TERMS` of each cell: its probability P under a model, and log P's derivatives."""
    terms, limits = np.empty(len(cells), TERMS), np.zeros(2 * len(cells))  # Each a, then its b.
    width = 1 / model.sigma  # Of a code, in sigmas.
    for i in range(len(cells)):
        cell = cells[i]
        k = np.uint32(cell["knot_time"])
        rise = model.level[k + np.uint64(1)] - model.level[k]
        level = model.level[k] + (cell["knot_time"] - k) * rise
        terms[i]["distance"] = distance = cell["code"] - level - model.pattern[cell["sample"]]
        a = (distance - 0.5) * width
        a = a if a < _WINSORISING_SIGMAS else _WINSORISING_SIGMAS
        a = a if a > -_WINSORISING_SIGMAS - width else -_WINSORISING_SIGMAS - width
        limits[2 * i], limits[2 * i + 1] = a, a + width
    densities, tails = _normal_density_and_tail(limits)
    for i in range(len(cells)):
        a, density_a, tail_a = limits[2 * i], densities[2 * i], tails[2 * i]
        b, density_b, tail_b = limits[2 * i + 1], densities[2 * i + 1], tails[2 * i + 1]
        probability = abs(tail_a - tail_b) if a * b > 0 else 1 - tail_a - tail_b
        # A step in the mean lowers a and b alike, and one in the scale multiplies both. With
        # phi'(z) = -z phi(z), every derivative of log P follows from phi(a) / P and phi(b) / P.
        inverse = 1 / probability
        ratio_a, ratio_b = density_a * inverse, density_b * inverse
        by_mean, by_scale = ratio_a - ratio_b, b * ratio_b - a * ratio_a
        term = terms[i]
        term["probability"], term["by_mean"], term["by_scale"] = probability, by_mean, by_scale
        term["mean_mean"] = by_mean * by_mean + by_scale
        term["mean_scale"] = by_mean * by_scale + a * a * ratio_a - b * b * ratio_b
        term["scale_scale"] = by_scale * by_scale - a * a * a * ratio_a + b * b * b * ratio_b
    return terms


@summing_kernel
def _cholesky_solve(matrix: Floats, columns: Floats) -> None:
    """Overwrite ``columns`` with the solution x of ``matrix @ x = columns``, by Cholesky's method.

    The matrix is positive definite, and only its lower triangle is read. The forward substitution
    is done during the factorisation, and the factor's diagonal is kept as its reciprocal. Pivots
    are kept above 0, so a direction that the data do not determine gives a huge value, not an
    error.
    """
    size, column_count = columns.shape
    factor = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = 1 / math.sqrt(max(value, 1e-12)) if i == j else value * factor[j, j]
            for c in range(column_count if i == j or value else 0):
                if i == j:
                    columns[i, c] *= factor[i, i]
                else:
                    columns[i, c] -= factor[i, j] * columns[j, c]
    for i in range(size - 1, -1, -1):
        for c in range(column_count):
            columns[i, c] *= factor[i, i]
        for j in range(i):
            for c in range(column_count):
                columns[j, c] -= factor[i, j] * columns[i, c]


@summing_kernel
def histogram(
    counts: Floats, knot_time: Floats, model: SignalModel
) -> tuple[np.ndarray, np.ndarray, Ints]:
    """Bin one block's counts, (scan, sample), by segment, sample position and code.

    The fit then evaluates each cell once, which is several times quicker than evaluating each
    sample. A segment ends at a knot, after `SEGMENT_LENGTH`, or when the level of the approximate
    ``model`` has moved by `_MAX_SEGMENT_RISE`. Only the cells that are occupied are made.

    Returns the `SEGMENT` records, the `CELL` records, and each sample's cell as (scan, sample).
    """
    scans, samples = counts.shape
    segments, cells = np.empty(scans, SEGMENT), np.empty(scans * samples, CELL)
    cell_of = np.zeros((scans, samples), np.int64)
    # One more than the index of the latest cell of each position and code; 0 if there is none.
    latest_cell = np.zeros((samples, _HISTOGRAM_CODES), np.int64)
    lowest_code = np.zeros(samples)
    segment = cell_count = i = 0
    while i < scans:
        k = int(knot_time[i])
        rise = model.level[k + 1] - model.level[k]
        end_time = min(knot_time[i] + min(_MAX_SEGMENT_RISE / abs(rise), SEGMENT_LENGTH), k + 1)
        for s in range(samples):
            centre = model.level[k] + (knot_time[i] - k) * rise + model.pattern[s]
            lowest_code[s] = np.floor(centre) - _HISTOGRAM_CODES // 2
        first_scan, first_cell, time_sum = i, cell_count, 0.0
        while i < scans and (i == first_scan or knot_time[i] < end_time):
            row = np.uint64(i)
            for s in range(samples):
                above_lowest = counts[row, s] - lowest_code[s]
                code = np.uint32(min(max(above_lowest, 0.0), _HISTOGRAM_CODES - 1.0))
                index = latest_cell[s, code] - 1
                if index < first_cell:  # The code is new to this segment.
                    index = cell_count
                    cell_count += 1
                    latest_cell[s, code] = cell_count
                    cell = cells[index]
                    cell["sample"], cell["code"], cell["count"] = s, lowest_code[s] + code, 0.0
                cells[np.uint64(index)]["count"] += 1
                cell_of[row, s] = index
            time_sum += knot_time[i]
            i += 1
        for index in range(first_cell, cell_count):
            cells[index]["knot_time"] = time_sum / (i - first_scan)
        segments[segment]["knot_time"] = time_sum / (i - first_scan)
        segments[segment]["share"] = (i - first_scan) / scans
        segments[segment]["end"] = cell_count
        segment += 1
    return segments[:segment], cells[:cell_count], cell_of


@summing_kernel
def maximise(
    segments: np.ndarray, cells: np.ndarray, start: SignalModel, hold_sigma: bool | np.bool_
) -> LikelihoodMaximum:
    """Maximise the likelihood of one block's `histogram` by Newton's method, from ``start``.

    Each iteration solves information @ step = score, and shortens the step if it is too long. With
    ``hold_sigma`` only level and pattern are fitted, which gives a point of the profile likelihood.
    The search fails to converge if sigma heads for 0, as when all samples are on one code.
    """
    level, pattern, sigma = start.level.copy(), start.pattern.copy(), start.sigma
    knots, samples = len(level), len(pattern)
    scale = knots + samples  # The index of the last parameter.
    information, step = np.zeros((scale + 1, scale + 1)), np.zeros((scale + 1, 1))
    score, curvature = np.zeros(scale + 1), np.zeros(samples)
    pattern_score, pattern_scale = score[knots:], information[scale, knots:]
    steps, converged = 0, False
    while True:
        model = SignalModel(level, pattern, sigma)
        terms = cell_terms(cells, model)
        if converged or steps == _MAX_STEPS or (steps and not sigma > _MIN_SIGMA):
            return LikelihoodMaximum(model, information, terms, converged)
        for i in range(scale + 1):
            score[i] = 0.0
            for j in range(i + 1):
                information[i, j] = DAMPING if i == j else 0.0
        first_cell = np.uint64(0)
        for segment in segments:
            by_mean = by_scale = mean_mean = mean_scale = scale_scale = 0.0
            for index in range(first_cell, segment["end"]):
                sample, count, term = cells[index]["sample"], cells[index]["count"], terms[index]
                by_mean += count * term["by_mean"]
                by_scale += count * term["by_scale"]
                mean_scale += count * term["mean_scale"]
                scale_scale += count * term["scale_scale"]
                pattern_score[sample] += count * term["by_mean"]
                pattern_scale[sample] += count * term["mean_scale"]
                curvature[sample] += count * term["mean_mean"]
            first_cell = segment["end"]
            # The chain rule through mean = (1 - w) level[k] + w level[k + 1] + pattern[s].
            k = int(segment["knot_time"])
            w = segment["knot_time"] - k
            for s in range(samples):
                information[knots + s, knots + s] += curvature[s]
                information[knots + s, k] += (1 - w) * curvature[s]
                information[knots + s, k + 1] += w * curvature[s]
                mean_mean += curvature[s]
                curvature[s] = 0.0
            score[k] += (1 - w) * by_mean
            score[k + 1] += w * by_mean
            score[scale] += by_scale
            information[k, k] += (1 - w) ** 2 * mean_mean
            information[k + 1, k] += w * (1 - w) * mean_mean
            information[k + 1, k + 1] += w * w * mean_mean
            information[scale, k] += (1 - w) * mean_scale
            information[scale, k + 1] += w * mean_scale
            information[scale, scale] += scale_scale
        if hold_sigma:  # An effectively infinite curvature makes the step in the scale 0.
            score[scale], information[scale, scale] = 0.0, 1e30
        for i in range(scale + 1):
            step[i, 0] = score[i]
        _cholesky_solve(information, step)
        decrement, shortening = 0.0, max(1.0, abs(step[scale, 0]) / _MAX_SCALE_STEP)
        for i in range(scale + 1):
            decrement += step[i, 0] * score[i]
            shortening = max(
                shortening,
                abs(step[i, 0]) / (_MAX_MEAN_STEP_SIGMAS + _MAX_MEAN_STEP_COUNTS / sigma),
            )
        sigma /= 1 + step[scale, 0] / shortening
        for k in range(knots):
            level[k] += step[k, 0] / shortening * sigma
        for s in range(samples):
            pattern[s] += step[knots + s, 0] / shortening * sigma
        steps, converged = steps + 1, decrement < _CONVERGED_DECREMENT and shortening == 1


def fit_blocks(
    blocks: BatchedBlocks, selected: Bools, models: SignalModels, residuals: Floats, scores: Floats
) -> LikelihoodResults:
    """Fit the ``selected`` blocks by maximum likelihood, and overwrite their rows of three arrays.

    ``models`` holds the starting values, and receives the fitted ones. ``residuals``, (block,
    batch), receives each batch's mean analogue distance from the level, and ``scores``, (block,
    batch, parameter), the gradient of each batch's log-likelihood. Blocks that are not selected
    keep their rows, have no segments, and have the identity matrix as their covariance.
    """
    scans = len(blocks.knot_time)
    results = LikelihoodResults(
        segments=np.empty(scans, SEGMENT),
        segment_edges=np.zeros(len(selected) + 1, np.int64),
        covariance=np.tile(np.eye(scores.shape[2]), (len(selected), 1, 1)),
        diagnostics=np.zeros(len(selected), DIAGNOSTICS),
        high_noise_log_ratios=np.zeros(scans),
        outliers=np.zeros(scans, bool),
    )
    if selected.any():
        fit_each(blocks, selected, models, residuals, scores, results)
    return results


@summing_kernel
def fit_each(
    blocks: BatchedBlocks,
    selected: Bools,
    models: SignalModels,
    residuals: Floats,
    scores: Floats,
    results: LikelihoodResults,
) -> None:
    """Bin, fit and diagnose each selected block: the compiled loop of `fit_blocks`.

    It is a function of its own so that nothing is compiled if no block needs a likelihood fit.
    """
    samples, knots, scale = blocks.counts.shape[1], blocks.knots, scores.shape[2] - 1
    for block in range(len(selected)):
        covariance, first_segment = results.covariance[block], results.segment_edges[block]
        results.segment_edges[block + 1] = first_segment
        if not selected[block]:
            continue
        first, end = blocks.edges[block], blocks.edges[block + 1]
        start = SignalModel(models.level[block], models.pattern[block], models.sigma[block])
        segments, cells, cell_of = histogram(
            blocks.counts[first:end], blocks.knot_time[first:end], start
        )
        model, information, terms, converged = maximise(segments, cells, start, np.bool_(False))
        _cholesky_solve(information, covariance)  # The identity becomes the inverse.
        for i in range(len(segments)):
            results.segments[first_segment + i] = segments[i]
        results.segment_edges[block + 1] += len(segments)
        diagnostics = results.diagnostics[block]
        diagnostics["converged"], models.sigma[block] = converged, model.sigma
        for k in range(knots):  # The arrays of ``start`` are views into ``models``.
            start.level[k] = model.level[k]
        for s in range(samples):
            start.pattern[s] = model.pattern[s]
            # An analogue sample would add exactly 1 to this information.
            diagnostics["effective_samples"] += information[knots + s, knots + s]
        _diagnose_scale(cells, terms, covariance[scale], knots, diagnostics)
        _sum_by_batch_and_scan(
            cells, terms, cell_of, blocks.batch_edges[block], model.sigma,
            residuals[block], scores[block],
            results.high_noise_log_ratios[first:], results.outliers[first:],
        )  # fmt: skip


@summing_kernel
def _diagnose_scale(
    cells: np.ndarray, terms: np.ndarray, scale_covariance: Floats, knots: int, diagnostics: np.void
) -> None:
    """Fill in the `DIAGNOSTICS` that show whether many samples determine sigma, or only a few.

    A sample's influence on the scale is its score times ``scale_covariance``, which is the scale's
    row of the inverse information. The samples on a third code are counted too.
    """
    third_codes = total = largest = 0.0
    for i in range(len(cells)):
        cell, term = cells[i], terms[i]
        k = np.uint32(cell["knot_time"])
        w = cell["knot_time"] - k
        with_mean = (1 - w) * scale_covariance[k] + w * scale_covariance[k + np.uint64(1)]
        with_mean += scale_covariance[np.uint64(knots) + cell["sample"]]
        square = (term["by_mean"] * with_mean + term["by_scale"] * scale_covariance[-1]) ** 2
        total, largest = total + cell["count"] * square, max(largest, square)
        third_codes += cell["count"] if abs(term["distance"]) >= 1 else 0.0
    diagnostics["third_codes"] = third_codes
    diagnostics["sum_squared_influence"], diagnostics["max_squared_influence"] = total, largest


@summing_kernel
def _sum_by_batch_and_scan(
    cells: np.ndarray,
    terms: np.ndarray,
    cell_of: Ints,
    batch_edges: Ints,
    sigma: float,
    residuals: Floats,
    scores: Floats,
    high_noise_log_ratios: Floats,
    outliers: Bools,
) -> None:
    """Fill the last four arrays from the ``terms`` of a fitted block, in one pass over its samples.

    Each batch gets its mean residual, in counts, and its score, for the sandwich covariance. Each
    scan gets the log of the ratio of its burst's likelihood under high noise to that under the fit,
    for the CUSUM test, and is marked if it has a sample beyond `_OUTLIER_SIGMAS`.
    """
    samples = cell_of.shape[1]
    knots = scores.shape[1] - samples - 1
    # High noise dithers the ADC, so the probability of a count is a Gaussian density.
    high_variance = max(_HIGH_NOISE_FACTOR * sigma, SIGMA_WITH_GAUSSIAN_COUNTS) ** 2 + 1 / 12
    log_normalisation = -samples / 2 * math.log(2 * math.pi * high_variance)
    for batch in range(len(residuals)):
        score, pattern_score, total = scores[batch], scores[batch, knots:], 0.0
        for s in range(samples):
            pattern_score[s] = 0.0
        for i in range(np.uint64(batch_edges[batch]), np.uint64(batch_edges[batch + 1])):
            by_mean = by_scale = max_square = squares = 0.0
            likelihood = least = 1.0  # The product and the least of the samples' probabilities.
            for s in range(samples):
                term = terms[np.uint64(cell_of[i, s])]
                pattern_score[s] += term["by_mean"]
                by_mean += term["by_mean"]
                by_scale += term["by_scale"]
                square = term["distance"] ** 2
                max_square = max(max_square, square)
                squares = squares + min(square, _MAX_HIGH_NOISE_Z_SQUARED * high_variance)
                likelihood = likelihood * term["probability"]
                least = min(least, term["probability"])
            knot_time = cells[np.uint64(cell_of[i, 0])]["knot_time"]
            k = np.uint32(knot_time)
            score[k] += (1 + k - knot_time) * by_mean
            score[k + np.uint64(1)] += (knot_time - k) * by_mean
            pattern_score[samples] += by_scale  # The scale follows the pattern.
            total += by_mean
            outliers[i] = max_square > (_OUTLIER_SIGMAS * sigma + 0.5) ** 2
            likelihood *= _BIT_FLIP_PROBABILITY / least if least < _BIT_FLIP_PROBABILITY else 1.0
            high_noise_log_ratios[i] = (
                log_normalisation
                - squares / (2 * high_variance)
                - math.log(max(likelihood, 1e-300))
            )
        # The derivative by the mean is a sample's expected analogue residual, in sigmas.
        batch_scans = max(batch_edges[batch + 1] - batch_edges[batch], 1)
        residuals[batch] = total * sigma / (samples * batch_scans)
