"""A cubic flux with coloured gradient noise, and what the stability theory says of it.

du = (u_xx - (u^3 / 3)_x - u^3) dt + b u_x dW,    W = sum_m sin(m x) B_m / (m^2 sqrt(pi))
"""

import sys

from ufl import pi, sin, sqrt

import stochdg as sd

numbers = range(1, 26)
wiener = sd.QWiener([m**-4 for m in numbers], lambda x: [sin(m * x[0]) / sqrt(pi) for m in numbers])
cubic = sd.Equation(
    initial=lambda s: sin(s.x[0]),
    diffusion=1.0,
    flux=lambda s: s.u**3 / 3,
    source=lambda s: -(s.u**3),
    noise=sd.Noise(lambda s: 2.0 * s.grad_u[0], wiener),
)
levels, paths = (3, 8) if "--small" in sys.argv else (5, 500)
box = sd.PeriodicBox(10)
sd.print_once(sd.diagnose(cubic, box, degree=2))

stats = sd.ensemble(
    cubic, box.refined(2), degree=2, T=1, steps=400, paths=paths, seed=1, stability=sd.Stability(0.0051)
)
sd.print_once(f"For q = 2: {stats.stability.terms(2)}")
sd.print_once(f"{stats.stability.share_localised():.1%} of the paths stay in the localisation set")

# There is no exact solution, so each level is compared with the next.
steps = [100 * 2**level for level in range(levels)]
study = sd.convergence(cubic, box, degree=2, T=1, steps=steps, levels=levels, paths=paths, seed=1)
study.plot("results/cubic_flux.png")
sd.print_once(study)
