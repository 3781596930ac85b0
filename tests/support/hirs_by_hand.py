"""A HIRS level 1b file built field by field, with nothing from calnoise."""

import struct

import numpy as np

LENGTH = 4608
WORD_ORDER = (1, 17, 2, 3, 13, 4, 18, 11, 19, 7, 8, 20, 10, 14, 6, 5, 15, 12, 16, 9)
WAVENUMBERS = np.array([*np.linspace(670, 1530, 12), *np.linspace(2190, 2660, 7)]).round(2)
BAND_OFFSET, BAND_SLOPE = 0.05, 0.9998
THERMOMETER_COUNT = -2000
WARM_KELVIN = 288.0  # 301 K + 0.0065 K for each count.
SPACE_LEVELS = -600 + 150 * np.arange(20)
CONTRASTS = 700 + 60 * np.arange(20)


def planck(kelvin):
    """Return the radiance of channels 1 to 19."""
    effective = BAND_OFFSET + BAND_SLOPE * kelvin
    return 1.191042e-5 * WAVENUMBERS**3 / np.expm1(1.438777 * WAVENUMBERS / effective)


def counts(cycles, noise=2.0, drift=0.0, seed=0):
    """Return (view, channel, cycle, position), whose level jumps by ``drift`` between cycles."""
    rng = np.random.default_rng(seed)
    levels = np.stack([SPACE_LEVELS, SPACE_LEVELS - CONTRASTS])[:, :, None, None]
    levels = levels + rng.normal(0, drift, (1, 20, cycles, 1))
    values = np.rint(levels + rng.normal(0, noise, (2, 20, cycles, 56))).astype(int)
    values[0, :, :, :8] -= 900  # The mirror is still on its way to space.
    return values


def level1b(values, *, spacecraft=8, order=">", earth_lines=1, skip=()):
    """Return the file. Only ``earth_lines`` of a cycle's 38 are in it, and no line of ``skip``."""
    header = bytearray(LENGTH)
    struct.pack_into(order + "H", header, 14, 1)
    struct.pack_into(order + "HHH", header, 72, spacecraft, 308, 5)
    for channel, wavenumber in enumerate(WAVENUMBERS):
        terms = wavenumber * (1e6 if channel < 12 else 1e5), BAND_OFFSET * 1e6, BAND_SLOPE * 1e6
        struct.pack_into(order + "3i", header, 520 + 12 * channel, *map(round, terms))
    if spacecraft not in (2, 4, 6):
        for thermometer in range(5):
            struct.pack_into(order + "2i", header, 1240 + 24 * thermometer, 301_000_000, 6_500_000)
    records = [
        _line(40 * cycle + place, values[:, :, cycle], order)
        for cycle in range(values.shape[2])
        for place in range(2 + earth_lines)
        if 40 * cycle + place not in skip
    ]
    struct.pack_into(order + "H", header, 128, len(records))
    return header + b"".join(records)


def _line(index, values, order):
    record, place = bytearray(LENGTH), index % 40
    struct.pack_into(order + "HHHhI", record, 0, index + 1, 2012, 60, 0, 3_600_000 + 6400 * index)
    struct.pack_into(order + "H", record, 18, {0: 1, 1: 3}.get(place, 0))
    elements = np.zeros((64, 24), order + "u2")
    slots = np.array(WORD_ORDER) - 1
    elements[:56, 0] = {0: 68, 1: 156}.get(place, 1) << 8
    elements[:56, 2:22] = values[min(place, 1), slots].T + 4096
    elements[58, 2:22] = elements[59, 12:17] = THERMOMETER_COUNT % 65536
    record[1456 : 1456 + elements.nbytes] = elements.tobytes()
    if place == 1:
        space, warm = values[:, :19, 8:].mean(-1)
        slope = planck(WARM_KELVIN) / (warm - space)
        for channel in range(19):
            terms = 0, round(slope[channel] * 1e9), round(-slope[channel] * space[channel] * 1e6)
            struct.pack_into(order + "3i", record, 156 + 12 * WORD_ORDER.index(channel + 1), *terms)
    return record
