"""Where things are in an output folder, and how to tell that a file has changed."""

import hashlib
import json
import os
import re
import shutil
from pathlib import Path
from typing import Any

from calnoise._files import (
    atomic_path,
    is_abandoned,
    is_temporary,
    remove_if_abandoned,
    temporary_beside,
    walk_linked,
)
from calnoise._version import PRODUCT_VERSION, __version__
from calnoise.errors import OutputError
from calnoise.inputs.compression import SUFFIXES

PRODUCT = ".noise.nc"
SUMMARY = ".summary.nc"
BURSTS = ".bursts.nc"
FILE_LIST = "files.csv"
STATE = ".calnoise"
LEDGER = f"{STATE}/ledger"
RUNS = f"{LEDGER}/runs"
SUMMARY_NAMES = f"{LEDGER}/summaries"
CACHE = f"{STATE}/cache"

Stamp = list[int]

_PACKING = re.compile(rf"(\.bursts\.nc)?({SUFFIXES})?$", re.IGNORECASE)
_OWN_NAME = re.compile(
    r".*\.(noise|summary)\.nc|files(\.\w+\.\d+-of-\d+)?\.csv|report\.html", re.DOTALL
)
_LONGEST_NAME = 200  # bytes; file systems allow 255
_LONGEST_RUN = 7 * 86400  # seconds, after which the scratch folder of another host counts as left


def fingerprint(*parts: Any) -> str:
    """Return a hash of values that JSON can hold."""
    text = json.dumps(parts, sort_keys=True)
    return hashlib.blake2b(text.encode(), digest_size=12).hexdigest()


def stamp(path: str | Path) -> Stamp:
    """Return what changes whenever a file does; empty if there is no such file."""
    try:
        status = os.stat(path)  # noqa: PTH116 (twice as quick, and called for every product)
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def input_name(file_name: str) -> str:
    """Return the name that an input gives to its product."""
    name = _PACKING.sub("", file_name, count=1) or file_name
    name = "".join(c if c.isprintable() else "_" for c in name)
    return name.encode()[:_LONGEST_NAME].decode(errors="ignore")


def is_own(name: str, extracting: bool) -> bool:
    """Return whether a run gives this name to something that it writes."""
    return bool(_OWN_NAME.fullmatch(name)) or (extracting and name.endswith(BURSTS))


def safe_name(label: str) -> str:
    """Return a platform's or an instrument's name, which any file may set, as part of a path."""
    return re.sub(
        r"[^\w+ .-]|^[. ]", "_", label.encode(errors="replace")[:100].decode(errors="ignore")
    )


def prepare(folder: Path) -> None:
    """Make the output folder, or say before any work is done that it cannot be written."""
    if folder.exists() and not folder.is_dir():
        raise OutputError(folder, "cannot be the output folder: it is a file")
    try:
        with temporary_beside(folder / FILE_LIST) as temporary:
            temporary.write_bytes(b"\n")
    except OutputError as error:
        raise OutputError(folder, error.reason) from None


def sweep(folder: Path) -> None:
    """Remove the temporary files and the scratch folders that killed runs left."""
    sweep_scratch(folder / STATE)
    for parent, names in walk_linked(folder):
        for name in filter(is_temporary, names):
            remove_if_abandoned(Path(parent, name))


def sweep_scratch(parent: Path) -> None:
    """Remove the scratch folders that killed runs left in a folder."""
    for other in parent.glob("*.tmp"):
        if is_abandoned(other, _LONGEST_RUN):
            shutil.rmtree(other, ignore_errors=True)


def find_products(folder: Path) -> dict[str, Stamp]:
    """Return the stamp of every product, by its path relative to the folder."""
    found = {}
    for parent, names in walk_linked(folder, but=STATE):
        prefix = "".join(f"{part}/" for part in Path(parent).relative_to(folder).parts)
        for name in names:
            if name.endswith(PRODUCT) and not name.startswith("._"):
                found[prefix + name] = stamp(f"{parent}/{name}")
    return dict(sorted(found.items()))


def cached(folder: Path, kind: str, *sources: Any) -> Path:
    """Return the place in the cache of what is made from ``sources``."""
    name = fingerprint(sources, PRODUCT_VERSION, __version__)
    return folder / CACHE / kind / name[0] / f"{name}.npz"


def load_state(path: str | Path) -> Any:
    """Return what `save_state` wrote, or None if it is missing or damaged."""
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            check, _, text = file.read().partition(b"\n")
    except OSError:
        return None
    return json.loads(text) if check == _check(text) else None


def save_state(path: Path, value: Any) -> None:
    """Write a value as JSON below a line that holds its hash."""
    text = json.dumps(value).encode()
    with atomic_path(path) as temporary:
        temporary.write_bytes(_check(text) + b"\n" + text)


def _check(text: bytes) -> bytes:
    return hashlib.blake2b(text, digest_size=8).hexdigest().encode()
