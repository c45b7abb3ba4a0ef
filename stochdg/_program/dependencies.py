"""Complete a list of ops with what they need, and drop what nothing needs.

Some variables are derived from others: a gradient from its field, or s.integral from its form. A scheme need not say
when to work those out. Their defining op is put before each op that reads them, unless they are still up to date.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from .ops import Compound, Copy, Feed, Op
from .variables import Var

# The op that works a variable out, or None for one that is not derived.
Definitions = Callable[[Var], Op | None]


@dataclass(frozen=True, eq=False)
class Update(Op):
    """Only brings these variables up to date."""

    variables: Sequence[Var]

    def reads(self) -> Sequence[Var]:
        return self.variables


@dataclass(frozen=True, eq=False)
class Lagged(Compound):
    """Ops that take the derived variables as they were last worked out."""


def with_dependencies(ops: Sequence[Op], definitions: Definitions) -> list[Op]:
    """At the start, nothing derived is up to date. The result has no `Update` and no `Lagged`."""
    # The derived variables that are up to date, each with all that it was worked out from.
    fresh: dict[Var, set[Var]] = {}

    def outdate(op: Op) -> None:
        written = set(op.writes())
        for variable in [one for one, sources in fresh.items() if one in written or not written.isdisjoint(sources)]:
            del fresh[variable]

    def completed(op: Op) -> list[Op]:
        if isinstance(op, Lagged):
            outdate(op)
            return list(op.body)
        if isinstance(op, Compound):
            # From the second round on, the loop's body has run already.
            outdate(op)
            return [replace(op, body=[part for one in op.body for part in completed(one)])]
        found = [part for variable in op.reads() if variable not in fresh for part in updating(variable)]
        outdate(op)
        return found if isinstance(op, Update) else [*found, op]

    def updating(variable: Var) -> list[Op]:
        if (definition := definitions(variable)) is None:
            return []
        # Its definition may list it among what it reads.
        fresh[variable] = set()
        found, reads = completed(definition), definition.reads()
        fresh[variable] = set(reads).union(*(fresh.get(one, ()) for one in reads)) - {variable}
        return found

    return [part for op in ops for part in completed(op)]


def without_idle(ops: Sequence[Op], scratch: Collection[Var]) -> list[Op]:
    """Without the copies and feeds into those of the scratch variables that no op reads."""
    idle = set(scratch).difference(Compound(ops).reads())
    return [op for op in ops if not (isinstance(op, Copy | Feed) and op.writes()[0] in idle)]
