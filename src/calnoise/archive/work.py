"""Bring every input of a run up to date, and account for each."""

import logging
import shutil
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

from calnoise._files import is_abandoned
from calnoise.archive import layout
from calnoise.archive.jobs import Context, Job, Listed
from calnoise.archive.lists import FileStatus, combine
from calnoise.archive.notes import Note
from calnoise.archive.runner import Lost, Runner
from calnoise.archive.tasks import run_job
from calnoise.errors import InputError, OutputError
from calnoise.inputs.finding import Input

Progress = Callable[[str, int, int], None]
Outcome = tuple[Job, Note]

_LONGEST_RUN = 7 * 86400  # seconds, after which the scratch folder of another host counts as left
_WITHOUT_CLUSTER = 2  # files
_BULKY = 1 << 28  # bytes; a container of this size may hold many orbits

_log = logging.getLogger("calnoise")


class Work:
    """The inputs of one run, or of one shard of it."""

    def __init__(self, context: Context, runner: Runner, progress: Progress | None) -> None:
        self._context = context
        self._runner = runner
        self._progress = progress or (lambda *_: None)
        self._names: Counter[str] = Counter()

    def run(self, inputs: list[Input], shard: tuple[int, int] | None) -> list[FileStatus]:
        """Do what is not yet done, and return a row for each input and each member of one."""
        scratch = self._context.scratch
        for other in scratch.parent.glob("*.tmp"):
            if is_abandoned(other, _LONGEST_RUN):
                shutil.rmtree(other, ignore_errors=True)
        try:
            return combine(self._rows(inputs, *shard or (0, 1)))
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _rows(self, inputs: list[Input], index: int, shards: int) -> Iterator[FileStatus]:
        self._names.update(layout.input_name(item.name).casefold() for item in inputs)
        own = inputs[index::shards]
        for item in own:
            if item.problem:
                yield self._report(item.path, "failed", item.problem)
            for alias in item.aliases:
                yield FileStatus(alias, "duplicate", f"the same file as {item.path}")

        granules: list[Outcome] = []
        for job, note in self._with_members("Files", (self._job(i) for i in own if not i.problem)):
            if note.outcome == "granule":
                granules.append((job, note))
            else:
                yield self._row(job, note)
        if granules:
            # An orbit needs granules of all shards. Each shard starts on them in another place.
            start = len(inputs) * index // shards
            order = chain(range(start, len(inputs)), range(start))
            others = (inputs[at] for at in order if at % shards != index)
            jobs = (replace(self._job(item), foreign=True) for item in others if not item.problem)
            outcomes = self._with_members("Other shards' files", jobs)
            granules += [(job, note) for job, note in outcomes if note.outcome == "granule"]
            yield from self._join(granules)

    def _job(self, item: Input) -> Job:
        input_id, name = layout.fingerprint(item.real_path), layout.input_name(item.name)
        key = layout.fingerprint(item.size, item.version, self._context.recipe)
        clashes = self._names[name.casefold()] > 1
        return Job(input_id, item.path, name, key, clashes, item.named, location=item.location)

    def _with_members(self, stage: str, jobs: Iterable[Job]) -> Iterator[Outcome]:
        """Settle the jobs, and yield the members of a container in its place."""
        listed: list[Job] = []
        for job, note in self._settle(stage, jobs):
            if note.outcome != "container":
                yield job, note
                continue
            for member, inner in self._context.members(job, note):
                if member.problem:
                    yield inner, Note(inner.path, reason=member.problem)
                elif member.entry:
                    self._names[inner.name.casefold()] += 1
                else:
                    lost = Note(inner.path, reason="its note is gone; run the command again")
                    yield inner, self._context.notes.get(inner.input_id) or lost
            if any(Listed(*member).entry for member in note.members):
                listed.append(job)
        if listed:
            yield from self._with_members("Members of containers", self._listed_members(listed))

    def _listed_members(self, containers: list[Job]) -> Iterator[Job]:
        """Read each list again, so that those of a whole mission are never in memory together."""
        for job in containers:
            note = self._context.notes.get(job.input_id)
            if note is None:
                raise OutputError(self._context.notes.folder, "has lost a note during the run")
            for member, inner in self._context.members(job, note):
                if member.entry and not member.problem:
                    yield replace(inner, clashes=self._names[inner.name.casefold()] > 1)

    def _join(self, granules: list[Outcome]) -> Iterator[FileStatus]:
        from calnoise.archive import orbits

        by_path = {job.path: job for job, _ in granules}
        planned = list(orbits.plan(granules))
        used = {path for _, paths in planned for path in paths}
        for job, note in granules:
            if not job.foreign and job.path not in used:
                cause = "no whole scan" if note.span else "no packets"
                yield FileStatus(job.path, "skipped", f"is a granule with {cause}")
        members = {job.input_id: paths for job, paths in planned}
        own = [job for job, paths in planned if not by_path[paths[0]].foreign]
        for job, note in self._after_unpacking(own, by_path):
            row = self._row(job, note)
            for at, path in enumerate(members[job.input_id]):
                # An orbit's faults are told once; why it failed is told for every granule.
                told = row.status == "failed" or not at
                yield row._replace(path=path, reason=row.reason if told else "")

    def _after_unpacking(self, orbits: list[Job], granules: dict[str, Job]) -> Iterator[Outcome]:
        """Settle the orbits, after one pass over each container whose granules are not at hand.

        Those are granules that an earlier run or another shard has surveyed.
        """

        waiting: list[tuple[Job, list[Job]]] = []
        wanted: dict[Job, set[str]] = defaultdict(set)
        scratch = self._context.scratch
        for orbit in orbits:
            assert orbit.orbit
            near = (granules[location.path] for location in orbit.orbit.paths)
            missing = [
                job for job in near if job.container and not (scratch / job.input_id).exists()
            ]
            waiting.append((orbit, [] if not missing or self._done(orbit) else missing))
            for job in waiting[-1][1]:
                wanted[job.container or job].add(job.path)
        jobs = [replace(job, foreign=False, wanted=frozenset(wanted[job])) for job in wanted]
        failed = {
            path: note.reason
            for job, note in self._settle("Granules in containers", jobs)
            for path in job.wanted
            if note.reason
        }
        ready = []
        for orbit, missing in waiting:
            lost = [j for j in missing if j.path in failed or not (scratch / j.input_id).exists()]
            if lost:
                cause = failed.get(lost[0].path, "its container has changed")
                yield orbit, Note(orbit.path, reason=f"its granule {lost[0].name} failed: {cause}")
            else:
                ready.append(orbit)
        yield from self._settle("Joined orbits", ready)

    def _done(self, job: Job) -> bool:
        note = self._context.notes.get(job.input_id)
        return note is not None and self._context.is_settled(job, note)

    def _settle(self, stage: str, jobs: Iterable[Job]) -> Iterator[Outcome]:
        """Yield each job with its note, after doing it if need be."""
        context, pending, unsafe = self._context, [], False
        for job in jobs:
            note = context.notes.get(job.input_id)
            if note and context.is_settled(job, note):
                yield job, note
            else:
                pending.append(job)
                unsafe |= note is not None and context.is_unsafe(job, note)
        if not pending:
            return

        binary = list(islice(filter(_is_binary, pending), _WITHOUT_CLUSTER + 1))
        small = len(binary) <= _WITHOUT_CLUSTER and not unsafe and not any(map(_is_bulky, binary))
        if small and self._runner.runs_here(small):
            # If one of them ends this process, the next run gives it to a worker.
            for job in binary:
                if not job.foreign and not job.wanted:
                    former = context.notes.get(job.input_id) or Note(job.path)
                    context.notes.put(job.input_id, replace(former, outcome="unsafe"))
        done, total = 0, len(pending)
        self._progress(stage, done, total)
        while pending:
            again: list[Job] = []
            for job, result in self._runner.map_inputs(partial(run_job, context), pending, small):
                if isinstance(result, Lost) and self._blame_member(job, result.reason):
                    again.append(job)
                    continue
                yield job, self._blame(job, result.reason) if isinstance(result, Lost) else result
                done += 1
                self._progress(stage, done, total)
            pending = again

    def _blame(self, job: Job, reason: str) -> Note:
        """Note that a job cost its worker."""
        notes, run = self._context.notes, self._context.run
        former = notes.get(job.input_id) or Note(job.path)
        note = replace(former, outcome="unsafe", reason=reason, source="", members=[], run=run)
        return note if job.wanted else notes.put(job.input_id, note)

    def _blame_member(self, container: Job, reason: str) -> bool:
        """Blame the member that the lost worker was on, if any, so that the others can be done."""
        marker = self._context.in_progress(container)
        if not (path := layout.load_state(marker)):
            return False
        marker.unlink()
        member = Listed(path.removeprefix(container.path), "")
        self._blame(self._context.member_job(container, member), reason)
        return True

    def _row(self, job: Job, note: Note) -> FileStatus:
        if note.outcome == "written":
            fresh = note.run == self._context.run
            if fresh and note.reason:
                _log.warning("warning: %s", layout.printable(f"{job.path}: {note.reason}"))
            return FileStatus(
                job.path, "done" if fresh else "unchanged", note.reason, (note.output,)
            )
        if note.outcome == "no_data" and not job.named:
            return FileStatus(job.path, "skipped", note.reason)
        reason = note.reason
        if note.output and (self._context.notes.folder / note.output).exists():
            reason += f" (an earlier run's {note.output} is kept)"
        shown = job.path
        if job.orbit:
            shown = str(job.orbit.paths[0]) if len(job.orbit.paths) == 1 else job.name
        return self._report(shown, "failed", reason)._replace(path=job.path)

    @staticmethod
    def _report(path: str, status: str, reason: str) -> FileStatus:
        _log.warning("%s: %s", status, layout.printable(f"{path}: {reason}"))
        return FileStatus(path, status, reason)


def _is_bulky(job: Job) -> bool:
    """One large container is as much work as many files."""
    from calnoise.inputs.containers import is_container
    from calnoise.inputs.source import Source

    if job.location:
        stored = job.location.remote or job.location.entry
        return stored is not None and (stored.size or 0) > _BULKY
    try:
        return Path(job.path).stat().st_size > _BULKY and is_container(Source(job.path))
    except (OSError, InputError):
        return False


def _is_binary(job: Job) -> bool:
    """A README beside two orbits is no reason to start a cluster."""
    if job.orbit or job.location:
        return True
    try:
        with Path(job.path).open("rb") as file:
            return b"\0" in file.read(4096)
    except OSError:
        return False
