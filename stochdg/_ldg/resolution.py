"""Data that a quadrature rule would miss: narrow peaks, jumps inside cells, and point sources.

A factor f(x) of a cell integral is replaced by its L2 projection, found once by adaptive quadrature.
The rule then integrates that exactly, at no cost in the run. Data that move get a higher rule, or a warning.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._base.errors import FallbackWarning, warn
from .._base.types import Expression, Field, Form
from .._compiler.graph import Varies
from .._compiler.point_values import WeightedSum
from .._mesh.cells import Points
from .._mesh.patches import Patch
from .._ufl import algebra
from .._ufl.inputs import depends_on, symbols_in, terminals
from .._ufl.lookup import Entries, looked_up
from .adaptive import AdaptiveMoments, projected, rule_on
from .axes import has_axis
from .decisions import Decisions
from .raised_rules import WORTH_A_WARNING, WORTH_MENDING, RaisedRule
from .symbols import Derived, Symbols

_LINEAR_IN_FIRST_OPERAND = (classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.Division)


class _Traits(NamedTuple):
    varies: Varies
    # Whether the node holds a function of space that is no polynomial: one that is fixed, and one that moves.
    is_rough: bool
    is_moving: bool
    has_delta: bool


class Resolution:
    """All methods are collective."""

    def __init__(self, symbols: Symbols, decisions: Decisions) -> None:
        self._symbols, self._integration, self._grid = symbols, symbols.integration, symbols.integration.grid
        self._decisions = decisions
        self._warned: set[str] = set()
        self._patch = functools.cache(
            lambda kind, marker: Patch.of_integral(self._grid, kind, marker, 0, disjoint=True)
        )
        self._has_error_above = functools.cache(self._decide_on_error)
        self._raised = functools.cache(self._decide_on_rule)

    def form(self, name: str, form: Form, *, keeps_degrees: bool = False) -> Form:
        """With `keeps_degrees`, the degrees that integrals name are the user's choice."""
        parts = []
        for part in form.integrals():
            chosen = part.metadata().get("quadrature_degree") if keeps_degrees else None
            parts.append(self._integral(name, part, self._integration.fixed if chosen is None else chosen))
        return ufl.Form(parts)

    def initial(self, expression: Expression, rule: int) -> Expression:
        """For a projection that takes its moments by a rule of this degree.

        If Parameters move what the rule misses, `Symbols.follow` must project it anew for each path.
        """
        patch, expanded = self._patch("cell", "everywhere"), algebra.expanded(expression)
        is_checked = self._integration.fixed is None
        moves = is_checked and any(self._raised(data, rule, patch)[0] > rule for data in self._moving(expanded))
        is_missed = moves or (is_checked and bool(self._missed(expanded, rule, patch)))
        if not is_missed and not depends_on(expression, self._symbols.deltas):
            return expression
        terms = self._terms("initial", expanded, rule, Varies.WITH_TIME if moves else Varies.NEVER).items()
        return sum(self._mended("initial", data, self._integration.degree, rule, patch) * f for data, f in terms)

    def with_exact_moments(self, name: str, integrand: Expression, further: int) -> Expression:
        """With polynomials in the place of its fixed data, for a test function of so many degrees more."""
        integration, cells, terms = self._integration, self._patch("cell", "everywhere"), []
        integrand = algebra.expanded(integrand)
        for data, factor in self._terms(name, integrand, integration.needed(integrand)).items():
            is_fixed = (
                not isinstance(data, classes.ScalarValue)
                and algebra.polynomial_degree(factor, integration.degree_of).is_exact
            )
            degree = integration.polynomial(factor) + further
            terms.append((self._projected(name, data, degree, cells, None) if is_fixed else data) * factor)
        return algebra.balanced_sum(terms)

    def _integral(self, name: str, part: Any, chosen: int | None) -> Any:
        """`chosen` is the user's own degree, which only a point source overrules."""
        integration, kind = self._integration, part.integral_type()
        has_delta = depends_on(part.integrand(), self._symbols.deltas)
        if has_delta and kind != "cell":
            raise ValueError(f"{name} holds s.delta on facets. It belongs in a source, a noise or an integral dx.")
        is_checked = chosen is None and (kind == "cell" or (kind == "exterior_facet" and self._grid.dim > 1))
        if not has_delta and not is_checked:
            return part
        integrand = algebra.expanded(part.integrand())
        if not any(self._survey(integrand)[integrand][1:]):
            return part
        rule = wanted = part.metadata().get("quadrature_degree", integration.needed(integrand))
        patch, rest = self._patch(kind, part.subdomain_id()), [integrand]
        is_missed = is_checked and bool(self._missed(integrand, rule, patch))
        if kind == "cell" and (is_missed or has_delta):
            terms, mended = self._terms(name, integrand, rule if is_checked else None), []
            for data in [data for data in terms if not has_delta and has_axis(data * terms[data], self._symbols)]:
                mended.append(data * terms.pop(data))
            for data, factor in terms.items():
                degree = integration.polynomial(factor) + integration.weight_degree
                degree = degree if chosen is None else min(degree, chosen // 2)
                may_change = is_checked or depends_on(data, self._symbols.deltas)
                new = self._mended(name, data, degree, rule, patch) if may_change else data
                mended.append(new * factor)
                wanted = wanted if new is data else max(wanted, integration.degree_for(2 * degree))
            part, rest = part.reconstruct(algebra.balanced_sum(mended)), list(terms.values())
        if not is_checked:
            return part
        for factor in rest:
            wanted = max(wanted, self._rule_for(name, factor, rule, patch))
        return part if wanted == rule else part.reconstruct(metadata={**part.metadata(), "quadrature_degree": wanted})

    def _survey(self, expression: Expression) -> dict[Any, _Traits]:
        symbols, found = self._symbols, dict[Any, _Traits]()
        degrees = algebra.polynomial_degrees(expression, self._degree_of_data)
        parameters = set(symbols.parameters.symbols.values())
        for node in unique_post_traversal(expression):
            own = Varies.WITH_PATH if isinstance(node, classes.Argument) else symbols.varying.get(node, Varies.NEVER)
            # Data that move with a Parameter can be examined as those that move with the time are.
            own = Varies.WITH_TIME if node in parameters else own
            below = [_Traits(own, False, False, node in symbols.deltas), *map(found.__getitem__, node.ufl_operands)]
            varies, is_rough, is_moving, has_delta = map(max, zip(*below, strict=True))
            if algebra.is_no_polynomial(node, degrees) and node not in self._modes:
                is_rough, is_moving = is_rough or varies == Varies.NEVER, is_moving or varies == Varies.WITH_TIME
            found[node] = _Traits(varies, is_rough, is_moving, has_delta)
        return found

    @functools.cached_property
    def _modes(self) -> set[Expression]:
        """The nodes of the Wiener processes that have chosen a rule of their own, unless that misses a narrow mode."""
        symbols, cells, nodes = self._symbols, self._patch("cell", "everywhere"), set()
        for expansion in [*symbols.expansions, *(draw.expansion for draw in symbols.all_draws)]:
            rule = 2 * self._integration.degree + expansion.degree
            has_own_rule = expansion.degree and expansion.scaled_modes
            if has_own_rule and not self._has_error_above(WORTH_A_WARNING, expansion.variance, rule, cells):
                nodes |= set(unique_post_traversal(algebra.expanded(ufl.as_vector(expansion.scaled_modes))))
        return nodes

    def _degree_of_data(self, terminal: Expression) -> int:
        is_data = not isinstance(terminal, classes.Argument) and terminal not in self._symbols.varying
        return self._integration.degree_of(terminal) if is_data else 0

    def _missed(self, expression: Expression, rule: int, patch: Patch) -> list[Expression]:
        """The fixed data that the rule does not resolve."""
        fixed = _largest_scalars(expression, self._survey(expression), Varies.NEVER, lambda traits: traits.is_rough)
        return [data for data in fixed if self._is_missed(data, rule, patch)]

    def _moving(self, expression: Expression) -> list[Any]:
        survey = self._survey(expression)
        found = _largest_scalars(expression, survey, Varies.WITH_TIME, lambda traits: traits.is_moving)
        return list(map(_profile, found))

    def _is_missed(self, data: Expression, rule: int, patch: Patch) -> bool:
        return self._has_error_above(WORTH_MENDING, _profile(data), rule, patch)

    def _decide_on_error(self, limit: float, data: Expression, rule: int, patch: Patch) -> bool:
        moments = AdaptiveMoments(patch, data, self._grid.basis(self._grid.space(min(self._integration.degree, 1))))

        def judge() -> bool:
            moments.refine()
            return moments.error_of(rule_on(patch, rule)) > limit

        return self._decisions.decide(judge, data, is_quadrature=True)

    def _decide_on_rule(
        self, data: Expression, rule: int, patch: Patch, is_continuous: bool = False
    ) -> tuple[int, float]:
        """The degree, and the error that it leaves."""
        raised = RaisedRule(self._symbols, self._decisions, data, rule, patch, is_continuous=is_continuous)
        return self._decisions.decide(raised.choose, data, is_quadrature=True)[0], raised.error

    def _unresolved(self, expression: Expression, rule: int, patch: Patch) -> Iterator[tuple[int, float]]:
        """The higher rules that its data need, each with the error that it leaves."""
        survey = self._survey(expression)
        for data in _largest_scalars(expression, survey, Varies.WITH_TIME, lambda one: one.is_rough or one.is_moving):
            if survey[data].is_moving:
                yield self._raised(_profile(data), rule, patch)
                continue
            for part in self._missed(data, rule, patch):
                yield self._raised(_profile(part), rule, patch, _holds_table(part) and _looks_up(expression, survey))

    def _rule_for(self, name: str, expression: Expression, rule: int, patch: Patch) -> int:
        """The lowest degree that resolves all of its data."""
        degree, error = max([(rule, 0.0), *self._unresolved(expression, rule, patch)])
        self._warn_if(error, name, f"at degree {degree}")
        return degree

    def _is_smooth(self, factor: Expression, rule: int) -> bool:
        """Only against such a factor does a projection have the same integral as the data themselves."""
        needed = self._unresolved(factor, rule, self._patch("cell", "everywhere"))
        return not _looks_up(factor, self._survey(factor)) and all(degree == rule for degree, _ in needed)

    def _terms(
        self, name: str, expression: Expression, rule: int | None, most: Varies = Varies.NEVER
    ) -> dict[Any, Any]:
        """The expression as a sum of data that vary at `most` so, times smooth factors. The rest has the key 1."""
        survey, one = self._survey(expression), ufl.as_ufl(1)

        @functools.cache
        def split(node: Expression) -> dict[Any, Any]:
            varies, is_rough, is_moving, has_delta = survey[node]
            if not has_delta and not is_rough and not (is_moving and most):
                return {one: node}
            if node in self._symbols.deltas or (varies <= most and algebra.is_scalar(node) and not has_delta):
                return {node: one}
            first, *others = node.ufl_operands
            pairs = None
            if isinstance(node, classes.Sum):
                pairs = [*split(first).items(), *split(others[0]).items()]
            elif isinstance(node, classes.Product) and len(split(first)) * len(split(others[0])) <= 256:
                pairs = [
                    (a * b, classes.Product(f, g)) for a, f in split(first).items() for b, g in split(others[0]).items()
                ]
            elif isinstance(node, _LINEAR_IN_FIRST_OPERAND) and not survey[others[0]].has_delta:
                pairs = [(data, node._ufl_expr_reconstruct_(f, *others)) for data, f in split(first).items()]
            elif isinstance(node, classes.Conditional) and has_delta and not survey[first].has_delta:
                pairs = [(data, ufl.conditional(first, f, 0 * f)) for data, f in split(others[0]).items()]
                pairs += [(data, ufl.conditional(first, 0 * f, f)) for data, f in split(others[1]).items()]
            if pairs and rule is not None and not has_delta and not isinstance(node, classes.Sum):
                pairs = pairs if all(data == one or self._is_smooth(f, rule) for data, f in pairs) else None
            if pairs is None:
                if has_delta:
                    raise ValueError(f"{name} must be linear in s.delta")
                return {one: node}
            grouped = defaultdict(list)
            for data, factor in pairs:
                grouped[data].append(factor)
            return {data: algebra.balanced_sum(factors) for data, factors in grouped.items()}

        return split(expression)

    def _mended(self, name: str, data: Expression, degree: int, rule: int, patch: Patch) -> Expression:
        """What has the true moments of the data up to this degree."""
        if depends_on(data, self._symbols.deltas):
            return self._point_source(name, data, degree)
        moves = depends_on(data, self._symbols.varying)
        if isinstance(data, classes.ScalarValue) or not (moves or self._is_missed(data, rule, patch)):
            return data
        return self._projected(name, data, degree, patch, rule_on(patch, rule))

    def _projected(self, name: str, data: Expression, degree: int, patch: Patch, points: Points | None) -> Expression:
        """In the cells in which these points miss something; without points, in all."""
        space, moves = self._grid.space(degree), depends_on(data, self._symbols.varying)
        moments = AdaptiveMoments(patch, data, self._grid.basis(space))
        function, is_missed = fd.Function(space), fd.Function(self._grid.space(0))

        def update() -> None:
            moments.refine()
            self._warn_if(moments.uncertainty, name, "even when the cells are divided")
            function.dat.data[patch.nodes(space)] = projected(self._grid, space, patch.cells[:, 0], moments.values)
            cells = not points or moments.missed_by(points) & (not moves or moments.error_of(points) > WORTH_MENDING)
            is_missed.dat.data[patch.nodes(is_missed.function_space())[:, 0]] = cells
            sums.cache_clear()

        @functools.cache
        def sums() -> list[WeightedSum]:
            return moments.projection(space, is_missed.dat.data_ro[patch.nodes(is_missed.function_space())[:, 0]] > 0)

        update()
        self._symbols.derived.append(Derived(function, symbols_in(data), update, sums, [is_missed]))
        return ufl.conditional(is_missed > 0.5, function, data) if points else function

    def _point_source(self, name: str, data: Expression, degree: int) -> Field:
        deltas = self._symbols.deltas
        if algebra.polynomial_degree(data, lambda terminal: int(terminal in deltas)).value > 1:
            raise ValueError(f"{name} must be linear in s.delta")
        (delta,) = (symbol for symbol in deltas if depends_on(data, [symbol]))
        strength, function = ufl.replace(data, {delta: 1}), fd.Function(self._grid.space(degree))
        update = functools.partial(deltas[delta].represent, function, strength)
        update()
        sums = functools.cache(lambda: deltas[delta].sums(function.function_space(), strength))
        self._symbols.derived.append(Derived(function, symbols_in(strength), update, sums))
        return function

    def _warn_if(self, error: float, name: str, how: str) -> None:
        if error > WORTH_A_WARNING and name not in self._warned:
            self._warned.add(name)
            warn(
                f"quadrature does not resolve {name}: {how}, its integral is uncertain by {error:.0%}. Refine the "
                "mesh where it is narrow, write a point source as s.delta(point), or choose quadrature_degree.",
                FallbackWarning,
            )


def _profile(data: Expression) -> Expression:
    """Without its amplitude: the factors that do not vary in space, which may be zero now and not later."""
    if not algebra.varies_in_space(data):
        return ufl.as_ufl(1)
    if isinstance(data, classes.Product):
        return _profile(data.ufl_operands[0]) * _profile(data.ufl_operands[1])
    if isinstance(data, classes.Division) and not algebra.varies_in_space(data.ufl_operands[1]):
        return _profile(data.ufl_operands[0])
    return data


def _holds_table(expression: Expression) -> bool:
    return any(isinstance(part, Entries) for part in terminals(expression))


def _looks_up(expression: Expression, survey: dict[Any, _Traits]) -> bool:
    """Whether it reads a Table at x and at something that moves. The parts of that jump, though the whole does not."""
    indices = (found[1] for node in unique_post_traversal(expression) if (found := looked_up(node)))
    return any(survey[index].varies and survey[index].is_rough for index in indices)


def _largest_scalars(
    expression: Expression, survey: dict[Any, _Traits], most: Varies, is_wanted: Callable[[_Traits], bool]
) -> Iterator[Any]:
    stack, seen = [expression], set()
    while stack:
        if (node := stack.pop()) not in seen and is_wanted(survey[node]):
            seen.add(node)
            if survey[node].varies <= most and not survey[node].has_delta and algebra.is_scalar(node):
                yield node
            else:
                stack += node.ufl_operands
