"""The plot of each block's noise against the warm target's radiance, for one product or several."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from calnoise.report import canvas, comparison, layout
from calnoise.report.canvas import view_style
from calnoise.report.given_figure import AnyFigure
from calnoise.report.orbit import draw_deviations, is_dense
from calnoise.report.product_view import VIEWS, Channels, Products

_MIN_BLOCKS = 3  # A channel with fewer points gets no panel against radiance.


def plot_radiance(
    product: Products, channels: Channels = None, *, figure: AnyFigure | None = None
) -> AnyFigure:
    """Plot each block's Allan deviation against the radiance of the warm target.

    Shot noise would rise with the radiance. The target's temperature is shown in place of the
    radiance for a microwave sounder, whose radiance is linear in it, and wherever the radiance is
    not known.

    Parameters
    ----------
    product : xarray.Dataset, or a list of them
        From `calnoise.open_product` or `calnoise.characterise`. Several of one instrument are
        overlaid, to compare dates or satellites. Each then shows only its warm view.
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
        If a channel is unknown, or none has three blocks with a known and changing warm target.

    Examples
    --------
    >>> import calnoise
    >>> from calnoise.report import plot_radiance
    >>> bursts = calnoise.open_bursts("sample_data/SIM.GHRR.NJ.D97060.S0000.E0141.B0000000.GC.gz")
    >>> product = calnoise.characterise(bursts)
    >>> figure = plot_radiance(product, "4")
    >>> figure.axes[0].get_xlabel()
    'Radiance (mW m⁻² sr⁻¹ cm)'
    """
    first, *others = products = comparison.views_to_plot(product, channels, "plot_radiance")
    panels = []
    for compared in comparison.series_by_panel(products, channels, layout.COLUMNS):
        compared = [
            s for s in compared if np.isfinite(s.product["allan_deviation"][s.channel]).any()
        ]
        lacks_radiance = any(
            np.isnan(s.product["warm_radiance"][s.channel]).all() for s in compared
        )
        by_temperature = lacks_radiance or first.instrument.linear_in_temperature
        target = "warm_temperature" if by_temperature else "warm_radiance"
        x = [x for series in compared for x in _targets_with_noise(series, target)]
        if len(x) >= _MIN_BLOCKS and np.ptp(x) > 1e-6 * max(x):
            panels.append([partial(_draw_noise_against_target, compared, target, bool(others))])
    topic = "Noise against the warm target"
    return layout.compose_figure(
        comparison.comparison_title(products, topic)
        if others
        else canvas.figure_title(first, topic),
        layout.channels_as_columns(panels),
        f"the plot needs {_MIN_BLOCKS} blocks with a known and changing warm target",
        figure=figure,
    )


def _targets_with_noise(series: comparison.ComparedSeries, target: str) -> Any:
    """Return the warm target's radiance or temperature in the blocks that have it and a noise."""
    x = series.product[target][series.channel]
    return x[np.isfinite(x) & np.isfinite(series.product["allan_deviation"][series.channel]).any(0)]


def _draw_noise_against_target(
    compared: list[comparison.ComparedSeries], target: str, overlaid: bool, axes: Axes
) -> None:
    """Draw a channel's Allan deviations against ``target``, the warm radiance or temperature.

    The colours distinguish the products if several are ``overlaid``, and otherwise the two views.
    """
    for series in compared:
        product_view, channel = series.product, series.channel
        x = product_view[target][channel]
        points = {"linestyle": "", "markersize": 2 if is_dense(product_view) else 4}
        if overlaid:
            style = series.style(corrected=True) | points
            draw_deviations(product_view, series.channel_and_view, axes, x, series.label, style)
            continue
        for view in (0, 1):
            style, name = view_style(view) | points, VIEWS[view].capitalize()
            draw_deviations(product_view, (channel, view), axes, x, name, style)
    canvas.scale_noise_axis(axes)
    is_temperature = target == "warm_temperature"
    axes.xaxis.set_major_locator(MaxNLocator(3 if is_temperature else 4, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(axis="x", style="plain")
    title = compared[0].title if overlaid else canvas.channel_title(product_view, channel)
    x_label = "Target's temperature (K)" if is_temperature else "Radiance (mW m⁻² sr⁻¹ cm)"
    canvas.label_panel(axes, title, x_label, "Allan deviation (counts)")
