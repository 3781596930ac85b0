"""Turn the granules of a run into jobs, one an orbit."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from calnoise.archive import layout
from calnoise.archive.notes import Note
from calnoise.archive.tasks import Job
from calnoise.readers.atms.extents import Extents
from calnoise.readers.atms.granules import Span, plan_orbits


def pack_span(span: Span) -> list[Any]:
    """Return a span in a form that JSON can hold; empty for an empty granule."""
    if span.empty:
        return []
    return [span.platform, str(span.start), str(span.end), span.stretches, span.extents]


def plan(granules: dict[str, Note]) -> Iterator[tuple[Job, list[str]]]:
    """Yield the job of each orbit, and the granules whose time falls in it, earliest first."""
    spans = {Path(path): _unpack(path, note.span) for path, note in granules.items() if note.span}
    for orbit in plan_orbits(spans.values()):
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
        )
        yield job, [str(span.path) for span in members or near]


def _unpack(path: str, packed: list[Any]) -> Span:
    platform, start, end, stretches, where = packed
    ends = np.datetime64(start), np.datetime64(end)
    extents = Extents(tuple(map(tuple, where[0])), where[1]) if where else None
    return Span(Path(path), platform, *ends, tuple(map(tuple, stretches)), extents)
