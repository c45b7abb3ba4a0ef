"""2D stochastic Burgers: one path, and the mean of many.

du = (laplace u - (u^2 / 2)_x - (u^2 / 2)_y) dt + (u_x + u_y) dW,    u(x, y, 0) = sin(x + y)
"""

import sys

from ufl import as_vector, dx, sin

import stochdg as sd

burgers = sd.Equation(
    initial=lambda s: sin(s.x[0] + s.x[1]),
    diffusion=1.0,
    flux=lambda s: as_vector([s.u**2 / 2, s.u**2 / 2]),
    noise=lambda s: s.grad_u[0] + s.grad_u[1],
)
cells, paths = (6, 8) if "--small" in sys.argv else (40, 1000)
box = sd.PeriodicBox(cells, dim=2)

path = sd.solve(burgers, box, degree=1, T=0.45, steps=450, seed=1, save_at=[0, 0.15, 0.3])
path.snapshots.plot("results/burgers_2d_path.png")

energy = {"energy": lambda s: s.u**2 * dx}
stats = sd.ensemble(burgers, box, degree=1, T=0.2, steps=200, paths=paths, seed=1, observables=energy)
stats.plot("results/burgers_2d_mean.png")
sd.print_once(stats)
