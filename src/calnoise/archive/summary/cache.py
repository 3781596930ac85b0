"""The cache: what a summary needs of the products, in numpy's ``.npz`` files.

A worker leaves a *copy* of each product's arrays, which is much quicker to read than NetCDF. The
summary turns the copies into *digests*, each with the pooled rows of a few days, and removes them.
Later summaries read only those products again whose days have changed.

Each is used only while its products have the stamps that it was made from. None holds a pickle,
since others may write the folder. Whatever is missing, damaged or cannot be saved is made again.
"""

import json
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calnoise._files import atomic_path
from calnoise.archive import layout
from calnoise.errors import InputError, OutputError
from calnoise.noise.mission.overlaps import Coverage, coverage
from calnoise.noise.statistics import shared_error
from calnoise.product.mission import NOT_WHOLE, read_orbit_product, shared_attributes
from calnoise.product.older import upgrade
from calnoise.product.pooled import pool_record
from calnoise.product.record import Record, as_stored, stack_records
from calnoise.product.variables import COORDINATES

CORRELATED = (
    "scan_count",
    "warm_radiance",
    "warm_temperature",
    "allan_deviation",
    "allan_deviation_corrected",
    "u_allan_deviation_corrected",
    "u_allan_deviation_converter",
    *shared_error.IN_BRIEF,
)


class Head(NamedTuple):
    """What decides where a product belongs, and how much of it counts."""

    stamp: layout.Stamp
    attrs: str
    """Those that products may have in common, as JSON."""
    coverage: Coverage
    faulty: bool
    """Whether the reader found faults in its input."""
    created: str
    channels: str
    """Those that have good scans, as JSON."""


class Member(NamedTuple):
    """A product, relative to the folder, with what is counted of it."""

    name: str
    stamp: layout.Stamp
    weights: list[float]
    overlap: float


def save_copy(path: Path, stamp: layout.Stamp, record: Record) -> None:
    """Keep a product that is in memory until the next summary."""
    attrs = {key: np.asarray(value).tolist() for key, value in record.attrs.items()}
    head = {key: record.values[key] for key in ("time_bounds", "scan_count", "channel_name")}
    tables = {"values": _packed(record.values), "head": _packed(head)}
    _save(path, facts=json.dumps([stamp[:2], attrs]).encode(), **tables)


def remove_copies(folder: Path, names: Collection[str]) -> None:
    """Remove the copies of products that have been summarised."""
    for name in names:
        with suppress(OSError):
            layout.cached(folder, "copies", name).unlink()


def read_head(folder: Path, product: tuple[str, layout.Stamp]) -> Head | str:
    """Return the head of a product, or the reason why it cannot be used."""
    try:
        record = _record(folder, *product, "head")
        covered = coverage(record.values, record.attrs)
        channels = record.values["channel_name"][(record.values["scan_count"] > 0).any((1, 2))]
    except InputError as error:
        return error.reason
    except (ValueError, TypeError, IndexError):
        return NOT_WHOLE
    attrs = json.dumps(shared_attributes(record.attrs))
    faulty, created = bool(record.attrs.get("faults")), str(record.attrs.get("date_created", ""))
    return Head(product[1], attrs, covered, faulty, created, json.dumps(channels.tolist()))


def save_heads(folder: Path, heads: dict[str, Head]) -> None:
    """Keep the heads of all products, in one file."""
    kinds: dict[tuple[str, str], int] = {}
    facts = [
        (
            *stamp,
            kinds.setdefault((attrs, channels), len(kinds)),
            faulty,
            own.doubted,
            len(own.bursts),
        )
        for stamp, attrs, own, faulty, _, channels in heads.values()
    ]
    blocks = np.concatenate([np.column_stack(head.coverage[:2]) for head in heads.values()])
    texts = json.dumps([list(heads), [head.created for head in heads.values()], list(kinds)])
    _save(layout.cached(folder, "heads"), texts=texts.encode(), facts=facts, blocks=blocks)


def load_heads(folder: Path) -> dict[str, Head]:
    """Return what `save_heads` kept."""
    if not (kept := _load(layout.cached(folder, "heads"), "texts", "facts", "blocks")):
        return {}
    (names, dates, kinds), facts, blocks = json.loads(kept[0].item()), kept[1], kept[2]
    periods = [json.loads(attrs)["scan_period"] for attrs, _ in kinds]
    parts = np.split(blocks, facts[:-1, -1].cumsum())
    heads = {}
    for name, created, fact, own in zip(names, dates, facts, parts, strict=True):
        *stamp, kind, faulty, doubted, _ = fact.tolist()
        covered = Coverage(own[:, :2], own[:, 2], periods[kind], bool(doubted))
        heads[name] = Head(stamp, kinds[kind][0], covered, bool(faulty), created, kinds[kind][1])
    return heads


def digest_path(folder: Path, members: Sequence[Member]) -> Path:
    """Return where the digest of these products is, or will be."""
    return layout.cached(folder, "digests", members)


def make_digest(folder: Path, members: Sequence[Member]) -> dict[str, str]:
    """Pool each product into a row and save the rows. Return those that cannot be, with reasons."""
    return _digest(folder, members)[1]


def _digest(folder: Path, members: Sequence[Member]) -> tuple[dict[str, Record], dict[str, str]]:
    rows, blocks, unusable = [], [], {}
    for name, stamp, weights, overlap in members:
        try:
            record = _record(folder, name, stamp)
            row = pool_record(record, weights)
            own = {"input_name": [record.attrs["input_name"]], "product_file": [name]}
            row.values |= as_stored(own | {"overlap": [overlap]})
            whole = np.equal(weights, 1)
            values = upgrade(record).values
            values["code_unevenness"] = shared_error.unevenness(values, record.attrs)
            counted = {key: values[key][..., whole] for key in CORRELATED}
        except InputError as error:
            unusable[name] = error.reason
        except (KeyError, ValueError, IndexError, TypeError):
            unusable[name] = NOT_WHOLE
        else:
            rows.append(row)
            blocks.append(Record(counted | {"channel_name": row.values["channel_name"]}, {}))
    if unusable:
        return {}, unusable
    tables = {"rows": stack_records(rows), "blocks": stack_records(blocks)}
    _save(digest_path(folder, members), **{k: _packed(t.values) for k, t in tables.items()})
    return tables, {}


def load_digest(folder: Path, members: Sequence[Member], table: str) -> Record:
    """Return the ``rows`` of the products, or those of their ``blocks`` that count in full."""
    if kept := _load(digest_path(folder, members), table):
        return Record(_unpacked(kept[0]), {})
    if not (tables := _digest(folder, members)[0]):
        raise InputError(folder, "its products keep changing; summarise when the jobs have ended")
    return Record(tables[table].values, {})


def remove_digests(folder: Path, but: Collection[Path]) -> None:
    """Remove the digests that no summary was made from."""
    for path in {*(folder / layout.CACHE).glob("digests/*/*.npz")} - {*but}:
        with suppress(OSError):
            path.unlink()


def _record(folder: Path, name: str, stamp: layout.Stamp, table: str = "values") -> Record:
    """Return all ``values`` of a product, or at least those for its ``head``."""
    if kept := _load(layout.cached(folder, "copies", name), table, "facts"):
        copied, attrs = json.loads(kept[1].item())
        if copied == stamp[:2]:  # Giving it its name has changed the rest.
            return Record(_unpacked(kept[0]), attrs)
    return read_orbit_product(
        folder / name, COORDINATES.keys() | {"scan_count"} if table == "head" else None
    )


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
