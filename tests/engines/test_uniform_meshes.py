"""Large uniform meshes are set up from a few of their cells, which must change nothing."""

import numpy as np
import pytest
from support import assert_same, solver_of
from ufl import as_matrix, conditional, sin

import stochdg as sd
from stochdg._engines.batched.condensation import Condensed
from stochdg._engines.batched.separated import Separated
from stochdg._mesh import patches

SLANTED = as_matrix([[1, 0.3], [0.3, 0.5]])


def stepped(diffusion, box, step):
    dim = box.dim
    flux = lambda s: [s.u**2 / (2 + axis) for axis in range(dim)]  # noqa: E731
    equation = sd.Equation(lambda s: sin(sum(s.x)), diffusion, flux, noise=lambda s: s.grad_u[1] / 5)
    stepper = sd.Stepper(equation, box, seed=1)
    return stepper.advance(step).dat.data_ro.copy(), solver_of(stepper)


@pytest.mark.filterwarnings("ignore::stochdg.StabilityWarning")
@pytest.mark.parametrize(
    ("diffusion", "box", "step", "method", "is_sampled"),
    [
        (SLANTED, sd.PeriodicBox((70, 61)), 0.01, "fft", True),
        (1, sd.PeriodicBox((23, 22, 24)), 0.01, "fft", True),
        (SLANTED, sd.PeriodicBox((70, 61)), 1e-12, "chebyshev", False),
        (SLANTED, sd.Box((70, 61), periodic="x"), 0.01, "factorised", False),
        (lambda s: conditional(abs(s.x[0] - 3) < 0.2, 2, 1), sd.PeriodicBox((70, 61)), 0.01, "factorised", False),
    ],
    ids=["2D", "3D", "short step", "walls", "a far stripe"],
)
def test_a_few_cells_stand_for_all(monkeypatch, diffusion, box, step, method, is_sampled):
    assembled = []
    for kind in (Condensed, Separated):
        monkeypatch.setattr(kind, "matrix", lambda self, whole=kind.matrix: assembled.append(self) or whole(self))
    found, solver = stepped(diffusion, box, step)
    assert (solver.method, not assembled) == (method, is_sampled)
    monkeypatch.setattr(patches, "_FEWEST_ALIKE", np.inf)
    monkeypatch.setattr(Condensed, "sample", lambda _: None)
    assert_same(found, stepped(diffusion, box, step)[0], 1e-12)
