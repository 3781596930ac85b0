"""The cache: what a summary needs of the products, in numpy's ``.npz`` files.

A worker leaves a *copy* of each product's arrays, which is much quicker to read than NetCDF. The
summary turns the copies into *digests*, each with the pooled rows of a few days, and removes them.
Later summaries read only those products again whose days have changed.

Each is used only while its products have the stamps that it was made from. None holds a pickle,
since others may write the folder. Whatever is missing, damaged or cannot be saved is made again.
"""

import json
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from calnoise._files import atomic_path
from calnoise._state import Stamp
from calnoise.archive import layout
from calnoise.errors import InputError, OutputError
from calnoise.monitor.pooling import tables_of
from calnoise.noise.mission.overlaps import Coverage
from calnoise.product.counting import Head, Member, head_of
from calnoise.product.mission import NOT_WHOLE, read_orbit_product
from calnoise.product.record import Record, stack_records
from calnoise.product.variables import COORDINATES

Stamps = dict[str, Stamp]
Group = list[tuple[Member, Stamp]]

_HEAD = ("time_bounds", "scan_count", "channel_name")


def save_copy(path: Path, stamp: Stamp, record: Record) -> None:
    """Keep a product that is in memory until the next summary."""
    attrs = {key: np.asarray(value).tolist() for key, value in record.attrs.items()}
    head, values = _packed({key: record.values[key] for key in _HEAD}), _packed(record.values)
    _save(path, facts=json.dumps([stamp[:2], attrs]).encode(), head=head, values=values)


def read_head(folder: Path, product: tuple[str, Stamp]) -> Head | str:
    """Return the head of a product, or the reason why it cannot be used."""
    try:
        return head_of(_record(folder, *product, "head"))
    except (ValueError, TypeError, IndexError) as error:
        return error.reason if isinstance(error, InputError) else NOT_WHOLE


def save_heads(folder: Path, heads: dict[str, Head], stamps: Stamps) -> None:
    """Keep the heads of all products in one file, and what many have in common only once."""
    kinds: dict[tuple[str, str, float], int] = {}
    facts = []
    for name, (attrs, channels, created, faulty, own) in heads.items():
        kind = kinds.setdefault((attrs, channels, own.scan_period), len(kinds))
        facts.append((name, stamps[name], kind, created, faulty, own.doubted, len(own.bursts)))
    blocks = np.concatenate([np.column_stack(head.coverage[:2]) for head in heads.values()])
    _save(
        layout.cached(folder, "heads"), facts=json.dumps([[*kinds], facts]).encode(), blocks=blocks
    )


def load_heads(folder: Path, stamps: Stamps) -> dict[str, Head]:
    """Return the heads that `save_heads` kept of the products that have not changed since."""
    if not (kept := _load(layout.cached(folder, "heads"), "facts", "blocks")):
        return {}
    (kinds, facts), heads, end = json.loads(kept[0].item()), {}, 0
    for name, stamp, kind, created, faulty, doubted, length in facts:
        (attrs, channels, period), own = kinds[kind], kept[1][end : (end := end + length)]
        if stamp == stamps.get(name):
            covered = Coverage(own[:, :2], own[:, 2], period, doubted)
            heads[name] = Head(attrs, channels, created, faulty, covered)
    return heads


def make_digest(folder: Path, group: Group) -> dict[str, str]:
    """Pool each product into a row and save the rows. Return those that cannot be, with reasons."""
    return _digest(folder, group)[1]


def load_digest(folder: Path, group: Group, table: str) -> Record:
    """Return the ``rows`` of the products, or those of their ``blocks`` that count in full."""
    if kept := _load(layout.cached(folder, "digests", group), table):
        return Record(_unpacked(kept[0]), {})
    if not (tables := _digest(folder, group)[0]):
        raise InputError(folder, "its products keep changing; summarise when the jobs have ended")
    return Record(tables[table], {})


def tidy(folder: Path, summarised: Collection[str], used: Collection[Path]) -> None:
    """Remove the copies of some products, and the digests that no summary was made from."""
    copies = (layout.cached(folder, "copies", name) for name in summarised)
    with suppress(OSError):
        for path in {*copies, *(folder / layout.CACHE).glob("digests/*/*.npz")} - {*used}:
            path.unlink(missing_ok=True)


def _digest(folder: Path, group: Group) -> tuple[dict[str, Any], dict[str, str]]:
    pooled, unusable = [], {}
    for member, stamp in group:
        try:
            pooled.append(tables_of(_record(folder, member.name, stamp), member))
        except (KeyError, ValueError, IndexError, TypeError) as error:
            unusable[member.name] = error.reason if isinstance(error, InputError) else NOT_WHOLE
    if unusable:
        return {}, unusable
    tables = {name: stack_records([own[name] for own in pooled]).values for name in pooled[0]}
    _save(layout.cached(folder, "digests", group), **{k: _packed(t) for k, t in tables.items()})
    return tables, {}


def _record(folder: Path, name: str, stamp: Stamp, table: str = "values") -> Record:
    """Return all ``values`` of a product, or at least those for its ``head``."""
    if kept := _load(layout.cached(folder, "copies", name), table, "facts"):
        copied, attrs = json.loads(kept[1].item())
        if copied == stamp[:2]:  # Giving it its name has changed the rest.
            return Record(_unpacked(kept[0]), attrs)
    return read_orbit_product(folder / name, {*COORDINATES, *_HEAD} if table == "head" else None)


def _packed(values: dict[str, np.ndarray]) -> np.ndarray:
    """Return the arrays as the fields of one, which is saved and loaded three times as quickly."""
    return np.array(tuple(values.values()), [(key, v.dtype, v.shape) for key, v in values.items()])


def _unpacked(packed: np.ndarray) -> dict[str, np.ndarray]:
    return {name: packed[name].copy() for name in packed.dtype.names or ()}


def _save(path: Path, **arrays: Any) -> None:
    with suppress(OutputError), atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def _load(path: Path, *names: str) -> list[np.ndarray]:
    """Return the arrays, or nothing if the file is missing or fails its checksum."""
    # Damage surfaces as almost any type.
    with suppress(Exception), path.open("rb") as file, np.load(file, max_header_size=10**5) as kept:
        return [kept[name] for name in names]
    return []
