"""Assemble ``report.html``: choose what each mission shows, and fill in the template.

`calnoise.report.folder` calls `render_page`, which works in two passes. The first checks every
summary, and gives each mission its row of the overview. The missions are then ranked, alarms first
and then by the time that they cover. The second pass gives the highest their sections, with fewer
plots the more missions there are. If no mission has a baseline, it also gives them the cards of
`calnoise.report.results`, which then take the place of the overview.
"""

import warnings
from collections import Counter
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import jinja2
import matplotlib.style
import numpy as np

from calnoise._version import __version__
from calnoise.errors import InputError
from calnoise.monitor import mission_faults
from calnoise.monitor.states import ALARM, MissionState
from calnoise.monitor.summaries import whole_summary
from calnoise.noise.mission.daily import MIN_BASELINE_ORBITS
from calnoise.report import overview, pictures, results, table, trend
from calnoise.report.findings import findings
from calnoise.report.formatting import format_count, format_time, shorten
from calnoise.report.layout import COLUMNS
from calnoise.report.mission import MAX_MISSION_CHANNELS
from calnoise.report.pictures import EmbeddedPlot
from calnoise.report.product_view import (
    REQUIRED_VARIABLES,
    ProductView,
    view_of_orbit,
    view_of_summary,
)

# These limits keep the page to a few megabytes and seconds, whatever the folder holds.
_MAX_SECTIONS = 40  # Missions with a section of details.
_MAX_DETAILED_ORBITS = 4  # On the whole page.
_MAX_MISSIONS_OVER_TIME = 20  # Missions with plots against date.
_MAX_MISSIONS_WITH_MAIN_PLOTS = 8  # On a first screen of results.
_MAX_LISTED_FILES = 200  # Of each status.

_MAX_ORBITS_IN_MEMORY = 30  # A longer summary is read again for the second pass.
_MIN_ORBITS_OVER_TIME = 3  # A shorter mission gets no plot against date.
_FILE_LIST_TITLES = {
    "failed": "Failed",
    "done": "Processed, with faults",
    "duplicate": "Duplicates",
    "skipped": "Skipped",
}


class DetailedOrbit(NamedTuple):
    """One orbit that is shown block by block."""

    title: str
    """Why it was chosen, such as ``A typical orbit``."""
    input_name: str
    faults: list[str]
    """What was wrong with its input file."""
    plots: list[EmbeddedPlot]


@dataclass
class MissionSection:
    """The details of one mission, which are folded away beneath the overview."""

    extent: str
    """A sentence on how much data the mission has, and from when to when."""
    tables: list[table.NoiseTable]
    explanation: list[table.LegendEntry]
    """What the tables' headings mean."""
    findings: list[str]
    notes: list[str]
    alarm_inputs: list[tuple[str, list[str]]]
    """Channels with an alarm, and the names of the input files behind it."""
    alarm_plots: list[EmbeddedPlot] = field(default_factory=list)
    mission_plots: list[EmbeddedPlot] = field(default_factory=list)
    all_channel_plots: list[EmbeddedPlot] = field(default_factory=list)
    regime_plots: list[EmbeddedPlot] = field(default_factory=list)
    detailed_orbits: list[DetailedOrbit] = field(default_factory=list)


@dataclass(eq=False)
class ReportedMission:
    """One mission on the page: its row of the overview, and its section if there is room for it."""

    path: Path
    """That of its summary."""
    summary: ProductView | None
    """Only a short one stays in memory while the other missions are read."""
    state: MissionState
    orbits: int
    scans: int
    """The good scans: of each orbit, those of the channel and view that has most."""
    covered_seconds: float
    """The time that those scans cover."""
    remarks: list[overview.MissionRemark]
    sparkline: trend.Sparkline | None = None
    card: results.ResultCard | None = None
    section: MissionSection | None = None

    @property
    def alarm_channels(self) -> list[str]:
        """The names of the channels that have an alarm."""
        return [state.channel for state in self.state.channels if state.status == ALARM]


class PlotAllowance(NamedTuple):
    """How much of the page's limited room for plots one mission gets."""

    detailed_orbits: int
    channels_over_time: int
    main_plots: bool


