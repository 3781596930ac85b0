"""The score and Fisher information of the widths of the ADC's codes, given each block's fit.

A code that is too wide holds more samples than the fitted Gaussian model expects. The likelihood of
the counts is therefore extended by the position of each threshold between two codes, and is
differentiated at the ideal ADC, as in a score test. With P the probability of a code and g its
gradient, a sample on that code adds g / P to the *score*, and n samples add n g g' / P, summed over
the codes, to the expected (Fisher) *information*.

The model's own *parameters* are nuisance parameters here: the level at each knot, the pattern, and
the *scale*, which is the relative change of 1 / sigma. What a change in them would explain equally
well is projected out, which leaves the efficient score. `dnl_evidence` calls this module.

Threshold j of a block lies between its codes ``lowest_code + j`` and the next. ``knot_time`` is a
scan's time in knot spacings, and a *segment* is a run of scans whose level is taken as constant.
"""

import math

import numpy as np

from calnoise.kernels.jit import summing_kernel
from calnoise.kernels.types import Floats
from calnoise.noise.digitisation.kernels.model import (
    DAMPING,
    SEGMENT_LENGTH,
    BatchedBlocks,
    SignalModel,
    SignalModels,
)

CODE_RANGE = np.dtype([(name, "i8") for name in ("lowest_code", "code_count", "knot_refinement")])
"""A block's lowest code; its number of codes, which is 0 if it is to be skipped; and how many times
closer than the model's its knots are to be. The codes must reach four sigmas and two codes beyond
every mean, since the kernel does not check its indices."""

# Empirical; sigmas. A sample is in the tail if all of its code is further than this from the mean.
# Nearer in, heavy tails hardly differ from Gaussian ones; further out, an orbit has too few
# samples. It must stay below the four sigmas that a `CODE_RANGE` covers.
TAIL_SIGMAS = 3.5

# Empirical; sigmas. Thresholds further from the mean are left out. With a higher value one outlier
# would seem to move a threshold far; with a lower one, information would be lost.
_MAX_THRESHOLD_SIGMAS = 2.75

# Empirical; sigmas. A rise of the level within a segment up to this can be treated as additional
# Gaussian noise. A larger rise would misfit, which looks like DNL; a smaller one costs time.
_MAX_SEGMENT_RISE_SIGMAS = 1.0


@summing_kernel
def width_scores(
    blocks: BatchedBlocks, models: SignalModels, code_ranges: np.ndarray
) -> tuple[Floats, Floats, Floats]:
    """Return each block's efficient score and information for the widths of its codes.

    They are first summed for the thresholds. The nuisance parameters are then eliminated, and the
    result is transformed from thresholds to widths.

    Returns
    -------
    scores
        One number for each code of each block, one block after the other.
    informations
        Each block's (code, code) matrix, flattened, one block after the other.
    tails : (block, 2)
        The observed and the expected number of samples beyond `TAIL_SIGMAS`.
    """
    code_offset = pair_offset = 0
    for block in range(len(code_ranges)):
        codes = code_ranges[block]["code_count"]
        code_offset, pair_offset = code_offset + codes, pair_offset + codes * codes
    scores, informations = np.zeros(code_offset), np.zeros(pair_offset)
    tails = np.zeros((len(code_ranges), 2))
    code_offset = pair_offset = 0
    for block in range(len(code_ranges)):
        code_range, first, end = code_ranges[block], blocks.edges[block], blocks.edges[block + 1]
        codes = code_range["code_count"]
        if not codes:
            continue
        # The lower triangle of ``sums`` is the information in the parameters and then in the
        # thresholds, and its last row is the score.
        parameters = (blocks.knots - 1) * code_range["knot_refinement"] + blocks.counts.shape[1] + 2
        size = parameters + codes
        sums = np.zeros((size + 1, size + 1))
        model = SignalModel(models.level[block], models.pattern[block], models.sigma[block])
        _sum_threshold_derivatives(
            blocks.counts[first:end], blocks.knot_time[first:end], model, code_range,
            sums, tails[block],
        )  # fmt: skip

        # Gaussian elimination of the parameters leaves the Schur complement for the thresholds.
        for a in range(parameters):
            inverse, column = 1 / max(sums[a, a] + DAMPING, 1e-12), sums[a]
            for b in range(a + 1, size + 1):
                column[b] = sums[b, a]
                if column[b]:
                    row, factor = sums[b], column[b] * inverse
                    for c in range(np.uint64(a + 1), np.uint64(b + 1)):
                        row[c] -= factor * column[c]
        # Widening a code raises every threshold above it, so the derivatives by the widths are
        # cumulative sums of those by the thresholds, from the top down.
        score, information = 0.0, informations[pair_offset:]
        for a in range(codes - 1, -1, -1):
            score += sums[size, parameters + a]
            scores[code_offset + a], row_sum = score, 0.0
            for b in range(codes - 1, -1, -1):
                row_sum += sums[parameters + max(a, b), parameters + min(a, b)]
                higher_rows = information[(a + 1) * codes + b] if a + 1 < codes else 0.0
                information[a * codes + b] = row_sum + higher_rows
        code_offset, pair_offset = code_offset + codes, pair_offset + codes * codes
    return scores, informations, tails


