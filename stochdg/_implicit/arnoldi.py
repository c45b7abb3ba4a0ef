"""Sums of phi_j(k L) v_j for any spectrum, by Arnoldi's method on the resolvent.

The sum is y(1), where y' = k L y + sum_j v_j t^(j-1) / (j-1)! and y(0) = v_0. With the powers of t as further unknowns,
that is one exponential. It is taken in as many substeps as each path needs.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from .._base.errors import Failed
from .phi import GAMMA
from .resolvent import Resolvent

_TOLERANCE, _MOST_DIRECTIONS, _MOST_SUBSTEPS = 1e-10, 64, 4**5


def by_arnoldi(resolvent: Resolvent) -> Failed:
    engine, loads, start = resolvent.engine, resolvent.op.loads, resolvent.start()
    forces = [engine.read(loads[j]) if j in loads else 0 * start[1] for j in range(1, max(loads) + 1)]
    result, is_due = np.full_like(start[0], np.nan), np.isfinite(resolvent.dot(start, start))
    substeps, failed = 1, dict[int, str]()
    with np.errstate(all="ignore"):
        while is_due.any() and substeps <= _MOST_SUBSTEPS:
            resolved = resolvent.of(GAMMA / substeps, failed)
            y, powers, going = start, np.eye(len(forces), 1).repeat(engine.width, axis=1), is_due.copy()
            for _ in range(substeps):
                if going.any():
                    y, powers, going = _substep(resolvent, resolved, substeps, forces, y, powers, going)
            result[:, going] = y[0][:, going]
            is_due, substeps = is_due & ~going, 4 * substeps
    resolvent.set_fields(result)
    reason = "the implicit terms oscillate too fast for an exponential with this step"
    return dict.fromkeys(np.flatnonzero(is_due).tolist(), reason) | failed


def _substep(
    resolvent: Resolvent,
    resolved: Callable[[np.ndarray], np.ndarray],
    substeps: int,
    forces: list[np.ndarray],
    y: np.ndarray,
    powers: np.ndarray,
    wanted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The new y and powers, and the wanted paths on which they have converged."""
    gamma, dot = GAMMA / substeps, resolvent.dot

    def applied(y: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        powers = np.linalg.solve(np.eye(len(powers)) - gamma * np.eye(len(powers), k=-1), powers)
        force = sum(force * power for force, power in zip(forces, powers, strict=True))
        return resolved(y[1] + gamma * force), powers

    # The powers weigh as much as what they bring about.
    weights = dot(first := applied(y, powers)[0], first) + dot(y, y)
    length = (dot(y, y) + weights * (powers**2).sum(axis=0)) ** 0.5
    basis, tails = [np.where(length > 0, y / length, 0)], [np.where(length > 0, powers / length, 0)]
    hessenberg = np.zeros((len(wanted), _MOST_DIRECTIONS + 1, _MOST_DIRECTIONS))
    found = np.zeros((len(wanted), _MOST_DIRECTIONS))
    # A path that is blowing up is not held back here.
    found[~np.isfinite(length), 0] = 1
    going = wanted & (length > 0) & np.isfinite(length)
    while going.any() and (count := len(basis)) <= _MOST_DIRECTIONS:
        new, tail = applied(basis[-1], tails[-1])
        for row in [*range(count)] * 2:
            overlap = dot(basis[row], new) + weights * (tails[row] * tail).sum(axis=0)
            new, tail = new - overlap * basis[row], tail - overlap * tails[row]
            hessenberg[:, row, count - 1] += overlap
        # What is left may be mostly rounding, which differs between the field and its load.
        new = resolvent.pair(new[0])
        norm = hessenberg[:, count, count - 1] = abs(dot(new, new) + weights * (tail**2).sum(axis=0)) ** 0.5
        is_whole = ~(norm > 1e-13)
        if len(paths := np.flatnonzero(going & (is_whole | (count % 4 == 0)))):
            inverse = np.linalg.pinv(np.nan_to_num(hessenberg[paths, :count, :count]), rcond=0)
            latest = linalg.expm((np.eye(count) - inverse) / GAMMA)[:, :, 0]
            change = np.linalg.norm(latest - found[paths, :count], axis=1)
            is_close = change < max(_TOLERANCE / substeps, 1e-12) * np.maximum(np.linalg.norm(latest, axis=1), 1)
            found[paths, :count], going[paths] = latest, ~(is_whole[paths] | (is_close & (count > 4)))
        going = resolvent.engine.grid.reduce(going.astype(float)) > 0
        basis.append(np.where(going, new / norm, 0))
        tails.append(np.where(going, tail / norm, 0))
    y, powers = (length * sum(c * one for c, one in zip(found.T, some, strict=False)) for some in (basis, tails))
    return y, powers, wanted & ~going
