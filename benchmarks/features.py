"""What one feature adds to the cost of Burgers' equation, for each degree of freedom, step and path."""

import statistics

import numpy as np
from timing import dof_cost
from ufl import as_vector, conditional, dot, dx, exp, max_value, sin, sqrt

import stochdg as sd

_AXIS = np.linspace(-1, 7, 200)
_SERIES, _IMAGE = sd.Table(np.sin(_AXIS), _AXIS), sd.Table(np.sin(np.add.outer(_AXIS, _AXIS)), _AXIS, _AXIS)
_OWN_SERIES = sd.Table(np.sin(np.add.outer(np.arange(64), _AXIS)), _AXIS, per_path=True)
_PAIR = sd.Parameter(np.random.default_rng(0).random((64, 2)))
ROCK = sd.RandomField(sd.FourierWiener(sd.MaternSpectrum(length=1.0), 8), per_path=True)


def burgers(dim):
    return sd.Equation(
        lambda s: sin(sum(s.x)), dim / 2, lambda s: as_vector([s.u**2 / 2] * dim), noise=lambda s: sum(s.grad_u)
    )


def _half(s):
    return conditional(s.x[0] < np.pi, 1, 0)


def _bdf2(step):
    u, drift, noise = step.u, step.k * step.explicit(step.u), step.noise(step.u)
    return step.solve((4 * u + 4 * drift - step.previous(u + 2 * drift + noise)) / 3 + noise, weight=2 / 3)


_QUIET = {"noise": lambda s: s.u / 2}
_POPULATION = {
    "initial": lambda s: max_value(sin(sum(s.x)), 0),
    "noise": sd.Noise(lambda s: sqrt(s.u) / 10, sd.WhiteNoise()),
}
_ALLEN_CAHN = {"diffusion": 1.0, "flux": None, "source": lambda s: s.u - s.u**3, "noise": 0.1}
_STEPPED = {"brownian": "steps"}
_WALLS = {"boundary": {"all": sd.Dirichlet(0.0)}, **_QUIET}
LINE, SQUARE, _TRIANGLES = sd.PeriodicBox(160), sd.PeriodicBox(40, 2), sd.Box(30, 2, (0, 1), simplex=True)


def _driven_by(wiener):
    return _ALLEN_CAHN | {"noise": sd.Noise(0.1, wiener)}


