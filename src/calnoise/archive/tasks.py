"""What a worker does with one input."""

import shutil
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from calnoise._files import atomic_path
from calnoise._version import PRODUCT_VERSION, __version__
from calnoise.archive import layout
from calnoise.archive.clock import restart_clock
from calnoise.archive.jobs import Context, Job, Listed
from calnoise.archive.notes import Note
from calnoise.archive.placing import place, remove_own
from calnoise.config import Config
from calnoise.errors import CalnoiseError, InputError, OutputError, SettingsError
from calnoise.inputs.location import Location, locate

if TYPE_CHECKING:
    import xarray as xr

    from calnoise.inputs.source import Source


def run_job(context: Context, job: Job) -> Note:
    """Do a job and note the outcome. Only trouble that is not the input's is raised."""
    if context.version != (__version__, PRODUCT_VERSION):
        raise SettingsError(f"a worker has calnoise {__version__}, not {context.version[0]}")
    if not context.notes.folder.is_dir():
        raise OutputError(context.notes.folder, "is gone, or a worker's host cannot see it")
    former = context.notes.get(job.input_id) or Note(job.path)
    if job.foreign and former.answers(job.key):
        return former
    # Only what tells of the earlier output is carried over.
    blank = Note(job.path, job.key, output=former.output, content=former.content, run=context.run)
    try:
        note = _attempt(context, job, former, blank)
    except OutputError:
        raise
    except InputError as error:
        note = replace(blank, reason=error.reason)
    except CalnoiseError as error:
        note = replace(blank, reason=str(error))
    except Exception as error:
        note = replace(blank, reason=f"unexpected {type(error).__name__}: {error}"[:300])
    if job.wanted or (job.foreign and note.outcome not in ("granule", "container")):
        return note
    return context.notes.put(job.input_id, note)


def _attempt(context: Context, job: Job, former: Note, note: Note) -> Note:
    from calnoise.inputs import containers
    from calnoise.inputs.source import Source, unreadable
    from calnoise.readers.registry import identify, module, read_bursts

    config = context.config
    if job.orbit:
        return _write(context, job, note, _read_orbit(job, config))
    try:
        source = Source(job.location or locate(job.path), config.max_unpacked_gib)
    except OSError as error:
        raise InputError(job.path, unreadable(error)) from None
    if containers.is_container(source):
        return replace(note, outcome="container", members=_enter(context, job, source))

    location, bytes_hash = source.location, ""
    if copy := location.copy:
        # A container that changed, or a file that was uploaded again, may hold the same bytes.
        bytes_hash = layout.fingerprint(copy.size, copy.checksum, context.recipe)
        same = replace(former, path=job.path, key=job.key, outcome="written")
        if former.source == bytes_hash and context.is_settled(job, same):
            return same
    identity = identify(location, config)
    if identity.kind == "granule":
        span = module(identity.joiner).survey(location, config)
        times = [span.platform, str(span.start), str(span.end), span.stretches]
        note = replace(note, outcome="granule", joiner=identity.joiner, content=bytes_hash)
        return note if span.empty else replace(note, span=times)
    if identity.kind in ("product", "other") or job.foreign:
        return replace(note, outcome="no_data", reason=identity.reason)
    if identity.kind == "unusable":
        raise InputError(job.path, identity.reason)
    return _write(context, job, replace(note, source=bytes_hash), read_bursts(location, config))


def _enter(context: Context, job: Job, source: "Source") -> list[Listed]:
    """List a container's members. If it can only be read from start to end, do them on the way."""
    from calnoise.inputs import containers

    listing = containers.can_list(source)
    members: list[Listed] = []
    restart_clock()  # A member's time does not include the download of its container.
    for location, problem, spoils in (containers.list_members if listing else containers.walk)(
        source
    ):
        inner = location.path.removeprefix(job.path)
        if spoils and job.wanted:
            raise InputError(job.path, problem)
        if spoils:
            members = [
                _retract(context, job, member) if member.inner.startswith(f"{inner}/") else member
                for member in members
            ]
        members.append(Listed(inner, location.name, problem, location.entry if listing else None))
        if not listing and not problem:
            _do_member(context, job, context.member_job(job, members[-1]), location)
        restart_clock()
    return members


