import firedrake as fd
import numpy as np
import pytest
from support import ENERGY, assert_same, mesh_file, nodal, solver_of
from ufl import dx, exp, sin, tanh

import stochdg as sd
from stochdg import paper
from stochdg._base import native
from stochdg._engines.batched.solvers import choice, multigrid

DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}


def heat(dim, diffusion=None):
    matrix = np.eye(dim) + 0.3 * (1 - np.eye(dim))
    rough = sd.RandomField(sd.WhiteNoise())
    return sd.Equation(rough, matrix if diffusion is None else diffusion)


def one_step(equation, domain, degree, step, **keywords):
    """The solution, and the name of the solver that was chosen."""
    stepper = sd.Stepper(equation, domain, degree, **keywords)
    return stepper.advance(step).dat.data_ro, solver_of(stepper).method


@pytest.mark.parametrize(
    ("domain", "degree", "step", "method"),
    [
        (sd.PeriodicBox(50), 2, 0.1, "banded"),
        (sd.Box(50, grading=lambda x: x**2), 1, 1e-4, "banded"),
        (sd.PeriodicBox((20, 6), bounds=[(0, 1), (0, 3)]), 1, 0.1, "fft"),
        (sd.PeriodicBox((7, 33)), 2, 0.1, "fft"),
        (sd.PeriodicBox((3, 32)), 0, 1.0, "fft"),
        (sd.PeriodicBox((3, 4, 5)), 1, 1.0, "fft"),
        (sd.PeriodicBox((5, 3, 6)), 2, 1.0, "fft"),
        (sd.PeriodicBox(12, 2, grading=lambda x: x**1.01), 1, 0.1, "factorised"),
        (sd.Box(12, 2, periodic="x"), 1, 0.1, "factorised"),
        (mesh_file("square_tri"), 2, 0.1, "factorised"),
        (mesh_file("square_tri"), 1, 1e-7, "chebyshev"),
        (sd.Box(12, 2), 1, 1e-7, "chebyshev"),
    ],
)
def test_each_solver_is_chosen_where_it_fits_and_agrees_with_petsc(domain, degree, step, method):
    values, chosen = one_step(heat(domain.dim), domain, degree, step)
    assert chosen == method
    assert_same(values, one_step(heat(domain.dim), domain, degree, step, solver_parameters=DIRECT)[0], 1e-12)


@pytest.mark.parametrize(("degree", "most", "drift"), [(1, 1000, 0), (1, 60, 0), (0, 60, 0), (1, 1000, 3)])
@pytest.mark.parametrize("step", [1e-3, 10.0])
@pytest.mark.filterwarnings("ignore::stochdg.FallbackWarning", "ignore::stochdg.StabilityWarning")
def test_meshes_too_large_to_factorise_get_multigrid(monkeypatch, step, degree, most, drift):
    """With two levels and with more; and with implicit convection, which is not symmetric."""
    domain, equation = mesh_file("cube_tet").refined(), heat(3).replace(flux=lambda s: [drift * s.u, 0, 0])
    direct = one_step(equation, domain, degree, step, scheme="implicit-euler")[0]
    monkeypatch.setitem(choice._MOST_FACTORISED, 3, most)
    monkeypatch.setattr(choice, "_MULTIGRID_COST", 0)
    monkeypatch.delattr(choice, "PetscSolver")
    values, chosen = one_step(equation, domain, degree, step, scheme="implicit-euler")
    assert chosen.removeprefix("refined, ") == "multigrid"
    assert_same(values, direct)


@pytest.mark.parametrize("step", [1e-3, 10.0])
def test_petsc_takes_over_where_multigrid_fails(monkeypatch, step):
    domain = mesh_file("cube_tet").refined()
    direct = one_step(heat(3), domain, 1, step)[0]
    monkeypatch.setitem(choice._MOST_FACTORISED, 3, 1000)
    monkeypatch.setattr(choice, "_MULTIGRID_COST", 0)
    monkeypatch.setattr(multigrid, "_MOST_ITERATIONS", 1)
    made, solver = [], choice.PetscSolver
    monkeypatch.setattr(choice, "PetscSolver", lambda *arguments: made.append(solver(*arguments)) or made[-1])
    assert_same(one_step(heat(3), domain, 1, step)[0], direct)
    assert made


def test_a_coefficient_that_varies_in_one_cell_rules_the_fft_out():
    equation = heat(2, lambda s: 1 + 1e-6 * exp(-20 * ((s.x[0] - 3) ** 2 + (s.x[1] - 3) ** 2)))
    assert one_step(equation, sd.PeriodicBox(12, 2), 1, 0.1)[1] == "factorised"


@pytest.mark.parametrize("lanes", ["1", "2", "4"])
def test_every_simd_width_gives_the_same_paths(monkeypatch, lanes):
    equation = paper.burgers_2d().replace(source=lambda s: tanh(s.u) - sin(s.u))

    def energies():
        return sd.ensemble(equation, sd.PeriodicBox(6, 2), 1, 0.1, 5, paths=21, seed=1, observables=ENERGY).observables[
            "energy"
        ]

    widest = energies()
    monkeypatch.setenv("STOCHDG_LANES", lanes)
    assert_same(energies(), widest, 1e-13)


def test_a_new_step_seed_mesh_size_or_number_compiles_nothing():
    def run(cells, steps, seed, a, constant):
        equation = paper.burgers_2d(a).replace(source=lambda s: fd.Constant(constant) * s.u)
        sd.ensemble(equation, sd.PeriodicBox(cells, 2), 1, 0.1, steps, paths=8, seed=seed, observables=ENERGY)
        return native.load.cache_info().misses

    assert run(6, 5, 1, 0.9, 0.1) == run(9, 7, 2, 0.8, -0.3)


