"""The test of the user's own increments."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stochdg as sd
from stochdg._random.given import warn_unless_brownian

STEPS = 200
TIMES, SIZES = np.arange(1, STEPS + 1) / STEPS, np.full(STEPS, 1 / STEPS)
NORMAL = np.random.default_rng(0).normal(size=(40, STEPS))
BROWNIAN = NORMAL / STEPS**0.5


def faults(increments, sizes=SIZES):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_unless_brownian(increments if increments.ndim == 3 else np.atleast_2d(increments)[:, :, None], sizes)
    return "".join(str(one.message) for one in caught)


def fractional(hurst):
    powers = TIMES ** (2 * hurst)
    covariance = (powers[:, None] + powers - abs(TIMES[:, None] - TIMES) ** (2 * hurst)) / 2
    return np.diff(NORMAL @ np.linalg.cholesky(covariance).T, prepend=0)


@settings(max_examples=300)
@given(st.integers(1, 60), st.integers(1, 60), st.integers(1, 12), st.integers(0, 2**32), st.sampled_from([1, 2, 50]))
def test_brownian_increments_pass_on_any_steps_and_with_any_copies(paths, steps, modes, seed, copies):
    rng = np.random.default_rng(seed)
    sizes = 10 ** rng.uniform(-4, 0, steps)
    drawn = rng.normal(size=(paths, steps, modes)) * np.sqrt(sizes)[:, None]
    assert not faults(np.concatenate([(-1) ** n * (1 + 1e-5 * n) * drawn for n in range(copies)]), sizes)


@pytest.mark.parametrize(
    "increments",
    [
        0 * BROWNIAN,
        SIZES,
        np.eye(STEPS),
        np.sin(20 * TIMES) * SIZES,
        np.where(TIMES < 0.3, BROWNIAN, 0),
        np.vstack([BROWNIAN[:1], 0 * BROWNIAN]),
        np.sign(NORMAL) / STEPS**0.5,
        BROWNIAN + 4 * SIZES,
    ],
    ids=["zeros", "constant", "impulses", "smooth", "switched off", "one path", "coin tosses", "shifted"],
)
def test_what_is_passed_on_purpose_is_left_alone(increments):
    assert not faults(increments)


@pytest.mark.parametrize(
    ("increments", "fault"),
    [
        (NORMAL[0], "mean square"),
        (NORMAL[0] / STEPS, "mean square"),
        (BROWNIAN.cumsum(axis=1), "mean square"),
        (0.8 * BROWNIAN, "mean square"),
        (np.stack([BROWNIAN[:20], 0.85 * BROWNIAN[20:]], axis=2), "mean square"),
        (fractional(0.75)[0], "mean square"),
        (fractional(0.3)[0], "mean square"),
        (fractional(0.75) * STEPS**0.25, "the sign of the one before"),
        (np.random.default_rng(0).poisson(SIZES, (40, STEPS)) - SIZES, "mean square|root of its step"),
    ],
)
def test_other_processes_and_scales_are_warned_of(increments, fault):
    with pytest.warns(RuntimeWarning, match=f"do not look Brownian.*({fault})"):
        warn_unless_brownian(increments if increments.ndim == 3 else np.atleast_2d(increments)[:, :, None], SIZES)


@pytest.mark.parametrize(
    "run",
    [
        lambda *problem: sd.solve(*problem, steps=STEPS, increments=NORMAL[0]),
        lambda *problem: sd.convergence(*problem, steps=[STEPS // 2, STEPS], increments=NORMAL),
        lambda *problem: sd.Stepper(*problem, steps=STEPS, increments=NORMAL[0]),
        lambda *problem: sd.Stepper(*problem, steps=STEPS).advance(steps=STEPS, increment=NORMAL[0]),
    ],
)
def test_every_run_tests_them(run):
    with pytest.warns(RuntimeWarning, match="do not look Brownian"):
        run(sd.Equation(0, noise=1), sd.PeriodicBox(3), 1, 1.0)
