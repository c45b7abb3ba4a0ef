"""brownian="steps"."""

import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import ENERGY, MASS, assert_mean, assert_same, nodal
from ufl import dx, exp, sin

import stochdg as sd
from stochdg._random.blocks import BisectedBlock, SteppedBlock
from stochdg._random.brownian import Modes, make_streams
from stochdg._run.randomness import NoiseFeed
from stochdg._run.scheduling import scheduler

STEPS = {"brownian": "steps", "seed": 4}
HEAT = sd.Equation(lambda s: sin(s.x[0]), 1, noise=[sd.Noise(0.3, sd.WhiteNoise()), lambda s: s.u / 2])
GEOMETRIC = sd.Equation(1, noise=lambda s: s.u)


def block(times, levels=None, count=3, bisections=0):
    streams = make_streams("test", Modes(1), np.arange(count))
    if bisections:
        return BisectedBlock(streams, times, levels, bisections, has_areas=True)
    return SteppedBlock(streams, times, levels, has_areas=True)


@pytest.mark.parametrize(
    ("times", "bisections"),
    [([0, 0.1, 0.3, 0.35, 1.35], 0), ([0, 0.1, 0.2, 0.7, 1.2], 1), ([0, 0.3, 0.6, 0.9, 1.2], 2)],
)
def test_increments_and_areas_are_independent_and_normal(times, bisections):
    noise, sizes = block(np.array(times), count=100_000, bisections=bisections), np.diff(times)[:, None]
    increments, areas = noise.increments(0, 4)[:, 0], noise.areas(0, 4)[:, 0]
    normals = np.vstack([increments / sizes**0.5, areas / (sizes / 12) ** 0.5])
    assert min(stats.kstest(row, "norm").pvalue for row in normals) > 1e-4
    for values in (normals, (normals**2 - 1) / 2**0.5):
        assert_mean(np.einsum("ip,jp->pij", values, values), np.eye(8))


@given(st.lists(st.floats(0.01, 1), min_size=2, max_size=30), st.data())
def test_a_coarser_run_has_the_same_values_and_integrals_in_any_order(sizes, data):
    times = np.append(0, np.cumsum(sizes))
    levels = np.array(sorted({0, len(sizes), *data.draw(st.lists(st.integers(0, len(sizes))))}))
    fine, coarse, last = block(times), block(times, levels), len(levels) - 1
    values = fine.values(0, len(sizes))
    assert_same(coarse.values(0, last), values[levels], 1e-13)
    assert_same(coarse.integrals(0, last), np.add.reduceat(fine.integrals(0, len(sizes)), levels[:-1]), 1e-13)
    for level in data.draw(st.lists(st.integers(0, len(sizes)), max_size=4)):
        np.testing.assert_array_equal(fine.values(level, level)[0], values[level])


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=9), st.integers(1, 4))
def test_halved_steps_keep_the_values_and_the_integrals(sizes, bisections):
    times, pieces = np.append(0, np.cumsum(sizes)), 2**bisections
    halved = np.interp(np.arange(len(sizes) * pieces + 1) / pieces, np.arange(len(times)), times)
    whole, fine, last = block(times), block(halved, bisections=bisections), len(halved) - 1
    assert_same(fine.values(0, last)[::pieces], whole.values(0, len(sizes)), 1e-12)
    assert_same(np.add.reduceat(fine.integrals(0, last), range(0, last, pieces)), whole.integrals(0, len(sizes)), 1e-12)
    assert_same(fine.increments(1, last), fine.increments(0, last)[1:], 1e-13)


@pytest.mark.parametrize("process", [None, sd.OrnsteinUhlenbeck(0.3)])
@pytest.mark.filterwarnings("ignore::stochdg.StabilityWarning")
def test_a_path_that_is_retried_keeps_its_noise(process):
    """Steps of 0.5 are unstable for u. Whatever the steps, w is the noise's sum."""
    noise = sd.Noise(1, process) if process else 1
    system = sd.System({"u": sd.Equation(3, source=lambda s: -(s.u**3)), "w": sd.Equation(0, noise=noise)})
    call = {"domain": sd.Box(2), "degree": 0, "T": 4, "steps": 8, "paths": 5, "save_at": [0.5, 2], **STEPS}
    call["observables"] = {"w": lambda s: s.w * dx}
    retried = sd.ensemble(system, **call, retries=4)
    plain = sd.ensemble(sd.System({"u": sd.Equation(3), "w": sd.Equation(0, noise=noise)}), **call)
    assert (retried.retried, retried.failed) == ([0, 1, 2, 3, 4], [])
    assert_same(retried.observables["w"], plain.observables["w"], 1e-12)


