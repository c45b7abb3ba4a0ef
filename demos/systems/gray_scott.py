"""Spots that divide, in the Gray-Scott reaction. Noise in the rate of decay breaks their symmetry.

du = (0.2 laplace u - u v^2 + F (1 - u)) dt
dv = (0.1 laplace v + u v^2 - (F + K) v) dt + 0.005 v dW,    F = 0.03,  K = 0.062
"""

import sys

from ufl import dot, dx, exp

import stochdg as sd

FEED, KILL = 0.03, 0.062


def seed(s):
    return exp(-dot(s.x, s.x) / 40)


reaction = sd.System(
    {
        "u": sd.Equation(lambda s: 1 - 0.7 * seed(s), diffusion=0.2, source=lambda s: FEED * (1 - s.u) - s.u * s.v**2),
        "v": sd.Equation(
            initial=lambda s: 0.4 * seed(s),
            diffusion=0.1,
            source=lambda s: s.u * s.v**2 - (FEED + KILL) * s.v,
            noise=sd.Noise(lambda s: 0.005 * s.v, sd.FourierWiener(sd.GaussianSpectrum(length=8.0), 8)),
        ),
    }
)

if __name__ == "__main__":
    cells, steps = (12, 8) if "--small" in sys.argv else (96, 4096)
    dish, amount = sd.PeriodicBox(cells, dim=2, bounds=(-64, 64)), {"v": lambda s: s.v * dx}
    path = sd.solve(reaction, dish, 1, T=steps, steps=steps, seed=1, save_at=[steps / 8, steps / 2], observables=amount)
    path.snapshots.plot("results/gray_scott.png")
    sd.print_once(path)
