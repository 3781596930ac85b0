"""The warm target's temperature, and the noise of its thermometers."""

import numpy as np

from calnoise.instruments import Instrument
from calnoise.kernels.sums import moment_sums
from calnoise.kernels.types import Floats
from calnoise.noise.axes import MIN_SCANS
from calnoise.noise.declaration import Values, Variable
from calnoise.noise.pooling import rms
from calnoise.noise.prepare.timeline import Timeline
from calnoise.noise.stages import Orbit, Statistic


def read_thermometers(
    given: Values, timeline: Timeline, instrument: Instrument
) -> tuple[Floats, Floats]:
    """Return the warm target's temperature in K, (channel, scan), from the best source given.

    Also return, by scan, the Allan variance of one reading in K².
    """
    kelvin = variance = np.full(len(timeline.rows), np.nan)
    if "prt_counts" in given:
        counts = given["prt_counts"].astype(np.float64)
        kelvin, variance = instrument.read_thermometers(counts, timeline.seconds)
    if "warm_temperature" in given:
        kelvin = given["warm_temperature"].astype(np.float64)
        low, high = instrument.temperature_limits
        kelvin = np.where((kelvin > low) & (kelvin < high), kelvin, np.nan)
    return np.broadcast_to(kelvin, (len(instrument.channels), len(timeline.rows))), variance


def _noise(orbit: Orbit) -> Values:
    scans, variance, _, _ = moment_sums(orbit.thermometer_variance[None], orbit.timeline.edges)[
        :, 0
    ]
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
