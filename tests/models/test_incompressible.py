"""Flow in velocity and pressure."""

import firedrake as fd
import numpy as np
import pytest
from gradients import assert_derivatives
from own_schemes import BDF2, HEUN
from support import ENERGY, assert_same, mesh_file, nodal, slow
from ufl import as_vector, cos, dot, dx, exp, grad, outer, pi, sin

import stochdg as sd

SQUARE, TRIANGLES = sd.Box(4, 2, (0, 1)), sd.Box(4, 2, (0, 1), simplex=True)
NO_SLIP, NU = {"all": sd.Dirichlet([0, 0])}, 0.1


def flow(velocity, **others):
    return sd.System({"u": velocity, "p": sd.Incompressible("u"), **others})


def momentum(s):
    return outer(s.u, s.u)


def vortex(s):
    return as_vector([sin(s.x[0]) * cos(s.x[1]), -cos(s.x[0]) * sin(s.x[1])])


def vortex_pressure(s):
    return (cos(2 * s.x[0]) + cos(2 * s.x[1])) / 4


def rates(study):
    return [study[name].rates().value[-1] for name in "up"]


@pytest.mark.parametrize(
    ("box", "degree"),
    [
        (sd.PeriodicBox(6, 2), 2),
        (sd.PeriodicBox(5, 2, simplex=True), 1),
        (sd.Box(4, 2, (0, np.pi)), 1),
        slow(sd.Box(3, 2, (0, np.pi), simplex=True), 2),
    ],
)
def test_the_taylor_green_vortex_has_its_orders(box, degree):
    """Between walls too, since it slips freely along them."""
    system = flow(sd.Equation(vortex, NU, momentum, boundary={"all": sd.Wall()} if box.tags else {}))
    exact = {"u": lambda s: vortex(s) * exp(-2 * NU * s.t), "p": lambda s: vortex_pressure(s) * exp(-4 * NU * s.t)}
    found = rates(sd.convergence(system, box, degree, 0.2, 20, 1, levels=3, exact=exact, scheme="runge-kutta"))
    assert found[0] > degree + 0.9
    assert found[1] > degree + (-0.1 if box.simplex else 0.9)


@pytest.mark.parametrize(
    ("scheme", "order"), [("imex-euler", 0.5), ("order-one", 1), ("midpoint", 1), ("runge-kutta", 1.5)]
)
def test_the_vortex_with_noise_has_the_schemes_order(scheme, order):
    system = flow(sd.Equation(vortex, NU, momentum, noise=lambda s: s.u / 2, calculus="stratonovich"))
    study = sd.convergence(system, sd.PeriodicBox(4, 2), 1, 0.2, [4, 16, 64], 400, seed=1, scheme=scheme)
    assert study.rates().value[-1] > order - 0.15


def test_the_vortex_with_noise_has_its_order_in_space():
    system = flow(sd.Equation(vortex, NU, momentum, noise=lambda s: s.u / 2))
    exact = {"u": lambda s: vortex(s) * exp((-2 * NU - 1 / 8) * s.t + s.W / 2)}
    study = sd.convergence(
        system, sd.PeriodicBox(6, 2), 2, 0.2, 40, 4, levels=3, exact=exact, seed=1, scheme="runge-kutta"
    )
    assert study.rates().value[-1] > 2.9


@pytest.mark.parametrize(("simplex", "degree"), [(False, 2), (True, 1)])
def test_kovasznays_flow_has_its_orders(simplex, degree):
    rate = 20 - np.sqrt(400 + 4 * np.pi**2)

    def wake(s):
        return [
            1 - exp(rate * s.x[0]) * cos(2 * pi * s.x[1]),
            rate / 2 / pi * exp(rate * s.x[0]) * sin(2 * pi * s.x[1]),
        ]

    exact = {"u": wake, "p": lambda s: (np.expm1(2 * rate) / 2 / rate - exp(2 * rate * s.x[0])) / 2}
    system = flow(sd.Constraint(1 / 40, momentum, boundary={"all": sd.Dirichlet(wake)}, initial=[0, 0]))
    found = rates(sd.convergence(system, sd.Box(5, 2, (0, 1), simplex=simplex), degree, paths=1, levels=3, exact=exact))
    assert found[0] > degree + 0.8
    assert found[1] > degree - 0.1


