"""Find the space and warm bursts among ATMS science packets.

A packet does not say where in the scan it belongs, and counting packets goes wrong after the
first lost one. So a position comes from the sequence count, measured from a packet that is
flagged as a scan's start. Time and antenna angle must then bear it out. They are compared with
the other scans and not with fixed values, which are known only roughly and can be commanded.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calnoise._medians import nan_median
from calnoise.instruments.atms import CHANNELS, SCAN_PERIOD
from calnoise.readers.atms import layout
from calnoise.readers.atms.ccsds import Integers, Packets

PERIOD = SCAN_PERIOD * 1e6
"""Microseconds, as all times here."""
REACH = 5
"""The most scans across which one start flag places packets, or confirms another."""

_SLACK = layout.SAMPLE_MICROSECONDS // 2
_BURST_SLACK = 80_000  # Under half of the pause between two views.
_VIEW_SLACK = 10 * layout.ANGLE_COUNTS  # Views are over 20 degrees apart.
_SLEW = 5 * layout.ANGLE_COUNTS  # Samples of one view are 1.1 degrees apart.
_BURSTS = (layout.SPACE_POSITION, layout.WARM_POSITION)
_RECORD = layout.PACKETS[layout.SCIENCE]


class LayoutError(Exception):
    """The packets are not arranged as the format book says; the message tells how."""


@dataclass(frozen=True)
class Scans:
    """The bursts of all scans, in time order."""

    time: Integers
    """(scan,) IET of the first Earth view, whether its packet arrived or not."""
    counts: NDArray[np.float32]
    """(view, channel, scan, sample); NaN throughout a burst that is not whole and sure."""
    unplaced: Integers
    """IET of the science packets that belong to no scan."""


def find_scans(packets: Packets) -> Scans:
    """Return the bursts in packets of any order, repeated or not. Raises `LayoutError`."""
    placed, unplaced = [], []
    for apid in (layout.SCIENCE, layout.DIAGNOSTIC):  # Each has a sequence count of its own.
        rows = np.flatnonzero(packets.apid == apid)
        origin, position = _place(packets[rows], trust_lone_start=apid == layout.SCIENCE)
        found = position < layout.PACKETS_A_SCAN
        placed.append((rows[found], origin[found], position[found]))
        unplaced.append(packets.time[rows[~found]])
    rows, origin, position = (np.concatenate(column) for column in zip(*placed, strict=True))
    if not len(rows):
        raise LayoutError(_why_no_scans(packets))

    origins = np.unique(origin[np.flatnonzero(np.diff(origin, prepend=0))])
    time = origins[np.diff(origins, prepend=0) > PERIOD / 2]
    scan = time.searchsorted(origin, side="right") - 1
    table = np.full((len(time), layout.PACKETS_A_SCAN), -1)
    table[scan, position] = rows
    step = _check_layout(packets, table, diagnostic=layout.SCIENCE not in packets.apid)

    # Two packets that claim one place and differ: either may be the damaged one.
    rivals = np.flatnonzero((position >= _BURSTS[0]) & (table[scan, position] != rows))
    places = scan[rivals], position[rivals]
    ours, theirs = (packets[r].records(np.dtype("V62")) for r in (rows[rivals], table[places]))
    table[places[0][ours != theirs], places[1][ours != theirs]] = -1

    counts = np.stack(
        [_bursts(packets, table[:, at : at + layout.SAMPLES], time, step) for at in _BURSTS]
    )
    # Data are cut by the clock, so they usually end among the Earth views of a scan.
    keep = slice(None) if (table[-1, _BURSTS[0] :] >= 0).any() else slice(-1)
    return Scans(time[keep], counts[:, :, keep], np.concatenate(unplaced))


def _place(packets: Packets, trust_lone_start: bool) -> tuple[Integers, Integers]:
    """Return each packet's scan time and position; a position past the scan's end means none."""
    origin = np.zeros(len(packets), np.int64)
    position = np.full(len(packets), layout.PACKETS_A_SCAN)
    starts = _starts(packets, trust_lone_start)
    if not len(starts):
        return origin, position
    before = starts.time.searchsorted(packets.time + _SLACK, side="right") - 1
    origin, position = _measure(packets, starts[np.maximum(before, 0)])
    # After a gap, or a restart of the count, only the next flag can place a packet.
    left = np.flatnonzero(position >= layout.PACKETS_A_SCAN)
    after = np.minimum(before[left] + 1, len(starts) - 1)
    origin[left], position[left] = _measure(packets[left], starts[after])
    return origin, position


def _measure(packets: Packets, starts: Packets) -> tuple[Integers, Integers]:
    scans = np.floor((packets.time - starts.time + _SLACK) / PERIOD).astype(np.int64)
    position = packets.sequence - starts.sequence - scans * layout.PACKETS_A_SCAN
    position &= layout.SEQUENCE_MODULUS - 1
    position[np.abs(scans) > REACH] = layout.PACKETS_A_SCAN
    return starts.time + (scans * PERIOD).astype(np.int64), position


def _starts(packets: Packets, trust_lone_start: bool) -> Packets:
    """Return the flagged packets that lie whole scans from another, in both time and count."""
    status = packets.data[packets.offset + 16]
    starts = packets[status & (layout.START_OF_SCAN >> 8) > 0]
    starts = starts[np.lexsort((starts.sequence, starts.time))]
    starts = starts[(np.diff(starts.time, prepend=0) | np.diff(starts.sequence, prepend=0)) != 0]
    confirmed = np.full(len(starts), trust_lone_start and len(starts) == 1)
    for lag in (1, 2):  # The second looks past a flag that a bit error set.
        elapsed = starts.time[lag:] - starts.time[:-lag]
        scans = np.rint(elapsed / PERIOD).astype(np.int64)
        counted = starts.sequence[lag:] - starts.sequence[:-lag]
        agree = (scans >= 1) & (scans <= REACH) & (np.abs(elapsed - scans * PERIOD) < _SLACK)
        agree &= (counted - scans * layout.PACKETS_A_SCAN) % layout.SEQUENCE_MODULUS == 0
        confirmed[lag:] |= agree
        confirmed[:-lag] |= agree
    return starts[confirmed]


def _check_layout(packets: Packets, table: Integers, diagnostic: bool) -> float:
    """Return the time from sample to sample, if the antenna slews only before the bursts."""
    stand_in = table.max()
    table = table[np.argsort((table < 0).sum(axis=1), kind="stable")[:64]]  # The fullest scans.
    pairs = (table[:, 1:] >= 0) & (table[:, :-1] >= 0)
    table = np.where(table < 0, stand_in, table)
    angle = packets[table.ravel()].records(_RECORD)["angle"].reshape(table.shape)
    pause, turn = (
        nan_median(np.where(pairs, steps, np.nan).T)
        for steps in (np.diff(packets.time[table]), _turn(angle[:, 1:], angle[:, :-1]))
    )
    step = float(nan_median(pause))
    slews = (np.flatnonzero((pause > 1.5 * step) | (np.abs(turn) > _SLEW)) + 1).tolist()
    if set(slews) - set(_BURSTS) or (diagnostic and len(slews) < len(_BURSTS)):
        where = f"after {', '.join(map(str, slews[:6]))} packets" if slews else "nowhere"
        raise LayoutError(
            f"its scans change view {where}, and not after {_BURSTS[0]} and {_BURSTS[1]} as the "
            "format book says, so the space and warm samples cannot be told"
        )
    return step


def _bursts(packets: Packets, table: Integers, start: Integers, step: float) -> NDArray[np.float32]:
    """Return (channel, scan, sample) counts of the bursts whose time and angle are in order."""
    counts = np.full((len(CHANNELS), *table.shape), np.nan, np.float32)
    whole = np.flatnonzero((table >= 0).all(axis=1))
    if len(whole):
        time = packets.time[table[whole]]
        records = packets[table[whole].ravel()].records(_RECORD).reshape(time.shape)
        delay = time[:, 0] - start[whole]
        radians = np.deg2rad(records["angle"][:, 0] / layout.ANGLE_COUNTS)
        bearing = np.angle(np.exp(1j * radians).sum(), deg=True) * layout.ANGLE_COUNTS
        angle = _turn(records["angle"], np.array(int(bearing)))
        sure = (
            (np.abs(np.diff(time) - step) <= step / 2).all(axis=1)
            & (np.abs(delay - np.median(delay)) < _BURST_SLACK)
            & (np.abs(angle - np.median(angle, axis=0)) < _VIEW_SLACK).all(axis=1)
        )
        counts[:, whole[sure]] = records["counts"][sure].transpose(2, 0, 1)
    return counts


def _turn(angle: NDArray[np.integer], origin: NDArray[np.integer]) -> Integers:
    """Return the shorter way from one raw angle to another, in counts."""
    return (angle.astype(np.int64) - origin + 32768) % 65536 - 32768


def _why_no_scans(packets: Packets) -> str:
    if layout.SCIENCE in packets.apid:
        return (
            f"its science packets form no scans of {layout.PACKETS_A_SCAN} packets "
            "with a start flag every 8/3 s"
        )
    if layout.DIAGNOSTIC in packets.apid:
        return (
            f"was taken in diagnostic mode (APID {layout.DIAGNOSTIC}) without the usual scans of "
            f"{layout.PACKETS_A_SCAN} packets, so the space and warm samples cannot be told"
        )
    return f"holds no ATMS science packets (APID {layout.SCIENCE})"
