"""The error that uneven codes give, and that time steps on the same codes share.

Noise is measured in widths of the codes that a block uses. If code c is too wide by the fraction
e[c] and holds the share p[c] of the samples, the noise reads too low by the sum of p[c] e[c]. The
e[c] are unknown and independent, with the rms d. The variable ``u_by_code`` is d p[c]. Its length
is the relative uncertainty, and the product of two time steps' vectors is their covariance.
"""

import numpy as np

from calnoise.kernels import model_checks
from calnoise.kernels.types import Floats
from calnoise.noise.declaration import Values
from calnoise.noise.stages import GoodBursts

CLASSES = 32
"""Codes that are this far apart are taken as equally wide. That keeps the variable small, and a
converter's faults do repeat with its lowest bits."""

_SPREAD = ("mean_counts", "standard_deviation")
_NARROWEST = 0.2  # Counts. A block on a single code is taken to spread by this much.
_SLAB = 4096  # Time steps whose vectors are made at once, which bounds the memory for a mission.


def code_shares(bursts: GoodBursts, code_width: Floats) -> Floats:
    """Return p[c] as (code, block): 0 if the counts were not rounded, NaN if they are too few."""
    counts = model_checks.code_counts(bursts.counts, bursts.edges, code_width, CLASSES)
    return counts / (bursts.scans * bursts.counts.shape[1])


def size(by_code: Floats) -> Floats:
    """Return the relative uncertainty from ``u_by_code``, whose axes end in (code, time)."""
    return np.sqrt(np.square(by_code, dtype=np.float64).sum(-2))


def of_steps(steps: Values, floor: float) -> Floats:
    """Return ``u_by_code``. Steps of version 1 lack it, and get it for the unevenness ``floor``."""
    by_code, width = steps["u_by_code"], steps["code_width"]
    lacking = np.isnan(by_code[:, :, 0]) & ~np.isnan(width)
    if not lacking.any():
        return by_code
    shares = _gaussian_shares(*(steps[name] / width for name in _SPREAD))
    return np.where(lacking[:, :, None], floor * np.nan_to_num(shares), by_code)


def of_sum(steps: Values, series: int, weights: Floats) -> float:
    """Return the standard deviation of the sum over time of ``weights`` times the relative errors.

    ``series`` counts through the channels and their two views. A mission's blocks are too many to
    carry ``u_by_code``, so without it the shares come from each block's mean and spread.
    """
    at = channel, _ = divmod(series, 2)
    if "u_by_code" in steps:
        return float(np.linalg.norm(np.nan_to_num(steps["u_by_code"][at]) @ weights))
    weights, total = weights * steps["code_unevenness"][channel], np.zeros(CLASSES)
    used = np.flatnonzero(np.nan_to_num(weights))
    for start in range(0, len(used), _SLAB):
        slab = used[start : start + _SLAB]
        total += _gaussian_shares(*(steps[name][at][slab] for name in _SPREAD)) @ weights[slab]
    return float(np.linalg.norm(total))


def _gaussian_shares(mean: Floats, spread: Floats) -> Floats:
    """Return p[c], as (..., code, time), for counts with this mean and standard deviation."""
    half = CLASSES // 2
    distance = (np.arange(CLASSES)[:, None] - mean[..., None, :] + half) % CLASSES - half
    density = np.exp(-0.5 * (distance / np.maximum(spread[..., None, :], _NARROWEST)) ** 2)
    return density / density.sum(-2, keepdims=True)
