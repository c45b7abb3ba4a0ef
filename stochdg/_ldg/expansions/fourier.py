"""Stationary processes in the Fourier modes of a box."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Sequence

import numpy as np
import ufl
from mpi4py import MPI
from scipy import optimize, special

from ..._base import arguments
from ..._base.agreement import require_equal
from ..._base.errors import warn
from ..._base.memory import require_room
from ..._base.types import Space
from ..._compiler.maps import Contraction, LinearMap, Windows, along_axes, selection
from ..._mesh.cells import reference_cell
from ..._mesh.patches import Patch
from ..._mesh.quadrature import cell_rule
from ..._random.brownian import Modes
from ..._random.spectra import GaussianSpectrum, MaternSpectrum, Spectrum, density, is_isotropic, lengths_along
from ..._random.wiener import FourierWiener, MaternWiener
from ..integration import Integration
from .base import HIGHEST_MODE_DEGREE, Expansion, NodalExpansion
from .synthesis import SHORTEST_SIDE, Synthesis, Window

_MOST_MODES = 4_000_000
_FEWER_MODES = "Use fewer frequencies, or a larger tolerance, length or smoothness."
# The share by which a process may exceed the variance that its spectrum states.
_VARIANCE_SLACK = 0.1
_WINDOW = Window(10, 5)
_FEWEST_FOR_FFT = 30_000


class FourierExpansion(NodalExpansion):
    """Products of 1, cos and sin on a box, summed one direction at a time."""

    def __init__(
        self, spectrum: Spectrum, frequencies: Sequence[int], lengths: np.ndarray, integration: Integration
    ) -> None:
        grid = self._grid = integration.grid
        self._sides, self._lengths = tuple(2 * most + 1 for most in frequencies), lengths
        self.modes = math.prod(self._sides)
        if self.modes > _MOST_MODES:
            raise ValueError(
                f"the Wiener process needs {min(self.modes, 1e300):.3g} modes, more than the limit of "
                f"{_MOST_MODES:.3g}. {_FEWER_MODES}"
            )
        periods = (np.indices(self._sides).reshape(grid.dim, -1) + 1) // 2
        # Shell by shell, so that raising `frequencies` leaves the earlier modes alone.
        order = np.argsort(periods.max(axis=0), kind="stable")
        vectors = 2 * np.pi * periods.T / lengths
        eigenvalues = arguments.real_array("the spectrum", density(spectrum, vectors)) * np.ones(self.modes)
        require_equal(grid.comm, {"the spectrum": eigenvalues}, functools.partial(np.allclose, rtol=1e-10, atol=1e-290))
        if (eigenvalues < 0).any():
            raise ValueError("the spectrum must be non-negative")
        self.stated, self.eigenvalues = eigenvalues, eigenvalues[order]
        self._amplitudes = selection(order.argsort(), self.modes, np.sqrt(eigenvalues))
        self.variance = ufl.as_ufl(float(eigenvalues.sum() / lengths.prod()))

        widths = grid.reduce(grid.widths.max(axis=0, initial=0), MPI.MAX)
        phases = np.linalg.norm(vectors * (widths.max() if is_isotropic(spectrum) else widths), axis=1)
        ascending = phases.argsort()
        significant = phases[ascending[np.searchsorted(eigenvalues[ascending].cumsum(), 0.999 * eigenvalues.sum())]]
        self._choose_space(min(math.ceil(significant / 2) + 2, HIGHEST_MODE_DEGREE[grid.dim]), integration)
        self.maps = self._on_lattice(self.space) if grid.lattice else self._at_scattered_nodes()

    def synthesis(self) -> Synthesis | None:
        grid = self._grid
        if grid.dim == 1 or self.modes < _FEWEST_FOR_FFT or min(self._sides) < SHORTEST_SIDE:
            return None
        modes = Modes(self.modes, self._amplitudes.indices)
        amplitudes = self._amplitudes.data.reshape(self._sides) / math.sqrt(self._lengths.prod())
        if not grid.lattice:
            return Synthesis.at_points(modes, amplitudes, (self._positions() - grid.lower) / self._lengths)
        lines, points = self._lines(self.space)
        shares = [(one.ravel() - a) / length for one, a, length in zip(lines, grid.lower, self._lengths, strict=True)]
        return Synthesis.on_lines(modes, amplitudes, shares, points)

    def projected(self, space: Space, rule: int) -> Expansion | None:
        grid, projection = self._grid, copy.copy(self)
        own, target = grid.basis(self.space), grid.basis(space)
        if not grid.lattice or own.size <= target.size:
            return None
        given, exact = (cell_rule(reference_cell("interval"), degree) for degree in (rule, 2 * target.degree))
        mass, load = (
            target.line_table(points.coordinates[:, 0]).T * points.weights @ basis.line_table(points.coordinates[:, 0])
            for points, basis in [(exact, target), (given, own)]
        )
        projection.space, projection.maps = space, self._on_lattice(space, np.linalg.solve(mass, load))
        return projection

    def _table(self, axis: int, coordinates: np.ndarray) -> np.ndarray:
        """The modes of one direction, in a further axis."""
        nodes = self._grid.comm.allreduce(coordinates.size, op=max)
        side, length = self._sides[axis], self._lengths[axis]
        require_room(
            16 * nodes * side, f"a table of {side:,} Fourier modes at {nodes:,} nodes", _FEWER_MODES, self._grid.comm
        )
        periods = (np.arange(side) + 1) // 2
        is_sine = (np.arange(side) % 2 == 0) & (periods > 0)
        phases = 2 * np.pi * periods * (coordinates - self._grid.lower[axis])[..., None] / length
        return np.cos(phases - is_sine * np.pi / 2) * np.sqrt(np.where(periods, 2, 1) / length)

    def _lines(self, space: Space) -> tuple[list[np.ndarray], np.ndarray]:
        """Along each axis, this expansion's nodes as (cells, nodes). And the space's nodes as points of a lattice."""
        grid, lines, places = self._grid, [], []
        assert grid.lattice is not None
        line, own = grid.basis(space).degree + 1, grid.basis(self.space).line_nodes
        within = np.indices((line,) * grid.dim).reshape(grid.dim, -1)
        for axis, along in enumerate(np.unravel_index(grid.position, grid.lattice)):
            _, cells, inverse = np.unique(along, return_index=True, return_inverse=True)
            ends = grid.corners[cells, :, axis]
            lines.append(ends.min(axis=1)[:, None] + np.outer(np.ptp(ends, axis=1), own))
            places.append(inverse[:, None] * line + within[axis])
        points = np.empty(places[0].size, dtype=int)
        points[grid.nodes(space)] = np.ravel_multi_index(places, [len(one) * line for one in lines])
        return lines, points

    def _on_lattice(self, space: Space, in_each_cell: np.ndarray | None = None) -> list[LinearMap]:
        """`in_each_cell` goes from this expansion's nodes along a line to those of the space."""
        (lines, points), tables = self._lines(space), []
        for axis, nodes in enumerate(lines):
            table = self._table(axis, nodes)
            tables.append((table if in_each_cell is None else in_each_cell @ table).reshape(-1, self._sides[axis]))
        reordering = [] if (np.diff(points) == 1).all() else [selection(points, math.prod(map(len, tables)))]
        return [self._amplitudes, *along_axes(tables, self._grid.basis(space).degree + 1), *reordering]

    def _positions(self) -> np.ndarray:
        grid, basis = self._grid, self._grid.basis(self.space)
        positions = np.empty((len(grid.frames) * basis.size, grid.dim))
        positions[grid.nodes(self.space)] = Patch.on_cells(grid, basis.node_points).positions()
        return positions

    def _at_scattered_nodes(self) -> list[LinearMap]:
        """Many modes are summed on a fine lattice and interpolated, as in a non-uniform FFT."""
        grid, positions, sides = self._grid, self._positions(), np.array(self._sides)
        if grid.dim == 1:
            return [self._amplitudes, Contraction(self._table(0, positions[:, 0]))]
        if sides.min() == sides.max() <= _WINDOW.width + 1:
            weights = np.stack([self._table(axis, along) for axis, along in enumerate(positions.T)], axis=1)
            return [self._amplitudes, Windows(self._sides, np.zeros(len(weights), dtype=int), weights)]
        spacings = self._lengths / (_WINDOW.oversampling * sides)
        starts, weights = _WINDOW.around((positions - grid.lower) / spacings)
        first, last = starts.min(axis=0), starts.max(axis=0) + _WINDOW.width
        tables = [
            self._table(axis, grid.lower[axis] + spacings[axis] * np.arange(first[axis], last[axis]))
            / _WINDOW.transform((np.arange(side) + 1) // 2 / (_WINDOW.oversampling * side))
            for axis, side in enumerate(self._sides)
        ]
        shape = tuple(len(table) for table in tables)
        windows = Windows(shape, np.ravel_multi_index(tuple((starts - first).T), shape), weights)
        return [self._amplitudes, *along_axes(tables), windows]


def warn_of_another_variance(wiener: FourierWiener, variance: float) -> None:
    spectrum = wiener.spectrum
    if not isinstance(spectrum, GaussianSpectrum | MaternSpectrum):
        return
    found = f"FourierWiener has the variance {variance:.3g} here, but its spectrum states {spectrum.variance:.3g}"
    if variance > (1 + _VARIANCE_SLACK) * spectrum.variance:
        warn(
            f"{found}: the process is periodic on the mesh's bounding box, and at length={spectrum.length} its "
            "periodic images add up. Take a shorter length, or sd.MaternWiener on a mesh that is not periodic.",
            RuntimeWarning,
        )


def matern_embedding(wiener: MaternWiener, extent: np.ndarray) -> tuple[list[int], np.ndarray]:
    """A periodic box around the mesh, and enough of its modes. Each takes half of the tolerance."""
    dim, nu = len(extent), wiener.spectrum.smoothness
    length = lengths_along(wiener.spectrum.length, dim)

    def log_excess(z: float) -> float:
        correlation = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * math.log(z) + math.log(special.kve(nu, z)) - z
        return correlation - math.log(wiener.tolerance / (2 * 3**dim))

    lengths = extent + optimize.brentq(log_excess, math.sqrt(nu), 100 + 10 * nu) * length / math.sqrt(2 * nu)
    # The spectrum's share beyond a wavenumber is an incomplete beta function.
    cutoff = math.sqrt(2 * nu * (1 / special.betaincinv(nu, dim / 2, wiener.tolerance / 2) - 1)) / length
    periods = cutoff * (lengths.max() if is_isotropic(wiener.spectrum) else lengths) / (2 * np.pi)
    return list(map(math.ceil, periods)), lengths
