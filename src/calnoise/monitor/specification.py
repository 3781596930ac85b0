"""Hold the noise of each channel against its specification."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calnoise.config import Calibration, ConfigLike, load_config
from calnoise.instruments import instrument_class, own_settings, replacements
from calnoise.instruments.constants import SPECIFICATIONS
from calnoise.instruments.specifications import given_for
from calnoise.kernels.types import Bools, Floats
from calnoise.monitor.series import noise_in_counts
from calnoise.monitor.summaries import MONTH, Summary
from calnoise.noise.declaration import RADIANCE, Values
from calnoise.noise.flags import Quality
from calnoise.noise.significance import likely_range
from calnoise.product.record import Record

MEETS, ABOVE, UNDECIDED, DEAD = "meets", "above", "undecided", "dead"
"""The verdicts. ``above`` is noisier than specified, as too low a signal-to-noise ratio is."""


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
    stored = summary.read(SPECIFICATIONS, slice(summary.first_of_last(MONTH), None)).values
    newest = np.full(len(found), -1)
    for key in (key for key in SPECIFICATIONS if key in stored):
        for channel, limits in enumerate(stored[key].reshape(len(found), -1)):
            known = np.flatnonzero(np.isfinite(limits))
            if len(known) and known[-1] > newest[channel]:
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
    return np.asarray((values["quality_flag"] & Quality.DEAD).any(1) & np.isnan(values["gain"]))


def by_view(values: Values, name: str) -> Floats:
    """Return a variable by channel, view and time. One without a view stands for both."""
    shape = values["scan_count"].shape
    if name not in values:
        return np.full(shape, np.nan)
    return np.broadcast_to(values[name].reshape(shape[0], -1, shape[-1]), shape)


def _with_range(values: Values, name: str) -> tuple[Floats, Floats, Floats]:
    own = by_view(values, name)
    return own, *likely_range(values | {name: own}, name)
