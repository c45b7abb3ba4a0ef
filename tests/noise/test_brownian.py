import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_mean

import stochdg as sd
from stochdg._random.brownian import Modes
from stochdg._random.process import Draws
from stochdg._random.wiener import Brownian
from stochdg._run.randomness import Randomness

instants = st.lists(st.floats(1e-9, 1e4), min_size=1, max_size=30)


def many_paths(times, paths=40_000, modes=1, seed=1):
    return Brownian()._block(Draws(seed, 0, [Modes(modes)], np.arange(paths), np.asarray(times, dtype=float)))


@given(instants, instants, st.integers(0, 2**70))
def test_a_value_depends_on_its_own_time_alone(first, second, seed):
    together = sd.brownian_motion(first + second, seed=seed, modes=2)
    assert np.array_equal(together[len(first) :], sd.brownian_motion(second, seed=seed, modes=2))


@given(st.integers(1, 200), st.integers(1, 7), st.integers(0, 199))
def test_more_paths_modes_or_terms_leave_the_earlier_ones_alone(paths, modes, path):
    times = np.linspace(0, 0.7, 6)
    terms = [Brownian()] * 2, [Modes(modes + 2), Modes(4)]
    block = Randomness(3).block(*terms, np.arange(paths + path), times, None, 0).values(0, 5)
    assert np.array_equal(block[:, :modes, path], sd.brownian_motion(times, seed=3, path=path, modes=modes))
    assert np.array_equal(block[:, modes + 2 :, path], sd.brownian_motion(times, seed=3, path=path, modes=4, term=1))


def test_times_that_differ_by_rounding_are_the_same_instant():
    assert sd.brownian_motion(0.1 + 0.2, seed=0) == sd.brownian_motion(0.3, seed=0)


def test_a_seed_means_the_same_path_in_every_release_and_on_every_processor():
    assert sd.brownian_motion([0.3, 1.0, 17.5], seed=1, path=2)[:, 0].tolist() == [
        -0.13192138532949504,
        -1.221498028996227,
        -2.9523070461378613,
    ]


@pytest.mark.parametrize("times", [np.linspace(0, 1, 11), np.geomspace(1e-12, 1e6, 11), 0.7 + 1e-6 * np.arange(11)])
def test_increments_are_independent_standard_normals_after_scaling(times):
    normals = np.diff(many_paths(times).values(0, 10)[:, 0], axis=0) / np.sqrt(np.diff(times))[:, None]
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-4
    assert_mean(normals.T[:, :, None] * normals.T[:, None, :], np.eye(10))
    assert_mean(normals.ravel() ** 4, 3)


def test_the_tails_are_gaussian():
    values = many_paths([1.0], paths=4_000_000).values(0, 0).ravel()
    for level in (2, 3, 4):
        assert_mean(abs(values) > level, 2 * stats.norm.sf(level))


def test_neighbouring_paths_modes_and_seeds_are_independent():
    values = many_paths([0.3], modes=2).values(0, 0)[0]
    other_seed = many_paths([0.3], seed=2).values(0, 0)[0, 0]
    for a, b in [
        (values[0, 1:], values[0, :-1]),
        (values[0], values[1]),
        (values[0], other_seed),
        (values[0, 1:], values[1, :-1]),
    ]:
        assert_mean(a * b, 0)
        assert_mean(a**2 * b**2, 0.3**2)


def test_the_time_integral_has_its_joint_law_with_the_path():
    block = many_paths(np.linspace(0, 2, 9))
    integral, end = block.integrals(0, 8).sum(axis=0)[0], block.values(8, 8)[0, 0]
    assert_mean(integral**2, 8 / 3)
    assert_mean(integral * end, 2)


@pytest.mark.parametrize(("start", "step"), [(1e4, 1e-5), (1e4, 1e-9), (3.0, 1e-13), (1e-3, 1e-11)])
def test_short_steps_late_in_a_run_have_their_whole_variance(start, step):
    times = np.append(0, start + step * np.arange(201))
    normals = np.diff(many_paths(times, paths=500).values(1, 201)[:, 0], axis=0) / np.sqrt(np.diff(times[1:]))[:, None]
    assert_mean(normals.ravel() ** 2, 1)
    assert_mean((normals[1:] * normals[:-1]).ravel(), 0)


def test_short_steps_reach_every_kind_of_run_and_leave_other_times_alone():
    times = np.concatenate([[0, 0.3], 1e4 + 1e-5 * np.arange(21)])
    path, noise = sd.brownian_motion(times, seed=1)[:, 0], sd.Equation(0, noise=1)
    assert path[1] == sd.brownian_motion(0.3, seed=1)
    result = sd.solve(noise, sd.Box(1), 0, times=times, seed=1, save_at="all")
    assert [snapshot.at(1.0) for snapshot in result.snapshots] == pytest.approx(path, abs=1e-11)
    stepper = sd.Stepper(noise, sd.Box(1), 0, times=times, seed=1)
    increments = np.diff([stepper.advance().dat.data_ro[0] for _ in times[1:]])
    assert stepper.finished
    assert increments[2:] == pytest.approx(np.diff(path)[3:], abs=1e-11)
    study = sd.convergence(noise, sd.Box(1), 0, times=[times[[0, 5, -1]], times], paths=3, seed=1)
    assert study.worst < 1e-10


@given(st.lists(st.floats(0, 100, allow_subnormal=False), min_size=1, max_size=30), st.integers(1, 4))
def test_a_few_modes_have_the_bits_that_they_have_among_many(times, modes):
    np.testing.assert_array_equal(
        sd.brownian_motion(times, seed=3, modes=modes), sd.brownian_motion(times, seed=3, modes=9)[:, :modes]
    )
