"""CCSDS space packets as JPSS satellites send them, and their clock.

A packet is stamped with UTC. Here times are IET, the ground system's count of microseconds since
1958 that includes leap seconds, so that differences between them are true.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calnoise.kernels.packets import NO_TIME, Bytes, Integers, index_packets

_EPOCH = np.datetime64("1958-01-01", "us")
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
        columns = (self.offset, self.apid, self.sequence, self.time)
        return Packets(self.data, *(column[which] for column in columns))

    def records(self, layout: np.dtype) -> NDArray[np.void]:
        """Return a copy of the packets, which must all have this layout, as a record array."""
        if not len(self):
            return np.empty(0, layout)
        rows = np.lib.stride_tricks.sliding_window_view(self.data, layout.itemsize)
        return rows[self.offset].view(layout)[:, 0]


def wanted_lengths(lengths: Mapping[int, int]) -> Integers:
    """Return the table that `find_packets` takes, from the length in bytes of each wanted APID."""
    table = np.zeros(2048, np.int64)
    table[list(lengths)] = list(lengths.values())
    return table


def find_packets(data: Bytes, lengths: Integers, shortest: int = 7) -> tuple[Packets, list[str]]:
    """Return the wanted packets of a stream, and a sentence for each kind of damage.

    ``shortest`` is the least length of a wanted packet, in bytes.
    """
    data = np.require(data, np.uint8, ["C", "W"])
    index = np.empty((4, len(data) // shortest), np.int64)
    count, lost = index_packets(data, lengths, _LEAP_DAYS, index)
    offset, apid, sequence, time = index[:, :count]
    packets = Packets(data, offset, apid, sequence, time + _EARLIER_LEAPS)
    faults = [f"{lost} bytes are cut short or damaged and were skipped"] if lost else []
    if count and time.min() == NO_TIME:
        packets = packets[time != NO_TIME]
        faults.append(f"{count - len(packets)} packets have an impossible time and were dropped")
    return packets, faults


def join_packets(parts: Sequence[Packets]) -> Packets:
    """Return the packets of several streams as one."""
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0] + [len(part.data) for part in parts[:-1]])
    return Packets(
        np.concatenate([part.data for part in parts]),
        np.concatenate([part.offset + start for part, start in zip(parts, starts, strict=True)]),
        np.concatenate([part.apid for part in parts]),
        np.concatenate([part.sequence for part in parts]),
        np.concatenate([part.time for part in parts]),
    )


def to_utc(iet: Integers) -> NDArray[np.datetime64]:
    """Return UTC. A leap second has no datetime64, and repeats as the second after it."""
    leaps = _EARLIER_LEAPS + _SECOND * _LEAP_ENDS.searchsorted(iet, side="right")
    return _EPOCH + (iet - leaps).astype("m8[us]")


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
