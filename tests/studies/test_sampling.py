"""Sobol points and antithetic pairs."""

import firedrake as fd
import numpy as np
import pytest
from scipy import stats
from support import MASS, assert_mean, assert_same, nodal, slow
from ufl import cos, dx, exp, sin

import stochdg as sd
from stochdg._random.brownian import Modes
from stochdg._random.process import Draws
from stochdg._random.sampling import REPLICATIONS, Antithetic, Source
from stochdg._random.sobol import Sobol
from stochdg._random.wiener import Brownian
from stochdg._studies.sampling.means import mean_of

POINT, RING = sd.Box(1, bounds=(0, 1)), sd.PeriodicBox(4)
BOTH = pytest.mark.parametrize("sampling", ["sobol", "antithetic"])
ROCK = sd.RandomField(sd.QWiener([0.04, 0.01], lambda x: [1, x[0]]), per_path=True)
# At degree 0 a single cell starts with the value at x = 1. After n steps its mean is E exp(rock) (1 + 1 / n)^n.
GROWTH = sd.Equation(lambda s: exp(ROCK(s)), source=lambda s: s.u, noise=lambda s: s.u / 2)
MEAN = np.exp(0.025) * (1 + 1 / 8) ** 8
HEAT = sd.Equation(lambda s: sin(s.x[0]) + ROCK(s), 0.3, noise=[lambda s: cos(s.u), sd.Noise(0.2, sd.WhiteNoise())])


@pytest.mark.parametrize("kind", [Sobol, Antithetic])
@pytest.mark.parametrize(
    "process", [Brownian(), sd.OrnsteinUhlenbeck(0.2), sd.OrnsteinUhlenbeck(1e9), sd.Fractional(0.2)]
)
@pytest.mark.parametrize("is_stepped", [False, True])
def test_each_path_has_the_law_of_its_process(kind, process, is_stepped):
    times, picked = np.linspace(0, 1.3, 51), [0, 1, 6, 7, 25, 26, 49]
    sampling = kind().planned(lambda: [Source(0, np.array([0.1, 1]), process)], times)
    block = sampling.block(process, Draws(3, 0, [Modes(2)], np.arange(2**14), times, is_stepped=is_stepped))
    values = block.values(0, 50)
    if (increments := block.increments(0, 50)) is not None:
        assert_same(increments, np.diff(values, axis=0))
    scaled = (np.diff(values, axis=0)[picked] / process._variance(times[1]) ** 0.5).reshape(14, -1).T[::2]
    expected = -np.diff(np.diff(process._variance(abs(times[:, None] - times)), axis=0), axis=1) / 2
    correlations = np.kron(expected[np.ix_(picked, picked)] / expected[0, 0], np.eye(2))
    assert_mean(scaled[:, :, None] * scaled[:, None, :], correlations)


@pytest.mark.parametrize("is_stepped", [False, True])
def test_a_coarse_level_has_the_areas_of_the_corrected_path(is_stepped):
    fine, levels = np.linspace(0, 1, 9), np.array([0, 4, 8])
    sampling = Sobol([Source(0, np.ones(1), Brownian())], fine)
    draws = Draws(3, 0, [Modes(1)], np.arange(2**14), fine, fine, np.arange(9), 0, 8, is_stepped)
    whole, coarse = (
        sampling.block(Brownian(), one) for one in (draws, draws._replace(times=fine[levels], levels=levels))
    )
    assert_same(coarse.values(0, 2), whole.values(0, 8)[levels])
    assert_same(coarse.integrals(0, 2).sum(axis=0), whole.integrals(0, 8).sum(axis=0), 0.01)
    parts = np.stack([coarse.areas(0, 2)[0, 0] * 24**0.5, coarse.values(1, 1)[0, 0] * 2**0.5], axis=1)
    assert_mean(parts[:, :, None] * parts[:, None, :], np.eye(2))


def test_each_replicate_has_one_point_in_each_stratum_of_the_end_value_and_of_the_leading_mode():
    asked = {"W": lambda s: s.W, "rock": lambda s: s.at(ROCK(s), 0.0) / 0.2}
    found = sd.ensemble(GROWTH, POINT, 0, 1, 8, 2**13, seed=1, sampling="sobol", observables=asked).observables
    for values in found.values():
        strata = np.floor(512 * stats.norm.cdf(values.reshape(512, 16)))
        assert (np.sort(strata, axis=0) == np.arange(512)[:, None]).all()


