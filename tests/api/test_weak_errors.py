"""`study.weak`, a finest reference, the L1 and H^-1 norms, and the projections of the initial value."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import MASS, assert_same, nodal
from ufl import as_vector, cos, dx, exp, pi, sin

import stochdg as sd
from stochdg._studies.convergence import estimates

POINT = sd.Box(1, bounds=(0, 1))
GROWTH = sd.Equation(1.0, source=lambda s: s.u, noise=lambda s: s.u / 2)
STEPS = np.array([4, 8, 16, 32, 1024])
MEANS = (1 + 1 / STEPS) ** STEPS


def study(paths, **further):
    return sd.convergence(GROWTH, POINT, 0, 1, STEPS, paths, seed=1, observables=MASS, **further)


def test_weak_errors_against_the_finest_level_are_those_of_eulers_recurrence(tmp_path):
    found = study(4000, reference="finest", output=tmp_path)
    weak, expected = found.weak("mass", confidence=0.99999), MEANS[:-1] - MEANS[-1]
    rates, true_rates = weak.rates(), np.log2(expected[:-1] / expected[1:])
    assert ((weak.lower < expected) & (expected < weak.upper) & (weak.upper < 0)).all()
    assert ((rates.lower[1:] < true_rates) & (true_rates < rates.upper[1:]) & (rates.upper[1:] < 1.3)).all()
    assert "against the finest level" in repr(found)
    assert "unresolved" not in repr(weak) + weak.to_latex()
    assert_same(sd.load(tmp_path).weak("mass").value, weak.value)
    assert len(weak.plot(tmp_path / "weak.png").axes[0].containers[0][0].get_xdata()) == 4
    with pytest.raises(sd.OutputError, match="reference"):
        study(4000, output=tmp_path)


def test_strong_errors_against_the_finest_level_have_a_rate_in_every_row():
    heat, call = sd.Equation(lambda s: sin(s.x[0]), 0.1, noise=lambda s: s.u / 2), {"paths": 500, "seed": 1}
    boxes, steps = [sd.PeriodicBox(cells) for cells in (8, 8, 16, 16)], [8, 16, 32, 2048]
    found = sd.convergence(heat, boxes, 3, 1, steps, reference="finest", **call)
    assert_same(found.errors()[:, 1], sd.convergence(heat, boxes[1::2], 3, 1, steps[1::2], **call).errors()[:, 0])
    assert found.rates(against="k").value[1:] == pytest.approx([0.5, 0.5], abs=0.15)
    with pytest.raises(TypeError, match="either exact or reference"):
        study(2, reference="finest", exact=0.0)


def test_the_other_references_of_a_weak_error():
    found = study(50)
    values = found.observables["mass"].mean(axis=0)
    assert_same(found.weak("mass").value, -np.diff(values))
    assert_same(found.weak("mass", np.e).value, values[:-1] - np.e)
    assert np.isnan(found.weak("mass").rates().value[-1])
    exact = study(50, exact=lambda s: exp(7 * s.t / 8 + s.W / 2))
    assert_same(exact.weak("mass").value, values[:-1] - values[-1])
    assert_same(exact.weak("mass", np.e).value, values - np.e)
    with pytest.raises(ValueError, match="Did you mean 'mass'"):
        found.weak("mas")


def test_a_rate_that_the_paths_cannot_resolve_is_no_number():
    martingale = sd.convergence(
        GROWTH.replace(source=None), POINT, 0, 1, [4, 8, 16, 32], 2000, seed=1, observables=MASS
    )
    for weak in (martingale.weak("mass"), martingale.weak("mass", 1.0), study(1, reference="finest").weak("mass")):
        assert np.isnan(weak.rates()).all()
        assert weak.table().count("unresolved") == len(weak.value) - 1
    few = study(2, reference="finest")
    assert few.table([2]).count("unresolved") == np.count_nonzero(few.rates().upper - few.rates().value > 0.5) > 0


def test_one_path_resolves_a_problem_without_noise():
    found = sd.convergence(GROWTH.replace(noise=None), POINT, 0, 1, [64, 128, 256], 1, observables=MASS)
    assert found.weak("mass", np.e).rates().value[1] == pytest.approx(1, abs=0.02)


def test_the_intervals_of_weak_errors_and_their_rates_cover_the_truth_over_200_seeds():
    sizes, covered = np.array([0.2, 0.1]), np.zeros(3, dtype=int)
    for seed in range(200):
        rng = np.random.default_rng(seed)
        differences = sizes + sizes**0.5 * (rng.normal(size=(3000, 1)) + rng.normal(size=(3000, 2))) / 2
        means, rates = estimates.means(differences, 0.9), estimates.rates_of_means(differences, sizes, 0, 0.9)
        covered += np.append((means.lower < sizes) & (sizes < means.upper), rates.lower[1] < 1 < rates.upper[1])
    assert all(stats.binomtest(int(count), 200, 0.9).pvalue > 1e-3 for count in covered)


@pytest.mark.parametrize(("scheme", "order"), [("midpoint", 0.6), ("runge-kutta", 1.6)])
def test_the_weak_orders_that_diagnose_reports_for_fractional_noise(scheme, order):
    noise = sd.Noise(1.0, sd.Fractional(0.3))
    system = sd.System({"B": sd.Equation(0.0, noise=noise), "v": sd.Equation(0.0, source=lambda s: s.B**2)})
    assert sd.diagnose(system, POINT, 0, 1, scheme=scheme).weak_order == order
    asked = {"observables": {"v": lambda s: s.v * dx}, "scheme": scheme, "seed": 1}

    def bias(steps):
        """The trapezoidal rule for t^0.6. The mean of two states lacks a quarter of a step's variance."""
        lacking = (scheme == "midpoint") * steps**-0.6 / 4
        return np.trapezoid(np.linspace(0, 1, steps + 1) ** 0.6) / steps - lacking - 0.625

    weak = sd.convergence(system, POINT, 0, 1, [1, 2, 4, 8], 50_000, **asked).weak("v", confidence=0.99999)
    expected = -np.diff([bias(steps) for steps in (1, 2, 4, 8)])
    assert ((weak.lower < expected) & (expected < weak.upper)).all()
    assert np.log2(bias(10**5) / bias(2 * 10**5)) == pytest.approx(order, abs=0.01)


