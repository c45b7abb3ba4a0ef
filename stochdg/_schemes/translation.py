"""From what a scheme's function has asked for to the ops of a step."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Mapping, Sequence

import ufl

from .._base.types import Expression, Field
from .._ldg.forms import Component
from .._program.dependencies import Lagged
from .._program.ops import Combine, Copy, Exponential, Op
from .._program.variables import Load
from .._ufl.calling import run_constant
from .builder import Builder, Forms
from .symbols import ONE, Combination, FormulaNode, nodes_in

_TERMS = ("explicit", "implicit", "noise")


class Translation:
    """The forms can see only the state that is in the fields, so each term is assembled while its own is there.

    A term that one sum alone needs goes into that sum's form. So IMEX-Euler assembles once, as if written by hand.
    `memory` has the fields behind each step.previous.
    """

    def __init__(self, step: Builder, memory: Mapping[FormulaNode, Sequence[Field]], title: str) -> None:
        self._step, self._title, ldg = step, title, step.ldg
        self._stored: dict[FormulaNode, Sequence[Field]] = dict(memory)
        self._loads: dict[tuple[FormulaNode, Expression], Load] = {}
        self._uses: Counter[tuple[FormulaNode, Expression]] = Counter()
        # Terms at the present state that have not been assembled yet.
        self._pending: list[tuple[FormulaNode, Expression]] = []
        # The state in the fields, where None is the old one; its time; and the constraints that hold there.
        self._present: Combination | None = None
        self._at, self._solved = 0.0, set(ldg.constraints)
        drift = Forms([ufl.Form([])] * len(step.fields)) if ldg.is_drift_implicit else step.each(ldg.drift)
        self._forms = {"explicit": drift, "noise": step.each(ldg.noise)}
        self._forms["implicit"] = step.each(lambda one: step.subsystems.terms[one].operator)
        step.set_increment()
        step.lag()
        self._old = step.copy()
        # Terms at other states overwrite the reductions that the implicit terms take from the old one.
        self._reductions = step.subsystems.reductions
        self._old_reductions = [ldg.symbols.per_path(run_constant("old")) for _ in self._reductions]
        step.add(*Copy.whole(self._old_reductions, self._reductions))

    def add(self, result: Combination | None, remembered: Sequence[FormulaNode]) -> dict[FormulaNode, list[Field]]:
        """Leave the result in the fields, at the end of the step; or else the old state, at its start.

        Returns the fields that hold what these step.previous will be in the next step.
        """
        step, found = self._step, dict[FormulaNode, list[Field]]()
        roots = [*([] if result is None else [result]), *(node.operands[0] for node in remembered)]
        nodes = nodes_in(*roots, into_the_past=False)
        sums = [*roots, *(operand for node in nodes if node.kind != "previous" for operand in node.operands)]
        self._uses.update((node, scale) for terms in sums for node, scale, _ in terms)
        for node in sorted({*nodes, *remembered}, key=lambda node: node.number):
            if node in remembered:
                self._put(node.operands[0], found.setdefault(node, step.new_fields("next")))
            elif node.kind != "previous":
                self._evaluate(node)
        self._go_to(result, 0.0 if result is None else 1.0)
        self._require(step.ldg.constraints)
        return found

    def _evaluate(self, node: FormulaNode) -> None:
        step = self._step
        if node.kind == "u":
            self._stored[node] = self._old
        elif node.kind in _TERMS:
            self._go_to(node.operands[0], node.at)
            self._require(step.subsystems.constraints_in(*self._forms[node.kind].parts))
            self._pending += [key for key in self._uses if key[0] is node]
        elif node.kind == "apply":
            self._go_to(node.operands[0], 0.0)
            self._require(step.subsystems.constraints_in(*node.values))
            pairs = zip(step.ldg.evolving, node.values, strict=True)
            load = step.assemble(Forms(one.source("the value in step.apply", value) for one, value in pairs))
            self._stored[node] = step.new_fields("applied")
            step.add(*step.projection(load, self._stored[node]))
        else:
            loads = list(map(self._load, node.operands))
            self._flush()
            self._move_to(node.at if node.kind == "solve" else self._at)
            self._restore_reductions()
            if node.kind == "solve":
                step.solve(loads[0], node.weight)
            else:
                step.add(Lagged([self._exponential(dict(zip(node.orders, loads, strict=True)))]))
            self._present, self._stored[node] = ((node, ONE, 1.0),), step.copy()
            self._solved = set(step.ldg.constraints if node.kind == "solve" else ())

    def _exponential(self, loads: Mapping[int, Load]) -> Exponential:
        step = self._step
        components = step.subsystems.linear_part(self._title)
        solve = functools.partial(step.subsystems.solving, components)
        return Exponential(
            step.fields, step.new_fields("data"), step.k, loads, solve, step.inverse_mass, step.assembly(step.mass())
        )

    def _is_present(self, terms: Combination | None) -> bool:
        is_old = terms is None or (len(terms) == 1 and terms[0][0].kind == "u" and terms[0][1:] == (ONE, 1.0))
        return self._present is None if is_old else terms == self._present

    def _go_to(self, terms: Combination | None, at: float) -> None:
        if not self._is_present(terms):
            if terms is None:
                self._flush()
                self._step.add(*Copy.whole(self._step.fields, self._old))
            else:
                self._put(terms, self._step.fields)
            self._present, self._solved = None, set()
            self._present = None if self._is_present(terms) else terms
            if any(node.kind not in ("u", "solve") for node, _, _ in terms or ()):
                self._move_to(at)
                self._step.remove_divergence()
        self._move_to(at)

    def _move_to(self, at: float) -> None:
        if at != self._at:
            self._flush()
            self._step.move_to(at)
            self._at, self._solved = at, set()

    def _require(self, constraints: Sequence[Component]) -> None:
        if missing := [one for one in self._step.subsystems.changing(constraints) if one not in self._solved]:
            self._restore_reductions()
            self._step.add(Lagged(self._step.subsystems.solving(missing)))
            self._solved.update(missing)

    def _restore_reductions(self) -> None:
        self._step.add(*Copy.whole(self._reductions, self._old_reductions))

    def _fields_of(self, node: FormulaNode) -> Sequence[Field]:
        return self._step.fields if self._is_present(((node, ONE, 1.0),)) else self._stored[node]

    def _put(self, terms: Combination, fields: Sequence[Field]) -> None:
        """Set these fields to a sum."""
        step = self._step
        # States add by what they store.
        is_linear = step.has_mass or [factor for _, _, factor in terms] == [1.0]
        if terms and is_linear and all(node.kind not in _TERMS and scale == ONE for node, scale, _ in terms):
            # A target may only be among the first sources.
            terms = tuple(sorted(terms, key=lambda term: self._fields_of(term[0]) is not step.fields))
            sources = zip(*(self._fields_of(node) for node, _, _ in terms), strict=True)
            factors = [[factor for _, _, factor in terms]]
            ops: list[Op] = [Combine([field], factors, some) for field, some in zip(fields, sources, strict=True)]
        else:
            ops = step.inverse_mass(self._load(terms), fields)
        if fields is step.fields:
            self._flush()
        step.add(*ops)

    def _load(self, terms: Combination) -> Load:
        """M times a sum."""
        step, loads = self._step, dict[Load, float]()
        forms, fused = Forms([ufl.Form([])] * len(step.fields)), False
        for node, scale, factor in terms:
            key = node, scale
            if node.kind not in _TERMS:
                if node.kind != "u" or self._at or self._present is not None:
                    step.require_storage_of_fields_alone("this scheme")
                forms += factor * scale * step.mass(self._fields_of(node))
            elif key in self._pending and self._uses[key] == 1 and node.kind != "implicit":
                self._pending.remove(key)
                forms, fused = forms + factor * scale * self._forms[node.kind], True
            else:
                loads[self._assembled(key)] = factor
        if not loads or any(not part.empty() for part in forms.parts):
            loads[step.assemble(forms, self._of_euler if fused else None)] = 1.0
        if list(loads.values()) == [1.0]:
            return next(iter(loads))
        step.add(Combine([total := step.new_load()], [list(loads.values())], list(loads)))
        return total

    @property
    def _of_euler(self) -> Forms:
        """Terms get the quadrature that they have in IMEX-Euler, in whatever sum they stand."""
        return self._step.mass() + self._forms["explicit"] + self._forms["noise"]

    def _flush(self) -> None:
        """Before the fields or the time change."""
        for key in list(self._pending):
            self._assembled(key)

    def _assembled(self, key: tuple[FormulaNode, Expression]) -> Load:
        if key in self._pending:
            self._pending.remove(key)
            step, (node, scale) = self._step, key
            if node.kind == "implicit":
                self._restore_reductions()
                with step.collecting() as ops:
                    step.add(
                        *{
                            one.target: one for a in step.ldg.evolving for one in step.subsystems.terms[a].projections
                        }.values()
                    )
                    self._loads[key] = step.assemble(scale * self._forms["implicit"])
                step.add(Lagged(ops))
            else:
                self._loads[key] = step.assemble(scale * self._forms[node.kind], self._of_euler)
        return self._loads[key]
