"""Each noise kernel against a plain numpy version, on seeded random input."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.stats import norm

from calnoise.kernels import hampel, level_track, screening, sums
from calnoise.noise.digitisation.block_fit import cut_into_batches, fit_blocks
from calnoise.noise.digitisation.high_noise_bursts import median_of_means
from calnoise.noise.digitisation.kernels import batch_scatter, high_noise_runs, likelihood_fit
from calnoise.noise.digitisation.kernels.least_squares import least_squares
from calnoise.noise.digitisation.kernels.model import (
    SEGMENT,
    BatchedBlocks,
    SignalModel,
    SignalModels,
)
from calnoise.noise.digitisation.quantised_gaussian import differences
from calnoise.noise.digitisation.structure_function import batch_harmonics, estimate_structure
from calnoise.noise.prepare.screen import _count_statuses
from calnoise.noise.sample_pairs import m_sample_weights, pair_positions

seeds = st.integers(0, 2**32 - 1)


def random_counts(seed, min_samples=2):
    """Return a random generator, random counts as (scan, sample), and edges of up to 4 blocks."""
    rng = np.random.default_rng(seed)
    scans, samples = rng.integers(30, 700), rng.integers(min_samples, 12)
    counts = np.rint(rng.normal(rng.uniform(0, 60_000), rng.uniform(0.3, 30), (scans, samples)))
    edges = np.unique([0, *rng.integers(1, scans, 3), scans])
    return rng, counts, edges


def one_block(counts, knot_time, knots, batch_edges):
    batches = np.array([len(batch_edges) - 1])
    return BatchedBlocks(counts, knot_time, knots, batch_edges[[0, -1]], batches, batch_edges[None])


@given(seeds)
def test_pair_sums_are_exact(seed):
    _, counts, edges = random_counts(seed)
    pairs, totals, by_scan = sums.pair_sums(counts, edges)
    first, second = pair_positions(counts.shape[1])
    assert_array_equal(
        pairs, np.add.reduceat((counts[:, first] - counts[:, second]) ** 2, edges[:-1])
    )
    assert_array_equal(totals, np.add.reduceat(counts, edges[:-1]))
    lags = [((counts[:, k:] - counts[:, :-k]) ** 2).mean(1) for k in range(1, counts.shape[1])]
    assert_allclose(by_scan, lags)
    batches = batch_scatter.batch_sums(by_scan, edges[[0, -1]], edges[None])
    assert_allclose(batches[0], np.add.reduceat(lags, edges[:-1], axis=1))


@given(seeds)
def test_pair_sums_give_the_m_sample_variances(seed):
    _, counts, _ = random_counts(seed)
    pairs = sums.pair_sums(counts, np.array([0, len(counts)]))[0][0]
    runs = [sliding_window_view(counts, m, 1) for m in range(2, counts.shape[1] + 1)]
    expected = [run.var(-1, ddof=1).mean() for run in runs]
    assert_allclose(pairs @ m_sample_weights(counts.shape[1]) / len(counts), expected)


@given(seeds)
def test_variances_along_scans_skip_gaps(seed):
    rng, counts, edges = random_counts(seed, 1)
    follows = rng.random(len(counts)) > 0.05
    variance_sums, number = sums.m_scan_variance_sums(counts, edges, follows, 6)
    for group, (start, stop) in enumerate(pairwise(edges)):
        for m in range(2, 7):
            runs = [i for i in range(start, stop - m + 1) if follows[i + 1 : i + m].all()]
            assert number[group, m - 2] == len(runs) * counts.shape[1]
            assert variance_sums[group, m - 2] == pytest.approx(
                sum(counts[i : i + m].var(0, ddof=1).sum() for i in runs)
            )
    steps = np.where(follows[1:], (np.diff(counts, axis=0) ** 2).mean(1) / 2, np.nan)
    assert_allclose(sums.scan_allan_terms(counts, follows), np.append(np.nan, steps))


@given(seeds)
def test_burst_statistics_and_their_sums_by_block(seed):
    rng, counts, edges = random_counts(seed)
    status = np.zeros(len(counts), np.uint8)
    burst_stats = screening.describe_bursts(counts, status, -np.inf, np.inf, (9, 1, 3, 4))
    assert_allclose(
        burst_stats, [counts.mean(1), counts.var(1, ddof=1), counts.min(1), counts.max(1)]
    )
    expected = [
        (part.var(1, ddof=1).sum(), part.mean(1).var() * len(part), part.min(), part.max())
        for part in np.split(counts, edges[1:-1])
    ]
    assert_allclose(sums.spread_sums(burst_stats, edges).T, expected, atol=1e-7)
    status = rng.integers(0, 10, len(counts), np.uint8)
    tallies = [np.bincount(part, minlength=10) for part in np.split(status, edges[1:-1])]
    assert_array_equal(_count_statuses(status[None, None], edges)[0, 0, :10].T, tallies)


@given(seeds)
def test_the_running_level_is_the_median_of_a_burst_and_four_accepted_neighbours(seed):
    rng = np.random.default_rng(seed)
    means, accepted = rng.normal(size=40), rng.random(40) < 0.7
    accepted[rng.choice(40, 5, replace=False)] = True
    level = np.clip(means, *hampel.neighbour_medians(means, accepted))
    for i in range(40):
        others = np.flatnonzero(accepted & (np.arange(40) != i))
        first = np.clip(others.searchsorted(i) - 2, 0, len(others) - 4)
        assert level[i] == np.median([means[i], *means[others[first : first + 4]]])


@given(seeds)
def test_the_background_is_a_winsorised_mean_of_the_other_variances(seed):
    rng = np.random.default_rng(seed)
    variances = np.where(rng.random(50) < 0.1, np.nan, rng.exponential(size=50) ** 2)
    background = hampel.background_variances(variances, np.full(50, np.inf), 10, 0.5, 3.0, 1)
    for i in range(50):
        others = np.r_[variances[max(i - 10, 0) : i], variances[i + 1 : i + 11]]
        expected = np.nanmean(np.minimum(others, 3 * np.nanmedian(others) / 0.5))
        assert_allclose(background[i], expected)


@given(seeds)
def test_the_likeliest_scale_is_that_of_the_best_of_all_runs(seed):
    rng = np.random.default_rng(seed)
    sizes = np.abs(rng.normal(size=(9, 3)) * rng.choice([2, 2, 6, 40], (9, 1)))
    factors, costs = np.array([2.0, 5.0, 20.0]), np.array([4.0, 6.0, 8.0])

    def cost(z, factor):
        as_noise = np.log(factor) + (z / factor) ** 2 / 2
        return np.minimum(as_noise, 7 + np.log(np.maximum(z, factor))).sum()

    gains = {
        (cost(run, 1) - cost(run, factor) - price, factor)
        for run in (sizes[start:stop] / 2 for start in range(1, 5) for stop in range(5, 9))
        for factor, price in zip(factors, costs, strict=True)
    }
    found = hampel.likeliest_scales(sizes, np.array([4]), np.array([2.0]), factors, 3, 7.0, costs)
    assert found[0] == 2 * max(gains | {(0.0, 1.0)})[1]


@given(seeds)
def test_burst_differences_and_their_products_between_channels(seed):
    rng, counts, edges = random_counts(seed)
    pattern = rng.normal(size=(len(edges) - 1, counts.shape[1]))
    values = rng.normal(size=(3, counts.shape[1] - 1, len(counts))).astype(np.float32)
    sums.burst_differences(counts, edges, pattern, np.arange(len(counts)), values[0])
    assert_allclose(values[0].T, np.diff(counts - pattern.repeat(np.diff(edges), 0)), atol=1e-4)
    known = rng.random((3, len(counts))) > 0.2
    values *= known[:, None]
    wide = values.astype(float)
    expected = np.einsum("xki,yki->xy", wide, wide), np.einsum("xki,yi->xy", wide**2, known)
    assert_allclose(sums.cross_sums(np.hstack(values), known), expected)


@given(seeds, st.integers(1, 9))
def test_code_width_is_the_greatest_common_divisor(seed, width):
    counts = random_counts(seed)[1].ravel() * width + 3
    assert sums.code_width(counts) == np.gcd.reduce((counts - counts[0]).astype(int))
    counts[-1] += 0.5
    assert sums.code_width(counts) == 0


@given(seeds)
def test_bins_and_running_median(seed):
    rng, counts, _ = random_counts(seed)
    series = np.where(rng.random(len(counts)) > 0.1, counts.mean(1), np.nan)[None]
    edges = np.arange(0, len(counts) + 1, 15)
    parts = [part[~np.isnan(part)] for part in series[0, : edges[-1]].reshape(-1, 15)]
    means, errors = level_track.bin_means(series, edges)
    assert_allclose(means[0], [part.mean() for part in parts])
    assert_allclose(errors[0], [np.sqrt((np.diff(p) ** 2).mean() / 2 / len(p)) for p in parts])

    times = rng.choice([1, 1, 1, 2, 9], len(counts)).cumsum()
    known = np.flatnonzero(~np.isnan(series[0]))
    expected = np.full(len(counts), np.nan)
    for i, scan in enumerate(known):
        near = np.abs(times[known] - times[scan]) <= 12
        half = min(near[:i].sum(), near[i + 1 :].sum())
        expected[scan] = np.median(series[0, known[i - half : i + half + 1]])
    assert_array_equal(level_track.running_median(series, times, 12)[0], expected)


@given(seeds)
def test_sums_by_size_of_sample(seed):
    _, counts, _ = random_counts(seed)
    steps = sums.scan_allan_terms(counts, np.ones(len(counts), bool))
    size_sums = level_track.sample_size_sums(
        counts.mean(1), counts.var(1, ddof=1), steps, counts.shape[1], 4
    )
    for row, size in zip(size_sums.T, (2, 4, 8, 16), strict=True):
        parts = counts[: len(counts) // size * size].reshape(-1, size, counts.shape[1])
        assert row[0] / row[1] == pytest.approx(parts.var((1, 2), ddof=1).mean())
        assert row[2] / row[3] == pytest.approx((np.diff(parts, axis=1) ** 2).mean() / 2)


def small_block(seed):
    """Return low-noise counts, their knot times, the level's design matrix and the batch edges."""
    rng = np.random.default_rng(seed)
    knot_time = np.arange(200) / 100
    level = np.interp(knot_time, [0, 1, 2], 50 + rng.uniform(0, 1, 3))
    counts = np.rint(level[:, None] + rng.normal(0, 0.2, 4) + rng.normal(0, 0.45, (200, 4)))
    design = np.maximum(1 - np.abs(knot_time[:, None] - np.arange(3)), 0)
    return counts, knot_time, design, np.arange(0, 201, 10)


