"""An equation's coefficients as UFL on one mesh, checked and in Ito form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import ufl

from .._equation.equation import Equation
from . import algebra
from .calculus import ito_correction, require_differentiable
from .evaluation.inputs import depends_on
from .expansions.base import Expansion
from .symbols import Symbols
from .user_input import evaluated, expression_of


@dataclass(frozen=True)
class NoiseTerm:
    """Either g or the form is set."""

    g: Any
    form: Any
    increment: Any
    expansion: Expansion


class Coefficients:
    """Absent terms are UFL zeros: A is a matrix, F a vector, and the forms may be empty."""

    def __init__(self, equation: Equation, symbols: Symbols, test: Any) -> None:
        self._symbols = symbols
        self._mesh = symbols.u.function_space().mesh()
        self._dim = len(symbols.v)
        self.initial = self._read("initial", equation.initial, ())
        if depends_on(self.initial, [symbols.u, symbols.v]):
            raise ValueError("initial gives u at t = 0, so it cannot depend on s.u or s.grad_u")
        if depends_on(self.initial, at_start := [symbols.t, *symbols.history()]):
            zeros = {symbol: ufl.zero(*symbol.ufl_shape) for symbol in at_start}
            self.initial = ufl.replace(algebra.expanded(self.initial), zeros)
        self.diffusion = self._diffusion(equation)
        self.flux = self._flux(equation)
        self.source = self._read("source", equation.source, ())
        self.drift_form = ufl.Form([])
        if equation.drift_form is not None:
            self.drift_form = symbols.form("drift_form", equation.drift_form, test)

        self.noise: list[NoiseTerm] = []
        increments = symbols.process("increment") if equation.noise else []
        for term, increment, expansion in zip(equation.noise, increments, symbols.expansions, strict=False):
            if term.form is None:
                self.noise.append(NoiseTerm(self._read("noise", term.g, ()), None, increment, expansion))
            else:
                form = symbols.form("the noise form", term.form, test, increment)
                self.noise.append(NoiseTerm(None, form, increment, expansion))
        if equation.calculus == "stratonovich":
            for noise in self.multiplicative_noise('calculus="stratonovich"'):
                matrix, source = ito_correction(symbols, noise.g, noise.expansion.variance)
                self.diffusion += matrix / 2
                self.source += source / 2

    def multiplicative_noise(self, purpose: str) -> list[NoiseTerm]:
        """The terms that depend on the path; `purpose` is what needs to differentiate them."""
        symbols = self._symbols
        unknowns = [symbols.u, symbols.v, *symbols.history()]
        terms = [term for term in self.noise if depends_on(term.form if term.g is None else term.g, unknowns)]
        for term in terms:
            require_differentiable(symbols, term.g, term.expansion.variance, purpose)
        return terms

    def _read(self, name: str, coefficient: Any, shape: tuple[int, ...] | None = None) -> Any:
        value = 0.0 if coefficient is None else evaluated(name, coefficient, self._symbols.state)
        return expression_of(name, value, self._mesh, shape)

    def _without_gradient(self, name: str, coefficient: Any) -> Any:
        expression = algebra.expanded(self._read(name, coefficient))
        if depends_on(expression, [self._symbols.v]) or algebra.has_derivative_of(expression, self._symbols.u):
            raise ValueError(
                f"{name} may depend on s.x, s.t and s.u, but not on the gradient. Write a flux -A grad u as "
                "diffusion=A, and put other terms with s.grad_u in source or drift_form."
            )
        return expression

    def _diffusion(self, equation: Equation) -> Any:
        matrix, dim = self._without_gradient("diffusion", equation.diffusion), self._dim
        if matrix.ufl_shape not in [(), (dim, dim)]:
            raise ValueError(
                f"diffusion must be a scalar or a {dim} x {dim} matrix on this mesh, not of shape {matrix.ufl_shape}"
            )
        return matrix if matrix.ufl_shape else matrix * ufl.Identity(dim)

    def _flux(self, equation: Equation) -> Any:
        flux, dim = self._without_gradient("flux", equation.flux), self._dim
        if flux.ufl_shape == () and (dim == 1 or algebra.is_zero(flux)):
            return ufl.as_vector([flux] * dim)
        if flux.ufl_shape != (dim,):
            raise ValueError(
                f"flux must be a vector with {dim} components on this mesh, such as ufl.as_vector([...]), "
                f"but it has the shape {flux.ufl_shape}"
            )
        return flux
