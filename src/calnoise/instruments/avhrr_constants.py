"""The AVHRR's calibration constants: the built-in table, and replacements from the settings."""

from collections.abc import Mapping
from typing import Any

from calnoise.errors import SettingsError
from calnoise.instruments import constants
from calnoise.instruments.constants import are_numbers, check_name, is_list
from calnoise.instruments.platforms import platform_name

CHANNEL_KEYS = ("wavenumber", "band_offset", "band_slope", "space_radiance", "nonlinearity")
SOLAR = ("1", "2", "3a")
SLOPE_RANGE = constants.SOLAR_RANGES["reflectance_slope"]
_SOLAR_CHANNELS = tuple(f"channel_{name}" for name in SOLAR)
_CHANNELS = ("channel_3b", "channel_4", "channel_5")
_KEYS = ("thermometers", *_SOLAR_CHANNELS, *_CHANNELS)


def built_in() -> dict[str, dict[str, Any]]:
    """Return the constants of every platform. Do not change them."""
    return constants.packaged("avhrr.toml")


def constants_for(
    platform: str, replacements: Mapping[str, Mapping[str, Any]]
) -> tuple[dict[str, Any], list[str]]:
    """Return a platform's constants, and the names of those that the settings replaced."""
    check_replacements(constants.without_specifications(replacements))
    replaced = constants.replacements_of(platform, replacements)
    return constants.overlay(built_in().get(platform, {}), replaced), constants.names_in(replaced)


def check_replacements(
    replacements: Mapping[str, Any], setting: str = "calibration.constants"
) -> None:
    """Raise `SettingsError` for a misspelt name or a value of the wrong shape."""
    for name, table in replacements.items():
        where = f"{setting}.{name}"
        items = constants.checked_items(where, table, _KEYS)
        known = built_in().get(platform_name(name), {})
        if not known and "thermometers" not in table:
            raise SettingsError(
                f"{where}: no AVHRR platform has this name; the nearest is "
                f"'{constants.nearest(name, built_in())}'. A new platform needs every constant"
            )
        for key, value in items:
            if key in _SOLAR_CHANNELS:
                constants.check_table(where, {key: value}, SOLAR, constants.SOLAR_RANGES)
            elif key != "thermometers":
                _check_channel(f"{where}.{key}", value, complete=key not in known)
            elif not (is_list(value, 4, 4) and all(are_numbers(row, 2, 6) for row in value)):
                raise SettingsError(f"{where}.{key} must be four lists of 2 to 6 numbers")


def _check_channel(where: str, table: Any, complete: bool) -> None:
    if not isinstance(table, Mapping):
        raise SettingsError(f"{where} must be a table with some of {', '.join(CHANNEL_KEYS)}")
    for key, value in table.items():
        check_name(where, key, (*CHANNEL_KEYS, *constants.SPECIFICATIONS))
        if key == "nonlinearity":
            if not are_numbers(value, 3, 3):
                raise SettingsError(f"{where}.{key} must be three numbers: b0, b1, b2")
        elif not are_numbers([value], 1, 1):
            raise SettingsError(f"{where}.{key} must be a number, not {value!r}")
    if not 500 <= table.get("wavenumber", 1000) <= 5000:
        raise SettingsError(f"{where}.wavenumber must be in cm-1, from 500 to 5000")
    if not 0.5 <= table.get("band_slope", 1) <= 2:
        raise SettingsError(f"{where}.band_slope must be near 1")
    if complete and (missing := [key for key in CHANNEL_KEYS if key not in table]):
        raise SettingsError(f"{where} has no built-in values, so it needs {', '.join(missing)}")