@given(seeds)
def test_least_squares_agrees_with_lstsq(seed):
    counts, knot_time, design, edges = small_block(seed)
    fit = least_squares(one_block(counts, knot_time, 3, edges))
    *model, residuals, influences = (part[0] for part in fit)
    level = np.linalg.lstsq(design, counts.mean(1))[0]
    residual = counts - (design @ level)[:, None]
    pattern = residual.mean(0)
    assert_allclose(np.hstack(model), [*level, *pattern, (residual - pattern).std()], atol=1e-4)
    assert_allclose(residuals, residual.reshape(20, -1).mean(1), atol=1e-4)
    offsets = counts - counts.mean(1, keepdims=True) - pattern
    assert_allclose(influences[:, 3:-1], offsets.reshape(20, 10, 4).sum(1) / 200, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_likelihood_fit_on_histograms_is_that_on_samples(seed):
    counts, knot_time, design, edges = small_block(seed)
    blocks = one_block(counts, knot_time, 3, edges)
    *models, residuals, scores = least_squares(blocks)
    model = SignalModel(*(part[0] for part in models))

    def probability(trial):
        distance = counts - (design @ trial[:3])[:, None] - trial[3:-1]
        return norm.cdf((distance + 0.5) / trial[-1]) - norm.cdf((distance - 0.5) / trial[-1])

    best = minimize(
        lambda trial: -np.log(probability(trial)).mean() / 10, np.hstack(model), tol=1e-7
    ).x
    segments, cells, cell_of = likelihood_fit.histogram(counts, knot_time, model)
    assert_array_equal(cells["code"][cell_of], counts)
    maximum = likelihood_fit.maximise(segments, cells, model, False)
    assert maximum.converged
    model = np.hstack(maximum.model)
    assert model[-1] == pytest.approx(best[-1], rel=0.01)
    assert_allclose(model[:3, None] + model[3:-1], best[:3, None] + best[3:-1], atol=0.02)
    assert_allclose(maximum.terms["probability"][cell_of], probability(model), atol=0.04)
    results = likelihood_fit.fit_blocks(
        blocks, np.ones(1, bool), SignalModels(*models), residuals, scores
    )
    assert_allclose(np.hstack([part[0] for part in models]), model)
    assert_allclose(scores[0, :, 3:-1], maximum.terms["by_mean"][cell_of].reshape(20, 10, 4).sum(1))
    information = np.tril(maximum.information) + np.tril(maximum.information, -1).T
    assert_allclose(results.covariance[0] @ information, np.eye(8), atol=1e-6)
    distances = maximum.terms["distance"][cell_of]
    assert results.diagnostics["third_codes"] == (abs(distances) >= 1).sum()
    high_noise = norm.logpdf(distances, 0, np.sqrt(4 * model[-1] ** 2 + 1 / 12))
    assert_allclose(
        results.high_noise_log_ratios,
        (high_noise - np.log(maximum.terms["probability"][cell_of])).sum(1),
        atol=1,
    )


@given(seeds)
def test_cholesky_solve_agrees_with_numpy(seed):
    rng = np.random.default_rng(seed)
    root, columns = rng.normal(size=(12, 6)), rng.normal(size=(6, 3))
    expected = np.linalg.solve(root.T @ root, columns)
    likelihood_fit._cholesky_solve(root.T @ root, columns)
    assert_allclose(columns, expected)


@given(seeds)
def test_inversion_recovers_the_analogue_structure_function(seed):
    """The expected squared difference comes from summing over a grid of both samples' values."""
    rng = np.random.default_rng(seed)
    level, offset, sigma = rng.uniform(0, 1), rng.uniform(-1, 1), rng.uniform(0.25, 0.7)
    correlation = rng.uniform(-0.4, 0.7)
    grid = (np.arange(-2500, 3500) + 0.5) / 500
    mean = level + offset + correlation * (grid - level)
    codes = np.arange(-7, 9)[:, None]
    second = np.diff(
        norm.cdf(np.vstack([codes - 0.5, [[8.5]]]), mean, sigma * np.sqrt(1 - correlation**2)),
        axis=0,
    )
    measured = ((codes - np.rint(grid)) ** 2 * second).sum(0) @ norm.pdf(grid, level, sigma) / 500
    models = SignalModels(np.array([[level, level]]), np.array([[0, offset]]), np.array([sigma]))
    segments, edges = np.array([(0.5, 1, 0)], SEGMENT), np.arange(2)
    inversion = differences.invert_structure(
        np.array([[measured]]), np.ones(1, bool), models, segments, edges
    )
    assert inversion.structure.item() == pytest.approx(2 * sigma**2 * (1 - correlation), rel=1e-3)


@given(seeds)
def test_batch_harmonics_match_the_sums_over_scans(seed):
    rng = np.random.default_rng(seed)
    by_level = rng.normal(size=(2, 3)) + 1j * rng.normal(size=(2, 3))
    knot_time, knots = np.arange(100) / 100, rng.random(2)
    level = np.interp(knot_time, [0, 1], knots)
    by_scan = (np.exp(2j * np.pi * level[:, None] * [1, 2]) @ by_level[:, 1:].T).real
    blocks = one_block(np.zeros((100, 2)), knot_time, 2, np.arange(0, 101, 5))
    by_batch = by_level[:, 1:] @ batch_harmonics(blocks, knots[None])[0, :, :2].T
    assert_allclose(by_batch.real.T, by_scan.reshape(20, 5, 2).sum(1), atol=0.1)


@given(seeds)
def test_unquantised_structure_covariance_and_level_steps(seed):
    rng = np.random.default_rng(seed)
    counts, edges = rng.normal(rng.normal(size=4), 5, (200, 4)), np.array([0, 200])
    blocks = cut_into_batches(counts, np.arange(200) / 200, 2, edges, 200)
    fit = fit_blocks(blocks, sums.pair_sums(counts, edges)[2], np.zeros(1, bool))
    estimate, noise = estimate_structure(fit), counts - counts.mean(0)
    steps = [(noise[:, k:] - noise[:, :-k]) for k in (1, 2, 3)]
    by_batch = np.array([(step**2).reshape(100, -1).mean(1) for step in steps]) * 200 / 199
    assert_allclose(estimate.structure[0], by_batch.mean(1))
    assert_allclose(estimate.covariance[0], np.cov(by_batch) / 100)
    residuals = rng.normal(size=(1, 100))
    steps = batch_scatter.level_steps(residuals, np.ones((1, 100)), blocks.batches)[0][0]
    assert_allclose(steps[3:-3], np.convolve(residuals[0], [1, 1, 1, 0, -1, -1, -1], "valid") / 3)


@given(seeds)
def test_median_of_means_and_cusum_runs(seed):
    rng, counts, edges = random_counts(seed)
    values, sizes = counts[:, 0] % 7, np.minimum(rng.integers(1, 4), np.diff(edges))
    expected = [
        np.median(part[: len(part) // size * size].reshape(-1, size).mean(1))
        for part, size in zip(np.split(values, edges[1:-1]), sizes, strict=True)
    ]
    assert_allclose(median_of_means(values, edges, sizes), expected)
    log_ratios = np.array([-1, 3, -1, 3, -9, 3, -5, 3, 2, 5, -1.0])
    marked = high_noise_runs.cusum_runs(log_ratios, np.array([0, 8, 11]), np.array([4.0, 4.0]))
    assert np.flatnonzero(marked).tolist() == [1, 2, 3, 8, 9]


@given(seeds)
def test_constant_bursts_far_outside_their_block_are_fill(seed):
    rng, counts, edges = random_counts(seed)
    chosen = rng.random(len(counts)) < 0.2
    counts[chosen] = counts[chosen, :1] + rng.integers(-300, 300, (chosen.sum(), 1))
    status = np.zeros(len(counts), np.uint8)
    burst_stats = screening.describe_bursts(counts, status.copy(), -np.inf, np.inf, (9, 1, 3, 4))
    fill = screening.find_outlying_constants(burst_stats, status, edges, 3.0, 6.0)
    for start, stop in pairwise(edges):
        means, variances = counts[start:stop].mean(1), counts[start:stop].var(1, ddof=1)
        varying, expected = variances > 0, np.zeros(stop - start, bool)
        if varying.sum() >= 3:
            others = means[varying]
            margin = max(3, 6 * variances[varying].mean() ** 0.5) + np.ptp(others) / 2
            expected = ~varying & (
                (means < others.min() - margin) | (means > others.max() + margin)
            )
        assert_array_equal(fill[start:stop], expected)
