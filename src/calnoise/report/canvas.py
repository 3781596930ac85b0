"""The colours, line styles, labels and axis scales that all plots of a product share.

These act within one panel; `layout` arranges the panels as a figure. Throughout, ``channel`` is an
index into the product's channels, and ``view`` is 0 for space and 1 for the warm target.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from calnoise.report.formatting import format_time, shorten
from calnoise.report.product_view import VIEWS, ProductView

# Okabe and Ito's palette for colour-blind readers. Whatever differs in colour also differs in its
# marker or its line style.
BLUE, VERMILION, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#666666"
PURPLE, ORANGE, SKY = "#CC79A7", "#E69F00", "#56B4E9"
VIEW_COLOURS, _VIEW_MARKERS = (BLUE, VERMILION), ("o", "s")
LITERAL_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties for names that come from an input, whose ``$`` must not start a formula."""
LOG_AXIS_RATIO = 8
"""An axis is logarithmic if its greatest value is more than so many times its least."""
SMALL_FONT, NORMAL_FONT = 8, 9  # In points.


def view_style(view: int, secondary: bool = False, dense: bool = False) -> dict[str, Any]:
    """Return the line properties for a view.

    A ``secondary`` curve is thin and dashed, with open markers. A ``dense`` one has too many points
    for markers.
    """
    return {
        "color": VIEW_COLOURS[view],
        "marker": "" if dense else _VIEW_MARKERS[view],
        "markersize": 4,
        "markerfacecolor": "white" if secondary else VIEW_COLOURS[view],
        "linestyle": "--" if secondary else "-",
        "linewidth": 0.9 if secondary or dense else 1.4,
    }


def draw_line(axes: Axes, x: Any, y: Any, label: str, **style: Any) -> None:
    """Plot a labelled line, unless it has no finite point and would only add to the legend."""
    if np.isfinite(y).any():
        axes.plot(x, y, label=label, **style)


def draw_error_bars(axes: Axes, x: Any, y: Any, uncertainty: Any, colour: str) -> None:
    """Draw all bars as one line: the lower end, the upper end, and a NaN that breaks it."""
    ends = y + uncertainty * np.array([[-1], [1], [np.nan]])
    axes.plot(np.repeat(x, 3), ends.T.ravel(), color=colour, linewidth=0.8)


def view_label(view: int, quantity: str) -> str:
    """Return a legend entry, such as ``Warm, corrected``."""
    return f"{VIEWS[view].capitalize()}, {quantity}"


def label_panel(axes: Axes, title: str, x_label: str, y_label: str) -> None:
    """Give a panel its title and its axis labels."""
    axes.set_title(title, fontsize=NORMAL_FONT, y=1.0, pad=4, **LITERAL_TEXT)
    axes.set_xlabel(x_label, fontsize=SMALL_FONT)
    axes.set_ylabel(y_label, fontsize=SMALL_FONT)


def channel_title(product_view: ProductView, channel: int) -> str:
    """Return a panel title, such as ``Channel 4``."""
    return f"Channel {shorten(product_view.channels[channel], 12)}"


def noise_label(product_view: ProductView, channel: int) -> str:
    """Return the label of a noise axis: NEDT for a channel with a gain, and otherwise counts."""
    return "NEDT (K)" if product_view.in_kelvin(channel) else "Noise (counts)"


def figure_title(product_view: ProductView, topic: str) -> str:
    """Return a title with the mission and its start. The name says so if the data are simulated."""
    start = format_time(product_view["time_bounds"].min())
    return f"{topic}: {shorten(product_view.name, 44)}, from {start} UTC"


def set_log_axis(axes: Axes, which: str) -> None:
    """Make the ``"x"`` or ``"y"`` axis logarithmic, with a few round numbers as its ticks.

    It takes the finest set of multiples that gives at most six ticks, and linear ticks if the range
    is too narrow for three. Call it after plotting, since it reads the limits.
    """
    axis = axes.xaxis if which == "x" else axes.yaxis
    (axes.set_xscale if which == "x" else axes.set_yscale)("log")
    low, high = axes.get_xlim() if which == "x" else axes.get_ylim()
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    for multiples in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        ticks = np.outer(decades, multiples).ravel()
        ticks = ticks[(ticks >= low) & (ticks <= high)]
        if len(ticks) <= 6:
            break
    locator = FixedLocator(ticks[:: len(ticks) // 7 + 1].tolist())
    axis.set_major_locator(MaxNLocator(4) if len(ticks) < 3 else locator)
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())


def scale_noise_axis(axes: Axes) -> None:
    """Make the y axis logarithmic if the values range widely, or else stop it just below zero."""
    axes.set_ymargin(0.1)
    low, high = axes.dataLim.intervaly
    if low > 0 and high > LOG_AXIS_RATIO * low:
        set_log_axis(axes, "y")
    elif axes.get_ylim()[0] < 0:
        axes.set_ylim(bottom=-0.03 * high)
