"""Boundary conditions. Their data are numbers or functions of the state; n points outwards."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from .state import Coefficient, checked_coefficient


@dataclass(frozen=True)
class BoundaryCondition:
    """The base of all boundary conditions."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            vars(self)[name] = checked_coefficient(f"{type(self).__name__}'s {name}", value)


@dataclass(frozen=True)
class Dirichlet(BoundaryCondition):
    """u = value. Convection takes the value where the flow enters, and lets u leave elsewhere."""

    value: Coefficient


@dataclass(frozen=True)
class Neumann(BoundaryCondition):
    """(A grad u) . n = flux, so a positive flux adds mass. Convection carries u through freely."""

    flux: Coefficient = 0.0


@dataclass(frozen=True)
class Robin(BoundaryCondition):
    """(A grad u) . n + coefficient u = value. Convection carries u through freely."""

    coefficient: Coefficient
    value: Coefficient = 0.0


@dataclass(frozen=True)
class Inflow(BoundaryCondition):
    """Convection brings `value` in where the flow enters. Nothing diffuses through.

    `value` is the state outside that the numerical flux sees. It may depend on the fields inside and on `s.n`.
    """

    value: Coefficient


@dataclass(frozen=True)
class Outflow(BoundaryCondition):
    """Convection carries u through freely, and nothing diffuses through. Unlisted boundaries are like this."""


@dataclass(frozen=True)
class Wall(BoundaryCondition):
    """A closed boundary: the convective and diffusive fluxes add up to zero. A system's momentum is reflected.

    reflects: the name of the velocity or the momentum, or several names. By default the fluxes tell which it is.
        Scalar fields are taken as the components of a vector, one for each axis.
    """

    reflects: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        names = (self.reflects,) if isinstance(self.reflects, str) else self.reflects
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise TypeError(f"Wall's reflects must be the name of a field, or a list of names, not {self.reflects!r}")
        if len(set(names)) < len(names):
            raise ValueError(f"Wall's reflects names a field twice: {self.reflects!r}")
        vars(self)["reflects"] = tuple(names)
