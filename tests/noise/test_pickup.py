"""The detection of periodic pickup, which is added to simulated bursts with plain numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.made import PATTERN, bursts, coloured, measured, pooled

import calnoise
from calnoise.noise.orbit.pickup import find_lines


def tone(rng, scans, frequency, variance, samples=10, locked=False):
    """Return a sine of this variance, with a random phase in each burst unless it is ``locked``."""
    phase = 0.1 if locked else rng.random((scans, 1))
    wave = np.cos(2 * np.pi * (frequency * np.arange(samples) + phase))
    return wave * np.sqrt(variance / np.mean(wave**2))


def lines_of(product):
    names = "structure_function", "structure_function_covariance", "burst_pattern", "scan_count"
    return find_lines(*(product[name].values for name in names))


def drifting_level(scans):
    return 500 + np.arange(scans)[:, None] / 300


@pytest.mark.parametrize("frequency", [0.1, 0.17, 0.25, 0.33, 0.42, 0.5, 0.7])
@pytest.mark.parametrize(("deviation", "share"), [(0.3, 0.5), (0.5, 0.2), (5, 0.9)])
def test_a_pickup_is_found_with_its_share(frequency, deviation, share):
    rng = np.random.default_rng(0)
    noise = rng.normal(0, (1 - share) ** 0.5, (6000, 10)) + tone(rng, 6000, frequency, share)
    result = measured(np.rint(drifting_level(6000) + PATTERN + deviation * noise))
    assert abs(result.pickup_frequency - min(frequency, 1 - frequency)) < 0.02
    assert abs(result.pickup_share - share) < 0.07


def test_a_pickup_is_found_on_pink_noise_and_in_unresolved_noise():
    rng = np.random.default_rng(0)
    noise = coloured(rng, 6000, -1, 1) + tone(rng, 6000, 0.3, 0.2)
    assert abs(measured(np.rint(500 + noise)).pickup_frequency - 0.3) < 0.02
    noise = rng.normal(0, 0.1, (6000, 10)) + tone(rng, 6000, 0.3, 0.01)
    result = measured(np.rint(500.5 + noise))
    assert result.allan_deviation_corrected.isnull().all()
    assert abs(result.pickup_frequency - 0.3) < 0.02


@pytest.mark.parametrize("alpha", [2, 1, 0, -0.5, -1, -2])
@pytest.mark.parametrize(("scans", "samples"), [(6000, 10), (30, 10), (25, 48)])
def test_no_pickup_is_found_in_noise_of_any_colour(alpha, scans, samples):
    rng = np.random.default_rng(0)
    settling = -2 * np.exp(-np.arange(samples) / 1.5)
    noise = [coloured(rng, scans, alpha, deviation, samples) for deviation in (0.3, 0.6, 3)]
    product = calnoise.characterise(bursts(np.rint(drifting_level(scans) + settling + noise)))
    assert product.pickup_frequency.isnull().all()
    assert product.pickup_share.isnull().all()


def test_a_long_burst_shows_a_ripple_and_a_locked_odd_even_pickup():
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 0.5**0.5, (50, 48)) + tone(rng, 50, 1 / 12, 0.3, 48)
    noise += tone(rng, 50, 0.5, 0.2, 48, locked=True)
    result = pooled(bursts(np.rint(500 + 2 * noise))).isel(channel=0, view=0)
    ripple, odd_even = lines_of(result)
    assert_allclose([ripple.frequency, odd_even.frequency], [1 / 12, 0.5], atol=0.005)
    assert_allclose([ripple.share, odd_even.share], [0.3, 0.2], atol=0.04)
    assert (ripple.locked, odd_even.locked) == (False, True)
    assert (result.pickup_frequency, result.pickup_share) == pytest.approx(ripple[:2], rel=1e-3)


@pytest.mark.parametrize("frequency", [0.3, 0.42, 0.5])
def test_a_locked_pickup_is_found_in_a_short_burst(frequency):
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 0.7**0.5, (6000, 10)) + tone(rng, 6000, frequency, 0.3, locked=True)
    result = measured(np.rint(drifting_level(6000) + noise))
    assert_allclose([result.pickup_frequency, result.pickup_share], [frequency, 0.3], atol=0.02)


def test_a_burst_of_four_samples_is_too_short_to_show_a_pickup():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((300, 4)) + tone(rng, 300, 0.25, 1, 4)
    assert measured(np.rint(500 + 5 * noise)).pickup_frequency.isnull()


def test_a_dominant_pickup_is_found_in_few_scans():
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((16, 10)) + tone(rng, 16, 0.47, 20)
    assert abs(measured(np.rint(500 + 5 * noise)).pickup_frequency - 0.47) < 0.02


def test_real_hirs_has_a_ripple_and_an_odd_even_pickup(real_data):
    """A periodogram of the bursts, by plain numpy, has the ripple at 0.076 to 0.080."""
    path = real_data / "hirs" / "NSS.HIRX.NP.D11177.S0611.E0804.B1226667.WI.gz"
    product = calnoise.characterise(calnoise.open_bursts(path))
    assert_allclose(product.pickup_frequency.sel(channel=["1", "2", "3", "7"]), 0.078, atol=0.005)
    assert_allclose(product.pickup_share.sel(channel="1"), 0.24, atol=0.03)
    assert (product.pickup_frequency.sel(channel=["17", "18", "19"]) == 0.5).all()


def test_lines_are_found_although_the_quick_solver_cycles(monkeypatch):
    def cycle(*_, **__):
        raise RuntimeError("Maximum number of iterations reached.")

    monkeypatch.setattr("scipy.optimize.nnls", cycle)
    lags = np.arange(1, 10)
    structure = 2 * 1.0 + 2 * 0.5 * (1 - np.cos(2 * np.pi * 0.3 * lags))
    (line,) = find_lines(structure, None, np.zeros(10), 10_000)
    assert_allclose([line.frequency, line.share], [0.3, 0.5 / 1.5], atol=0.01)
