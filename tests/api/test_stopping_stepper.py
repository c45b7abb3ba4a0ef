"""A Stepper's paths stop as those of an ensemble do."""

import firedrake as fd
import numpy as np
import pytest
from own_schemes import BDF2
from support import assert_same
from ufl import dx, sin

import stochdg as sd

RING = sd.PeriodicBox(6)
WALK = sd.Equation(lambda s: sin(s.x[0]) / 4, 1.0, source=lambda s: -s.u + s.W_integral / 9, noise=1.0)
CALL = {"T": 2, "steps": 100, "seed": 1, "stop_when": lambda s: s.max(s.u) > 0.8}
OBSERVABLES = {"mass": lambda s: s.u * dx, "clock": lambda s: s.t + s.W + s.W_integral}


@pytest.mark.parametrize(
    ("paths", "keywords"), [(40, {}), (40, {"scheme": BDF2, "brownian": "steps"}), (4, {"engine": "reference"})]
)
def test_paths_stop_where_an_ensembles_do(tmp_path, paths, keywords):
    stats = sd.ensemble(WALK, RING, **CALL, paths=paths, observables=OBSERVABLES, **keywords)
    first, second = (sd.Stepper(WALK, RING, **CALL, paths=paths, **keywords) for _ in range(2))
    first.advance(steps=37)
    first.save(tmp_path / "state.h5")
    second.restore(tmp_path / "state.h5")
    while not second.finished:
        second.advance(steps=9)
    assert 0 < np.isfinite(stats.stopping_times).sum() < paths
    np.testing.assert_allclose(second.stopping_times, stats.stopping_times, rtol=1e-13)
    for name, observable in OBSERVABLES.items():
        assert_same(second.measure(observable), stats.observables[name][:, -1], 1e-12)


def test_a_lone_path_is_finished_once_it_has_stopped():
    stepper = sd.Stepper(sd.Equation(0, source=1), RING, stop_when=lambda s: s.max(s.u) > 0.25)
    assert stepper.stopping_times == np.inf
    while not stepper.finished:
        stepper.advance(0.1)
    stepper.advance(0.1, steps=5)
    assert (stepper.stopping_times, stepper.t) == pytest.approx((0.3, 0.8))
    assert_same(stepper.u.dat.data_ro, 0.3)


def test_copies_stay_stopped_and_changes_let_paths_go_on():
    level, speed = fd.Constant(0.25), sd.Parameter([1, 0.1, 2])
    stepper = sd.Stepper(sd.Equation(0, source=speed), RING, paths=3, stop_when=lambda s: s.max(s.u) > level)
    stepper.advance(0.1, steps=5)
    stepper.resample([2, 0, 1])
    assert stepper.stopping_times == pytest.approx([0.2, 0.3, np.inf])
    level.assign(0.35)
    assert stepper.stopping_times == pytest.approx([0.2, np.inf, np.inf])
    stepper.values[2] = 1
    stepper.advance(0.1, steps=5)
    assert stepper.stopping_times == pytest.approx([0.2, 0.6, 0.5])
    assert_same(stepper.values[:, 0], [0.4, 0.4, 1])
    assert stepper.finished


def test_a_path_may_stop_at_the_start_and_a_failed_one_has_no_time():
    start = sd.Parameter([2, 0, -1e40])
    cubic = sd.Equation(start, source=lambda s: s.u**3)
    stepper = sd.Stepper(cubic, RING, T=1, steps=4, paths=3, stop_when=lambda s: s.min(s.u) > 1)
    with pytest.warns(sd.FailedPathWarning):
        stepper.advance(steps=2)
    np.testing.assert_array_equal(stepper.stopping_times, [0, np.inf, np.nan])


def test_a_file_of_another_condition_is_refused(tmp_path):
    sd.Stepper(WALK, RING, **CALL).save(tmp_path / "state.h5")
    for other in (None, lambda s: s.max(s.u) > 0.9):
        with pytest.raises(sd.OutputError, match="differs in its stop_when"):
            sd.Stepper(WALK, RING, **CALL | {"stop_when": other}).restore(tmp_path / "state.h5")
