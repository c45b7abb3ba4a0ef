"""Global numbers for rows that go rank by rank, and the sparse matrices that have them as columns."""

from __future__ import annotations

import numpy as np
from mpi4py import MPI
from scipy import sparse

from .alltoall import AllToAll
from .routes import Route


class Numbering:
    """Collective to make."""

    def __init__(self, comm: MPI.Comm, owned: int) -> None:
        self.comm, self.owned, self._starts = comm, owned, np.cumsum([0, *comm.allgather(owned)])
        self.first, self.total = int(self._starts[comm.rank]), int(self._starts[-1])

    def located(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their owners, and their rows there."""
        owners = self._starts.searchsorted(numbers, side="right") - 1
        return owners, numbers - self._starts[owners]

    def route(self, numbers: np.ndarray, first_target: int = 0) -> Route:
        """The one that brings these rows here, one after another. Collective."""
        return Route(self.comm, *self.located(numbers), first_target + np.arange(len(numbers)))

    def fetched(self, by_owned_row: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The owners' entries for these rows. Collective."""
        owners, rows = self.located(numbers)
        exchange = AllToAll(self.comm, owners)
        return exchange.back(by_owned_row[exchange.forth(rows)])

    def fetched_rows(self, matrix: sparse.csr_array, numbers: np.ndarray) -> sparse.csr_array:
        """The same of a matrix. Collective."""
        owners, rows = self.located(numbers)
        exchange = AllToAll(self.comm, owners)
        asked = matrix[exchange.forth(rows)]
        lengths = np.diff(asked.indptr)
        entries = AllToAll(self.comm, np.repeat(np.repeat(np.arange(self.comm.size), exchange.received), lengths))
        starts = np.append(0, np.cumsum(exchange.back(lengths)[exchange.order]))
        # Ranks may hold their indices in different types.
        arrays = entries.forth(asked.data), entries.forth(asked.indices.astype(np.int64)), starts
        return compact(sparse.csr_array(arrays, shape=(len(numbers), matrix.shape[1])))[exchange.order.argsort()]

    def narrowed(self, matrix: sparse.csr_array, block: int = 1) -> tuple[sparse.csr_array, np.ndarray]:
        """With this rank's columns first, and then only those others that it needs, in whole blocks; and their numbers.

        SciPy's products take memory for every column, used or not.
        """
        if self.comm.size == 1:
            return matrix, np.zeros(0, dtype=int)
        columns = matrix.indices - self.first
        outside = np.flatnonzero((columns < 0) | (columns >= self.owned))
        others = (np.unique(matrix.indices[outside] // block)[:, None] * block + np.arange(block)).ravel()
        columns[outside] = self.owned + others.searchsorted(matrix.indices[outside])
        shape = matrix.shape[0], self.owned + len(others)
        return sparse.csr_array((matrix.data.copy(), columns, matrix.indptr), shape=shape), others

    def widened(self, matrix: sparse.csr_array, others: np.ndarray) -> sparse.csr_array:
        """Back to global columns."""
        if self.comm.size == 1:
            return matrix
        numbers: np.ndarray = np.append(self.first + np.arange(self.owned), others).astype(index_type(self.total))
        arrays = matrix.data, numbers[matrix.indices], matrix.indptr
        # Sums of unsorted matrices, too, take memory for every column.
        return sparse.csr_array(arrays, shape=(matrix.shape[0], self.total)).sorted_indices()

    def product(self, left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
        """Of a local matrix and one with global columns."""
        narrow, others = self.narrowed(right)
        return self.widened(left @ narrow, others)


def index_type(count: int) -> type:
    return np.int32 if count < 2**31 else np.int64


def compact(matrix: sparse.csr_array) -> sparse.csr_array:
    """With the smallest indices that hold it."""
    kind = index_type(max(matrix.nnz, *matrix.shape))
    arrays = matrix.data, matrix.indices.astype(kind, copy=False), matrix.indptr.astype(kind, copy=False)
    return sparse.csr_array(arrays, shape=matrix.shape)
