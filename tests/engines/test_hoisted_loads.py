"""Sources that a path keeps from step to step, or that all paths share. The reference engine treats none apart."""

import firedrake as fd
import numpy as np
import pytest
from support import ENERGY, MASS, assert_same, mesh_file, slow
from ufl import as_vector, cos, dx, exp, sin

import stochdg as sd
from stochdg._engines.batched import loads

PLACE = sd.Parameter(np.linspace(0.3, 0.7, 5))
ROCK = sd.RandomField("normal", per_path=True)


def bump(s):
    return exp(-300 * (s.x[0] - PLACE(s)) ** 2)


@pytest.fixture
def kept(monkeypatch):
    made, multiple = [], loads._multiple
    monkeypatch.setattr(loads, "_multiple", lambda *given: made.append(1) or multiple(*given))
    return made


@pytest.mark.parametrize(
    ("terms", "domain", "count"),
    [
        ({"source": bump}, sd.Box(9, bounds=(0, 1)), 1),
        ({"source": lambda s: (2 + sin(9 * s.t)) * (bump(s) - s.u**3), "noise": bump}, sd.Box(4, 2, (0, 1)), 2),
        slow({"source": lambda s: exp(ROCK(s)) + s.u * bump(s)}, mesh_file("square_tri"), 1),
        ({"source": lambda s: PLACE(s) * cos(s.x[0] - 9 * s.t) - s.u, "noise": 1}, sd.Box(4, 2, (0, 1)), 1),
        slow({"source": lambda s: bump(s) + cos(s.x[0] * s.t)}, mesh_file("square_tri"), 2),
        ({"source": lambda s: s.u * bump(s)}, sd.Box(9, bounds=(0, 1)), 0),
    ],
)
def test_it_changes_no_result_on_many_paths_or_one(kept, terms, domain, count):
    call = sd.Equation(lambda s: cos(s.x[0]), 0.1, **terms), domain, 2, 0.1, 12
    keywords = {"seed": 1, "observables": ENERGY}
    wanted = sd.ensemble(*call, 5, engine="reference", **keywords).observables["energy"]
    assert_same(sd.ensemble(*call, 5, **keywords).observables["energy"], wanted, 1e-12)
    assert len(kept) == count
    assert_same(sd.solve(*call, path=3, **keywords).observables["energy"], wanted[3], 1e-12)


def test_each_block_of_paths_has_its_own_in_a_system(kept):
    places = sd.Parameter(values := np.linspace(0, 1, 3000))
    system = sd.System({"q": sd.Equation([0, 0], source=lambda s: as_vector([s.t, exp(places(s) + s.x[0])]))})
    call = {"paths": 3000, "observables": {"q": lambda s: s.q[1] * dx}}
    found = sd.ensemble(system, sd.Box(30, bounds=(0, 1)), 3, 1, 20, **call).observables["q"][:, -1]
    assert kept
    assert_same(found, np.exp(values) * (np.e - 1), 1e-12)


def test_it_follows_new_parameters_and_constants(kept):
    rate, shift = fd.Constant(1.0), sd.Parameter([0.0, 1.0])
    equation = sd.Equation(0, source=lambda s: exp(rate * s.x[0] + shift(s)))
    stepper, wanted = sd.Stepper(equation, sd.Box(30, bounds=(0, 1)), 3, 3, 30, paths=2), np.zeros(2)
    for value, shifts in [(1, [0, 1]), (1, [2, -1]), (2, [2, -1])]:
        rate.assign(value)
        shift.values = np.array(shifts, dtype=float)
        stepper.advance(steps=10)
        wanted += np.exp(shifts) * np.expm1(value) / value
        assert_same(stepper.measure(MASS["mass"]), wanted, 1e-12)
    assert kept


@pytest.mark.parametrize("remembered", [0, 700, 2**23])
def test_later_blocks_get_the_shared_load_of_their_own_time(monkeypatch, tmp_path, kept, remembered):
    monkeypatch.setattr(loads, "_REMEMBERED_VALUES", remembered)
    rate, box = fd.Constant(1.0), sd.Box(30, bounds=(0, 1))
    equation = sd.Equation(0, source=lambda s: exp(rate * s.x[0] + s.t), noise=1e-30)
    # The rule of the left end of each step.
    sums = np.exp(np.arange(20) / 20).reshape(2, 10).sum(axis=1) / 20
    found = sd.ensemble(equation, box, 3, 1, 20, 3000, seed=1, observables=MASS).observables["mass"][:, -1]
    assert_same(found, np.full(3000, sums.sum() * np.expm1(1)), 1e-12)
    (stepper := sd.Stepper(equation, box, 3, 1, 20, paths=3000, seed=1)).advance(steps=10)
    stepper.save(saved := tmp_path / "half.h5")
    for value in (1, 2):
        stepper.restore(saved)
        rate.assign(value)
        stepper.advance(steps=10)
        wanted = sums @ [np.expm1(1), np.expm1(value) / value]
        assert_same(stepper.measure(MASS["mass"]), np.full(3000, wanted), 1e-12)
    assert kept