def test_pairs_mirror_all_that_is_gaussian_and_leave_jumps_independent():
    cells = sd.RandomField("uniform", per_path=True)
    noise = [1.0, sd.Noise(1.0, sd.Fractional(0.3, sd.WhiteNoise()))]
    linear = sd.Equation(lambda s: 1 + ROCK(s) + cells(s), 1.0, noise=noise)
    found = sd.ensemble(linear, RING, 1, 1, 5, 70, seed=1, sampling="antithetic", scheme="runge-kutta")
    assert_same(nodal(found), 1, 1e-13)
    assert nodal(found, "standard_error").max() < 1e-14 < 0.1 < nodal(found, "variance").min()
    rain = sd.Equation(0.0, noise=sd.Noise(1.0, sd.Jumps(3)))
    masses = sd.ensemble(rain, POINT, 0, 1, 2, 8000, seed=1, sampling="antithetic", observables=MASS).observables[
        "mass"
    ]
    assert_mean((masses[::2] - 3) * (masses[1::2] - 3), 0)


@pytest.mark.parametrize(
    ("sampling", "paths", "least_gain"),
    [("random", 512, 1), ("sobol", 512, 5), ("sobol", 333, 3), ("antithetic", 333, 2)],
)
def test_intervals_cover_the_true_mean_at_their_rate_over_200_seeds(sampling, paths, least_gain):
    # The same mean, with no work in Python for each path's initial value.
    equation = GROWTH.replace(initial=(start := fd.Constant(1.0)))
    asked = {"observables": {"mass": lambda s: exp(s.at(ROCK(s), 1.0)) * s.u * dx}, "sampling": sampling}
    model = sd.Model(equation, POINT, 0, 1, 8, paths, inputs={"start": start}, **asked)
    tables = np.hstack([model(seed=seed)["mass"] for seed in range(200)])
    for confidence in (0.8, 0.95):
        found = mean_of(tables, np.isfinite(tables), REPLICATIONS[sampling], confidence)
        covered = np.count_nonzero((found.lower <= MEAN) & (found.upper >= MEAN))
        assert stats.binomtest(int(covered), 200, confidence).pvalue > 1e-3
    assert_mean(found.value, MEAN)
    assert_mean((found.value - MEAN) ** 2 - found.standard_error**2, 0)
    assert tables.var() / paths / found.value.var() > 0.75 * least_gain


@BOTH
def test_a_fields_standard_error_is_that_of_its_replicates_at_every_point_and_time(sampling):
    asked = {"observables": {"u": lambda s: s.at(s.u, 1.0)}, "stop_when": lambda s: s.max(s.u) > 1.4, "save_at": [0.5]}
    found = sd.ensemble(HEAT, RING, 2, 1, 20, 256, seed=1, sampling=sampling, **asked)
    values, estimate = found.observables["u"], found.estimate("u")
    means = values.reshape(-1, 16, 2).mean(axis=0) if sampling == "sobol" else values.reshape(-1, 32, 2, 2).mean((0, 2))
    assert 0 < np.isfinite(found.stopping_times).sum() < 256
    assert_same(estimate.standard_error, stats.sem(means))
    assert_same(
        [estimate.lower, estimate.upper], stats.t.interval(0.95, len(means) - 1, means.mean(0), stats.sem(means))
    )
    assert_same([one.at(1.0, "standard_error") for one in found.snapshots], stats.sem(means))
    assert f"± {stats.sem(means)[1]:.2g} at T" in repr(found)


@BOTH
def test_a_run_that_is_extended_and_loaded_is_the_whole_run(sampling, tmp_path):
    def run(paths, **further):
        return sd.ensemble(HEAT, RING, 1, 1, 6, paths, seed=1, observables=MASS, fields={"f": ROCK}, **further)

    whole = run(100, sampling=sampling)
    run(37, sampling=sampling, output=tmp_path)
    for found in (run(100, sampling=sampling, output=tmp_path), sd.load(tmp_path)):
        assert_same(found.estimate("mass"), whole.estimate("mass"))
        for name in ("u", "f"):
            assert_same(found[name].at([1.0, 2.0], "standard_error"), whole[name].at([1.0, 2.0], "standard_error"))
    with pytest.raises(sd.OutputError, match="sampling"):
        run(100, output=tmp_path)