@pytest.mark.parametrize(
    ("domain", "error", "l1", "dual"),
    [
        (sd.PeriodicBox(12), lambda x: sin(3 * x[0]), 4, (np.pi / 10) ** 0.5),
        (sd.Box(5, bounds=(0, 2)), lambda x: 3 + 0 * x[0], 6, 18**0.5),
        (sd.Box(6, 2, (0, 1), simplex=True), lambda x: cos(pi * x[0]), 2 / np.pi, (2 + 2 * np.pi**2) ** -0.5),
        (sd.Box(4, bounds=(0, 1), coordinates="spherical"), lambda x: 1, 4 * np.pi / 3, (4 * np.pi / 3) ** 0.5),
    ],
)
def test_the_l1_and_dual_norms_of_a_known_error(domain, error, l1, dual):
    found = sd.convergence(sd.Equation(0.0), domain, 1, 1, 1, 3, exact=lambda s: error(s.x), norm=["l1", "h-1"])
    assert_same(found.errors("l1"), l1, 1e-6)
    assert_same(found.errors("h-1"), dual, 1e-6)


def test_the_norms_of_a_system_and_between_levels():
    fields = {"a": sd.Equation([3.0, 4.0]), "b": sd.Equation(12.0)}
    exact = {"a": lambda s: as_vector([0, 0]), "b": 0.0}
    found = sd.convergence(sd.System(fields), POINT, 1, 1, 1, 1, exact=exact, norm=["l1", "h-1"])
    assert_same([found.errors("l1"), found.errors("h-1"), found["a"].errors("l1")], [[[17]], [[13]], [[5]]])
    # The error of an L2 projection is orthogonal to all of low degree, so it gains an order in the dual norm.
    still, call = sd.Equation(lambda s: sin(s.x[0])), {"levels": 3, "norm": ["l1", "h-1"], "projection": "l2"}
    found = sd.convergence(still, sd.PeriodicBox(16), 1, 1, 1, 1, **call)
    assert [found.rates(2, norm).value[1] for norm in found.norms] == pytest.approx([2, 3], abs=0.03)


@given(st.integers(0, 3), st.sampled_from(["l2", "radau-", "radau+"]))
def test_each_projection_keeps_what_defines_it(degree, projection):
    kept = degree + (projection == "l2")
    asked = {str(n): lambda s, n=n: (s.u - exp(s.x[0])) * s.x[0] ** n * dx(degree=20) for n in range(degree + 1)}
    found = sd.solve(sd.Equation(lambda s: exp(s.x[0])), POINT, degree, 1, 1, projection=projection, observables=asked)
    assert [abs(one[0]) < 1e-9 for one in found.observables.values()] == [n < kept for n in range(degree + 1)]
    assert list(abs(found.at([0, 1]) - [1, np.e]) < 1e-9) == [projection == "radau+", projection == "radau-"]


def test_a_system_chooses_by_field_in_two_dimensions_and_the_default_is_as_it_was():
    field, box = sd.Equation(lambda s: exp(s.x[0] + 2 * s.x[1])), sd.Box(1, 2, (0, 1))
    system = sd.System(dict.fromkeys("abc", field))
    found = sd.solve(system, box, 1, 1, 1, projection={"a": "radau+", "b": "radau-"})
    assert_same([found["a"].at([0, 0]), found["b"].at([1, 1])], [1, np.e**3])
    assert (nodal(found["b"]) == nodal(found["c"])).all()
    assert_same(sd.Stepper(field, box, projection="radau+").measure(lambda s: s.at(s.u, (0, 0))), 1)
    with pytest.raises(ValueError, match="needs intervals, or rectangles"):
        sd.solve(field, sd.Box(1, 2, simplex=True), 1, 1, 1, projection="radau+")
    with pytest.raises(ValueError, match="projection must be one of"):
        sd.solve(field, box, 1, 1, 1, projection="radau")


def test_the_l2_projection_keeps_the_mass_in_a_ball_and_a_model_differentiates_it():
    rate, ball = fd.Constant(1.0), sd.Box(2, bounds=(0, 1), coordinates="spherical")
    equation = sd.Equation(lambda s: exp(rate * s.x[0]))
    model = sd.Model(equation, ball, 1, 1, 1, 1, inputs={"rate": rate}, observables=MASS, projection="l2")
    value, slopes = model.gradient("mass")
    assert_same([value, slopes["rate"]], 4 * np.pi * np.array([np.e - 2, 6 - 2 * np.e]))
