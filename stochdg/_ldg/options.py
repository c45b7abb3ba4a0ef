"""The choices of a run that decide its forms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from .._base import arguments
from .._model.state import checked_function


@dataclass(frozen=True)
class SpaceOptions:
    degree: int
    quadrature_degree: int | None = None
    theta: float = 1.0
    penalty: float | None = None
    numerical_flux: Callable[..., Any] | None = None
    source_gradient: str = "alternating"

    def __post_init__(self) -> None:
        degree, rule, flux = arguments.whole("degree", self.degree, 0), self.quadrature_degree, self.numerical_flux
        if rule is not None and (rule := arguments.whole("quadrature_degree", rule, 0)) < 2 * degree:
            raise ValueError(
                f"quadrature_degree must be at least 2 * degree = {2 * degree}, or the mass matrix is singular"
            )
        vars(self).update(
            degree=degree,
            quadrature_degree=rule,
            theta=arguments.real("theta", self.theta, 0, 1),
            penalty=None if self.penalty is None else arguments.real("penalty", self.penalty, 0),
            numerical_flux=None if flux is None else checked_function("numerical_flux", flux, "inside, outside"),
            source_gradient=arguments.choice("source_gradient", self.source_gradient, ("alternating", "centred")),
        )


@dataclass(frozen=True)
class Treatment:
    """What a time scheme asks of the forms."""

    is_drift_implicit: bool = False
    # s.explicit is the old state; or one that the scheme iterates to the new state; or the new state itself.
    lag: Literal["old", "iterated", "none"] = "old"
    # The multiplicative noise that it takes in Stratonovich's sense: what is stated so, or all, if it can follow it.
    flows: Literal["none", "stated", "all"] = "none"
