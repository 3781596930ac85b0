"""Plots that compare all channels: their NEDT, the effect of drift, and their correlation.

``channels`` in the private functions are indices into the product's channels. Arrays are indexed
by (channel, view), where view 0 is space and view 1 the warm target.
"""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from calnoise.noise.figures import FIGURES
from calnoise.report import canvas, layout
from calnoise.report.canvas import BLUE, GREY, SMALL_FONT, VERMILION, draw_line
from calnoise.report.formatting import format_correlation
from calnoise.report.given_figure import AnyFigure
from calnoise.report.product_view import (
    FIGURE_HEADINGS,
    VIEWS,
    Channels,
    NothingToPlotError,
    Product,
    ProductView,
    view_of_dataset,
)

_CORRELATION_TITLES = {
    "channel_correlation": "Within bursts",
    "scan_channel_correlation": "Scan to scan",
}
_HATCHED_BAR: dict[str, Any] = {"facecolor": "white", "edgecolor": VERMILION, "hatch": "////"}
_MAX_ANNOTATED_CHANNELS = 8  # A larger matrix has no room for numbers in its cells.
# The colour scale reaches at least this correlation, so that chance values do not look strong.
_MIN_COLOUR_LIMIT = 0.5


def plot_nedt(
    product: Product,
    channels: Channels = None,
    *,
    standard_deviation: bool = False,
    figure: AnyFigure | None = None,
) -> AnyFigure:
    """Plot the warm view's NEDT by channel, pooled over the product, against the specification.

    The bars of the NEDT to quote are one standard uncertainty. Where quantisation hides the noise,
    a triangle gives its upper bound. If no channel has a gain, the plot is in counts. A second
    panel shows the effect of drift: the standard deviation of a whole orbit over the scan-to-scan
    noise. For a summary, both of those are medians over its orbits.

    Parameters
    ----------
    product : xarray.Dataset
        An orbit's product, or a summary.
    channels : str or list of str, optional
        The names of the channels to show. By default all that have an NEDT.
    standard_deviation : bool
        In place of those two panels, draw two bars for each channel, in K: the NEDT from the
        scan-to-scan Allan deviation, and that from the standard deviation of a whole orbit. Both
        include quantisation. HIRS has neither, since its calibrations are too far apart.
    figure : matplotlib.figure.Figure or SubFigure, optional
        To draw into, at its own size. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        Or the ``figure`` that was given.

    Raises
    ------
    SettingsError
        If a channel is unknown, none has noise in its warm view, the dataset is not a whole
        product, or it lacks the standard deviation that is asked for.

    Examples
    --------
    >>> import calnoise
    >>> from calnoise.report import plot_nedt
    >>> bursts = calnoise.open_bursts("sample_data/SIM.GHRR.NJ.D97060.S0000.E0141.B0000000.GC.gz")
    >>> product = calnoise.characterise(bursts)
    >>> figure = plot_nedt(product)
    >>> figure.axes[0].get_ylabel()
    'NEDT (K)'
    >>> plot_nedt(product, standard_deviation=True).savefig("allan_and_standard.png")
    """
    product_view = view_of_dataset(product)
    chosen = channels_with_warm_noise(product_view, channels)
    has_drift = np.isfinite(product_view.drift[chosen]).any()
    if standard_deviation and chosen and not has_drift:
        raise NothingToPlotError("the product has no standard deviation and scan-to-scan noise")
    draw = _draw_allan_beside_standard if standard_deviation else draw_nedt_by_channel
    rows = [[partial(draw, product_view, chosen)]] if chosen else []
    if has_drift and not standard_deviation:
        rows.append([partial(_draw_drift_ratio, product_view, chosen)])
    title = canvas.figure_title(product_view, "Warm view by channel")
    empty_reason = "no channel has noise in its warm view"
    return layout.compose_figure(title, rows, empty_reason, (2.2, 1.0), figure=figure)


def channels_with_warm_noise(product_view: ProductView, channels: Channels = None) -> list[int]:
    """Return those of the named channels, or of all, whose warm noise can share an axis.

    They are those with a gain, or if none has one, all that have any noise.
    """
    pooled, count = product_view.pooled, len(product_view.channels)
    noise = np.fmax(pooled["scan_allan_deviation"], pooled["allan_deviation"])
    named = product_view.choose_channels(channels, count, thermal_only=False)
    noisy = [channel for channel in named if noise[channel, 1] > 0]
    return [channel for channel in noisy if product_view.in_kelvin(channel)] or noisy


