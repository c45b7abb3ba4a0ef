"""A square-root ensemble Kalman filter with 20 members keeps track of Kuramoto-Sivashinsky chaos.

    u_t = -u u_x - u_xx - u_xxxx on [0, 32 pi]

128 points are observed with unit variance at every unit of time. For this filter, with inflation 1.03 and random
rotations, DAPPER's settings after Bocquet list an analysis error of 0.115. At 1.03 it may lose track after some
thousands of cycles, with a Fourier model too, so the inflation here is 1.05.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy import linalg, stats
from ufl import cos, sin

import stochdg as sd

cycles, members, inflation = 600 if "--small" in sys.argv else 5000, 20, 1.05
flame = sd.System(
    {
        "u": sd.Equation(
            initial=lambda s: cos(s.x[0] / 16) * (1 + sin(s.x[0] / 16)),
            diffusion={"u": -1.0, "w": -1.0},
            flux=lambda s: s.u**2 / 2,
        ),
        "w": sd.Constraint(diffusion={"u": 1.0}, source=lambda s: -s.w),
    }
)
model = {"domain": sd.PeriodicBox(64, bounds=(0, 32 * np.pi)), "degree": 3, "scheme": "runge-kutta"}
points, random = (np.arange(128) + 0.5) * np.pi / 4, np.random.default_rng(1)

# The members start near the hidden path, spread in the directions of its own past.
hidden, ensemble, past = sd.Stepper(flame, **model, ranks_per_path=1), sd.Stepper(flame, **model, paths=members), []
for _ in range(members + 11):
    past.append(hidden.values)
    hidden.advance(0.125, steps=80)
ensemble.values = hidden.values + 0.1 * (past[-members:] - np.mean(past[-members:], axis=0))

centred, truths, estimates = linalg.null_space(np.ones((1, members))), [], []
for _ in range(cycles):
    hidden.advance(0.125, steps=8)
    ensemble.advance(0.125, steps=8)
    truths.append(hidden.measure(lambda s: s.u, points))
    data, seen = truths[-1] + random.normal(size=128), ensemble.measure(lambda s: s.u, points)

    deviations = seen - seen.mean(axis=0)
    eigenvalues, vectors = np.linalg.eigh(deviations @ deviations.T + (members - 1) * np.eye(members))
    shift = vectors / eigenvalues @ vectors.T @ deviations @ (data - seen.mean(axis=0))
    root = vectors * np.sqrt((members - 1) / eigenvalues) @ vectors.T
    rotation = centred @ stats.ortho_group.rvs(members - 1, random_state=random) @ centred.T
    mean = ensemble.values.mean(axis=0)
    ensemble.values = mean + (shift + inflation * rotation @ root) @ (ensemble.values - mean)
    estimates.append(ensemble.measure(lambda s: s.u, points).mean(axis=0))

errors = np.sqrt(np.mean(np.subtract(estimates, truths) ** 2, axis=1))
sd.print_once(f"after the first 100 cycles, the analysis error is {errors[100:].mean():.3f}")
assert errors[100:].mean() < 0.13

left, right = (figure := Figure(figsize=(11, 4), layout="constrained")).subplots(1, 2)
shown = left.imshow(
    np.transpose(estimates[:200]), "RdBu_r", aspect="auto", origin="lower", extent=(0, 200, 0, 32 * np.pi)
)
figure.colorbar(shown, label="the filter's u")
left.set(xlabel="t", ylabel="x")
right.plot(errors, linewidth=0.5)
right.axhline(errors[100:].mean(), color="k", linewidth=1)
right.set(xlabel="t", ylabel="root mean square error", ylim=(0, None))
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/ensemble_kalman.png")
