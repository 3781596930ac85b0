"""MHS and AMSU-B level 1b files built field by field, with nothing from calnoise."""

import struct

import numpy as np

LENGTH = 3072
GHZ = {
    "MHS": np.array([89.0, 157.0, 183.311, 183.311, 190.311]),
    "AMSU-B": np.array([89.0, 150.0, 183.31, 183.31, 183.31]),
}
WARM_KELVIN = 287.286
SPACE_LEVELS = 12_000 + 1500 * np.arange(5)
CONTRASTS = 14_000 + 2000 * np.arange(5)


def planck(instrument, kelvin):
    wavenumber = GHZ[instrument] / 29.9792458
    return 1.191042e-5 * wavenumber**3 / np.expm1(1.438777 * wavenumber / kelvin)


def gain(instrument):
    """Return counts per kelvin at the warm target."""
    slope = planck(instrument, WARM_KELVIN + 0.5) - planck(instrument, WARM_KELVIN - 0.5)
    return CONTRASTS * slope / (planck(instrument, WARM_KELVIN) - planck(instrument, 2.73))


def counts(scans, noise=30.0, seed=0):
    """Return (view, channel, scan, sample), on a level that swings once in 2280 scans."""
    swing = 200 * np.sin(2 * np.pi * np.arange(scans) / 2280)
    levels = np.stack([SPACE_LEVELS, SPACE_LEVELS + CONTRASTS])[:, :, None] + swing
    drawn = np.random.default_rng(seed).normal(0, noise, (2, 5, scans, 4))
    return np.rint(levels[..., None] + drawn).astype(int)


def level1b(instrument, values, *, order=">", skip=()):
    """Return the file, without the scans in ``skip``."""
    scans = [scan for scan in range(values.shape[2]) if scan not in skip]
    header = bytearray(LENGTH)
    struct.pack_into(order + "H", header, 14, 1)
    struct.pack_into(order + "H", header, 132, len(scans))
    bands = [term for ghz in GHZ[instrument] for term in (round(ghz / 29.9792458e-6), 0, 10**6)]
    if instrument == "MHS":
        struct.pack_into(order + "HHH", header, 72, 8, 2, 12)
        struct.pack_into(order + "15i", header, 416, *bands)
        # Side B has NOAA-19's constants, as SatDump lists them for side A; side A has none.
        struct.pack_into(order + "20i", header, 752, *(26479220, 2381473, 7897082, 6277443) * 5)
        struct.pack_into(order + "3i", header, 872, 1179880, 952890, 806020)
    else:
        struct.pack_into(order + "HHH", header, 72, 2, 0, 11)
        struct.pack_into(order + "15i", header, 324, *bands)
        # 20,000 counts give 265 + 20 + 2.2 + 0.08 K.
        struct.pack_into(order + "28h", header, 560, *(26500, 10000, 5500, 10000) * 7)
    return header + b"".join(_line(instrument, scan, values[:, :, scan], order) for scan in scans)


def _line(instrument, scan, values, order):
    record = bytearray(LENGTH)
    ms = 3_600_000 + round(scan * 8000 / 3)
    struct.pack_into(order + "HHHhI", record, 0, scan + 1, 2012, 60, 0, ms)
    space, warm = values.mean(-1)
    cold = planck(instrument, 2.73)
    slope = (planck(instrument, WARM_KELVIN) - cold) / (warm - space)
    terms = np.stack([0 * slope, slope * 1e10, (cold - slope * space) * 1e6], 1)
    struct.pack_into(order + "15i", record, 60, *np.rint(terms).astype(int).ravel())
    for view, start in enumerate((2568, 2616)):
        for sample in range(4):
            position = 20_000 * (view + 1) + sample
            struct.pack_into(
                order + "6H", record, start + 12 * sample, position, *values[view, :, sample]
            )
    if instrument == "MHS":
        record[22], record[2686] = 3, 8
        struct.pack_into(order + "8H", record, 2750, *[39_000] * 5, 50_000, 30_000, 17_000)
        struct.pack_into(order + "5I", record, 2768, *[round(WARM_KELVIN * 1000)] * 5)
    else:
        struct.pack_into(order + "H", record, 2682, 4)
        struct.pack_into(order + "7H", record, 2700, *[20_000] * 7)
    return record
