"""Linear maps on a block of paths."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..._base import native
from ..._base.native import Call
from ..._compiler import fft
from ..._compiler.block import Block
from ..._compiler.maps import Contraction, LinearMap, Windows
from .matrices import SPARSE, csr_arguments, multiplication


def mapping(block: Block, maps: Sequence[LinearMap], source: np.ndarray, out: np.ndarray) -> list[Call]:
    """The calls that take an aligned array (rows, paths) through the maps, into a vector."""
    if not maps or not isinstance(maps[0], sparse.csr_array):
        maps = [sparse.eye_array(len(source), format="csr"), *maps]
    vectors = [*(block.zeros(one.shape[0]) for one in maps[:-1]), out]
    # The first map also reorders: in the source, a row's groups lie side by side.
    starts, columns, values = csr_arguments(maps[0])
    arguments = block.groups, len(starts) - 1, starts, columns * np.int32(block.groups), values, source, 1, 0.0
    first = native.bind(block.library(SPARSE), "multiply", *arguments, vectors[0], vectors[0], vectors[0].shape[1])
    return [first, *(_call(block, one, x, y) for one, x, y in zip(maps[1:], vectors, vectors[1:], strict=False))]


def _call(block: Block, one: LinearMap, x: np.ndarray, y: np.ndarray) -> Call:
    if not isinstance(one, Contraction | Windows):
        return multiplication(block.library(SPARSE), one, x, y)
    # As many as the registers hold. With one lane, the rows themselves fill a register.
    tile = {1: 8, 8: 6}.get(block.lanes, 3)
    width = one.weights.shape[2] if isinstance(one, Windows) else 1
    library = block.library(fft.FFT, Path(__file__).with_suffix(".c"), TILE=tile, WIDTH=width)
    if isinstance(one, Windows):
        sizes = *one.weights.shape[:2], one.shape[1], one.lattice[-1], math.prod(one.lattice[-2:])
        return native.bind(library, "sum_windows", len(x), *sizes, one.starts, one.weights, x, y)
    if synthesis := _synthesis(block, one):
        return native.bind(library, "synthesise", len(x) * one.before, *synthesis, x, y)
    rows, columns = one.table.shape
    tiles = np.pad(one.table, [(0, -rows % tile), (0, 0)]).reshape(-1, tile, columns).transpose(0, 2, 1).copy()
    return native.bind(library, "contract_axis", len(x) * one.before, rows, columns, one.after, tiles, x, y)


def _synthesis(block: Block, one: Contraction) -> tuple[Any, ...] | None:
    """The arguments for an FFT over the cells, if that is cheaper: the columns must be their Fourier modes."""
    cells, side = one.cells, one.table.shape[1]
    if cells < 2 or side < 2 * (8 + fft.cost(cells)):
        return None
    by_cell = one.table.reshape(cells, -1, side)
    line, padded = by_cell.shape[1], np.pad(by_cell, [(0, 0), (0, by_cell.shape[1] % 2), (0, 0)])
    spectrum = np.fft.ifft(padded[:, ::2] + 1j * padded[:, 1::2], axis=0)[fft.scrambled(cells)].reshape(-1, side)
    places, columns = (some.copy() for some in np.nonzero(abs(spectrum) > 1e-13 * abs(one.table).max()))
    if len(places) > (line + 1) * side:
        return None
    work = native.aligned_zeros(2 * len(spectrum), block.lanes)
    return cells, line, side, one.after, len(places), places, columns, spectrum[places, columns], fft.plan(cells), work
