"""NOAA level 1b of AMSU-A: a header and one record a scan, 2560 bytes each.

The layout follows the AAPP data formats document, NWPSAF-MF-UD-003.
"""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from calnoise.bursts import ScanFlag, make_bursts
from calnoise.config import Config
from calnoise.inputs.source import Source
from calnoise.instruments.amsua import CHANNELS, LOAD_CHANNELS, SCAN_PERIOD
from calnoise.instruments.base import Floats
from calnoise.instruments.sounder import load_temperature
from calnoise.readers.avhrr.klm import PLATFORMS
from calnoise.readers.identity import Identity
from calnoise.readers.noaa import scan_times

FORMAT = "NOAA level 1b AMSU-A"

_LENGTH = 2560
_ARCHIVE_HEADER = 512
_DATA_TYPE = 10
_DO_NOT_USE = 1 << 31
_POLYNOMIAL_SCALES = np.array([1e4, 1e9, 1e16, 1e20])


def _layout(fields: dict[str, tuple[int, Any]]) -> np.dtype:
    offsets, formats = zip(*fields.values(), strict=True)
    return np.dtype(
        {"names": list(fields), "offsets": offsets, "formats": formats, "itemsize": _LENGTH}
    )


_HEADER = _layout(
    {
        "header_records": (14, ">u2"),
        "spacecraft": (72, ">u2"),
        "type": (76, ">u2"),
        "scans": (144, ">u2"),
        "A1-1": (976 + 16 * 35, "(5,4)>i4"),
        "A1-2": (976 + 16 * 40, "(5,4)>i4"),
        "A2": (1920 + 16 * 12, "(7,4)>i4"),
    }
)
_SCAN = _layout(
    {
        "year": (2, ">u2"),
        "day": (4, ">u2"),
        "millisecond": (8, ">u4"),
        "quality": (24, ">u4"),
        "space_A1": (1932, "(2,13)>u2"),
        "A1-1": (1984 + 2 * 35, "(5,)>u2"),
        "A1-2": (1984 + 2 * 40, "(5,)>u2"),
        "warm_A1": (2084, "(2,13)>u2"),
        "space_A2": (2436, "(2,2)>u2"),
        "A2": (2444 + 2 * 12, "(7,)>u2"),
        "warm_A2": (2488, "(2,2)>u2"),
    }
)
_PACKED_SCAN = np.dtype([(name, _SCAN[name]) for name in _SCAN.names or ()])


def _find_header(head: bytes) -> tuple[int, np.void] | None:
    for start in (0, _ARCHIVE_HEADER):
        header = np.frombuffer(head[start : start + _LENGTH].ljust(_LENGTH, b"\0"), _HEADER)[0]
        if header["type"] == _DATA_TYPE and header["spacecraft"] in PLATFORMS:
            return start, header
    return None


def recognise(source: Source) -> Identity | None:
    """Know the file by its header's data type and spacecraft, after any archive header."""
    return Identity(FORMAT, "orbit") if _find_header(source.head) else None


def read(source: Source, config: Config) -> xr.Dataset:
    """Return the bursts and the temperatures of the three warm loads."""
    found = _find_header(source.head)
    if not found:
        raise source.error("is not AMSU-A level 1b")
    start, header = found
    header_records = int(header["header_records"])
    start += _LENGTH * (header_records if 1 <= header_records <= 16 else 1)
    parts = [
        window.view(_SCAN)[:, 0].astype(_PACKED_SCAN) for window in source.records(start, _LENGTH)
    ]
    if not parts:
        raise source.error("is AMSU-A level 1b that is cut short before its first whole scan")
    scans = np.concatenate(parts)
    faults = [source.shortfall(len(scans), int(header["scans"]))]

    temperature = np.empty((len(CHANNELS), len(scans)))
    for load, channels in LOAD_CHANNELS.items():
        readings = _kelvin(scans[load], header[load] / _POLYNOMIAL_SCALES)
        kelvin, notes = load_temperature(readings, config.calibration.thermometer_tolerance, load)
        temperature[np.array(channels) - 1] = kelvin
        faults += notes

    space, warm = (
        np.concatenate([scans[f"{view}_A2"], scans[f"{view}_A1"]], axis=2)
        .transpose(2, 0, 1)
        .astype(np.float32, order="C")
        for view in ("space", "warm")
    )
    time = scan_times(scans["year"], scans["day"], scans["millisecond"])
    # The flags of single channels are not used. They hold NOAA's own screening of the counts,
    # which would cut the tails off the noise and hide a dead channel as one without data.
    flags = (scans["quality"] & _DO_NOT_USE > 0) * ScanFlag.DO_NOT_USE
    flags |= np.isnat(time) * ScanFlag.BAD_TIME
    return make_bursts(
        space,
        warm,
        time,
        CHANNELS,
        platform=PLATFORMS[int(header["spacecraft"])],
        instrument="AMSU-A",
        scan_period=SCAN_PERIOD,
        warm_temperature=temperature,
        scan_flags=flags.astype(np.uint8),
        attrs={"faults": "\n".join(filter(None, faults))},
    )


def _kelvin(counts: NDArray[np.uint16], cubics: Floats) -> Floats:
    # Zero is fill, and the cubics would turn it into temperatures that agree with each other.
    values = np.where((counts > 0) & (counts < 0xFFFF), counts, np.nan)
    return np.asarray(np.polynomial.polynomial.polyval(values, cubics.T, tensor=False), float)
