"""Which products belong together, and the attributes of what is made of them."""

import json
from collections.abc import Collection, Iterable, Mapping
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from calnoise._version import __version__
from calnoise.config import Config
from calnoise.errors import InputError
from calnoise.instruments import Instrument, instrument_class
from calnoise.product.files import read_record
from calnoise.product.older import EARLIEST, upgrade
from calnoise.product.record import Record

NOT_WHOLE = "is not the whole product of an orbit"
_OF_ONE_FILE = {"input_name", "input_id", "faults", "time_doubted", "date_created"}
_NEEDED = ("platform", "instrument", "scan_period", "headline", "settings")
_DIFFERING = "The orbits were processed with different "
_ONLY_FOR_READING = {"platform", "year"}


class Mission(NamedTuple):
    """One instrument on one platform. Simulated data are a mission of their own."""

    platform: str
    instrument: str
    simulated: bool

    def __str__(self) -> str:
        return f"{'simulated ' * self.simulated}{self.platform} {self.instrument}"


def stated_scene(attrs: dict[str, Any]) -> str:
    """Return a sentence on the scene that a product's NEDT holds for, if it depends on that."""
    instrument = instrument_class(attrs["instrument"])
    if instrument.linear_in_temperature or instrument is Instrument:
        return ""
    scene = json.loads(attrs.get("settings", "{}")).get("calibration", {}).get("scene_temperature")
    return f"The NEDT is for a scene of {scene:g} K." if scene else ""


def mission_of(attrs: dict[str, Any]) -> Mission:
    """Return the mission that a product's attributes name."""
    return Mission(attrs["platform"], attrs["instrument"], attrs.get("simulated") == "true")


def recipe_of(attrs: Mapping[str, Any]) -> str:
    """Return the settings and the version with which a product was made, as one text."""
    settings = json.loads(attrs.get("settings", "{}"))
    used = {key: value for key, value in settings.items() if key not in _ONLY_FOR_READING}
    return f"{attrs.get(EARLIEST, attrs.get('product_version'))} {json.dumps(used, sort_keys=True)}"


def read_orbit_product(path: str | PathLike[str], names: Collection[str] | None = None) -> Record:
    """Read a product that can be joined with others, or raise `InputError`."""
    record = read_record(path, names)
    needed = {"time", "time_bounds", "scan_count", "channel_name"} - record.values.keys()
    whole = not needed and all(key in record.attrs for key in _NEEDED)
    if not whole or record.attrs.get("product_kind") != "orbit" or not record.values["time"].size:
        raise InputError(path, NOT_WHOLE)
    return upgrade(record, names)


def shared_attributes(attrs: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes that products may have in common, as plain Python values."""
    return {k: np.asarray(v).tolist() for k, v in attrs.items() if k not in _OF_ONE_FILE}


def joint_attributes(
    products: Iterable[dict[str, Any]], kind: str
) -> tuple[dict[str, Any], list[str]]:
    """Return attributes that hold for all the products, and the settings in which they differ."""
    seen: dict[str, list[Any]] = {}
    for attrs in products:
        for key, value in attrs.items():
            if value not in seen.setdefault(key, []):
                seen[key].append(value)
    defaults = Config().science()
    settings = [_completed(json.loads(text), defaults) for text in seen["settings"]]
    same = {k: v for k, v in settings[0].items() if all(s.get(k) == v for s in settings)}
    differing = sorted(settings[0].keys() - same.keys() - _ONLY_FOR_READING)

    joint: dict[str, Any] = {}
    for key, values in seen.items():
        if all(isinstance(value, str) for value in values):
            joint[key] = "; ".join(values[:10]) + "; ..." * (len(values) > 10)
        elif len(values) == 1:
            joint[key] = np.int32(values[0]) if isinstance(values[0], int) else values[0]
    joint |= {key: seen[key][0] for key in ("headline", "scan_period")}
    joint |= {"product_kind": kind, "settings": json.dumps(same)}
    joint["history"] = f"made by calnoise {__version__}"
    if differing:
        joint["comment"] = f"{_DIFFERING}{', '.join(differing)}."
    return joint, differing


def differing_settings(attrs: Mapping[str, Any]) -> str:
    """Return the names of the settings in which the orbits of a summary differ, as text."""
    return str(attrs.get("comment", "")).partition(_DIFFERING)[2].removesuffix(".")


def _completed(settings: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """Give each table of settings the defaults of the keys that an earlier release did not have."""
    return {
        key: defaults.get(key, {}) | value if isinstance(value, dict) else value
        for key, value in settings.items()
    }
