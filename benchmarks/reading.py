"""Time `open_bursts` against pygac's read of the same simulated GAC orbits."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import Any

from calnoise import open_bursts
from calnoise.simulate import simulate_avhrr, write_avhrr

ROUNDS = 7
SLOPES = {"1": 0.1, "2": 0.1}


def run(folder: Path) -> list[tuple[str, float, float]]:
    """Make the inputs in ``folder``; return (label, calnoise seconds, pygac seconds) for each.

    A noisy Earth view is about as hard to compress as a real one, so unpacking it is most of the
    work for both readers. A blank one shows what is left.
    """
    from pygac.gac_klm import GACKLMReader
    from pygac.gac_pod import GACPODReader

    folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for name, platform, peer in (
        ("POD", "NOAA-14", GACPODReader),
        ("KLM", "NOAA-19", GACKLMReader),
    ):
        bursts = simulate_avhrr(platform, located=True, reflectance_slopes=SLOPES).bursts
        for suffix, noisy in product(("", ".gz"), (True, False)):
            if not (suffix or noisy):
                continue
            path = write_avhrr(bursts, folder / f"reading.l1b{suffix}", earth_view=noisy)
            packing = f", gzipped, {'noisy' if noisy else 'blank'} Earth view" if suffix else ""
            times = _in_turn(partial(open_bursts, path), partial(_read_with, peer, path))
            rows.append((f"Read a {name} orbit{packing}", *times))
            path.unlink()
    return rows


def _read_with(reader: Any, path: Path) -> None:
    with warnings.catch_warnings(action="ignore"):
        reader().read(str(path))


def _in_turn(ours: Callable[[], Any], theirs: Callable[[], Any]) -> tuple[float, float]:
    rounds = [(_seconds(ours), _seconds(theirs)) for _ in range(ROUNDS)]
    return min(pair[0] for pair in rounds), min(pair[1] for pair in rounds)


def _seconds(work: Callable[[], Any]) -> float:
    start = perf_counter()
    work()
    return perf_counter() - start
