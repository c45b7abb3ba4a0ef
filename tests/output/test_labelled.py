"""Results as xarray Datasets."""

import json

import numpy as np
import pytest
import xarray
from coupled import CASES
from support import ENERGY, assert_same, mesh_file
from ufl import dx, sin

import stochdg as sd

HEAT = sd.Equation(lambda s: sin(s.x[0]), 1, noise=lambda s: s.u / 2)
CALL = {"equation": HEAT, "domain": sd.PeriodicBox(8), "T": 0.5, "steps": 10, "seed": 2**80}
U = {"u": lambda s: s.u}


def through_netcdf(dataset, folder):
    dataset.to_netcdf(folder / "result.nc")
    loaded = xarray.load_dataset(folder / "result.nc")
    assert loaded.identical(dataset)
    return loaded


def test_an_ensemble_has_its_paths_fields_and_settings(tmp_path):
    observables = ENERGY | {"u": lambda s: s.u * dx, "time": lambda s: s.t, "a/b": lambda s: s.W}
    result = sd.ensemble(
        **CALL,
        paths=9,
        save_at=[0.1],
        observables=observables,
        samples=U,
        fields={"square": lambda s: s.u**2},
        stop_when=lambda s: s.W > 0.3,
        retries=1,
    )
    data = through_netcdf(result.to_xarray(), tmp_path)
    assert dict(data.u.sizes) == {"path": 9, "time": 2, "x": 16}
    assert_same(data.u.quantile(0.5, "path"), np.median(result.samples["u"], axis=0))
    assert_same(data["mean"], data.u.mean("path"))
    assert_same(data.variance, data.u.var("path", ddof=1))
    assert_same(data.square_mean[-1], result["square"].on_grid(16)[1])
    assert_same(data.x, result.on_grid(16)[0])
    assert_same(data.energy.sel(time=0.1), result.observables["energy"][:, 0])
    assert_same(data.time_observable, np.minimum(data.stopping_time, data.time))
    assert {data[name].long_name for name in data if data[name].dims == ("path", "time")} == set(observables)
    assert (data["count"].values.tolist(), data.failed.any(), data.retries.any()) == ([9, 9], False, False)
    assert (data.scheme, data.steps, int(data.seed)) == ("imex-euler", 10, 2**80)
    assert json.loads(data.versions) == result.settings["versions"]
    assert result.to_xarray(5)["mean"].dims == ("time", "field_x")


def test_one_path_has_no_dimension_of_paths(tmp_path):
    result = sd.solve(**CALL, path=3, save_at=[0], snapshots=False, observables=ENERGY, samples=U, sample_at=[1.0, 2.0])
    data = through_netcdf(result.to_xarray(), tmp_path)
    assert (data.path, data.energy.dims, data.u.dims, data.u_field.dims) == (
        3,
        ("time",),
        ("time", "point"),
        ("field_x",),
    )
    assert_same(data.u[-1], result.at(data.x))


def test_a_system_has_a_variable_for_each_field(tmp_path):
    fields = {"y": sd.Equation(lambda s: [s.x[0], 2 * s.x[1]]), "p": sd.Equation(1)}
    data = through_netcdf(sd.solve(sd.System(fields), mesh_file("square_tri"), T=1, steps=1).to_xarray(), tmp_path)
    assert data.y_field.dims == ("time", "x", "y", "component_of_2")
    assert abs(data.y_field[..., 1] - 2 * data.y).max() < 1e-12


def test_stored_samples_stay_on_the_disk(tmp_path):
    result = sd.ensemble(**CALL, paths=3, samples=U, output=tmp_path)
    assert np.shares_memory(result.to_xarray().u.data, result.samples["u"])


def test_a_study_has_each_paths_errors(tmp_path):
    call = CASES["cook_on_a_line"]()
    call |= {"domains": call.pop("domain"), "steps": [2, 4, 8], "observables": {"mass": lambda s: s.c * dx}}
    study = sd.convergence(**call, paths=3, norm=["l2", "max"])
    data = through_netcdf(study.to_xarray(), tmp_path)
    assert_same((data.error.sel(norm="l2") ** 2).mean("path") ** 0.5, study.e2)
    assert_same(data.mu_error.sel(norm="max"), study["mu"].errors("max"))
    assert (data.steps.values.tolist(), data.mass.shape) == ([2, 4], (3, 3))


@pytest.mark.parametrize("observable", [ENERGY, ENERGY["energy"], None])
def test_a_multilevel_estimate_has_its_levels(tmp_path, observable):
    result = sd.multilevel(
        HEAT, sd.PeriodicBox(4), observable, fields={"v": U["u"]}, rms_error=0.1, T=0.5, steps=2, seed=1
    )
    data = through_netcdf(result.to_xarray(7), tmp_path)
    assert data.paths.values.tolist() == [level.paths for level in result.levels]
    assert_same(data.v_standard_error, result["v"].on_grid(7, "standard_error")[1])
    if observable:
        estimate = result["energy"].estimate if observable is ENERGY else result.estimate
        assert data.estimate.item() == estimate == pytest.approx(data.correction_mean.sum().item())
