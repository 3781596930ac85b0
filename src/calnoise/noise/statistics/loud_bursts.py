"""Tell a block's loud bursts from its usual ones, and from strays, and count them in.

One Gaussian cannot fit two sizes of noise. So loud bursts are kept out of the fit. They dither
their own rounding, which gives their D(k) directly, and the block's is the mean over all its scans.
"""

import math

import numpy as np

from calnoise.kernels import loud_runs
from calnoise.kernels.level_fit import Model
from calnoise.kernels.types import Bools, Floats, Ints

_ENOUGH = 14.0  # The evidence for a run: the log of a likelihood ratio.
_ENOUGH_FOR_MORE = 7.0  # The same in a block that is known to have loud bursts.
_MOST_FROM_ROUNDING = 0.25  # The variance that rounding alone can give a burst, in squared counts.
# The usual variance is the median over groups of scans, large enough for it to be near the mean.
_FREEDOM_OF_GROUP, _MOST_GROUPS = 18, 100
_NEIGHBOURS = 2  # Scans on either side of a stray.


def plainly_loud(allan_variances: Floats, samples: int) -> Bools:
    """Return the runs that are loud by their Allan variances, whatever the level does.

    None is returned where the usual noise is over a count, as rounding then adds the same to all.
    The evidence is that for three times the usual noise. Neighbouring differences share a sample,
    so three of them have two degrees of freedom.
    """
    scans, freedom = len(allan_variances), max(2 / 3 * (samples - 1), 1)
    size = min(max(math.ceil(_FREEDOM_OF_GROUP / freedom), scans // _MOST_GROUPS), scans)
    usual = np.median(allan_variances[: scans - scans % size].reshape(-1, size).mean(1))
    if usual > 1:
        return np.zeros(scans, bool)
    ratios = allan_variances / max(usual, _MOST_FROM_ROUNDING)
    return loud_runs.runs(freedom * (4 / 9 * ratios - math.log(3)), _ENOUGH)


def loud_for_the_fit(
    counts: Floats, terms: np.ndarray, cell_of: Ints, model: Model, has_some: bool
) -> Bools:
    """Return the runs whose codes are unlikely by a fit, and that are loud within their bursts.

    Without the second condition, an offset of whole bursts would pass for loud noise.
    """
    evidence = loud_runs.evidence_of_codes(terms, cell_of, model)
    marked = loud_runs.runs(evidence, _ENOUGH_FOR_MORE if has_some else _ENOUGH)
    if not marked.any() or marked.all():
        return np.zeros(len(marked), bool)
    variances = (counts - model.pattern).var(1, ddof=1)
    usual, scatter = variances[~marked].mean(), variances[~marked].std()
    for start, stop in np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2):
        by_chance = usual + 4 * scatter / math.sqrt(stop - start)
        least = max(by_chance, 1.3 * max(usual, _MOST_FROM_ROUNDING))
        marked[start:stop] = variances[start:stop].mean() > least
    return marked


def in_loud_company(strays: Ints, loud: Bools, other_variances: Floats | None) -> Bools:
    """Say which of the scans ``strays`` are beside a ``loud`` one, or loud in the other view."""
    beside = (strays[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)).clip(0, len(loud) - 1)
    found = loud[beside].any(1)
    if other_variances is not None and (known := ~np.isnan(other_variances)).any():
        usual = max(np.median(other_variances[known]), _MOST_FROM_ROUNDING)
        found |= other_variances[strays] > 4 * usual
    return np.asarray(found)


def structures(counts: Floats, pattern: Floats) -> Floats:
    """Return the D(k) of each loud burst, as (scan, lag). Rounding has added 1/6 to it."""
    noise = counts - pattern
    lags = range(1, len(pattern))
    return np.stack([((noise[:, k:] - noise[:, :-k]) ** 2).mean(1) for k in lags], 1) - 1 / 6
