"""Stochastic Allen-Cahn: four bubbles that merge, and phases that separate from a random start.

du = (laplace u + (u - u^3) / epsilon^2) dt + b u dW / epsilon^2
"""

import math
import sys

from ufl import tanh

import stochdg as sd


def allen_cahn(initial, epsilon, b):
    return sd.Equation(
        initial=initial,
        diffusion=1.0,
        source=lambda s: (s.u - s.u**3) / epsilon**2,
        noise=lambda s: b * s.u / epsilon**2,
    )


def bubbles(s):
    centres = [(0.3, 0), (-0.3, 0), (0, 0.3), (0, -0.3)]
    return -math.prod(tanh(((s.x[0] - x) ** 2 + (s.x[1] - y) ** 2 - 0.04) / 0.02) for x, y in centres)


cells, paths = (16, 2) if "--small" in sys.argv else (100, 16)
colours = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}

box = sd.PeriodicBox(cells, dim=2, bounds=(-1, 1))
stats = sd.ensemble(
    allen_cahn(bubbles, 0.02, 0.01), box, T=0.05, steps=1000, paths=paths, seed=1, save_at=[0, 0.007, 0.025]
)
stats.snapshots.plot("results/allen_cahn_bubbles.png", **colours)

# The same start on every path; per_path=True would draw one for each.
grains = sd.RandomField("uniform")
separation = allen_cahn(lambda s: 0.1 * grains(s), 0.01, 0.001)
box = sd.PeriodicBox(cells, dim=2, bounds=(0, 1))
path = sd.solve(separation, box, T=0.005, steps=500, seed=1, save_at=[0.0003, 0.001, 0.002])
path.snapshots.plot("results/allen_cahn_separation.png", **colours)
sd.print_once(stats)
