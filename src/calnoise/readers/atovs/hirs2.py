"""Level 1b of HIRS/2, from TIROS-N to NOAA-14.

A cycle views space, a cold target that is not used, and the warm target. The layout is that of
typhon, which cites NOAA's Polar Orbiter Data User's Guide. It has met no real file, so nothing is
given in kelvin or radiance where the file's own calibration contradicts it.
"""

import json
import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from calnoise._medians import nan_median
from calnoise.bursts import BurstFlag, ScanFlag, make_bursts
from calnoise.config import Config
from calnoise.inputs.source import Source
from calnoise.instruments import hirs, own_settings
from calnoise.instruments.base import Floats
from calnoise.instruments.sounder import load_temperature
from calnoise.readers import dates, noaa, places, satellites
from calnoise.readers.atovs import hirs2_calibration, hirs_cycles, hirs_samples
from calnoise.readers.atovs.hirs_cycles import POSITIONS, SLOTS
from calnoise.readers.atovs.level1b import Flags, Level1b, flag_where
from calnoise.readers.avhrr.layouts import ARCHIVE_HEADER_SIZES, POD_HEADER
from calnoise.readers.identity import Identity
from calnoise.readers.records import Grid, read_records, shortfall

_FORMAT = "NOAA level 1b HIRS/2"
_LENGTHS = (4256, 4253, 4259)  # Before 1995, and since; typhon names the third in a comment.
_LINE = np.dtype(
    {  # type: ignore[call-overload]
        "number": (">u2", 0),
        "date": (">u2", 2),
        "ms": (">u4", 4),
        "quality": (">u4", 8),
        "calibration": ((">i4", (3, 20, 3)), 16),  # Manual, automatic and normalising.
        "position": ((">i2", 2), 740 + 4 * 28),
        "elements": ((">i2", (59, 22)), 964),
    }
)
_NAME = re.compile(r"HIR[XS]\.(TN|N[A-J])\.D\d{5}")
_DATA_TYPE = 5
# Bits of "quality".
_DO_NOT_USE = 1 << 31 | 1 << 28  # Fatal; dwell.
_BAD_TIME = 1 << 30
_VIEW_SHIFT = 24
_MECHANICAL_FAULTS = (1 << 23, 1 << 22, 1 << 20)  # Mirror locked; misplaced; filter out of step.
_LARGEST_COUNT = 4095


class _File(NamedTuple):
    header: np.void
    grid: Grid


def recognise(source: Source) -> Identity | None:
    """Know a file by its lines. Before November 1985 it has no name."""
    if _examine(source):
        return Identity(_FORMAT, "orbit")
    head = source.head
    # A list of such names is text.
    named = b"\0" in head and any(_NAME.search(head[:640].decode(c)) for c in ("latin-1", "cp500"))
    if named or any(header["data_type"] >> 4 == _DATA_TYPE for header, _ in _headers(source)):
        reason = f"has the header of {_FORMAT} but no whole line: it is cut short or damaged"
        return Identity(_FORMAT, "unusable", reason)
    return None


def read(source: Source, config: Config) -> xr.Dataset:
    """Return a scan for each complete calibration cycle, at the time of its space line."""
    file = _level1b(source, config)
    lines = file.lines
    first, last = hirs_cycles.find(source, file, lines["quality"] >> _VIEW_SHIFT & 3, lag=2)
    space, space_flags = _view(lines[first], "space", file.faults)
    warm, warm_flags = _view(lines[last], "warm", file.faults)
    scan_flags = file.flags[first] | file.flags[last]

    settings = own_settings("HIRS", config.calibration)
    instrument = hirs.Hirs(file.platform, hirs.CHANNELS, hirs.SCAN_PERIOD, settings)
    measured = _warm_temperature(lines[last], instrument, file.faults)
    levels = nan_median(np.array([space, warm], float))
    # Where a warm line has no calibration, the Earth line after it has.
    after = np.minimum(last + 1, len(lines) - 1)
    calibrated = np.where(lines["calibration"][last, :2].any(axis=(1, 2, 3)), last, after)
    sets = lines["calibration"][calibrated][:, :, SLOTS]
    given, found = hirs2_calibration.settle(sets, levels, scan_flags, measured, instrument)

    constants = {"thermometers": instrument.thermometers} if instrument.thermometers else {}
    given |= places.in_degrees(lines["position"][first], places.POD_STEPS)
    bursts = make_bursts(
        space,
        warm,
        file.time[first],
        hirs.CHANNELS,
        platform=file.platform,
        instrument="HIRS",
        scan_period=hirs.SCAN_PERIOD,
        scan_flags=scan_flags,
        burst_flags=space_flags | warm_flags,
        attrs={"instrument_constants": json.dumps(constants)},
        **given,
    )
    return file.describe(bursts, found)


