"""Where the Sun stands, by the Astronomical Almanac's short formulae: good to 0.02 degree."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calnoise.instruments.base import Floats

_EPOCH = np.datetime64("2000-01-01T12:00", "s")


def solar_zenith_angle(
    time: NDArray[np.datetime64], latitude: ArrayLike, longitude: ArrayLike
) -> Floats:
    """Return the Sun's angle from the zenith, without refraction. All angles are in degrees."""
    days = (time - _EPOCH) / np.timedelta64(1, "D")
    anomaly = np.radians(357.528 + 0.9856003 * days)
    mean_longitude = 280.460 + 0.9856474 * days
    ecliptic = np.radians(mean_longitude + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity = np.radians(23.439 - 4e-7 * days)
    right_ascension = np.arctan2(np.cos(obliquity) * np.sin(ecliptic), np.cos(ecliptic))
    declination = np.arcsin(np.sin(obliquity) * np.sin(ecliptic))
    hour_angle = np.radians(mean_longitude + 360 * days + np.asarray(longitude)) - right_ascension
    north = np.radians(np.asarray(latitude, np.float64))
    cosine = np.sin(north) * np.sin(declination)
    cosine += np.cos(north) * np.cos(declination) * np.cos(hour_angle)
    return np.degrees(np.arccos(np.clip(cosine, -1, 1)))
