"""Whole runs of ``calnoise process``: against a script, on two workers, and long against short.

python benchmarks/scaling.py FOLDER                     everything
python benchmarks/scaling.py FOLDER script [ORBITS]     one worker against pygac and numpy
python benchmarks/scaling.py FOLDER DELIVERY [ORBITS]   two workers against one

DELIVERY is "files", "tar.gz" (of gzipped orbits, as orders are) or "tar.gz of plain orbits". The
inputs stay in FOLDER, and are used again. Those for the script have an Earth view, and the counts
that ``orbit.py`` times. The others have none, so that an orbit takes little time beside the run's
fixed cost.
"""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from statistics import median

import numpy as np
import psutil
from isal import igzip
from orbit import bursts_to_time

from calnoise.simulate import Noise, simulate_avhrr, write_avhrr

OVERLAP = np.timedelta64(120, "s")
"""Neighbours overlap, as in NOAA's archive, so the summary has to weigh every orbit's blocks."""
DELIVERIES = ("files", "tar.gz", "tar.gz of plain orbits")
ROUNDS = 3
COMMAND = [sys.executable, "-m", "calnoise"]


def make_orbits(folder: Path, count: int, earth_view: bool = False) -> list[Path]:
    """Return consecutive gzipped GAC orbits, which are a few models repeated at later times."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"orbit_{number:05}.l1b.gz" for number in range(count)]
    missing = [number for number, path in enumerate(paths) if not path.exists()]
    if not missing:
        return paths
    if earth_view:
        models = [bursts_to_time()[1]]
    else:
        noise = Noise(allan_deviation=0.35)
        models = [simulate_avhrr(noise=noise, seed=seed).bursts for seed in range(8)]

    def write(number: int) -> None:
        bursts = models[number % len(models)]
        times = bursts.time.values
        later = times + number * (times[-1] - times[0] - OVERLAP)
        write_avhrr(
            bursts.assign_coords(time=("scan", later)), paths[number], earth_view=earth_view
        )

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(write, missing))
    return paths


def process_arguments(paths: list[Path], output: Path, workers: int) -> list:
    """Write a list of the paths, and return the arguments that process them without a report."""
    listing = output.with_suffix(".txt")
    listing.write_text("".join(f"{path.absolute()}\n" for path in paths))
    return ["process", f"@{listing}", "-o", output, "--workers", workers, "--no-report"]


def process(paths: list[Path], output: Path, workers: int, members: int = 0) -> float:
    """Return the seconds of a run into an empty folder. An archive has ``members`` orbits."""
    shutil.rmtree(output, ignore_errors=True)
    return wall_time(process_arguments(paths, output, workers), f"{members or len(paths)} done")


def process_with_peak(paths: list[Path], output: Path, workers: int) -> tuple[float, int]:
    """Return the seconds of a run into an empty folder, and its largest process's peak bytes."""
    shutil.rmtree(output, ignore_errors=True)
    seconds, _, peak = measure(process_arguments(paths, output, workers), f"{len(paths)} done")
    return seconds, peak


def wall_time(arguments: list, expected: str = "") -> float:
    """Return the seconds of a command, whose messages must hold ``expected``."""
    command, began = [*COMMAND, *map(str, arguments)], time.perf_counter()
    finished = subprocess.run(command, capture_output=True, text=True, check=False)
    if finished.returncode or expected not in finished.stderr:
        raise RuntimeError(finished.stderr)
    return time.perf_counter() - began


def measure(arguments: list, expected: str = "") -> tuple[float, float, int]:
    """Return a command's seconds, its seconds of CPU, and the peak bytes of its largest process.

    Its messages must hold ``expected``. Its processes are polled four times a second, which takes
    processor time from a run on all cores. For the seconds alone, use `wall_time`.
    """
    command = [*COMMAND, *map(str, arguments)]
    peak, began = 0, time.perf_counter()
    cpu: dict[int, float] = {}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as running:
        while True:
            with suppress(psutil.Error, OSError):
                parent = psutil.Process(running.pid)
                for member in (parent, *parent.children(recursive=True)):
                    cpu[member.pid] = sum(member.cpu_times()[:2])
                    peak = max(peak, _peak_memory(member))
            with suppress(subprocess.TimeoutExpired):
                log = running.communicate(timeout=0.25)[1].decode()
                break
    if running.returncode or expected not in log:
        raise RuntimeError(log)
    return time.perf_counter() - began, sum(cpu.values()), peak


