"""NEDT by channel and period, for all missions in a folder, as the rows of one CSV table."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import numpy as np

from calnoise._text import spreadsheet_cell
from calnoise.archive import layout
from calnoise.archive.headline import noise_in_counts
from calnoise.errors import InputError, SettingsError
from calnoise.noise.flags import Quality
from calnoise.product.mission import mission_of
from calnoise.product.parts import pool_parts, read_parts, take_steps
from calnoise.product.record import Record

_PERIODS = {"day": "M8[D]", "month": "M8[M]"}
_AS_IN_PRODUCT = ("nedt_upper_bound", "pixel_nedt", "nedn")
COLUMNS = (
    *("platform", "instrument", "simulated", "period", "start", "end", "orbits"),
    *("channel", "view", "scans", "screened_scans"),
    *("headline", "headline_nedt", "u_headline_nedt", *_AS_IN_PRODUCT, "headline_counts", "flags"),
)


def find_summaries(folder: Path) -> list[Path]:
    """Return the summaries in a folder, or say how to make them."""
    if not folder.is_dir():
        raise SettingsError(f"{folder}: is not a folder; give the output folder of 'process'")
    found = sorted(p for p in folder.glob(f"*{layout.SUMMARY}") if not p.name.startswith("._"))
    if not found:
        raise SettingsError(f"{folder}: holds no summary; run 'calnoise summarise' on it first")
    return found


def table_rows(summary: Path, every: str | None) -> Iterator[list[str]]:
    """Yield a row for each period, channel and view. ``every`` is None for the whole mission.

    An orbit counts in the day or month of its middle, in UTC.
    """
    parts = read_parts(summary, "input_name")
    try:
        if every == "orbit":
            for part in parts:
                for step, name in enumerate(part.values["input_name"].tolist()):
                    yield from _rows(part, step, name, 1)
        else:
            for period, pieces in groupby(_by_period(parts, every), itemgetter(0)):
                yield from _pooled_rows(period, (piece for _, piece in pieces))
    except (KeyError, SettingsError):
        raise InputError(summary, "is not a whole summary; run 'calnoise summarise'") from None


def _by_period(parts: Iterable[Record], every: str | None) -> Iterator[tuple[str, Record]]:
    for part in parts:
        if every is None:
            yield "all", part
            continue
        periods = part.values["time"].astype(_PERIODS[every])
        for period in np.unique(periods):
            yield str(period), take_steps(part, periods == period)


def _pooled_rows(period: str, pieces: Iterable[Record]) -> Iterator[list[str]]:
    orbits = 0

    def counted(piece: Record) -> Record:
        nonlocal orbits
        orbits += len(piece.values["time"])
        return piece

    pooled = pool_parts(map(counted, pieces))
    return _rows(pooled, 0, period, orbits)


def _rows(record: Record, step: int, period: str, orbits: int) -> Iterator[list[str]]:
    values, mission, headline = record.values, mission_of(record.attrs), record.attrs["headline"]
    shared = [
        *map(spreadsheet_cell, (mission.platform, mission.instrument)),
        str(mission.simulated).lower(),
        spreadsheet_cell(period),
        *np.datetime_as_string(values["time_bounds"][step], "s", "UTC").tolist(),
        str(orbits),
    ]
    figures = (headline, f"u_{headline}", *_AS_IN_PRODUCT, noise_in_counts(headline))
    scans, screened = values["scan_count"][..., step], values["screened_count"][..., step].sum(-1)
    for channel, view in np.argwhere(scans + screened > 0).tolist():
        at = channel, view, step
        flags = Quality(int(values["quality_flag"][at]))
        yield [
            *shared,
            spreadsheet_cell(str(values["channel_name"][channel])),
            spreadsheet_cell(str(values["view_name"][view])),
            str(scans[channel, view]),
            str(screened[channel, view]),
            spreadsheet_cell(headline),
            *(_number(values[name][at]) if name in values else "" for name in figures),
            " ".join(str(flag.name).lower() for flag in flags),
        ]


def _number(value: float) -> str:
    return f"{value:.6g}" if np.isfinite(value) else ""
