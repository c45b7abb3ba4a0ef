"""What cannot fit is refused before it is allocated, and what can is not."""

import resource
import tracemalloc

import firedrake as fd
import numpy as np
import psutil
import pytest
from support import ENERGY, assert_same
from ufl import as_vector, dx, sin

import stochdg as sd
from stochdg._base import memory
from stochdg._run import sizes
from stochdg._run.scheduling import retries

HEAT = sd.Equation(lambda s: sin(s.x[0]), diffusion=1.0, noise=lambda s: s.u / 3)
RING = sd.PeriodicBox(8)
CALL = {"T": 0.01, "steps": 2, "paths": 8, "seed": 1}


@pytest.fixture(autouse=True)
def one_gigabyte(monkeypatch):
    monkeypatch.setenv("STOCHDG_MEMORY_GB", "1")


def refused(words, call, error=MemoryError):
    """Before it has taken a tenth of the memory."""
    tracemalloc.start()
    try:
        with pytest.raises(error, match=words):
            call()
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


def test_a_result_refuses_too_many_points_and_stays_whole():
    result = sd.ensemble(HEAT, RING, **CALL | {"steps": 50}, save_at="all")
    before = result.on_grid(5)[1]
    refused("a grid of 30,000,000 points.*smaller shape", lambda: result.on_grid(3 * 10**7))
    refused("a grid of 1,000,000,000 points", lambda: result.to_xarray(10**9))
    refused("153 arrays on a grid of 1,000,000 points", lambda: result.to_xarray(10**6))
    refused("the values at 70,000,000 points", lambda: result.at(np.broadcast_to(1.0, 7 * 10**7)))
    refused("a grid of 1(,000)+ points", lambda: result.on_grid(10**300))
    np.testing.assert_array_equal(result.on_grid(5)[1], before)


def test_pictures_of_too_many_times_are_refused_and_write_nothing(tmp_path, monkeypatch):
    snapshots = sd.solve(HEAT, RING, T=0.01, steps=1500, save_at="all").snapshots
    monkeypatch.setenv("STOCHDG_MEMORY_GB", "0.02")
    with pytest.raises(MemoryError, match="a picture of 1,501 times"):
        snapshots.plot(tmp_path / "times.png")
    with pytest.raises(MemoryError, match=r"1,501 frames of a \.gif.*\.mp4"):
        snapshots.animate(tmp_path / "times.gif")
    assert list(tmp_path.iterdir()) == []


def test_a_stepper_refuses_too_many_points_or_steps_and_goes_on():
    stepper, fresh = (sd.Stepper(HEAT, RING, paths=2000, seed=1) for _ in range(2))
    refused("1,000,000,000 points of sample_at", lambda: stepper.measure(lambda s: s.u, 10**9))
    refused("2,000 paths at the 100,000 points", lambda: stepper.measure(lambda s: s.u, 10**5))
    refused("time levels.*fewer at a time", lambda: stepper.advance(1e-9, steps=10**8))
    for one in (stepper, fresh):
        one.advance(0.01)
    np.testing.assert_array_equal(stepper.measure(lambda s: s.u, 4), fresh.measure(lambda s: s.u, 4))


def test_samples_are_refused_if_a_block_of_paths_has_no_room_for_them():
    with (
        pytest.raises(MemoryError, match=r"a block of \d+ paths at 8,000 points"),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(memory, "room_left", lambda _: 1e7)
        patch.setattr(memory, "TRIFLE", 0)
        sd.ensemble(HEAT, RING, **CALL | {"paths": 128}, samples={"u": lambda s: s.u}, sample_at=8000)


@pytest.mark.parametrize(
    "initial", [[0.0] * 16, fd.Constant(np.zeros(16)), lambda s: [s.x[0]] * 16, lambda s: as_vector([s.x[0]] * 16)]
)
def test_each_entry_of_a_vector_counts_before_the_mesh_is_built(initial):
    system = sd.System({"v": sd.Equation(initial, diffusion=1.0)})
    refused("mostly for the mesh", lambda: sd.ensemble(system, sd.PeriodicBox(200_000), **CALL))


def test_a_scalar_is_not_taken_for_a_vector(monkeypatch):
    monkeypatch.setenv("STOCHDG_MEMORY_GB", "0.251")
    assert sd.ensemble(HEAT, sd.PeriodicBox(200), **CALL).count == 8


def test_the_pairs_of_many_fields_count():
    system = sd.System({f"u{i}": sd.Equation(0.0) for i in range(500)})
    refused("pairs of the system's fields", lambda: sd.diagnose(system, RING))


def test_a_block_narrows_to_make_room_for_many_modes_and_its_paths_stay_the_same(monkeypatch):
    rough = HEAT.replace(noise=sd.Noise(0.1, sd.FourierWiener(sd.MaternSpectrum(0.3), 2000)))
    widths, fitted = [], sizes.block_that_fits

    def noted(*arguments):
        widths.append((block := fitted(*arguments)).width)
        return block

    def energies():
        return sd.ensemble(rough, RING, **CALL | {"paths": 128}, observables=ENERGY).observables["energy"]

    monkeypatch.setattr("stochdg._run.engine_choice.block_that_fits", noted)
    roomy = energies()
    monkeypatch.setattr(sizes, "room_left", lambda _: 2e7)
    assert_same(energies(), roomy, 1e-12)
    assert widths[1] < widths[0] == 128


def test_retries_are_refused_only_once_a_path_is_bound_for_an_attempt_that_cannot_fit(monkeypatch):
    call = {"domain": sd.PeriodicBox(3), "T": 1, "steps": 2000, "seed": 1, "retries": 16}
    stiff = sd.Equation(1.0, source=lambda s: -50_000 * s.u)
    with pytest.warns(sd.StabilityWarning):
        assert sd.solve(stiff, **call).retried == [0]
    monkeypatch.setattr(retries, "_TELLING_STEPS", 16_000)
    with pytest.raises(MemoryError, match=r"131,072,000 steps to which retries=16 leads.*With 16,000 steps, path 0"):
        sd.solve(sd.Equation(1.0, source=lambda s: 99 * s.u**3), **call)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"rms_error": 1e-9}, ValueError, r"rms_error=1e-09 would take about \d\.\de\+1\d paths"),
        ({"rms_error": 1e-200}, ValueError, "Give a larger rms_error"),
        ({"rms_error": 1, "first_paths": 10**8}, MemoryError, "100,000,000 paths.*first_paths"),
    ],
)
def test_multilevel_refuses_paths_beyond_reach(keywords, error, words):
    with pytest.raises(error, match=words):
        sd.multilevel(HEAT, sd.PeriodicBox(4), lambda s: s.u**2 * dx, T=0.5, steps=4, seed=1, **keywords)


def test_a_limit_on_the_address_space_counts_what_is_mapped_already(monkeypatch):
    monkeypatch.delenv("STOCHDG_MEMORY_GB")
    limit = psutil.Process().memory_info().vms + 10**8
    monkeypatch.setattr(resource, "getrlimit", lambda _: (limit, limit))
    memory.require_room(5e7, "half of it", "")
    with pytest.raises(MemoryError, match=r"no room for twice that: .* 0\.2 GB"):
        memory.require_room(2e8, "twice that", "")
