"""Containers that can only be read from their start are unpacked to scratch by one worker.

Other workers start on the members as they appear, but nothing that they make is entered until the
container's checksum has proved right.
"""

import json
import shutil
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from calnoise._state import fingerprint
from calnoise.archive.execute.child import restart_clock
from calnoise.archive.ledger.entries import Entry
from calnoise.archive.plan.jobs import Context, Job, Listed, Result
from calnoise.inputs.copies import Copy, no_room_in

if TYPE_CHECKING:
    from calnoise.inputs.source import Source

_INDEX = "index"  # Gains a line for each member that is whole.
_UNTRUSTED = "cannot be trusted: its container's compressed stream is damaged"


def list_members(context: Context, job: Job, source: "Source") -> list[Listed]:
    """Return a container's members, after unpacking those that cannot be read in place."""
    from calnoise.inputs import containers

    in_place = containers.can_list(source)
    members: list[Listed] = []
    restart_clock()  # A member's time does not include the download of its container.
    folder = context.unpacked(job)
    found = containers.list_members(source) if in_place else containers.walk(source, folder)
    for location, problem, spoils in found:
        inner = location.path.removeprefix(job.path)
        if spoils:
            members = [
                other._replace(problem=_UNTRUSTED) if other.inner.startswith(f"{inner}/") else other
                for other in members
            ]
        member = Listed(inner, location.name, problem, location.entry if in_place else None)
        if (copy := location.copy) and not problem:
            member = member._replace(source=source_hash(context, copy))
            if location.path in job.wanted or not job.wanted:
                copy.keep_as(context.member_job(job, member).input_id)
                _announce(folder, member)
        members.append(member)
        restart_clock()
    return members


def source_hash(context: Context, copy: Copy) -> str:
    """Return what stays the same if a changed container or a new upload holds the same bytes."""
    return fingerprint(copy.size, copy.checksum, context.recipe)


def _announce(folder: Path, member: Listed) -> None:
    try:
        with (folder / _INDEX).open("a", encoding="ascii") as index:
            index.write(f"{json.dumps(member)}\n")
    except OSError as error:
        raise no_room_in(folder, error) from None


def clear(context: Context, container: Job) -> None:
    """Remove all that was unpacked of a container."""
    shutil.rmtree(context.unpacked(container), ignore_errors=True)


def in_use(context: Context) -> set[str]:
    """Return the ids of the containers of which something is in scratch."""
    with suppress(OSError):
        return {path.name for path in (context.scratch / "unpacked").iterdir()}
    return set()


def granules_of(orbit: Job, granules: Mapping[str, tuple[Job, Entry]]) -> dict[str, Job]:
    """Return the container of each granule of an orbit that has to be unpacked."""
    assert orbit.joining
    jobs = (granules[location.path][0] for location in orbit.joining.orbit.paths)
    return {job.path: job.container for job in jobs if job.container and job.source}


@dataclass
class Unpacking:
    """A job that may turn out to be a container, with what has come of its members so far."""

    job: Job
    result: Result | None = None
    """What the job came to, once it has ended."""
    started: set[str] = field(default_factory=set)
    running: int = 0
    has_granules: bool = False
    held: deque[tuple[Job, Result]] = field(default_factory=deque)
    """Results that wait for the container's checksum."""
    _read: int = 0

    @cached_property
    def sound(self) -> set[str]:
        """The paths of the members that have passed the check."""
        assert self.result
        members = map(Listed._make, self.result.entry.members)
        return {self.job.path + member.inner for member in members if not member.problem}

    def arrivals(self, context: Context) -> Iterator[Listed]:
        """Yield the members that have been unpacked since the last call."""
        lines = []
        with suppress(OSError), (context.unpacked(self.job) / _INDEX).open("rb") as index:
            index.seek(self._read)
            lines = index.read().split(b"\n")[:-1]
        for line in lines:
            self._read += len(line) + 1
            with suppress(ValueError):  # Its worker was killed. The job's result lists it anyway.
                yield Listed(*json.loads(line))
