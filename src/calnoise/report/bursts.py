"""Plot the raw counts of a burst dataset, with the decisions of `calnoise.screen_bursts` marked.

Each channel has a row, with a panel for each view. The counts that are used set a panel's range.
Every mark is also ticked on a strip at the top of the panel, so that a single scan can be seen
among thousands, and so can one whose counts are missing or far out of range.
"""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from calnoise.bursts import VIEWS
from calnoise.config import ConfigLike
from calnoise.noise.axes import is_long_burst
from calnoise.noise.prepare.scan_runs import run_bounds
from calnoise.noise.screening_causes import GOOD, ScreeningCause
from calnoise.product.assembly import checked_bursts
from calnoise.product.decisions import screen_bursts
from calnoise.report import canvas, layout
from calnoise.report.canvas import LITERAL_TEXT, NORMAL_FONT, SMALL_FONT
from calnoise.report.formatting import format_time, shorten
from calnoise.report.given_figure import AnyFigure, check_figure
from calnoise.report.product_view import Channels, NothingToPlotError, named_channels

if TYPE_CHECKING:
    import xarray as xr

# The layout, in inches. The fewer the channels, the taller each row.
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM, _LEGEND_ROW = 11.0, 0.85, 0.2, 1.05, 0.55, 0.22
_MIN_ROW_HEIGHT, _HEIGHT_TO_FILL, _MAX_ROW_HEIGHT = 1.15, 7.0, 3.5
# As shares of a panel's height: the margin about the counts, and the strip of ticks above that.
_MARGIN, _STRIP = 0.06, 0.12
_MAX_SHOWN_COUNT = 1e30  # Corrupt floating-point counts beyond it would overflow an axis.

_BURST_WIDTH = 0.7  # The share of a scan period over which a long burst is spread.
_MAX_GUIDE_LINES = 30  # More lines down from the strip would hide the counts.
_MIN_SAMPLES_FOR_MEANS = 3  # The mean of two samples would only hide them.

_SAMPLE_COLOUR = "#7FB8D8"
_CAUSE_COLOURS = (canvas.VERMILION, canvas.PURPLE, canvas.GREEN)
_CAUSE_MARKERS = "x+1234"
_SPANS = {
    "high_noise": ("High-noise period", canvas.ORANGE),
    "intrusion": ("Moon or sunlight", "#999999"),
}
_POINTS: dict[str, tuple[str, dict[str, Any]]] = {
    "dominant": ("Dominates a figure", {"marker": "o", "color": "black"}),
    "sample_replaced": ("Samples replaced", {"marker": "s", "color": canvas.GREEN}),
}


class _Panel(NamedTuple):
    """What is drawn for one channel and view."""

    times: np.ndarray
    """(scan,): in matplotlib's days."""
    period: float
    """The scan period, in days."""
    counts: np.ndarray
    """(scan, sample)"""
    decisions: dict[str, np.ndarray]
    """The variables of `screen_bursts`, (scan,)."""


def plot_bursts(
    bursts: "xr.Dataset",
    channels: Channels = None,
    *,
    config: ConfigLike = None,
    figure: AnyFigure | None = None,
) -> AnyFigure:
    """Plot the raw counts against time, and mark what `calnoise.characterise` makes of them.

    Marked are the screened scans by cause, high-noise periods, steps of the level, intrusions, and
    scans that dominate a figure. The upper axis has the scan numbers that warnings use. A scan
    without a valid time is drawn where its number puts it. The samples of a long burst, as on HIRS,
    are spread over most of its scan period.

    Parameters
    ----------
    bursts : xarray.Dataset
        From `calnoise.open_bursts` or `calnoise.make_bursts`.
    channels : list of str, optional
        The names of the channels to show. By default all that have counts. The screening sees all
        channels either way.
    config : optional
        Settings, as for `calnoise.characterise`.
    figure : matplotlib.figure.Figure or SubFigure, optional
        To draw into. By default a new figure is made, whose height suits the channels.

    Returns
    -------
    matplotlib.figure.Figure
        Or the ``figure`` that was given. Its axes are the panels, row by row.

    Raises
    ------
    SettingsError
        If a channel is unknown, or none has any counts.
    InputError
        If the dataset is not a burst dataset, or has no scan that can be used.

    Examples
    --------
    >>> import calnoise
    >>> from calnoise.report import plot_bursts
    >>> bursts = calnoise.open_bursts("sample_data/SIM.GHRR.NJ.D97060.S0000.E0141.B0000000.GC.gz")
    >>> figure = plot_bursts(bursts, ["4", "5"])
    >>> [axes.get_ylabel() for axes in figure.axes[::2]]
    ['Channel 4\\n(counts)', 'Channel 5\\n(counts)']
    >>> figure.savefig("bursts.png")
    """
    check_figure(figure)
    bursts = checked_bursts(bursts, "plot_bursts")
    if channels is not None:
        channels = named_channels(channels, bursts.channel.values.tolist())
    bursts = bursts.compute()
    return cast(AnyFigure, draw_bursts(bursts, screen_bursts(bursts, config), channels, figure))


