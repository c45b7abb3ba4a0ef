"""White noise with a root at a bound."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import MASS, assert_mean, assert_same, mesh_file, nodal
from ufl import conditional, dx, sin, sqrt

import stochdg as sd

POSITIVE, UNIT = sd.BoundsLimiter(0), sd.BoundsLimiter(0, 1)
pytestmark = pytest.mark.filterwarnings("ignore:.*strong order:stochdg.FallbackWarning")


def white(g):
    return sd.Noise(g, sd.WhiteNoise())


@settings(max_examples=10)
@pytest.mark.filterwarnings("ignore::stochdg.StabilityWarning")
@given(st.floats(-5, 0.9, allow_subnormal=False), st.floats(-30, 30, allow_subnormal=False))
def test_the_truncated_numbers_have_the_mean_and_the_variance(ratio, size):
    normal = np.linspace(-9, 12, 200_001)
    weights, deviation = np.exp(-(normal**2) / 2), 10.0**size
    mean = deviation * 10.0**ratio
    equation = sd.Equation(fd.Constant(mean), noise=white(lambda s: fd.Constant(deviation / mean**0.5) * sqrt(s.u)))
    keywords = {"increments": normal[:, None, None], "limiter": POSITIVE, "observables": MASS, "snapshots": False}
    values = sd.ensemble(equation, sd.Box(1, bounds=(0, 1)), 0, 1, 1, **keywords).observables["mass"][:, -1]
    assert values.min() >= 0
    assert np.average(values, weights=weights) == pytest.approx(mean, rel=1e-6)
    assert np.average((values - mean) ** 2, weights=weights) == pytest.approx(deviation**2, rel=1e-4)


@pytest.mark.parametrize(
    ("domain", "degree", "scheme"),
    [
        (sd.Box(8, bounds=(0, 1)), 0, "imex-euler"),
        (sd.Box(8, bounds=(0, 1)), 2, "runge-kutta"),
        (mesh_file("square_quad"), 1, "tamed-euler"),
    ],
)
def test_super_brownian_motion_keeps_its_mean_and_has_fellers_variance(domain, degree, scheme):
    equation = sd.Equation(lambda s: s.x[0] ** 2 * 3, 0.05, noise=white(lambda s: sqrt(s.u) / 2))
    stats = sd.ensemble(
        equation, domain, degree, 1, 32, 2000, seed=1, limiter=POSITIVE, observables=MASS, save_at=[0], scheme=scheme
    )
    start, end = stats.observables["mass"].T
    assert_mean(np.column_stack([end, (end - start) ** 2]), [start[0], start[0] / 4])
    assert nodal(stats).min() >= 0


def test_a_population_dies_out_as_often_as_it_should():
    equation, box = sd.Equation(0.25, noise=white(lambda s: sqrt(s.u))), sd.Box(1, bounds=(0, 1))
    stats = sd.ensemble(equation, box, 0, 1, 512, 10_000, seed=1, limiter=POSITIVE, observables=MASS)
    assert_mean(stats.observables["mass"] < 1e-12, np.exp(-2 * 0.25))


def test_an_allele_is_fixed_as_often_as_it_was_common():
    equation, box = sd.Equation(0.3, noise=white(lambda s: sqrt(s.u * (1 - s.u)))), sd.Box(1, bounds=(0, 1))
    shares = sd.ensemble(equation, box, 0, 16, 1024, 4000, seed=1, limiter=UNIT, observables=MASS).observables["mass"]
    assert_mean(shares > 1 - 1e-12, 0.3)
    assert_mean(shares < 1e-12, 0.7)


def test_far_from_the_bounds_the_step_is_eulers():
    equation = sd.Equation(lambda s: 0.5 + sin(s.x[0]) / 9, 1.0, noise=white(lambda s: sqrt(s.u * (1 - s.u)) / 20))
    plain, bounded = (sd.solve(equation, sd.PeriodicBox(8), 1, 0.2, 20, seed=1, limiter=one) for one in (None, UNIT))
    assert_same(nodal(bounded), nodal(plain), 1e-7)


def lattice_speeds(paths, cells, h, k, noise, end):
    """Each site draws its population from a binomial distribution with the variance of the noise."""
    population, random = round(h / (noise**2 * k)), np.random.default_rng(1)
    u, fronts = np.tile(1.0 * (np.arange(cells) * h < 10), (paths, 1)), []
    for _ in range(round(end / k)):
        u = u + k * (np.diff(np.pad(u, [(0, 0), (1, 1)], mode="edge"), 2) / h**2 + u * (1 - u))
        u = random.binomial(population, u.clip(0, 1)) / population
        fronts.append(u.sum(axis=1) * h)
    return (fronts[-1] - fronts[len(fronts) // 3 - 1]) / (2 * end / 3)


@pytest.mark.parametrize(
    ("degree", "end", "paths"), [(0, 24, 48), *(pytest.param(r, 60, 192, marks=pytest.mark.study) for r in (0, 1, 2))]
)
def test_a_noisy_fisher_front_has_the_speed_of_a_lattice_model(degree, end, paths):
    noise, cells = white(lambda s: sqrt(s.u * (1 - s.u)) / 10), 4 * end + 30
    equation = sd.Equation(lambda s: conditional(s.x[0] < 10, 1, 0), 1, source=lambda s: s.u * (1 - s.u), noise=noise)
    call = {"seed": 1, "limiter": UNIT, "observables": {"front": lambda s: s.u * dx}, "save_at": [end / 3]}
    stats = sd.ensemble(equation, sd.Box(cells, bounds=(0, cells / 2)), degree, end, 64 * end, paths, **call)
    speed = np.diff(stats.observables["front"]).mean() / (2 * end / 3)
    expected = lattice_speeds(2 * paths, cells, 0.5, 1 / 64, 0.1, end).mean()
    print(speed, expected)
    assert speed == pytest.approx(expected, rel=0.03)
