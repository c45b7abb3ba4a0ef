import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import pyplot
from support import ROOT, assert_same, mesh_file
from ufl import conditional
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import stochdg as sd


def quadratic(x):
    return 1 + x[0] ** 2 - 2 * x[0] * x[len(x) - 1]


def held(domain, initial=lambda s: quadratic(s.x), degree=2, **keywords):
    return sd.solve(sd.Equation(initial, source=1), domain, degree, 1, 2, **keywords)


@pytest.mark.parametrize(
    "domain",
    [
        sd.PeriodicBox(5, grading=lambda x: x**4),
        sd.Box((40, 3), bounds=[(1e3, 1e3 + 1), (0, 50)]),
        *map(mesh_file, ["torus_tri", "square_quad", "cube_tet", "cube_hex"]),
    ],
)
def test_values_on_a_grid_reproduce_a_polynomial(domain):
    *axes, values = held(domain).on_grid([7, 5, 3][: domain.dim])
    assert type(values) is np.ndarray
    assert_same(values, 1 + quadratic(np.meshgrid(*axes, indexing="ij")), 1e-10)


def test_points_outside_the_mesh_are_masked():
    result = held(sd.MeshFile(ROOT / "demos/meshes/disc.msh"))
    x, y, values = result.on_grid(30)
    radii = np.hypot(x[:, None], y)
    assert values.mask[radii > 1].all()
    assert not values.mask[radii < 0.99].any()
    assert result.at([[0.5, 0], [5, 5]]).tolist() == [pytest.approx(2.25), None]


def test_a_line_plot_shows_jumps_and_curvature():
    result = held(sd.Box(2, bounds=(0, 2)), lambda s: conditional(s.x[0] < 1, s.x[0] ** 2, 5))
    x, u = result.plot().axes[0].lines[0].get_xydata().T
    pyplot.close("all")
    gap = np.flatnonzero(np.isnan(u))[0]
    assert gap > 5
    assert_same(u[:gap], 1 + x[:gap] ** 2, 1e-10)
    assert (x[gap - 1], x[gap + 1], u[gap + 1]) == pytest.approx((1, 1, 6))


def test_a_surface_plot_has_each_cells_own_values():
    result = held(mesh_file("square_quad"), save_at=[0])
    first, last = (axes.collections[0] for axes in result.snapshots.plot().axes[:2])
    pyplot.close("all")
    points = last._triangulation
    assert_same(last.get_array(), 1 + quadratic([points.x, points.y]), 1e-10)
    assert first.get_clim() == last.get_clim() == pytest.approx((0, 3), abs=1e-9)


@pytest.mark.parametrize("domain", [sd.PeriodicBox(4), sd.PeriodicBox(4, 2), sd.Box(2, 3)])
def test_statistics_plot_to_a_file_and_display_in_a_notebook(tmp_path, domain):
    result = sd.ensemble(sd.Equation(1, noise=1), domain, 1, 1, 1, paths=4, seed=1)
    result.plot(tmp_path / "new folder" / "variance.png", quantity="variance")
    assert (tmp_path / "new folder" / "variance.png").read_bytes().startswith(b"\x89PNG")
    assert re.search(r"<td>paths</td><td>4</td>.*data:image/png;base64,iVBOR", result._repr_html_())
    assert not pyplot.get_fignums()


def test_vtk_files_hold_the_field_and_each_time_once(tmp_path):
    result = held(sd.PeriodicBox(3, 2), save_at=[0, 0.5])
    for _ in range(2):
        result.snapshots.write_vtk(tmp_path / "u.pvd")
    entries = re.findall(r'timestep="([^"]+)" file="([^"]+)"', (tmp_path / "u.pvd").read_text())
    assert [float(time) for time, _ in entries] == [0, 0.5, 1]
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / entries[1][1]))
    reader.Update()
    points = vtk_to_numpy(reader.GetOutput().GetPoints().GetData())[:, :2]
    assert len(points) == 9 * 9
    assert_same(vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("u")), 0.5 + quadratic(points.T))


def read_vtk(file):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(file.parent / ElementTree.parse(file).find(".//DataSet").get("file")))
    reader.Update()
    return reader.GetOutput()


def as_vtk_interpolates(grid, name, reference_point):
    """The position and the value at one reference point of each cell."""
    values, found = vtk_to_numpy(grid.GetPointData().GetArray(name)), []
    for index in range(grid.GetNumberOfCells()):
        cell, position = grid.GetCell(index), [0.0] * 3
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), reference_point, position, weights)
        found.append([*position, weights @ values[[cell.GetPointId(i) for i in range(len(weights))]]])
    return np.array(found)


SHAPES = [sd.Box(2, dim, (0, 1), simplex=simplex) for dim, simplex in [(1, 0), (2, 0), (2, 1), (3, 0), (3, 1)]]


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 4])
@pytest.mark.parametrize("domain", SHAPES)
def test_vtk_reads_each_cells_polynomial_and_orientation(tmp_path, domain, degree):
    result = held(domain, lambda s: (1 + s.x[0] - 2 * s.x[domain.dim - 1] ** 2) ** 2, degree)
    result.write_vtk(tmp_path / "u.pvd")
    grid, point = read_vtk(tmp_path / "u.pvd"), np.array([0.1, 0.2, 0.35])
    found = as_vtk_interpolates(grid, "u", point)
    assert_same(found[:, 3], result.at(found[:, : domain.dim]).ravel(), 1e-10)
    # The map is affine, so each cell has the same positive volume wherever it is measured.
    for place in (point, point / 7):
        moved = [as_vtk_interpolates(grid, "u", place + step) for step in 0.1 * np.eye(4, 3, -1)]
        edges = np.stack([(one - moved[0])[:, : domain.dim] for one in moved[1 : domain.dim + 1]], axis=1)
        assert np.linalg.det(edges / 0.1) == pytest.approx(0.5**domain.dim)


@pytest.mark.parametrize("name", ["R&D", "é <ü> \"q\" 'r'", "100%s 数"])
def test_a_files_name_stays_text(tmp_path, name):
    held(sd.Box(2)).write_vtk(tmp_path / name / f"{name}.pvd")
    assert read_vtk(tmp_path / name / f"{name}.pvd").GetNumberOfCells() == 2


def test_points_on_a_slanted_side_far_from_the_origin_are_inside():
    mesh = sd.Box(7, 2, (0, 1), simplex=True).mesh()
    turn, origin = 10 * np.array([[0.8, 0.6], [-0.6, 0.8]]), np.array([512345.678, 6123456.789])
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ turn + origin
    result, along = held(mesh, 1), np.linspace(0, 1, 101)
    for side in (0, 1):
        assert result.at(np.column_stack([along, 0 * along + side]) @ turn + origin).tolist() == pytest.approx(
            [2] * 101
        )
    assert result.at(np.column_stack([along, 0 * along - 1e-6]) @ turn + origin).mask.all()
