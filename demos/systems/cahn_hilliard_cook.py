"""A mixture that thermal noise makes separate: the Cahn-Hilliard-Cook equation. Every path keeps its mass.

    dc = laplace mu dt + div(sqrt(2 kT) dW),    mu = c^3 - c - eps laplace c,    W white in space

c^3 - c is taken at the old time, and 2 (c - old c) keeps that stable. So each step is linear, and is one FFT.
"""

import sys

from ufl import dot, dx

import stochdg as sd

EPS, KT = 0.01, 1e-5


def potential(s):
    old = s.explicit.c
    return old**3 - old + 2 * (s.c - old)


mixture = sd.System(
    {
        "c": sd.Equation(
            0.1, diffusion={"mu": 1.0}, noise=sd.Noise((2 * KT) ** 0.5, sd.WhiteNoise(), conservative=True)
        ),
        "mu": sd.Constraint(diffusion={"c": EPS}, source=lambda s: s.mu - potential(s)),
    }
)
OBSERVABLES = {
    "mass": lambda s: s.c * dx,
    "free energy": lambda s: ((1 - s.c**2) ** 2 / 4 + EPS * dot(s.grad_c, s.grad_c) / 2) * dx,
}

if __name__ == "__main__":
    cells, steps = (8, 8) if "--small" in sys.argv else (64, 4096)
    box, end = sd.PeriodicBox(cells, dim=2), steps / 1024
    path = sd.solve(mixture, box, 1, end, steps, seed=1, save_at=[end / 16, end / 4], observables=OBSERVABLES)
    path["c"].snapshots.plot("results/cahn_hilliard_cook.png", cmap="RdBu_r")
    for name, values in path.observables.items():
        sd.print_once(f"{name}:", *(f"{value:.6f}" for value in values))
