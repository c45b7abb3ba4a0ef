"""Models with an input of any kind in any place, and the checks of their derivatives."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import own_schemes
import ufl
from mpi4py import MPI
from scipy import stats
from support import fitted_rate
from ufl import cos, dx, exp, sin

import stochdg as sd

PATHS, T, STEPS = 3, 0.06, 4
SCHEMES = {name: name for name in ("imex-euler", "order-one", "runge-kutta", "midpoint", "implicit-euler")}
SCHEMES |= {name: name for name in ("tamed-euler", "exponential-euler")}
SCHEMES |= {"bdf2": own_schemes.BDF2, "heun": own_schemes.HEUN}
DOMAINS = {
    "interval": lambda **keywords: sd.Box(5, 1, (0, 2 * np.pi), **keywords),
    "squares": lambda **keywords: sd.Box(3, 2, (0, 2 * np.pi), **keywords),
    "triangles": lambda **keywords: sd.Box(3, 2, (0, 2 * np.pi), simplex=True, **keywords),
}
BOUNDARIES = {
    "periodic": None,
    "dirichlet": sd.Dirichlet,
    "neumann": sd.Neumann,
    "robin": lambda data: sd.Robin(data, data),
    "inflow": sd.Inflow,
    "outflow": lambda data: sd.Outflow(),
    "wall": lambda data: sd.Wall(),
}
NOISES = {
    "additive": lambda c: sd.Noise(lambda s: c(s) * cos(s.x[0]) / 2),
    "multiplicative": lambda c: sd.Noise(lambda s: c(s) * sin(s.u) / 2),
    "transport": lambda c: sd.Noise(lambda s: c(s) * s.grad_u[0] / 3),
    "modes": lambda c: sd.Noise(lambda s: c(s) * s.u / 3, sd.QWiener([1, 0.5], lambda x: [sin(x[0]), cos(x[0])])),
    "white": lambda c: sd.Noise(lambda s: c(s) / 5, sd.WhiteNoise()),
}
# Those that are not Wiener's, or not in the domain.
OTHER_NOISES = {
    "jumps": lambda c: sd.Noise(lambda s: c(s) * sin(s.u) / 2, sd.Jumps(60, stats.norm(0, 0.5))),
    "coloured": lambda c: sd.Noise(lambda s: c(s) * sin(s.u), sd.OrnsteinUhlenbeck(0.1, sd.MaternWiener(3.0))),
    "fractional": lambda c: sd.Noise(lambda s: c(s) * sin(s.u), sd.Fractional(0.8)),
    "on a side": lambda c: sd.Noise(lambda s: c(s) / 2, sd.WhiteNoise(), on="left"),
}
PLACES = ("initial", "diffusion", "flux", "source", "noise", "boundary", "observable")
X, TIMES = np.linspace(0, 2 * np.pi, 4), np.linspace(0, T, 3)


def _function(mesh, family, degree, rng):
    function = fd.Function(fd.FunctionSpace(mesh, family, degree))
    function.dat.data[:] = rng.normal(size=function.dat.data.shape) / 10
    return function


def _near_one(rng, *shape):
    return rng.uniform(0.8, 1.2, shape)


# Each gives an input, and a coefficient of about one that holds it.
INPUTS = {
    "constant": lambda mesh, rng: (c := fd.Constant(0.9), lambda s: c**2),
    "vector": lambda mesh, rng: (c := fd.Constant([0.9, 0.2]), lambda s: c[0] + c[1] * sin(s.x[0])),
    "continuous": lambda mesh, rng: (f := _function(mesh, "CG", 1, rng), lambda s: exp(f)),
    "cellwise": lambda mesh, rng: (f := _function(mesh, "DG", 0, rng), lambda s: 1 + f),
    "table": lambda mesh, rng: (f := sd.Table(_near_one(rng, 3, 4), TIMES, X[::-1]), lambda s: f(s.t, s.x[0])),
    "own tables": lambda mesh, rng: (f := sd.Table(_near_one(rng, PATHS, 4), X, per_path=True), lambda s: f(s.x[0])),
    "parameter": lambda mesh, rng: (p := sd.Parameter(_near_one(rng, PATHS)), p),
    "parameters": lambda mesh, rng: (p := sd.Parameter(_near_one(rng, PATHS, 2)), lambda s: p(s)[0] / p(s)[1]),
    "increments": lambda mesh, rng: ("increments", lambda s: 1.0),
}


@dataclass(frozen=True)
class Case:
    """Burgers' equation with a reaction. The input stands in all of the `places`."""

    scheme: str = "imex-euler"
    kind: str = "constant"
    places: tuple = PLACES
    boundary: str = "periodic"
    domain: str = "interval"
    noise: str = "multiplicative"
    degree: int = 1
    is_nonlinear: bool = False

    def model(self, **keywords):
        mesh = DOMAINS[self.domain](periodic=self.boundary == "periodic").mesh(MPI.COMM_SELF)
        given, coefficient = INPUTS[self.kind](mesh, np.random.default_rng(1))
        c = {place: coefficient if place in self.places else lambda s: 1.0 for place in PLACES}
        condition = BOUNDARIES[self.boundary]
        equation = sd.Equation(
            lambda s: c["initial"](s) * (sin(s.x[0] + 0.3) + 0.4),
            lambda s: c["diffusion"](s) * (0.5 + s.u**2 / 4 if self.is_nonlinear else 0.5),
            lambda s: [c["flux"](s) * s.u**2 / (2 + axis) for axis in range(len(s.x))],
            lambda s: c["source"](s) * cos(s.x[0] + s.t) - s.u**3 / 3,
            (NOISES | OTHER_NOISES)[self.noise](c["noise"]),
            boundary=condition and {"all": condition(lambda s: c["boundary"](s) * (0.5 + s.t))},
        )
        outputs = {
            "observables": {
                "energy": lambda s: c["observable"](s) * s.u**2 * dx,
                "cost": lambda s: s.time_integral(ufl.dot(s.grad_u, s.grad_u) * dx) * s.integral(sin(s.u) * dx),
            },
            "samples": {"flux": lambda s: s.u * s.grad_u},
            "sample_at": np.array([[1.0, 2.0], [4.0, 0.5]])[:, : mesh.geometric_dimension],
            "save_at": [0, T / 2],
        }
        keywords = {"T": T, "steps": STEPS, "paths": PATHS, "seed": 1, **outputs, **keywords}
        return sd.Model(equation, mesh, self.degree, inputs={"c": given}, scheme=SCHEMES[self.scheme], **keywords)


