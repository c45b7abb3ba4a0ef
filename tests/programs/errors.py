"""Errors under MPI. Usage: errors.py everywhere | split-mesh"""

import sys

import pytest
from mpi4py import MPI
from support import mesh_file
from ufl import conditional, sqrt

import stochdg as sd
from stochdg._studies.sampling.task import Sampling

WORLD, BOX = MPI.COMM_WORLD, sd.PeriodicBox(12)


def on_rank_one(value):
    if WORLD.rank == 1:
        raise LookupError("only rank 1 has this trouble")
    return value


def in_one_corner(value):
    return lambda s: conditional(s.x[0] < 0.5, value, 1)


if sys.argv[1] == "everywhere":
    refusals = {
        "positive semidefinite": lambda: sd.solve(sd.Equation(0, in_one_corner(-1)), BOX, T=1, steps=1),
        "initial is NaN": lambda: sd.solve(sd.Equation(lambda s: sqrt(s.x[0] - 0.5)), BOX, T=1, steps=1),
        "blew up": lambda: sd.solve(sd.Equation(0, source=in_one_corner(1e90)), BOX, T=1, steps=1),
        "unknown boundary tag": lambda: sd.solve(
            sd.Equation(0, boundary={9: sd.Wall()}), mesh_file("square_tri"), T=1, steps=1
        ),
        "does not exist": lambda: mesh_file("missing"),
        "seed differs": lambda: sd.ensemble(sd.Equation(0), BOX, T=1, steps=1, paths=4, seed=WORLD.rank),
        "cannot be split": lambda: sd.solve(sd.Equation(0), sd.Box(1), T=1, steps=1),
        "cannot use": lambda: sd.solve(sd.Equation(0), BOX, T=1, steps=1, output=__file__),
        "only rank 1": lambda: sd.ensemble(sd.Equation(lambda s: on_rank_one(0)), BOX, T=1, steps=1, paths=4),
    }
    nu = sd.Parameter([1, 1, 1, 1])
    stepper = sd.Stepper(sd.Equation(0, nu), BOX, paths=4)
    refusals |= {
        "parents differs": lambda: stepper.resample([WORLD.rank] * 4),
        "values differs": lambda: setattr(stepper, "values", WORLD.rank),
        "steps differs": lambda: stepper.advance(0.1, steps=1 + WORLD.rank),
        "rank 1 has": lambda: stepper.measure(lambda s: on_rank_one(s.t)),
        "cannot write": lambda: stepper.save(f"{__file__}/state.h5"),
        "on path 3": lambda: (setattr(nu, "values", [1, 1, 1, -1]), stepper.advance(0.1)),
        "Parameter differs": lambda: (setattr(nu, "values", [WORLD.rank] * 4), stepper.advance(0.1)),
    }
    for message, call in refusals.items():
        with pytest.raises(Exception, match=message):
            call()
    record = Sampling.record
    Sampling.record = lambda *arguments: on_rank_one(record)(*arguments)
    with pytest.raises(LookupError, match="only rank 1"):
        sd.ensemble(sd.Equation(0), BOX, T=1, steps=1, paths=4)
    print("caught them all", flush=True)
else:
    sd.solve(sd.Equation(0, lambda s: on_rank_one(1)), BOX, T=1, steps=1)
