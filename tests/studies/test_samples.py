"""Every path's values on a grid or at points."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import xarray
from coupled import CASES
from support import ROOT, assert_same, mesh_file
from ufl import grad, outer, sin, sqrt

import stochdg as sd
from stochdg import paper
from stochdg._output import sample_file

U = {"u": lambda s: s.u}
BURGERS = {"equation": paper.burgers_1d(), "domain": sd.PeriodicBox(8), "T": 0.2, "steps": 10, "seed": 1}
DISC = sd.MeshFile(ROOT / "demos" / "meshes" / "disc.msh")
ROUGH = sd.Equation(sd.RandomField(per_path=True), 0.01, noise=lambda s: s.u)


@pytest.mark.parametrize(
    ("call", "shape"),
    [
        (BURGERS, 4),
        (BURGERS | {"engine": "reference"}, 11),
        (BURGERS | {"equation": ROUGH, "domain": sd.PeriodicBox((4, 6)), "degree": 2}, (2, 3)),
        (BURGERS | {"equation": ROUGH, "domain": DISC}, 9),
        (BURGERS | {"equation": ROUGH, "domain": sd.Box(2, 3, simplex=True)}, (3, 1, 4)),
    ],
)
def test_samples_equal_each_paths_own_grid_on_facets_and_outside_the_mesh_too(call, shape):
    call = call | {"save_at": [0, 0.1]}
    samples = sd.ensemble(**call, paths=3, samples=U, sample_at=shape).samples["u"]
    for index, values in enumerate(samples):
        path = sd.solve(**call, path=index, samples=U, sample_at=shape)
        expected = np.ma.stack([snapshot.on_grid(shape)[-1] for snapshot in path.snapshots])
        for found in (values, path.samples["u"]):
            assert np.array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(expected))
            assert_same(np.ma.filled(found, 0), expected.filled(0), 1e-12)


@pytest.mark.parametrize("engine", ["batched", "reference"])
def test_any_expression_at_any_array_of_points(engine):
    points = np.random.default_rng(0).uniform(0, 1, (2, 3, 2))
    plane = sd.Equation(lambda s: s.x[0] + 2 * s.x[1], noise=1.0)
    wanted = {"f": lambda s: sin(s.u) * s.t, "W": lambda s: s.W, "M": lambda s: outer(s.x, grad(s.u))}
    call = {"T": 2, "steps": 2, "paths": 2, "seed": 5, "engine": engine, "samples": wanted, "sample_at": points}
    found = sd.ensemble(plane, mesh_file("square_quad"), **call).samples
    W = np.array([sd.brownian_motion(2, seed=5, path=path) for path in range(2)])[..., None]
    assert_same(found["W"], W + 0 * points[..., 0])
    assert_same(found["f"], 2 * np.sin(points @ [1, 2] + W))
    assert_same(found["M"], np.broadcast_to(points[..., None] * [1, 2], (2, 1, 2, 3, 2, 2)))


def test_white_noise_is_sampled_as_it_drove_the_path():
    equation = sd.Equation(0, noise=sd.Noise(2, sd.WhiteNoise()))
    for brownian in ("tree", "steps"):
        call = BURGERS | {"equation": equation, "brownian": brownian, "save_at": "all"}
        found = sd.ensemble(**call, paths=5, samples=U | {"W": lambda s: s.W}).samples
        assert found["W"].shape == (5, 11, 16)
        assert_same(found["u"], 2 * found["W"])


def test_a_system_is_sampled_by_field():
    call = CASES["channel"]()
    name = next(iter(call["equation"].fields))
    found = sd.ensemble(**call, paths=2, samples={"q": lambda s: getattr(s, name)}, sample_at=5).samples["q"]
    assert_same(found[1, 0], sd.solve(**call, path=1)[name].on_grid(5)[-1])


def test_points_outside_and_nan_are_not_silent():
    with pytest.warns(UserWarning, match=r"outside the mesh, such as \[7.0\]"):
        found = sd.solve(**BURGERS, samples=U, sample_at=[1.0, 7.0]).samples["u"]
    assert found.mask.tolist() == [[False, True]]
    with pytest.warns(RuntimeWarning, match=r"samples\['root'\] is NaN"):
        sd.solve(**BURGERS, samples={"root": lambda s: sqrt(s.u)})


def test_what_cannot_fit_is_refused_at_once(tmp_path, monkeypatch):
    with pytest.raises(MemoryError, match=r"for the samples.*output folder"):
        sd.ensemble(**BURGERS, paths=10**6, samples=U, sample_at=10**5, save_at="all")
    with pytest.raises(MemoryError, match="points of sample_at"):
        sd.ensemble(**BURGERS, paths=1, samples=U, sample_at=10**12, output=tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(sd.OutputError, match="has room for"):
        sd.ensemble(**BURGERS, paths=100, samples=U, output=tmp_path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("held", [0, 2**23])
def test_samples_stream_to_a_file_that_is_extended_mapped_and_read_by_xarray(tmp_path, monkeypatch, held):
    monkeypatch.setattr(sample_file, "_HELD_BYTES", held or 1)
    wanted = U | {"x": lambda s: [s.x[0], s.u], "a/b.": lambda s: s.W}
    call = BURGERS | {"samples": wanted, "save_at": [0, 0.1], "sample_at": 5}
    expected = sd.ensemble(**call, paths=9)
    first = sd.ensemble(**call, paths=4, output=tmp_path)
    for result in (sd.ensemble(**call, paths=9, output=tmp_path), sd.load(tmp_path), first):
        for name, values in result.samples.items():
            assert isinstance(values, np.memmap)
            assert_same(values, expected.samples[name][: result.paths])
    assert sorted(file.name for file in tmp_path.glob("*.*")) == [".lock", "run.h5", "samples.h5"]
    with xarray.open_dataset(tmp_path / "samples.h5", engine="h5netcdf") as stored:
        assert stored.u.dims == ("path", "time", "x")
        assert_same(stored.u, expected.samples["u"])
        assert_same(stored.x_samples[0, 0, :, 0], stored.x)
        assert_same(stored.time, expected.times)
    with pytest.raises(sd.OutputError, match="differs in its sample_at"):
        sd.ensemble(**call | {"sample_at": 6}, paths=9, output=tmp_path)


@pytest.mark.parametrize("points", [1.0, [[1.0, 2.0], [3.0, 4.0]], [2.0, 1.0, 3.0]])
def test_the_file_keeps_any_array_of_points(tmp_path, points):
    ran = sd.solve(**BURGERS, samples=U, sample_at=points, output=tmp_path)
    assert_same(sd.load(tmp_path).samples["u"][-1], ran.at(points))
    with xarray.open_dataset(tmp_path / "samples.h5", engine="h5netcdf") as stored:
        assert_same(stored.u.x, np.array(points))


@pytest.mark.parametrize("harm", ["missing", "damaged", "another run"])
def test_without_its_samples_a_run_still_loads_but_does_not_go_on(tmp_path, harm):
    call, file = BURGERS | {"samples": U, "output": tmp_path / "run"}, tmp_path / "run" / "samples.h5"
    sd.ensemble(**call, paths=4)
    if harm == "another run":
        sd.ensemble(**call | {"seed": 2, "output": tmp_path}, paths=4)
        (tmp_path / "samples.h5").replace(file)
    elif harm == "damaged":
        file.write_bytes(file.read_bytes()[:-100])
    else:
        file.unlink()
    loaded = sd.load(tmp_path / "run")
    assert loaded.count == 4
    for ask in (lambda: loaded.samples, lambda: sd.ensemble(**call, paths=5)):
        with pytest.raises(sd.OutputError, match=harm):
            ask()
