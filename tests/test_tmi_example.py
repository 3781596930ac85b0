"""The plug-in in ``examples/tmi``, on NASA's file and on one built field by field."""

import csv
import gzip
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from support.archives import command, process
from support.deliveries import tar, write
from support.plugins import install  # noqa: F401

import calnoise

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "examples/tmi"
CHANNELS = ["10V", "10H", "19V", "19H", "21V", "37V", "37H", "85V", "85H"]
GROUPS = {"S1": (2, 8), "S2": (5, 8), "S3": (2, 10)}  # channels, samples


@pytest.fixture
def example(install):  # noqa: F811
    install("calnoise_tmi", (EXAMPLE / "calnoise_tmi.py").read_text())


@pytest.fixture
def real_file(real_data):
    (path,) = (real_data / "gpm").glob("1B.TRMM.TMI.*")
    return path


def assert_is_the_real_files(product, path):
    """Compare with NASA's gain, and with plain numpy on the first 8 samples."""
    product = product.squeeze("time")
    assert product.channel.values.tolist() == CHANNELS
    assert "85V, 85H are cut to their first 8 samples" in product.faults
    with h5py.File(path) as file:

        def joined(name):
            return np.concatenate([file[group][name][:, :, :8] for group in GROUPS], 1).astype(
                float
            )

        gain = 1 / joined("calibration/gain")[..., 0].mean(0)
        np.testing.assert_allclose(product.gain, gain, rtol=2e-4)
        for view, name in (("space", "coldLoadReading"), ("warm", "hotLoadReading")):
            counts = joined(f"calCounts/{name}")
            for variable, axis in (("nedt", 2), ("scan_nedt", 0)):
                allan = np.sqrt((np.diff(counts, axis=axis) ** 2).mean((0, 2)) / 2)
                np.testing.assert_allclose(product[variable].sel(view=view), allan / gain, 2e-4)


def test_the_real_file(example, real_file, tmp_path):
    (path,) = process(real_file, tmp_path / "out").products
    assert_is_the_real_files(calnoise.open_product(path), real_file)


def granule(day, noise=2.5, scans=900):
    """Simulated counts with a gain of 5 counts/K. Scan 7 is empty, and scan 9 is flagged."""
    random, content = np.random.default_rng(day), io.BytesIO()
    milliseconds = np.arange(scans) * 1899
    with h5py.File(content, "w") as file:
        file.attrs["FileHeader"] = np.bytes_("AlgorithmID=1BTMI;\nSatelliteName=TRMM;\n")
        for group, (channels, samples) in GROUPS.items():
            space, warm = (
                np.rint(random.normal(level, noise, (scans, channels, samples)))
                for level in (1000, 2375)
            )
            warm[9] += 9
            for name, values, dtype, fill in [
                ("calCounts/coldLoadReading", space, "u2", 0),
                ("calCounts/hotLoadReading", warm, "u2", 0),
                ("calibration/hotLoadTemp", np.full((scans, channels), 277.7), "f4", -9999.9),
                ("calibration/coldSkyTemp", np.full((scans, channels), 2.7), "f4", -9999.9),
                ("navigation/scLat", np.full(scans, 10), "f4", -9999.9),
                ("navigation/scLon", np.full(scans, 20), "f4", -9999.9),
                ("scanStatus/dataQuality", np.arange(scans) == 9, "u1", 255),
                ("ScanTime/Year", np.full(scans, 1998), "i2", -9999),
                ("ScanTime/Month", np.full(scans, 1), "i1", -99),
                ("ScanTime/DayOfMonth", np.full(scans, day), "i1", -99),
                ("ScanTime/Hour", np.full(scans, 12), "i1", -99),
                ("ScanTime/Minute", milliseconds // 60_000, "i1", -99),
                ("ScanTime/Second", milliseconds // 1000 % 60, "i1", -99),
                ("ScanTime/MilliSecond", milliseconds % 1000, "i2", -9999),
            ]:
                variable = file.create_dataset(f"{group}/{name}", data=values.astype(dtype))
                variable[7] = variable.attrs["_FillValue"] = np.array(fill, dtype)
    return content.getvalue()


def test_fill_values_and_flags(example, tmp_path):
    with pytest.warns(calnoise.CalnoiseWarning, match="cut to their first 8"):
        bursts = calnoise.open_bursts(write(tmp_path / "in", {"a": granule(1, scans=20)}))
    assert bursts.time[1] == np.datetime64("1998-01-01T12:00:01.899")
    for variable in (bursts.time, bursts.warm_counts, bursts.gain, bursts.latitude):
        assert set(variable.isnull().transpose("scan", ...).values.nonzero()[0]) == {7}
    assert set(bursts.burst_flags.values.nonzero()[1]) == {7, 9}


@pytest.mark.slow
def test_a_mission_gets_kelvin_the_table_the_report_the_check_and_pixels(example, tmp_path):
    days = {f"day{day:02}": granule(day, 5 if day == 12 else 2.5) for day in range(1, 13)}
    run = process(write(tmp_path / "in", days), tmp_path / "out", report=True)
    assert run.counts["done"] == len(days) and not run.errors
    page = run.report.read_text(encoding="utf-8")
    assert "TRMM TMI" in page and "85H" in page and "<img" in page

    table = list(csv.DictReader(command("table", run.output, "--every", "day").stdout.splitlines()))
    first = [row for row in table if row["period"] == "1998-01-01" and row["view"] == "warm"]
    assert [row["channel"] for row in first] == CHANNELS
    assert [float(row["headline_nedt"]) for row in first] == pytest.approx([0.5] * 9, rel=0.05)

    check = command("check", run.output, "--last", "12h", "--json")
    assert check.returncode == 3
    assert [(row["channel"], row["status"]) for row in json.loads(check.stdout)] == [
        (channel, "alarm") for channel in CHANNELS
    ]

    product = calnoise.open_product(run.products[0])
    coords = {"channel": CHANNELS, "time": product.time.values}
    scene = xr.DataArray(np.full((9, 3, 4), 277.7), coords, ("channel", "time", "pixel"))
    noise = calnoise.pixel_uncertainty(product, scene, window=9)
    assert noise.u_independent.values == pytest.approx(0.5, rel=0.1)
    assert noise.u_structured.values == pytest.approx(0.5 / (9 * 8) ** 0.5, rel=0.35)


@pytest.mark.slow
def test_installed_with_pip_in_a_new_environment(real_file, tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*line):
        subprocess.run(line, cwd=tmp_path, env=environment, check=True)

    run(sys.executable, "-m", "venv", "env")
    run("env/bin/python", "-m", "pip", "--quiet", "install", "--no-compile", ROOT, EXAMPLE)
    order = {real_file.name: real_file.read_bytes(), "simulated": granule(1)}
    write(tmp_path, {"order.tar.gz": gzip.compress(tar(order), 1)})
    run("env/bin/calnoise", "process", real_file, "-o", "plain")
    run("env/bin/calnoise", "process", "order.tar.gz", "-o", "packed", "--workers", "2")
    for folder in ("plain", "packed"):
        (path,) = (tmp_path / folder).rglob("1B.*.noise.nc")
        product = calnoise.open_product(path)
        assert product.reader_plugin == "tmi (calnoise-tmi 1.0)"
        assert_is_the_real_files(product, real_file)
    script = "import sys, xarray; assert xarray.open_dataset(sys.argv[1], engine='calnoise')"
    run("env/bin/python", "-c", script, real_file)
