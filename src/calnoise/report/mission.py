"""Plots of a summary: NEDT by channel, and NEDT and exponent orbit by orbit."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from calnoise.report import canvas
from calnoise.report.canvas import BLUE, GREEN, GREY, VERMILION, line
from calnoise.report.subject import VIEWS, Channels, Product, Subject, subject_of
from calnoise.report.table import specified_for
from calnoise.report.words import clipped

MISSION_CHANNELS = 6
_MOST_LABELS = 30
_WIDE_RANGE = 8
_PIXEL = "One pixel"


def plot_nedt(product: Product) -> Figure:
    """Plot the warm view's NEDT by channel, pooled over the product, against the specification.

    If no channel has a gain, the plot is in counts. The standard deviation of a summary is the
    median of its files'.

    Parameters
    ----------
    product : xarray.Dataset
        An orbit's product, or a summary.

    Returns
    -------
    matplotlib.figure.Figure
    """
    subject = subject_of(product)
    places = np.flatnonzero(
        np.fmax(subject.pooled["standard_deviation"], subject.pooled["allan_deviation"])[:, 1] > 0
    ).tolist()
    places = [place for place in places if subject.in_kelvin(place)] or places
    rows = [[partial(_by_channel, subject, places)]] if places else []
    title = canvas.orbit_title(subject, "Warm view by channel")
    return canvas.compose(title, rows, "no channel has noise in its warm view", 2.4)


def plot_mission(product: Product, channels: Channels = None) -> Figure:
    """Plot NEDT and spectral exponent against date, with the steps that the summary marks.

    It shows the warm view, or the space view of a channel that has no other. A channel with no
    gain is shown in counts.

    Parameters
    ----------
    product : xarray.Dataset
        A summary, with one time step an orbit; or any product, for its blocks.
    channels : str or list of str, optional
        By default up to six, and first those with a step.

    Returns
    -------
    matplotlib.figure.Figure
    """
    subject = subject_of(product)
    rows: list[list[canvas.Draw | None]] = []
    for c in subject.choose(channels, MISSION_CHANNELS, thermal_only=False):
        at = (c, subject.view_of(c))
        if any(np.isfinite(subject[subject.noise_name(n, c)][at]).any() for n in _shown(subject)):
            rows.append([partial(_noise, subject, at)])
            if np.isfinite(subject["spectral_exponent"][at]).any():
                rows[-1].append(partial(_exponent, subject, at))
    if all(len(row) == 1 for row in rows):
        rows = [[row[0] for row in rows[at : at + 2]] for at in range(0, len(rows), 2)]
    title = canvas.orbit_title(subject, "Over the mission")
    return canvas.compose(title, rows, "no channel has a value", 1.15)


def _shown(subject: Subject) -> dict[str, str]:
    return dict(list(subject.estimators.items())[:2])


def _by_channel(subject: Subject, places: list[int], axes: Axes) -> None:
    x = np.arange(len(places))
    shown = _shown(subject) | {"standard_nedt": "From the standard deviation"}
    looks = ((BLUE, "o", BLUE), (VERMILION, "s", "none"), (GREEN, "^", "none"))
    for (name, label), (colour, marker, fill) in zip(shown.items(), looks, strict=True):
        y = np.array([subject.overall(name, place, 1) for place in places])
        look = {"color": colour, "marker": marker, "markerfacecolor": fill}
        line(axes, x, np.where(y > 0, y, np.nan), label, linestyle="", **look)
    if kelvin := subject.in_kelvin(places[0]):
        look = {"color": "black", "marker": "_", "linestyle": ""}
        line(axes, x, subject.specified[places], "Specified", markersize=16, **look)
        if specified_for(subject) == "pixel_nedt":
            y = subject.pooled["pixel_nedt"][places, 1]
            line(axes, x, y, _PIXEL, color="black", marker="+", linestyle="")
    canvas.log_axis(axes, "y")
    every = slice(None, None, -(-len(places) // _MOST_LABELS))
    length = max(100 // len(x[every]), 4)
    names = [clipped(subject.channels[place], length) for place in places]
    axes.set_xticks(x[every], names[every], **canvas.AS_WRITTEN)
    axes.set_xlim(-0.6, len(x) - 0.4)
    canvas.describe(axes, "", "Channel", "NEDT (K)" if kelvin else "Deviation (counts)")


def _dots(subject: Subject, colour: str, marker: str) -> dict[str, Any]:
    size = 4 if subject.steps <= 60 else 2.2 if subject.steps <= 600 else 1.2
    return {"color": colour, "marker": marker, "markersize": size, "linestyle": ""}


def _noise(subject: Subject, at: tuple[int, int], axes: Axes) -> None:
    channel, time = at[0], subject["time"]
    (headline, first), (other, second) = (
        (subject[subject.noise_name(name, channel)][at], label)
        for name, label in _shown(subject).items()
    )
    line(axes, time, other, second, **_dots(subject, VERMILION, "x"))
    line(axes, time, headline, first, **_dots(subject, BLUE, "o"))
    if subject.headline == "nedt_corrected":
        bound = subject[subject.noise_name("nedt_upper_bound", channel)][at]
        bound = np.where(np.isnan(headline), bound, np.nan)
        line(axes, time, bound, "Upper bound", **_dots(subject, GREEN, "v"))
    if specified_for(subject) == "pixel_nedt":
        line(axes, time, subject["pixel_nedt"][at], _PIXEL, **_dots(subject, "black", "+"))
    axes.set_ymargin(0.12)
    low, high = axes.dataLim.intervaly
    # A specification far above the points would only squeeze them.
    if subject.in_kelvin(channel) and subject.specified[channel] < 1.5 * high:
        axes.axhline(subject.specified[channel], color="black", linewidth=1, label="Specified")
    if "step_change" in subject.values:
        for step in np.flatnonzero(subject["step_change"][at]):
            start = subject["time_bounds"][step, 0]
            axes.axvline(start, color=GREY, linewidth=1, linestyle="--", label="Step")
    if low > 0 and high > _WIDE_RANGE * low:
        canvas.log_axis(axes, "y")
    _dated(subject, at, axes, "NEDT (K)" if subject.in_kelvin(channel) else "Noise (counts)")


def _exponent(subject: Subject, at: tuple[int, int], axes: Axes) -> None:
    exponent = subject["spectral_exponent"][at]
    axes.plot(subject["time"], exponent, **_dots(subject, BLUE, "o"))
    axes.set_ylim(min(np.nanmin(exponent), 0) - 0.25, max(np.nanmax(exponent), 0) + 0.25)
    _dated(subject, at, axes, "Exponent \u03b1 (no unit)")


def _dated(subject: Subject, at: tuple[int, int], axes: Axes, label: str) -> None:
    start, end = subject["time_bounds"].min(), subject["time_bounds"].max()
    axes.set_xlim(start - (end - start) // 50, end + (end - start) // 50)
    locator = AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    title = f"{canvas.channel_title(subject, at[0])}, {VIEWS[at[1]]} view"
    canvas.describe(axes, title, "Date (UTC)", label)
