"""The structure factor of the stochastic heat equation with white noise, from every path's samples.

du = (u_xx - u) dt + dW.  In equilibrium, the Fourier mode k has the mean square 1 / (2 + 2 k^2).
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import stochdg as sd

cells, paths, highest = (16, 400, 6) if "--small" in sys.argv else (64, 4000, 30)
heat = sd.Equation(initial=0.0, diffusion=1.0, source=lambda s: -s.u, noise=sd.Noise(1.0, sd.WhiteNoise()))
# The midpoint scheme damps no mode, so its equilibrium is right at any step.
call = {"degree": 2, "T": 5, "steps": 400, "scheme": "midpoint", "brownian": "steps", "seed": 1}
result = sd.ensemble(
    heat, sd.PeriodicBox(cells), paths=paths, samples={"u": lambda s: s.u}, sample_at=8 * cells, **call
)

k = np.arange(highest + 1)
power = 2 * np.pi * abs(np.fft.rfft(result.samples["u"][:, -1], norm="forward")[:, k]) ** 2
measured, error, exact = power.mean(axis=0), power.std(axis=0) / paths**0.5, 1 / (2 + 2 * k**2)
sd.print_once(
    f"the structure factor is within {abs(measured / exact - 1).max():.1%} of 1 / (2 + 2 k^2), up to k = {highest}"
)
assert (abs(measured - exact) < 4.5 * error).all()

figure = Figure(figsize=(11, 4), layout="constrained")
left, right = figure.subplots(1, 2)
left.errorbar(k, measured, 2 * error, fmt="o", markersize=4, label=f"{paths} paths")
left.semilogy(k, exact, "k", linewidth=1, label="1 / (2 + 2 k²)")
left.set(xlabel="k", ylabel="structure factor")
left.legend()
result.plot_quantiles("u", "results/structure_factor.png", ax=right)
