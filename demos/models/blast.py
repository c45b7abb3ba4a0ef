"""Sedov's blast wave from four charges, in spherical coordinates.

Euler's equations for the density, momentum and energy of a cold gas, with gamma = 1.4. The shock's radius is
1.033 (E t^2)^(1/5), and the density behind it is six times that ahead. The limiter keeps the pressure positive.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from ufl import conditional, pi

import stochdg as sd


def pressure(s):
    return 0.4 * (s.E - s.m**2 / s.rho / 2)


cells, steps = (40, 7000) if "--small" in sys.argv else (240, 45_000)
charge, core, walls = sd.Parameter(np.geomspace(0.2, 1, 4)), 0.06, {"all": sd.Wall()}
initial = lambda s: 1e-8 + conditional(s.x[0] < core, charge(s) / (4 / 3 * pi * core**3), 0)  # noqa: E731
gas = {
    "rho": sd.Equation(1.0, flux=lambda s: s.m, boundary=walls),
    # The divergence of the flux has a part 2 p / r that the pressure's gradient has not.
    "m": sd.Equation(
        0.0, flux=lambda s: s.m**2 / s.rho + pressure(s), source=lambda s: 2 * pressure(s) / s.x[0], boundary=walls
    ),
    "E": sd.Equation(initial, flux=lambda s: (s.E + pressure(s)) * s.m / s.rho, boundary=walls),
}
ball, limiter = (
    sd.Box(cells, bounds=(0, 1.2), coordinates="spherical"),
    sd.ShockLimiter(positive=lambda s: [s.rho, pressure(s)]),
)
asked = {"scheme": "runge-kutta", "limiter": limiter, "samples": {"rho": lambda s: s.rho}, "sample_at": 1200}
density = sd.ensemble(sd.System(gas), ball, 1, 1, steps, 4, **asked).samples["rho"][:, -1]

r, exact = np.arange(0.0005, 1.2, 0.001), 1.033 * charge.values**0.2
found = [r[one > 1.5].max() for one in density]
sd.print_once(f"the shocks are at {np.round(found, 2)}, and Sedov's at {exact.round(2)}")
assert abs(found - exact).max() < 3 * 1.2 / cells

axes = (figure := Figure(figsize=(7, 4), layout="constrained")).add_subplot(xlabel="r", ylabel="density")
axes.plot(r, density.T, label=[f"E = {one:.2f}" for one in charge.values])
axes.vlines(exact, 0, 6, "k", linewidth=0.7, label="Sedov's shocks")
axes.legend(loc="upper left")
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/blast.png")
