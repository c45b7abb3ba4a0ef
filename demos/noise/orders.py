"""Strong and weak orders in time of the stochastic Allen-Cahn equation, against a fine reference.

    du = (u_xx / 10 + u - u^3) dt + u dW / 2

Euler's scheme has the strong order 1/2 and the weak order 1. The tables are written for LaTeX too.
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure
from mpi4py import MPI
from ufl import dx, sin

import stochdg as sd

paths, finest = (100, 512) if "--small" in sys.argv else (100_000, 2048)
equation = sd.Equation(lambda s: sin(s.x[0]) / 2, 0.1, source=lambda s: s.u - s.u**3, noise=lambda s: s.u / 2)
study = sd.convergence(
    equation,
    sd.PeriodicBox(16),
    degree=2,
    T=1,
    steps=[8, 16, 32, 64, finest],
    paths=paths,
    reference="finest",
    observables={"energy": lambda s: s.u**2 * dx},
    seed=1,
)
weak = study.weak("energy")
sd.print_once(study.table(moments=[2]), weak, sep="\n\n")

left, right = (figure := Figure(figsize=(8, 3.6), layout="constrained")).subplots(1, 2)
study.plot(moments=[2], slopes=[0.5], ax=left)
weak.plot(ax=right)
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    study.to_latex("results/strong.tex", moments=[2])
    weak.to_latex("results/weak.tex")
    figure.savefig("results/orders.png")
