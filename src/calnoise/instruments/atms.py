"""The Advanced Technology Microwave Sounder, on Suomi NPP, NOAA-20 and NOAA-21."""

import re

import numpy as np

from calnoise.instruments.base import Floats
from calnoise.instruments.sounder import Sounder

CHANNELS = tuple(str(number) for number in range(1, 23))
SCAN_PERIOD = 8 / 3
"""Seconds."""
ORBIT_PERIOD = 6090.0
"""Seconds; the three satellites share one orbit."""
LOAD_CHANNELS = {"KAV": slice(0, 15), "WG": slice(15, 22)}
"""The channels that view each warm load, counted from 0."""
MOON_LIMITS = np.repeat([6.6, 3.3, 1.9], [2, 14, 6])
"""Degrees from a space sample within which the Moon adds over 0.02 K, for each channel.

Calculated for Gaussian beams of 5.2, 2.2 and 1.1 degrees, and a disc of 0.52 degrees at 250 K.
"""

PLATFORMS = {
    "Suomi-NPP": ("NPP", 157),
    "NOAA-20": ("J01", 159),
    "NOAA-21": ("J02", 177),
}
"""Each platform's short name in RDR files, and its spacecraft number in level-0 file names."""
_SPELLINGS = {
    "Suomi-NPP": "(suomi|s)?npp",
    "NOAA-20": "(noaa|n)[-_ ]?20|j0?1|jpss[-_ ]?1",
    "NOAA-21": "(noaa|n)[-_ ]?21|j0?2|jpss[-_ ]?2",
}


class Atms(Sounder):
    """Twenty-two channels, each with four space and four warm samples a scan."""

    constants_file = "atms.toml"
    constants_source = (
        "load temperatures from the input; cold space at 2.73 K; "
        "specified NEDT from NOAA's MiRS sensor page"
    )


def platform_in(text: str) -> str | None:
    """Return the one platform that a name such as ``j01`` or ``P1570515ATMS...PDS`` tells."""
    found = [
        platform
        for platform, (_, number) in PLATFORMS.items()
        if re.search(
            rf"(?<![a-z0-9])(p{number}\d{{4}}|({_SPELLINGS[platform]})(?![a-z0-9]))", text.lower()
        )
    ]
    return found[0] if len(found) == 1 else None


def prt_resistance(kelvin: Floats, constants: Floats) -> Floats:
    """Return a platinum thermometer's resistance in ohm, by the Callendar-Van Dusen equation.

    R = R0 [1 + alpha (t - delta (x - 1) x - beta (x - 1) x³)], with t in Celsius and x = t / 100.
    ATMS keeps the beta term above 0 Celsius too. ``constants`` is (thermometer, 4): R0, alpha,
    delta and beta.
    """
    r0, alpha, delta, beta = constants.T
    celsius = kelvin - 273.15
    x = celsius / 100
    return r0 * (1 + alpha * (celsius - (x - 1) * x * (delta + beta * x * x)))


def prt_temperature(resistance: Floats, constants: Floats) -> Floats:
    """Invert `prt_resistance`: K from ohm, both (scan, thermometer); NaN where it has no root."""
    r0, alpha, delta, beta = constants.T
    with np.errstate(all="ignore"):
        kelvin = 273.15 + (resistance / r0 - 1) / alpha
        for _ in range(3):  # Newton's steps; the first guess is within 1 K.
            x = (kelvin - 273.15) / 100
            slope = r0 * alpha * (1 - (delta * (2 * x - 1) + beta * (4 * x - 3) * x * x) / 100)
            step = (prt_resistance(kelvin, constants) - resistance) / slope
            kelvin = kelvin - step
        return np.where(np.abs(step) < 1e-3, kelvin, np.nan)
