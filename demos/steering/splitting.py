"""Multilevel splitting finds a probability near 1e-8 with a few thousand paths.

    du = (u_xx - u) dt + sqrt(2) dW on a ring of length 1, with white noise

From u = 1/2, how likely is the mean of u to reach 6.2 before it falls to 0? Each round starts from the states in which
the one before reached its level, and the shares that succeed multiply.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy import stats
from ufl import dx

import stochdg as sd

paths, k, start, goal = 1000 if "--small" in sys.argv else 5000, 0.05, 0.5, 6.2
heat = sd.Equation(start, 1.0, source=lambda s: -s.u, noise=sd.Noise(2**0.5, sd.WhiteNoise()))
stepper = sd.Stepper(heat, sd.PeriodicBox(8, bounds=(0, 1)), paths=paths, seed=1, brownian="steps")
levels, shares, random = np.linspace(1, goal**2, 20) ** 0.5, [], np.random.default_rng(1)

for level in levels:
    is_running, arrivals = np.ones(paths, dtype=bool), []
    while is_running.any():
        mean = stepper.measure(lambda s: s.u * dx)
        if (has_arrived := is_running & (mean >= level)).any():
            arrivals.extend(stepper.values[has_arrived])
        is_running &= (mean > 0) & (mean < level)
        stepper.advance(k)
    shares.append(len(arrivals) / paths)
    stepper.values = random.choice(arrivals, paths)


def exact(level):
    """A step takes the mean m to a normal number about (1 - k) m, so the probability solves an integral equation."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    m = np.append((nodes + 1) * level / 2, start)
    step = stats.norm((1 - k) * m[:, None], np.sqrt(2 * k))
    staying = step.pdf(m) * np.append(weights * level / 2, 0)
    return np.linalg.solve(np.eye(len(m)) - staying, step.sf(level))[-1, 0]


estimates, error = np.cumprod(shares), np.sqrt(sum((1 - share) / (share * paths) for share in shares))
sd.print_once(f"the probability is {estimates[-1]:.2e}, give or take {error:.0%}; exactly, it is {exact(goal):.2e}")
assert abs(np.log(estimates[-1] / exact(goal))) < 4.5 * error

axes = (figure := Figure(figsize=(7, 4), layout="constrained")).add_subplot(xlabel="level", ylabel="probability")
axes.semilogy(levels, list(map(exact, levels)), "k", linewidth=1, label="exact")
axes.semilogy(levels, estimates, "o", label=f"splitting, with {paths} paths")
axes.legend()
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/splitting.png")
