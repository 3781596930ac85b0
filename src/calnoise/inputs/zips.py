"""The members of a zip file. The layouts are those of PKWARE's APPNOTE.TXT, section 4.3."""

import io
import stat
import struct
import zipfile
from collections.abc import Iterator
from typing import IO, NamedTuple

from calnoise.inputs.entries import METHODS, ContainerError, Entry, Header

_MEMBER, _EMPTY = b"PK\x03\x04", b"PK\x05\x06"
_SPLIT_MARKS = (b"PK00", b"PK\x07\x08")  # They open a file that might have had several parts.
_LOCAL = struct.Struct("<4s2xHH4xIIIHH")
_ENCRYPTED, _SIZES_FOLLOW, _UTF8 = 0x1, 0x8, 0x800
_SIZE_ELSEWHERE = 0xFFFFFFFF
_LARGEST_DIRECTORY = 32 << 20  # Over 300 bytes for each of the most members that we allow.
_OFFICE = (b"[Content_Types].xml", b"mimetypeapplication/vnd.oasis", b"docProps/", b"_rels/.rels")


class _Local(NamedTuple):
    """The header that stands before each member's name and bytes."""

    signature: bytes
    flags: int
    method: int
    checksum: int
    stored_size: int
    size: int
    name_length: int
    extra_length: int

    @property
    def length(self) -> int:
        return _LOCAL.size + self.name_length + self.extra_length


def is_zip(head: bytes) -> bool:
    """Know a zip file by its signature. Office documents are zip files too, but hold no inputs."""
    at = _first_member(head)
    return head.startswith((_MEMBER, _EMPTY), at) and not head.startswith(_OFFICE, at + _LOCAL.size)


def _first_member(head: bytes) -> int:
    return len(_MEMBER) if head.startswith(_SPLIT_MARKS) else 0


class _Watched:
    """The file as zipfile sees it, which would read a directory of any length into memory."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.seek, self.tell = file, file.seek, file.tell

    def read(self, size: int = -1) -> bytes:
        if size > _LARGEST_DIRECTORY:
            raise ContainerError("is a zip file whose list of members is over the limit of 32 MiB")
        return self._file.read(size)


def headers(file: IO[bytes]) -> Iterator[Header]:
    """Yield every member."""
    file.seek(0)
    first = _first_member(file.read(len(_MEMBER)))
    try:
        with zipfile.ZipFile(_Watched(file)) as archive:  # type: ignore[call-overload]
            members = archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError, OverflowError, struct.error):
        members = None
    # In a file that is cut short, the last directory may be that of a zip file inside it.
    if members is None or min((member.header_offset for member in members), default=0) > first:
        yield from _without_directory(file, first)
        raise ContainerError(
            "is a zip file that is cut short or damaged, so members may be missing; fetch it again"
        )
    for member in members:
        local = _local(file, member.header_offset)
        problem = _problem(member.flag_bits, member.compress_type)
        if stat.S_ISLNK(member.external_attr >> 16):
            problem = "is a link, and links in a container are not followed"
        if local is None:
            problem = "has a damaged header; fetch its container again"
        start = member.header_offset + (local.length if local else 0)
        entry = Entry(
            start, member.compress_size, member.file_size, member.compress_type, member.CRC
        )
        yield Header(_name(member.filename), entry, problem)


def _without_directory(file: IO[bytes], offset: int) -> Iterator[Header]:
    """Go from one member's header to the next, for as long as they state their sizes."""
    while local := _local(file, offset):
        if local.flags & _SIZES_FOLLOW or _SIZE_ELSEWHERE in (local.size, local.stored_size):
            return
        encoding = "utf-8" if local.flags & _UTF8 else "cp437"
        name = file.read(local.name_length).decode(encoding, "replace")
        start = offset + local.length
        entry = Entry(start, local.stored_size, local.size, local.method, local.checksum)
        yield Header(_name(name), entry, _problem(local.flags, local.method))
        offset = start + local.stored_size


def _name(stored: str) -> str:
    """Some programs of Windows end a folder's name with a backslash."""
    return stored[:-1] + "/" if stored.endswith("\\") else stored


def _local(file: IO[bytes], offset: int) -> _Local | None:
    if offset < 0 or offset + _LOCAL.size > file.seek(0, io.SEEK_END):
        return None
    file.seek(offset)
    local = _Local(*_LOCAL.unpack(file.read(_LOCAL.size)))
    return local if local.signature == _MEMBER else None


def _problem(flags: int, method: int) -> str:
    if flags & _ENCRYPTED:
        return "is encrypted; unpack it with its password"
    if method not in METHODS:
        return f"is packed by zip method {method}, which calnoise cannot read; unpack it first"
    return ""
