"""What is asked of a file that holds a series, and what comes back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from calnoise.series.tables.times import place_on_grid, tidy_step

# What data loggers write for a missing value, and SCPI instruments for an overload.
_FILLS = (
    -99.9,
    -99.99,
    -999,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -99999,
    9999,
    99999,
    9.9e37,
    9.91e37,
)


@dataclass(frozen=True)
class Request:
    """The options of ``calnoise series`` that bear on reading; ``decimal`` is "." or ","."""

    column: str | None = None
    background: str | None = None
    time: str | None = None
    interval: float | None = None
    phase: bool = False
    decimal: str | None = None
    date_order: str | None = None
    select: Mapping[str, str] = field(default_factory=dict)

    @property
    def ignores_time(self) -> bool:
        return (self.time or "").casefold() == "none"


@dataclass(frozen=True)
class Columns:
    """The wanted columns row by row, the background's last.

    ``times`` are seconds if ``timed``, and else only tell the order and the gaps. ``where`` names
    a row in messages.
    """

    name: str
    units: str
    values: list[np.ndarray]
    times: np.ndarray | None
    timed: bool
    where: Callable[[int], str]
    notes: list[str]


@dataclass(frozen=True)
class SeriesFile:
    """Evenly spaced values with NaN in gaps. ``notes`` say what had to be assumed."""

    name: str
    units: str
    values: np.ndarray
    background: np.ndarray | None
    interval: float
    notes: list[str]


def evenly_spaced(columns: Columns, request: Request) -> SeriesFile:
    """Put the rows in their places in time, and settle the interval."""
    values, notes, interval = np.array(columns.values), list(columns.notes), request.interval
    if columns.times is not None:
        index, step = place_on_grid(columns.times, columns.where, strict=request.phase)
        rows, values = values, np.full((len(values), index.max() + 1), np.nan)
        values[:, index] = rows
        if columns.timed:
            step = tidy_step(step, columns.times)
            if interval is None:
                interval = step
            elif abs(interval - step) > 0.01 * step:
                notes.append(f"--interval {interval:g} replaces the times' own step of {step:g} s")
    if interval is None:
        interval = 1.0
        notes.append("with no times and no --interval, the values are taken as 1 s apart")
    present = np.flatnonzero(~np.isnan(values).all(axis=0))
    if present.size:  # A column that ends before the others has no gap.
        values = values[:, : present[-1] + 1]
    if missing := int(np.isnan(values[0]).sum()):
        notes.append(f"{missing} of {values.shape[1]} values are missing and count as gaps")
    notes += filter(None, map(_fill_note, values))
    background = values[1] if len(values) > 1 else None
    return SeriesFile(columns.name, columns.units, values[0], background, interval, notes)


def _fill_note(values: np.ndarray) -> str:
    """A warning if a usual fill value stands far from all other values."""
    suspect = np.isin(values, _FILLS)
    rest = values[~suspect & ~np.isnan(values)]
    for fill in np.unique(values[suspect]) if rest.size else ():
        if abs(fill - np.median(rest)) > 3 * np.ptp(rest):
            return f"{fill:g} looks like a fill value but is taken as data; write NaN for a gap"
    return ""
