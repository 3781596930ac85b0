"""What is asked of a file that holds a series, and what comes back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np

from calnoise.series.tables.cells import TableError
from calnoise.series.tables.coarse import coarse_grid
from calnoise.series.tables.times import place_on_grid, tidy_step
from calnoise.series.tables.values import about_the_start, fill_note, loses_digits, seconds_in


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
    label: str | None = None
    fill_values: tuple[float, ...] = ()

    @property
    def ignores_time(self) -> bool:
        return (self.time or "").casefold() == "none"


@dataclass(frozen=True)
class Columns:
    """The wanted columns row by row, the background's last.

    ``times`` are seconds if ``timed``, and else only tell the order and the gaps. ``where`` names
    a row in messages. ``exact`` gives a column of text again, as decimals with all their digits.
    """

    name: str
    units: str
    values: list[np.ndarray]
    times: np.ndarray | None
    timed: bool
    where: Callable[[int], str]
    notes: list[str]
    exact: Callable[[int], np.ndarray] | None = None
    background_heading: tuple[str, str] | None = None
    """The background's name and unit, if they may differ from the series'."""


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
    rows, notes = np.array(columns.values, float), list(columns.notes)
    rows[np.isin(rows, request.fill_values)] = np.nan
    _refuse_infinite(rows, columns.where)
    notes += filter(None, map(fill_note, rows))
    scales = [1.0] * len(rows)
    if request.phase:
        own = (columns.name, columns.units)
        headings = (own, columns.background_heading or own)[: len(rows)]
        scales = [seconds_in(*heading, notes) for heading in headings]
    index, interval = _places(columns, request, rows[0] * scales[0], notes)
    values = np.full((len(rows), index.max() + 1), np.nan)
    values[:, index] = rows
    for at, column in enumerate(values):
        if columns.exact and loses_digits(column, request.phase):
            exact = np.full(len(column), Decimal("NaN"))
            exact[index] = np.where(np.isnan(rows[at]), exact[index], columns.exact(at))
            column[:] = about_the_start(exact, request.phase)
        column *= scales[at]

    present = np.flatnonzero(~np.isnan(values).all(axis=0))
    if present.size:  # A column that ends before the others has no gap.
        values = values[:, : present[-1] + 1]
    if missing := int(np.isnan(values[0]).sum()):
        notes.append(f"{missing} of {values.shape[1]} values are missing and count as gaps")
    background = values[1] if len(values) > 1 else None
    units = "s" if scales[0] != 1 else columns.units
    return SeriesFile(
        columns.name, units, values[0], background, interval, list(dict.fromkeys(notes))
    )


def _refuse_infinite(rows: np.ndarray, where: Callable[[int], str]) -> None:
    for what, values in zip(("series", "background"), rows, strict=False):
        if np.isinf(values).any():
            at = int(np.isinf(values).argmax())
            raise TableError(
                f"{where(at)}: the {what} is infinite; --fill-value={values[at]:g} makes it a gap"
            )


def _places(
    columns: Columns, request: Request, values: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, float]:
    """Return each row's index on the even grid, and the interval in seconds."""
    interval, times = request.interval, columns.times
    if times is not None:
        index, step = _grid(columns, times, request, notes)
        if columns.timed and interval is None:
            interval = step
        elif columns.timed and interval and abs(interval - step) > 0.01 * step:
            notes.append(f"--interval {interval:g} replaces the times' own step of {step:g} s")
    if interval is None:
        interval = 1.0
        notes.append("with no times and no --interval, the values are taken as 1 s apart")
    if times is None:
        index = np.arange(len(values))
        # A counter's time stamps of pulses are their own times, and show where one was missed.
        periods = np.diff(values) / interval
        if request.phase and periods.size and abs(np.median(periods) - 1) < 1e-3:
            index = place_on_grid(values, columns.where, strict=True)[0]
    return index, interval


def _grid(
    columns: Columns, times: np.ndarray, request: Request, notes: list[str]
) -> tuple[np.ndarray, float]:
    """Return each row's index, and the step in the units of the times."""
    rounded = columns.timed or (times % 1).any()  # Row numbers are exact.
    stated = request.interval if columns.timed else None
    if rounded and (found := coarse_grid(times, stated)):
        notes.append("the times are taken as rounded from an even grid; --interval overrides that")
        return found
    index, step = place_on_grid(times, columns.where, strict=request.phase)
    return index, tidy_step(step, times)
