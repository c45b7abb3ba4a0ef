import math
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import ufl
from support import ENERGY, assert_same, nodal
from ufl import dx, sin

import stochdg as sd
from stochdg import paper

BURGERS, BOX = paper.burgers_1d(), sd.PeriodicBox(8)


def test_statistics_are_those_of_the_replayed_paths():
    arguments = paper.cubic_flux(modes=3), BOX, 2, 0.1, 10
    stats = sd.ensemble(*arguments, paths=11, seed=5, observables=ENERGY, save_at=[0, 0.05])
    paths = [sd.solve(*arguments, seed=5, path=path, observables=ENERGY, save_at=[0, 0.05]) for path in range(11)]
    values = np.array([path.u.dat.data_ro for path in paths])
    assert stats.engine == "batched"
    assert_same(stats.observables["energy"], [path.observables["energy"] for path in paths], 1e-13)
    assert_same(stats.mean.dat.data_ro, values.mean(axis=0), 1e-13)
    assert_same(stats.variance.dat.data_ro, values.var(axis=0, ddof=1), 1e-12)
    assert_same(stats.standard_error.dat.data_ro, values.std(axis=0, ddof=1) / 11**0.5, 1e-12)
    assert_same(nodal(stats.snapshots[1]), np.mean([nodal(path.snapshots[1]) for path in paths], axis=0), 1e-13)


def test_more_paths_leave_the_earlier_ones_alone():
    few, many = (
        sd.ensemble(BURGERS, BOX, 1, 0.1, 5, paths, seed=1, observables=ENERGY).observables["energy"]
        for paths in (3, 1500)
    )
    assert_same(many[:3], few, 1e-14)
    assert len(np.unique(many)) == 1500


@pytest.mark.parametrize("timing", [{"T": 0.9, "steps": n} for n in (1, 2, 7, 1100)] + [{"times": [0, 0.123, 0.9]}])
def test_every_time_grid_sees_the_same_brownian_path(timing):
    """With du = dW1 + 2 dW2, u is that sum."""
    path = sd.solve(sd.Equation(0, noise=[1, 2]), BOX, seed=9, path=4, **timing)
    first, second = (sd.brownian_motion(0.9, seed=9, path=4, term=term).item() for term in (0, 1))
    assert_same(nodal(path), first + 2 * second, 1e-11)


def test_a_seed_is_its_increments():
    equation = paper.cubic_flux(modes=3)
    increments = np.diff(sd.brownian_motion(np.linspace(0, 0.1, 6), seed=2, path=1, modes=3), axis=0)
    assert_same(
        nodal(sd.solve(equation, BOX, 1, 0.1, 5, increments=increments)),
        nodal(sd.solve(equation, BOX, 1, 0.1, 5, seed=2, path=1)),
        1e-13,
    )


def test_a_run_without_a_seed_reports_the_one_it_drew():
    first, second = (sd.solve(BURGERS, BOX, 1, 0.1, 5) for _ in range(2))
    assert first.seed != second.seed
    assert np.array_equal(nodal(sd.solve(BURGERS, BOX, 1, 0.1, 5, seed=first.seed)), nodal(first))


def test_saved_times_are_true_time_levels():
    clock = sd.Equation(0, source=1)
    path = sd.solve(
        clock, BOX, 1, 0.7, 7, save_at=(0.33, 0.1, 0.1, 0), observables={"mean": lambda s: s.u / (2 * np.pi) * dx}
    )
    assert path.times == pytest.approx([0, 0.1, 0.3, 0.7])
    assert path.observables["mean"] == pytest.approx(path.times)
    assert [snapshot.at(1.0) for snapshot in path.snapshots] == pytest.approx(
        [snapshot.t for snapshot in path.snapshots]
    )
    assert [snapshot.t for snapshot in sd.solve(clock, BOX, 1, 0.7, 7, save_at="all", snapshots=False).snapshots] == [
        0.7
    ]


def test_coefficients_may_depend_on_the_path():
    """du = W dt makes u the integral of W."""
    equation = sd.Equation(0, source=lambda s: s.W)
    study = sd.convergence(equation, BOX, 0, 1, [10, 1000], 200, exact=lambda s: s.W_integral, seed=1)
    assert study.rates().value[-1] == pytest.approx(1, abs=0.05)


