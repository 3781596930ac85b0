"""Turn the granules of a run into jobs, one an orbit."""

import os
from collections.abc import Iterator

import numpy as np

from calnoise.archive import layout
from calnoise.archive.jobs import Job
from calnoise.archive.notes import Note
from calnoise.inputs.location import is_url, locate
from calnoise.readers.granules import Span
from calnoise.readers.registry import module


def plan(granules: list[tuple[Job, Note]]) -> Iterator[tuple[Job, list[str]]]:
    """Yield the job of each orbit, and the granules whose time falls in it, earliest first."""
    # What identifies a member's bytes outlasts a change elsewhere in its container.
    keys = {job.path: (job.location and note.content) or note.key for job, note in granules}
    for joiner in sorted({note.joiner for _, note in granules}):
        own = (_span(job, note) for job, note in granules if note.span and note.joiner == joiner)
        spans = {span.path: span for span in own}
        for orbit in module(joiner).plan_orbits(spans.values()):
            near = [spans[path] for path in orbit.paths]
            members = [span for span in near if span.end >= orbit.start and span.start < orbit.end]
            folder = (members or near)[0].path.path.rpartition("/")[0]
            home = folder if is_url(folder) else os.path.realpath(folder)
            used = [keys[location.path] for location in orbit.paths]
            job = Job(
                input_id=layout.fingerprint(f"{home}/{orbit.name}"),
                path=f"{folder}/{orbit.name}",
                name=orbit.name,
                key=layout.fingerprint(used, str(orbit.start), str(orbit.end)),
                orbit=orbit,
                joiner=joiner,
            )
            yield job, [str(span.path) for span in members or near]


def _span(job: Job, note: Note) -> Span:
    platform, start, end, stretches = note.span
    ends = np.datetime64(start), np.datetime64(end)
    return Span(job.location or locate(job.path), platform, *ends, tuple(map(tuple, stretches)))
