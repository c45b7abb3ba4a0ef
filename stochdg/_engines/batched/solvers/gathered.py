"""A solver for a matrix that is too small to gain from being split."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ...._base import native
from ...._base.alltoall import share_of, sharers
from ...._base.native import Call
from ...._base.numbering import Numbering
from ...._base.parallel import shared_errors
from ...._base.routes import Route
from ...._compiler.block import Block
from .base import MatrixSolver


class Gathered:
    """The ranks deal out the block's groups, and each solves its own with the whole matrix. Collective.

    `labels` number this rank's rows as the whole matrix is to have them.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        numbering: Numbering,
        labels: np.ndarray,
        block: Block,
        solver_of: Callable[[sparse.csr_array, Block], MatrixSolver],
    ) -> None:
        comm, groups = numbering.comm, share_of(block.groups, numbering.comm)
        self._numbering, self._labels, self._block = numbering, labels, Block(groups.stop - groups.start, block.lanes)
        order = np.concatenate(comm.allgather(labels)).argsort()
        whole = numbering.fetched_rows(matrix, order if self._block.groups else order[:0])
        with shared_errors(comm):
            self._solver = solver_of(whole[:, order], self._block) if self._block.groups else None
        facts = (self._solver.name, self._solver.size) if self._solver else ("", 0)
        self.name, self.size = comm.allreduce(facts, op=MPI.MAX)

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        (groups, stride, lanes), comm, total = x.shape, self._numbering.comm, self._numbering.total
        numbers = np.arange(groups)[:, None]
        owners = sharers(numbers, groups, comm)
        there, here = (numbers - groups * owners // comm.size) * total + self._labels, numbers * stride
        back = Route(
            comm, owners.repeat(len(self._labels)), there.ravel(), (here + np.arange(len(self._labels))).ravel()
        )
        load, solution = self._block.zeros(total), self._block.zeros(total)
        return native.InTurn(
            back.reversed().bind(b.reshape(1, -1, lanes), load.reshape(1, -1, lanes)),
            *([self._solver.bind(load, solution)] if self._solver else []),
            back.bind(solution.reshape(1, -1, lanes), x.reshape(1, -1, lanes)),
        )
