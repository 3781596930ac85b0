"""Calibration constants: the package's tables, and replacements for them from the settings.

A table of constants holds one table for each channel, as in ``channel_8 = {wavenumber = 899.5}``,
and may hold ``thermometers``: one polynomial from counts to kelvin each, lowest power first.
"""

import difflib
import math
import tomllib
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cache
from importlib.resources import files
from typing import Any

from calnoise.errors import SettingsError
from calnoise.instruments.platforms import platform_name

Table = Mapping[str, Any]
Ranges = Mapping[str, tuple[float, float]]
"""The lowest and the highest value that each constant of a channel can have."""

SPECIFICATIONS: Ranges = {
    "specified_nedt": (0.001, 100.0),
    "specified_nedn": (1e-6, 100.0),
    "specified_snr": (0.1, 1e4),
    "specified_counts": (0.001, 1e6),
}
"""The keys that any channel can have, which are also the names of variables of a product."""
SOLAR_RANGES: Ranges = {"reflectance_slope": (0.005, 1.0)}
"""The one constant of a solar channel, in % albedo a count. The AVHRR's are 0.02 to 0.2."""


@cache
def packaged(name: str) -> dict[str, Any]:
    """Return the content of one of this package's TOML files. Do not change it."""
    return tomllib.loads(files(__package__).joinpath(name).read_text(encoding="utf-8"))


def overlay(*tables: Table) -> dict[str, Any]:
    """Return the tables as one, in which each constant comes from the last table that has it."""
    joint: dict[str, Any] = {}
    for table in tables:
        for key, value in table.items():
            joint[key] = {**joint.get(key, {}), **value} if isinstance(value, Mapping) else value
    return joint


def replacements_of(platform: str, by_platform: Mapping[str, Table]) -> dict[str, Any]:
    """Return one platform's replacements, however the settings spell its name."""
    own = platform_name(platform)
    return overlay(*(table for name, table in by_platform.items() if platform_name(name) == own))


def names_in(table: Table) -> list[str]:
    """Return the dotted name of each constant in a table."""
    return [
        name
        for key, value in table.items()
        for name in ([f"{key}.{term}" for term in value] if isinstance(value, Mapping) else [key])
    ]


def without_specifications(by_platform: Table) -> dict[str, Any]:
    """Return the tables of some platforms without the channels that have only a specification."""

    def specification(own: Any) -> bool:
        return isinstance(own, Mapping) and bool(own) and own.keys() <= SPECIFICATIONS.keys()

    return {
        name: {key: own for key, own in table.items() if not specification(own)}
        if isinstance(table, Mapping)
        else table
        for name, table in by_platform.items()
    }


def platform_tables(
    where: str, by_platform: Table, platforms: Collection[str]
) -> Iterator[tuple[str, Any]]:
    """Yield the full name and the table of each platform, which must be one of ``platforms``.

    Without any ``platforms``, every name is taken.
    """
    for name, table in by_platform.items():
        if platforms and platform_name(name) not in platforms:
            check_name(where, name, platforms)
        yield f"{where}.{name}", table


def check_table(
    where: str, table: Any, channels: Collection[str], ranges: Ranges, thermometers: int = 0
) -> None:
    """Raise `SettingsError` for a misspelt name or an impossible value in one platform's table.

    ``where`` names the table, and ``thermometers`` is the number of polynomials that it may hold.
    """
    keys = [f"channel_{name}" for name in channels] + ["thermometers"] * bool(thermometers)
    for key, value in checked_items(where, table, keys):
        if key == "thermometers":
            rows = value if is_list(value, thermometers, thermometers) else [None]
            if not all(are_numbers(row, 2, 6) for row in rows):
                raise SettingsError(f"{where}.{key} must be {thermometers} lists of 2 to 6 numbers")
            continue
        every = {**SPECIFICATIONS, **ranges}
        for term, number in checked_items(f"{where}.{key}", value, every):
            check_number(f"{where}.{key}.{term}", number, every[term])


def check_number(where: str, number: Any, limits: tuple[float, float]) -> None:
    """Raise `SettingsError` unless a setting is a number within the limits."""
    low, high = limits
    if not (are_numbers([number], 1, 1) and low <= number <= high):
        raise SettingsError(f"{where} must be a number from {low:g} to {high:g}, not {number!r}")


def checked_items(where: str, table: Any, valid: Collection[str]) -> Iterable[tuple[str, Any]]:
    """Return the items of a table of the settings, whose keys must all be ``valid``."""
    if not isinstance(table, Mapping):
        raise SettingsError(f"{where} must be a table, not {table!r}")
    for key in table:
        check_name(where, key, valid)
    return table.items()


def check_name(where: str, key: str, valid: Collection[str]) -> None:
    """Raise `SettingsError`, naming the nearest valid key, unless ``key`` is one of them."""
    if key not in valid:
        closest = nearest(str(key), valid)
        raise SettingsError(f"unknown setting '{where}.{key}'; the nearest is '{closest}'")


def nearest(word: str, valid: Iterable[str]) -> str:
    """Return the valid name that is most like a misspelt one."""
    return max(valid, key=lambda v: difflib.SequenceMatcher(None, word.lower(), v.lower()).ratio())


def is_list(value: Any, fewest: int, most: int) -> bool:
    """Say whether a setting is a list of an allowed length."""
    return isinstance(value, list | tuple) and fewest <= len(value) <= most


def are_numbers(value: Any, fewest: int, most: int) -> bool:
    """Say whether a setting is a list of finite numbers, of an allowed length."""
    return is_list(value, fewest, most) and all(
        isinstance(x, int | float) and not isinstance(x, bool) and math.isfinite(x) for x in value
    )
