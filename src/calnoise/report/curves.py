"""Plots of curves that describe a whole product: B1(M), stability, and noise by sample size.

B1(M) is the variance of M neighbouring values over their Allan variance. It is 1 for white noise,
rises with M for pink and red noise, and falls for blue and violet noise. ``channel`` is an index
into the product's channels. A channel's curves are arrays on (view, point), where view 0 is space
and view 1 the warm target.
"""

import itertools
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from calnoise.noise.axes import weighted_mean
from calnoise.noise.sample_pairs import b1_from_structure
from calnoise.noise.statistics.colour import power_law_structure
from calnoise.report import canvas, comparison, layout
from calnoise.report.canvas import GREY, draw_line, view_label, view_style
from calnoise.report.given_figure import AnyFigure
from calnoise.report.product_view import Channels, Product, Products, ProductView, view_of_dataset

_COLOUR_EXPONENTS = {"violet": 2.0, "blue": 1.0, "white": 0.0, "pink": -1.0, "red": -2.0}
_NO_B1 = "no channel has a B1(M) beyond M = 2"
MAX_B1_MARKERS = 30  # A curve with more points is drawn without markers.
_MIN_LABEL_SPACING = 0.06  # Between the names of the colours, as a fraction of the panel's height.
_LABEL_NUDGES = {"violet": -3, "white": 3, "pink": 3}  # Further, in points, for a small panel.


def plot_b1(
    product: Products, channels: Channels = None, *, figure: AnyFigure | None = None
) -> AnyFigure:
    """Plot B1(M), pooled over the product, over the curves of the five colours of noise.

    B1(M) is the variance of M neighbouring values over their Allan variance, and is 1 for white
    noise. Bursts of three samples or more get B1(M) within bursts, as measured and corrected.
    Sounders and unknown instruments get B1(M) along scans too.

    Parameters
    ----------
    product : xarray.Dataset, or a list of them
        An orbit's product, or a summary. Several of one instrument are overlaid, to compare dates
        or satellites. Each then shows only its warm view, or the space view if it has no other.
    channels : str or list of str, optional
        The names of the channels to show. By default up to four of those that have an NEDT.
    figure : matplotlib.figure.Figure or SubFigure, optional
        To draw into, at its own size. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        Or the ``figure`` that was given.

    Raises
    ------
    SettingsError
        If a channel is unknown, or none has a B1(M) beyond M = 2.

    Examples
    --------
    >>> import calnoise
    >>> from calnoise.report import plot_b1
    >>> bursts = calnoise.open_bursts("sample_data/SIM.GHRR.NJ.D97060.S0000.E0141.B0000000.GC.gz")
    >>> product = calnoise.characterise(bursts)
    >>> figure = plot_b1(product, ["3b", "5"])
    >>> [axes.get_title() for axes in figure.axes]
    ['Channel 3b, within bursts', 'Channel 5, within bursts']
    """
    product_view, *others = products = comparison.views_to_plot(product, channels, "plot_b1")
    if others:
        compared = comparison.series_by_panel(products, channels, layout.COLUMNS)
        rows = layout.channels_as_columns([_compared_b1_panels(series) for series in compared])
        title = comparison.comparison_title(products, "Colour of the noise")
        return layout.compose_figure(title, rows, _NO_B1, figure=figure)
    pooled = product_view.pooled
    panels = []
    for channel in product_view.choose_channels(channels, layout.COLUMNS):
        within_bursts = {
            "as measured": pooled["b1"][channel],
            "corrected": pooled["b1_corrected"][channel],
        }
        has_slow_noise = product_view.instrument.slow_noise
        along_scans = {"as measured": pooled["scan_b1"][channel]} if has_slow_noise else {}
        title = canvas.channel_title(product_view, channel)
        panels.append(
            [
                partial(_draw_b1_of_views, curves, f"{title}, {direction}", unit)
                if any(_has_two_points(values) for values in curves.values())
                else None
                for curves, direction, unit in (
                    (within_bursts, "within bursts", "samples"),
                    (along_scans, "along scans", "scans"),
                )
            ]
        )
    title = canvas.figure_title(product_view, "Colour of the noise")
    rows = layout.channels_as_columns(panels)
    return layout.compose_figure(title, rows, _NO_B1, figure=figure)


