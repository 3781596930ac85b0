"""What a step of the screening is given, and how it declares itself."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calnoise.config import Screening
from calnoise.instruments import Instrument
from calnoise.kernels.types import Bools, Codes, Floats
from calnoise.noise.prepare.timeline import Timeline

Verdicts = Mapping[str, Bools]
"""By cause, the bursts to leave out, in any shape that broadcasts to (channel, view, scan)."""


class Evidence(NamedTuple):
    """The bursts of one orbit's usable scans."""

    counts: Sequence[np.ndarray]
    """For each view, (channel, scan, sample)."""
    facts: Floats
    """(channel, view, fact, scan): each burst's mean, variance, lowest and highest sample."""
    flips: Codes
    """(channel, view, scan), from `find_flips`."""
    timeline: Timeline
    instrument: Instrument
    settings: Screening

    @property
    def samples(self) -> int:
        """The length of a burst."""
        return int(self.counts[0].shape[-1])


@dataclass(frozen=True)
class Step:
    """One step of the screening. `Instrument.screening` lists those that an instrument takes."""

    find: Callable[[Evidence, Codes], Verdicts]
    """From the evidence, and the (channel, view, scan) status so far, to its verdicts. Its
    docstring says what it takes for evidence."""
    overrules: bool = False
    """Whether it condemns whole stretches, whatever was said of their single bursts."""
    needs_neighbours: bool = False
    """Whether it holds a level against those of the scans before and after it."""
    otherwise: "Step | None" = None
    """The step that takes its place if it needs neighbours, and the instrument has none."""
