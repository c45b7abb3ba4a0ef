"""A pulse of tracer crosses a random aquifer.

    0 = div(K grad p),    d(0.3 c) = div(0.002 grad c - c q) dt,    q = -K grad p

K is lognormal. s.flux("p") is the scheme's own q, and s.outflow its own flux through a side, so the balance closes.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from ufl import conditional, dx, exp

import stochdg as sd

cells, steps, paths = (8, 2000, 4) if "--small" in sys.argv else (20, 3200, 32)
rock = sd.RandomField(sd.FourierWiener(sd.MaternSpectrum(length=0.2), 12), per_path=True)
heads = {"left": sd.Dirichlet(1.0), "right": sd.Dirichlet(0.0)}
sides = {"left": sd.Inflow(lambda s: conditional(s.t < 0.1, 1, 0)), "right": sd.Outflow(), "all": sd.Wall()}
tracer = sd.Equation(0.0, 0.002, lambda s: s.c * s.flux("p"), storage=lambda s: 0.3 * s.c, boundary=sides)
aquifer = sd.System({"p": sd.Constraint(lambda s: exp(rock(s) / 2), boundary=heads), "c": tracer})
asked = {
    "stored": lambda s: 0.3 * s.c * dx,
    "in": lambda s: -s.outflow("left", "c"),
    "out": lambda s: s.outflow("right", "c"),
}
box = sd.Box(cells, 2, (0, 1))
result = sd.ensemble(aquifer, box, 1, 0.8, steps, paths, seed=1, observables=asked, save_at="all", snapshots=False)

# Convection is explicit, so each step takes the flux at its start.
stored, entering, leaving = result.observables.values()
gap = abs(np.diff(stored) - np.diff(result.times) * (entering - leaving)[:, :-1]).sum(axis=1) / stored.max(axis=1)
sd.print_once(f"the mean path has {stored[:, -1].mean():.4f} left; the balance closes to 1e-10: {gap.max() < 1e-10}")
assert gap.max() < 1e-10

left, right = (figure := Figure(figsize=(8, 3.4), layout="constrained")).subplots(1, 2)
sd.solve(aquifer, box, 1, 0.2, steps // 4, seed=1)["c"].plot(ax=left, cmap="Blues")
right.plot(result.times, leaving.T, color="C0", linewidth=0.4)
right.plot(result.times, leaving.mean(axis=0), "k", label="mean")
right.set(xlabel="t", ylabel="outflow of tracer", title="breakthrough curves")
right.legend()
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/plume.png")
