"""Hold each block's bursts against bursts drawn from its fitted model; `model` has the terms."""

import math

import numpy as np

from calnoise.kernels.jit import summing_kernel
from calnoise.kernels.model import Blocks, Model, Models
from calnoise.kernels.types import Floats, Ints

_BINS = 48  # Of half a deviation each; the end bins take all that lies further out.
_SHRINKING = 1 / 32
_SCANS_FOR_SHARES = 125  # Spread evenly over a block, they give a code's share to 0.02.


@summing_kernel
def disagreements(
    blocks: Blocks, models: Models, structure: Floats, draws: Ints, normals: np.ndarray
) -> Floats:
    """Return each block's `_disagreement` with so many drawn bursts, as (2, block); 0 for no draws.

    ``normals`` is a row of standard normal numbers, enough for the most draws.
    """
    result = np.zeros((2, len(draws)))
    for block in range(len(draws)):
        if draws[block]:
            first, end = blocks.edges[block], blocks.edges[block + 1]
            model = Model(models.level[block], models.pattern[block], models.sigma[block])
            counts, place = blocks.counts[first:end], blocks.place[first:end]
            found = _burst_histograms(counts, place, model, structure[block], draws[block], normals)
            result[0, block], result[1, block] = _disagreement(found)
    return result


@summing_kernel
def _burst_histograms(
    counts: Floats, place: Floats, model: Model, structure: Floats, draws: int, normals: np.ndarray
) -> Floats:
    """Return histograms as (sum or spread, real or drawn, bin) of the block's and of drawn bursts.

    The sum is that of a burst's counts less its level; the spread is the root of the sum of its
    squares about its own mean, without the pattern. Bursts are drawn from the model, with the
    structure function D(k), out of standard ``normals``, which run through the draws first.
    """
    scans, samples = counts.shape
    # Cholesky's factor of the covariance, sigma^2 - D(k) / 2. The errors of D(k) can make that
    # impossible, and the covariances between samples are then shrunk until it is not.
    factor, variance = np.zeros((samples, samples)), model.sigma**2
    shrunk, sum_variance, a = 1.0, samples * (variance + 1 / 12), 0
    while a < samples:
        own = variance
        for b in range(a):
            value = shrunk * (variance - structure[a - b - 1] / 2) if shrunk > 0 else 0.0
            for k in range(b):
                value -= factor[a, k] * factor[b, k]
            factor[a, b] = value / factor[b, b]
            own -= factor[a, b] ** 2
        factor[a, a] = math.sqrt(max(own, 0.0))
        if own > 0 or shrunk <= 0:
            a += 1
        else:
            shrunk, a = shrunk - _SHRINKING, 0
    for lag in range(1, samples):
        sum_variance += shrunk * (samples - lag) * (2 * variance - structure[lag - 1])
    # Bins of about half a deviation. Sums are whole numbers, so their bins must be whole too.
    per_sum = 1 / max(np.rint(math.sqrt(max(sum_variance, 0.0)) / 2), 1.0)
    per_spread = 2 / math.sqrt((structure[0] / 2 + 1 / 12) / 2)

    result, pattern_sum = np.zeros((2, 2, _BINS)), 0.0
    for s in range(samples):
        pattern_sum += model.pattern[s]
    codes, fractions = np.empty(scans), np.empty(scans)  # Each level's whole part, and the rest.
    for i in range(scans):
        k = int(place[i])
        level = model.level[k] + (place[i] - k) * (model.level[k + 1] - model.level[k])
        codes[i] = np.floor(level)
        fractions[i] = level - codes[i]
    for drawn in range(2):
        bursts = draws if drawn else scans
        # Single precision is ample for a count or two about the level, and twice as quick.
        fraction, row = np.empty(bursts, np.float32), np.empty(bursts, np.float32)
        totals, squares = np.zeros(bursts, np.float32), np.zeros(bursts, np.float32)
        stride = scans / bursts
        for i in range(bursts):
            fraction[i] = fractions[np.uint64((i + 0.5) * stride)]
        for s in range(samples):
            offset = np.float32(model.pattern[s])
            if drawn:
                for i in range(bursts):
                    row[i] = fraction[i] + offset
                for k in range(s + 1):
                    weight, normal = np.float32(factor[s, k]), normals[k * draws :]
                    for i in range(bursts):
                        row[i] += weight * normal[i]
            else:
                for i in range(bursts):
                    row[i] = counts[i, s] - codes[i]
            for i in range(bursts):
                count = np.rint(row[i])
                totals[i] += count
                squares[i] += (count - offset) * (count - offset)
        for i in range(bursts):
            total = totals[i] - pattern_sum
            spread = math.sqrt(max(squares[i] - total * total / samples, 0.0))
            squares[i] = min(spread * per_spread + 0.25, _BINS - 1.0)
            excess = totals[i] - np.rint(samples * fraction[i] + pattern_sum)
            totals[i] = min(max(excess * per_sum + (_BINS // 2 + 0.01), 0.0), _BINS - 1.0)
        for i in range(bursts):
            result[0, drawn, np.uint32(totals[i])] += 1
            result[1, drawn, np.uint32(squares[i])] += 1
    return result


@summing_kernel
def _disagreement(histograms: Floats) -> tuple[float, float]:
    """Return, in standard deviations, how far the worse pair of `_burst_histograms` differs.

    The first figure is from the G-test of all bins, G = 2 sum of n log(n / expected n). The second
    is from the same test of the tail in which real bursts are most in excess.
    """
    whole = tail = 0.0
    for pair in histograms:
        real_total = drawn_total = 0.0
        for index in range(_BINS):
            real_total += pair[0, index]
            drawn_total += pair[1, index]
        share = real_total / (real_total + drawn_total)
        statistic, freedom = 0.0, -1
        for index in range(_BINS):
            statistic += _deviance(pair[0, index], pair[1, index], share)
            freedom += pair[0, index] + pair[1, index] > 0
        if freedom > 0:  # Wilson and Hilferty: the cube root of a chi-square is nearly normal.
            variance = 2 / (9 * freedom)
            root = (max(statistic, 0.0) / freedom) ** (1 / 3)
            whole = max(whole, (root - 1 + variance) / math.sqrt(variance))
        real = drawn = 0.0
        for index in range(_BINS):
            if pair[0, index] + pair[1, index] > 0:
                real, drawn = real + pair[0, index], drawn + pair[1, index]
                rest, drawn_rest = real_total - real, drawn_total - drawn
                # The tail is the smaller side; an excess on one side is a lack on the other.
                if (real > share * (real + drawn)) == (real < rest):
                    split = _deviance(real, drawn, share) + _deviance(rest, drawn_rest, share)
                    tail = max(tail, split)
    return whole, math.sqrt(tail)


@summing_kernel
def _deviance(real: float, drawn: float, share: float) -> float:
    """Return one bin's part of G, where real bursts are expected to have this ``share`` of it."""
    result = 0.0
    if real > 0:
        result += 2 * real * math.log(real / (share * (real + drawn)))
    if drawn > 0:
        result += 2 * drawn * math.log(drawn / ((1 - share) * (real + drawn)))
    return result


@summing_kernel
def code_shares(counts: Floats, edges: Ints, widths: Floats, classes: int) -> Floats:
    """Return the share of each code modulo ``classes``, a power of two, as (class, block).

    ``widths`` is each block's step between codes. The shares are 0 where that is, or is NaN.
    """
    result, samples = np.zeros((classes, len(widths))), counts.shape[1]
    for block in range(len(widths)):
        if widths[block] > 0:
            start, stop = edges[block], edges[block + 1]
            scans = range(start, stop, max((stop - start) // _SCANS_FOR_SHARES, 1))
            per_code, share = 1 / widths[block], 1 / (len(scans) * samples)
            for i in scans:
                for s in range(samples):
                    code = math.floor((counts[i, s] + 0.5) * per_code)
                    result[np.uint64(code & (classes - 1)), block] += share
    return result
