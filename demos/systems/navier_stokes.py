"""Two vortices merge while noise stirs the fluid: the 2D Navier-Stokes equations in vorticity form.

    d omega = (laplace omega / 1000 - div(omega velocity)) dt + 0.1 dW,    velocity = (psi_y, -psi_x)
    0 = laplace psi + omega - its mean

The constraint fixes psi only up to a constant, so psi gets mean zero.
"""

import sys

from ufl import as_vector, dx, exp, pi

import stochdg as sd

VISCOSITY = 1e-3


def vortices(s):
    return sum(4 * exp(-4 * ((s.x[0] - pi - offset) ** 2 + (s.x[1] - pi) ** 2)) for offset in (-0.7, 0.7))


fluid = sd.System(
    {
        "omega": sd.Equation(
            initial=vortices,
            diffusion=VISCOSITY,
            flux=lambda s: s.omega * as_vector([s.grad_psi[1], -s.grad_psi[0]]),
            noise=sd.Noise(0.1, sd.FourierWiener(sd.GaussianSpectrum(length=0.7), 6)),
        ),
        "psi": sd.Constraint(diffusion=1.0, source=lambda s: s.omega - s.integral(s.omega * dx) / (2 * pi) ** 2),
    }
)

if __name__ == "__main__":
    cells, steps = (8, 8) if "--small" in sys.argv else (64, 8192)
    box, end = sd.PeriodicBox(cells, dim=2), steps / 512
    path = sd.solve(fluid, box, 2, end, steps, seed=1, save_at=[0, end / 2])
    path.snapshots.plot("results/navier_stokes.png")
    sd.print_once(f"vorticity at the centre: {path['omega'].at([3.1, 3.1]):.4f}")
