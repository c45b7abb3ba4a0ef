"""A hump steepens into peakons, in the Camassa-Holm equation with transport noise.

du = -(u^2 / 2 + p)_x dt + 0.2 u_x o dW,    p - p_xx = u^2 + u_x^2 / 2
"""

import sys

from ufl import dx, exp

import stochdg as sd

camassa_holm = sd.System(
    {
        "u": sd.Equation(
            initial=lambda s: exp(-(s.x[0] ** 2) / 9),
            flux=lambda s: s.u**2 / 2 + s.p,
            noise=lambda s: 0.2 * s.grad_u[0],
            calculus="stratonovich",
        ),
        "p": sd.Constraint(diffusion=1.0, source=lambda s: s.u**2 + s.grad_u[0] ** 2 / 2 - s.p),
    }
)
ENERGY = {"energy": lambda s: (s.u**2 + s.grad_u[0] ** 2) * dx}

if __name__ == "__main__":
    cells, steps = (25, 12) if "--small" in sys.argv else (400, 3 * 2**14)
    line, end = sd.PeriodicBox(cells, bounds=(-12, 38)), steps / 2048
    path = sd.solve(
        camassa_holm, line, 2, end, steps, seed=1, save_at=[0, end / 3], observables=ENERGY, scheme="order-one"
    )
    path["u"].snapshots.plot("results/camassa_holm.png")
    sd.print_once("energy, which the equation conserves:", *(f"{value:.3f}" for value in path.observables["energy"]))
