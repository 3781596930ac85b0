"""NASA's ATMS level 1A: NetCDF-4 granules of six minutes, with the counts of both views.

The names and meanings are those in a listing of one Suomi NPP granule of format v02.02.08, in the
tutorial of NASA's Sounder SIPS (unity-sds/sounder-sips-tutorial). No real file has been read.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import xarray as xr

from calnoise._medians import nan_median
from calnoise.config import Config
from calnoise.errors import InputError
from calnoise.inputs.source import Source
from calnoise.instruments.atms import MOON_LIMITS, PLATFORMS, platform_in
from calnoise.instruments.base import Floats
from calnoise.readers.atms import hdf5, layout
from calnoise.readers.atms.ccsds import Integers, to_iet
from calnoise.readers.atms.l1a_variables import VIEWS, Variables
from calnoise.readers.atms.loads import scan_temperatures
from calnoise.readers.atms.views import (
    ALL_TIME,
    PERIOD,
    VIEW_SLACK,
    Mask,
    Views,
    astray,
    stack,
    to_bursts,
    turn,
)
from calnoise.readers.identity import Identity

FORMAT = "NASA ATMS L1A"
JOINER = "atms.granules"

_THERMOMETERS = {"KAV": "kkav_wl_4wprt", "WG": "wg_wl_4wprt"}
_SLOTS = {
    "cold_scan_time": np.arange(104, 108),
    "hot_scan_time": np.arange(124, 128),
    "scan_mid_time": np.array(47.5),
}
"""When each time is taken, in sample periods after the scan's first Earth view."""
_POSSIBLE = to_iet(np.datetime64("2011-10-01")), to_iet(np.datetime64("2100-01-01"))
_NEIGHBOURHOOD = 135 * PERIOD  # A time with no other within a granule's length is wrong.


class _State(IntEnum):
    USABLE = 0
    NOT_SCIENCE = 1
    ERRONEOUS = 2
    MISSING = 3


class Granule(NamedTuple):
    """What a file holds. The platform may be empty if there are no scans."""

    platform: str
    views: Views
    """Without temperatures, and before the angles are judged: both need the whole orbit."""
    degrees: Floats
    """(scan, view, sample): the antenna's angle."""
    thermometers: dict[str, Floats]
    """K on (scan, thermometer), for each load."""
    faults: list[str]


def recognise(source: Source) -> Identity | None:
    """Know L1A by its counts, and name the L1B that is made from it."""
    if not source.is_hdf5:
        return None
    try:
        with hdf5.opened(source) as file:
            if all(file.links.exists(f"{view}_rad_cnts".encode()) for view in VIEWS):
                return Identity(FORMAT, "granule")
            if file.links.exists(b"antenna_temp"):
                reason = (
                    "is a NASA ATMS L1B, which holds antenna temperatures and no calibration "
                    "counts; ask NASA for the L1A that it was made from, or order the ATMS science "
                    "RDR (RATMS files) from NOAA CLASS"
                )
                return Identity("NASA ATMS L1B", "unusable", reason)
    except InputError:  # Broken HDF5 that is not known to be L1A is for the next reader to name.
        pass
    return None


def read(source: Source, config: Config) -> xr.Dataset:
    """Return the bursts of one granule."""
    granule = read_granule(source, config)
    views, faults = join([granule], config)
    return to_bursts(views, granule.platform, str(source.path), granule.faults + faults, config)


def join(
    granules: Sequence[Granule], config: Config, window: tuple[int, int] = ALL_TIME
) -> tuple[Views, list[str]]:
    """Return the scans that start in ``window``, in time order and each once; and the faults."""
    views = stack([granule.views for granule in granules])
    rows = views.best_copies()
    views = views.select(rows)
    degrees = np.concatenate([granule.degrees for granule in granules])[rows]
    for view in range(len(VIEWS)):
        known = ~np.isnan(degrees[:, view]).any(axis=1)
        judged = np.flatnonzero(known & ~views.off_target & ~views.erroneous[:, view])
        if len(judged):
            views.counts[judged[astray(degrees[judged, view])], view] = np.nan
    readings = {
        load: np.concatenate([granule.thermometers[load] for granule in granules])[rows]
        for load in _THERMOMETERS
    }
    wanted = views.within(window)
    if not len(wanted.time):
        return wanted, []
    tolerance = config.calibration.thermometer_tolerance
    temperature, faults = scan_temperatures(readings, views.time, wanted.time, tolerance)
    return wanted._replace(temperature=temperature), faults


