"""Choose the orbits and the plots that the report shows of a mission, and render them as PNG.

`calnoise.report.page` calls these functions. An orbit is referred to by its index in the summary.
"""

import base64
import io
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from calnoise.noise.catalogue import measurable
from calnoise.noise.kelvin import DEVIATION_OF_NEDT
from calnoise.report import (
    channels,
    curves,
    latitude,
    layout,
    mission,
    orbit,
    radiance,
    regimes,
    spectrum,
)
from calnoise.report.product_view import NothingToPlotError, ProductView
from calnoise.report.relations import channel_correlation_findings

# Empirical. The noisiest orbit is shown if some channel's noise in it is over so many times its
# median. If lower, ordinary scatter earns an orbit its plots; if higher, real events do not.
_MIN_NOISIEST_RATIO = 1.15
_DPI = 110
_MAIN_PLOT_SIZE, _MAIN_PLOT_DPI = (3.9, 2.6), 160  # In inches. It fits a phone without scrolling.


class EmbeddedPlot(NamedTuple):
    """A plot for the page, as a PNG in base 64. If ``png`` is empty, the caption says why."""

    title: str
    caption: str
    png: str = ""


def choose_orbits(summary: ProductView, alarm: bool) -> tuple[int, dict[int, str]]:
    """Return the typical orbit, and the titles of the orbits worth showing, most useful first.

    The typical orbit is the one whose headline noise is nearest to the mission's median, by the
    mean absolute log ratio over channels and views. Orbits of under half the usual length are not
    considered. With an ``alarm`` the worst orbit behind it comes first. Without
    one, the noisiest orbit is added if it differs much.
    """
    if summary.steps == 1:
        return 0, {0: "The orbit"}
    titles = {}
    if alarm and (worst := summary.state.worst_orbit) is not None:
        is_newest = worst == summary.state.stop - 1
        titles[worst] = "The newest orbit" if is_newest else "The worst orbit behind the alarm"
    measured = summary.choose_channels(None, len(summary.channels))
    noise_in_counts = summary[DEVIATION_OF_NEDT[summary.headline]][measured].reshape(
        -1, summary.steps
    )
    log_noise = np.ma.log(np.ma.masked_invalid(noise_in_counts))
    scans = summary["scan_count"][measured].sum((0, 1))
    log_noise[:, 2 * scans < np.median(scans)] = np.ma.masked
    if not log_noise.count():
        titles.setdefault(longest := int(scans.argmax()), "The longest orbit")
        return longest, titles
    log_ratio = log_noise - np.ma.median(log_noise, 1)[:, None]
    # An orbit that lacks a channel which others have is not typical, so that counts as far off.
    typical = int(np.abs(log_ratio[log_noise.count(1) > 0]).filled(1.0).mean(0).argmin())
    titles.setdefault(typical, "A typical orbit")
    if not alarm and log_ratio.max() > np.log(_MIN_NOISIEST_RATIO):
        titles.setdefault(int(log_ratio.max(0).argmax()), "The noisiest orbit")
    return typical, titles


def orbit_with_regimes(summary: ProductView, shown: list[int]) -> int | None:
    """Choose an orbit with low-noise and high-noise periods: one of ``shown``, or else the newest.

    Return None if there is none, or if the bursts are too short for a curve of B1(M).
    """
    both_measured = np.isfinite(summary["regime_allan_deviation"]).all(2)
    candidates = np.flatnonzero(
        (both_measured & (summary["regime_count"] == 2)).any((0, 1))
    ).tolist()
    if not candidates or len(summary["m"]) < 2:
        return None
    return next((index for index in shown if index in candidates), candidates[-1])


def alarm_plot(summary: ProductView, names: list[str]) -> EmbeddedPlot:
    """Render the noise and the gain of the named channels, over the time that was checked."""
    draw = partial(mission.plot_changes, summary, names)
    caption = (
        "Each point is an orbit file. A figure for the whole newest day understates a change that "
        "began within that day."
    )
    return embed_plot("What has changed", caption, draw)


def mission_plot(summary: ProductView, names: list[str]) -> EmbeddedPlot:
    """Render the noise of the named channels over the whole mission."""
    caption = "Each point is an orbit file."
    if np.isfinite(summary["spectral_exponent"]).any():
        caption += " The spectral exponent is 0 for white noise and \u22121 for pink (1/f) noise."
    draw = partial(mission.plot_mission, summary, names)
    return embed_plot("Noise over the mission", caption, draw)


