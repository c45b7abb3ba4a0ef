"""Random fields on a mesh."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._compiler.maps import selection
from .._model.state import RandomField
from .._random import brownian
from .._random.wiener import Wiener
from .expansions.base import NodalExpansion
from .expansions.choice import expansion_of
from .integration import Integration


class Draw:
    """A `RandomField` on a mesh. `ordinal` keeps the fields of one equation independent."""

    def __init__(self, field: RandomField, ordinal: int, integration: Integration) -> None:
        self.field, self.label = field, f"field {ordinal}, seed {field.seed}"
        self._is_uniform = field.distribution == "uniform"
        self.expansion = (
            expansion_of(field.distribution, integration)
            if isinstance(field.distribution, Wiener)
            else _IndependentCells(integration)
        )
        self.symbol, self.expression = self.expansion.symbol()

    def numbers(self, seed: int, paths: np.ndarray) -> np.ndarray:
        """For each mode and path."""
        streams = brownian.make_streams(f"{self.label}, run {seed}", self.expansion.on_rank, paths)
        normal = brownian.sample(streams, np.ones(1))[0]
        return 2 * special.ndtr(normal) - 1 if self._is_uniform else normal

    def values(self, seed: int, paths: np.ndarray) -> np.ndarray:
        return self.expansion.values(self.numbers(seed, paths))


class _IndependentCells(NodalExpansion):
    is_tied_to_mesh = True

    def __init__(self, integration: Integration) -> None:
        grid = integration.grid
        self.space, self.modes = grid.space(0), grid.total
        self.maps = [selection(self._drawing(grid.canonical_numbers(self.space), grid), self.on_rank.drawn)]
