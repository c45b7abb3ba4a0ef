"""A step too long for an explicit reaction: the paper's scheme overflows, the implicit and tamed ones do not.

du = (u_xx + 10 (u - u^3)) dt + u dW / 2,    u(x, 0) = 3 sin x
"""

import warnings

from matplotlib.figure import Figure
from ufl import sin

import stochdg as sd

reaction = sd.Equation(
    initial=lambda s: 3 * sin(s.x[0]),
    diffusion=1.0,
    source=lambda s: 10 * (s.u - s.u**3),
    noise=lambda s: s.u / 2,
)
axes = Figure(layout="constrained").add_subplot()
for scheme in ["imex-euler", "tamed-euler", "implicit-euler"]:
    try:
        with warnings.catch_warnings(action="ignore", category=sd.StabilityWarning):
            path = sd.solve(reaction, sd.PeriodicBox(48), 2, T=1, steps=20, seed=1, scheme=scheme)
    except sd.PathError as error:
        sd.print_once(f"{scheme}: {error}")
    else:
        path.plot("results/stiff_reaction.png", ax=axes, label=scheme)
        sd.print_once(f"{scheme}: the largest |u| at T is {abs(path.on_grid(200)[1]).max():.3f}")
