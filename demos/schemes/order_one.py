"""Strong order one against the paper's order one half, on Burgers' equation in Stratonovich form.

du = -(u^2 / 2)_x dt + u_x o dW
"""

import sys

from matplotlib.figure import Figure
from ufl import sin

import stochdg as sd
from stochdg.paper import burgers_1d_exact

burgers = sd.Equation(
    initial=lambda s: sin(s.x[0]),
    flux=lambda s: s.u**2 / 2,
    noise=lambda s: s.grad_u[0],
    calculus="stratonovich",
)
steps, paths = ([25, 50], 8) if "--small" in sys.argv else ([25, 50, 100, 200, 400, 800], 500)

figure = Figure(figsize=(11, 4.2), layout="constrained")
for scheme, axes in zip(["imex-euler", "order-one"], figure.subplots(1, 2, sharey=True), strict=True):
    study = sd.convergence(
        burgers, sd.PeriodicBox(64), 2, 0.5, steps, paths, exact=burgers_1d_exact(), scheme=scheme, seed=1
    )
    axes.text(0.97, 0.04, scheme, transform=axes.transAxes, ha="right", fontsize="large")
    study.plot("results/order_one.png", ax=axes)
    sd.print_once(f"{scheme}\n{study}\n")
