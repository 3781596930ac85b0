"""Write, read and pool a summary in parts, so that memory does not grow with the mission."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import lru_cache
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from calnoise.errors import InputError
from calnoise.product.files import read_dataset
from calnoise.product.older import upgrade
from calnoise.product.pooled import pool_record
from calnoise.product.record import Record, dims_of, from_dataset, label, stack_records
from calnoise.product.storage import append, storing
from calnoise.product.variables import BLOCK_VARIABLES, COORDINATES, POOLING_VARIABLES

PART_BYTES = 4 << 20
"""The size of the variables that are pooled, in one part: some 200 orbits of an AVHRR."""
NO_STEPS = slice(0, 0)


def take_steps(record: Record, steps: slice | np.ndarray) -> Record:
    """Return a copy of some time steps of a record."""
    places = np.arange(len(record.values["time"]))[steps]
    values = dict(record.values)
    for name, array in values.items():
        if "time" in (dims := dims_of(name, array)):
            values[name] = array.take(places, dims.index("time"))
    return Record(values, record.attrs)


def steps_in_part(record: Record) -> int:
    """Return how many time steps like this record's make a part. It need not have any itself."""
    pooled = BLOCK_VARIABLES | POOLING_VARIABLES
    blocks = (array for name, array in record.values.items() if name in pooled)
    size = sum(array.itemsize * prod(array.shape[:-1]) for array in blocks)
    return max(PART_BYTES // max(size, 1), 2)


def is_short(path: Path) -> bool:
    """Say whether a file is so small that opening it again would cost more than reading it all."""
    return path.is_file() and path.stat().st_size < PART_BYTES / 4


def regrouped(records: Iterable[Record], size: int) -> Iterator[Record]:
    """Yield the same time steps in records of ``size``, and then the rest."""
    waiting: list[Record] = []
    for record in records:
        waiting.append(record)
        while sum(len(own.values["time"]) for own in waiting) >= size:
            joined = stack_records(waiting)
            waiting = [take_steps(joined, slice(size, None))]
            yield take_steps(joined, slice(size))
    if any(len(own.values["time"]) for own in waiting):
        yield stack_records(waiting)


def write_in_parts(frame: Record, parts: Iterable[Record], path: Path) -> None:
    """Write a summary, whole or not at all.

    ``frame`` has the whole of ``time`` and of any other variables. Those in it that have no time
    step yet are filled from ``parts``, which are taken one after another.
    """
    variables = label(frame)
    later = [name for name, (dims, v, _) in variables.items() if "time" in dims and not v.size]
    start = 0
    with storing(variables, frame.attrs, path, steps_in_part(frame)) as temporary:
        for part in parts:
            append(label(Record({name: part.values[name] for name in later}, {})), start, temporary)
            start += len(part.values["time"])


def read_parts(path: Path, *further: str) -> Iterator[Record]:
    """Yield, part by part, the variables of a summary that pooling needs and any further ones."""
    needed = {*COORDINATES, *BLOCK_VARIABLES, *POOLING_VARIABLES, "specified_nedt"}
    stored = StoredValues(path, {*needed, *further})
    size = steps_in_part(stored.frame)
    for start in range(0, len(stored["time"]), size):
        yield stored.read(stored.keys(), slice(start, start + size))


def pool_parts(parts: Iterable[Record]) -> Record:
    """Pool each part, and then the results."""
    pooled: list[Record] = []
    for part in parts:
        pooled.append(pool_record(part))
        if len(pooled) > steps_in_part(pooled[0]):
            pooled = [pool_record(stack_records(pooled))]
    return pooled[0] if len(pooled) == 1 else pool_record(stack_records(pooled))


class StoredValues(Mapping[str, Any]):
    """The variables of a product or summary, each read when it is asked for.

    The last few are kept. ``frame`` holds them all without any time step, and the attributes.
    """

    def __init__(self, path: Path, names: Collection[str]) -> None:
        self.path = path
        self._identity = _identity(path)
        self.frame = self.read(names, NO_STEPS)
        self._whole = lru_cache(maxsize=16)(lambda name: self.read([name]).values[name])

    def read(self, names: Collection[str], steps: slice = slice(None)) -> Record:
        """Return some time steps of some variables, as the current product version has them."""
        record = from_dataset(read_dataset(self.path, {*COORDINATES, *names}, steps))
        if _identity(self.path) != self._identity:
            raise InputError(self.path, "was replaced while it was being read; try again")
        return upgrade(record, names)

    def __getitem__(self, name: str) -> Any:
        array = self.frame.values[name]
        return self._whole(name) if "time" in dims_of(name, array) else array

    def __contains__(self, name: object) -> bool:
        return name in self.frame.values

    def __iter__(self) -> Iterator[str]:
        return iter(self.frame.values)

    def __len__(self) -> int:
        return len(self.frame.values)


def _identity(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()  # Reading will give the reason.
    return status.st_ino, status.st_size, status.st_mtime_ns
