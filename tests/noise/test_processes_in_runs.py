"""Jumps, coloured and fractional noise in the schemes and in each kind of run."""

import warnings

import numpy as np
import pytest
from scipy import stats
from support import ENERGY, MASS, assert_mean, assert_same, fitted_rate, nodal
from ufl import cos, dx, exp, sin

import stochdg as sd

POINT, RING = sd.Box(1, bounds=(0, 1)), sd.PeriodicBox(8)
WAVES = sd.QWiener([1, 0.5], lambda x: [sin(x[0]), cos(x[0])])
JUMPS, COLOURED, FRACTIONAL = sd.Jumps(9, stats.uniform(-0.3, 1)), sd.OrnsteinUhlenbeck(0.3), sd.Fractional(0.75)
EACH = pytest.mark.parametrize("process", [JUMPS, sd.OrnsteinUhlenbeck(0.3, WAVES), sd.Fractional(0.75, WAVES)])


def heat(process, **further):
    noise = [sd.Noise(lambda s: 0.2 + 0.1 * s.u, process), 0.1]
    return sd.Equation(lambda s: sin(s.x[0]), 0.2, source=lambda s: s.W_integral[0], noise=noise, **further)


@pytest.mark.parametrize("process", [COLOURED, FRACTIONAL])
@pytest.mark.parametrize("scheme", ["imex-euler", "order-one", "midpoint", "runge-kutta"])
def test_no_scheme_adds_an_ito_correction_in_either_calculus(process, scheme):
    growth = sd.Equation(1.0, noise=sd.Noise(lambda s: s.u, process))
    ratio = {"ratio": lambda s: s.u / exp(s.W) * dx}
    ito, stratonovich = (
        sd.ensemble(one, POINT, 0, 1, 4000, 8, seed=1, scheme=scheme, observables=ratio).observables["ratio"]
        for one in (growth, growth.replace(calculus="stratonovich"))
    )
    assert (ito == stratonovich).all()
    assert abs(ito - 1).max() < (1e-2 if scheme == "imex-euler" else 1e-4)


@pytest.mark.parametrize("scheme", ["imex-euler", "midpoint", "runge-kutta", "tamed-euler"])
def test_a_jump_moves_u_by_g_of_u_times_its_size(scheme):
    halving = sd.Equation(1.0, noise=sd.Noise(lambda s: -s.u, sd.Jumps(3, 0.5)))
    asked = MASS | {"W": lambda s: s.W}
    found = sd.ensemble(
        halving, POINT, 0, 1, 50, 16, seed=1, scheme=scheme, observables=asked, save_at="all"
    ).observables
    assert found["W"].max() >= 2
    assert_same(found["mass"][:, 1:], np.cumprod(1 - np.diff(found["W"]), axis=1), 1e-12)


def test_shot_noise_has_campbells_mean_and_variance():
    rain = sd.Equation(0.0, source=lambda s: -2 * s.u, noise=sd.Noise(1.0, sd.Jumps(4, stats.expon(scale=0.5))))
    found = sd.ensemble(rain, POINT, 0, 1, 40, 40_000, seed=1, scheme="runge-kutta", observables=MASS)
    mean, variance, ends = 1 - np.exp(-2), (1 - np.exp(-4)) / 2, found.observables["mass"][:, 0]
    assert_mean(np.transpose([ends, (ends - mean) ** 2]), [mean, variance])


def _multiplied(process):
    return sd.Noise(lambda s: 0.5 * cos(s.u), process)


