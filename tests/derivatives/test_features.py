"""The derivatives of all that an equation can hold."""

import firedrake as fd
import numpy as np
import own_schemes
import pytest
import ufl
from gradients import assert_derivatives
from mpi4py import MPI
from support import mesh_file
from ufl import as_vector, conditional, cos, dot, dS, ds, dx, exp, jump, max_value, sin, sqrt

import stochdg as sd

pytestmark = pytest.mark.filterwarnings("ignore::stochdg.FallbackWarning", "ignore::stochdg.StabilityWarning")
RING, LINE, TORUS = sd.PeriodicBox(6), sd.Box(6, 1), sd.PeriodicBox(4, 2)
TRIANGLES = sd.Box(3, 2, simplex=True)
MOMENT = {"moment": lambda s: s.u**2 * (2 + cos(s.x[0])) * dx}


def wave(s):
    return sin(s.x[0] + 0.3) + 0.4


def check(equation, domain, inputs, size=0.1, **keywords):
    keywords = {"T": 0.06, "steps": 4, "paths": 3, "seed": 2, "observables": MOMENT, **keywords}
    assert_derivatives(model := sd.Model(equation, domain, inputs=inputs, **keywords), size)
    return model


def random_function(mesh, *element, size=1.0):
    function = fd.Function(fd.FunctionSpace(mesh, *element))
    function.dat.data[:] = size * np.random.default_rng(3).normal(size=function.dat.data.shape)
    return function


def both(*names):
    return {"energy": lambda s: sum(dot(getattr(s, name), getattr(s, name)) for name in names) * dx}


ENGINES = pytest.mark.parametrize("engine", ["batched", "reference"])


@ENGINES
@pytest.mark.parametrize("scheme", ["imex-euler", "runge-kutta", "midpoint"])
def test_coupled_fields_with_a_constraint(scheme, engine):
    a = fd.Constant([0.4, 0.7, 1.1])
    system = sd.System(
        {
            "u": sd.Equation(wave, {"u": a[0], "v": 0.1}, lambda s: s.u * s.p, noise=lambda s: s.v / 3),
            "v": sd.Equation(lambda s: a[1] * cos(s.x[0]), {"v": 0.3, "u": -0.1}, source=lambda s: s.u * s.grad_p[0]),
            "p": sd.Constraint(1.0, source=lambda s: a[2] * s.u - s.p - s.p**3),
        }
    )
    check(system, RING, {"a": a}, observables=both("u", "v", "p"), scheme=scheme, engine=engine, paths=2)


@pytest.mark.parametrize("scheme", ["imex-euler", "implicit-euler", "exponential-euler"])
@pytest.mark.parametrize("domain", [TORUS, TRIANGLES], ids=["periodic", "walls"])
def test_a_potential_that_is_fixed_only_up_to_a_constant(domain, scheme):
    charge, walls = fd.Constant(0.8), {} if domain is TORUS else {"boundary": {"all": sd.Wall()}}
    system = sd.System(
        {
            "u": sd.Equation(wave, 0.5, lambda s: -s.u * s.grad_p, noise=lambda s: s.u / 3, **walls),
            "p": sd.Constraint(charge**2, source=lambda s: charge * s.u, **walls),
        }
    )
    check(system, domain, {"charge": charge}, observables=both("u", "p"), scheme=scheme)


def test_a_floating_constraint_that_is_no_divergence():
    b = fd.Constant(0.8)
    p = sd.Constraint(1.0, source=lambda s: s.u + b * (2 + sin(s.x[0])) * s.grad_p[0])
    system = sd.System({"u": sd.Equation(wave, 0.5, source=lambda s: s.p, noise=lambda s: s.u / 3), "p": p})
    check(system, RING, {"b": b}, observables=both("u", "p"))


def test_cahn_hilliard():
    width = fd.Constant(0.3)
    potential = sd.Constraint({"u": -width}, source=lambda s: s.u**3 - s.explicit.u - s.m)
    system = sd.System({"u": sd.Equation(wave, {"m": 1.0}, noise=0.2), "m": potential})
    check(system, RING, {"width": width, "W": "increments"}, observables=both("u", "m"))


