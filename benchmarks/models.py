"""What modellers state: each feature against the same problem without it, and steady flow against plain Firedrake."""

import statistics
import time

from timing import dof_cost, seconds_of

# isort: split
import firedrake as fd
from features import LINE, SQUARE, burgers
from systems import TRIANGLES
from ufl import Identity, conditional, cos, div, dot, dS, ds, dx, exp, grad, inner, jump, outer, sin

import stochdg as sd


def row(name, ours, base, target, unknowns=1):
    """Each is (equation, box, options). Ours has so many times the unknowns."""
    costs = [[dof_cost(equation, box, **options) for equation, box, options in (ours, base)] for _ in range(3)]
    ratio = statistics.median(cost / usual / unknowns for cost, usual in costs)
    detail = f"against {statistics.median(usual for _, usual in costs) * 1e9:.1f} ns a node"
    return name, f"{ratio:.2f}x", f"{target}x" if target else "", target and ratio <= target, detail


def term_rows():
    for box in (LINE, SQUARE):
        plain, name = burgers(box.dim), f"{box.dim}D: "
        stored = plain.replace(storage=lambda s: 1.3 * s.u)
        yield row(name + "linear storage", (stored, box, {}), (plain, box, {}), 1.5)
        driven = plain.replace(source=lambda s: s.X)
        system = sd.System({"u": driven, "X": sd.Scalar(0.0, lambda s: -s.X, 1.0)})
        yield row(name + "a Scalar in the source", (system, box, {}), (plain.replace(source=0.1), box, {}), 1.5)
        walled = plain.replace(noise=lambda s: s.u / 2, boundary={"all": sd.Wall()})
        coordinates = "spherical" if box.dim == 1 else "axisymmetric"
        curved, flat = sd.Box(box.cells, coordinates=coordinates), sd.Box(box.cells)
        yield row(f"{name}{coordinates} coordinates", (walled, curved, {}), (walled, flat, {}), 1.5)
    plain = burgers(1)
    yield row("1D: storage u + u^3", (plain.replace(storage=lambda s: s.u + s.u**3), LINE, {}), (plain, LINE, {}), None)
    steep = plain.replace(diffusion=lambda s: 1 + dot(s.grad_u, s.grad_u))
    yield row("1D: A(grad u)", (steep, LINE, {}), (plain, LINE, {}), None)


def shock_rows():
    for box in (LINE, SQUARE):

        def momentum(s, dim=box.dim):
            return outer(s.q, s.q) / s.h + s.h**2 / 2 * Identity(dim)

        h = sd.Equation(lambda s: conditional(sum((x - 3) ** 2 for x in s.x) < 2, 2, 1), flux=lambda s: s.q)
        water = sd.System({"h": h, "q": sd.Equation([0.0] * box.dim, flux=momentum)})
        run, limiter = {"scheme": "runge-kutta"}, {"limiter": sd.ShockLimiter(positive=lambda s: s.h)}
        yield row(f"{box.dim}D: ShockLimiter on a dam break", (water, box, run | limiter), (water, box, run), 2)


def flow_rows():
    def vortex(s):
        return [sin(s.x[0]) * cos(s.x[1]), -cos(s.x[0]) * sin(s.x[1])]

    for name, box, target in [("on a periodic box", SQUARE, 4), ("on triangles with walls", TRIANGLES, 10)]:
        base = burgers(2).replace(boundary={"all": sd.Wall()} if box.tags else {})
        for kind, noise in [("u dW", lambda s: s.u / 2), ("a field times dW", vortex)]:
            walls = {"all": sd.Dirichlet([0, 0])} if box.tags else {}
            velocity = sd.Equation(vortex, 0.01, lambda s: outer(s.u, s.u), noise=noise, boundary=walls)
            flow = sd.System({"u": velocity, "p": sd.Incompressible("u")})
            yield row(f"incompressible flow {name}, with {kind}", (flow, box, {}), (base, box, {}), target, 3)


def plain_darcy(mesh, fields):
    """The seconds for each path: the LDG mixed system in one solver, with MUMPS."""
    scalars, vectors = fd.FunctionSpace(mesh, "DQ", 1), fd.VectorFunctionSpace(mesh, "DQ", 1)
    space, n, logarithm = scalars * vectors * vectors, fd.FacetNormal(mesh), fd.Function(fields[0].function_space())
    (p, v, w), (phi, y, z), solution = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    behind, K, heads = conditional(n[0]("+") + n[1]("+") > 0, 1, 0), exp(logarithm), ds((1, 2))
    sigma = 2 * K * fd.FacetArea(mesh) * 2**0.5 / fd.CellVolume(mesh)
    form = (inner(v, y) + p * div(y) + inner(w - K * v, z) + dot(w, grad(phi))) * dx(degree=6)
    form -= (behind * p("+") + (1 - behind) * p("-")) * jump(y, n) * dS + p * dot(y, n) * ds((3, 4))
    form -= dot((1 - behind) * w("+") + behind * w("-"), jump(phi, n)) * dS
    form += (sigma * p - dot(w, n)) * phi * heads(degree=6)
    problem = fd.LinearVariationalProblem(form, (dot(y, n) + sigma * phi) * ds(1, degree=6), solution)
    solver = fd.LinearVariationalSolver(problem)
    solver.solve()
    started = time.perf_counter()
    for field in fields:
        logarithm.assign(field)
        solver.solve()
        mass = fd.assemble(solution.sub(0) * dx)
    return (time.perf_counter() - started) / len(fields), mass


def darcy_rows():
    box, rock = sd.Box(32, 2, (0, 1)), sd.RandomField(sd.FourierWiener(sd.MaternSpectrum(0.2), 8), per_path=True)
    darcy = sd.Constraint(lambda s: exp(rock(s)), boundary={"left": sd.Dirichlet(1.0), "right": sd.Dirichlet(0.0)})
    run = {"seed": 1, "observables": {"mass": lambda s: s.u * dx}}
    paths = [sd.solve(darcy, box, path=path, fields={"Z": rock}, **run) for path in range(5)]
    theirs, mass = plain_darcy(box.mesh(), [one["Z"].u for one in paths])
    assert abs(mass / paths[-1].observables["mass"][0] - 1) < 1e-2
    few, many = (seconds_of(sd.ensemble, darcy, box, paths=count, **run) for count in (128, 1152))
    ours = (many - few) / 1024
    detail = f"{1 / ours:.0f} paths a second against {1 / theirs:.1f}"
    yield (
        "steady lognormal Darcy flow, against plain Firedrake",
        f"{theirs / ours:.0f}x",
        "20x",
        theirs / ours >= 20,
        detail,
    )


def rows():
    for some in (term_rows, shock_rows, flow_rows, darcy_rows):
        yield from some()
