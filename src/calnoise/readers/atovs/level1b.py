"""What the level 1b files of AMSU-A, AMSU-B, MHS and HIRS share.

A file is a header and one record a line, all of one length, after an optional archive header.
NOAA writes them big-endian, and AAPP in its machine's byte order. The layouts follow the AAPP data
formats document, NWPSAF-MF-UD-003.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from calnoise.bursts import BurstFlag, ScanFlag
from calnoise.config import Config
from calnoise.inputs.source import Bytes, Source
from calnoise.readers import dates, noaa, places, satellites
from calnoise.readers.agreement import Agreement
from calnoise.readers.identity import Identity
from calnoise.readers.records import Grid, read_records, shortfall

Fields = dict[str, tuple[int, Any]]
"""The offset and the numpy type of each field of a record, without a byte order."""
Flags = NDArray[np.uint8]

_ARCHIVE_HEADER = 512
_BYTE_ORDERS: tuple[Literal[">"], Literal["<"]] = (">", "<")
_MOST_HEADER_RECORDS = 16
_HEADER: Fields = {
    "header_records": (14, "u2"),
    "name": (22, "S42"),
    "spacecraft": (72, "u2"),
    "data_type": (76, "u2"),
    "start_year": (84, "u2"),
    "start_day": (86, "u2"),
    "start_ms": (88, "u4"),
    "end_year": (96, "u2"),
    "end_day": (98, "u2"),
    "end_ms": (100, "u4"),
}
_LINE: Fields = {"number": (0, "u2"), "year": (2, "u2"), "day": (4, "u2"), "ms": (8, "u4")}
_DO_NOT_USE, _TIME_ERROR = 1 << 31, 1 << 30  # Of a line's "quality".


class Layout(NamedTuple):
    """One instrument's level 1b.

    Besides the fields that all share, ``header`` needs ``line_count`` and ``line`` needs
    ``quality`` and `places.klm_fields`.
    """

    instrument: str
    data_type: int
    record_length: int
    line_period: float
    """Seconds."""
    platforms: Sequence[str]
    header: Fields
    line: Fields


class Level1b(NamedTuple):
    """A file's header and lines, with the satellite and the times settled."""

    header: np.void
    lines: noaa.Records
    platform: str
    time: noaa.Times
    flags: Flags
    """Bits of `ScanFlag`, by line."""
    faults: list[str]
    attrs: dict[str, str]

    def below(self, lines: NDArray[np.intp] | slice = slice(None)) -> dict[str, Any]:
        """Return the point below the satellite on some lines, as arguments of `make_bursts`."""
        found = places.from_klm(self.lines, self.lines["quality"])
        return {name: values[lines] for name, values in found.items()}

    def describe(self, bursts: xr.Dataset, found: Agreement) -> xr.Dataset:
        """Return the bursts with the file's faults, and its agreement with NOAA's calibration."""
        faults = "\n".join(self.faults + found.faults)
        return bursts.assign_attrs(self.attrs | found.attrs, faults=faults)


class _Start(NamedTuple):
    header: np.void
    offset: int
    byte_order: Literal[">", "<"]


def recognise(source: Source, layout: Layout) -> Identity | None:
    """Know a file by its header's data type, and by a spacecraft or a date that bears it out."""
    start = _find_header(source, layout)
    if start is None:
        return None
    maker = "NOAA" if start.byte_order == ">" else "AAPP"
    return Identity(f"{maker} level 1b {layout.instrument}", "orbit")


