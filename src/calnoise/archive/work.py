"""Bring every input of a run up to date, and account for each."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from calnoise._version import PRODUCT_VERSION, __version__
from calnoise.archive import layout
from calnoise.archive.lists import FileStatus, combine
from calnoise.archive.notes import Note
from calnoise.archive.runner import Runner
from calnoise.archive.tasks import Context, Job, run_job
from calnoise.inputs.finding import Input

Progress = Callable[[str, int, int], None]

_WITHOUT_CLUSTER = 2  # files
_KILLER = "the worker process died each time it was given this; is it damaged, or memory short?"

_log = logging.getLogger("calnoise")


class Work:
    """The inputs of one run, or of one shard of it."""

    def __init__(self, context: Context, runner: Runner, progress: Progress | None) -> None:
        self._context = context
        self._runner = runner
        self._progress = progress or (lambda *_: None)
        self._clashing: set[str] = set()
        config = context.config
        if context.notes.suffix == layout.BURSTS:
            self._recipe = layout.fingerprint(config.platform, config.year, __version__)
        else:
            self._recipe = layout.fingerprint(config.science(), PRODUCT_VERSION)

    def run(self, inputs: list[Input], shard: tuple[int, int] | None) -> list[FileStatus]:
        """Do what is not yet done, and return a row for each input."""
        index, shards = shard or (0, 1)
        uses = Counter(layout.input_name(Path(item.path).name).casefold() for item in inputs)
        self._clashing = {name for name, count in uses.items() if count > 1}
        own = {item.path: item for item in inputs[index::shards]}
        rows = [self._report(i.path, "failed", i.problem) for i in own.values() if i.problem]
        for item in own.values():
            rows += [
                FileStatus(a, "duplicate", f"the same file as {item.path}") for a in item.aliases
            ]

        granules = {}
        jobs = [self._job(item) for item in own.values() if not item.problem]
        for job, note, fresh in self._settle("Files", jobs):
            if note.outcome == "granule":
                granules[job.path] = note
            else:
                rows.append(self._row(job, note, fresh, own[job.path].named))
        if granules:
            # An orbit needs granules of all shards. Each shard starts on them in another place.
            start = len(inputs) * index // shards
            others = [i for i in inputs[start:] + inputs[:start] if i.path not in own]
            jobs = [replace(self._job(item), foreign=True) for item in others if not item.problem]
            for job, note, _ in self._settle("Other shards' files", jobs):
                if note.outcome == "granule":
                    granules[job.path] = note
            rows += self._join(granules, own)
        return combine(rows)

    def _join(self, granules: dict[str, Note], own: dict[str, Input]) -> Iterator[FileStatus]:
        from calnoise.archive import orbits

        planned = list(orbits.plan(granules))
        used = {path for _, paths in planned for path in paths}
        for path in sorted(granules.keys() & own.keys() - used):
            cause = "no whole scan" if granules[path].span else "no packets"
            yield FileStatus(path, "skipped", f"is a granule with {cause}")
        members = {job.input_id: paths for job, paths in planned}
        jobs = [job for job, paths in planned if paths[0] in own]
        for job, note, fresh in self._settle("Joined orbits", jobs):
            row = self._row(job, note, fresh, named=True)
            for at, path in enumerate(members[job.input_id]):
                # An orbit's faults are told once; why it failed is told for every granule.
                told = row.status == "failed" or not at
                yield row._replace(path=path, reason=row.reason if told else "")

    def _job(self, item: Input) -> Job:
        key = layout.fingerprint(item.size, item.modified, self._recipe)
        name = layout.input_name(Path(item.path).name)
        clashes = name.casefold() in self._clashing
        return Job(layout.fingerprint(item.real_path), item.path, name, key, clashes)

    def _settle(self, stage: str, jobs: list[Job]) -> Iterator[tuple[Job, Note, bool]]:
        """Yield each job with its note, and whether it had to be done."""
        pending, unsafe = [], False
        for job in jobs:
            note = self._context.notes.get(job.input_id)
            if note and self._settled(job, note):
                yield job, note, False
            else:
                pending.append(job)
                unsafe |= note is not None and note.outcome == "unsafe"
        if not pending:
            return

        binary = list(islice(filter(_is_binary, pending), _WITHOUT_CLUSTER + 1))
        small = len(binary) <= _WITHOUT_CLUSTER and not unsafe
        if small and self._runner.runs_here(small):
            # If one of them ends this process, the next run gives it to a worker.
            for job in binary:
                if not job.foreign:
                    self._mark_unsafe(job)
        self._progress(stage, 0, len(pending))
        results = self._runner.map(partial(run_job, self._context), pending, small)
        for done, (job, note) in enumerate(results, 1):
            yield job, note or self._mark_unsafe(job), True
            self._progress(stage, done, len(pending))

    def _settled(self, job: Job, note: Note) -> bool:
        if job.foreign:
            return note.answers(job.key)
        context = self._context
        return not context.config.overwrite and context.notes.holds(job.input_id, note, job.key)

    def _mark_unsafe(self, job: Job) -> Note:
        notes = self._context.notes
        former = notes.get(job.input_id) or Note(job.path)
        return notes.put(job.input_id, replace(former, outcome="unsafe", reason=_KILLER))

    def _row(self, job: Job, note: Note, fresh: bool, named: bool) -> FileStatus:
        if note.outcome == "written":
            if fresh and note.reason:
                _log.warning("warning: %s", layout.printable(f"{job.path}: {note.reason}"))
            return FileStatus(
                job.path, "done" if fresh else "unchanged", note.reason, (note.output,)
            )
        if note.outcome == "no_data" and not named:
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


def _is_binary(job: Job) -> bool:
    """A README beside two orbits is no reason to start a cluster."""
    if job.orbit:
        return True
    try:
        with Path(job.path).open("rb") as file:
            return b"\0" in file.read(4096)
    except OSError:
        return False
