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

from calnoise.kernels import level_fit, level_track, rounding, scatter, screening, sums
from calnoise.noise.statistics.pairs import pair_positions, run_weights

seeds = st.integers(0, 2**32 - 1)


def draw(seed, fewest=2):
    rng = np.random.default_rng(seed)
    scans, samples = rng.integers(30, 700), rng.integers(fewest, 12)
    counts = np.rint(rng.normal(rng.uniform(0, 60_000), rng.uniform(0.3, 30), (scans, samples)))
    edges = np.unique([0, *rng.integers(1, scans, 3), scans])
    return rng, counts, edges


@given(seeds)
def test_pair_sums_are_exact(seed):
    _, counts, edges = draw(seed)
    pairs, totals, by_scan = sums.pair_sums(counts, edges)
    first, second = pair_positions(counts.shape[1])
    assert_array_equal(
        pairs, np.add.reduceat((counts[:, first] - counts[:, second]) ** 2, edges[:-1])
    )
    assert_array_equal(totals, np.add.reduceat(counts, edges[:-1]))
    lags = [((counts[:, k:] - counts[:, :-k]) ** 2).mean(1) for k in range(1, counts.shape[1])]
    assert_allclose(by_scan, lags)
    batches, means = sums.batch_sums(by_scan, 0, edges)
    assert_allclose(batches.T, np.add.reduceat(lags, edges[:-1], axis=1))
    assert_allclose(means, np.mean(lags, 1))


@given(seeds)
def test_m_sample_variances(seed):
    _, counts, _ = draw(seed)
    pairs = sums.pair_sums(counts, np.array([0, len(counts)]))[0][0]
    runs = [sliding_window_view(counts, m, 1) for m in range(2, counts.shape[1] + 1)]
    expected = [run.var(-1, ddof=1).mean() for run in runs]
    assert_allclose(pairs @ run_weights(counts.shape[1]) / len(counts), expected)


@given(seeds)
def test_variances_along_scans(seed):
    rng, counts, edges = draw(seed, 1)
    follows = rng.random(len(counts)) > 0.05
    found, number = sums.scan_sums(counts, edges, follows, 6)
    for group, (start, stop) in enumerate(pairwise(edges)):
        for m in range(2, 7):
            runs = [i for i in range(start, stop - m + 1) if follows[i + 1 : i + m].all()]
            assert number[group, m - 2] == len(runs) * counts.shape[1]
            assert found[group, m - 2] == pytest.approx(
                sum(counts[i : i + m].var(0, ddof=1).sum() for i in runs)
            )
    steps = np.where(follows[1:], (np.diff(counts, axis=0) ** 2).mean(1) / 2, np.nan)
    assert_allclose(sums.scan_steps(counts, follows), np.append(np.nan, steps))


@given(seeds)
def test_burst_facts(seed):
    rng, counts, edges = draw(seed)
    status = np.zeros(len(counts), np.uint8)
    facts = screening.describe_bursts(counts, status, -np.inf, np.inf)
    assert_allclose(facts, [counts.mean(1), counts.var(1, ddof=1), counts.min(1), counts.max(1)])
    expected = [
        (part.var(1, ddof=1).sum(), part.mean(1).var() * len(part), part.min(), part.max())
        for part in np.split(counts, edges[1:-1])
    ]
    assert_allclose(sums.spread_sums(facts, edges).T, expected, atol=1e-7)
    status = rng.integers(0, 10, len(counts), np.uint8)
    tallies = [np.bincount(part, minlength=10) for part in np.split(status, edges[1:-1])]
    assert_array_equal(screening.tally(status, edges).T, tallies)


@given(seeds)
def test_bit_errors_are_the_samples_far_from_the_median(seed):
    rng = np.random.default_rng(seed)
    counts = np.rint(rng.normal(500, 0.3, (300, 10)))
    counts[rng.integers(0, 300, 5), rng.integers(0, 10, 5)] += 2 ** rng.integers(3, 9, 5)
    status = np.zeros(300, np.uint8)
    quiet = screening.find_suspects(
        screening.describe_bursts(counts, status, 0.0, 1023.0), status, 10, 3.0, 6.0
    )
    far = np.abs(counts - np.median(counts, 1, keepdims=True)).max(1) > 3
    assert_array_equal(quiet >= 0, far)


