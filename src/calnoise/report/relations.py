"""Findings on what the noise goes with: the level, the warm target, and other channels.

A mission has up to 44 series, so two would pass p < 0.05 by chance. Each kind of test therefore
shares one 5 % among all the series that it is made on (Bonferroni).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import fdtrc

from calnoise.noise.flags import Quality
from calnoise.noise.orbit.correlation import FEWEST_BLOCKS, SIGNIFICANT
from calnoise.report.subject import VIEWS, Subject, medians
from calnoise.report.words import channel_list, listed, signed, span

_DITHERED = 0.5  # Counts of noise, from which rounding adds the same at any level.
_MOSTLY = 2.0
_WEAK = 0.1  # A mission has so many blocks that even a trace of the method's error is significant.
_STRONG = 0.2
_MOST_PAIRS = 3


def relations(summary: Subject, orbit: Subject | None) -> Iterator[str]:
    """Yield the findings. ``orbit`` is the product of the mission's typical orbit."""
    if orbit is not None:
        yield from _cycle(orbit, "the typical orbit" if summary.steps > 1 else "the orbit")
    yield from _radiance(summary)
    yield from _between_channels(summary)


def _significant(p_values: Any) -> Any:
    return p_values * np.isfinite(p_values).sum() < SIGNIFICANT


def _groups(subject: Subject, marks: Any) -> Iterator[tuple[str, Any]]:
    """Yield a name and a mask for the (channel, view) marks: both views, then each alone."""
    for views, words in (((1, 1), "both views"), ((1, 0), "space view"), ((0, 1), "warm view")):
        if (own := (marks == np.array(views, bool)).all(1)).any():
            named = channel_list([subject.channels[c] for c in np.flatnonzero(own)])
            yield f"{named}, {words}", marks & own[:, None]


def _coefficients(r: Any) -> str:
    return "r = " + " to ".join(dict.fromkeys(signed(end(r)) for end in (min, max)))


def _cycle(orbit: Subject, which: str) -> Iterator[str]:
    """Correction adds scatter of its own, so it can only be rounding that it takes away."""
    scans = orbit["scan_count"]
    corrected = np.ma.masked_invalid(orbit["allan_deviation_corrected"])
    corrected[2 * scans < scans.max(-1, keepdims=True)] = np.ma.masked
    corrected[orbit["quality_flag"] & Quality.NOT_ROUNDED > 0] = np.ma.masked
    measured = np.ma.masked_where(np.ma.getmaskarray(corrected), orbit["allan_deviation"])
    blocks = corrected.count(-1)
    ratio = ((measured**2).var(-1) / (corrected**2).var(-1)).filled(np.nan)
    testable = (blocks >= FEWEST_BLOCKS) & (corrected.mean(-1) < _DITHERED).filled(False)
    p_values = np.where(testable, fdtrc(blocks - 1, blocks - 1, ratio), np.nan)
    for named, own in _groups(orbit, _significant(p_values) & (ratio > _MOSTLY**2)):
        before, after = (
            span((100 * x[own].ptp(-1) / x[own].mean(-1)).tolist(), 2)
            for x in (measured, corrected)
        )
        yield (
            f"{named}: the change in measured noise around {which} is mostly rounding. It spans "
            f"{before}\u00a0% as measured, and {after}\u00a0% corrected."
        )


def _radiance(summary: Subject) -> Iterator[str]:
    r, p_values = (summary[f"mission_correlation_corrected{end}"] for end in ("", "_p_value"))
    real = _significant(p_values) & (np.abs(r) >= _WEAK)
    for sign, trend, hint in (
        (1, "rises", "as shot noise would"),
        (-1, "falls", "which shot noise would not"),
    ):
        for named, own in _groups(summary, real & (sign * r > 0)):
            chance = max(np.ceil(p_values[own].max() * 1e4), 1) / 1e4
            yield (
                f"{named}: the corrected noise {trend} as the warm target's radiance rises "
                f"({_coefficients(r[own])}, p < {chance:.4f}), {hint}."
            )

    # That a correlation is no longer significant does not show that it is gone: its slope must be.
    slope, before = summary["mission_slope_corrected"], summary["mission_slope"]
    freedom = summary["mission_effective_blocks_corrected"] - 2
    error = np.abs(slope / r) * np.sqrt((1 - r**2) / freedom)
    gone = (np.abs(before - slope) > 2 * error) & (_MOSTLY * np.abs(slope) < np.abs(before))
    measured = summary["mission_correlation"]
    apparent = _significant(summary["mission_correlation_p_value"]) & (np.abs(measured) >= _WEAK)
    for named, own in _groups(summary, apparent & gone & ~real):
        yield (
            f"{named}: the correlation of measured noise with the warm target's radiance "
            f"({_coefficients(measured[own])}) is rounding; corrected, {_coefficients(r[own])}."
        )
    if (tested := np.isfinite(p_values).sum()) and not real.any():
        yield (
            "The corrected noise shows no clear correlation with the warm target's radiance "
            f"({tested} series tested)."
        )


def _between_channels(summary: Subject) -> Iterator[str]:
    scans = np.median(summary["scan_run_count"][:, :, 0], -1)
    shared = np.minimum(scans[:, :, None], scans.T[None])
    upper = np.triu(np.ones((len(scans),) * 2, bool), 1)[:, None]
    for name, what in (
        ("channel_correlation", "Noise within bursts is"),
        ("scan_channel_correlation", "Changes from scan to scan are"),
    ):
        r = medians(summary[name])
        pairs = np.argwhere(upper & (np.abs(r) > np.maximum(_STRONG, 6 / np.sqrt(shared))))
        strongest = sorted(pairs.tolist(), key=lambda at: -abs(r[*at]))[:_MOST_PAIRS]
        parts = [
            f"{summary.channels[c]} and {summary.channels[other]} ({VIEWS[v]} view, "
            f"r = {signed(r[c, v, other])})"
            for c, v, other in strongest
        ]
        if parts:
            most = ", most of all" * (len(pairs) > len(parts))
            yield f"{what} correlated between channels{most}: {listed(parts)}."
