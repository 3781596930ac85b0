"""The plot of B1(M) in the low-noise and the high-noise periods of a channel.

Those two sets of times are the channel's regimes. B1(M), the variance of M neighbouring samples
over their Allan variance, shows the colour of the noise. If it differs between the regimes, the
high-noise periods add another kind of noise. The product also holds every other channel's noise
over the same two sets of times, which shows whether the channels share the cause.
"""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from calnoise.noise.axes import weighted_mean
from calnoise.report import canvas, layout
from calnoise.report.curves import MAX_B1_MARKERS, draw_b1_over_power_laws
from calnoise.report.formatting import format_number, shorten
from calnoise.report.given_figure import AnyFigure
from calnoise.report.product_view import VIEWS, Channels, Product, ProductView, view_of_dataset

_DEFAULT_ROWS = 2
# The labels and the line properties, in the order of the product's ``regime`` dimension.
_REGIME_LABELS = ("Low-noise periods", "High-noise periods")
_REGIME_STYLES: tuple[dict[str, Any], ...] = (
    {"color": canvas.GREEN, "marker": "o", "markersize": 3.5},
    {"color": canvas.PURPLE, "marker": "D", "markerfacecolor": "none", "linestyle": "--"},
)


def plot_regimes(
    product: Product, channels: Channels = None, *, figure: AnyFigure | None = None
) -> AnyFigure:
    """Plot B1(M) for the low-noise and the high-noise periods of each channel that has both.

    A row begins with such a channel. The three others whose noise changes most with it follow,
    over the same two sets of times. Each title gives the two Allan deviations, as measured. The
    curves of a summary are pooled over the orbits that have two regimes.

    Parameters
    ----------
    product : xarray.Dataset
        An orbit's product, or a summary.
    channels : str or list of str, optional
        The names of the channels that begin a row. By default the two that most often have two
        regimes.
    figure : matplotlib.figure.Figure or SubFigure, optional
        To draw into, at its own size. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure
        Or the ``figure`` that was given.

    Raises
    ------
    SettingsError
        If a channel is unknown, none has two regimes, or bursts have under three samples.

    Examples
    --------
    >>> import calnoise
    >>> from calnoise.report import plot_regimes
    >>> bursts = calnoise.open_bursts("sample_data/SIM.GHRR.TN.D80061.S0000.E0141.B0000000.GC.gz")
    >>> figure = plot_regimes(calnoise.characterise(bursts))
    >>> figure.axes[0].get_title().splitlines()[0]
    'Channel 3b, warm view'
    """
    product_view = view_of_dataset(product, "regime_other_allan_deviation", "regime_other_b1")
    two_regime_orbits = (product_view["regime_count"] == 2).sum(-1)  # On (channel, view).
    if channels is None:
        chosen = np.argsort(-two_regime_orbits.sum(1), kind="stable")[:_DEFAULT_ROWS].tolist()
    else:
        chosen = product_view.choose_channels(channels, _DEFAULT_ROWS)
    has_b1_curve = len(product_view["m"]) > 1
    rows = []
    for channel in chosen:
        space_orbits, warm_orbits = two_regime_orbits[channel]
        if (space_orbits or warm_orbits) and has_b1_curve:
            rows.append(_regime_panels(product_view, channel, int(warm_orbits >= space_orbits)))
    title = canvas.figure_title(product_view, "Low-noise and high-noise periods")
    empty_reason = "no channel has both low-noise and high-noise periods"
    return layout.compose_figure(
        title, rows, empty_reason if has_b1_curve else "the bursts are too short", figure=figure
    )


@np.errstate(all="ignore")
def _regime_panels(product_view: ProductView, channel: int, view: int) -> layout.PanelRow:
    """Return the row of panels for the regimes of one channel and view, both given as indices.

    The channel itself comes first, then the others by how much their variance differs between the
    regimes. Orbits are pooled with each regime's number of scans as the weight. B1(M) is a ratio of
    variances, so its numerator and its denominator are pooled separately.
    """
    series = channel, view
    # An orbit's product counts scans by block, but has one pair of regimes for all its blocks.
    orbits = product_view["regime_count"].shape[-1]
    scans = product_view["scan_count"][series].reshape(orbits, -1).sum(-1)
    has_two_regimes = product_view["regime_count"][series] > 1
    weights = np.nan_to_num(product_view["regime_share"][series] * scans) * has_two_regimes
    # These are on (regime, other channel, orbit); the M-sample variances have M before the orbit.
    allan_variances = product_view["regime_other_allan_deviation"][series].astype(float) ** 2
    m_sample_variances = product_view["regime_other_b1"][series] * allan_variances[:, :, None]
    variance = weighted_mean(allan_variances, weights[:, None])[..., 0]
    b1 = weighted_mean(m_sample_variances, weights[:, None, None])[..., 0] / variance[..., None]

    names = product_view["other_channel_name"].tolist()
    reference = product_view.channels[channel]
    change = np.abs(np.log(variance[1] / variance[0]))
    ranked = np.flatnonzero(np.isfinite(change)).tolist()
    ranked.sort(key=lambda other: (names[other] != reference, -change[other]))
    return [
        partial(
            _draw_regimes, names[other], reference, view, np.sqrt(variance[:, other]), b1[:, other]
        )
        for other in ranked[: layout.COLUMNS]
    ]


def _draw_regimes(
    name: str, reference: str, view: int, deviations: Any, b1: Any, axes: Axes
) -> None:
    """Draw B1(M) of the channel ``name`` during each regime of the channel ``reference``.

    ``b1`` is on (regime, M). ``deviations`` are the regimes' Allan deviations, in counts.
    """
    markers = {"marker": ""} if b1.shape[-1] > MAX_B1_MARKERS else {}
    lines = [
        (values, label, style | markers)
        for values, label, style in zip(b1, _REGIME_LABELS, _REGIME_STYLES, strict=True)
    ]
    qualifier = f"at the times of {shorten(reference, 6)}"
    if name == reference:
        qualifier = f"{VIEWS[view]} view"
    low, high = (format_number(deviation, 2) for deviation in deviations)
    title = f"Channel {shorten(name, 6)}, {qualifier}\nlow {low}, high {high} counts"
    draw_b1_over_power_laws(axes, lines, title, "samples")
