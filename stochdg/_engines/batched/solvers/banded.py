"""Substitution with the factors of a narrow band, which the cells of a line give."""

from __future__ import annotations

import contextlib

import numpy as np
from scipy import sparse

from ...._base import native
from ...._base.native import Call
from ...._compiler.block import Block
from ..lone import HEIGHT, LonePanels
from ..matrices import SPARSE, csr_arguments
from .base import HARMLESS, rough_vector
from .faces import FaceBasis
from .panels import substitution
from .superlu import Factors
from .traces import Traces


def band_solver(matrix: sparse.csr_array, basis: FaceBasis, block: Block) -> tuple[_Alone | _ByRows | _ByTraces, float]:
    """And its backward error."""
    if block.width > 1 and (traces := Traces.of(matrix, basis.in_a_cell, basis.components)):
        with contextlib.suppress(np.linalg.LinAlgError):
            by_traces = _ByTraces(traces, basis.labels, block)
            if (error := by_traces.error(matrix, basis.components)) <= HARMLESS:
                return by_traces, error
    factors = Factors(matrix, basis.components, is_banded=True)
    return _Alone(factors, basis.labels) if block.width == 1 else _ByRows(factors, basis.labels, block), factors.error


class _ByRows:
    """`labels` are the rows of the vectors."""

    name = "banded"

    def __init__(self, factors: Factors, labels: np.ndarray, block: Block) -> None:
        self._block, source, target = block, labels[factors.source], labels[factors.target]
        inverse_diagonal = 1 / factors.upper.diagonal()
        starts, columns, values = _off_diagonal(factors.lower)
        self._arguments = [starts, target[columns], -values]
        # Reversed both ways, each row ends with the unknown that was found last, and so waits least for it.
        starts, columns, values = _off_diagonal(factors.upper)
        values *= -inverse_diagonal.repeat(np.diff(starts))
        self._arguments += [starts[-1] - starts[::-1], target[columns[::-1]], values[::-1].copy()]
        self._arguments += [inverse_diagonal[::-1].copy(), source, target]
        self.size = sum(array.size for array in self._arguments)

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        return native.bind(self._block.library(SPARSE), "substitute", *x.shape[:2], *self._arguments, b, x)


class _ByTraces:
    """For cells that have many unknowns."""

    name = "banded"

    def __init__(self, traces: Traces, labels: np.ndarray, block: Block) -> None:
        self._traces, self._labels, self._block = traces, labels, block
        in_order = np.arange(traces.reduced.shape[0], dtype=np.int32)
        self._reduced = _ByRows(Factors(traces.reduced, traces.in_a_cell, is_banded=True), in_order, block)
        self.size = traces.size + self._reduced.size

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        return self._traces.around(Block(*x.shape[::2]), self._reduced.bind, self._labels, b, x)

    def error(self, matrix: sparse.csr_array, components: int) -> float:
        """Row by row, so that the units of the fields do not matter. Nothing pivots between the cells."""
        b, x = native.aligned_zeros(2, 1, matrix.shape[0], self._block.lanes)
        b[0, self._labels, 0] = load = matrix @ rough_vector(matrix.shape[0])
        self.bind(b, x)()
        found = x[0, self._labels, 0]
        # Each field's largest value, since a single one may happen to be small.
        sizes = np.resize(abs(found).reshape(-1, components).max(axis=0), len(found))
        with np.errstate(all="ignore"):
            return float((abs(matrix @ found - load) / (abs(matrix) @ sizes)).max())


def _off_diagonal(triangle: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its row starts, sorted columns and values, without the diagonal."""
    triangle.sort_indices()
    starts, columns, values = csr_arguments(triangle)
    kept = np.flatnonzero(columns != np.arange(triangle.shape[0]).repeat(np.diff(starts)))
    return kept.searchsorted(starts).astype(np.int32), columns[kept], values[kept]


class _Alone:
    """For a lone path, which would wait on each row in turn."""

    name = "banded"

    def __init__(self, factors: Factors, labels: np.ndarray) -> None:
        lower = substitution(factors.lower, HEIGHT, is_upper=False)
        upper = substitution(factors.upper, HEIGHT, is_upper=True)[::-1, ::-1]
        self._triangles = LonePanels(lower, "forward"), LonePanels(upper, "backward")
        self._work = native.aligned_zeros(lower.shape[0])
        self._source, self._places = labels[factors.source], labels[factors.target].argsort().astype(np.int32)
        self.size = sum(triangle.size for triangle in self._triangles)

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        library, work, count = Block(1, 1).library(SPARSE), self._work, len(self._source)
        return native.InTurn(
            native.bind(library, "take_rows", count, self._source, b, work),
            native.bind(library, "clear", 1, len(work) - count, 0, work[count:]),
            *(triangle.bind(work, work) for triangle in self._triangles),
            native.bind(library, "take_rows", count, self._places, work, x),
        )