def read_granule(source: Source, config: Config) -> Granule:
    """Return the scans of a file that hold anything, or raise `InputError`."""
    variables = Variables(source)
    time, dated = _scan_times(variables)
    views, degrees = _views(variables, time)

    filled = views.off_target | ~np.isnan(views.counts).all(axis=(1, 2, 3))
    faults = [f"lacks {', '.join(variables.absent)}"] if variables.absent else []
    if undated := np.count_nonzero(filled & ~dated):
        if not (filled & dated).any():
            raise source.error("is NASA ATMS L1A, but none of its scans has a possible time")
        faults.append(f"{undated} scans have no possible time and were dropped")
    keep = filled & dated
    witnesses = [*variables.platforms, config.platform or "", source.path.name]
    platform = next(filter(None, map(platform_in, witnesses)), "")
    if keep.any() and not platform:
        known = ", ".join(PLATFORMS)
        raise source.error(f"names no satellite with ATMS; give --platform with one of {known}")
    thermometers = {load: variables.kelvin(name)[keep] for load, name in _THERMOMETERS.items()}
    return Granule(platform, views.select(keep), degrees[keep], thermometers, faults)


def _scan_times(variables: Variables) -> tuple[Integers, Mask]:
    """Return the IET of each scan's first Earth view, and whether it is to be believed."""
    estimates = np.column_stack(
        [variables.iet(name) - slots * layout.SAMPLE_MICROSECONDS for name, slots in _SLOTS.items()]
    )
    possible = (estimates > _POSSIBLE[0]) & (estimates < _POSSIBLE[1])
    middle = nan_median(np.where(possible, estimates, np.nan))
    agreeing = (np.abs(estimates - middle[:, None]) < PERIOD / 4).sum(axis=1)
    dated = 2 * agreeing > possible.sum(axis=1)
    time = np.rint(np.where(dated, middle, 0)).astype(np.int64)
    if dated.sum() > 1:
        rows = np.flatnonzero(dated)[np.argsort(time[dated])]
        near = np.diff(time[rows]) < _NEIGHBOURHOOD
        dated[rows] = np.r_[False, near] | np.r_[near, False]
    return time, dated


def _views(variables: Variables, time: Integers) -> tuple[Views, Floats]:
    """Return the counts with what the file says of them, and the antenna's angles."""
    counts = variables.both_views("rad_cnts").transpose(0, 1, 3, 2)
    state = variables.both_views("instrument_state", default=_State.USABLE)
    state[np.isnan(state)] = _State.MISSING
    status = (np.nan_to_num(variables.both_views("err_status")) % 256).astype(np.int64)
    degrees = variables.both_views("scan_ang")
    moon = np.abs(variables.get("moon_ang"))

    missing = (state == _State.MISSING).any(axis=2)
    counts[np.isnan(counts).any(axis=3) | missing[..., None]] = np.nan
    sound = np.isin(state, (_State.USABLE, _State.NOT_SCIENCE, _State.MISSING))
    erroneous = (~sound | (status & (layout.ERROR_BITS >> 8) > 0)).any(axis=2) & ~missing
    standing = (np.abs(turn(degrees[:, 0], degrees[:, 1])) < VIEW_SLACK).all(axis=1)
    views = Views.blank(time)._replace(
        counts=counts.astype(np.float32),
        erroneous=erroneous,
        off_target=(state == _State.NOT_SCIENCE).any(axis=(1, 2)) | (standing & ~missing.any(1)),
        moon=np.fmin.reduce(moon, axis=1)[:, None] < MOON_LIMITS,
    )
    return views, degrees