def test_a_vector_field_between_walls():
    g = fd.Constant(1.5)
    wall = {"all": sd.Wall()}
    system = sd.System(
        {
            "h": sd.Equation(lambda s: 2 + wave(s) / 3, 0.05, lambda s: s.q, boundary=wall),
            "q": sd.Equation(
                lambda s: as_vector([0.1 + s.x[1] / 9, 0.2]),
                0.05,
                lambda s: ufl.outer(s.q, s.q) / s.h + g * s.h**2 / 2 * ufl.Identity(2),
                noise=lambda s: s.q / 3,
                boundary=wall,
            ),
        }
    )
    check(system, TRIANGLES, {"g": g}, observables=both("h", "q"), T=0.02)


@ENGINES
@pytest.mark.parametrize("scheme", ["imex-euler", "midpoint", "runge-kutta"])
def test_numbers_of_the_path_in_coefficients(scheme, engine):
    a = fd.Constant(0.7)
    equation = sd.Equation(
        wave,
        lambda s: 0.3 + a * s.integral(s.u**2 * dx) / 9,
        source=lambda s: -a * s.at(s.u**2, [1.0]) * s.u - s.max(a * s.u) / 3 - s.time_integral(s.at(s.grad_u[0], [2])),
        noise=lambda s: s.u / 3,
    )
    observables = {"largest": lambda s: s.max(s.u**2), "ratio": lambda s: s.at(s.u, [3.0]) / s.integral(s.u**2 * dx)}
    check(equation, RING, {"a": a}, observables=observables, scheme=scheme, engine=engine, paths=2)


def test_constraints_that_hold_their_own_integral():
    a = fd.Constant(0.3)
    p = sd.Constraint(1.0, source=lambda s: s.u - s.p + a * s.integral(sin(s.p) * dx) / 9)
    system = sd.System({"u": sd.Equation(lambda s: a + wave(s), 0.5, source=lambda s: s.p, noise=0.3), "p": p})
    check(system, RING, {"a": a}, observables=both("u", "p"), save_at="all")


@pytest.mark.parametrize("scheme", ["imex-euler", "runge-kutta", "midpoint"])
def test_increments_reach_the_brownian_motion_and_its_integral(scheme):
    equation = sd.Equation(
        wave, lambda s: 0.5 + s.explicit.W**2, source=lambda s: s.W * s.u + 9 * s.W_integral, noise=lambda s: s.u / 3
    )
    observables = {"weighted": lambda s: exp(s.W + s.W_integral) * s.u**2 * dx}
    times = [0, 0.01, 0.02, 0.05, 0.06]
    check(equation, RING, {"W": "increments"}, observables=observables, scheme=scheme, times=times, save_at="all")


NOISES = {
    "fourier": (TORUS, sd.Noise(lambda s: s.u / 3, sd.FourierWiener(sd.GaussianSpectrum(1.0), 3))),
    "additive fourier": (TORUS, sd.Noise(0.3, sd.FourierWiener(sd.GaussianSpectrum(1.0), 3))),
    "matern": (TRIANGLES, sd.Noise(lambda s: s.u / 3, sd.MaternWiener(0.5, 1.5))),
    "many modes": (
        RING,
        sd.Noise(lambda s: s.u / 9, sd.QWiener([0.1] * 70, lambda x: [sin(x[0] + m) for m in range(70)])),
    ),
    "conservative": (TRIANGLES, sd.Noise(lambda s: sqrt(2 + s.u) / 99, sd.WhiteNoise(), conservative=True)),
    "two terms": (RING, [sd.Noise(lambda s: s.u / 3), sd.Noise(lambda s: s.grad_u[0] / 3)]),
}


@pytest.mark.parametrize("name", NOISES)
def test_increments_of_each_process(name):
    domain, noise = NOISES[name]
    check(sd.Equation(wave, 0.5, source=lambda s: -(s.u**3), noise=noise), domain, {"W": "increments"})


def test_transport_noise_that_takes_several_substeps():
    a = fd.Constant(3.0)
    equation = sd.Equation(
        wave, None, source=lambda s: -(s.u**3), noise=lambda s: a * s.grad_u[0], calculus="stratonovich"
    )
    check(equation, sd.PeriodicBox(24), {"a": a, "W": "increments"}, 0.01, degree=2, scheme="runge-kutta", T=0.2)


