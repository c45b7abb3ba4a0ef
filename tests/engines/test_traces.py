"""At high degrees, a banded solve reduces each cell to its traces."""

import numpy as np
import pytest
from support import assert_same, nodal
from ufl import conditional, cos, sin

import stochdg as sd
from stochdg._engines.batched.solvers import banded, factorised

pytestmark = pytest.mark.filterwarnings("ignore::stochdg.StabilityWarning")
HEAT = sd.Equation(lambda s: sin(s.x[0]) + cos(3 * s.x[0]), 1.0, noise=lambda s: s.u)
WALLS = {"left": sd.Dirichlet(1.0), "right": sd.Wall()}
UNITS = {"a": HEAT.replace(diffusion={"a": 1, "b": 1e-9}, noise=None), "b": sd.Equation(1e8, {"a": 1e7, "b": 2})}


@pytest.fixture
def used(monkeypatch):
    found, choose = [], banded.band_solver
    monkeypatch.setattr(factorised, "band_solver", lambda *given: found.append(choose(*given)) or found[-1])
    return lambda: {type(solver) for solver, _ in found}


@pytest.mark.parametrize(
    ("equation", "box", "degree"),
    [
        (HEAT, sd.PeriodicBox(3), 4),
        (HEAT, sd.PeriodicBox(17, grading=lambda x: x**1.2), 7),
        (HEAT.replace(boundary=WALLS), sd.Box(9), 5),
        (HEAT.replace(diffusion=lambda s: conditional(s.x[0] < np.pi, 0.2, 1)), sd.PeriodicBox(8), 4),
        (sd.System(UNITS), sd.PeriodicBox(8), 5),
    ],
    ids=["three cells", "graded", "walls", "two materials", "units"],
)
@pytest.mark.parametrize("paths", [2, 28])
def test_it_agrees_with_the_plain_band(monkeypatch, used, equation, box, degree, paths):
    def run():
        result = sd.ensemble(equation, box, degree, T=0.002, steps=2, paths=paths, seed=1)
        return [result[name] for name in UNITS] if isinstance(equation, sd.System) else [result]

    found = run()
    assert used() == {banded._ByTraces}
    monkeypatch.setattr(banded.Traces, "of", lambda *_: None)
    for one, other in zip(found, run(), strict=True):
        assert_same(nodal(one, "mean"), nodal(other, "mean"), 1e-12)


def test_an_inaccurate_reduction_gives_way_to_the_plain_band(monkeypatch, used):
    exact = banded.Traces.of

    def spoilt(*given):
        traces = exact(*given)
        return traces._replace(between=traces.between * (1 + 1e-9))

    monkeypatch.setattr(banded.Traces, "of", spoilt)
    sd.ensemble(HEAT, sd.PeriodicBox(8), 5, T=0.02, steps=2, paths=4, seed=1)
    assert used() == {banded._ByRows}