def draw_bursts(
    bursts: "xr.Dataset",
    decisions: "xr.Dataset",
    channels: list[str] | None,
    figure: Figure | SubFigure | None = None,
) -> Figure | SubFigure:
    """Do what `plot_bursts` does, given the ``decisions`` of `screen_bursts`."""
    if channels is None:
        channels = decisions.channel.values[(decisions.cause.values >= GOOD).any((1, 2))].tolist()
    if not channels:
        raise NothingToPlotError("there is no channel with counts to plot")
    is_new, figure = figure is None, Figure() if figure is None else figure
    period = decisions.scan_period / 86400
    times = _times_to_draw(decisions.time_used.values, period)
    grid = figure.add_gridspec(len(channels), len(VIEWS))
    legend: dict[str, Artist] = {}
    first_axes = None
    for row, column in np.ndindex(len(channels), len(VIEWS)):
        axes = figure.add_subplot(grid[row, column], sharex=first_axes)
        first_axes = first_axes or axes
        at = decisions.sel(channel=channels[row], view=VIEWS[column])
        counts = bursts[f"{VIEWS[column]}_counts"].sel(channel=channels[row]).values.astype(float)
        by_scan = {str(name): variable.values for name, variable in at.data_vars.items()}
        legend |= _draw_panel(axes, _Panel(times, period, counts, by_scan))
        _style_panel(axes, is_last_row=row == len(channels) - 1)
        if not column:
            label = f"Channel {shorten(channels[row], 12)}\n(counts)"
            axes.set_ylabel(label, fontsize=SMALL_FONT, **LITERAL_TEXT)
        if not row:
            _add_scan_axis(axes, times, f"{VIEWS[column].capitalize()} view: scan number")
    assert first_axes is not None
    margin = max(0.01 * np.ptp(times), period)
    first_axes.set_xlim(times.min() - margin, times.max() + margin)
    simulated = "simulated " * (str(bursts.attrs.get("simulated")).lower() in ("true", "1"))
    mission = shorten(f"{simulated}{decisions.platform} {decisions.instrument}", 44)
    title = f"Raw counts: {mission}, from {format_time(np.nanmin(decisions.time_used.values))} UTC"
    _lay_out(figure, grid, title, legend, is_new)
    return figure


def _times_to_draw(time_used: np.ndarray, period: float) -> np.ndarray:
    """Return each scan's time in days. One without is placed by counting from the nearest with."""
    scans, dated = np.arange(len(time_used)), np.flatnonzero(~np.isnat(time_used))
    nearest = dated[np.rint(np.interp(scans, dated, np.arange(len(dated)))).astype(int)]
    return np.asarray(dates.date2num(time_used[nearest]) + (scans - nearest) * period)


