"""Factors on a split mesh. Each rank eliminates its own interior, and all of them solve for the interface."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ...._base.numbering import Numbering, compact
from ...._base.parallel import shared_errors
from ..rows import Rows
from .base import HARMLESS
from .faces import FaceBasis
from .panels import padded
from .substitution import Budget, Interface, Substitution, acts_symmetric, equilibrated


def substructured(matrix: sparse.csr_array, rows: Rows, budget: Budget, dealt: int) -> Substitution | None:
    """None if it is not worth the budget, or if it would be slower than whole factors on each of `dealt` ranks.

    The matrix has global columns. Collective.
    """
    if dealt == rows.comm.size:
        return None
    numbering, comm, basis = rows.numbering, rows.comm, FaceBasis(rows)
    matrix, *scales = equilibrated(basis.transformed(matrix), rows.components, numbering)
    narrow, others = numbering.narrowed(matrix)
    cut = _cut(narrow, others, numbering)
    # Each rank's part of the interface is coupled throughout, and every rank solves for all parts.
    interface_cost = comm.allreduce(len(cut) ** 2) * math.log2(comm.size) / 2
    cost_left = budget.cost - interface_cost * comm.size / max(comm.allreduce(narrow.nnz), 1)
    # An interior may be singular where a pressure has no diagonal.
    if cost_left <= 0 or not comm.allreduce(narrow.diagonal().all(), op=MPI.LAND):
        return None
    if 8 * interface_cost > budget.memory or (dealt and interface_cost > comm.allreduce(narrow.nnz) * 10 / dealt):
        return None
    part = _Part(matrix, numbering, np.unique(np.concatenate(comm.allgather(cut))))
    symmetric = acts_symmetric(part.matrix)
    ordering = budget._replace(cost=cost_left).ordering(part.matrix, len(part.places), is_symmetric=symmetric)
    if None in (costs := comm.allgather(ordering and ordering.cost(budget.solves))):
        return None
    if dealt and max(costs) + interface_cost > sum(costs) / dealt:
        return None
    assert ordering is not None
    with shared_errors(comm):
        found = Substitution.without_pivots(part.matrix, ordering, is_symmetric=symmetric)
    if not comm.allreduce(found is not None, op=MPI.LAND):
        return None
    assert found is not None
    own, schur = found
    reduced = part.between
    for dense, places in comm.allgather((schur, part.places)):
        row, column = np.nonzero(dense)
        reduced = reduced + sparse.csr_array((dense[row, column], (places[row], places[column])), reduced.shape)
    with shared_errors(comm):
        between = Substitution.of(compact(reduced), 1, Budget(may_pivot=False)) if reduced.nnz else None
    if not comm.allreduce(between is not None, op=MPI.LAND):
        return None
    assert between is not None
    solver = replace(
        own,
        forth=own.forth @ part.from_own,
        back=own.back @ part.from_own,
        interface=Interface(comm, between[0], padded(len(ordering.counts)), part.places),
        size=comm.allreduce(own.size + between[0].size, op=MPI.MAX),
    )
    return solver.unscaled(*scales).in_basis(basis.from_rows) if solver.error(matrix, numbering) <= HARMLESS else None


def _cut(narrow: sparse.csr_array, others: np.ndarray, numbering: Numbering) -> np.ndarray:
    """The global number of one end of each entry that joins two ranks: the end that has more of those."""
    across = narrow[:, numbering.owned :].tocoo()
    counts = np.bincount(across.row, minlength=numbering.owned)
    own, other = counts[across.row], numbering.fetched(counts, others)[across.col]
    row, column = numbering.first + across.row.astype(int), others[across.col]
    return np.unique(np.where((own > other) | ((own == other) & (row < column)), row, column))


class _Part:
    """This rank's `matrix`: on its interior, and then on the `places` of the interface that it owns or touches.

    The entries `between` the unknowns of the interface are left out of it. Collective.
    """

    def __init__(self, matrix: sparse.csr_array, numbering: Numbering, interface: np.ndarray) -> None:
        own_places = np.flatnonzero(numbering.located(interface)[0] == numbering.comm.rank)
        own_rows = interface[own_places] - numbering.first
        interior = np.delete(np.arange(numbering.owned), own_rows)

        def parted(some_rows: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
            """Their columns in the interior, and in the interface."""
            narrow, others = numbering.narrowed(some_rows)
            is_shared = np.isin(others, interface)
            columns = np.append(own_rows, numbering.owned + np.flatnonzero(is_shared))
            places, outer = np.append(own_places, interface.searchsorted(others[is_shared])), narrow[:, columns]
            shape = narrow.shape[0], len(interface)
            return narrow[:, interior], sparse.csr_array((outer.data, places[outer.indices], outer.indptr), shape)

        inner, outward = parted(matrix[interior])
        inward, self.between = parted(numbering.fetched_rows(matrix, interface))
        self.places = np.unique(np.concatenate([own_places, outward.indices, np.flatnonzero(np.diff(inward.indptr))]))
        blocks = [[inner, outward[:, self.places]], [inward[self.places], sparse.csr_array((len(self.places),) * 2)]]
        self.matrix = compact(sparse.csr_array(sparse.block_array(blocks, format="csr")))
        targets = np.append(np.arange(len(interior)), len(interior) + self.places.searchsorted(own_places))
        entries = np.ones(numbering.owned), (targets, np.append(interior, own_rows))
        self.from_own = compact(sparse.csr_array(entries, (self.matrix.shape[0], numbering.owned)))
