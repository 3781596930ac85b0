"""The main loop of a run: make jobs of the inputs, execute them, and record their results.

`process` and `extract` call `RunDriver.run`, which works in up to three rounds:

1. The input files. A container that can only be read from its start, such as a compressed tar, is
   unpacked to the *scratch* folder by one worker, and its members become jobs as they appear.
2. The members of containers that can be read *in place*, by seeking to them, as in a zip file.
3. The orbits that are joined from granules. The first two rounds only note each granule's times.

A job is omitted if the *ledger*, the record of earlier runs, shows that it is up to date. A *shard*
is one of several runs that divide the inputs among themselves. To *survey* an input that is not
this run's is to open it only to learn whether it is a granule, and of which time.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from calnoise._state import fingerprint
from calnoise.archive import layout
from calnoise.archive.account import RunAccount
from calnoise.archive.execute.child import LostJob
from calnoise.archive.execute.local import Executor
from calnoise.archive.joining import OrbitJoiner
from calnoise.archive.ledger.entries import LedgerEntry, ListedMember, Outcome
from calnoise.archive.ledger.replacement import Origin, Verdict, compare_entries, decide
from calnoise.archive.ledger.rows import rows_of
from calnoise.archive.plan import scratch
from calnoise.archive.plan.jobs import Job, JobResult
from calnoise.archive.worker import do_job, warm_up
from calnoise.inputs.finding import FoundInput, find

Progress = Callable[[str, int, int], None]
"""Is called with the name of a stage, the number of jobs finished, and their total number."""


def _input_id(file: FoundInput) -> str:
    """Return the id of an input file, which is a hash of its path with links resolved."""
    return fingerprint(file.real_path)


class RunDriver:
    """Brings the inputs of one run, or of one shard of it, up to date."""

    def __init__(self, account: RunAccount, executor: Executor, progress: Progress | None) -> None:
        self._account, self._context, self._executor = account, account.context, executor
        self._progress = progress or (lambda *_: None)
        self._name_counts: Counter[str] = Counter()
        """How many inputs would give their product each name, ignoring case."""
        self._new_containers: list[Job] = []
        """The containers that the current round has found."""
        self._joiner = OrbitJoiner(account, executor, self._stream_results, self._progress)

    def run(self, inputs: list[FoundInput], shard: tuple[int, int] | None) -> None:
        """Do the jobs that are not up to date, and record a row for each input and member.

        ``inputs`` are those of all shards. Shard ``(I, N)`` takes every N-th, from number I on.
        """
        index, shard_count = shard or (0, 1)
        self._name_counts.update(layout.input_name(file.name).casefold() for file in inputs)
        shard_inputs = inputs[index::shard_count]
        self._start_workers_for_new(shard_inputs)
        for file in shard_inputs:
            if file.problem:
                self._account.record_failure(self._file_job(file), file.problem)
            for alias in file.aliases:
                entry = LedgerEntry(
                    alias, Outcome.ROW_ONLY, "duplicate", f"the same file as {file.path}"
                )
                job = Job(fingerprint("row", alias), alias, "", "")
                self._account.record_result(job, JobResult(entry))
        self._do_jobs_and_members(
            "Files", (self._file_job(file) for file in shard_inputs if not file.problem)
        )
        if self._account.granules:
            # An orbit needs the granules of all shards. Each shard starts its survey at another
            # input, so that it can later use what the others have put into the ledger.
            start = len(inputs) * index // shard_count
            order = chain(range(start, len(inputs)), range(start))
            others = (inputs[number] for number in order if number % shard_count != index)
            self._survey("Other shards' files", others)
            self._join_granules(inputs)

    def _start_workers_for_new(self, inputs: list[FoundInput]) -> None:
        """Start workers for the inputs that have no ledger entry, and so are sure to be jobs.

        They then warm up while the entries of all others are read, which takes as long.
        """
        known = self._context.ledger.input_ids()
        new = sum(not file.problem and _input_id(file) not in known for file in inputs)
        self._executor.start_workers(new, warm_up)

    def _file_job(self, file: FoundInput) -> Job:
        """Return the job of an input file."""
        name = layout.input_name(file.name)
        return Job(
            _input_id(file),
            file.path,
            name,
            key=fingerprint(file.size, file.version, self._context.settings_hash),
            input_version=fingerprint(file.size, file.version),
            stored_in=file.real_path,
            name_clashes=self._name_counts[name.casefold()] > 1,
            named=file.named,
            location=file.location,
        )

    def _survey(self, stage: str, inputs: Iterable[FoundInput]) -> None:
        """Look for granules among the inputs of other shards or earlier runs. Write no product."""
        jobs = (
            replace(self._file_job(file), survey_only=True) for file in inputs if not file.problem
        )
        self._do_jobs_and_members(stage, jobs)

    def _do_jobs_and_members(self, stage: str, jobs: Iterable[Job]) -> None:
        """Do a round of jobs, and then a round for the members that can be read in place."""
        self._bring_up_to_date(stage, jobs)
        containers, self._new_containers = self._new_containers, []
        if containers:
            # The lists of members are read from the ledger again, one container at a time, so that
            # those of a whole mission are never in memory together.
            in_place = (
                replace(job, name_clashes=self._name_counts[job.name.casefold()] > 1)
                for container in containers
                for member, job in self._members(container)
                if member.position and not member.problem
            )
            self._do_jobs_and_members("Members of containers", in_place)
        for container in containers:
            self._drop_replaced_members(container)

    def _members(
        self, container: Job, entry: LedgerEntry | None = None
    ) -> Iterator[tuple[ListedMember, Job]]:
        """Yield each member of a container with its job, from ``entry`` or else from the ledger."""
        entry = entry or self._context.ledger.get(container.input_id)
        for member in entry.members if entry else ():
            yield member, self._context.member_job(container, member)

    def _bring_up_to_date(self, stage: str, jobs: Iterable[Job]) -> None:
        """Record the jobs that are up to date as unchanged, and execute the others.

        A container that is up to date is not unpacked again, so the members that it would unpack
        are recorded with it.
        """
        waiting: deque[Job] = deque()
        for job in jobs:
            if not (entry := self._account.up_to_date_entry(job)):
                waiting.append(job)
                continue
            self._account.record_unchanged(job, entry)
            if entry.outcome is Outcome.CONTAINER:
                self._note_container(job, entry)
                for member, member_job in self._members(job, entry):
                    if not member.position and (
                        member_entry := self._account.up_to_date_entry(member_job)
                    ):
                        self._account.record_unchanged(member_job, member_entry)
        if waiting:
            self._execute(stage, waiting)

    def _execute(self, stage: str, waiting: deque[Job]) -> None:
        """Execute the waiting jobs and the members that they unpack, and record the results.

        Any job may turn out to be a container, so each has an `UnpackingState` while it runs. The
        results of its members are held back until it has ended, because only then is the checksum
        of its compressed stream known to be right.
        """
        states: dict[str, scratch.UnpackingState] = {}
        member_queue: deque[Job] = deque()
        done, total = 0, len(waiting)

        def queue_members(state: scratch.UnpackingState, members: Iterable[ListedMember]) -> None:
            """Queue a job for each newly unpacked member, unless it is up to date."""
            nonlocal total
            for member in members:
                if not (member.problem or member.position or member.inner_path in state.started):
                    state.started.add(member.inner_path)
                    job = self._context.member_job(state.job, member)
                    if entry := self._account.up_to_date_entry(job):
                        self._hold_member_result(state, job, JobResult(entry))
                    else:
                        member_queue.append(job)
                        state.running, total = state.running + 1, total + 1

        def next_job() -> Job | None:
            """Return a job for a free worker, or None if none is ready.

            Members go first, so that no more containers are in scratch than there are workers.
            """
            if not member_queue:
                for input_id in scratch.unpacked_container_ids(self._context) & states.keys():
                    queue_members(states[input_id], states[input_id].new_members(self._context))
            if member_queue or not waiting:
                return member_queue.popleft() if member_queue else None
            states[waiting[0].input_id] = scratch.UnpackingState(waiting[0])
            return waiting.popleft()

        self._progress(stage, done, total)
        for job, result in self._stream_results(next_job):
            if state := states.get(job.input_id):
                state.result = result
                if result.entry.outcome is Outcome.CONTAINER:
                    self._note_container(job, result.entry)
                    queue_members(state, result.entry.members)
            else:  # The job is a member of one of the containers.
                assert job.container
                state = states[job.container.input_id]
                state.running -= 1
                self._hold_member_result(state, job, result)
            if state.result:
                self._record_held_results(state)
                if not state.running:
                    self._finish_job(states.pop(state.job.input_id))
            done += 1
            self._progress(stage, done, total)

    def _stream_results(
        self, next_job: Callable[[], Job | None]
    ) -> Iterator[tuple[Job, JobResult]]:
        """Execute jobs and yield each with its result. A timeout or a crash becomes a failure."""
        function, time_limit = partial(do_job, self._context), self._context.config.file_timeout
        for job, result in self._executor.stream(function, next_job, time_limit, warm_up):
            if isinstance(result, LostJob):
                result = JobResult(LedgerEntry(job.path, reason=result.reason))
            yield job, result

    def _note_container(self, job: Job, entry: LedgerEntry) -> None:
        """Keep a container for the next round, and count its members' names to detect clashes."""
        self._new_containers.append(job)
        self._name_counts.update(
            layout.input_name(m.name).casefold() for m in entry.members if not m.problem
        )

    def _hold_member_result(
        self, state: scratch.UnpackingState, job: Job, result: JobResult
    ) -> None:
        """Hold a member's result until its container is checked, and delete the unpacked member.

        A granule is not deleted, because it is read again when its orbit is joined.
        """
        state.held.append((job, result))
        if result.entry.outcome is Outcome.GRANULE:
            state.has_granules = True
        elif job.location:
            with suppress(OSError):
                Path(job.location.store).unlink()

    def _record_held_results(self, state: scratch.UnpackingState) -> None:
        """Record the held results of a checked container's intact members, and discard the rest."""
        while state.held:
            job, result = state.held.popleft()
            if job.path in state.intact_paths:
                self._account.record_result(job, result, self._name_counts[job.name.casefold()] > 1)

    def _finish_job(self, state: scratch.UnpackingState) -> None:
        """Record a job that has ended with all its members, and free its scratch space.

        A container is recorded after its members, because other shards rely on its entry. A few
        containers of granules stay in scratch for joining.
        """
        assert state.result
        for member, member_job in self._members(state.job, state.result.entry):
            if member.problem:
                self._account.record_failure(member_job, member.problem)
        self._account.record_result(state.job, state.result)
        if state.has_granules and self._joiner.keep_unpacked(state.job):
            return
        if state.started or state.result.entry.outcome in (Outcome.FAILED, Outcome.CONTAINER):
            scratch.remove_unpacked(self._context, state.job)

    def _drop_replaced_members(self, container: Job) -> None:
        """Of a container's members with the same name and time, keep only the last.

        A tar can hold several versions of a file, and unpacking it would leave the last. Members of
        one name are sorted by the time of their data, and each is compared with the one before.
        """
        jobs_by_name = defaultdict(list)
        for member, job in self._members(container):
            jobs_by_name[member.inner_path.rpartition("/")[0], member.name].append(job)
        for jobs in (jobs for jobs in jobs_by_name.values() if len(jobs) > 1):
            entries = (self._context.ledger.get(job.input_id) for job in jobs)
            by_time = sorted(
                (entry.span[:2], index, entry)
                for index, entry in enumerate(entries)
                if entry and entry.span and entry.outcome in (Outcome.WRITTEN, Outcome.GRANULE)
            )
            kept: list[tuple[int, LedgerEntry]] = []
            for _, index, entry in by_time:
                kept.append((index, entry))
                (first, older), (last, newer) = min(kept[-2:]), max(kept[-2:])
                if first == last or newer.outcome is not older.outcome:
                    continue
                if decide(compare_entries(Origin.NAMESAKE, newer, older)) is Verdict.REPLACE:
                    self._account.record_replaced_member(jobs[first], older, jobs[last])
                    kept[-2:] = [(last, newer)]

    def _join_granules(self, inputs: list[FoundInput]) -> None:
        """Group the granules into orbits, and process the orbits that are not up to date.

        Granules that earlier runs used for the same orbits are surveyed first, so that each orbit
        is complete. At the end, the earlier orbits that these supersede are retired.
        """
        from calnoise.archive.plan.orbits import OrbitPlan

        account = self._account
        plan = OrbitPlan(self._context.ledger, dict(account.granules))
        given_paths = {file.real_path for file in inputs}
        borrowed = find(plan.inputs_to_borrow(), self._context.config)
        self._survey(
            "Granules of earlier runs", (i for i in borrowed if i.real_path not in given_paths)
        )
        pending = []
        for job in plan.plan_jobs(account.granules):
            for candidate in (job, replace(job, input_id=job.spare_id)):
                if entry := account.up_to_date_entry(candidate):
                    account.record_unchanged(candidate, entry)
                    break
            else:
                pending.append(job)
        for job, entry in plan.unused_granules():
            account.rows_by_id[job.input_id] = rows_of(entry)
        plan.retire_earlier_orbits(account.rows_by_id, self._joiner.join(pending))
