"""Choose what the report shows, and fill in its template."""

import base64
import io
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from calnoise._version import __version__
from calnoise.errors import InputError
from calnoise.noise.statistics.nedt import IN_KELVIN
from calnoise.report import curves, mission, orbit, table, words
from calnoise.report.findings import findings
from calnoise.report.subject import NEEDED, NothingToPlotError, Subject, read_subject

# These hold the page to a few megabytes and seconds, whatever the folder holds.
_MOST_MISSIONS = 40
_MOST_DETAILS = 4
_MOST_TIMELINES = 20
_MOST_FILES = 200
_NOISIER = 1.15
_DPI = 110
_LISTS = {
    "failed": "Failed",
    "done": "Processed, with faults",
    "duplicate": "Duplicates",
    "skipped": "Skipped",
}


class Picture(NamedTuple):
    """A plot as base-64 PNG; or, with none, the reason as its caption."""

    title: str
    caption: str
    png: str = ""


class Detail(NamedTuple):
    """One orbit, shown block by block."""

    why: str
    name: str
    faults: list[str]
    pictures: list[Picture]


@dataclass
class Section:
    """All that is shown of one mission."""

    name: str
    simulated: bool
    extent: str
    explanation: str
    columns: list[str]
    rows: list[table.Row]
    findings: list[str]
    notes: list[str]
    details: list[Detail] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    overview: list[Picture] = field(default_factory=list)


