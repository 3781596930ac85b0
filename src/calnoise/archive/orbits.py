"""Turn the granules of a run into jobs, one an orbit."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from calnoise.archive import layout
from calnoise.archive.notes import Note
from calnoise.archive.tasks import Job
from calnoise.readers.granules import Span
from calnoise.readers.registry import module


def plan(granules: dict[str, Note]) -> Iterator[tuple[Job, list[str]]]:
    """Yield the job of each orbit, and the granules whose time falls in it, earliest first."""
    for joiner in sorted({note.joiner for note in granules.values()}):
        own = (_span(path, n) for path, n in granules.items() if n.span and n.joiner == joiner)
        spans = {span.path: span for span in own}
        for orbit in module(joiner).plan_orbits(spans.values()):
            near = [spans[path] for path in orbit.paths]
            members = [span for span in near if span.end >= orbit.start and span.start < orbit.end]
            first = (members or near)[0].path
            keys = [granules[str(path)].key for path in orbit.paths]
            job = Job(
                input_id=layout.fingerprint(str(first.parent.resolve() / orbit.name)),
                path=str(first.with_name(orbit.name)),
                name=orbit.name,
                key=layout.fingerprint(keys, str(orbit.start), str(orbit.end)),
                orbit=orbit,
                joiner=joiner,
            )
            yield job, [str(span.path) for span in members or near]


def _span(path: str, note: Note) -> Span:
    platform, start, end, stretches = note.span
    ends = np.datetime64(start), np.datetime64(end)
    return Span(Path(path), platform, *ends, tuple(map(tuple, stretches)))
