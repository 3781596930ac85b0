"""The noise of a solar channel as a reflectance, from its space view: the darkest of scenes."""

import numpy as np

from calnoise.kernels.types import Floats
from calnoise.noise.declaration import Pooled, Values, per_channel
from calnoise.noise.pooling import mean
from calnoise.noise.stages import Orbit, Statistic
from calnoise.noise.statistics.nedt import block_means_of
from calnoise.noise.statistics.pixel import stand_for_all

DARK_SCENE = 0.5  # % albedo, at which the AVHRR's signal-to-noise ratio is specified


def _solar(orbit: Orbit) -> Values:
    """A slope from the settings wins over the input's."""
    chosen = orbit.instrument.reflectance_slope()[:, None]
    slope = np.where(np.isnan(chosen), block_means_of(orbit, "reflectance_slope"), chosen)
    noise = slope * orbit.values["sample_error"][:, 0]
    return {"reflectance_slope": slope, "reflectance_noise": noise, "snr": DARK_SCENE / noise}


def _pool_noise(pooled: Pooled, name: str) -> Floats:
    scans = pooled.scans_for(name)
    terms = np.broadcast_to((scans * pooled.blocks[name] ** 2)[:, None], pooled.scans.shape)
    variance = pooled.total(f"{name}_squares", terms)[:, 0] / scans.sum(-1, keepdims=True)
    return np.where(stand_for_all(pooled, name)[:, 0], np.sqrt(variance), np.nan)


def _pool_ratio(pooled: Pooled, name: str) -> Floats:
    return DARK_SCENE / pooled["reflectance_noise"]


SOLAR = Statistic(
    {
        "reflectance_slope": per_channel(
            "albedo for each count, in dark scenes", "percent count-1", pool=mean, since=3
        ),
        "reflectance_noise": per_channel(
            "noise of one sample of a solar channel as albedo, with rounding",
            "percent",
            pool=_pool_noise,
            since=3,
        ),
        "snr": per_channel(
            f"signal-to-noise ratio of one sample at {DARK_SCENE} % albedo",
            pool=_pool_ratio,
            since=3,
        ),
    },
    derive=_solar,
)
