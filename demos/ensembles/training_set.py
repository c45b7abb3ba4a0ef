"""A training set for a neural operator: 1,000 paths of Phi^4 with the noise that drove them, streamed to disk.

du = (u_xx + 3 u - u^3) dt + sigma dW on a ring of length 1, with white noise.
"""

import sys

import numpy as np
import xarray
from ufl import pi, sin

import stochdg as sd

sigma, (cells, paths) = 1.0, (16, 100) if "--small" in sys.argv else (64, 1000)
phi4 = sd.Equation(
    initial=lambda s: sin(2 * pi * s.x[0]),
    diffusion=1.0,
    source=lambda s: 3 * s.u - s.u**3,
    noise=sd.Noise(sigma, sd.WhiteNoise()),
)
ring, folder = sd.PeriodicBox(cells, bounds=(0, 1)), f"results/phi4_{paths}"
call = {"T": 0.05, "steps": 500, "seed": 1, "save_at": np.linspace(0, 0.05, 51), "brownian": "steps"}
samples = {"u": lambda s: s.u, "W": lambda s: s.W}
sd.ensemble(phi4, ring, paths=paths, samples=samples, sample_at=2 * cells, snapshots=False, output=folder, **call)
sd.solve(phi4, ring, **call).snapshots.plot("results/training_set.png", cmap="RdBu_r")

# From here on, xarray is all that is needed.
with xarray.open_dataset(f"{folder}/samples.h5", engine="h5netcdf") as data:
    sd.print_once(dict(data.sizes))
    mean, noise = data.u.mean("x"), data.W.mean("x").isel(time=-1)
    drift = (3 * data.u - data.u**3).mean("x").integrate("time")
    # The mean of W is a Brownian motion, and the mean of u follows it as the equation says.
    defect = abs(mean.isel(time=-1) - mean.isel(time=0) - drift - sigma * noise).max().item()
    sd.print_once(f"the mean of W has the variance {noise.var().item():.4f} at t = 0.05")
    sd.print_once(f"the data meet the equation for the mean of u to {defect:.1e}")
    assert abs(noise.var() / 0.05 - 1) < 4.5 * (2 / paths) ** 0.5
    assert defect < 0.02 * noise.std()
