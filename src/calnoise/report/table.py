"""The table of NEDT by channel against the specification."""

from typing import NamedTuple

import numpy as np

from calnoise.noise.flags import NoiseType, Quality
from calnoise.noise.significance import likely_range
from calnoise.product.mission import stated_scene
from calnoise.report.subject import VIEWS, Subject
from calnoise.report.words import number, with_uncertainty

MEETS, ABOVE, UNDECIDED = "meets", "above", "undecided"
_QUESTIONS = {
    "nedt_corrected": "how noisy the instrument itself is, without rounding and the burst pattern",
    "scan_nedt": "how much a sample changes from one scan to the next, slow noise included",
    "nedt": "how much neighbouring samples differ, rounding included",
    "pixel_nedt": "how far off one Earth pixel is, through all its noise and rounding",
}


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
    margin = ["Specified", "Margin"] if np.isfinite(subject.specified).any() else []
    return [*_estimators(subject).values(), "Space view", *margin]


def rows(subject: Subject) -> list[Row]:
    """Return a row for each channel that was measured."""
    pooled, found, judged = subject.pooled, [], verdicts(subject)
    names = _estimators(subject)
    for channel in np.flatnonzero(subject.measured.any(1)).tolist():
        view = subject.view_of(channel)
        figures = [_figure(subject, name, channel, view) for name in names]
        figures.append(_figure(subject, subject.headline, channel, 0, short=True))
        if np.isfinite(subject.specified).any():
            specified = subject.specified[channel] if subject.in_kelvin(channel) else np.nan
            figures += [number(specified, 2), number(pooled["nedt_margin"][channel], 2)]
        kind = NoiseType(pooled["noise_type"][channel, view])
        exponent = [pooled[f"{u}spectral_exponent"][channel, view] for u in ("", "u_")]
        colour = "" if kind is NoiseType.UNDETERMINED else kind.name.lower()
        if np.isfinite(exponent).all() and kind is not NoiseType.UNDETERMINED:
            colour += f", \u03b1 = {with_uncertainty(exponent[0], exponent[1], 2)}"
        dead = not subject.in_kelvin(channel) and subject.flagged(Quality.DEAD)[channel].any()
        state = "dead" if dead else str(judged[channel])
        name, unit = subject.channels[channel], subject.unit(channel)
        found.append(Row(name, VIEWS[view], unit, figures, state, colour))
    return found


def explanation(subject: Subject) -> str:
    """Return the sentences that say which figure answers which question."""
    shown = _estimators(subject)
    names = [name for name in _QUESTIONS if name in shown]
    text = "; ".join(f"\u201c{shown[name]}\u201d says {_QUESTIONS[name]}" for name in names) + "."
    text += f" Quote \u201c{shown[subject.headline]}\u201d, of which the space view is shown too."
    if np.isfinite(subject.specified).any() and (held := shown.get(specified_for(subject))):
        text += f" The specification is held against \u201c{held}\u201d."
    if "nedn" in shown:
        text += " NEdN is the first figure as a radiance, in mW m⁻² sr⁻¹ cm."
    return f"{text} {stated_scene(subject.attrs)}".rstrip()


def specified_for(subject: Subject) -> str:
    """Return the name of the NEDT that the specification is about."""
    return str(subject.attrs.get("specified_for", subject.headline))


@np.errstate(all="ignore")
def verdicts(subject: Subject) -> np.ndarray:
    """Say by channel on which side of its specification the warm view lies, if it has one."""
    specified = subject.specified
    low, high = (end[:, 1] for end in likely_range(subject.pooled, specified_for(subject)))
    judged = np.isfinite(specified + subject.pooled["standard_nedt"][:, 1])
    return np.select([~judged, high <= specified, low > specified], ["", MEETS, ABOVE], UNDECIDED)


def _estimators(subject: Subject) -> dict[str, str]:
    """Return the instrument's own figures, and those of the others that add something."""
    pooled, names = subject.pooled, dict(subject.estimators)
    if (np.abs(pooled["pixel_nedt"] / pooled[subject.headline] - 1) > 0.005).any():
        names["pixel_nedt"] = "One pixel"
    if subject.headline == "nedt":
        names["nedn"] = "NEdN"
    if np.isfinite(pooled["standard_deviation"]).any():
        names["standard_nedt"] = "Standard deviation"
    return names


def _figure(subject: Subject, name: str, channel: int, view: int, short: bool = False) -> str:
    if name in ("pixel_nedt", "nedn"):  # Neither has a form in counts.
        return number(subject.pooled[name][channel, view])
    value = subject.overall(name, channel, view)
    if name == "nedt_corrected":
        uncertainty = subject.overall("u_nedt_corrected", channel, view)
        if np.isnan(value) and np.isfinite(
            bound := subject.overall("nedt_upper_bound", channel, view)
        ):
            return f"< {number(bound)}"
    else:
        known = name == subject.headline and subject.in_kelvin(channel)
        uncertainty = subject.pooled[f"u_{name}"][channel, view] if known else np.nan
    return number(value) if short else with_uncertainty(value, uncertainty)