def plot_stability(
    product: Product, channels: Channels = None, *, figure: AnyFigure | None = None
) -> AnyFigure:
    """Plot the Allan and Hadamard deviation of burst means against averaging time.

    A star marks the centred window that gives a calibration average its least error. The curves of
    a summary are pooled over its orbits, and its star is their median.

    Parameters
    ----------
    product : xarray.Dataset
        An orbit's product, or a summary.
    channels : str or list of str, optional
        The names of the channels to show. By default up to four of those that have an NEDT.
    figure : matplotlib.figure.Figure or SubFigure, optional
        To draw into, at its own size. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        Or the ``figure`` that was given.

    Raises
    ------
    SettingsError
        If a channel is unknown, or none has a deviation above zero at two averaging times.

    Examples
    --------
    >>> import calnoise
    >>> from calnoise.report import plot_stability
    >>> bursts = calnoise.open_bursts("sample_data/SIM.GHRR.NJ.D97060.S0000.E0141.B0000000.GC.gz")
    >>> product = calnoise.characterise(bursts)
    >>> figure = plot_stability(product, "4")
    >>> figure.axes[0].get_xlabel()
    'τ (scans of 0.5 s)'
    """
    product_view = view_of_dataset(product)
    allan, hadamard = (
        _pool_deviations(product_view[f"mean_{name}_deviation"], product_view["mean_allan_terms"])
        for name in ("allan", "hadamard")
    )
    panels = [
        [partial(_draw_stability, product_view, channel, allan[channel], hadamard[channel])]
        for channel in product_view.choose_channels(channels, layout.COLUMNS)
        if _has_two_points(allan[channel])
    ]
    title = canvas.figure_title(product_view, "Stability of burst means")
    empty_reason = "there are too few burst means, or they do not vary"
    return layout.compose_figure(
        title, layout.channels_as_columns(panels), empty_reason, figure=figure
    )


def plot_sample_size(
    product: Product, channels: Channels = None, *, figure: AnyFigure | None = None
) -> AnyFigure:
    """Plot NEDT against the number of scans that it is estimated from, by two estimators.

    Drift inflates the standard deviation of a large sample, but hardly enters the scan-to-scan
    Allan deviation. A channel with no gain is shown in counts.

    Parameters
    ----------
    product : xarray.Dataset
        An orbit's product, or a summary.
    channels : str or list of str, optional
        The names of the channels to show. By default up to four of those that have an NEDT.
    figure : matplotlib.figure.Figure or SubFigure, optional
        To draw into, at its own size. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        Or the ``figure`` that was given.

    Raises
    ------
    SettingsError
        If a channel is unknown, or none has noise at two sample sizes.

    Examples
    --------
    >>> import calnoise
    >>> from calnoise.report import plot_sample_size
    >>> bursts = calnoise.open_bursts("sample_data/SIM.GHRR.NJ.D97060.S0000.E0141.B0000000.GC.gz")
    >>> product = calnoise.characterise(bursts)
    >>> figure = plot_sample_size(product, "4")
    >>> figure.axes[0].get_ylabel()
    'Deviation (K)'
    """
    product_view = view_of_dataset(product)
    panels = []
    for channel in product_view.choose_channels(channels, layout.COLUMNS):
        names = (
            f"{product_view.noise_name(name, channel)}_by_size"
            for name in ("scan_nedt", "standard_nedt")
        )
        allan, standard = (
            _pool_deviations(product_view[name][channel], np.ones(1)) for name in names
        )
        if _has_two_points(standard):
            panels.append([partial(_draw_sample_size, product_view, channel, allan, standard)])
    title = canvas.figure_title(product_view, "Noise by size of sample")
    empty_reason = "there are too few scans with noise to compare two sample sizes"
    return layout.compose_figure(
        title, layout.channels_as_columns(panels), empty_reason, figure=figure
    )


def _has_two_points(curves: Any) -> bool:
    """Say whether any curve along the last axis has two positive values, and so can be drawn."""
    return bool(((curves > 0).sum(-1) > 1).any())


def _positive_or_nan(values: Any) -> Any:
    """Replace by NaN the values that a logarithmic axis cannot show."""
    return np.where(values > 0, values, np.nan)


@np.errstate(invalid="ignore")
def _pool_deviations(deviations: Any, weights: Any) -> Any:
    """Return the weighted root mean square over the last axis, which is time; NaN in place of 0."""
    return _positive_or_nan(np.sqrt(weighted_mean(deviations**2, weights)[..., 0]))


def _draw_b1_of_views(curves: dict[str, Any], title: str, unit: str, axes: Axes) -> None:
    """Draw both views' B1(M). ``curves`` has ``as measured``, and perhaps ``corrected``."""
    dense = curves["as measured"].shape[-1] > MAX_B1_MARKERS
    lines = [
        (values[view], view_label(view, label), view_style(view, label != "corrected", dense))
        for label, values in curves.items()
        for view in (0, 1)
    ]
    draw_b1_over_power_laws(axes, lines, title, unit)


