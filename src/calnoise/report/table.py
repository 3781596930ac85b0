"""The table of NEDT by channel against the specification."""

from typing import NamedTuple

import numpy as np

from calnoise.noise.flags import NoiseType, Quality
from calnoise.report.subject import VIEWS, Subject
from calnoise.report.words import number, with_uncertainty

MEETS, ABOVE, UNDECIDED = "meets", "above", "undecided"


class Row(NamedTuple):
    """One channel, as text."""

    channel: str
    view: str
    unit: str
    figures: list[str]
    verdict: str
    colour: str


def columns(subject: Subject) -> list[str]:
    """Return the headings of `Row.figures`."""
    return [*_estimators(subject).values(), "Space view", "Specified", "Margin"]


def rows(subject: Subject) -> list[Row]:
    """Return a row for each channel that was measured."""
    pooled, found = subject.pooled, []
    for channel in np.flatnonzero(subject.measured.any(1)).tolist():
        view = subject.view_of(channel)
        figures = [_figure(subject, name, channel, view) for name in _estimators(subject)]
        figures.append(_figure(subject, subject.headline, channel, 0, short=True))
        specified = subject.specified[channel] if subject.in_kelvin(channel) else np.nan
        figures += [number(specified, 2), number(pooled["nedt_margin"][channel], 2)]
        kind = NoiseType(pooled["noise_type"][channel, view])
        exponent = [pooled[f"{u}spectral_exponent"][channel, view] for u in ("", "u_")]
        colour = "" if kind is NoiseType.UNDETERMINED else kind.name.lower()
        if np.isfinite(exponent).all() and kind is not NoiseType.UNDETERMINED:
            colour += f", \u03b1 = {with_uncertainty(exponent[0], exponent[1], 2)}"
        dead = not subject.in_kelvin(channel) and subject.flagged(Quality.DEAD)[channel].any()
        state = "dead" if dead else verdict(subject, channel)
        name, unit = subject.channels[channel], subject.unit(channel)
        found.append(Row(name, VIEWS[view], unit, figures, state, colour))
    return found


def verdict(subject: Subject, channel: int) -> str:
    """Say on which side of its specification the warm view lies, by two standard uncertainties."""
    pooled, specified, at = subject.pooled, subject.specified[channel], (channel, 1)
    value, bound = pooled[subject.headline][at], pooled["nedt_upper_bound"][at]
    if np.isnan(specified) or np.isnan(pooled["standard_nedt"][at]):
        return ""
    if subject.headline == "nedt_corrected":
        margin = 2 * pooled["u_nedt_corrected"][at]
        if bound <= specified and pooled["allan_deviation"][at] > 0:
            return MEETS
        return ABOVE if value - margin > specified else UNDECIDED
    # The samples of a burst share their slow noise, so count each pair of scans once. An Allan
    # deviation of white noise is good to 0.87 over the root of its terms.
    margin = 2 * 0.87 * value / np.sqrt(max(pooled["scan_run_count"][at][0], 1))
    if value + margin <= specified:
        return MEETS
    return ABOVE if value - margin > specified else UNDECIDED


def _estimators(subject: Subject) -> dict[str, str]:
    return subject.estimators | {"standard_nedt": "Standard deviation"}


def _figure(subject: Subject, name: str, channel: int, view: int, short: bool = False) -> str:
    value, uncertainty, bound = (
        subject.overall(own, channel, view)
        for own in (name, "u_nedt_corrected", "nedt_upper_bound")
    )
    if name != "nedt_corrected":
        return number(value)
    if np.isnan(value) and np.isfinite(bound):
        return f"< {number(bound)}"
    return number(value) if short else with_uncertainty(value, uncertainty)