def plot_correlation(
    product: Product, channels: Channels = None, *, figure: AnyFigure | None = None
) -> AnyFigure:
    """Plot the correlation of noise between channels, within bursts and from scan to scan.

    Each matrix has the warm view below its diagonal and the space view above it. For a summary it
    is the median over the orbits.

    Parameters
    ----------
    product : xarray.Dataset
        An orbit's product, or a summary.
    channels : list of str, optional
        The names of the channels to show. By default all.
    figure : matplotlib.figure.Figure or SubFigure, optional
        To draw into, at its own size. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        Or the ``figure`` that was given.

    Raises
    ------
    SettingsError
        If a channel is unknown, or no two channels have noise at the same time.

    Examples
    --------
    >>> import calnoise
    >>> from calnoise.report import plot_correlation
    >>> bursts = calnoise.open_bursts("sample_data/SIM.GHRR.NJ.D97060.S0000.E0141.B0000000.GC.gz")
    >>> product = calnoise.characterise(bursts)
    >>> figure = plot_correlation(product, ["3b", "4", "5"])
    >>> figure.axes[0].get_title().splitlines()
    ['Within bursts', 'warm below the diagonal, space above']
    """
    product_view = view_of_dataset(product)
    chosen = product_view.choose_channels(channels, len(product_view.channels), thermal_only=False)
    names = [product_view.channels[channel] for channel in chosen]
    other_names = product_view["other_channel_name"].tolist()
    chosen = [channel for channel, name in zip(chosen, names, strict=True) if name in other_names]
    names = [name for name in names if name in other_names]
    matrices = {}
    for variable, title in _CORRELATION_TITLES.items():
        # The correlations are on (channel, view, other channel).
        r = product_view.typical(variable)[chosen][..., [other_names.index(name) for name in names]]
        matrix = np.where(np.tri(len(names), dtype=bool), r[:, 1], r[:, 0])
        np.fill_diagonal(matrix, np.nan)
        if np.isfinite(matrix).any():
            matrices[title] = matrix
    limit = max([_MIN_COLOUR_LIMIT, *(np.nanmax(np.abs(matrix)) for matrix in matrices.values())])
    row = [
        partial(_draw_correlation_matrix, matrix, names, title, limit)
        for title, matrix in matrices.items()
    ]
    title = canvas.figure_title(product_view, "Correlation of channels")
    height = np.clip(0.4 * len(names), 1.6, 3.6)
    return layout.compose_figure(
        title, [row], "no two channels have noise at the same time", height, figure=figure
    )


def _set_channel_axis(product_view: ProductView, channels: list[int], axes: Axes) -> None:
    """Label the x axis with the names of the channels, which are drawn at 0, 1, 2, ..."""
    names = [product_view.channels[channel] for channel in channels]
    layout.set_channel_ticks(axes.xaxis, names, 1)
    axes.set_xlim(-0.6, len(channels) - 0.4)


def draw_nedt_by_channel(
    product_view: ProductView, channels: list[int], axes: Axes, brief: bool = False
) -> None:
    """Draw the warm view's pooled headline NEDT, one other estimator, and the specification.

    If the specification applies to the NEDT of one pixel, that figure is drawn too. ``brief``
    leaves out the other estimator.
    """

    def pooled(variable: str) -> Any:
        values = product_view.pooled[variable][channels, 1]
        return np.where(values > 0, values, np.nan)

    x, first, headline = np.arange(len(channels)), channels[0], product_view.headline
    points = partial(draw_line, axes, x, linestyle="", markersize=4 if brief else 6)
    noise = pooled(product_view.noise_name(headline, first))
    points(noise, FIGURE_HEADINGS[headline], color=BLUE, marker="o")
    if uncertainty := product_view.uncertainty(headline, first):
        canvas.draw_error_bars(axes, x, noise, pooled(uncertainty), BLUE)
    if bound := FIGURES[headline].upper_bound:
        bounds = np.where(np.isnan(noise), pooled(product_view.noise_name(bound, first)), np.nan)
        points(bounds, "Corrected, upper bound", color=BLUE, marker="v")
    for name, label in list(product_view.estimators.items())[1 : 1 if brief else 2]:
        other = pooled(product_view.noise_name(name, first))
        points(other, label, color=VERMILION, marker="s", markerfacecolor="none")
    if product_view.in_kelvin(first):
        limits, length = product_view.specified[channels], 7 if brief and len(x) > 8 else 16
        points(limits, "Specified", color="black", marker="_", markersize=length)
        if product_view.specified_for == "pixel_nedt":
            points(pooled("pixel_nedt"), FIGURE_HEADINGS["pixel_nedt"], color="black", marker="+")
    axes.set_ymargin(0.08)
    canvas.set_log_axis(axes, "y")
    _set_channel_axis(product_view, channels, axes)
    canvas.label_panel(axes, "", "Channel", canvas.noise_label(product_view, first))


