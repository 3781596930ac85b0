import numpy as np
import pytest

from calnoise.noise.mission.steps import find_steps

ORBITS = np.arange(2000)
STEADY = {
    "white": lambda rng: 0,
    "drift": lambda rng: ORBITS * 1e-3,
    "seasons and days": lambda rng: 0.2 * np.sin(ORBITS / 50) + 0.05 * np.sin(ORBITS * 0.445),
    "wild orbits": lambda rng: 1.5 * (rng.random(len(ORBITS)) < 0.03),
    "wandering": lambda rng: 0.02 * np.convolve(rng.normal(size=2029), 0.8 ** ORBITS[:30], "valid"),
}


def steps(log_noise):
    return np.flatnonzero(np.isfinite(find_steps(np.exp(log_noise))))


@pytest.mark.parametrize("count", [20, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", STEADY)
def test_false_alarms(kind, count):
    rng = np.random.default_rng(0)
    missions = (STEADY[kind](rng) + 0.03 * rng.normal(size=len(ORBITS)) for _ in range(count))
    assert sum(len(steps(mission)) for mission in missions) <= 2


@pytest.mark.parametrize(("size", "least"), [(4, 0.75), (5, 0.95), (-10, 0.98)])
def test_detection(size, least):
    rng, found = np.random.default_rng(1), []
    for at in rng.integers(14, 286, 200):
        wild = 1.5 * (rng.random(300) < 0.02)
        marks = steps(0.02 * (rng.normal(size=300) + size * (ORBITS[:300] >= at)) + wild)
        found.append(len(marks) == 1 and abs(marks[0] - at) <= 1)
    assert np.mean(found) >= least


def test_steps_have_their_size_and_skip_missing_orbits():
    noise = np.repeat([1.0, 1.5, 1.2], 20) * np.random.default_rng(2).normal(1, 0.005, 60)
    noise[[3, 20, 21]] = np.nan, np.nan, 0
    ratios = find_steps(noise)
    assert np.flatnonzero(np.isfinite(ratios)).tolist() == [22, 40]
    assert ratios[[22, 40]] == pytest.approx([1.5, 0.8], rel=0.01)


@pytest.mark.parametrize("noise", [[], [1, 9], [1] * 50, [np.nan] * 50, np.linspace(1, 3, 30)])
def test_no_step_without_evidence(noise):
    assert np.isnan(find_steps(np.array(noise, float))).all()


@pytest.mark.parametrize("young", range(1, 9))
@pytest.mark.parametrize("size", [0.15, -0.15, 1.0])
@pytest.mark.parametrize("at_the_end", [True, False])
def test_a_step_near_an_end_is_on_its_own_orbit_or_not_marked(young, size, at_the_end):
    rng, at = np.random.default_rng(3), 40 if at_the_end else young
    for _ in range(10):
        marks = steps(0.01 * rng.normal(size=40 + young) + size * (ORBITS[: 40 + young] >= at))
        assert marks.tolist() == [at] * (young >= 4)
