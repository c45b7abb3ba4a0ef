"""What `diagnose` says of a run's speed."""

import numpy as np
import pytest
from support import mesh_file
from ufl import sin

import stochdg as sd

LINE, SQUARE = sd.PeriodicBox(16), sd.PeriodicBox((7, 6))
HEAT = sd.Equation(lambda s: sin(s.x[0]), 1, noise=lambda s: s.u / 2)
RUN = {"T": 1, "steps": 20, "paths": 8}


@pytest.mark.parametrize(
    ("equation", "domain", "run", "solver", "cause"),
    [
        (HEAT, LINE, RUN, "banded", None),
        (HEAT, SQUARE, RUN, "fft", None),
        (HEAT.replace(boundary={"all": sd.Wall()}), mesh_file("square_tri"), RUN, "factorised", None),
        (HEAT, LINE, {"times": np.linspace(0, 1, 30) ** 2}, "renewed factors", "size keeps changing"),
        (HEAT.replace(diffusion=lambda s: 1 + s.u**2), LINE, RUN, "anderson", "are nonlinear"),
        (HEAT.replace(diffusion=lambda s: 1 + s.t), SQUARE, RUN, "renewed fft", "change at each step"),
        (HEAT.replace(diffusion=sd.Parameter(np.arange(1.0, 9))), SQUARE, RUN, "fft in the lanes", "between paths"),
        (HEAT.replace(diffusion=1e12), LINE, RUN, "refined", "is refined"),
        (
            HEAT.replace(noise=sd.Noise(1, sd.FourierWiener(lambda k, dim: 1.0, 4))),
            LINE,
            RUN,
            "banded",
            "draws 9 modes",
        ),
    ],
)
def test_it_names_the_solver_and_the_one_cause(equation, domain, run, solver, cause):
    found = sd.diagnose(equation, domain, **run)
    assert found.solvers["u"].startswith(solver)
    assert [cause in one for one in found.slowed_by] == [True] * bool(cause)


def test_it_blames_options_for_petsc_unless_they_only_loosen():
    assert sd.diagnose(HEAT, LINE, **RUN, solver_parameters={"ksp_rtol": 1e-6}).slowed_by == []
    assert "PETSc" in sd.diagnose(HEAT, LINE, **RUN, solver_parameters={"ksp_type": "gmres"}).slowed_by[0]


def test_it_names_each_field_of_a_system_and_of_a_steady_problem():
    system = sd.System({"u": HEAT, "v": sd.Constraint(lambda s: 1 + s.v**2, source=lambda s: s.u - s.v)})
    found = sd.diagnose(system, LINE, **RUN)
    assert (found.solvers["u"], len(found.slowed_by)) == ("banded", 1)
    assert "for 'v' are nonlinear" in found.slowed_by[0]
    assert sd.diagnose(sd.Constraint(1, source=lambda s: 1 - s.u), LINE).solvers == {"u": "banded"}


def test_without_steps_it_takes_none():
    assert sd.diagnose(HEAT, LINE, T=1).solvers == {}
    with pytest.raises((TypeError, ValueError), match="T"):
        sd.diagnose(HEAT, LINE, steps=5)