def test_the_driven_cavity_has_its_extreme_velocities():
    """At Re = 100. Ghia, Ghia and Shin's last value is itself 3.3 % from Botella and Peyret's spectral one."""
    lid = sd.Constraint(0.01, momentum, boundary={"top": sd.Dirichlet([1, 0])} | NO_SLIP, initial=[0, 0])
    u, line = sd.solve(flow(lid), sd.Box(16, 2, (0, 1)), 2)["u"], np.linspace(0.01, 0.99, 200)
    across, up = (
        u.at(np.column_stack([0 * line + 0.5, line]))[:, 0],
        u.at(np.column_stack([line, 0 * line + 0.5]))[:, 1],
    )
    assert [across.min(), up.max()] == pytest.approx([-0.21090, 0.17527], rel=0.03)
    assert [across.min(), up.max(), up.min()] == pytest.approx([-0.2140424, 0.1795728, -0.2538030], rel=0.005)


def test_the_heated_cavity_has_its_nusselt_number():
    """De Vahl Davis (1983), at Ra = 1e4."""
    air = sd.Constraint(0.71, momentum, lambda s: [0, 0.71e4 * s.T], boundary=NO_SLIP, initial=[0, 0])
    sides = {"left": sd.Dirichlet(1.0), "right": sd.Dirichlet(0.0), "all": sd.Wall()}
    heat = sd.Constraint(1.0, lambda s: s.T * s.flux("p"), boundary=sides)
    asked = {side: lambda s, side=side: s.outflow(side, "T") for side in ("left", "right")}
    found = sd.solve(flow(air, T=heat), sd.Box(10, 2, (0, 1)), 2, observables=asked).observables
    assert found["right"][0] == pytest.approx(2.243, rel=0.01)
    assert found["left"] == pytest.approx(-found["right"], rel=1e-9)


@pytest.mark.parametrize(
    ("domain", "scheme"),
    [
        (SQUARE, "imex-euler"),
        (TRIANGLES, "imex-euler"),
        (TRIANGLES, "runge-kutta"),
        (SQUARE, "midpoint"),
        (SQUARE, BDF2),
        (SQUARE, HEUN),
        (sd.Box(2, 3, (0, 1), simplex=True), "imex-euler"),
        slow(sd.Box(2, 3, (0, 1)), "implicit-euler"),
    ],
)
def test_gradients_in_the_force_and_the_noise_do_not_reach_the_velocity(domain, scheme):
    def swirl(s):
        return as_vector([s.x[1] ** 2, *[0] * (domain.dim - 1)])

    def velocity(size):
        stirred = sd.Equation(
            [0] * domain.dim,
            0.01,
            momentum,
            lambda s: swirl(s) + size * (1 + s.t) * grad(sin(3 * s.x[0] + 2 * s.x[1])),
            lambda s: swirl(s) + size * grad(s.x[0] ** 3 * s.x[1]),
            boundary={"top": sd.Wall(), "all": sd.Dirichlet([0] * domain.dim)},
        )
        return nodal(sd.solve(flow(stirred), domain, 1, 0.1, 4, seed=1, scheme=scheme)["u"])

    # By itself the force would give a speed of 400. What gets through is the error of its quadrature.
    assert abs(velocity(1e3) - velocity(1e-3)).max() < 1e-9 * 400


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize(("inlet", "outlet", "sign"), [("left", "right", 1), ("right", "left", -1)])
@pytest.mark.parametrize("is_pushed", [False, True])
def test_poiseuilles_flow_is_exact(simplex, inlet, outlet, sign, is_pushed):
    def profile(s):
        return [sign * s.x[1] * (1 - s.x[1]), 0]

    sides = {inlet: sd.Neumann([2 * NU * sign, 0]) if is_pushed else sd.Dirichlet(profile), outlet: sd.Outflow()}
    system = flow(sd.Constraint(NU, boundary=sides | NO_SLIP, initial=[0, 0]))
    study = sd.convergence(
        system, sd.Box(3, 2, (0, 1), simplex=simplex), 2, paths=1,
        exact={"u": profile, "p": lambda s: NU * (1 + sign * (1 - 2 * s.x[0]))},
    )  # fmt: skip
    assert study.e2[0] < 1e-12