def _fourier(dim):
    return _driven_by(sd.FourierWiener(sd.MaternSpectrum(0.3), 64 // dim))


# The changes to the equation, or a function from the dimension to them; those to the run; and targets in 1D and 2D.
FEATURES = {
    "a table of t in the source": ({"source": lambda s: _SERIES(s.t)}, {}),
    "a table of x in the source": ({"source": lambda s: _IMAGE(s.x[0], s.x[len(s.x) - 1])}, {}),
    "a table of u in the source": ({"source": lambda s: _SERIES(s.u)}, {}),
    "a table of x for each path in the source": ({"source": lambda s: _OWN_SERIES(s.x[0])}, {"paths": 64}),
    "a vector Parameter in the source": (
        {"source": lambda s: dot(_PAIR(s), as_vector([s.u, sin(s.x[0])]))},
        {"paths": 64},
    ),
    "a narrow source": ({"source": lambda s: exp(-1e5 * sum((x - 1) ** 2 for x in s.x))}, {}),
    "a point sink, u times s.delta": ({"source": lambda s: -s.u * s.delta([1.0] * len(s.x))}, {}),
    "a centred gradient in the source": ({"source": lambda s: s.grad_u[0] ** 2}, {"source_gradient": "centred"}),
    "noise with a root": ({"noise": lambda s: sqrt(max_value(s.u, 0))}, {}),
    "a flux that jumps": ({"flux": lambda s: [(1 + _half(s)) * s.u**2 / 2] * len(s.x)}, {}),
    "A with a contrast of 1e12": ({"diffusion": lambda s: 1e-12 + _half(s), **_QUIET}, {}),
    "a step that needs its mass restored": ({"diffusion": 1e5, **_QUIET}, {}),
    "a step that needs refinement": ({"diffusion": 1e9, **_QUIET}, {}, 10, 10),
    "A(x)": ({"diffusion": lambda s: 2 + sin(s.x[0])}, {}),
    "A(t)": ({"diffusion": lambda s: 1 + s.t}, {}, 3, 3),
    "A(u)": ({"diffusion": lambda s: 1 + s.u**2}, {}, 8, 8),
    "A(u) through s.explicit": ({"diffusion": lambda s: 1 + s.explicit.u**2}, {}, 10, 10),
    "a lognormal A for each path, k = 0.01": ({"diffusion": lambda s: exp(ROCK(s)), **_QUIET}, {"k": 1e-2}, 3, 15),
    "Allen-Cahn with white noise": (_driven_by(sd.WhiteNoise()), {}),
    'the same with brownian="steps"': (_driven_by(sd.WhiteNoise()), _STEPPED, 2, 2),
    "Allen-Cahn with Fourier noise": (_fourier, {}),
    'that with brownian="steps"': (_fourier, _STEPPED, 2, 2),
    "both limiters": ({}, {"limiter": [sd.TVBLimiter(1), sd.BoundsLimiter(-1, 1)]}, 3, 3),
    "the order-one scheme": ({}, {"scheme": "order-one"}),
    "the Runge-Kutta scheme": ({}, {"scheme": "runge-kutta"}),
    "the Runge-Kutta scheme without noise": ({"noise": None}, {"scheme": "runge-kutta"}),
    "the midpoint scheme": ({}, {"scheme": "midpoint"}),
    "exponential Euler": ({}, {"scheme": "exponential-euler"}),
    "exponential Euler, k = 0.01": (_QUIET, {"scheme": "exponential-euler", "k": 1e-2}),
    "BDF2, as a user writes it": ({}, {"scheme": sd.Scheme(_bdf2, start="imex-euler")}),
    "population noise, with its limiter": (_POPULATION, {"limiter": sd.BoundsLimiter(0)}),
    "retries, with no failure": ({}, {"retries": 2}),
    "implicit Euler": ({}, {"scheme": "implicit-euler"}),
    "implicit Euler on Allen-Cahn": (_ALLEN_CAHN, {"scheme": "implicit-euler"}, None, 6),
    "an observable at every step": (
        {},
        {"observables": {"e": lambda s: s.u**2 * dx}, "save_at": "all", "snapshots": False},
    ),
    "s.time_integral of a form": ({}, {"observables": {"e": lambda s: s.time_integral(s.u**2 * dx)}}),
    "a snapshot at every step": ({}, {"save_at": "all"}),
    "one path alone": ({}, {"paths": 1}, 5, None),
}
# On other meshes: the mesh, the changes and the target.
ELSEWHERE = {
    "degree 3, N = 8": (sd.PeriodicBox(8), {}, {"degree": 3, "paths": 1024}),
    "degree 3, N = 20": (sd.PeriodicBox(20, 2), {}, {"degree": 3}),
    "N = 128": (sd.PeriodicBox(128, 2), {}, {}, 1.5),
    "one path alone, N = 256": (sd.PeriodicBox(256, 2), {}, {"paths": 1}, 1.5),
    "walls, N = 100, k = 0.01": (sd.Box(100, 2), _WALLS, {"k": 1e-2}, 2),
    "Allen-Cahn on 1,800 triangles": (_TRIANGLES, _ALLEN_CAHN, {}),
    "that with Matern noise": (_TRIANGLES, _driven_by(sd.MaternWiener(0.2, 1.5)), {}),
    'that with Matern noise and brownian="steps"': (_TRIANGLES, _driven_by(sd.MaternWiener(0.2, 1.5)), _STEPPED, 6),
    "N = 12": (sd.PeriodicBox(12, 3), {}, {}),
    "10,368 tetrahedra with walls, k = 0.01": (sd.Box(12, 3, simplex=True), _WALLS, {"k": 1e-2, "paths": 8}, 15),
}


def row(name, box, terms, options, target=None):
    equation = burgers(box.dim).replace(**(terms(box.dim) if callable(terms) else terms))
    base = (burgers(1), LINE) if box.dim == 1 else (burgers(2), SQUARE)
    # The base is timed again for each turn, since the machine's speed drifts.
    turns = [(dof_cost(equation, box, **options), dof_cost(*base)) for _ in range(3 if target else 1)]
    ratio = statistics.median(cost / usual for cost, usual in turns)
    detail = f"against {statistics.median(usual for _, usual in turns) * 1e9:.1f} ns a dof"
    return f"{box.dim}D: {name}", f"{ratio:.3g}x", f"{target}x" if target else "", target and ratio <= target, detail


def rows():
    for name, (terms, options, *targets) in FEATURES.items():
        for box, target in zip((LINE, SQUARE), targets or (None, None), strict=True):
            yield row(name, box, terms, options, target)
    for name, case in ELSEWHERE.items():
        yield row(name, *case)
