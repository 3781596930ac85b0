"""Find the space and warm bursts among ATMS science packets.

A packet does not say where in the scan it belongs, and counting packets goes wrong after the
first lost one. So a position comes from the sequence count, measured from a packet that is
flagged as a scan's start. Time and antenna angle must then bear it out. They are compared with
the other scans and not with fixed values, which are known only roughly and can be commanded.
Scans in which the antenna stands still, or which come as diagnostic packets, have no say in that.
"""

import numpy as np

from calnoise._medians import nan_median
from calnoise.instruments.base import Floats
from calnoise.kernels.packets import ScanRhythm, place_packets
from calnoise.readers.atms import layout
from calnoise.readers.atms.ccsds import Integers, Packets
from calnoise.readers.atms.views import PERIOD, VIEW_SLACK, Mask, Views, astray, merge, turn

REACH = 5
"""The most scans across which one start flag places packets, or confirms another."""

_SLACK = layout.SAMPLE_MICROSECONDS // 2
_RHYTHM = ScanRhythm(PERIOD, layout.PACKETS_A_SCAN, _SLACK, REACH)
_BURST_SLACK = 80_000  # Under half of the pause between two views.
_SLEW = 5.0  # Degrees. Samples of one view are 1.1 apart.
_BURSTS = (layout.SPACE_POSITION, layout.WARM_POSITION)
_LANDMARKS = [0, 30, 60, 90, *_BURSTS]  # Positions at which a scanning antenna points far apart.
_RECORD = layout.PACKETS[layout.SCIENCE]


class LayoutError(Exception):
    """The packets are not arranged as the format book says; the message tells how."""


def find_scans(packets: Packets) -> tuple[Views, Integers]:
    """Return the scans in packets of any order, repeated or not. Raises `LayoutError`.

    The scans are in time order and have no temperatures. With them comes the IET of the science
    packets that belong to no scan.
    """
    rows = np.flatnonzero(packets.apid == layout.SCIENCE)
    origin, position = _place(packets, rows)
    found = position < layout.PACKETS_A_SCAN
    unplaced = packets.time[rows[~found]]
    if len(unplaced):
        rows, origin, position = rows[found], origin[found], position[found]
    if not len(rows):
        raise LayoutError(_why_no_scans(packets))

    runs = np.flatnonzero(np.r_[True, origin[1:] != origin[:-1]])  # A scan's packets come together.
    origins = np.unique(origin[runs])
    time = origins[np.diff(origins, prepend=0) > PERIOD / 2]
    scan = np.repeat(time.searchsorted(origin[runs], "right") - 1, np.diff(runs, append=len(rows)))
    table = np.full((len(time), layout.PACKETS_A_SCAN), -1)
    table[scan, position] = rows
    views = Views.blank(time)._replace(off_target=_standing(packets, table))
    if views.off_target.all():
        raise LayoutError(
            "its antenna stands still in every scan, so it views no calibration target"
        )
    step = _check_layout(packets, table[~views.off_target])

    # Two packets that claim one place and differ: either may be the damaged one.
    rivals = np.flatnonzero(position >= _BURSTS[0])
    rivals = rivals[table[scan[rivals], position[rivals]] != rows[rivals]]
    places = scan[rivals], position[rivals]
    ours, theirs = (packets.records(np.dtype("V62"), r) for r in (rows[rivals], table[places]))
    table[places[0][ours != theirs], places[1][ours != theirs]] = -1

    for view, at in enumerate(_BURSTS):
        _fill_bursts(views, view, packets, table[:, at : at + layout.SAMPLES], step)
    # Data are cut by the clock, so they usually end among the Earth views of a scan.
    if not (table[-1, _BURSTS[0] :] >= 0).any():
        views = views.select(slice(-1))
    diagnostic = _diagnostic_scans(packets.time[packets.apid == layout.DIAGNOSTIC], time)
    return merge([views, diagnostic]) if len(diagnostic.time) else views, unplaced


def _standing(packets: Packets, table: Integers) -> Mask:
    """Return the scans in which three or more landmarks are known, and all have one angle."""
    degrees = _degrees(packets, table[:, _LANDMARKS])
    known = ~np.isnan(degrees)
    first = degrees[np.arange(len(table)), known.argmax(axis=1), None]
    moved = (np.abs(turn(degrees, first)) >= VIEW_SLACK).any(axis=1)
    return np.asarray((known.sum(axis=1) >= 3) & ~moved)