def _peak_memory(member: psutil.Process) -> int:
    if sys.platform != "linux":
        return member.memory_info().rss
    status = Path(f"/proc/{member.pid}/status").read_text()  # The kernel keeps the true peak.
    return int((status.partition("VmHWM:")[2] or "0").split()[0]) * 1024


def packed(paths: list[Path], order: Path, plain: bool) -> Path:
    """Return one ``.tar.gz`` of the orbits, which are ``plain`` or still gzipped inside it."""
    with igzip.open(order, "wb", 1) as file, tarfile.open(fileobj=file, mode="w|") as tar:
        for path in paths:
            content = igzip.decompress(path.read_bytes()) if plain else path.read_bytes()
            member = tarfile.TarInfo(path.name.removesuffix(".gz" * plain))
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return order


def against_script(folder: Path, orbits: int = 42) -> tuple[str, float, float]:
    """Return a label, and the median seconds of the command with one worker and of the script."""
    paths = make_orbits(folder / "whole orbits", orbits, earth_view=True)
    output = folder / "products"
    script = [sys.executable, Path(__file__).with_name("peer.py"), output, *paths]
    process(paths[:1], output, 1)  # Fills the kernel cache.
    ours, peer = [], []
    for _ in range(ROUNDS):
        ours.append(process(paths, output, 1))
        began = time.perf_counter()
        subprocess.run(script, check=True, capture_output=True)
        peer.append(time.perf_counter() - began)
    return f"{orbits} whole orbits: one worker against the script", median(ours), median(peer)


def two_against_one(
    folder: Path, orbits: int = 300, deliveries: tuple[str, ...] = DELIVERIES
) -> list[tuple[str, float, float]]:
    """Return labels, and the median seconds of the whole command with two workers and with one."""
    paths, output, results = make_orbits(folder / "orbits", orbits), folder / "products", []
    process(paths[:3], output, 1)  # Fills the kernel cache.
    for delivery in deliveries:
        order = folder / "order.tar.gz"
        given = paths if delivery == "files" else [packed(paths, order, "plain" in delivery)]
        rounds = [
            [process(given, output, workers, members=orbits) for workers in (2, 1)]
            for _ in range(ROUNDS)
        ]
        two, one = map(median, zip(*rounds, strict=True))
        results.append((f"{orbits} orbits, {delivery}: two workers against one", two, one))
    return results


def run(folder: Path) -> list[tuple[str, float, float]]:
    """Return the labels and the seconds of all comparisons."""
    return [against_script(folder), *two_against_one(folder)]


def long_run(folder: Path, few: int = 200, many: int = 2000) -> list[str]:
    """Return lines on time an orbit, peak memory and a second run, with two workers."""
    paths, output = make_orbits(folder / "orbits", many), folder / "products"
    process(paths[:3], output, 1)
    start_up = process(paths[:4], output, 2)
    lines, each, net = [], [], []
    for count in (few, many):
        seconds, peak = process_with_peak(paths[:count], output, 2)
        each.append(seconds / count)
        net.append((seconds - start_up) / (count - 4))
        lines.append(
            f"{count} orbits: {seconds:.1f} s, {each[-1] * 1e3:.1f} ms an orbit, "
            f"largest process {peak / 1e6:.0f} MB"
        )
    second = wall_time(process_arguments(paths, output, 2), f"{many} unchanged")
    return [
        *lines,
        f"time an orbit, {many} against {few}: {each[1] / each[0] - 1:+.0%}; "
        f"{net[1] / net[0] - 1:+.0%} without the {start_up:.1f} s that four orbits take",
        f"second run over {many} orbits: {second:.2f} s, {second / seconds:.3f} of the first",
    ]


if __name__ == "__main__":
    home, chosen, count = Path(sys.argv[1]), tuple(sys.argv[2:3]), map(int, sys.argv[3:])
    if chosen == ("script",):
        rows = [against_script(home, *count)]
    else:
        rows = two_against_one(home, *count, deliveries=chosen) if chosen else run(home)
    for label, ours, peer in rows:
        ratio = f"a ratio of {ours / peer:.2f}, or {peer / ours:.2f} times as fast"
        print(f"{label}: {ours:.1f} s and {peer:.1f} s, {ratio}")
    if not chosen:
        print(*long_run(home), sep="\n")
