"""A force that turns a noisy Burgers shock into a standing wave, found with SciPy.

    du = (u_xx / 10 - u u_x + f(t, x)) dt + 0.2 dW

The force is a table of 21 times by 25 places. It makes the mean of this cost least:
the integral over space and time of (u - target)^2 + f^2 / 50.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.optimize import minimize
from ufl import cos, dx, sin

import stochdg as sd

paths, iterations = (16, 8) if "--small" in sys.argv else (256, 60)
times, places = np.linspace(0, 2, 21), np.linspace(0, 2 * np.pi, 25)
force = sd.Table(np.zeros((21, 25)), times, places)
burgers = sd.Equation(
    initial=lambda s: sin(s.x[0]),
    diffusion=0.1,
    flux=lambda s: s.u**2 / 2,
    source=lambda s: force(s.t, s.x[0]),
    noise=sd.Noise(0.2, sd.FourierWiener(sd.GaussianSpectrum(length=1.0), 4)),
)
cost = {"cost": lambda s: s.time_integral(((s.u - cos(2 * s.x[0]) / 2) ** 2 + force(s.t, s.x[0]) ** 2 / 50) * dx)}
run = {"degree": 2, "T": 2, "steps": 400, "paths": paths, "seed": 1, "samples": {"u": lambda s: s.u}, "sample_at": 96}
model = sd.Model(burgers, sd.PeriodicBox(48), inputs={"f": force}, observables=cost, **run)


def cost_and_slope(f):
    value, slopes = model.gradient("cost", {"f": f.reshape(21, 25)})
    return value, slopes["f"].ravel()


best = minimize(cost_and_slope, np.zeros(21 * 25), jac=True, method="L-BFGS-B", options={"maxiter": iterations})
f = best.x.reshape(21, 25)
# The force is judged on paths that the optimiser has not seen.
free, forced = model(seed=2), model({"f": f}, seed=2)
sd.print_once(f"on new paths the cost falls from {free['cost'].mean():.2f} to {forced['cost'].mean():.2f}")
assert forced["cost"].mean() < free["cost"].mean() / 4

left, right = (figure := Figure(figsize=(8, 3.4), layout="constrained")).subplots(1, 2)
x = (np.arange(96) + 0.5) * 2 * np.pi / 96
for outputs, label in [(free, "no force"), (forced, "with the force")]:
    left.fill_between(x, *np.quantile(outputs["u"][:, -1], [0.05, 0.95], axis=0), alpha=0.4, label=label)
left.plot(x, np.cos(2 * x) / 2, "k", linewidth=1, label="target")
left.set(xlabel="x", ylabel="u", title="90 % of the paths at T")
left.legend(fontsize="small")
figure.colorbar(right.pcolormesh(places, times, f, shading="gouraud", cmap="RdBu_r", vmin=-4, vmax=4))
right.set(xlabel="x", ylabel="t", title="the force")
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/control.png")
