"""A day of unsteady rain on sand that lies over loam, by Richards' equation.

    d theta = (K H_z)_z dt,    with theta and K functions of the pressure head H - z

The soils follow van Genuchten and Mualem with n = 2, in cm and hours. The logarithm of the rain is a Scalar with its
own SDE. The water content theta jumps between the layers, and is flat where water perches on the loam.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from ufl import conditional, exp, max_value

import stochdg as sd


def soil(s):
    sand, loam = (0.1, 0.37, 0.034, 33), (0.08, 0.43, 0.02, 0.1)
    dry, wet, alpha, fastest = (conditional(s.x[0] > 50, a, b) for a, b in zip(sand, loam, strict=True))
    suction = alpha * max_value(s.x[0] - s.H, 0)
    share = (1 + suction**2) ** -0.5
    return {"theta": dry + (wet - dry) * share, "K": fastest * share**0.5 * (1 - suction * share) ** 2}


cells, steps, paths = (20, 48, 2) if "--small" in sys.argv else (80, 480, 32)
sides = {"right": sd.Neumann(lambda s: 0.5 * exp(s.rain)), "left": sd.Dirichlet(-200.0)}
water = sd.Equation(-200.0, lambda s: soil(s)["K"], storage=lambda s: soil(s)["theta"], boundary=sides)
column = sd.System({"H": water, "rain": sd.Scalar(0.0, lambda s: -s.rain / 2, 0.3)})
asked = {"samples": {"theta": lambda s: soil(s)["theta"]}, "sample_at": 200, "save_at": [3, 10]}
result = sd.ensemble(column, sd.Box(cells, bounds=(0, 100)), 1, 24, steps, paths, seed=1, **asked)
theta, z = result.samples["theta"], np.arange(0.25, 100, 0.5)
sd.print_once(f"after a day the soil holds {100 * theta[:, -1].mean():.2f} cm of water")

axes = (figure := Figure(figsize=(7, 4), layout="constrained")).add_subplot(xlabel="water content", ylabel="z in cm")
for time, profiles in zip(result.times, theta.swapaxes(0, 1), strict=True):
    axes.fill_betweenx(z, *np.quantile(profiles, [0.1, 0.9], axis=0), alpha=0.3)
    axes.plot(np.median(profiles, axis=0), z, label=f"{time:g} h, with 80 % of the paths")
axes.legend(loc="lower right")
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/infiltration.png")
