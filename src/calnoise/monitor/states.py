"""The state of a mission: its newest period against the time before it and the specification."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from calnoise.config import Calibration
from calnoise.monitor import findings
from calnoise.monitor.findings import Finding, Steady, Window
from calnoise.monitor.series import noise_in_counts
from calnoise.monitor.specification import ABOVE, DEAD, MEETS, judge, specifications, view_of
from calnoise.monitor.summaries import DAY, MONTH, Summary
from calnoise.noise.mission.changes import FEWEST_EARLIER
from calnoise.noise.significance import FOR_RANGES
from calnoise.noise.statistics import shared_error
from calnoise.product.mission import Mission, mission_of
from calnoise.product.record import Record

OK, ALARM, UNDECIDED = "ok", "alarm", "undecided"

_NAMES = (
    *("scan_count", "screened_count", "quality_flag", "gain", "allan_deviation"),
    *shared_error.IN_BRIEF,
    *FOR_RANGES,
)
_AT_THE_END = {"dead": DEAD, "specification": ABOVE, "screened": UNDECIDED}
_WIDEST = 0.5  # Where a change of the noise by this much could be missed, nothing is known.


class ChannelState(NamedTuple):
    """What has become of one channel.

    ``verdict`` holds the ``view`` to the specification over the newest period. A channel that has
    died or gone over it within that period is judged as it is at the end.
    """

    channel: str
    status: str
    reason: str
    verdict: str
    findings: tuple[Finding, ...]
    view: int


class MissionState(NamedTuple):
    """What has become of each channel in the newest period, from ``start`` to ``end``."""

    mission: Mission
    start: np.datetime64
    end: np.datetime64
    orbits: int
    baseline_start: np.datetime64
    baseline_orbits: int
    channels: list[ChannelState]
    pooled: Record
    """The newest period as one time step."""

    @property
    def status(self) -> str:
        """``alarm`` if any channel raises one, else ``ok`` if any could be judged as working."""
        seen = {own.status for own in self.channels if own.status == ALARM or not own.findings}
        return next((status for status in (ALARM, OK) if status in seen), UNDECIDED)


@np.errstate(all="ignore")
def check_summary(
    summary: Path | Record | Summary,
    last: np.timedelta64 = DAY,
    baseline: np.timedelta64 = MONTH,
    settings: Calibration | None = None,
) -> MissionState:
    """Hold the ``last`` period of a mission against the ``baseline`` before it.

    Only the orbits of those two are read. A specification in ``settings`` wins over the summary's.
    """
    summary = summary if isinstance(summary, Summary) else Summary(summary)
    first, oldest = summary.first_of_last(last), summary.first_of_last(last + baseline)
    specified, headline = specifications(summary, settings), summary.attrs["headline"]
    names = {*_NAMES, headline, noise_in_counts(headline)}
    names |= {own.variable for own in specified if own}
    values = summary.read(names, slice(oldest, None)).values
    values["code_unevenness"] = shared_error.unevenness(values, summary.attrs)
    newest = np.arange(oldest, len(summary.time)) >= first
    pooled = summary.pooled_from(first)
    window = Window(
        values, headline, newest, float(last / DAY), specified, judge(pooled.values, specified)
    )
    return MissionState(
        mission_of(summary.attrs),
        summary.bounds[first:].min(),
        summary.bounds[first:].max(),
        int(newest.sum()),
        summary.bounds[oldest, 0],
        first - oldest,
        [_state(window, channel, name) for channel, name in enumerate(summary.channels)],
        pooled,
    )


def _state(window: Window, channel: int, name: str) -> ChannelState:
    verdict = str(window.pooled.verdict[channel, 0])
    found = list(findings.outages(window, channel))
    steady: dict[str, float] = {}
    # The noise of a channel that has gone out means nothing.
    gone = any(window.faulty[own.kind][channel, window.newest].all() for own in found)
    if not gone:
        found += findings.over_specification(window, channel)
        for own in findings.changed(window, channel):
            if isinstance(own, Steady):
                steady[own.kind] = own.limit
            else:
                found.append(own)
    for own in found:
        if own.kind in _AT_THE_END and window.faulty[own.kind][channel, -1] and verdict != DEAD:
            verdict = _AT_THE_END[own.kind] if verdict or own.kind == "dead" else ""
    found.sort(key=lambda own: not own.alarm)
    words = [
        own.text if own.alarm or window.newest.all() else f"{own.text} (not new)" for own in found
    ]
    if any(own.alarm for own in found):
        status = ALARM
    elif gone and not window.newest.all():
        status = OK
    else:
        status = OK if steady.get("noise", np.inf) <= _WIDEST else UNDECIDED
        if status == UNDECIDED:
            words.append(_too_little(window, channel, steady))
        within = [
            f"{kind} steady within {100 * limit:.2g} %"
            for kind, limit in steady.items()
            if limit <= _WIDEST
        ]
        words += within + ["meets its specification"] * (verdict == MEETS and not found)
    return ChannelState(
        name, status, "; ".join(words), verdict, tuple(found), view_of(window.values, channel)
    )


def _too_little(window: Window, channel: int, steady: dict[str, float]) -> str:
    """Say why it is not known whether the noise has changed."""
    scans = window.values["scan_count"][channel].max(0)
    earlier = int((scans[~window.newest] > 0).sum())
    if not scans[window.newest].any():
        return "no good scans in the newest period"
    if earlier < FEWEST_EARLIER:
        return f"too little data: the baseline has {earlier} of the {FEWEST_EARLIER} orbits needed"
    if "noise" in steady:
        return "too little data: the noise scatters too much for a change to show"
    if np.isnan(window.noise[0][channel]).all(0).mean() > 0.5:
        return "the counts do not resolve the noise"
    return "too little data: too few whole orbits give the noise"
