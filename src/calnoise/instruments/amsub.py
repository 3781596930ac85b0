"""The Advanced Microwave Sounding Unit-B, on NOAA-15 to NOAA-17."""

from calnoise.instruments.sounder import HumiditySounder

CHANNELS = ("16", "17", "18", "19", "20")
SCAN_PERIOD = 8 / 3
"""Seconds."""


class AmsuB(HumiditySounder):
    """Five channels, each with four space and four warm samples a scan."""

    platforms = ("NOAA-15", "NOAA-16", "NOAA-17")
    constants_file = "amsub.toml"
