"""Random fields on a mesh."""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

from .._compiler.maps import selection
from .._model.state import RandomField
from .._random.brownian import FirstNormals
from .._random.sampling import Seed
from .._random.wiener import Wiener
from .expansions.base import NodalExpansion
from .expansions.choice import expansion_of
from .expansions.modes import SymbolicExpansion, TabulatedExpansion
from .integration import Integration
from .kriging import Kriging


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
        self._synthesis = self.expansion.synthesis()
        self.kriging: Kriging | None = None
        if field.given is not None:
            if isinstance(self.expansion, SymbolicExpansion):
                self.expansion = TabulatedExpansion(self.expansion, integration)
            self.kriging = Kriging(self.expansion, integration.grid, *field.given)
        self.symbol, self.expression = self.expansion.symbol()
        self._modes = self._synthesis.modes if self._synthesis else self.expansion.on_rank
        self._normals = functools.lru_cache(1)(lambda seed: FirstNormals(f"{self.label}, run {seed}", self._modes))
        # The dear fields that were made for initial values, until the engine has taken them too.
        self._kept: dict[tuple[Seed, int], np.ndarray] = {}

    def numbers(self, seed: Seed, paths: np.ndarray) -> np.ndarray:
        """For each mode and path."""
        normal = seed.sampling.normals(self._normals(seed.number), self.label, self._modes, seed.number, paths)
        return 2 * special.ndtr(normal) - 1 if self._is_uniform else normal

    def values(self, seed: Seed, path: int) -> np.ndarray:
        """Those of the symbol. Collective."""
        if (values := self._kept.get((seed, path))) is None:
            numbers = self.numbers(seed, np.array([path]))
            values = self._synthesis(numbers[:, 0])[:, None] if self._synthesis else self.expansion.values(numbers)
            values = self.kriging(values) if self.kriging else values
        if self._synthesis:
            self._kept[seed, path] = values
        return values

    def values_of_block(self, seed: Seed, paths: np.ndarray) -> np.ndarray:
        """Where it `is_made_singly`."""
        values = np.array([self.values(seed, path)[:, 0] for path in paths.tolist()]).T
        self._kept.clear()
        return values

    @property
    def is_made_singly(self) -> bool:
        """Otherwise an engine takes a block's `numbers` through the expansion, and then through any `kriging`."""
        return self._synthesis is not None


class _IndependentCells(NodalExpansion):
    is_tied_to_mesh = True

    def __init__(self, integration: Integration) -> None:
        grid = integration.grid
        self.space, self.modes = grid.space(0), grid.total
        self.maps = [selection(self._drawing(grid.canonical_numbers(self.space), grid), self.on_rank.drawn)]
