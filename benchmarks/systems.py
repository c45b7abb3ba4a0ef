"""Systems against Burgers' equation on the same mesh, for each degree of freedom of the evolving fields."""

import statistics

from features import burgers
from timing import step_cost
from ufl import Identity, as_vector, cos, dx, outer, sin

import stochdg as sd

LINE, SQUARE, TRIANGLES = sd.PeriodicBox(160), sd.PeriodicBox(40, 2), sd.Box(30, 2, (0, 6.28), simplex=True)
WALLS = {"all": sd.Wall()}


def ripple(s):
    return sin(s.x[0]) * cos(s.x[len(s.x) - 1]) / 4


def gray_scott():
    u = sd.Equation(1.0, 0.2, source=lambda s: 0.03 * (1 - s.u) - s.u * s.v**2, noise=lambda s: s.u / 100)
    v = sd.Equation(ripple, 0.1, source=lambda s: s.u * s.v**2 - 0.092 * s.v, noise=lambda s: s.v / 100)
    return sd.System({"u": u, "v": v})


def cahn_hilliard(noise=lambda s: s.c / 100, cube=lambda s: s.explicit.c**3):
    mu = sd.Constraint({"c": 0.01}, source=lambda s: s.mu - 2 * s.c - cube(s) + 3 * s.explicit.c)
    return sd.System({"c": sd.Equation(ripple, {"mu": 1.0}, noise=noise), "mu": mu})


def navier_stokes(boundary=None):
    def flux(s):
        return s.omega * as_vector([s.grad_psi[1], -s.grad_psi[0]])

    omega = sd.Equation(ripple, 0.01, flux, noise=lambda s: cos(s.x[0]) / 10, boundary=boundary)
    return sd.System({"omega": omega, "psi": sd.Constraint(1.0, source=lambda s: s.omega, boundary=boundary)})


def shallow_water(boundary=None):
    def flux(s):
        return outer(s.q, s.q) / s.h + s.h**2 / 2 * Identity(2)

    h = sd.Equation(lambda s: 1 + ripple(s), flux=lambda s: s.q, boundary=boundary)
    return sd.System({"h": h, "q": sd.Equation([0, 0], flux=flux, noise=lambda s: s.q / 10, boundary=boundary)})


def kuramoto_sivashinsky():
    u = sd.Equation(ripple, {"u": -1.0, "w": -1.0}, lambda s: s.u**2 / 2, noise=lambda s: s.u / 10)
    return sd.System({"u": u, "w": sd.Constraint({"u": 1.0}, source=lambda s: -s.w)})


def schrodinger():
    p = sd.Equation(ripple, {"q": -0.5}, source=lambda s: -(s.p**2 + s.q**2) * s.q)
    q = sd.Equation(0, {"p": 0.5}, source=lambda s: (s.p**2 + s.q**2) * s.p)
    return sd.System({"p": p, "q": q}, noise=sd.Noise(lambda s: {"p": -s.q, "q": s.p}), calculus="stratonovich")


_WHITE = sd.Noise(0.001, sd.WhiteNoise(), conservative=True)
# The system, its mesh, its evolving components and the target.
WORK = {
    "Gray-Scott": (gray_scott(), SQUARE, 2, 1.5),
    "Cahn-Hilliard, linear in the new values": (cahn_hilliard(), SQUARE, 1, 3),
    "Navier-Stokes": (navier_stokes(), SQUARE, 1, 3),
    "shallow water": (shallow_water(), SQUARE, 3, None),
    "Cahn-Hilliard with conservative white noise": (cahn_hilliard(_WHITE), SQUARE, 1, None),
    "Cahn-Hilliard by Newton's method": (cahn_hilliard(cube=lambda s: s.c**3), SQUARE, 1, 10),
    "a source with s.integral": (burgers(2).replace(source=lambda s: -s.u * s.integral(s.u**2 * dx)), SQUARE, 1, None),
    "KdV": (burgers(1).replace(dispersion=1.0), LINE, 1, None),
    "Kuramoto-Sivashinsky": (kuramoto_sivashinsky(), LINE, 1, None),
    "nonlinear Schrodinger": (schrodinger(), LINE, 2, None),
    "shallow water on triangles": (shallow_water(WALLS), TRIANGLES, 3, None),
    "Cahn-Hilliard on triangles": (cahn_hilliard(), TRIANGLES, 1, None),
    "Navier-Stokes on triangles": (navier_stokes({"all": sd.Dirichlet(0)}), TRIANGLES, 1, None),
}


def rows():
    for name, (system, box, components, target) in WORK.items():
        base = burgers(box.dim).replace(boundary=WALLS if box is TRIANGLES else None)
        turns = [step_cost(system, box) / components / step_cost(base, box) for _ in range(3 if target else 1)]
        ratio, detail = statistics.median(turns), "for each evolving dof, against Burgers' equation"
        yield name, f"{ratio:.3g}x", f"{target}x" if target else "", target and ratio <= target, detail
