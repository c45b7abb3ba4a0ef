"""A particle filter follows a hidden path from two noisy sensors. The equation is linear, so Kalman's filter is exact.

du = u_xx dt / 4 + dW on [0, pi] with u = 0 at the ends,    W = sum_m sin(m x) B_m / m
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from ufl import sin

import stochdg as sd

cycles, particles = (10, 2000) if "--small" in sys.argv else (50, 20_000)
m, sensors, sigma, interval = np.arange(1, 7), np.array([0.7, 2.4]), 0.3, 0.1
wiener = sd.QWiener(1 / m**2, lambda x: [sin(number * x[0]) for number in range(1, 7)])
heat = sd.Equation(0.0, 0.25, noise=sd.Noise(1.0, wiener), boundary={"all": sd.Dirichlet(0)})
rod, random = sd.Box(12, bounds=(0, np.pi)), np.random.default_rng(1)
stepper = sd.Stepper(heat, rod, degree=2, paths=particles, seed=1)

# The hidden path and Kalman's filter work on the amplitudes of the modes, with no error in space or time.
decay, at_sensors = np.exp(-(m**2) * interval / 4), np.sin(np.outer(sensors, m))
gained, midway = (1 - decay**2) * 2 / m**4, np.sin(m * 1.5)
hidden, mean, covariance, history = np.zeros(6), np.zeros(6), np.zeros((6, 6)), []

for _ in range(cycles):
    hidden = decay * hidden + random.normal(scale=gained**0.5)
    data = at_sensors @ hidden + random.normal(scale=sigma, size=2)

    stepper.advance(interval / 25, steps=25)
    misfits = ((stepper.measure(lambda s: s.u, sensors) - data) ** 2).sum(axis=1) / (2 * sigma**2)
    weights = np.cumsum(np.exp(misfits.min() - misfits))
    stepper.resample(weights.searchsorted((np.arange(particles) + random.random()) / particles * weights[-1]))
    u = stepper.measure(lambda s: s.at(s.u, 1.5))

    mean, covariance = decay * mean, np.outer(decay, decay) * covariance + np.diag(gained)
    gain = covariance @ at_sensors.T @ np.linalg.inv(at_sensors @ covariance @ at_sensors.T + sigma**2 * np.eye(2))
    mean, covariance = mean + gain @ (data - at_sensors @ mean), covariance - gain @ at_sensors @ covariance
    history.append(
        [stepper.t, midway @ hidden, u.mean(), u.std(), midway @ mean, (midway @ covariance @ midway) ** 0.5]
    )

t, truth, estimate, spread, exact, exact_spread = np.transpose(history)
errors = [
    np.sqrt(np.mean((difference / exact_spread) ** 2)) for difference in (estimate - exact, spread - exact_spread)
]
sd.print_once(
    "between the sensors, the mean is off by {:.1%} of Kalman's spread, and the spread by {:.1%}".format(*errors)
)
# Sampling alone gives 1 / sqrt(particles). Unequal weights and the time step add to that.
assert max(errors) < 5 / particles**0.5

axes = (figure := Figure(figsize=(7, 4), layout="constrained")).add_subplot(xlabel="t", ylabel="u(1.5, t)")
axes.fill_between(t, exact - 2 * exact_spread, exact + 2 * exact_spread, color="0.88", label="Kalman: 2 deviations")
axes.plot(t, exact, "k", linewidth=1, label="Kalman: mean")
axes.errorbar(t, estimate, 2 * spread, fmt="o", markersize=3, linewidth=0.7, label=f"{particles} particles")
axes.plot(t, truth, "C3x", label="the hidden path")
axes.legend(ncols=2)
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/particle_filter.png")
