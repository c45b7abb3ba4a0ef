"""1D stochastic Burgers against its exact solution: a Monte Carlo convergence table and a picture.

    du = (u_xx / 2 - (u^2 / 2)_x) dt + u_x dW,    u(x, 0) = sin x

The noise shifts the inviscid solution by W. `make demo` runs this.
"""

import sys

from matplotlib.figure import Figure
from ufl import sin

import stochdg as sd
from stochdg.paper import burgers_1d_exact

burgers = sd.Equation(
    initial=lambda s: sin(s.x[0]),
    diffusion=0.5,
    flux=lambda s: s.u**2 / 2,
    noise=lambda s: s.grad_u[0],
)
cells, paths = ([10, 20], 16) if "--small" in sys.argv else ([10, 20, 40, 80, 160], 2000)
run = {"degree": 1, "T": 0.5, "paths": paths, "seed": 1}

boxes, steps = [sd.PeriodicBox(n) for n in cells], [20 * n for n in cells]
study = sd.convergence(burgers, boxes, steps=steps, exact=burgers_1d_exact(), norm="l2-normalised", **run)
sd.print_once(f"1D stochastic Burgers, on the {study.engine} engine\n{study}")

figure = Figure(figsize=(11, 4.2), layout="constrained")
left, right = figure.subplots(1, 2)
sd.ensemble(burgers, boxes[-1], steps=steps[-1], **run).plot(ax=left, color="black", label=f"{paths} paths")
for path in range(3):
    one = sd.solve(burgers, boxes[-1], degree=1, T=0.5, steps=steps[-1], seed=1, path=path, ranks_per_path=1)
    one.plot(ax=left, label=f"path {path}", linewidth=1)
left.set(title="u at T = 0.5", ylabel="u")
study.plot("results/burgers_convergence.png", ax=right, slopes=[0.5])
sd.print_once("wrote results/burgers_convergence.png")