@BOTH
def test_a_retried_path_keeps_its_noise_and_its_replicate(sampling):
    wild = sd.Equation(1.0, source=lambda s: s.u - s.u**3, noise=6.0)
    asked = {"observables": MASS | {"W": lambda s: s.W}, "seed": 1, "sampling": sampling}
    found = sd.ensemble(wild, POINT, 0, 2, 20, 128, retries=5, **asked)
    assert found.retried
    assert_same(
        found.observables["W"], sd.ensemble(wild.replace(source=None), POINT, 0, 2, 20, 128, **asked).observables["W"]
    )
    assert_same(found.at(0.5, "standard_error"), found.estimate("mass").standard_error)


def multilevel(sampling, seed, **further):
    call = {"rms_error": 0.02, "T": 1, "steps": 8, "degree": 0, "step_factor": 2, "refine_mesh": False}
    return sd.multilevel(GROWTH, POINT, MASS["mass"], seed=seed, sampling=sampling, **call | further)


@BOTH
def test_multilevel_needs_fewer_paths_and_goes_on_from_a_file(sampling, tmp_path):
    further = {"fields": {"field": lambda s: s.u}, "output": tmp_path}
    multilevel(sampling, 1, rms_error=0.1, **further)
    for found in (multilevel(sampling, 1, **further), sd.load(tmp_path)):
        steps = found.levels[-1].steps
        assert abs(found.estimate - np.exp(0.025) * (1 + 1 / steps) ** steps) < 4.5 * found.standard_error
        assert_same(found["field"].at(0.5, "standard_error"), found.standard_error)
    assert found.rms_error < 0.0202
    assert found.cost < 0.7 * multilevel("random", 1).cost


@pytest.mark.parametrize("sampling", [slow("sobol"), slow("antithetic"), slow("random")])
def test_multilevel_intervals_cover_their_mean_over_200_seeds(sampling):
    found = [multilevel(sampling, seed, rms_error=0.05) for seed in range(200)]
    errors = [
        (one.estimate - np.exp(0.025) * (1 + 1 / (n := one.levels[-1].steps)) ** n) / one.standard_error
        for one in found
    ]
    print(sampling, np.mean(abs(np.array(errors)) < 2))
    assert stats.binomtest(int(np.count_nonzero(abs(np.array(errors)) < 2)), 200, 0.95).pvalue > 1e-3


@BOTH
def test_a_model_has_the_ensembles_paths_and_their_gradient(sampling):
    scale = fd.Constant(1.0)
    equation, asked = GROWTH.replace(initial=lambda s: exp(scale * ROCK(s))), {"seed": 4, "sampling": sampling}
    model = sd.Model(equation, POINT, 0, 1, 8, 64, inputs={"a": scale, "dW": "increments"}, observables=MASS, **asked)
    both = {"mass": MASS["mass"], "slope": lambda s: s.at(ROCK(s), 1.0) * s.integral(s.u * dx)}
    found = sd.ensemble(equation, POINT, 0, 1, 8, 64, observables=both, **asked).observables
    value, slopes = model.gradient("mass")
    assert_same([value, slopes["a"]], [found["mass"].mean(), found["slope"].mean()])
    assert_same(model()["mass"], found["mass"])


def test_a_steady_problem_takes_sobol_points_and_bad_choices_are_refused():
    steady = sd.Constraint(source=lambda s: exp(s.at(ROCK(s), 1.0)) - s.u)
    found = sd.ensemble(steady, POINT, 0, paths=1024, seed=1, sampling="sobol", observables=MASS).estimate("mass")
    assert abs(found.value - np.exp(0.025)) < 4.5 * found.standard_error < 5e-3
    assert sd.ensemble(sd.Equation(1.0), POINT, 0, 1, 1, 20, sampling="sobol").at(0.5, "standard_error") < 1e-15
    with pytest.raises(ValueError, match="Did you mean 'sobol'"):
        sd.ensemble(GROWTH, POINT, 0, 1, 1, 2, sampling="Sobol")
    with pytest.raises(ValueError, match="takes none of your own"):
        sd.ensemble(GROWTH, POINT, 0, 1, 1, increments=np.zeros((2, 1)), sampling="sobol")