@ENGINES
def test_a_table_of_the_solution(engine):
    law = sd.Table([[0.5, 0.1], [0.2, -0.3], [0.9, 0.4], [0.6, 0.0]], [-3, -1.7, 2, 3])
    equation = sd.Equation(wave, lambda s: law(s.u)[0], source=lambda s: law(s.u**2 + s.t)[1], noise=lambda s: s.u / 9)
    check(equation, RING, {"law": law}, engine=engine)


@pytest.mark.parametrize("kind", ["function", "parameter", "time"])
def test_materials_whose_contrast_weighs_the_fluxes(kind):
    mesh = TRIANGLES.mesh(MPI.COMM_SELF)
    theta, p = random_function(mesh, "DG", 0, size=2.5), sd.Parameter([0.9, 1.0, 1.2])
    factor = {"function": lambda s: 1, "parameter": p, "time": lambda s: 1 + s.t}[kind]
    sides = {"all": sd.Dirichlet(lambda s: s.x[0])}
    equation = sd.Equation(wave, lambda s: exp(theta * factor(s)), noise=lambda s: s.u / 3, boundary=sides)
    observables = {"slope": lambda s: dot(s.grad_u, s.grad_u) * dx}
    check(
        equation,
        mesh,
        {"theta": theta} | ({"p": p} if kind == "parameter" else {}),
        observables=observables,
        save_at=[0],
    )


def test_narrow_data_and_point_sources():
    a, p = fd.Constant([0.43, 1.5, 0.7]), sd.Parameter([0.31, 0.45, 0.6])

    def peak(s, centre):
        return exp(-(((s.x[0] - centre) / 0.01) ** 2))

    equation = sd.Equation(
        lambda s: peak(s, p(s)) * a[2],
        0.1,
        source=lambda s: 30 * peak(s, a[0]) * (1 + s.u) + a[1] ** 2 * (1 + s.x[0]) * s.delta([0.8]),
        noise=lambda s: s.u / 3,
    )
    check(equation, sd.Box(6, 1, (0, 1)), {"a": a, "p": p}, 0.01)


@ENGINES
def test_random_fields_and_an_initial_value_that_is_normalised(engine):
    a, field = fd.Constant(0.4), sd.RandomField("normal", per_path=True)

    def initial(s):
        bump = exp(a * cos(s.x[0]) + a * field(s))
        return bump / s.integral(bump * dx) + a * s.max(a * sin(s.x[0] + 0.1))

    check(sd.Equation(initial, lambda s: exp(a * field(s)), noise=lambda s: s.u / 3), RING, {"a": a}, engine=engine)


@ENGINES
def test_functions_of_other_spaces(engine):
    mesh = TRIANGLES.mesh(MPI.COMM_SELF)
    flow, height, level = (random_function(mesh, *one, size=0.1) for one in [("RT", 1), ("CG", 2), ("R", 0)])
    wind = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).assign(0.2)
    equation = sd.Equation(
        lambda s: wave(s) + height,
        0.3,
        lambda s: (flow + wind + ufl.grad(height) + as_vector([1.3, 2.1])) * s.u,
        lambda s: level * s.u,
        0.2,
    )
    check(equation, mesh, {"flow": flow, "height": height, "level": level, "wind": wind}, 0.01, T=0.01, engine=engine)


def test_forms_dispersion_and_a_numerical_flux():
    a = fd.Constant([0.05, 0.3, 1.2, 0.6])
    equation = sd.Equation(
        wave,
        0.1,
        lambda s: s.u**2 / 2,
        noise=sd.Noise(form=lambda s, test, dW: a[3] * s.u * dW * test * dx),
        dispersion=a[0],
        drift_form=lambda s, test: -a[1] * jump(s.u) * jump(test) * dS,
        implicit_form=lambda s, test: -a[1] * s.u**3 * test * dx,
    )

    def flux(inside, outside):
        return (inside.u**2 + outside.u**2) / 4 * inside.n[0] + a[2] * (inside.u - outside.u)

    check(equation, RING, {"a": a}, degree=2, numerical_flux=flux, observables={"jumps": lambda s: jump(s.u) ** 2 * dS})


