"""Faults of random size, length and place in a real orbit, and files built to show each kind."""

import warnings

import numpy as np
import pytest
from support.faults import lost, random_fault

import calnoise


def product_of(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", calnoise.CalnoiseWarning)
        return calnoise.characterise(calnoise.open_bursts(path))


@pytest.mark.parametrize("kind", ["stall", "slip", "fade"])
@pytest.mark.parametrize("seeds", [5, pytest.param(100, marks=pytest.mark.slow)])
def test_the_pooled_nedt_survives_any_fault(real_data, kind, seeds):
    orbit = calnoise.open_bursts(real_data / "avhrr/noaa17_S0002.bursts.nc")
    clean = calnoise.pool(calnoise.characterise(orbit)).nedt_corrected
    worst, missing = (0.0, ""), 0
    for seed in range(seeds):
        faulty, told = random_fault(kind, orbit, np.random.default_rng(seed))
        found = calnoise.pool(calnoise.characterise(faulty))
        assert found.quality_flag.values[found.nedt_corrected.isnull()].all(), told
        missing += bool(found.nedt_corrected.isnull().any())
        worst = max(worst, (float(abs(found.nedt_corrected / clean - 1).max()), told))
    print(f"\nworst of {seeds}: {worst[0]:.1%} for a {worst[1]}; some value is NaN in {missing}")
    assert worst[0] < 0.05, worst[1]
    assert missing <= seeds / 10


@pytest.mark.parametrize(
    ("name", "cause", "nedt"),
    [
        ("stall.GC.bz2", "off_target", 0.040),
        ("slip.GC.bz2", "off_target", 0.040),
        ("weak_ends_20210205_noaa19.raw16.bz2", "fading_link", 0.041),
    ],
)
def test_built_faults_give_the_noise_that_was_put_in(real_data, name, cause, nedt):
    product = product_of(real_data / "cases/scans" / name)
    found = calnoise.pool(product).nedt_corrected.sel(channel="4", view="warm")
    assert found.item() == pytest.approx(nedt, rel=0.03)
    assert f"screened out as {cause}" in product.faults


def test_no_orbit_is_displaced_by_a_stretch_that_is_a_day_late(real_data):
    product = product_of(real_data / "cases/dates/three_orbits")
    assert product.scan_count.sel(channel="4", view="warm").sum() >= 2940


@pytest.mark.parametrize("pattern", ["avhrr/*.bursts.nc", "*/NSS.*", "avhrr/*.hrpt"])
def test_sound_files_lose_nothing(real_data, pattern):
    paths = sorted(real_data.glob(pattern))
    assert paths
    for product in map(product_of, paths):
        assert not (lost(product, "off_target") + lost(product, "fading_link")).any()
        assert "screened out" not in product.faults
