"""Many matrices of up to three rows, or many short rows. LAPACK and NumPy's reductions take them one at a time."""

from __future__ import annotations

import functools

import numpy as np


def _cofactor(matrices: np.ndarray, i: int, j: int) -> np.ndarray:
    def entry(down: int, right: int) -> np.ndarray:
        return matrices[..., (i + down) % size, (j + right) % size]

    if (size := matrices.shape[-1]) == 3:
        return entry(1, 1) * entry(2, 2) - entry(1, 2) * entry(2, 1)
    return (-1) ** (i + j) * entry(1, 1) if size == 2 else np.ones(matrices.shape[:-2])


def determinant(matrices: np.ndarray) -> np.ndarray:
    return functools.reduce(
        np.add, (matrices[..., 0, j] * _cofactor(matrices, 0, j) for j in range(matrices.shape[-1]))
    )


def inverse(matrices: np.ndarray) -> np.ndarray:
    found, volumes = np.empty(matrices.shape), determinant(matrices)
    for i, j in np.ndindex(matrices.shape[-2:]):
        found[..., j, i] = _cofactor(matrices, i, j) / volumes
    return found


def reduced(operation: np.ufunc, values: np.ndarray) -> np.ndarray:
    """Over the second axis."""
    return functools.reduce(operation, values.swapaxes(0, 1))
