"""How long Allen-Cahn with white noise takes to leave one well for the other.

du = (u_xx + u - u^3) dt + sigma dW on [0, 1], from u = -1, until the mean of u passes 1/2.
"""

import sys

import numpy as np
from scipy.integrate import cumulative_trapezoid
from ufl import dx

import stochdg as sd

sigma, paths = 0.5, 300 if "--small" in sys.argv else 10_000
allen_cahn = sd.Equation(-1.0, 1.0, source=lambda s: s.u - s.u**3, noise=sd.Noise(sigma, sd.WhiteNoise()))
result = sd.ensemble(
    allen_cahn,
    sd.Box(16, bounds=(0, 1)),
    T=1000,
    steps=100_000,
    paths=paths,
    seed=1,
    brownian="steps",
    stop_when=lambda s: s.integral(s.u * dx) > 0.5,
)
times = result.stopping_times
result.plot_histogram("stopping_times", "results/exit_time.png")


def theory(k):
    """The mean of u diffuses in a double well, to which the fast modes add their free energy: a classical formula.

    A step k lowers those modes' variance, and lets a path overshoot its limit.
    """
    m, rates = np.linspace(-2.5, 0.5 + 0.5826 * sigma * k**0.5, 3001), (np.pi * np.arange(1, 1000)[:, None]) ** 2
    fast = np.log1p((3 * m**2 - 1) / (rates * (1 + k * rates / 2))).sum(axis=0) / 2
    density = np.exp((m**2 - m**4 / 2) / sigma**2 - fast)
    return 2 / sigma**2 * np.trapezoid((cumulative_trapezoid(density, m, initial=0) / density)[m >= -1], m[m >= -1])


error = times.std() / paths**0.5
sd.print_once(f"the mean exit time is {times.mean():.2f} ± {error:.2f}")
sd.print_once(f"theory gives {theory(0.01):.2f} at this step, and {theory(0):.2f} in the limit")
assert abs(times.mean() - theory(0.01)) < 4.5 * error
