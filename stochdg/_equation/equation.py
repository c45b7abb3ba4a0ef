"""The stochastic convection-diffusion equation, apart from any mesh."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

from .._base import arguments
from .._noise.wiener import Brownian, Wiener
from .boundary import BoundaryCondition
from .state import Coefficient, checked_coefficient, checked_function


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Noise:
    """One noise term, independent of all others: g dW, or the UFL form `form(s, test, dW)`."""

    g: Coefficient | None
    wiener: Wiener
    form: Callable[..., Any] | None

    @arguments.suggests_keywords
    def __init__(
        self, g: Coefficient | None = None, wiener: Wiener | None = None, *, form: Callable[..., Any] | None = None
    ) -> None:
        if (g is None) == (form is None):
            raise ValueError("Noise takes either a coefficient g or a form, and not both")
        if isinstance(g, Wiener):
            raise TypeError("noise needs a coefficient as well as a Wiener process: write sd.Noise(1.0, wiener)")
        if not isinstance(wiener, Wiener | None):
            raise TypeError(f"wiener must be a Wiener process such as sd.QWiener(eigenvalues, modes), not {wiener!r}")
        vars(self).update(
            g=None if g is None else checked_coefficient("noise", g),
            wiener=wiener or Brownian(),
            form=None if form is None else checked_function("the noise form", form, "s, test, dW"),
        )


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Equation:
    """du = [div(A grad u) - div F + psi] dt + g dW, with u = initial at t = 0.

    Each coefficient is a number or a function of the state `s` that returns UFL.

    initial: u at t = 0.
    diffusion: A(x, t, u), a scalar or a symmetric positive semidefinite matrix.
    flux: F(x, t, u), a vector. In 1D a scalar will do.
    source: psi(x, t, u, grad u).
    noise: g(x, t, u, grad u) for one Brownian motion, a `Noise`, or a list of independent terms.
    drift_form: `lambda s, test: form`, any further explicit term of the right-hand side.
    boundary: {tag: condition}. A tag is a number, a name, or "all" for whatever is not listed.
    calculus: "ito" or "stratonovich".
    """

    initial: Coefficient
    diffusion: Coefficient | None
    flux: Coefficient | None
    source: Coefficient | None
    noise: tuple[Noise, ...]
    drift_form: Callable[..., Any] | None
    boundary: Mapping[int | str, BoundaryCondition]
    calculus: str

    @arguments.suggests_keywords
    def __init__(
        self,
        initial: Coefficient,
        diffusion: Coefficient | None = None,
        flux: Coefficient | None = None,
        source: Coefficient | None = None,
        noise: Any = None,
        *,
        drift_form: Callable[..., Any] | None = None,
        boundary: Mapping[Any, BoundaryCondition] | None = None,
        calculus: str = "ito",
    ) -> None:
        for name, value in [("diffusion", diffusion), ("flux", flux), ("source", source)]:
            vars(self)[name] = None if value is None else checked_coefficient(name, value)
        terms = [] if noise is None else noise if arguments.is_sequence(noise) else [noise]
        vars(self).update(
            initial=checked_coefficient("initial", initial),
            noise=tuple(term if isinstance(term, Noise) else Noise(term) for term in terms),
            drift_form=None if drift_form is None else checked_function("drift_form", drift_form, "s, test"),
            boundary=MappingProxyType(_conditions_by_tag({} if boundary is None else boundary)),
            calculus=arguments.choice("calculus", calculus, ("ito", "stratonovich")),
        )

    def replace(self, **changes: Any) -> Equation:
        """A copy with some arguments changed."""
        return dataclasses.replace(self, **changes)


def _conditions_by_tag(boundary: Any) -> dict[int | str, BoundaryCondition]:
    if not isinstance(boundary, Mapping):
        raise TypeError('boundary must map tags to conditions, such as {"all": sd.Dirichlet(0.0)}')
    conditions: dict[int | str, BoundaryCondition] = {}
    for tags, condition in boundary.items():
        if not isinstance(condition, BoundaryCondition):
            raise TypeError(f"boundary[{tags!r}] must be a condition such as sd.Dirichlet(value), not {condition!r}")
        for given in tags if isinstance(tags, tuple) else (tags,):
            tag = given if isinstance(given, str) else arguments.whole("a boundary tag", given, 0)
            if tag in conditions:
                raise ValueError(f"boundary gives the tag {tag!r} two conditions")
            conditions[tag] = condition
    return conditions
