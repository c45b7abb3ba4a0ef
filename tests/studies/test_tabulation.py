import numpy as np
import pytest
from ufl import as_vector, conditional, cos, exp, sin, sqrt

import stochdg as sd
from stochdg import paper
from stochdg._studies import tabulation

LINE = sd.PeriodicBox(12)
CALL = {"T": 0.3, "steps": 300, "paths": 64, "over": "max", "norm": ["l2", "l2-normalised"]}
WAVE = sd.Equation(lambda s: sin(s.x[0]), 1.0, lambda s: s.u, noise=lambda s: s.grad_u[0])


def wave(s):
    return exp(-s.t / 2) * sin(s.x[0] + s.W - s.t)


@pytest.fixture
def served(monkeypatch):
    """For each evaluation of a table, the share of the paths that it served. Small studies get tables too."""
    shares, call = [], tabulation.Tabulated.__call__

    def counted(table):
        rests = call(table)
        shares.append(np.isfinite(rests).mean())
        return rests

    monkeypatch.setattr(tabulation.Tabulated, "__call__", counted)
    monkeypatch.setattr(tabulation, "_LEAST_SAVING", 0.01)
    return shares


def assert_as_without_tables(monkeypatch, *arguments, **keywords):
    found = sd.convergence(*arguments, **CALL, **keywords)
    monkeypatch.setattr(tabulation, "_LEAST_SAVING", 10**9)
    direct = sd.convergence(*arguments, **CALL, **keywords)
    for norm in CALL["norm"]:
        np.testing.assert_allclose(found.errors(norm), direct.errors(norm), rtol=1e-8)


def test_tables_give_the_errors_of_the_formula(served, monkeypatch):
    assert_as_without_tables(monkeypatch, paper.burgers_1d(), LINE, exact=paper.burgers_1d_exact(), seed=1)
    assert np.mean(served) > 0.99


def test_tables_serve_each_component_on_unequal_triangles(served, monkeypatch):
    mesh = sd.Box([3, 2], simplex=True).mesh()
    mesh.coordinates.dat.data[:] **= 1.5
    field = sd.Equation(lambda s: as_vector([sin(s.x[0]), cos(s.x[1])]), noise=lambda s: s.v)

    def exact(s):
        return exp(s.W - s.t / 2) * as_vector([sin(s.x[0]), cos(s.x[1])])

    assert_as_without_tables(monkeypatch, sd.System({"v": field}), mesh, exact={"v": exact}, seed=1)
    assert np.mean(served) > 0.99


def test_paths_beyond_the_tables_take_the_formula(served, monkeypatch):
    increments = np.random.default_rng(0).normal(scale=0.03, size=(64, 300, 1))
    increments[:5] += 0.03
    assert_as_without_tables(monkeypatch, WAVE, LINE, exact=wave, increments=increments)
    assert served[0] == 1 > served[-1] > 0.8


@pytest.mark.parametrize("flaw", [lambda s: conditional(s.W > -0.3137, 0, 1), lambda s: sqrt(abs(s.W + 0.3137))])
def test_tiles_with_a_jump_or_a_cusp_are_not_used(flaw, served, monkeypatch):
    assert_as_without_tables(monkeypatch, WAVE, LINE, exact=lambda s: wave(s) + flaw(s), seed=1)
    assert min(served) < 1


def test_a_formula_that_is_nan_for_some_paths_is_still_named(served):
    with pytest.raises(ValueError, match="exact is NaN"):
        sd.convergence(WAVE, LINE, exact=lambda s: wave(s) + sqrt(s.W + 0.9), seed=1, **CALL)
    assert served
