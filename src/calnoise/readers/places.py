"""The point below the satellite, and the Sun there, from the located points of level 1b.

A record locates several points across its scan. The middle one stands for the point below; of an
even number it is the later of the two, which is half a field of view away.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Places = dict[str, NDArray[np.float32]]
"""The arguments of `make_bursts` that a file has values for."""

KLM_UNLOCATED, POD_UNLOCATED = 1 << 27, 1 << 26
"""The bit of a record's quality word by which NOAA says that it has no position."""
POD_STEPS = 128
"""A degree of latitude or longitude has so many in the POD formats."""


def klm_fields(points: int, angles: int, positions: int) -> dict[str, tuple[int, Any]]:
    """Return the offset and type of the middle point's fields, from the offsets of all points'."""
    middle = points // 2
    return {"sun": (angles + 6 * middle, "i2"), "position": (positions + 8 * middle, "(2,)i4")}


def from_klm(records: NDArray[np.void], quality: NDArray[np.uint32]) -> Places:
    """Return the places of records that have the `klm_fields`."""
    sun = records["sun"].astype(np.float32) / np.float32(100)
    return in_degrees(records["position"], 10_000, quality & KLM_UNLOCATED != 0, sun)


def in_degrees(
    position: NDArray[np.integer],
    steps: int,
    unlocated: NDArray[np.bool_] | bool = False,
    sun: NDArray[np.float32] | None = None,
) -> Places:
    """Return the places of a (scan, 2) latitude and longitude that have ``steps`` to a degree.

    A scan gets NaN if it is ``unlocated``, holds only zeros, or lies off the globe.
    """
    north, east = (position[:, at].astype(np.float32) / np.float32(steps) for at in (0, 1))
    lost = unlocated | ((north == 0) & (east == 0)) | (np.abs(north) > 90) | (np.abs(east) > 180)
    places = {"latitude": north, "longitude": east}
    if sun is not None:
        sun[(sun <= 0) | (sun > 180)] = np.nan
        places["solar_zenith_angle"] = sun
    if lost.any():
        for values in places.values():
            values[lost] = np.nan
    return {} if lost.all() else places
