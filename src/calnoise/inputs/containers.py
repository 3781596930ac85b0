"""Go through the files in a tar or zip file, and in those inside it, within limits.

A member's name is only ever shown. Nothing is opened or written by it.
"""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from calnoise.errors import InputError
from calnoise.inputs import tars, zips
from calnoise.inputs.copies import copy_of
from calnoise.inputs.entries import ContainerError, Header, MemberError, read_entry
from calnoise.inputs.location import Location
from calnoise.inputs.source import Source, over_limit

MOST_MEMBERS = 100_000  # A month of single ATMS granules is 84,000.
DEEPEST = 3  # A tar in a tar in a zip.
LARGEST_RATIO = 500  # Real orbits pack to between a half and a tenth; zeros, to a thousandth.

_LONGEST_NAME = 1000
_LEADS_OUTSIDE = re.compile(r"^([A-Za-z]:)?[/\\]|(^|[/\\])\.\.([/\\]|$)")
_OWN = re.compile(r"(^|/)\.calnoise")


class Member(NamedTuple):
    """A file in a container, or a fault of a container under the container's own path."""

    location: Location
    problem: str = ""
    spoils: bool = False
    """The fault is damage to a compressed stream, so what came out of it cannot be trusted."""


def is_container(source: Source) -> bool:
    """Return whether the content is tar or zip."""
    return zips.is_zip(source.head) or tars.is_tar(source.head)


def can_list(source: Source) -> bool:
    """Return whether any process can read one member without reading those before it."""
    return source.location.is_plain and not source.compression


def list_members(source: Source) -> list[Member]:
    """Return the members of a container for which `can_list` holds, without reading them."""
    return list(_members(source, _Allowance(source), read=False))


def walk(source: Source, scratch: Path | None = None) -> Iterator[Member]:
    """Yield each file with its bytes in hand, in one pass. Containers inside are entered.

    With ``scratch``, the bytes are in files in that folder.
    """
    # The member of a listed container is one level down already.
    return _walk(source, _Allowance(source, scratch), depth=2 if source.location.entry else 1)


class _Allowance:
    """What one container may unpack to, together with all those inside it, and where."""

    def __init__(self, source: Source, scratch: Path | None = None) -> None:
        self.scratch = scratch
        self.members = MOST_MEMBERS
        self.bytes = max(source.max_unpacked_gib * 2**30, LARGEST_RATIO * source.stored_size)
        self._gib = source.max_unpacked_gib

    @property
    def spent(self) -> bool:
        return self.members < 0 or self.bytes < 0

    def take(self, members: int = 0, size: int = 0) -> None:
        self.members -= members
        self.bytes -= size
        if self.members < 0:
            raise ContainerError(f"has more than the limit of {MOST_MEMBERS:,} members; unpack it")
        if self.bytes < 0:
            verb = f"unpacks to over {LARGEST_RATIO} times its size, and to"
            raise ContainerError(over_limit(verb, self._gib))

    def metered(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            self.take(size=len(piece))
            yield piece


def _walk(source: Source, allowance: _Allowance, depth: int) -> Iterator[Member]:
    for member in _members(source, allowance, read=True):
        try:
            inner = None if member.problem else Source(member.location, source.max_unpacked_gib)
        except InputError as error:
            inner, member = None, Member(replace(member.location, copy=None), error.reason)
        if inner is None or not is_container(inner):
            yield member
        elif depth < DEEPEST:
            yield from _walk(inner, allowance, depth + 1)
        else:
            problem = f"is a container nested deeper than the limit of {DEEPEST}; unpack it first"
            yield Member(member.location, problem)


def _members(source: Source, allowance: _Allowance, read: bool) -> Iterator[Member]:
    """Yield the members of one container, and then its own fault if it has one."""
    container, uses = source.location, Counter[str]()
    try:
        with _opened(source, allowance) as (file, headers):
            for header in headers:
                inner = re.sub(r"^(\./)+", "", header.name)[:_LONGEST_NAME].replace("\0", "_")
                if inner.endswith("/") or not inner or _OWN.search(inner):
                    continue
                name = inner.rpartition("/")[2]
                uses[inner] += 1
                while uses[inner] > 1:  # Both formats allow one name to occur many times.
                    inner = f"{inner} ({uses[inner]})"
                    uses[inner] += 1
                location = Location(f"{container.path}/{inner}", name)
                if can_list(source):
                    location = replace(location, store=container.path, entry=header.entry)
                problem = _problem(header, source)
                if read and not problem:
                    try:
                        copy = read_entry(file, header.entry, allowance.scratch)
                        location = replace(location, copy=copy)
                    except MemberError as error:
                        problem = str(error)
                yield Member(location, problem)
        if source.cut_short:
            raise ContainerError("is cut short, so its checksum is missing; fetch it again")
        if not uses:
            raise ContainerError("is a container with no files in it")
    except ContainerError as error:
        yield Member(container, str(error))
    except InputError as error:
        yield Member(container, error.reason, spoils=True)
    except OSError as error:
        yield Member(container, f"cannot be read: {error.strerror or error}")


@contextmanager
def _opened(source: Source, allowance: _Allowance) -> Iterator[tuple[Any, Iterator[Header]]]:
    is_zip = zips.is_zip(source.head)
    with closing(source.unpacked()) as unpacked:
        pieces = allowance.metered(unpacked)
        if source.compression and not is_zip:
            stream = tars.Forward(pieces)
            try:
                yield stream, _counted(tars.headers(stream), source, allowance, streamed=True)
            except ContainerError:
                # If the stream's checksum is wrong, the members before the fault are suspect too.
                while not allowance.spent and next(pieces, b""):
                    pass
                raise
            return
        with copy_of(pieces).open() if source.compression else source.open() as file:
            if is_zip:  # Its directory tells at once whether it is over a limit.
                yield (
                    file,
                    _checked_first(_counted(zips.headers(file), source, allowance), allowance),
                )
            else:
                yield file, _counted(tars.headers(file), source, allowance)


def _counted(
    headers: Iterator[Header], source: Source, allowance: _Allowance, streamed: bool = False
) -> Iterator[Header]:
    for header in headers:
        size, problem = header.entry.size, _problem(header, source)
        if streamed and size > allowance.bytes:  # Even to pass over it would take too long.
            allowance.take(size=size)
        allowance.take(members=1, size=0 if streamed or problem else size)
        yield header


def _checked_first(headers: Iterator[Header], allowance: _Allowance) -> Iterator[Header]:
    """Yield nothing if the whole is over a limit."""
    listed: list[Header] = []
    try:
        for header in headers:
            listed.append(header)
    except ContainerError:
        if not allowance.spent:
            yield from listed
        raise
    yield from listed


def _problem(header: Header, source: Source) -> str:
    if header.problem:
        return header.problem
    if _LEADS_OUTSIDE.search(header.name):
        return "has a name that leads out of its container; if you trust it, unpack it first"
    if header.entry.size > source.max_unpacked_gib * 2**30:
        return over_limit("unpacks to", source.max_unpacked_gib)
    return ""
