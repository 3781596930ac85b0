"""What a run hands to its workers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from calnoise._files import temporary_name
from calnoise._version import PRODUCT_VERSION, __version__
from calnoise.archive import layout
from calnoise.archive.notes import Note, Notes
from calnoise.config import Config
from calnoise.inputs.entries import Entry
from calnoise.inputs.location import Location

if TYPE_CHECKING:
    from calnoise.readers.granules import Orbit


@dataclass(frozen=True, slots=True)
class Job:
    """One input file, one member of a container, or one orbit of granules."""

    input_id: str
    path: str
    name: str
    key: str
    clashes: bool = False
    named: bool = False
    foreign: bool = False
    """It belongs to another shard, and matters only if it is a granule."""
    location: Location | None = None
    """Where its bytes are, if ``path`` is no local file."""
    container: "Job | None" = None
    """The container that it comes out of, if that can only be read from start to end."""
    wanted: frozenset[str] = frozenset()
    """Only put these members of the container into the run's scratch folder."""
    orbit: "Orbit | None" = None
    joiner: str = ""


class Listed(NamedTuple):
    """One member, as the note on its container lists it."""

    inner: str
    """What its path adds to the container's; empty for a fault of the container itself."""
    name: str
    problem: str = ""
    entry: Any = None
    """The fields of its `Entry`, if it can be read by itself."""


@dataclass(frozen=True)
class Context:
    """What all jobs of a run share."""

    notes: Notes
    config: Config
    version: tuple[str, object] = (__version__, PRODUCT_VERSION)
    run: str = field(default_factory=temporary_name)

    @property
    def scratch(self) -> Path:
        """A folder that all workers see, and that goes when the run ends."""
        return self.notes.folder / layout.STATE / self.run

    @cached_property
    def recipe(self) -> str:
        """A hash of all that decides an output, besides the input."""
        if self.notes.suffix == layout.BURSTS:
            return layout.fingerprint(self.config.platform, self.config.year, __version__)
        return layout.fingerprint(self.config.science(), PRODUCT_VERSION)

    def in_progress(self, container: Job) -> Path:
        """Return the file that names the member of a container on which a worker is."""
        return self.scratch / f"{container.input_id}.in-progress"

    def member_job(self, container: Job, member: Listed) -> Job:
        """Return a member's job. Its key is the container's, so it changes whenever that does."""
        path = container.path + member.inner
        input_id = layout.fingerprint(container.input_id, member.inner)
        if member.entry:
            location = Location(path, member.name, container.path, Entry(*member.entry))
        else:
            location = Location(path, member.name, str(self.scratch / input_id))
        return Job(
            input_id,
            path,
            layout.input_name(member.name),
            container.key,
            foreign=container.foreign,
            location=location,
            container=None if member.entry else container,
        )

    def members(self, container: Job, note: Note) -> Iterator[tuple[Listed, Job]]:
        """Yield each member that a note lists, with its job."""
        for member in map(Listed._make, note.members):
            yield member, self.member_job(container, member)

    def is_unsafe(self, job: Job, note: Note) -> bool:
        """Return whether a job, or a member that is done within it, may end its process."""
        within = (self.notes.get(j.input_id) for _, j in self.members(job, note) if j.container)
        return any(own is not None and own.outcome == "unsafe" for own in (note, *within))

    def is_settled(self, job: Job, note: Note) -> bool:
        """Return whether nothing is left to do for a job."""
        if job.foreign:
            return note.answers(job.key)
        if job.wanted or self.config.overwrite or not self.notes.holds(job.input_id, note, job.key):
            return False
        for member, inner in self.members(job, note):
            if member.problem:
                return False
            if inner.container:
                own = self.notes.get(inner.input_id)
                if not (own and self.is_settled(inner, own)):
                    return False
        return True
