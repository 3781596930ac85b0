"""ATMS level-0 files (production data sets): packets end to end."""

import re

import numpy as np
import xarray as xr

from calnoise.config import Config
from calnoise.inputs.source import Source
from calnoise.instruments.atms import PLATFORMS, platform_in
from calnoise.readers.atms import layout
from calnoise.readers.atms.decoding import Telemetry, decode, find_atms_packets
from calnoise.readers.identity import Identity

FORMAT = "ATMS level-0 packets"
JOINER = "atms.granules"


def _header(apid: int) -> bytes:
    """Return the pattern of a primary header, with or without the secondary-header flag."""
    high, low = divmod(apid, 256)
    length = divmod(layout.PACKETS[apid].itemsize - 7, 256)
    return rb"[\x%02x\x%02x]\x%02x..\x%02x\x%02x" % (high, high | 8, low, *length)


_FIRST_PACKET = re.compile(b"|".join(map(_header, layout.PACKETS)), re.DOTALL)
_SCIENCE_PAIR = re.compile(_header(layout.SCIENCE) + b".{56}" + _header(layout.SCIENCE), re.DOTALL)
_CONSTRUCTION_RECORD = re.compile(r"P\d{7}\w*00\.PDS(\.gz|\.bz2)?", re.IGNORECASE)


def recognise(source: Source) -> Identity | None:
    """Know the file by its first packet or, if that is foreign or broken, by the next ones."""
    if source.is_hdf5:
        return None
    if _FIRST_PACKET.match(source.head) or _SCIENCE_PAIR.search(source.head, 0, 8192):
        return Identity(FORMAT, "granule")
    if _CONSTRUCTION_RECORD.fullmatch(source.path.name):
        reason = "is a construction record with no packets; they are in the file that ends 01.PDS"
        return Identity("PDS construction record", "other", reason)
    return None


def read(source: Source, config: Config) -> xr.Dataset:
    """Return the bursts of the whole file."""
    return decode(read_telemetry(source, config), source.path, config)


def read_telemetry(source: Source, config: Config) -> Telemetry:
    """Return the file's packets. They do not name the satellite, so the name or a setting must."""
    named, given = platform_in(source.path.name), platform_in(config.platform or "")
    platform = given or named
    if not platform:
        unknown = f"; '{config.platform}' carries no ATMS" if config.platform else ""
        raise source.error(
            "holds level-0 packets, and neither they nor the file's name say which satellite "
            f"sent them; give --platform with one of {', '.join(PLATFORMS)}{unknown}"
        )
    packets, faults = find_atms_packets(np.frombuffer(source.read(), np.uint8))
    if source.cut_short:
        faults.append("the compressed file is cut short")
    if not len(packets):
        raise source.error("holds no whole ATMS packet")
    if named not in (None, platform):
        faults.append(f"the file's name says {named}, but it was read as {platform} as asked")
    return Telemetry(platform, packets, faults)
