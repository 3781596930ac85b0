"""The Microwave Humidity Sounder, on NOAA-18, NOAA-19 and Metop."""

from calnoise.instruments.sounder import HumiditySounder

CHANNELS = ("H1", "H2", "H3", "H4", "H5")
SCAN_PERIOD = 8 / 3
"""Seconds."""


class Mhs(HumiditySounder):
    """Five channels, each with four space and four warm samples a scan."""

    platforms = ("NOAA-18", "NOAA-19", "Metop-A", "Metop-B", "Metop-C")
    constants_file = "mhs.toml"

    @classmethod
    def usual_name(cls, channel: str) -> str:
        """satpy calls the channels ``1`` to ``5``."""
        return f"H{channel}" if f"H{channel}" in CHANNELS else channel
