"""Sparse factors without pivoting, by the multifrontal method on SciPy's BLAS.

SuperLU has no symmetric mode and is several times slower, and CHOLMOD and MUMPS keep their factors to themselves.
"""

from __future__ import annotations

import ctypes
import functools
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.linalg import cython_blas

from ...._base import native
from ..matrices import csr_arguments
from .ordering import Ordering, inverse_of
from .panels import Panels, padded

# As in frontal.c.
_NO_MEMORY, _BROKE_DOWN = 1, 2


class Fronts:
    """For matrices with the pattern of this one, and whose factors' entries up to `negligible` are left out.

    `lower` and `upper` solve in place, in the order of elimination. Unknowns that it leaves follow the padding.
    """

    def __init__(self, matrix: sparse.csr_array, ordering: Ordering, negligible: float, *, is_symmetric: bool) -> None:
        size, count, room = matrix.shape[0], len(ordering.counts), _most_columns(ordering)
        self._is_symmetric, self._schur, self._size = is_symmetric, np.zeros((size - count,) * 2), size
        panels = [
            (np.full(padded(count) // 4 + 1, room), np.empty(room, dtype=np.int32), np.empty((room, 4)))
            for _ in range(1 if is_symmetric else 2)
        ]
        self.upper, self.lower = (
            Panels(*panels[0], is_backward=True),
            Panels(*panels[-1], is_backward=True).transposed(),
        )
        self._rows = self._columns = csr_arguments(matrix)
        if not is_symmetric:
            places = sparse.csr_array((np.arange(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape).T.tocsr()
            self._places, self._columns = places.data, (*csr_arguments(places)[:2], np.empty(matrix.nnz))
        self._graph = csr_arguments(ordering.graph)
        self._factorise = native.bind(
            native.load(Path(__file__).with_suffix(".c").read_text()),
            "factorise",
            *(_blas(), int(is_symmetric), size, count, ordering.order, inverse_of(ordering.order)),
            *(ordering.parents, ordering.counts, _addresses([self._graph, self._rows, self._columns])),
            *(float(negligible), _addresses([panels[0], panels[-1]]), self._schur),
        )

    def factorise(self) -> bool:
        """At the matrix's present entries. False if a pivot is too small; or negative, if it is symmetric."""
        if not self._is_symmetric:
            self._rows[2].take(self._places, out=self._columns[2])
        self._schur.fill(0.0)
        if (status := self._factorise()) == _NO_MEMORY:
            raise MemoryError(f"there is no room to factorise a matrix of {self._size:,} unknowns; use more ranks")
        return status != _BROKE_DOWN

    @property
    def schur(self) -> np.ndarray:
        """What the elimination adds to the matrix among the unknowns that it leaves."""
        return self._schur + np.triu(self._schur, 1).T if self._is_symmetric else self._schur.T


def _most_columns(ordering: Ordering) -> int:
    """Of all panels. A column's rows, but for itself, are among its parent's."""
    own, counts = np.arange(len(ordering.counts)), ordering.counts
    is_with_parent = (ordering.parents // 4 == own // 4) & (ordering.parents < len(own))
    return int(np.where(is_with_parent, 1, counts).sum(dtype=np.int64)) + 8


def _addresses(structs: list[tuple[np.ndarray, ...]]) -> np.ndarray:
    return np.array([array.ctypes.data for arrays in structs for array in arrays], dtype=np.uintp)


@functools.cache
def _blas() -> np.ndarray:
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    kind = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer = kind(("PyCapsule_GetPointer", ctypes.pythonapi))
    capsules = [cython_blas.__pyx_capi__[routine] for routine in ("dtrsm", "dsyrk", "dgemm")]
    return np.array([pointer(capsule, name(capsule)) for capsule in capsules], dtype=np.uintp)
