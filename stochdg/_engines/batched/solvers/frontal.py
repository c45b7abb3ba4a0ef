"""Sparse factors without pivoting, by the multifrontal method on SciPy's BLAS.

SuperLU has no symmetric mode and is several times slower, and CHOLMOD and MUMPS keep their factors to themselves.
"""

from __future__ import annotations

import ctypes
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cython_blas

from ...._base import native
from ..matrices import csr_arguments
from .base import BELOW_ROUNDING
from .ordering import Ordering, inverse_of
from .panels import Panels, padded

# As in frontal.c.
_NO_MEMORY, _BROKE_DOWN = 1, 2


class Triangles(NamedTuple):
    """They solve in place, in the order of elimination. Unknowns that are not eliminated follow the padding.

    `schur` is what the elimination adds to the matrix among those.
    """

    lower: Panels
    upper: Panels
    schur: np.ndarray


def triangles(matrix: sparse.csr_array, ordering: Ordering, *, is_symmetric: bool) -> Triangles | None:
    """None if a pivot is zero. The largest entry of each row must be about one."""
    size, count = matrix.shape[0], len(ordering.counts)
    arrays = list(map(csr_arguments, [ordering.graph, matrix, matrix if is_symmetric else matrix.T.tocsr()]))
    room = _most_columns(ordering)
    panels = [
        (np.full(padded(count) // 4 + 1, room), np.empty(room, dtype=np.int32), np.empty((room, 4)))
        for _ in range(1 if is_symmetric else 2)
    ]
    schur = np.zeros((size - count,) * 2)
    status = native.bind(
        native.load(Path(__file__).with_suffix(".c").read_text()),
        "factorise",
        *(_blas(), int(is_symmetric), size, count, ordering.order, inverse_of(ordering.order)),
        *(ordering.parents, ordering.counts, _addresses(arrays), BELOW_ROUNDING),
        *(_addresses([panels[0], panels[-1]]), schur),
    )()
    if status == _NO_MEMORY:
        raise MemoryError(
            f"there is no room to factorise a matrix of {size:,} unknowns; split the mesh over more ranks"
        )
    if status == _BROKE_DOWN:
        return triangles(matrix, ordering, is_symmetric=False) if is_symmetric else None
    found = [Panels(*one, is_backward=True) for one in panels]
    return Triangles(found[-1].transposed(), found[0], schur + np.triu(schur, 1).T if is_symmetric else schur.T)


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
