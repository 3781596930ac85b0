"""Granules are files that must be joined into orbits before they are analysed.

The reader of such a format names, in ``JOINER``, a module of this package with three functions:
``survey(path, config) -> Span``, ``plan_orbits(spans) -> list[Orbit]`` and
``read_orbit(orbit, config) -> xarray.Dataset``. Formats that name one module are joined together.
"""

from dataclasses import dataclass

import numpy as np

from calnoise.inputs.location import Location


@dataclass(frozen=True, slots=True)
class Span:
    """The time that one file covers, in UTC. An empty granule has NaT for both ends."""

    path: Location
    platform: str
    start: np.datetime64
    end: np.datetime64
    stretches: tuple[tuple[int, int], ...] = ()
    """The ends of each part of the file without a long gap, by the instrument's own clock."""

    @property
    def empty(self) -> bool:
        """Whether the file holds no data. It is then in no orbit, and is no failure."""
        return bool(np.isnat(self.start))


@dataclass(frozen=True)
class Orbit:
    """The scans of one product: those that start from ``start`` up to, but not at, ``end``.

    A file near either end is among the ``paths`` of both neighbours.
    """

    name: str
    platform: str
    paths: tuple[Location, ...]
    start: np.datetime64
    end: np.datetime64
