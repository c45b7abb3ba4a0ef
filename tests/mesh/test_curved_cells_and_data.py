"""Runs on the curved cells of a file, and with its data as coefficients."""

import itertools

import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay
from support import PROGRAMS, assert_same, fitted_rate, mesh_file, nodal, run
from ufl import as_vector, div, ds, dx, exp, grad, inner, sin

import stochdg as sd

# VTK's name for each kind of second-order cell, and the reference positions of its nodes, doubled.
SECOND_ORDER = {
    "line": ("line3", "0 2 1"),
    "triangle": ("triangle6", "00 20 22 10 21 11, 00 22 02 11 12 01"),
    "quadrilateral": ("quad9", "00 20 22 02 10 21 12 01 11"),
    "mixed": ("quad9", "00 20 22 02 10 21 12 01 11"),
    "tetrahedron": ("tetra10", None),
    "hexahedron": ("hexahedron20", "000 200 220 020 002 202 222 022 100 210 120 010 102 212 122 012 001 201 221 021"),
}


def write(file, shape, cells, bend, point_data=(), cell_data=()):
    """The unit cube's second-order cells, moved by `bend`. The data are functions of the unmoved position."""
    kind, listing = SECOND_ORDER[shape]
    if listing is None:
        paths = [
            np.cumsum([[0, 0, 0], *np.eye(3, dtype=int)[list(p)]], axis=0) for p in itertools.permutations(range(3))
        ]
        pairs = [(0, 0), (1, 1), (2, 2), (3, 3), (0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)]
        offsets = np.array([[path[i] + path[j] for i, j in pairs] for path in paths])
    else:
        offsets = np.array([[list(map(int, node)) for node in one.split()] for one in listing.split(",")])
    dim = offsets.shape[2]
    places = (2 * np.array(list(np.ndindex(*[cells] * dim)))[:, None, None] + offsets).reshape(-1, *offsets.shape[1:])
    nodes = np.ravel_multi_index(tuple(np.moveaxis(places, 2, 0)), [2 * cells + 1] * dim)
    points = np.array(list(np.ndindex(*[2 * cells + 1] * dim))) / (2 * cells)
    blocks = [(kind, nodes)]
    if shape == "mixed":
        blocks = [(kind, nodes[1:]), ("triangle6", nodes[0][[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]]])]
    meshio.Mesh(
        np.pad(bend(points), [(0, 0), (0, 3 - dim)]),
        blocks,
        {name: function(points) for name, function in dict(point_data).items()},
        {
            name: [function(points[some].mean(axis=1)) for _, some in blocks]
            for name, function in dict(cell_data).items()
        },
    ).write(file)
    return file


def sheared(points):
    return points + np.outer((points[:, -1] ** 2) / 4, np.eye(points.shape[1])[0])


def integrals(domain, **forms):
    return {
        name: v[-1] for name, v in sd.solve(sd.Equation(1), domain, T=1, steps=1, observables=forms).observables.items()
    }


@pytest.mark.filterwarnings("ignore:.*mixes triangles")
@pytest.mark.parametrize("shape", SECOND_ORDER)
def test_shape_and_data_survive_refinement(tmp_path, shape):
    data = {"point_data": {"p": lambda x: x[:, 0] * x[:, -1]}, "cell_data": {"c": lambda x: 1 + 2.0 * (x[:, 0] > 0.5)}}
    domain = sd.MeshFile(write(tmp_path / "a.vtu", shape, 2, sheared, **data), curved=True)
    forms = {"x": lambda s: s.x[0] * dx(degree=6), **{n: lambda s, n=n: domain.data[n](s) * dx(degree=6) for n in "pc"}}
    # A line is stretched by 1 + x / 2, and the others keep their volume.
    right = {"x": 25 / 32, "p": 11 / 24, "c": 21 / 8} if shape == "line" else {"x": 7 / 12, "p": 1 / 4, "c": 2}
    for times in (0, 2 if domain.dim < 3 else 1):
        assert integrals(domain.refined(times), **forms) == pytest.approx(right, rel=1e-12)


def disc(file, rings):
    """Triangles between circles of points. Only the sides on the rim are curved."""
    corners = np.concatenate(
        [[0], *(i / rings * np.exp(2j * np.pi * np.arange(6 * i) / (6 * i)) for i in range(1, rings + 1))]
    )
    cells = Delaunay(np.column_stack([corners.real, corners.imag])).simplices
    edges, numbers = np.unique(np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0, return_inverse=True)
    middles = corners[edges].mean(axis=1)
    middles /= np.where(np.bincount(numbers) == 1, abs(middles), 1)
    points, nodes = np.concatenate([corners, middles]), np.hstack([cells, len(corners) + numbers.reshape(-1, 3)])
    meshio.Mesh(np.column_stack([points.real, points.imag, 0 * points.real]), [("triangle6", nodes)]).write(file)
    return file


