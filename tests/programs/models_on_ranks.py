"""One path of each kind of model, on a mesh that is split over all ranks."""

import json

from mpi4py import MPI
from ufl import Identity, conditional, dot, dx, exp, outer, sin

import stochdg as sd

box, zero = sd.Box(4, 2, (0, 1), simplex=True), sd.Dirichlet([0, 0])
heads, walls = {"left": sd.Dirichlet(1.0), "right": sd.Dirichlet(0.0)}, {"all": sd.Wall()}
run, dye = {"T": 0.02, "steps": 4, "seed": 1}, sd.Equation(lambda s: s.x[0], flux=lambda s: s.u * s.flux("p"))
stirred = sd.Equation([0, 0], 0.1, noise=lambda s: [sin(s.x[1]), s.x[0] ** 2], boundary={"top": sd.Wall(), "all": zero})
models = {
    "steady": (sd.Constraint(lambda s: dot(s.grad_u, s.grad_u), source=1.0, boundary={"all": sd.Dirichlet(0)}), {}),
    "plume": (
        sd.System(
            {
                "p": sd.Constraint(lambda s: exp(s.x[1] + s.X), boundary=heads),
                "u": dye.replace(storage=lambda s: s.u + s.u**3, boundary={"all": sd.Inflow(1.0)}),
                "X": sd.Scalar(0.0, lambda s: s.outflow("right"), 1.0),
            }
        ),
        run,
    ),
    "flow": (sd.System({"v": stirred, "p": sd.Incompressible("v"), "u": dye.replace(boundary=walls)}), run),
    "dam": (
        sd.System(
            {
                "u": sd.Equation(lambda s: conditional(s.x[0] < 0.5, 1, 0.01), flux=lambda s: s.q, boundary=walls),
                "q": sd.Equation([0, 0], flux=lambda s: outer(s.q, s.q) / s.u + s.u**2 * Identity(2), boundary=walls),
            }
        ),
        run | {"limiter": sd.ShockLimiter(positive=lambda s: s.u)},
    ),
}
asked, found = {"moment": lambda s: s.u**2 * sin(s.x[0] + 2 * s.x[1]) * dx}, {}
for name, (model, options) in models.items():
    domain = sd.Box(4, 2, (0, 1), simplex=True, coordinates="axisymmetric") if name == "plume" else box
    result = sd.solve(model, domain, observables=asked, ranks_per_path=MPI.COMM_WORLD.size, **options)
    found[name] = result.observables["moment"][-1]
place = sd.Parameter([0.3, 0.5, 0.7])
moving = sd.Equation(0, 0.1, source=lambda s: exp(-30 * (s.x[0] - place(s)) ** 2) + sin(s.x[1] + 50 * s.t) + s.p)
system = sd.System({"u": moving, "p": sd.Constraint(1.0, source=lambda s: s.u - s.integral(s.u * dx))})
result = sd.ensemble(system, box, 1, 0.02, 9, 3, observables=asked, ranks_per_path=MPI.COMM_WORLD.size)
found["sources"] = result.observables["moment"].sum()
sd.print_once(json.dumps(found))
