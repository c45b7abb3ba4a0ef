"""Sums of phi_j(k L) v_j, from the implicit solves of any mesh and boundary.

If L is self-adjoint, a fixed series in its resolvent gives them, which needs no Python. Otherwise, as with dispersion
or waves, Arnoldi's method on the resolvent does, in as many substeps as it needs.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from .._base.errors import Failed
from .._base.native import Call, InTurn
from .._engines.base import Engine
from .._mesh import internals
from .._program.ops import Combine, Copy, Exponential, Op
from .._program.variables import Load
from .._ufl.inputs import is_lasting
from . import phi

# The lower ends of the intervals to try. A short step needs few terms.
_LOWEST = (0.9, 0.5, 0.0)
_TOLERANCE, _MOST_DIRECTIONS, _MOST_SUBSTEPS = 1e-10, 64, 4**5


class PhiSolver:
    """Arrays are (local nodes x components, paths). Collective."""

    def __init__(self, op: Exponential, engine: Engine, bind: Callable[[Sequence[Op]], InTurn]) -> None:
        self._op, self._engine, self._bind = op, engine, bind
        self._space, self._weigh = op.weigh.target.space, bind([op.weigh])
        self._owned = internals.node_counts(self._space)[0] * len(op.fields)
        self._scratch = Load(self._space)
        self._solve = functools.cache(lambda weight: bind([*op.solve(self._scratch, weight), op.weigh]))
        self._by_series = functools.cache(self._series)
        # By the step's size, for the present materials: the lower end of the spectrum of the resolvent, if it is real.
        self._lowest: dict[float, float | None] = {}
        # Bound now, so that a form that cannot be compiled is known before the run.
        self._solve(phi.GAMMA)
        symbols = [one for one in op.reads() if not isinstance(one, Load)]
        self._materials, self._seen = list(filter(is_lasting, symbols)), list[np.ndarray]()
        engine.watchers.add(symbols, self._lowest.clear)

    def plan(self) -> Call:
        engine, k = self._engine, self._engine.read(self._op.k).item()
        before, self._seen = self._seen, list(map(engine.read, self._materials))
        if self._materials and engine.grid.comm.allreduce(
            not (before and all(map(np.array_equal, before, self._seen)))
        ):
            self._lowest.clear()
        if k not in self._lowest:
            with np.errstate(all="ignore"):
                self._lowest[k] = next(filter(self._holds_spectrum, _LOWEST), None)
        return self._by_arnoldi if (lowest := self._lowest[k]) is None else self._by_series(lowest)

    def _series(self, lowest: float) -> Call:
        """Clenshaw's recurrence, on loads. A solve also adds the boundary data, which the solve of zero takes off."""
        op, (a, b) = self._op, phi.interval(lowest)
        zero, data, this, last = (Load(self._space) for _ in range(4))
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
        return self._bind(ops)

    def _fields(self) -> np.ndarray:
        return np.stack(list(map(self._engine.read, self._op.fields)), axis=1).reshape(-1, self._engine.width)

    def _set_fields(self, values: np.ndarray) -> None:
        by_node = values.reshape(-1, len(self._op.fields), self._engine.width)
        for place, field in enumerate(self._op.fields):
            self._engine.write(field, by_node[:, place])

    def _with_load(self) -> np.ndarray:
        """The fields, and M times them."""
        return np.array([self._fields(), self._engine.read(self._op.weigh.target)])

    def _weighed(self, values: np.ndarray) -> np.ndarray:
        self._set_fields(values)
        self._weigh()
        return self._with_load()

    def _dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """In L2, of pairs from `_with_load`. x may be a stack of them."""
        return self._engine.grid.reduce(np.einsum("...ip,ip->...p", x[..., 0, : self._owned, :], y[1, : self._owned]))

    def _resolvent(self, weight: float, failed: dict[int, str]) -> Callable[[np.ndarray], np.ndarray]:
        """From a load to the pair of its solution, without the boundary data."""

        def solution(load: np.ndarray) -> np.ndarray:
            self._engine.write(self._scratch, load)
            failed.update(self._solve(weight)())
            return self._with_load()

        data = solution(np.zeros_like(self._engine.read(self._scratch)))
        size = np.nan_to_num(self._dot(data, data)) ** 0.5

        def resolved(load: np.ndarray) -> np.ndarray:
            # Otherwise the data's rounding could drown a small load.
            own = self._engine.grid.reduce(abs(load[: self._owned]).sum(axis=0))
            scale = np.where(own > 0, np.maximum(size * self._root_volume / own, 1), 1)
            return (solution(scale * load) - data) / scale

        return resolved

    @functools.cached_property
    def _root_volume(self) -> float:
        ones = self._weighed(np.ones_like(self._engine.read(self._scratch)))
        return float(self._dot(ones, ones)[0] ** 0.5)

    def _holds_spectrum(self, lowest: float) -> bool:
        """Chebyshev's polynomials make no rough field larger, unless an eigenvalue lies outside their interval."""
        (a, b), engine, count = phi.interval(lowest), self._engine, len(self._op.fields)
        numbers = engine.grid.canonical_numbers(self._op.fields[0].function_space())[:, None] * count + np.arange(count)
        resolved, rough = self._resolvent(phi.GAMMA, {}), 1e4 * np.sin(numbers.reshape(-1, 1) + 1.0) % 1 - 0.5
        before = first = self._weighed(rough.repeat(engine.width, axis=1))
        this = a * resolved(first[1]) + b * first
        for _ in phi.series(tuple(self._op.loads), lowest):
            before, this = this, 2 * (a * resolved(this[1]) + b * this) - before
            if (self._dot(this, this) > 4 * self._dot(first, first)).any():
                return False
        return True

    @functools.cached_property
    def _invert_mass(self) -> Call:
        return self._bind([*self._op.invert_mass(self._op.loads.get(0, Load(self._space))), self._op.weigh])

    def _by_arnoldi(self) -> Failed:
        """y' = k L y + sum_j v_j t^(j-1) / (j-1)! from y = v_0 gives the sum at t = 1.

        The powers of t are taken as further unknowns.
        """
        engine, failed = self._engine, dict[int, str]()
        self._invert_mass()
        start, highest = self._with_load(), max(self._op.loads)
        forces = [
            engine.read(self._op.loads[j]) if j in self._op.loads else 0 * start[1] for j in range(1, highest + 1)
        ]
        result, is_due, substeps = np.full_like(start[0], np.nan), np.isfinite(self._dot(start, start)), 1
        with np.errstate(all="ignore"):
            while is_due.any() and substeps <= _MOST_SUBSTEPS:
                resolved = self._resolvent(phi.GAMMA / substeps, failed)
                y, powers, going = start, np.eye(highest, 1).repeat(engine.width, axis=1), is_due.copy()
                for _ in range(substeps):
                    if going.any():
                        y, powers, going = self._substep(resolved, substeps, forces, y, powers, going)
                result[:, going], is_due, substeps = y[0][:, going], is_due & ~going, 4 * substeps
        self._set_fields(result)
        reason = "the implicit terms oscillate too fast for an exponential with this step"
        return {**dict.fromkeys(np.flatnonzero(is_due).tolist(), reason), **failed}

    def _substep(
        self,
        resolved: Callable[[np.ndarray], np.ndarray],
        substeps: int,
        forces: list[np.ndarray],
        y: np.ndarray,
        powers: np.ndarray,
        wanted: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The new y and powers, and the wanted paths on which they have converged."""
        gamma, width = phi.GAMMA / substeps, len(wanted)

        def applied(y: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            powers = np.linalg.solve(np.eye(len(powers)) - gamma * np.eye(len(powers), k=-1), powers)
            return resolved(
                y[1] + gamma * sum(force * power for force, power in zip(forces, powers, strict=True))
            ), powers

        # The powers weigh as much as what they bring about.
        weights = self._dot(first := applied(y, powers)[0], first) + self._dot(y, y)
        length = (self._dot(y, y) + weights * (powers**2).sum(axis=0)) ** 0.5
        basis, tails = [np.where(length > 0, y / length, 0)], [np.where(length > 0, powers / length, 0)]
        hessenberg, found = (
            np.zeros((width, _MOST_DIRECTIONS + 1, _MOST_DIRECTIONS)),
            np.zeros((width, _MOST_DIRECTIONS)),
        )
        # A path that is blowing up is not held back here.
        going, found[~np.isfinite(length), 0] = wanted & (length > 0) & np.isfinite(length), 1
        while going.any() and (count := len(basis)) <= _MOST_DIRECTIONS:
            new, tail = applied(basis[-1], tails[-1])
            for row in [*range(count)] * 2:
                overlap = self._dot(basis[row], new) + weights * (tails[row] * tail).sum(axis=0)
                new, tail = new - overlap * basis[row], tail - overlap * tails[row]
                hessenberg[:, row, count - 1] += overlap
            # What is left may be mostly rounding, which differs between the field and its load.
            new = self._weighed(new[0])
            norm = hessenberg[:, count, count - 1] = abs(self._dot(new, new) + weights * (tail**2).sum(axis=0)) ** 0.5
            is_whole = ~(norm > 1e-13)
            if len(paths := np.flatnonzero(going & (is_whole | (count % 4 == 0)))):
                inverse = np.linalg.pinv(np.nan_to_num(hessenberg[paths, :count, :count]), rcond=0)
                latest = linalg.expm((np.eye(count) - inverse) / phi.GAMMA)[:, :, 0]
                change = np.linalg.norm(latest - found[paths, :count], axis=1)
                is_close = change < max(_TOLERANCE / substeps, 1e-12) * np.maximum(np.linalg.norm(latest, axis=1), 1)
                found[paths, :count], going[paths] = latest, ~(is_whole[paths] | (is_close & (count > 4)))
            going = self._engine.grid.reduce(going.astype(float)) > 0
            basis.append(np.where(going, new / norm, 0))
            tails.append(np.where(going, tail / norm, 0))
        y, powers = (length * sum(c * one for c, one in zip(found.T, some, strict=False)) for some in (basis, tails))
        return y, powers, wanted & ~going
