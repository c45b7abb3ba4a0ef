"""Stationary processes in the Fourier modes of a box."""

from __future__ import annotations

import copy
import functools
import math

import numpy as np
import ufl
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
from ..._random.spectra import GaussianSpectrum, MaternSpectrum, Spectrum
from ..._random.wiener import FourierWiener, MaternWiener
from ..integration import Integration
from .base import HIGHEST_MODE_DEGREE, Expansion, NodalExpansion

_MOST_MODES = 4_000_000
_FEWER_MODES = "Use fewer frequencies, or a larger tolerance, length or smoothness."
# The share by which a process may exceed the variance that its spectrum states.
_VARIANCE_SLACK = 0.1
# With windows this wide on a lattice this much finer than the modes, interpolation errs by about 1e-11 of the field.
_WIDTH, _OVERSAMPLING = 10, 5


class FourierExpansion(NodalExpansion):
    """Products of 1, cos and sin on a box, summed one direction at a time."""

    def __init__(self, spectrum: Spectrum, frequencies: int, lengths: np.ndarray, integration: Integration) -> None:
        grid = self._grid = integration.grid
        self._side = 2 * frequencies + 1
        self.modes = self._side**grid.dim
        if self.modes > _MOST_MODES:
            raise ValueError(
                f"the Wiener process needs {min(self.modes, 1e300):.3g} modes, more than the limit of "
                f"{_MOST_MODES:.3g}. {_FEWER_MODES}"
            )
        periods = self._periods = (np.arange(self._side) + 1) // 2
        lattice = np.indices((self._side,) * grid.dim).reshape(grid.dim, -1)
        # Shell by shell, so that raising `frequencies` leaves the earlier modes alone.
        order = np.argsort(periods[lattice].max(axis=0), kind="stable")
        wavenumbers = np.linalg.norm(2 * np.pi * periods[lattice].T / lengths, axis=1)
        eigenvalues = arguments.real_array("the spectrum", spectrum(wavenumbers, grid.dim)) * np.ones(self.modes)
        require_equal(grid.comm, {"the spectrum": eigenvalues}, functools.partial(np.allclose, rtol=1e-10, atol=1e-290))
        if (eigenvalues < 0).any():
            raise ValueError("the spectrum must be non-negative")
        self.stated = eigenvalues
        self._lengths, self._amplitudes = lengths, selection(order.argsort(), self.modes, np.sqrt(eigenvalues))
        self.variance = ufl.as_ufl(float(eigenvalues.sum() / lengths.prod()))

        ascending = wavenumbers.argsort()
        significant = wavenumbers[
            ascending[np.searchsorted(eigenvalues[ascending].cumsum(), 0.999 * eigenvalues.sum())]
        ]
        width = grid.comm.allreduce(grid.widths.max(initial=0), op=max)
        self._choose_space(min(math.ceil(significant * width / 2) + 2, HIGHEST_MODE_DEGREE[grid.dim]), integration)
        self.maps = self._on_lattice(self.space) if grid.lattice else self._at_scattered_nodes()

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
        what = f"a table of {self._side:,} Fourier modes at {nodes:,} nodes"
        require_room(16 * nodes * self._side, what, _FEWER_MODES, self._grid.comm)
        periods, length = self._periods, self._lengths[axis]
        is_sine = (np.arange(self._side) % 2 == 0) & (periods > 0)
        phases = 2 * np.pi * periods * (coordinates - self._grid.lower[axis])[..., None] / length
        return np.cos(phases - is_sine * np.pi / 2) * np.sqrt(np.where(periods, 2, 1) / length)

    def _on_lattice(self, space: Space, in_each_cell: np.ndarray | None = None) -> list[LinearMap]:
        """`in_each_cell` goes from this expansion's nodes along a line to those of the space."""
        grid, tables, places = self._grid, [], []
        assert grid.lattice is not None
        line = grid.basis(space).degree + 1
        within = np.indices((line,) * grid.dim).reshape(grid.dim, -1)
        for axis, along in enumerate(np.unravel_index(grid.position, grid.lattice)):
            _, cells, inverse = np.unique(along, return_index=True, return_inverse=True)
            ends = grid.corners[cells, :, axis]
            table = self._table(axis, ends.min(axis=1)[:, None] + np.outer(np.ptp(ends, axis=1), self._line_nodes))
            tables.append((table if in_each_cell is None else in_each_cell @ table).reshape(-1, self._side))
            places.append(inverse[:, None] * line + within[axis])
        shape, points = [len(table) for table in tables], np.empty(places[0].size, dtype=int)
        points[grid.nodes(space)] = np.ravel_multi_index(places, shape)
        reordering = [] if (np.diff(points) == 1).all() else [selection(points, math.prod(shape))]
        return [self._amplitudes, *along_axes(tables, line), *reordering]

    @property
    def _line_nodes(self) -> np.ndarray:
        return self._grid.basis(self.space).line_nodes

    def _at_scattered_nodes(self) -> list[LinearMap]:
        """Many modes are summed on a fine lattice and interpolated, as in a non-uniform FFT."""
        grid, basis = self._grid, self._grid.basis(self.space)
        positions = np.empty((len(grid.frames) * basis.size, grid.dim))
        positions[grid.nodes(self.space)] = Patch.on_cells(grid, basis.node_points).positions()
        if grid.dim == 1:
            return [self._amplitudes, Contraction(self._table(0, positions[:, 0]))]
        if self._side <= _WIDTH + 1:
            weights = np.stack([self._table(axis, along) for axis, along in enumerate(positions.T)], axis=1)
            return [self._amplitudes, Windows((self._side,) * grid.dim, np.zeros(len(weights), dtype=int), weights)]
        spacings = self._lengths / (_OVERSAMPLING * self._side)
        places = (positions - grid.lower) / spacings
        starts = np.ceil(places - _WIDTH / 2).astype(int)
        # Kaiser and Bessel's window, and its Fourier transform at each mode.
        beta, offsets = np.pi * _WIDTH * (1 - 0.5 / _OVERSAMPLING), (places - starts)[:, :, None] - np.arange(_WIDTH)
        weights = special.i0(beta * np.sqrt((1 - (2 * offsets / _WIDTH) ** 2).clip(0)))
        root = np.sqrt(beta**2 - (np.pi * _WIDTH * self._periods / (_OVERSAMPLING * self._side)) ** 2)
        first, last = starts.min(axis=0), starts.max(axis=0) + _WIDTH
        tables = [
            self._table(axis, grid.lower[axis] + spacings[axis] * np.arange(first[axis], last[axis]))
            * (root / (_WIDTH * np.sinh(root)))
            for axis in range(grid.dim)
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
            f"{found}: the process is periodic on the mesh's bounding box, and at length={spectrum.length:g} its "
            "periodic images add up. Take a shorter length, or sd.MaternWiener on a mesh that is not periodic.",
            RuntimeWarning,
        )


def matern_embedding(wiener: MaternWiener, extent: np.ndarray) -> tuple[int, np.ndarray]:
    """A periodic box around the mesh, and enough of its modes. Each takes half of the tolerance."""
    dim, nu, length = len(extent), wiener.spectrum.smoothness, wiener.spectrum.length

    def log_excess(z: float) -> float:
        correlation = (1 - nu) * math.log(2) - math.lgamma(nu) + nu * math.log(z) + math.log(special.kve(nu, z)) - z
        return correlation - math.log(wiener.tolerance / (2 * 3**dim))

    lengths = extent + optimize.brentq(log_excess, math.sqrt(nu), 100 + 10 * nu) * length / math.sqrt(2 * nu)
    # The spectrum's share beyond a wavenumber is an incomplete beta function.
    cutoff = math.sqrt(2 * nu * (1 / special.betaincinv(nu, dim / 2, wiener.tolerance / 2) - 1)) / length
    return math.ceil(cutoff * lengths.max() / (2 * np.pi)), lengths