def _draw_allan_beside_standard(product_view: ProductView, channels: list[int], axes: Axes) -> None:
    """Draw a pair of bars for each channel: its Allan and its standard deviation over the gain."""
    for name, label, offset, style in (
        ("scan_nedt", "Allan deviation, scan to scan", -0.2, {"color": BLUE}),
        ("standard_nedt", "Standard deviation of an orbit", 0.2, _HATCHED_BAR),
    ):
        noise = product_view.of_an_orbit(product_view.noise_name(name, channels[0]))[channels, 1]
        axes.bar(np.arange(len(channels)) + offset, noise, 0.38, label=label, **style)
    axes.grid(False, axis="x")
    _set_channel_axis(product_view, channels, axes)
    canvas.label_panel(axes, "", "Channel", canvas.noise_label(product_view, channels[0]))


def _draw_drift_ratio(product_view: ProductView, channels: list[int], axes: Axes) -> None:
    """Draw each channel's standard deviation over its scan-to-scan noise, as a stem from 1."""
    x, ratio = np.arange(len(channels)), product_view.drift[channels]
    axes.vlines(x, 1, ratio, color="#BBBBBB", linewidth=3)
    axes.plot(x, ratio, color=GREY, marker="^", linestyle="")
    axes.axhline(1, color=GREY, linewidth=0.8)
    axes.set_ylim(0, 1.15 * max(np.nanmax(ratio), 2))
    _set_channel_axis(product_view, channels, axes)
    title = "Effect of drift: standard / Allan deviation"
    canvas.label_panel(axes, title, "Channel", "Ratio (no unit)")


def _draw_correlation_matrix(
    matrix: Any, names: list[str], title: str, colour_limit: float, axes: Axes
) -> None:
    """Draw a (channel, channel) matrix as a heat map from -``colour_limit`` to ``colour_limit``."""
    edges = np.arange(len(names) + 1) - 0.5
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -colour_limit, "vmax": colour_limit}
    axes.pcolormesh(edges, edges, matrix, **colours)
    axes.plot(edges[[0, -1]], edges[[0, -1]], color=GREY, linewidth=0.8)
    # The colour bar is drawn inside the panel, since the layout has no room beside it.
    bar_left, bar_right, x_max = edges[-1] + len(names) * np.array([0.04, 0.07, 0.24])
    gradient = np.linspace(colour_limit, -colour_limit, 40)[:, None]
    axes.pcolormesh(
        [bar_left, bar_right], np.linspace(edges[0], edges[-1], 41), gradient, **colours
    )
    for y, r, align in ((edges[0], colour_limit, "top"), (edges[-1], -colour_limit, "bottom")):
        axes.text(bar_right, y, f" r = {format_correlation(r)}", va=align, fontsize=SMALL_FONT)
    axes.set_xlim(edges[0], x_max)
    axes.set_ylim(edges[-1], edges[0])
    axes.grid(False)
    axes.spines[:].set_visible(False)
    layout.set_channel_ticks(axes.xaxis, names, 0.5)
    layout.set_channel_ticks(axes.yaxis, names, 0.5, max_length=6)
    if len(names) <= _MAX_ANNOTATED_CHANNELS:
        for row, column in np.argwhere(np.isfinite(matrix)):
            r = matrix[row, column]
            text, colour = (
                format_correlation(r),
                "white" if abs(r) > 0.6 * colour_limit else "black",
            )
            axes.text(column, row, text, ha="center", va="center", c=colour, size=SMALL_FONT)
    title += f"\n{VIEWS[1]} below the diagonal, {VIEWS[0]} above"
    canvas.label_panel(axes, title, "Channel", "Channel")
