"""Write simulated ATMS packets as RDR or level-0 files."""

import io
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from calnoise._files import atomic_path
from calnoise.errors import SettingsError
from calnoise.instruments.atms import PLATFORMS
from calnoise.readers.atms import layout
from calnoise.readers.atms.ccsds import Bytes, Integers, Packets, to_utc
from calnoise.simulate.atms import SimulatedAtms, stamp

_GRANULE = 31_997_000  # Microseconds.
_GRANULE_EPOCH = 1_698_019_234_000_000  # IET from which the ground system counts granules.
_USER_BLOCK = 1024
_ATMS_APIDS = {
    layout.CALIBRATION: ("CAL", 5),
    layout.SCIENCE: ("SCI", 1249),
    layout.THERMOMETERS: ("ENG_TEMP", 13),
    layout.HEALTH: ("ENG_HS", 5),
}
"""Each APID's name, and the trackers that are reserved for it."""
_DIARY, _DIARY_APID = "SPACECRAFT-DIARY-RDR", 11
_DIARY_PACKET = layout.packet(71)


def write_pds(simulated: SimulatedAtms, folder: str | PathLike[str]) -> Path:
    """Write all packets as one level-0 file, named as NASA names them."""
    number = PLATFORMS[simulated.platform][1]
    name = f"P{number}0515ATMSSIMULATEDA{simulated.time[0].item():%y%j%H%M%S}001.PDS"
    return _write(Path(folder, name), _stream(simulated.packets))


def write_rdr(
    simulated: SimulatedAtms,
    folder: str | PathLike[str],
    granules: int = 1,
    *,
    diary: bool = True,
    compress: bool = False,
) -> list[Path]:
    """Write science RDR files. Granules are cut by the clock, so scans straddle them.

    Parameters
    ----------
    simulated, folder
        What to write, and where.
    granules
        Granules of 32 s in each file. NOAA's archive packs 15.
    diary
        Add a spacecraft diary, whose packets are blank.
    compress
        Use HDF5's own compression.
    """
    if granules < 1:
        raise SettingsError(f"a file needs at least one granule, not {granules}")
    packets = simulated.packets
    first, last = (packets.time[[0, -1]] - _GRANULE_EPOCH) // _GRANULE
    edges = _GRANULE_EPOCH + _GRANULE * np.arange(first, last + 2)
    short = PLATFORMS[simulated.platform][0]
    paths = []
    for at in range(0, len(edges) - 1, granules):
        own = edges[at : at + granules + 1]
        collections = {layout.COLLECTION: _granules(packets, own, short, "ATMS", _ATMS_APIDS)}
        if diary:
            time = np.arange(own[0], own[-1], 1_000_000)
            blank = stamp(np.zeros(len(time), _DIARY_PACKET), _DIARY_APID, time)
            apids = {_DIARY_APID: ("DIARY", 33)}
            collections[_DIARY] = _granules(blank, own, short, "SPACECRAFT", apids)
        start, end = (f"{time:%Y%m%d%H%M%S%f}" for time in to_utc(own[[0, -1]]).tolist())
        name = (
            f"RATMS{'-RNSCA' * diary}_{short.lower()}_d{start[:8]}_t{start[8:15]}_e{end[8:15]}"
            f"_b00000_c{end}_simulated.h5"
        )
        paths.append(_write(Path(folder, name), _container(collections, own, short, compress)))
    return paths


def _write(path: Path, content: bytes) -> Path:
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)
    return path


def _sizes(packets: Packets) -> Integers:
    high, low = (packets.data[packets.offset + at].astype(np.int64) for at in (4, 5))
    return high * 256 + low + 7


def _stream(packets: Packets) -> bytes:
    data = packets.data.data
    ends = packets.offset + _sizes(packets)
    return b"".join(data[a:b] for a, b in zip(packets.offset.tolist(), ends.tolist(), strict=True))


def _granules(
    packets: Packets, edges: Integers, short: str, sensor: str, apids: dict[int, tuple[str, int]]
) -> list[Bytes]:
    granules = []
    bounds = packets.time.searchsorted(edges)
    for number in range(len(edges) - 1):
        own = packets[np.arange(bounds[number], bounds[number + 1])]
        sizes = _sizes(own)
        offsets = np.cumsum(sizes) - sizes
        entries = np.zeros(len(apids), layout.APID_ENTRY)
        trackers = np.zeros(sum(slots for _, slots in apids.values()), layout.TRACKER)
        trackers["offset"] = -1
        first = 0
        for index, (apid, (name, slots)) in enumerate(apids.items()):
            rows = np.flatnonzero(own.apid == apid)
            entries[index] = name, apid, first, slots, len(rows)
            used = trackers[first : first + len(rows)]
            used["time"], used["sequence"] = own.time[rows], own.sequence[rows]
            used["size"], used["offset"] = sizes[rows], offsets[rows]
            first += slots
        places = np.cumsum([layout.GRANULE_HEADER.itemsize, entries.nbytes, trackers.nbytes])
        kind = "SCIENCE" if sensor == "ATMS" else "DIARY"
        fields = (short, sensor, kind, len(apids), *places, sizes.sum(), *edges[number:][:2])
        parts = (np.array(fields, layout.GRANULE_HEADER), entries, trackers)
        content = b"".join(part.tobytes() for part in parts) + _stream(own)
        granules.append(np.frombuffer(content, np.uint8))
    return granules


def _container(
    collections: dict[str, list[Bytes]], edges: Integers, short: str, compress: bool
) -> bytes:
    import h5py

    def label(target: Any, **attributes: Any) -> None:
        for key, value in attributes.items():
            kind = "S" if isinstance(value, str) else "u8"
            target.attrs[key] = np.array([[value]], kind)

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=_USER_BLOCK) as file:
        label(file, Platform_Short_Name=short, Mission_Name="S-NPP/JPSS")
        label(file, Distributor="calnoise", N_Dataset_Source="simulated")
        for collection, granules in collections.items():
            for number, content in enumerate(granules):
                packets = file.create_dataset(
                    f"All_Data/{collection}_All/RawApplicationPackets_{number}",
                    data=content,
                    chunks=content.shape,  # As the ground system stores it.
                    maxshape=(None,),
                    compression=9 if compress else None,
                )
                granule = file.create_dataset(
                    f"Data_Products/{collection}/{collection}_Gran_{number}",
                    data=[packets.regionref[:]],
                    dtype=h5py.regionref_dtype,
                )
                start, end = edges[number : number + 2]
                label(granule, N_Beginning_Time_IET=start, N_Ending_Time_IET=end)
    products = "".join(
        f"<Data_Product><N_Collection_Short_Name>{name}</N_Collection_Short_Name></Data_Product>"
        for name in collections
    )
    block = (
        f"<HDF_UserBlock><Platform_Short_Name>{short}</Platform_Short_Name>{products}"
        f"<!-- {layout.SIMULATED_MARK.decode()} --></HDF_UserBlock>"
    )
    return block.encode().ljust(_USER_BLOCK, b"\n") + buffer.getvalue()[_USER_BLOCK:]
