"""The FFT solver, for operators that are the same in every cell of a periodic lattice."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ...._base import native
from ...._base.alltoall import share_of, sharers
from ...._base.native import Call
from ...._base.parallel import shared_errors
from ...._base.routes import Route
from ...._compiler import fft
from ...._compiler.block import Block
from ...._compiler.fft import FFT
from ...._mesh.quadrature import cell_rule
from ..condensation import Condensed
from ..matrices import is_symmetric
from ..rows import Rows
from .probing import on_columns
from .stencils import Stencil, cell_rows

_SOURCE = Path(__file__).with_suffix(".c")
_VALUES_AT_A_TIME = 2**19
# As in circulant.c.
INDEFINITE, INACCURATE = 1, 2


def transform_cost(rows: Rows) -> float:
    """Per row, in units of one entry of a sparse product."""
    assert rows.grid.lattice is not None
    return 10 + sum(map(fft.cost, rows.grid.lattice)) + 1.5 * rows.in_a_cell


def _inverse_at_mean_zero(block: np.ndarray, rows: Rows, floating: Collection[int]) -> np.ndarray:
    """With a Lagrange multiplier for the mean of each floating component."""
    basis, size = rows.grid.basis(rows.space), len(block)
    rule = cell_rule(rows.grid.cell, basis.degree)
    means = np.kron(rule.weights @ basis.table(rule.coordinates), np.eye(rows.components)[list(floating)])
    means *= abs(block).max() or 1.0
    return np.linalg.inv(np.block([[block, means.T], [means, np.zeros((len(means),) * 2)]]))[:size, :size]


class Circulant:
    """On a split mesh, each rank transforms a slab of the first axis along the others, and then a share of their
    frequencies along the first. Collective."""

    name = "fft"

    def __init__(self, stencil: Stencil, rows: Rows, block: Block, floating: Collection[int] = ()) -> None:
        assert rows.grid.lattice is not None
        lattice, size, comm = rows.grid.lattice, rows.in_a_cell, rows.comm
        self._rows, self._block, self._lengths = rows, block, (lattice[0], math.prod(lattice[1:-1]), lattice[-1])
        # The kernel's transforms scale by the number of cells, and its real ones by two.
        self._scale = 1 / (2 * math.prod(lattice))
        # How many lines, and then frequencies, of one path share the lanes.
        self._together = Block(1, block.across.lanes if block.width == 1 else 1)
        self._half = lattice[-1] // 2 // self._together.lanes + 1
        self._plane = self._lengths[1] * self._half
        self._slab, self._columns = range(lattice[0])[share_of(lattice[0], comm)], share_of(self._plane, comm)
        with shared_errors(comm):
            self._inverse = self._inverse_symbol(stencil, floating)
        self._order, self._to_slab = self._find_cells()
        self._spectrum = self._complex_cells((len(self._slab) * self._lengths[1] + 3) * self._half)
        self._line = self._complex_cells(lattice[-1])
        self._macros = {"ACROSS": int(self._together.lanes > 1), "BLOCK": size, "FIELDS": rows.components}
        self._library = block.across.library(FFT, _SOURCE, **self._macros)
        self.size = comm.allreduce(self._inverse.size + self._spectrum.size * (1 + rows.is_split), op=MPI.MAX)

    def _complex_cells(self, count: int) -> np.ndarray:
        return native.aligned_zeros(1, count, 2 * self._rows.in_a_cell * self._block.across.lanes)

    def _frequencies(self) -> np.ndarray:
        """This rank's, as (its columns, first axis, lanes, dim)."""
        lanes, (first, middle, last) = self._together.lanes, self._lengths
        places, halves = np.divmod(np.arange(self._plane)[self._columns, None, None], self._half)
        along_last = np.minimum(halves * lanes + np.arange(lanes), last // 2)
        axes = fft.scrambled(first)[:, None], fft.scrambled(middle)[places], along_last
        return np.stack(np.broadcast_arrays(*axes[:: 4 - self._rows.grid.dim]), axis=-1)

    def _inverse_symbol(self, stencil: Stencil, floating: Collection[int]) -> np.ndarray:
        frequencies, size, lanes = self._frequencies(), self._rows.in_a_cell, self._together.lanes
        frequencies = frequencies.reshape(-1, lanes, frequencies.shape[-1])
        inverse, blocks = (
            native.aligned_zeros(len(frequencies), size, size, 2, lanes),
            stencil.blocks.reshape(-1, size**2),
        )
        at_origin = _inverse_at_mean_zero(stencil.blocks.sum(axis=0), self._rows, floating)
        count = _VALUES_AT_A_TIME // (size**2 * lanes) + 1
        for part in (slice(first, first + count) for first in range(0, len(inverse), count)):
            angles, is_origin = (
                frequencies[part] @ (2 * np.pi * stencil.offsets / self._rows.grid.lattice).T,
                ~frequencies[part].any(axis=2),
            )
            angles = angles.reshape(-1, len(blocks))
            symbol = (np.cos(angles) @ blocks + 1j * (np.sin(angles) @ blocks)).reshape(-1, lanes, size, size)
            symbol[is_origin] = np.eye(size)
            found = np.linalg.inv(symbol)
            found[is_origin] = at_origin
            inverse[part] = np.moveaxis(np.stack([found.real, found.imag], axis=-1), 1, -1) * self._scale
        return inverse

    def _find_cells(self) -> tuple[np.ndarray, Route | None]:
        """The rows of the slab as the kernel lists them; and the way there, unless a vector holds them as they are."""
        rows, (first, middle, last), route = self._rows, self._lengths, None
        positions, listed, size = rows.grid.position[: rows.grid.owned], cell_rows(rows), rows.in_a_cell
        owners = sharers(positions // (middle * last), first, rows.comm)
        is_in_place = (owners == rows.comm.rank).all() and (self._together.lanes == 1 or (np.diff(listed) == 1).all())
        if rows.comm.allreduce(bool(is_in_place), op=MPI.LAND):
            order = listed[positions.argsort()]
        else:
            places = (positions - first * owners // rows.comm.size * middle * last)[:, None] * size + np.arange(size)
            route = Route(rows.comm, owners.repeat(size), places.ravel(), listed.ravel()).reversed()
            order = np.arange(len(self._slab) * middle * last * size)
        order = order.astype(np.int32).reshape(-1, last, size)
        return self._together.interleaved(order[..., 0]) if self._together.lanes > 1 else order, route

    def bind(self, b: np.ndarray, x: np.ndarray) -> Call:
        if self._to_slab is None:
            return self._on_slab(b, x)
        slab = self._block.zeros(len(self._slab) * math.prod(self._lengths[1:]) * self._rows.in_a_cell)
        there, back = self._to_slab.bind(b, slab), self._to_slab.reversed().bind(slab, x)
        return native.InTurn(there, self._on_slab(slab, slab), back)

    def _on_slab(self, b: np.ndarray, x: np.ndarray) -> Call:
        def call(name: str, *arguments: Any) -> Call:
            return native.bind(self._library, name, *map(fft.plan, self._lengths), self._line, *arguments)

        comm, first, spectrum = self._rows.comm, self._lengths[0], self._spectrum
        if comm.size == 1:
            return call("solve", len(x), self._order, self._inverse, spectrum, b, x)
        own, planes = np.arange(self._plane)[self._columns], np.arange(first)[:, None]
        owners, columns = sharers(planes, first, comm), self._complex_cells(first * len(own))
        sources = (planes - first * owners // comm.size) * self._plane + own
        across = Route(comm, owners.repeat(len(own)), sources.ravel(), np.arange(sources.size))
        middle = native.InTurn(
            across.bind(spectrum, columns),
            call("solve_columns", len(own), self._inverse, columns),
            across.reversed().bind(columns, spectrum),
        )
        slab = len(self._slab), self._order, spectrum
        steps = [
            (call("forward", *slab, b[group]), middle, call("backward", *slab, x[group])) for group in range(len(x))
        ]
        return native.InTurn(*(one for some in steps for one in some))


class InvertedCirculant(Circulant):
    """On a whole mesh, with a symbol that C inverts as often as is needed."""

    name = "renewed fft"

    def __init__(self, rows: Rows, block: Block, *, of_each_path: bool = False) -> None:
        identity = Stencil(np.zeros((1, rows.grid.dim), dtype=int), np.eye(rows.in_a_cell)[None], is_uniform=True)
        super().__init__(identity, rows, block)
        if of_each_path:
            self._inverse = block.zeros(self._inverse.size)
            self._library, self.size = block.library(FFT, _SOURCE, **self._macros, OWN=1), self._inverse.size

    def _angles(self, offsets: np.ndarray) -> np.ndarray:
        """An array (offsets, frequencies)."""
        grid = self._rows.grid
        return 2 * np.pi * (offsets / grid.lattice) @ self._frequencies().reshape(-1, grid.dim).T

    def _inverting(
        self, offsets: np.ndarray, mass: np.ndarray, places: np.ndarray, stiffness: np.ndarray, step: np.ndarray
    ) -> Callable[[], int]:
        """For the blocks mass - step stiffness[places], which all paths share. The call gives its faults."""
        angles, lanes = self._angles(offsets), self._together.lanes
        count = angles.shape[1]
        by_frequency = Block(count // lanes, lanes) if lanes > 1 else Block.holding(count)
        angles = np.pad(angles, [(0, 0), (0, by_frequency.width - count)], mode="edge")
        phases = by_frequency.zeros(2 * len(offsets))
        by_frequency.write(np.cos(angles), phases[:, ::2])
        by_frequency.write(np.sin(angles), phases[:, 1::2])
        work = native.aligned_zeros(4 * self._rows.in_a_cell**2, by_frequency.lanes)
        given = count, len(offsets), phases, mass, places, stiffness, step, self._scale, work, self._inverse
        return native.bind(by_frequency.library(FFT, _SOURCE, **self._macros), "invert_symbol", *given)


class RenewedCirculant(InvertedCirculant):
    """For an operator that is the same in every cell, but changes with the time or, unless it `is_shared`, the path.

    `made_up` is its pattern.
    """

    is_complete, plans = True, 0

    def __init__(
        self, operator: Condensed, mass: sparse.csr_array, made_up: sparse.csr_array, *, is_shared: bool
    ) -> None:
        self._is_symmetric, self._step = is_symmetric(made_up), np.zeros(1)
        rows, block = operator.rows, operator.context.block
        lattice, of_cells = rows.grid.lattice, cell_rows(rows)[rows.grid.position.argsort()]
        assert lattice is not None
        super().__init__(rows, block, of_each_path=not is_shared)
        size, self.cost = rows.in_a_cell, 0.8
        units = np.zeros((rows.local, size))
        units[of_cells[0], np.arange(size)] = 1
        cell_of_row = of_cells.ravel().argsort() // size
        near = np.unique(cell_of_row[(abs(made_up) + abs(mass))[:, of_cells[0]].tocoo().row])
        offsets, reached = -np.transpose(np.unravel_index(near, lattice)) % lattice, of_cells[near]
        if is_shared:
            self._probe: Call = (operator := on_columns(operator, units))
            group, lane = np.divmod(np.arange(size), operator.out.shape[2])
            places = np.ravel_multi_index((group, reached[:, :, None], lane), operator.out.shape)
            self._invert = self._inverting(offsets, (mass @ units)[reached], places, operator.out, self._step)
            self.renewal_cost = (len(operator.out) + size**2 / 100) / block.groups
            return
        stiffness = native.aligned_zeros(block.groups, reached.size, size, block.lanes)

        def probe() -> None:
            for column, unit in enumerate(units.T):
                operator.unknown[...] = unit[:, None]
                stiffness[:, :, column] = operator()[:, reached.ravel()]

        phases = np.ascontiguousarray(np.exp(1j * self._angles(offsets).T))
        work = native.aligned_zeros(4 * size**2, block.lanes)
        given = (mass @ units)[reached], stiffness, self._step, self._scale, work, self._inverse
        self._invert = native.bind(self._library, "invert_own_symbols", block.groups, *phases.shape, phases, *given)
        self.name, self._probe, self.renewal_cost = "fft in the lanes", probe, size + size**2 / 10

    def renew(self, step: float) -> bool:
        self._step[0] = step
        self._probe()
        return not self._invert() & INDEFINITE and self._is_symmetric
