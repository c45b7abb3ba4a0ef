"""The derivatives of a form: along the tangents of all its symbols, or by all of them for an adjoint."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import firedrake as fd
import ufl

from .._base.errors import UnsupportedFormError
from .._base.types import Expression, Field, Form
from .._mesh.patches import Patch
from .._program.ops import Accumulate, Addend
from .._program.variables import Var
from .._ufl import algebra, chain_rule
from .._ufl.lookup import looked_up
from .._ufl.scalars import Leaf, holding, written_out
from .data import Data
from .variables import Variables


class FormDerivatives:
    """For the forms of programs in which these variables are `active`."""

    def __init__(self, variables: Variables, data: Data) -> None:
        self.variables, self.data = variables, data
        self._patch = functools.cache(functools.partial(Patch.of_integral, variables.grid, disjoint=True))

    def tangent(self, form_or_scalar: Form | Expression, active: Collection[Var]) -> Form | Expression:
        if isinstance(form_or_scalar, ufl.Form):
            parts = (part.reconstruct(self.tangent(part.integrand(), active)) for part in form_or_scalar.integrals())
            return algebra.sum_of_forms([ufl.Form(list(parts))])
        direction = chain_rule.leaves_moved(lambda one: self.variables.tangent(one) if one in active else None)
        return chain_rule.along(written_out(form_or_scalar), direction)

    def slopes(self, weighted: Iterable[tuple[Form, Any]], active: Collection[Var]) -> Slopes:
        """Of a sum of forms, each with a field for its test function; or of functionals, each times a number."""
        grouped: dict[Any, tuple[Any, list[Expression]]] = {}
        for form, weight in weighted:
            for part in form.integrals():
                if form.arguments():
                    integrand = written_out(part.integrand(), {form.arguments()[0]: weight})
                else:
                    integrand = weight * written_out(part.integrand())
                key = part.integral_type(), part.subdomain_id(), str(sorted(part.metadata().items()))
                grouped.setdefault(key, (part, []))[1].append(integrand)
        parts = [(part, self.of_scalar(algebra.balanced_sum(terms), active)) for part, terms in grouped.values()]
        return Slopes(self, parts)

    def of_scalar(self, scalar: Expression, active: Collection[Var]) -> dict[Expression, Expression]:
        """By its leaves that move, and by its largest parts that are data."""
        return chain_rule.slopes_of(scalar, active.__contains__, holding(scalar, self.variables.moves))

    def is_field(self, node: Expression) -> bool:
        """Of the nodes that `of_scalar` gives."""
        return self._moves(node) and isinstance(Leaf.of(node).symbol, fd.Function)

    def _moves(self, node: Expression) -> bool:
        return node in holding(node, self.variables.moves)

    def addend(self, node: Expression, slope: Expression, patch: Patch) -> Addend:
        """For any other."""
        if not self._moves(node):
            return self.data.addend(node, patch, slope)
        if lookup := looked_up(node):
            return self.data.addend_of_entry(*lookup, slope)
        symbol, component, _ = Leaf.of(node)
        return Addend(self.variables.adjoint(symbol), sum(component), slope)

    def patch_of(self, part: Any) -> Patch:
        if part.metadata().get("quadrature_rule", "default") != "default" or part.subdomain_data() is not None:
            raise UnsupportedFormError("an input or a number of the path stands in an integral with its own scheme")
        return self._patch(part.integral_type(), part.subdomain_id(), part.metadata()["quadrature_degree"])


class Slopes:
    """For some integrals, those by each node. `fields` and `numbers` are the active variables that move in them."""

    def __init__(self, forms: FormDerivatives, parts: Sequence[tuple[Any, dict[Expression, Expression]]]) -> None:
        self._forms = forms
        self._by_field: dict[Field, list[tuple[Any, Expression, Expression]]] = defaultdict(list)
        self._others: list[tuple[Any, Expression, Expression]] = []
        for part, slopes in parts:
            for node, slope in slopes.items():
                (self._by_field[Leaf.of(node).symbol] if forms.is_field(node) else self._others).append(
                    (part, node, slope)
                )
        self.fields = list(self._by_field)

    def by(self, field: Field, factor: Any = 1) -> Form:
        """A linear form on its space."""
        test, terms = fd.TestFunction(field.function_space()), defaultdict(list)
        for part, node, slope in self._by_field.get(field, ()):
            terms[id(part)].append((part, factor * slope * Leaf.of(node).on(test)))
        integrals = [some[0][0].reconstruct(algebra.balanced_sum([one for _, one in some])) for some in terms.values()]
        return algebra.sum_of_forms([ufl.Form(integrals)])

    def accumulations(self, factor: Any = 1) -> list[Accumulate]:
        """For all but the fields."""
        addends = defaultdict(list)
        for part, node, slope in self._others:
            patch = self._forms.patch_of(part)
            addends[patch].append(self._forms.addend(node, factor * slope, patch))
        return [Accumulate(patch, some, is_integral=True) for patch, some in addends.items()]
