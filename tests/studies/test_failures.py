import numpy as np
import pytest
from support import ENERGY, assert_same, nodal
from ufl import dx, ln, sin, sqrt

import stochdg as sd

CUBIC = sd.Equation(lambda s: sin(s.x[0]), 1, source=lambda s: -(s.u**3), noise=lambda s: s.u)
ARGUMENTS = sd.PeriodicBox(8), 1, 1, 10


def increments_with_a_wild_path():
    increments = np.random.default_rng(0).normal(scale=0.1, size=(11, 10, 1))
    increments[3, 1] = 1e3
    return increments


@pytest.mark.parametrize("engine", ["batched", "reference"])
def test_solve_names_the_step_the_time_and_the_cause(engine):
    with pytest.raises(sd.PathError, match=r"step 5, time t = 0.5: the solution blew up.*Likely cause") as raised:
        sd.solve(CUBIC, *ARGUMENTS, increments=increments_with_a_wild_path()[3], engine=engine)
    assert (raised.value.failure.step, raised.value.failure.time) == (5, 0.5)


@pytest.mark.parametrize(
    ("equation", "options"),
    [
        (CUBIC, {}),
        (CUBIC, {"engine": "reference"}),
        (CUBIC, {"solver_parameters": {"ksp_type": "gmres", "pc_type": "ilu"}}),
        (CUBIC, {"limiter": sd.TVBLimiter(1)}),
        (CUBIC.replace(diffusion=lambda s: 1 + sin(s.u) ** 2), {}),
    ],
    ids=["batched", "reference", "krylov", "limiter", "newton"],
)
def test_a_failed_path_is_listed_and_leaves_the_others_untouched(equation, options):
    increments = increments_with_a_wild_path()
    keywords = {"observables": ENERGY, "save_at": [0.1], **options}
    with pytest.warns(sd.FailedPathWarning, match=r"1 of 11 paths failed \(3\)"):
        result = sd.ensemble(equation, *ARGUMENTS, increments=increments, **keywords)
    others = sd.ensemble(equation, *ARGUMENTS, increments=np.delete(increments, 3, axis=0), **keywords)
    assert (result.failed, result.failures[0].path, result.paths) == ([3], 3, 11)
    assert [snapshot.count for snapshot in result.snapshots] == [11, 10]
    assert np.isnan(result.observables["energy"][3]).tolist() == [False, True]
    assert_same(np.delete(result.observables["energy"], 3, axis=0), others.observables["energy"], 1e-10)
    for quantity in ("mean", "variance", "standard_error"):
        assert_same(nodal(result, quantity), nodal(others, quantity), 1e-10)
    assert "1 failed" in repr(result)


@pytest.mark.parametrize("engine", ["batched", "reference"])
def test_a_newton_solve_that_fails_says_so(engine):
    equation = sd.Equation(lambda s: 3 * sin(s.x[0]), lambda s: 1 + s.u**4)
    with pytest.raises(sd.PathError, match=r"step 1, time t = 0.1: Newton's method failed after 1 iter.*MAX_IT"):
        sd.solve(equation, *ARGUMENTS, engine=engine, solver_parameters={"snes_max_it": 1})


def test_a_diffusion_that_becomes_undefined_fails_that_path_alone():
    increments = np.zeros((5, 10, 1))
    increments[2, 3] = -2
    with pytest.warns(sd.FailedPathWarning):
        result = sd.ensemble(
            sd.Equation(lambda s: sin(s.x[0]), lambda s: sqrt(1 + s.W)), *ARGUMENTS, increments=increments
        )
    assert [(failure.path, failure.step) for failure in result.failures] == [(2, 4)]
    assert_same(nodal(result), nodal(sd.solve(sd.Equation(lambda s: sin(s.x[0]), 1), *ARGUMENTS)))


def test_the_likely_cause_is_the_diagnosed_one_and_statistics_of_no_path_are_announced():
    with pytest.warns(sd.StabilityWarning), pytest.warns(sd.FailedPathWarning, match="statistics are NaN"):
        result = sd.ensemble(CUBIC.replace(initial=10), *ARGUMENTS, paths=3, seed=1)
    assert result.count == 0
    assert "too long for the explicit source" in result.failures[0].cause


def test_an_observable_that_is_nan_is_not_silent():
    with pytest.warns(RuntimeWarning, match="observable 'entropy' is NaN"):
        sd.solve(CUBIC, *ARGUMENTS, seed=1, observables={"entropy": lambda s: ln(s.u) * dx})