@given(seeds)
def test_differences_between_channels(seed):
    rng, counts, edges = draw(seed)
    pattern = rng.normal(size=(len(edges) - 1, counts.shape[1]))
    values = rng.normal(size=(3, counts.shape[1] - 1, len(counts))).astype(np.float32)
    values[0] = sums.burst_differences(counts, edges, pattern, np.arange(len(counts)), len(counts))
    assert_allclose(values[0].T, np.diff(counts - pattern.repeat(np.diff(edges), 0)), atol=1e-4)
    known = rng.random((3, len(counts))) > 0.2
    values *= known[:, None]
    wide = values.astype(float)
    expected = np.einsum("xki,yki->xy", wide, wide), np.einsum("xki,yi->xy", wide**2, known)
    assert_allclose(sums.cross_sums(values, known), expected)


@given(seeds, st.integers(1, 9))
def test_code_width(seed, width):
    counts = draw(seed)[1] * width + 3
    assert sums.code_width(counts) == np.gcd.reduce((counts - counts[0, 0]).astype(int).ravel())
    counts[-1, -1] += 0.5
    assert sums.code_width(counts) == 0


@given(seeds)
def test_bins_and_running_median(seed):
    rng, counts, _ = draw(seed)
    series = np.where(rng.random(len(counts)) > 0.1, counts.mean(1), np.nan)[None]
    edges = np.arange(0, len(counts) + 1, 15)
    parts = [part[~np.isnan(part)] for part in series[0, : edges[-1]].reshape(-1, 15)]
    means, errors = level_track.bin_means(series, edges)
    assert_allclose(means[0], [part.mean() for part in parts])
    assert_allclose(errors[0], [np.sqrt((np.diff(p) ** 2).mean() / 2 / len(p)) for p in parts])

    times = rng.choice([1, 1, 1, 2, 9], len(counts)).cumsum()
    known = np.flatnonzero(~np.isnan(series[0]))
    expected = np.full(len(counts), np.nan)
    for i, at in enumerate(known):
        near = np.abs(times[known] - times[at]) <= 12
        half = min(near[:i].sum(), near[i + 1 :].sum())
        expected[at] = np.median(series[0, known[i - half : i + half + 1]])
    assert_array_equal(level_track.running_median(series, times, 12)[0], expected)


