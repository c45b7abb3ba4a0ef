"""Sums of phi_j(k L) v_j, from the implicit solves of any mesh and boundary.

If L is self-adjoint, a fixed series in its resolvent gives them, which needs no Python. Otherwise, as with dispersion
or waves, Arnoldi's method does.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from .._base.native import Call, InTurn
from .._engines.base import Engine
from .._program.ops import Combine, Copy, Exponential, Op
from .._program.variables import Load
from .._ufl.inputs import is_lasting
from . import phi
from .arnoldi import by_arnoldi
from .resolvent import Resolvent

# The lower ends of the intervals to try. A short step needs few terms.
_LOWEST = (0.9, 0.5, 0.0)


class PhiSolver:
    """Chooses the method for each step size. Collective."""

    def __init__(self, op: Exponential, engine: Engine, bind: Callable[[Sequence[Op]], InTurn]) -> None:
        self._op, self._engine = op, engine
        self._resolvent = Resolvent(op, engine, bind)
        self._by_series = functools.cache(lambda lowest: bind(self.series(lowest)))
        # By the step's size, for the present materials: the lower end of the spectrum of the resolvent, if it is real.
        self._lowest: dict[float, float | None] = {}
        # Bound now, so that a form that cannot be compiled is known before the run.
        self._resolvent.solve(phi.GAMMA)
        symbols = [one for one in op.reads() if not isinstance(one, Load)]
        self._materials, self._seen = list(filter(is_lasting, symbols)), list[np.ndarray]()
        engine.watchers.add(symbols, self._lowest.clear)

    def plan(self) -> Call:
        lowest = self.lowest()
        return functools.partial(by_arnoldi, self._resolvent) if lowest is None else self._by_series(lowest)

    def lowest(self) -> float | None:
        """For the present step and materials. It may overwrite the fields."""
        engine, k = self._engine, self._engine.read(self._op.k).item()
        before, self._seen = self._seen, list(map(engine.read, self._materials))
        is_same = before and all(map(np.array_equal, before, self._seen))
        if self._materials and engine.grid.comm.allreduce(not is_same):
            self._lowest.clear()
        if k not in self._lowest:
            with np.errstate(all="ignore"):
                self._lowest[k] = next(filter(self._holds_spectrum, _LOWEST), None)
        return self._lowest[k]

    def series(self, lowest: float) -> list[Op]:
        """Clenshaw's recurrence, on loads. A solve also adds the boundary data, which the solve of zero takes off."""
        op, (a, b) = self._op, phi.interval(lowest)
        zero, data, this, last = (Load(op.weigh.target.space) for _ in range(4))
        solve = {load: [*op.solve(load, phi.GAMMA), op.weigh] for load in (zero, this, last)}
        weighed, loads = op.weigh.target, list(op.loads.values())
        ops = [*solve[zero], *Copy.whole([data, *op.copies], [weighed, *op.fields])]
        highest, *rest = phi.series(tuple(op.loads), lowest)[::-1]
        ops += [Combine([this], [highest], loads), *Copy.whole([last], [zero])]
        for term, factors in enumerate(rest, 1):
            twice = 1 if term == len(rest) else 2
            sources = [last, this, weighed, data, *loads]
            ops += [*solve[this], Combine([last], [[-1, twice * b, twice * a, -twice * a, *factors]], sources)]
            this, last = last, this
        ops += solve[this][:-1]
        ops += [Combine([field], [[1, -1]], [field, copy]) for field, copy in zip(op.fields, op.copies, strict=True)]
        return ops

    def _holds_spectrum(self, lowest: float) -> bool:
        """Chebyshev's polynomials make no rough field larger, unless an eigenvalue lies outside their interval."""
        (a, b), engine, count = phi.interval(lowest), self._engine, len(self._op.fields)
        numbers = engine.grid.canonical_numbers(self._op.fields[0].function_space())[:, None] * count + np.arange(count)
        rough = 1e4 * np.sin(numbers.reshape(-1, 1) + 1.0) % 1 - 0.5
        resolved, dot = self._resolvent.of(phi.GAMMA, {}), self._resolvent.dot
        before = first = self._resolvent.pair(rough.repeat(engine.width, axis=1))
        this = a * resolved(first[1]) + b * first
        for _ in phi.series(tuple(self._op.loads), lowest):
            before, this = this, 2 * (a * resolved(this[1]) + b * this) - before
            if (dot(this, this) > 4 * dot(first, first)).any():
                return False
        return True
