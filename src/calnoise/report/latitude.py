"""The plot of each block's noise against latitude, by day and by night."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from calnoise.monitor.groups import LONGEST_IN_A_BAND, short_block_scans
from calnoise.report import canvas, layout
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

_MIN_BLOCKS = 3  # A channel with fewer points gets no panel.
_MAX_LARGE_MARKERS = 60  # More blocks than this are drawn with small markers.


def plot_latitude(
    product: Product, channels: Channels = None, *, figure: AnyFigure | None = None
) -> AnyFigure:
    """Plot each block's headline NEDT against the latitude of its middle, by day and by night.

    It shows the warm view, or the space view of a channel that has no other. A channel with no
    gain is shown in counts. Day and night are those of the point below the satellite.

    Parameters
    ----------
    product : xarray.Dataset
        An orbit's product, or a part of the timeline that `calnoise.open_product` gives for a
        folder. A summary cannot be used, since each of its time steps is a whole orbit.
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
        If a channel is unknown, if under three blocks have a position and a value, or if a block is
        longer than 15 minutes, and so spans too many latitudes.

    Examples
    --------
    >>> import calnoise
    >>> from calnoise.report import plot_latitude
    >>> bursts = calnoise.open_bursts("sample_data/SIM.GHRR.NP.D10060.S0000.E0141.B0000000.GC.gz")
    >>> figure = plot_latitude(calnoise.characterise(bursts), "4")
    >>> figure.axes[0].get_xlabel()
    'Latitude (° north)'
    """
    product_view = view_of_dataset(product)
    _require_block_latitudes(product_view)
    panels = []
    for channel in product_view.choose_channels(channels, layout.COLUMNS):
        name = product_view.noise_name(product_view.headline, channel)
        noise = product_view[name][channel, product_view.representative_view(channel)]
        if np.isfinite(noise + product_view["latitude"]).sum() >= _MIN_BLOCKS:
            panels.append([partial(_draw_against_latitude, product_view, channel, noise)])
    title = canvas.figure_title(product_view, "Noise against latitude")
    empty_reason = f"the plot needs {_MIN_BLOCKS} blocks with a position and a value"
    return layout.compose_figure(
        title, layout.channels_as_columns(panels), empty_reason, figure=figure
    )


def _require_block_latitudes(product_view: ProductView) -> None:
    """Raise `NothingToPlotError` unless the blocks have positions and are short enough for one."""
    if product_view.attrs.get("product_kind") == "summary":
        raise NothingToPlotError("a summary has no latitudes; give a product, or a folder's blocks")
    if np.isnan(product_view["day_share"]).all():
        raise NothingToPlotError("the product has no positions")
    block_seconds = np.diff(product_view["time_bounds"]).max() / np.timedelta64(1, "s")
    if block_seconds > LONGEST_IN_A_BAND:
        scan_period = product_view.attrs["scan_period"]
        scans = short_block_scans(scan_period)
        advice = f"process with --block-scans {scans}"
        if scans * scan_period > LONGEST_IN_A_BAND:
            advice = "this instrument has no shorter ones"
        cause = f"blocks of {block_seconds / 60:.0f} minutes span too many latitudes"
        raise NothingToPlotError(f"{cause}; {advice}")


def _draw_against_latitude(
    product_view: ProductView, channel: int, noise: np.ndarray, axes: Axes
) -> None:
    """Draw one channel's ``noise``, on (block,), with a marker each for day, night and both."""
    day_share = product_view["day_share"]
    size = 4.5 if product_view.steps <= _MAX_LARGE_MARKERS else 2
    for label, blocks, colour, marker, fill in (
        ("Day", day_share == 1, canvas.VERMILION, "o", "white"),
        ("Night", day_share == 0, canvas.BLUE, "o", canvas.BLUE),
        ("Partly day", (day_share > 0) & (day_share < 1), canvas.GREY, "x", canvas.GREY),
    ):
        style = {"color": colour, "marker": marker, "markerfacecolor": fill, "markersize": size}
        latitude = product_view["latitude"][blocks]
        canvas.draw_line(axes, latitude, noise[blocks], label, linestyle="", **style)
    axes.set_xlim(-92, 92)
    axes.set_xticks([-90, -45, 0, 45, 90])
    axes.set_ymargin(0.15)
    view_name = VIEWS[product_view.representative_view(channel)]
    title = f"{canvas.channel_title(product_view, channel)}, {view_name} view"
    title += f"\n{FIGURE_HEADINGS[product_view.headline]}"
    canvas.label_panel(axes, title, "Latitude (° north)", canvas.noise_label(product_view, channel))
