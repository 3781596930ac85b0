"""HIRS from file to product: on files built by hand, and on two real orbits against plain numpy."""

import gzip

import numpy as np
import pytest
import xarray as xr
from support import hirs_by_hand as hand

import calnoise
from calnoise.instruments import instrument_of
from calnoise.noise.flags import Quality
from calnoise.noise.spectrum.fit import fit_spectrum
from calnoise.noise.spectrum.variables import spectrum_of
from calnoise.product import analyse

AT_280 = {"calibration": {"scene_temperature": 280}}
SOME = ["1", "8", "19"]
NOISE = 2.0
FROM_SCAN_TO_SCAN = [
    "scan_allan_deviation",
    "scan_nedt",
    "scan_b1",
    "striping",
    "standard_deviation",
    "standard_nedt",
    "standard_nedt_by_size",
    "scan_nedt_by_size",
    "scan_channel_correlation",
    "mean_allan_nedt",
    "best_averaging_scans",
]


def allan(counts):
    """Return the deviation of (..., cycle, sample) counts, within bursts."""
    return np.sqrt((np.diff(counts) ** 2).mean((-2, -1)) / 2)


def b1(counts, m):
    runs = np.lib.stride_tricks.sliding_window_view(counts, m, -1)
    return runs.var(-1, ddof=1).mean((-2, -1)) / allan(counts) ** 2


def pooled(product):
    return calnoise.pool(product).squeeze("time")


def flagged(product, flag):
    return np.argwhere(product.quality_flag.values & flag).tolist()


@pytest.fixture(scope="module")
def bursts(tmp_path_factory):
    """Three channels of an orbit whose level jumps by 15 times the noise between cycles."""
    path = tmp_path_factory.mktemp("hirs") / "orbit"
    path.write_bytes(hand.level1b(hand.counts(24, NOISE, drift=30), earth_lines=0))
    return calnoise.open_bursts(path).sel(channel=SOME)


@pytest.fixture(scope="module")
def product(bursts):
    return calnoise.characterise(bursts, AT_280)


def test_rounding_errors_do_not_move_the_fitted_spectrum(tmp_path):
    """At one length of average, two slow terms fit equally well, and must not take turns."""
    path, config, rng = tmp_path / "orbit", calnoise.Config(), np.random.default_rng(0)
    path.write_bytes(hand.level1b(hand.counts(24, NOISE), earth_lines=0))
    bursts = calnoise.open_bursts(path)
    offsets = np.rint(rng.normal(0, NOISE, (*bursts.space_counts.shape[:2], 1)))
    for view in (bursts.space_counts, bursts.warm_counts):
        view.values += offsets
    instrument = instrument_of(bursts.attrs, list(bursts.channel.values), config.calibration)
    with np.errstate(all="ignore"):
        spectrum, measured = spectrum_of(analyse(bursts, config).values, instrument)
    assert (spectrum.slow.sum(0) > 0).mean() > 0.5
    for _ in range(5):
        means = measured.means * (1 + rng.normal(0, 1e-14, measured.means.shape))
        again = fit_spectrum(measured._replace(means=means), spectrum.timing)
        np.testing.assert_allclose(again.slow, spectrum.slow, rtol=1e-8, atol=1e-12)


def test_the_headline_is_the_noise_within_bursts(bursts, product):
    whole, rows = pooled(product), [0, 7, 18]
    assert (product.headline, product.m.values[-1]) == ("nedt", 48)
    assert (whole.scan_count == 24).all()
    per_radiance = hand.CONTRASTS[rows] / hand.planck(hand.WARM_KELVIN)[rows]
    per_kelvin = per_radiance * (hand.planck(280.5) - hand.planck(279.5))[rows]
    deviation = allan(bursts.warm_counts.values)
    np.testing.assert_allclose(whole.nedt.sel(view="warm"), deviation / per_kelvin, rtol=1e-3)
    scatter = np.sqrt(bursts.warm_counts.values.var(-1, ddof=1).mean(-1))
    np.testing.assert_allclose(whole.nedn.sel(view="warm"), scatter / per_radiance, rtol=1e-3)
    np.testing.assert_allclose(whole.allan_deviation_corrected, NOISE, rtol=0.08)
    assert whole.warm_radiance_correlation.isnull().all()  # This target's temperature is steady.


def test_drift_is_not_called_noise(product):
    for result in (product, pooled(product)):
        assert [name for name in FROM_SCAN_TO_SCAN if result[name].notnull().any()] == []
        assert (result.quality_flag & Quality.NO_ADJACENT_SCANS).all()
    assert (pooled(product).quality_flag == Quality.NO_ADJACENT_SCANS).all()


def test_the_level_follows_the_cycles(bursts, product):
    level = product.level.sel(view="space").transpose("channel", "time", "knot")[:, :4, :5]
    means = bursts.space_counts.mean("sample")[:, :20]
    np.testing.assert_allclose(level.values.reshape(3, -1), means, atol=NOISE / 48**0.5)
    assert (product.knot_spacing == 256).all()


