"""Take the inputs of a run through planning, executing and the ledger.

There are up to three rounds: the files, the members that are read in place, and the orbits that
are joined from granules.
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
from calnoise.archive.account import Account
from calnoise.archive.execute.child import Lost
from calnoise.archive.execute.local import Executor
from calnoise.archive.ledger.entries import Entry
from calnoise.archive.ledger.rows import rows_of
from calnoise.archive.plan import scratch
from calnoise.archive.plan.jobs import Job, Listed, Result
from calnoise.archive.worker import do_job, warm_up
from calnoise.inputs.finding import Input, find

Progress = Callable[[str, int, int], None]

_KEPT_FOR_JOINING = 4
"""The containers whose granules stay in scratch until they are joined. Others are read again."""


class Driver:
    """Brings the inputs of one run, or of one shard of it, up to date."""

    def __init__(self, account: Account, executor: Executor, progress: Progress | None) -> None:
        self._account, self._context, self._executor = account, account.context, executor
        self._progress = progress or (lambda *_: None)
        self._names: Counter[str] = Counter()
        self._containers: list[Job] = []
        """Those that the current round has found."""
        self._at_hand: set[Job] = set()
        """The containers whose granules are in scratch."""

    def run(self, inputs: list[Input], shard: tuple[int, int] | None) -> None:
        """Do what is not yet done, and account for each input and each member of one."""
        index, shards = shard or (0, 1)
        self._names.update(layout.input_name(item.name).casefold() for item in inputs)
        own = inputs[index::shards]
        for item in own:
            if item.problem:
                self._account.fail(self._job(item), item.problem)
            for alias in item.aliases:
                entry = Entry(alias, "row_only", "duplicate", f"the same file as {item.path}")
                job = Job(fingerprint("row", alias), alias, "", "")
                self._account.enter(job, Result(entry))
        self._with_members("Files", (self._job(item) for item in own if not item.problem))
        if self._account.granules:
            # An orbit needs granules of all shards. Each shard starts on them in another place.
            start = len(inputs) * index // shards
            order = chain(range(start, len(inputs)), range(start))
            others = (inputs[at] for at in order if at % shards != index)
            self._survey("Other shards' files", others)
            self._join(inputs)

    def _job(self, item: Input) -> Job:
        name = layout.input_name(item.name)
        return Job(
            fingerprint(item.real_path),
            item.path,
            name,
            key=fingerprint(item.size, item.version, self._context.recipe),
            version=fingerprint(item.size, item.version),
            clashes=self._names[name.casefold()] > 1,
            named=item.named,
            location=item.location,
        )

    def _survey(self, stage: str, inputs: Iterable[Input]) -> None:
        """Look for granules among inputs that are not this run's to do."""
        jobs = (replace(self._job(item), foreign=True) for item in inputs if not item.problem)
        self._with_members(stage, jobs)

    def _with_members(self, stage: str, jobs: Iterable[Job]) -> None:
        self._settle(stage, jobs)
        containers, self._containers = self._containers, []
        if containers:
            # The lists are read again, so that those of a mission are never in memory together.
            in_place = (
                replace(job, clashes=self._names[job.name.casefold()] > 1)
                for container in containers
                for member, job in self._members(container)
                if member.place and not member.problem
            )
            self._with_members("Members of containers", in_place)
        for container in containers:
            self._let_last_copies_count(container)

    def _members(self, container: Job, entry: Entry | None = None) -> Iterator[tuple[Listed, Job]]:
        entry = entry or self._context.ledger.get(container.input_id)
        for member in map(Listed._make, entry.members if entry else ()):
            yield member, self._context.member_job(container, member)

    def _settle(self, stage: str, jobs: Iterable[Job]) -> None:
        """Do those of the jobs that need it, and the members that they unpack."""
        waiting: deque[Job] = deque()
        for job in jobs:
            if not (entry := self._account.standing(job)):
                waiting.append(job)
                continue
            self._account.confirm(job, entry)
            if entry.outcome == "container":
                self._note_container(job, entry)
                for member, inner in self._members(job, entry):
                    if not member.place and (own := self._account.standing(inner)):
                        self._account.confirm(inner, own)
        if waiting:
            self._execute(stage, waiting)

    def _execute(self, stage: str, waiting: deque[Job]) -> None:
        unpacking: dict[str, scratch.Unpacking] = {}
        members: deque[Job] = deque()
        done, total = 0, len(waiting)

        def start(state: scratch.Unpacking, listed: Iterable[Listed]) -> None:
            nonlocal total
            for member in listed:
                if not (member.problem or member.place or member.inner in state.started):
                    state.started.add(member.inner)
                    job = self._context.member_job(state.job, member)
                    if entry := self._account.standing(job):
                        self._hold(state, job, Result(entry))
                    else:
                        members.append(job)
                        state.running, total = state.running + 1, total + 1

        def take() -> Job | None:
            """Members go first, so that no more containers are open than there are workers."""
            if not members:
                for input_id in scratch.in_use(self._context) & unpacking.keys():
                    start(unpacking[input_id], unpacking[input_id].arrivals(self._context))
            if members or not waiting:
                return members.popleft() if members else None
            unpacking[waiting[0].input_id] = scratch.Unpacking(waiting[0])
            return waiting.popleft()

        self._progress(stage, done, total)
        for job, result in self._stream(take):
            if state := unpacking.get(job.input_id):
                state.result = result
                if result.entry.outcome == "container":
                    self._note_container(job, result.entry)
                    start(state, map(Listed._make, result.entry.members))
            else:
                assert job.container
                state = unpacking[job.container.input_id]
                state.running -= 1
                self._hold(state, job, result)
            if state.result:
                self._enter_members(state)
                if not state.running:
                    self._close(unpacking.pop(state.job.input_id))
            done += 1
            self._progress(stage, done, total)

    def _stream(self, take: Callable[[], Job | None]) -> Iterator[tuple[Job, Result]]:
        function, limit = partial(do_job, self._context), self._context.config.file_timeout
        for job, result in self._executor.stream(function, take, limit, warm_up):
            if isinstance(result, Lost):
                result = Result(Entry(job.path, reason=result.reason))
            yield job, result

    def _note_container(self, job: Job, entry: Entry) -> None:
        self._containers.append(job)
        members = map(Listed._make, entry.members)
        self._names.update(layout.input_name(m.name).casefold() for m in members if not m.problem)

    def _hold(self, state: scratch.Unpacking, job: Job, result: Result) -> None:
        state.held.append((job, result))
        if result.entry.outcome == "granule":
            state.has_granules = True
        elif job.location:
            with suppress(OSError):
                Path(job.location.store).unlink()

    def _enter_members(self, state: scratch.Unpacking) -> None:
        """Enter what was made of a container's sound members, now that it has been checked."""
        while state.held:
            job, result = state.held.popleft()
            if job.path in state.sound:
                self._account.enter(job, result, self._names[job.name.casefold()] > 1)

    def _close(self, state: scratch.Unpacking) -> None:
        """Enter a job. A container comes after its members, since other shards trust its entry."""
        assert state.result
        for member, inner in self._members(state.job, state.result.entry):
            if member.problem:
                self._account.fail(inner, member.problem)
        self._account.enter(state.job, state.result)
        if state.has_granules and len(self._at_hand) < _KEPT_FOR_JOINING:
            self._at_hand.add(state.job)
        elif state.started or state.result.entry.outcome in ("failed", "container"):
            scratch.clear(self._context, state.job)

    def _let_last_copies_count(self, container: Job) -> None:
        """Of members with one name and the same time, only the last counts, as on unpacking."""
        of_name = defaultdict(list)
        for member, job in self._members(container):
            of_name[member.inner.rpartition("/")[0], member.name].append(job)
        for jobs in (jobs for jobs in of_name.values() if len(jobs) > 1):
            entries = (self._context.ledger.get(job.input_id) for job in jobs)
            by_time = sorted((e.span[:2], at, e) for at, e in enumerate(entries) if e and e.span)
            counted: list[tuple[int, Entry]] = []
            for _, at, entry in by_time:
                counted.append((at, entry))
                (first, older), (last, newer) = min(counted[-2:]), max(counted[-2:])
                if first != last and newer.is_later_copy_of(older):
                    self._account.give_way(jobs[first], older, jobs[last])
                    counted[-2:] = [(last, newer)]

    def _join(self, inputs: list[Input]) -> None:
        from calnoise.archive.plan.orbits import OrbitPlan

        account = self._account
        plan = OrbitPlan(self._context.ledger, dict(account.granules))
        given = {item.real_path for item in inputs}
        found = find(plan.inputs_to_borrow(), self._context.config)
        self._survey("Granules of earlier runs", (i for i in found if i.real_path not in given))
        pending = []
        for job in plan.jobs(account.granules):
            for own in (job, replace(job, input_id=job.spare_id)):
                if entry := account.standing(own):
                    account.confirm(own, entry)
                    break
            else:
                pending.append(job)
        for job, entry in plan.unused():
            account.met[job.input_id] = rows_of(entry)
        plan.retire_earlier(account.met, self._join_in_turns(pending))

    def _join_in_turns(self, orbits: list[Job]) -> set[str]:
        """Do the orbits with few containers in scratch. Return the products that they outdo."""
        needs = [scratch.granules_of(job, self._account.granules) for job in orbits]
        last_use: dict[Job, int] = {}
        wanted: dict[Job, dict[str, str]] = defaultdict(dict)
        for at, granules in enumerate(needs):
            for path, container in granules.items():
                last_use[container] = at
                wanted[container][path] = self._account.granules[path][1].source
        outdone: set[str] = set()
        problems: dict[str, str] = {}
        done = 0
        while done < len(orbits):
            for container in [job for job in self._at_hand if last_use.get(job, -1) < done]:
                scratch.clear(self._context, container)
                self._at_hand.remove(container)
            end, containers = done + 1, set(needs[done].values())
            most = max(self._executor.slots(), _KEPT_FOR_JOINING, len(containers))
            while end < len(orbits) and len(containers | {*needs[end].values()}) <= most:
                containers.update(needs[end].values())
                end += 1
            problems |= self._unpack_again({job: wanted[job] for job in containers - self._at_hand})
            self._at_hand |= containers
            ready = []
            for job, granules in zip(orbits[done:end], needs[done:end], strict=True):
                if lost := next((path for path in granules if path in problems), None):
                    name = lost.rpartition("/")[2]
                    self._account.fail(job, f"its granule {name} failed: {problems[lost]}")
                else:
                    ready.append(job)
            done = end - len(ready)
            self._progress("Joined orbits", done, len(orbits))
            for job, result in self._stream(partial(next, iter(ready), None)):
                self._account.enter(job, result)
                outdone.update(result.outdone)
                done += 1
                self._progress("Joined orbits", done, len(orbits))
        return outdone

    def _unpack_again(self, wanted: dict[Job, dict[str, str]]) -> dict[str, str]:
        """Unpack granules, given with the hashes of their bytes. Return why any is not there."""
        by_id = {job.input_id: granules for job, granules in wanted.items()}
        jobs = (replace(job, foreign=False, wanted=frozenset(own)) for job, own in wanted.items())
        problems = {}
        for job, result in self._stream(partial(next, jobs, None)):
            listed = {job.path + m.inner: m for m in map(Listed._make, result.entry.members)}
            for path, source in by_id[job.input_id].items():
                member = listed.get(path) or Listed("", "", result.entry.reason)
                if member.problem or member.source != source:
                    problems[path] = member.problem or "its container has changed"
        return problems
