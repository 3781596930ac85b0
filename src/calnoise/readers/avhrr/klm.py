"""NOAA level 1b in the KLM format (NOAA-15 on, Metop), and AAPP's variant of it."""

from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from calnoise.bursts import BurstFlag
from calnoise.config import Config
from calnoise.inputs.source import Source
from calnoise.instruments.platforms import platform_name
from calnoise.readers import noaa
from calnoise.readers.avhrr import layouts, telemetry
from calnoise.readers.avhrr.layouts import AAPP_LENGTH, KLM_HEADER, KLM_SCAN
from calnoise.readers.identity import Identity

PLATFORMS = {number: name for name, (number, _) in layouts.KLM_PLATFORMS.items()}
_OTHER_INSTRUMENTS = {5: "HIRS", 11: "AMSU-B", 12: "MHS"}
_BYTE_ORDERS: tuple[Literal[">"], Literal["<"]] = (">", "<")

_FATAL, _BAD_TIME, _PSEUDO_NOISE = 1 << 31, 1 << 30, 1
_TIME_IS_WRONG = 0b1100_0000
_SUNLIGHT = {"3b": 0b11 << 6, "4": 0b11 << 4, "5": 0b11 << 2}
_ALL_WARM_BAD, _ALL_SPACE_BAD = 1 << 5, 1 << 4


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
    if instrument := _OTHER_INSTRUMENTS.get(int(file.header["data_type"])):
        reason = f"is {instrument} level 1b; of this family calnoise reads AVHRR and AMSU-A"
        return Identity(f"{instrument} level 1b", "unusable", reason)
    if length := _record_length(source, file):
        return Identity(file.format(length), "orbit")
    name = file.format(int(file.header["record_length"]))
    reason = f"has the header of {name} but no whole scan: it is cut short or damaged"
    return Identity(name, "unusable", reason)


def read(source: Source, config: Config) -> xr.Dataset:
    file = _find_header(source)
    length = _record_length(source, file) if file else None
    assert file and length
    records = noaa.gather(source, file.offset + length, length, file.layout)
    # The count of header records is believed only as far as they do not look like scans.
    extra = _is_scan(records[: max(int(file.header["header_count"]) - 1, 0)])
    records = records[extra.argmax() if extra.any() else len(extra) :]
    time = noaa.scan_times(records["year"], records["day"], records["ms"])
    if np.isnat(time).all():
        raise source.error("holds no scan with a possible time")

    aapp = length == AAPP_LENGTH
    period = layouts.SCAN_PERIODS[file.data_type]
    # AAPP leaves some bits of the quality word unset, and gives others another meaning.
    quality = records["quality"].astype(np.uint32)
    quality &= _FATAL | _BAD_TIME if aapp else 0xFFFF_FFFF
    mode = np.minimum(records["status"] & 3, telemetry.MODE_UNKNOWN)
    bad_time = (quality & _BAD_TIME != 0) | (records["time_problem"] & _TIME_IS_WRONG != 0)
    scans = telemetry.Scans(
        words=_aapp_words(source, records) if aapp else records["telemetry"],
        time=time,
        platform=_platform(source, file.header, config),
        scan_period=period,
        do_not_use=quality & (_FATAL | _PSEUDO_NOISE) != 0,
        bad_time=bad_time | noaa.wild_numbers(records["number"], time, period),
        channel_3=np.where(mode < 2, 1 - mode, mode) if aapp else mode,
        burst_flags=_burst_flags(quality, records["channel_quality"]),
    )
    faults = [source.shortfall(len(records), int(file.header["scan_count"]))]
    simulated = file.header["mark"] == layouts.SIMULATED_MARK
    return telemetry.to_bursts(scans, file.format(length), faults, simulated)


def _find_header(source: Source) -> _File | None:
    for offset in layouts.ARCHIVE_HEADER_SIZES:
        content = source.head[offset : offset + KLM_HEADER.itemsize]
        for order in _BYTE_ORDERS:
            layout = KLM_HEADER.newbyteorder(order)
            header = np.frombuffer(content.ljust(layout.itemsize, b"\0"), layout)[0]
            if int(header["data_type"]) in layouts.DATA_TYPES | _OTHER_INSTRUMENTS:
                dated = _is_date(header["start_year"], header["start_day"])
                if dated or (header["spacecraft"] in PLATFORMS and _named_platform(header)):
                    return _File(header, offset, KLM_SCAN.newbyteorder(order))
    return None


def _record_length(source: Source, file: _File) -> int | None:
    lengths = layouts.KLM_GAC_LENGTHS if file.data_type == "GAC" else layouts.KLM_LAC_LENGTHS
    return noaa.find_record_length(
        source, (*lengths, AAPP_LENGTH), lambda length: file.offset + length, file.layout, _is_scan
    )


def _is_date(year: NDArray[np.uint16], day: NDArray[np.uint16]) -> NDArray[np.bool_]:
    return (year >= 1998) & (year <= 2100) & (day >= 1) & (day <= 366)


def _is_scan(records: noaa.Records) -> NDArray[np.bool_]:
    return _is_date(records["year"], records["day"]) | telemetry.has_sync(records["telemetry"])


def _named_platform(header: np.void) -> str | None:
    for encoding in ("latin-1", "cp500"):
        name = header["name"].decode(encoding)
        for platform, (_, code) in layouts.KLM_PLATFORMS.items():
            if name[8:13] == f".{code}.D":
                return platform
    return None


def _platform(source: Source, header: np.void, config: Config) -> str:
    number = int(header["spacecraft"])
    found = PLATFORMS.get(number) or _named_platform(header) or platform_name(config.platform or "")
    if found not in layouts.KLM_PLATFORMS:
        raise source.error(
            f"its spacecraft number, {number}, is not known; name the satellite with --platform "
            "(NOAA-15 to NOAA-19, Metop-A to Metop-C)"
        )
    return found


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


def _burst_flags(
    quality: NDArray[np.uint32], by_channel: NDArray[np.uint16]
) -> dict[str, NDArray[np.integer]]:
    flags: dict[str, NDArray[np.integer]] = {}
    for (name, sunlight), column in zip(_SUNLIGHT.items(), by_channel.T, strict=True):
        own = column.astype(np.uint16)
        flags[name] = (
            (quality & sunlight != 0) * np.uint8(BurstFlag.SUNLIGHT)
            | (own & _ALL_WARM_BAD != 0) * np.uint8(BurstFlag.WARM_DO_NOT_USE)
            | (own & _ALL_SPACE_BAD != 0) * np.uint8(BurstFlag.SPACE_DO_NOT_USE)
        )
    return flags
