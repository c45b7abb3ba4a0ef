"""A Wiener process on a mesh: the map from the Brownian motions B_m to the field W(x)."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.types import Expression, Space
from ..._compiler.maps import LinearMap, applied
from ..._mesh.grid import Grid
from ..._random.brownian import Modes
from ..._ufl.calling import RunFunction
from ..decisions import Decisions
from ..integration import Integration
from .synthesis import Synthesis

# The highest degree that oscillating modes are treated as having, by dimension.
HIGHEST_MODE_DEGREE = {1: 40, 2: 16, 3: 8}


class Expansion(abc.ABC):
    modes: int
    # q(x) = sum_m gamma_m e_m(x)^2, or None if that has no limit.
    variance: Any
    # The polynomial degree that quadrature must allow for W.
    degree: int = 0
    is_tied_to_mesh = False
    # From the Brownian motions to the symbol's values.
    maps: Sequence[LinearMap] = ()
    # The modes that stand in the forms as UFL.
    scaled_modes: Sequence[Any] = ()
    # The user's Functions and Constants whose values are built in, until `refresh`.
    inputs: Sequence[Any] = ()
    # What the user's function has given: the modes, or the eigenvalues.
    stated: Any = None
    # How much each mode matters, if they differ.
    eigenvalues: np.ndarray | None = None
    _own_modes: np.ndarray | None = None

    @property
    def on_rank(self) -> Modes:
        """The maps begin with these."""
        return Modes(self.modes, self._own_modes)

    def _drawing(self, modes: np.ndarray, grid: Grid) -> np.ndarray:
        """On a split mesh, draw these distinct modes alone. Returns their places among those that are drawn."""
        if grid.comm.size == 1:
            return modes
        self._own_modes = modes.ravel()
        return np.arange(modes.size).reshape(modes.shape)

    def choose_degree(self, decisions: Decisions) -> None:  # noqa: B027
        """Set `degree`, if that depends on the values of the user's inputs."""

    def refresh(self) -> None:  # noqa: B027
        pass

    @abc.abstractmethod
    def symbol(self) -> tuple[Any, Any]:
        """A new Constant or Function, and the field in terms of it."""

    def values(self, brownian: np.ndarray) -> np.ndarray:
        """From (modes, paths) to the symbol's values, (rows, paths)."""
        return applied(self.maps, brownian)

    def synthesis(self) -> Synthesis | None:
        """A faster way to the values for one path, if there is one."""
        return None

    def projected(self, space: Space, rule: int) -> Expansion | None:
        """The projection on a space, by the rule of this degree; None unless that is cheaper to evaluate."""
        return None


class NodalExpansion(Expansion):
    """A field given by its values at the nodes of a discontinuous space."""

    space: Any

    def symbol(self) -> tuple[Expression, Expression]:
        function = RunFunction(self.space, name="W")
        return function, function

    def _choose_space(self, degree: int, integration: Integration) -> None:
        """For modes that behave like polynomials of this degree.

        On tensor cells the nodes are the quadrature points of a noise that is linear in u, so the
        field is exact there. Elsewhere it is interpolated.
        """
        grid = integration.grid
        if grid.cell.is_tensor:
            self.degree = degree
            self.space = grid.space(integration.degree_for(2 * integration.degree + degree) // 2)
        else:
            self.degree = min(max(degree, integration.degree + 1), 6)
            self.space = grid.space(self.degree)
