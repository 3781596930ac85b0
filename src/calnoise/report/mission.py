"""Plots of noise against date, for one mission or for several side by side.

A summary gives one point for each orbit, and any other product one for each block. ``channel`` is
an index into a product's channels, and ``series`` is the index of one channel and view.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from calnoise.monitor.specification import is_dead
from calnoise.monitor.states import MissionState
from calnoise.report import canvas, comparison, layout
from calnoise.report.canvas import BLUE, GREEN, GREY, PURPLE, VERMILION, draw_line
from calnoise.report.given_figure import AnyFigure
from calnoise.report.product_view import (
    FIGURE_HEADINGS,
    VIEWS,
    Channels,
    Products,
    ProductView,
)

MAX_MISSION_CHANNELS = 6
"""The most channels that are plotted against date, unless the caller names them."""
_NO_VALUE = "no channel has a value"
_PANEL_HEIGHT = 1.15  # In inches.
_MIN_GAIN_MARGIN = 0.005  # Of the gain, around its points, so that a steady gain looks steady.

SeriesIndex = tuple[int, int]
"""The indices of a channel and of a view, which is 0 for space and 1 for the warm target."""
MissionSeries = tuple[ProductView, SeriesIndex]
"""One channel and view of one mission."""


def plot_mission(
    product: Products, channels: Channels = None, *, figure: AnyFigure | None = None
) -> AnyFigure:
    """Plot NEDT and spectral exponent against date, with the steps that the summary marks.

    It shows the warm view, or the space view of a channel that has no other. A channel with no
    gain is shown in counts.

    Parameters
    ----------
    product : xarray.Dataset, or a list of them
        A summary, which gives one point an orbit; or any product, which gives one a block. Several
        of one instrument are drawn together to compare satellites, each by its headline NEDT alone.
    channels : str or list of str, optional
        The names of the channels to show. By default up to six, preferring those that miss their
        specification or have a step.
    figure : matplotlib.figure.Figure or SubFigure, optional
        To draw into, at its own size. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        Or the ``figure`` that was given.

    Raises
    ------
    SettingsError
        If a channel is unknown, no channel has a value, or the products of a list are not all of
        one instrument.

    Examples
    --------
    >>> import calnoise
    >>> from calnoise.report import plot_mission
    >>> bursts = calnoise.open_bursts("sample_data/SIM.GHRR.NJ.D97060.S0000.E0141.B0000000.GC.gz")
    >>> product = calnoise.characterise(bursts)
    >>> figure = plot_mission(product, "4")
    >>> figure.axes[0].get_ylabel()
    'NEDT (K)'
    """
    mission, *others = missions = comparison.views_to_plot(product, channels, "plot_mission")
    if others:
        title = comparison.comparison_title(missions, FIGURE_HEADINGS[mission.headline])
        compared = _comparison_rows(missions, channels)
        return layout.compose_figure(
            title, compared, _NO_VALUE, _PANEL_HEIGHT + 0.25, figure=figure
        )
    rows: list[list[layout.DrawPanel | None]] = []
    for channel in mission.choose_channels(channels, MAX_MISSION_CHANNELS, thermal_only=False):
        series = (channel, mission.representative_view(channel))
        if _has_noise(mission, series):
            rows.append([partial(_draw_noise, mission, series)])
            if np.isfinite(mission["spectral_exponent"][series]).any():
                rows[-1].append(partial(_draw_exponent, mission, series))
    if all(len(row) == 1 for row in rows):
        # Without any exponent, two channels share a row.
        rows = [[row[0] for row in rows[first : first + 2]] for first in range(0, len(rows), 2)]
    title = canvas.figure_title(mission, "Over the mission")
    return layout.compose_figure(title, rows, _NO_VALUE, _PANEL_HEIGHT, figure=figure)


def plot_changes(summary: ProductView, channels: list[str]) -> Figure:
    """Plot the noise and the gain of the named channels, to show what raised their alarms.

    The plot covers the orbits that `calnoise check` used: the baseline, and the newest period,
    which is shaded. It has both views, since either can raise an alarm.
    """
    checked, rows = summary.as_checked(), []
    for channel in checked.choose_channels(channels, MAX_MISSION_CHANNELS):
        series = (channel, checked.representative_view(channel))
        findings = summary.state.channels[channel].findings
        with_pixel = any(finding.variable == "pixel_nedt" for finding in findings)
        noise_panel = partial(_draw_noise_of_both_views, with_pixel=with_pixel)
        panels: list[Callable[..., None]] = [noise_panel] if _has_noise(checked, series) else []
        panels += [_draw_gain] if checked.in_kelvin(channel) else []
        rows.append(
            [partial(_draw_and_shade, summary.state, draw, checked, series) for draw in panels]
        )
    title = canvas.figure_title(checked, "The channels with an alarm")
    return layout.compose_figure(title, rows, "no channel with an alarm has a value", _PANEL_HEIGHT)


def _draw_noise_of_both_views(
    mission: ProductView, series: SeriesIndex, axes: Axes, with_pixel: bool
) -> None:
    """Do what `_draw_noise` does, and add the space view's headline to a panel of the warm view."""
    channel, view = series
    if view:
        space = mission[mission.noise_name(mission.headline, channel)][channel, 0]
        style = _point_style(mission, GREY, "o") | {
            "markerfacecolor": "none",
            "markeredgewidth": 0.6,
        }
        label = f"{FIGURE_HEADINGS[mission.headline]}, space view"
        draw_line(axes, mission["time"], space, label, **style)
    _draw_noise(mission, series, axes, with_pixel)


