"""Plots of counts and noise against time, with one point for each block.

``channel`` is an index into the product's channels, and ``view`` is 0 for space and 1 for the warm
target. Block variables are on (channel, view, block).
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from calnoise.errors import SettingsError
from calnoise.noise.screening_causes import GOOD
from calnoise.product.decisions import screen_bursts
from calnoise.report import canvas, layout
from calnoise.report.canvas import draw_line, view_label, view_style
from calnoise.report.given_figure import AnyFigure
from calnoise.report.mission import set_date_axis
from calnoise.report.product_view import (
    VIEWS,
    Channels,
    Product,
    ProductView,
    view_of_dataset,
)

if TYPE_CHECKING:
    import xarray as xr

_MAX_SPARSE_BLOCKS = 60  # More blocks than this get small markers, and no error bars.
_GROUPS = 15  # The curves of so many blocks are pooled into this number of points.
_SCAN_COLOUR = "#9DC3DB"
_CHANNEL_SYMBOLS = (
    (canvas.BLUE, "o"),
    (canvas.VERMILION, "s"),
    (canvas.GREEN, "D"),
    (canvas.PURPLE, "^"),
)
_SECOND = np.timedelta64(1, "s")
# Each unit of the time axis, its length, and the duration from which it is used, in seconds.
_TIME_UNITS = (("days", 86400, 3 * 86400), ("h", 3600, 6 * 3600), ("min", 60, 180), ("s", 1, 0))


def plot_orbit(
    product: Product,
    channels: Channels = None,
    *,
    bursts: "xr.Dataset | None" = None,
    figure: AnyFigure | None = None,
) -> AnyFigure:
    """Plot counts and noise against time, with the measured noise beside the corrected.

    Each channel has a panel for the level of each view, and one for the Allan deviation. Error bars
    are one standard uncertainty. A triangle is the upper bound of an unresolved block.

    With over 60 blocks, as with ``block_scans = 10``, each block's noise as measured is a faint
    point, and the curves are the blocks pooled in 15 runs, as `calnoise.pool` would pool them.
    Upper bounds are then left out, since those of such short blocks are too high to be of use.

    Parameters
    ----------
    product : xarray.Dataset
        From `calnoise.open_product` or `calnoise.characterise`.
    channels : str or list of str, optional
        The names of the channels to show. By default up to four of those that have an NEDT.
    bursts : xarray.Dataset, optional
        The bursts that the product was made from. With them, the mean of every single scan is drawn
        too, which a product does not hold. Scans that the screening rejects are left out;
        `plot_bursts` shows those.
    figure : matplotlib.figure.Figure or SubFigure, optional
        To draw into, at its own size. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        Or the ``figure`` that was given.

    Raises
    ------
    SettingsError
        If a channel is unknown, no block has enough good scans for a value, or the ``bursts`` are
        of another mission or time.

    Examples
    --------
    >>> import calnoise
    >>> from calnoise.report import plot_orbit
    >>> bursts = calnoise.open_bursts("sample_data/SIM.GHRR.NJ.D97060.S0000.E0141.B0000000.GC.gz")
    >>> product = calnoise.characterise(bursts)
    >>> figure = plot_orbit(product, "4", bursts=bursts)
    >>> [axes.get_title() for axes in figure.axes]
    ['Channel 4, space view', 'Channel 4, warm view', 'Channel 4, noise']
    """
    product_view = view_of_dataset(product)
    chosen = product_view.choose_channels(channels, layout.COLUMNS)
    scan_means = {} if bursts is None else _scan_means(product_view, bursts, chosen)
    groups = product_view.pooled_in_groups(_GROUPS) if is_dense(product_view) else None
    panels = []
    for channel in chosen:
        level_panels = [
            partial(_draw_level, product_view, channel, view, scan_means.get((channel, view)))
            if measured
            else None
            for view, measured in enumerate(product_view.measured[channel])
        ]
        has_noise = _blocks_with_noise(product_view, channel).any()
        noise_panel = partial(_draw_noise_over_time, product_view, channel, groups)
        panels.append([*level_panels, noise_panel if has_noise else None])
    title = canvas.figure_title(product_view, "Counts and noise")
    rows = layout.channels_as_columns(panels)
    return layout.compose_figure(title, rows, "no block has enough good scans", 1.5, figure=figure)


def draw_headline_over_time(product_view: ProductView, channels: list[int], axes: Axes) -> None:
    """Draw the headline noise of up to four channels, which share a unit, in one panel.

    A summary gives a point for each orbit, against date. A product gives one for each block, or
    for each run of blocks if they are many.
    """
    values: Any = product_view
    if product_view.attrs.get("product_kind") == "summary":
        x, x_label = product_view["time"], "Date (UTC)"
        set_date_axis([product_view], axes)
    else:
        values = product_view.pooled_in_groups(_GROUPS) if is_dense(product_view) else values
        to_axis, x_label = _set_time_axis(product_view, axes)
        x = to_axis(values["time_bounds"]).mean(1)
    headline, sparse = product_view.headline, len(x) <= _MAX_SPARSE_BLOCKS
    for channel, (colour, marker) in zip(channels, _CHANNEL_SYMBOLS, strict=False):
        series = channel, product_view.representative_view(channel)
        noise = values[product_view.noise_name(headline, channel)][series]
        style: dict[str, Any] = {"color": colour, "marker": marker}
        style |= (
            {"markersize": 3.5, "linewidth": 1} if sparse else {"markersize": 1, "linestyle": ""}
        )
        draw_line(axes, x, noise, canvas.channel_title(product_view, channel), **style)
        if sparse and (uncertainty := product_view.uncertainty(headline, channel)):
            canvas.draw_error_bars(axes, x, noise, values[uncertainty][series], colour)
    canvas.scale_noise_axis(axes)
    canvas.label_panel(axes, "", x_label, canvas.noise_label(product_view, channels[0]))


def is_dense(product_view: ProductView) -> bool:
    """Say whether a product has too many blocks to draw each with its marker and error bar."""
    return product_view.steps > _MAX_SPARSE_BLOCKS


def _scan_means(
    product_view: ProductView, bursts: "xr.Dataset", channels: list[int]
) -> dict[tuple[int, int], tuple[Any, Any]]:
    """Return, by channel and view, the times and the mean counts of the product's good scans.

    The bursts are screened again with the product's own settings.
    """
    settings = {name: value for name, value in product_view.settings.items() if value is not None}
    decisions = screen_bursts(bursts, settings).compute()
    time, bounds = decisions.time_used.values, product_view["time_bounds"]
    within = (time >= bounds.min()) & (time <= bounds.max())
    identity = ("platform", "instrument")
    names = [product_view.channels[channel] for channel in channels]
    if (
        any(decisions.attrs[name] != product_view.attrs[name] for name in identity)
        or not set(names) <= set(decisions.channel.values.tolist())
        or not within.any()
    ):
        raise SettingsError("bursts must be those that the product was made from")
    means = {}
    for (channel, name), view in itertools.product(zip(channels, names, strict=True), (0, 1)):
        used = within & (decisions.cause.sel(channel=name, view=VIEWS[view]).values == GOOD)
        counts = bursts[f"{VIEWS[view]}_counts"].sel(channel=name).transpose("scan", ...).values
        means[channel, view] = time[used], np.nanmean(counts[used], 1, np.float64)
    return means


def _blocks_with_noise(product_view: ProductView, channel: int) -> Any:
    """Return the (view, block) mask of the values that `_draw_noise_over_time` could show."""
    within_bursts = product_view["allan_deviation"][channel]
    scan_to_scan = product_view["scan_allan_deviation"][channel]
    return np.isfinite(within_bursts) | (
        np.isfinite(scan_to_scan) & product_view.instrument.slow_noise
    )


def _set_time_axis(product_view: ProductView, axes: Axes) -> tuple[Callable[[Any], Any], str]:
    """Let the x axis span the product, in a unit that suits its duration.

    Return a function that turns times into positions on the axis, and the label for the axis.
    """
    start, end = product_view["time_bounds"].min(), product_view["time_bounds"].max()
    unit, length = next(
        (name, seconds * _SECOND)
        for name, seconds, minimum in _TIME_UNITS
        if end - start >= minimum * _SECOND
    )
    axes.set_xlim(0, (end - start) / length)
    return lambda times: (times - start) / length, f"Time from the start ({unit})"


def _draw_level(
    product_view: ProductView, channel: int, view: int, scans: tuple[Any, Any] | None, axes: Axes
) -> None:
    """Draw each block's mean counts, and those of single ``scans``, given as times and counts.

    The fitted level is drawn only for long blocks, since in short ones it repeats their means.
    """
    to_axis, x_label = _set_time_axis(product_view, axes)
    if scans:
        points: dict[str, Any] = {"color": _SCAN_COLOUR, "marker": "o", "markeredgewidth": 0}
        points |= {"markersize": 3 if len(scans[0]) < 300 else 1.5, "linestyle": ""}
        draw_line(axes, to_axis(scans[0]), scans[1], "Mean of a scan", rasterized=True, **points)
    style: dict[str, Any] = {"color": canvas.GREEN, "marker": "D", "linestyle": ""}
    if is_dense(product_view):
        style |= {"markersize": 1.8, "markeredgewidth": 0}
    else:
        style |= {"markersize": 3.5}
        times, level = _fitted_level(product_view, channel, view)
        draw_line(axes, to_axis(times), level, "Fitted analogue level", color="black", linewidth=1)
    block_means = product_view["mean_counts"][channel, view]
    middles = to_axis(product_view["time_bounds"]).mean(1)
    draw_line(axes, middles, block_means, "Mean of a block", **style)
    # A nearly constant level gets a range of 0.2 count, so that it looks constant.
    low, high = axes.get_ylim()
    mean = np.nanmean(block_means)
    if high - low < 0.1 or not np.ptp(axes.dataLim.intervaly):
        axes.set_ylim(mean - 0.1, mean + 0.1)
    title = f"{canvas.channel_title(product_view, channel)}, {VIEWS[view]} view"
    canvas.label_panel(axes, title, x_label, "Level (counts)")


def _fitted_level(product_view: ProductView, channel: int, view: int) -> tuple[Any, Any]:
    """Return the times and the values of the level at its knots, with a NaN after each block."""
    start, end = product_view["time_bounds"].T[..., None]
    level = product_view["level"][channel, view].T.copy()  # On (block, knot).
    spacing, length = product_view["knot_spacing"][:, None], (end - start) / _SECOND
    seconds = np.arange(level.shape[1] + 1) * np.nan_to_num(spacing)
    # A knot past the end of a short block is an extrapolation, so the line is cut at that end.
    overshoot = np.clip((seconds[:, 1:-1] - length) / spacing, 0, 1)
    level[:, 1:] -= np.where(overshoot > 0, overshoot * np.diff(level), 0)
    times = start + (np.minimum(seconds, length) * 1e9).astype("m8[ns]")
    return times.ravel(), np.pad(level, ((0, 0), (0, 1)), constant_values=np.nan).ravel()


def _draw_noise_over_time(
    product_view: ProductView, channel: int, groups: dict[str, Any] | None, axes: Axes
) -> None:
    """Draw both views' Allan deviations against time; scan to scan too, if slow noise matters.

    With ``groups``, which are runs of blocks pooled, the curves are theirs, and the single blocks
    are faint points behind them.
    """
    to_axis, x_label = _set_time_axis(product_view, axes)
    values: Any = groups or product_view
    x, size = to_axis(values["time_bounds"]).mean(1), {"markersize": 3} if groups else {}
    for view in (0, 1):
        series = channel, view
        if groups:
            faint = view_style(view) | {"linestyle": "", "markersize": 1.6, "markeredgewidth": 0}
            blocks = to_axis(product_view["time_bounds"]).mean(1)
            measured, label = product_view["allan_deviation"][series], "single blocks as measured"
            draw_line(
                axes,
                blocks,
                measured,
                view_label(view, label),
                alpha=0.2 if len(blocks) > 300 else 0.4,
                zorder=1,
                **faint,
            )
        draw_deviations(
            values, series, axes, x, VIEWS[view].capitalize(), view_style(view) | size, not groups
        )
        if product_view.instrument.slow_noise:
            style = view_style(view) | size | {"linestyle": ":", "marker": "x+"[view]}
            scan_to_scan = values["scan_allan_deviation"][series]
            draw_line(axes, x, scan_to_scan, view_label(view, "scan to scan"), **style)
    canvas.scale_noise_axis(axes)
    title = f"{canvas.channel_title(product_view, channel)}, noise"
    canvas.label_panel(axes, title, x_label, "Allan deviation (counts)")


def draw_deviations(
    values: Any,
    series: tuple[int, int],
    axes: Axes,
    x: Any,
    name: str,
    style: dict[str, Any],
    with_bounds: bool = True,
) -> None:
    """Draw the Allan deviation within bursts of one channel and view, as measured and corrected.

    Corrected values have the line properties ``style``, and error bars. ``with_bounds`` gives a
    block without one a triangle at its upper bound. ``name`` begins each entry of the legend.
    """
    measured = values["allan_deviation"][series]
    corrected = values["allan_deviation_corrected"][series]
    thin = {"markerfacecolor": "white", "linestyle": style["linestyle"] and "--", "linewidth": 0.9}
    draw_line(axes, x, measured, f"{name}, as measured", **style | thin)
    draw_line(axes, x, corrected, f"{name}, corrected", **style)
    if len(x) <= _MAX_SPARSE_BLOCKS:
        uncertainty = values["u_allan_deviation_corrected"][series]
        canvas.draw_error_bars(axes, x, corrected, uncertainty, style["color"])
    unresolved = np.isnan(corrected) & with_bounds
    bound = np.where(unresolved, values["allan_deviation_upper_bound"][series], np.nan)
    view = series[1]
    triangle = {"marker": "v1"[view], "markersize": style["markersize"] * (1.5 + view)}
    draw_line(axes, x, bound, f"{name}, upper bound", **style | triangle | {"linestyle": ""})
