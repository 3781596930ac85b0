"""The noise of the warm target's thermometers, where they are read several times in a row."""

import numpy as np

from calnoise.kernels.sums import moment_sums
from calnoise.noise.axes import MIN_SCANS
from calnoise.noise.declaration import Values, Variable
from calnoise.noise.pooling import rms
from calnoise.noise.stages import Orbit, Statistic


def _noise(orbit: Orbit) -> Values:
    timeline = orbit.timeline
    by_scan = np.full(len(timeline.rows), np.nan)
    if "prt_counts" in orbit.given:
        counts = orbit.given["prt_counts"].astype(np.float64)
        by_scan = orbit.instrument.thermometer_variance(counts, timeline.seconds)
    scans, variance, _, _ = moment_sums(by_scan[None], timeline.edges)[:, 0]
    # Readings that never change only bound their noise.
    known = (scans >= MIN_SCANS) & (variance > 0)
    return {"thermometer_noise": np.where(known, np.sqrt(variance), np.nan)}


THERMOMETERS = Statistic(
    {
        "thermometer_noise": Variable(
            ("time",),
            "Allan deviation of one reading of a thermometer of the warm target",
            "K",
            pool=rms,
            since=2,
        )
    },
    derive=_noise,
)
