"""Specifications in the settings, which any channel of any instrument can have.

They stand beside the replacement constants, as in ``channel_8 = {specified_nedt = 0.1}``.
"""

from collections.abc import Mapping

import numpy as np

from calnoise.config import Calibration
from calnoise.errors import SettingsError
from calnoise.instruments import constants
from calnoise.instruments.base import Floats, Instrument
from calnoise.instruments.constants import SPECIFICATIONS, Table
from calnoise.instruments.platforms import platform_name

_CHANNEL = "channel_"
_NEED_A_WARM_TARGET = ("specified_nedt", "specified_nedn")

Given = tuple[str, float]
"""One of `SPECIFICATIONS`, and its value."""


def check_specifications(kind: type[Instrument], where: str, by_platform: Table) -> None:
    """Raise `SettingsError` for a specification that the instrument's channel cannot be held to."""
    for platform, table in by_platform.items():
        for key, own in table.items() if isinstance(table, Mapping) else ():
            if isinstance(own, Mapping) and SPECIFICATIONS.keys() & own.keys():
                _check_channel(kind, f"{where}.{platform}", platform_name(platform), key, own)


def _check_channel(kind: type[Instrument], where: str, platform: str, key: str, own: Table) -> None:
    name = key.removeprefix(_CHANNEL)
    constants.check_name(where, key, [_CHANNEL + c for c in kind.channels_on(platform) or [name]])
    where = f"{where}.{key}"
    term, *further = (term for term in own if term in SPECIFICATIONS)
    if further:
        raise SettingsError(f"{where} has both {term} and {further[0]}; give one")
    constants.check_number(f"{where}.{term}", own[term], SPECIFICATIONS[term])
    if not kind.channels_on(platform):
        return
    thermal = kind(platform, [name], 1.0, Calibration()).is_thermal()[0]
    if term in _NEED_A_WARM_TARGET and not thermal:
        raise SettingsError(
            f"{where}.{term}: this channel does not view the warm target, and has no such figure; "
            "give specified_snr or specified_counts"
        )
    if term == "specified_snr" and thermal:
        raise SettingsError(f"{where}.{term}: only a solar channel has one; give specified_nedt")


def given_for(platform: str, by_platform: Mapping[str, Table], channel: str) -> Given | None:
    """Return the specification that an instrument's replacements give one channel, if any."""
    own = constants.replacements_of(platform, by_platform).get(_CHANNEL + channel, {})
    return next(((term, float(own[term])) for term in SPECIFICATIONS if term in own), None)


def limits_of(instrument: Instrument) -> dict[str, Floats]:
    """Return each of `SPECIFICATIONS` by channel. One from the settings replaces a built-in one."""
    limits = {term: np.full(len(instrument.channels), np.nan) for term in SPECIFICATIONS}
    limits["specified_nedt"][:] = instrument.specified_nedt()
    limits["specified_nedn"][:] = instrument.specified_nedn()
    limits["specified_snr"][:] = instrument.specified_snr()
    for place, channel in enumerate(instrument.channels):
        name = instrument.usual_name(channel)
        if given := given_for(instrument.platform, instrument.settings.constants, name):
            for term, own in limits.items():
                own[place] = given[1] if term == given[0] else np.nan
    return limits
