"""What a run hands to its workers, and what it gets back."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from calnoise._files import temporary_name
from calnoise._state import fingerprint
from calnoise._version import PRODUCT_VERSION, __version__
from calnoise.archive import layout
from calnoise.archive.ledger.entries import Entry, Ledger
from calnoise.archive.ledger.placing import Draft
from calnoise.config import Config
from calnoise.inputs import entries
from calnoise.inputs.location import Location
from calnoise.readers import plugins

if TYPE_CHECKING:
    from calnoise.readers.granules import Orbit


class Joining(NamedTuple):
    """What the job of an orbit of granules needs."""

    orbit: "Orbit"
    joiner: str
    granules: list[str]
    """Those whose time falls in it, earliest first."""
    given: list[str]
    """Those of them that are inputs of this run."""
    spans: Any
    """The start and end of each granule in and around it, in nanoseconds."""
    rivals: list[str]
    """The products of earlier runs that share its time."""


@dataclass(frozen=True, slots=True)
class Job:
    """One input file, one member of a container, or one orbit of granules."""

    input_id: str
    path: str
    name: str
    key: str
    version: str = ""
    """A hash of its size and time, or of its container's."""
    clashes: bool = False
    named: bool = False
    foreign: bool = False
    """It belongs to another shard or an earlier run, and matters only if it is a granule."""
    location: Location | None = None
    """Where its bytes are, if ``path`` is no local file."""
    container: "Job | None" = None
    source: str = ""
    """For a member that is unpacked to scratch, a hash of the settings and of its bytes."""
    wanted: frozenset[str] = frozenset()
    """Only unpack these members of the container."""
    joining: Joining | None = None

    @property
    def spare_id(self) -> str:
        """The id of an orbit that must not take the place of the fuller one with its name."""
        return fingerprint(self.input_id, self.key)


class Listed(NamedTuple):
    """One member, as the entry of its container lists it."""

    inner: str
    """What its path adds to the container's; empty for a fault of the container itself."""
    name: str
    problem: str = ""
    place: Any = None
    """Its place in the container, if it can be read there by itself."""
    source: str = ""


class Result(NamedTuple):
    """What a worker made of a job. Nothing of it is in the ledger or under its name yet."""

    entry: Entry
    draft: Draft | None = None
    spare: bool = False
    """It is to be entered under the job's ``spare_id``."""
    outdone: tuple[str, ...] = ()
    """The earlier products of which the run has every granule."""


@dataclass(frozen=True)
class Context:
    """What all jobs of a run share."""

    ledger: Ledger
    config: Config
    version: tuple[str, object] = (__version__, PRODUCT_VERSION)
    plugins: frozenset[str] = field(default_factory=plugins.names)
    """Those of the process that leads the run. A worker elsewhere may have others."""
    run: str = field(default_factory=temporary_name)
    redo: frozenset[str] = frozenset()
    """Outputs that are to be made again although they stand."""

    def must_redo(self, entry: Entry) -> bool:
        """Return whether a job is to be done whatever its entry says."""
        return self.config.overwrite or entry.output in self.redo

    @cached_property
    def drafts(self) -> Path:
        """The folder in which outputs are written. It goes when the run ends."""
        return self.ledger.folder / layout.STATE / self.run

    @cached_property
    def scratch(self) -> Path:
        """The folder into which containers are unpacked. It goes when the run ends."""
        chosen = self.config.scratch
        return Path(chosen).expanduser().absolute() / self.run if chosen else self.drafts

    @cached_property
    def recipe(self) -> str:
        """A hash of all that decides an output, besides the input."""
        if self.ledger.suffix == layout.BURSTS:
            return fingerprint(self.config.platform, self.config.year, __version__)
        return fingerprint(self.config.science(), PRODUCT_VERSION)

    def unpacked(self, container: Job) -> Path:
        """Return the folder into which a container is unpacked."""
        return self.scratch / "unpacked" / container.input_id

    def member_job(self, container: Job, member: Listed) -> Job:
        """Return a member's job. Its key is the container's, so it changes whenever that does."""
        path = container.path + member.inner
        input_id = fingerprint(container.input_id, member.inner)
        if member.place:
            location = Location(path, member.name, container.path, entries.Entry(*member.place))
        else:
            location = Location(path, member.name, str(self.unpacked(container) / input_id))
        return Job(
            input_id,
            path,
            layout.input_name(member.name),
            container.key,
            container.version,
            foreign=container.foreign,
            location=location,
            container=container,
            source=member.source,
        )
