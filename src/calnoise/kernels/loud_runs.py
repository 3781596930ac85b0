"""Find runs of bursts that are louder than the rest of their block.

A burst's *evidence* is the log of how much likelier it is in loud noise than in the block's usual
noise. A run is loud if its evidence adds up to enough, so one burst that is loud throughout counts,
and so do many neighbours that are each a little loud.
"""

import math

import numpy as np

from calnoise.kernels.jit import kernel, summing_kernel
from calnoise.kernels.level_fit import Model
from calnoise.kernels.types import Bools, Floats, Ints

_LOUDER = 2.0  # The loud noise of `evidence_of_codes`, over the fitted sigma,
_QUIETEST_LOUD = 0.6  # and its least size in counts, from which it dithers its own rounding.
# The least chance that is given to a burst's most unlikely count, since a low bit may have flipped.
_CHANCE_OF_FLIP = 2e-4


@summing_kernel
def evidence_of_codes(terms: np.ndarray, cell_of: Ints, model: Model) -> Floats:
    """Return each burst's evidence against a likelihood fit, which sees through the rounding."""
    scans, samples = cell_of.shape
    variance = max(_LOUDER * model.sigma, _QUIETEST_LOUD) ** 2 + 1 / 12
    peak = -samples / 2 * math.log(2 * math.pi * variance)
    evidence = np.empty(scans)
    for i in range(scans):
        squares, chance, least = 0.0, 1.0, 1.0
        for s in range(samples):
            term = terms[np.uint64(cell_of[i, s])]
            squares += min(term["distance"] ** 2, 9 * variance)
            chance *= term["chance"]
            least = min(least, term["chance"])
        chance *= max(_CHANCE_OF_FLIP / least, 1.0)
        evidence[i] = peak - squares / (2 * variance) - math.log(max(chance, 1e-300))
    return evidence


@kernel
def runs(evidence: Floats, enough: float) -> Bools:
    """Mark the runs whose evidence is above ``enough``. As much against it ends a run."""
    marked = np.zeros(len(evidence), np.bool_)
    start = 0
    while start < len(evidence):
        total = peak = 0.0
        i = end = start
        while i < len(evidence):
            total += evidence[i]
            i += 1
            if total > peak:
                peak, end = total, i
            if not total > max(peak - enough, 0.0):
                break
        if peak > enough:
            for j in range(start, end):
                marked[j] = True
        start = i
    return marked
