"""What the theory says of an equation before it is run, judged on its initial value."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from . import algebra
from .cells import Points
from .evaluation.inputs import depends_on
from .evaluation.numeric import Sampler
from .ldg import LDG

_SAMPLED_TIMES = 9
_SAMPLED_POINTS = 100_000
_ROUNDING = 1e-12


class Diagnostics:
    """All methods are collective."""

    def __init__(self, ldg: LDG, end_time: float) -> None:
        self._ldg, self._grid, self._end_time = ldg, ldg.grid, end_time
        cell = ldg.grid.cell
        choices = (cell.lattice(intervals).coordinates for intervals in (8, 4, 2))
        centre = cell.vertices.mean(axis=0, keepdims=True)
        points = next((choice for choice in choices if len(choice) * ldg.grid.total <= _SAMPLED_POINTS), centre)
        # Just inside the cell, since a coefficient may be singular on the boundary.
        self._points = Points(centre + (points - centre) * (1 - 1e-9), np.ones(len(points)))

    def _samples(self, expression: Any) -> Iterator[np.ndarray]:
        """Arrays (samples, *shape), over the mesh and the run's times."""
        ldg, time = self._ldg, self._ldg.symbols.t
        initial = algebra.expanded(ldg.coefficients.initial)
        state = {ldg.u: initial}
        if depends_on(expression, [ldg.v]):
            state[ldg.v] = algebra.gradient(initial, self._grid.dim)
        if algebra.has_derivative_of(expression, ldg.u) and not algebra.varies_in_space(initial):
            # UFL cannot take the gradient of an expression that names no mesh.
            state[ldg.u] = initial + 1e-300 * ldg.symbols.state.x[0]
        expression = ufl.replace(algebra.expanded(expression), state)
        cells = np.arange(self._grid.owned)[: None if algebra.varies_in_space(expression) else 1]
        sampler = Sampler(self._grid, expression, self._points, cells)
        for instant in np.linspace(0, self._end_time, _SAMPLED_TIMES if depends_on(expression, [time]) else 1):
            time.assign(instant)
            for _, values in sampler.chunks():
                yield values.reshape(-1, *expression.ufl_shape)
        time.assign(0.0)

    def _largest(self, values: list[Any], count: int) -> np.ndarray:
        return self._grid.reduce(np.max([np.full(count, -np.inf), *values], axis=0), MPI.MAX)

    def require_positive_semidefinite(self) -> None:
        found = []
        for matrices in self._samples(self._ldg.coefficients.diffusion):
            is_finite = np.isfinite(matrices).all(axis=(1, 2))
            finite = matrices[is_finite]
            asymmetry = abs(finite - finite.transpose(0, 2, 1)).max(initial=0)
            lowest = np.linalg.eigvalsh(finite).min(initial=np.inf)
            found.append([not is_finite.all(), asymmetry, -lowest, abs(finite).max(initial=0)])
        has_nan, asymmetry, negativity, size = self._largest(found, 4)
        rule = "diffusion must be symmetric positive semidefinite, but on the initial value"
        if has_nan > 0:
            raise ValueError(f"{rule} it is NaN or infinite somewhere")
        if asymmetry > _ROUNDING * size:
            raise ValueError(f"{rule} it is not symmetric: it differs from its transpose by {asymmetry:.3g}")
        if negativity > _ROUNDING * size:
            raise ValueError(f"{rule} it has the negative eigenvalue {-negativity:.3g}")

    def has_stuck_fronts(self) -> bool:
        """Whether A(u) is zero in part of the domain, with no penalty to carry a front into it."""
        ldg = self._ldg
        if ldg.penalty or not depends_on(ldg.coefficients.diffusion, [ldg.u]):
            return False
        traces = list(self._samples(ufl.tr(ldg.coefficients.diffusion)))
        is_zero, is_positive = self._largest([[(t == 0).sum() > 0.01 * len(t), (t > 0).any()] for t in traces], 2)
        return bool(is_zero > 0 and is_positive > 0)

    def _noise_slopes(self, symbol: Any) -> list[tuple[Any, Any]]:
        """q and dg/d(symbol) for each pointwise term. White noise has the variance that the mesh resolves."""
        ldg = self._ldg
        terms = [(term, algebra.partial(term.g, symbol)) for term in ldg.coefficients.noise if term.g is not None]

        def resolved() -> Any:
            return ((ldg.options.degree + 1) * ldg.inverse_width) ** self._grid.dim

        return [
            (resolved() if term.expansion.variance is None else term.expansion.variance, slope)
            for term, slope in terms
            if not algebra.is_zero(slope)
        ]

    def parabolicity_margin(self) -> float:
        """The smallest eigenvalue of A - sum q p p'/2, where p = dg/d(grad u); rounding counts as zero."""
        diffusion = self._ldg.coefficients.diffusion
        roughening = sum((q * ufl.outer(p, p) / 2 for q, p in self._noise_slopes(self._ldg.v)), 0 * diffusion)
        found = []
        for pairs in self._samples(ufl.as_tensor([diffusion - roughening, diffusion])):
            finite = pairs[np.isfinite(pairs).all(axis=(1, 2, 3))]
            found.append([-np.linalg.eigvalsh(finite[:, 0]).min(initial=np.inf), abs(finite).max(initial=0)])
        negativity, size = self._largest(found, 2)
        return 0.0 if abs(negativity) <= _ROUNDING * size else float(-negativity)

    def step_limits(self) -> dict[str, float]:
        """The longest step that each explicit term tolerates, by linear stability.

        Convection at speed c is held by upwinding if (2r + 1) c k <= h, or by a diffusion a if
        c^2 k <= 2a. A decay at rate d needs d k <= 2, and multiplicative noise q (dg/du)^2 k <= 1.
        """
        ldg, dim = self._ldg, self._grid.dim
        source = ldg.coefficients.source
        velocity = algebra.partial(ldg.coefficients.flux, ldg.u) - algebra.partial(source, ldg.v)
        growth = sum((q * slope**2 for q, slope in self._noise_slopes(ldg.u)), ufl.zero())
        rates = {"convection": ufl.zero(), "source": -algebra.partial(source, ldg.u) / 2, "noise": growth}
        if not algebra.is_zero(velocity):
            speed = ufl.sqrt(ufl.dot(velocity, velocity))
            upwinded = (2 * ldg.options.degree + 1) * speed * ldg.inverse_width / math.sqrt(dim) ** (dim - 1)
            along_flow = ufl.dot(velocity, ufl.dot(ldg.coefficients.diffusion, velocity))
            rates["convection"] = ufl.min_value(upwinded, speed**4 / ufl.max_value(2 * along_flow, 1e-300))
        chunks = self._samples(ufl.as_vector(list(rates.values())))
        fastest = self._largest([np.where(np.isfinite(c), c, 0).max(axis=0, initial=0) for c in chunks], len(rates))
        return {name: 1 / rate if rate > 0 else math.inf for name, rate in zip(rates, fastest.tolist(), strict=True)}
