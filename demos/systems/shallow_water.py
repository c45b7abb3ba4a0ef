"""A drop in a round basin whose wall reflects the waves: shallow water with transport noise, on a Gmsh mesh.

    dh = -div q dt - b . grad h o dW
    dq = -div(q q' / h + g h^2 I / 2) dt - (b . grad q - q . grad b) o dW,    b = 0.5 (-y, x)

The noise turns the whole flow by the angle W / 2.
"""

import sys
from pathlib import Path

from ufl import Identity, as_vector, dot, dx, exp, outer

import stochdg as sd

GRAVITY = 1.0


def turned(vector):
    return 0.5 * as_vector([-vector[1], vector[0]])


basin = sd.System(
    {
        "h": sd.Equation(
            initial=lambda s: 1 + 0.2 * exp(-30 * ((s.x[0] - 0.4) ** 2 + s.x[1] ** 2)),
            flux=lambda s: s.q,
            boundary={"rim": sd.Wall()},
        ),
        "q": sd.Equation(
            initial=[0.0, 0.0],
            flux=lambda s: outer(s.q, s.q) / s.h + GRAVITY * s.h**2 / 2 * Identity(2),
            boundary={"rim": sd.Wall()},
        ),
    },
    noise=sd.Noise(lambda s: {"h": -dot(s.grad_h, turned(s.x)), "q": turned(s.q) - dot(s.grad_q, turned(s.x))}),
    calculus="stratonovich",
)
disc = sd.MeshFile(Path(__file__).parents[1] / "meshes" / "disc.msh")

if __name__ == "__main__":
    degree, steps = (1, 4) if "--small" in sys.argv else (2, 4096)
    end, water = steps / 4096, {"water": lambda s: s.h * dx}
    path = sd.solve(
        basin, disc, degree, end, steps, seed=1, save_at=[end / 4, end / 2], observables=water, scheme="order-one"
    )
    path["h"].snapshots.plot("results/shallow_water.png")
    sd.print_once(path)