@summing_kernel
def _sum_threshold_derivatives(
    counts: Floats,
    knot_time: Floats,
    model: SignalModel,
    code_range: np.void,
    sums: Floats,
    tails: Floats,
) -> None:
    """Add one block's score and information, in its parameters and thresholds, to ``sums``.

    For each segment and sample position, the histogram of the codes is compared with the Gaussian
    probabilities. Codes beyond `_MAX_THRESHOLD_SIGMAS` are merged into the outermost ones. The
    observed and expected numbers of samples in the tails are added to ``tails`` on the way.
    `width_scores` describes the layout of both arrays.
    """
    scans, samples = counts.shape
    refinement, lowest_code = code_range["knot_refinement"], code_range["lowest_code"]
    score = sums[len(sums) - 1]
    scale = len(sums) - code_range["code_count"] - 2  # The index of the last parameter.
    histogram = np.zeros(len(sums))  # Working space for the number of samples on each code.
    start = 0
    while start < scans:
        # The next segment: scans from start to stop, at the mean fraction w past refined knot k.
        k = int(knot_time[start] * refinement)
        rise = (model.level[k // refinement + 1] - model.level[k // refinement]) / refinement
        level = model.level[k // refinement] + k % refinement * rise - lowest_code
        length = min(_MAX_SEGMENT_RISE_SIGMAS * model.sigma / abs(rise), SEGMENT_LENGTH)
        end_time = min(knot_time[start] * refinement + length, k + 1)
        stop, w = start, 0.0
        while stop < scans and (stop == start or knot_time[stop] * refinement < end_time):
            w += knot_time[stop] * refinement - k
            stop += 1
        w /= stop - start
        sweep = rise * refinement * (knot_time[stop - 1] - knot_time[start])
        sigma = math.sqrt(model.sigma**2 + sweep**2 / 12)  # A ramp has the variance sweep² / 12.
        for s in range(samples):
            mean = level + w * rise + model.pattern[s]
            low_tail = math.floor(mean - TAIL_SIGMAS * sigma - 0.5)
            high_tail = math.ceil(mean + TAIL_SIGMAS * sigma + 0.5)
            for code in range(low_tail, high_tail + 1):
                histogram[code] = 0.0
            for i in range(start, stop):
                histogram[np.uint32(min(max(counts[i, s] - lowest_code, low_tail), high_tail))] += 1
            tails[0] += histogram[low_tail] + histogram[high_tail]
            for distance in (mean - low_tail - 0.5, high_tail - 0.5 - mean):
                tails[1] += (stop - start) * math.erfc(distance / sigma / math.sqrt(2)) / 2
            first = math.floor(mean - _MAX_THRESHOLD_SIGMAS * sigma + 0.5)
            last = math.floor(mean + _MAX_THRESHOLD_SIGMAS * sigma + 0.5)
            for code in range(low_tail, first):
                histogram[first] += histogram[code]
            for code in range(last + 1, high_tail + 1):
                histogram[last] += histogram[code]
            # A code's probability depends on the mean, the scale, and its lower and upper threshold
            # (``edge``). Each threshold's sums are begun by the code below it, carried over in the
            # ``edge_`` variables, and completed by the code above.
            mean_score = scale_score = mean_mean = mean_scale = scale_scale = 0.0
            edge_score = edge_mean = edge_scale = edge_edge = 0.0
            z_below = density_below = cumulative_below = 0.0
            pattern_index = scale - samples + s
            for code in range(first, last + 1):
                z, density, cumulative = (code + 0.5 - mean) / sigma, 0.0, 1.0
                if code < last:
                    density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
                    cumulative = math.erfc(-z / math.sqrt(2)) / 2
                observed, weight = (  # The samples on this code, and all samples, each over P.
                    histogram[code] / (cumulative - cumulative_below),
                    (stop - start) / (cumulative - cumulative_below),
                )
                by_mean, by_scale = density_below - density, z * density - z_below * density_below
                by_lower, by_upper = -density_below / sigma, density / sigma
                mean_score += observed * by_mean
                scale_score += observed * by_scale
                mean_mean += weight * by_mean * by_mean
                mean_scale += weight * by_mean * by_scale
                scale_scale += weight * by_scale * by_scale
                edge, edge_mean = scale + code, edge_mean + weight * by_lower * by_mean
                score[edge] += edge_score + observed * by_lower
                sums[edge, k] += (1 - w) * edge_mean
                sums[edge, k + 1] += w * edge_mean
                sums[edge, pattern_index] += edge_mean
                sums[edge, scale] += edge_scale + weight * by_lower * by_scale
                sums[edge, edge] += edge_edge + weight * by_lower * by_lower
                sums[edge + 1, edge] += weight * by_lower * by_upper
                edge_score, edge_edge = observed * by_upper, weight * by_upper * by_upper
                edge_mean, edge_scale = weight * by_upper * by_mean, weight * by_upper * by_scale
                z_below, density_below, cumulative_below = z, density, cumulative
            # The chain rule through mean = (1 - w) level[k] + w level[k + 1] + pattern[s].
            indices, shares = (k, k + 1, pattern_index), (1 - w, w, 1.0)
            for a in range(3):
                score[indices[a]] += shares[a] * mean_score
                sums[scale, indices[a]] += shares[a] * mean_scale
                for b in range(a + 1):
                    sums[indices[a], indices[b]] += shares[a] * shares[b] * mean_mean
            score[scale] += scale_score
            sums[scale, scale] += scale_scale
        start = stop
