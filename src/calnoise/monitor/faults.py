"""Faults that a channel is in: no usable counts, or more noise than is specified."""

from collections.abc import Iterator

import numpy as np

from calnoise._medians import nan_median
from calnoise.kernels.types import Bools
from calnoise.monitor.findings import SMALLEST_NOISE_CHANGE, Finding, Window
from calnoise.monitor.specification import ABOVE
from calnoise.noise.mission.changes import beyond_chance, onset

OUTAGES = ("dead", "no_gain", "screened", "silent")

_OLDEST_PART = 0.1  # Of the baseline. A fault that began within it is as old as the baseline.
_CHRONIC = 0.1  # A channel with a fault in more of its orbits says nothing of the others.
_OLD = ", as old as the baseline"


def outages(window: Window, channel: int) -> Iterator[Finding]:
    """Yield the ways in which a channel gives no counts, or none that can be calibrated."""
    for kind in OUTAGES:
        marks = window.faulty[kind][channel]
        orbits = np.flatnonzero(marks & window.newest)
        # The AVHRR's channels 3a and 3b take turns, so a few orbits without one mean nothing.
        if not len(orbits) or (
            kind == "silent" and (marks.all() or not marks[window.newest].all())
        ):
            continue
        what = _outage(window, channel, kind)
        began = _lasting(window, kind, channel)
        # A poor link costs part of an orbit now and then, and that is no fault of the instrument.
        if (
            kind == "screened"
            and began == len(marks) - 1
            and window.screened_share[channel, -1] < 1
        ):
            began = None
        if began is None:
            usual = _usual_share(window.faulty[kind][:, ~window.newest], channel)
            often = beyond_chance(len(orbits), window.newest.sum(), usual, window.chance)
            text = (
                f"{what} in {len(orbits)} of {window.newest.sum()} orbits {window.since(orbits[0])}"
            )
            yield Finding(kind, often and len(orbits) > 1, text, window.start(orbits[0]))
        else:
            old = _is_old(window, began)
            text = f"{what} {window.since(began)}{_OLD * old}"
            yield Finding(kind, began > 0 and not old, text, window.start(began))


def over_specification(window: Window, channel: int) -> Iterator[Finding]:
    """Yield a finding if the newest period, or the end of it, is over the specification."""
    specified, series = window.specified[channel], window.judged.value[channel]
    began = _lasting(window, "specification", channel)
    if not specified or (began is None and window.pooled.verdict[channel, 0] != ABOVE):
        return
    excess, newest = np.log(specified.excess(series)), window.newest
    value, alarm = window.pooled.value[channel, 0], True
    if began is None:
        # Single orbits are too uncertain for a verdict, or a few wild ones spoil the period.
        alarm = bool(nan_median(excess[newest]) > 0)
        began = onset(np.sign(np.nan_to_num(excess))) if alarm else int(newest.argmax())
    elif newest[began]:
        value = np.sqrt(np.nanmean(series[began:] ** 2))
    # A channel that hovers about its limit crosses it again and again.
    rise = nan_median(excess[began:]) - nan_median(excess[:began])
    hovers = nan_median(excess[~newest]) > 0 and not rise > SMALLEST_NOISE_CHANGE
    when = f"{window.since(began)}{_OLD * _is_old(window, began)}"
    if hovers and not _is_old(window, began):
        when = "as in most of the baseline"
    unit = f" {specified.unit}".rstrip()
    side = "under" if specified.variable == "snr" else "over"
    text = (
        f"{specified.variable} of {value:.3g}{unit} is {side} its specification of "
        f"{specified.limit:g}{unit} {when}"
    )
    alarm = alarm and not hovers and not _is_old(window, began)
    yield Finding("specification", alarm, text, window.start(began), value / specified.limit - 1)


def _outage(window: Window, channel: int, kind: str) -> str:
    if kind != "screened":
        return {"dead": "dead", "no_gain": "no gain", "silent": "no scans"}[kind]
    orbits = window.faulty[kind][channel] & window.newest
    by_cause = window.values["screened_count"][channel][..., orbits].sum((0, 2))
    share = 100 * window.screened_share[channel, orbits].mean()
    return f"{share:.0f} % screened out as {window.values['cause_name'][by_cause.argmax()]}"


def _is_old(window: Window, began: int) -> bool:
    return bool(began < _OLDEST_PART * (~window.newest).sum())


def _lasting(window: Window, kind: str, channel: int) -> int | None:
    """Return the orbit at which a fault began, if the channel is still in it beyond chance."""
    marks = window.faulty[kind][channel]
    # An orbit without good counts of a channel says only that it has none.
    counted = window.values["scan_count"][channel].any(0) & (window.screened_share[channel] < 1)
    seen = np.flatnonzero(marks | counted | (kind in ("screened", "silent")))
    if not len(seen) or not marks[seen[-1]]:
        return None
    if not (first := onset(marks[seen] - 0.5)):
        return 0
    usual = _usual_share(window.faulty[kind][:, : seen[first]], channel)
    sure = beyond_chance(marks[seen[first:]].sum(), len(seen) - first, usual, window.chance)
    return int(seen[first]) if sure else None


def _usual_share(marks: Bools, channel: int) -> float:
    """Return how often a channel has had a fault, or the others have if that is more often."""
    shares = marks.sum(-1) / max(marks.shape[-1], 1)
    others = shares[shares < _CHRONIC]
    return float(max(shares[channel], others.mean() if len(others) else 0))
