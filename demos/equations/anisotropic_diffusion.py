"""Nonlinear anisotropic diffusion: heat runs along wavy fibres, and faster where it is hot.

du = div(A(x, u) grad u) dt + u dW / 2,    A = I / 50 + (1 + u^2) b b',    b along the fibres
"""

import sys

from ufl import Identity, as_vector, cos, exp, outer, pi, sqrt

import stochdg as sd


def conductivity(s):
    fibre = as_vector([1, cos(s.x[0])]) / sqrt(1 + cos(s.x[0]) ** 2)
    return Identity(2) / 50 + (1 + s.u**2) * outer(fibre, fibre)


heat = sd.Equation(
    initial=lambda s: 3 * exp(-4 * ((s.x[0] - pi) ** 2 + (s.x[1] - pi) ** 2)),
    diffusion=conductivity,
    noise=lambda s: s.u / 2,
)
cells, steps, paths = (6, 4, 3) if "--small" in sys.argv else (32, 50, 16)
stats = sd.ensemble(heat, sd.PeriodicBox(cells, dim=2), degree=2, T=1, steps=steps, paths=paths, seed=1)
stats.plot("results/anisotropic_diffusion.png", cmap="inferno")
sd.print_once(stats)