def _headers(source: Source) -> list[tuple[np.void, int]]:
    """Return each place that opens as a POD header does, with what it holds."""
    headers = []
    for offset in ARCHIVE_HEADER_SIZES:
        content = source.head[offset : offset + POD_HEADER.itemsize]
        header = np.frombuffer(content.ljust(POD_HEADER.itemsize, b"\0"), POD_HEADER)[0]
        start, end = _header_times(header)
        if 1 <= header["spacecraft"] <= 8 and start <= end <= start + np.timedelta64(1, "D"):
            headers.append((header, offset))
    return headers


def _header_times(header: np.void) -> noaa.Times:
    return noaa.pod_times(*([header[f"start_{at}"], header[f"end_{at}"]] for at in ("date", "ms")))


def _examine(source: Source) -> _File | None:
    """Find the header, and the length at which its first lines follow each other in time.

    The header's data type and times are not relied on: no source gives the first, and the second
    can be wrong.
    """
    for offset in ARCHIVE_HEADER_SIZES:
        if not 1 <= int.from_bytes(source.head[offset : offset + 1]) <= 8:
            continue
        votes = {length: _steady_lines(source.head, offset, length) for length in _LENGTHS}
        length = max(votes, key=votes.__getitem__)
        if votes[length]:
            header = np.frombuffer(source.head, POD_HEADER, 1, offset)[0]
            days = header["start_date"], header["end_date"]
            return _File(header, Grid(offset + length, length, days))
    return None


def _steady_lines(head: bytes, offset: int, length: int) -> int:
    """Return how many of the first lines are as much later than the last as their numbers say."""
    lines = noaa.view_records(head, offset + length, length, _LINE)
    seconds = np.diff(noaa.pod_times(lines["date"], lines["ms"])) / np.timedelta64(1, "s")
    counted = np.diff(lines["number"].astype(int))
    return int(np.count_nonzero((counted > 0) & (np.abs(seconds - counted * hirs.LINE_PERIOD) < 1)))


def _level1b(source: Source, config: Config) -> Level1b:
    """Return the header and the lines, with the satellite and the times settled."""
    file = _examine(source)
    assert file
    header = file.header
    lines, breaks = read_records(source, file.grid, partial(noaa.gather, _LINE))
    time = noaa.pod_times(lines["date"], lines["ms"])
    name = satellites.data_set_name(source, header["name"])
    start, end = _header_times(header)
    stated = dates.Stated(start, end, name.start)
    number, days = int(header["spacecraft"]), dates.candidates(time, stated)
    satellite = satellites.settle(source, config, number, name, days, satellites.POD_PLATFORMS)
    if satellite.name not in hirs.SECOND_GENERATION:
        raise source.error(f"is {_FORMAT}, but seems to be from {satellite.name}, which has none")
    settled = dates.settle(source, time, lines["number"], hirs.LINE_PERIOD, stated, satellite.life)

    flags = flag_where(lines["quality"] & _DO_NOT_USE, ScanFlag.DO_NOT_USE)
    flags |= flag_where(settled.bad | (lines["quality"] & _BAD_TIME > 0), ScanFlag.BAD_TIME)
    missing = shortfall(source, len(lines), int(header["scan_count"]), breaks)
    faults = [fault for fault in (missing, *satellite.faults, *settled.faults) if fault]
    return Level1b(header, lines, satellite.name, settled.time, flags, faults, settled.attrs)


def _view(lines: NDArray[np.void], view: str, faults: list[str]) -> tuple[Any, Flags]:
    """Return the (channel, scan, sample) counts of one view, and their `BurstFlag` bits."""
    words = lines["elements"][:, POSITIONS, 2 + SLOTS].transpose(2, 0, 1).astype(np.float32)
    # The words are signed as they stand, so zero is fill only where every channel has it.
    counts = np.where(words.any(0) & (np.abs(words) <= _LARGEST_COUNT), words, np.float32(np.nan))
    encoder, target = hirs_cycles.encoder(lines), hirs_cycles.ENCODERS[view]
    # That the encoder is where HIRS/3 has it is believed only if it reads the same.
    elsewhere = hirs_samples.mirror_elsewhere(encoder, target) & ((encoder == target).mean() > 0.5)
    counts, flags = hirs_cycles.on_target(np.ascontiguousarray(counts), elsewhere, view, faults)
    for bit in _MECHANICAL_FAULTS:
        # A bit that most lines of a view have tells of the way to that view, and of no fault.
        if (marked := lines["quality"] & bit > 0).mean() <= 0.5:
            flags |= flag_where(marked, BurstFlag[f"{view.upper()}_DO_NOT_USE"])
    return counts, flags


def _warm_temperature(lines: NDArray[np.void], instrument: hirs.Hirs, faults: list[str]) -> Floats:
    """Return K by scan from the four thermometers in element 58; NaN without their constants."""
    if not instrument.thermometers:
        return np.full(len(lines), np.nan)
    readings = hirs_cycles.thermometers(lines["elements"][:, 58, 2:], instrument.thermometers)
    tolerance = instrument.settings.thermometer_tolerance
    kelvin, notes = load_temperature(readings, tolerance, "1", steady=False)
    faults.extend(notes)
    return kelvin