def _draw_panel(axes: Axes, panel: _Panel) -> dict[str, Artist]:
    """Draw one view's samples and marks, and return the legend's entry for each kind of them."""
    cause = panel.decisions["cause"]
    legend: dict[str, Artist] = {}
    counts = np.where(np.abs(panel.counts) < _MAX_SHOWN_COUNT, panel.counts, np.nan)
    used = cause == GOOD
    if not (cause >= GOOD).any():
        axes.text(0.5, 0.5, "not measured", ha="center", va="center", **_note_style(axes))
        axes.set_yticks([])
        return legend
    low, high = _set_count_range(axes, counts[used] if used.any() else counts)

    shown = np.where((counts >= low) & (counts <= high), counts, np.nan)
    draw_samples = partial(_draw_samples, axes, panel, shown)
    with_means = counts.shape[1] >= _MIN_SAMPLES_FOR_MEANS
    colour = _SAMPLE_COLOUR if with_means else canvas.BLUE
    size = 2.0 if used.sum() < 3000 else 1.2
    draw_samples(used, "Used", marker="o", color=colour, markersize=size, markeredgewidth=0)
    legend["Used"] = Line2D([], [], linestyle="", marker="o", color=colour, markersize=3)
    if used.any() and with_means:
        means: dict[str, Any] = {
            "linestyle": "",
            "marker": "o",
            "color": canvas.BLUE,
            "markeredgewidth": 0,
        }
        label, size = "Mean of a burst", 3.5 if used.sum() < 100 else size
        levels = counts[used].mean(1)
        axes.plot(panel.times[used], levels, markersize=size, label=label, rasterized=True, **means)
        legend[label] = Line2D([], [], markersize=4, **means)
    tick = partial(_tick_scans, axes, panel)
    for position, screening_cause in enumerate(ScreeningCause):
        if (scans := cause == screening_cause).any():
            label, style = f"Screened: {screening_cause.label}", _cause_style(position)
            draw_samples(scans, "_samples", markersize=3, markeredgewidth=0.6, **style)
            legend[label] = tick(scans, label, **style)
    for name, (label, style) in _POINTS.items():
        if (scans := panel.decisions[name]).any():
            legend[label] = tick(scans, label, markerfacecolor="none", **style)
    return legend | _draw_spans(axes, panel) | _draw_steps(axes, panel)


def _draw_samples(
    axes: Axes, panel: _Panel, counts: np.ndarray, scans: np.ndarray, label: str, **style: Any
) -> None:
    """Draw the samples of some scans, but not those that are NaN in ``counts``.

    A long burst is spread over most of its scan period, so that its shape can be seen. Of a short
    one, only the distinct counts are drawn, which saves most of the points.
    """
    counts, offsets = counts[scans], np.zeros(counts.shape[1])
    if is_long_burst(len(offsets)):
        offsets = np.linspace(-_BURST_WIDTH, _BURST_WIDTH, len(offsets)) * panel.period / 2
    else:
        counts = np.sort(counts)
        counts[np.diff(counts, prepend=np.nan) == 0] = np.nan
    times, drawn = panel.times[scans, None] + offsets, ~np.isnan(counts)
    axes.plot(times[drawn], counts[drawn], linestyle="", label=label, rasterized=True, **style)


def _note_style(axes: Axes) -> dict[str, Any]:
    """Return the properties of a grey note that is placed in a panel's own coordinates."""
    return {"transform": axes.transAxes, "fontsize": SMALL_FONT, "color": canvas.GREY}


def _cause_style(position: int) -> dict[str, Any]:
    """Return the colour and the marker of the screening cause at this position of its axis."""
    return {
        "color": _CAUSE_COLOURS[(position + 2) % len(_CAUSE_COLOURS)],
        "marker": _CAUSE_MARKERS[(position + 2) // len(_CAUSE_COLOURS) % len(_CAUSE_MARKERS)],
    }


def _set_count_range(axes: Axes, counts: np.ndarray) -> tuple[float, float]:
    """Fit the y axis to the counts, with room for the strip above; return the range below it."""
    finite = counts[np.isfinite(counts)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    span = high - low or max(2.0, 1e-6 * abs(low))
    margin = max(_MARGIN * span, (span - (high - low)) / 2)
    low, high = low - margin, high + margin
    axes.set_ylim(low, low + (high - low) / (1 - _STRIP))
    whole = bool((finite % 1 == 0).all())
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=whole))
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-6, 8))
    return low, high


def _tick_scans(axes: Axes, panel: _Panel, scans: np.ndarray, label: str, **style: Any) -> Line2D:
    """Mark scans on the strip at the top of a panel, and a few of them with a line too."""
    times, transform = panel.times[scans], axes.get_xaxis_transform()
    if len(times) <= _MAX_GUIDE_LINES:
        axes.vlines(times, 0, 1, style["color"], transform=transform, linewidth=0.6, alpha=0.35)
    style |= {"linestyle": "", "markersize": 5, "markeredgewidth": 1.0, "label": label}
    heights = np.full(len(times), 1 - _STRIP / 2)
    return axes.plot(times, heights, transform=transform, **style)[0]


