"""Hold the noise of each channel against its specification."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calnoise._text import printable
from calnoise.config import Calibration, ConfigLike, load_config
from calnoise.errors import InputError
from calnoise.instruments import Instrument, family, instrument_class, own_settings, replacements
from calnoise.instruments.constants import SPECIFICATIONS, nearest
from calnoise.instruments.platforms import platform_name
from calnoise.instruments.specifications import given_for
from calnoise.kernels.types import Bools, Floats
from calnoise.monitor.series import noise_in_counts
from calnoise.monitor.summaries import MONTH, Summary, whole_summary
from calnoise.noise.declaration import RADIANCE, Values
from calnoise.noise.flags import Quality
from calnoise.noise.significance import likely_range
from calnoise.product.record import Record

MEETS, ABOVE, UNDECIDED, DEAD = "meets", "above", "undecided", "dead"
"""The verdicts. ``above`` is noisier than specified, as too low a signal-to-noise ratio is."""
ALIKE = 0.02
"""The share of their usual difference under which the views of a channel are alike."""

_DISTINCT_TARGETS = 50.0  # K

_log = logging.getLogger("calnoise")


class Specification(NamedTuple):
    """The ``limit`` that a ``variable`` of the product must keep."""

    variable: str
    limit: float
    unit: str

    def excess(self, value: Floats) -> Floats:
        """Return the noise that a value of the variable stands for, over the noise allowed."""
        return self.limit / value if self.variable == "snr" else value / self.limit


Specifications = Sequence[Specification | None]


def checked_settings(config: ConfigLike) -> Calibration:
    """Return the table of the settings that holds specifications, or raise `SettingsError`."""
    settings = load_config(config).calibration
    replacements(settings)
    return settings


def warn_of_unused(settings: Calibration, summaries: Iterable[Path]) -> None:
    """Log each specification for an instrument without a class that no summary has a use for.

    The names of the other instruments' platforms and channels are checked with the settings.
    """
    tables = replacements(settings)
    given = [
        (instrument, platform, channel)
        for instrument, by_platform in tables.items()
        if instrument_class(instrument) is Instrument
        for platform, channels in by_platform.items()
        for channel in channels
    ]
    known: dict[tuple[str, str], set[str]] = defaultdict(set)
    for path in summaries if given else ():
        with suppress(InputError), whole_summary(path):
            summary = Summary(path)
            mission = family(summary.attrs["instrument"]), platform_name(summary.attrs["platform"])
            known[mission].update(f"channel_{name}" for name in summary.channels)
    # Settings that several folders share may name an instrument that this one lacks altogether.
    present = {name for name, _ in known if instrument_class(name) is Instrument}
    names = [".".join((*mission, channel)) for mission in known for channel in known[mission]]
    for instrument, platform, channel in given:
        is_unused = channel not in known.get((instrument, platform_name(platform)), ())
        if is_unused and (instrument in present or present - tables.keys()):
            name = f"{instrument}.{platform}.{channel}"
            text = (
                f"no orbit has the specified {name}; the nearest is {nearest(name, sorted(names))}"
            )
            _log.warning("warning: %s", printable(text))


def specifications(
    summary: Path | Record | Summary, settings: Calibration | None = None
) -> list[Specification | None]:
    """Return each channel's specification: that of ``settings``, else of its newest orbit."""
    summary = summary if isinstance(summary, Summary) else Summary(summary)
    attrs = summary.attrs
    kinds = {
        "specified_nedt": (str(attrs.get("specified_for", attrs["headline"])), "K"),
        "specified_nedn": ("nedn", RADIANCE),
        "specified_snr": ("snr", ""),
        "specified_counts": (noise_in_counts(attrs["headline"]), "counts"),
    }
    found: list[Specification | None] = [None] * len(summary.channels)
    # An orbit that lacks a channel has no specification for it, so some more orbits are read.
    recent = slice(summary.first_of_last(MONTH), None)
    stored = summary.read([*SPECIFICATIONS, "scan_count"], recent).values
    # An earlier orbit's limit must not outlive its settings: it may be for another scene.
    has_channel = stored["scan_count"].any(1)
    newest = np.where(has_channel, np.arange(has_channel.shape[-1]), 0).max(-1)
    for key in (key for key in SPECIFICATIONS if key in stored):
        for channel, limits in enumerate(stored[key].reshape(len(found), -1)):
            known = np.flatnonzero(np.isfinite(limits))
            if len(known) and (known[-1] >= newest[channel] or len(limits) == 1):
                newest[channel] = known[-1]
                found[channel] = Specification(kinds[key][0], limits[known[-1]], kinds[key][1])
    if settings:
        kind = instrument_class(attrs["instrument"])
        by_platform = own_settings(attrs["instrument"], settings).constants
        for channel, name in enumerate(summary.channels):
            if given := given_for(attrs["platform"], by_platform, kind.usual_name(name)):
                key, limit = given
                found[channel] = Specification(kinds[key][0], limit, kinds[key][1])
    return found


