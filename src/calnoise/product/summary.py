"""The one reader of summaries, for the terminal, the CSV table, the monitor and the report.

A summary holds a mission's noise with one time step for each orbit, in order of time. `Summary`
gives the same interface to a short one, which it keeps in memory, and to a long one, which stays in
its file and is read as needed. Summaries of earlier product versions are upgraded as they are read.
"""

from collections.abc import Callable, Collection, Iterator
from copy import copy
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from calnoise.errors import InputError
from calnoise.product.files import read_record, repeated_reader
from calnoise.product.older import upgrade
from calnoise.product.parts import NO_STEPS, pool_parts, steps_in_part, take_steps
from calnoise.product.record import Record, dims_of
from calnoise.product.variables import BLOCK_VARIABLES, COORDINATES, POOLING_VARIABLES, VARIABLES

# Empirical: about a week. A summary that has fewer orbits is read by opening its file only once.
# More would be read in vain from every longer one.
_ORBITS_OF_FIRST_READ = 100
_CACHED_VARIABLES = 16  # How many whole variables of a long summary are kept in memory.


def variables_for_pooling() -> set[str]:
    """Return the names of the variables that pooling needs."""
    return {*COORDINATES, *BLOCK_VARIABLES, *POOLING_VARIABLES, "specified_nedt"}


def variables_in_use() -> set[str]:
    """Return the names of the variables that are read from a summary's file.

    Left out is each channel's noise during the high-noise periods of every other channel, which is
    most of a sounder's summary and is plotted only for single orbits.
    """
    return {name for name in VARIABLES if not name.startswith("regime_other_")}


class Summary:
    """The orbits of one mission, from a summary's file or from a record in memory.

    ``summary[name]`` is a whole variable, and `read` gives some orbits of several. A record may
    also be the product of one orbit, whose blocks then take the place of the orbits.

    Attributes
    ----------
    attrs
        The global attributes.
    in_memory
        False for a file with more orbits than fit into one part (see `calnoise.product.parts`).
    """

    def __init__(self, source: Path | Record) -> None:
        self.in_memory = True
        self._orbits = slice(None)  # Those that `first_orbits` has kept.
        # All orbits; for a summary that stays in its file, only the variables' shapes.
        self._record = upgrade(source) if isinstance(source, Record) else self._open(source)
        self.attrs = self._record.attrs

    def _open(self, path: Path) -> Record:
        """Return all orbits of a file that fits into one part, and no orbit of a longer one."""
        self._path, self._stamp = path, _file_stamp(path)
        self._reader: Callable[..., Record] = partial(read_record, path)
        names = variables_in_use()
        first = self._read_file(names, slice(_ORBITS_OF_FIRST_READ))
        part_size = steps_in_part(first)
        if len(first.values["time"]) < min(_ORBITS_OF_FIRST_READ, part_size):
            return first
        self._reader = repeated_reader(path)
        self._whole_variable = lru_cache(_CACHED_VARIABLES)(
            lambda name: self._read_file([name], slice(None)).values[name]
        )
        if len(self._whole_variable("time")) <= part_size:
            return self._read_file(names, slice(None))
        self.in_memory = False
        return take_steps(first, NO_STEPS)

    def _read_file(self, names: Collection[str], orbits: slice) -> Record:
        """Read some orbits of some variables, as the current product version has them.

        A run may replace the summary between two reads. Orbits of two different files must not be
        mixed, so that is an error.
        """
        if "nedt_margin" in names:  # It is computed again for an outdated specification.
            names = {*names, "scan_nedt", "pixel_nedt"}
        # An earlier version's ``unresolved_reason`` is made from its flags.
        flags = ["quality_flag"] * ("unresolved_reason" in names)
        record = self._reader({*COORDINATES, *names, *flags}, orbits)
        if _file_stamp(self._path) != self._stamp:
            raise InputError(self._path, "was replaced while it was being read; try again")
        return upgrade(record, names)

    def __contains__(self, name: object) -> bool:
        return name in self._record.values

    def __getitem__(self, name: str) -> Any:
        """Return all orbits of a variable."""
        array = self._record.values[name]
        if "time" not in (dims := dims_of(name, array)):
            return array
        whole = array if self.in_memory else self._whole_variable(name)
        return whole[(slice(None),) * dims.index("time") + (self._orbits,)]

    def first_orbits(self, count: int) -> "Summary":
        """Return the summary as if it had only its first ``count`` orbits. No data are copied."""
        shorter = copy(self)
        shorter._orbits = slice(count)
        shorter.time, shorter.bounds = self.time[:count], self.bounds[:count]
        return shorter

    @cached_property
    def time(self) -> np.ndarray:
        """(orbit,): the middle of each orbit."""
        return np.asarray(self["time"])

    @cached_property
    def bounds(self) -> np.ndarray:
        """(orbit, 2): the start and the end of each orbit."""
        return np.asarray(self["time_bounds"])

    @cached_property
    def channels(self) -> list[str]:
        """The names of the channels."""
        return list(self["channel_name"].tolist())

    def first_orbit_within(self, length: np.timedelta64) -> int:
        """Return the first orbit whose middle is less than ``length`` before the newest one's."""
        # The period is cut by 0.1 %, so that with one orbit a day, a day never holds two of them.
        ages = (self.time[-1] - self.time) / np.timedelta64(1, "s")
        return int((ages >= 0.999 * (length / np.timedelta64(1, "s"))).sum())

    def read(self, names: Collection[str], orbits: slice) -> Record:
        """Return some orbits of the coordinates, and of those ``names`` that the summary has."""
        orbits = slice(*orbits.indices(len(self.time)))
        if not self.in_memory:
            return self._read_file(names, orbits)
        wanted = {*names, *COORDINATES}
        values = {name: array for name, array in self._record.values.items() if name in wanted}
        return take_steps(Record(values, self.attrs), orbits)

    def parts(self, *further: str, first: int = 0) -> Iterator[Record]:
        """Yield the orbits from ``first`` on, part by part, ready for pooling.

        A part has the variables that pooling needs, and any ``further`` ones.
        """
        names = {*variables_for_pooling(), *further}
        size = len(self.time) if self.in_memory else steps_in_part(self._record)
        for start in range(first, len(self.time), max(size, 1)):
            yield self.read(names, slice(start, start + size))

    def pooled(self, first: int = 0) -> Record:
        """Return the orbits from ``first`` on, pooled into one time step."""
        if not (first or self.in_memory):
            identity, pooled = _just_written.get(self._path.name, ((), self._record))
            if identity == (self._stamp, len(self.time)):
                return pooled
        return pool_parts(self.parts(first=first))


_just_written: dict[str, tuple[tuple[Any, ...], Record]] = {}


def remember_pooled(name: str, written: Path, orbits: int, pooled: Record) -> None:
    """Spare this process the pooling of a summary that it has written, and will give this name."""
    _just_written[name] = (_file_stamp(written), orbits), pooled


def _file_stamp(path: Path) -> tuple[int, ...]:
    """Return numbers that change when a file is replaced: its inode, size and time of change."""
    try:
        status = path.stat()
    except OSError:
        return ()  # Reading the file will give the reason.
    return status.st_ino, status.st_size, status.st_mtime_ns
