"""Conservative noise as a weak form of one's own. Every path keeps its mass exactly.

du = u_xx dt / 5 + (g(u) dW)_x,    g(u) = u / (1 + u^2)
"""

import sys

from ufl import dS, dx, exp, jump, pi

import stochdg as sd


def divergence_of_noise(s, test, dW):
    """Integrated by parts on each cell, with the same trace between them as the diffusive flux has."""
    flux = s.u / (1 + s.u**2) * dW
    return -flux * test.dx(0) * dx + s.ahead(flux) * jump(test, s.n)[0] * dS


particles = sd.Equation(
    initial=lambda s: 0.5 + exp(-2 * (s.x[0] - pi) ** 2),
    diffusion=0.2,
    noise=sd.Noise(form=divergence_of_noise, wiener=sd.FourierWiener(sd.GaussianSpectrum(0.3, variance=0.1), 16)),
)
cells, steps = (16, 20) if "--small" in sys.argv else (128, 2000)
mass = {"mass": lambda s: s.u * dx}
path = sd.solve(particles, sd.PeriodicBox(cells), 2, T=1, steps=steps, seed=1, save_at=[0, 0.2], observables=mass)
path.snapshots.plot("results/conservative_noise.png")
sd.print_once("mass at each saved time:", *(f"{value:.13f}" for value in path.observables["mass"]))