def _compared_b1_panels(compared: list[comparison.ComparedSeries]) -> layout.PanelRow:
    """Return one channel's panels within bursts and along scans, with a curve for each product."""
    along_scans = {"scan_b1": False} if compared[0].product.instrument.slow_noise else {}
    panels: list[layout.DrawPanel | None] = []
    for is_corrected, direction, unit in (
        ({"b1": False, "b1_corrected": True}, "within bursts", "samples"),
        (along_scans, "along scans", "scans"),
    ):
        lines = []
        for series, (name, corrected) in itertools.product(compared, is_corrected.items()):
            if _has_two_points(values := series.product.pooled[name][series.channel_and_view]):
                style = series.style(corrected) | (
                    {"marker": ""} if len(values) > MAX_B1_MARKERS else {}
                )
                lines.append((values, series.legend(corrected), style))
        title = f"{compared[0].title}\n{direction}"
        draw = partial(draw_b1_over_power_laws, lines=lines, title=title, unit=unit)
        panels.append(draw if lines else None)
    return panels


def draw_b1_over_power_laws(
    axes: Axes, lines: list[tuple[Any, str, dict[str, Any]]], title: str, unit: str
) -> None:
    """Draw curves of B1(M) over the theoretical curves of the five colours of noise.

    Each of ``lines`` is the values from M = 2 on, a legend label, and line properties. ``unit`` is
    what M counts: ``samples`` or ``scans``.
    """
    lags = max(len(values) for values, _, _ in lines)
    m = np.arange(lags) + 2
    exponents = np.array(list(_COLOUR_EXPONENTS.values()))
    references = b1_from_structure(power_law_structure(exponents, lags))
    # The five curves share one legend entry: a legend skips labels that begin with an underscore.
    axes.plot(m, references.T, color="#AAAAAA", linewidth=1, label=["Power laws", *"____"])
    for values, label, style in lines:
        draw_line(axes, m[: len(values)], _positive_or_nan(values), label, **style)
    axes.set_ymargin(0.09)  # Room for the lowest name.
    canvas.set_log_axis(axes, "y")
    axes.grid(False)
    axes.set_xlim(2 - 0.04 * lags, m[-1] + 0.25 * (lags - 1))
    ticks = MaxNLocator(5, integer=True).tick_values(2, m[-1])
    axes.set_xticks([tick for tick in ticks if 2 <= tick <= m[-1]])
    # Name each colour at the end of its curve, moving a name up if it would touch the one below.
    low, high = np.log(axes.get_ylim())
    height = -np.inf
    for name, last_value in zip(_COLOUR_EXPONENTS, references[:, -1], strict=True):
        height = max((np.log(last_value) - low) / (high - low), height + _MIN_LABEL_SPACING)
        nudge = ScaledTranslation(0, _LABEL_NUDGES.get(name, 0) / 72, axes.figure.dpi_scale_trans)
        placement: dict[str, Any] = {
            "transform": axes.get_xaxis_transform() + nudge,
            "va": "center",
        }
        axes.text(m[-1] + 0.035 * lags, height, name, color=GREY, fontsize=7.5, **placement)
    canvas.label_panel(axes, title, f"M ({unit})", "B1 (no unit)")


def _draw_stability(
    product_view: ProductView, channel: int, allan: Any, hadamard: Any, axes: Axes
) -> None:
    """Draw a channel's sigma-tau curves in counts, and a star at each view's best window."""
    scans = product_view["averaging_scans"]
    for view in (0, 1):
        draw_line(axes, scans, allan[view], view_label(view, "Allan"), **view_style(view))
        label = view_label(view, "Hadamard")
        draw_line(axes, scans, hadamard[view], label, **view_style(view, secondary=True))
        best_scans, best_deviation = (
            product_view[f"best_averaging_{name}"][channel, view] for name in ("scans", "deviation")
        )
        if (valid := np.isfinite(best_scans) & (best_deviation > 0)).any():
            star = (np.median(best_scans[valid]), np.median(best_deviation[valid]))
            axes.plot(*star, "k*", markersize=9, zorder=3, label="Best centred window")
    canvas.set_log_axis(axes, "x")
    canvas.set_log_axis(axes, "y")
    title = canvas.channel_title(product_view, channel)
    x_label = f"τ (scans of {product_view.attrs['scan_period']:.3g} s)"
    canvas.label_panel(axes, title, x_label, "Deviation (counts)")


def _draw_sample_size(
    product_view: ProductView, channel: int, allan: Any, standard: Any, axes: Axes
) -> None:
    """Draw a channel's Allan deviation and standard deviation against the scans in a sample."""
    scans = product_view["sample_scans"]
    for view in (0, 1):
        draw_line(axes, scans, allan[view], view_label(view, "scan to scan"), **view_style(view))
        label = view_label(view, "standard deviation with drift")
        draw_line(axes, scans, standard[view], label, **view_style(view, secondary=True))
    canvas.set_log_axis(axes, "x")
    canvas.set_log_axis(axes, "y")
    title = canvas.channel_title(product_view, channel)
    y_label = f"Deviation ({product_view.unit(channel)})"
    canvas.label_panel(axes, title, "Size of sample (scans)", y_label)