@pytest.mark.parametrize("degree", [1, 2])
def test_a_disc_converges_at_the_full_order(tmp_path, degree):
    """The steady state is zero on the true circle."""

    def mode(s):
        return (1 - inner(s.x, s.x)) * exp(s.x[0])

    equation = sd.Equation(mode, 1.0, source=lambda s: -div(grad(mode(s))), boundary={"all": sd.Dirichlet(0.0)})
    square = {"square": lambda s: (s.u - mode(s)) ** 2 * dx(degree=8)}

    def rate(**options):
        discs = [sd.MeshFile(disc(tmp_path / "a.vtu", rings), **options) for rings in (8, 16, 32)]
        found = [sd.solve(equation, one, degree, 10, 5, observables=square).observables for one in discs]
        return fitted_rate([one._size()[0] ** -0.5 for one in discs], [one["square"][-1] ** 0.5 for one in found])

    assert rate(curved=True) > degree + 0.9
    with pytest.warns(sd.FallbackWarning, match="curved=True keeps"):
        assert rate() < 2.2


def test_a_periodic_mesh_may_be_curved(tmp_path):
    def wavy(points):
        return points + np.outer(np.sin(2 * np.pi * points[:, 0]), [0, 0.1])

    file = write(tmp_path / "a.vtu", "quadrilateral", 4, wavy, point_data={"x": lambda x: x[:, 0]})
    domain = sd.MeshFile(file, periodic="x", curved=True)
    found = integrals(
        domain, x=lambda s: domain.data["x"](s) * dx(degree=6), walls=lambda s: abs(s.n[1]) * ds(degree=6)
    )
    assert found == pytest.approx({"x": 0.5, "walls": 2})


def test_vectors_and_matrices_lose_their_padding_and_both_engines_agree(tmp_path):
    data = {
        "point_data": {"wind": lambda x: np.column_stack([x[:, 1], -x[:, 0], 0 * x[:, 0]])},
        "cell_data": {"A": lambda x: np.tile([2.0, 1, 0, 1, 3, 0, 0, 0, 7], (len(x), 1))},
    }
    domain = sd.MeshFile(write(tmp_path / "a.vtu", "triangle", 3, lambda x: x, **data), curved=True)

    def solved(A, wind, engine):
        equation = sd.Equation(lambda s: sin(3 * s.x[0]), A, lambda s: s.u * wind(s), noise=lambda s: s.u / 2)
        return nodal(sd.solve(equation, domain.refined(), 1, 0.02, 4, seed=1, engine=engine))

    right = solved([[2, 1], [1, 3]], lambda s: as_vector([s.x[1], -s.x[0]]), "batched")
    for engine in ("batched", "reference"):
        assert_same(solved(domain.data["A"], domain.data["wind"], engine), right)


def test_any_layout_of_ranks_gives_one_answer(tmp_path):
    data = {"point_data": {"p": lambda x: np.sin(5 * x[:, 0]) + x[:, 1]}, "cell_data": {"c": lambda x: 1 + x[:, 0]}}
    file = write(tmp_path / "a.vtu", "triangle", 3, sheared, **data)
    for ranks in (1, 2):
        run(PROGRAMS / "file_data.py", file, tmp_path / f"{ranks}.npy", ranks=ranks)
    assert_same(np.load(tmp_path / "2.npy"), np.load(tmp_path / "1.npy"), 1e-11)


def test_a_stored_run_knows_its_data_and_its_curved_cells(tmp_path):
    def stored(value):
        file = write(tmp_path / "a.vtu", "triangle", 2, sheared, cell_data={"c": lambda x: value + x[:, 0]})
        domain = sd.MeshFile(file, curved=True)
        equation = sd.Equation(lambda s: s.x[0], domain.data["c"], noise=0.1)
        return sd.ensemble(equation, domain, 1, 0.1, 2, paths=2, seed=1, output=tmp_path / "run")

    point = [[1.12, 0.7]]
    assert_same(stored(1).at(point), sd.load(tmp_path / "run").at(point))
    with pytest.raises(sd.OutputError, match="equation"):
        stored(2)


def test_bad_cells_and_data_are_refused_with_their_cause(tmp_path):
    def folded(points):
        return points + np.outer((points == [0.5, 0]).all(axis=1), [0, 0.8])

    with pytest.raises(ValueError, match="folds over itself"):
        sd.MeshFile(write(tmp_path / "a.vtu", "triangle", 1, folded), curved=True)
    with pytest.warns(sd.FallbackWarning, match="only the corners.*ElementOrder = 2"):
        mesh_file("square_tri", curved=True)
    data = {"good": lambda x: x[:, 0], "holed": lambda x: np.where(x[:, 0] > 0.5, np.nan, 1)}
    domain = sd.MeshFile(write(tmp_path / "a.vtu", "quadrilateral", 2, sheared, cell_data=data), curved=True)
    with pytest.raises(KeyError, match="Did you mean 'good'"):
        domain.data["god"]
    with pytest.raises(ValueError, match=r"'holed'.*not finite in 2 cells"):
        sd.solve(sd.Equation(0, domain.data["holed"]), domain, T=1, steps=1)
    with pytest.raises(ValueError, match="the run is on another"):
        sd.solve(sd.Equation(0, domain.data["good"]), sd.Box(2, 2), T=1, steps=1)
