"""All ranks must make the same call. Here they compare what the user has given them, unless there is only one."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from ..._base.agreement import require_equal
from ..._base.parallel import anywhere
from ..._mesh import internals
from ..._mesh.domains.domain import AnyDomain
from ..._ufl.structure import structure
from ..communicators import Communicators
from ..problem import Problem
from . import identity
from .marks import Mark, agree
from .statement import Statement, mark_of, mesh_mark, stated_equation

# These change no result. The first rank names the output folder.
_FREE = ("self", "comm", "progress", "checkpoint_seconds")
# Workers may choose these for themselves.
_OF_A_WORKER = ("engine", "solver_parameters")
# The ranks add up their tables and snapshots in the order of these dictionaries.
_ORDERED = ("observable", "observables", "fields")
_MOST_OBSERVABLES = 64


def require_same_call(comms: Communicators, arguments: Mapping[str, Any]) -> None:
    """Before the arguments are read, so that one that is wrong on some ranks leaves no other waiting."""
    if comms.world.size == 1:
        return
    given = {name: value for name, value in arguments.items() if name not in _FREE}
    given |= {name: list(given[name].items()) for name in _ORDERED if isinstance(given.get(name), Mapping)}
    given["output"] = given.get("output") is None
    own = {name: structure(given.pop(name, None)) for name in _OF_A_WORKER}
    comms.require_agreement(**given)
    leaders = comms.within.bcast(own)
    require_equal(comms.world, {name: own[name] == leaders[name] for name in own})


def require_same_problems(
    comms: Communicators, problems: Sequence[Problem], domains: Sequence[AnyDomain], **asked: Any
) -> None:
    """Once the user's functions have been called. `asked` are the further arguments that hold some."""
    if comms.world.size == 1:
        return
    for problem, domain in zip(problems, domains, strict=True):
        found: dict[str, Mark] = {}
        if not internals.is_mesh(domain):
            found["domain"] = structure(domain._key()), []
        elif comms.across.size > 1:
            found["domain"] = mesh_mark(problem.grid)
        found["equation"] = mark_of(problem, stated_equation(problem))
        found["scheme"] = mark_of(problem, problem.scheme.stated)
        found |= {name: mark_of(problem, value) for name, value in asked.items() if value is not None}
        found["Parameter"] = identity.parameters_mark(problem, slice(None))
        require_equal(comms.world, found, agree)


class _Followed:
    """The mark of something whose Functions and Constants the user may change."""

    def __init__(self, problem: Problem, stated: Any) -> None:
        self.statement, self._comm = Statement(problem, stated), problem.grid.comm
        self._checksums: list[int] | None = None

    def mark(self) -> Mark:
        checksums = [zlib.crc32(part.dat.data_ro.ravel()) for one in self.statement.inputs for part in one.subfunctions]
        if anywhere(self._comm, checksums != self._checksums):
            self._checksums, self._mark = checksums, self.statement.mark()
        return self._mark


class StepperInputs:
    """Compares what the user may change between a Stepper's calls. Collective."""

    def __init__(self, comms: Communicators, problem: Problem, stop_when: Any) -> None:
        self._world = comms.world
        self._problem = problem
        self._equation = (
            _Followed(problem, [stated_equation(problem), problem.scheme.stated, stop_when])
            if comms.world.size > 1
            else None
        )
        # By its id: what the Stepper has set up for each of the last observables, and the observable.
        self._observables: dict[int, tuple[Any, _Followed]] = {}

    def require_same_equation(self) -> None:
        if self._equation and self._equation.statement.inputs:
            require_equal(self._world, {"a Constant or Function of the equation": self._equation.mark()}, agree)

    def note_observable(self, function: Any, measure: Any) -> None:
        """Not collective. `measure` is the same object for as long as the function returns the same."""
        if self._world.size == 1:
            return
        entry = self._observables.pop(id(measure), None)
        if entry is None:
            values = [call.value for call in self._problem.ldg.symbols.returned.calls(function)]
            entry = measure, _Followed(self._problem, values[-1:])
        self._observables[id(measure)] = entry
        if len(self._observables) > _MOST_OBSERVABLES:
            del self._observables[next(iter(self._observables))]

    def require_same_observable(self, measure: Any) -> None:
        if self._world.size > 1:
            require_equal(self._world, {"the observable": self._observables[id(measure)][1].mark()}, agree)
