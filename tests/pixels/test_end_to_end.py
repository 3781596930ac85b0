"""The stated errors against those made by a calibration in plain numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.earth_views import calibrated_orbit

import calnoise
from calnoise.montecarlo import uncertainty_input

# Scans, window and noise in counts. The errors made hold a few hundred windows, or in the long
# form enough to know their correlations.
SHORT = {"AVHRR": (5000, 9, 0.9), "HIRS": (60, 1, 2.0), "MHS": (3000, 7, 20.0)}
LONG = {"AVHRR": (120_000, 51, 0.9), "HIRS": (2500, 1, 2.0), "MHS": (30_000, 7, 20.0)}


def rms(values):
    return np.sqrt(np.mean(np.asarray(values, float) ** 2, (2, 3)))


def ratios(name, scans, window, sigma, **options):
    """Return stated over made, by channel and scene: independent, structured and total."""
    product, scenes, *made = calibrated_orbit(name, scans, window, sigma, **options)
    stated = calnoise.pixel_uncertainty(product, scenes, window=window)
    parts = [rms(stated.u_independent), rms(stated.u_structured)]
    found = np.array([*parts, np.hypot(*parts)]) / [*map(rms, made), rms(sum(made))]
    print(name, sigma, options, "worst miss:", np.abs(found - 1).max((1, 2)).round(3))
    return found, (product, scenes, *made)


def correlation_misses(window, product, scenes, independent, structured):
    """Return stated less made at the middle scene: between channels, and along the lines."""
    stated = calnoise.pixel_uncertainty(product, scenes.isel(scene=1), window=window)
    matrices = [stated[f"channel_correlation_matrix_{n}"] for n in ("independent", "structured")]
    misses = [
        matrix.values[0, 1] - np.corrcoef(made[:, 1].reshape(2, -1))[0, 1]
        for matrix, made in zip(matrices, (independent, structured), strict=True)
    ]
    for row, made in zip(stated.cross_line_correlation_coefficients, structured[:, 1], strict=True):
        for lag in (1, window // 2 + 2, window + 3):
            misses.append(row.values[lag] - np.corrcoef(made[lag:, 0], made[:-lag, 0])[0, 1])
        across = stated.cross_element_correlation_coefficients.values[0, 1]
        misses.append(across - np.corrcoef(made[:, 0], made[:, 1])[0, 1])
    print("worst miss of a correlation:", np.abs(misses).max().round(3))
    return misses


@pytest.mark.parametrize("name", SHORT)
def test_white_noise(name):
    found, orbit = ratios(name, *SHORT[name], space=0.7)
    few = name == "HIRS"  # Sixty calibrations give their own error to 9 %.
    assert_allclose(found[0], 1, atol=0.08 if few else 0.04)
    assert_allclose(found[1], 1, atol=0.35 if few else 0.12)
    assert_allclose(correlation_misses(SHORT[name][1], *orbit), 0, atol=0.35 if few else 0.13)


@pytest.mark.parametrize("kind", ["slow", "offsets", "common"])
def test_what_a_scan_shares_is_structured_and_counted_once(kind):
    found, orbit = ratios("MHS", *SHORT["MHS"], **{kind: 0.5})
    assert_allclose(found[[0, 2]], 1, atol=0.05)
    assert_allclose(found[1], 1, atol=0.12)
    assert_allclose(correlation_misses(7, *orbit), 0, atol=0.13)


def test_noise_under_half_a_count():
    found, _ = ratios("AVHRR", 5000, 51, 0.3)
    assert_allclose(found[2], 1, atol=0.07)
    assert_allclose(found[:2], 1, atol=0.2)


@pytest.mark.parametrize("kind", ["slow", "offsets"])
def test_the_file_for_obsarray_gives_the_same_pixel(kind):
    product, scenes, *_ = calibrated_orbit("MHS", 1500, 7, 20.0, **{kind: 0.5})
    stated = calnoise.pixel_uncertainty(product, 0 * scenes + 288)
    data = uncertainty_input(product, 7)
    parts = data.earth_counts.unc_comps + data.warm_counts.unc_comps
    total = np.sqrt((sum(data[part] ** 2 for part in parts) / data.gain**2).mean("time"))
    both = np.hypot(stated.u_independent, stated.u_structured)
    assert_allclose(rms(both)[:, 0], total, rtol=0.005)
    drawn = calnoise.draw_noise(product, seed=0).warm_counts.diff("scan").std(["scan", "sample"])
    whole = calnoise.pool(product).squeeze("time").sel(view="warm")
    assert_allclose(drawn / 2**0.5 / whole.gain, whole.pixel_nedt, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", LONG)
@pytest.mark.parametrize("space", [1.0, 0.7])
def test_white_noise_closely(name, space):
    found, orbit = ratios(name, *LONG[name], space=space)
    assert_allclose(found[0], 1, atol=0.03)
    assert_allclose(found[1], 1, atol=0.1)
    assert_allclose(correlation_misses(LONG[name][1], *orbit), 0, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", LONG)
@pytest.mark.parametrize("kind", ["flicker", "quiet"])
def test_flicker_and_quiet_noise_closely(name, kind):
    scans, window, sigma = LONG[name]
    sigma, slow = (sigma, 0.5) if kind == "flicker" else (0.3, 0.0)
    found, _ = ratios(name, scans // 8, window, sigma, slow=slow)
    assert_allclose(found[2], 1, atol=0.07)
    assert_allclose(found[:2], 1, atol=0.2)
