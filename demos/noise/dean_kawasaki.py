"""The density of N Brownian particles: the Dean-Kawasaki equation. The mesh cuts off its white noise.

    d rho = laplace rho dt / 2 + div(sqrt(rho / N) dW)

The variance of a smooth observable is that of the particles themselves, as long as each cell holds many.
"""

import sys

import numpy as np
from ufl import cos, dx, max_value, pi, sqrt

import stochdg as sd

N = 20_000
particles = sd.Equation(
    initial=lambda s: (1 + 0.8 * cos(2 * s.x[0])) / (2 * pi),
    diffusion=0.5,
    noise=sd.Noise(lambda s: sqrt(max_value(s.u, 0) / N), sd.WhiteNoise(), conservative=True),
)
COSINE = {"cosine": lambda s: s.u * cos(s.x[0]) * dx}


def variance_of_particles(t):
    """Of the mean of cos(x) over independent particles whose starts are fixed."""
    return (0.5 + 0.2 * np.exp(-2 * t) - 0.7 * np.exp(-t)) / N


if __name__ == "__main__":
    cells, steps, paths = (8, 8, 4) if "--small" in sys.argv else (32, 512, 2000)
    line, end = sd.PeriodicBox(cells), steps / 1024
    sd.solve(particles, line, 1, end, steps, seed=1, save_at=[0]).snapshots.plot("results/dean_kawasaki.png")
    stats = sd.ensemble(particles, line, 1, end, steps, paths, seed=1, observables=COSINE)
    sd.print_once(
        f"variance {stats.observables['cosine'].var():.3e}, of the particles {variance_of_particles(end):.3e}"
    )
