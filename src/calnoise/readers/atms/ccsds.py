"""CCSDS space packets as JPSS satellites send them, and their clock.

A packet is stamped with UTC. Here times are IET, the ground system's count of microseconds since
1958 that includes leap seconds, so that differences between them are true.
"""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calnoise.kernels.packets import NO_TIME, Bytes, Integers, index_packets

_AHEAD = 1 << 25  # The most bytes to set aside for streams to come; an ATMS orbit has 17 million.
_EPOCH = np.datetime64("1958-01-01", "us")
_EPOCH_SINCE_1970 = int(_EPOCH.astype(np.int64))
_SECOND = 1_000_000
_DAY = 86_400 * _SECOND
_LEAP_DAYS = (np.array(["2012-07", "2015-07", "2017-01"], "M8[us]") - _EPOCH).astype(int) // _DAY
_EARLIER_LEAPS = 34 * _SECOND  # IET minus UTC when Suomi NPP was launched.
_LEAP_ENDS = _LEAP_DAYS * _DAY + _EARLIER_LEAPS + _SECOND * np.arange(1, len(_LEAP_DAYS) + 1)


@dataclass(frozen=True)
class Packets:
    """Bytes, and for each packet in them its offset, APID, sequence count and IET."""

    data: Bytes
    offset: Integers
    apid: Integers
    sequence: Integers
    time: Integers

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, which: NDArray[np.bool_] | Integers) -> "Packets":
        which = np.flatnonzero(which) if which.dtype == bool else which  # Once for all columns.
        columns = (self.offset, self.apid, self.sequence, self.time)
        return Packets(self.data, *(column[which] for column in columns))

    def records(self, layout: np.dtype, which: Integers | slice = slice(None)) -> NDArray[np.void]:
        """Return a copy of packets, which must all have this layout, as a record array."""
        if not len(offset := self.offset[which]):
            return np.empty(0, layout)
        rows = np.lib.stride_tricks.sliding_window_view(self.data, layout.itemsize)
        return rows[offset].view(layout)[:, 0]


def wanted_lengths(lengths: Mapping[int, int]) -> Integers:
    """Return the table that `find_packets` takes, from the length in bytes of each wanted APID."""
    table = np.zeros(2048, np.int64)
    table[list(lengths)] = list(lengths.values())
    return table


def find_packets(data: Bytes, lengths: Integers, shortest: int = 7) -> tuple[Packets, list[str]]:
    """Return the wanted packets of a stream, and a sentence for each kind of damage.

    ``shortest`` is the least length of a wanted packet, in bytes.
    """
    if not data.flags.carray:  # A read-only array would need a compilation of its own.
        data = data.copy()
    index = np.empty((4, len(data) // shortest), np.int64)
    leaps = _EARLIER_LEAPS // _SECOND
    count, timeless, lost = index_packets(data, lengths, leaps, _LEAP_DAYS, index)
    packets = Packets(data, index[0, :count], index[1, :count], index[2, :count], index[3, :count])
    faults = [f"{lost} bytes are cut short or damaged and were skipped"] if lost else []
    if timeless:
        packets = packets[packets.time != NO_TIME]
        faults.append(f"{timeless} packets have an impossible time and were dropped")
    return packets, faults


class PacketStore:
    """The packets of several streams, copied end to end as they come.

    Each stream's memory then serves the next, which is much quicker than to keep all and join them.
    """

    def __init__(self, streams: int) -> None:
        self._streams_left = streams
        self._data, self._size = np.empty(0, np.uint8), 0
        self._index, self._count = np.empty((4, 0), np.int64), 0

    def add(self, packets: Packets) -> None:
        """Append a stream."""
        size, count = self._size + len(packets.data), self._count + len(packets)
        self._data = self._with_room(self._data, self._size, size)
        self._index = self._with_room(self._index, self._count, count)
        self._data[self._size : size] = packets.data
        columns = (packets.offset + self._size, packets.apid, packets.sequence, packets.time)
        for row, column in enumerate(columns):
            self._index[row, self._count : count] = column
        self._size, self._count, self._streams_left = size, count, self._streams_left - 1

    def joined(self) -> Packets:
        """Return all the packets."""
        return Packets(self._data[: self._size], *self._index[:, : self._count])

    def _with_room(self, array: np.ndarray, used: int, needed: int) -> np.ndarray:
        """Room that is never written costs nothing, so expect more streams like the last."""
        if needed <= array.shape[-1]:
            return array
        expected = min(2 * (needed - used) * self._streams_left, _AHEAD // array.itemsize)
        larger = np.empty((*array.shape[:-1], needed + max(expected, used)), array.dtype)
        larger[..., :used] = array[..., :used]
        return larger


def join_packets(parts: Sequence[Packets]) -> Packets:
    """Return the packets of several streams as one."""
    store = PacketStore(len(parts))
    for part in parts:
        store.add(part)
    return store.joined()


def to_utc(iet: Integers) -> NDArray[np.datetime64]:
    """Return UTC. A leap second has no datetime64, and repeats as the second after it."""
    leaps = _EARLIER_LEAPS + _SECOND * _LEAP_ENDS.searchsorted(iet, side="right")
    return _EPOCH + (iet - leaps).astype("m8[us]")


def instant(iet: int) -> np.datetime64:
    """Do what `to_utc` does, for one time and much sooner."""
    leaps = _EARLIER_LEAPS + _SECOND * bisect_right(_LEAP_ENDS.tolist(), iet)
    return np.datetime64(iet - leaps + _EPOCH_SINCE_1970, "us")


def to_iet(utc: np.datetime64) -> int:
    """Return the IET of a UTC time."""
    elapsed = int((utc.astype("M8[us]") - _EPOCH).astype(np.int64))
    return elapsed + _EARLIER_LEAPS + _SECOND * int((elapsed // _DAY >= _LEAP_DAYS).sum())


def time_fields(iet: Integers) -> tuple[Integers, Integers, Integers]:
    """Return a packet's day, millisecond and microsecond. A leap second lengthens its day."""
    begun = (_LEAP_ENDS - _SECOND).searchsorted(iet, side="right")
    ended = _LEAP_ENDS.searchsorted(iet, side="right")
    day, rest = np.divmod(iet - _EARLIER_LEAPS - _SECOND * begun, _DAY)
    return day, *np.divmod(rest + _SECOND * (begun - ended), 1000)