def verdicts(pooled: Record, specified: Specifications) -> list[str]:
    """Return each channel's verdict on a record of one time step; "" where there is none."""
    return list(judge(pooled.values, specified).verdict[:, 0].tolist())


class Judged(NamedTuple):
    """By channel and time step: the value that a specification is about, and the verdict."""

    value: Floats
    verdict: np.ndarray


@np.errstate(all="ignore")
def judge(values: Values, specified: Specifications) -> Judged:
    """Judge each time step. A verdict needs two standard uncertainties between value and limit."""
    value = np.full(values["gain"].shape, np.nan)
    verdict = np.full(value.shape, "", object)
    names = {own.variable for own in specified if own}
    ranges = {name: _with_range(values, name) for name in names}
    measured = values["scan_count"].sum(1) > 0
    for channel, own in enumerate(specified):
        if own:
            at = channel, view_of(values, channel)
            value[channel], *ends = (array[at] for array in ranges[own.variable])
            least, most = np.sort([own.excess(np.maximum(end, 0)) for end in ends], axis=0)
            cases = [~measured[channel], most <= 1, least > 1]
            verdict[channel] = np.select(cases, ["", MEETS, ABOVE], UNDECIDED)
    verdict[is_dead(values)] = DEAD
    return Judged(value, verdict)


def view_of(values: Values, channel: int) -> int:
    """Return the view that a channel is judged in: the warm one, if it has one."""
    scans = values["scan_count"][channel].any(-1)
    return int(scans[1] or (not scans[0] and values["screened_count"][channel, 1].any()))


def is_dead(values: Values) -> Bools:
    """Say by channel and time step whether the views are too alike for a gain."""
    flagged = (values["quality_flag"] & Quality.DEAD).any(1) & np.isnan(values["gain"])
    # A gain that the input gives may outlive its channel. The others show how the targets differ.
    kelvin = contrast(values) / values["gain"]
    widest = np.fmax.reduce(kelvin, 0)
    return np.asarray(flagged | ((kelvin < ALIKE * widest) & (widest > _DISTINCT_TARGETS)))


def contrast(values: Values) -> Floats:
    """Return the counts between the views, by channel and time step."""
    return np.asarray(np.abs(np.diff(values["mean_counts"], axis=1)[:, 0]))


def by_view(values: Values, name: str) -> Floats:
    """Return a variable by channel, view and time. One without a view stands for both."""
    shape = values["scan_count"].shape
    if name not in values:
        return np.full(shape, np.nan)
    return np.broadcast_to(values[name].reshape(shape[0], -1, shape[-1]), shape)


def _with_range(values: Values, name: str) -> tuple[Floats, Floats, Floats]:
    own = by_view(values, name)
    return own, *likely_range(values | {name: own}, name)