def test_a_path_unlike_its_neighbours_still_converges_to_its_own_answer():
    """Its diffusion is thousands of times theirs, so the shared preconditioner is useless for it."""
    equation = sd.Equation(lambda s: sin(3 * s.x[0]) * sin(s.x[1]), lambda s: 1e-3 * exp(12 * s.W) * (1 + s.u**2))
    increments = np.zeros((8, 2, 1))
    increments[5] = 0.6
    arguments = equation, sd.PeriodicBox(12, 2, grading=lambda x: x**1.2), 1, 0.2, 2
    together = sd.ensemble(*arguments, increments=increments, observables=ENERGY, save_at="all").observables["energy"]
    for path in (0, 5):
        assert_same(
            together[path],
            sd.solve(*arguments, increments=increments[path], observables=ENERGY, save_at="all").observables["energy"],
        )


def test_the_porous_medium_equation_follows_barenblatts_solution():
    def barenblatt(s):
        profile = 1 - s.x[0] ** 2 / (12 * (1 + s.t) ** (2 / 3))
        return (profile + abs(profile)) / 2 / (1 + s.t) ** (1 / 3)

    equation = sd.Equation(barenblatt, lambda s: 2 * abs(s.u))
    study = sd.convergence(
        equation,
        sd.Box(20, bounds=(-6, 6)),
        1,
        1,
        [20, 80, 320],
        1,
        exact=barenblatt,
        levels=3,
        limiter=sd.BoundsLimiter(0),
    )
    assert study.e2[-1] < study.e2[0] / 5 < 0.02
    periodic = sd.PeriodicBox(80, bounds=(-6, 6))
    with pytest.warns(sd.StabilityWarning, match="Pass penalty=1"):
        sd.diagnose(equation, periodic)
    assert sd.convergence(equation, periodic, 1, 1, 320, 1, exact=barenblatt, penalty=1).e2 < 0.002


@pytest.mark.parametrize("engine", ["batched", "reference"])
def test_solver_parameters_reach_petsc(engine):
    hopeless = {"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 1}
    with pytest.raises(sd.PathError, match=r"linear solve failed \(DIVERGED"):
        sd.solve(paper.burgers_1d(), sd.PeriodicBox(8), 1, 0.1, 2, seed=1, engine=engine, solver_parameters=hopeless)
    default, iterative = (
        nodal(
            sd.solve(paper.burgers_1d(), sd.PeriodicBox(8), 1, 0.1, 2, seed=1, engine=engine, solver_parameters=options)
        )
        for options in (None, {"ksp": {"type": "gmres"}, "pc_type": "jacobi", "ksp_gmres_restart": 100})
    )
    assert_same(iterative, default)


@pytest.mark.parametrize("engine", ["batched", "reference"])
def test_misspelt_solver_parameters_are_named(engine):
    arguments = paper.burgers_1d(), sd.PeriodicBox(8), 1, 0.1, 2
    with pytest.warns(sd.FallbackWarning, match="did not use ksp_tpye"):
        sd.solve(*arguments, engine=engine, solver_parameters={"ksp_tpye": "cg"})
    with pytest.raises(ValueError, match=r"solver_parameters.*gmers"):
        sd.solve(*arguments, engine=engine, solver_parameters={"ksp_type": "gmers"})


def test_many_modes_are_tabulated_to_the_same_effect():
    def solution(count):
        wiener = sd.QWiener([1, 0.5] + [0] * (count - 2), lambda x: [sin(m * x[0] + x[1]) for m in range(1, count + 1)])
        equation = sd.Equation(lambda s: sin(s.x[1]), 1, noise=sd.Noise(lambda s: s.u, wiener))
        return nodal(sd.solve(equation, sd.PeriodicBox(5, 2), 1, 0.1, 4, seed=1))

    assert_same(solution(100), solution(2), 1e-13)


def test_hundreds_of_modes_keep_their_order():
    numbers = np.arange(1, 401)
    wiener = sd.QWiener(1.0 / numbers**4, lambda x: [sin(m * x[0]) for m in numbers.tolist()])
    increments = np.zeros((1, 400))
    increments[0, 2] = 9
    observables = {"third": lambda s: s.u * sin(3 * s.x[0]) / np.pi * dx}
    path = sd.solve(
        sd.Equation(0, noise=sd.Noise(1, wiener)),
        sd.PeriodicBox(32),
        3,
        1,
        1,
        increments=increments,
        observables=observables,
    )
    assert path.observables["third"] == pytest.approx([1])


@pytest.mark.parametrize("engine", ["batched", "reference"])
@pytest.mark.parametrize("diffusion", [1, lambda s: 1 + s.u**2], ids=["linear", "nonlinear"])
@pytest.mark.parametrize(
    "parameters",
    [
        {"snes_type": "nonsense"},
        {"snes_linesearch_type": "nonsense"},
        {"pc_type": "nonsense"},
        {"pc_type": "lu", "pc_factor_mat_solver_type": "nonsense"},
    ],
    ids=str,
)
def test_a_solver_that_petsc_lacks_is_refused(parameters, diffusion, engine):
    with pytest.raises(ValueError, match=r"PETSc refused solver_parameters.*nonsense"):
        sd.solve(
            sd.Equation(lambda s: s.x[0], diffusion),
            sd.Box(4),
            T=1,
            steps=1,
            engine=engine,
            solver_parameters=parameters,
        )


def test_a_newton_method_that_the_batched_engine_replaces_is_named():
    with pytest.warns(sd.FallbackWarning, match="does not use snes_type=newtontr"):
        sd.solve(sd.Equation(1, lambda s: s.u), sd.Box(4), T=1, steps=1, solver_parameters={"snes_type": "newtontr"})