@pytest.mark.parametrize("errors", [[64], [-2048], [np.nan], [32, -512], [np.nan, 128]])
def test_odd_samples_cost_only_themselves(bursts, product, errors):
    damaged = bursts.copy(deep=True)
    for cycle in (0, 7, 8):
        damaged.warm_counts[1, cycle, 5 : 5 + len(errors)] += errors
    result = calnoise.characterise(damaged, AT_280)
    xr.testing.assert_equal(result.scan_count, product.scan_count)
    np.testing.assert_allclose(pooled(result).nedt, pooled(product).nedt, rtol=0.01)
    assert flagged(result, Quality.SAMPLE_REPLACED) == [[1, 1, 0], [1, 1, 1]]


def test_replacing_a_sample_of_every_burst_leaves_no_bias(bursts):
    many = xr.concat([bursts] * 10, "scan", data_vars="minimal")
    many["time"] = ("scan", bursts.time.values[0] + np.arange(240) * np.timedelta64(256, "s"))
    rng = np.random.default_rng(3)
    many["warm_counts"] = many.warm_counts.copy(data=rng.normal(-1400, 3, (3, 240, 48)).round())
    undamaged = allan(many.warm_counts.values)
    many.warm_counts.values[:, np.arange(240), rng.integers(48, size=240)] += 256
    found = pooled(calnoise.characterise(many)).allan_deviation.sel(view="warm")
    assert np.mean(found / undamaged).item() == pytest.approx(1, abs=0.004)  # A median gives 0.990.


def test_the_uncertainty_of_five_cycles_holds(bursts):
    rng = np.random.default_rng(4)
    space, warm = (rng.normal(level, NOISE, (3, 200, 48)).round() for level in (900, -900))
    time = bursts.time.values[0] + np.arange(200) * np.timedelta64(256, "s")
    identity = {key: bursts.attrs[key] for key in ("platform", "instrument", "scan_period")}
    even = {"calibration": {"code_unevenness": 0}}
    result = calnoise.characterise(calnoise.make_bursts(space, warm, time, SOME, **identity), even)
    miss = abs(result.allan_deviation_corrected - NOISE) / result.u_allan_deviation_corrected
    print(f"within one: {(miss < 1).mean():.2f}; beyond three: {(miss > 3).mean():.3f}")
    assert 0.6 < (miss < 1).mean() < 0.8
    assert (miss > 3).mean() < 0.02


@pytest.mark.parametrize("error", [512, np.nan])
def test_a_burst_with_many_odd_samples_is_dropped_alone(bursts, product, error):
    damaged = bursts.copy(deep=True)
    damaged.warm_counts[1, 7, 5:40:9] += error
    whole = pooled(calnoise.characterise(damaged, AT_280))
    assert whole.scan_count.values.tolist() == [[24, 24], [24, 23], [24, 24]]
    np.testing.assert_allclose(whole.nedt, pooled(product).nedt, rtol=0.02)


def test_a_loud_cycle_is_kept_and_flagged(bursts):
    high_noise = bursts.copy(deep=True)
    high_noise.warm_counts[2, 11] += 5 * (-1) ** np.arange(48)
    result = calnoise.characterise(high_noise)
    assert flagged(result, Quality.MIXED_REGIMES) == [[2, 1, 2]]
    counts = high_noise.warm_counts.values[2]
    own = pooled(result).sel(channel="19", view="warm")
    assert own.allan_deviation == pytest.approx(allan(counts), rel=1e-5)
    by_regime = [allan(np.delete(counts, 11, 0)), allan(counts[11:12])]
    np.testing.assert_allclose(own.regime_allan_deviation, by_regime, rtol=1e-5)


def test_a_loud_period_stays_in_and_a_slipping_mirror_does_not(bursts):
    rng, odd = np.random.default_rng(5), bursts.copy(deep=True)
    odd.warm_counts[0, 5:10] += rng.normal(0, 9, (5, 48)).round()
    odd.space_counts[:, 15:17] -= 400 + rng.normal(0, 9, (3, 2, 48)).cumsum(-1).round()
    result = calnoise.characterise(odd)
    assert flagged(result, Quality.MIXED_REGIMES) == [[0, 1, 1]]
    whole = pooled(result)
    assert whole.allan_deviation[0, 1] > 2 * NOISE
    np.testing.assert_allclose(whole.allan_deviation[:, 0], NOISE, rtol=0.06)


@pytest.mark.parametrize("cycles", [1, 2, 6])
def test_a_short_pass_has_the_figures_as_measured(bursts, cycles):
    short = bursts.isel(scan=slice(cycles))
    whole = pooled(calnoise.characterise(short)).sel(view="warm")
    np.testing.assert_allclose(whole.allan_deviation, allan(short.warm_counts.values), rtol=1e-5)
    assert whole.nedt.notnull().all()
    assert (whole.nedt_corrected.notnull() == (cycles > 4)).all()


