import itertools
import json
import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
import ufl
import xarray
from own_schemes import BDF2
from scipy import stats
from support import DATA, ENERGY, assert_same, mesh_file, nodal
from ufl import dx, sin

import stochdg as sd

EQUATION = sd.Equation(lambda s: sin(sum(s.x)), 0.5, noise=lambda s: s.u)


def curved_mesh():
    flat = sd.Box(3, 2, (1, 2)).mesh()
    r, angle = ufl.SpatialCoordinate(flat)
    return fd.Mesh(
        fd.Function(fd.VectorFunctionSpace(flat, "CG", 2)).interpolate(r * ufl.as_vector([ufl.cos(angle), sin(angle)]))
    )


@pytest.mark.parametrize(
    "domain",
    [
        lambda: sd.PeriodicBox(5, grading=lambda x: x**2),
        lambda: sd.Box((3, 4, 3), periodic="xz"),
        lambda: mesh_file("torus_tri"),
        lambda: mesh_file("cube_tet"),
        lambda: fd.PeriodicUnitSquareMesh(3, 4, quadrilateral=True),
        curved_mesh,
    ],
)
def test_a_loaded_result_has_the_same_functions_on_the_same_mesh(tmp_path, domain):
    names = {"a/b é.": lambda s: s.u * dx, "time": lambda s: s.u**2 * dx}
    ran = sd.ensemble(
        EQUATION, domain(), 1, 0.1, 4, paths=3, seed=2**80, observables=names, save_at=[0, 0.05], output=tmp_path
    )
    loaded = sd.load(tmp_path)
    assert (loaded.settings, loaded.seed, loaded.engine) == (ran.settings, 2**80, "batched")
    assert np.array_equal(loaded.times, ran.times)
    assert {name: values.tolist() for name, values in loaded.observables.items()} == {
        n: v.tolist() for n, v in ran.observables.items()
    }

    def seen_by_firedrake(snapshot):
        mesh = snapshot.mean.function_space().mesh()
        nodes = fd.Function(fd.VectorFunctionSpace(mesh, snapshot.mean.ufl_element())).interpolate(
            ufl.SpatialCoordinate(mesh)
        )
        weights = np.exp(
            nodes.dat.data_ro.reshape(len(snapshot.mean.dat.data_ro), -1)
            @ np.arange(1, mesh.geometric_dimension + 1)
            / 9
        )
        return [
            weights @ snapshot.mean.dat.data_ro,
            weights @ snapshot.variance.dat.data_ro,
            mesh.exterior_facets.set.size,
        ]

    assert seen_by_firedrake(loaded.snapshots[1]) == pytest.approx(seen_by_firedrake(ran.snapshots[1]), rel=1e-12)


def test_h5py_and_xarray_read_the_arrays_alone(tmp_path):
    ran = sd.ensemble(
        EQUATION, sd.PeriodicBox(20, 2), 2, 0.1, 4, paths=3, seed=1, observables=ENERGY, save_at=[0], output=tmp_path
    )
    with h5py.File(tmp_path / "run.h5") as file:
        assert file.attrs["format_version"] == 6
        assert json.loads(file.attrs["settings"])["versions"]["stochdg"] == sd.__version__
        assert_same(file["mean"][0], np.sin(file["x"][()].sum(axis=2)), 1e-3)
    with xarray.open_dataset(tmp_path / "run.h5", engine="h5netcdf") as fields:
        assert fields["variance"].dims == ("snapshot_time", "cell", "node")
        assert np.array_equal(fields["variance"].sel(snapshot_time=0.1).values.ravel(), nodal(ran, "variance"))
    with xarray.open_dataset(tmp_path / "run.h5", engine="h5netcdf", group="observables") as observables:
        assert observables["energy"].dims == ("path", "time")


