"""Sparse factors against dense algebra, and the choice between them and multigrid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support import assert_same, solver_of
from ufl import sin

import stochdg as sd
from stochdg._compiler.block import Block
from stochdg._engines.batched.solvers import choice, linear, ordering, substitution
from stochdg._engines.batched.solvers.ordering import Ordering
from stochdg._engines.batched.solvers.substitution import Budget, Substitution


@st.composite
def matrices(draw):
    """With a dominant diagonal, which may have both signs. Few entries leave the graph in pieces."""
    size, in_a_row = draw(st.integers(1, 90)), draw(st.sampled_from([0.5, 2, 8]))
    random = np.random.default_rng(draw(st.integers(0, 999)))
    dense = random.normal(size=(size, size)) * (random.random((size, size)) < in_a_row / size)
    is_symmetric, is_definite = draw(st.booleans()), draw(st.booleans())
    dense = dense + is_symmetric * dense.T
    signs = 1 if is_definite else random.choice([-1, 1], size)
    np.fill_diagonal(dense, signs * (1 + abs(dense).sum(axis=0) + abs(dense).sum(axis=1)))
    return dense, is_symmetric


def solved(solver, loads, block):
    b, x = block.zeros(len(loads)), block.zeros(len(loads))
    block.write(loads, b)
    solver.bind(b, x)()
    return block.as_columns(x)


@settings(max_examples=60)
@given(matrices(), st.sampled_from([1, 2, 4, 28]), st.sampled_from([0, 12]))
def test_they_solve_whatever_the_scales(matrix, paths, decades):
    dense, block, random = matrix[0], Block.holding(paths), np.random.default_rng(0)
    scales = 10 ** random.uniform(-decades, decades, (len(dense), 1))
    solver, error = Substitution.of(sparse.csr_array(scales * dense * scales.T), 1, Budget(may_pivot=False))
    wanted = random.normal(size=(len(dense), block.width))
    assert error < 1e-14
    assert_same(scales * solved(solver, scales * (dense @ wanted), block), wanted, 1e-13)


@settings(max_examples=60)
@given(matrices(), st.integers(1, 20))
def test_what_is_kept_gets_the_schur_complement(matrix, kept):
    (dense, is_symmetric), count = matrix, max(len(matrix[0]) - kept, 0)
    order = Ordering.of(sparse.csr_array(dense), len(dense) - count)
    schur = Substitution.without_pivots(sparse.csr_array(dense), order, is_symmetric=is_symmetric)[1]
    wanted = -dense[count:, :count] @ np.linalg.solve(dense[:count, :count], dense[:count, count:])
    np.testing.assert_allclose(schur, wanted, atol=1e-13)


@given(matrices(), st.booleans())
def test_the_counts_are_those_of_the_factor(matrix, is_dissected):
    links = (matrix[0] != 0) | (matrix[0].T != 0)
    dense = np.diag(links.sum(axis=0) + 1.0) - links
    with pytest.MonkeyPatch.context() as patch:
        if is_dissected:
            patch.setattr(ordering, "by_minimum_degree", ordering.by_dissection)
        found = Ordering.of(sparse.csr_array(dense))
    assert (np.count_nonzero(np.linalg.cholesky(dense[found.order][:, found.order]), axis=0) == found.counts).all()


@given(matrices(), st.sampled_from([np.nan, np.inf]), st.integers(0, 8099))
def test_an_entry_that_is_not_finite_is_declined(matrix, value, place):
    dense = matrix[0].copy()
    dense.flat[place % dense.size] = value
    with np.errstate(all="ignore"):
        assert Substitution.of(sparse.csr_array(dense), 1, Budget(may_pivot=False)) is None


def test_a_pivot_that_rounding_has_left_of_a_zero_is_not_taken():
    dense = np.array([[0.1, 0.3, 0], [0.3, 0.9, 1], [0, 1, 1e-3]])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ordering, "fill_reducing", lambda sizes, _: np.arange(3))
        order = Ordering.of(sparse.csr_array(dense))
    assert 0.9 - 0.3 / 0.1 * 0.3 != 0
    assert Substitution.without_pivots(sparse.csr_array(dense), order, is_symmetric=False) is None


def test_a_matrix_that_needs_pivots_gets_them_or_is_declined():
    matrix = sparse.csr_array([[1e-30, 1, 0], [1, 1e-30, 1], [0, 2, 1e-30]]) + sparse.eye_array(3, k=2)
    dense, flipped = matrix.toarray(), matrix[:, ::-1].sorted_indices()
    matrix = sparse.csr_array((flipped.data, 2 - flipped.indices, flipped.indptr))
    wanted = np.array([[1.0], [2], [3]])
    assert_same(solved(Substitution.of(matrix, 1, Budget())[0], dense @ wanted, Block(1, 1)), wanted, 1e-14)
    assert Substitution.of(matrix, 1, Budget(may_pivot=False)) is None


@pytest.mark.parametrize(
    ("limits", "method"),
    [({}, "factorised"), ({"_MULTIGRID_COST": 5}, "multigrid"), ({"_SHARE_OF_MEMORY": 1e-6}, "multigrid")],
)
def test_a_large_mesh_is_factorised_if_that_is_cheaper_and_fits(monkeypatch, limits, method):
    for name, value in {"_MOST_FACTORISED": {3: 600}, **limits}.items():
        monkeypatch.setattr(choice, name, value)
    stepper = sd.Stepper(sd.Equation(lambda s: sin(s.x[0]), 1.0), sd.Box(5, 3, simplex=True))
    stepper.advance(0.1)
    assert solver_of(stepper).method == method


def test_the_stages_of_a_step_keep_their_factors_however_large(monkeypatch):
    made, factorise = [], substitution.Fronts
    monkeypatch.setattr(substitution, "Fronts", lambda *a, **k: made.append(1) or factorise(*a, **k))
    monkeypatch.setattr(linear, "_KEPT_VALUES", 0)
    equation = sd.Equation(lambda s: sin(s.x[0]), 1.0, noise=lambda s: s.u)
    sd.solve(equation, sd.Box(6, 2), T=0.5, steps=4, seed=1, scheme="runge-kutta")
    assert len(made) == 2
