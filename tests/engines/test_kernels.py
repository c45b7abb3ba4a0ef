"""The engine's linear algebra against NumPy's, and a lone path against a block."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support import ENERGY, assert_same, slow
from ufl import conditional, cos, dx, exp, sin

import stochdg as sd
from stochdg._base.unique_rows import unique_rows
from stochdg._compiler.block import Block
from stochdg._engines.batched.lone import LonePanels
from stochdg._engines.batched.solvers.band import Band
from stochdg._engines.batched.solvers.elimination import MatrixEntries

SEEDS = st.integers(0, 2**32)


@given(SEEDS, st.sampled_from([1, 40, 9000]), st.sampled_from([1, 5, 9000]))
def test_a_table_without_repeats_gives_every_row_back(seed, count, kinds):
    random = np.random.default_rng(seed)
    rows = (1 + 2e-16 * random.integers(-9, 9, (kinds, 3)))[random.integers(kinds, size=count)]
    table, places = unique_rows(rows)
    np.testing.assert_array_equal(table[places], rows)
    assert len(table) <= min(count, kinds)


@given(SEEDS, st.integers(1, 30), st.integers(1, 30), st.sampled_from([0.0, -2.0]))
def test_a_lone_paths_product_stops_at_its_last_row(seed, rows, columns, beta):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(rows, columns)) * (random.random((rows, columns)) < 0.3)
    matrix[0, 0] = 1
    x, y = random.normal(size=columns), random.normal(size=rows + 8)
    wanted = np.append(matrix @ x + beta * y[:rows], y[rows:])
    LonePanels(sparse.csr_array(matrix)).bind(x, y, beta, y)()
    assert_same(y, wanted, 1e-14)


@settings(max_examples=15)
@given(SEEDS, st.integers(12, 40), st.booleans())
def test_each_lane_solves_its_own_band(seed, count, is_closed):
    random, block = np.random.default_rng(seed), Block.holding(9)
    distance = abs(np.subtract.outer(*[np.arange(count)] * 2))
    rows, columns = np.nonzero((distance <= 3) | (is_closed & (count - distance <= 2)))
    mass, values, b, x = 20.0 * (rows == columns), *map(block.zeros, (len(rows), count, count))
    values[...], b[...] = random.uniform(-1, 1, values.shape), random.normal(size=b.shape)
    places, labels = random.permutation(len(rows)), random.permutation(count).astype(np.int32)
    band = Band(MatrixEntries(rows, columns, mass, places, values), labels)
    assert band.factorise(2.0)
    band.bind(b, x)()
    for stiffness, load, found in zip(*(block.as_columns(one).T for one in (values, b, x)), strict=True):
        assert_same(
            sparse.csr_array((mass - 2 * stiffness[places], (rows, columns))) @ found[labels], load[labels], 1e-14
        )
    values[0, places[0], 0] = 11
    assert not band.factorise(2.0)


@pytest.mark.parametrize(
    ("mesh", "degree"),
    [
        (lambda: sd.PeriodicBox((7, 10)), 1),
        (lambda: fd.PeriodicRectangleMesh(5, 6, 2 * np.pi, 2 * np.pi, quadrilateral=True), 2),
        slow(lambda: sd.PeriodicBox((3, 5, 7)), 1),
        slow(lambda: sd.PeriodicBox(3, 3, simplex=True), 1),
    ],
    ids=["box", "Firedrake's", "cubes", "tetrahedra"],
)
def test_a_lone_path_with_its_cells_in_the_lanes_is_the_same_path(mesh, degree):
    equation = sd.Equation(
        lambda s: sin(sum(s.x)),
        2.0,
        lambda s: [s.u**2 / 2] * len(s.x),
        lambda s: conditional(s.x[0] < 9 * s.t, sin(s.x[1] + s.t), s.u),
        lambda s: s.grad_u[1],
    )
    run = {"domain": mesh(), "degree": degree, "T": 0.5, "steps": 5, "seed": 1, "observables": ENERGY, "save_at": "all"}
    together = sd.ensemble(equation, paths=5, **run).observables["energy"]
    assert_same(sd.solve(equation, path=3, **run).observables["energy"], together[3], 1e-13)


@pytest.mark.parametrize("paths", [1, 5])
@pytest.mark.parametrize("rule", [2, 8, 12])
def test_a_chain_of_functions_is_right_for_any_number_of_points(paths, rule):
    def chain(s):
        return sin(s.x[0] + conditional(cos(s.u) > 0.7, exp(sin(s.u)), s.t))

    equation = sd.Equation(lambda s: sin(s.x[0]), source=chain, noise=1.0)
    call = {"T": 1, "steps": 2, "seed": 1, "quadrature_degree": rule, "observables": {"f": lambda s: chain(s) * dx}}
    found = sd.ensemble(equation, sd.Box(5), paths=paths, **call).observables["f"]
    np.testing.assert_allclose(found[0], sd.solve(equation, sd.Box(5), engine="reference", **call).observables["f"])
