"""Both engines against an independent modal implementation of the scheme."""

import json

import pytest
from support import DATA
from ufl import cos, dx, sin

import stochdg as sd
from stochdg import paper

REFERENCE = json.loads((DATA / "reference-values.json").read_text())
EQUATIONS = {
    "burgers-1d": paper.burgers_1d(1, 0.5),
    "cubic-1d": paper.cubic_flux(modes=3),
    "burgers-2d": paper.burgers_2d(),
    "nonlinear-diffusion-2d": sd.Equation(
        initial=lambda s: sin(s.x[0] + s.x[1]) + cos(s.x[0]) / 2,
        diffusion=lambda s: [[1 + sin(s.u) ** 2 / 2, cos(s.u) / 4], [cos(s.u) / 4, 1 + s.t]],
        noise=lambda s: s.u / 2,
    ),
}
INTEGRALS = {
    "u^2": lambda s: s.u**2 * dx,
    "u*cos(x[+y])": lambda s: s.u * cos(sum(s.x)) * dx,
    "u*x": lambda s: s.u * s.x[0] * dx,
}


@pytest.mark.parametrize("engine", ["reference", "batched"])
@pytest.mark.parametrize("name", REFERENCE["cases"])
def test_reference_values(name, engine):
    case = REFERENCE["cases"][name]
    path = sd.solve(
        EQUATIONS[name],
        sd.PeriodicBox(case["cells_per_side"], case["dim"]),
        degree=case["degree"],
        T=REFERENCE["T"],
        steps=REFERENCE["steps"],
        increments=case["increments"],
        quadrature_degree=REFERENCE["quadrature_degree"],
        observables=INTEGRALS,
        engine=engine,
    )
    assert path.engine == engine
    for integral, values in path.observables.items():
        assert values[-1] == pytest.approx(case[integral], abs=1e-9, rel=0)
