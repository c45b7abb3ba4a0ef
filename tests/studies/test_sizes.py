"""Counts that size meshes, noise and time levels are refused before they are allocated."""

import numpy as np
import pytest
from support import ENERGY, mesh_file
from ufl import dx, sin

import stochdg as sd
from stochdg._random import brownian

HEAT = sd.Equation(lambda s: sin(s.x[0]), diffusion=1.0, noise=lambda s: s.u / 3)
RING = sd.PeriodicBox(8)


def with_noise(wiener):
    return HEAT.replace(noise=sd.Noise(0.1, wiener))


def fourier(frequencies):
    return with_noise(sd.FourierWiener(sd.MaternSpectrum(0.3), frequencies))


MANY_MODES = sd.QWiener(np.ones(100), lambda x: [sin(m * x[0]) for m in range(1, 101)])
TOO_LARGE = {
    "2,001 Brownian motions of each of 100,000 paths": lambda: sd.Stepper(fourier(1000), RING, paths=10**5),
    "table of 20,001 Fourier modes": lambda: sd.diagnose(fourier(10**4), sd.PeriodicBox(2000)),
    "1,000,000 modes at 1,000 times": lambda: sd.brownian_motion(np.arange(1000), seed=1, modes=10**6),
    "entries of times": lambda: sd.solve(HEAT, RING, times=range(10**9)),
    "mostly for the saved times": lambda: sd.solve(HEAT, RING, T=1, steps=4 * 10**6, save_at="all", snapshots=False),
    "1,000,000,000 steps": lambda: sd.multilevel(HEAT, RING, lambda s: s.u * dx, rms_error=1, T=1, steps=10**9),
    "mostly for the time levels": lambda: sd.multilevel(
        HEAT, RING, lambda s: s.u * dx, rms_error=1, T=1, steps=4, step_factor=10**5
    ),
    "records at all 11,000,000 steps": lambda: sd.convergence(
        HEAT, RING, T=1, steps=11 * 10**6, paths=1, exact=lambda s: s.x[0], over="max"
    ),
    "mostly for the paths' records": lambda: sd.ensemble(HEAT, RING, 1, 1, 2, 10**7, stability=sd.Stability()),
    "mostly for the points of sample_at": lambda: sd.ensemble(
        HEAT, RING, 1, 1, 2, 256, samples={"u": lambda s: s.u}, sample_at=10**5
    ),
    "a mesh of 1,000,000,000 cells": lambda: sd.Box(1000, 3).mesh(),
    "a mesh of [\\d,]+ cells": lambda: mesh_file("square_tri").refined(20).mesh(),
    "a line of 1,000,000,000 cells": lambda: sd.Box(10**9, grading=lambda x: x**2),
    "mostly for the mesh": lambda: sd.diagnose(HEAT, sd.PeriodicBox(10**200, 3)),
    "10,000,000 bins": lambda: sd.ensemble(HEAT, RING, T=0.1, steps=2, paths=3, observables=ENERGY).plot_histogram(
        "energy", "unwritten.png", bins=10**7
    ),
}


@pytest.mark.parametrize("words", TOO_LARGE)
def test_what_takes_more_than_the_memory_is_named(words, monkeypatch):
    monkeypatch.setenv("STOCHDG_MEMORY_GB", "0.5")
    with pytest.raises(MemoryError, match=words):
        TOO_LARGE[words]()


def test_tables_of_modes_and_a_steppers_values_need_room(monkeypatch):
    stepper = sd.Stepper(HEAT, sd.PeriodicBox(500), paths=2000)
    monkeypatch.setattr("stochdg._base.memory.room_left", lambda _: 2e7)
    with pytest.raises(MemoryError, match="values of all 2,000 paths"):
        _ = stepper.values
    with pytest.raises(MemoryError, match="100 modes of QWiener"):
        sd.diagnose(with_noise(MANY_MODES), sd.PeriodicBox(10_000))


def test_counts_beyond_a_fixed_limit_are_named():
    for words, call in [
        ("times is 1000000000000, but the limit is 64", lambda: RING.refined(10**12)),
        ("times is 65", lambda: mesh_file("square_tri").refined(65)),
        ("levels is 1000000000", lambda: sd.convergence(HEAT, RING, T=1, steps=2, paths=2, levels=10**9)),
        ("more than the limit of 4e\\+06", lambda: sd.diagnose(fourier(10**200), sd.PeriodicBox(3, 2))),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.parametrize("at_a_time", [2, 3, 100])
def test_the_short_steps_of_a_long_run_are_found_in_pieces(at_a_time, monkeypatch):
    monkeypatch.setattr(brownian, "_STEPS_AT_A_TIME", at_a_time)
    is_short = np.array([0, 1, 1, 1, 0, 0, 1, 0, 1, 1], dtype=bool)
    times = 1 + np.append(0, np.where(is_short, 1e-9, 0.01).cumsum())
    starts, ends = brownian.short_steps(times).T
    middles = (times[1:, None] + times[:-1, None]) / 2
    assert ((starts < middles) & (middles < ends)).any(axis=1).tolist() == is_short.tolist()
    assert at_a_time < len(times) or len(starts) == 3
