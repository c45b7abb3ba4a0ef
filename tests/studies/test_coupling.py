"""White noise on nested meshes."""

import numpy as np
import pytest
from support import assert_same, fitted_rate, mesh_file
from ufl import cos, dx, pi

import stochdg as sd

WHITE = sd.Noise(1.0, sd.WhiteNoise())
HEAT = sd.Equation(0, 1, noise=WHITE, boundary={"all": sd.Dirichlet(0)})


@pytest.mark.parametrize(
    ("domain", "degree", "options"),
    [
        (sd.Box(3, grading=lambda x: x**2), 2, {}),
        (sd.PeriodicBox(3), 0, {"engine": "reference"}),
        (sd.PeriodicBox(3, 2), 1, {"brownian": "steps", "scheme": "midpoint"}),
        (mesh_file("square_quad"), 1, {}),
        (sd.Box(1, 3, simplex=True), 1, {"brownian": "steps"}),
    ],
)
def test_each_level_has_the_projection_of_the_noise_of_a_lone_run_on_the_finest(domain, degree, options):
    """For u = W, Pythagoras gives the distance between two levels from their norms."""
    call = {"degree": degree, "T": 1, "steps": 2, "paths": 3, "seed": 1, **options}
    call["observables"] = {"square": lambda s: s.u**2 * dx, "mass": lambda s: s.W[1] * dx}
    equation = sd.Equation(0, noise=[sd.Noise(0.5), WHITE])
    study, lone = sd.convergence(equation, domain, levels=3, **call), sd.ensemble(equation, domain.refined(2), **call)
    assert_same(study.errors() ** 2, np.diff(study.observables["square"], axis=1))
    assert_same(study.observables["mass"], lone.observables["mass"].repeat(3, axis=1))
    assert_same(study.observables["square"][:, -1:], lone.observables["square"])


def test_the_users_increments_are_those_of_the_finest_mesh():
    increments, call = (
        np.random.default_rng(0).normal(size=(2, 4, 24)),
        {"T": 1, "observables": {"m": lambda s: s.u * dx}},
    )
    equation, box = sd.Equation(0, noise=WHITE), sd.Box(12, bounds=(0, 1))
    study = sd.convergence(equation, [sd.Box(4, bounds=(0, 1)), box], steps=[2, 4], increments=increments, **call)
    assert_same(study.observables["m"], np.tile(increments.sum(axis=(1, 2))[:, None] / 24**0.5, 2))


def test_the_heat_equation_has_the_strong_order_one_half_in_h():
    steps = [16 * 4**level for level in range(4)]
    study = sd.convergence(HEAT, sd.Box(32, bounds=(0, 1)), 1, 0.01, steps, 128, levels=4, seed=1, brownian="steps")
    assert fitted_rate(study.h, study.e2) == pytest.approx(0.5, abs=0.05)


def test_multilevel_refines_in_space():
    call = {"rms_error": 0.006, "T": 0.5, "steps": 8, "seed": 1, "brownian": "steps"}
    result = sd.multilevel(HEAT, sd.Box(2, bounds=(0, 1)), lambda s: s.u**2 * dx, **call)
    assert result.estimate == pytest.approx(1 / 12, abs=3 * 0.006)
    assert result.levels[-1].variance < result.levels[-1].observable_variance / 50


def test_conservative_noise_converges_weakly_where_facets_have_noise_of_their_own():
    equation = sd.Equation(0, 1, noise=sd.Noise(2**0.5, sd.WhiteNoise(), conservative=True))
    observables, box = {"wave": lambda s: s.u * cos(pi * s.x[0]) * dx}, sd.Box(2, 2, (0, 1), simplex=True)
    study = sd.convergence(equation, box, 1, 0.05, 20, 64, levels=3, seed=1, observables=observables, brownian="steps")
    waves = study.observables["wave"]
    first, second = np.diff(waves, axis=1).std(axis=0)
    assert second < first / 1.8 < waves.std() / 4


def test_meshes_that_are_not_nested_and_independent_cells_are_refused():
    with pytest.raises(ValueError, match="only on nested meshes"):
        sd.convergence(HEAT, [sd.Box(4), sd.Box(6)], T=1, steps=1, paths=1)
    with pytest.raises(ValueError, match="differ from mesh to mesh"):
        sd.convergence(sd.Equation(sd.RandomField()), sd.Box(4), T=1, steps=1, paths=1, levels=2)
