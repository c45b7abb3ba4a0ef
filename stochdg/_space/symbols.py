"""The Functions and Constants that stand for a run's changing values in its forms."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import firedrake as fd
import numpy as np
import ufl
from scipy import special

from .._equation.state import RandomField, State
from .._noise import brownian
from .._noise.wiener import Brownian, Wiener
from . import internals
from .evaluation.graph import Varies
from .expansions.base import Expansion, NodalExpansion
from .expansions.choice import expansion_of
from .integration import Integration
from .tags import indicator, with_markers
from .user_input import called, form_of, run_constant

Quantity = Literal["increment", "value", "integral"]


@dataclass(frozen=True)
class Channel:
    """A symbol that is fed from some rows of the Brownian motions."""

    symbol: Any
    expansion: Expansion
    rows: slice


class Symbols:
    def __init__(self, integration: Integration, wieners: Sequence[Wiener]) -> None:
        grid = integration.grid
        self._integration = integration
        self.varying: dict[Any, Varies] = {}
        self.t, self.k = self.scalar("t"), self.scalar("k")
        self.u = self.field(grid.space(integration.degree), "u")
        self.v = self.field(grid.space(integration.degree, (grid.dim,)), "v")
        self.state = State(ufl.SpatialCoordinate(grid.mesh), self.t, self.u, self.v, ufl.FacetNormal(grid.mesh), self)
        # An equation without noise may still depend on a Brownian motion, through s.W.
        self.expansions = [expansion_of(wiener, integration) for wiener in wieners or [Brownian()]]
        self.channels: dict[Quantity, list[Channel]] = {}
        self.all_draws: list[Draw] = []
        self._processes: dict[Quantity, list[Any]] = {}
        self._random_fields: dict[RandomField, Any] = {}
        self._indicators: dict[str, Any] = {}

    def form(self, name: str, function: Callable[..., Any], *further: Any) -> Any:
        """The user's `function(s, *further)` as a checked form. The first further argument is the test function."""
        grid = self._integration.grid
        return with_markers(
            name, form_of(name, called(name, function, self.state, *further), grid.mesh, *further[:1]), grid
        )

    def inside(self, tag: Any) -> Any:
        if repr(tag) not in self._indicators:
            self._indicators[repr(tag)] = indicator(self._integration.grid, tag)
        return self._indicators[repr(tag)]

    def scalar(self, name: str) -> Any:
        """A new number that all paths of a block share."""
        constant = run_constant(name)
        self.varying[constant] = Varies.WITH_TIME
        return constant

    def field(self, space: Any, name: str) -> Any:
        """A new Function of which each path has its own."""
        return self.per_path(fd.Function(space, name=name))

    def per_path(self, symbol: Any) -> Any:
        self.varying[symbol] = Varies.WITH_PATH
        return symbol

    @property
    def modes(self) -> list[int]:
        return [expansion.modes for expansion in self.expansions]

    @property
    def draws(self) -> list[Draw]:
        """The random fields that each path draws for itself."""
        return [draw for draw in self.all_draws if draw.symbol in self.varying]

    def process(self, quantity: Quantity) -> list[Any]:
        """dW, W or the integral of W, for each noise term."""
        if quantity not in self._processes:
            self._processes[quantity], self.channels[quantity] = [], []
            for expansion, end in zip(self.expansions, itertools.accumulate(self.modes), strict=True):
                symbol, expression = expansion.symbol()
                self._processes[quantity].append(expression)
                self.channels[quantity].append(
                    Channel(self.per_path(symbol), expansion, slice(end - expansion.modes, end))
                )
        return self._processes[quantity]

    def history(self) -> list[Any]:
        """The symbols behind s.W and s.W_integral."""
        return [c.symbol for quantity, channels in self.channels.items() if quantity != "increment" for c in channels]

    def wiener(self) -> Any:
        return _one_or_vector(self.process("value"))

    def wiener_integral(self) -> Any:
        return _one_or_vector(self.process("integral"))

    def random_field(self, field: RandomField) -> Any:
        if field not in self._random_fields:
            draw = Draw(field, len(self._random_fields), self._integration)
            self._random_fields[field] = draw.expression
            self.all_draws.append(draw)
            if field.per_path:
                self.per_path(draw.symbol)
            else:
                internals.assign(draw.symbol, draw.values(0, np.zeros(1, dtype=int)))
        return self._random_fields[field]


def _one_or_vector(terms: list[Any]) -> Any:
    return terms[0] if len(terms) == 1 else ufl.as_vector(terms)


class Draw:
    """A `RandomField` on a mesh. `ordinal` keeps the fields of one equation independent."""

    def __init__(self, field: RandomField, ordinal: int, integration: Integration) -> None:
        self.label = f"field {ordinal}, seed {field.seed}"
        self._is_uniform = field.distribution == "uniform"
        self.expansion = (
            expansion_of(field.distribution, integration)
            if isinstance(field.distribution, Wiener)
            else _IndependentCells(integration)
        )
        self.symbol, self.expression = self.expansion.symbol()

    def values(self, seed: int, paths: np.ndarray) -> np.ndarray:
        streams = brownian.make_streams(f"{self.label}, run {seed}", self.expansion.modes, paths)
        normal = brownian.sample(streams, np.ones(1))[0]
        return self.expansion.values(2 * special.ndtr(normal) - 1 if self._is_uniform else normal)


class _IndependentCells(NodalExpansion):
    is_tied_to_mesh = True

    def __init__(self, integration: Integration) -> None:
        grid = integration.grid
        self.space, self.modes = grid.space(0), grid.total
        self._numbers = grid.canonical_numbers(self.space)

    def values(self, brownian: np.ndarray) -> np.ndarray:
        return brownian[self._numbers]
