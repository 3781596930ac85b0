"""The short table of noise by channel that a run ends with."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from calnoise._text import printable
from calnoise.instruments import instrument_class
from calnoise.monitor.findings import minute
from calnoise.monitor.series import noise_in_counts
from calnoise.monitor.specification import ABOVE, specifications, verdicts, view_of
from calnoise.monitor.states import OK, check_summary
from calnoise.monitor.summaries import Summary
from calnoise.noise.declaration import RADIANCE, Values
from calnoise.noise.flags import Quality
from calnoise.product.mission import mission_of, stated_scene
from calnoise.product.record import Record

_MEANINGS = {
    "pixel_nedt": "is the noise in one Earth sample",
    "nedt_corrected": "is the instrument's own noise, without rounding",
    "scan_nedt": "is the noise from scan to scan",
    "nedt": "is the noise as measured within bursts",
}
# These say why a figure is missing, which the table shows by itself. All other bits are doubts.
_NO_DOUBT = (
    Quality.TOO_FEW_SCANS
    | Quality.NOT_MEASURED
    | Quality.UNRESOLVED
    | Quality.COUNTS_ONLY
    | Quality.NO_GAIN
    | Quality.NOT_ROUNDED
    | Quality.NO_ADJACENT_SCANS
    | Quality.HEAVILY_SCREENED
)


def headline_table(pooled: Record, orbits: int, faulty: int, path: Path) -> dict[str, Any]:
    """Return a title, column names, rows and notes as text, for a mission's pooled warm view.

    A channel without an NEDT shows its noise in counts, of the space view if it has no other.
    ``faulty`` is the number of orbit files in which the reader found a fault, and ``path`` is that
    of the summary.
    """
    values, headline = pooled.values, pooled.attrs["headline"]
    names = list(
        dict.fromkeys([headline, *instrument_class(pooled.attrs["instrument"]).beside_headline])
    )
    seen = values["scan_count"][..., 0] + values["screened_count"][..., 0].sum(-1) > 0
    # One orbit, pooled, has all that its summary has.
    summary = Summary(path if orbits > 1 else pooled)
    over = [verdict == ABOVE for verdict in verdicts(pooled, specifications(summary))]
    rows = [_row(values, c, names, over[c]) for c in np.flatnonzero(seen.any(1)).tolist()]

    meanings = [f"{name} {words}" for name, words in _MEANINGS.items() if name in names]
    notes = ["; ".join(meanings) + "."]
    if "nedn" in names:
        notes.append(f"nedn is pixel_nedt as a radiance; its unit is {RADIANCE}.")
    notes += filter(None, [stated_scene(pooled.attrs)])
    if faulty:
        notes.append(f"Faults were found in {faulty} of the orbit files; files.csv names them.")
    if orbits > 1:
        notes += map(printable, _newest_day(summary))
    days = dict.fromkeys(np.datetime_as_string(values["time_bounds"][0], "D").tolist())
    title = f"{mission_of(pooled.attrs)}: {orbits} orbit{'s' * (orbits > 1)}, {' to '.join(days)}"
    columns = ["channel", "view", *_with_unit(names, names, "unit"), ""]
    return {"title": printable(title), "columns": columns, "rows": rows, "notes": notes}


def _newest_day(summary: Summary) -> Iterator[str]:
    """Say what the rows, which pool the whole mission, would hide."""
    state = check_summary(summary)
    heading = f"In the newest day, from {minute(state.start)}"
    for own in state.channels:
        if own.findings:
            yield f"{heading}, channel {own.channel}: {'; '.join(f.text for f in own.findings)}."
    if state.status == OK and not any(own.findings for own in state.channels):
        yield f"{heading}, no channel shows a change or a fault."


def _row(values: Values, channel: int, names: list[str], over: bool) -> list[str]:
    view = view_of(values, channel)
    kelvin = np.isfinite(values["gain"][channel, 0])

    def figure(name: str) -> float:
        return float(values[name if kelvin else noise_in_counts(name)][channel, view, 0])

    cells = [_number(figure(name)) for name in names]
    if names[0] == "nedt_corrected" and cells[0] == "-" and figure("nedt_upper_bound") > 0:
        cells[0] = f"<{_number(figure('nedt_upper_bound'))}"
    name, unit = printable(str(values["channel_name"][channel])), "K" if kelvin else "counts"
    snr = [f"snr {_number(own)}" for own in values["snr"][channel] if np.isfinite(own)]
    marks = ", ".join(snr + ["fails its specification"] * over + _marks(values, channel))
    return [name, ("space", "warm")[view], *_with_unit(names, cells, unit), marks]


def _with_unit(names: list[str], cells: list[str], unit: str) -> list[str]:
    """Put the unit after the figures that it holds for, which a radiance is not among."""
    place = names.index("nedn") if "nedn" in names else len(names)
    return [*cells[:place], unit, *cells[place:]]


def _marks(values: Values, channel: int) -> list[str]:
    """Return what was doubted or screened in either view, since the gain needs both."""
    flags = np.bitwise_or.reduce(values["quality_flag"][channel], None)
    marks = [str(flag.name).lower() for flag in Quality if flags & flag & ~_NO_DOUBT]
    constant = values["quality_flag"][channel] & Quality.CONSTANT > 0
    noise = np.fmax(values["allan_deviation"], values["scan_allan_deviation"])[channel]
    if constant.any() and (noise[constant] > 0).all():
        marks[marks.index("constant")] = "constant in some blocks"
    screened = values["screened_count"][channel, ..., 0]
    if screened.any():
        lost = screened.sum(-1, float)
        percent = 100 * (lost / np.maximum(lost + values["scan_count"][channel, :, 0], 1)).max()
        by_cause = zip(screened.sum(0).tolist(), values["cause_name"].tolist(), strict=True)
        causes = " and ".join(cause for count, cause in sorted(by_cause, reverse=True) if count)
        marks.append(f"{'<0.1' if percent < 0.1 else f'{percent:.1f}'} % screened as {causes}")
    return [printable(mark) for mark in marks]


def _number(value: float) -> str:
    return f"{value:#.3g}".rstrip(".") if np.isfinite(value) else "-"