def _draw_spans(axes: Axes, panel: _Panel) -> dict[str, Artist]:
    """Shade the high-noise periods and the intrusions. Their edge keeps a short one visible."""
    legend: dict[str, Artist] = {}
    for name, (label, colour) in _SPANS.items():
        runs = [panel.times[start:stop] for start, stop in run_bounds(panel.decisions[name])]
        if runs:
            bars = [(run.min() - panel.period / 2, np.ptp(run) + panel.period) for run in runs]
            style: dict[str, Any] = {"color": colour, "alpha": 0.35, "linewidth": 1.0}
            transform = axes.get_xaxis_transform()
            axes.broken_barh(bars, (0, 1), transform=transform, label=label, zorder=1, **style)
            legend[label] = Patch(**style)
    return legend


def _draw_steps(axes: Axes, panel: _Panel) -> dict[str, Artist]:
    """Draw a dashed line just before each scan at which the level has stepped."""
    if not (steps := panel.decisions["level_step"]).any():
        return {}
    label = "Step of the level"
    style: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.8}
    times = panel.times[steps] - panel.period / 2
    axes.vlines(times, 0, 1, transform=axes.get_xaxis_transform(), label=label, **style)
    return {label: Line2D([], [], **style)}


def _style_panel(axes: Axes, is_last_row: bool) -> None:
    """Give a panel the report's grid and ticks. Only the last row labels the time."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=SMALL_FONT, length=0, pad=4, labelbottom=is_last_row)
    axes.grid(color="#E8E8E8", linewidth=0.6)
    axes.set_axisbelow(True)
    if is_last_row:
        locator = dates.AutoDateLocator("UTC", minticks=3, maxticks=8)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(
            dates.ConciseDateFormatter(locator, "UTC", show_offset=False)
        )
        axes.set_xlabel("Time (UTC)", fontsize=SMALL_FONT)


def _add_scan_axis(axes: Axes, times: np.ndarray, label: str) -> None:
    """Tick round scan numbers above a panel, each at its scan's time, also after a zoom."""
    upper = axes.secondary_xaxis("top")

    def tick_visible_scans(_: Axes) -> None:
        start, end = sorted(axes.get_xlim())
        visible = np.flatnonzero((times >= start) & (times <= end))
        first, stop = (visible[0], visible[-1] + 1) if len(visible) else (0, 0)
        ticks = MaxNLocator(7, steps=[1, 2, 5, 10], integer=True).tick_values(first, stop)
        scans = [int(scan) for scan in ticks if first <= scan < stop]
        upper.set_xticks(times[scans], [str(scan) for scan in scans])

    axes.callbacks.connect("xlim_changed", tick_visible_scans)
    upper.tick_params(labelsize=SMALL_FONT, length=3, pad=2)
    upper.set_xlabel(label, fontsize=NORMAL_FONT)


def _lay_out(
    figure: Figure | SubFigure, grid: Any, title: str, legend: dict[str, Artist], is_new: bool
) -> None:
    """Add the title and the legend, and leave room for them. Only a new figure is resized."""
    rows, legend_rows = grid.nrows, -(-len(legend) // layout.COLUMNS)
    bottom = _BOTTOM + _LEGEND_ROW * legend_rows + 0.1
    if is_new and isinstance(figure, Figure):
        row_height = np.clip(_HEIGHT_TO_FILL / rows, _MIN_ROW_HEIGHT, _MAX_ROW_HEIGHT)
        figure.set_size_inches(_WIDTH, _TOP + rows * row_height + bottom)
    # In a small figure of the caller's, the margins shrink so that they never take over half of it.
    width, height = np.maximum(
        np.divide(figure.bbox.size, figure.dpi), [4 * _LEFT, 2 * (_TOP + bottom)]
    )
    automatic = figure.get_constrained_layout()
    if not automatic:
        margins = {"left": _LEFT / width, "right": 1 - _RIGHT / width}
        margins |= {"top": 1 - _TOP / height, "bottom": bottom / height}
        grid.update(wspace=1.5 / width, hspace=0.1, **margins)
        for axes in figure.axes:
            if (place := axes.get_subplotspec()) and place.get_gridspec() is grid:
                axes.set_subplotspec(place)  # `update` moves only the axes of pyplot's figures.
    position = {} if automatic else {"y": 1 - 0.12 / height}
    figure.suptitle(title, fontsize=11, **position, **LITERAL_TEXT)
    if legend:
        figure.legend(
            legend.values(),
            legend.keys(),
            loc="outside lower center" if automatic else "lower center",
            ncols=-(-len(legend) // legend_rows),
            frameon=False,
            fontsize=NORMAL_FONT,
        )
