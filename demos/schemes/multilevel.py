"""Multilevel Monte Carlo for an expected energy that is known exactly.

du = u_xx dt + u dW / 2,    u(x, 0) = sin x,    E |u(T)|^2 = pi exp(-7 T / 4)
"""

import math
import sys
from pathlib import Path

from matplotlib.figure import Figure
from mpi4py import MPI
from ufl import dx, sin

import stochdg as sd

heat = sd.Equation(initial=lambda s: sin(s.x[0]), diffusion=1.0, noise=lambda s: s.u / 2)
error = 0.05 if "--small" in sys.argv else 0.002
result = sd.multilevel(heat, sd.PeriodicBox(4), lambda s: s.u**2 * dx, rms_error=error, T=0.5, steps=2, seed=1)
sd.print_once(f"{result}\nThe exact value is {math.pi * math.exp(-7 / 8):.6g}.")

axes = (figure := Figure(figsize=(7, 4), layout="constrained")).add_subplot(xlabel="level", yscale="log")
axes.plot([level.paths for level in result.levels], "o-", label="paths")
axes.plot([level.variance for level in result.levels], "s-", label="variance of the correction")
axes.set_xticks(range(len(result.levels)))
axes.legend()
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/multilevel.png")