def render_page(
    summaries: list[Path], files: list[tuple[str, str, str]], key: str, problems: list[str]
) -> str:
    """Return the page. What cannot be read is added to ``problems``."""
    shown = summaries[:_MOST_MISSIONS]
    sections = []
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for place, path in enumerate(shown):
            details, timeline = _allowance(place, len(shown))
            try:
                sections.append(_section(path, details, timeline, problems))
            except InputError as error:
                problems.append(str(error))
    lists = {
        title: [(path, reason) for path, own, reason in files if own == status and reason]
        for status, title in _LISTS.items()
    }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("calnoise.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["clipped"] = words.clipped
    return environment.get_template("report.html.jinja").render(
        key="" if problems else key,
        version=__version__,
        sections=sections,
        unshown=[path.name for path in summaries[len(shown) :]],
        problems=problems,
        counts=Counter(status for _, status, _ in files),
        lists=lists,
        most_files=_MOST_FILES,
    )


def _allowance(place: int, missions: int) -> tuple[int, int]:
    """Return a mission's share of the plots: orbits in detail, and channels over time."""
    if missions <= _MOST_DETAILS:
        return _MOST_DETAILS // missions, mission.MISSION_CHANNELS
    details = _MOST_DETAILS if missions <= _MOST_TIMELINES // 2 else _MOST_DETAILS // 2
    return int(place < details), mission.MISSION_CHANNELS // 2 if place < _MOST_TIMELINES else 0


def _read(path: Path, needed: tuple[str, ...]) -> Subject:
    subject = read_subject(path)
    if lacking := [name for name in needed if name not in subject.values]:
        raise InputError(path, f"lacks '{lacking[0]}'; run 'calnoise process --overwrite'")
    return subject


def _section(path: Path, details: int, timeline: int, problems: list[str]) -> Section:
    summary = _read(path, (*NEEDED, "product_file", "step_change", "mission_correlation"))
    orbits: dict[int, tuple[str, Subject]] = {}
    chosen = _choose_orbits(summary)
    for step, why in list(chosen.items())[: max(details, 1)]:
        try:
            orbits[step] = why, _read(path.parent / summary["product_file"][step], NEEDED)
        except InputError as error:
            problems.append(str(error))
    typical = orbits.get(next(iter(chosen)))
    start, end = (words.minute(edge(summary["time_bounds"])) for edge in (np.min, np.max))
    scans = int(summary["scan_count"].max((0, 1)).sum())
    notes = [summary.attrs.get("comment"), f"Constants: {summary.attrs.get('constants_source')}."]
    section = Section(
        name=summary.name,
        simulated=summary.attrs.get("simulated") == "true",
        extent=f"{words.counted(summary.steps, 'orbit file')} with "
        f"{words.counted(scans, 'good scan')}, from {start} to {end} UTC.",
        explanation=table.explanation(summary),
        columns=table.columns(summary),
        rows=table.rows(summary),
        findings=findings(summary, typical[1] if typical else None),
        notes=[note for note in notes if note],
    )
    names = [summary.channels[c] for c in summary.choose(None, 4)]
    for step, (why, product) in list(orbits.items())[:details]:
        own = [name for name in names if name in product.channels] or None
        faults = str(product.attrs.get("faults", "")).splitlines()
        pictures = _orbit_pictures(product, own)
        section.details.append(Detail(why, summary["input_name"][step], faults, pictures))
    if details and len(section.rows) > mission.MISSION_CHANNELS:
        section.overview.append(
            _picture("NEDT by channel", "", partial(mission.plot_nedt, summary))
        )
    if timeline and summary.steps > 1:
        names = [summary.channels[c] for c in summary.choose(None, timeline, thermal_only=False)]
        caption = "One point an orbit file."
        if np.isfinite(summary["spectral_exponent"]).any():
            caption += " The exponent is 0 for white noise and \u22121 for pink."
        draw = partial(mission.plot_mission, summary, names)
        section.pictures.append(_picture("Noise over the mission", caption, draw))
    return section


def _choose_orbits(summary: Subject) -> dict[int, str]:
    """Return the typical orbit, and then the noisiest if it differs much from that."""
    if summary.steps == 1:
        return {0: "The orbit"}
    places = summary.choose(None, len(summary.channels))
    counts = summary[IN_KELVIN[summary.headline]][places].reshape(-1, summary.steps)
    noise = np.ma.log(np.ma.masked_invalid(counts))
    scans = summary["scan_count"][places].sum((0, 1))
    noise[:, 2 * scans < np.median(scans)] = np.ma.masked
    if not noise.count():
        return {int(scans.argmax()): "The longest orbit"}
    excess = noise - np.ma.median(noise, 1)[:, None]
    # An orbit that lacks a channel which others have is not typical.
    distance = np.abs(excess[noise.count(1) > 0]).filled(1.0).mean(0)
    chosen = {int(distance.argmin()): "A typical orbit"}
    if excess.max() > np.log(_NOISIER):
        chosen.setdefault(int(excess.max(0).argmax()), "The noisiest orbit")
    return chosen


def _orbit_pictures(product: Subject, channels: list[str] | None) -> list[Picture]:
    plots = {
        "Counts and noise around the orbit": (
            orbit.plot_orbit,
            "One point a block. Corrected noise is without rounding and the burst pattern; its "
            "bars are one standard uncertainty.",
        ),
        "B1(M)": (
            curves.plot_b1,
            "B1(M) is the M-sample variance over the Allan variance. The grey curves are the five "
            "colours of noise.",
        ),
        "Noise against the warm target's radiance": (
            orbit.plot_radiance,
            "One point a block. Shot noise would rise as the target warms.",
        ),
        "Sigma-tau curve": (
            curves.plot_stability,
            "Averaging helps while a curve falls. The Hadamard deviation ignores linear drift.",
        ),
    }
    if not product.instrument.steady_between_scans:
        del plots["Sigma-tau curve"]
    if product.instrument.slow_noise:
        plots["Noise by size of sample"] = (
            curves.plot_sample_size,
            "Drift inflates the standard deviation of a large sample, but not the Allan deviation.",
        )
    return [
        _picture(title, caption, partial(plot, product, channels))
        for title, (plot, caption) in plots.items()
    ]


def _picture(title: str, caption: str, draw: Callable[[], Figure]) -> Picture:
    try:
        figure = draw()
    except NothingToPlotError as lack:
        return Picture(title, f"{title} is not shown: {lack}.")
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DPI, metadata={"Software": None})
    return Picture(title, caption, base64.b64encode(png.getvalue()).decode())