def _draw_and_shade(
    state: MissionState,
    draw: Callable[..., None],
    mission: ProductView,
    series: SeriesIndex,
    axes: Axes,
) -> None:
    """Draw a panel with ``draw``, then shade the newest period without changing the date range."""
    draw(mission, series, axes)
    limits = axes.get_xlim()
    axes.axvspan(
        date2num(state.start), date2num(state.end), color="#DFE9F3", zorder=0, label="Newest day"
    )
    axes.set_xlim(limits)


def _has_noise(mission: ProductView, series: SeriesIndex) -> bool:
    """Say whether a channel and view has any value of the estimators that are plotted."""
    names = (mission.noise_name(name, series[0]) for name in _plotted_estimators(mission))
    return any(np.isfinite(mission[name][series]).any() for name in names)


def _draw_gain(mission: ProductView, series: SeriesIndex, axes: Axes) -> None:
    """Draw a channel's gain against date. The gain has no view, so the title names none."""
    channel = series[0]
    style = _point_style(mission, PURPLE, "D")
    draw_line(axes, mission["time"], mission["gain"][channel], "Gain", **style)
    low, high = axes.dataLim.intervaly
    margin = max(0.12 * (high - low), _MIN_GAIN_MARGIN * high)
    axes.set_ylim(low - margin, high + margin)
    _mark_dead_orbits(mission, channel, axes)
    _finish_date_panel([mission], (mission, series), axes, "Gain (counts/K)")
    axes.title.set_text(f"{canvas.channel_title(mission, channel)}, gain")


def _mark_dead_orbits(mission: ProductView, channel: int, axes: Axes) -> None:
    """Put a cross near the x axis for each orbit in which a channel is dead, in place of a gap."""
    times = mission["time"][is_dead(mission.values)[channel]]
    style = {"color": "#B42318", "marker": "X", "markersize": 6, "linestyle": ""}
    heights = np.full(len(times), 0.07)  # As a fraction of the panel's height.
    draw_line(
        axes, times, heights, "Dead", transform=axes.get_xaxis_transform(), scaley=False, **style
    )


def _comparison_rows(missions: list[ProductView], channels: Channels) -> list[layout.PanelRow]:
    """Return a row for each channel, or one for each unit if the missions differ in that."""
    rows: list[layout.PanelRow] = []
    for panel in comparison.series_by_panel(missions, channels, MAX_MISSION_CHANNELS, False):
        by_unit = defaultdict(list)
        for series in panel:
            name = series.product.noise_name(missions[0].headline, series.channel)
            if np.isfinite(noise := series.product[name][series.channel_and_view]).any():
                by_unit[series.product.unit(series.channel)].append((series, noise))
        rows += [[partial(_draw_comparison, missions, group)] for group in by_unit.values()]
    return rows


def _draw_comparison(
    missions: list[ProductView], group: list[tuple[comparison.ComparedSeries, Any]], axes: Axes
) -> None:
    """Draw one channel's headline noise for several missions, each given with its series.

    A specification is drawn only if it applies to the plotted figure.
    """
    for series, noise in group:
        style = _point_style(series.product, series.colour, series.marker)
        draw_line(axes, series.product["time"], noise, series.label, **style)
    shown = [(series.product, series.channel_and_view) for series, _ in group]
    specified = [each for each in shown if each[0].specified_for == missions[0].headline]
    _add_specifications_and_scale(axes, specified)
    _finish_date_panel(missions, shown[0], axes)


