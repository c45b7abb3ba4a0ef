"""Paths that fail are run again with shorter steps, and counted once."""

import numpy as np
import pytest
from support import ENERGY, assert_same, nodal
from ufl import dx, sin

import stochdg as sd

ALLEN_CAHN = sd.Equation(lambda s: 1 + sin(s.x[0]) / 2, 0.1, source=lambda s: s.u - s.u**3, noise=6.0)
CALL = {"equation": ALLEN_CAHN, "domain": sd.PeriodicBox(4), "T": 2, "seed": 1, "observables": ENERGY}
CALL["save_at"] = [0, 0.5, 1, 1.5]


def test_the_statistics_are_those_of_each_paths_first_success():
    with pytest.warns(sd.FailedPathWarning, match="retries=n"):
        plain = sd.ensemble(**CALL, steps=20, paths=12, stability=sd.Stability())
    stats = sd.ensemble(**CALL, steps=20, paths=12, retries=4, stability=sd.Stability())
    doublings = stats._record.progress.tables["retries"][:, 0].astype(int)
    paths = [sd.solve(**CALL, steps=20 * 2 ** int(count), path=path) for path, count in enumerate(doublings)]
    assert (stats.failed, stats.count, plain.retried) == ([], 12, [])
    assert set(plain.failed) <= set(stats.retried)
    assert 0 < len(stats.retried) < 12
    assert_same(stats.observables["energy"], [path.observables["energy"] for path in paths], 1e-12)
    assert np.isfinite(stats.stability.terms()).all()
    for index, snapshot in enumerate(stats.snapshots):
        values = np.array([nodal(path.snapshots[index]) for path in paths])
        assert_same([nodal(snapshot), nodal(snapshot, "variance")], [values.mean(0), values.var(0, ddof=1)], 1e-12)
    lone = sd.solve(**CALL, steps=20, path=stats.retried[-1], retries=4)
    assert lone.retried == stats.retried[-1:]
    assert_same(nodal(lone), nodal(paths[stats.retried[-1]]), 1e-12)


@pytest.mark.filterwarnings("ignore::stochdg.FailedPathWarning")
def test_the_mean_loses_the_bias_of_the_paths_that_blew_up():
    """Also of those that begin to do so just before the end, and are still below the limit there."""
    call = CALL | {"paths": 4000, "save_at": None}
    fine = sd.ensemble(**call, steps=2560).observables["energy"]
    plain, retried = (sd.ensemble(**call, steps=28, retries=count) for count in (0, 8))
    energies, again = retried.observables["energy"], retried.retried
    print(len(plain.failed), len(again), fine.mean(), np.nanmean(plain.observables["energy"]), energies.mean())
    assert (len(plain.failed) > 40, retried.failed) == (True, [])
    assert np.nanmax(plain.observables["energy"]) > 1e6 * energies.max()
    assert energies.max() < 4 * fine.max()
    assert energies[again].mean() == pytest.approx(fine[again].mean(), rel=0.15)


def test_a_path_that_truly_blows_up_fails_once_after_all_its_retries():
    equation = sd.Equation(1, source=lambda s: s.u**2, noise=0.01)
    with pytest.warns(sd.FailedPathWarning, match="3 of 3 paths"):
        stats = sd.ensemble(
            equation, sd.PeriodicBox(3), T=4, times=[0, *np.linspace(0.5, 4, 30)], paths=3, retries=2, save_at=[0]
        )
    assert (stats.retried, [failure.path for failure in stats.failures]) == ([0, 1, 2], [0, 1, 2])
    assert_same(nodal(stats.snapshots[0]), 1)
    with pytest.raises(sd.PathError):
        sd.solve(equation, sd.PeriodicBox(3), T=4, steps=30, retries=1)


@pytest.mark.parametrize("brownian", ["tree", "steps"])
def test_multilevel_retries_and_finds_the_expectation(brownian):
    call = {
        "brownian": brownian,
        "observable": lambda s: sin(s.u) ** 2 * dx,
        "rms_error": 0.05,
        "T": 1,
        "steps": 16,
        "refine_mesh": False,
        "seed": 1,
    }
    with pytest.raises(sd.PathError):
        sd.multilevel(ALLEN_CAHN, sd.PeriodicBox(4), **call)
    found = sd.multilevel(ALLEN_CAHN, sd.PeriodicBox(4), **call, retries=6)
    fine = sd.ensemble(ALLEN_CAHN, sd.PeriodicBox(4), 1, 1, 1024, 8000, seed=2, observables={"q": call["observable"]})
    assert found.retried
    assert found.estimate == pytest.approx(fine.observables["q"].mean(), abs=0.15)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"retries": -1}, "retries"),
        ({"retries": 17}, "limit is 16"),
        ({"retries": 1, "increments": [0.1]}, "needs a seed"),
    ],
)
def test_bad_retries_are_refused(keywords, words):
    with pytest.raises(ValueError, match=words):
        sd.solve(ALLEN_CAHN, sd.PeriodicBox(4), T=1, steps=1, **keywords)
