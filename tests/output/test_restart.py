import errno
import os
import signal
import time
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from coupled import CASES
from own_schemes import BDF2
from support import ENERGY, PROGRAMS, assert_same, finish, kill, nodal, python_processes, run, start, wait_for
from ufl import dx, sin

import stochdg as sd
from stochdg import paper
from stochdg._output.folder import Folder
from stochdg._run.level import Level
from stochdg._run.scheduling import scheduler

BURGERS, BOX = paper.burgers_1d(), sd.PeriodicBox(8)
CALL = {
    "equation": BURGERS,
    "domain": BOX,
    "degree": 1,
    "T": 0.2,
    "steps": 10,
    "paths": 6,
    "seed": 1,
    "observables": ENERGY,
}


def everything(result):
    arrays = list(result.observables.values())
    if isinstance(result, sd.ConvergenceResult):
        return arrays + [result.errors(norm) for norm in result.norms]
    arrays += [*result.samples.values(), np.minimum(getattr(result, "stopping_times", 0.0), 99)]
    arrays += [nodal(result[name]) for name in result.settings.get("derived", ())]
    return arrays + [np.array([nodal(s, quantity) for s in result.snapshots]) for quantity in result._QUANTITIES[:2]]


def assert_equal_results(first, second, tolerance=1e-12):
    assert first.failures == second.failures
    assert getattr(first, "retried", None) == getattr(second, "retried", None)
    for a, b in zip(everything(first), everything(second), strict=True):
        assert_same(np.nan_to_num(a), np.nan_to_num(b), tolerance)


def contents(folder):
    return {file.name: (file.read_bytes(), file.stat().st_mtime_ns) for file in Path(folder).iterdir()}


class Stopped(Exception):
    pass


@pytest.fixture
def stop_after(monkeypatch):
    """Calls that are killed after some steps, having saved after each. Returns the steps that were taken."""
    advance = Level.advance

    def stopped(steps, function, /, **keywords):
        taken = []

        def counted(level, target):
            if len(taken) == steps:
                raise Stopped
            taken.append(advance(level, level.simulation.step + 1))

        with monkeypatch.context() as patch:
            patch.setattr(Level, "advance", counted)
            patch.setattr(scheduler, "_SAVING_SHARE", 1.0)
            try:
                return function(**keywords, checkpoint_seconds=0), len(taken)
            except Stopped:
                return None, len(taken)

    return stopped


WILD = sd.Equation(1, source=lambda s: 15 * s.u**3 - 15 * s.u, noise=lambda s: 4 * s.u)
RANDOM = sd.RandomField("normal", per_path=True)


@pytest.mark.filterwarnings("ignore::stochdg.FailedPathWarning")
@pytest.mark.parametrize(
    ("function", "changes"),
    [
        (sd.ensemble, {"paths": 600, "save_at": [0, 0.1]}),
        (sd.ensemble, {"equation": BURGERS.replace(diffusion=lambda s: 1 + s.u**2, source=lambda s: RANDOM(s) * s.W)}),
        (sd.ensemble, {"equation": WILD}),
        (sd.ensemble, {"brownian": "steps"}),
        (sd.ensemble, {"brownian": "steps", "equation": BURGERS.replace(source=lambda s: s.W_integral * s.W)}),
        (sd.ensemble, {"scheme": "order-one", "limiter": sd.TVBLimiter(0), "stability": sd.Stability()}),
        (sd.ensemble, {"scheme": "runge-kutta", "equation": BURGERS.replace(source=lambda s: s.W_integral * s.W)}),
        (sd.ensemble, {"scheme": "midpoint", "equation": BURGERS.replace(flux=lambda s: s.u, source=lambda s: s.W)}),
        (sd.ensemble, {"equation": WILD, "retries": 3, "save_at": [0, 0.06, 0.1], "paths": 40}),
        (sd.ensemble, {"scheme": BDF2, "paths": 600}),
        (sd.convergence, {"domain": None, "domains": BOX, "steps": [5, 10], "scheme": BDF2}),
        (sd.ensemble, {"engine": "reference", "paths": 2}),
        *[(sd.ensemble, CASES[name]() | {"observables": {}}) for name in ("chemotaxis", "cook", "basin", "channel")],
        (sd.solve, {"paths": None, "seed": None, "increments": np.linspace(-0.1, 0.1, 10)}),
        (
            sd.convergence,
            {"domain": None, "domains": BOX, "steps": [5, 10], "levels": 2, "over": "max", "norm": ["max", "gradient"]},
        ),
    ],
    ids=[
        "blocks",
        "nonlinear",
        "failures",
        "steps",
        "steps with history",
        "order-one",
        "runge-kutta",
        "midpoint",
        "retries",
        "two steps",
        "two steps in a study",
        "reference",
        "chemotaxis",
        "cook",
        "basin",
        "channel",
        "solve",
        "convergence",
    ],
)
def test_a_run_stopped_again_and_again_equals_the_unbroken_one_and_repeats_no_step(
    tmp_path, stop_after, function, changes
):
    call = {name: value for name, value in (CALL | changes).items() if value is not None}
    unbroken, all_steps = stop_after(None, function, **call)
    result, taken = None, 0
    while result is None:
        result, steps = stop_after(3, function, **call, output=tmp_path)
        taken += steps
    assert taken == all_steps
    assert_equal_results(result, unbroken)
    assert_equal_results(sd.load(tmp_path), unbroken)


