"""The polynomials through the nodes of elements of first and second order."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from ..cells import ReferenceCell

# A file's corners in lexicographic order.
CORNERS = {
    "point": [0],
    "line": [0, 1],
    "triangle": [0, 1, 2],
    "quadrilateral": [0, 3, 1, 2],
    "tetrahedron": [0, 1, 2, 3],
    "hexahedron": [0, 4, 3, 7, 1, 5, 2, 6],
}
# For each number of nodes of a second-order element, how many of them count. The others only add bubbles.
SECOND_ORDER = {
    "line": {3: 3},
    "triangle": {6: 6, 7: 6},
    "quadrilateral": {8: 8, 9: 9},
    "tetrahedron": {10: 10, 11: 10, 14: 10, 15: 10},
    "hexahedron": {20: 20, 27: 27},
}


def node_positions(shape: str, cell: ReferenceCell, middles: str, count: int) -> np.ndarray:
    """Of the first nodes of a file's element, in the reference cell."""
    corners = cell.vertices[np.argsort(CORNERS[shape])]
    return np.array([*corners, *(corners[list(map(int, among))].mean(axis=0) for among in middles.split())])[:count]


def weights(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From values at an element's nodes to those at points, as (..., nodes). It is exact at binary fractions."""
    powers = _powers(nodes.shape[1], len(nodes))

    def monomials(x: np.ndarray) -> np.ndarray:
        by_power = np.stack([np.ones_like(x), x, x * x], axis=-1)
        return functools.reduce(np.multiply, (by_power[..., axis, some] for axis, some in enumerate(powers.T)))

    return monomials(points) @ np.rint(np.linalg.inv(monomials(nodes)))


@functools.cache
def _powers(dim: int, count: int) -> np.ndarray:
    """Of the space with this many monomials: linear, multilinear, quadratic, serendipity or multiquadratic."""
    powers = np.array(list(itertools.product(range(3), repeat=dim)))
    total, largest = powers.sum(axis=1), powers.max(axis=1)
    spaces = total <= 1, largest <= 1, total <= 2, (powers == 2).sum(axis=1) <= 1, largest <= 2
    return next(powers[is_held] for is_held in spaces if is_held.sum() == count)
