"""The calibration views of ATMS scans, whatever file they came in, and their burst dataset."""

from collections.abc import Sequence
from os import PathLike
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from calnoise.bursts import VIEWS, BurstFlag, ScanFlag, make_bursts
from calnoise.config import Config
from calnoise.errors import InputError
from calnoise.instruments.atms import CHANNELS, SCAN_PERIOD, platform_in
from calnoise.instruments.base import Floats
from calnoise.readers.atms.ccsds import Integers, to_utc

Mask = NDArray[np.bool_]

PERIOD = SCAN_PERIOD * 1e6
"""Microseconds, as all times here."""
VIEW_SLACK = 10.0
"""Degrees within which the antenna counts as pointing the same way. Views are over 20 apart."""
ALL_TIME = (0, 2**62)


class Views(NamedTuple):
    """Arrays whose first axis is the scan."""

    time: Integers
    """IET of the first Earth view."""
    counts: NDArray[np.float32]
    """(scan, view, channel, sample); NaN throughout a burst that is not whole and sure."""
    erroneous: Mask
    """(scan, view): the instrument reports an error of the time or of the scan drive."""
    off_target: Mask
    """The antenna was not making its ordinary scan."""
    moon: Mask
    """(scan, channel): the Moon is known to be in the space view."""
    temperature: Floats
    """(scan, channel): the warm load in K."""

    @classmethod
    def blank(cls, time: Integers) -> "Views":
        """Return scans at these times with no data and no flag."""
        scans, channels = len(time), len(CHANNELS)
        return cls(
            time,
            counts=np.full((scans, len(VIEWS), channels, 4), np.nan, np.float32),
            erroneous=np.zeros((scans, len(VIEWS)), bool),
            off_target=np.zeros(scans, bool),
            moon=np.zeros((scans, channels), bool),
            temperature=np.full((scans, channels), np.nan),
        )

    def select(self, scans: Mask | Integers | slice) -> "Views":
        """Return some of the scans."""
        return Views._make(column[scans] for column in self)

    def within(self, window: tuple[int, int]) -> "Views":
        """Return the scans that start in ``window`` (IET; the end is excluded)."""
        return self.select((self.time >= window[0]) & (self.time < window[1]))

    def best_copies(self) -> Integers:
        """Return the rows in time order, and of a repeated scan the first with the most bursts."""
        order = np.argsort(self.time, kind="stable")
        scan = np.cumsum(np.diff(self.time[order], prepend=0) > PERIOD / 2)
        lacking = np.isnan(self.counts[..., 0]).sum(axis=(1, 2))[order]
        ranked = np.lexsort((order, lacking, scan))
        return order[ranked[np.diff(scan[ranked], prepend=-1) > 0]]


def stack(parts: Sequence[Views]) -> Views:
    """Return the scans of all parts, one part after the other."""
    return Views._make(np.concatenate(column) for column in zip(*parts, strict=True))


def merge(parts: Sequence[Views]) -> Views:
    """Return the scans of all parts in time order, each once."""
    views = stack(parts)
    return views.select(views.best_copies())


def turn(degrees: Floats, origin: Floats) -> Floats:
    """Return the shorter way from one antenna angle to another."""
    return (degrees - origin + 180) % 360 - 180


def astray(degrees: Floats) -> Mask:
    """Return which of the (burst, sample) angles of one view are not where most bursts have them.

    No fixed angle is asked for, because the position of the space view can be commanded.
    """
    bearing = np.angle(np.exp(1j * np.deg2rad(degrees[:, 0])).sum(), deg=True)
    offset = turn(degrees, bearing)
    return np.asarray((np.abs(offset - np.median(offset, axis=0)) >= VIEW_SLACK).any(axis=1))


def to_bursts(
    views: Views, platform: str, name: str | PathLike[str], faults: list[str], config: Config
) -> xr.Dataset:
    """Return the burst dataset of scans in time order. Errors name ``name``."""
    scans, ordinary = len(views.time), ~views.off_target
    if scans and not ordinary.any():
        raise InputError(
            name, "holds no ordinary scan: the instrument stared or was in a test mode"
        )
    erroneous = views.erroneous & ordinary[:, None]
    incomplete = np.isnan(views.counts[..., 0])
    if incomplete[ordinary].all():
        raise InputError(name, "holds no whole space or warm burst")
    incomplete &= (ordinary[:, None] & ~erroneous)[..., None]

    found = []
    if config.platform and platform_in(config.platform) != platform:
        found.append(f"--platform {config.platform} was not used: the data are from {platform}")
    for at, view in enumerate(VIEWS):
        if lost := incomplete[:, at].any(axis=1).sum():
            found.append(
                f"{lost} of {scans} {view} bursts are incomplete or out of place and were dropped"
            )
        if lost := erroneous[:, at].sum():
            found.append(
                f"{lost} of {scans} {view} bursts are marked as erroneous and are not used"
            )
    if staring := views.off_target.sum():
        found.append(f"{staring} of {scans} scans are of a staring or test mode and are not used")
    if missing := int(np.maximum(np.rint(np.diff(views.time) / PERIOD) - 1, 0).sum()):
        found.append(f"{missing} scans are missing between the first and the last")

    flags = (
        incomplete[:, 0] * BurstFlag.SPACE_INCOMPLETE
        + incomplete[:, 1] * BurstFlag.WARM_INCOMPLETE
        + erroneous[:, :1] * BurstFlag.SPACE_DO_NOT_USE
        + erroneous[:, 1:] * BurstFlag.WARM_DO_NOT_USE
        + views.moon * BurstFlag.MOON
    )
    space, warm = np.ascontiguousarray(views.counts.transpose(1, 2, 0, 3))
    temperature = np.ascontiguousarray(views.temperature.T)
    return make_bursts(
        space,
        warm,
        to_utc(views.time).astype("M8[ns]"),
        CHANNELS,
        platform=platform,
        instrument="ATMS",
        scan_period=SCAN_PERIOD,
        warm_temperature=None if np.isnan(temperature).all() else temperature,
        scan_flags=(views.off_target * ScanFlag.OFF_TARGET).astype(np.uint8),
        burst_flags=np.ascontiguousarray(flags.T, np.uint8),
        attrs={"faults": "\n".join(found + faults)},
    )
