"""One sparse factorisation for all paths and steps."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy import sparse

from ...._base import native
from ...._base.native import Call
from ...._base.scales import balancing
from ...._compiler.block import Block
from ..lone import HEIGHT, LonePanels, with_shape
from ..matrices import SPARSE, block_sizes, csr_arguments, multiplication, pruned
from . import superlu
from .faces import FaceBasis
from .panels import Panels, padded, substitution

# Entries decay away from the diagonal when the step is short. These cannot change a double.
_BELOW_ROUNDING = 1e-18
# Between these backward errors, which stiff coupled fields reach, a solve is repeated on its own residual.
_HARMLESS, _MENDABLE = 5e-14, 1e-8


class Factorised:
    """In 1D the cells are taken along the line, which makes this a banded solve."""

    def __init__(self, matrix: sparse.csr_array, basis: FaceBasis, block: Block, *, is_exact: bool = True) -> None:
        self.name, self._block = "banded" if basis.dim == 1 else "factorised", block
        factors = Factors(basis.transformed(matrix), basis.components, is_banded=basis.dim == 1)
        self._negated = -matrix if is_exact and factors.error > _HARMLESS else None
        self._substitution: ByPanels | _Alone | _ByRows = (
            ByPanels(factors, basis.to_rows, block)
            if basis.dim > 1
            else _Alone(factors, basis.labels)
            if block.width == 1
            else _ByRows(factors, basis.labels, block)
        )
        self.size = self._substitution.size

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        library, substitute = self._block.library(SPARSE), self._substitution.bind
        if self._negated is None:
            return substitute(b, x)
        residual, correction = self._block.zeros(x.shape[1]), self._block.zeros(x.shape[1])
        return native.InTurn(
            substitute(b, x),
            multiplication(library, self._negated, x, residual, 1.0, b),
            substitute(residual, correction),
            native.bind(library, "add_multiple", *x.shape[:2], self._block.ones(), correction, x),
        )


class Factors:
    """matrix[source][:, target] = lower upper, with a unit diagonal in the lower one."""

    def __init__(self, matrix: sparse.csr_array, components: int = 1, *, is_banded: bool = False) -> None:
        row_scales, column_scales = _balancing(matrix, components)
        if components > 1:
            matrix = sparse.diags_array(row_scales) @ matrix @ sparse.diags_array(column_scales)
        found, self.error = _factors(matrix.tocsr(), is_banded)
        factors, self.source, self.target = found.factors, found.source, found.target
        self.lower, self.upper = (pruned(sparse.csr_array(one), _BELOW_ROUNDING) for one in (factors.L, factors.U))
        if components > 1:
            unscaled = sparse.diags_array(1 / row_scales[self.source])
            self.lower = unscaled @ self.lower @ sparse.diags_array(row_scales[self.source])
            self.upper = unscaled @ self.upper @ sparse.diags_array(1 / column_scales[self.target])


class _ByRows:
    """For a narrow band. `labels` are the rows of the vectors."""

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


def _off_diagonal(triangle: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its row starts, sorted columns and values, without the diagonal."""
    triangle.sort_indices()
    starts, columns, values = csr_arguments(triangle)
    kept = np.flatnonzero(columns != np.arange(triangle.shape[0]).repeat(np.diff(starts)))
    return kept.searchsorted(starts).astype(np.int32), columns[kept], values[kept]


class _Alone:
    """For a narrow band and a lone path, which would wait on each row in turn."""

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


class ByPanels:
    """Applies basis matrix^-1 basis^T. The work goes in the order of elimination, in which it stays in the cache."""

    name = "factorised"

    def __init__(self, factors: Factors, basis: sparse.csr_array, block: Block) -> None:
        self._block, self._work = block, block.zeros(padded(len(factors.source)))
        self._forth, self._back = basis.T.tocsr()[factors.source], basis[:, factors.target]
        self._forth = with_shape(self._forth, self._work.shape[1], basis.shape[0])
        self._triangles = Panels.solving(factors.lower), Panels.solving(factors.upper, is_upper=True)
        self.size = sum(triangle.size for triangle in self._triangles) + self._work.size

    def bind(self, b: np.ndarray, x: np.ndarray, beta: float = 0.0) -> Call:
        """`beta` times the old x is added."""
        library, work = self._block.library(SPARSE), self._work
        return native.InTurn(
            multiplication(library, self._forth, b, work),
            *(triangle.bind(self._block, work, work) for triangle in self._triangles),
            multiplication(library, self._back, work, x, beta),
        )


def _balancing(matrix: sparse.csr_array, components: int) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and the columns, with which pivots are chosen whatever the units of the fields."""
    if components == 1:
        return np.ones(0), np.ones(0)
    first, second = np.tile(balancing(block_sizes(matrix, components)), matrix.shape[0] // components)
    return first, second


@functools.lru_cache(1)
def _rough_vector(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(size)


def _factors(matrix: sparse.csr_array, is_banded: bool) -> tuple[Any, float]:
    """And their backward error. Pivots stay on the diagonal if they can, since others multiply the fill."""
    b = matrix @ _rough_vector(matrix.shape[0])

    def with_error(factors: Any) -> tuple[Any, float]:
        x = factors.solve(b)
        return factors, abs(matrix @ x - b).max() / (abs(matrix) @ abs(x)).max()

    try:
        found = with_error(superlu.on_the_diagonal(matrix, 1e-10, is_banded=is_banded))
        return found if found[1] < _MENDABLE else with_error(superlu.with_pivoting(matrix))
    except RuntimeError as error:
        raise np.linalg.LinAlgError(error) from None


class InverseMass:
    """For a system with no implicit terms."""

    name = "inverse mass"

    def __init__(self, inverse_mass: sparse.csr_array, block: Block) -> None:
        # All steps share the matrix.
        self._inverse_mass, self._block, self.size = inverse_mass, block, 2**12

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        return multiplication(self._block.library(SPARSE), self._inverse_mass, b, x)
