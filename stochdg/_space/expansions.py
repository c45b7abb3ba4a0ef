"""Wiener processes on a mesh: the map from the Brownian motions B_m to the field W(x)."""

from __future__ import annotations

import abc
import math
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy import optimize, special

from .._base import arguments
from .._noise.spectra import Spectrum
from .._noise.wiener import Brownian, FourierWiener, MaternWiener, QWiener, Wiener
from .algebra import balanced_sum, varies_in_space
from .evaluation.numeric import Sampler
from .evaluation.patches import Patch
from .integration import Integration
from .quadrature import cell_rule
from .user_input import called, expression_of, run_constant

# The highest degree that oscillating modes are treated as having, by dimension.
_HIGHEST_MODE_DEGREE = {1: 40, 2: 16, 3: 8}
_MOST_MODES = 4_000_000


class Expansion(abc.ABC):
    modes: int
    # q(x) = sum_m gamma_m e_m(x)^2, or None if that has no limit.
    variance: Any
    # The polynomial degree that quadrature must allow for W.
    degree: int = 0
    is_tied_to_mesh = False

    @abc.abstractmethod
    def symbol(self) -> tuple[Any, Any]:
        """A new Constant or Function, and the field in terms of it."""

    @abc.abstractmethod
    def values(self, brownian: np.ndarray) -> np.ndarray:
        """From (modes, paths) to the symbol's values, (rows, paths)."""


def expansion_of(wiener: Wiener, integration: Integration) -> Expansion:
    grid = integration.grid
    if isinstance(wiener, Brownian):
        return SymbolicExpansion([ufl.as_ufl(1.0)], integration)
    if isinstance(wiener, QWiener):
        return SymbolicExpansion(_scaled_modes(wiener, integration), integration)
    if isinstance(wiener, FourierWiener):
        return FourierExpansion(wiener.spectrum, wiener.frequencies, grid.upper - grid.lower, integration)
    if isinstance(wiener, MaternWiener):
        return FourierExpansion(wiener.spectrum, *_matern_embedding(wiener, grid.upper - grid.lower), integration)
    return WhiteExpansion(integration)


class SymbolicExpansion(Expansion):
    """The sum over modes, written in UFL."""

    def __init__(self, scaled_modes: list[Any], integration: Integration) -> None:
        self._scaled_modes = scaled_modes
        self.modes = len(scaled_modes)
        self.variance = balanced_sum([mode**2 for mode in scaled_modes])
        if integration.fixed is None and varies_in_space(self.variance):
            self.degree = _resolving_degree(ufl.as_vector(scaled_modes), integration)

    def symbol(self) -> tuple[Any, Any]:
        brownian = run_constant("B", self.modes)
        return brownian, balanced_sum([mode * brownian[m] for m, mode in enumerate(self._scaled_modes)])

    def values(self, brownian: np.ndarray) -> np.ndarray:
        return brownian


def _scaled_modes(wiener: QWiener, integration: Integration) -> list[Any]:
    mesh = integration.grid.mesh
    modes = called("modes", wiener.modes, ufl.SpatialCoordinate(mesh))
    if not arguments.is_sequence(modes) and len(getattr(modes, "ufl_shape", ())) != 1:
        raise TypeError(f"modes must return a list of UFL expressions, not {type(modes).__name__}")
    if len(modes) != len(wiener.eigenvalues):
        raise ValueError(f"QWiener has {len(wiener.eigenvalues)} eigenvalues, but modes returned {len(modes)} modes")
    return [
        math.sqrt(eigenvalue) * expression_of("each of the modes", mode, mesh, shape=())
        for eigenvalue, mode in zip(wiener.eigenvalues, modes, strict=True)
    ]


