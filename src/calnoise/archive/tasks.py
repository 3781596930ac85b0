"""What a worker does with one input."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from calnoise._version import PRODUCT_VERSION, __version__
from calnoise.archive import layout
from calnoise.archive.notes import Note, Notes
from calnoise.archive.placing import place, remove_own
from calnoise.config import Config
from calnoise.errors import CalnoiseError, InputError, OutputError, SettingsError

if TYPE_CHECKING:
    import xarray as xr

    from calnoise.readers.granules import Orbit


@dataclass(frozen=True)
class Job:
    """One input file, or one orbit of granules."""

    input_id: str
    path: str
    name: str
    key: str
    clashes: bool = False
    orbit: "Orbit | None" = None
    joiner: str = ""
    foreign: bool = False
    """It belongs to another shard, and matters only if it is a granule."""


@dataclass(frozen=True)
class Context:
    """What all jobs of a run share."""

    notes: Notes
    config: Config
    version: tuple[str, object] = (__version__, PRODUCT_VERSION)


def run_job(context: Context, job: Job) -> Note:
    """Do a job and note the outcome. Only trouble that is not the input's is raised."""
    if context.version != (__version__, PRODUCT_VERSION):
        raise SettingsError(f"a worker has calnoise {__version__}, not {context.version[0]}")
    if not context.notes.folder.is_dir():
        raise OutputError(context.notes.folder, "is gone, or a worker's host cannot see it")
    former = context.notes.get(job.input_id) or Note(job.path)
    if job.foreign and former.answers(job.key):
        return former
    blank = replace(former, path=job.path, key=job.key, reason="", span=[])
    try:
        note = _attempt(context, job, blank)
    except OutputError:
        raise
    except InputError as error:
        note = replace(blank, outcome="failed", reason=error.reason)
    except CalnoiseError as error:
        note = replace(blank, outcome="failed", reason=str(error))
    except Exception as error:
        reason = f"unexpected {type(error).__name__}: {error}"[:300]
        note = replace(blank, outcome="failed", reason=reason)
    if job.foreign and note.outcome != "granule":
        return note
    return context.notes.put(job.input_id, note)


def _attempt(context: Context, job: Job, note: Note) -> Note:
    from calnoise.readers.registry import identify, module, read_bursts

    if job.orbit:
        return _write(context, job, note, module(job.joiner).read_orbit(job.orbit, context.config))
    identity = identify(job.path, context.config)
    if identity.kind == "granule":
        span = module(identity.joiner).survey(job.path, context.config)
        times = [span.platform, str(span.start), str(span.end), span.stretches]
        return replace(
            note, outcome="granule", span=[] if span.empty else times, joiner=identity.joiner
        )
    if identity.kind in ("product", "other") or job.foreign:
        return replace(note, outcome="no_data", reason=identity.reason)
    if identity.kind == "unusable":
        raise InputError(job.path, identity.reason)
    return _write(context, job, note, read_bursts(job.path, context.config))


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
