"""The temperatures of the two ATMS warm loads, from the readings of their thermometers."""

import numpy as np
from numpy.typing import NDArray

from calnoise._medians import window_median
from calnoise.instruments.atms import CHANNELS, LOAD_CHANNELS, prt_temperature
from calnoise.instruments.base import Floats
from calnoise.instruments.sounder import load_temperature
from calnoise.readers.atms import layout
from calnoise.readers.atms.ccsds import Integers, Packets
from calnoise.readers.atms.views import PERIOD

_NEEDED = {
    layout.THERMOMETERS: "thermometer",
    layout.CALIBRATION: "calibration",
    layout.HEALTH: "health",
}
_STALE = 3 * PERIOD  # A neighbour's reading stands in for a lost one up to this far away.


def warm_temperature(
    packets: Packets, scan_time: Integers, tolerance: float
) -> tuple[Floats, list[str]]:
    """Return K on (scan, channel), all NaN if a kind of packet is missing; and the faults."""
    found = {apid: _in_order(packets, apid) for apid in _NEEDED}
    if missing := [f"{_NEEDED[apid]} (APID {apid})" for apid in found if not len(found[apid][0])]:
        fault = f"there are no {' or '.join(missing)} packets, so results are in counts only"
        return np.full((len(scan_time), len(CHANNELS)), np.nan), [fault]
    time, readings = found[layout.THERMOMETERS]
    constants = found[layout.CALIBRATION][1]
    health_time, health = found[layout.HEALTH]
    zero = window_median(health["zero"].astype(float), 3, 3)[_nearest(health_time, time), None]
    kelvin = {}
    for load in LOAD_CHANNELS:
        # The constants are sent again and again; their median is proof against bit errors.
        reference = np.median(constants[f"{load}_reference"])
        ohm = layout.REFERENCE_OFFSET + layout.REFERENCE_SCALE * reference
        prts = layout.PRT_OFFSETS + layout.PRT_SCALES * np.median(constants[load], axis=0)
        span = readings[f"{load}_reference"][:, None] - zero
        resistance = ohm * (readings[load] - zero) / np.where(span != 0, span, np.nan)
        kelvin[load] = prt_temperature(resistance, prts)
    return scan_temperatures(kelvin, time, scan_time, tolerance)


def scan_temperatures(
    readings: dict[str, Floats], time: Integers, scan_time: Integers, tolerance: float
) -> tuple[Floats, list[str]]:
    """Return K on (scan, channel) and the faults, from each load's K on (``time``, thermometer)."""
    # Aim just short of the middle: a reading stamped with a scan's start then belongs to that scan.
    middle = scan_time + int(PERIOD - layout.SAMPLE_MICROSECONDS) // 2
    temperature = np.full((len(scan_time), len(CHANNELS)), np.nan)
    faults = []
    for load, channels in LOAD_CHANNELS.items():
        kelvin, notes = load_temperature(readings[load], tolerance, load)
        faults += notes
        known = ~np.isnan(kelvin)
        if known.any():
            nearest = _nearest(time[known], middle)
            fresh = np.abs(time[known][nearest] - middle) < _STALE
            temperature[:, channels] = np.where(fresh, kelvin[known][nearest], np.nan)[:, None]
    if bare := int(np.isnan(temperature).any(axis=1).sum()):
        faults.append(f"{bare} of {len(scan_time)} scans lack the temperature of a warm load")
    return temperature, faults


def _in_order(packets: Packets, apid: int) -> tuple[Integers, NDArray[np.void]]:
    """Return the times and records of one APID, each time once."""
    packets = packets[packets.apid == apid]
    time, first = np.unique(packets.time, return_index=True)
    return time, packets[first].records(layout.PACKETS[apid])


def _nearest(times: Integers, wanted: Integers) -> Integers:
    return ((times[1:] + times[:-1]) // 2).searchsorted(wanted)
