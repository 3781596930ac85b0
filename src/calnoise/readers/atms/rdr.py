"""JPSS raw data records: HDF5 files that hold each granule's packets as one vector of bytes."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from calnoise.config import Config
from calnoise.errors import InputError
from calnoise.inputs.source import Source
from calnoise.instruments.atms import PLATFORMS, platform_in
from calnoise.readers.atms import hdf5, layout
from calnoise.readers.atms.ccsds import Bytes
from calnoise.readers.atms.decoding import Telemetry, decode, find_atms_packets
from calnoise.readers.identity import Identity

FORMAT = "ATMS science RDR"
JOINER = "atms.granules"

_ORDER = "order the ATMS science RDR (RATMS files) from NOAA CLASS, or NASA's L1A or level 0"
_DERIVED = {
    "ATMS-SDR": ("ATMS SDR", "brightness temperatures"),
    "ATMS-TDR": ("ATMS TDR", "antenna temperatures"),
    "ATMS-REMAP-SDR": ("ATMS remapped SDR", "brightness temperatures"),
    "ATMS-SDR-GEO": ("ATMS geolocation file", "positions"),
}
_SHORT_NAMES = {short.encode(): platform for platform, (short, _) in PLATFORMS.items()}
_LARGEST_GRANULE = 32 << 20  # One of ATMS has about 0.1 MiB.


class Granule(NamedTuple):
    """A granule's header and packets."""

    header: np.void
    storage: Bytes


def recognise(source: Source) -> Identity | None:
    """Know an ATMS science RDR, and name the JPSS products that cannot be used."""
    if source.head.startswith(b"<HDF_UserBlock>"):
        end = source.head.find(b"</HDF_UserBlock>")
        if source.head.find(f">{layout.COLLECTION}<".encode(), 0, end) >= 0:
            return Identity(FORMAT, "granule")
    if not source.is_hdf5:
        return None
    try:
        with hdf5.opened(source) as file:
            if file.links.exists(b"All_Data"):
                names = [name.decode("ascii", "replace") for name in _members(file, b"All_Data")]
                return _identify([name.removesuffix("_All") for name in names])
    except InputError:  # Broken HDF5 that is not known to be an RDR is for the next reader to name.
        pass
    return None


def _identify(collections: list[str]) -> Identity:
    if layout.COLLECTION in collections:
        return Identity(FORMAT, "granule")
    for collection, (name, content) in _DERIVED.items():
        if collection in collections:
            return _no_counts(name, content)
    held = ", ".join(name for name in collections if name.isprintable()) or "empty"
    if "OMPS" in held and "RDR" in held:
        article, name = "an", "OMPS RDR"
    else:
        article, name = "a", "JPSS RDR" if "RDR" in held else "JPSS product"
    reason = f"is {article} {name} ({held}) with no ATMS science packets; {_ORDER}"
    return Identity(name, "unusable", reason)


def _no_counts(name: str, content: str) -> Identity:
    reason = f"is an {name}, which holds {content} and no calibration counts; {_ORDER}"
    return Identity(name, "unusable", reason)


def read(source: Source, config: Config) -> xr.Dataset:
    """Return the bursts of all granules in the file."""
    return decode(read_telemetry(source, config), source.path, config)


def read_telemetry(source: Source, config: Config) -> Telemetry:
    """Return the file's ATMS packets; none if its granules are empty."""
    granules, faults = read_granules(source, layout.COLLECTION)
    streams = [granule.storage for granule in granules] or [np.empty(0, np.uint8)]
    packets, damage = find_atms_packets(np.concatenate(streams) if streams[1:] else streams[0])
    if not len(packets):
        if faults or damage:
            raise source.error(f"holds no whole ATMS packet: {(faults + damage)[0]}")
        return Telemetry("", packets, [])
    satellites = {bytes(granule.header["satellite"]) for granule in granules}
    platforms = {
        _SHORT_NAMES.get(name) or platform_in(name.decode("latin-1")) for name in satellites
    } - {None}
    if len(platforms) > 1:
        raise source.error("holds granules of more than one satellite")
    platform = platforms.pop() if platforms else platform_in(config.platform or "")
    if not platform:
        raise source.error(
            f"names the unknown satellite {min(satellites).decode('latin-1')!r}; "
            f"give --platform with one of {', '.join(PLATFORMS)}"
        )
    return Telemetry(platform, packets, faults + damage)


def read_granules(source: Source, collection: str) -> tuple[list[Granule], list[str]]:
    """Return the granules that hold packets, and the faults."""
    from h5py import h5d, h5s

    granules, faults = [], []
    group = f"All_Data/{collection}_All".encode()
    total = 0
    with hdf5.opened(source) as file:
        names = [n for n in _members(file, group) if n.startswith(b"RawApplicationPackets_")]
        for name in sorted(names, key=lambda name: (len(name), name)):
            try:
                dataset = h5d.open(file, group + b"/" + name)
                size = dataset.get_space().get_simple_extent_npoints()
                total += size
                source.check_size(total, "declares")
                kind = dataset.get_type()
                if size > _LARGEST_GRANULE or kind.get_size() != 1:
                    raise ValueError("not a granule's vector of bytes")
                content = np.empty(size, np.uint8)
                if size:
                    dataset.read(h5s.ALL, h5s.ALL, content, kind)
                if granule := _unpack(content):
                    granules.append(granule)
            except InputError:
                raise
            except hdf5.ERRORS:
                number = name.rpartition(b"_")[2].decode("latin-1")
                faults.append(f"granule {ascii(number)[1:-1]} is damaged and was skipped")
    return granules, faults


def _unpack(content: Bytes) -> Granule | None:
    """Return the granule, or None if it is empty. Raises ValueError."""
    size = layout.GRANULE_HEADER.itemsize
    if len(content) < size and not content.any():
        return None
    header = np.frombuffer(content, layout.GRANULE_HEADER, 1)[0]
    first, start, used = header.item()[5:8]
    if not used:
        return None
    if not size <= first <= start <= len(content) - used:
        raise ValueError("the header points outside the granule")
    storage = content[start : start + used]
    trackers = np.frombuffer(content, layout.TRACKER, (start - first) // 24, first)
    if np.count_nonzero(trackers["fill"]):
        # The ground system pads a packet that arrived in part. Relabel it as an idle packet.
        padded = trackers[(trackers["fill"] > 0) & (trackers["size"] > 0)]["offset"]
        padded = padded[(padded >= 0) & (padded < used - 1)]
        storage[padded], storage[padded + 1] = 0x07, 0xFF
    return Granule(header, storage)


def _members(file: Any, group: bytes) -> list[bytes]:
    names: list[bytes] = []
    file.links.iterate(names.append, obj_name=group)
    return names
