"""Which satellite a level 1b file is from.

The header gives a number, but NOAA used some numbers twice and other makers of level 1b have their
own. So a number is believed only if its satellite could send data on the file's date.
"""

import re
from collections.abc import Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np

from calnoise.config import Config
from calnoise.inputs.source import Source
from calnoise.instruments.platforms import Life, life_of, platform_name
from calnoise.readers import noaa

POD_PLATFORMS = {
    "TIROS-N": (1, "TN"),
    "NOAA-6": (2, "NA"),
    "NOAA-7": (4, "NC"),
    "NOAA-8": (6, "NE"),
    "NOAA-9": (7, "NF"),
    "NOAA-10": (8, "NG"),
    "NOAA-11": (1, "NH"),
    "NOAA-12": (5, "ND"),
    "NOAA-13": (2, "NI"),
    "NOAA-14": (3, "NJ"),
}
"""The number in the header and the code in the data set name. Two numbers were used twice."""
KLM_PLATFORMS = {
    "NOAA-15": (4, "NK"),
    "NOAA-16": (2, "NL"),
    "NOAA-17": (6, "NM"),
    "NOAA-18": (7, "NN"),
    "NOAA-19": (8, "NP"),
    "Metop-A": (12, "M2"),
    "Metop-B": (11, "M1"),
    "Metop-C": (13, "M3"),
}
_BY_CODE = {code: name for name, (_, code) in (POD_PLATFORMS | KLM_PLATFORMS).items()}

# As in NSS.GHRR.NJ.D97060.S0000: site, kind of data, satellite, year and day, hour and minute.
_DATA_SET_NAME = re.compile(r"\.[A-Z]{4}\.(\w\w)\.D(\d\d)(\d{3})\.S(\d\d)(\d\d)", re.ASCII)
_NAME_IN_ARCHIVE_HEADER = slice(30, 74)


class DataSetName(NamedTuple):
    """What NOAA's name for a file says: its satellite, and its start to the minute."""

    platform: str | None = None
    start: np.datetime64 = np.datetime64("NaT", "ns")


class Satellite(NamedTuple):
    """A file's satellite, the times that its scans may have, and a sentence for each doubt."""

    name: str
    life: Life
    faults: list[str]


def data_set_name(source: Source, in_header: bytes) -> DataSetName:
    """Read the name from the header, else from the archive header, else from the file's name."""
    stored = (in_header, source.head[_NAME_IN_ARCHIVE_HEADER])
    texts = (name.decode(encoding) for name in stored for encoding in ("latin-1", "cp500"))
    for text in chain(texts, [source.path.name]):
        if match := _DATA_SET_NAME.search(text.upper()):
            year, day, hour, minute = map(int, match.groups()[1:])
            start = noaa.scan_times(noaa.full_year(year), day, (60 * hour + minute) * 60_000)
            return DataSetName(_BY_CODE.get(match[1]), start.ravel()[0])
    return DataSetName()


def settle(
    source: Source,
    config: Config,
    number: int,
    name: DataSetName,
    dates: noaa.Times,
    numbers: Mapping[str, tuple[int, str]] = KLM_PLATFORMS,
    simulated: bool = False,
) -> Satellite:
    """Return the satellite by the number, else by the data set name, else by ``--platform``.

    Each counts only if its satellite was alive on one of ``dates``: those that the file gives for
    itself, the likeliest first. ``numbers`` is the format's table. A simulated file may have any
    date, as long as its number and its name agree.
    """
    dates = dates[~np.isnat(dates)]
    if not len(dates):
        raise source.error("holds no scan with a possible time")
    numbered = [platform for platform, (own, _) in numbers.items() if own == number]
    asked = platform_name(config.platform) if config.platform else None
    if simulated and name.platform in numbered:
        return Satellite(name.platform, Life(), _unused(asked, name.platform))

    def alive(platform: str | None, when: noaa.Times = dates) -> bool:
        return platform in _BY_CODE.values() and bool(life_of(str(platform)).holds(when).any())

    if plausible := [platform for platform in numbered if alive(platform)]:
        # Two satellites with one number never flew together, so the dates must be in conflict.
        found = max(plausible, key=lambda one: (one == name.platform, alive(one, dates[:1])))
        faults = _unused(asked, found)
        if name.platform != found and alive(name.platform, dates[:1]):
            faults.append(
                f"its data set name says {name.platform}, but its spacecraft number, {number}, "
                f"says {found} and is believed"
            )
        return Satellite(found, life_of(found), faults)

    doubt = _doubt(number, numbered, dates[0])
    for platform, witness in ((name.platform, "its data set name"), (asked, "--platform")):
        if platform and alive(platform):
            taken = f"{doubt}; it is taken as {platform}, as {witness} says"
            return Satellite(platform, life_of(platform), [taken, *_unused(asked, platform)])
    if asked is None:
        raise source.error(f"{doubt}; name the satellite with --platform")
    if asked in _BY_CODE.values():
        raise source.error(
            f"{doubt}; nor can it be from {asked}, as --platform says, which flew {life_of(asked)}"
        )
    raise source.error(
        f"{doubt}; --platform must be TIROS-N, NOAA-6 to NOAA-19 or Metop-A to Metop-C, "
        f"not '{asked}'"
    )


def _doubt(number: int, numbered: list[str], date: np.datetime64) -> str:
    if not numbered:
        return f"its spacecraft number, {number}, is not known"
    meanings = " or ".join(f"{platform} ({life_of(platform)})" for platform in numbered)
    return (
        f"its spacecraft number, {number}, means {meanings}, but its date is {date.astype('M8[D]')}"
    )


def _unused(asked: str | None, found: str) -> list[str]:
    if asked in (None, found):
        return []
    return [f"--platform {asked} was not used: the file says that it is from {found}"]
