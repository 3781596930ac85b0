"""Walk a stream of CCSDS space packets, and place them in their scans."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calnoise.kernels.jit import kernel

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]

ANY_LENGTH = -1
NO_TIME = -1
_SEQUENCE = 0x3FFF  # The bits of the sequence count.


@kernel
def index_packets(
    data: Bytes, lengths: Integers, earlier_leaps: int, leap_days: Integers, index: Integers
) -> tuple[int, int, int]:
    """List the wanted packets, stepping over others and over damage.

    Packets have no checksum and no marker, so one is trusted only if the length fields lead from
    it to the next wanted packet or to the end. After damage the walk resumes at the next wanted
    header.

    Parameters
    ----------
    data
        Packets end to end.
    lengths : (2048,)
        By APID, the length in bytes of a wanted packet, `ANY_LENGTH`, or 0 if it is not wanted.
    earlier_leaps, leap_days
        The leap seconds up to some day, and the days since 1958 that follow each later one.
    index : (4, packet)
        Receives offset, APID, sequence count and time. The time is in microseconds since 1958
        with those leap seconds added, or `NO_TIME` if its fields are impossible.

    Returns
    -------
    The number of packets, of those without a time, and of the bytes lost to damage.
    """
    size = len(data)

    # Numba inlines these. As kernels, counting references to their arrays took most of the time.
    def word(at: int) -> int:
        return data[np.uint64(at)] * 256 + data[np.uint64(at + 1)]

    def possible(at: int) -> bool:
        """Whether any header can stand here: version 0, and not a run of zeros."""
        return at + 6 <= size and word(at) < 0x2000 and word(at + 4) > 0

    def is_wanted(at: int) -> bool:
        length = lengths[word(at) & 0x7FF] if possible(at) else 0
        return length != 0 and (length == ANY_LENGTH or length == word(at + 4) + 7)

    def time(at: int) -> int:
        if word(at + 4) < 7:
            return NO_TIME
        day, milli, micro = word(at + 6), word(at + 8) * 65536 + word(at + 10), word(at + 12)
        if day == 0 or milli >= 86_401_000 or micro >= 1000:
            return NO_TIME
        second = day * 86400 + earlier_leaps
        for leap in range(len(leap_days)):
            second += day >= leap_days[leap]
        return (second * 1000 + milli) * 1000 + micro

    count = timeless = lost = at = 0
    in_message = False
    while at < size:
        wanted = is_wanted(at)
        after = at
        while possible(after):
            after += word(after + 4) + 7
            if is_wanted(after):
                break
        if after == at or after > size or (after + 6 <= size and not possible(after)):
            after = at + 1
            while after < size and not is_wanted(after):
                after += 1
            lost += after - at
        elif wanted and count < index.shape[1]:
            index[0, count] = at
            index[1, count] = word(at) & 0x7FF
            index[2, count] = word(at + 2) & _SEQUENCE
            # Of a message in several packets, only the first has a time.
            continues = in_message and data[at] & 8 == 0
            index[3, count] = index[3, count - 1] if continues else time(at)
            in_message = data[at + 2] >> 6 == (0 if continues else 1)
            timeless += index[3, count] == NO_TIME
            count += 1
        at = after
    return count, timeless, lost


class ScanRhythm(NamedTuple):
    """How an instrument fills its scans with packets. Times are in microseconds."""

    period: float
    packets: int
    slack: int
    """So much earlier than its scan's start may a packet's time be."""
    reach: int
    """The most scans across which a start places packets."""


@kernel
def place_packets(
    time: Integers,
    sequence: Integers,
    start_time: Integers,
    start_sequence: Integers,
    rhythm: ScanRhythm,
    origin: Integers,
    position: Integers,
) -> None:
    """Count each packet on from the known start of a scan before it, or back from the next.

    Parameters
    ----------
    time, sequence : (packet,)
        In any order, but nearly that of time is quickest.
    start_time, start_sequence : (start,)
        Of one or more packets that start a scan, in order of time.
    origin, position : (packet,)
        Receive the time of the packet's scan, and its place there: past the end if it has none.
    """
    last, before = len(start_time) - 1, -1
    for at in range(len(time)):
        latest = time[at] + rhythm.slack
        while before < last and start_time[before + 1] <= latest:
            before += 1
        while before >= 0 and start_time[before] > latest:
            before -= 1
        # After a gap, or a restart of the count, only the next start can place a packet.
        for tried in range(2):
            start = min(max(before + tried, 0), last)
            scans = int(np.floor((latest - start_time[start]) / rhythm.period))
            counted = (sequence[at] - start_sequence[start] - scans * rhythm.packets) & _SEQUENCE
            origin[at] = start_time[start] + int(scans * rhythm.period)
            position[at] = counted if abs(scans) <= rhythm.reach else rhythm.packets
            if position[at] < rhythm.packets:
                break
