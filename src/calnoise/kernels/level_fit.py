"""Fit the analogue level, burst pattern and total sigma under a block of rounded counts.

A sample is Gaussian about ``mean = level(place) + pattern[sample]``, where ``place`` is its scan's
time in knot spacings. A count stands for the interval of half a count about it, so its chance is

    P = Phi(b) - Phi(a),   a = (count - 1/2 - mean) / sigma,   b = a + 1 / sigma.

A vector over the *parameters* holds the knots, then the pattern, and last the *scale*. Means move
in units of sigma, and the scale is the relative change of 1 / sigma. The log-likelihood is concave
in those units, so Newton's method needs no more than a limit on its step.

Batch ``b`` is the scans from ``edges[b]`` up to ``edges[b + 1]``. Indices are cast to unsigned in
the inner loops, which spares numba's check for a negative index.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from calnoise.kernels.jit import kernel, summing_kernel
from calnoise.kernels.types import Floats, Ints

# A segment is a run of scans over which the level is taken as steady. It has a mean place, a share
# of the block's scans, and the cells from the end of the segment before up to its own ``end``.
SEGMENT = np.dtype([("place", "f8"), ("share", "f8"), ("end", "u8")])
# A cell counts how often one code occurs at one sample position in one segment.
CELL = np.dtype([("place", "f8"), ("sample", "u8"), ("code", "f8"), ("count", "f8")])
# What one count of a cell says of the model: its distance from the mean, its chance P, the two
# slopes of log P, and the three second derivatives of -log P.
_SLOPES, _CURVATURES = ("by_mean", "by_scale"), ("mean_mean", "mean_scale", "scale_scale")
TERMS = np.dtype([(name, "f8") for name in ("distance", "chance", *_SLOPES, *_CURVATURES)])

_CODES = 32  # Codes told apart about a segment's level; the fit runs only for sigma near 1 or less.
_SEGMENT_RISE = 0.08  # Counts. Taking such a rise as steady adds just 0.0005 to sigma squared.
_SEGMENT_LENGTH = 0.335  # Knot spacings. With three segments to a span, the fit sees its slope.
_DAMPING = 1e-3  # Holds knots with no data, and the offset that level and pattern share.
_MAX_STEPS = 40  # A fit that has a maximum reaches it in a few steps.
_CONVERGED = 0.05  # The squared length of the last step, in standard errors.
_SMALLEST_SIGMA = 0.02  # Counts. A fit that gets here is on its way to 0, and has no maximum.
_STRAY = 5.5  # Sigmas; Gaussian noise gets there once in 2,500 blocks of 1000 scans.
_FARTHEST_PULL = 8.0  # Sigmas. A count beyond this pulls no harder, so that one cannot ruin a fit.
_FAR = 12.0  # Sigmas. The normal tail is taken as constant from here on.


class Model(NamedTuple):
    """The analogue signal under a block, in counts."""

    level: Floats  # At each knot; it is straight between them.
    pattern: Floats  # The offset of each sample of a burst.
    sigma: float  # Of the noise and the scan offsets together.


class Maximum(NamedTuple):
    """The end of a search for the greatest likelihood."""

    model: Model
    information: Floats  # The lower triangle of the second derivatives of -log likelihood.
    terms: np.ndarray  # The `TERMS` of each cell.
    converged: bool


class Influence(NamedTuple):
    """What the parts of a block contribute to a likelihood fit."""

    scores: Floats  # (batch, parameter): the slope of each batch's log-likelihood.
    residuals: Floats  # Each batch's mean distance from the level, as the likelihood sees it.
    strays: Ints  # The scans with a count that Gaussian noise would not give.
    third_codes: int  # The number of counts that are neither of the two codes next to their mean.


def _mills_ratio(t: Floats) -> Floats:
    """Return the normal tail over the density, at z = 4 / t - 4."""
    ratios = [math.erfc(z / math.sqrt(2)) * math.exp(z * z / 2) for z in 4 / t - 4]
    return np.array(ratios) * math.sqrt(math.pi / 2)


# That ratio as a polynomial in t, highest power first: good to 1e-7 up to _FAR.
_MILLS = tuple(
    Chebyshev.interpolate(_mills_ratio, 10, [4 / (4 + _FAR), 1]).convert(kind=Polynomial).coef[::-1]
)


@summing_kernel
def _normal(z: float) -> tuple[float, float]:
    """Return the density at z and the tail beyond |z|.

    Plain arithmetic lets the loop that calls this use vector instructions; exp and erfc do not.
    So exp(-z^2 / 2) is the Taylor series of exp(-z^2 / 512), squared eight times.
    """
    z = abs(z) if abs(z) < _FAR else _FAR
    x, t = z * z / -512, 1 / (1 + z / 4)
    density = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    for _ in range(8):
        density *= density
    density *= 1 / math.sqrt(2 * math.pi)
    ratio = 0.0
    for coefficient in _MILLS:
        ratio = ratio * t + coefficient
    return density, density * ratio


@summing_kernel
def _cell_terms(cells: np.ndarray, model: Model) -> np.ndarray:
    """Return the `TERMS` of each cell."""
    terms, distances = np.empty(len(cells), TERMS), np.empty(len(cells))
    for i in range(len(cells)):
        cell = cells[i]
        k = np.uint64(cell["place"])
        rise = model.level[k + np.uint64(1)] - model.level[k]
        level = model.level[k] + (cell["place"] - k) * rise
        distances[i] = cell["code"] - level - model.pattern[cell["sample"]]
    width = 1 / model.sigma
    for i in range(len(cells)):
        a = (distances[i] - 0.5) * width
        a = a if a < _FARTHEST_PULL else _FARTHEST_PULL
        a = a if a > -_FARTHEST_PULL - width else -_FARTHEST_PULL - width
        b = a + width
        density_a, tail_a = _normal(a)
        density_b, tail_b = _normal(b)
        chance = abs(tail_a - tail_b) if a * b > 0 else 1 - tail_a - tail_b
        # A step in the mean lowers a and b alike, and one in the scale multiplies both. With
        # phi'(z) = -z phi(z), every derivative of log P follows from phi(a) / P and phi(b) / P.
        inverse = 1 / chance
        at_a, at_b = density_a * inverse, density_b * inverse
        by_mean, by_scale = at_a - at_b, b * at_b - a * at_a
        term = terms[i]
        term["distance"], term["chance"] = distances[i], chance
        term["by_mean"], term["by_scale"] = by_mean, by_scale
        term["mean_mean"] = by_mean * by_mean + by_scale
        term["mean_scale"] = by_mean * by_scale + a * a * at_a - b * b * at_b
        term["scale_scale"] = by_scale * by_scale - a * a * a * at_a + b * b * b * at_b
    return terms


@kernel
def solve(matrix: Floats, rows: Floats) -> Floats:
    """Return ``rows`` times the inverse of a positive definite matrix, from its lower triangle.

    This is Cholesky's method, with the factor's diagonal kept as its reciprocal. A pivot is never
    let fall to 0, so a direction that the data do not fix gives a huge answer and no error.
    """
    size = len(matrix)
    factor, result = np.empty((size, size)), np.empty(rows.shape)
    for i in range(size):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = 1 / math.sqrt(max(value, 1e-12)) if i == j else value * factor[j, j]
    for r in range(len(rows)):
        for i in range(size):
            value = rows[r, i]
            for k in range(i):
                value -= factor[i, k] * result[r, k]
            result[r, i] = value * factor[i, i]
        for i in range(size - 1, -1, -1):
            value = result[r, i]
            for k in range(i + 1, size):
                value -= factor[k, i] * result[r, k]
            result[r, i] = value * factor[i, i]
    return result


@kernel
def least_squares(counts: Floats, place: Floats, edges: Ints, knots: int) -> tuple[Model, Floats]:
    """Return the least-squares model, and each batch's mean residual.

    The level is fitted to the burst means, and the pattern is each position's mean about them.
    Sigma is the root mean square of what is left, so it includes the rounding.
    """
    scans, samples = counts.shape
    normal, projection = np.zeros((knots, knots)), np.zeros((1, knots))
    burst_means, pattern = np.empty(scans), np.zeros(samples)
    origin = counts[0, 0]  # Taken off every count, so that the squares lose no digits.
    squares = mean = 0.0
    for i in range(scans):
        total = square = 0.0
        for s in range(samples):
            value = counts[i, s] - origin
            pattern[s] += value
            total += value
            square += value * value
        burst_means[i] = total / samples
        mean += burst_means[i]
        squares += square - total * burst_means[i]
        # The normal equations of burst_mean = (1 - w) level[k] + w level[k + 1].
        k = int(place[i])
        w = place[i] - k
        normal[k, k] += (1 - w) ** 2
        normal[k + 1, k] += w * (1 - w)
        normal[k + 1, k + 1] += w * w
        projection[0, k] += (1 - w) * burst_means[i]
        projection[0, k + 1] += w * burst_means[i]
    for k in range(knots - 1):  # A knot with no data follows its neighbours.
        normal[k, k] += _DAMPING
        normal[k + 1, k] -= _DAMPING
        normal[k + 1, k + 1] += _DAMPING
    level, residuals = solve(normal, projection)[0], np.empty(len(edges) - 1)
    for batch in range(len(residuals)):
        total = 0.0
        for i in range(edges[batch], edges[batch + 1]):
            k = int(place[i])
            residual = burst_means[i] - level[k] - (place[i] - k) * (level[k + 1] - level[k])
            squares += samples * residual * residual
            total += residual
        residuals[batch] = total / (edges[batch + 1] - edges[batch])
    for k in range(knots):
        level[k] += origin
    for s in range(samples):
        pattern[s] = pattern[s] / scans - mean / scans
        squares -= scans * pattern[s] ** 2
    return Model(level, pattern, math.sqrt(max(squares, 0.0) / (scans * samples))), residuals


@kernel
def histogram(counts: Floats, place: Floats, model: Model) -> tuple[np.ndarray, np.ndarray, Ints]:
    """Return a block's segments, its cells, and the cell of each count as (scan, sample).

    The fit then takes each cell once, which is several times quicker than taking each count.
    """
    scans, samples = counts.shape
    segments, cells = np.empty(scans, SEGMENT), np.empty(scans * samples, CELL)
    cell_of = np.empty((scans, samples), np.int64)
    latest = np.zeros((samples, _CODES), np.int64)  # One more than the last cell of each code.
    lowest = np.empty(samples)
    segment = used = i = 0
    while i < scans:
        k = int(place[i])
        rise = model.level[k + 1] - model.level[k]
        end = min(place[i] + min(_SEGMENT_RISE / abs(rise), _SEGMENT_LENGTH), k + 1)
        for s in range(samples):
            centre = model.level[k] + (place[i] - k) * rise + model.pattern[s]
            lowest[s] = np.floor(centre) - _CODES // 2
        first_scan, first_cell, total = i, used, 0.0
        while i < scans and (i == first_scan or place[i] < end):
            for s in range(samples):
                code = np.uint64(min(max(counts[i, s] - lowest[s], 0.0), _CODES - 1.0))
                index = latest[s, code] - 1
                if index < first_cell:  # The code is new to this segment.
                    index = used
                    used += 1
                    latest[s, code] = used
                    cell = cells[index]
                    cell["sample"], cell["code"], cell["count"] = s, lowest[s] + code, 0.0
                cells[np.uint64(index)]["count"] += 1
                cell_of[i, s] = index
            total += place[i]
            i += 1
        for index in range(first_cell, used):
            cells[index]["place"] = total / (i - first_scan)
        segments[segment]["place"] = total / (i - first_scan)
        segments[segment]["share"] = (i - first_scan) / scans
        segments[segment]["end"] = used
        segment += 1
    return segments[:segment], cells[:used], cell_of


@kernel
def maximise(segments: np.ndarray, cells: np.ndarray, start: Model, hold_sigma: bool) -> Maximum:
    """Climb to the greatest likelihood by Newton's steps: information @ step = score."""
    level, pattern, sigma = start.level.copy(), start.pattern.copy(), start.sigma
    knots, samples = len(level), len(pattern)
    scale = knots + samples  # The index of the last parameter.
    information, scores = np.empty((scale + 1, scale + 1)), np.empty((1, scale + 1))
    score, curvature = scores[0], np.zeros(samples)
    pattern_score, pattern_scale = score[knots:], information[scale, knots:]
    steps, converged = 0, False
    while True:
        model = Model(level, pattern, sigma)
        terms = _cell_terms(cells, model)
        if converged or steps == _MAX_STEPS or (steps and not sigma > _SMALLEST_SIGMA):
            return Maximum(model, information, terms, converged)
        for i in range(scale + 1):
            score[i] = 0.0
            for j in range(i + 1):
                information[i, j] = _DAMPING if i == j else 0.0
        first = np.uint64(0)
        for segment in segments:
            by_mean = by_scale = mean_mean = mean_scale = scale_scale = 0.0
            for index in range(first, segment["end"]):
                sample, count, term = cells[index]["sample"], cells[index]["count"], terms[index]
                by_mean += count * term["by_mean"]
                by_scale += count * term["by_scale"]
                mean_scale += count * term["mean_scale"]
                scale_scale += count * term["scale_scale"]
                pattern_score[sample] += count * term["by_mean"]
                pattern_scale[sample] += count * term["mean_scale"]
                curvature[sample] += count * term["mean_mean"]
            first = segment["end"]
            # The chain rule through mean = (1 - w) level[k] + w level[k + 1] + pattern[s].
            k = int(segment["place"])
            w = segment["place"] - k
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
        if hold_sigma:
            score[scale], information[scale, scale] = 0.0, 1e30
        step = solve(information, scores)[0]
        # The step is shortened to where the quadratic still holds: the scale moves by at most
        # 40 %, and a mean by at most two sigmas and 0.2 count.
        squared_length, shortening = 0.0, max(1.0, abs(step[scale]) / 0.4)
        for i in range(scale + 1):
            squared_length += step[i] * score[i]
            shortening = max(shortening, abs(step[i]) / (2 + 0.2 / sigma))
        sigma /= 1 + step[scale] / shortening
        for k in range(knots):
            level[k] += step[k] / shortening * sigma
        for s in range(samples):
            pattern[s] += step[knots + s] / shortening * sigma
        steps, converged = steps + 1, squared_length < _CONVERGED and shortening == 1


