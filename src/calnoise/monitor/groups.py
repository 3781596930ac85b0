"""Sort the blocks of a mission's products by daylight or by latitude."""

from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np

from calnoise.kernels.types import Floats
from calnoise.monitor.summaries import Summary, for_pooling
from calnoise.noise.axes import MIN_SCANS
from calnoise.noise.declaration import Values
from calnoise.noise.mission.overlaps import share_out
from calnoise.product.counting import head_of, ranked_coverages
from calnoise.product.mission import mission_of, read_orbit_product
from calnoise.product.pooled import pool_record
from calnoise.product.record import Record

MIXED = "mixed"
GROUPS = {
    "daylight": ("day", "night", MIXED),
    "latitude": ("90S-60S", "60S-30S", "30S-0", "0-30N", "30N-60N", "60N-90N", MIXED),
}
LONGEST_IN_A_BAND = 900.0
"""Seconds, in which a polar orbiter crosses nearly two bands. A longer block is mixed."""

_BAND_EDGES = (-60, -30, 0, 30, 60)
_SHORT_BLOCK = 300.0  # Seconds: a twentieth of an orbit.
_TOO_MIXED = 1 / 3
_UNLOCATED = -1


class Grouping:
    """The orbits of one summary, each pooled group by group from its product."""

    def __init__(self, path: Path, by: str) -> None:
        self.by, self.names = by, GROUPS[by]
        self._summary = summary = Summary(path)
        rows = summary.read(("product_file", "overlap", "input_name"), slice(None)).values
        self.input_names: list[str] = rows["input_name"].tolist()
        self.time = summary.time
        self._overlap = rows["overlap"]
        self._product = lru_cache(maxsize=8)(
            lambda orbit: read_orbit_product(
                path.parent / rows["product_file"][orbit], for_pooling()
            )
        )
        self._scans: Counter[int] = Counter()
        self._unlocated = 0
        self._longest_block = 0

    def pooled(self, orbit: int) -> Iterator[tuple[str, Record]]:
        """Yield the name and the pooled blocks of each group that an orbit has."""
        product, weights = self._product(orbit), self._weights(orbit)
        groups = _by_daylight(product.values) if self.by == "daylight" else _by_band(product.values)
        scans = product.values["scan_count"].max((0, 1)) * weights
        self._unlocated += (groups == _UNLOCATED).all()
        for group in np.unique(groups[weights > 0]).tolist():
            self._scans[group] += int(scans[groups == group].sum())
            if group == _UNLOCATED:
                continue
            self._longest_block = max(self._longest_block, int(product.attrs["block_scans"]))
            yield self.names[group], pool_record(product, weights * (groups == group))

    def _weights(self, orbit: int) -> Floats:
        """Return the part of each block that the summary counts with this orbit."""
        product = self._product(orbit)
        bounds, own = self._summary.bounds, product.values["time_bounds"]
        if not self._overlap[orbit]:
            return np.ones(len(own))
        near = np.flatnonzero((bounds[:, 0] < own.max()) & (bounds[:, 1] > own.min())).tolist()
        shares = share_out(ranked_coverages([head_of(self._product(other)) for other in near]))
        return shares[near.index(orbit)].weights

    def notes(self) -> Iterator[str]:
        """Say what the orbits so far lack for this grouping, and what to do about it."""
        attrs, orbits = self._summary.attrs, len(self.time)
        mission, total = mission_of(attrs), max(self._scans.total(), 1)
        if self._unlocated:
            some = f"{self._unlocated} of its {orbits} orbits have"
            yield (
                f"{mission}: {'its products have' if self._unlocated == orbits else some} no "
                "positions, and are left out. Raw HRPT and ATMS files hold none; a product of "
                "version 1 or 2 gains them when its input is processed again"
            )
        elif lacking := self._scans[_UNLOCATED]:
            yield f"{mission}: {lacking} of {total} scans lie in blocks with no position, left out"
        mixed = self._scans[self.names.index(MIXED)] / max(total - self._scans[_UNLOCATED], 1)
        if mixed > _TOO_MIXED:
            fitting = short_block_scans(attrs["scan_period"])
            what = "day from night" if self.by == "daylight" else "the bands of latitude"
            advice = f"process the inputs with --block-scans {fitting}"
            if self._longest_block <= fitting:
                advice = "shorter ones would hold too few scans"
            yield (
                f"{mission}: {100 * mixed:.0f} % of the scans lie in blocks that are too long to "
                f"part {what}; {advice}"
            )


def short_block_scans(scan_period: float) -> int:
    """Return a round number of scans that make a block short enough for any group."""
    scans = max(int(_SHORT_BLOCK / scan_period), MIN_SCANS)
    return scans - scans % int(10 ** (len(str(scans)) - 1))


def _by_daylight(values: Values) -> np.ndarray:
    share = values["day_share"]
    return np.select([share == 1, share == 0, share > 0], [0, 1, 2], _UNLOCATED)


def _by_band(values: Values) -> np.ndarray:
    latitude = values["latitude"]
    long = np.diff(values["time_bounds"])[:, 0] / np.timedelta64(1, "s") > LONGEST_IN_A_BAND
    located = np.isfinite(latitude) | (long & np.isfinite(values["day_share"]))
    band = np.where(long, GROUPS["latitude"].index(MIXED), np.digitize(latitude, _BAND_EDGES))
    return np.where(located, band, _UNLOCATED)
