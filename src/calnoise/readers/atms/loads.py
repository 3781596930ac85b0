"""The temperatures of the two ATMS warm loads, from the housekeeping packets."""

import numpy as np
from numpy.typing import NDArray

from calnoise._medians import window_median
from calnoise.instruments.atms import CHANNELS, LOAD_CHANNELS, prt_temperature
from calnoise.instruments.base import Floats
from calnoise.instruments.sounder import load_temperature
from calnoise.readers.atms import layout
from calnoise.readers.atms.ccsds import Integers, Packets
from calnoise.readers.atms.scans import PERIOD

_NEEDED = {
    layout.THERMOMETERS: "thermometer",
    layout.CALIBRATION: "calibration",
    layout.HEALTH: "health",
}
_STALE = 3 * PERIOD  # A neighbour's reading stands in for a lost one up to this far away.


def warm_temperature(
    packets: Packets, scan_time: Integers, tolerance: float
) -> tuple[Floats | None, list[str]]:
    """Return K on (channel, scan), or None if a kind of packet is missing; and the faults."""
    found = {apid: _in_order(packets, apid) for apid in _NEEDED}
    if missing := [f"{_NEEDED[apid]} (APID {apid})" for apid in found if not len(found[apid][0])]:
        return None, [f"there are no {' or '.join(missing)} packets, so results are in counts only"]
    time, readings = found[layout.THERMOMETERS]
    constants = found[layout.CALIBRATION][1]
    health_time, health = found[layout.HEALTH]
    zero = window_median(health["zero"].astype(float), 3, 3)[_nearest(health_time, time), None]
    # Aim just short of the middle: a reading stamped with a scan's start then belongs to that scan.
    middle = scan_time + int(PERIOD - layout.SAMPLE_MICROSECONDS) // 2

    temperature = np.full((len(CHANNELS), len(scan_time)), np.nan)
    faults = []
    for load, channels in LOAD_CHANNELS.items():
        # The constants are sent again and again; their median is proof against bit errors.
        reference = np.median(constants[f"{load}_reference"])
        ohm = layout.REFERENCE_OFFSET + layout.REFERENCE_SCALE * reference
        prts = layout.PRT_OFFSETS + layout.PRT_SCALES * np.median(constants[load], axis=0)
        span = readings[f"{load}_reference"][:, None] - zero
        resistance = ohm * (readings[load] - zero) / np.where(span != 0, span, np.nan)
        kelvin, notes = load_temperature(prt_temperature(resistance, prts), tolerance, load)
        faults += notes
        known = ~np.isnan(kelvin)
        if known.any():
            nearest = _nearest(time[known], middle)
            fresh = np.abs(time[known][nearest] - middle) < _STALE
            temperature[channels] = np.where(fresh, kelvin[known][nearest], np.nan)
    if bare := int(np.isnan(temperature).any(axis=0).sum()):
        faults.append(f"{bare} of {len(scan_time)} scans lack the temperature of a warm load")
    return temperature, faults


def _in_order(packets: Packets, apid: int) -> tuple[Integers, NDArray[np.void]]:
    """Return the times and records of one APID, each time once."""
    packets = packets[packets.apid == apid]
    time, first = np.unique(packets.time, return_index=True)
    return time, packets[first].records(layout.PACKETS[apid])


def _nearest(times: Integers, wanted: Integers) -> Integers:
    return ((times[1:] + times[:-1]) // 2).searchsorted(wanted)
