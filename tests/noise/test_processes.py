"""The laws of Jumps, OrnsteinUhlenbeck and Fractional, without a mesh."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_mean, assert_same

import stochdg as sd
from stochdg._random import fractional
from stochdg._random.brownian import Modes
from stochdg._random.process import Draws
from stochdg._random.wiener import Brownian

UNEQUAL = np.array([0, 1e-9, 0.013, 0.3, 0.30001, 0.7, 1.9, 5.0])


def block(process, times, paths=40_000, **further):
    return process._block(Draws(1, 0, [Modes(1)], np.arange(paths), np.asarray(times, dtype=float), **further))


def values(process, times, paths=40_000, **further):
    """An array (paths, times)."""
    return block(process, times, paths, **further).values(0, len(times) - 1)[:, 0].T


def assert_covariance(found, times, variance):
    """Of the increments, each scaled to the variance 1."""
    between = variance(abs(times[:, None] - times).astype(np.longdouble))
    expected = (-np.diff(np.diff(between, axis=0), axis=1) / 2).astype(float)
    deviations = np.sqrt(np.diag(expected))
    scaled = np.diff(found) / deviations
    assert_mean(scaled[:, :, None] * scaled[:, None, :], expected / np.outer(deviations, deviations))
    assert stats.kstest(scaled[:, -1], "norm").pvalue > 1e-5


@pytest.mark.parametrize("time", [1e-7, 0.01, 0.4, 30.0])
@pytest.mark.parametrize("is_stepped", [False, True])
def test_coloured_noise_has_its_covariance_for_any_steps(time, is_stepped):
    times = np.append([0, 1e-5], UNEQUAL[2:])
    found = values(sd.OrnsteinUhlenbeck(time), times, is_stepped=is_stepped)
    assert_covariance(found, times, lambda t: t + time * np.expm1(-t / time))


def test_coloured_noise_is_stationary_from_the_start_and_smooth_within_the_shortest_step():
    times = np.array([0, 1e-9, 0.7, 0.7 + 1e-9])
    slopes = np.diff(values(sd.OrnsteinUhlenbeck(0.5), times))[:, ::2] / 1e-9
    assert_mean(slopes[:, :, None] * slopes[:, None, :], np.exp([[0, -1.4], [-1.4, 0]]))


def test_coloured_noise_tends_to_the_seeds_own_brownian_path():
    times, taus = np.linspace(0, 3, 8), np.array([1e-2, 1e-4, 1e-6])
    brownian = values(Brownian(), times, 2000)
    gaps = [np.sqrt(np.mean((values(sd.OrnsteinUhlenbeck(tau), times, 2000) - brownian) ** 2)) for tau in taus]
    # Each level of the tree above tau adds a variance of the order of tau.
    assert (gaps < np.sqrt(taus * np.log(1 / taus))).all()


@pytest.mark.parametrize("hurst", [0.05, 0.3, 0.5, 0.75, 0.98])
@pytest.mark.parametrize("times", [np.linspace(0, 2, 8), np.array([0, 0.3]), UNEQUAL])
def test_fractional_noise_has_its_covariance(hurst, times):
    assert_covariance(values(sd.Fractional(hurst), times), times, lambda t: t ** (2 * hurst))


@given(st.floats(0.01, 0.99), st.integers(1, 40), st.sampled_from([1.0, 2.5]))
def test_the_linear_map_behind_fractional_noise_has_exactly_that_covariance(hurst, steps, grading):
    times, size = np.linspace(0, 1.7, steps + 1) ** grading, 2 * steps + 12
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fractional, "normals", lambda keys, count: np.eye(count, size)[:, keys])
        root = sd.Fractional(hurst)._history(times, np.arange(size))
    powers = [one ** (2 * hurst) for one in (times[:, None], times, abs(times[:, None] - times))]
    assert_same(root @ root.T, (powers[0] + powers[1] - powers[2]) / 2, 1e-10)


@pytest.mark.parametrize("size", [0.7, stats.expon(scale=2), stats.norm(-1, 0.5), stats.randint(1, 4)])
@pytest.mark.parametrize("compensated", [False, True])
def test_jumps_have_campbells_moments(size, compensated):
    rate, times = 3.3, UNEQUAL[[0, 2, 3, 5, 6, 7]]
    first, second, third = (size**n if isinstance(size, float) else size.moment(n) for n in (1, 2, 3))
    jumps, spans = block(sd.Jumps(rate, size, compensated), times), np.diff(times)
    increments, mean = jumps.increments(0, 5)[:, 0].T, rate * first * (not compensated)
    centred = increments - mean * spans
    assert_mean(increments, mean * spans)
    assert_mean(centred[:, :, None] * centred[:, None, :], np.diag(rate * second * spans))
    assert_mean(centred**3, rate * third * spans)
    integral = jumps.integrals(0, 5)[:, 0].sum(axis=0) - mean * 5**2 / 2
    assert_mean(np.transpose([integral, integral**2]), [0, rate * second * 5**3 / 3])


@pytest.mark.parametrize("rate", [0.2, 7.0, 300.0])
def test_the_number_of_jumps_is_poissons(rate):
    counts = np.diff(values(sd.Jumps(rate), [0, 0.4, 0.5], 20_000))[:, 1]
    levels = np.unique(stats.poisson.ppf([0.05, 0.3, 0.6, 0.99], rate / 10))
    assert_mean(counts[:, None] <= levels, stats.poisson.cdf(levels, rate / 10))
    assert not values(sd.Jumps(0), [0, 1], 5).any()


@pytest.mark.parametrize("process", [sd.Jumps(40, stats.norm(1), True), sd.OrnsteinUhlenbeck(0.03)])
@given(st.lists(st.floats(1e-3, 9), min_size=3, max_size=12, unique_by=lambda t: round(t, 3)))
def test_a_path_is_the_same_whatever_else_is_asked(process, instants):
    times = np.append(0, sorted(instants))
    whole, some = values(process, times, 5), [0, *range(1, len(times), 2)]
    assert_same(values(process, times[some], 3), whole[:3, some], 1e-12)
    assert (whole[:, 2:4] == block(process, times, 5).values(2, 3)[:, 0].T).all()


def test_modes_and_paths_are_independent():
    for process in (sd.Jumps(5, compensated=True), sd.OrnsteinUhlenbeck(0.1), sd.Fractional(0.7)):
        draws = Draws(1, 0, [Modes(2)], np.arange(40_000), np.linspace(0, 1, 3))
        ends = process._block(draws).values(2, 2)[0].reshape(2, -1, 2).transpose(0, 2, 1).reshape(4, -1)
        assert_mean(np.transpose([a * b for a, b in itertools.combinations(ends, 2)]), 0)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: sd.Fractional(1), ValueError, "hurst must lie strictly between 0 and 1"),
        (lambda: sd.Fractional(0), ValueError, "hurst must lie strictly between 0 and 1"),
        (lambda: sd.Fractional(np.nan), ValueError, "hurst must be finite"),
        (lambda: sd.Fractional(0.7, sd.Jumps(1)), TypeError, "must be a Wiener process"),
        (lambda: sd.OrnsteinUhlenbeck(0), ValueError, "time must be positive"),
        (lambda: sd.OrnsteinUhlenbeck(1, sd.Fractional(0.7)), TypeError, "must be a Wiener process"),
        (lambda: sd.Jumps(-1), ValueError, "rate must be at least 0"),
        (lambda: sd.Jumps(1, np.inf), ValueError, "size must be finite"),
        (lambda: sd.Jumps(1, stats.expon), TypeError, "frozen SciPy distribution"),
        (lambda: sd.Jumps(1, stats.expon(scale=-1)), ValueError, "parameters that are in their range"),
        (lambda: sd.Jumps(1, stats.norm([0, 1])), ValueError, "distribution of one number"),
        (lambda: sd.Jumps(1, stats.cauchy(), True), ValueError, "this size has none"),
        (lambda: sd.Jumps(1, 1, "yes"), TypeError, "True or False"),
        (lambda: sd.RandomField(sd.Fractional(0.7)), ValueError, "distribution must be one of"),
    ],
)
def test_what_is_out_of_range_is_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()
