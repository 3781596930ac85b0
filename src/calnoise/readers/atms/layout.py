"""The binary records of ATMS packets and of the RDR container, for readers and simulator alike.

The packets follow the JPSS Common Data Format Control Book, 474-00001-07-01, section 4.2.
"""

from typing import Any

import numpy as np

SCIENCE, DIAGNOSTIC, THERMOMETERS, CALIBRATION, HEALTH = 528, 536, 530, 515, 531
"""The APIDs. 536 replaces 528 while the antenna stares or is sampled all the way round."""

PACKETS_A_SCAN = 104
SPACE_POSITION, WARM_POSITION, SAMPLES = 96, 100, 4
"""Where the two bursts begin among a scan's packets, and their length."""
SAMPLE_MICROSECONDS = 18_018
START_OF_SCAN = 0x8000
"""The bit of a science packet's status that marks the first Earth view."""
ERROR_BITS = 0x3F00
"""The bits of that status for errors of the time, and of the scan drive's data or position.

The format book does not define them. They are as the L1A product describes its copy of the byte.
"""
SEQUENCE_MODULUS = 1 << 14
ANGLE_COUNTS = 65536 / 360
"""Counts a degree."""

COLLECTION = "ATMS-SCIENCE-RDR"
SIMULATED_MARK = b"SIMULATED BY CALNOISE"
"""What the simulator writes into calibration words that no reader needs."""


def packet(length: int, **fields: tuple[int, Any]) -> np.dtype:
    """Return the record of a packet: its headers, and further fields as (offset, format)."""
    fields = {
        "identifier": (0, ">u2"),
        "sequence": (2, ">u2"),
        "length": (4, ">u2"),
        "day": (6, ">u2"),
        "millisecond": (8, ">u4"),
        "microsecond": (12, ">u2"),
    } | fields
    offsets, formats = zip(*fields.values(), strict=True)
    return np.dtype(
        {"names": list(fields), "offsets": offsets, "formats": formats, "itemsize": length}
    )


_SCIENCE = packet(62, angle=(14, ">u2"), status=(16, ">u2"), counts=(18, "(22,)>u2"))
PACKETS = {
    SCIENCE: _SCIENCE,
    DIAGNOSTIC: _SCIENCE,
    THERMOMETERS: packet(
        48,
        KAV=(14, "(8,)>u2"),
        KAV_reference=(30, ">u2"),
        WG=(32, "(7,)>u2"),
        WG_reference=(46, ">u2"),
    ),
    CALIBRATION: packet(
        444,
        KAV_reference=(14, ">u2"),
        WG_reference=(16, ">u2"),
        KAV=(18, "(8,4)>u2"),
        WG=(82, "(7,4)>u2"),
        mark=(400, f"S{len(SIMULATED_MARK)}"),
    ),
    HEALTH: packet(162, zero=(104, ">u2")),
}

IS_SAMPLE = np.isin(np.arange(2048), [SCIENCE, DIAGNOSTIC])
"""By APID, whether a packet holds a sample of the channels, and not housekeeping."""

REFERENCE_OFFSET, REFERENCE_SCALE = 2300.0, 0.006
"""A reference resistor in ohm is offset + scale x its calibration word."""
PRT_OFFSETS = np.array([1900.0, 0.002, 0.0, -2.0])
PRT_SCALES = np.array([0.003, 5e-8, 5e-5, 6e-5])
"""The same for a thermometer's R0, alpha, delta and beta."""

GRANULE_HEADER = np.dtype(
    [
        ("satellite", "S4"),
        ("sensor", "S16"),
        ("type", "S16"),
        ("apid_count", ">u4"),
        ("apid_offset", ">u4"),
        ("tracker_offset", ">u4"),
        ("storage_offset", ">u4"),
        ("storage_used", ">u4"),
        ("start", ">i8"),
        ("end", ">i8"),
    ]
)
APID_ENTRY = np.dtype(
    [("name", "S16"), ("apid", ">u4"), ("first", ">u4"), ("reserved", ">u4"), ("received", ">u4")]
)
TRACKER = np.dtype(
    [("time", ">i8"), ("sequence", ">i4"), ("size", ">i4"), ("offset", ">i4"), ("fill", ">i4")]
)
