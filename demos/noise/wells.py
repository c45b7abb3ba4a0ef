"""The discharge through a layered aquifer that is known at three wells, with Sobol points and with random ones.

    0 = div(exp(Z) grad p)

Z is Gaussian, with a correlation length five times as long along the layers as across them.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from ufl import exp

import stochdg as sd

cells, counts = (4, [32, 64]) if "--small" in sys.argv else (12, [64, 256, 1024, 4096])
wells = np.array([[x, y] for x in (0.3, 1.0, 1.7) for y in (0.2, 0.5, 0.8)])
logs = np.array([0.9, -0.6, 0.2, 0.7, -0.9, 0.4, 0.3, -0.7, 0.8])
Z = sd.RandomField(sd.MaternWiener(length=(1.25, 0.25), variance=0.5), per_path=True, given=(wells, logs))
darcy = sd.Constraint(lambda s: exp(Z(s)), boundary={"left": sd.Dirichlet(1.0), "right": sd.Dirichlet(0.0)})
box, asked = sd.Box(cells, 2, [(0, 2), (0, 1)]), {"observables": {"Q": lambda s: s.outflow("right")}, "seed": 1}

axes = (figure := Figure(figsize=(8, 4.4), layout="constrained")).subplot_mosaic("ac;bc", width_ratios=[5, 4])
for sampling in ("random", "sobol"):
    means = [sd.ensemble(darcy, box, paths=paths, sampling=sampling, **asked).estimate("Q") for paths in counts]
    sd.print_once(f"{sampling}: the discharge is {means[-1].value[0]:.4f} ± {means[-1].standard_error[0]:.4f}")
    axes["c"].loglog(counts, [mean.standard_error for mean in means], "o-", label=sampling)
axes["c"].set(xlabel="paths", ylabel="standard error of the discharge")
axes["c"].legend()

for name, paths, quantity, title in [("a", 1, "mean", "one draw of Z"), ("b", counts[1], "variance", "its variance")]:
    field = sd.ensemble(sd.Constraint(source=lambda s: Z(s) - s.u), box.refined(2), paths=paths, seed=1)
    field.plot(ax=axes[name], quantity=quantity)
    axes[name].plot(*wells.T, "r.")
    axes[name].set_title(title)
if MPI.COMM_WORLD.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/wells.png")
