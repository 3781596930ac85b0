"""Where things are in an output folder."""

import re
from pathlib import Path
from typing import Any

from calnoise._files import temporary_beside, walk_linked
from calnoise._state import Stamp, fingerprint, stamp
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

_PACKING = re.compile(rf"(\.bursts\.nc)?({SUFFIXES})?$", re.IGNORECASE)
_OWN_NAME = re.compile(
    r".*\.(noise|summary)\.nc|files(\.\w+\.\d+-of-\d+)?\.csv|report\.html", re.DOTALL
)
_LONGEST_NAME = 200  # bytes; file systems allow 255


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
