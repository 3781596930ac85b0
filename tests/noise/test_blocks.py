"""The statistics of a block, and the screening before them."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from support.made import PATTERN, bursts, flagged, measured, pooled

import calnoise


def noise(size, scans=3000, samples=10, seed=0):
    level = 500 + np.linspace(0, scans / 700, scans)[:, None]
    return np.rint(level + np.random.default_rng(seed).normal(0, size, (scans, samples)))


def screened(result, cause):
    return int(result.screened_count.sel(cause=cause).sum())


def test_measured_figures_are_those_of_numpy():
    counts = noise(0.7, 2400)
    result = measured(counts)
    assert result.scan_count.values.tolist() == [1000, 1000, 400]
    for step, block in enumerate(np.split(counts, [1000, 2000])):
        one = result.isel(time=step)
        allan, along = (np.mean(np.diff(block, axis=axis) ** 2) / 2 for axis in (1, 0))
        found = (
            one.mean_counts,
            one.standard_deviation,
            one.allan_deviation,
            one.scan_allan_deviation,
        )
        assert_allclose(found, [block.mean(), block.std(ddof=1), allan**0.5, along**0.5])
        for name, axis, base in (("b1", 1, allan), ("scan_b1", 0, along)):
            sizes = one[name][one[name].dims[0]].values
            variances = [sliding_window_view(block, m, axis).var(-1, ddof=1).mean() for m in sizes]
            assert_allclose(one[name], np.array(variances) / base)


def test_striping_is_the_share_of_the_scan_offset():
    rng = np.random.default_rng(0)
    counts = 500 + 5 * PATTERN + rng.normal(0, 3, (10_000, 10)) + rng.normal(0, 2, (10_000, 1))
    assert pooled(bursts(np.rint(counts))).striping[0, 0] == pytest.approx(4 / 13, abs=0.02)


@pytest.mark.parametrize("size", [0.2, 0.5, 1.0, 5.0, 50.0])
@pytest.mark.parametrize("samples", [2, 4, 10])
def test_clean_data_are_left_alone(size, samples):
    counts = noise(size, 12_000, samples)
    found = pooled(bursts(counts)).allan_deviation[0, 0]
    assert found == pytest.approx(np.sqrt(np.mean(np.diff(counts) ** 2) / 2), rel=0.003)


@pytest.mark.parametrize("size", [0.2, 0.3, 0.5, 1.0, 4.0])
def test_bit_errors_in_one_burst_of_a_hundred(size):
    rng = np.random.default_rng(1)
    clean = noise(size, 12_000)
    counts = clean.astype(int)
    counts[rng.choice(12_000, 120, replace=False), rng.integers(0, 10, 120)] ^= 1 << rng.integers(
        0, 10, 120
    )
    found, expected = (pooled(bursts(c)).isel(channel=0, view=0) for c in (counts, clean))
    plain = np.abs(counts - clean).max(1) >= max(8, 8 * size + 1)
    assert screened(found, "bit_error") >= plain.sum() > 30
    for name in ("allan_deviation", "scan_allan_deviation", "standard_deviation", "b1"):
        assert_allclose(found[name], expected[name], rtol=0.01)
    for name in ("allan_deviation_corrected", "b1_corrected"):
        assert_allclose(found[name], expected[name], rtol=0.03)


def test_noise_that_rises_tenfold_is_kept():
    counts = noise(4)
    counts[1200:1500] = noise(40, 300, seed=1)
    assert measured(counts).scan_count.sum() >= 2998


@pytest.mark.parametrize("fill", [0, 1023])
def test_fill_is_dropped_for_that_channel_only(fill):
    counts = np.stack([noise(0.5), noise(0.5, seed=1)])
    counts[0, [0, 17, *range(1500, 1800)]] = fill
    product = calnoise.characterise(bursts(counts)).sel(view="space")
    assert product.scan_count.sum("time").values.tolist() == [2698, 3000]
    assert screened(product, "fill") == 302
    assert flagged(product, "heavily_screened").values.tolist() == [[0, 1, 0], [0, 0, 0]]
    assert_allclose(product.allan_deviation_corrected, 0.5, rtol=0.04)
    assert not flagged(product, "clipped").any()


def test_flagged_and_incomplete_bursts_are_counted():
    counts = noise(0.5)
    counts[5, 3], counts[6, 0], counts[[10, 20]] = np.nan, np.inf, 77
    scan_flags, burst_flags = np.zeros(3000, np.uint8), np.zeros((1, 3000), np.uint8)
    scan_flags[10], burst_flags[0, 20], burst_flags[0, 30] = 1, 1, 2
    result = measured(counts, scan_flags=scan_flags, burst_flags=burst_flags)
    assert result.screened_count.sum("time").values.tolist() == [2, 0, 2, 0, 0, 0, 0, 0]
    assert result.scan_run_count.sel(scan_m=2).values.tolist() == [992, 999, 999]


def test_a_burst_at_the_end_stop_is_kept_and_flagged():
    counts = noise(10) + 400
    counts[2000:] = np.minimum(counts[2000:] + 100, 1023)
    result = measured(counts)
    assert result.scan_count.sum() == 3000
    assert flagged(result, "clipped").values.tolist() == [False, False, True]


def test_a_block_needs_five_scans():
    result = measured(noise(2, 1004))
    assert flagged(result, "too_few_scans").values.tolist() == [False, True]
    assert result.allan_deviation.isnull().values.tolist() == [False, True]
    assert measured(noise(2, 1005)).allan_deviation_corrected.notnull().all()


def test_blocks_of_ten_scans():
    result = pooled(bursts(noise(0.6)), {"block_scans": 10})
    assert result.allan_deviation_corrected[0, 0] == pytest.approx(0.6, rel=0.02)


def test_channels_that_take_turns_are_never_mixed():
    counts = np.stack([noise(0.4) - 460, noise(1.5, seed=1), noise(0.5, seed=2)])
    solar = np.arange(3000) >= 1500
    solar[700] = True
    counts[0, ~solar], counts[1, solar] = np.nan, np.nan
    product = calnoise.characterise(bursts(counts, channels=["3a", "3b", "4"])).sel(view="space")
    assert product.scan_count.values.tolist() == [[1, 500, 1000], [999, 500, 0], [1000] * 3]
    expected = [[np.nan, 0.4, 0.4], [1.5, 1.5, np.nan], [0.5] * 3]
    assert_allclose(product.allan_deviation_corrected, expected, rtol=0.05)
    assert flagged(product, "not_measured").values.tolist() == [[0, 0, 0], [0, 0, 1], [0, 0, 0]]


@pytest.mark.parametrize("samples", [1, 2, 3, 32])
@pytest.mark.parametrize("scans", [1, 6, 700])
def test_every_missing_value_has_a_flag(samples, scans):
    counts = noise(3, scans, samples)
    product = calnoise.characterise(bursts(counts, counts + 300, instrument="other"))
    for whole in (product, calnoise.pool(product)):
        assert (whole.allan_deviation.isnull() == (samples == 1 or scans == 1)).all()
        why = flagged(whole, "too_few_scans") | flagged(whole, "unresolved")
        assert (whole.allan_deviation_corrected.isnull() == why).all()
        assert (whole.scan_nedt.isnull() & flagged(whole, "no_gain")).all()


def test_a_sounder_keeps_a_spike_that_several_channels_share():
    counts = np.stack([noise(1, 600, 2, seed) for seed in range(4)])
    counts[:3, 100, 0] -= 14
    counts[3, 100, 0] += 512
    counts[0, 300, 1] += 16
    result = pooled(bursts(counts, instrument="AMSU-A", period=8, channels=list("1234")))
    assert result.screened_count.sel(view="space", cause="bit_error").values.tolist() == [
        1,
        0,
        0,
        1,
    ]


@pytest.mark.parametrize("fill", [-999, 682, 65535])
@pytest.mark.parametrize("run", [3, 200])
def test_runs_of_any_fill_value_are_dropped(fill, run):
    clean = noise(0.3 if fill == 682 else 8, 900, 4)
    counts = clean.copy()
    counts[280 : 280 + run], clean[280 : 280 + run] = fill, np.nan
    found, expected = (pooled(bursts(c, instrument="mine")) for c in (counts, clean))
    assert found.screened_count[0, 0].sum() == run
    assert_allclose(found.scan_allan_deviation, expected.scan_allan_deviation)