def test_one_path_has_no_variance_and_says_so():
    with pytest.warns(sd.FallbackWarning, match="one path"):
        assert not sd.ensemble(BURGERS, BOX, 1, 0.1, 5, paths=1).variance.dat.data_ro.any()


def test_the_progress_bar_shows_only_when_wanted(capsys):
    sd.ensemble(BURGERS, BOX, 1, 0.1, 5, paths=7)
    assert capsys.readouterr().err == ""
    sd.ensemble(BURGERS, BOX, 1, 0.1, 5, paths=7, progress=True)
    assert "7/7 paths" in capsys.readouterr().err


def test_input_as_people_give_it(tmp_path):
    increments = np.random.default_rng(0).normal(scale=0.1, size=(4, 10, 2)).astype(np.float32)
    plain = sd.ensemble(
        paper.burgers_1d(0.5), BOX, 1, 0.25, 5, increments=increments[:, ::2, :1].astype(float).tolist()
    )
    equation = sd.Equation(
        lambda s: sin(s.x[0]),
        np.float32(0.125),
        lambda s: (s.u**2 / np.int64(2),),
        noise=(lambda s: np.float64(0.5) * s.grad_u[0],),
    )
    given = sd.ensemble(
        equation,
        sd.PeriodicBox(np.int32(8), 1.0, np.array([0, 2 * np.pi])),
        degree=np.int64(1),
        T=np.float32(0.25),
        steps=5.0,
        paths=np.array(4),
        increments=increments[:, ::2, 0],
        save_at=np.float64(0.1),
        snapshots=np.True_,
        output=Path(tmp_path, "résultats de l'été"),
    )
    assert_same(nodal(given), nodal(plain), 1e-14)
    assert np.array_equal(nodal(sd.load(str(tmp_path / "résultats de l'été"))), nodal(given))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"T": 0}, "T must be positive"),
        ({"T": math.inf}, "T must be finite"),
        ({"T": "1"}, "T must be a number"),
        ({"T": None}, "give T and steps"),
        ({"steps": 0}, "steps must be a positive whole number"),
        ({"steps": 2.5}, "steps must be a positive whole number"),
        ({"paths": -1}, "paths must be a positive whole number"),
        ({"paths": None}, "give the number of paths"),
        ({"degree": -1}, "degree must be a whole number, at least 0"),
        ({"seed": -1}, "seed must be"),
        ({"T": None, "steps": None, "times": [0, 0.2, 0.1]}, "increases strictly"),
        ({"times": [0, 0.1]}, "give only one"),
        ({"save_at": [2]}, "between 0 and T"),
        ({"increments": np.zeros((2, 5, 3))}, r"\(paths, steps, modes\) = \(2, 5, 1\), not \(2, 5, 3\)"),
        ({"increments": np.full((2, 5, 1), np.nan)}, "increments must be finite"),
        ({"increments": np.zeros((2, 5, 1)), "seed": 1}, "either seed or increments"),
        ({"quadrature_degree": 1}, "mass matrix is singular"),
        ({"engine": "batch"}, "Did you mean 'batched'"),
        ({"scheme": "imex_euler"}, "Did you mean 'imex-euler'"),
        ({"observable": {}}, "no argument 'observable'. Did you mean 'observables'"),
        ({"observables": {"e": lambda s: s.u**2}}, r"observable 'e' must return a UFL form such as s.u\*\*2 \* dx"),
        ({"observables": [ENERGY]}, "must map names"),
        ({"dt": 0.1}, "no argument 'dt'. Did you mean 'steps'"),
        ({"limiter": "tvb"}, "sd.TVBLimiter"),
        ({"ranks_per_path": 2}, "must divide the number of ranks"),
        ({"theta": 2}, "theta must be from 0 to 1"),
        ({"domain": "mesh.msh"}, r"sd.MeshFile\(path\)"),
        ({"equation": BOX}, "must be an sd.Equation"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sd.ensemble(**{"equation": BURGERS, "domain": BOX, "T": 0.1, "steps": 5, "paths": 2, **keywords})


@pytest.mark.parametrize(
    ("coefficients", "message"),
    [
        ({"initial": lambda s: np.sin(s.x[0])}, "in initial:.*use ufl.sin"),
        ({"source": lambda s: np.exp(-s.t)}, "in source:.*use ufl.sin"),
        ({"source": lambda s: math.exp(-s.t)}, "in source:.*use ufl.sin"),
        ({"source": lambda s: math.sin(s.W)}, "in source:.*use ufl.sin"),
        ({"noise": lambda s: math.sin(s.u)}, "in noise:.*use ufl.sin"),
        ({"source": lambda s: 1 if s.t > 0.5 else 0}, "ufl.conditional"),
        ({"source": lambda s: max(s.u, 0)}, "ufl.max_value"),
        ({"source": lambda s: np.maximum(s.u, 0)}, "ufl.max_value"),
        ({"source": lambda s: s.u > 0}, "is a condition"),
        ({"source": lambda s: sin(s.x)}, r"write s.x\[0\]"),
        ({"source": lambda s: None}, "source must give a number or a UFL expression"),
        ({"source": lambda s: s.u * dx}, "leave out dx"),
        ({"source": lambda x, t: x}, "source must be a function of one argument"),
        ({"source": lambda s: s.gradu}, "Did you mean 'grad_u'"),
        ({"source": lambda s: s.n[0]}, "no facet normal"),
        ({"source": lambda s: s.x[2]}, "in source"),
        ({"noise": lambda s: s.grad_u}, r"noise must be a scalar, but it has the shape \(2,\)"),
        ({"flux": lambda s: s.u}, "flux must be a vector with 2 components"),
        ({"flux": lambda s: s.grad_u}, "flux may depend.*not on the gradient.*diffusion=A"),
        ({"flux": lambda s: ufl.grad(s.u**2)}, "not on the gradient"),
        ({"diffusion": np.eye(3)}, "2 x 2 matrix"),
        ({"diffusion": [1, 2]}, "2 x 2 matrix"),
        ({"initial": lambda s: s.u}, "cannot depend on s.u"),
        ({"initial": lambda s: ufl.ln(s.x[0] - 1)}, "initial is NaN"),
        ({"initial": fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "CG", 1))}, "another mesh"),
        ({"noise": sd.Noise(1, sd.QWiener([1, 1], lambda x: [x[0]]))}, "2 eigenvalues, but modes returned 1"),
        ({"drift_form": lambda s, test: s.u * dx}, "linear in the test function"),
        ({"drift_form": lambda s, test: test**2 * dx}, "linear in the test function"),
        ({"drift_form": lambda s, test: s.u * test * ufl.dS}, "restricted"),
    ],
)
def test_bad_coefficients_are_named(coefficients, message):
    with pytest.raises((TypeError, ValueError, AttributeError, IndexError), match=message):
        sd.solve(sd.Equation(**{"initial": 1, **coefficients}), sd.PeriodicBox(3, 2), T=0.1, steps=1)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"domain": sd.PeriodicBox(3000, 3)}, "the mesh"),
        ({"steps": 10**13}, "the time levels"),
        ({"paths": 10**13}, "the paths' records"),
        ({"domain": sd.PeriodicBox(300, 2), "steps": 10**7, "save_at": "all"}, "the snapshots"),
    ],
)
def test_a_run_that_cannot_fit_is_refused_with_the_estimate(keywords, cause):
    with pytest.raises(MemoryError, match=rf"needs at least [\d.e+]+ GB.*mostly for {cause}"):
        sd.ensemble(**{"equation": sd.Equation(0), "domain": BOX, "T": 1, "steps": 5, "paths": 2, **keywords})


def test_the_memory_estimate_is_near_what_four_million_dofs_were_measured_to_need(monkeypatch):
    monkeypatch.setenv("STOCHDG_MEMORY_GB", "2")
    with pytest.raises(MemoryError, match=r"at least 3\.[0-3]\d* GB.*each has 2 GB"):
        sd.solve(paper.burgers_2d(), sd.PeriodicBox(1000, 2), T=0.1, steps=100)
