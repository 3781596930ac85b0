"""Join ATMS RDR granules, packet files and L1A granules into orbits.

`survey` looks at one file, `plan_orbits` divides the time that all files cover, and `read_orbit`
reads one division. Only the data's times count, so the plan is the same for any order of the files
and for any way of cutting the same packets into files.
"""

from collections.abc import Iterable
from itertools import pairwise
from os import PathLike

import numpy as np
import xarray as xr

from calnoise._text import storable
from calnoise.config import Config
from calnoise.errors import InputError
from calnoise.inputs.location import Location, locate
from calnoise.inputs.source import Source
from calnoise.instruments.atms import ORBIT_PERIOD
from calnoise.readers.atms import l1a, layout, pds, rdr
from calnoise.readers.atms.ccsds import Integers, PacketStore, instant, to_iet, to_utc
from calnoise.readers.atms.decoding import Telemetry, decode
from calnoise.readers.atms.scans import REACH
from calnoise.readers.atms.views import PERIOD, to_bursts
from calnoise.readers.granules import Orbit, Span
from calnoise.readers.registry import describe_source

# Microseconds.
_ORBIT = int(ORBIT_PERIOD * 1e6)
_SCAN = int(PERIOD) + 1
_LONG_GAP = _ORBIT // 2
_SLIVER = _ORBIT // 10
_MARGIN = (2 * REACH + 1) * _SCAN  # All that can bear on a scan at an orbit's edge.
_LAST_SAMPLE = 127 * layout.SAMPLE_MICROSECONDS  # From a scan's start to its last warm sample.
_CROWD = 8  # Packets within one scan period that make a time credible.


def survey(path: str | PathLike[str], config: Config) -> Span:
    """Return the platform and times of an RDR, level-0 or L1A file, or raise `InputError`."""
    path = locate(path)
    content = _read(path, config)[1]
    if isinstance(content, l1a.Granule):
        time = np.sort(content.views.time)
        stretches = tuple(_runs([(start, start + _LAST_SAMPLE) for start in time.tolist()]))
    else:
        time = content.packets.time
        stretches = _stretches(time[layout.IS_SAMPLE.take(content.packets.apid)])
    platform = content.platform
    if not len(time):
        return Span(path, platform, np.datetime64("NaT", "us"), np.datetime64("NaT", "us"))
    # Housekeeping alone makes no orbit, but serves those that it overlaps.
    first, last = (stretches[0][0], stretches[-1][1]) if stretches else (time.min(), time.max())
    return Span(path, platform, instant(int(first)), instant(int(last)), stretches)


def _stretches(time: Integers) -> tuple[tuple[int, int], ...]:
    """Return the ends of the runs of times. A wild time has no others near it, and is ignored."""
    time.sort(kind="stable")  # That is quick for times which are in order already.
    first, last = time[: 1 - _CROWD], time[_CROWD - 1 :]
    # A sound granule is short and crowded at both ends, which is all that needs a look.
    short = len(first) and last[-1] - first[0] <= _LONG_GAP
    if short and last[0] - first[0] < _SCAN and last[-1] - first[-1] < _SCAN:
        return ((int(first[0]), int(last[-1])),)
    crowded = last - first < _SCAN
    first, last = first[crowded], last[crowded]
    if not len(first):
        return ()
    gaps = np.flatnonzero(first[1:] - last[:-1] > _LONG_GAP).tolist()
    return tuple((int(first[a + 1]), int(last[b])) for a, b in pairwise([-1, *gaps, -1]))


