"""The steps in which a statistic is computed, and what each is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calnoise.instruments import Instrument
from calnoise.kernels.types import Bools, Floats, Ints
from calnoise.noise.axes import MIN_SCANS
from calnoise.noise.declaration import Pooled, Values, Variable
from calnoise.noise.prepare.timeline import Timeline

FLAGS = ("quality_flag", "file_flag")
"""Any statistic may return bits of these two, which are added to those already set."""


@dataclass(frozen=True)
class GoodBursts:
    """The bursts of a view that passed the screening: some whole blocks, of one channel or more."""

    counts: Floats
    """(scan, sample): y[i, s]."""
    edges: Ints
    """Block ``b`` holds the scans from ``edges[b]`` up to ``edges[b + 1]``."""
    follows: Bools
    """Whether a scan is one period after the one before, and in the same block."""
    place: Floats
    """Each scan's time in its block, in spacings of the ``knots`` of the level."""
    knots: int
    most_scans: int
    """In any block of the orbit."""
    limits: tuple[float, float]
    """The converter's end stops."""
    facts: Floats
    """(4, scan): each burst's mean, variance, lowest and highest sample."""
    other_variances: Floats
    """The variance of the other view's burst on each scan; NaN where that is not good."""
    pair_sums: Floats
    """(block, pair): the sum over scans of (y[i, a] - y[i, b])², for each pair of positions."""
    sample_sums: Floats
    """(block, sample): the sum over scans of y[i, s]."""
    lag_means: Floats
    """(lag, scan): the mean over s of (y[i, s + lag] - y[i, s])²."""
    warm: bool
    """Whether this is the view of the warm target."""

    @property
    def scans(self) -> Floats:
        """The number of scans in each block; NaN if they are too few for a value."""
        sizes = self.edges[1:] - self.edges[:-1]
        return np.where(sizes >= MIN_SCANS, sizes, np.nan)


class ByScan(NamedTuple):
    """What is kept of each burst, as (channel, view, scan); NaN for a burst that is not good."""

    mean: Floats
    variance: Floats
    allan_variance: Floats
    """Half the mean of (y[i, s + 1] - y[i, s])²."""
    scan_variance: Floats
    """Half the mean of (y[i, s] - y[i - 1, s])²; NaN too if scan i - 1 is no good neighbour."""


class Measured(NamedTuple):
    """What the counts of a piece, or of a whole orbit, come down to."""

    blocks: Values
    """Product variables."""
    scans: ByScan
    cross: Floats
    """(4, channel, view, other channel): over shared scans, the sums of x·y and of x², where x
    and y are two channels' differences within bursts, and then their samples less the mean."""
    samples: int
    """In a burst."""
    stepped: Bools
    """(channel, view, scan): whether the level has stepped since the burst before."""


class Orbit(NamedTuple):
    """A measured orbit, with what is needed to calibrate it."""

    values: Values
    """The block values so far, of all statistics that come earlier in the catalogue."""
    measured: Measured
    given: Values
    """The input's thermometers, gain and burst flags, where it has them, for the usable scans."""
    temperature: Floats
    """(channel, scan): of the warm target, in K."""
    thermometer_variance: Floats
    """By scan: the Allan variance of repeated readings of one thermometer, in K²."""
    timeline: Timeline
    instrument: Instrument


@dataclass(frozen=True)
class Statistic:
    """Some variables, and the steps that compute them, in order. Most need only one step."""

    variables: Mapping[str, Variable]
    measure: Callable[[GoodBursts], Values] | None = None
    """From the counts of some blocks to arrays on (further axes, block). Each stands alone."""
    derive: Callable[[Orbit], Values] | None = None
    """From an orbit's block values so far, its thermometers and its instrument, to further ones."""
    sums: Callable[[Orbit], Values] | None = None
    """From an orbit to sums under names of the statistic's own, which add across orbits."""
    finish: Callable[[Values, Pooled], Values] | None = None
    """From those sums, and the blocks of the whole file, to the variables that have no time."""
    derive_without_neighbours: Callable[[Orbit], Values] | None = None
    """What takes the place of ``derive`` for an instrument whose scans lie far apart."""

    def without_neighbours(self, values: Values) -> Values:
        """Return those of its variables among ``values`` that need neighbours, as missing."""
        return {
            name: np.full_like(values[name], kind.missing)
            for name, kind in self.variables.items()
            if kind.needs_neighbours and name in values
        }

    def store(self, results: Values, values: Values, at: tuple[Ints | int, ...] = ()) -> None:
        """Put a step's results among ``values``, or in their rows ``at`` of channels and view."""
        for name, result in results.items():
            if name in FLAGS:
                values[name][at] |= result
            elif name not in self.variables:
                raise KeyError(f"'{name}' is not declared by its statistic: {list(self.variables)}")
            elif at:
                values[name][at] = result
            else:
                values[name] = result