@pytest.mark.filterwarnings("ignore::stochdg.FailedPathWarning")
@pytest.mark.parametrize("changes", [{}, {"equation": WILD, "retries": 2}, {"engine": "reference", "paths": 3}])
def test_samples_fields_and_stopping_times_survive_any_number_of_stops(tmp_path, stop_after, changes):
    asked = {"samples": {"u": lambda s: s.u}, "fields": {"W": lambda s: s.W}, "stop_when": lambda s: s.W < -0.2}
    call, result = CALL | {"paths": 40, "save_at": [0, 0.06, 0.1]} | asked | changes, None
    while result is None:
        assert not (tmp_path / "samples.h5").exists()
        result, _ = stop_after(6, sd.ensemble, **call, output=tmp_path)
    assert_equal_results(result, unbroken := sd.ensemble(**call))
    assert_equal_results(sd.load(tmp_path), unbroken)
    assert np.isfinite(result.stopping_times).any()
    with pytest.raises(sd.OutputError, match="differs in its stop_when"):
        sd.ensemble(**call | {"stop_when": lambda s: s.W < -0.3}, output=tmp_path)


def test_a_finished_run_is_returned_and_more_paths_extend_it(tmp_path, stop_after):
    first = sd.ensemble(**CALL | {"seed": None}, output=tmp_path)
    before = contents(tmp_path)
    again, steps = stop_after(None, sd.ensemble, **CALL | {"seed": None}, output=tmp_path)
    assert (steps, again.seed, contents(tmp_path)) == (0, first.seed, before)
    extended = sd.ensemble(**CALL | {"seed": None, "paths": 15}, output=tmp_path)
    assert_equal_results(extended, sd.ensemble(**CALL | {"seed": first.seed, "paths": 15}))
    assert sd.load(tmp_path).settings["paths"] == 15


def test_more_increments_extend_a_run_only_if_the_first_are_the_same(tmp_path):
    call, increments = CALL | {"seed": None, "paths": None}, np.random.default_rng(0).normal(size=(7, 10, 1)) / 10
    sd.ensemble(**call, increments=increments[:3], output=tmp_path)
    with pytest.raises(sd.OutputError, match="seed or increments"):
        sd.ensemble(**call, increments=increments[1:], output=tmp_path)
    assert_equal_results(
        sd.ensemble(**call, increments=increments, output=tmp_path), sd.ensemble(**call, increments=increments)
    )


def with_inputs(constant=1.0, first_value=1.0, wiener=None):
    field = fd.Function(fd.FunctionSpace(BOX.mesh(), "CG", 1)).assign(1)
    field.dat.data[0] = first_value
    noise = sd.Noise(lambda s: s.u, wiener or sd.FourierWiener(sd.GaussianSpectrum(1), 2))
    return sd.Equation(lambda s: sin(s.x[0]), field, source=lambda s: fd.Constant(constant) * s.u, noise=noise)


