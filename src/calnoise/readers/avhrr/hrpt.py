"""Raw HRPT minor frames, one ten-bit word to 16 bits, in either byte order."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from calnoise.config import Config
from calnoise.inputs.source import Source
from calnoise.instruments.platforms import Life, life_of, platform_name
from calnoise.readers import dates, noaa
from calnoise.readers.avhrr import layouts, telemetry
from calnoise.readers.avhrr.layouts import HRPT_FRAME, ID_WORD, TIME_WORD, WORDS
from calnoise.readers.identity import Identity
from calnoise.readers.satellites import KLM_PLATFORMS, POD_PLATFORMS

_FORMAT = "raw HRPT"
_FRAME = layouts.HRPT_FRAME_LENGTH
_SYNCS = {order: np.array(layouts.SYNC, f"{order}u2").tobytes() for order in "<>"}
_BIT_PACKED_SYNC = bytes.fromhex("a116fd719d83c9")
_SEARCHED = 1 << 23  # bytes: a minute of noise before the receiver locks
_DATES = (
    (r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)", "%Y %m %d"),
    (r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d{3})(?!\d)", "%Y %j"),
    (r"(?i)\.D(\d\d)(\d{3})\.", "%y %j"),
)


def recognise(source: Source) -> Identity | None:
    if _byte_order(source):
        return Identity(_FORMAT, "orbit")
    if _BIT_PACKED_SYNC in source.head:
        reason = "is bit-packed HRPT; have the decoder write each word in 16 bits (raw16)"
        return Identity("bit-packed HRPT", "unusable", reason)
    if any(sync in source.head for sync in _SYNCS.values()):
        reason = (
            f"holds AVHRR telemetry, but neither a level 1b header nor HRPT frames of {_FRAME} "
            "bytes: its start is missing, or it is in a receiving station's own format"
        )
        return Identity("AVHRR telemetry", "unusable", reason)
    return None


def read(source: Source, config: Config) -> xr.Dataset:
    order = _byte_order(source)
    assert order
    rows, first, breaks = _frames(source, _SYNCS[order])
    if not rows:
        raise source.error("is raw HRPT, cut short inside its first frame")
    words = np.frombuffer(rows, f"{order}u2").reshape(-1, WORDS).astype(np.uint16)
    faults = [source.shortfall(len(words))]

    day, *parts = (words[:, TIME_WORD + k].astype(np.int64) & 1023 for k in range(4))
    day, ms = day >> 1, (parts[0] & 127) << 20 | parts[1] << 10 | parts[2]
    doubts: list[str] = []
    year = _years(source, config, day, doubts)
    time = noaa.scan_times(year, day, ms)
    if np.isnat(time).all():
        raise source.error(f"holds no scan with a time that is possible in {year[0]}")
    layout = HRPT_FRAME.newbyteorder("<" if order == "<" else ">")
    simulated = np.frombuffer(first, layout, 1)["mark"][0].tolist() == list(layouts.SIMULATED_MARK)
    identity = words[:, ID_WORD]
    address = int(np.bincount(identity >> 3 & 15).argmax())
    when = dates.candidates(time, dates.Stated())[0]
    platform = _platform(source, config, address, None if simulated else when, faults)
    # Frames have neither a header nor numbers, but their order counts them.
    period, life = layouts.SCAN_PERIODS["HRPT"], Life() if simulated else life_of(platform)
    settled = dates.settle(source, time, np.arange(len(time)), period, dates.Stated(), life)
    if breaks:
        steps = np.diff(settled.time)[np.array(breaks) - 1] / np.timedelta64(1, "s") / period
        missing = int(np.nan_to_num(np.rint(steps) - 1).clip(0).sum())
        faults.append(
            f"frame sync is lost and found again {len(breaks)} time(s); by their times, "
            f"{missing} scan(s) are missing there"
        )
    settled = settled._replace(faults=[*doubts, *settled.faults])
    scans = telemetry.Scans(words, settled, platform, period, *np.zeros((2, len(words)), bool))
    if platform in KLM_PLATFORMS:
        # A clear bit 1 announces pseudo-noise in place of data, unless it is itself a bit error.
        scans.do_not_use = (identity & 2 == 0) & ~telemetry.looks_solar(words, 0)
    return telemetry.to_bursts(scans, config, _FORMAT, faults, simulated)


def _byte_order(source: Source) -> str | None:
    """Level 1b records hold the sync pattern too, so look for two that are a frame apart."""
    for size in (len(source.head), _SEARCHED):
        content = source.head if size == len(source.head) else source.peek(size)
        for order, sync in _SYNCS.items():
            at = content.find(sync)
            if at == 0 and len(content) < _FRAME + len(sync):
                return order
            while at >= 0:
                if content.startswith(sync, at + _FRAME):
                    return order
                at = content.find(sync, at + len(sync))
    return None


def _frames(source: Source, sync: bytes) -> tuple[bytearray, bytes, list[int]]:
    """Return the telemetry of every whole frame, the first frame, and those that follow a break."""
    rows, first, breaks = bytearray(), b"", []
    content, at, locked = b"", 0, False
    for piece in source.pieces():
        # A frame that lost bytes is followed early by the next, so its body is kept to search.
        kept = max(at - _FRAME, 0)
        content, at = content[kept:] + piece, at - kept
        while at + _FRAME <= len(content):
            if locked and not _opens_frame(content[at : at + len(sync)], sync):
                at, locked = at - _FRAME + 2 * WORDS, False
            if not locked:
                found = content.find(sync, at)
                if found < 0:
                    at = len(content) - len(sync)
                    break
                at, locked = found, True
                breaks.append(len(rows) // (2 * WORDS))
                if at + _FRAME > len(content):
                    break
            rows += content[at : at + 2 * WORDS]
            first = first or content[at : at + _FRAME]
            at += _FRAME
    source.cut_short |= locked and at < len(content) and sync.startswith(content[at : at + 4])
    return rows, first, [frame for frame in breaks if 0 < frame < len(rows) // (2 * WORDS)]


def _opens_frame(start: bytes, sync: bytes) -> bool:
    return (int.from_bytes(start) ^ int.from_bytes(sync)).bit_count() <= 4


def _years(
    source: Source, config: Config, day: NDArray[np.int64], faults: list[str]
) -> NDArray[np.int64]:
    """Return the year of each scan. Frames hold none, and a pass may cross New Year."""
    steady = np.flatnonzero((day[2:] == day[:-2]) & (day[1:-1] == day[:-2]))
    first_day = int(day[steady[0] if len(steady) else 0])
    if config.year:
        year, named_day = config.year, first_day
    elif named := [(d.year, d.timetuple().tm_yday) for d in _dates_in(source.path.name)]:
        fitting = [found for found in named if abs(found[1] - first_day) in (0, 1, 364, 365)]
        year, named_day = (fitting or named)[0]
        if not fitting:
            faults.append(
                f"the year {year} is from the name, whose date (day {named_day}) is not that of "
                f"the frames (day {first_day}); give --year if it is wrong"
            )
    else:
        raise source.error(
            "raw HRPT frames hold no year; give it with --year, or put a date such as 20120130 "
            "in the file's name"
        )
    return year + (day - named_day <= -364) - (day - named_day >= 364)


def _dates_in(name: str) -> Iterator[date]:
    for pattern, spelling in _DATES:
        for parts in re.findall(pattern, name):
            with suppress(ValueError):
                found = datetime.strptime(" ".join(parts), spelling).date()
                if found.year >= 1978:
                    yield found


def _platform(
    source: Source, config: Config, address: int, when: np.datetime64 | None, faults: list[str]
) -> str:
    """Four bits name the satellite, but only four addresses are known and older ones differ.

    A satellite counts only if it was alive at the time, which is None for simulated frames.
    """

    def alive(platform: str) -> bool:
        return when is None or bool(life_of(platform).holds(when))

    named = re.search(r"noaa[-_ ]?\d\d?(?!\d)|tiros[-_ ]?n", source.path.name, re.IGNORECASE)
    hints = [platform_name(hint) for hint in (config.platform, named and named[0]) if hint]
    hints = [hint for hint in hints if hint in POD_PLATFORMS | KLM_PLATFORMS]
    hint = next(filter(alive, hints), None)
    addressed = [name for name, own in layouts.HRPT_ADDRESSES.items() if own == address]
    found = (
        addressed[0] if addressed and alive(addressed[0]) and hint not in POD_PLATFORMS else hint
    )
    if found is None:
        date = "" if when is None else f" on {when.astype('M8[D]')}"
        lives = "".join(
            f"; {name} flew {life_of(name)}" for name in dict.fromkeys(addressed + hints)
        )
        raise source.error(
            f"the frames' spacecraft address, {address}, names no known satellite{date}{lives}; "
            "name the satellite with --platform, or correct the year with --year"
        )
    if config.platform and platform_name(config.platform) != found:
        witness = "the frames say" if found in addressed else "the file's name says"
        faults.append(f"--platform {config.platform} was not used: {witness} {found}")
    elif hint not in (None, found):
        faults.append(f"the frames say {found}, so they are not taken as {hint}")
    return found