@pytest.mark.parametrize("sides", [("right",), ("left",), ("left", "right")])
def test_the_orders_hold_at_open_sides_whichever_way_they_face(sides):
    def swirl(s):
        return as_vector([sin(s.x[0] + 1) * cos(s.x[1]), -cos(s.x[0] + 1) * sin(s.x[1])])

    stress = sd.Neumann(lambda s: dot(grad(swirl(s)), s.n) - exp(s.x[0] * s.x[1]) * s.n)
    stokes = sd.Constraint(
        1.0, source=lambda s: 2 * swirl(s) + grad(exp(s.x[0] * s.x[1])), initial=[0, 0],
        boundary={sides: stress, "all": sd.Dirichlet(swirl)},
    )  # fmt: skip
    found = rates(
        sd.convergence(flow(stokes), SQUARE, paths=1, levels=3, exact={"u": swirl, "p": lambda s: exp(s.x[0] * s.x[1])})
    )
    assert found[0] > 1.9
    assert found[1] > 0.9


@pytest.mark.parametrize(("domain", "scheme"), [(SQUARE, "imex-euler"), (mesh_file("square_tri"), "runge-kutta")])
def test_the_pressures_flux_keeps_a_uniform_tracer_uniform(domain, scheme):
    sides = {
        domain.tags.get("left", 1): sd.Dirichlet(lambda s: [sin(pi * s.x[1]) + s.t, 0]),
        domain.tags.get("right", 2): sd.Outflow(),
    }
    velocity = sd.Equation(
        vortex, NU, lambda s: outer(s.u, s.flux("p")), noise=vortex, boundary=sides | {"all": sd.Wall()}
    )
    dye = sd.Equation(1.0, flux=lambda s: s.c * s.flux("p"), boundary={"all": sd.Inflow(1.0)})
    assert_same(nodal(sd.solve(flow(velocity, c=dye), domain, 1, 0.02, 10, seed=1, scheme=scheme)["c"]), 1, 1e-11)


def test_the_engines_agree():
    system = flow(sd.Equation(vortex, NU, noise=lambda s: [s.x[1] ** 2, 0], boundary=NO_SLIP))
    ours, theirs = (sd.solve(system, TRIANGLES, 1, 0.1, 2, seed=1, engine=one) for one in ("batched", "reference"))
    for name in "up":
        assert_same(nodal(ours[name]), nodal(theirs[name]))


@pytest.mark.parametrize("domain", [sd.PeriodicBox(3, 2), TRIANGLES])
def test_a_model_has_its_derivatives(domain):
    c, nu = fd.Constant([0.5, 1.0]), sd.Parameter([0.1, 0.2])
    velocity = sd.Equation(
        lambda s: c[0] * vortex(s),
        nu if domain.tags else c[0],
        momentum,
        lambda s: [sin(c[1] * s.x[1]), 0],
        lambda s: c[0] * s.u,
        boundary=NO_SLIP if domain.tags else {},
    )
    asked = ENERGY | {"pressure": lambda s: s.p * sin(s.x[0]) * dx}
    inputs = {"c": c} | ({"nu": nu} if domain.tags else {})
    assert_derivatives(sd.Model(flow(velocity), domain, 1, 0.05, 3, 2, seed=1, inputs=inputs, observables=asked))


@pytest.mark.parametrize(
    ("velocity", "run", "message"),
    [
        ({"initial": 0.0}, {}, "needs a vector with 2 components"),
        ({}, {"degree": 0}, "degree=1 or more"),
        ({"boundary": {"left": sd.Dirichlet([1, 0])} | NO_SLIP}, {}, "net flow of 1 into a closed domain"),
        ({"noise": lambda s: s.x[0] * s.u, "calculus": "stratonovich"}, {}, "gives an incompressible velocity a"),
        ({}, {"scheme": "exponential-euler"}, r"cannot take sd\.Incompressible"),
        ({}, {"scheme": "tamed-euler"}, r"cannot take sd\.Incompressible"),
        ({}, {"limiter": {"u": sd.TVBLimiter(0)}}, "would break its constraint"),
    ],
)
def test_refusals(velocity, run, message):
    with pytest.raises(ValueError, match=message):
        sd.solve(flow(sd.Equation(**{"initial": [0, 0], "diffusion": NU} | velocity)), SQUARE, T=1, steps=1, **run)