@pytest.mark.parametrize(
    ("changes", "difference"),
    [
        (lambda: {"equation": with_inputs().replace(initial=lambda s: sin(2 * s.x[0]))}, "equation"),
        (lambda: {"equation": with_inputs().replace(calculus="stratonovich")}, "equation"),
        (lambda: {"equation": with_inputs(constant=1.0001)}, "equation"),
        (lambda: {"equation": with_inputs(first_value=1.0001)}, "equation"),
        (lambda: {"equation": with_inputs(wiener=sd.FourierWiener(sd.GaussianSpectrum(1.01), 2))}, "equation"),
        (lambda: {"equation": with_inputs().replace(diffusion=1), "domain": sd.PeriodicBox(8, bounds=(0, 6))}, "mesh"),
        (lambda: {"degree": 2}, "degree"),
        (lambda: {"T": 0.21}, "time levels"),
        (lambda: {"seed": 2}, "seed"),
        (lambda: {"scheme": "tamed-euler"}, "scheme"),
        (lambda: {"save_at": [0.1]}, "saved times"),
        (lambda: {"observables": {"energy": lambda s: s.u**4 * dx}}, "observables"),
        (lambda: {"paths": 5}, "6 paths"),
    ],
)
def test_a_folder_with_a_different_problem_is_refused_and_left_untouched(tmp_path, changes, difference):
    sd.ensemble(**CALL | {"equation": with_inputs()}, output=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(sd.OutputError, match=f"holds a .*{difference}"):
        sd.ensemble(**CALL | {"equation": with_inputs()} | changes(), output=tmp_path)
    assert contents(tmp_path) == before
    assert sd.ensemble(**CALL | {"equation": with_inputs()}, output=tmp_path).paths == 6


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data.replace(b"imex-euler", b"imex-eulex")],
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before_or_says_so(tmp_path, stop_after, damage):
    stop_after(6, sd.ensemble, **CALL, output=tmp_path)
    with pytest.raises(sd.OutputError, match="unfinished, with 0 of 6 paths"):
        sd.load(tmp_path)
    file = tmp_path / "run.h5"
    file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(sd.FallbackWarning, match="damaged.*checkpoint before"):
        assert_equal_results(sd.ensemble(**CALL, output=tmp_path), sd.ensemble(**CALL))
    file.write_bytes(damage(file.read_bytes()))
    before = contents(tmp_path)
    with pytest.raises(sd.OutputError, match=r"damaged.*no good checkpoint"):
        sd.ensemble(**CALL, output=tmp_path)
    assert contents(tmp_path) == before


def test_a_full_disk_is_reported_and_loses_nothing(tmp_path, stop_after):
    stop_after(6, sd.ensemble, **CALL, output=tmp_path)
    before = contents(tmp_path)
    (tmp_path / "run.partial").symlink_to("/dev/full")
    with pytest.raises(sd.OutputError, match=f"{os.strerror(errno.ENOSPC)}.*run the same call again"):
        sd.ensemble(**CALL, output=tmp_path)
    assert contents(tmp_path) == before
    result, steps = stop_after(None, sd.ensemble, **CALL, output=tmp_path)
    assert steps == 4
    assert_equal_results(result, sd.ensemble(**CALL))


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    results = {}

    def of(kind):
        if kind not in results:
            folder = tmp_path_factory.mktemp(kind)
            run(PROGRAMS / "resumable.py", kind, folder, 60)
            results[kind] = sd.load(folder)
        return results[kind]

    return of


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_saves_the_run_and_a_second_job_is_refused(tmp_path, unbroken, number, ranks):
    process = start(PROGRAMS / "resumable.py", "ensemble", tmp_path, 60, "endless", ranks=ranks)
    wait_for((tmp_path / "run.h5").exists, process)
    try:
        with pytest.raises(sd.OutputError, match="another job is writing"):
            sd.ensemble(**CALL, output=tmp_path)
    finally:
        python_processes(process)[-1].send_signal(number)
    finish(process, succeeds=False)
    progress = Folder(tmp_path).read().header.progress
    assert progress.under_way
    assert len(progress.waiting) < 150
    run(PROGRAMS / "resumable.py", "ensemble", tmp_path, 60, ranks=3 - ranks)
    assert_equal_results(sd.load(tmp_path), unbroken("ensemble"))


def kill_and_resume(folder, unbroken, attempt):
    """Odd attempts are killed while a checkpoint is being written."""
    random, kind = (
        np.random.default_rng(attempt),
        ["ensemble", "convergence", "solve", "ensemble", "stopping"][attempt % 5],
    )
    ranks = random.integers(1, 4, size=2).tolist() if attempt % 4 < 2 else [1, 1]
    process = start(PROGRAMS / "resumable.py", kind, folder, 0.02, "endless", ranks=ranks[0])
    wait_for((folder / "run.h5").exists, process)
    victims = python_processes(process)
    time.sleep(random.uniform(0, 1))
    if attempt % 2:
        wait_for((folder / "run.partial").exists, process)
    kill(process, victims)
    was_writing = (folder / "run.partial").exists()
    assert not Folder(folder).read().header.progress.is_finished
    run(PROGRAMS / "resumable.py", kind, folder, 60, ranks=ranks[1])
    assert_equal_results(sd.load(folder), unbroken(kind), 1e-12 if ranks == [1, 1] or kind != "solve" else 1e-9)
    return f"{kind} on {ranks[0]} then {ranks[1]} ranks" + ", killed in mid-write" * was_writing


@pytest.mark.parametrize("attempt", [1, 3, 9])
def test_a_killed_run_resumes(tmp_path, unbroken, attempt):
    kill_and_resume(tmp_path, unbroken, attempt)


@pytest.mark.study
def test_twenty_killed_runs_resume(tmp_path, unbroken):
    reports = [kill_and_resume(tmp_path / str(attempt), unbroken, attempt) for attempt in range(20)]
    print("", *reports, sep="\n")
    assert any("mid-write" in report for report in reports)
