"""Burgers' equation past its shock, with and without limiters.

du = (u_xx / 8 - (u^2 / 2)_x) dt + u_x dW / 2
"""

from matplotlib.figure import Figure
from ufl import sin

import stochdg as sd

burgers = sd.Equation(
    initial=lambda s: sin(s.x[0]),
    diffusion=1 / 8,
    flux=lambda s: s.u**2 / 2,
    noise=lambda s: s.grad_u[0] / 2,
)
axes = Figure(layout="constrained").add_subplot()
for label, limiter in {"no limiter": None, "limited": [sd.TVBLimiter(M=1), sd.BoundsLimiter(-1, 1)]}.items():
    path = sd.solve(burgers, sd.PeriodicBox(80), 2, T=1.5, steps=3000, seed=2, limiter=limiter, ranks_per_path=1)
    path.plot("results/shock_limiters.png", ax=axes, label=label)
    sd.print_once(f"{label}: the largest |u| is {abs(path.on_grid(2000)[1]).max():.4f}")