def read(source: Source, config: Config, layout: Layout) -> Level1b:
    """Return the named fields of the header and of every line."""
    start = _find_header(source, layout)
    if start is None:
        raise source.error(f"is not {layout.instrument} level 1b")
    header, (lines, breaks) = start.header, _lines(source, layout, start)
    time = noaa.scan_times(lines["year"], lines["day"], lines["ms"])

    name = satellites.data_set_name(source, header["name"])
    stated = dates.Stated(_header_time(header, "start"), _header_time(header, "end"), name.start)
    satellite = satellites.settle(
        source,
        config,
        int(header["spacecraft"]),
        name,
        dates.candidates(time, stated),
        numbers={platform: satellites.KLM_PLATFORMS[platform] for platform in layout.platforms},
    )
    if satellite.name not in layout.platforms:
        raise source.error(
            f"is {layout.instrument} level 1b, but seems to be from {satellite.name}, which is "
            f"none of {', '.join(layout.platforms)}"
        )
    settled = dates.settle(
        source, time, lines["number"], layout.line_period, stated, satellite.life
    )

    flags = flag_where(lines["quality"] & _DO_NOT_USE, ScanFlag.DO_NOT_USE)
    flags |= flag_where(settled.bad | (lines["quality"] & _TIME_ERROR > 0), ScanFlag.BAD_TIME)
    missing = shortfall(source, len(lines), int(header["line_count"]), breaks)
    faults = [fault for fault in (missing, *satellite.faults, *settled.faults) if fault]
    return Level1b(header, lines, satellite.name, settled.time, flags, faults, settled.attrs)


def flag_where(condition: ArrayLike, flag: ScanFlag | BurstFlag) -> Flags:
    """Return ``flag`` wherever ``condition`` is true or not zero, and no flag elsewhere."""
    return np.where(condition, np.uint8(flag), np.uint8(0))


def _record(fields: Fields, length: int, byte_order: Literal[">", "<"]) -> np.dtype[np.void]:
    offsets, formats = zip(*fields.values(), strict=True)
    description: Any = {"names": list(fields), "offsets": offsets, "formats": formats}
    return np.dtype(description | {"itemsize": length}).newbyteorder(byte_order)


def _find_header(source: Source, layout: Layout) -> _Start | None:
    length = layout.record_length
    known_numbers = {number for number, _ in satellites.KLM_PLATFORMS.values()}
    for offset in (0, _ARCHIVE_HEADER):
        content = source.head[offset : offset + length].ljust(length, b"\0")
        for order in _BYTE_ORDERS:
            if np.frombuffer(content, f"{order}u2", 1, _HEADER["data_type"][0]) != layout.data_type:
                continue
            header = np.frombuffer(content, _record(_HEADER | layout.header, length, order))[0]
            if header["spacecraft"] in known_numbers or not np.isnat(_header_time(header, "start")):
                return _Start(header, offset, order)
    return None


def _header_time(header: np.void, which: str) -> np.datetime64:
    return noaa.scan_times(*([header[f"{which}_{part}"]] for part in ("year", "day", "ms")))[0]


def _lines(source: Source, layout: Layout, start: _Start) -> tuple[noaa.Records, int]:
    """Return the lines, and the number of places at which bytes were lost."""
    fields, length = _LINE | layout.line, layout.record_length
    header_records = int(start.header["header_records"])
    if not 1 <= header_records <= _MOST_HEADER_RECORDS:
        header_records = 1
    years = start.header["start_year"], start.header["end_year"]
    grid = Grid(start.offset + length * header_records, length, years, start.byte_order)
    gather = partial(_copy_fields, fields, length, start.byte_order)
    lines, breaks = read_records(source, grid, gather)
    if not len(lines):
        raise source.error(
            f"is {layout.instrument} level 1b that is cut short before its first whole scan"
        )
    return lines, breaks


def _copy_fields(
    fields: Fields, length: int, byte_order: Literal[">", "<"], windows: Iterable[Bytes]
) -> noaa.Records:
    """Copy the named fields out of each record, in this machine's byte order."""
    stored = _record(fields, length, byte_order)
    packed = np.dtype([(name, kind) for name, (_, kind) in fields.items()])
    parts = [window.view(stored)[:, 0].astype(packed) for window in windows]
    return np.concatenate([np.empty(0, packed), *parts])