def dot(a, b):
    return sum((a[name] * b[name]).sum() for name in a)


def assert_derivatives(model, size=0.1):
    """Along a random direction and for random weights: the dot-product test, and Taylor's."""
    rng, values = np.random.default_rng(0), model.values
    directions = {name: size * rng.normal(size=one.shape) for name, one in values.items()}
    outputs, pull_back = model.vjp()
    weights = {name: rng.normal(size=one.shape) for name, one in outputs.items()}
    slope, tangents = dot(pull_back(weights), directions), model.jvp(directions)[1]
    scale = sum(abs(tangents[name] * weights[name]).sum() for name in weights)
    assert scale > 1e-6
    assert abs(slope - dot(tangents, weights)) <= 1e-10 * scale

    def remainder(step):
        moved = model({name: one + step * directions[name] for name, one in values.items()})
        return sum(abs(moved[name] - outputs[name] - step * tangents[name]).sum() for name in outputs)

    steps = np.array([1e-2, 3e-3, 1e-3])
    remainders = list(map(remainder, steps))
    # If the outputs are linear in the inputs, only the solvers' tolerance remains.
    is_linear = remainders[0] < 1e-10 * sum(abs(one).sum() for one in outputs.values())
    assert is_linear or fitted_rate(steps, remainders) > 1.9, remainders
