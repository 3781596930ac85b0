"""A whole mission: the largest process, and the cost of one more day.

python benchmarks/mission.py FOLDER                everything
python benchmarks/mission.py FOLDER FEW MANY       only `process`, on two numbers of orbits
python benchmarks/mission.py FOLDER night [MANY]   only the first run, and one more day

The orbits are simulated and very short, since memory goes with their number and not their length.
Everything takes half an hour and 25 GB of disk. ``night`` keeps its inputs, its output and the
first run's time in FOLDER, so that a second call only adds another day.
"""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
from scaling import measure, wall_time

from calnoise import Config
from calnoise._state import stamp
from calnoise.archive import layout
from calnoise.archive.summary import cache
from calnoise.product import Record, analyse, write_record
from calnoise.simulate import Noise, simulate_avhrr, write_avhrr

SCANS = 60
ORBIT = np.timedelta64(102, "m")
DAY = 14
"""Orbits."""
MODELS = 8
"""Orbits that differ in their counts. All others are these at later times."""


def models(blocks: int = 1) -> list:
    """Return the bursts of some short orbits, all at one time."""
    noise = Noise(allan_deviation=0.6)
    options = {"scans": SCANS * blocks, "start": "2009-03-01"}
    return [simulate_avhrr(noise=noise, seed=seed, **options).bursts for seed in range(MODELS)]


def add_orbits(folder: Path, numbers: range) -> None:
    """Write level-1b files, one an orbital period, unless they are there."""
    made = models()
    for number in numbers:
        if not (path := folder / f"orbit_{number:06}.l1b.gz").exists():
            bursts = made[number % MODELS]
            times = bursts.time.values + number * ORBIT
            write_avhrr(bursts.assign_coords(time=("scan", times)), path)


def night(folder: Path, many: int = 10_000) -> list[str]:
    """Time one more day, with its report, against the first run. Repeat that only if need be."""
    home = folder / f"night of {many}"
    inputs, output, first_seconds = home / "orbits", home / "products", home / "seconds.txt"

    def run(done: int) -> float:
        arguments = ["process", inputs, "-o", output, "--workers", 2]
        return wall_time(arguments, f"{done} done")

    add_orbits(inputs, range(many))
    present = len(list(inputs.iterdir()))
    if not first_seconds.exists():
        shutil.rmtree(output, ignore_errors=True)
        wall_time(["warmup"])
        first_seconds.write_text(str(run(present)))
    add_orbits(inputs, range(present, present + DAY))
    first, more = float(first_seconds.read_text()), run(DAY)
    return [
        f"process, {DAY} more on {present}: {more:.1f} s, "
        f"{more / first:.3f} of the first run's {first:.0f} s"
    ]


def processing(folder: Path, few: int = 1000, many: int = 10_000) -> list[str]:
    """Run ``calnoise process``, with its report, on few and many orbits and then on a day more."""
    inputs = folder / "orbits"

    def run(output: str, done: int) -> tuple[float, float, int]:
        arguments = ["process", inputs, "-o", folder / output, "--workers", 2]
        return measure(arguments, f"{done} done")

    add_orbits(inputs, range(3))
    run("warm", 3)  # Fills the kernel cache.
    add_orbits(inputs, range(3, few))
    short = run("few", few)
    add_orbits(inputs, range(few, many))
    long = run("many", many)
    add_orbits(inputs, range(many, many + DAY))
    more = run("many", DAY)
    return [
        _line(f"process, {few} orbits", short),
        _line(f"process, {many} orbits", long) + f", {long[2] / short[2]:.2f} times that of {few}",
        _line(f"process, {DAY} more", more)
        + f"; {more[0] / long[0]:.3f} of the first run's time, {more[1] / long[1]:.3f} of its CPU",
    ]


def summarising(folder: Path, count: int = 100_000, blocks: int = 13) -> list[str]:
    """Run ``summarise``, ``report`` and ``table`` on a folder as the shards of a run leave it.

    The summary reads the workers' copies, which are written here with shifted times and as many
    blocks as a whole GAC orbit has. The products beside them, of which only the report opens one
    or two, are links to the first few.
    """
    records = [analyse(bursts, Config(block_scans=SCANS)) for bursts in models(blocks)]
    names = [
        f"orbits/{number // 5000}/{number:06}{layout.PRODUCT_SUFFIX}" for number in range(count)
    ]
    for number, name in enumerate(names):
        if number < MODELS:
            write_record(records[number], folder / name)
        else:
            (folder / name).parent.mkdir(exist_ok=True)
            os.link(folder / names[number % MODELS], folder / name)
    for number, name in enumerate(names):
        record = records[number % MODELS]
        later = {key: record.values[key] + number * ORBIT for key in ("time", "time_bounds")}
        shifted = Record(record.values | later, record.attrs)
        cache.save_array_copy(
            layout.cache_path(folder, "copies", name), stamp(folder / name), shifted
        )
    calls = (
        ["summarise", folder, "--workers", 2],
        ["report", folder],
        ["table", folder, "--every", "month", "-o", folder / "months.csv"],
    )
    return [_line(f"{call[0]}, {count} orbits", measure(call)) for call in calls]


def _line(label: str, measured: tuple[float, float, int]) -> str:
    seconds, cpu, peak = measured
    return f"{label}: {seconds:.0f} s, {cpu:.0f} s of CPU, largest process {peak / 1e6:.0f} MB"


def long_run(folder: Path) -> list[str]:
    """Return the lines to print."""
    return [*processing(folder), *summarising(folder / "long")]


if __name__ == "__main__":
    match sys.argv[1:]:
        case [home]:
            lines = long_run(Path(home))
        case [home, "night", *size]:
            lines = night(Path(home), *map(int, size))
        case [home, *sizes]:
            lines = processing(Path(home), *map(int, sizes))
        case _:
            sys.exit(__doc__)
    print(*lines, sep="\n")
