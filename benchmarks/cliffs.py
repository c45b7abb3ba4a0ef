"""What a user may do without thinking of speed, against Burgers' equation in the same run."""

import statistics
import time

from timing import seconds_of, step_cost

# isort: split
import firedrake as fd
import numpy as np
from features import LINE, SQUARE, burgers
from ufl import exp, max_value, sin, sqrt

import stochdg as sd

K = 2e-4
TRIANGLES = sd.Box(30, 2, simplex=True)
_AXIS = np.linspace(-1, 7, 200)
_LAW = sd.Table(np.sin(_AXIS), _AXIS)
_FORCING = sd.Table(np.random.default_rng(0).random((100, 50)), np.linspace(0, 7, 100), np.linspace(0, 1, 50))


def _paths(box):
    return 256 if box.dim == 1 else 16


def _plain(box):
    return burgers(box.dim).replace(boundary={"all": sd.Wall()} if box.tags else {})


def _sweep(box):
    return sd.Parameter(np.linspace(1, 2, _paths(box)))


def graded(box):
    def seconds(steps):
        times = np.linspace(0, 1, steps + 1) ** 2 * K * steps
        return seconds_of(sd.ensemble, _plain(box), box, times=times, paths=_paths(box), seed=1)

    more = 400 if box.dim == 1 else 60
    return (seconds(20 + more) - seconds(20)) / more / _paths(box)


def stepped(box, *, changes_step=False, changes_constant=False):
    viscosity = fd.Constant(1.0)
    stepper = sd.Stepper(_plain(box).replace(diffusion=viscosity), box, paths=_paths(box), seed=1, T=1, steps=5000)
    seconds = []
    for step in range(60):
        viscosity.assign(1 + changes_constant * step / 1000)
        started = time.perf_counter()
        stepper.advance(K * (1 + changes_step * step / 1000))
        seconds.append(time.perf_counter() - started)
    return statistics.mean(seconds[20:]) / _paths(box)


def changed(box, run=None, **terms):
    return step_cost(_plain(box).replace(**terms), box, **run or {})


def poisson(box):
    fields = {"u": _plain(box).replace(source=lambda s: s.grad_v[0]), "v": sd.Constraint(1.0, source=lambda s: s.u)}
    return step_cost(sd.System(fields), box)


def narrow_source(box):
    place = _sweep(box)
    return changed(box, source=lambda s: exp(-1e4 * (s.x[0] - place(s)) ** 2))


def population(box):
    noise = sd.Noise(lambda s: sqrt(s.u) / 10, sd.WhiteNoise())
    run = {"limiter": sd.BoundsLimiter(0), "brownian": "steps"}
    return changed(box, run, initial=lambda s: max_value(sin(sum(s.x)), 0), noise=noise)


BOXES, ALL = [LINE, SQUARE], [LINE, SQUARE, TRIANGLES]
# The seconds for a step of one path on a mesh, the meshes, and the target.
CASES = {
    "graded steps": (graded, ALL, 3),
    "a Stepper, one step at a time": (stepped, ALL, None),
    "a Stepper whose step changes": (lambda box: stepped(box, changes_step=True), ALL, 3),
    "a Constant in the diffusion that changes": (lambda box: stepped(box, changes_constant=True), ALL, 5),
    "a looser ksp_rtol": (lambda box: changed(box, {"solver_parameters": {"ksp_rtol": 1e-8}}), BOXES, 2),
    "a diffusion scaled by a Parameter": (lambda box: changed(box, diffusion=_sweep(box)), ALL, 1.5),
    "a Table of u": (lambda box: changed(box, source=lambda s: _LAW(s.u)), BOXES, 3),
    "a Table of u as the flux": (lambda box: changed(box, flux=lambda s: [_LAW(s.u)] * box.dim), BOXES, None),
    "a Table of x and t": (lambda box: changed(box, source=lambda s: _FORCING(s.x[0], s.t)), BOXES, 3),
    "a narrow source placed by a Parameter": (narrow_source, BOXES, 8),
    "a Poisson constraint with walls": (poisson, [sd.Box(160)], 4),
    'population noise with brownian="steps"': (population, BOXES, 10),
}


def rows(names=CASES):
    for name in names:
        seconds, boxes, target = CASES[name]
        for box in boxes:
            ratio = seconds(box) / step_cost(_plain(box), box)
            where = "triangles" if box is TRIANGLES else f"{box.dim}D"
            is_met = target and ratio <= target
            yield (
                f"{where}: {name}",
                f"{ratio:.2g}x" if ratio < 10 else f"{ratio:.0f}x",
                f"{target}x" * bool(target),
                is_met,
                "",
            )
