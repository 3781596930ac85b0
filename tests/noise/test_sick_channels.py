"""Steps of a level, telegraph noise and stuck bits, each of which must get its own flag."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support.faults import VIEWS, lost, stall
from support.loud import INSTRUMENTS, drawn, noise_of, orbit_of
from support.made import bursts, flagged

import calnoise
from calnoise.errors import SettingsError
from calnoise.instruments.mhs import Mhs


def quiet_orbit(instrument):
    return orbit_of(instrument, noise_of(instrument, np.random.default_rng(0)))


@pytest.mark.parametrize("instrument", ["AVHRR", "MHS", "AMSU-A"])
@pytest.mark.parametrize("views", [VIEWS, VIEWS[:1], VIEWS[1:]])
@pytest.mark.parametrize("shape", ["step", "plateau", "short plateau", "within a burst"])
def test_a_step_of_one_channel_s_level_is_no_noise(instrument, views, shape):
    clean = quiet_orbit(instrument)
    *_, contrast, noise, _ = INSTRUMENTS[instrument]
    shift = np.zeros(clean.space_counts.shape[1:])
    shift[330 : {"plateau": 390, "short plateau": 334}.get(shape)] = round(60 * noise)
    if shape == "within a burst":
        shift[330, : shift.shape[1] // 2] = 0
    dataset = clean.copy(deep=True)
    for name in views:
        dataset[name][1] += np.sign(contrast) * shift
    product = calnoise.characterise(dataset)
    found, expected = calnoise.pool(product), calnoise.pool(calnoise.characterise(clean))
    assert_allclose(found.scan_allan_deviation, expected.scan_allan_deviation, rtol=0.01)
    curves = (own.mean_allan_deviation.sel(averaging_scans=1) for own in (found, expected))
    assert_allclose(*curves, rtol=0.02)
    unsteady = flagged(product, "unsteady_level").any("view")
    assert unsteady[1, 330 // product.block_scans] and not unsteady[0].any()
    assert not (flagged(product, "moon") | flagged(product, "sunlight")).any()
    assert (expected.scan_count - found.scan_count).max() <= 2


def test_steps_are_found_however_the_orbit_is_cut():
    dataset = quiet_orbit("MHS")
    dataset.warm_counts[1, 600:901] += 2000
    dataset.space_counts[0, 299, 1] += 4096
    lazy = calnoise.characterise(dataset.chunk(scan=300)).compute(scheduler="synchronous")
    xr.testing.assert_allclose(lazy, calnoise.characterise(dataset))
    assert lazy.level_step_count.sum() == 2


@pytest.mark.parametrize("instrument", ["MHS", "AMSU-A"])
@pytest.mark.parametrize("channels", ["one", "all"])
def test_a_hump_is_the_moon_only_if_the_channels_share_it(instrument, channels):
    dataset = quiet_orbit(instrument)
    period, _, scans, _, contrast, *_ = INSTRUMENTS[instrument]
    hump = 0.02 * contrast * np.exp(-(((np.arange(scans) - 450) * period / 100) ** 2))
    dataset.space_counts[: 1 if channels == "one" else None] += np.rint(hump)[:, None]
    product = calnoise.characterise(dataset)
    moon, unsteady = (flagged(product, name).any("view") for name in ("moon", "unsteady_level"))
    assert moon[:, 1].all() if channels == "all" else not moon.any()
    assert unsteady[0, 1] if channels == "one" else not unsteady.any()


def telegraph(scans, rng, size, stay):
    return size * ((rng.random(scans) < 1 / stay).cumsum() % 2)[:, None]


@pytest.mark.parametrize(("instrument", "size"), [("AVHRR", 3.5), ("AVHRR", 8), ("MHS", 200)])
@pytest.mark.parametrize("views", ["alike", "apart", "space"])
def test_telegraph_noise_is_noise(instrument, size, views):
    rng = np.random.default_rng(0)
    noise = noise_of(instrument, rng)
    first, second = (telegraph(noise.shape[2], rng, size, 20) for _ in range(2))
    noise[0] += first
    noise[1] += {"alike": first, "apart": second, "space": 0}[views]
    product = calnoise.characterise(orbit_of(instrument, noise))
    assert not lost(product, "off_target").any()
    assert not product.level_step_count.any()
    assert not (flagged(product, "moon") | flagged(product, "sunlight")).any()
    found = calnoise.pool(product).scan_allan_deviation[..., 0]
    assert_allclose(found, drawn(noise, "scan_nedt"), rtol=0.08)


def test_a_stall_is_found_amid_telegraph_noise():
    rng = np.random.default_rng(0)
    noise = noise_of("AVHRR", rng) + telegraph(3000, rng, 3.5, 20)
    product = calnoise.characterise(stall(orbit_of("AVHRR", noise), slice(1000, 1500), 0.1))
    assert_allclose(lost(product, "off_target"), 500, atol=3)


@pytest.mark.parametrize("instrument", ["MHS", "AMSU-A", "HIRS"])
@pytest.mark.parametrize(("bit", "value"), [(0, 1), (1, 0), (2, 0), (2, 1), (4, 0)])
def test_a_stuck_bit_is_flagged(instrument, bit, value):
    dataset = quiet_orbit(instrument)
    for name in VIEWS:
        counts = dataset[name].values[1]
        size = np.abs(counts).astype(int) & ~(1 << bit) | value << bit
        counts[:] = np.sign(counts) * size
    product = calnoise.characterise(dataset)
    stuck = flagged(product, "stuck_bit")
    assert stuck[1].all() and not stuck[[0, 2]].any()
    assert (
        f"a bit of the converter is stuck in channel {dataset.channel.values[1]}" in product.faults
    )


@pytest.mark.parametrize("bit", [2, 5])
def test_a_stuck_bit_is_flagged_where_a_quiet_level_only_falls_back(bit):
    noise = noise_of("AVHRR", np.random.default_rng(0))
    levels = np.array([927.5 + 2**bit % 32, 449.5])[:, None, None, None]
    counts = np.rint(noise + levels).astype(int)
    counts[:, 1] &= ~(1 << bit)
    stuck = flagged(calnoise.characterise(bursts(*counts)), "stuck_bit")
    assert stuck[1].all() and not stuck[[0, 2]].any()


@pytest.mark.parametrize("kind", ["quiet", "coarse", "square wave", "not whole"])
def test_bits_that_are_steady_for_another_reason_are_not_stuck(kind):
    dataset = orbit_of("AVHRR", 0.3 * noise_of("AVHRR", np.random.default_rng(0)))
    for name in VIEWS:
        counts = dataset[name].values
        if kind == "coarse":
            counts[:] = 4 * np.rint(
                counts / 4 + np.random.default_rng(1).normal(0, 3, counts.shape)
            )
        elif kind == "square wave":
            counts[..., ::2] -= 64
        elif kind == "not whole":
            counts *= 2.5
    assert not flagged(calnoise.characterise(dataset), "stuck_bit").any()


def test_an_instrument_takes_only_the_steps_that_it_lists(monkeypatch):
    dataset = quiet_orbit("MHS")
    dataset.warm_counts[1, 700:] += 2000
    monkeypatch.setattr(Mhs, "screening", ("lone_bursts",))
    assert not calnoise.characterise(dataset).level_step_count.any()
    monkeypatch.setattr(Mhs, "screening", ("lone_burst",))
    with pytest.raises(SettingsError, match="'lone_burst', which is no step"):
        calnoise.characterise(dataset)


def test_an_instrument_without_neighbours_keeps_the_steps_that_need_none(monkeypatch):
    monkeypatch.setattr(Mhs, "steady_between_scans", False)
    dataset = stall(quiet_orbit("MHS"), slice(100, 400), top=65535)
    dataset.warm_counts[1, 700:] += 500
    product = calnoise.characterise(dataset)
    assert (lost(product, "off_target") == 300).all()
    assert not product.level_step_count.any()
    assert product.standard_deviation.isnull().all()
