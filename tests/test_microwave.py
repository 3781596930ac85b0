"""Sounders from file to NEDT."""

import csv
import shutil

import numpy as np
import pytest
from support import atms_by_hand as hand

import calnoise
from calnoise.config import Config
from calnoise.readers.atms.granules import plan_orbits, read_orbit, survey
from calnoise.simulate.atms import simulate_atms
from calnoise.simulate.atms_files import write_pds, write_rdr

# Channel: gain; NEDT from scan to scan, warm and space; within bursts; from the standard deviation.
# Worked out with plain numpy, apart from calnoise.
AMSU_A = {
    "D11171": {
        "1": (12.99, 0.187, 0.114, 0.226, 1.094),
        "5": (15.26, 0.134, 0.096, 0.128, 1.482),
        "9": (12.87, 0.152, 0.107, 0.154, 2.196),
        "15": (8.58, 0.111, 0.103, 0.114, 4.137),
    },
    "D11172": {
        "1": (13.01, 0.193, 0.114, 0.237, 1.081),
        "13": (16.27, 0.440, 0.254, 0.442, 2.317),
    },
}


def within(found, expected, share, label):
    error = np.abs(np.asarray(found, float) / np.asarray(expected) - 1).max()
    print(f"{label}: largest error {error:.2%}")
    assert error < share, label


def pooled(bursts):
    return calnoise.pool(calnoise.characterise(bursts)).isel(time=0)


def joined(paths):
    (orbit,) = plan_orbits(survey(path, Config()) for path in paths)
    return read_orbit(orbit, Config())


def flagged(product, meaning):
    flag = product.quality_flag
    return flag & flag.flag_masks[flag.flag_meanings.split().index(meaning)] > 0


@pytest.mark.parametrize("day", AMSU_A)
def test_real_amsu_a(real_data, day):
    with pytest.warns(calnoise.CalnoiseWarning) as caught:
        bursts = calnoise.open_bursts(next((real_data / "microwave").glob(f"*{day}*")))
    assert any("thermometer 1 of load A1-1" in str(warning.message) for warning in caught)
    result = pooled(bursts)
    for channel, expected in AMSU_A[day].items():
        warm, space = (result.sel(channel=channel, view=view) for view in ("warm", "space"))
        found = [warm.gain, warm.scan_nedt, space.scan_nedt, warm.nedt, warm.standard_nedt]
        within(found, expected, 0.02, f"channel {channel}")
    warm = result.sel(view="warm")
    assert warm.channel[flagged(warm, "dead")].values.tolist() == ["11", "14"]
    assert warm.channel[warm.scan_nedt.isnull()].values.tolist() == ["11", "14"]
    if day == "D11172":
        assert (bursts.warm_counts[:2, 827] == 0).all()
        assert warm.scan_count.values[:3].tolist() == [854, 854, 855]


@pytest.fixture(scope="module")
def orbit(tmp_path_factory):
    simulated = simulate_atms(platform="Suomi-NPP", load_swing=2.0, gain_drift=0.01)
    bursts = joined(write_rdr(simulated, tmp_path_factory.mktemp("granules")))
    return simulated, bursts, pooled(bursts)


def test_simulated_atms_orbit(orbit):
    simulated, bursts, result = orbit
    found = result.scan_nedt.sel(view=["space", "warm"]).transpose("view", "channel")
    within(found, simulated.scan_nedt, 0.03, "scan_nedt")
    print(f"load: {np.abs(bursts.warm_temperature - simulated.warm_temperature).max():.4f} K")
    np.testing.assert_allclose(bursts.warm_temperature, simulated.warm_temperature, atol=0.02)
    np.testing.assert_allclose(
        result.warm_temperature, simulated.warm_temperature.mean(axis=1), atol=0.02
    )
    assert (result.standard_nedt > 1.1 * result.scan_nedt).all()


def test_drift_inflates_only_the_standard_deviation_of_long_samples(orbit):
    warm = orbit[2].sel(view="warm")
    sizes = warm.sample_scans[warm.scan_nedt_by_size.notnull().all("channel")]
    allan, standard = (
        warm[name].sel(sample_scans=sizes.values[[0, -1]]).transpose("sample_scans", ...).values
        for name in ("scan_nedt_by_size", "standard_nedt_by_size")
    )
    within(allan[1], allan[0], 0.05, "Allan")
    assert (standard[1] > 1.1 * standard[0]).all()
    np.testing.assert_allclose(warm.nedt_margin, warm.specified_nedt - warm.scan_nedt, rtol=1e-5)


def test_the_striping_share_is_that_of_the_noise_drawn(orbit):
    simulated, _, result = orbit
    expected = 1 - simulated.noise.var(axis=3, ddof=1).mean(axis=2) / simulated.scan_nedt**2
    found = result.striping.sel(view=["space", "warm"]).transpose("view", "channel")
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_process_gives_one_product_from_granules_or_packets(tmp_path):
    simulated = simulate_atms(100, lost=0.01)
    write_rdr(simulated, tmp_path / "rdr")
    write_pds(simulated, tmp_path / "pds")
    products = []
    for kind in ("rdr", "pds"):
        output = tmp_path / f"{kind} out"
        calnoise.process(tmp_path / kind, output, scheduler="synchronous", report=False)
        (path,) = output.rglob("*.noise.nc")
        assert path.name == "NOAA-20_ATMS_20240101T000000.noise.nc"
        products.append(calnoise.open_product(path))
    assert products[0].equals(products[1])
    assert products[0].scan_nedt.notnull().all()


@pytest.mark.parametrize(("pattern", "name"), [("RNSCA*", "OMPS RDR"), ("SATMS*", "ATMS SDR")])
def test_process_refuses_real_files_without_counts(real_data, tmp_path, pattern, name):
    (path,) = (real_data / "microwave").glob(pattern)
    calnoise.process(path, tmp_path, scheduler="synchronous", report=False)
    (row,) = csv.DictReader((tmp_path / "files.csv").read_text().splitlines())
    assert row["status"] == "failed"
    assert name in row["reason"]
    assert "order the ATMS science RDR" in row["reason"]


def test_lost_packets_in_shuffled_and_repeated_granules(orbit, tmp_path):
    simulated = simulate_atms(platform="Suomi-NPP", lost=0.01)
    paths = write_rdr(simulated, tmp_path)
    paths += [shutil.copy(path, tmp_path / f"again {n}") for n, path in enumerate(paths[::7])]
    bursts = joined(np.random.default_rng(0).permutation(paths))
    assert 0.02 < bursts.warm_counts.isnull().mean() < 0.06
    within(pooled(bursts).scan_nedt, orbit[2].scan_nedt, 0.02, "scan_nedt")
    assert bursts.equals(joined([write_pds(simulated, tmp_path)]))


def test_without_housekeeping_results_are_in_counts(tmp_path):
    space = hand.expected(range(12), 96).astype(int)
    packets = hand.science(range(12), bursts=np.stack([space, space + 8000]))
    (tmp_path / "npp").write_bytes(b"".join(packets.values()))
    with pytest.warns(calnoise.CalnoiseWarning, match="counts only"):
        result = pooled(calnoise.open_bursts(tmp_path / "npp"))
    np.testing.assert_allclose(result.scan_allan_deviation, 0.5**0.5, rtol=1e-6)
    assert result.scan_nedt.isnull().all()
    assert flagged(result, "no_temperature").all()
    assert not flagged(result, "dead").any()
