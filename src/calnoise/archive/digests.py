"""What a summary needs of each product, kept in a form that is a hundred times quicker to read.

A worker saves the digest while it still has the product in memory. A digest is used only while the
product's stamp is the one that it was made from. It holds no pickle: others may write the folder.
"""

import json
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from isal.isal_zlib import crc32

from calnoise._files import atomic_path
from calnoise._version import PRODUCT_VERSION, __version__
from calnoise.archive import layout
from calnoise.errors import InputError
from calnoise.noise.mission.overlaps import Coverage, coverage
from calnoise.product.mission import read_orbit_product, shared_attributes
from calnoise.product.pooled import pool_record
from calnoise.product.record import Record

CORRELATED = (
    "scan_count",
    "warm_radiance",
    "warm_temperature",
    "allan_deviation",
    "allan_deviation_corrected",
)


class Head(NamedTuple):
    """What decides where a product belongs, and how much of it counts."""

    attrs: dict[str, Any]
    input_name: str
    coverage: Coverage
    weights: list[float]
    """Those with which its row was pooled."""


class Request(NamedTuple):
    """A product, relative to the folder, and the weights to pool it with; by default all 1."""

    name: str
    stamp: layout.Stamp
    weights: list[float] | None = None


def save(folder: Path, request: Request, record: Record) -> Head:
    """Write the digest of a product."""
    # The order of a sum, and so its last bit, follows the layout in memory.
    values = {name: np.ascontiguousarray(array) for name, array in record.values.items()}
    weights = request.weights or [1.0] * len(values["time"])
    covered = coverage(values["time_bounds"], values["scan_count"], record.attrs["scan_period"])
    head = Head(shared_attributes(record.attrs), str(record.attrs["input_name"]), covered, weights)
    whole = np.equal(weights, 1)
    blocks = {name: values[name][..., whole] for name in CORRELATED}
    blocks["channel_name"] = values["channel_name"]
    facts = [head.attrs, head.input_name, covered.bounds.tolist(), covered.bursts.tolist(), weights]
    tables = [pool_record(Record(values, record.attrs), weights).values, blocks]
    _write(_path(folder, request), request, facts, tables)
    return head


def save_spare(folder: Path, request: Request, record: Record) -> None:
    """Keep a copy of all values until the next summary.

    In real archives nearly every orbit overlaps the one before and has to be pooled again, and
    reading its NetCDF file for that would add a quarter to the run.
    """
    attrs = shared_attributes(record.attrs) | {"input_name": record.attrs["input_name"]}
    _write(_path(folder, request, "spares"), request, attrs, [record.values])


def remove_spares(folder: Path, requests: list[Request]) -> None:
    """Remove the copies of products that have been summarised."""
    for request in requests:
        with suppress(OSError):
            _path(folder, request, "spares").unlink()


def remake(folder: Path, request: Request) -> Head | str:
    """Make a digest from its product. If that cannot be used, return the reason."""
    try:
        if spare := _read(_path(folder, request, "spares"), request):
            record = Record(_tables(*spare[1:])[0], json.loads(spare[0]))
        else:
            record = read_orbit_product(folder / request.name)
        return save(folder, request, record)
    except InputError as error:
        return error.reason
    except (KeyError, ValueError, IndexError, TypeError):
        return "is not the whole product of an orbit"


def load_head(folder: Path, request: Request) -> Head | None:
    """Return the head of a digest, if there is one of the product as it is now."""
    parts = _read(_path(folder, request), request)
    if not parts:
        return None
    attrs, input_name, bounds, bursts, weights = json.loads(parts[0])
    covered = Coverage(np.array(bounds, np.int64), np.array(bursts, np.int64), attrs["scan_period"])
    return Head(attrs, input_name, covered, weights)


def load_body(folder: Path, request: Request) -> tuple[Record, Record] | None:
    """Return a product's pooled row and its blocks that count in full, if the digest has them."""
    parts = _read(_path(folder, request), request)
    if not parts or json.loads(parts[0])[-1] != request.weights:
        return None
    row, blocks = _tables(*parts[1:])
    return Record(row, {}), Record(blocks, {})


def _write(path: Path, request: Request, facts: Any, tables: list[dict[str, np.ndarray]]) -> None:
    """Write a checksum, three lines of JSON and the bytes of the arrays."""
    shapes = [[(name, a.dtype.str, a.shape) for name, a in table.items()] for table in tables]
    lines = [json.dumps(part).encode() + b"\n" for part in (_origin(request), facts, shapes)]
    content = b"".join([*lines, *(array.tobytes() for t in tables for array in t.values())])
    with atomic_path(path) as temporary:
        temporary.write_bytes(_check(content) + content)


def _read(path: Path, request: Request) -> list[bytes]:
    """Return the facts, the shapes and the arrays' bytes; nothing if they cannot be trusted."""
    try:
        content = path.read_bytes()
    except OSError:
        return []
    if content[:4] != _check(memoryview(content)[4:]):
        return []
    origin, *parts = content[4:].split(b"\n", 3)
    return parts if request.stamp and origin == json.dumps(_origin(request)).encode() else []


def _tables(shapes: bytes, data: bytes) -> list[dict[str, np.ndarray]]:
    tables, offset = [], 0
    for dtype in _dtypes(shapes):
        packed = np.frombuffer(data, dtype, 1, offset).reshape(())
        tables.append({name: packed[name].copy() for name in dtype.names or ()})
        offset += dtype.itemsize
    return tables


@lru_cache(maxsize=64)
def _dtypes(shapes: bytes) -> list[np.dtype]:
    tables = json.loads(shapes)
    return [np.dtype([(name, kind, tuple(size)) for name, kind, size in t]) for t in tables]


def _origin(request: Request) -> list[Any]:
    return [request.stamp, PRODUCT_VERSION, __version__]


def _check(content: bytes | memoryview) -> bytes:
    return crc32(content).to_bytes(4)


def _path(folder: Path, request: Request, kind: str = "digests") -> Path:
    name = layout.fingerprint(request.name)
    return Path(f"{folder}/{layout.STATE}/{kind}/{name[0]}/{name}")
