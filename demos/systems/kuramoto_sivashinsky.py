"""Chaos in the Kuramoto-Sivashinsky equation. The fourth derivative comes from the constraint w = u_xx.

du = -(u u_x + u_xx + u_xxxx) dt + 0.01 dW
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from ufl import cos, sin

import stochdg as sd

flame = sd.System(
    {
        "u": sd.Equation(
            initial=lambda s: cos(s.x[0] / 16) * (1 + sin(s.x[0] / 16)),
            diffusion={"u": -1.0, "w": -1.0},
            flux=lambda s: s.u**2 / 2,
            noise=sd.Noise(0.01, sd.FourierWiener(sd.GaussianSpectrum(length=4.0), 16)),
        ),
        "w": sd.Constraint(diffusion={"u": 1.0}, source=lambda s: -s.w),
    }
)
LENGTH = 32 * np.pi

if __name__ == "__main__":
    cells, end = (32, 1) if "--small" in sys.argv else (128, 200)
    line = sd.PeriodicBox(cells, bounds=(0, LENGTH))
    path = sd.solve(flame, line, 2, T=end, steps=200 * end, seed=1, save_at=np.arange(0, end, 0.5))
    history = np.array([snapshot.on_grid(512)[1] for snapshot in path["u"].snapshots])
    sd.print_once(f"root mean square of u at T: {history[-1].std():.3f}")
    if MPI.COMM_WORLD.rank == 0:
        axes = (figure := Figure(figsize=(7, 4.4), layout="constrained")).add_subplot(xlabel="t", ylabel="x")
        figure.colorbar(
            axes.imshow(history.T, "RdBu_r", aspect="auto", origin="lower", extent=(0, end, 0, LENGTH)), label="u"
        )
        Path("results").mkdir(exist_ok=True)
        figure.savefig("results/kuramoto_sivashinsky.png", dpi=110)
