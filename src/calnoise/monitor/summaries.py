"""Find the summaries of a folder, and read periods of them."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from calnoise.errors import InputError, SettingsError
from calnoise.product.files import read_record
from calnoise.product.older import upgrade
from calnoise.product.parts import StoredValues, is_short, pool_parts, steps_in_part, take_steps
from calnoise.product.record import Record
from calnoise.product.variables import BLOCK_VARIABLES, COORDINATES, POOLING_VARIABLES

Duration = str | timedelta | np.timedelta64
DAY = np.timedelta64(1, "D")
MONTH = 30 * DAY

_SECONDS = {"min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_LONGEST = 200 * 365 * 86_400  # Seconds. Times in nanoseconds reach only a little further.


def for_pooling() -> set[str]:
    """Return the names of the variables that pooling needs."""
    return {*COORDINATES, *BLOCK_VARIABLES, *POOLING_VARIABLES, "specified_nedt"}


def duration(name: str, value: Duration) -> np.timedelta64:
    """Return a length of time such as ``12h`` or ``1.5d``. ``name`` is that of its option."""
    seconds = np.nan
    if isinstance(value, timedelta | np.timedelta64):
        seconds = np.timedelta64(value).astype("m8[s]") / np.timedelta64(1, "s")
    elif found := re.fullmatch(
        r"(\d+\.?\d*|\.\d+) *(min|h|d|w)(?:(?:ute|our|ay|eek)?s?)", str(value).strip().lower()
    ):
        seconds = float(found[1]) * _SECONDS[found[2]]
    if not 1 <= seconds <= _LONGEST:
        raise SettingsError(
            f"{name} must be a length of time such as 90min, 12h, 1d or 4w, not {value!r}"
        )
    return np.timedelta64(round(seconds), "s")


def find_summaries(folder: Path) -> list[Path]:
    """Return the summaries in a folder, or say how to make them."""
    if not folder.is_dir():
        raise SettingsError(f"{folder}: is not a folder; give the output folder of 'process'")
    found = sorted(p for p in folder.glob("*.summary.nc") if not p.name.startswith("._"))
    if not found:
        raise SettingsError(f"{folder}: holds no summary; run 'calnoise summarise' on it first")
    return found


@contextmanager
def whole_summary(path: Path) -> Iterator[None]:
    """Name the file, if the work inside finds that it lacks something."""
    try:
        yield
    except (KeyError, IndexError, SettingsError):
        raise InputError(path, "is not a whole summary; run 'calnoise summarise'") from None


class Summary:
    """The orbits of one mission, in memory or in a file. A long one is read only as asked."""

    def __init__(self, source: Path | Record) -> None:
        self._values: Any
        if isinstance(source, Path) and is_short(source):
            source = read_record(source)
        if isinstance(source, Record):
            stored = isinstance(source.values, StoredValues)
            source = source if stored else upgrade(source)
            self._values, self.attrs = source.values, source.attrs
        else:
            self._values = StoredValues(source, for_pooling())
            self.attrs = self._values.frame.attrs
        self.time: np.ndarray = self._values["time"]
        self.bounds: np.ndarray = self._values["time_bounds"]
        self.channels: list[str] = self._values["channel_name"].tolist()

    def first_of_last(self, length: np.timedelta64) -> int:
        """Return the first orbit whose middle is less than ``length`` before the newest one's."""
        # Orbits of one a day must not be two in a day by the rounding of their times.
        ages = (self.time[-1] - self.time) / np.timedelta64(1, "s")
        return int((ages >= 0.999 * (length / np.timedelta64(1, "s"))).sum())

    def read(self, names: Collection[str], orbits: slice) -> Record:
        """Return some orbits of those of the variables that the summary has."""
        if isinstance(self._values, StoredValues):
            return self._values.read(names, orbits)
        values = {k: v for k, v in self._values.items() if k in names or k in COORDINATES}
        return take_steps(Record(values, self.attrs), orbits)

    def pooled_from(self, first: int) -> Record:
        """Return the orbits from ``first`` on, pooled."""
        stored = isinstance(self._values, StoredValues)
        size = steps_in_part(self._values.frame) if stored else len(self.time)
        starts = range(first, len(self.time), size)
        return pool_parts(self.read(for_pooling(), slice(start, start + size)) for start in starts)
