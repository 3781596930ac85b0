"""Every command on a folder with one satellite's HIRS and MHS, and another's AMSU-B."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import hirs_by_hand, mhs_by_hand
from typer.testing import CliRunner

import calnoise
from calnoise.cli import app

INSTRUMENTS = {"HIRS": "NOAA-19", "MHS": "NOAA-19", "AMSU-B": "NOAA-16"}
EACH = pytest.mark.parametrize("instrument", INSTRUMENTS)
NOISE = {"HIRS": 2.0, "MHS": 30.0, "AMSU-B": 30.0}


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture(scope="module")
def orbits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("orbits")
    cycles = hirs_by_hand.counts(11, NOISE["HIRS"], drift=30)
    (folder / "HIRS").write_bytes(hirs_by_hand.level1b(cycles))
    for name in ("MHS", "AMSU-B"):
        (folder / name).write_bytes(mhs_by_hand.level1b(name, mhs_by_hand.counts(600, NOISE[name])))
    return folder


@pytest.fixture(scope="module")
def output(orbits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("output")
    assert (
        calnoise.process(orbits, folder, scheduler="synchronous", report=False).counts["done"] == 3
    )
    return folder


def product_in(folder, instrument):
    return next(folder.rglob(f"{instrument}.noise.nc"))


def test_each_instrument_has_its_own_summary(output):
    names = {f"{platform}_{name}.summary.nc" for name, platform in INSTRUMENTS.items()}
    assert {path.name for path in output.glob("*.summary.nc")} == names


@EACH
def test_inspect(orbits, instrument):
    rows = dict(line.split(None, 1) for line in run("inspect", orbits / instrument).splitlines())
    assert (rows["format"], rows["faults"]) == (f"NOAA level 1b {instrument}", "none")
    assert rows["calibration"].startswith("agrees")


def test_burst_files_give_the_same_products(orbits, output, tmp_path):
    calnoise.extract(orbits, tmp_path / "bursts", scheduler="synchronous")
    calnoise.process(tmp_path / "bursts", tmp_path / "again", scheduler="synchronous", report=False)
    for instrument in INSTRUMENTS:
        first, again = (
            calnoise.open_product(product_in(folder, instrument))
            for folder in (output, tmp_path / "again")
        )
        xr.testing.assert_equal(again, first)
        assert again.constants_source == first.constants_source


def test_joined_orbits_of_hirs_keep_the_constants_of_their_headers(tmp_path):
    counts = hirs_by_hand.counts(4)
    for name, skip in (("early", range(80, 160)), ("late", range(80))):
        (tmp_path / name).write_bytes(hirs_by_hand.level1b(counts, skip=skip))
    product = calnoise.characterise(calnoise.open_bursts(tmp_path).sel(channel=["8"]))
    expected = hirs_by_hand.planck(hirs_by_hand.WARM_KELVIN)[7]
    np.testing.assert_allclose(product.warm_radiance, [[expected] * 2], rtol=1e-5)


@pytest.mark.slow
def test_the_report(output):
    run("report", output)
    page = (output / "report.html").read_text(encoding="utf-8")
    assert all(f"{platform} {name}" in page for name, platform in INSTRUMENTS.items())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Duplicate dimension names")
@EACH
def test_obsarray_reads_the_monte_carlo_input(output, tmp_path, instrument):
    import obsarray  # noqa: F401 (adds the accessor .unc)

    run("uncertainty", product_in(output, instrument), "-o", tmp_path / "input.nc")
    with xr.open_dataset(tmp_path / "input.nc") as data:
        pixel, warm = (data.unc[name].total_unc() for name in ("earth_counts", "warm_counts"))
    whole_blocks = pixel.isel(time=slice(2))  # HIRS has a third, of one cycle, with a bound only.
    with_rounding = np.sqrt(NOISE[instrument] ** 2 + 1 / 12)
    assert np.sqrt((whole_blocks**2).mean()) == pytest.approx(with_rounding, rel=0.03)
    assert ((warm > 0) & (warm < pixel / 2)).all()


@pytest.mark.slow
def test_cf(output):
    paths = [product_in(output, name) for name in INSTRUMENTS]
    checker = Path(sys.executable).with_name("compliance-checker")
    command = [checker, "--test", "cf:1.11", "-c", "strict", *paths]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.count("All tests passed!") == len(paths), done.stdout
