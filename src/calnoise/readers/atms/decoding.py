"""ATMS packets to the burst dataset, whichever kind of file they came in."""

from collections.abc import Sequence
from os import PathLike
from typing import NamedTuple

import numpy as np
import xarray as xr

from calnoise.config import Config
from calnoise.errors import InputError
from calnoise.readers.atms import layout
from calnoise.readers.atms.ccsds import Bytes, Packets, find_packets, wanted_lengths
from calnoise.readers.atms.loads import warm_temperature
from calnoise.readers.atms.scans import LayoutError, find_scans
from calnoise.readers.atms.views import ALL_TIME, Views, merge, to_bursts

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
    window: tuple[int, int] = ALL_TIME,
    others: Sequence[Views] = (),
) -> xr.Dataset:
    """Return the bursts of the scans that start in ``window`` (IET; the end is excluded).

    Packets outside it complete and confirm the scans at its edges. ``others`` are scans of the
    window that came in another form; they stand in for lost packets. Errors name ``name``.
    """
    platform, packets, faults = telemetry
    try:
        views, unplaced = find_scans(packets)
    except LayoutError as error:
        if not others:
            raise InputError(name, "; ".join([str(error), *faults[:2]])) from None
        faults = [*faults, f"packets left out: {error}"]
        return to_bursts(merge(others), platform, name, faults, config)
    views = views.within(window)
    if lost := np.unique(unplaced[(unplaced >= window[0]) & (unplaced < window[1])]).size:
        faults = [*faults, f"{lost} science packets fit into no scan and were dropped"]
    housekeeping = packets[~layout.IS_SAMPLE.take(packets.apid)]
    tolerance = config.calibration.thermometer_tolerance
    temperature, notes = warm_temperature(housekeeping, views.time, tolerance)
    views = views._replace(temperature=temperature)
    if others:
        views = merge([*others, views])
    bursts = to_bursts(views, platform, name, faults + notes, config)
    constants = housekeeping[housekeeping.apid == layout.CALIBRATION]
    if layout.SIMULATED_MARK in constants.records(layout.PACKETS[layout.CALIBRATION])["mark"]:
        bursts.attrs["simulated"] = "true"
    return bursts
