"""Containers that can only be read from their start: scratch is bounded, shared and cleared."""

import errno
import gzip
import io
import os
from pathlib import Path

import pytest
from support.archives import assert_same_results, process, products, statuses, temporaries
from support.deliveries import orbit_bytes, orbits, tar, write

from calnoise import extract
from calnoise.simulate.atms import simulate_atms
from calnoise.simulate.atms_files import write_rdr


def tgz(files):
    return gzip.compress(tar(files), 1)


def most_containers_at_once(inputs, out, scratch, **options):
    counts = []

    def count_containers(*_):
        counts.append(len(list(scratch.glob("*/unpacked/*"))))

    run = extract(inputs, out, {"scratch": str(scratch)}, progress=count_containers, **options)
    assert not list(scratch.iterdir()) and not temporaries(out)
    return run, max(counts)


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_scratch_holds_about_one_container_for_each_worker(tmp_path, workers):
    order = {f"{n}.tgz": tgz({"a": orbit_bytes(n), "b": orbit_bytes(n + 9)}) for n in range(6)}
    inputs = write(tmp_path / "in", order)
    run, most = most_containers_at_once(inputs, tmp_path / "out", tmp_path / "s", workers=workers)
    assert run.counts["done"] == 12 and 0 < most <= workers + (workers > 1)


def test_granules_of_many_containers_are_not_all_kept(tmp_path, monkeypatch):
    monkeypatch.setattr("calnoise.archive.joining._CONTAINERS_KEPT", 1)
    for hour in range(0, 12, 3):
        paths = write_rdr(simulate_atms(20, start=f"2024-01-01T{hour:02}:00"), tmp_path / "plain")
        write(tmp_path / "in", {f"{-hour}.tgz": tgz({p.name: p.read_bytes() for p in paths})})
    run, most = most_containers_at_once(tmp_path / "in", tmp_path / "out", tmp_path / "scratch")
    assert most == 2 and len(run.products) == 4 and not run.counts["failed"]
    assert_same_results(run.output, extract(tmp_path / "plain", tmp_path / "expected").output)


def test_a_full_scratch_folder_fails_its_container_alone(tmp_path, monkeypatch):
    inputs = write(tmp_path / "in", {"a.tgz": tgz(orbits(3)), "b.tgz": tgz({"b": orbit_bytes(5)})})
    opened, real_open = [], Path.open

    class FullDiskFile(io.BytesIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_up(path, mode="r", *more, **options):
        opened.append(mode)
        is_third = mode == "w+b" and opened.count(mode) == 3
        return FullDiskFile() if is_third else real_open(path, mode, *more, **options)

    monkeypatch.setattr(Path, "open", fill_up)
    out = tmp_path / "out"
    failed, _ = process(inputs, out).files
    assert statuses(out) == {"a.tgz": "failed", "b": "done"} and not temporaries(out)
    assert (
        f"left on device) in {out}/.calnoise" in failed.reason
        and "setting scratch" in failed.reason
    )
    assert process(inputs, out).counts["done"] == 3


@pytest.mark.slow
def test_workers_share_one_container_and_commit_nothing_of_a_damaged_one(tmp_path):
    """The damage shows only at the end, in a long text after the orbits."""
    files = {f"{n}": orbit_bytes(n) for n in range(4)} | {"z.txt": b"Text.\n" * 10_000_000}
    packed, out = bytearray(tgz(files)), tmp_path / "out"
    packed[-6] ^= 1  # Its checksum.
    inputs = write(tmp_path / "in", {"0": orbit_bytes(7), "1": orbit_bytes(8), "order": packed})
    totals = []
    run = process(
        inputs, out, scheduler=None, workers=2, progress=lambda *step: totals.append(step[2])
    )
    assert (run.counts["done"], run.counts["failed"], len(products(out))) == (2, 5, 2)
    assert max(totals) > 3  # Members became jobs.
    assert not temporaries(out)