def test_chunks_change_nothing(bursts):
    damaged = bursts.copy(deep=True)
    damaged.space_counts[0, 12, 3] += 256
    lazy = calnoise.characterise(damaged.chunk(scan=7)).compute(scheduler="synchronous")
    xr.testing.assert_allclose(lazy, calnoise.characterise(damaged))


def real_counts(path):
    """Return (channel, view, cycle, sample), the warm radiance and dB/dT at 280 K, by numpy alone.

    The warm target's temperature is from the five thermometers of HIRS/4.
    """
    content = gzip.decompress(path.read_bytes())
    header = np.frombuffer(content, ">i4", 1152)
    lines = np.frombuffer(content, ">i2", offset=hand.LENGTH).reshape(-1, hand.LENGTH // 2)
    space, warm = (lines[lines[:, 9] == kind, 728:2264].reshape(-1, 64, 24) for kind in (1, 3))
    words = [2 + hand.WORD_ORDER.index(channel) for channel in range(1, 20)]
    counts = np.stack([space, warm])[:, :, 8:56, words].transpose(3, 0, 1, 2) - 4096.0
    readings = np.hstack([warm[:, 58, 2:22], warm[:, 59, 12:17]]).reshape(-1, 5, 5, 1).astype(float)
    terms = header[310:340].reshape(5, 1, 6) / [1e6, 1e9, 1e14, 1e17, 1e21, 1e25]
    kelvin = (terms * readings ** np.arange(6)).sum(-1).mean((1, 2))
    wavenumber, offset, slope = header[130:187].reshape(19, 3).T[..., None] / 1e6
    wavenumber[12:] *= 10

    def planck(scene):
        exponent = 1.438777 * wavenumber / (offset + slope * scene)
        return 1.191042e-5 * wavenumber**3 / np.expm1(exponent)

    return counts, planck(kelvin), planck(280.5) - planck(279.5)


@pytest.fixture(scope="module")
def noaa_19(real_data):
    path = next((real_data / "hirs").glob("*.NP.*"))
    return path, calnoise.characterise(calnoise.open_bursts(path), AT_280).isel(channel=slice(19))


def test_noaa_19_against_plain_numpy(noaa_19):
    counts, radiance, per_kelvin = real_counts(noaa_19[0])
    space, warm = counts.mean(-1).swapaxes(0, 1)
    nedn = allan(counts) / ((space - warm) / radiance).mean(-1, keepdims=True)
    assert nedn[7].tolist() == pytest.approx([0.03796, 0.03885], abs=1e-5)
    whole = pooled(noaa_19[1])
    pairs = {
        "mean": (whole.mean_counts, counts.mean((-2, -1))),
        "Allan deviation": (whole.allan_deviation, allan(counts)),
        "B1(10)": (whole.b1.sel(m=10), b1(counts, 10)),
        "B1(48)": (whole.b1.sel(m=48), b1(counts, 48)),
        "NEdN": (whole.nedn, nedn * b1(counts, 48) ** 0.5),
        "NEDT": (whole.nedt, nedn / per_kelvin),
    }
    for name, (found, expected) in pairs.items():
        print(f"{name}: largest miss {100 * np.abs(found.values / expected - 1).max():.3f} %")
        np.testing.assert_allclose(found, expected, rtol=0.01, err_msg=name)
    assert whole.warm_radiance_correlation.notnull().all()


def test_noaa_19_has_two_loud_cycles_in_channel_19(noaa_19):
    product = noaa_19[1]
    assert flagged(product, Quality.MIXED_REGIMES) == [[18, 1, 4]]  # Cycles 20 to 24.
    assert product.regime_share.sel(channel="19", view="warm", regime="loud") * 26 == pytest.approx(
        2
    )
    assert not product.screened_count.any()


def test_noaa_19_has_a_ripple_and_an_odd_even_pickup(noaa_19):
    frequency = noaa_19[1].pickup_frequency
    print(frequency.values.T.round(3), noaa_19[1].pickup_share.values.T.round(2), sep="\n")
    ripple = frequency.values[:12]
    assert np.isfinite(ripple).sum() >= 16  # In the others it is too weak for one orbit to show.
    np.testing.assert_allclose(ripple[np.isfinite(ripple)], 1 / 12, atol=0.01)
    np.testing.assert_allclose(noaa_19[1].pickup_share.sel(channel="1"), 0.24, atol=0.04)
    np.testing.assert_allclose(frequency[16:], 0.5, atol=0.01)


def test_noaa_15_has_uneven_codes(real_data, noaa_19):
    with pytest.warns(calnoise.CalnoiseWarning, match="cut short"):
        bursts = calnoise.open_bursts(next((real_data / "hirs").glob("*.NK.*")))
    assert pooled(calnoise.characterise(bursts.sel(channel=["6"]))).code_unevenness > 0.2
    assert (pooled(noaa_19[1]).code_unevenness < 0.1).all()