def main_plots(summary: ProductView, typical: ProductView | None) -> list[EmbeddedPlot]:
    """Render the two small plots of the first screen: the noise by channel, and against time.

    The second is of the mission's orbits or of the ``typical`` orbit's blocks, whichever are more.
    """
    panels = []
    if chosen := channels.channels_with_warm_noise(summary):
        draw = partial(channels.draw_nedt_by_channel, summary, chosen, brief=True)
        panels.append(("Noise by channel, warm view", draw))
    timeline = typical if typical and typical.steps > summary.steps else summary
    chosen = [
        channel
        for channel in timeline.choose_channels(None, layout.COLUMNS)
        if np.isfinite(timeline[timeline.noise_name(timeline.headline, channel)][channel]).any()
    ]
    chosen = [channel for channel in chosen if timeline.in_kelvin(channel)] or chosen
    if chosen and timeline.steps > 1:
        which = "a typical orbit" if summary.steps > 1 else "the orbit"
        title = "Noise of each orbit" if timeline is summary else f"Noise along {which}"
        panels.append((title, partial(orbit.draw_headline_over_time, timeline, chosen)))
    return [embed_plot(title, title, partial(_small_figure, draw)) for title, draw in panels]


def _small_figure(draw: layout.DrawPanel) -> Figure:
    """Return a figure of one panel, which has the resolution of a phone's screen."""
    return layout.compose_figure("", [[draw]], "", figure=Figure(_MAIN_PLOT_SIZE, _MAIN_PLOT_DPI))


def all_channel_plots(summary: ProductView, with_nedt: bool) -> list[EmbeddedPlot]:
    """Render any clear correlation of channels; ``with_nedt``, their NEDT if they are many."""
    plots = []
    channel_count = summary.measured.any(1).sum()
    if with_nedt and channel_count > mission.MAX_MISSION_CHANNELS:
        caption = "The figures are those of the table."
        plots.append(embed_plot("NEDT by channel", caption, partial(channels.plot_nedt, summary)))
    # A matrix of chance values would show nothing, and is among the slowest plots to draw.
    if any(channel_correlation_findings(summary)):
        caption = (
            "The correlation r of the noise in each pair of channels. Where it is not near 0, "
            "errors of the two channels cannot be combined as if they were independent."
        )
        draw = partial(channels.plot_correlation, summary)
        plots.append(embed_plot("The correlation of channels", caption, draw))
    return plots


def regime_plot(product: ProductView) -> EmbeddedPlot:
    """Render B1(M) in the low-noise and the high-noise periods of one orbit."""
    caption = (
        "B1(M) shows the colour of the noise. If the two curves differ, the high-noise periods add "
        "another kind of noise, and not just more of the same. The panels to the right show other "
        "channels at the same times, and so whether they share the disturbance."
    )
    return embed_plot("B1(M) for each regime", caption, partial(regimes.plot_regimes, product))


def orbit_plots(product: ProductView, names: list[str] | None) -> list[EmbeddedPlot]:
    """Render each plot of one orbit that suits its instrument, for the named channels."""
    plots = {
        "Counts and noise around the orbit": (
            orbit.plot_orbit,
            "Each point is a block of scans. The upper rows show the mean counts of the two views, "
            "and the lowest row the noise. The corrected noise is without quantisation and the "
            "burst pattern; its bars are one standard uncertainty.",
        ),
        "Noise against latitude": (
            latitude.plot_latitude,
            "Each point is a block of scans. Day and night are those below the satellite.",
        ),
        "B1(M)": (
            curves.plot_b1,
            "B1(M) is the variance of M neighbouring values over their Allan variance. It is 1 for "
            "white noise, and rises with M if the noise is stronger at low frequencies. The grey "
            "curves are the five colours of noise.",
        ),
        "Noise spectrum": (
            spectrum.plot_spectrum,
            "Each point is the variance in a band of frequencies, scaled so that white noise is "
            "flat. Those on the right are from within bursts, and those on the left from burst "
            "means. The knee is where the warm view's 1/f noise equals its white noise. The points "
            "bend upwards further left than that, since aliasing folds all fast noise into the "
            "means. The uncertainties of pixels follow from this fit.",
        ),
        "Noise against the warm target's radiance": (
            radiance.plot_radiance,
            "Each point is a block of scans. Shot noise would rise as the target warms.",
        ),
    }
    if measurable("mean_allan_deviation", product.instrument):
        plots["Sigma-tau curve"] = (
            curves.plot_stability,
            "The scatter of the counts once they are averaged over τ scans. It falls while noise "
            "dominates, and rises with drift; the Hadamard deviation ignores linear drift. A "
            "centred average cancels linear drift too, so its best window, the star, can lie well "
            "beyond the minimum of the Allan deviation.",
        )
    if product.instrument.slow_noise:
        plots["Noise by size of sample"] = (
            curves.plot_sample_size,
            "The noise as estimated from more and more scans. Drift inflates the standard "
            "deviation, but not the Allan deviation from scan to scan.",
        )
    return [
        embed_plot(title, caption, partial(plot, product, names))
        for title, (plot, caption) in plots.items()
    ]


def embed_plot(title: str, caption: str, draw: Callable[[], Figure]) -> EmbeddedPlot:
    """Call ``draw`` and encode its figure. If it has nothing to show, the caption says why."""
    try:
        figure = draw()
    except NothingToPlotError as reason:
        return EmbeddedPlot(title, f"{title} is not shown: {reason}.")
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=max(_DPI, figure.dpi), metadata={"Software": None})
    return EmbeddedPlot(title, caption, base64.b64encode(png.getvalue()).decode())
