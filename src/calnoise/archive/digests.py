"""What a summary needs of the products, kept in numpy's ``.npz`` files.

A worker leaves a *copy* of each product's arrays for the next summary, because reading the NetCDF
file back takes 60 ms against 4 ms, and would make a run over gzipped orbits 35 % slower. The
summary turns the copies into *digests*, each with the pooled rows of a few days, and removes them.
Later summaries read only those products again whose days have changed.

Each is used only while its products have the stamps that it was made from. None holds a pickle,
since others may write the folder. One that is missing or damaged is made again.
"""

import json
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from calnoise._files import atomic_path
from calnoise._version import PRODUCT_VERSION, __version__
from calnoise.archive import layout
from calnoise.errors import InputError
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


class Member(NamedTuple):
    """A product, relative to the folder, with what is counted of it."""

    name: str
    stamp: layout.Stamp
    weights: list[float]
    overlap: float


def save_copy(folder: Path, name: str, stamp: layout.Stamp, record: Record) -> None:
    """Keep a product that is in memory until the next summary."""
    attrs = {key: np.asarray(value).tolist() for key, value in record.attrs.items()}
    head = {key: record.values[key] for key in ("time_bounds", "scan_count")}
    tables = {"values": _packed(record.values), "head": _packed(head)}
    _save(_path(folder, "copies", name), facts=json.dumps([stamp, attrs]).encode(), **tables)


def remove_copies(folder: Path, names: Collection[str]) -> None:
    """Remove the copies of products that have been summarised."""
    for name in names:
        with suppress(OSError):
            _path(folder, "copies", name).unlink()


def read_head(folder: Path, product: tuple[str, layout.Stamp]) -> Head | str:
    """Return the head of a product, or the reason why it cannot be used."""
    try:
        record = _record(folder, *product, "head")
        covered = coverage(record.values, record.attrs)
    except InputError as error:
        return error.reason
    except (ValueError, TypeError):
        return NOT_WHOLE
    attrs = json.dumps(shared_attributes(record.attrs))
    return Head(product[1], attrs, covered, bool(record.attrs.get("faults")))


def save_heads(folder: Path, heads: dict[str, Head]) -> None:
    """Keep the heads of all products, in one file."""
    kinds: dict[str, int] = {}
    facts = [
        (*stamp, kinds.setdefault(attrs, len(kinds)), faulty, covered.doubted, len(covered.bursts))
        for stamp, attrs, covered, faulty in heads.values()
    ]
    blocks = [np.column_stack(head.coverage[:2]) for head in heads.values()]
    texts = json.dumps([list(heads), list(kinds)]).encode()
    _save(_path(folder, "heads"), texts=texts, facts=facts, blocks=np.concatenate(blocks))


def load_heads(folder: Path) -> dict[str, Head]:
    """Return what `save_heads` kept."""
    if not (kept := _load(_path(folder, "heads"), "texts", "facts", "blocks")):
        return {}
    (names, kinds), facts, blocks = json.loads(kept[0].item()), kept[1], kept[2]
    periods = [json.loads(attrs)["scan_period"] for attrs in kinds]
    parts = np.split(blocks, facts[:-1, -1].cumsum())
    heads = {}
    for name, fact, own in zip(names, facts, parts, strict=True):
        *stamp, kind, faulty, doubted, _ = fact.tolist()
        covered = Coverage(own[:, :2], own[:, 2], periods[kind], bool(doubted))
        heads[name] = Head(stamp, kinds[kind], covered, bool(faulty))
    return heads


def digest_path(folder: Path, members: Sequence[Member]) -> Path:
    """Return where the digest of these products is, or will be."""
    return _path(folder, "digests", members)


def make_digest(folder: Path, members: Sequence[Member]) -> dict[str, str]:
    """Pool each product into a row and save the rows. Return those that cannot be, with reasons."""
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
    if not unusable:
        tables = {"rows": stack_records(rows), "blocks": stack_records(blocks)}
        _save(digest_path(folder, members), **{k: _packed(t.values) for k, t in tables.items()})
    return unusable


def load_digest(folder: Path, members: Sequence[Member], table: str) -> Record:
    """Return the ``rows`` of the products, or those of their ``blocks`` that count in full."""
    path = digest_path(folder, members)
    if not (kept := _load(path, table)):  # It is damaged, or another job's summary has removed it.
        make_digest(folder, members)
    if not (kept := kept or _load(path, table)):
        raise InputError(folder, "its products keep changing; summarise when the jobs have ended")
    return Record(_unpacked(kept[0]), {})


def remove_digests(folder: Path, but: Collection[Path]) -> None:
    """Remove the digests that no summary was made from."""
    for path in {*(folder / layout.STATE).glob("digests/*/*.npz")} - {*but}:
        with suppress(OSError):
            path.unlink()


def _record(folder: Path, name: str, stamp: layout.Stamp, table: str = "values") -> Record:
    """Return all ``values`` of a product, or at least those for its ``head``."""
    if kept := _load(_path(folder, "copies", name), table, "facts"):
        copied, attrs = json.loads(kept[1].item())
        if copied == stamp:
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
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def _load(path: Path, *names: str) -> list[np.ndarray]:
    """Return the arrays, or nothing if the file is missing or fails its checksum."""
    # Damage surfaces as almost any type.
    with suppress(Exception), path.open("rb") as file, np.load(file, max_header_size=10**5) as kept:
        return [kept[name] for name in names]
    return []


def _path(folder: Path, kind: str, *sources: Any) -> Path:
    name = layout.fingerprint(sources, PRODUCT_VERSION, __version__)
    return folder / layout.STATE / kind / name[0] / f"{name}.npz"
