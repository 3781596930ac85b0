"""The blocks of all orbits in a folder, as one lazy dataset."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import dask.array
import numpy as np
import xarray as xr

from calnoise._files import walk_linked
from calnoise.errors import CalnoiseWarning, InputError
from calnoise.instruments.platforms import platform_name
from calnoise.noise.axes import middle
from calnoise.noise.mission.overlaps import disjoint_blocks
from calnoise.product.counting import Head, count_once, head_of, ranked_coverages
from calnoise.product.mission import (
    Mission,
    joint_attributes,
    mission_of,
    read_orbit_product,
    shared_attributes,
)
from calnoise.product.parts import NO_STEPS, take_steps
from calnoise.product.record import Record, stack_records, to_dataset
from calnoise.product.variables import BLOCK_VARIABLES, COORDINATES

# Opening a file costs as much as reading all of it, so a chunk is all variables of some files.
_CHUNK_FILES = 32
_CHUNK_BLOCKS = 2000


class _Kind(NamedTuple):
    """What many products have in common, and is held only once."""

    attrs: dict[str, Any]
    example: Record
    """The variables of one of them, without any time step."""
    specified_nedt: dict[str, float]


class _Orbit(NamedTuple):
    path: str
    kind: _Kind
    head: Head


class _Run(NamedTuple):
    """Consecutive steps of the timeline that lie in one file."""

    orbit: _Orbit
    blocks: np.ndarray

    @property
    def bounds(self) -> np.ndarray:
        return self.orbit.head.coverage.bounds[self.blocks].view("M8[ns]")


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
    kinds = {id(orbit.kind): orbit.kind for orbit in orbits}.values()
    attrs, differing = joint_attributes((kind.attrs for kind in kinds), "timeline")
    if differing:
        message = (
            f"{folder}: the products were made with different settings ({', '.join(differing)})"
        )
        warnings.warn(message, CalnoiseWarning, stacklevel=3)
    for path, reason in count_once({orbit.path: orbit.head for orbit in orbits}).refused.items():
        warnings.warn(f"{path}: {reason}", CalnoiseWarning, stacklevel=3)

    steps = disjoint_blocks(ranked_coverages([orbit.head for orbit in orbits]))
    if not len(steps):
        raise InputError(folder, "its products hold no good scan")
    changes = np.flatnonzero(np.diff(steps[:, 0])) + 1
    runs = [_Run(orbits[own[0, 0]], own[:, 1]) for own in np.split(steps, changes)]
    # The template has no time step, but room for the channels and axes of all orbits.
    template = stack_records([kind.example for kind in kinds])
    values = template.values | _lazy_values(runs, template)
    values["time_bounds"] = np.concatenate([run.bounds for run in runs])
    values["time"] = middle(values["time_bounds"])
    specified = {name: own for kind in kinds for name, own in kind.specified_nedt.items()}
    values["specified_nedt"] = np.array([specified[name] for name in values["channel_name"]])
    return to_dataset(Record(values, attrs))


def _survey(folder: Path) -> dict[Mission, list[_Orbit]]:
    missions = defaultdict(list)
    kinds: dict[str, _Kind] = {}
    folders = walk_linked(folder.absolute(), but=".calnoise")
    paths = (str(Path(parent, name)) for parent, names in folders for name in names)
    for path in sorted(path for path in paths if path.endswith(".noise.nc")):
        try:
            head = read_orbit_product(path, (*COORDINATES, "scan_count", "specified_nedt"))
            attrs, values = shared_attributes(head.attrs), head.values
            specified = dict(zip(values["channel_name"], values["specified_nedt"], strict=True))
            sizes = [len(values[name]) for name in COORDINATES if not name.startswith("time")]
            if (key := repr((attrs, specified, sizes))) not in kinds:
                kinds[key] = _Kind(attrs, take_steps(_blocks(path), NO_STEPS), specified)
        except InputError as error:
            warnings.warn(f"left out: {error}", CalnoiseWarning, stacklevel=4)
        else:
            missions[mission_of(attrs)].append(_Orbit(path, kinds[key], head_of(head)))
    return missions


def _blocks(path: str) -> Record:
    return read_orbit_product(path, (*COORDINATES, *BLOCK_VARIABLES))


def _lazy_values(runs: list[_Run], template: Record) -> dict[str, Any]:
    """Return dask arrays with one layer of tasks a variable, however long the mission is."""
    chunks = np.array([_Chunk(own, template) for own in _chunked(runs)])
    sizes = tuple(sum(len(run.blocks) for run in chunk.runs) for chunk in chunks)
    loaded = dask.array.from_array(chunks, 1, name=False).map_blocks(_load, meta=chunks[:0])
    values = {}
    for name in BLOCK_VARIABLES:
        empty = template.values[name]
        values[name] = loaded.map_blocks(
            itemgetter(name),
            chunks=(*empty.shape[:-1], sizes),
            new_axis=list(range(empty.ndim - 1)),
            meta=empty,
        )
    return values


def _chunked(runs: list[_Run]) -> Iterator[list[_Run]]:
    chunk: list[_Run] = []
    for run in runs:
        if len(chunk) >= _CHUNK_FILES or sum(len(own.blocks) for own in chunk) >= _CHUNK_BLOCKS:
            yield chunk
            chunk = []
        chunk.append(run)
    yield chunk


@dataclass
class _Chunk:
    runs: list[_Run]
    template: Record


def _load(chunks: np.ndarray) -> dict[str, np.ndarray]:
    chunk: _Chunk = chunks.item()
    parts = [chunk.template]
    for run in chunk.runs:
        record = _blocks(run.orbit.path)
        bounds = record.values["time_bounds"]
        same = len(bounds) > run.blocks[-1] and (bounds[run.blocks] == run.bounds).all()
        if not same or record.attrs["settings"] != run.orbit.kind.attrs["settings"]:
            raise InputError(
                run.orbit.path, "has changed since the folder was opened; open it again"
            )
        parts.append(take_steps(record, run.blocks))
    return stack_records(parts).values