def _do_member(context: Context, container: Job, job: Job, in_hand: Location) -> None:
    if container.wanted:
        keep = job.path in container.wanted
    else:
        note = context.notes.get(job.input_id)
        # This run has met it before if the container is sent again, after a worker's death.
        if not (note and (note.run == context.run or context.is_settled(job, note))):
            layout.save_state(context.in_progress(container), job.path)
            note = run_job(context, replace(job, location=in_hand))
            context.in_progress(container).unlink(missing_ok=True)
        keep = note.outcome == "granule" and not job.foreign
    if keep and in_hand.copy:  # To join it, the container would have to be read again.
        with (
            atomic_path(context.scratch / job.input_id) as temporary,
            temporary.open("wb") as kept,
            in_hand.copy.open() as file,
        ):
            shutil.copyfileobj(file, kept)


def _retract(context: Context, container: Job, member: Listed) -> Listed:
    """Take back what was made of a member, because its container's checksum proved wrong."""
    job = context.member_job(container, member)
    if not job.foreign and (note := context.notes.get(job.input_id)):
        if note.output:
            remove_own(context.notes.folder / note.output, job.input_id)
        context.notes.put(job.input_id, Note(job.path))
    return member._replace(
        problem="cannot be trusted: its container's compressed stream is damaged"
    )


def _read_orbit(job: Job, config: Config) -> "xr.Dataset":
    """Fetch all granules first: an orbit written without one would never be redone."""
    from calnoise.inputs.source import fetch, unreadable
    from calnoise.readers.registry import module

    assert job.orbit
    in_hand = []
    for location in job.orbit.paths:
        try:
            in_hand.append(fetch(location, config.max_unpacked_gib))
        except (InputError, OSError) as error:
            reason = error.reason if isinstance(error, InputError) else unreadable(error)
            raise InputError(job.path, f"its granule {location.name} failed: {reason}") from None
    return module(job.joiner).read_orbit(replace(job.orbit, paths=tuple(in_hand)), config)


def _write(context: Context, job: Job, former: Note, bursts: "xr.Dataset") -> Note:
    from calnoise.archive import digests
    from calnoise.product import analyse, write_record
    from calnoise.product.burst_file import write_bursts

    notes, record = context.notes, None
    if notes.suffix == layout.BURSTS:
        folder, attrs = notes.folder, bursts.attrs
        write = partial(write_bursts, bursts)
    else:
        record = analyse(bursts, context.config)
        attrs = record.attrs
        year = record.values["time_bounds"][0, 0].astype("datetime64[Y]")
        folder = notes.folder / layout.safe_name(attrs["platform"]) / str(year)
        write = partial(write_record, record)
    attrs["input_id"] = job.input_id
    time = bursts.variables["time"].values
    content = layout.fingerprint(attrs["instrument"], len(time), str(time[[0, -1]]))
    plain = folder / f"{job.name}{notes.suffix}"
    placed = place(write, plain, job.input_id, job.clashes, content, notes)
    output = placed.path.relative_to(notes.folder).as_posix()
    if former.output not in ("", output):
        remove_own(notes.folder / former.output, job.input_id)
    if record:
        digests.save_copy(notes.folder, output, placed.stamp, record)
    return replace(
        former,
        outcome="written",
        reason="; ".join(str(attrs.get("faults", "")).splitlines()),
        output=output,
        stamp=placed.stamp,
        checksum=placed.checksum,
        content=content,
    )


def warm_up() -> None:
    """Import what a job needs and compile or load the kernels, by analysing a simulated orbit."""
    from importlib import import_module

    from calnoise.product import analyse, pool_record
    from calnoise.readers.registry import FORMATS, module
    from calnoise.simulate import simulate_avhrr

    for name in FORMATS:
        module(name)
    for name in ("netCDF4", "calnoise.archive.digests", "calnoise.product.burst_file"):
        import_module(name)
    pool_record(analyse(simulate_avhrr(scans=1200).bursts, Config()))
