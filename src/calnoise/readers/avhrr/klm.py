"""NOAA level 1b in the KLM format (NOAA-15 on, Metop), and AAPP's variant of it."""

from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from calnoise.config import Config
from calnoise.inputs.source import Source
from calnoise.readers import dates, noaa, places, satellites
from calnoise.readers.avhrr import checks, layouts, slopes, telemetry
from calnoise.readers.avhrr.layouts import AAPP_LENGTH, KLM_HEADER, KLM_SCAN
from calnoise.readers.identity import Identity
from calnoise.readers.records import Grid, read_records, shortfall

PLATFORMS = {number: name for name, (number, _) in satellites.KLM_PLATFORMS.items()}
_BYTE_ORDERS: tuple[Literal[">"], Literal["<"]] = (">", "<")

_FATAL, _BAD_TIME, _PSEUDO_NOISE = 1 << 31, 1 << 30, 1
_TIME_IS_WRONG = 0b1100_0000  # In the byte of time problems: bits 23 and 22 of AAPP's word.
_SUNLIGHT = {"3b": 0b11 << 6, "4": 0b11 << 4, "5": 0b11 << 2}


class _File(NamedTuple):
    header: np.void
    offset: int
    layout: np.dtype[np.void]

    @property
    def data_type(self) -> str:
        return layouts.DATA_TYPES[int(self.header["data_type"])]

    def format(self, length: int | None) -> str:
        return "AAPP level 1b" if length == AAPP_LENGTH else f"NOAA level 1b KLM {self.data_type}"


def recognise(source: Source) -> Identity | None:
    file = _find_header(source)
    if file is None:
        return None
    if length := _record_length(source, file):
        return Identity(file.format(length), "orbit")
    name = file.format(int(file.header["record_length"]))
    reason = f"has the header of {name} but no whole scan: it is cut short or damaged"
    return Identity(name, "unusable", reason)


def read(source: Source, config: Config) -> xr.Dataset:
    file = _find_header(source)
    length = _record_length(source, file) if file else None
    assert file and length
    little_endian = file.layout["number"] == np.dtype("<u2")
    years = file.header["start_year"], file.header["end_year"]
    grid = Grid(file.offset + length, length, years, "<" if little_endian else ">")
    records, breaks = read_records(source, grid, partial(noaa.gather, file.layout))
    # The count of header records is believed only as far as they do not look like scans.
    extra = _is_scan(records[: max(int(file.header["header_count"]) - 1, 0)])
    records = records[extra.argmax() if extra.any() else len(extra) :]
    time = noaa.scan_times(records["year"], records["day"], records["ms"])
    aapp = length == AAPP_LENGTH
    period = layouts.SCAN_PERIODS[file.data_type]
    words = _aapp_words(source, records) if aapp else records["telemetry"]

    simulated = file.header["mark"] == layouts.SIMULATED_MARK
    name = satellites.data_set_name(source, file.header["name"])
    stated = dates.Stated(*_header_times(file.header), name.start, telemetry.clock_day(words))
    number, days = int(file.header["spacecraft"]), dates.candidates(time, stated)
    satellite = satellites.settle(source, config, number, name, days, simulated=simulated)
    settled = dates.settle(source, time, records["number"], period, stated, satellite.life)
    wild = noaa.wild_numbers(records["number"], settled.time, period)

    quality = records["quality"].astype(np.uint32)
    mode = np.minimum(records["status"] & 3, telemetry.MODE_UNKNOWN)
    below = places.from_klm(records, quality)
    if aapp:
        # AAPP does not initialise the channel flags, nor some bits of the quality word, and gives
        # other bits another meaning.
        quality &= _FATAL | _BAD_TIME
        mode = _aapp_channel_3(mode, words)
    time_problem = records["line_flags"][:, 2 if aapp and little_endian else 1]
    # Not every maker of AAPP's format keeps its scale.
    slope_scales = [layouts.SLOPE_SCALES[name] for name in ("klm", "aapp")[: 1 + aapp]]
    scans = telemetry.Scans(
        words=words,
        dates=settled,
        platform=satellite.name,
        scan_period=period,
        do_not_use=quality & (_FATAL | _PSEUDO_NOISE) != 0,
        bad_time=wild | (quality & _BAD_TIME != 0) | (time_problem & _TIME_IS_WRONG != 0),
        channel_3=mode,
        sunlit=telemetry.sunlit(quality, _SUNLIGHT),
        channel_quality=None if aapp else records["channel_quality"],
        coefficients=_coefficients(records, int(file.header["version"]), aapp),
        slopes=slopes.of_file(records["solar"][..., 0], slope_scales),
        places=below,
    )
    missing = shortfall(source, len(records), int(file.header["scan_count"]), breaks)
    faults = [missing, *satellite.faults]
    return telemetry.to_bursts(scans, config, file.format(length), faults, simulated)


