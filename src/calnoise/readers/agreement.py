"""How well calnoise's reading of a file agrees with the calibration that NOAA put into it.

Level 1b gives, for every scan, a polynomial from counts to radiance. Put through it, the counts
that a reader took for the warm target and for space must give the radiances of those two. If they
do not, the reader has the wrong bytes, or calnoise has the wrong satellite or constants.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calnoise._medians import nan_median
from calnoise.instruments.base import Floats

ATTRIBUTE = "noaa_agreement"
"""The burst dataset's attribute that holds the result. A file without coefficients lacks it."""


class Check(NamedTuple):
    """One quantity that must lie between ``low`` and ``high``, which may differ by channel.

    ``values`` is (channel, scan), and NaN for a scan without coefficients or a dead channel.
    """

    quantity: str
    unit: str
    channels: Sequence[str]
    values: Floats
    low: ArrayLike
    high: ArrayLike


class Agreement(NamedTuple):
    """What a reader adds to its faults, and to the attributes of its dataset."""

    faults: list[str]
    attrs: dict[str, str]


def sample(scans: int, most: int = 64) -> NDArray[np.intp]:
    """Return the indices of some scans, spread evenly. Their median stands for the file's."""
    count = min(scans, most)
    return (2 * np.arange(count) + 1) * scans // max(2 * count, 1)


def judge(*checks: Check) -> Agreement:
    """Hold each channel's median against its limits. A miss is a fault, and never a refusal."""
    summaries, misses = [], []
    for check in checks:
        medians = nan_median(np.asarray(check.values, np.float64))
        found = medians[~np.isnan(medians)]
        if len(found):
            ends = dict.fromkeys(map(_figure, (found.min(), found.max())))
            summaries.append(f"{check.quantity} {' to '.join(ends)} {check.unit}")
        outside = (medians < np.asarray(check.low)) | (medians > np.asarray(check.high))
        if outside.any():
            each = ", ".join(
                f"{_figure(medians[at])} {check.unit} in channel {check.channels[at]}"
                for at in np.flatnonzero(outside).tolist()
            )
            misses.append(f"{check.quantity} {each}")
    if not summaries:
        return Agreement([], {})
    summary = "; ".join(summaries)
    if not misses:
        return Agreement([], {ATTRIBUTE: f"agrees: {summary}"})
    fault = (
        f"calnoise disagrees with NOAA's calibration in the file ({'; '.join(misses)}): the "
        "satellite, its constants or the file's layout may be wrong, and the NEDT with them"
    )
    return Agreement([fault], {ATTRIBUTE: f"disagrees: {summary}"})


def _figure(value: float) -> str:
    return f"{round(value, 2) + 0.0:+.2f}" if abs(value) < 1000 else f"{value:+.2g}"
