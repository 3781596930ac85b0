"""What is known of each instrument: channels, thermometers, counts to kelvin."""

import difflib
import json
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

from calnoise.config import Calibration
from calnoise.errors import InputError, SettingsError
from calnoise.instruments.base import Instrument
from calnoise.instruments.constants import check_name, check_table, nearest, without_specifications
from calnoise.instruments.platforms import life_of, platform_name
from calnoise.instruments.specifications import check_specifications

__all__ = ["Instrument", "find_instrument"]

_KNOWN = {
    "AVHRR": ("avhrr", "Avhrr"),
    "ATMS": ("atms", "Atms"),
    "AMSU-A": ("amsua", "AmsuA"),
    "AMSU-B": ("amsub", "AmsuB"),
    "HIRS": ("hirs", "Hirs"),
    "MHS": ("mhs", "Mhs"),
}
"""The module and the class of each instrument."""
_WITHOUT_A_NAME = "AVHRR"
"""The instrument of replacement constants that are keyed by platform alone."""
_SETTING = "calibration.constants"
_MISSPELT = 0.75  # The likeness of two names: AMSU and AMSU-A have 0.8, MSU and AMSU-A 0.67.


def instrument_class(name: str) -> type[Instrument]:
    """Return the class of that name (``AVHRR/3`` is ``AVHRR``), or the generic one."""
    if home := _KNOWN.get(family(name)):
        return getattr(import_module(f"{__name__}.{home[0]}"), home[1])
    return Instrument


def find_instrument(
    name: str, platform: str, channels: Sequence[str], scan_period: float, settings: Calibration
) -> Instrument:
    """Return the instrument of that name on one platform."""
    return instrument_class(name)(platform, channels, scan_period, own_settings(name, settings))


def instrument_of(
    attrs: Mapping[Any, Any], channels: Sequence[str], settings: Calibration
) -> Instrument:
    """Return the instrument of a burst dataset, with any constants that its attributes bring."""
    name, platform = attrs["instrument"], attrs["platform"]
    instrument = find_instrument(name, platform, channels, attrs["scan_period"], settings)
    if "instrument_constants" in attrs:
        try:
            given = json.loads(str(attrs["instrument_constants"]))
            instrument.check_constants("instrument_constants", {platform: given})
        except ValueError as error:
            reason = f"its attribute 'instrument_constants' cannot be used: {error}"
            raise InputError(str(attrs.get("input_name", "burst dataset")), reason) from None
        instrument.adopt_constants(given)
    return instrument


def own_settings(name: str, settings: Calibration) -> Calibration:
    """Return the settings as one instrument sees them: with its own replacements, by platform."""
    if not settings.constants:
        return settings
    return settings.model_copy(update={"constants": replacements(settings).get(family(name), {})})


def replacements(settings: Calibration) -> dict[str, dict[str, Any]]:
    """Return the replacement constants by instrument and platform, or raise `SettingsError`."""
    found: dict[str, dict[str, Any]] = {}
    for key, table in settings.constants.items():
        if family(key) in _KNOWN:
            name, where, by_platform = family(key), f"{_SETTING}.{key}", table
        elif _holds_platforms(table):
            name, where, by_platform = family(key), f"{_SETTING}.{key}", table
            _check_without_a_class(key, table)
        else:
            name, where, by_platform = _WITHOUT_A_NAME, _SETTING, {key: table}
        instrument_class(name).check_constants(where, without_specifications(by_platform))
        check_specifications(instrument_class(name), where, by_platform)
        if twice := found.setdefault(name, {}).keys() & by_platform.keys():
            raise SettingsError(f"{_SETTING} has two tables for the {name} of {min(twice)}")
        found[name] |= by_platform
    return found


def _holds_platforms(table: Mapping[str, Any]) -> bool:
    """Say whether a table is an instrument's. The other kind holds an AVHRR's channels."""
    return any(
        life_of(platform_name(key)) != life_of("")
        or (isinstance(own, Mapping) and any(isinstance(one, Mapping) for one in own.values()))
        for key, own in table.items()
    )


def _check_without_a_class(name: str, by_platform: Mapping[str, Any]) -> None:
    """An unknown instrument has only specifications. A known one's misspelt name is refused."""
    like = nearest(name, _KNOWN)
    alike = difflib.SequenceMatcher(None, family(name), like).ratio() >= _MISSPELT
    carriers = instrument_class(like).platforms
    if alike and any(not carriers or platform_name(one) in carriers for one in by_platform):
        check_name(_SETTING, name, _KNOWN)
    for platform, table in by_platform.items():
        keys = table if isinstance(table, Mapping) else ()
        channels = [str(key).removeprefix("channel_") for key in keys]
        check_table(f"{_SETTING}.{name}.{platform}", table, channels, {})


def known_family(name: str) -> str:
    """Return the instrument that another program's name means, such as ``avhrr-3``; else ""."""
    letters = "".join(filter(str.isalpha, name)).upper()
    return next((known for known in _KNOWN if known.replace("-", "") == letters), "")


def family(name: str) -> str:
    """Return the name under which the settings know an instrument."""
    return name.upper().partition("/")[0]
