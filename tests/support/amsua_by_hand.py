"""An AMSU-A level 1b file built field by field, with nothing from calnoise."""

import struct

import numpy as np

LOADS = {"A1-1": 290.0, "A1-2": 293.0, "A2": 301.0}


def counts(view, scans):
    """Return (channel, scan, sample); every sample has a count of its own."""
    channel, scan, sample = np.ix_(range(1, 16), range(scans), range(2))
    return 10_000 + 4000 * view + 200 * channel + 2 * scan + sample


def level1b(scans=6, spacecraft=12, header_records=1, order=">"):
    header = bytearray(2560 * header_records)
    struct.pack_into("3s", header, 0, b"NSS")
    struct.pack_into(f"{order}H", header, 14, header_records)
    struct.pack_into(f"{order}HHH", header, 72, spacecraft, 0, 10)
    struct.pack_into(f"{order}H", header, 144, scans)
    cubic = (250 * 10**4, 10**6, 10**8, 10**8)  # 10,000 counts give 250 + 10 + 1 + 1 K.
    records = [bytearray(2560) for _ in range(scans)]
    for load, table, place, numbers in (
        ("A1-1", 976, 1984, range(35, 40)),
        ("A1-2", 976, 1984, range(40, 45)),
        ("A2", 1920, 2444, range(12, 19)),
    ):
        for n in numbers:
            constant = cubic[0] + round((LOADS[load] - 262) * 10**4)
            struct.pack_into(f"{order}4i", header, table + 16 * n, constant, *cubic[1:])
            for record in records:
                struct.pack_into(f"{order}H", record, place + 2 * n, 10_000)
    for scan, record in enumerate(records):
        struct.pack_into(f"{order}HHHhI", record, 0, scan + 1, 2012, 60, 0, 3_600_000 + 8000 * scan)
        for view, (a1, a2) in enumerate([(1924, 2432), (2076, 2484)]):
            values = counts(view, scans)[:, scan].T
            struct.pack_into(f"{order}26H", record, a1 + 8, *values[:, 2:].ravel())
            struct.pack_into(f"{order}4H", record, a2 + 4, *values[:, :2].ravel())
    return header + b"".join(records)
