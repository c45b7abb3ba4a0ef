"""A Model's gradient: against its value, against other ways to get one, and its memory."""

import itertools
import json
import sys
import time

import timing  # noqa: F401 (imports Firedrake without showing it the arguments)

# isort: split
import firedrake as fd
import firedrake.adjoint as adjoint
import numpy as np
from against_peers import peer_results
from features import LINE, SQUARE, burgers
from plain import PlainFiredrake
from processes import in_new_processes, peak_megabytes
from systems import TRIANGLES, WALLS
from ufl import as_vector, cos, dx, exp, sin

import stochdg as sd

ENERGY = {"cost": lambda s: s.u**2 * dx}


def seconds(call):
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def in_turns(*calls, turns=5):
    """The median time of each, after two calls that set all up."""
    return np.median([list(map(seconds, calls)) for _ in range(turns + 2)][2:], axis=0)


def model_of(equation, box, inputs, paths, steps=200, k=1e-3, observables=ENERGY, **keywords):
    return sd.Model(
        equation, box, 1, k * steps, steps, paths, seed=1, inputs=inputs, observables=observables, **keywords
    )


def field(box, family="DQ"):
    return fd.Function(fd.FunctionSpace(box.mesh(), family if box.dim > 1 else "DG", 1))


def with_viscosity_and_start(box, paths, **keywords):
    nu, start = fd.Constant(1.1 * box.dim / 2), field(box)
    start.interpolate(sin(sum(fd.SpatialCoordinate(box.mesh()))))
    equation = burgers(box.dim).replace(initial=start, diffusion=nu)
    return model_of(equation, box.mesh(), {"nu": nu, "start": start}, paths, **keywords)


