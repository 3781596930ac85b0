"""A run's account of its jobs. Only here do results reach the ledger and products their names."""

import logging
from dataclasses import replace

from calnoise._state import fingerprint
from calnoise._text import printable
from calnoise.archive.ledger import placing
from calnoise.archive.ledger.entries import Entry
from calnoise.archive.ledger.rows import FileStatus, combine, rows_of
from calnoise.archive.plan.jobs import Context, Job, Listed, Result
from calnoise.inputs.location import hides_a_token

_OF_THE_PRODUCT = ("output", "stamp", "checksum", "version", "faults", "content")
_OF_THE_INPUT = ("source", "reader", "members", "span")
"""These outlast a failure, so that a sound copy of the same bytes needs no new product."""

_log = logging.getLogger("calnoise")


class Account:
    """The rows of one run, and the granules that it has found."""

    def __init__(self, context: Context) -> None:
        self.context, self._ledger = context, context.ledger
        self.granules: dict[str, tuple[Job, Entry]] = {}
        self.met: dict[str, list[FileStatus]] = {}
        """The rows that each id has given."""

    def rows(self) -> list[FileStatus]:
        """Return one row for each input."""
        return combine(row for rows in self.met.values() for row in rows)

    def standing(self, job: Job) -> Entry | None:
        """Return a job's entry if nothing is left to do for it."""
        entry = self._ledger.get(job.input_id)
        if entry is None or not entry.answers(job.key):
            return None
        if job.foreign:
            return entry
        if self.context.must_redo(entry):
            return None
        if entry.outcome in ("written", "kept"):
            current = self._ledger.verified(entry)
            return current if current in (None, entry) else self._ledger.put(job.input_id, current)
        for member in map(Listed._make, entry.members):
            if member.problem:
                return None
            if not member.place and not self.standing(self.context.member_job(job, member)):
                return None
        return entry

    def confirm(self, job: Job, entry: Entry) -> None:
        """Account for a job whose entry stands."""
        if job.input_id not in self.met:
            self._record(job, entry, entry, "unchanged")

    def fail(self, job: Job, reason: str) -> None:
        """Account for a job that has failed."""
        self.enter(job, Result(Entry(job.path, reason=reason)))

    def enter(self, job: Job, result: Result, clashes: bool = False) -> None:
        """Give a new output its name, and enter the result."""
        ledger, entry = self._ledger, result.entry
        job = replace(job, input_id=job.spare_id) if result.spare else job
        former = ledger.get(job.input_id) or Entry(job.path)
        if result.draft:
            source = (job.container or job).location
            if source and source.remote and hides_a_token(source.remote.url):
                placing.set_aside(ledger, job.input_id, former, entry)
            name, stamp = placing.place(ledger, result.draft, entry, job.clashes or clashes)
            entry = replace(entry, output=name, stamp=stamp)
            if former.output not in ("", name):
                placing.remove_own(ledger.folder / former.output, job.input_id)
            if entry.faults:
                _log.warning("warning: %s", printable(f"{job.path}: {entry.faults}"))
        elif not entry.output:
            entry = replace(entry, **{name: getattr(former, name) for name in _OF_THE_PRODUCT})
        if entry.outcome == "container":
            self._forget_former_members(job, former, entry)
        elif entry.outcome == "failed" and former.outcome != "granule":
            entry = replace(entry, **{name: getattr(former, name) for name in _OF_THE_INPUT})
        if entry.outcome == "failed" and ledger.has_product(entry):
            reason = f"{entry.reason} (an earlier run's {entry.output} is kept)"
            entry = replace(entry, reason=reason)
        self._record(job, entry, former, "done" if result.draft else "unchanged")

    def give_way(self, job: Job, entry: Entry, later: Job) -> None:
        """Leave out a member of which its container has a later copy."""
        self.granules.pop(job.path, None)
        if not job.foreign:
            placing.remove_own(self._ledger.folder / entry.output, job.input_id)
            reason = f"its container has a later copy of it, {later.path}"
            self._record(job, Entry(job.path, "replaced", "duplicate", reason), entry)

    def _record(self, job: Job, entry: Entry, former: Entry, made: str = "") -> None:
        status, reason = _row(job, entry, made)
        entry = replace(entry, path=job.path, key=job.key, named=(job.container or job).named)
        entry = replace(entry, status=status, reason=reason)
        rows = rows_of(entry) if entry.outcome != "granule" else []
        if joining := job.joining:
            orbit = joining.orbit
            span = [orbit.platform, str(orbit.start), str(orbit.end)]
            granules = list(dict.fromkeys([*joining.granules, *(former.granules or ())]))
            entry = replace(entry, span=span, granules=granules)
            rows = rows_of(replace(entry, granules=joining.given))
        if entry.outcome == "granule":
            self.granules[job.path] = job, entry
        if job.foreign:  # What is no granule is for its own shard to judge.
            if entry.outcome in ("granule", "container") and not former.answers(job.key):
                self._ledger.put(job.input_id, entry)
            return
        if entry != former:
            self._ledger.put(job.input_id, entry)
        self.met[job.input_id] = rows
        if rows and status == "failed":
            shown = job.path if not joining else rows[0].path if len(rows) == 1 else job.name
            _log.warning("failed: %s", printable(f"{shown}: {reason}"))

    def _forget_former_members(self, container: Job, former: Entry, entry: Entry) -> None:
        """A member that has left its container keeps its row only if it has left a product."""
        for inner in {member[0] for member in former.members} - {m[0] for m in entry.members}:
            input_id = fingerprint(container.input_id, inner)
            if (gone := self._ledger.get(input_id)) and not gone.output:
                self._ledger.remove(input_id)


def _row(job: Job, entry: Entry, made: str) -> tuple[str, str]:
    """Return the status and the reason of an entry. ``made`` is the status if it has a product."""
    match entry.outcome:
        case "written":
            return made, entry.faults
        case "kept":
            return "unchanged", entry.reason
        case "no_data":
            return "failed" if job.named else "skipped", entry.reason
        case "granule" if entry.span and entry.span[3]:  # The row of its orbit overrides these two.
            return "failed", "is in no orbit yet; run the same command again"
        case "granule":
            return "skipped", f"is a granule with {'no whole scan' if entry.span else 'no packets'}"
        case "failed":
            return "failed", entry.reason
    return entry.status, entry.reason