def _plotted_estimators(mission: ProductView) -> dict[str, str]:
    """Return the legend labels, by variable, of the headline NEDT and of one other estimator."""
    return dict(list(mission.estimators.items())[:2])


def _point_style(mission: ProductView, colour: str, marker: str) -> dict[str, Any]:
    """Return the properties of unconnected points, which are smaller the more there are."""
    size = 4 if mission.steps <= 60 else 2.2 if mission.steps <= 600 else 1.2
    return {"color": colour, "marker": marker, "markersize": size, "linestyle": ""}


def _draw_noise(
    mission: ProductView, series: SeriesIndex, axes: Axes, with_pixel: bool = False
) -> None:
    """Draw one channel's noise against date, with its specification, dead orbits and steps.

    Where the corrected noise is unresolved, its upper bound is drawn. If the specification applies
    to the NEDT of one pixel, or ``with_pixel`` is set, that figure is drawn too.
    """
    channel, time = series[0], mission["time"]
    estimators = _plotted_estimators(mission)
    headline, *others = (mission[mission.noise_name(name, channel)][series] for name in estimators)
    headline_label, *other_labels = estimators.values()
    for other, label in zip(others, other_labels, strict=True):
        draw_line(axes, time, other, label, **_point_style(mission, VERMILION, "x"))
    draw_line(axes, time, headline, headline_label, **_point_style(mission, BLUE, "o"))
    if mission.headline == "nedt_corrected":
        bound = mission[mission.noise_name("nedt_upper_bound", channel)][series]
        bound = np.where(np.isnan(headline), bound, np.nan)
        draw_line(axes, time, bound, "Upper bound", **_point_style(mission, GREEN, "v"))
    if with_pixel or mission.specified_for == "pixel_nedt":
        pixel = mission["pixel_nedt"][series]
        draw_line(
            axes, time, pixel, FIGURE_HEADINGS["pixel_nedt"], **_point_style(mission, "black", "+")
        )
    _add_specifications_and_scale(axes, [(mission, series)])
    _mark_dead_orbits(mission, channel, axes)
    if "step_change" in mission.values:
        for orbit in np.flatnonzero(mission["step_change"][series]):
            start = mission["time_bounds"][orbit, 0]
            axes.axvline(start, color=GREY, linewidth=1, linestyle="--", label="Step")
    _finish_date_panel([mission], (mission, series), axes)


def _add_specifications_and_scale(axes: Axes, specified: list[MissionSeries]) -> None:
    """Draw the specified NEDT of these series, and use a logarithmic axis for a wide range."""
    axes.set_ymargin(0.12)
    low, high = axes.dataLim.intervaly
    limits = {
        mission.specified[channel]
        for mission, (channel, _) in specified
        if mission.in_kelvin(channel)
    }
    for limit in limits:
        # A specification far above the points is left out, since it would only squeeze them.
        if limit < 1.5 * high:
            axes.axhline(limit, color="black", linewidth=1, label="Specified")
    if low > 0 and high > canvas.LOG_AXIS_RATIO * low:
        canvas.set_log_axis(axes, "y")


def _draw_exponent(mission: ProductView, series: SeriesIndex, axes: Axes) -> None:
    """Draw the spectral exponent against date, on an axis that includes 0, which is white noise."""
    exponent = mission["spectral_exponent"][series]
    axes.plot(mission["time"], exponent, **_point_style(mission, BLUE, "o"))
    axes.set_ylim(min(np.nanmin(exponent), 0) - 0.25, max(np.nanmax(exponent), 0) + 0.25)
    _finish_date_panel([mission], (mission, series), axes, "Exponent \u03b1 (no unit)")


def set_date_axis(missions: list[ProductView], axes: Axes) -> None:
    """Let the x axis span the dates of all ``missions``."""
    start = min(mission["time_bounds"].min() for mission in missions)
    end = max(mission["time_bounds"].max() for mission in missions)
    axes.set_xlim(start - (end - start) // 50, end + (end - start) // 50)
    locator = AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _finish_date_panel(
    missions: list[ProductView], shown: MissionSeries, axes: Axes, y_label: str = ""
) -> None:
    """Let the x axis span the dates of all ``missions``, and title the panel after ``shown``.

    Without ``y_label``, the y axis is labelled as that channel's noise.
    """
    shown_mission, (channel, view) = shown
    set_date_axis(missions, axes)
    title = f"{canvas.channel_title(shown_mission, channel)}, {VIEWS[view]} view"
    y_label = y_label or canvas.noise_label(shown_mission, channel)
    canvas.label_panel(axes, title, "Date (UTC)", y_label)