@pytest.mark.filterwarnings("error::stochdg.SpeedWarning")
def test_a_long_run_says_once_that_the_tree_takes_most_of_it(monkeypatch):
    monkeypatch.setattr(scheduler, "_LONG_RUN", 0)
    fetch = NoiseFeed._fetch
    monkeypatch.setattr(NoiseFeed, "_fetch", lambda feed: time.sleep(1) or fetch(feed))
    arguments = HEAT, sd.PeriodicBox(6), 1, 0.1, 7, 3
    sd.ensemble(*arguments, **STEPS)
    with pytest.warns(sd.SpeedWarning, match="Brownian tree") as caught:
        sd.ensemble(*arguments, seed=4)
    assert len(caught) == 1


def test_the_values_of_a_seed_never_change():
    values = sd.brownian_motion([0, 0.25, 0.5, 1], seed=1, path=2, brownian="steps")[:, 0]
    assert values.tolist() == [0.0, -0.610876846107967, -0.3475637162865262, -0.16864280445609744]


@pytest.mark.parametrize("scheme", ["imex-euler", "runge-kutta"])
@pytest.mark.filterwarnings("ignore::stochdg.FallbackWarning")
def test_ensemble_solve_and_stepper_follow_one_path(scheme):
    arguments, keywords = (HEAT, sd.PeriodicBox(6), 1, 0.1, 7), {"scheme": scheme, **STEPS}
    together = sd.ensemble(*arguments, paths=11, observables=ENERGY, **keywords)
    alone, stepper = (
        sd.solve(*arguments, path=9, observables=ENERGY, **keywords),
        sd.Stepper(*arguments, path=9, **keywords),
    )
    while not stepper.finished:
        stepper.advance()
    assert together.settings["brownian"] == "steps"
    assert_same(alone.observables["energy"], together.observables["energy"][9], 1e-13)
    assert_same(stepper.u.dat.data_ro, alone.u.dat.data_ro, 1e-13)


def test_brownian_motion_gives_the_increments_and_the_history_of_a_run():
    times = np.linspace(0, 1, 1301)
    motion = sd.brownian_motion(times, path=3, **STEPS)[:, 0]
    observables = {**MASS, "W": lambda s: s.W * dx}
    run = sd.solve(GEOMETRIC, sd.Box(2, bounds=(0, 1)), 0, times=times, path=3, observables=observables, **STEPS)
    assert run.observables["W"] == pytest.approx(motion[-1], abs=1e-13)
    assert run.observables["mass"] == pytest.approx(np.prod(1 + np.diff(motion)), rel=1e-11)


@pytest.mark.parametrize(("scheme", "order"), [("imex-euler", 0.5), ("order-one", 1)])
def test_levels_share_the_finest_path(scheme, order):
    study = sd.convergence(
        GEOMETRIC, sd.Box(2), 0, 1, [16, 64, 256], 2000, exact=lambda s: exp(s.W - s.t / 2), scheme=scheme, **STEPS
    )
    assert np.log(study.e2[0] / study.e2[2]) / np.log(16) == pytest.approx(order, abs=0.1)


def test_multilevel_couples_its_levels():
    box, square = sd.Box(2, bounds=(0, 1)), lambda s: s.u**2 * dx
    found = sd.multilevel(GEOMETRIC, box, square, rms_error=0.01, T=0.25, steps=2, degree=0, refine_mesh=False, **STEPS)
    # Independent paths would give twice the variance of the observable.
    assert found.levels[2].variance < found.levels[2].observable_variance / 10
    assert found.estimate == pytest.approx(np.exp(0.25), abs=0.04)


def test_a_stored_run_grows_and_knows_its_kind_of_noise(tmp_path):
    arguments = HEAT, sd.PeriodicBox(6), 1, 0.1, 5
    sd.ensemble(*arguments, paths=3, output=tmp_path, **STEPS)
    with pytest.raises(sd.OutputError, match="differs in its brownian"):
        sd.ensemble(*arguments, paths=5, output=tmp_path, seed=4)
    grown = sd.ensemble(*arguments, paths=5, output=tmp_path, **STEPS)
    assert_same(nodal(grown), nodal(sd.ensemble(*arguments, paths=5, **STEPS)), 1e-13)


def test_what_needs_refinement_is_refused():
    with pytest.raises(ValueError, match=r'brownian="steps".*among those of the finest'):
        sd.convergence(GEOMETRIC, sd.Box(2), 0, 1, [2, 3], 2, **STEPS)
    with pytest.raises(ValueError, match="the levels of a run"):
        sd.brownian_motion([1, 2], **STEPS)
    with pytest.raises(ValueError, match="brownian"):
        sd.solve(GEOMETRIC, sd.Box(2), 0, 1, 2, brownian="step")