def test_a_flux_whose_speed_is_searched_for():
    a = fd.Constant(0.5)
    equation = sd.Equation(
        lambda s: 0.5 + sin(s.x[0] + 0.3) / 3, 0.01, lambda s: s.u**2 / (s.u**2 + a * (1 - s.u) ** 2), noise=0.05
    )
    check(equation, RING, {"a": a}, 0.01)


FUNCTIONS = ["sqrt", "exp", "ln", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "erf"]


def test_each_of_ufls_functions():
    a = fd.Constant(np.linspace(0.3, 0.6, len(FUNCTIONS) + 4))

    def source(s):
        x = [one + sin(s.u) / 5 for one in a]
        further = ufl.atan2(x[-1], s.u), x[-2] ** x[-1], abs(x[-3]), ufl.min_value(x[-4], 2) / max_value(x[-1], -1)
        return sum(getattr(ufl, name)(one) for name, one in zip(FUNCTIONS, x, strict=False)) + sum(further)

    check(sd.Equation(wave, 0.5, source=source, noise=0.1), RING, {"a": a})


def test_bessel_functions_on_the_reference_engine():
    a = fd.Constant(0.5)
    equation = sd.Equation(
        wave, 0.5, source=lambda s: ufl.bessel_J(0, a * s.u) + ufl.bessel_Y(1, 3 + a * s.u), noise=0.1
    )
    assert check(equation, RING, {"a": a}, paths=1).engine == "reference"


def test_a_root_that_is_not_taken_spoils_nothing():
    a = fd.Constant(0.5)
    equation = sd.Equation(wave, 0.5, source=lambda s: conditional(s.u > 0, a * sqrt(s.u) * s.u**2, 0), noise=0.1)
    check(equation, RING, {"a": a})


@pytest.mark.parametrize("k", [10.0, 1e4])
def test_very_long_steps(k):
    nu = fd.Constant(2.0)
    equation = sd.Equation(wave, nu, source=lambda s: nu * cos(9 * s.x[0]) / k, noise=lambda s: s.u / 9 / k**0.5)
    check(equation, sd.Box(24, 1, (0, 1)), {"nu": nu}, T=4 * k)


@pytest.mark.parametrize("scheme", [own_schemes.BDF3, own_schemes.ETD2], ids=["bdf3", "etd2"])
def test_schemes_with_a_long_memory_or_several_phi_functions(scheme):
    nu = fd.Constant(0.5)
    equation = sd.Equation(wave, nu, lambda s: s.u**2 / 2, boundary={"all": sd.Dirichlet(nu)})
    check(equation, LINE, {"nu": nu}, scheme=scheme, steps=6, paths=1)


def test_a_scheme_that_applies_a_formula():
    a = fd.Constant(0.5)
    split = sd.Scheme(lambda step: step.solve(step.apply(lambda s: s.u * exp(a * step.dW - step.k * s.u**2), step.u)))
    check(sd.Equation(wave, 0.5, noise=lambda s: s.u), RING, {"a": a, "W": "increments"}, scheme=split)


def test_tetrahedra_and_a_boundary_integral():
    nu = fd.Constant([[0.5, 0.1, 0], [0.2, 0.4, 0], [0, 0.1, 0.3]])
    equation = sd.Equation(wave, nu.T * nu, noise=lambda s: s.u / 3, boundary={"all": sd.Robin(1.0, 0.3)})
    check(
        equation, sd.Box(2, 3, simplex=True), {"nu": nu}, observables={"loss": lambda s: s.time_integral(s.u**2 * ds)}
    )


@pytest.mark.filterwarnings("ignore:sample_at has points outside")
def test_curved_cells_and_a_sample_outside_it():
    mesh = mesh_file("square_tri_order2").mesh(MPI.COMM_SELF)
    theta = random_function(mesh, "CG", 1, size=0.2)
    equation = sd.Equation(wave, exp(theta), noise=lambda s: s.u / 3, boundary={"all": sd.Dirichlet(0.0)})
    check(equation, mesh, {"theta": theta}, samples={"u": lambda s: s.u * theta}, sample_at=[[0.3, 0.4], [1e3, 0]])
