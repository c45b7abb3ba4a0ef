"""The expansion for each kind of Wiener process."""

from __future__ import annotations

import ufl

from ..._random.process import Process
from ..._random.wiener import Brownian, FourierWiener, MaternWiener, QWiener, WhiteNoise
from ..integration import Integration
from .base import Expansion
from .fourier import FourierExpansion, matern_embedding, warn_of_another_variance
from .modes import SymbolicExpansion, TabulatedExpansion, modes_on_mesh
from .white import BoundaryWhiteExpansion, WhiteExpansion

# A kernel that spells out more modes than this takes longer to compile than most runs take.
_MOST_SYMBOLIC_MODES = 64


def expansion_of(wiener: Process, integration: Integration, on: tuple[int, ...] = ()) -> Expansion:
    """With the markers of a boundary, it is needed there alone."""
    grid = integration.grid
    if isinstance(wiener, Brownian):
        return SymbolicExpansion([ufl.as_ufl(1.0)], integration)
    if isinstance(wiener, QWiener):
        symbolic = SymbolicExpansion(modes_on_mesh(wiener, integration), integration, wiener.eigenvalues)
        return symbolic if symbolic.modes <= _MOST_SYMBOLIC_MODES else TabulatedExpansion(symbolic, integration)
    if isinstance(wiener, FourierWiener):
        expansion = FourierExpansion(
            wiener.spectrum, [wiener.frequencies] * grid.dim, grid.upper - grid.lower, integration
        )
        warn_of_another_variance(wiener, float(expansion.variance))
        return expansion
    if isinstance(wiener, MaternWiener):
        return FourierExpansion(wiener.spectrum, *matern_embedding(wiener, grid.upper - grid.lower), integration)
    if isinstance(wiener, WhiteNoise):
        return BoundaryWhiteExpansion(integration, on) if on else WhiteExpansion(integration)
    raise TypeError(f"{wiener!r} has no modes in space")
