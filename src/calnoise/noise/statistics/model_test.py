"""Test whether a block's bursts could have come from the model behind its correction.

The correction takes the noise and the scan offsets for Gaussian. Offsets that hop, glitches and
spikes are then read as dither that is not there. They show in the histograms of the bursts' sums
and spreads, which are held against those of bursts drawn from the fitted model. Drawing allows
for noise of any colour, for which the shares have no closed form. The same random numbers are
always used, so a block's verdict depends on its counts alone.
"""

from functools import cache

import numpy as np

from calnoise.kernels import model_checks
from calnoise.kernels.types import Floats
from calnoise.noise.statistics.block_fit import Fit

_SELF_DITHERED = 0.6  # Counts. Louder noise dithers its own rounding, whatever the offsets do.
_FEWEST_SCANS = 30  # Fewer could hardly reach the limits below.
_MOST_DRAWS = 2048  # Twice the usual block. A longer block is not held to a stricter standard.
# Limits in standard deviations. They are wide because no real channel is exactly Gaussian, and
# that of the tails is the wider because the worst of many is taken.
_LIMIT, _TAIL_LIMIT = 4.5, 5.5


def contradicts_model(fit: Fit, structure: Floats) -> bool:
    """Say whether the correction leans on a model that the block's counts contradict."""
    scans, samples = fit.block.counts.shape
    if scans < _FEWEST_SCANS or not structure[0] / 2 < _SELF_DITHERED**2:
        return False
    normals = _normals(samples, min(2 ** (2 * scans).bit_length(), _MOST_DRAWS))
    model = fit.model._replace(sigma=fit.sigma)
    histograms = model_checks.burst_histograms(
        fit.block.counts, fit.block.place, model, structure, normals
    )
    whole, tail = model_checks.disagreement(histograms)
    return whole > _LIMIT or tail > _TAIL_LIMIT


@cache
def _normals(samples: int, draws: int) -> np.ndarray:
    # Unlike a Generator, RandomState promises the same numbers in every version of numpy.
    return np.random.RandomState(0).standard_normal((samples, draws)).astype(np.float32)
