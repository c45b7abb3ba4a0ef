"""The most likely way in which weak noise flips a bistable field from -1 to 1.

    du = (u_xx + u - u^3) dt + dW between walls, with white noise

Increments dW have the density exp(-action), where action = sum dW^2 / (2 k). So the most likely path has the least
action among those that arrive. Freidlin and Wentzell's theory says that this is twice the barrier of the energy.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.optimize import minimize
from ufl import dx

import stochdg as sd

(cells, steps), T, length = (8, 400) if "--small" in sys.argv else (24, 2000), 20, 4.5
bistable = sd.Equation(-1.0, 1.0, source=lambda s: s.u - s.u**3, noise=sd.Noise(1.0, sd.WhiteNoise()))
observables = {
    "miss": lambda s: (s.u - 1) ** 2 * dx,
    "energy": lambda s: (s.grad_u[0] ** 2 / 2 + (1 - s.u**2) ** 2 / 4) * dx,
}
run = {
    "observables": observables,
    "samples": {"u": lambda s: s.u},
    "sample_at": 90,
    "save_at": np.arange(101) * T / 100,
}
box, k = sd.Box(cells, bounds=(0, length)), T / steps
model = sd.Model(bistable, box, T=T, steps=steps, paths=1, inputs={"dW": "increments"}, seed=1, **run)
shape = model.values["dW"].shape


def cost_and_slope(normals):
    """The action, and a penalty for not arriving. The unknowns are dW / sqrt(k), which are standard normal."""
    miss, slopes = model.gradient("miss", {"dW": k**0.5 * normals.reshape(shape)})
    return normals @ normals / 2 + 5 * miss, normals + 5 * k**0.5 * slopes["dW"].ravel()


# Any path that arrives will do for a start: here, a steady push on the first modes, which lie at the left wall.
start = np.zeros(shape)
start[..., : cells // 2] = 1.5 * (k / cells) ** 0.5
best = minimize(cost_and_slope, start.ravel(), jac=True, method="L-BFGS-B", options={"ftol": 1e-12, "maxiter": 1500}).x
path = model({"dW": k**0.5 * best.reshape(shape)})
action, barrier = best @ best / 2, path["energy"].max()
sd.print_once(f"the action is {action:.2f}, and twice the barrier is {2 * barrier:.2f}")
assert abs(action / (2 * barrier) - 1) < 0.1

left, right = (figure := Figure(figsize=(8, 3.4), layout="constrained")).subplots(1, 2)
style = {"origin": "lower", "aspect": "auto", "cmap": "RdBu_r", "vmin": -1, "vmax": 1}
figure.colorbar(left.imshow(path["u"][0], extent=(0, length, 0, T), **style))
left.set(xlabel="x", ylabel="t", title="a front is born at a wall, and crosses")
right.plot(
    k * np.arange(1, steps + 1), np.cumsum((best.reshape(steps, -1) ** 2).sum(axis=1)) / 2, label="action so far"
)
right.plot(model.times, 2 * path["energy"][0], "--", label="twice the energy")
right.set(xlabel="t")
right.legend()
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/rare_path.png")
