"""A plucked string in a random wind: the wave equation with fixed ends.

    du = v dt,    dv = u_xx dt + dW,    W = sum_m sin(m x) B_m / (5 m)

u moves with the old v, and v with the new u. That is the symplectic Euler method, which damps nothing. The mean
energy grows by half the trace of W's covariance in each unit of time.
"""

import sys

from ufl import dx, exp, pi, sin

import stochdg as sd

EIGENVALUES = [1 / (5 * m) ** 2 for m in range(1, 9)]
wind = sd.QWiener(EIGENVALUES, lambda x: [sin(m * x[0]) for m in range(1, 9)])
string = sd.System(
    {
        "u": sd.Equation(
            lambda s: exp(-20 * (s.x[0] - 1) ** 2), source=lambda s: s.v, boundary={"all": sd.Dirichlet(0)}
        ),
        "v": sd.Equation(initial=0.0, diffusion={"u": 1.0}, noise=sd.Noise(1.0, wind)),
    }
)
ENERGY = {"energy": lambda s: (s.v**2 + s.grad_u[0] ** 2) / 2 * dx}

if __name__ == "__main__":
    cells, steps, paths = (16, 10, 3) if "--small" in sys.argv else (64, 2000, 1000)
    line, end = sd.Box(cells, bounds=(0, pi)), steps / 1000
    stats = sd.ensemble(string, line, 2, end, steps, paths, seed=1, save_at=[0, end / 4], observables=ENERGY)
    stats.snapshots.plot("results/wave.png")
    gains = stats.observables["energy"][:, -1] - stats.observables["energy"][:, 0]
    sd.print_once(f"energy gained: {gains.mean():.4f} ± {gains.std() / paths**0.5:.4f}")
    sd.print_once(f"in theory: {end * sum(EIGENVALUES) * pi / 4:.4f}")
