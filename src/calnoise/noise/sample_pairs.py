"""Statistics of a burst that follow from the differences between pairs of its samples.

The variance of M values is the sum over their pairs of (y[a] - y[b])² / (M (M - 1)). So the sums of
these squared differences over a block's scans, which `kernels.sums.pair_sums` makes, give the Allan
variance (M = 2) and every M-sample variance. B1(M) is the M-sample variance over the Allan
variance, and the structure function D(k) is the mean squared difference of samples k apart.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from calnoise.kernels.types import Floats, Ints


@cache
def pair_positions(samples: int) -> tuple[Ints, Ints]:
    """Return the first and the second position of each pair of samples in a burst.

    The order is that of `pair_sums`: by lag, and then by the first position.
    """
    pairs = [(a, a + lag) for lag in range(1, samples) for a in range(samples - lag)]
    first, second = np.array(pairs, np.int64).reshape(-1, 2).T
    return first, second


@cache
def m_sample_weights(samples: int) -> Floats:
    """Return the matrix that turns the squared differences of pairs into M-sample variances.

    It is (pair, M), for M from 2 to ``samples``. The M-sample variance of a burst is the mean of
    the variances of all its samples - M + 1 runs of M neighbours. So the weight of a pair is the
    number of runs that contain it, over M (M - 1) times the number of runs.
    """
    first, second = pair_positions(samples)
    m = np.arange(2, samples + 1)
    latest_start = np.minimum(first[:, None], samples - m)
    earliest_start = np.maximum(second[:, None] - m + 1, 0)
    return np.maximum(latest_start - earliest_start + 1, 0) / (m * (m - 1) * (samples - m + 1))


def difference_variances(pair_sums: Floats, sample_sums: Floats, scans: Floats) -> Floats:
    """Return each block's variance over its scans of y[a] - y[b], as (block, pair).

    The arguments are those of `GoodBursts`. The mean of a difference is the burst pattern's, so the
    variance leaves the pattern out.
    """
    first, second = pair_positions(sample_sums.shape[1])
    of_pattern = (sample_sums[:, second] - sample_sums[:, first]) ** 2 / scans[:, None]
    return np.asarray((pair_sums - of_pattern) / (scans[:, None] - 1))


def toeplitz_from_lags(by_lag: Floats) -> Floats:
    """Return the (sample, sample) matrix that holds the value for lag |a - b| at (a, b).

    ``by_lag`` starts at lag 1, and the diagonal is 0.
    """
    return np.concatenate([[0.0], by_lag]).take(_lag_matrix(len(by_lag) + 1))


@cache
def _lag_matrix(samples: int) -> Ints:
    """Return the lag |a - b| of every two positions a and b in a burst."""
    return np.abs(np.arange(samples) - np.arange(samples)[:, None])


def helmert_contrasts(differences: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return each burst's Helmert contrasts, from the differences of its neighbouring samples.

    Both arrays are (sample - 1, scan). Contrast n is sample n less the mean of the samples before
    it, times √(n / (n + 1)). The contrasts are orthonormal, so they have the same sums of squares
    and products as the samples less their burst's mean, and give the covariance between two
    channels. Up to their sign they are the rows of
    https://docs.scipy.org/doc/scipy/reference/generated/scipy.linalg.helmert.html.
    """
    contrasts, total = np.empty_like(differences), np.zeros(differences.shape[1], np.float32)
    for n, (difference, contrast) in enumerate(zip(differences, contrasts, strict=True), start=1):
        total += n * difference  # Now n y[n] less the sum of the samples before it.
        np.multiply(total, (n * (n + 1)) ** -0.5, out=contrast)
    return contrasts


def b1_from_structure(structure: Floats) -> Floats:
    """Return B1(M), M from 2, of stationary noise with the structure function D(k), k from 1.

    A run of M samples has M - k pairs at lag k, so along the last axis

        B1(M) = 2 sum over k < M of (M - k) D(k) / (M (M - 1) D(1)).

    The sum is the cumulative sum of the cumulative sum of D(k).
    """
    m = np.arange(2, structure.shape[-1] + 2)
    return 2 * structure.cumsum(-1).cumsum(-1) / (m * (m - 1) * structure[..., :1])
