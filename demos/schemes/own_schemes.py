"""Three schemes written as their formulas, and their strong orders on the Allen-Cahn equation.

du = (u_xx / 4 + u - u^3) dt + sigma u dW
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure
from mpi4py import MPI
from ufl import exp, sin, sqrt

import stochdg as sd


def exponential_euler(step):
    u = step.u
    return step.phi(0, u + step.noise(u)) + step.k * step.phi(1, step.explicit(u))


def bdf2(step):
    u, drift, noise = step.u, step.k * step.explicit(step.u), step.noise(step.u)
    return step.solve((4 * u + 4 * drift - step.previous(u + 2 * drift + noise)) / 3 + noise, weight=2 / 3)


def strang(step):
    """Half a step of the reaction, a whole one of the noise and the diffusion, and the other half."""

    def react(s):
        return s.u / sqrt(s.u**2 + (1 - s.u**2) * exp(-step.k))

    noise = exp(sigma * step.dW - sigma**2 * step.k / 2)
    return step.apply(react, step.phi(0, noise * step.apply(react, step.u)))


# Each with its strong orders without noise and with it.
schemes = {
    "exponential Euler": (sd.Scheme(exponential_euler), 1, 0.5),
    "BDF2": (sd.Scheme(bdf2, start="imex-euler"), 2, 0.5),
    "splitting": (sd.Scheme(strang), 2, 1),
}
is_small = "--small" in sys.argv
steps, paths = ([8, 16, 32], 8) if is_small else ([32, 64, 128, 256, 512, 1024], 1000)

figure = Figure(figsize=(10, 4.2), layout="constrained")
for is_noisy, axes in enumerate(figure.subplots(1, 2)):
    sigma = 0.5 * is_noisy
    equation = sd.Equation(lambda s: sin(s.x[0]), 0.25, source=lambda s: s.u - s.u**3, noise=lambda s, a=sigma: a * s.u)
    for (name, (scheme, *orders)), style in zip(schemes.items(), ["o-", "x--", "s-"], strict=True):
        count = paths if is_noisy else 1
        study = sd.convergence(equation, sd.PeriodicBox(16), 4, 1, steps, count, scheme=scheme, seed=1)
        order = study.rates(2, against="k").value[-1]
        sd.print_once(f"sigma = {sigma}, {name}: order {order:.2f}")
        assert is_small or abs(order - orders[is_noisy]) < 0.15
        axes.loglog(study.k, study.e2, style, label=f"{name}: order {order:.2f}")
    axes.set(title=f"sigma = {sigma}", xlabel="k", ylabel="root mean square L2 error at T = 1")
    axes.set_xscale("log", base=2)
    axes.legend()
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/own_schemes.png")
