"""NOAA level 1b in the POD format: TIROS-N to NOAA-14."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from calnoise.config import Config
from calnoise.inputs.source import Source
from calnoise.instruments.sun import solar_zenith_angle
from calnoise.readers import agreement, dates, noaa, places, satellites
from calnoise.readers.avhrr import checks, layouts, slopes, telemetry
from calnoise.readers.avhrr.layouts import POD_HEADER, POD_SCAN
from calnoise.readers.identity import Identity
from calnoise.readers.records import Grid, read_records, shortfall

_DO_NOT_USE = 1 << 31 | 1 << 24  # Fatal; pseudo-noise in place of data.
_BAD_TIME = 1 << 30
_SUNLIGHT = {"3b": 1 << 18, "4": 1 << 17, "5": 1 << 16}
_SYNC = [a << 20 | b << 10 | c for a, b, c in (layouts.SYNC[:3], layouts.SYNC[3:])]
_WIDEST_ANGLE = 127.5  # degrees: the most that the byte for the Sun can hold
_PROBED_SCANS = 64


class _File(NamedTuple):
    header: np.void
    data_type: str
    start: int
    length: int | None

    @property
    def format(self) -> str:
        return f"NOAA level 1b POD {self.data_type}"


def recognise(source: Source) -> Identity | None:
    file = _examine(source)
    if file is None:
        return None
    if file.length is None:
        reason = f"has the header of {file.format} but no whole scan: it is cut short or damaged"
        return Identity(file.format, "unusable", reason)
    return Identity(file.format, "orbit")


def read(source: Source, config: Config) -> xr.Dataset:
    file = _examine(source)
    assert file and file.length
    grid = Grid(file.start, file.length, (file.header["start_date"], file.header["end_date"]))
    records, breaks = read_records(source, grid, partial(noaa.gather, POD_SCAN))
    time = noaa.pod_times(records["date"], records["ms"])
    declared = int(file.header["scan_count"])
    if file.data_type == "GAC" and _ends_with_padding(records, time, declared):
        records, time = records[:-1], time[:-1]
    period = layouts.SCAN_PERIODS[file.data_type]
    words = telemetry.unpack(records["telemetry"])
    simulated = file.header["mark"] == layouts.SIMULATED_MARK
    name = satellites.data_set_name(source, file.header["name"])
    stated = dates.Stated(*_header_times(file.header), name.start, telemetry.clock_day(words))
    number, days = int(file.header["spacecraft"]), dates.candidates(time, stated)
    satellite = satellites.settle(
        source, config, number, name, days, satellites.POD_PLATFORMS, simulated
    )
    settled = dates.settle(source, time, records["number"], period, stated, satellite.life)
    wild = noaa.wild_numbers(records["number"], settled.time, period)
    quality = records["quality"].astype(np.uint32)
    scans = telemetry.Scans(
        words=words,
        dates=settled,
        platform=satellite.name,
        scan_period=period,
        do_not_use=quality & _DO_NOT_USE != 0,
        bad_time=wild | (quality & _BAD_TIME != 0),
        channel_3=_channel_3(words, satellite.name),
        coefficients=checks.Coefficients(records["coefficients"][..., ::-1], layouts.POD_SCALES),
        sunlit=telemetry.sunlit(quality, _SUNLIGHT),
        slopes=slopes.of_file(records["solar"][..., 0], [layouts.SLOPE_SCALES["pod"]]),
        places=_places(records, quality, settled.time),
    )
    faults = [shortfall(source, len(records), declared, breaks), *satellite.faults]
    return telemetry.to_bursts(scans, config, file.format, faults, simulated)


def _examine(source: Source) -> _File | None:
    """Find the header. It has no signature, so scans or two sensible times must bear it out."""
    files = []
    for offset in layouts.ARCHIVE_HEADER_SIZES:
        content = source.head[offset : offset + POD_HEADER.itemsize]
        header = np.frombuffer(content.ljust(POD_HEADER.itemsize, b"\0"), POD_HEADER)[0]
        if not 1 <= header["data_type"] >> 4 <= 3:
            continue
        # Stations give later satellites numbers of their own.
        if 1 <= header["spacecraft"] <= 8 or _spans_an_orbit(header):
            files.append(_find_scans(source, header, offset))
    if whole := [file for file in files if file.length]:
        return whole[0]
    known = (file for file in files if 1 <= file.header["spacecraft"] <= 8)
    return next((file for file in known if _spans_an_orbit(file.header)), None)


def _find_scans(source: Source, header: np.void, offset: int) -> _File:
    data_type = layouts.DATA_TYPES[header["data_type"] >> 4]
    gac = data_type == "GAC"
    days = [int(header["start_date"]), int(header["end_date"])]

    def start(length: int) -> int:
        return offset + (2 if gac else 1) * length

    def is_scan(records: noaa.Records) -> NDArray[np.bool_]:
        found = np.any(records["telemetry"][:, :2] == _SYNC, axis=1)
        if not found.all() and _spans_an_orbit(header):
            found |= np.isin(records["date"], days)
        return np.asarray(found)

    lengths = layouts.POD_GAC_LENGTHS if gac else layouts.POD_LAC_LENGTHS
    length = noaa.find_record_length(source, lengths, start, POD_SCAN, is_scan)
    return _File(header, data_type, start(length or 0), length)


def _header_times(header: np.void) -> tuple[np.datetime64, np.datetime64]:
    start, end = noaa.pod_times(
        [header["start_date"], header["end_date"]], [header["start_ms"], header["end_ms"]]
    )
    return start, end


def _spans_an_orbit(header: np.void) -> bool:
    start, end = _header_times(header)
    return bool(start <= end <= start + np.timedelta64(1, "D"))


def _ends_with_padding(records: noaa.Records, time: noaa.Times, declared: int) -> bool:
    """GAC records come in pairs. An odd one is followed by junk, or by an earlier record."""
    if len(records) % 2 or len(records) != declared + 1:
        return False
    return not np.timedelta64(0) < time[-1] - time[-2] < np.timedelta64(1, "m")


def _places(records: noaa.Records, quality: NDArray[np.uint32], time: noaa.Times) -> places.Places:
    """Return the places. Deep in the night the Sun's angle overflows its byte, and is left out.

    What such a byte holds is not known. If it has wrapped, night reads as day, which the Sun's
    true place in a sample of the scans shows; no angle of that file is then used.
    """
    sun = records["sun"] * np.float32(0.5)
    sun[sun == _WIDEST_ANGLE] = np.nan
    unlocated = quality & places.POD_UNLOCATED != 0
    found = places.in_degrees(records["position"], places.POD_STEPS, unlocated, sun)
    rows = agreement.sample(len(records), _PROBED_SCANS)
    if found and _has_wrapped(time[rows], *(values[rows] for values in found.values())):
        del found["solar_zenith_angle"]
    return found


def _has_wrapped(time: noaa.Times, north: ArrayLike, east: ArrayLike, sun: NDArray[Any]) -> bool:
    # A wrapped angle is at most 52 degrees, and the way there from a true one is a jump.
    known = sun[~np.isnan(sun)]
    if known.max(initial=0) > 52 and np.abs(np.diff(known)).max(initial=0) < 60:
        return False
    return bool((np.abs(solar_zenith_angle(time, north, east) - sun - 128) < 1).any())


def _channel_3(words: telemetry.Words, platform: str) -> NDArray[np.uint8] | None:
    """The format has no flag for the 3a of a later satellite, so the counts alone must tell."""
    if platform in satellites.POD_PLATFORMS:
        return None
    return telemetry.looks_solar(words, 2).astype(np.uint8)
