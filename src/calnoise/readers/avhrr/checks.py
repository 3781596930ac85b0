"""What a sample of an AVHRR file's scans says of its thermometers, and of our reading of it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calnoise.instruments.avhrr import LEAST_CONTRAST, Avhrr
from calnoise.instruments.avhrr_thermometers import CYCLE, Readings, mean_temperature
from calnoise.instruments.base import Floats
from calnoise.readers import agreement
from calnoise.readers.noaa import Times

THERMAL = ("3b", "4", "5")

# The thermometers need runs of whole cycles. Six runs keep the checks cheap.
_RUNS, _RUN = 6, 8 * CYCLE
_WORKING = 0.8  # A sound thermometer gives at least this share of the readings of the best one.

# Limits in % of the warm target's radiance. The calibration of the older instruments has been
# revised since their files were made: real TIROS-N differs by -4.6 % in 3b and -0.4 % in 4, and
# real NOAA-17 by under 0.1 %. Another satellite's constants mostly differ by more than the limits.
_WARM_LIMIT, _OLDER_WARM_LIMITS = 1.0, {"3b": 7.0, "4": 1.5, "5": 1.5}
# NOAA's curves end within 1.5 % of zero in space; TIROS-N's straight line for 3b at 2.4 %.
_SPACE_LIMIT, _OLDER_SPACE_LIMIT = 3.0, 5.0


class Coefficients(NamedTuple):
    """NOAA's polynomials from counts to radiance, as the file stores them."""

    stored: NDArray[np.int32]
    """(scan, channel, term) for 3b, 4 and 5, the constant term first."""
    scales: Floats
    """What divides them; it broadcasts to (channel, term)."""


def sampled_scans(usable: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Return a few runs of usable scans, spread over the file."""
    rows = np.flatnonzero(usable)
    if len(rows) <= _RUNS * _RUN:
        return rows
    starts = agreement.sample(len(rows), _RUNS) - _RUN // 2
    return rows[(starts[:, None] + np.arange(_RUN)).ravel()]


def rising_seconds(time: Times, scan_period: float) -> Floats:
    """Return seconds from the first scan. A step that is not forward counts as one period."""
    steps = np.diff(time, prepend=time[:1]) / np.timedelta64(1, "s")
    return np.cumsum(np.where(steps > 0, steps, scan_period)) - scan_period


def warm_temperature(
    avhrr: Avhrr, prt_counts: NDArray[np.floating], time: Times, rows: NDArray[np.intp]
) -> tuple[Floats, list[int]]:
    """Return the warm target's temperature in some scans, and the thermometers that fail there."""
    seconds = rising_seconds(time[rows], avhrr.scan_period)
    readings = avhrr.thermometer_readings(prt_counts[rows].astype(np.float64), seconds)
    return mean_temperature(readings, seconds), _failing(readings)


def _failing(readings: list[Readings]) -> list[int]:
    given = {one.number: len(one.scans) for one in readings}
    # The ends of the file, and a spike, can cost a sound thermometer two readings.
    enough = _WORKING * max(given.values(), default=0) - 2
    return [number for number in range(1, CYCLE) if given.get(number, 0) < enough]


def thermometer_fault(failing: list[int]) -> str:
    """Return a sentence on the failing thermometers. It has no numbers, which may be in doubt."""
    if not failing:
        return ""
    verb = "is" if len(failing) == 1 else "are"
    return (
        f"{len(failing)} of the 4 thermometers {verb} dead or stuck in all or part of the file; "
        "there the warm target's temperature is that of the others"
    )


@np.errstate(all="ignore")
def compare(
    avhrr: Avhrr, terms: Floats, space: Floats, warm: Floats, kelvin: Floats, older: bool
) -> agreement.Agreement:
    """Put both views' mean counts through NOAA's polynomials, and judge the radiances.

    ``terms`` is (term, channel, scan), the counts are (channel, scan) and ``kelvin`` is by scan.
    ``older`` is for the POD format and its satellites, whose calibration is less well known.
    """
    live = terms.any(axis=0) & (np.abs(space - warm) >= LEAST_CONTRAST)
    theirs_space, theirs_warm = (
        np.where(live, np.polynomial.polynomial.polyval(counts, terms, tensor=False), np.nan)
        for counts in (space, warm)
    )
    ours = avhrr.warm_radiance(kelvin[None])
    if len(terms) == 3:
        b0, b1, b2 = avhrr.nonlinearity
        ours = ours + b0 + b1 * ours + b2 * ours**2
    # Space is judged even without thermometers, against a warm target at its usual 288 K.
    usual = avhrr.warm_radiance(np.full((1, 1), 288.0))
    warm_limit = np.array([_OLDER_WARM_LIMITS[c] if older else _WARM_LIMIT for c in avhrr.channels])
    space_limit = _OLDER_SPACE_LIMIT if older else _SPACE_LIMIT
    # A straight line ends at the negative radiance that stands in for the curvature, or at zero.
    lowest = 100 * (avhrr.space_radiance / usual)[:, 0] if older else 0
    at_warm, at_space = 100 * (theirs_warm / ours - 1), 100 * theirs_space / usual
    return agreement.judge(
        agreement.Check("warm target", "%", avhrr.channels, at_warm, -warm_limit, warm_limit),
        agreement.Check("space", "%", avhrr.channels, at_space, lowest - space_limit, space_limit),
    )