def _find_header(source: Source) -> _File | None:
    for offset in layouts.ARCHIVE_HEADER_SIZES:
        content = source.head[offset : offset + KLM_HEADER.itemsize]
        for order in _BYTE_ORDERS:
            layout = KLM_HEADER.newbyteorder(order)
            header = np.frombuffer(content.ljust(layout.itemsize, b"\0"), layout)[0]
            known = int(header["data_type"]) in layouts.DATA_TYPES
            if known and (_is_date(header["start_year"], header["start_day"]) or _is_named(header)):
                return _File(header, offset, KLM_SCAN.newbyteorder(order))
    return None


def _record_length(source: Source, file: _File) -> int | None:
    lengths = layouts.KLM_GAC_LENGTHS if file.data_type == "GAC" else layouts.KLM_LAC_LENGTHS
    return noaa.find_record_length(
        source, (*lengths, AAPP_LENGTH), lambda length: file.offset + length, file.layout, _is_scan
    )


def _is_date(year: NDArray[np.uint16], day: NDArray[np.uint16]) -> NDArray[np.bool_]:
    # AAPP also writes this format for satellites older than the format.
    return (year >= 1978) & (year <= 2100) & (day >= 1) & (day <= 366)


def _is_scan(records: noaa.Records) -> NDArray[np.bool_]:
    return _is_date(records["year"], records["day"]) | telemetry.has_sync(records["telemetry"])


def _is_named(header: np.void) -> bool:
    names = [header["name"].decode(encoding)[8:13] for encoding in ("latin-1", "cp500")]
    codes = [f".{code}.D" for _, code in satellites.KLM_PLATFORMS.values()]
    return header["spacecraft"] in PLATFORMS and any(name in codes for name in names)


def _header_times(header: np.void) -> tuple[np.datetime64, np.datetime64]:
    start, end = noaa.scan_times(
        *([header[f"start_{part}"], header[f"end_{part}"]] for part in ("year", "day", "ms"))
    )
    return start, end


def _coefficients(records: noaa.Records, version: int, aapp: bool) -> checks.Coefficients:
    stored = records["coefficients"][..., :3]
    if not aapp:
        return checks.Coefficients(stored, layouts.klm_scales(version))
    exponents = records["exponents"][len(records) // 2]
    if not ((exponents >= 6) & (exponents <= 9)).all():
        exponents = np.array(layouts.AAPP_EXPONENTS)
    return checks.Coefficients(stored[..., ::-1], 10.0 ** exponents[::-1])


def _aapp_channel_3(stated: NDArray[np.integer], words: telemetry.Words) -> NDArray[np.integer]:
    """AAPP reverses NOAA's flag for channel 3, but not every maker of its format does.

    NOAA's sense is taken only where the counts of nearly every scan bear it out.
    """
    if np.mean(stated == telemetry.looks_solar(words, 2)) > 0.9:
        return stated
    return np.where(stated < 2, 1 - stated, stated)


def _aapp_words(source: Source, records: noaa.Records) -> telemetry.Words:
    """AAPP's document gives both one word to 16 bits and three to 32; the sync pattern tells."""
    plain = records["telemetry"]
    order = plain.dtype.byteorder
    packed = telemetry.unpack(np.ascontiguousarray(plain[:, :70]).view(f"{order}u4"))
    if telemetry.has_sync(packed).sum() > telemetry.has_sync(plain).sum():
        return packed
    if not plain.any() or np.mean(plain > 1023) > 0.25:
        raise source.error(
            "is AAPP level 1b without readable telemetry words; give calnoise the raw HRPT frames"
        )
    return plain
