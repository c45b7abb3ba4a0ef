"""The Runge-Kutta scheme's orders and stability, against exact solutions and finer runs on the same paths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Polynomial, hermite_e
from scipy.linalg import expm
from support import ENERGY, MASS, assert_mean, assert_same, fitted_rate, mesh_file, nodal, slow
from ufl import as_vector, conditional, cos, dx, exp, pi, sin, sqrt

import stochdg as sd
from stochdg import paper
from stochdg._random.brownian import Modes
from stochdg._random.process import Draws
from stochdg._random.wiener import Brownian
from stochdg._schemes import tableaux

SCHEME = {"scheme": "runge-kutta"}
RING, UNIT = sd.PeriodicBox(12), sd.Box(12, bounds=(0, 1))
VISCOUS = sd.Equation(lambda s: sin(s.x[0]), 0.1, lambda s: s.u**2 / 2)
TWO_MODES = sd.QWiener([0.5, 0.25], lambda x: [sin(x[0]), cos(x[0])])


def order(equation, domain, steps, paths=1, degree=2, end=1.0, **keywords):
    study = sd.convergence(equation, domain, degree, end, steps, paths, seed=1, **SCHEME, **keywords)
    return -fitted_rate(steps[: len(study.e2)], study.e2)


@pytest.mark.parametrize("name", ["IMEX", "SHU_OSHER", "CLASSICAL", "DORMAND_PRINCE"])
def test_each_tableau_has_its_order_for_matrices_that_do_not_commute(name):
    tableau, (explicit, implicit) = getattr(tableaux, name), np.random.default_rng(0).standard_normal((2, 4, 4))
    implicit, steps = implicit * (tableau.gamma > 0), [0.04, 0.02]
    errors = [
        abs(tableau.propagator(k * explicit, k * implicit) - expm(k * (explicit + implicit))).max() for k in steps
    ]
    assert fitted_rate(steps, errors) == pytest.approx(tableau.order + 1, abs=0.15)
    assert tableau.times[-1] == pytest.approx(1)


@given(
    st.floats(-6, 12, allow_subnormal=False),
    st.floats(0, 1, allow_subnormal=False),
    st.floats(0, np.pi, allow_subnormal=False),
)
def test_the_implicit_tableau_is_stable_with_any_diffusion_and_kills_stiff_waves(size, share, angle):
    def gain(explicit, implicit):
        return abs(tableaux.IMEX.propagator(np.array([[explicit]]), np.array([[implicit]]))).item()

    diffusion = 10.0**size
    assert gain(2 * share * (np.exp(1j * angle) - 1), -diffusion) <= 1 + 1e-14
    assert gain(2j * share * diffusion**0.5, -diffusion) <= 1 + 1e-14
    assert gain(0, -diffusion) <= 3 / diffusion + 1e-14


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_a_lap_of_pure_transport_keeps_the_order_in_space_at_a_fixed_courant_number(degree):
    equation, steps = sd.Equation(lambda s: sin(s.x[0]), flux=lambda s: s.u), [(3 * degree + 1) * n for n in (32, 64)]
    exact = {"exact": lambda s: sin(s.x[0] - s.t), "levels": 2}
    assert order(equation, sd.PeriodicBox(32), steps, 1, degree, 2 * np.pi, **exact) == pytest.approx(
        degree + 1, abs=0.1
    )


def parabola(s):
    return cos(3 * s.t + 1) * (1 + s.x[0] + s.x[0] ** 2) / 3


def test_order_three_with_boundary_values_that_move():
    """The mesh holds the solution exactly, and every step is thousands of times the explicit limit."""

    def source(s):
        u, slope = parabola(s), cos(3 * s.t + 1) * (1 + 2 * s.x[0]) / 3
        return -sin(3 * s.t + 1) * (1 + s.x[0] + s.x[0] ** 2) - 2 * cos(3 * s.t + 1) / 3 + u * slope + u**3 - s.u**3

    equation = sd.Equation(parabola, 1.0, lambda s: s.u**2 / 2, source, boundary={"all": sd.Dirichlet(parabola)})
    assert order(equation, UNIT, [64, 128], exact=parabola) > 2.8


def wave(s):
    return sin(s.x[0]) + cos(2 * s.x[0]) / 2


def with_constraint(source, diffusion=0.1):
    fields = {
        "u": sd.Equation(wave, {"u": diffusion, "p": 0.1}, lambda s: s.u * s.p / 4),
        "p": sd.Constraint(0.2, source=source),
    }
    return sd.System(fields)


DETERMINISTIC = {
    "nonlinear diffusion": VISCOUS.replace(diffusion=lambda s: (1 + s.t + s.u**2) / 10),
    "s.explicit": VISCOUS.replace(diffusion=lambda s: (1 + s.explicit.t + s.explicit.u**2) / 10),
    "s.integral": VISCOUS.replace(implicit_source=lambda s: -s.u * s.integral(s.u**2 * dx) / 3),
    "a constraint": with_constraint(lambda s: s.u * cos(s.t) - s.p - s.p**3 / 3),
    "a constraint with s.explicit": with_constraint(lambda s: s.u + sin(s.explicit.u) - s.p),
    "a constraint and no implicit term": sd.System(
        {
            "u": sd.Equation(wave, flux=lambda s: s.u * s.p / 4),
            "p": sd.Constraint(1.0, source=lambda s: s.u * s.t + s.integral(s.u**2 * dx) / 9 - s.p),
        }
    ),
}


@pytest.mark.parametrize("name", DETERMINISTIC)
def test_order_three_without_noise(name):
    assert order(DETERMINISTIC[name], RING, [32, 64, 128], end=0.5) == pytest.approx(3, abs=0.25)


NOISY = {
    "additive": VISCOUS.replace(noise=sd.Noise(lambda s: cos(s.x[0] + 3 * s.t), TWO_MODES)),
    "additive and steady": VISCOUS.replace(noise=sd.Noise(lambda s: cos(s.x[0]), TWO_MODES)),
    "the same with A(u)": VISCOUS.replace(noise=sd.Noise(1, TWO_MODES), diffusion=lambda s: (1 + s.u**2) / 10),
    "multiplicative": VISCOUS.replace(noise=lambda s: sqrt(1 + s.u**2) / 2),
    "a process": VISCOUS.replace(noise=sd.Noise(lambda s: cos(s.u), TWO_MODES), calculus="stratonovich"),
    "a drift with s.W": VISCOUS.replace(source=lambda s: sin(s.W + s.W_integral + s.u)),
}


@pytest.mark.parametrize("name", NOISY)
def test_strong_order_three_halves_on_burgers_equation(name):
    assert sd.diagnose(NOISY[name], RING, **SCHEME).strong_order == 1.5
    assert order(NOISY[name], sd.PeriodicBox(24), [8, 16, 32, 64], 64, 3, 0.25) > 1.4


def test_strong_order_three_halves_with_gradient_noise():
    exact = paper.burgers_1d_exact(1, 0.5)
    assert order(paper.burgers_1d(1, 0.5), sd.PeriodicBox(32), [16, 32, 64], 64, 4, 0.5, exact=exact) > 1.4


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("steps", [16, 1024])
def test_gradient_noise_keeps_the_order_in_space_for_long_and_short_steps(degree, steps):
    def exact(s):
        return sin(s.x[0] + s.W) + cos(2 * (s.x[0] + s.W)) / 2

    equation = sd.Equation(exact, 0.5, noise=lambda s: s.grad_u[0])
    study = sd.convergence(equation, RING, degree, 0.5, steps, 16, exact=exact, levels=4, seed=1, **SCHEME)
    assert fitted_rate(study.h, study.e2) > degree + 0.8


def test_a_rotation_by_noise_on_triangles_follows_its_path():
    def spin(s):
        return as_vector([sin(pi * s.x[0]) * cos(pi * s.x[1]), -cos(pi * s.x[0]) * sin(pi * s.x[1])]) / 4

    def stream(s):
        return sin(pi * s.x[0]) * sin(pi * s.x[1])

    equation = sd.Equation(
        stream, noise=lambda s: sum(spin(s)[i] * s.grad_u[i] for i in (0, 1)), calculus="stratonovich"
    )
    study = sd.convergence(equation, mesh_file("square_tri"), 1, 1, 4, 4, exact=stream, levels=3, seed=1, **SCHEME)
    assert study.rates().value[-1] > 1.4


STRONGLY_NOISY = sd.Equation(
    lambda s: 0.5 + sin(s.x[0]) / 2, 0.3, lambda s: s.u**2 / 20, lambda s: sin(2 * s.u), lambda s: 1 + sin(s.u) / 2
)


def weak_errors(steps, paths=None, equation=STRONGLY_NOISY, **keywords):
    """Against the last run, on the same paths."""
    observables = {"wave": lambda s: cos(s.u) * dx}
    box = sd.PeriodicBox(3)
    study = sd.convergence(equation, box, 0, 0.5, steps, paths, observables=observables, **SCHEME, **keywords)
    return study.observables["wave"][:, :-1] - study.observables["wave"][:, -1:]


ADDITIVE = STRONGLY_NOISY.replace(noise=1.0)


@pytest.mark.parametrize("equation", [STRONGLY_NOISY, slow(ADDITIVE)], ids=["multiplicative", "additive"])
def test_weak_order_two_on_a_nonlinear_equation(equation):
    errors = weak_errors([1, 2, 4, 16], 400_000, equation, seed=1)
    means, standard_errors = abs(errors.mean(axis=0)), errors.std(axis=0) / len(errors) ** 0.5
    assert (means > 4 * standard_errors).all()
    assert fitted_rate([1, 1 / 2, 1 / 4], means) > 1.8


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_a_step_with_noise_in_its_stages_has_a_weak_error_of_order_three(share):
    """For du = f dt + dW with this share of f implicit, by Gauss's rule in dW and H, against Kolmogorov's equation."""
    f, phi, tableau = Polynomial([0.3, -1, 0.8, -0.5]), Polynomial([0, 1, 1, 0.5, 0.2]), tableaux.IMEX
    nodes, weights = hermite_e.hermegauss(10)

    def generator(q):
        return f * q.deriv() + q.deriv(2) / 2

    def error(k, u=0.4):
        noise = np.tensordot(tableau.noise * [1, 12**-0.5], k**0.5 * np.array(np.meshgrid(nodes, nodes)), 1)
        stages = [u + noise[0]]
        for states, rates, first, added in zip(tableau.states, tableau.rates, tableau.first, noise[1:], strict=True):
            parts = (a * U + k * b * (1 - share) * f(U) for a, b, U in zip(states, rates, stages, strict=False))
            U = load = sum(parts) + k * first * share * f(stages[0]) + added
            for _ in range(20):
                U = load + tableau.gamma * k * share * f(U)
            stages.append(U)
        exact = phi(u) + k * generator(phi)(u) + k**2 / 2 * generator(generator(phi))(u)
        return abs(weights @ phi(stages[-1]) @ weights / (2 * np.pi) - exact)

    sizes = [4e-3, 2e-3, 1e-3]
    assert fitted_rate(sizes, list(map(error, sizes))) == pytest.approx(3, abs=0.1)


def test_additive_noise_in_the_stages_and_in_turns_lead_to_one_path():
    """A factor that holds t takes the turns, as one's own increments do. The constraint must follow the first shift."""

    def solved(g, steps, **keywords):
        c = sd.Equation(lambda s: sin(s.x[0]), 0.2, source=lambda s: sin(s.p), noise=sd.Noise(g, TWO_MODES))
        system = sd.System({"c": c, "p": sd.Constraint(1.0, source=lambda s: s.c**2 - s.p)})
        return nodal(sd.solve(system, RING, 1, 0.25, steps, **SCHEME, **keywords)["c"])

    factors = 1.0, lambda s: 1 + 1e-300 * s.t
    coarse, fine = (np.ptp([solved(g, steps, seed=1) for g in factors], axis=0).max() for steps in (8, 128))
    assert 0 < fine < coarse / 16**1.25
    assert_same(*(solved(g, 2, increments=np.array([[0.3, -0.2], [0.1, 0.4]])) for g in factors))


