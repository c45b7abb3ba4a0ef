"""Small runs that between them take every route through a time step, and the numbers that they must give.

`python tests/yardstick.py` records the cases that data/yardstick.npz lacks. It never replaces one: released paths do
not change.
"""

import functools
import tempfile
import warnings
from pathlib import Path

import coupled
import numpy as np
from support import DATA, mesh_file, nodal
from ufl import as_vector, conditional, cos, dx, exp, max_value, pi, sin, sqrt

import stochdg as sd

FILE = DATA / "yardstick.npz"
SCHEMES = ("imex-euler", "order-one", "implicit-euler", "tamed-euler", "runge-kutta", "midpoint")
RING, ROD = sd.PeriodicBox(6), sd.Box(6, bounds=(0, 1))
MODES = sd.QWiener([1, 0.5], lambda x: [sin(x[0]), cos(x[0])])
ENERGY = {"energy": lambda s: s.u**2 * dx}

BURGERS = sd.Equation(lambda s: sin(s.x[0]), 0.7, lambda s: s.u**2 / 2, noise=lambda s: s.grad_u[0] + s.u / 3)
ALLEN_CAHN = sd.Equation(lambda s: sin(s.x[0]), 0.3, source=lambda s: s.u - s.u**3, noise=sd.Noise(0.4, MODES))
# All that a step has to keep up to date: the time, s.W, reductions, old values and a moving material.
HISTORY = sd.Equation(
    lambda s: 1 + sin(pi * s.x[0]),
    lambda s: (1 + s.explicit.u**2 / 9 + s.integral(s.u * dx) / 5) * conditional(s.x[0] < 0.5, 1 + s.t, 0.01),
    source=lambda s: s.W + s.W_integral - s.max(s.u) * s.t + exp(-s.u),
    noise=lambda s: s.u * (1 + s.t) / 2,
    boundary={"left": sd.Dirichlet(lambda s: 1 + s.t + s.W / 9), "right": sd.Robin(2.0, lambda s: s.at(s.u, 0.3))},
)
CROSSING = sd.Equation(
    lambda s: s.x[0], 1.0, noise=lambda s: s.grad_u[0] / 2, boundary={"all": sd.Dirichlet(lambda s: s.x[0] + s.t)}
)
SHOCK = sd.Equation(lambda s: conditional(s.x[0] < 3, 1, 0), flux=lambda s: s.u**2 / 2, noise=lambda s: s.u / 2)
ROCK = sd.RandomField("normal", per_path=True)


def numbers(result):
    """All fields at all saved times, and the observables."""
    names = result.settings.get("fields")
    parts = [result[name] for name in names] if names else [result]
    fields = [nodal(snapshot) for part in parts for snapshot in part.snapshots]
    return np.concatenate([*fields, *result.observables.values()], axis=None)


def paths(equation, domain, end=0.05, **keywords):
    keywords = {"T": end, "steps": 12, "paths": 3, "seed": 1, "observables": ENERGY, "save_at": [end / 2], **keywords}
    return lambda **more: numbers(sd.ensemble(equation, domain, **keywords, **more))


def system(case):
    return lambda **more: numbers(sd.solve(**case(), **more))


def retries(**more):
    equation = ALLEN_CAHN.replace(initial=1.0, noise=6.0)
    stats = sd.ensemble(equation, RING, T=2, steps=20, paths=12, seed=1, retries=4, observables=ENERGY, **more)
    return np.append(numbers(stats), stats.retried)


def restart(**more):
    """A Stepper that is saved, restored and resampled; and a stored run that is extended."""
    call = {"equation": BURGERS, "domain": RING, "T": 0.05, "steps": 12, "seed": 1, **more}
    first, second = (sd.Stepper(**call, paths=3) for _ in range(2))
    with tempfile.TemporaryDirectory() as folder:
        first.advance(steps=5)
        first.save(Path(folder, "state.h5"))
        second.restore(Path(folder, "state.h5"))
        stats = [sd.ensemble(**call, paths=count, output=Path(folder, "run")) for count in (2, 3)][-1]
    second.resample([2, 0, 0])
    second.advance(steps=6)
    second.advance(0.001, increment=[0.01, 0.02, -0.03])
    return np.append(second.values, numbers(stats))


