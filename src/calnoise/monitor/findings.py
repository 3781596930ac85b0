"""What is wrong with a channel: faults that it is in, and changes of its noise and gain."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from calnoise._medians import nan_median
from calnoise.kernels.types import Bools, Floats
from calnoise.monitor.series import watched_noise
from calnoise.monitor.specification import ABOVE, Judged, Specifications, is_dead, judge, view_of
from calnoise.noise.declaration import Values
from calnoise.noise.mission import changes
from calnoise.noise.statistics import shared_error

SMALLEST_NOISE_CHANGE = 0.05
SMALLEST_GAIN_CHANGE = 0.01
FALSE_ALARMS = 0.001
"""The share of nights on which scatter alone may raise an alarm of one kind in any channel."""

_VIEWS = ("space", "warm")
_WHOLE = 0.5  # Of the usual scans. A shorter file does not average over the cycle of an orbit.
_DITHERED = 0.5  # Counts of noise, with which counts cannot stay the same by chance.
_CLEAR_CONTRAST = 10.0  # The least difference of the views that stands for a gain, over the noise.
_OVER_THE_BOUND = 1.1


class Finding(NamedTuple):
    """One thing that is wrong with a channel.

    Attributes
    ----------
    kind
        ``dead``, ``screened``, ``silent``, ``specification``, ``noise`` or ``gain``.
    alarm
        False for a fault that is as old as the baseline.
    since
        The start of the first orbit that shows it, as far back as the baseline goes.
    change
        Relative to the earlier level or to the specification; NaN where it has no size.
    """

    kind: str
    alarm: bool
    text: str
    since: np.datetime64
    change: float = np.nan


class Steady(NamedTuple):
    """A series that has not changed by the relative ``limit``."""

    kind: str
    limit: float


@dataclass
class Window:
    """The orbits of the baseline and of the newest period."""

    values: Values
    headline: str
    newest: Bools
    period: float
    """The length of the newest period, in days."""
    specified: Specifications
    pooled: Judged
    """The newest period as a whole."""

    @cached_property
    def judged(self) -> Judged:
        return judge(self.values, self.specified)

    @cached_property
    def noise(self) -> tuple[Floats, Bools]:
        return watched_noise(self.values, self.headline)

    @cached_property
    def screened_share(self) -> Floats:
        """By channel and orbit, in the view that lost more."""
        lost = self.values["screened_count"].sum(2, float)
        return np.asarray((lost / np.maximum(lost + self.values["scan_count"], 1)).max(1))

    @cached_property
    def faulty(self) -> dict[str, Bools]:
        """For each kind of fault, whether each channel has it in each orbit."""
        values = self.values
        spread = np.fmax.reduce(values["standard_deviation"], 1)
        # A quiet channel can stay on one code, and cannot be told from one that has stopped.
        usual = nan_median(
            np.where(spread > 0, np.fmax.reduce(values["allan_deviation"], 1), np.nan)
        )
        frozen = (spread == 0) & ~(usual < _DITHERED)[:, None]
        # Without a gain, all that shows a death is that the views become alike.
        clear = self.contrast > _CLEAR_CONTRAST * spread
        alike = (self.contrast < spread) & np.isnan(values["gain"]) & clear.any(-1, keepdims=True)
        return {
            "dead": is_dead(values) | frozen | alike,
            "screened": self.screened_share > 0.5,
            "silent": ~values["scan_count"].any(1) & (self.screened_share == 0),
            "specification": self.judged.verdict == ABOVE,
        }

    @cached_property
    def contrast(self) -> Floats:
        """The counts between the views, by channel and orbit."""
        return np.asarray(np.abs(np.diff(self.values["mean_counts"], axis=1)[:, 0]))

    @property
    def chance(self) -> float:
        """How often scatter alone may raise an alarm of one kind in one channel."""
        return FALSE_ALARMS / len(self.specified)

    def start(self, orbit: int) -> np.datetime64:
        return np.datetime64(self.values["time_bounds"][orbit, 0], "s")

    def since(self, orbit: int) -> str:
        """Return words for the time from an orbit on."""
        return f"since {minute(self.start(orbit))}{' or before' * (orbit == 0)}"


def minute(time: np.datetime64) -> str:
    """Return a time as people read it."""
    return f"{np.datetime_as_string(time, 'm').replace('T', ' ')} UTC"


def outages(window: Window, channel: int) -> Iterator[Finding]:
    """Yield the ways in which a channel gives no usable counts."""
    for kind in ("dead", "screened", "silent"):
        marks = window.faulty[kind][channel]
        if not marks[window.newest].any() or (kind == "silent" and marks.all()):
            continue
        # The AVHRR's channels 3a and 3b take turns, so a few orbits without one mean nothing.
        if kind == "silent" and not marks[window.newest].all():
            continue
        what = _outage(window, channel, kind)
        if (began := _lasting(window, kind, channel)) is not None:
            text = f"{what} {window.since(began)}"
            yield Finding(kind, began > 0, text, window.start(began))
            continue
        own = np.flatnonzero(marks & window.newest)
        usual = _usual_share(window.faulty[kind][:, ~window.newest], channel)
        often = changes.beyond_chance(len(own), window.newest.sum(), usual, window.chance)
        text = f"{what} in {len(own)} of {window.newest.sum()} orbits {window.since(own[0])}"
        yield Finding(kind, often and len(own) > 1, text, window.start(own[0]))


def _outage(window: Window, channel: int, kind: str) -> str:
    if kind != "screened":
        return {"dead": "dead", "silent": "no scans"}[kind]
    orbits = window.faulty[kind][channel] & window.newest
    by_cause = window.values["screened_count"][channel][..., orbits].sum((0, 2))
    share = 100 * window.screened_share[channel, orbits].mean()
    return f"{share:.0f} % screened out as {window.values['cause_name'][by_cause.argmax()]}"


def _lasting(window: Window, kind: str, channel: int) -> int | None:
    """Return the orbit at which a fault began, if the channel is still in it beyond chance."""
    marks = window.faulty[kind][channel]
    # An orbit in which a channel has no counts does not say whether it lives.
    blind = window.faulty["screened"][channel] | window.faulty["silent"][channel]
    seen = np.flatnonzero(marks | ~blind if kind in ("dead", "specification") else marks | True)
    if not len(seen) or not marks[seen[-1]]:
        return None
    first = changes.onset(marks[seen] - 0.5)
    if not first:
        return 0
    usual = _usual_share(window.faulty[kind][:, : seen[first]], channel)
    count, trials = marks[seen[first:]].sum(), len(seen) - first
    # A fault may come and go before it stays, and that must not excuse it.
    whole_period = trials >= max(window.newest.sum(), 4 * np.sqrt(usual * trials), 8)
    sure = changes.beyond_chance(count, trials, usual, window.chance)
    return int(seen[first]) if sure or (whole_period and usual < 0.25) else None


def _usual_share(marks: Bools, channel: int) -> float:
    """Return how often a channel has had a fault, or the others have if that is more often.

    Channels that are mostly faulty say nothing of the others.
    """
    shares = marks.sum(-1) / max(marks.shape[-1], 1)
    others = shares[shares < 0.1]
    return float(max(shares[channel], others.mean() if len(others) else 0))


def over_specification(window: Window, channel: int) -> Iterator[Finding]:
    """Yield a finding if the newest period, or the end of it, is over the specification."""
    if not (specified := window.specified[channel]):
        return
    series = window.judged.value[channel]
    excess = np.log(specified.excess(series))
    known = np.flatnonzero(np.isfinite(excess))
    began = _lasting(window, "specification", channel)
    whole = window.pooled.verdict[channel, 0] == ABOVE
    if not len(known) or not (whole or began is not None):
        return
    value = window.pooled.value[channel, 0]
    if began is not None and window.newest[began]:
        value = nan_median(series[began:])
    alarm = bool(began)
    if began is None:
        # Single orbits are too uncertain for a verdict, or a few wild ones spoil the period.
        began = int(known[changes.onset(np.sign(excess[known]))])
        alarm = bool(nan_median(excess[window.newest]) > 0)
    # A channel that hovers about its limit crosses it again and again.
    earlier = excess[~window.newest] if window.newest[began] else excess[:began]
    usual = nan_median(excess[~window.newest])
    rise = nan_median(excess[began:]) - nan_median(earlier)
    if window.newest.all():
        alarm |= whole and not began
    elif alarm and not (usual <= 0 or np.isnan(usual) or rise > SMALLEST_NOISE_CHANGE):
        alarm, began = False, 0
    unit = f" {specified.unit}".rstrip()
    side = "under" if specified.variable == "snr" else "over"
    text = (
        f"{specified.variable} of {value:.3g}{unit} is {side} its specification of "
        f"{specified.limit:g}{unit} {window.since(began)}"
    )
    yield Finding(
        "specification", bool(alarm), text, window.start(began), value / specified.limit - 1
    )


def changed(window: Window, channel: int) -> Iterator[Finding | Steady]:
    """Yield what the noise and the gain have done, as far as there are enough orbits to say."""
    values, (noise, in_kelvin) = window.values, window.noise
    scans = values["scan_count"][channel]
    usual = nan_median(np.where(scans > 0, scans, np.nan))[:, None]
    usable = (scans >= _WHOLE * usual) & ~window.faulty["dead"][channel]
    find = partial(
        changes.find_change,
        (values["time"] - values["time"][-1]) / np.timedelta64(1, "D"),
        newest=window.newest,
        period=window.period,
        chance=window.chance / 2,
    )
    main = view_of(values, channel)
    found: list[Finding | Steady] = []
    for view in (main, 1 - main):
        own = np.where(usable[view] & (noise[channel, view] > 0), noise[channel, view], np.nan)
        shared = partial(shared_error.of_sum, values, 2 * channel + view)
        change = find(np.log(own), smallest=SMALLEST_NOISE_CHANGE, shared=shared)
        unit = "K" if in_kelvin[channel, view] else "counts"
        what = f"noise of the {_VIEWS[view]} view"
        if change:
            found.append(_described(window, "noise", what, change, own, unit))
        elif window.headline == "nedt_corrected":
            name = "nedt_upper_bound" if unit == "K" else "allan_deviation_upper_bound"
            found += _over_the_bound(window, what, own, values[name][channel, view], unit)
    # Both views have one receiver, so one of them is enough to name.
    yield from sorted(found, key=lambda one: isinstance(one, Steady))[:1]

    gain, what, unit = values["gain"][channel], "gain", "counts/K"
    if np.isnan(gain).all():
        spread = np.fmax.reduce(values["standard_deviation"][channel])
        gain = np.where(window.contrast[channel] > spread, window.contrast[channel], np.nan)
        what, unit = "step between the views", "counts"
    gain = np.where(usable.all(0), gain, np.nan)
    if change := find(np.log(gain), smallest=SMALLEST_GAIN_CHANGE):
        yield _described(window, "gain", what, change, gain, unit)


def _described(
    window: Window, kind: str, what: str, change: changes.Change, series: Floats, unit: str
) -> Finding | Steady:
    if not change.size:
        return Steady(kind, float(np.expm1(change.limit)))
    size = float(np.expm1(change.size))
    now = nan_median(series[max(change.since, int(window.newest.argmax())) :])
    text = (
        f"{what} {'up' if size > 0 else 'down'} {100 * abs(size):.1f} % to {now:.3g} {unit} "
        f"{window.since(change.since)}"
    )
    return Finding(kind, True, text, window.start(change.since), size)


def _over_the_bound(
    window: Window, what: str, noise: Floats, bounds: Floats, unit: str
) -> Iterator[Finding]:
    """Yield a finding if noise that the rounding hid has risen past the bound that it had."""
    earlier = bounds[~window.newest & np.isfinite(bounds)]
    if len(earlier) < changes.FEWEST_EARLIER:
        return
    bound = np.quantile(earlier, 0.9)
    over = noise > _OVER_THE_BOUND * bound
    if over[window.newest].mean() > 0.5:
        began, now = changes.onset(np.where(over, 1.0, -1.0)), nan_median(noise[window.newest])
        text = f"{what} up from under {bound:.3g} to {now:.3g} {unit} {window.since(began)}"
        yield Finding("noise", True, text, window.start(began), float(now / bound - 1))
