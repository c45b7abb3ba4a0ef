"""A form as graphs: for each set of cells or facets, the factor of each trace of the test function."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import Any

from .._base.errors import UnsupportedFormError
from .._base.types import Expression, Form, Symbol
from .._mesh.grid import Grid
from .._mesh.patches import Patch
from .._ufl.expanding import expanded
from .._ufl.inputs import Inputs
from .graph import Graph, Node, NotLinearError, Varies, ordered
from .lowering import Lowering

_KINDS = ("cell", "interior_facet", "exterior_facet")


@dataclasses.dataclass(frozen=True)
class Integral:
    """`terms` holds the quadrature weights. A functional has the one key None."""

    patch: Patch
    graph: Graph
    terms: dict[Node | None, Node]


class FormLowering:
    """Lowers the forms of one mesh, which share their patches."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._patches: dict[tuple[Any, ...], Patch] = {}

    def __call__(self, form: Form, varying: Mapping[Any, Varies]) -> tuple[list[Integral], Inputs]:
        """Collective. Cells come first."""
        inputs = Inputs(self.grid, [form], skipped=varying)
        grouped = defaultdict(list)
        for integral in expanded(form).integrals():
            if integral.integral_type() not in _KINDS:
                raise UnsupportedFormError(f"it has no kernel for {integral.integral_type()} integrals")
            if (
                integral.metadata().get("quadrature_rule", "default") != "default"
                or integral.subdomain_data() is not None
            ):
                raise UnsupportedFormError("it takes no quadrature scheme or subdomain data of an integral's own")
            key = integral.integral_type(), integral.subdomain_id(), integral.metadata()["quadrature_degree"]
            grouped[key].append(integral.integrand())
        is_functional = not form.arguments()
        integrals = []
        for key in sorted(grouped, key=lambda key: (_KINDS.index(key[0]), key[1] != "everywhere", str(key))):
            disjoint = is_functional and self.grid.comm.size > 1
            if (key, disjoint) not in self._patches:
                self._patches[key, disjoint] = Patch.of_integral(self.grid, *key, disjoint=disjoint)
            lowering = Lowering(self._patches[key, disjoint], inputs, varying, exact_zeros=True)
            terms = _terms(lowering, grouped[key], is_functional)
            integrals.append(Integral(self._patches[key, disjoint], lowering.graph, terms))
        return integrals, inputs


def _terms(lowering: Lowering, integrands: list[Expression], is_functional: bool) -> dict[Node | None, Node]:
    graph = lowering.graph
    integrand = graph.sum(lowering.components(part)[0] for part in integrands)
    try:
        terms = graph.coefficients(integrand, lambda node: node.op == "test")
    except NotLinearError:
        terms = {None: integrand}
    if None in terms and not is_functional:
        raise ValueError("each term of a form must be linear in the test function")
    density, weight = (graph.leaf("geometry", (name, 0, 0)) for name in ("density", "weight"))
    return {test: graph.multiply(graph.multiply(density, weight), term) for test, term in terms.items()}


@dataclasses.dataclass(frozen=True)
class LinearPart:
    """The factor of each pair of traces (test function, field)."""

    patch: Patch
    factors: dict[tuple[Node, Node], Node]


def split_linear(
    integrals: list[Integral], fields: Collection[Symbol], *, may_vary: bool = False
) -> tuple[list[LinearPart], list[Integral]] | None:
    """Fixed matrices on the fields, and what does not depend on the fields; None if the form is not like that.

    With `may_vary`, what changes in the matrices is made up, so that they have every entry that they can ever have.
    """
    linear, rest = [], []
    for integral in integrals:
        try:
            part, remainder = linear_part(integral, fields)
        except NotLinearError:
            return None
        if any(factor.varies for factor in part.factors.values()):
            if not may_vary:
                return None
            made_up = integral.graph.made_up(list(part.factors.values()))
            part = LinearPart(part.patch, dict(zip(part.factors, made_up, strict=True)))
        linear.append(part)
        if remainder.terms:
            rest.append(remainder)
    return linear, rest


def linear_part(integral: Integral, fields: Collection[Symbol]) -> tuple[LinearPart, Integral]:
    """Of an integral that is affine in the fields; and what does not depend on them."""
    factors, remainder = {}, {}
    for test, term in integral.terms.items():
        parts = dict(integral.graph.coefficients(term, _trace_of(fields)))
        if None in parts:
            remainder[test] = parts.pop(None)
        factors.update({(test, field): factor for field, factor in parts.items() if test and field})
    return LinearPart(integral.patch, factors), dataclasses.replace(integral, terms=remainder)


def split_fixed(integrals: list[Integral], fields: Collection[Symbol]) -> tuple[list[LinearPart], list[Integral]]:
    """Fixed matrices on the fields, and all that is left."""
    linear, rest = [], []
    for integral in integrals:
        parts = {test: integral.graph.fixed_part(term, _trace_of(fields)) for test, term in integral.terms.items()}
        factors = {
            (test, field): one for test, found in parts.items() for field, one in found.items() if test and field
        }
        linear.append(LinearPart(integral.patch, factors))
        rest.append(
            dataclasses.replace(integral, terms={t: found[None] for t, found in parts.items() if None in found})
        )
    return linear, rest


def held_in(integrals: list[Integral]) -> set[Expression]:
    """The fields that they read."""
    nodes = ordered(term for integral in integrals for term in integral.terms.values())
    return {node.data.symbol for node in nodes if node.op == "field"}


def _trace_of(fields: Collection[Symbol]) -> Callable[[Node], bool]:
    return lambda node: node.op == "field" and node.data.symbol in fields


def without(integrals: list[Integral], fields: Collection[Symbol]) -> list[Integral]:
    """What is left when these fields are zero. The integrals must be affine in them."""

    def rest_of(integral: Integral) -> dict[Node | None, Node]:
        parts = {test: integral.graph.coefficients(term, _trace_of(fields)) for test, term in integral.terms.items()}
        return {test: found[None] for test, found in parts.items() if None in found}

    return [dataclasses.replace(integral, terms=rest_of(integral)) for integral in integrals]
