"""The viscosity of a forced Burgers flow, recovered from noisy values at five points.

    du = (nu u_xx - (u^2 / 2)_x + sin x) dt + 0.1 dW

Each particle has its own nu, which follows it in resampling. Liu and West's kernel then moves it a little, in a way
that keeps the mean and the variance of log nu.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from ufl import sin

import stochdg as sd

particles, truth, sigma = 500 if "--small" in sys.argv else 4000, 0.37, 0.1
sensors, times, random = np.array([1.0, 2.3, 2.9, 3.5, 4.6]), np.arange(1, 41) / 10, np.random.default_rng(1)
burgers = sd.Equation(
    initial=0.0,
    diffusion=truth,
    flux=lambda s: s.u**2 / 2,
    source=lambda s: sin(s.x[0]),
    noise=sd.Noise(0.1, sd.FourierWiener(sd.GaussianSpectrum(length=1.0), 4)),
)
# The data come from a finer mesh and a shorter step than the filter's.
call = {"samples": {"u": lambda s: s.u}, "sample_at": sensors, "save_at": times}
hidden = sd.solve(burgers, sd.PeriodicBox(96), degree=2, T=4, steps=4000, seed=2, **call).samples["u"]

nu, history = sd.Parameter(np.geomspace(0.1, 3, particles)), []
stepper = sd.Stepper(burgers.replace(diffusion=nu), sd.PeriodicBox(24), degree=2, paths=particles, seed=1)
for data in random.normal(hidden, sigma):
    stepper.advance(0.01, steps=10)
    misfits = ((stepper.measure(lambda s: s.u, sensors) - data) ** 2).sum(axis=1) / (2 * sigma**2)
    weights = np.exp(misfits.min() - misfits)
    stepper.resample(random.choice(particles, particles, p=weights / weights.sum()))
    logs = np.log(nu.values)
    nu.values = np.exp(random.normal(0.99 * logs + 0.01 * logs.mean(), np.sqrt(1 - 0.99**2) * logs.std()))
    history.append(np.quantile(nu.values, [0.025, 0.5, 0.975]))

sd.print_once(f"nu is {nu.values.mean():.3f} ± {nu.values.std():.3f}; the data were made with {truth}")
assert abs(nu.values.mean() - truth) < 4.5 * nu.values.std() < truth / 2

low, median, high = np.transpose(history)
axes = (figure := Figure(figsize=(7, 4), layout="constrained")).add_subplot(xlabel="t", ylabel="nu", yscale="log")
axes.fill_between(times, low, high, alpha=0.25, label="95 % of the particles")
axes.plot(times, median, label="their median")
axes.axhline(truth, color="k", linewidth=1, label="the true value")
axes.legend()
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/diffusivity.png")
