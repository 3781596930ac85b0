"""Find where noise changes from one level to another and stays there."""

from collections.abc import Callable

import numpy as np

from calnoise._medians import MAD_TO_SIGMA, window_median
from calnoise.kernels.types import Floats

WINDOW = 14
"""Orbits on each side of a step: one day, so that a daily cycle cancels."""
FEWEST = 4
"""Orbits that a level must last."""
SMALLEST = 0.03
"""The least relative change that is marked."""
THRESHOLD = 5.5
"""Standard errors."""
CONVERTER_THRESHOLD = 3.0
"""Standard deviations of the change that a move to other codes of the converter can make."""

_MEDIAN_ERROR = 1.2533  # The standard error of a median over that of a mean.
_SHARPER = 0.75


def find_steps(
    noise: Floats,
    shared: Callable[[Floats], float] | None = None,
    smallest: float = SMALLEST,
    threshold: float = THRESHOLD,
    converter_threshold: float = CONVERTER_THRESHOLD,
) -> Floats:
    """Return the new level over the old at the first orbit after each step, and NaN elsewhere.

    The medians of the logarithm before and after each orbit are compared, so single wild orbits do
    not count. A step must also fit better than a straight line, so drift does not count.
    Nor does a change that a move to other codes of the converter could explain: ``shared(w)`` is
    the standard deviation that their widths give to the sum of w times the orbits' relative errors.
    """
    ratios = np.full(len(noise), np.nan)
    known = np.flatnonzero(np.isfinite(noise) & (noise > 0))
    if len(known) < 2 * FEWEST:
        return ratios
    level = np.log(noise[known])
    jump = window_median(level[1:], 0, WINDOW - 1) - window_median(level[:-1], WINDOW - 1, 0)
    before = np.minimum(np.arange(1, len(level)), WINDOW)
    spread = np.sqrt(1 / before + 1 / before[::-1])
    score = np.abs(jump) / spread / _scale(level, jump / spread)
    score[(np.minimum(before, before[::-1]) < FEWEST) | (np.abs(jump) < smallest)] = 0

    found: list[int] = []
    while score.max() > threshold:
        peak = int(score.argmax()) + 1
        low = max([peak - WINDOW, 0, *(at for at in found if at <= peak)])
        high = min([peak + WINDOW, len(level), *(at for at in found if at > peak)])
        score[max(peak - 1 - FEWEST, 0) : peak + FEWEST] = 0
        if step := _fit(level[low:high], peak - low, abs(jump[peak - 1])):
            found.append(low + step)
            score[max(found[-1] - 1 - WINDOW // 2, 0) : found[-1] + WINDOW // 2] = 0

    edges = [0, *sorted(found), len(level)]
    for low, at, high in zip(edges, edges[1:], edges[2:], strict=False):
        old, new = slice(max(low, at - WINDOW), at), slice(at, min(high, at + WINDOW))
        change, converter = np.median(level[new]) - np.median(level[old]), 0.0
        if shared:
            weights = np.zeros(len(noise))
            weights[known[old]], weights[known[new]] = -1 / (at - old.start), 1 / (new.stop - at)
            converter = shared(weights)
        if abs(change) >= max(smallest, converter_threshold * converter):
            ratios[known[at]] = np.exp(change)
    return ratios


def _scale(level: Floats, jumps: Floats) -> float:
    """Return what the jumps would scatter by without steps."""
    # Noise that wanders has larger jumps than neighbours suggest; a longer series can tell.
    lags = (1, FEWEST) if len(level) >= 3 * WINDOW else (1,)
    scatter = max(_deviation(level[lag:] - level[:-lag]) for lag in lags) / np.sqrt(2)
    scale = _MEDIAN_ERROR * scatter * (1 + 3 / len(level))  # Few orbits tell it poorly.
    if len(level) >= 8 * WINDOW:
        scale = max(scale, _deviation(jumps))
    return float(max(scale, 1e-9))


def _fit(level: Floats, near: int, size: float) -> int:
    """Return where a step fits best, or 0 if a straight line does about as well.

    Places near the ends are tried too. A step that fits best there is too young to be marked, and
    the nearest place that is old enough would give it the date of another orbit.
    """
    places = range(max(1, near - WINDOW // 2), min(len(level) - 1, near + WINDOW // 2) + 1)
    if len(level) < 2 * FEWEST:
        return 0
    misfits = [_misfit(level[:at], size) + _misfit(level[at:], size) for at in places]
    best = int(np.argmin(misfits))
    if not FEWEST <= places[best] <= len(level) - FEWEST:
        return 0
    half = len(level) // 2
    slope = np.median(level[-half:] - level[:half]) / (len(level) - half)
    line = _misfit(level - slope * np.arange(len(level)), size)
    return places[best] if misfits[best] < _SHARPER * line else 0


def _misfit(values: Floats, most: float) -> float:
    return float(np.minimum(np.abs(values - np.median(values)), most).sum())


def _deviation(values: Floats) -> float:
    return float(MAD_TO_SIGMA * np.median(np.abs(values - np.median(values))))
