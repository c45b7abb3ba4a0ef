"""Solves with the sparse factors of a matrix in two or three dimensions."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ...._base import native
from ...._base.native import Call
from ...._base.numbering import Numbering
from ...._base.routes import moving, summing
from ...._base.scales import balancing
from ...._compiler.block import Block
from ..matrices import SPARSE, block_sizes, clearing, multiplication
from .base import BELOW_ROUNDING, MENDABLE, rough_vector
from .frontal import Fronts
from .ordering import USUAL_SOLVES, Ordering
from .panels import Panels, padded
from .superlu import Factors

# With the indices, and with the fronts while it is being made.
_BYTES_OF_AN_ENTRY = 14


class Budget(NamedTuple):
    """What factors may take: so many bytes, and for each of so many solves a `cost` for each entry of the matrix.

    Costs are as in `Ordering`.
    """

    cost: float = math.inf
    memory: float = math.inf
    may_pivot: bool = True
    solves: int = USUAL_SOLVES

    def ordering(self, matrix: sparse.csr_array, kept: int = 0, *, is_symmetric: bool) -> Ordering | None:
        """None if its factors would take more."""
        cost, entries = self.cost * max(matrix.nnz, 1), self.memory / _BYTES_OF_AN_ENTRY / (1 if is_symmetric else 2)
        return Ordering.of(matrix, kept, solves=self.solves, most_cost=cost, most_entries=entries)


class Interface(NamedTuple):
    """The unknowns between the ranks' own. `places` are those, among all, that this rank's work has from `first` on."""

    comm: MPI.Comm
    solver: Substitution
    first: int
    places: np.ndarray

    def bind(self, work: np.ndarray) -> Call:
        block, own = Block(*work.shape[::2]), self.first + np.arange(len(self.places))
        load, solution = (block.zeros(self.solver.forth.shape[1]) for _ in range(2))
        return native.InTurn(
            clearing(block, load),
            moving(work, own, load, self.places),
            *summing(self.comm, load),
            self.solver.bind(load, solution),
            moving(solution, self.places, work, own),
        )


@dataclass
class Substitution:
    """x = back^T upper lower forth b. Between `forth` and `back`, the work lies in the order of elimination."""

    forth: sparse.csr_array
    lower: Panels
    upper: Panels
    back: sparse.csr_array
    interface: Interface | None = None
    name: str = "factorised"
    # About how many numbers it holds.
    size: int = 0

    @classmethod
    def of(cls, matrix: sparse.csr_array, components: int, budget: Budget) -> tuple[Substitution, float] | None:
        """And its backward error. None if it is not worth the budget."""
        alone = Numbering(MPI.COMM_SELF, matrix.shape[0])
        scaled, *scales = equilibrated(matrix, components, alone)
        symmetric = acts_symmetric(scaled)
        if not (ordering := budget.ordering(scaled, is_symmetric=symmetric)):
            return None
        found = cls.without_pivots(scaled, ordering, is_symmetric=symmetric)
        if found and (error := found[0].error(scaled, alone)) < MENDABLE:
            return found[0].unscaled(*scales), error
        return cls._with_pivots(Factors(matrix, components)) if budget.may_pivot else None

    @classmethod
    def without_pivots(
        cls, matrix: sparse.csr_array, ordering: Ordering, *, is_symmetric: bool
    ) -> tuple[Substitution, np.ndarray] | None:
        """And what the elimination adds among the unknowns that it leaves."""
        for by_cholesky in [True] * is_symmetric + [False]:
            if (fronts := Fronts(matrix, ordering, BELOW_ROUNDING, is_symmetric=by_cholesky)).factorise():
                return cls.by_fronts(fronts, ordering), fronts.schur
        return None

    @classmethod
    def by_fronts(cls, fronts: Fronts, ordering: Ordering) -> Substitution:
        chosen = _in_order(ordering.order, len(ordering.counts))
        size = (1 if fronts.lower.values is fronts.upper.values else 2) * fronts.upper.size + 16 * chosen.nnz
        return cls(chosen, fronts.lower, fronts.upper, chosen, size=size)

    @classmethod
    def _with_pivots(cls, factors: Factors) -> tuple[Substitution, float]:
        lower, upper = Panels.solving(factors.lower), Panels.solving(factors.upper, is_upper=True)
        forth, back = (_in_order(order, len(order)) for order in (factors.source, factors.target))
        return cls(forth, lower, upper, back, size=lower.size + upper.size + 16 * forth.nnz), factors.error

    def unscaled(self, row_scales: np.ndarray, column_scales: np.ndarray) -> Substitution:
        """For the matrix before it was `equilibrated`."""
        forth, back = self.forth.copy(), self.back.copy()
        forth.data *= row_scales[forth.indices]
        back.data *= column_scales[back.indices]
        return replace(self, forth=forth, back=back)

    def in_basis(self, from_rows: sparse.csr_array) -> Substitution:
        """From that of the matrix to the rows of the vectors."""
        return replace(self, forth=self.forth @ from_rows, back=self.back @ from_rows)

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        block = Block(*x.shape[::2])
        library, work = block.library(SPARSE), block.zeros(self.forth.shape[0])
        return native.InTurn(
            multiplication(library, self.forth, b, work),
            self.lower.bind(block, work, work),
            *([self.interface.bind(work)] if self.interface else []),
            self.upper.bind(block, work, work),
            multiplication(library, self.back.T.tocsr(), work, x),
        )

    def error(self, matrix: sparse.csr_array, numbering: Numbering) -> float:
        """The backward one. The matrix has global columns. Collective."""
        narrow, others = numbering.narrowed(matrix)

        def with_others(own: np.ndarray) -> np.ndarray:
            return np.append(own, numbering.fetched(own, others))

        b, x = (Block(1, 1).zeros(numbering.owned) for _ in range(2))
        b[0, :, 0] = narrow @ with_others(rough_vector(numbering.owned))
        self.bind(b, x)()
        with np.errstate(all="ignore"):
            found = with_others(x.ravel())
            sizes = [abs(one).max(initial=0) for one in (narrow @ found - b.ravel(), abs(narrow) @ abs(found))]
            residual, size = np.max(numbering.comm.allgather(sizes), axis=0)
            return float(residual / size)


def _in_order(order: np.ndarray, eliminated: int) -> sparse.csr_array:
    """The matrix that puts a vector so, with padding after those that are eliminated."""
    count = len(order)
    starts = np.insert(
        np.arange(count + 1, dtype=np.int32), [eliminated] * (padded(eliminated) - eliminated), eliminated
    )
    return sparse.csr_array((np.ones(count), order, starts), (len(starts) - 1, count))


def equilibrated(
    matrix: sparse.csr_array, components: int, numbering: Numbering
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """With entries of about one, whatever the units and the materials; and the factors of its rows and columns.

    It has global columns. Collective.
    """
    narrow, others = numbering.narrowed(matrix)
    # The result shares the indices, so it must have no cause to sort them.
    narrow.sum_duplicates()
    row_scales = column_scales = np.ones(numbering.owned)

    def scaled() -> sparse.csr_array:
        data = narrow.data * row_scales.repeat(np.diff(narrow.indptr))
        data *= np.append(column_scales, numbering.fetched(column_scales, others)).take(narrow.indices)
        return sparse.csr_array((data, narrow.indices, narrow.indptr), narrow.shape)

    if components > 1:
        sizes = np.max(numbering.comm.allgather(block_sizes(matrix, components)), axis=0)
        row_scales, column_scales = np.tile(balancing(sizes), numbering.owned // components)
    sizes = abs((scaled() if components > 1 else narrow).diagonal())
    if numbering.comm.allreduce(components > 1 or not sizes.all(), op=MPI.LOR):
        # A constraint's diagonal may be small or missing.
        entries = scaled().tocoo()
        np.maximum.at(sizes, entries.row, abs(entries.data))
    # Powers of two round nothing.
    roots = np.ldexp(1.0, -(np.frexp(sizes)[1] // 2))
    row_scales, column_scales = row_scales * roots, column_scales * roots
    return numbering.widened(scaled(), others), row_scales, column_scales


def acts_symmetric(matrix: sparse.csr_array) -> bool:
    """To rounding, if it is `equilibrated`."""
    trial = rough_vector(matrix.shape[0])
    product = matrix @ trial
    return bool(abs(product - trial @ matrix).max(initial=0) <= 2e-14 * abs(product).max(initial=0))
