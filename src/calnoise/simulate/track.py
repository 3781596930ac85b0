"""The ground track of a simulated satellite, on a circular orbit that keeps pace with the Sun."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from calnoise.instruments.base import Floats
from calnoise.instruments.sun import solar_zenith_angle

_INCLINATION = np.radians(98.7)
_LOCAL_HOUR = 14.0  # At which the satellite crosses the equator northwards.


def ground_track(time: NDArray[np.datetime64], seconds: Floats, period: float) -> dict[str, Any]:
    """Return the arguments of `make_bursts` that place each scan.

    ``seconds`` count from a northward crossing of the equator, and an orbit takes ``period``.
    """
    angle = 2 * np.pi * seconds / period
    north = np.degrees(np.arcsin(np.sin(_INCLINATION) * np.sin(angle)))
    from_node = np.degrees(np.arctan2(np.cos(_INCLINATION) * np.sin(angle), np.cos(angle)))
    hour = (time - time.astype("M8[D]")) / np.timedelta64(1, "h")
    east = (15 * (_LOCAL_HOUR - hour) + from_node + 180) % 360 - 180
    sun = solar_zenith_angle(time, north, east)
    return {"latitude": north, "longitude": east, "solar_zenith_angle": sun}
