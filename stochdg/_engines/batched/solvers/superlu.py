"""SuperLU's factors with pivots on the diagonal, in the order that fills in least."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu


class Factored(NamedTuple):
    """`factors` are those of matrix[order][:, order]."""

    factors: Any
    order: np.ndarray

    @property
    def source(self) -> np.ndarray:
        """The rows in the order of elimination."""
        return self.order[self.factors.perm_r.argsort()]

    @property
    def target(self) -> np.ndarray:
        """The columns likewise."""
        return self.order[self.factors.perm_c.argsort()]

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.factors.solve(b[self.order])[self.order.argsort()]


def as_petsc(matrix: sparse.csr_array, comm: MPI.Comm = MPI.COMM_SELF, columns: int | None = None) -> Any:
    """From this rank's rows. It owns as many columns, or `columns`."""
    matrix.sort_indices()
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    sizes = (matrix.shape[0], None), (matrix.shape[0] if columns is None else columns, matrix.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def from_petsc(matrix: Any) -> sparse.csr_array:
    return sparse.csr_array(matrix.getValuesCSR()[::-1], (matrix.getLocalSize()[0], matrix.getSize()[1]))


def on_the_diagonal(matrix: sparse.csr_array, smallest_pivot: float, *, is_banded: bool) -> Factored:
    order, own_ordering = np.arange(matrix.shape[0]), "NATURAL" if is_banded else "MMD_AT_PLUS_A"
    # On these matrices, AMD leaves a quarter fewer entries than SuperLU's own minimum degree.
    # It prints a complaint about an empty one.
    if not is_banded and matrix.count_nonzero() and PETSc.Sys.hasExternalPackage("amd"):
        order, own_ordering = _order_of(sparse.csr_array(abs(matrix) + abs(matrix.T))), "NATURAL"
        matrix = matrix[order][:, order]
    options = {"diag_pivot_thresh": smallest_pivot, "options": {"SymmetricMode": True}}
    return Factored(splu(matrix.tocsc(), permc_spec=own_ordering, **options), order)


def _order_of(sizes: sparse.csr_array) -> np.ndarray:
    """An unknown with no diagonal entry, such as a pressure, comes right after a strong neighbour that gives it one."""
    is_late = sizes.diagonal() == 0
    if not is_late.any() or (pairs := _pairs(sizes, is_late)) is None:
        return _by_amd(sizes)
    joining = sparse.csr_array((np.ones(len(pairs)), (np.arange(len(pairs)), pairs)))
    return np.lexsort((is_late, _by_amd(sparse.csr_array(joining.T @ sizes @ joining)).argsort()[pairs]))


def _pairs(sizes: sparse.csr_array, is_late: np.ndarray) -> np.ndarray | None:
    """A number for each unknown, which a late one shares with its partner. None if some can get no partner."""
    links = sizes[is_late][:, ~is_late]
    links.eliminate_zeros()
    if (csgraph.maximum_bipartite_matching(links, perm_type="column") < 0).any() or not np.isfinite(links.data).all():
        return None
    # Whole numbers, since the matching is slow on weights that nearly tie.
    links.data = 1 + np.round(2 * np.log2(links.data.max() / links.data))
    late, partners = csgraph.min_weight_full_bipartite_matching(links)
    pairs = np.cumsum(~is_late) - 1
    pairs[np.flatnonzero(is_late)[late]] = partners
    return pairs


def _by_amd(sizes: sparse.csr_array) -> np.ndarray:
    graph = as_petsc(sizes)
    order = graph.getOrdering("amd")[0].array.astype(int)
    graph.destroy()
    return order


def with_pivoting(matrix: sparse.csr_array) -> Factored:
    return Factored(splu(sparse.csc_matrix(matrix), permc_spec="COLAMD"), np.arange(matrix.shape[0]))