def cases():
    """Each with whether the target holds for it."""
    for box, paths in [(LINE, 512), (SQUARE, 16)]:
        mesh, equation, name = box.mesh(), burgers(box.dim), f"{box.dim}D Burgers"
        yield f"{name}, by the viscosity and the initial field", True, with_viscosity_and_start(box, paths)
        a = fd.Constant(np.zeros(100))
        modes = equation.replace(source=lambda s, a=a: sum(one * sin(m / 9 * s.x[0]) for m, one in enumerate(a)))
        yield f"{name}, by 100 modes of a source", True, model_of(modes, mesh, {"a": a}, paths)
        f = sd.Table(np.zeros((11, 20)), np.linspace(0, 0.2, 11), np.linspace(0, 2 * np.pi, 20))
        cost = {"cost": lambda s: s.time_integral(s.u**2 * dx)}
        forced = equation.replace(source=lambda s, f=f: f(s.t, s.x[0]))
        yield f"{name}, by a table of t and x", True, model_of(forced, mesh, {"f": f}, paths, observables=cost)
        yield f"{name}, by the increments", True, model_of(equation, mesh, {"W": "increments"}, paths)
        nu = fd.Constant(box.dim / 2)
        varying = equation.replace(diffusion=lambda s, nu=nu: nu * (1 + sin(s.u) ** 2 / 2))
        yield f"{name} with A(u)", True, model_of(varying, mesh, {"nu": nu}, paths // 2, steps=100)
    rates, theta = fd.Constant([0.03, 0.092, 0.2]), field(TRIANGLES, "CG")
    u = sd.Equation(1.0, rates[2], source=lambda s: rates[0] * (1 - s.u) - s.u * s.v**2, noise=lambda s: s.u / 100)
    v = sd.Equation(lambda s: cos(s.x[0]) ** 2, 0.1, source=lambda s: s.u * s.v**2 - rates[1] * s.v, noise=0.01)
    system = sd.System({"u": u.replace(boundary=WALLS), "v": v.replace(boundary=WALLS)})
    yield "Gray-Scott on triangles, by three rates", True, model_of(system, TRIANGLES.mesh(), {"rates": rates}, 16)
    heat = sd.Equation(lambda s: cos(s.x[0]), exp(theta), noise=lambda s: s.u / 2, boundary=WALLS)
    yield "heat on triangles, by a field in the diffusion", True, model_of(heat, TRIANGLES.mesh(), {"theta": theta}, 16)
    for scheme in ("runge-kutta", "midpoint", "exponential-euler"):
        yield f"1D Burgers by {scheme}", False, with_viscosity_and_start(LINE, 256, steps=50, scheme=scheme)


def ratio_rows():
    for name, has_target, model in cases():
        value, both = in_turns(model, lambda model=model: model.gradient("cost"))
        ratio, detail = both / value, f"the value takes {value * 1e3:.0f} ms"
        yield (
            f"value and gradient: {name}",
            f"{ratio:.2f}x",
            "4x" * has_target,
            ratio <= 4 if has_target else None,
            detail,
        )


def with_firedrake_adjoint(steps=10, k=1e-3):
    """The seconds for each step, once it has been shown to give our gradient by the initial field."""
    increments, start = np.random.default_rng(0).normal(scale=k**0.5, size=steps), field(SQUARE)
    start.interpolate(sin(sum(fd.SpatialCoordinate(SQUARE.mesh()))))
    terms = {"diffusion": 1.0, "flux": lambda u: as_vector([u**2 / 2] * 2), "noise": lambda u, v: v[0] + v[1]}
    ours = sd.Model(
        burgers(2).replace(initial=start), SQUARE.mesh(), 1, k * steps, steps, increments=increments[None],
        inputs={"start": start}, observables=ENERGY,
    ).gradient("cost")[1]["start"]  # fmt: skip
    with adjoint.set_working_tape():
        adjoint.continue_annotation()
        (plain := PlainFiredrake(start, k, **terms, is_taped=True)).advance(increments)
        functional = adjoint.ReducedFunctional(fd.assemble(plain.u**2 * dx), adjoint.Control(start))
        adjoint.pause_annotation()
        assert (difference := abs(functional.derivative().dat.data_ro - ours).max() / abs(ours).max()) < 1e-8, (
            difference
        )
        return in_turns(lambda: (functional(start), functional.derivative()), turns=1)[0] / steps


def peer_rows():
    model, size = with_viscosity_and_start(SQUARE, 16), 6400
    values = ({"nu": 1.1 + 1e-3 * call} for call in itertools.count())
    own = in_turns(lambda: model.gradient("cost", next(values)))[0] / 16 / 200 / size
    others = [("a Fourier code in JAX", 1.5, peer["seconds"]) for peer in peer_results(["gradient.py"])]
    for name, target, cost in [*others, ("firedrake.adjoint", 500, with_firedrake_adjoint() / size)]:
        detail = f"{own * 1e9:.1f} ns an unknown, step and path against {cost * 1e9:,.0f}"
        yield f"2D Burgers' gradient against {name}", f"{cost / own:.3g}x", f"{target}x", cost / own >= target, detail


def call_rows():
    nu, run = fd.Constant(0.55), {"T": 0.1, "steps": 20, "paths": 16, "seed": 1, "observables": ENERGY}
    equation, box = burgers(1).replace(diffusion=nu), sd.PeriodicBox(16)
    model, values = sd.Model(equation, box, inputs={"nu": nu}, **run), np.random.default_rng(0)
    calls = lambda: sd.ensemble(equation, box, **run), lambda: model({"nu": values.uniform(0.55, 0.9)})
    # Ten of each in a row, as an optimiser makes them.
    whole, further = in_turns(*(lambda call=call: [call() for _ in range(10)] for call in calls)) / 10
    detail = f"{further * 1e3:.1f} ms against {whole * 1e3:.0f}, with a new viscosity"
    yield (
        "a further call of a small model, against ensemble",
        f"{whole / further:.3g}x",
        "20x",
        whole / further >= 20,
        detail,
    )


def memory_rows():
    (few,), (many,) = (in_new_processes(__file__, steps) for steps in (1000, 100_000))
    ratio, detail = many["megabytes"] / few["megabytes"], f"{few['megabytes']:.0f} MB and {many['megabytes']:.0f} MB"
    yield "a gradient's memory at 100,000 steps, against 1,000", f"{ratio:.2f}x", "1.5x", ratio <= 1.5, detail
    yield "the same gradient against its value", f"{many['ratio']:.2f}x", "", None, "with checkpoints"


def rows():
    return itertools.chain(ratio_rows(), peer_rows(), call_rows(), memory_rows())


if __name__ == "__main__":
    for count in json.loads(sys.argv[1]):
        long = with_viscosity_and_start(LINE, 16, steps=count, k=0.2 / count)
        times = [seconds(call) for call in (long, lambda long=long: long.gradient("cost"))]
        print(json.dumps({"megabytes": peak_megabytes(), "ratio": times[1] / times[0]}))
