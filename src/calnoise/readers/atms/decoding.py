"""ATMS packets to the burst dataset, whichever kind of file they came in."""

from os import PathLike
from typing import NamedTuple

import numpy as np
import xarray as xr

from calnoise.bursts import VIEWS, BurstFlag, make_bursts
from calnoise.config import Config
from calnoise.errors import InputError
from calnoise.instruments.atms import CHANNELS, SCAN_PERIOD
from calnoise.readers.atms import layout
from calnoise.readers.atms.ccsds import Bytes, Packets, find_packets, to_utc, wanted_lengths
from calnoise.readers.atms.loads import warm_temperature
from calnoise.readers.atms.scans import PERIOD, LayoutError, find_scans

_LENGTHS = {apid: record.itemsize for apid, record in layout.PACKETS.items()}
_WANTED = wanted_lengths(_LENGTHS)


class Telemetry(NamedTuple):
    """What a file holds. The platform may be empty if there are no packets."""

    platform: str
    packets: Packets
    faults: list[str]


def find_atms_packets(data: Bytes) -> tuple[Packets, list[str]]:
    """Return the packets that calnoise needs from a stream, and the stream's faults."""
    return find_packets(data, _WANTED, min(_LENGTHS.values()))


def decode(
    telemetry: Telemetry,
    name: str | PathLike[str],
    config: Config,
    window: tuple[int, int] = (0, 2**62),
) -> xr.Dataset:
    """Return the bursts of the scans that start in ``window`` (IET; the end is excluded).

    Packets outside it complete and confirm the scans at its edges. Errors name ``name``.
    """
    platform, packets, faults = telemetry
    start, end = window
    try:
        scans = find_scans(packets)
    except LayoutError as error:
        raise InputError(name, "; ".join([str(error), *faults[:2]])) from None
    inside = slice(*scans.time.searchsorted(window))
    time, counts = scans.time[inside], scans.counts[:, :, inside]
    incomplete = np.isnan(counts[:, 0, :, 0])
    if incomplete.all():
        raise InputError(name, "holds no whole space or warm burst")

    faults = faults + [
        f"{lost} of {len(time)} {view} bursts are incomplete or out of place and were dropped"
        for view, lost in zip(VIEWS, incomplete.sum(axis=1), strict=True)
        if lost
    ]
    if missing := int(np.maximum(np.rint(np.diff(time) / PERIOD) - 1, 0).sum()):
        faults.append(f"{missing} scans are missing between the first and the last")
    if unplaced := np.unique(
        scans.unplaced[(scans.unplaced >= start) & (scans.unplaced < end)]
    ).size:
        faults.append(f"{unplaced} science packets fit into no scan and were dropped")
    housekeeping = packets[(packets.apid != layout.SCIENCE) & (packets.apid != layout.DIAGNOSTIC)]
    temperature, notes = warm_temperature(
        housekeeping, time, config.calibration.thermometer_tolerance
    )
    attrs = {"faults": "\n".join(faults + notes)}
    constants = housekeeping[housekeeping.apid == layout.CALIBRATION]
    if layout.SIMULATED_MARK in constants.records(layout.PACKETS[layout.CALIBRATION])["mark"]:
        attrs["simulated"] = "true"

    flags = incomplete[0] * BurstFlag.SPACE_INCOMPLETE + incomplete[1] * BurstFlag.WARM_INCOMPLETE
    return make_bursts(
        np.ascontiguousarray(counts[0]),
        np.ascontiguousarray(counts[1]),
        to_utc(time).astype("M8[ns]"),
        CHANNELS,
        platform=platform,
        instrument="ATMS",
        scan_period=SCAN_PERIOD,
        warm_temperature=temperature,
        burst_flags=np.tile(flags.astype(np.uint8), (len(CHANNELS), 1)),
        attrs=attrs,
    )