def plan_orbits(spans: Iterable[Span]) -> list[Orbit]:
    """Divide the time that the files cover into orbits, in order of platform and time.

    Data part at gaps of over half an orbit. A run of up to 1.1 orbits is one product. A longer
    one is cut at fixed times, an orbit apart, so that adding or losing files moves no cut; a
    piece of under a tenth of an orbit at either end stays with its neighbour.
    """
    ordered = sorted({s for s in spans if not s.empty}, key=_in_time)
    orbits = []
    for platform in sorted({span.platform for span in ordered}):
        own = [span for span in ordered if span.platform == platform]
        starts, ends = np.array([(span.start, span.end) for span in own], "M8[us]").T
        for first, last in _runs(sorted(part for span in own for part in span.stretches)):
            # The scan that the first packet belongs to may have started before it.
            edges = np.array([first - _SCAN, *_cuts(first, last), last + _SCAN])
            for start, end in pairwise(edges):
                low, high = to_utc(np.array([start - _MARGIN - _SCAN, end + _MARGIN + _SCAN]))
                near = [own[i] for i in np.flatnonzero((ends >= low) & (starts <= high))]
                paths = tuple(span.path for span in near)
                stamp, since, until = to_utc(np.array([max(start, first), start, end]))
                name = f"{platform}_ATMS_{stamp.item():%Y%m%dT%H%M%S}"
                orbits.append(Orbit(name, platform, paths, since, until))
    return orbits


def _in_time(span: Span) -> tuple[object, ...]:
    return span.start.item(), span.end.item(), span.path  # numpy's own times compare slowly.


def _runs(stretches: list[tuple[int, int]]) -> list[tuple[int, int]]:
    runs: list[tuple[int, int]] = []
    for first, last in stretches:
        if runs and first - runs[-1][1] <= _LONG_GAP:
            runs[-1] = runs[-1][0], max(runs[-1][1], last)
        else:
            runs.append((first, last))
    return runs


def _cuts(first: int, last: int) -> range:
    if last - first <= _ORBIT + _SLIVER:
        return range(0)
    return range(((first + _SLIVER) // _ORBIT + 1) * _ORBIT, last - _SLIVER, _ORBIT)


def read_orbit(orbit: Orbit, config: Config) -> xr.Dataset:
    """Return the bursts of one orbit. A file that fails is left out, and named in ``faults``."""
    start, end = to_iet(orbit.start), to_iet(orbit.end)
    streams, granules, faults, formats = PacketStore(len(orbit.paths)), [], [], set()
    for path in orbit.paths:
        try:
            name, content = _read(path, config)
        except InputError as error:
            notes = [f"left out: {error.reason}"]
        else:
            formats.add(name)
            notes = content.faults
            if isinstance(content, l1a.Granule):
                granules.append(content)
            else:
                streams.add(content.packets)
        faults += [f"{storable(path.name)}: {note}" for note in notes]
    if not formats:
        raise InputError(orbit.name, f"none of its files can be read; {faults[0]}")
    from_l1a = []
    if granules:
        views, notes = l1a.join(granules, config, (start, end))
        from_l1a.append(views)
        faults += notes
    if formats != {l1a.FORMAT}:
        packets = streams.joined()
        near = (packets.time >= start - _MARGIN) & (packets.time < end + _MARGIN)
        telemetry = Telemetry(orbit.platform, packets if near.all() else packets[near], faults)
        bursts = decode(telemetry, orbit.name, config, (start, end), from_l1a)
    else:
        bursts = to_bursts(from_l1a[0], orbit.platform, orbit.name, faults, config)
    bursts.attrs |= {
        "input_name": orbit.name,
        "input_format": " and ".join(sorted(formats)),
        "source": describe_source(bursts),
    }
    return bursts


def _read(path: Location, config: Config) -> tuple[str, Telemetry | l1a.Granule]:
    try:
        source = Source(path, config.max_unpacked_gib)
        if not source.head.startswith(b"<HDF_UserBlock>") and l1a.recognise(source):
            return l1a.FORMAT, l1a.read_granule(source, config)
        reader = rdr if source.head.startswith(b"<HDF_UserBlock>") or source.is_hdf5 else pds
        return reader.FORMAT, reader.read_telemetry(source, config)
    except OSError as error:
        raise InputError(path, f"cannot be read: {error.strerror or error}") from None
