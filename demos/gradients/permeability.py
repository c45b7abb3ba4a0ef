"""The permeability of the ground between two ponds, recovered from noisy records of the water table.

    du = div(exp(theta) grad u) dt + dW / 50

The ponds rise and fall, rain is the noise, and 40 sensors record u. The fit is the most probable theta under a
Gaussian prior: theta = L z at the nodes, where L L' is the prior's covariance and z is standard normal.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.optimize import minimize
from ufl import exp, sin

import stochdg as sd

# Each rank runs whole paths, so each needs the whole mesh.
mesh = sd.MeshFile(Path(__file__).parents[1] / "meshes" / "ponds.msh").mesh(MPI.COMM_SELF)

import firedrake as fd  # noqa: E402 (after stochdg, which keeps this program's flags from PETSc)

paths, iterations = (2, 12) if "--small" in sys.argv else (8, 80)
theta, (x, y) = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), mesh.coordinates.dat.data_ro.T
truth = 1.5 * np.exp(-((x - 0.1) ** 2 + (y - 0.25) ** 2) / 0.08) - 1.5 * np.exp(
    -((x + 0.2) ** 2 + (y + 0.2) ** 2) / 0.08
)
ponds = {"polluted": sd.Dirichlet(lambda s: sin(9 * s.t)), "clean": sd.Dirichlet(lambda s: sin(4 * s.t))}
rain = sd.Noise(0.02, sd.MaternWiener(length=0.5, smoothness=2.5))
ground = sd.Equation(0.0, exp(theta), noise=rain, boundary=ponds | {"all": sd.Wall()})
sensors, sigma = np.array([(a, b) for a in np.linspace(-0.9, 0.9, 10) for b in (-0.42, -0.18, 0.18, 0.42)]), 0.01
run = {"T": 1, "steps": 100, "save_at": np.arange(1, 21) / 20, "samples": {"u": lambda s: s.u}, "sample_at": sensors}

# The data come from a higher degree than the fit's, and from other rain.
theta.dat.data[:] = truth
hidden = sd.ensemble(ground, mesh, degree=2, paths=1, seed=2, **run).samples["u"][0]
data = np.random.default_rng(1).normal(hidden, sigma)
model = sd.Model(ground, mesh, paths=paths, seed=1, inputs={"theta": theta}, **run)
covariance = np.exp(-((x - x[:, None]) ** 2 + (y - y[:, None]) ** 2) / (2 * 0.25**2)) / 2
L = np.linalg.cholesky(covariance + 1e-8 * np.eye(len(x)))


def cost_and_slope(z):
    """Minus the logarithm of the posterior density, times sigma^2 so that SciPy's first step is small."""
    outputs, pull_back = model.vjp({"theta": L @ z})
    misfit = outputs["u"].mean(axis=0) - data
    slope = pull_back({"u": misfit[None] / paths})["theta"]
    return ((misfit**2).sum() + sigma**2 * z @ z) / 2, L.T @ slope + sigma**2 * z


fit = L @ minimize(cost_and_slope, np.zeros(len(x)), jac=True, method="L-BFGS-B", options={"maxiter": iterations}).x
error = np.linalg.norm(fit - truth) / np.linalg.norm(truth)
sd.print_once(f"theta has {len(x)} values, and the fit's relative error is {error:.2f}")
assert error < 0.5

figure, triangles = Figure(figsize=(8, 2.3), layout="constrained"), mesh.coordinates.cell_node_map().values
for axes, values, title in zip(
    figure.subplots(1, 2), (truth, fit), ("true theta, and the sensors", "the fit"), strict=True
):
    colours = axes.tripcolor(x, y, triangles, values, shading="gouraud", cmap="RdBu_r", vmin=-1.6, vmax=1.6)
    axes.triplot(x, y, triangles, color="k", linewidth=0.15)
    axes.set(title=title, aspect="equal", xticks=[], yticks=[])
figure.axes[0].plot(*sensors.T, "k.")
figure.colorbar(colours, ax=figure.axes, shrink=0.8)
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/permeability.png")