def _resolving_degree(modes: Any, integration: Integration) -> int:
    """The lowest degree at which aliasing changes the modes' projections by under 1e-4 of their size."""
    grid = integration.grid
    basis = grid.basis(grid.space(integration.degree))
    # An odd multiplier scatters the sample, the same on any partition.
    cells = np.flatnonzero(grid.position[: grid.owned] * 2654435761 % 2**32 < 2**32 * 48 / grid.total)

    def moments(degree: int) -> tuple[np.ndarray, float]:
        rule = cell_rule(grid.cell, integration.degree + degree)
        values = Sampler(grid, modes, rule, cells).values()
        table = basis.table(rule.coordinates)
        return (table / np.sqrt(rule.weights @ table**2)).T * rule.weights @ values, (rule.weights @ values**2).sum()

    highest = _HIGHEST_MODE_DEGREE[grid.dim]
    exact, size = moments(highest + 2)
    for degree in range(2, highest, 2):
        error, scale = grid.reduce(np.array([((moments(degree)[0] - exact) ** 2).sum(), size]))
        if not np.isfinite(scale):
            raise ValueError("the modes of QWiener are not finite everywhere on the mesh")
        if error <= 1e-8 * scale:
            return degree
    return highest


class NodalExpansion(Expansion):
    """A field given by its values at the nodes of a discontinuous space."""

    space: Any

    def symbol(self) -> tuple[Any, Any]:
        function = fd.Function(self.space, name="W")
        return function, function


