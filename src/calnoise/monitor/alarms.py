"""`check`: the state of every channel in a folder, as plain rows."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from calnoise.config import ConfigLike
from calnoise.errors import InputError
from calnoise.monitor.findings import minute
from calnoise.monitor.specification import checked_settings, warn_of_unused
from calnoise.monitor.states import ALARM, MissionState, check_summary
from calnoise.monitor.summaries import DAY, Duration, duration, find_summaries, whole_summary

EVERY_CHANNEL = "all"


class Row(TypedDict):
    """One channel of one mission; ``docs/alarms.md`` describes the keys."""

    platform: str
    instrument: str
    simulated: bool
    channel: str
    status: str
    reason: str
    verdict: str
    findings: list[dict[str, Any]]
    start: str
    end: str
    orbits: int
    baseline_orbits: int


def check(
    folder: str | PathLike[str],
    *,
    last: Duration = "1d",
    baseline: Duration = "30d",
    max_age: Duration | None = None,
    config: ConfigLike = None,
) -> list[Row]:
    """Hold the newest period of each mission against the time before it and the specification.

    Parameters
    ----------
    folder
        The output folder of `process`. Only its summaries are read.
    last
        The newest period, counted back from the newest orbit: ``"12h"``, ``"1d"``, ``"2w"`` or a
        `datetime.timedelta`.
    baseline
        The time before that period.
    max_age
        A mission whose newest orbit ended longer ago than this gets an alarm, in a row whose
        channel is ``all``.
    config
        Settings, whose specifications win over those that the orbits were processed with.

    Returns
    -------
    list of dict
        A row for each channel, as ``calnoise check --json`` prints it. Its ``status`` is ``ok``,
        ``alarm`` or ``undecided``, and its ``reason`` says what changed, how much and since when.

    Raises
    ------
    InputError
        If a summary cannot be read.
    SettingsError
        If the folder holds no summary, or an argument cannot be used.
    """
    rows = []
    for mission in check_each(Path(folder), last, baseline, max_age, config):
        if isinstance(mission, InputError):
            raise mission
        rows += mission
    return rows


def check_each(
    folder: Path, last: Duration, baseline: Duration, max_age: Duration | None, config: ConfigLike
) -> Iterator[list[Row] | InputError]:
    """Yield the rows of each summary, or the reason why it has none."""
    periods = duration("last", last), duration("baseline", baseline)
    oldest = None if max_age is None else duration("max-age", max_age)
    settings = checked_settings(config)
    summaries = find_summaries(folder)
    warn_of_unused(settings, summaries)
    for path in summaries:
        try:
            with whole_summary(path):
                state = check_summary(path, *periods, settings)
        except InputError as error:
            yield error
        else:
            yield [*_stopped(state, oldest), *_channel_rows(state)]


def _channel_rows(state: MissionState) -> Iterator[Row]:
    for own in state.channels:
        found = [_finding(one.kind, one.alarm, one.since, one.change) for one in own.findings]
        yield _row(state, own.channel, own.status, own.reason, own.verdict, found)


def _stopped(state: MissionState, oldest: np.timedelta64 | None) -> Iterator[Row]:
    age = np.datetime64("now") - state.end.astype("M8[s]")
    if oldest is not None and age > oldest:
        days = age / DAY
        words = f"{24 * days:.1f} hours" if days < 2 else f"{days:.1f} days"
        reason = f"no data for {words}, since {minute(state.end)}"
        yield _row(state, EVERY_CHANNEL, ALARM, reason, "", [_finding("stopped", True, state.end)])


def _finding(
    kind: str, alarm: bool, since: np.datetime64, change: float = np.nan
) -> dict[str, Any]:
    size = float(f"{change:.4g}") if np.isfinite(change) else None
    return {"kind": kind, "alarm": bool(alarm), "since": _utc(since), "change": size}


def _row(
    state: MissionState, channel: str, status: str, reason: str, verdict: str, found: list[Any]
) -> Row:
    return Row(
        platform=state.mission.platform,
        instrument=state.mission.instrument,
        simulated=state.mission.simulated,
        channel=channel,
        status=status,
        reason=reason,
        verdict=verdict,
        findings=found,
        start=_utc(state.start),
        end=_utc(state.end),
        orbits=state.orbits,
        baseline_orbits=state.baseline_orbits,
    )


def _utc(time: np.datetime64) -> str:
    return str(np.datetime_as_string(time, "s", "UTC"))
