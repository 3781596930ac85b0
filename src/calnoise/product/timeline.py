"""The blocks of all orbits in a folder, as one lazy dataset."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from operator import getitem, itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np
import xarray as xr

from calnoise.errors import CalnoiseWarning, InputError
from calnoise.instruments.platforms import platform_name
from calnoise.noise.mission.overlaps import coverage, disjoint_blocks
from calnoise.product.mission import (
    Mission,
    joint_attributes,
    mission_of,
    read_orbit_product,
    shared_attributes,
)
from calnoise.product.record import Record, stack_records, to_dataset
from calnoise.product.variables import BLOCK_VARIABLES, COORDINATES

# Opening a file costs as much as reading all of it, so a chunk is all variables of some files.
_CHUNK_FILES = 32
_CHUNK_BLOCKS = 2000
_NAMES = (*COORDINATES, *BLOCK_VARIABLES)


class _Orbit(NamedTuple):
    path: Path
    head: Record
    """Its coordinates, ``scan_count``, ``specified_nedt`` and attributes."""


class _Run(NamedTuple):
    """Consecutive steps of the timeline that lie in one file."""

    path: Path
    blocks: np.ndarray
    time: np.ndarray
    settings: str


def open_timeline(
    folder: Path,
    platform: str | None = None,
    instrument: str | None = None,
    simulated: bool | None = None,
) -> xr.Dataset:
    """Return the blocks of one mission's products in and below a folder.

    Duplicates are left out as in the summary, and so are empty blocks and the fewest others that
    leave no time shared. Only times and counts of scans are read now.
    """
    missions = _survey(folder)
    chosen = [
        mission
        for mission in missions
        if (platform is None or platform_name(mission.platform) == platform_name(platform))
        and (instrument is None or mission.instrument.casefold() == instrument.casefold())
        and simulated in (None, mission.simulated)
    ]
    if len(chosen) != 1:
        held = ", ".join(map(str, sorted(chosen or missions)))
        advice = "choose one with platform=, instrument= or simulated="
        raise InputError(folder, f"holds {held}; {advice}" if held else "holds no noise products")
    orbits = missions[chosen[0]]
    attrs, differing = joint_attributes(
        (shared_attributes(o.head.attrs) for o in orbits), "timeline"
    )
    if differing:
        message = (
            f"{folder}: the products were made with different settings ({', '.join(differing)})"
        )
        warnings.warn(message, CalnoiseWarning, stacklevel=3)

    runs = list(_runs(orbits))
    if not runs:
        raise InputError(folder, "its products hold no good scan")
    heads = {orbit.path: orbit.head for orbit in orbits}
    template = _template(orbits)
    values = template.values | _lazy_values(runs, template)
    for name in ("time", "time_bounds"):
        values[name] = np.concatenate([heads[run.path].values[name][run.blocks] for run in runs])
    specified: dict[str, float] = {}
    for head in heads.values():
        specified |= zip(head.values["channel_name"], head.values["specified_nedt"], strict=True)
    values["specified_nedt"] = np.array([specified[name] for name in values["channel_name"]])
    return to_dataset(Record(values, attrs))


def _survey(folder: Path) -> dict[Mission, list[_Orbit]]:
    missions = defaultdict(list)
    for path in sorted(folder.absolute().rglob("*.noise.nc"), key=Path.as_posix):
        try:
            head = read_orbit_product(path, (*COORDINATES, "scan_count", "specified_nedt"))
        except InputError as error:
            warnings.warn(f"left out: {error}", CalnoiseWarning, stacklevel=4)
        else:
            missions[mission_of(head.attrs)].append(_Orbit(path, head))
    return missions


def _runs(orbits: list[_Orbit]) -> Iterator[_Run]:
    covered = [
        coverage(head.values["time_bounds"], head.values["scan_count"], head.attrs["scan_period"])
        for _, head in orbits
    ]
    for index, own in groupby(disjoint_blocks(covered), itemgetter(0)):
        path, head = orbits[index]
        blocks = np.array([block for _, block in own])
        yield _Run(path, blocks, head.values["time"][blocks], head.attrs["settings"])


def _template(orbits: list[_Orbit]) -> Record:
    """Return a record without time steps that has room for the channels and axes of all orbits."""
    examples = {}
    for path, head in orbits:
        sizes = tuple(len(head.values[name]) for name in COORDINATES if not name.startswith("time"))
        examples[sizes, *head.values["channel_name"]] = path
    nothing = np.array([], int)
    return stack_records([_take(read_orbit_product(p, _NAMES), nothing) for p in examples.values()])


def _take(record: Record, blocks: np.ndarray) -> Record:
    values = dict(record.values)
    for name in values.keys() & BLOCK_VARIABLES.keys():
        values[name] = values[name][..., blocks]
    for name in ("time", "time_bounds"):
        values[name] = values[name][blocks]
    return Record(values, record.attrs)


def _lazy_values(runs: list[_Run], template: Record) -> dict[str, Any]:
    chunks: list[list[_Run]] = []
    sizes: list[int] = []
    for run in runs:
        if not chunks or len(chunks[-1]) >= _CHUNK_FILES or sizes[-1] >= _CHUNK_BLOCKS:
            chunks.append([])
            sizes.append(0)
        chunks[-1].append(run)
        sizes[-1] += len(run.blocks)
    loaded = [dask.delayed(_Chunk(chunk, template))() for chunk in chunks]
    values = {}
    for name in BLOCK_VARIABLES:
        empty = template.values[name]
        parts = [
            dask.array.from_delayed(
                dask.delayed(getitem)(chunk, name), (*empty.shape[:-1], size), meta=empty
            )
            for chunk, size in zip(loaded, sizes, strict=True)
        ]
        values[name] = dask.array.concatenate(parts, -1)
    return values


class _Chunk:
    """Reads some runs when it is called."""

    def __init__(self, runs: list[_Run], template: Record) -> None:
        self._runs, self._template = runs, template

    def __call__(self) -> dict[str, np.ndarray]:
        parts = [self._template]
        for run in self._runs:
            record = read_orbit_product(run.path, _NAMES)
            time = record.values["time"]
            same = len(time) > run.blocks[-1] and (time[run.blocks] == run.time).all()
            if not same or record.attrs["settings"] != run.settings:
                raise InputError(run.path, "has changed since the folder was opened; open it again")
            parts.append(_take(record, run.blocks))
        return stack_records(parts).values
