"""The standard uncertainty of the measured NEDTs that comes from having only so many scans.

Each Allan variance is the mean of one term a scan. Its variance is that of the terms, over their
number n, times 1 + 2 r, where r is the correlation of neighbouring terms. Both are measured, so the
result holds for noise that is not Gaussian or not white, and for offsets that a burst shares.
"""

import numpy as np

from calnoise.kernels.sums import moment_sums
from calnoise.kernels.types import Floats, Ints
from calnoise.noise.declaration import Pooled, Values, per_block
from calnoise.noise.stages import Orbit, Statistic
from calnoise.noise.statistics.uncorrected import adjacent_pairs

# A few terms say little of their own scatter, so that of white Gaussian noise is mixed in, with the
# weight of this many terms. A correlation takes more terms to measure than a variance does.
_PRIOR_TERMS, _PRIOR_PAIRS = 4, 20
_WHITE_CORRELATION = 0.25  # Of the squares of two differences that share a value.


def _uncertainties(orbit: Orbit) -> Values:
    terms, edges, samples = orbit.measured.scans, orbit.timeline.edges, orbit.measured.samples
    along, within = relative_errors(terms.scan_variance, terms.allan_variance, edges, samples)
    return {
        "u_nedt": orbit.values["nedt"] * within,
        "u_scan_nedt": orbit.values["scan_nedt"] * along,
    }


def relative_errors(
    along_scans: Floats, within_bursts: Floats, edges: Ints, samples: int
) -> tuple[Floats, Floats]:
    """Return those of each block's two Allan deviations, from their (channel, view, scan) terms."""
    # For white noise a squared difference has a relative variance of 2. A term is the mean of
    # S independent ones along scans, and of S - 1 that overlap within a burst.
    steps = max(samples - 1, 1)
    return (
        relative_error(along_scans, edges, 2 / samples, _WHITE_CORRELATION),
        relative_error(within_bursts, edges, (3 * steps - 1) / steps**2, 0.0),
    )


def relative_error(terms: Floats, edges: Ints, white: float, usual: float) -> Floats:
    """Return that of the root of each block's mean term, as (channel, view, block).

    ``white`` and ``usual`` are the terms' relative variance and correlation for white noise.
    """
    sums = moment_sums(terms.reshape(-1, terms.shape[-1]), edges)
    count, mean, squares, products = sums.reshape(4, *terms.shape[:2], -1)
    relative = (squares / mean**2 + _PRIOR_TERMS * white) / (count - 1 + _PRIOR_TERMS)
    seen = np.nan_to_num(products / squares)
    correlation = (count * seen + _PRIOR_PAIRS * usual) / (count + _PRIOR_PAIRS)
    return np.asarray(np.sqrt(relative * (1 + 2 * correlation.clip(0)) / count) / 2)


def _pool(pooled: Pooled, name: str) -> Floats:
    """Add the errors of the steps' variances as independent ones.

    A step from an earlier version, which has a value but no uncertainty, is taken to be like the
    others.
    """
    of = name.removeprefix("u_")
    scans = adjacent_pairs(pooled) if of == "scan_nedt" else pooled.scans
    stated, every = pooled.scans_for(name, scans), pooled.scans_for(of, scans)
    # The error of a variance x² is 2 x u.
    errors = (stated * pooled.blocks[of] * pooled.blocks[name]) ** 2
    squares = pooled.total(f"{name}_squares", errors, power=2) / stated.sum(-1, keepdims=True)
    return np.asarray(np.sqrt(squares / every.sum(-1, keepdims=True)) / pooled[of])


SAMPLING = Statistic(
    {
        "u_nedt": per_block(
            "standard uncertainty of the NEDT within bursts, as measured", "K", pool=_pool, since=2
        ),
        "u_scan_nedt": per_block(
            "standard uncertainty of the NEDT from scan to scan", "K", pool=_pool, since=2
        ),
    },
    derive=_uncertainties,
)
