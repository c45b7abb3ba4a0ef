import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import stochdg as sd
from stochdg._run.timeline import Timeline


@given(st.floats(1e-9, 1e6), st.integers(1, 5000))
def test_step_counts_are_exact_and_doubling_keeps_every_level(end, steps):
    coarse, fine = Timeline.read(end, steps, None), Timeline.read(end, 2 * steps, None)
    assert (coarse.steps, coarse.end) == (steps, end)
    assert np.array_equal(fine.times[::2], coarse.times)


def test_steps_that_differ_by_rounding_are_one_size():
    times = np.concatenate([np.linspace(0, 0.3, 1001), np.linspace(0.3, 1, 501)[1:]])
    sizes = Timeline.read(None, None, times).sizes
    assert len(set(sizes)) == 2
    np.testing.assert_allclose(sizes.cumsum(), times[1:], rtol=1e-12)


@given(st.integers(1, 30), st.integers(1, 20), st.data())
def test_a_saved_time_on_a_level_keeps_the_users_number(tenths, per_tenth, data):
    timeline = Timeline.read(tenths / 10, tenths * per_tenth, None)
    named = [n / 10 for n in data.draw(st.lists(st.integers(0, tenths)))]
    assert timeline.saved_times(named).tolist() == sorted({*named, tenths / 10})


def test_one_between_levels_gets_the_nearest():
    assert Timeline.read(1, 4, None).saved_times([0.3]).tolist() == [0.25, 1]


def test_a_run_labels_its_results_so_and_keeps_its_path(tmp_path):
    call = {"T": 3, "steps": 300, "seed": 1, "observables": {"W": lambda s: s.W}, "stop_when": lambda s: s.t > 0.295}
    result = sd.solve(sd.Equation(0, noise=1), sd.Box(3), save_at=[0.3], output=tmp_path, **call)
    level = Timeline.read(3, 300, None).times[30]
    assert level != 0.3 == result.stopping_times == result.snapshots[0].t
    assert sd.load(tmp_path).to_xarray().W.sel(time=0.3) == sd.brownian_motion([level], seed=1).item()
