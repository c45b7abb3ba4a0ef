"""A dye in a disc that turns at a random speed: Stratonovich transport noise on a Gmsh mesh.

    du = (laplace u / 2000 - div(b u)) dt - 0.4 b . grad u o dW,    b = (-y, x)

Each path keeps its blob, at the angle t + 0.4 W. Their mean smears out along the circle.
"""

import sys
from pathlib import Path

from ufl import as_vector, dot, dx, exp

import stochdg as sd


def velocity(s):
    return as_vector([-s.x[1], s.x[0]])


dye = sd.Equation(
    initial=lambda s: exp(-30 * ((s.x[0] - 0.5) ** 2 + s.x[1] ** 2)),
    diffusion=5e-4,
    flux=lambda s: velocity(s) * s.u,
    noise=lambda s: -0.4 * dot(velocity(s), s.grad_u),
    boundary={"rim": sd.Wall()},
    calculus="stratonovich",
)
disc = sd.MeshFile(Path(__file__).parents[1] / "meshes" / "disc.msh")
steps, paths = (20, 3) if "--small" in sys.argv else (1500, 64)
run = {"degree": 2, "T": 0.002 * steps, "steps": steps, "seed": 1, "scheme": "order-one"}
times = [0.002 * steps * share for share in (0, 1 / 3, 2 / 3)]

sd.solve(dye, disc, save_at=times, **run).snapshots.plot("results/rotating_flow_path.png")
stats = sd.ensemble(dye, disc, paths=paths, save_at=times, observables={"mass": lambda s: s.u * dx}, **run)
stats.snapshots[1:].plot("results/rotating_flow_mean.png")
sd.print_once(stats)
