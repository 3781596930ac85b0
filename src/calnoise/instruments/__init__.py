"""What is known of each instrument: channels, thermometers, counts to kelvin."""

from collections.abc import Sequence
from importlib import import_module

from calnoise.config import Calibration
from calnoise.instruments.base import Instrument

__all__ = ["Instrument", "find_instrument"]

_KNOWN = {"AVHRR": ("avhrr", "Avhrr"), "ATMS": ("atms", "Atms"), "AMSU-A": ("amsua", "AmsuA")}


def instrument_class(name: str) -> type[Instrument]:
    """Return the class of that name (``AVHRR/3`` is ``AVHRR``), or the generic one."""
    if home := _KNOWN.get(name.upper().partition("/")[0]):
        return getattr(import_module(f"{__name__}.{home[0]}"), home[1])
    return Instrument


def find_instrument(
    name: str, platform: str, channels: Sequence[str], scan_period: float, settings: Calibration
) -> Instrument:
    """Return the instrument of that name on one platform."""
    return instrument_class(name)(platform, channels, scan_period, settings)