def test_a_missing_a_newer_and_a_changed_file_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="no stored run"):
        sd.load(tmp_path)
    sd.solve(EQUATION, sd.PeriodicBox(4), T=0.1, steps=1, output=tmp_path)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file["u"][0, 0, 0] += 1e-9
    with pytest.raises(sd.OutputError, match="checksum"):
        sd.load(tmp_path)
    with h5py.File(tmp_path / "run.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(sd.OutputError, match=r"format version 99.*Upgrade"):
        sd.load(tmp_path)


# The files in data/format* were written by these calls, and must never be written again.
INCREMENTS = np.array([[0.1, -0.2, 0.3, 0.0], [0.2, 1e70, 0.0, 0.0], [-0.1, 0.1, 0.2, 0.3]])
SHARED = {"degree": 1, "T": 0.2, "observables": ENERGY}
STORED = {
    "solve": lambda **output: sd.solve(
        EQUATION, sd.PeriodicBox(3, 2, simplex=True), steps=4, seed=1, path=2, **SHARED, **output
    ),
    "ensemble": lambda **output: sd.ensemble(
        EQUATION,
        sd.PeriodicBox(4),
        steps=4,
        increments=INCREMENTS,
        save_at=[0.05],
        stability=sd.Stability(1),
        **SHARED,
        **output,
    ),
    "convergence": lambda **output: sd.convergence(
        EQUATION, sd.PeriodicBox(4), steps=[2, 4], levels=2, paths=3, seed=1, **SHARED, **output
    ),
    "unfinished": lambda **output: sd.ensemble(
        EQUATION, sd.PeriodicBox(4), steps=4, paths=3, seed=1, **SHARED, **output
    ),
}


@pytest.mark.filterwarnings("ignore::stochdg.FailedPathWarning")
@pytest.mark.parametrize("name", STORED)
@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_files_of_every_version_open_whole_and_resume(tmp_path, version, name):
    folder, fresh = shutil.copytree(DATA / f"format{version}" / name, tmp_path / name), STORED[name]()
    results = [] if name == "unfinished" else [sd.load(folder)]
    for result in [*results, STORED[name](output=folder)]:
        assert [(f.path, f.step) for f in result.failures] == [(f.path, f.step) for f in fresh.failures]
        np.testing.assert_allclose(result.observables["energy"], fresh.observables["energy"], rtol=1e-11)
        if name == "convergence":
            assert_same(result.errors(), fresh.errors())
            continue
        for snapshot, expected in zip(result.snapshots, fresh.snapshots, strict=True):
            for quantity in snapshot._QUANTITIES:
                assert_same(nodal(snapshot, quantity), nodal(expected, quantity))
                if (version, name) != (1, "ensemble") or quantity == "mean":
                    assert_same(snapshot.on_grid(7, quantity)[-1], expected.on_grid(7, quantity)[-1])
        if name == "ensemble":
            assert result.stability.share_localised() == 2 / 3


@pytest.mark.filterwarnings("ignore::stochdg.FailedPathWarning")
def test_a_variance_of_version_1_says_that_it_is_interpolated_also_when_extended(tmp_path):
    folder = shutil.copytree(DATA / "format1" / "ensemble", tmp_path / "run")
    options = {"steps": 4, "save_at": [0.05], "stability": sd.Stability(1), **SHARED}
    arguments = EQUATION, sd.PeriodicBox(4)
    more = np.concatenate([INCREMENTS, INCREMENTS[:1] / 2])
    results = [sd.load(folder), sd.ensemble(*arguments, increments=more, **options, output=folder), sd.load(folder)]
    assert_same(nodal(results[2], "variance"), nodal(sd.ensemble(*arguments, increments=more, **options), "variance"))
    for result in results:
        with pytest.warns(UserWarning, match="format version 1.*interpolated"):
            assert result.on_grid(50, "variance")[-1].min() == 0


SYSTEM = sd.System(
    {
        "q": sd.Equation(lambda s: [sin(s.x[0]), 1], 0.5, noise=lambda s: s.q),
        "p": sd.Constraint(1.0, source=lambda s: s.q[0] * s.q[1] - s.p),
    }
)
RUN = {"degree": 1, "T": 0.2, "seed": 1, "observables": {"work": lambda s: s.p * s.q[0] * dx}}
STORED_SYSTEMS = {
    "system": lambda **output: sd.ensemble(SYSTEM, sd.PeriodicBox(4), steps=4, paths=3, save_at=[0.1], **RUN, **output),
    "system-unfinished": lambda **output: sd.ensemble(SYSTEM, sd.PeriodicBox(4), steps=4, paths=3, **RUN, **output),
    "system-convergence": lambda **output: sd.convergence(
        SYSTEM, sd.PeriodicBox(4), steps=[2, 4], levels=2, paths=3, **RUN, **output
    ),
}


@pytest.mark.parametrize("name", STORED_SYSTEMS)
@pytest.mark.parametrize("version", [3, 4, 5])
def test_stored_systems_open_whole_and_resume(tmp_path, version, name):
    folder, fresh = shutil.copytree(DATA / f"format{version}" / name, tmp_path / name), STORED_SYSTEMS[name]()
    results = [] if name.endswith("unfinished") else [sd.load(folder)]
    for result, field in itertools.product([*results, STORED_SYSTEMS[name](output=folder)], "qp"):
        assert_same(result.observables["work"], fresh.observables["work"])
        if name.endswith("convergence"):
            assert_same(result[field].errors(), fresh[field].errors())
            continue
        for snapshot, expected in zip(result[field].snapshots, fresh[field].snapshots, strict=True):
            for quantity in snapshot._QUANTITIES:
                assert_same(snapshot.on_grid(7, quantity)[-1], expected.on_grid(7, quantity)[-1])


def test_a_system_is_read_by_xarray_and_refused_as_another_problem(tmp_path):
    ran = STORED_SYSTEMS["system"](output=tmp_path)
    with xarray.open_dataset(tmp_path / "run.h5", engine="h5netcdf", group="fields/q") as q:
        assert np.array_equal(q["mean"][-1, :, :, 1].values.ravel(), nodal(ran["q"][1]))
    other = SYSTEM.replace(fields={**SYSTEM.fields, "p": SYSTEM.fields["p"].replace(diffusion=2.0)})
    with pytest.raises(sd.OutputError, match="differs in its equation"):
        sd.ensemble(other, sd.PeriodicBox(4), steps=4, paths=3, save_at=[0.1], **RUN, output=tmp_path)


def with_retries(**output):
    wild = sd.Equation(lambda s: 1 + sin(s.x[0]) / 2, 0.1, source=lambda s: s.u - s.u**3, noise=6.0)
    run = {"T": 2, "steps": 20, "paths": 12, "seed": 1, "save_at": [0.5], "observables": ENERGY}
    return sd.ensemble(wild, sd.PeriodicBox(4), retries=4, **run, **output)


@pytest.mark.parametrize("name", ["retries", "retries-unfinished"])
@pytest.mark.parametrize("version", [3, 4, 5])
def test_stored_retries_open_whole_and_resume(tmp_path, version, name):
    folder, fresh = shutil.copytree(DATA / f"format{version}" / name, tmp_path / name), with_retries()
    assert fresh.retried
    for result in [*([sd.load(folder)] if name == "retries" else []), with_retries(output=folder)]:
        assert (result.retried, result.count) == (fresh.retried, 12)
        assert_same(result.observables["energy"], fresh.observables["energy"])
        assert_same(nodal(result.snapshots[0], "variance"), nodal(fresh.snapshots[0], "variance"))


def with_questions(paths=20, **output):
    asked = {"samples": {"u": lambda s: s.u}, "fields": {"W": lambda s: s.W}, "stop_when": lambda s: s.W > 0.1}
    return sd.ensemble(EQUATION, sd.PeriodicBox(4), 1, 0.2, 8, paths, seed=1, save_at=[0.05], **asked, **output)


def with_levels(**output):
    call = {"rms_error": 0.1, "T": 0.2, "steps": 1, "seed": 1, "first_paths": 8, "fields": {"W": lambda s: s.W * s.u}}
    return sd.multilevel(EQUATION, sd.PeriodicBox(4), ENERGY, **call, **output)


@pytest.mark.parametrize("name", ["questions", "questions-unfinished", "multilevel", "multilevel-unfinished"])
@pytest.mark.parametrize("version", [4, 5])
def test_stored_samples_and_levels_open_whole_and_resume(tmp_path, version, name):
    folder, call = (
        shutil.copytree(DATA / f"format{version}" / name, tmp_path / name),
        with_levels if "multi" in name else with_questions,
    )
    fresh = call()
    for result in [*([] if "unfinished" in name else [sd.load(folder)]), call(output=folder)]:
        assert_same(nodal(result["W"], "variance"), nodal(fresh["W"], "variance"))
        if call is with_levels:
            assert result.estimate == pytest.approx(fresh.estimate, rel=1e-11)
        else:
            assert_same(result.samples["u"], fresh.samples["u"])
            assert np.array_equal(result.stopping_times, fresh.stopping_times)


def with_sobol_points(paths=40, **output):
    rock = sd.RandomField(sd.MaternWiener(2.0), per_path=True, given=([1.0], [0.5]))
    processes = sd.Jumps(3, stats.expon()), sd.OrnsteinUhlenbeck(0.1), sd.Fractional(0.7), sd.WhiteNoise()
    equation = sd.Equation(rock, 0.5, noise=[lambda s: s.u, *(sd.Noise(0.1, one, on="left") for one in processes)])
    return sd.ensemble(equation, sd.Box(3), steps=4, paths=paths, seed=1, sampling="sobol", **SHARED, **output)


@pytest.mark.parametrize("name", ["sobol", "multilevel-antithetic"])
def test_stored_replicates_open_whole_and_go_on(tmp_path, name):
    folder = shutil.copytree(DATA / "format6" / name, tmp_path / name)
    if name == "sobol":
        pairs = [(sd.load(folder), with_sobol_points()), (with_sobol_points(64, output=folder), with_sobol_points(64))]
    else:
        fresh, resumed = (with_levels(sampling="antithetic", output=one) for one in (None, folder))
        pairs = [(sd.load(folder)["W"], fresh["W"]), (resumed["W"], fresh["W"])]
        assert resumed.standard_error == pytest.approx(fresh.standard_error, rel=1e-11)
    for (result, fresh), quantity in itertools.product(pairs, ["mean", "standard_error"]):
        assert_same(result.on_grid(7, quantity)[-1], fresh.on_grid(7, quantity)[-1])


def test_samples_of_version_4_are_extended_and_get_checksums(tmp_path):
    folder = shutil.copytree(DATA / "format4" / "questions", tmp_path / "run")
    assert_same(with_questions(23, output=folder).samples["u"], with_questions(23).samples["u"])
    with h5py.File(folder / "samples.h5", "r+") as file:
        file["u"][1, 0, 0] += 1e-9
    with pytest.raises(sd.OutputError, match="checksum of 'u' does not match on 1 of the paths, first on path 1"):
        _ = sd.load(folder).samples


def with_all_kinds_of_statement():
    box = sd.Box((3, 2), bounds=(0, 1), periodic="x", simplex=True)
    rock = fd.Function(fd.FunctionSpace(box.mesh(), "DG", 1)).interpolate(1 + ufl.SpatialCoordinate(box.mesh())[1])
    rain, drawn = sd.Table([0, 2, 1], [0, 0.1, 1]), sd.RandomField("normal", per_path=True, seed=2)
    rate, turn = sd.Parameter([1, 2]), ufl.as_matrix([[0, 1], [-1, 0]])
    equation = sd.Equation(
        initial=drawn,
        diffusion=rock,
        flux=lambda s: turn * ufl.as_vector([s.u, fd.Constant(0.5)]),
        source=lambda s: rain(s.t) * s.delta((0.4, 0.3)) + s.W[0] - s.integral(s.u * ufl.ds("top")),
        implicit_source=lambda s: -rate(s) * s.explicit.u,
        noise=[
            sd.Noise(1, sd.QWiener([0.25], lambda x: [x[1]])),
            sd.Noise(1, sd.FourierWiener(lambda k, _: 1 / (1 + k), 1)),
        ],
        boundary={"top": sd.Robin(1, 2), "bottom": sd.Wall()},
    )
    return {"equation": equation, "domain": box, "T": 0.01, "steps": 2, "paths": 2, "seed": 1}


def test_all_kinds_of_statement_keep_their_marks(tmp_path):
    folder, call = shutil.copytree(DATA / "format5" / "statements", tmp_path / "run"), with_all_kinds_of_statement()
    stored = sd.load(folder)
    assert_same(nodal(sd.ensemble(**call, output=folder)), nodal(stored), 0)
    (stepper := sd.Stepper(**call)).restore(DATA / "stepper2" / "state.h5")
    assert stepper.finished
    assert_same(stepper.values.mean(axis=0), nodal(stored))


def with_memory_and_stops():
    return sd.Stepper(EQUATION, sd.PeriodicBox(4), paths=5, seed=1, scheme=BDF2, stop_when=lambda s: s.W > 0.1)


def test_a_steppers_file_of_version_3_keeps_its_memory_and_its_stops():
    stored, fresh = with_memory_and_stops(), with_memory_and_stops()
    stored.restore(DATA / "stepper3" / "state.h5")
    assert 0 < np.isfinite(stored.stopping_times).sum() < 5
    stored.advance(0.01, steps=2)
    fresh.advance(0.01, steps=5)
    assert_same(stored.values, fresh.values, 1e-12)
    assert np.array_equal(stored.stopping_times, fresh.stopping_times)
