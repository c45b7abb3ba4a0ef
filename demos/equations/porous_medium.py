"""Water from a leaking pipe wets dry soil of measured permeability, with random uptake.

    du = (div(K(x) u^2 grad u) + (K(x) u^3 / 2)_y) dt + u (1 - u) dW

u is the saturation, and W is a Matern field. The diffusion vanishes where the soil is dry.
"""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI
from ufl import dx

import stochdg as sd

# Each rank runs whole paths, so each needs the whole mesh.
mesh = sd.MeshFile(Path(__file__).parents[1] / "meshes" / "soil.msh").mesh(MPI.COMM_SELF)

import firedrake as fd  # noqa: E402 (after stochdg, which keeps this program's flags from PETSc)

permeability = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
x, y = mesh.coordinates.dat.data_ro.T
permeability.dat.data[:] = 0.3 * np.exp(np.sin(9 * y + 2 * x))  # in place of a measurement

soil = sd.Equation(
    initial=0.0,
    diffusion=lambda s: permeability * s.u**2,
    flux=lambda s: [0, -permeability * s.u**3 / 2],
    noise=sd.Noise(lambda s: s.u * (1 - s.u), sd.MaternWiener(length=0.3, smoothness=2.5)),
    boundary={"pipe": sd.Dirichlet(1.0), "bottom": sd.Outflow(), "all": sd.Wall()},
)
steps, paths = (3, 2) if "--small" in sys.argv else (200, 16)
stats = sd.ensemble(
    soil,
    mesh,
    T=0.005 * steps,
    steps=steps,
    paths=paths,
    seed=1,
    limiter=sd.BoundsLimiter(0, 1),
    observables={"water": lambda s: s.u * dx},
)
stats.plot("results/porous_medium_mean.png", cmap="Blues")
stats.plot("results/porous_medium_variance.png", quantity="variance", cmap="magma")
sd.print_once(stats)
