"""A soliton of the Korteweg-de Vries equation, shaken by transport noise.

    du = -(6 u u_x + u_xxx) dt + 0.5 u_x o dW

Each path keeps the soliton's shape, at x = t - W / 2, so their mean spreads and sinks.
"""

import sys

from ufl import cosh

import stochdg as sd


def soliton(s):
    return 0.5 / cosh((s.x[0] - s.t + 0.5 * s.W) / 2) ** 2


kdv = sd.Equation(
    initial=soliton,
    flux=lambda s: 3 * s.u**2,
    dispersion=1.0,
    noise=lambda s: 0.5 * s.grad_u[0],
    calculus="stratonovich",
)

if __name__ == "__main__":
    cells, steps, paths = (30, 16, 3) if "--small" in sys.argv else (120, 4096, 128)
    line, run = sd.PeriodicBox(cells, bounds=(-25, 35)), {"T": steps / 512, "seed": 1, "scheme": "order-one"}
    stats = sd.ensemble(kdv, line, 2, steps=steps, paths=paths, save_at=[0, steps / 1024], **run)
    stats.snapshots.plot("results/kdv.png")
    sd.print_once(
        sd.convergence(kdv, line, 2, steps=[steps // 4, steps // 2, steps], paths=paths, exact=soliton, **run)
    )