def _diagnostic_scans(time: Integers, ordinary: Integers) -> Views:
    """Return an empty scan, off target, for each scan period that diagnostic packets fill.

    They are sent while the antenna stares or is sampled all the way round, so even a scan of 104
    holds no calibration views. The periods are counted on from the last ordinary scan.
    """
    time = np.unique(time)
    anchor = ordinary[np.maximum(ordinary.searchsorted(time, side="right") - 1, 0)]
    periods = np.floor((time - anchor + _SLACK) / PERIOD)
    start, packets = np.unique(anchor + (periods * PERIOD).astype(np.int64), return_counts=True)
    start = start[packets > layout.PACKETS_A_SCAN // 2]
    return Views.blank(start)._replace(off_target=np.ones(len(start), bool))


def _place(packets: Packets, rows: Integers) -> tuple[Integers, Integers]:
    """Return each row's scan time and position; a position past the scan's end means none."""
    origin = np.zeros(len(rows), np.int64)
    position = np.full(len(rows), layout.PACKETS_A_SCAN)
    if len(starts := _starts(packets, rows)):
        time, sequence = packets.time[rows], packets.sequence[rows]
        place_packets(time, sequence, starts.time, starts.sequence, _RHYTHM, origin, position)
    return origin, position


def _starts(packets: Packets, rows: Integers) -> Packets:
    """Return the flagged packets that lie whole scans from another, in both time and count."""
    status = packets.data[16:][packets.offset[rows]]
    starts = packets[rows[status & (layout.START_OF_SCAN >> 8) > 0]]
    starts = starts[np.lexsort((starts.sequence, starts.time))]
    starts = starts[(np.diff(starts.time, prepend=0) | np.diff(starts.sequence, prepend=0)) != 0]
    confirmed = np.full(len(starts), len(starts) == 1)
    for lag in (1, 2):  # The second looks past a flag that a bit error set.
        elapsed = starts.time[lag:] - starts.time[:-lag]
        scans = np.rint(elapsed / PERIOD).astype(np.int64)
        counted = starts.sequence[lag:] - starts.sequence[:-lag]
        agree = (scans >= 1) & (scans <= REACH) & (np.abs(elapsed - scans * PERIOD) < _SLACK)
        agree &= (counted - scans * layout.PACKETS_A_SCAN) % layout.SEQUENCE_MODULUS == 0
        confirmed[lag:] |= agree
        confirmed[:-lag] |= agree
    return starts[confirmed]


def _check_layout(packets: Packets, table: Integers) -> float:
    """Return the time from sample to sample, if the antenna slews only before the bursts."""
    table = table[np.argsort((table < 0).sum(axis=1), kind="stable")[:64]]  # The fullest scans.
    pairs = (table[:, 1:] >= 0) & (table[:, :-1] >= 0)
    degrees = _degrees(packets, table)
    pause, turned = (
        nan_median(np.where(pairs, steps, np.nan).T)
        for steps in (np.diff(packets.time[table]), turn(degrees[:, 1:], degrees[:, :-1]))
    )
    step = float(nan_median(pause))
    slews = (np.flatnonzero((pause > 1.5 * step) | (np.abs(turned) > _SLEW)) + 1).tolist()
    if set(slews) - set(_BURSTS):
        where = f"after {', '.join(map(str, slews[:6]))} packets"
        raise LayoutError(
            f"its scans change view {where}, and not after {_BURSTS[0]} and {_BURSTS[1]} as the "
            "format book says, so the space and warm samples cannot be told"
        )
    return step


def _fill_bursts(views: Views, view: int, packets: Packets, table: Integers, step: float) -> None:
    """Enter one view's whole bursts, but not those whose time or angle is unaccountably wrong."""
    whole = np.flatnonzero((table >= 0).all(axis=1))
    time = packets.time[table[whole]]
    records = packets.records(_RECORD, table[whole].ravel()).reshape(time.shape)
    views.erroneous[whole, view] = (records["status"] & layout.ERROR_BITS > 0).any(axis=1)
    keep = views.erroneous[whole, view] | views.off_target[whole]  # Their flags screen them.
    judged = ~keep
    if judged.any():
        delay = time[judged, 0] - views.time[whole[judged]]
        keep[judged] = (
            (np.abs(np.diff(time[judged]) - step) <= step / 2).all(axis=1)
            & (np.abs(delay - np.median(delay)) < _BURST_SLACK)
            & ~astray(records["angle"][judged] / layout.ANGLE_COUNTS)
        )
    views.counts[whole[keep], view] = records["counts"].astype(np.uint16)[keep].transpose(0, 2, 1)


def _degrees(packets: Packets, table: Integers) -> Floats:
    """Return the antenna's angle in each packet of a table; NaN where it has none."""
    degrees = np.full(table.shape, np.nan)
    degrees[table >= 0] = packets.records(_RECORD, table[table >= 0])["angle"] / layout.ANGLE_COUNTS
    return degrees


def _why_no_scans(packets: Packets) -> str:
    if layout.SCIENCE in packets.apid:
        return (
            f"its science packets form no scans of {layout.PACKETS_A_SCAN} packets "
            "with a start flag every 8/3 s"
        )
    if layout.DIAGNOSTIC in packets.apid:
        return (
            f"was taken in diagnostic mode (APID {layout.DIAGNOSTIC}), in which the antenna stares "
            "or is sampled all the way round, and holds no ordinary scan"
        )
    return f"holds no ATMS science packets (APID {layout.SCIENCE})"