def stopping(**more):
    call = {"samples": {"u": lambda s: s.u}, "stop_when": lambda s: s.max(s.u) > 1.1, "save_at": [0.1, 0.2]}
    stats = sd.ensemble(ALLEN_CAHN, RING, T=0.4, steps=40, paths=8, seed=1, observables=ENERGY, **call, **more)
    return np.concatenate([numbers(stats), stats.samples["u"], stats.stopping_times.clip(max=9)], axis=None)


def studies(**more):
    call = {"T": 0.05, "seed": 1, **more}
    study = sd.convergence(BURGERS, RING, steps=[4, 8], paths=3, norm=["l2", "gradient"], over="max", **call)
    terms = sd.ensemble(BURGERS, RING, steps=4, paths=3, stability=sd.Stability(), **call).stability.terms()
    levels = sd.multilevel(BURGERS, RING, ENERGY, rms_error=1, steps=2, refine_mesh=False, first_paths=4, **call)
    return np.concatenate([study.errors("l2"), study.errors("gradient"), terms, levels.estimate["energy"]], axis=None)


PROBLEMS = {
    "burgers": paths(BURGERS, RING),
    "additive": paths(ALLEN_CAHN, RING, brownian="steps"),
    "history": paths(HISTORY, ROD),
    "crossing": paths(CROSSING, ROD),
    "limiters": paths(SHOCK, RING, limiter=[sd.TVBLimiter(1), sd.BoundsLimiter(0, 1)]),
    "own-increments": paths(ALLEN_CAHN, RING, seed=None, increments=np.sin(np.arange(72)).reshape(3, 12, 2) / 12),
    "graded": paths(BURGERS, RING, steps=None, times=0.05 * np.linspace(0, 1, 7) ** 2),
    "deterministic": paths(BURGERS.replace(noise=None, diffusion=None), RING, degree=3),
    "long-steps": paths(ALLEN_CAHN.replace(initial=lambda s: 1 + sin(s.x[0]) / 99, diffusion=1e7), RING),
    "stiff": paths(ALLEN_CAHN.replace(diffusion=1e5), RING),
    "random-material": paths(ALLEN_CAHN.replace(diffusion=lambda s: exp(2 * ROCK(s))), RING),
    "extinction": paths(
        sd.Equation(0.02, 0.1, noise=sd.Noise(lambda s: sqrt(max_value(s.u, 0)), sd.WhiteNoise())),
        RING,
        limiter=sd.BoundsLimiter(0),
    ),
    "triangles": paths(
        sd.Equation(
            lambda s: sin(3 * s.x[0]),
            0.2,
            lambda s: as_vector([s.u, s.u**2 / 2]),
            noise=lambda s: s.u / 2,
            calculus="stratonovich",
            boundary={"left": sd.Dirichlet(0), "all": sd.Wall()},
        ),
        mesh_file("square_tri"),
        0.01,
    ),
    "retries": retries,
    "restart": restart,
    "stopping": stopping,
    "studies": studies,
    **{name: system(case) for name, case in coupled.CASES.items()},
}


def measured(problem, scheme, engine="batched"):
    with warnings.catch_warnings(action="ignore"):
        return PROBLEMS[problem](scheme=scheme, engine=engine)


@functools.cache
def recorded():
    """By "problem scheme". A scheme that refuses a problem has no entry."""
    return dict(np.load(FILE)) if FILE.exists() else {}


if __name__ == "__main__":
    found = recorded()
    for key in (f"{problem} {scheme}" for problem in PROBLEMS for scheme in SCHEMES):
        try:
            found[key] = found[key] if key in found else measured(*key.split())
        except ValueError as refusal:
            print(f"{key}: {refusal}")
    np.savez_compressed(FILE, **found)
