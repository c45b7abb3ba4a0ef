"""Noise sets off the vortex street behind a cylinder, at Re = 100.

    du = (Δu / 100 - div(u u') - grad p) dt + g dW,    div u = 0

The channel's sides are free of friction. g pushes sideways, just behind the cylinder.
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure
from mpi4py import MPI
from ufl import exp, outer

import stochdg as sd

degree, T, steps = (1, 0.4, 50) if "--small" in sys.argv else (2, 50, 12_500)
sides = {"inlet": sd.Dirichlet([1, 0]), "cylinder": sd.Dirichlet([0, 0]), "outlet": sd.Outflow(), "all": sd.Wall()}
velocity = sd.Equation(
    initial=[1, 0],
    diffusion=0.01,
    flux=lambda s: outer(s.u, s.u),
    noise=lambda s: [0, 0.05 * exp(-((s.x[0] - 1.5) ** 2) - s.x[1] ** 2)],
    boundary=sides,
)
flow = sd.System({"u": velocity, "p": sd.Incompressible("u")})
probe = {"sideways": lambda s: s.at(s.u[1], (4, 0))}
asked = {"observables": probe, "fields": {"vorticity": lambda s: s.grad_u[1, 0] - s.grad_u[0, 1]}}
mesh, times = sd.MeshFile(Path(__file__).parents[1] / "meshes" / "cylinder.msh"), [T * i / 250 for i in range(1, 251)]
path = sd.solve(flow, mesh, degree, T, steps, seed=1, save_at=times, snapshots=False, **asked)
sd.print_once(f"the sideways speed in the wake reaches {abs(path.observables['sideways']).max():.3f}")

top, bottom = (figure := Figure(figsize=(8, 4.6), layout="constrained")).subplots(2, 1, height_ratios=(5, 3))
path["vorticity"].plot(ax=top, cmap="RdBu_r", vmin=-3, vmax=3)
bottom.plot(path.times, path.observables["sideways"])
bottom.set(xlabel="t", ylabel="v at (4, 0)")
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/cylinder.png")
