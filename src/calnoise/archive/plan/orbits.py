"""Turn the granules of a run into jobs, one an orbit.

A run may be given only some granules of an orbit that an earlier run has done. It then borrows the
others, so that the orbit is planned whole.
"""

import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from calnoise._state import fingerprint
from calnoise.archive.ledger.entries import Entry, Ledger
from calnoise.archive.ledger.placing import remove_own
from calnoise.archive.plan.jobs import Job, Joining
from calnoise.inputs.location import container_of, is_url, locate, may_exist
from calnoise.readers.granules import Orbit, Span
from calnoise.readers.registry import module

Granules = Mapping[str, tuple[Job, Entry]]

_NEAR = 4 * 3600 * 10**9  # Nanoseconds. Where an orbit is cut depends on its neighbours.
_SLACK = 10 * 10**9  # Nanoseconds; a few scans.


class _Spans:
    """The platform, start and end of many things, to find those of one time."""

    def __init__(self, spans: Iterable[list[Any]]) -> None:
        listed = list(spans)
        self._platforms = np.array([span[0] for span in listed], str)
        self.times = _times([span[1:3] for span in listed]).reshape(-1, 2)

    def meeting(self, span: list[Any], margin: int = 0) -> list[int]:
        """Return the places of those that come within ``margin`` of a span."""
        (start, end), (starts, ends) = _times(span[1:3]), self.times.T
        near = np.flatnonzero((ends > start - margin) & (starts < end + margin))
        return near[self._platforms[near] == span[0]].tolist()

    def cover(self, span: list[Any]) -> bool:
        """Return whether they leave no gap in a span."""
        reached, end = _times(span[1:3])
        for first, last in sorted(self.times[self.meeting(span)].tolist()):
            reached = max(reached, last) if first <= reached + _SLACK else reached
        return bool(reached >= end - _SLACK)


class OrbitPlan:
    """The orbits of the granules that a run was ``given``, beside those of earlier runs."""

    def __init__(self, ledger: Ledger, given: Granules) -> None:
        self._ledger, self._given = ledger, given
        self._planned: list[tuple[Job, Joining]] = []
        spans = _Spans(entry.span for _, entry in given.values() if entry.span)
        self._earlier = [
            (input_id, entry)
            for input_id, entry in ledger.entries(but={job.input_id for job, _ in given.values()})
            if entry.granules is not None and spans.meeting(entry.span, _NEAR)
        ]
        self._borrowed: set[str] = set()
        for _, entry in self._earlier:
            paths = set(entry.granules or ())
            # Another station's copy of the same time stays a product of its own.
            apart = given.keys().isdisjoint(paths) and spans.cover(entry.span)
            if not apart and ledger.has_product(entry):
                self._borrowed.update(path for path in paths if path not in given)

    def inputs_to_borrow(self) -> list[str]:
        """Return the local files that hold the other granules of the orbits of this time."""
        local = (path for path in self._borrowed if not is_url(path))
        files = (path if os.path.isfile(path) else container_of(path) for path in local)  # noqa: PTH113
        return sorted({str(file) for file in files if file})

    def jobs(self, surveyed: Granules) -> list[Job]:
        """Return in order of time the orbits whose first given granule is of this shard."""
        granules = {
            path: (job, entry)
            for path, (job, entry) in surveyed.items()
            if entry.span and (path in self._given or path in self._borrowed)
        }
        spans = _Spans(entry.span for _, entry in granules.values())
        products = [e for _, e in self._earlier if e.outcome != "kept" and e.output]
        of_products = _Spans(entry.span for entry in products)
        for joiner in sorted({entry.joiner for _, entry in granules.values()}):
            own = {p: _span(job, e) for p, (job, e) in granules.items() if e.joiner == joiner}
            for orbit in module(joiner).plan_orbits(own.values()):
                near = [own[location.path] for location in orbit.paths]
                inside = [
                    span for span in near if span.end >= orbit.start and span.start < orbit.end
                ]
                paths = [str(span.path) for span in inside or near]
                rivals = of_products.meeting(_span_of(orbit), -_SLACK)
                joining = Joining(
                    orbit,
                    joiner,
                    paths,
                    given=[path for path in paths if path in self._given],
                    spans=spans.times[spans.meeting(_span_of(orbit), _NEAR)],
                    rivals=[products[at].output for at in rivals],
                )
                self._planned.append((_job(joining, granules), joining))
        self._planned.sort(key=lambda planned: planned[1].orbit.start)
        return [job for job, _ in self._planned if not job.foreign]

    def unused(self) -> list[tuple[Job, Entry]]:
        """Return this shard's granules that are in no orbit."""
        used = {path for _, joining in self._planned for path in joining.granules}
        return [own for path, own in self._given.items() if not (own[0].foreign or path in used)]

    def retire_earlier(self, met: Collection[str], outdone: Collection[str]) -> None:
        """Let the orbits of this plan take over from those that were cut otherwise.

        A product goes only if it is ``outdone``, and all that replaces it has been written.
        """
        ledger = self._ledger
        spans = _Spans(_span_of(joining.orbit) for _, joining in self._planned)
        for input_id, entry in self._earlier:
            meeting = [self._planned[at] for at in spans.meeting(entry.span, -_SLACK)]
            orbits = [job for job, _ in meeting]
            of_other_shard = any(j.foreign and input_id in (j.input_id, j.spare_id) for j in orbits)
            if input_id in met or of_other_shard or all(job.foreign for job in orbits):
                continue
            taken = {path for _, joining in meeting for path in joining.granules}
            left = [path for path in entry.granules or () if path not in taken]
            gives_way = entry.output in outdone and not any(map(may_exist, left))
            if gives_way and all(map(self._is_written, orbits)):
                remove_own(ledger.folder / entry.output, input_id)
            has_product = entry.outcome != "kept" and ledger.has_product(entry)
            if not (has_product or any(map(may_exist, left))):
                ledger.remove(input_id)
            elif left != entry.granules:
                ledger.put(input_id, replace(entry, granules=left))

    def _is_written(self, job: Job) -> bool:
        entries = map(self._ledger.get, (job.input_id, job.spare_id))
        return any(e and e.outcome == "written" and e.key == job.key for e in entries)


def _job(joining: Joining, granules: Granules) -> Job:
    orbit, folder = joining.orbit, joining.granules[0].rpartition("/")[0]
    home = folder if is_url(folder) else os.path.realpath(folder)
    # What identifies a member's bytes outlasts a change elsewhere in its container.
    entries = (granules[location.path][1] for location in orbit.paths)
    used = [entry.source or entry.key for entry in entries]
    return Job(
        input_id=fingerprint(f"{home}/{orbit.name}"),
        path=f"{folder}/{orbit.name}",
        name=orbit.name,
        key=fingerprint(used, str(orbit.start), str(orbit.end)),
        foreign=not joining.given or granules[joining.given[0]][0].foreign,
        joining=joining,
    )


def _span(job: Job, entry: Entry) -> Span:
    platform, start, end, stretches = entry.span
    ends = np.datetime64(start), np.datetime64(end)
    return Span(job.location or locate(job.path), platform, *ends, tuple(map(tuple, stretches)))


def _span_of(orbit: Orbit) -> list[Any]:
    return [orbit.platform, str(orbit.start), str(orbit.end)]


def _times(texts: Any) -> np.ndarray:
    return np.array(texts, "M8[ns]").view(np.int64)
