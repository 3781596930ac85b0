"""The plot of an orbit's fitted noise spectrum, with the measurements that it was fitted to.

Each measurement is the variance of a filter that passes a band of frequencies; see
`calnoise.noise.spectrum`. Dividing it by what the filter takes from white noise of unit density
gives that band's equivalent white density. The fit is drawn through the same filters, so that the
two compare.
"""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from calnoise.config import Calibration
from calnoise.instruments import instrument_of
from calnoise.kernels.types import Floats
from calnoise.noise.spectrum.fit import fitted_variances
from calnoise.noise.spectrum.variables import knee_frequency, spectrum_of
from calnoise.product.summary import variables_in_use
from calnoise.report import canvas, layout
from calnoise.report.canvas import GREY, draw_line, view_label, view_style
from calnoise.report.given_figure import AnyFigure
from calnoise.report.product_view import (
    Channels,
    NothingToPlotError,
    Product,
    ProductView,
    view_of_dataset,
)

# Derived. A difference of averages over m scans passes most at about this many cycles in m scans.
_CYCLES_PER_AVERAGE = 0.4
_MAX_LARGE_MARKERS = 24  # With more bands, as on HIRS, large markers would hide the fit.
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def plot_spectrum(
    product: Product, channels: Channels = None, *, figure: AnyFigure | None = None
) -> AnyFigure:
    """Plot the fitted noise spectrum, and the measurements that it was fitted to.

    Each point is the variance in one band of frequencies, given as the spectral density that white
    noise would need to produce it, so white noise is flat. The bars are one standard error. The
    points on the right are measured within bursts, and those on the left from the burst means;
    nothing is measured between them. The dotted line is the warm view's fit without the slow noise,
    which is 1/f noise, offsets of whole scans, and drift.

    The title gives the knee frequency, at which the warm view's 1/f noise equals its white noise.
    The points bend upwards at a lower frequency than that: the bursts are short and far apart, so
    aliasing folds all faster noise into their means.

    Parameters
    ----------
    product : xarray.Dataset
        An orbit's product.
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
        If it is not the product of an orbit, a channel is unknown, or none has a spectrum.

    Examples
    --------
    >>> import calnoise
    >>> from calnoise.report import plot_spectrum
    >>> product = calnoise.characterise(calnoise.open_bursts("sample_data/*ATMS*"))
    >>> figure = plot_spectrum(product, "16")
    >>> figure.axes[0].get_xlabel()
    'Frequency (Hz)'
    """
    product_view = view_of_dataset(product)
    attrs = product_view.attrs
    if attrs.get("product_kind") != "orbit":
        raise NothingToPlotError("a spectrum is fitted to one orbit; give its *.noise.nc")
    values = product_view.values.read(variables_in_use(), slice(None)).values
    instrument = instrument_of(attrs, product_view.channels, Calibration())
    spectrum, measured = spectrum_of(values, instrument)
    period = instrument.scan_period
    knees = knee_frequency(spectrum, measured, period)

    samples, scans, slot = (
        spectrum.samples,
        np.array(measured.scans),
        period / spectrum.timing.slots,
    )
    frequency = np.append(
        np.arange(1, samples) / (2 * samples * slot), _CYCLES_PER_AVERAGE / (scans * period)
    )
    to_density = 2 * slot * np.append(np.ones(samples - 1), samples * scans)
    density = np.concatenate([measured.bursts, measured.means], -1) * to_density
    of_bursts = np.broadcast_to(measured.burst_freedom[..., None], measured.bursts.shape)
    freedom = np.concatenate([of_bursts, measured.mean_freedom], -1)
    density[~((density > 0) & (freedom > 0))] = np.nan
    fast, slow = (
        np.where(np.isnan(density), np.nan, part * to_density)
        for part in fitted_variances(spectrum, measured)
    )
    order = frequency.argsort()
    curves = np.array([density, density * np.sqrt(2 / freedom.clip(2.1)), fast + slow, fast])[
        ..., order
    ]
    panels = [
        [
            partial(
                _draw_spectrum,
                _title(product_view, channel, knees[channel]),
                frequency[order],
                curves[:, channel],
                len(scans),
            )
        ]
        for channel in product_view.choose_channels(channels, layout.COLUMNS)
        if (np.isfinite(density[channel]).sum(-1) > 1).any()
    ]
    title = canvas.figure_title(product_view, "Noise spectrum")
    rows, empty_reason = (
        layout.channels_as_columns(panels),
        "no channel has noise at two frequencies",
    )
    return layout.compose_figure(title, rows, empty_reason, figure=figure)


def _title(product_view: ProductView, channel: int, knee: float) -> str:
    """Return a panel's title, with the knee frequency if the fit found 1/f noise."""
    return canvas.channel_title(product_view, channel) + f", knee at {knee:.2g} Hz" * bool(knee > 0)


def _draw_spectrum(
    title: str, frequency: Floats, curves: Floats, of_means: int, axes: Axes
) -> None:
    """Draw the (4, view, frequency) measurements, their errors, the fit and its fast part.

    The first ``of_means`` frequencies are those of the burst means.
    """

    def draw_fit(values: Floats, label: str, **style: Any) -> None:
        """Draw a line that is broken at the gap. A side that has only one band gets a dash."""
        shown = np.isfinite(values)
        left, right = shown[:of_means].sum(), shown[of_means:].sum()
        x, y = (np.insert(array[shown], left, np.nan) for array in (frequency, values))
        if alone := [0] * int(left == 1) + [len(x) - 1] * int(right == 1):
            style |= {"marker": "_", "markersize": 12, "markevery": alone}
        draw_line(axes, x, y, label, **style)

    dense = len(frequency) > _MAX_LARGE_MARKERS
    for view, (density, error, fitted, _) in enumerate(curves.swapaxes(0, 1)):
        style = view_style(view)
        style.update(linestyle="", markersize=2 if dense else 3.5)
        colour, ends = style["color"], (density - error, density + error)
        axes.vlines(frequency, *ends, colour, linewidth=0.6, alpha=0.3 if dense else 1)
        draw_line(axes, frequency, density, view_label(view, "measured"), **style)
        draw_fit(fitted, view_label(view, "fitted"), color=colour, linewidth=1.1)
    draw_fit(curves[3, 1], "Warm, fitted without slow noise", color=GREY, linestyle=":")
    axes.set_ylim(
        np.nanmin(curves[[0, 3]].clip(np.nanmin(curves[0]) / 3)) / 1.5, np.nanmax(curves[0]) * 1.5
    )
    axes.set_xscale("log")
    axes.xaxis.set(major_locator=LogLocator(numticks=5), minor_locator=NullLocator())
    # Matplotlib's own labels are formulae, whose parser is slow to start.
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: _power_of_ten(value)))
    canvas.set_log_axis(axes, "y")
    canvas.label_panel(axes, title, "Frequency (Hz)", "Equiv. density (count²/Hz)")


def _power_of_ten(value: float) -> str:
    """Format a tick of a logarithmic axis: ``10⁻³`` for a power of ten, else as a plain number."""
    exponent = round(np.log10(value))
    is_power = np.isclose(np.log10(value), exponent)
    return "10" + str(exponent).translate(_SUPERSCRIPTS) if is_power else f"{value:g}"