@given(seeds)
def test_sums_by_size_of_sample(seed):
    _, counts, _ = draw(seed)
    steps = sums.scan_steps(counts, np.ones(len(counts), bool))
    found = level_track.size_sums(counts.mean(1), counts.var(1, ddof=1), steps, counts.shape[1], 4)
    for row, size in zip(found.T, (2, 4, 8, 16), strict=True):
        parts = counts[: len(counts) // size * size].reshape(-1, size, counts.shape[1])
        assert row[0] / row[1] == pytest.approx(parts.var((1, 2), ddof=1).mean())
        assert row[2] / row[3] == pytest.approx((np.diff(parts, axis=1) ** 2).mean() / 2)


def small_block(seed):
    rng = np.random.default_rng(seed)
    place = np.arange(200) / 100
    level = np.interp(place, [0, 1, 2], 50 + rng.uniform(0, 1, 3))
    counts = np.rint(level[:, None] + rng.normal(0, 0.2, 4) + rng.normal(0, 0.45, (200, 4)))
    hats = np.maximum(1 - np.abs(place[:, None] - np.arange(3)), 0)
    return counts, place, hats, np.arange(0, 201, 10)


@given(seeds)
def test_least_squares(seed):
    counts, place, hats, edges = small_block(seed)
    model, misses = level_fit.least_squares(counts, place, edges, 3)
    level = np.linalg.lstsq(hats, counts.mean(1))[0]
    residual = counts - (hats @ level)[:, None]
    pattern = residual.mean(0)
    assert_allclose(np.hstack(model), [*level, *pattern, (residual - pattern).std()], atol=1e-4)
    assert_allclose(misses, residual.reshape(20, -1).mean(1), atol=1e-4)
    offsets = counts - counts.mean(1, keepdims=True) - pattern
    pulls = scatter.pattern_shifts(counts, edges, model)
    assert_allclose(pulls[:, 3:-1], offsets.reshape(20, 10, 4).sum(1) / 200, atol=1e-9)
    assert_allclose(np.hstack(scatter.centred(model, place)), np.hstack(model[:2]), atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_likelihood_fit_on_histograms_is_that_on_samples(seed):
    counts, place, hats, edges = small_block(seed)
    model = level_fit.least_squares(counts, place, edges, 3)[0]

    def chance(trial):
        miss = counts - (hats @ trial[:3])[:, None] - trial[3:-1]
        return norm.cdf((miss + 0.5) / trial[-1]) - norm.cdf((miss - 0.5) / trial[-1])

    best = minimize(lambda trial: -np.log(chance(trial)).mean() / 10, np.hstack(model), tol=1e-7).x
    segments, cells, cell_of = level_fit.histogram(counts, place, model)
    assert_array_equal(cells["code"][cell_of], counts)
    found = level_fit.maximise(segments, cells, model, False)
    assert found.converged
    model = np.hstack(found.model)
    assert model[-1] == pytest.approx(best[-1], rel=0.01)
    assert_allclose(model[:3, None] + model[3:-1], best[:3, None] + best[3:-1], atol=0.02)
    assert_allclose(found.terms["chance"][cell_of], chance(model), atol=0.04)
    scores = level_fit.influence(cells, found.terms, cell_of, edges, found.model).scores
    assert_allclose(scores[:, 3:-1], found.terms["by_mean"][cell_of].reshape(20, 10, 4).sum(1))


@given(seeds)
def test_solve(seed):
    rng = np.random.default_rng(seed)
    root, rows = rng.normal(size=(12, 6)), rng.normal(size=(3, 6))
    expected = np.linalg.solve(root.T @ root, rows.T).T
    assert_allclose(level_fit.solve(root.T @ root, rows), expected)


@given(seeds)
def test_rounding_is_undone(seed):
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
    model = level_fit.Model(np.array([level, level]), np.array([0, offset]), sigma)
    segments = np.array([(0.5, 1, 0)], level_fit.SEGMENT)
    found, _ = rounding.structure_function(np.array([measured]), model, segments)
    assert found.structure[0] == pytest.approx(2 * sigma**2 * (1 - correlation), rel=1e-3)


@given(seeds)
def test_the_part_of_the_sums_that_the_level_explains(seed):
    rng = np.random.default_rng(seed)
    by_level = rng.normal(size=(2, 3)) + 1j * rng.normal(size=(2, 3))
    place, knots = np.arange(100) / 100, rng.random(2)
    level = np.interp(place, [0, 1], knots)
    by_scan = (np.exp(2j * np.pi * level[:, None] * [1, 2]) @ by_level[:, 1:].T).real
    found = rounding.explained_by_level(np.arange(0, 101, 5), place, knots, by_level)
    assert_allclose(found, by_scan.reshape(20, 5, 2).sum(1), atol=0.1)


@given(seeds)
def test_subtraction_scatter_and_steps(seed):
    rng = np.random.default_rng(seed)
    model, edges = (
        level_fit.Model(rng.normal(size=2), rng.normal(size=4), 1.0),
        np.arange(0, 201, 10),
    )
    lag_sums, pulls = rng.uniform(500, 600, (20, 3)), rng.normal(size=(20, 7))
    measured, pattern = lag_sums.mean(0) / 10, model.pattern
    structure, slope, by_model = rounding.subtract_pattern(measured, model, 1 / 6)
    steps = [np.mean((pattern[k:] - pattern[:-k]) ** 2) for k in (1, 2, 3)]
    assert_allclose(structure, measured - steps - 1 / 6)
    shares = (lag_sums - lag_sums.mean(0)) / 200 - pulls @ by_model.T
    found = scatter.covariance(lag_sums, pulls @ by_model.T, edges, slope, False)
    assert_allclose(found, shares.T @ shares * 20 / 19 * (200 / 199) ** 2)
    misses = rng.normal(size=20)
    found = scatter.level_steps(misses, lag_sums, edges, 1.0)[0]
    assert_allclose(found[3:-3], np.convolve(misses, [1, 1, 1, 0, -1, -1, -1], "valid") / 3)


@given(seeds)
def test_constant_bursts_far_outside_their_block(seed):
    rng, counts, edges = draw(seed)
    chosen = rng.random(len(counts)) < 0.2
    counts[chosen] = counts[chosen, :1] + rng.integers(-300, 300, (chosen.sum(), 1))
    status = np.zeros(len(counts), np.uint8)
    facts = screening.describe_bursts(counts, status.copy(), -np.inf, np.inf)
    screening.mark_foreign_constants(facts, status, edges, 3.0, 6.0)
    for start, stop in pairwise(edges):
        means, variances = counts[start:stop].mean(1), counts[start:stop].var(1, ddof=1)
        varying, expected = variances > 0, np.zeros(stop - start, bool)
        if varying.sum() >= 3:
            others = means[varying]
            margin = max(3, 6 * variances[varying].mean() ** 0.5) + np.ptp(others) / 2
            expected = ~varying & (
                (means < others.min() - margin) | (means > others.max() + margin)
            )
        assert_array_equal(status[start:stop], expected * screening.FILL)
