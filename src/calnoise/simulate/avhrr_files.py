"""Write an AVHRR burst dataset in the real binary formats, marked as simulated."""

import bz2
import gzip
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from isal import igzip
from numpy.typing import NDArray

from calnoise._files import atomic_path
from calnoise.bursts import check_bursts
from calnoise.errors import SettingsError
from calnoise.readers.avhrr import layouts
from calnoise.readers.noaa import Records
from calnoise.simulate.avhrr_records import Orbit, describe, hrpt_frames, klm_records, pod_records

_WINDOW = 512  # scans
_EARTH_VIEW = {"pod": 448, "klm": 1264, "aapp": 1264}  # bytes


def write_avhrr(
    bursts: xr.Dataset,
    path: str | PathLike[str],
    *,
    format: str | None = None,
    data_type: str | None = None,
    archive_header: bool = False,
    record_length: int | None = None,
    byte_order: Literal[">", "<"] | None = None,
    earth_view: bool = False,
) -> Path:
    """Write an AVHRR burst dataset as an orbit file that says it is simulated.

    Parameters
    ----------
    bursts
        From `simulate_avhrr` or `make_bursts`: whole counts from 0 to 1023, ten to a burst. What
        is missing is written as 0.
    path
        The file, compressed if it ends in ``.gz`` or ``.bz2``; or an existing folder, in which the
        file gets its customary name.
    format
        ``pod``, ``klm``, ``aapp`` or ``hrpt``. By default NOAA's format for the platform.
    data_type
        ``GAC``, ``LAC``, ``HRPT`` or ``FRAC``. By default it follows from the scan period.
    archive_header
        Put NOAA's TBM or ARS header in front.
    record_length
        In bytes: that of an 8-bit, 16-bit or channel-subset order. By default packed.
    byte_order
        ``>`` or ``<``. By default big-endian, but little-endian for AAPP. POD is big-endian.
    earth_view
        Fill the Earth view of level 1b with noise, so that the file is as hard to compress as a
        real one. By default it is zero.

    Returns
    -------
    Path
        The file written.
    """
    orbit = describe(check_bursts(bursts), format, data_type)
    path = Path(path)
    if path.is_dir():
        path /= orbit.file_name
    write_file(path, encode(orbit, archive_header, record_length, byte_order, earth_view))
    return path


def encode(
    orbit: Orbit,
    archive_header: bool = False,
    record_length: int | None = None,
    byte_order: Literal[">", "<"] | None = None,
    earth_view: bool = False,
) -> Iterator[bytes]:
    """Return the file's content in pieces."""
    lengths = orbit.record_lengths
    length = record_length or lengths[0]
    if length not in lengths:
        raise SettingsError(f"the record length must be one of {sorted(set(lengths))}")
    order = byte_order or ("<" if orbit.format == "aapp" else ">")
    if order not in ((">",) if orbit.format == "pod" else (">", "<")):
        raise SettingsError(f"{orbit.format} has no byte order {order!r}")
    if archive_header and orbit.format in ("aapp", "hrpt"):
        raise SettingsError(f"{orbit.format} has no archive header")
    if orbit.format == "hrpt":
        return _spread(hrpt_frames(orbit), length, order)

    header, records = pod_records(orbit) if orbit.format == "pod" else klm_records(orbit)
    paired = orbit.format == "pod" and orbit.data_type == "GAC"
    return chain(
        [_archive_header(orbit, length, lengths.index(length))] * archive_header,
        _spread(header, length, order),
        [bytes(length)] * paired,
        _spread(records, length, order, _EARTH_VIEW[orbit.format] if earth_view else None),
        [bytes(length)] * (paired and len(records) % 2),
    )


def write_file(path: Path, pieces: Iterable[bytes], smallest: bool = False) -> None:
    """Write a file whole or not at all, compressed as its suffix says."""
    with atomic_path(path) as temporary, ExitStack() as stack:
        file: Any = stack.enter_context(temporary.open("wb"))
        if path.suffix == ".gz":
            packer, level = (gzip.GzipFile, 9) if smallest else (igzip.GzipFile, 2)
            file = stack.enter_context(packer("", "wb", level, file, mtime=0))
        elif path.suffix == ".bz2":
            file = stack.enter_context(bz2.BZ2File(file, "wb"))
        for piece in pieces:
            file.write(piece)


def _spread(
    records: Records, length: int, order: Literal[">", "<"], earth_view: int | None = None
) -> Iterator[bytes]:
    """Yield the records at their full length."""
    layout = records.dtype.newbyteorder(order)
    rng = np.random.default_rng(0)
    for first in range(0, len(records), _WINDOW):
        part = records[first : first + _WINDOW]
        rows = np.zeros((len(part), length), np.uint8)
        fields: Records = np.ndarray(len(part), layout, rows, 0, (length,))
        for name in layout.names or ():
            fields[name] = part[name]
        if earth_view:
            triples = _scenery(rng, len(part), (length - earth_view) // 4)
            rows[:, earth_view : earth_view + triples.shape[1]] = triples
        yield rows.tobytes()


def _scenery(rng: np.random.Generator, scans: int, size: int) -> NDArray[np.uint8]:
    """Return packed counts from 512 to 543."""
    triples = rng.integers(1 << 30, size=(scans, size), dtype=np.uint32)
    each = 1 << 20 | 1 << 10 | 1
    return (triples & 31 * each | 512 * each).astype(">u4").view(np.uint8)


def _archive_header(orbit: Orbit, length: int, variant: int) -> bytes:
    layout = layouts.TBM_HEADER if orbit.format == "pod" else layouts.ARS_HEADER
    channels = (variant - 1) % 5 + 1
    fields = {
        "name": orbit.data_set_name,
        "selection": "TALLALLALL ALL ALL",
        "channels": ("Y" * channels).ljust(20, "N"),
        "word_size": "10" if variant == 0 else "08" if variant <= 5 else "16",
        "format": "NOAA Level 1b",
        "record_length": str(length),
        "record_count": str(len(orbit.words) + 1),
    }
    content = bytearray(b" " * layout.itemsize)
    for name, (kind, offset, *_) in (layout.fields or {}).items():
        content[offset : offset + kind.itemsize] = fields[name].encode().ljust(kind.itemsize)
    return bytes(content[: layout.itemsize])