def render_page(
    summaries: list[Path],
    files: list[tuple[str, str, str]],
    key: str,
    problems: list[str],
    unreadable: dict[Path | None, str],
) -> str:
    """Return the HTML of the report.

    Parameters
    ----------
    summaries
        The path of each mission's summary.
    files
        The path, status and reason of each input, from ``files.csv``.
    key
        A digest of those, which is stored in the page to show later whether it is up to date. It is
        left out if there are problems, so that the next run draws the page again.
    problems
        Messages on what could not be read, which the page lists. More are appended here.
    unreadable
        The result of `mission_faults.unreadable_products`.
    """
    missions = []
    for path in summaries:
        try:
            with whole_summary(path):
                missions.append(_check_mission(path, unreadable.get(path)))
        except InputError as error:
            problems.append(str(error))
    states = [mission.state for mission in missions]
    on_results = results.opens_on_results(states)
    by_rank = sorted(
        missions, key=lambda mission: (not mission.alarm_channels, -mission.covered_seconds)
    )
    ranked = by_rank[:_MAX_SECTIONS]
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for rank, mission in enumerate(ranked):
            try:
                with whole_summary(mission.path):
                    _add_section(mission, _plot_allowance(rank, len(ranked)), on_results, problems)
            except InputError as error:
                problems.append(str(error))
    file_lists = {
        title: [(path, reason) for path, status, reason in files if status == wanted and reason]
        for wanted, title in _FILE_LIST_TITLES.items()
    }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("calnoise.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "shorten": shorten,
        "with_noun": format_count,
        "abridge_remarks": overview.abridge_remarks,
        "format_time": format_time,
    }
    incomplete = len(missions) < len(summaries) or None in unreadable
    overall = overview.overall_status(states, incomplete)
    return environment.get_template("report.html.jinja").render(
        key="" if problems else key,
        version=__version__,
        overall=overall,
        with_banner=not on_results or incomplete or overall.status == ALARM,
        results=by_rank if on_results else [],
        baseline_orbits=MIN_BASELINE_ORBITS,
        missions=sorted(missions, key=lambda mission: not mission.alarm_channels),
        problems=problems,
        file_counts=Counter(status for _, status, _ in files),
        file_lists=file_lists,
        max_listed_files=_MAX_LISTED_FILES,
        sparkline_size=(trend.WIDTH, trend.HEIGHT),
    )


def _check_mission(path: Path, unreadable: str | None) -> ReportedMission:
    """Read a summary and check its newest day, which gives the mission's row of the overview."""
    summary = _read_complete_summary(path)
    summary.state = summary.state._replace(
        findings=(
            *mission_faults.unreadable(summary.values, path.parent, unreadable),
            *mission_faults.misdated(summary.values),
        )
    )
    scans = int(summary["scan_count"].max((0, 1)).sum())
    state, kept = summary.state, summary if summary.steps <= _MAX_ORBITS_IN_MEMORY else None
    seconds = scans * summary.attrs["scan_period"]
    remarks = overview.mission_remarks(summary)
    return ReportedMission(path, kept, state, summary.steps, scans, seconds, remarks)


def _read_complete_summary(path: Path) -> ProductView:
    """Read a summary, and raise `InputError` if it lacks a variable that the report needs."""
    summary_variables = ("product_file", "step_change", "mission_correlation")
    return _require_variables(path, view_of_summary(path), *summary_variables)