def test_own_increments_give_weak_order_two_and_strong_order_one():
    increments = np.random.default_rng(1).standard_normal((100_000, 64, 1)) * (0.5 / 64) ** 0.5
    errors = weak_errors([2, 4, 8, 64], increments=increments)
    assert fitted_rate([1, 1 / 2, 1 / 4], abs(errors.mean(axis=0))) == pytest.approx(2, abs=0.3)
    assert fitted_rate([1, 1 / 2, 1 / 4], errors.std(axis=0)) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("modes", [1, 400])
def test_areas_have_their_variance_and_are_independent_of_the_increments(modes):
    times = np.array([0, 0.3, 0.5, 0.501, 7])
    block = Brownian()._block(Draws(1, 0, [Modes(modes)], np.arange(20_000 // modes), times, run_steps=4))
    scales = np.diff(times)[:, None] ** 0.5
    areas, increments = (
        one.reshape(4, -1) / scales for one in (block.areas(0, 4), np.diff(block.values(0, 4), axis=0))
    )
    assert_mean(np.vstack([areas**2, areas * increments, areas[1:] * areas[:-1]]).T, [1 / 12] * 4 + [0] * 7)


@pytest.mark.filterwarnings("ignore:.*strong order:stochdg.FallbackWarning")
@pytest.mark.parametrize("step", [1e-3, 0.05, 2])
@pytest.mark.parametrize(
    "wiener", [None, sd.QWiener([1, 1], lambda x: [sin(x[0]), cos(x[0])])], ids=["flow", "milstein"]
)
def test_rough_data_do_not_grow_at_zero_parabolicity_margin(step, wiener):
    noise = sd.Noise(lambda s: s.grad_u[0], *[wiener] * bool(wiener))
    equation = sd.Equation(sd.RandomField("normal"), noise=noise, calculus="stratonovich")
    assert sd.diagnose(equation, RING).parabolicity_margin == 0
    stats = sd.ensemble(
        equation, sd.PeriodicBox(32), 2, 20 * step, 20, 64, seed=1, observables=ENERGY, save_at=[0], **SCHEME
    )
    start, end = stats.observables["energy"].mean(axis=0)
    assert end < start


ENTERING = sd.Equation(
    lambda s: sin(s.x[0]), 1.0, noise=lambda s: s.grad_u[0], boundary={"all": sd.Dirichlet(lambda s: carried(s))}
)


def carried(s):
    return exp(-s.t / 2) * sin(s.x[0] + s.W)


@pytest.mark.parametrize(
    ("equation", "domain", "orders", "kind"),
    [
        (VISCOUS.replace(noise=[1.0, lambda s: s.u]), RING, (0.5, 1), "may not commute"),
        (VISCOUS.replace(noise=sd.Noise(1.0, sd.WhiteNoise())), RING, (1, 2), "is white in space. Until"),
        (VISCOUS.replace(noise=sd.Noise(lambda s: s.u, sd.WhiteNoise())), RING, (0.5, 1), "is white in space and mul"),
        (VISCOUS.replace(noise=lambda s: sqrt(abs(s.u))), RING, (0.5, 1), "has a root"),
        (VISCOUS.replace(noise=lambda s: s.W), RING, (0.5, 1), "depends on s.W"),
        (VISCOUS.replace(noise=sd.Noise(lambda s: s.u / 9, conservative=True)), RING, (0.5, 1), "is conservative"),
        (ENTERING, UNIT, (1, 1), "carries a field across the boundary"),
    ],
)
def test_other_noise_is_told_its_orders(equation, domain, orders, kind):
    words = f"strong order {'1' if orders[0] == 1 else '1/2'} and weak order {orders[1]} here, for noise that {kind}"
    with pytest.warns(sd.FallbackWarning, match=words):
        found = sd.diagnose(equation, domain, **SCHEME)
    assert (found.strong_order, found.weak_order) == orders


@pytest.mark.filterwarnings("ignore:.*strong order:stochdg.FallbackWarning")
def test_and_has_them():
    assert order(ENTERING, sd.Box(4, bounds=(0, 6)), [128, 512], 64, 7, exact=carried) > 0.85
    assert order(VISCOUS.replace(noise=[0.5, lambda s: s.u / 2]), RING, [32, 128, 512, 2048], 32, end=0.5) > 0.4


@pytest.mark.filterwarnings("ignore:.*strong order:stochdg.FallbackWarning")
@pytest.mark.parametrize(
    "wiener", [sd.WhiteNoise(), sd.FourierWiener(sd.PowerLawSpectrum(1), 12)], ids=["white", "rough"]
)
def test_ito_noise_that_the_mesh_does_not_resolve_adds_no_drift(wiener):
    equation = sd.Equation(1, 0.1, noise=sd.Noise(lambda s: s.u / 2, wiener))
    stats = sd.ensemble(equation, sd.PeriodicBox(4), 1, 0.5, 8, 4000, seed=1, observables=MASS, **SCHEME)
    assert_mean(stats.observables["mass"], 2 * np.pi)


def test_limiters_at_each_stage_keep_a_square_wave_free_of_new_extremes():
    equation = sd.Equation(lambda s: conditional(abs(s.x[0] - pi) < pi / 4, 1, 0), flux=lambda s: s.u)
    path = sd.solve(
        equation, sd.PeriodicBox(64), 2, 2 * np.pi, 320, limiter=sd.TVBLimiter(0), observables=MASS, **SCHEME
    )
    means = nodal(path).reshape(64, 3) @ [5, 8, 5] / 18
    assert abs(means - np.roll(means, 1)).sum() <= 2 + 1e-12
    assert means.max() > 0.95
    assert_same(path.observables["mass"], np.pi / 2, 1e-12)


@pytest.mark.parametrize(("degree", "courant"), [(1, 0.409), (2, 0.209), (3, 0.145)])
def test_the_step_limit_of_convection_is_the_known_courant_number(degree, courant):
    equation = sd.Equation(lambda s: sin(s.x[0]), flux=lambda s: s.u)
    limit = sd.diagnose(equation, sd.PeriodicBox(100), degree, 100, **SCHEME).step_limits["convection"]
    assert limit / (2 * np.pi / 100) == pytest.approx(courant, rel=0.04)


def test_a_stepper_and_a_lone_path_take_the_steps_of_the_ensemble():
    call = {"equation": paper.burgers_1d(1, 0.5), "domain": RING, "T": 0.3, "steps": 5, "seed": 1, **SCHEME}
    stats, stepper = sd.ensemble(**call, paths=9, observables=ENERGY), sd.Stepper(**call, path=7)
    path = sd.solve(**call, path=7, observables=ENERGY)
    while not stepper.finished:
        stepper.advance()
    assert_same(stepper.u.dat.data_ro, path.u.dat.data_ro, 1e-12)
    assert_same(path.observables["energy"], stats.observables["energy"][7], 1e-12)
