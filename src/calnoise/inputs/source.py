"""The bytes of one input file, plain or compressed, in bounded memory."""

import io
import mmap
import os
import re
import stat
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from calnoise.errors import InputError
from calnoise.inputs import remote
from calnoise.inputs.compression import PIECE, CutShortError, DamagedError, compression_of, unpack
from calnoise.inputs.copies import Copy, copy_of
from calnoise.inputs.entries import MemberError, read_entry
from calnoise.inputs.location import Location, locate

Bytes = NDArray[np.uint8]

HEAD_BYTES = 1 << 16
_WINDOW = 1 << 26  # Mapped pages count as resident, so a large file is mapped in windows.
_CONTAINER_NAME = re.compile(r"\.(zip|tar(\.\w+)?|t[abgx]z2?)$", re.IGNORECASE)
_HDF5 = b"\x89HDF\r\n\x1a\n"


class Source:
    """An input file, unpacked as it is read. It holds no open file between calls.

    Attributes
    ----------
    path
        For messages, and for its ``name``. It may be a member or a URL: to open it, use `seekable`.
    head
        The first 64 KiB of the content.
    compression
        ``gzip``, ``bzip2``, ``xz``, ``compress`` or empty.
    cut_short
        Whether a read met the end of the file inside a compressed stream or a record.
    """

    def __init__(self, path: str | PathLike[str], max_unpacked_gib: float = 4.0) -> None:
        self.location = fetch(locate(path), max_unpacked_gib)
        self.max_unpacked_gib = max_unpacked_gib
        self.cut_short = False
        self._whole: bytes | None = None
        self._unpacked: Copy | None = None
        # An orbit of granules opens 600 sources, for which a `Path` would cost as much as the rest.
        self._file = self.location.store or self.location.path
        if self.location.copy:
            self.stored_size = self.location.copy.size
        else:
            status = os.stat(self._file)  # noqa: PTH116
            if not stat.S_ISREG(status.st_mode):
                is_folder = stat.S_ISDIR(status.st_mode)
                raise self.error("is a folder" if is_folder else "is not a regular file")
            self.stored_size = status.st_size
        with self.open() as file:
            self.head = file.read(HEAD_BYTES)
        self.compression = compression_of(self.head)
        if self.compression:
            self.head = self.peek(HEAD_BYTES)

    @cached_property
    def path(self) -> Path | Location:
        return Path(self.location.path) if self.location.is_plain else self.location

    def error(self, reason: str) -> InputError:
        """Return the error that refuses this file."""
        return InputError(self.path, reason)

    def check_size(self, size: int, verb: str = "unpacks to") -> None:
        """Refuse the file if ``size`` bytes are over the limit."""
        if size > self.max_unpacked_gib * 2**30:
            raise self.error(over_limit(verb, self.max_unpacked_gib))

    @property
    def is_hdf5(self) -> bool:
        """Whether the content is HDF5 (NetCDF-4 is), with or without a user block."""
        return any(self.head.startswith(_HDF5, at) for at in (0, *(512 << n for n in range(7))))

    def open(self) -> IO[bytes]:
        """Open the bytes as they are stored, compressed or not."""
        return self.location.copy.open() if self.location.copy else open(self._file, "rb")  # noqa: PTH123

    def peek(self, size: int) -> bytes:
        """Return the first ``size`` bytes of the content, or all there are."""
        content = bytearray()
        with closing(self.unpacked(min(size, PIECE))) as pieces:
            while len(content) < size and (piece := next(pieces, b"")):
                content += piece
        return bytes(content[:size])

    def read(self) -> bytes:
        """Return the whole content. For formats whose files are small."""
        if self._whole is None:
            self._whole = b"".join(self.pieces())
        return self._whole

    def seekable(self) -> str | io.BytesIO:
        """Return what h5py can open: the path of a plain local file, or else the content."""
        return self._file if self._is_plain else io.BytesIO(self.read())

    def open_unpacked(self) -> IO[bytes]:
        """Open the content as a seekable file. However often that is done, it is unpacked once."""
        if not self.compression:
            self.check_size(self.stored_size, "holds")
            return self.open()
        if self._unpacked is None:
            self._unpacked = copy_of(self.pieces())
        return self._unpacked.open()

    def path_or_bytes(self) -> Path | bytes:
        """Return what netCDF4 can open: the path of a plain local file, or else the content."""
        return Path(self._file) if self._is_plain else self.read()

    def pieces(self) -> Iterator[bytes]:
        """Yield the content in pieces of at most 1 MiB, up to the limit on its size."""
        if not self.compression:
            self.check_size(self.stored_size, "holds")
        size = 0
        for piece in self.unpacked():
            size += len(piece)
            self.check_size(size)
            yield piece

    def unpacked(self, size: int = PIECE) -> Generator[bytes, None, None]:
        """Yield the content in pieces of at most ``size`` bytes, however many there are."""
        with self.open() as file:
            if not self.compression:
                yield from iter(lambda: file.read(size), b"")
                return
            try:
                yield from unpack(file, self.compression, size)
            except CutShortError:
                self.cut_short = True
            except DamagedError:
                reason = f"its {self.compression} stream is damaged; fetch the file again"
                raise self.error(reason) from None

    def records(self, start: int, length: int) -> Iterator[Bytes]:
        """Yield the whole records from byte ``start`` on, as read-only (record, byte) windows.

        Copy what is needed from each window and let it go.
        """
        return self._mapped(start, length) if self._is_plain else self._streamed(start, length)

    def shortfall(self, found: int, declared: int | None = None) -> str:
        """Return one sentence on scans that are missing or unannounced; empty if all is well."""
        cut = "the file is cut short"
        if declared is not None and found < declared:
            cause = cut if self.cut_short else f"{cut} or its header's count is wrong"
            return f"{declared - found} of {declared} scans are missing: {cause}"
        if self.cut_short and found != declared:
            return f"{cut} after {found} whole scans; how many are missing is not recorded"
        if declared is not None and found > declared:
            return f"the header counts {declared} scans but the file holds {found}; none is missing"
        return ""

    @property
    def _is_plain(self) -> bool:
        return not self.compression and not self.location.copy

    def _mapped(self, start: int, length: int) -> Iterator[Bytes]:
        with Path(self._file).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            self.check_size(size, "holds")
            count, rest = divmod(max(size - start, 0), length)
            self.cut_short = rest > 0
            step = max(_WINDOW // length, 1)
            for first in range(0, count, step):
                wanted = min(step, count - first) * length
                yield _window(file, start + first * length, wanted).reshape(-1, length)

    def _streamed(self, start: int, length: int) -> Iterator[Bytes]:
        begun = b""
        for piece in self.pieces():
            view = memoryview(piece)[start:]
            start = max(start - len(piece), 0)
            if begun:
                needed = length - len(begun)
                begun, view = begun + view[:needed], view[needed:]
                if len(begun) < length:
                    continue
                yield np.frombuffer(begun, np.uint8).reshape(1, length)
            whole = len(view) // length * length
            if whole:
                yield np.frombuffer(view, np.uint8, whole).reshape(-1, length)
            begun = bytes(view[whole:])
        self.cut_short |= bool(begun)


def fetch(location: Location, max_unpacked_gib: float) -> Location:
    """Return the location of a member or a URL with its bytes in hand, and any other as it is."""

    def check_size(size: int) -> None:
        # Before it has come, only its name can tell a container, which may be of any size.
        declared = location.remote and location.remote.size
        allowed = declared if declared and _CONTAINER_NAME.search(location.name) else 0
        if size > max(max_unpacked_gib * 2**30, allowed):
            raise InputError(location, over_limit("holds", max_unpacked_gib))

    if location.copy:
        return location
    if location.remote:
        return replace(location, copy=remote.download(location.remote, check_size))
    if location.entry:
        check_size(location.entry.size)
        try:
            with Path(location.store).open("rb") as file:
                return replace(location, copy=read_entry(file, location.entry))
        except MemberError as error:
            raise InputError(location, str(error)) from None
    return location


def over_limit(verb: str, max_unpacked_gib: float) -> str:
    """Return the reason for which something too large is refused."""
    return (
        f"{verb} more than the limit of {max_unpacked_gib:g} GiB; "
        "raise the setting max_unpacked_gib if that is intended"
    )


def unreadable(error: OSError) -> str:
    """Return the reason for which a local file cannot be opened."""
    if isinstance(error, FileNotFoundError):
        return "no such file"
    return f"cannot be read: {error.strerror or error}"


def _window(file: io.BufferedReader, start: int, size: int) -> Bytes:
    slack = start % mmap.ALLOCATIONGRANULARITY
    try:
        mapped = mmap.mmap(
            file.fileno(), size + slack, access=mmap.ACCESS_READ, offset=start - slack
        )
    except OSError:  # Some network and object-store file systems cannot be mapped.
        file.seek(start)
        return np.frombuffer(file.read(size), np.uint8)
    return np.frombuffer(mapped, np.uint8, size, slack)