class FourierExpansion(NodalExpansion):
    """Products of 1, cos and sin on a box, summed one direction at a time.

    On tensor cells the nodes are the quadrature points of a noise that is linear in u, so the
    field is exact there. Elsewhere it is interpolated.
    """

    def __init__(self, spectrum: Spectrum, frequencies: int, lengths: np.ndarray, integration: Integration) -> None:
        grid = self._grid = integration.grid
        self._side = 2 * frequencies + 1
        self.modes = self._side**grid.dim
        if self.modes > _MOST_MODES:
            raise ValueError(
                f"the Wiener process needs {self.modes:.3g} modes, more than the limit of {_MOST_MODES:.3g}. "
                "Use fewer frequencies, or a larger tolerance, length or smoothness."
            )
        periods = (np.arange(self._side) + 1) // 2
        lattice = np.indices((self._side,) * grid.dim).reshape(grid.dim, -1)
        # Shell by shell, so that raising `frequencies` leaves the earlier modes alone.
        order = np.argsort(periods[lattice].max(axis=0), kind="stable")
        self._mode_at = order.argsort()
        wavenumbers = np.linalg.norm(2 * np.pi * periods[lattice].T / lengths, axis=1)
        eigenvalues = arguments.real_array("the spectrum", spectrum(wavenumbers, grid.dim)) * np.ones(self.modes)
        if (eigenvalues < 0).any():
            raise ValueError("the spectrum must be non-negative")
        self._amplitudes = np.sqrt(eigenvalues)[:, None]
        self.variance = ufl.as_ufl(float(eigenvalues.sum() / lengths.prod()))

        ascending = wavenumbers.argsort()
        significant = wavenumbers[
            ascending[np.searchsorted(eigenvalues[ascending].cumsum(), 0.999 * eigenvalues.sum())]
        ]
        width = grid.comm.allreduce(np.ptp(grid.corners, axis=1).max(initial=0), op=max)
        self.degree = min(math.ceil(significant * width / 2) + 2, _HIGHEST_MODE_DEGREE[grid.dim])
        if grid.cell.is_tensor:
            self.space = grid.space(integration.degree_for(2 * integration.degree + self.degree) // 2)
        else:
            self.degree = min(max(self.degree, integration.degree + 1), 6)
            self.space = grid.space(self.degree)
        self._tabulate(periods, lengths)

    def _tabulate(self, periods: np.ndarray, lengths: np.ndarray) -> None:
        grid = self._grid
        basis = grid.basis(self.space)
        positions = np.empty((len(grid.frames) * basis.size, grid.dim))
        positions[grid.nodes(self.space)] = Patch.on_cells(grid, basis.node_points).positions()
        along = list(positions.T)
        self._lattice_point = None
        if grid.lattice:
            cell, node = np.divmod(grid.canonical_numbers(self.space), basis.size)
            line = basis.degree + 1
            places = np.array(np.unravel_index(cell, grid.lattice)) * line + np.unravel_index(node, (line,) * grid.dim)
            distinct = [np.unique(place, return_index=True, return_inverse=True) for place in places]
            along = [coordinates[first] for coordinates, (_, first, _) in zip(along, distinct, strict=True)]
            self._lattice_point = np.ravel_multi_index([inverse for *_, inverse in distinct], [len(a) for a in along])
        is_sine = (np.arange(self._side) % 2 == 0) & (periods > 0)
        self._tables = [
            np.cos(2 * np.pi * periods * (coordinates - lower)[:, None] / length - is_sine * np.pi / 2)
            * np.sqrt(np.where(periods, 2, 1) / length)
            for coordinates, lower, length in zip(along, grid.lower, lengths, strict=True)
        ]

    def values(self, brownian: np.ndarray) -> np.ndarray:
        paths = brownian.shape[1]
        weights = self._amplitudes * brownian[self._mode_at]
        if self._lattice_point is not None:
            done = 1
            for table in self._tables:
                weights = table @ weights.reshape(done, self._side, -1)
                done *= len(table)
            return weights.reshape(-1, paths)[self._lattice_point]
        weights = weights.reshape(self._side, -1)
        field = np.empty((len(self._tables[0]), paths))
        length = max(16, 2**17 // weights.shape[1])
        for first in range(0, len(field), length):
            nodes = slice(first, first + length)
            partial = self._tables[0][nodes] @ weights
            for table in self._tables[1:]:
                partial = (table[nodes, None, :] @ partial.reshape(len(partial), self._side, -1))[:, 0]
            field[nodes] = partial
        return field


def _matern_embedding(wiener: MaternWiener, extent: np.ndarray) -> tuple[int, np.ndarray]:
    """A periodic box around the mesh, and enough of its modes. Each takes half of the tolerance."""
    dim, nu, length = len(extent), wiener.spectrum.smoothness, wiener.spectrum.length

    def log_excess(z: float) -> float:
        correlation = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * math.log(z) + math.log(special.kve(nu, z)) - z
        return correlation - math.log(wiener.tolerance / (2 * 3**dim))

    lengths = extent + optimize.brentq(log_excess, math.sqrt(nu), 100 + 10 * nu) * length / math.sqrt(2 * nu)
    # The spectrum's share beyond a wavenumber is an incomplete beta function.
    cutoff = math.sqrt(2 * nu * (1 / special.betaincinv(nu, dim / 2, wiener.tolerance / 2) - 1)) / length
    return math.ceil(cutoff * lengths.max() / (2 * np.pi)), lengths


class WhiteExpansion(NodalExpansion):
    """The modes are an orthonormal basis of the solution's space, so nodal values have the covariance M^-1."""

    is_tied_to_mesh = True
    variance = None

    def __init__(self, integration: Integration) -> None:
        grid = integration.grid
        self.degree = integration.degree
        self.space = grid.space(self.degree)
        basis = grid.basis(self.space)
        self.modes = grid.total * basis.size
        patch = Patch.on_cells(grid, cell_rule(grid.cell, integration.degree_for(2 * self.degree)))
        table = basis.table(patch.points.coordinates)
        scales, vectors = np.linalg.eigh(table.T * (patch.density * patch.points.weights)[:, None, :] @ table)
        self._root = vectors / np.sqrt(scales)[:, None, :] @ vectors.transpose(0, 2, 1)
        self._modes_of_cells = grid.canonical_numbers(self.space)[grid.nodes(self.space)]
        self._cell_order = grid.nodes(self.space).ravel().argsort()

    def values(self, brownian: np.ndarray) -> np.ndarray:
        return (self._root @ brownian[self._modes_of_cells]).reshape(-1, brownian.shape[1])[self._cell_order]