def _plot_allowance(rank: int, missions: int) -> PlotAllowance:
    """Return the plots that the mission of this ``rank``, from 0, gets among so many missions.

    A few missions divide the detailed orbits between them. Among more, only the highest get one
    each, and the plots against date have half as many channels, or none.
    """
    main_plots = rank < _MAX_MISSIONS_WITH_MAIN_PLOTS
    if missions <= _MAX_DETAILED_ORBITS:
        return PlotAllowance(_MAX_DETAILED_ORBITS // missions, MAX_MISSION_CHANNELS, main_plots)
    crowded = missions > _MAX_MISSIONS_OVER_TIME // 2
    detailed_missions = _MAX_DETAILED_ORBITS // 2 if crowded else _MAX_DETAILED_ORBITS
    channels = MAX_MISSION_CHANNELS // 2 if rank < _MAX_MISSIONS_OVER_TIME else 0
    return PlotAllowance(int(rank < detailed_missions), channels, main_plots)


def _require_variables(path: Path, product_view: ProductView, *extra: str) -> ProductView:
    """Return ``product_view``, or raise `InputError` if it lacks a needed or ``extra`` variable."""
    if missing := [
        name for name in (*REQUIRED_VARIABLES, *extra) if name not in product_view.values
    ]:
        raise InputError(path, f"lacks '{missing[0]}'; run 'calnoise process --overwrite'")
    return product_view


def _try_read_orbit(
    folder: Path, summary: ProductView, problems: list[str], orbit: int
) -> ProductView | None:
    """Read the product of one of a summary's orbits, or add to ``problems`` and return None."""
    path = folder / summary["product_file"][orbit]
    try:
        return _require_variables(path, view_of_orbit(path))
    except InputError as error:
        problems.append(str(error))
        return None


def _describe_extent(summary: ProductView, scans: int) -> str:
    """Say how many orbit files and good scans a mission has, and from when to when."""
    noun = f"good {summary.scan_noun}"
    files, bursts = format_count(summary.steps, "orbit file"), format_count(scans, noun)
    start, end = (format_time(extreme(summary["time_bounds"])) for extreme in (np.min, np.max))
    return f"{files} with {bursts}, from {start} to {end} UTC."


def _add_section(
    mission: ReportedMission, allowance: PlotAllowance, on_results: bool, problems: list[str]
) -> None:
    """Give a mission its section of tables, findings and the allowed plots.

    For the first screen it gets a card if the page opens ``on_results``, and otherwise a sparkline.
    Each orbit's product is read at most once. One that cannot be read costs only its own plots.
    """
    summary = mission.summary or _read_complete_summary(mission.path)
    summary.state = mission.state  # Saves checking a summary again that was read again.
    summary.favoured = mission.alarm_channels
    product_of = cache(partial(_try_read_orbit, mission.path.parent, summary, problems))
    typical, orbit_titles = pictures.choose_orbits(summary, bool(mission.alarm_channels))
    if on_results:
        plots = pictures.main_plots(summary, product_of(typical)) if allowance.main_plots else []
        mission.card = results.result_card(summary, plots)
    else:
        mission.sparkline = trend.make_sparkline(
            summary if summary.steps > 1 else product_of(0) or summary, mission.state
        )
    tables = table.tables(summary)
    notes = [table.advice(summary), table.instrument_note(summary), summary.attrs.get("comment")]
    notes += [f"Constants: {summary.attrs.get('constants_source')}."]
    mission.section = section = MissionSection(
        extent=_describe_extent(summary, mission.scans),
        tables=tables,
        explanation=table.explanation(summary, tables),
        findings=findings(summary, product_of(typical)),
        notes=[note for note in notes if note],
        alarm_inputs=overview.alarm_inputs(summary),
    )

    max_channels = allowance.channels_over_time
    if max_channels and mission.alarm_channels and summary.steps > 1:
        names = mission.alarm_channels[:max_channels]
        section.alarm_plots.append(pictures.alarm_plot(summary, names))
    if max_channels and summary.steps >= _MIN_ORBITS_OVER_TIME:
        channels = summary.choose_channels(None, max_channels, thermal_only=False)
        names = [summary.channels[channel] for channel in channels]
        section.mission_plots.append(pictures.mission_plot(summary, names))
    if not allowance.detailed_orbits:
        return

    section.all_channel_plots = pictures.all_channel_plots(summary, with_nedt=not on_results)
    shown = list(orbit_titles)[: allowance.detailed_orbits]
    regime_orbit = pictures.orbit_with_regimes(summary, shown)
    if regime_orbit is not None and (product := product_of(regime_orbit)):
        section.regime_plots.append(pictures.regime_plot(product))
    names = [summary.channels[channel] for channel in summary.choose_channels(None, COLUMNS)]
    for orbit in shown:
        if product := product_of(orbit):
            present = [name for name in names if name in product.channels]
            plots = pictures.orbit_plots(product, present or None)
            faults = str(product.attrs.get("faults", "")).splitlines()
            section.detailed_orbits.append(
                DetailedOrbit(orbit_titles[orbit], summary["input_name"][orbit], faults, plots)
            )
