"""Features together, as the demos and users combine them, against Burgers' equation on the boxes of features.py."""

import warnings

from timing import dof_cost

# isort: split
import numpy as np
from features import LINE, ROCK, SQUARE, burgers
from systems import cahn_hilliard
from ufl import as_matrix, exp, max_value, sin

import stochdg as sd

WALLS, TRIANGLES = {"all": sd.Wall()}, sd.Box(30, 2, simplex=True)
SWEEP = sd.Parameter(np.linspace(1, 2, 256))


def half(s):
    return s.u / 2


def walled(dim=2, **terms):
    return burgers(dim).replace(**{"boundary": WALLS, **terms})


def gray_scott():
    a = sd.Equation(1.0, 0.02, source=lambda s: 0.04 * (1 - s.a) - s.a * s.b**2, noise=lambda s: s.a / 100)
    b = sd.Equation(lambda s: exp(-s.x[0]), 0.01, source=lambda s: s.a * s.b**2 - 0.1 * s.b)
    return sd.System({"a": a, "b": b})


def keller_segel():
    cells = sd.Equation(lambda s: 1 + sin(s.x[0]) / 4, 1.0, lambda s: s.r * s.grad_c, noise=lambda s: s.r / 10)
    return sd.System({"r": cells.replace(boundary=WALLS), "c": sd.Constraint(1.0, source=lambda s: s.r - s.c)})


def slanted(s):
    return as_matrix([[1 + sin(s.x[0]) ** 2, 0.3], [0.3, 0.2]])


def bump(s, centre=3):
    return (s.x[0] - centre) ** 2 + (s.x[1] - 3) ** 2


# The equation, its mesh, and the changes to the run. `fields` counts those that evolve.
CASES = {
    "sides that change in time, triangles": (
        walled(boundary={"left": sd.Dirichlet(lambda s: sin(s.t)), "all": sd.Robin(1)}, noise=half),
        TRIANGLES,
        {},
    ),
    "anisotropic A(x) at degree 2, triangles": (
        walled(diffusion=slanted, noise=half),
        sd.Box(20, 2, simplex=True),
        {"degree": 2, "k": 1e-2},
    ),
    "22,000 dofs of hexahedra with walls": (walled(3), sd.Box(14, 3), {"k": 5e-3, "paths": 8}),
    "110,000 dofs of them": (walled(3), sd.Box(24, 3), {"k": 5e-3, "paths": 8}),
    "Gray-Scott, tetrahedra": (gray_scott(), sd.Box(10, 3, simplex=True), {"k": 0.1, "paths": 8, "fields": 2}),
    "Keller-Segel, triangles": (keller_segel(), TRIANGLES, {}),
    "Cahn-Hilliard, 120,000 dofs of triangles": (cahn_hilliard(), sd.Box(140, 2, simplex=True), {"paths": 8}),
    "a porous medium with its limiter": (
        sd.Equation(lambda s: max_value(1 - bump(s), 0), lambda s: 2 * abs(s.u), noise=half),
        SQUARE,
        {"limiter": sd.BoundsLimiter(0)},
    ),
    'Runge-Kutta with Matern noise and brownian="steps", triangles': (
        walled(noise=sd.Noise(0.1, sd.MaternWiener(1.0, 2.5))),
        TRIANGLES,
        {"scheme": "runge-kutta", "brownian": "steps"},
    ),
    "Stratonovich transport by the midpoint rule, triangles": (
        walled(calculus="stratonovich"),
        TRIANGLES,
        {"scheme": "midpoint"},
    ),
    "tamed Euler with jumps, 1D": (
        burgers(1).replace(source=lambda s: -(s.u**3), noise=sd.Noise(0.1, sd.Jumps(5.0))),
        LINE,
        {"scheme": "tamed-euler"},
    ),
    "exponential Euler, triangles": (
        walled(boundary={"all": sd.Dirichlet(0.0)}, noise=half),
        TRIANGLES,
        {"scheme": "exponential-euler"},
    ),
    "a Parameter in the dispersion, 1D": (burgers(1).replace(dispersion=SWEEP), LINE, {}),
    "a Parameter in the diffusion with Runge-Kutta, 1D": (
        burgers(1).replace(diffusion=SWEEP, noise=half),
        LINE,
        {"scheme": "runge-kutta"},
    ),
    "a lognormal A, triangles": (walled(diffusion=lambda s: exp(ROCK(s)), noise=half), TRIANGLES, {"k": 1e-2}),
    "A(t), triangles": (walled(diffusion=lambda s: 1 + s.t), TRIANGLES, {}),
    "A(x, t)": (burgers(2).replace(diffusion=lambda s: 2 + sin(s.x[0] - s.t)), SQUARE, {}),
    "a source that moves": (burgers(2).replace(source=lambda s: exp(-20 * bump(s, 3 + sin(s.t)))), SQUARE, {}),
    "an Arrhenius source, stopped on s.max": (
        burgers(2).replace(source=lambda s: exp(-1 / (2 + s.u)) / 10),
        SQUARE,
        {"stop_when": lambda s: s.max(s.u) > 9},
    ),
    "degree 6 on graded cells with a limiter, 1D": (
        burgers(1).replace(noise=half),
        sd.PeriodicBox(32, grading=lambda x: x + np.sin(2 * np.pi * x) / 10),
        {"degree": 6, "limiter": sd.TVBLimiter(50)},
    ),
    "coloured noise with Sobol points, 1D": (
        burgers(1).replace(noise=sd.Noise(half, sd.OrnsteinUhlenbeck(0.1))),
        LINE,
        {"sampling": "sobol"},
    ),
    "axisymmetric, with a storage and noise on a side": (
        sd.Equation(1.0, 1.0, storage=lambda s: (1 + s.x[1]) * s.u, noise=sd.Noise(0.1, on="top")),
        sd.Box(40, 2, (0, 1), coordinates="axisymmetric"),
        {},
    ),
    "degree 0 with walls": (walled(), sd.Box(160, 2), {"degree": 0}),
    "a prime number of cells, 97 by 97": (burgers(2), sd.PeriodicBox(97, 2), {"k": 2e-3}),
    "one path with A(u) by implicit Euler, triangles": (
        walled(diffusion=lambda s: 1 + s.u**2),
        TRIANGLES,
        {"scheme": "implicit-euler", "paths": 1},
    ),
}


def rows():
    for name, (equation, box, options) in CASES.items():
        run = {key: value for key, value in options.items() if key != "fields"}
        with warnings.catch_warnings(action="ignore"):
            cost = dof_cost(equation, box, **run) / options.get("fields", 1)
        ratio = cost / (dof_cost(burgers(1), LINE) if box.dim == 1 else dof_cost(burgers(2), SQUARE))
        yield name, f"{ratio:.2g}x" if ratio < 10 else f"{ratio:.0f}x", "30x", ratio <= 30, ""
