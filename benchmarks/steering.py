"""A filter that measures and resamples every ten steps, against `ensemble` and against plain Firedrake."""

import statistics
import time

import firedrake as fd
import numpy as np
from features import LINE, SQUARE, burgers
from plain import PlainFiredrake
from timing import seconds_of, step_cost
from ufl import as_vector, dx, sin

import stochdg as sd

_PATHS, _BETWEEN, _STEP = 256, 10, 2e-4


def _misfit(u, x):
    return (u - sin(sum(x))) ** 2 * dx


def _parents(misfits, random):
    weights = np.exp(-misfits / misfits.mean())
    return random.choice(len(misfits), len(misfits), p=weights / weights.sum())


def _filter(equation, box, cycles, paths=_PATHS):
    """The seconds for a cycle after the first, and each path's last misfit."""
    stepper, random = sd.Stepper(equation, box, paths=paths, seed=1), np.random.default_rng(0)
    ends = []
    for _ in range(cycles + 1):
        stepper.advance(_STEP, steps=_BETWEEN)
        misfits = stepper.measure(lambda s: _misfit(s.u, s.x))
        stepper.resample(_parents(misfits, random))
        ends.append(time.perf_counter())
    return (ends[-1] - ends[0]) / cycles, misfits


def _plain_filter(box, paths):
    """The same for a second cycle. One solver serves all paths."""
    mesh, dim, random = box.mesh(), box.dim, np.random.default_rng(0)
    terms = {"flux": lambda u: as_vector([u**2 / 2] * dim), "noise": lambda u, v: sum(v)}
    plain = PlainFiredrake(sd.Stepper(burgers(dim), mesh).u, _STEP, diffusion=dim / 2, **terms)
    states, misfit = [plain.old.copy(deepcopy=True) for _ in range(paths)], _misfit(plain.u, fd.SpatialCoordinate(mesh))
    motions = [sd.brownian_motion(np.arange(2 * _BETWEEN + 1) * _STEP, seed=1, path=i)[:, 0] for i in range(paths)]
    for increments in np.split(np.diff(motions), 2, axis=1):
        started, misfits = time.perf_counter(), np.empty(paths)
        for path, state in enumerate(states):
            plain.old.assign(state)
            plain.advance(increments[path])
            state.assign(plain.old)
            misfits[path] = fd.assemble(misfit)
        states = [states[parent].copy(deepcopy=True) for parent in _parents(misfits, random)]
    return time.perf_counter() - started, misfits


def rows():
    for box, cycles, few in [(LINE, 100, _PATHS), (SQUARE, 5, 8)]:
        equation, steps = burgers(box.dim), cycles * _BETWEEN
        call = {"T": steps * _STEP, "steps": steps, "paths": _PATHS, "seed": 1}
        pairs = [(_filter(equation, box, cycles)[0], seconds_of(sd.ensemble, equation, box, **call)) for _ in range(9)]
        ratio = statistics.median(cycle * cycles / alone for cycle, alone in pairs)
        yield f"{box.dim}D: a filter of {_PATHS} paths, against ensemble", f"{ratio:.2f}x", "1.5x", ratio <= 1.5, ""
        slow, misfits = _plain_filter(box, few)
        np.testing.assert_allclose(_filter(equation, box, 1, few)[1], misfits, rtol=1e-5)
        gain = slow * _PATHS / few / statistics.median(cycle for cycle, _ in pairs)
        detail = f"the plain filter ran {few} paths"
        yield f"{box.dim}D: the same, speed-up over plain Firedrake", f"{gain:,.0f}x", "100x", gain >= 100, detail
    for box, paths in [(LINE, 256), (SQUARE, 16)]:
        nu, equation = sd.Parameter(np.linspace(1, 2, paths)), burgers(box.dim)
        for name, term in [("noise", lambda s, nu=nu: sum(s.grad_u) / nu(s)), ("diffusion", nu)]:
            ratio = step_cost(equation.replace(**{name: term}), box) / step_cost(equation, box)
            yield f"{box.dim}D: a Parameter in the {name}, against Burgers", f"{ratio:.2f}x", "", None, ""
        ratio = _filter(equation.replace(diffusion=nu), box, 20, paths)[0] / _filter(equation, box, 20, paths)[0]
        yield f"{box.dim}D: a filter that resamples its diffusion, against Burgers", f"{ratio:.2f}x", "", None, ""
