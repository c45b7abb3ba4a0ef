"""Soil moisture under random storms.

    dθ = (40 θ_zz - θ / 20) dt,    with the flux dR in at the surface

R is the rain: a storm every five days on average, of an exponential depth with the mean 1 cm. Roots take 5 % a day.
The water in the column is then a shot noise, whose stationary law is a gamma distribution.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy import stats
from ufl import dx

import stochdg as sd

paths = 200 if "--small" in sys.argv else 5000
rain = sd.Noise(1.0, sd.Jumps(rate=0.2, size=stats.expon(scale=1.0)), on="right")
soil = sd.Equation(0.1, diffusion=40.0, source=lambda s: -s.u / 20, noise=rain)
column, run = sd.Box(20, bounds=(-40, 0)), {"T": 150, "steps": 1500, "seed": 1}
water = sd.ensemble(soil, column, paths=paths, observables={"cm": lambda s: s.u * dx}, **run)
one = sd.solve(soil, column, samples={"θ": lambda s: s.u}, sample_at=[-5.0, -15.0, -35.0], save_at="all", **run)

law, mean = stats.gamma(0.2 * 20), water.estimate("cm")
sd.print_once(f"the column holds {mean.value[0]:.2f} ± {mean.standard_error[0]:.2f} cm; in theory, {law.mean():.2f}")
assert abs(mean.value[0] - law.mean()) < 4 * mean.standard_error[0]

left, right = (figure := Figure(figsize=(8, 3.2), layout="constrained")).subplots(1, 2, width_ratios=[3, 2])
left.plot(one.times, one.samples["θ"], linewidth=1, label=["5 cm deep", "15 cm", "35 cm"])
left.set(xlabel="days", ylabel="water content", title="one path")
left.legend()
right.hist(water.observables["cm"], 50, density=True, label=f"{paths} paths")
right.plot(depths := np.linspace(0, 14), law.pdf(depths), "k", label="gamma law")
right.set(xlabel="water in the column, cm", title="after 150 days")
right.legend()
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/storms.png")
