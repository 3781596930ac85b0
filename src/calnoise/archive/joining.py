"""Process the orbits that are joined from granules, with a bounded use of the scratch folder.

A granule in a compressed tar can be read only after the tar is unpacked to the *scratch* folder. It
is read twice: for its times, from which the orbits are planned, and again when its orbit is joined.
`calnoise.archive.driver` does the first, and hands the planned orbits to an `OrbitJoiner`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

from calnoise.archive.account import RunAccount
from calnoise.archive.execute.local import Executor
from calnoise.archive.ledger.entries import ListedMember
from calnoise.archive.plan import scratch
from calnoise.archive.plan.jobs import Job, JobResult

# Empirical. This many containers of granules stay unpacked between the two readings, and any others
# are unpacked again. A lower value unpacks more containers twice; a higher one needs more space.
_CONTAINERS_KEPT = 4


@dataclass
class OrbitJoiner:
    """Runs the jobs of joined orbits, and unpacks and removes the containers that they need."""

    _account: RunAccount
    _executor: Executor
    _stream_results: Callable[[Callable[[], Job | None]], Iterator[tuple[Job, JobResult]]]
    """Executes the jobs that its argument hands out, and yields each with its result."""
    _progress: Callable[[str, int, int], None]
    _in_scratch: set[Job] = field(default_factory=set)
    """The containers whose granules are unpacked in scratch."""

    def keep_unpacked(self, container: Job) -> bool:
        """Take over a container whose granules are in scratch, unless there are too many."""
        if has_room := len(self._in_scratch) < _CONTAINERS_KEPT:
            self._in_scratch.add(container)
        return has_room

    def join(self, orbits: list[Job]) -> set[str]:
        """Process orbits, and return the names of the existing products that they supersede.

        To bound the scratch space, consecutive orbits are taken in batches that need only a few
        containers. Those are unpacked before the batch, and removed once no later orbit needs them.
        An orbit fails if one of its granules cannot be unpacked again.
        """
        needs = [scratch.containers_of_granules(job, self._account.granules) for job in orbits]
        last_use: dict[Job, int] = {}
        wanted: dict[Job, dict[str, str]] = defaultdict(dict)
        for index, granules in enumerate(needs):
            for path, container in granules.items():
                last_use[container] = index
                wanted[container][path] = self._account.granules[path][1].source
        superseded: set[str] = set()
        problems: dict[str, str] = {}
        done = 0
        while done < len(orbits):
            for container in [job for job in self._in_scratch if last_use.get(job, -1) < done]:
                scratch.remove_unpacked(self._account.context, container)
                self._in_scratch.remove(container)
            end, containers = done + 1, set(needs[done].values())
            limit = max(self._executor.slots(), _CONTAINERS_KEPT, len(containers))
            while end < len(orbits) and len(containers | {*needs[end].values()}) <= limit:
                containers.update(needs[end].values())
                end += 1
            problems |= self._unpack_again(
                {job: wanted[job] for job in containers - self._in_scratch}
            )
            self._in_scratch |= containers
            ready = []
            for job, granules in zip(orbits[done:end], needs[done:end], strict=True):
                if lost := next((path for path in granules if path in problems), None):
                    name = lost.rpartition("/")[2]
                    reason = f"its granule {name} failed: {problems[lost]}"
                    self._account.record_failure(job, reason)
                else:
                    ready.append(job)
            done = end - len(ready)
            self._progress("Joined orbits", done, len(orbits))
            for job, result in self._stream_results(partial(next, iter(ready), None)):
                self._account.record_result(job, result)
                superseded.update(result.superseded)
                done += 1
                self._progress("Joined orbits", done, len(orbits))
        return superseded

    def _unpack_again(self, wanted: dict[Job, dict[str, str]]) -> dict[str, str]:
        """Unpack granules to scratch again, and return the reason for each that failed, by path.

        ``wanted`` maps each container to the paths of its granules and the hashes that their bytes
        had in the survey. A granule with another hash fails, since its orbit was planned for that.
        """
        wanted_by_id = {job.input_id: granules for job, granules in wanted.items()}
        jobs = (
            replace(job, survey_only=False, wanted_members=frozenset(paths))
            for job, paths in wanted.items()
        )
        problems = {}
        for job, result in self._stream_results(partial(next, jobs, None)):
            members = {job.path + m.inner_path: m for m in result.entry.members}
            for path, source_hash in wanted_by_id[job.input_id].items():
                member = members.get(path) or ListedMember("", "", result.entry.reason)
                if member.problem or member.source_hash != source_hash:
                    problems[path] = (
                        member.problem or "the tar or zip file that holds it has changed"
                    )
        return problems
