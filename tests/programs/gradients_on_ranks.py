"""Derivatives that must not depend on the ranks. Usage: gradients_on_ranks.py FILE.npz"""

import sys

import firedrake as fd
import numpy as np
import pytest
from gradients import Case
from mpi4py import MPI
from support import ENERGY
from ufl import sin

import stochdg as sd

WORLD, found = MPI.COMM_WORLD, {}
for kind in ("continuous", "own tables", "parameters", "increments"):
    model = Case(kind=kind, boundary="dirichlet", places=("initial", "diffusion", "boundary")).model()
    outputs, pull_back = model.vjp()
    found |= {f"{kind} vjp": pull_back(outputs)["c"], f"{kind} jvp": model.jvp(model.values)[1]["flux"]}

nu, rate = fd.Constant(0.7), sd.Parameter([0.0])
heat = sd.Equation(lambda s: sin(s.x[0]), nu, source=lambda s: rate(s) * s.u**3, noise=lambda s: s.u / 2)
RUN = {"T": 0.2, "steps": 10, "seed": 1, "inputs": {"nu": nu, "rate": rate}, "observables": ENERGY}
# With one path, a rank has none.
model = sd.Model(heat, sd.PeriodicBox(8), paths=1, **RUN)
found["value"], found["slope"] = model.gradient("energy")[0], model.gradient("energy")[1]["nu"]
with pytest.raises(sd.PathError):
    model.gradient("energy", {"rate": [1e4]})
if WORLD.size > 1:
    with pytest.raises(ValueError, match=r"values\['nu'\]"):
        model({"nu": 0.5 + WORLD.rank})
    with pytest.raises(ValueError, match="must be one of"):
        model({"nu" * (1 + WORLD.rank): 0.5})
    with pytest.raises(ValueError, match="cannot split its mesh"):
        sd.Model(heat, sd.PeriodicBox(8), paths=1, ranks_per_path=2, **RUN)
assert model.gradient("energy")[1]["nu"] == pytest.approx(found["slope"], rel=1e-12)

for array in found.values():
    np.testing.assert_array_equal(array, WORLD.bcast(array))
if WORLD.rank == 0:
    np.savez(sys.argv[1], **found)
