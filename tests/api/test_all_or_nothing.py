"""A Stepper's call is all or nothing, and its result does not depend on what was measured before."""

import copy
import itertools
import pickle
import sys

import numpy as np
import pytest
from support import ROOT, assert_same
from ufl import sin

import stochdg as sd

RING = sd.PeriodicBox(4)
WATCHED = tuple(
    str(ROOT / "stochdg" / name) for name in ("_api", "_studies/stepper/population", "_studies/stepper/user_arrays")
)


def interrupted(call, line):
    """Whether the call got as far as this many lines of the Stepper's own code, where it is interrupted."""
    count = itertools.count()

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(WATCHED):
            return None
        if event == "line" and next(count) == line:
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(None)
    return False


def test_an_interrupted_resampling_leaves_each_path_with_its_own_parameters():
    nu, label = sd.Parameter([1, 2, 3]), sd.Parameter([1, 2, 3])
    stepper = sd.Stepper(sd.Equation(nu), RING, paths=3)
    for line in itertools.count():
        was_interrupted = interrupted(lambda: stepper.resample([1, 2, 0]), line)
        assert_same(stepper.values[:, 0], nu.values)
        assert_same(stepper.measure(label), nu.values)
        if not was_interrupted:
            break
    assert line > 20


def test_an_interrupted_step_is_taken_whole_or_not_at_all():
    equation = sd.Equation(lambda s: sin(s.x[0]), 0.1, noise=lambda s: s.u / 2)
    stepper, unbroken = (sd.Stepper(equation, RING, seed=1) for _ in range(2))
    for line in itertools.count(0, 9):
        was_interrupted = interrupted(lambda: stepper.advance(0.01), line)
        if stepper.step > unbroken.step:
            unbroken.advance(0.01)
        assert_same(stepper.u.dat.data_ro, unbroken.u.dat.data_ro, 1e-13)
        if not was_interrupted:
            break
    assert line > 50
    assert stepper.step > 0


@pytest.mark.parametrize("is_measured_first", [False, True])
def test_an_observables_parameter_follows_its_path(is_measured_first, tmp_path):
    bias, stepper = sd.Parameter([0, 1, 2]), sd.Stepper(sd.Equation(0), RING, paths=3)
    if is_measured_first:
        stepper.measure(bias)
    stepper.resample([1, 2, 0])
    stepper.save(tmp_path / "state.h5")
    stepper.resample([0, 0, 1])
    assert stepper.measure(bias).tolist() == bias.values.tolist() == [1, 1, 2]
    stepper.restore(tmp_path / "state.h5")
    assert stepper.measure(bias).tolist() == [1, 2, 0]
    bias, other = sd.Parameter([0, 1, 2]), sd.Stepper(sd.Equation(0), RING, paths=3)
    other.restore(tmp_path / "state.h5")
    assert other.measure(bias).tolist() == [1, 2, 0]


def test_values_that_are_given_after_a_resampling_belong_to_the_present_paths():
    assigned, changed, unrelated = (sd.Parameter([0, 1, 2]) for _ in range(3))
    stepper = sd.Stepper(sd.Equation(0), RING, paths=3)
    stepper.resample([2, 2, 2])
    assigned.values, changed.values[:] = [0, 1, 2], [3, 4, 5]
    assert [stepper.measure(one).tolist() for one in (assigned, changed, sd.Parameter([6, 7, 8]))] == np.arange(
        9
    ).reshape(3, 3).tolist()
    assert unrelated.values.tolist() == [0, 1, 2]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickle.dumps])
def test_a_copy_is_refused_in_favour_of_a_file(duplicate):
    with pytest.raises(TypeError, match=r"save\(file\)"):
        duplicate(sd.Stepper(sd.Equation(0), RING))


def test_a_misspelt_attribute_is_refused():
    stepper = sd.Stepper(sd.Equation(0), RING)
    stepper.name = "a user's own"
    with pytest.raises(AttributeError, match="Did you mean 'values'"):
        stepper.value = 0