@pytest.mark.parametrize(
    ("noise", "scheme", "strong", "weak"),
    [
        (sd.Noise(1.0, sd.Fractional(0.2)), "imex-euler", 0.7, 1),
        (sd.Noise(1.0, FRACTIONAL), "runge-kutta", 1.25, 2),
        (_multiplied(FRACTIONAL), "imex-euler", 0.5, 0.5),
        (_multiplied(FRACTIONAL), "order-one", 1, 1),
        (_multiplied(FRACTIONAL), "runge-kutta", 1.25, 2),
        ([_multiplied(FRACTIONAL), sd.Noise(1.0, FRACTIONAL)], "runge-kutta", 1, 2),
        (_multiplied(COLOURED), "imex-euler", 1, 1),
        (_multiplied(COLOURED), "midpoint", 2, 2),
        (_multiplied(COLOURED), "runge-kutta", 2, 2),
        (sd.Noise(1.0, JUMPS), "imex-euler", 1, 1),
        (sd.Noise(1.0, JUMPS), "runge-kutta", 1, 2),
        (_multiplied(JUMPS), "runge-kutta", 0.5, 1),
        ([lambda s: cos(s.u), sd.Noise(1.0, JUMPS)], "order-one", 0.5, 1),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too long for the memory")
def test_the_strong_orders_that_diagnose_reports_are_those_that_runs_show(noise, scheme, strong, weak):
    equation = sd.Equation(0.5, source=lambda s: sin(s.u) / 2 + 0.2, noise=noise)
    diagnosis = sd.diagnose(equation, POINT, 0, 1, scheme=scheme)
    assert (diagnosis.strong_order, diagnosis.weak_order) == (strong, weak)
    study = sd.convergence(equation, POINT, 0, 1, [256, 512, 1024, 2048, 4096], 600, seed=1, scheme=scheme)
    assert fitted_rate(study.k, study.e2) == pytest.approx(strong, abs=0.13)


def test_a_step_too_long_for_the_memory_is_warned_of_unless_the_scheme_follows_the_noise():
    equation = sd.Equation(1.0, noise=sd.Noise(lambda s: s.u, sd.OrnsteinUhlenbeck(1e-4)))
    with pytest.warns(sd.StabilityWarning, match="too long for the memory of sd.OrnsteinUhlenbeck.* 99%"):
        sd.solve(equation, POINT, 0, 1, 100, seed=1)
    with warnings.catch_warnings(action="error"):
        limit = sd.solve(equation, POINT, 0, 1, 100, seed=1, scheme="runge-kutta").at(0.5)
    assert_same(limit, np.exp(sd.brownian_motion([1], seed=1)[0]), 0.05)


def test_gradient_noise_with_no_quadratic_variation_takes_nothing_from_the_diffusion():
    carried = sd.Equation(lambda s: sin(s.x[0]), 0.01, noise=sd.Noise(lambda s: s.grad_u[0], COLOURED))
    assert sd.diagnose(carried, RING).parabolicity_margin == pytest.approx(0.01)
    study = sd.convergence(
        carried,
        sd.PeriodicBox(32),
        3,
        1,
        100,
        8,
        exact=lambda s: exp(-s.t / 100) * sin(s.x[0] + s.W),
        scheme="runge-kutta",
    )
    assert study.e2[0] < 1e-3


@EACH
@pytest.mark.parametrize("brownian", ["tree", "steps"])
def test_a_seed_gives_one_path_alone_in_an_ensemble_and_in_a_stepper_that_is_restored(process, brownian, tmp_path):
    call = {"T": 0.7, "steps": 20, "seed": 3, "brownian": brownian}
    energies = sd.ensemble(heat(process), RING, paths=70, observables=ENERGY, **call).observables["energy"][:, 0]
    assert_same(sd.solve(heat(process), RING, path=67, observables=ENERGY, **call).observables["energy"], energies[67])
    first, second = (sd.Stepper(heat(process), RING, paths=70, **call) for _ in range(2))
    first.advance(steps=7)
    first.save(tmp_path / "stepper.h5")
    second.restore(tmp_path / "stepper.h5")
    while not second.finished:
        second.advance()
    assert_same(second.measure(ENERGY["energy"]), energies)


@EACH
@pytest.mark.parametrize("steps", [[8, 16, 64], [12, 18, 27]])
def test_the_levels_of_a_study_share_the_path(process, steps):
    study = sd.convergence(sd.Equation(0.0, noise=sd.Noise(1.0, process)), RING, 1, 1, steps, 4, observables=ENERGY)
    assert study.errors().max() < 1e-12 < study.observables["energy"].min()


@pytest.mark.parametrize("process", [sd.OrnsteinUhlenbeck(0.3, sd.WhiteNoise()), sd.Fractional(0.3, sd.WhiteNoise())])
def test_multilevel_finds_the_variance_of_the_mass(process):
    equation = sd.Equation(0.0, 0.1, noise=sd.Noise(1.0, process))
    square, expected = lambda s: s.integral(s.u * dx) ** 2, process._variance(np.array(2.0))
    found = sd.multilevel(equation, sd.Box(2, bounds=(0, 1)), square, rms_error=0.05, T=2, steps=2, seed=1)
    assert abs(found.estimate - expected) < 4 * found.standard_error
    assert found.levels[1].variance < 1e-20


@EACH
def test_the_engines_agree(process):
    batched, reference = (
        sd.solve(heat(process), RING, 1, 0.5, 9, seed=1, engine=one) for one in ("batched", "reference")
    )
    assert_same(nodal(batched), nodal(reference))


def test_a_stored_run_knows_the_law_of_its_jumps(tmp_path):
    def run(size, paths):
        equation = sd.Equation(0.0, noise=sd.Noise(1.0, sd.Jumps(2, size)))
        return sd.ensemble(equation, POINT, 0, 1, 2, paths, seed=1, output=tmp_path, observables=MASS)

    assert (run(stats.expon(scale=2), 4).observables["mass"] == run(stats.expon(0, 2), 8).observables["mass"][:4]).all()
    with pytest.raises(sd.OutputError, match="equation"):
        run(stats.expon(scale=2.001), 8)


def test_increments_of_ones_own_are_held_to_be_brownian_only_in_the_wiener_modes():
    equation, rng = sd.Equation(0.0, noise=[sd.Noise(1.0, JUMPS), 1.0]), np.random.default_rng(0)
    increments = np.stack([rng.poisson(0.5, 400), rng.normal(0, 0.05, 400)], axis=1)
    with warnings.catch_warnings(action="error"):
        assert_same(sd.solve(equation, POINT, 0, 1, 400, increments=increments).at(0.5), increments.sum())
    with pytest.warns(RuntimeWarning, match="do not look Brownian"):
        sd.solve(equation, POINT, 0, 1, 400, increments=increments[:, ::-1])


def _restored_on_other_levels(file):
    sd.Stepper(heat(FRACTIONAL), RING, 1, 1, 4, seed=1).save(file)
    sd.Stepper(heat(FRACTIONAL), RING, 1, 1, 8, seed=1).restore(file)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda _: sd.diagnose(heat(sd.Fractional(0.5)), RING), ValueError, "needs hurst > 1/2"),
        (lambda _: sd.diagnose(heat(JUMPS, calculus="stratonovich"), RING), ValueError, "has jumps"),
        (lambda _: sd.diagnose(heat(JUMPS), RING, scheme="order-one"), ValueError, "has jumps"),
        (lambda _: sd.solve(heat(FRACTIONAL), RING, 1, 1, 4, retries=1), ValueError, "cannot serve retries"),
        (lambda _: sd.solve(heat(FRACTIONAL), RING, 1, 1, "auto", tolerance=0.1), ValueError, "cannot serve steps"),
        (lambda _: sd.Stepper(heat(FRACTIONAL), RING).advance(1.0), ValueError, "Give the Stepper T and steps"),
        (lambda _: sd.Stepper(heat(COLOURED), RING, paths=2).resample([0, 0]), ValueError, "cannot copy the memory"),
        (_restored_on_other_levels, sd.OutputError, "time levels"),
        (lambda _: sd.solve(heat(sd.Jumps(1e15)), RING, 1, 1, 4), MemoryError, "rate=1e.15"),
        (lambda _: sd.Stepper(heat(sd.Jumps(1e15)), RING).advance(0.1), MemoryError, "rate=1e.15"),
        (lambda _: sd.solve(heat(FRACTIONAL), RING, times=np.linspace(0, 1, 10**6) ** 2), MemoryError, "unequal"),
        (
            lambda _: sd.solve(heat(sd.Fractional(0.7, sd.WhiteNoise())), sd.PeriodicBox(10**4), 1, 1, 10**7),
            MemoryError,
            "history of sd.Fractional",
        ),
        (
            lambda _: sd.diagnose(
                sd.Equation(0.0, noise=sd.Noise(1, JUMPS)), RING, scheme=sd.Scheme(lambda s: s.dW * s.u)
            ),
            ValueError,
            "needs one Brownian motion",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::stochdg.StabilityWarning", "ignore::RuntimeWarning")
def test_what_has_no_meaning_or_no_room_is_refused(call, error, words, tmp_path):
    with pytest.raises(error, match=words):
        call(tmp_path / "stepper.h5")
