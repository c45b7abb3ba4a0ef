"""A soliton of the nonlinear Schrodinger equation with a random phase, as psi = p + i q.

    d psi = i (psi_xx / 2 + |psi|^2 psi) dt + 0.5 i psi o dW

The noise turns each path by the angle W / 2. So |psi| is the same on all, while their mean fades as exp(-t / 8).
"""

import sys

from ufl import cos, cosh, dx, sin

import stochdg as sd


def soliton(wave):
    """The real part with `cos`, and the imaginary one with `sin`."""
    return lambda s: wave(s.x[0] + 0.5 * s.W) / cosh(s.x[0] - s.t)


def density(s):
    return s.p**2 + s.q**2


schrodinger = sd.System(
    {
        "p": sd.Equation(initial=soliton(cos), diffusion={"q": -0.5}, source=lambda s: -density(s) * s.q),
        "q": sd.Equation(initial=soliton(sin), diffusion={"p": 0.5}, source=lambda s: density(s) * s.p),
    },
    noise=sd.Noise(lambda s: {"p": -0.5 * s.q, "q": 0.5 * s.p}),
    calculus="stratonovich",
)

if __name__ == "__main__":
    cells, steps, paths = (32, 16, 3) if "--small" in sys.argv else (128, 8192, 64)
    line, mass = sd.PeriodicBox(cells, bounds=(-14, 18)), {"mass": lambda s: density(s) * dx}
    stats = sd.ensemble(
        schrodinger, line, 2, steps / 2048, steps, paths, seed=1, save_at=[0], observables=mass, scheme="order-one"
    )
    stats.snapshots.plot("results/schrodinger.png")
    sd.print_once(stats)