@kernel
def influence(
    cells: np.ndarray, terms: np.ndarray, cell_of: Ints, edges: Ints, model: Model
) -> Influence:
    """Add up the ``terms`` of a fitted model batch by batch, and find the counts that lie far."""
    scans, samples = cell_of.shape
    knots, batches = len(model.level), len(edges) - 1
    scores, residuals = np.zeros((batches, knots + samples + 1)), np.empty(batches)
    strays = np.empty(scans, np.int64)
    stray_count = third_codes = 0
    for batch in range(batches):
        pattern_scores, total = scores[batch, knots:], 0.0
        for i in range(edges[batch], edges[batch + 1]):
            by_mean = by_scale = farthest = 0.0
            for s in range(samples):
                term = terms[np.uint64(cell_of[i, s])]
                pattern_scores[s] += term["by_mean"]
                by_mean += term["by_mean"]
                by_scale += term["by_scale"]
                farthest = max(farthest, abs(term["distance"]))
                third_codes += abs(term["distance"]) >= 1
            place = cells[cell_of[i, 0]]["place"]
            k = int(place)
            scores[batch, k] += (k + 1 - place) * by_mean
            scores[batch, k + 1] += (place - k) * by_mean
            scores[batch, knots + samples] += by_scale
            total += by_mean
            if farthest - 0.5 > _STRAY * model.sigma:
                strays[stray_count] = i
                stray_count += 1
        # The slope in the mean is the expected analogue residual of a count, in sigmas.
        residuals[batch] = total * model.sigma / (samples * (edges[batch + 1] - edges[batch]))
    return Influence(scores, residuals, strays[:stray_count], third_codes)
