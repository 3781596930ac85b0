"""``calnoise table --by``."""

import csv
import io
import re

import numpy as np
import pytest
from support.archives import command, process
from support.plain_bursts import bursts_of

from calnoise.product.burst_file import write_bursts
from calnoise.simulate import Noise, simulate_avhrr

SCANS = 760  # An orbit of a sounder.


def sounder(folder, spans, located=True):
    """Write files of these ranges of scans. Noise is 10 counts by night and 12 by day."""
    turn = 2 * np.pi * np.arange(max(end for _, end in spans)) / SCANS
    place = {"latitude": np.degrees(np.arcsin(0.99 * np.sin(turn))), "longitude": 0 * turn}
    place["solar_zenith_angle"] = 90 - 60 * np.cos(turn + 0.4)
    deviation = np.where(place["solar_zenith_angle"] < 90, 12, 10)[:, None]
    noise = np.rint(np.random.default_rng(0).normal(size=(2, 1, len(turn), 8)) * deviation)
    bursts = bursts_of(1000 + noise[0], 4000 + noise[1], period=8.0, **(place if located else {}))
    for start, end in spans:
        write_bursts(bursts.isel(scan=slice(start, end)), folder / f"{start}.bursts.nc")
    return folder


def table(folder, *options, channel="1"):
    result = command("table", folder, *options)
    assert result.returncode == 0
    rows = csv.DictReader(io.StringIO(result.stdout))
    return [
        row for row in rows if (row["channel"], row["view"]) == (channel, "warm")
    ], result.stderr


@pytest.mark.parametrize("in_periods", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_sounder_is_told_which_blocks_part_day_from_night(in_periods, tmp_path):
    inputs = sounder(tmp_path / "in", [(0, 900), (700, 1700), (1650, 3040)])
    output = process(inputs, tmp_path / "out").output
    assert [row["group"] for row in table(output, "--by", "latitude")[0]].count("mixed") == 1
    advised = re.search(r"too long .* --block-scans (\d+)", table(output, "--by", "daylight")[1])
    process(inputs, output, block_scans=int(advised[1]))

    (whole,), _ = table(output)
    rows, warning = table(output, "--by", "daylight")
    assert [row["group"] for row in rows] == ["day", "night", "mixed"] and not warning
    assert [float(row["headline_counts"]) for row in rows[:2]] == pytest.approx([12, 10], rel=0.03)
    bands, warning = table(output, "--by", "latitude")
    assert len(bands) == 6 and (bands[0]["group"], warning) == ("90S-60S", "")
    tables = [rows, bands]
    if in_periods:
        tables.append(table(output, "--by", "daylight", "--every", "orbit")[0])
        days = table(output, "--by", "daylight", "--every", "day")[0]
        assert [row | {"period": "all"} for row in days] == rows
    for groups in tables:
        # Time that two files share counts once, as in the summary.
        assert sum(int(row["scans"]) for row in groups) == pytest.approx(int(whole["scans"]), abs=4)


def test_noise_that_is_a_fifth_higher_by_day_comes_back_from_an_avhrr(tmp_path):
    simulation = simulate_avhrr(noise=Noise(allan_deviation=0.5, day_factor=1.2), located=True)
    write_bursts(simulation.bursts, tmp_path / "a.bursts.nc")
    output = process(tmp_path / "a.bursts.nc", tmp_path / "out").output
    rows, warning = table(output, "--by", "daylight", channel="4")
    assert [float(row["headline_counts"]) for row in rows[:2]] == pytest.approx(
        [0.6, 0.5], rel=0.03
    )
    assert not warning


def test_products_without_positions_say_so(tmp_path):
    output = process(sounder(tmp_path / "in", [(0, 300)], located=False), tmp_path / "out").output
    for by in ("daylight", "latitude"):
        rows, warning = table(output, "--by", by)
        assert not rows and "Bench Radiometer: its products have no positions" in warning
    (product,) = output.rglob("*.noise.nc")
    product.unlink()
    result = command("table", output, "--by", "daylight")
    assert result.returncode == 1 and product.name in result.stderr
