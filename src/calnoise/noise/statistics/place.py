"""Where the satellite was in each block, and whether it was day below it."""

import numpy as np

from calnoise.bursts import PLACES
from calnoise.instruments.sun import solar_zenith_angle
from calnoise.kernels.sums import moment_sums
from calnoise.kernels.types import Floats
from calnoise.noise.declaration import Pooled, Values, Variable
from calnoise.noise.pooling import mean
from calnoise.noise.prepare.timeline import Timeline
from calnoise.noise.stages import Orbit, Statistic

_HORIZON = 90.0  # degrees from the zenith
_REACH = 30.0  # s, in which a polar orbiter moves by under 2 degrees


def _place(orbit: Orbit) -> Values:
    timeline = orbit.timeline
    if not orbit.given.keys() & PLACES.keys():
        return {name: np.full(len(timeline.bounds), np.nan) for name in PLACE.variables}
    north, east, sun = _by_scan(orbit.given, timeline)
    by_day = np.where(np.isnan(sun), np.nan, sun < _HORIZON)
    scans, share, _, _ = moment_sums(by_day[None], timeline.edges)[:, 0]
    latitude, longitude = _at_middle(np.stack([north, east]), timeline)
    return {
        "latitude": latitude,
        "longitude": longitude,
        "solar_zenith_angle": _at_middle(sun[None], timeline)[0],
        "day_share": np.where(scans > 0, share.clip(0, 1), np.nan),
    }


def _by_scan(given: Values, timeline: Timeline) -> tuple[Floats, Floats, Floats]:
    """Return the possible latitudes, longitudes and angles. A missing angle is worked out."""
    unknown = np.full(len(timeline.rows), np.nan)
    north, east, sun = (given.get(name, unknown).astype(np.float64) for name in PLACES)
    north[np.abs(north) > 90] = np.nan
    east[np.abs(east) > 360] = np.nan
    east[np.abs(east) > 180] -= 360 * np.sign(east[np.abs(east) > 180])
    sun[(sun < 0) | (sun > 180)] = np.nan
    if (lacking := np.isnan(sun) & ~np.isnan(north + east)).any():
        since_start = (timeline.seconds[lacking] * 1e9).astype("m8[ns]")
        time = timeline.bounds[0, 0] + since_start
        sun[lacking] = solar_zenith_angle(time, north[lacking], east[lacking])
    return north, east, sun


def _at_middle(values: Floats, timeline: Timeline) -> Floats:
    """Return (row, block) from (row, scan): the scan nearest to each middle that has every row.

    A block gets NaN if that scan is too far from its middle to stand for it.
    """
    known = np.flatnonzero(~np.isnan(values).any(0))
    if not len(known):
        return np.full((len(values), len(timeline.bounds)), np.nan)
    seconds = timeline.seconds[known]
    middle = ((timeline.bounds - timeline.bounds[0, 0]) / np.timedelta64(1, "s")).mean(1)
    # A scan lasts for a period, so of two that are equally near, the later is the one in progress.
    nearest = np.searchsorted((seconds[1:] + seconds[:-1]) / 2, middle - timeline.period / 4)
    near = np.abs(seconds[nearest] - middle) <= max(_REACH, timeline.period)
    return np.where(near, values[:, known[nearest]], np.nan)


def _if_alone(pooled: Pooled, name: str) -> np.ndarray:
    """Keep the value of a single time step. Several lie along the orbit, and have no one place."""
    values = pooled.blocks[name][pooled.weights > 0]
    return values if len(values) == 1 else np.full(1, np.nan)


PLACE = Statistic(
    {
        **{
            name: Variable(
                ("time",),
                f"{attrs['long_name']}, at the middle of a block",
                attrs["units"],
                attrs={"standard_name": name, "coverage_content_type": "auxiliaryInformation"},
                pool=_if_alone,
                since=3,
            )
            for name, attrs in PLACES.items()
        },
        "day_share": Variable(
            ("time",),
            "share of the scans with the Sun above the horizon below the satellite",
            pool=mean,
            since=3,
        ),
    },
    derive=_place,
)
