"""What the theory says of an equation before it is run, judged on its initial value."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from . import algebra
from .cells import Points
from .coefficients import NoiseTerm
from .evaluation.inputs import depends_on
from .evaluation.numeric import Sampler
from .evaluation.patches import Patch
from .ldg import LDG

_SAMPLED_TIMES = 9
_SAMPLED_POINTS = 100_000
_ROUNDING = 1e-12
# The cell Peclet numbers up to which inflow through an open side is stable, on tensor cells and on simplices.
_STABLE_INFLOW = {True: 16, False: 8}


class Reactions(NamedTuple):
    """The fastest rates of the terms without derivatives. An explicit step may be as long as 1 / rate."""

    decay: float
    # What is left of it in the tamed scheme.
    tamed_decay: float
    noise: float
    # The largest dpsi/du, and whether nothing in the equation ends that growth.
    growth: float
    is_growth_lasting: bool


class Diagnostics:
    """All methods are collective."""

    def __init__(self, ldg: LDG, end_time: float) -> None:
        self.ldg, self._grid, self._end_time = ldg, ldg.grid, end_time
        self._nothing, cell = fd.Constant(0.0), ldg.grid.cell
        choices = (cell.lattice(intervals).coordinates for intervals in (8, 4, 2))
        centre = cell.vertices.mean(axis=0, keepdims=True)
        points = next((choice for choice in choices if len(choice) * ldg.grid.total <= _SAMPLED_POINTS), centre)
        # Just inside the cell, since a coefficient may be singular on the boundary.
        self._points = Points(centre + (points - centre) * (1 - 1e-9), np.ones(len(points)))

    def samples(
        self, expressions: list[Any], patch: Patch | None = None, states: list[Any] | None = None
    ) -> Iterator[tuple[Patch, list[np.ndarray]]]:
        """An array (entities, points, *shape) for each expression, piece by piece over the mesh and the run's times.

        By default u is the initial value, and then the extremes of what flows in.
        """
        ldg, time = self.ldg, self.ldg.symbols.t
        parts = [ufl.as_ufl(expression) for expression in expressions]
        joined = algebra.expanded(ufl.as_vector([part[i] for part in parts for i in np.ndindex(part.ufl_shape)]))
        ends = np.cumsum([int(np.prod(part.ufl_shape)) for part in parts])[:-1]
        if states is None:
            states = [ldg.coefficients.initial, *(self._boundary_extremes if depends_on(joined, [ldg.u]) else [])]
        for state in states:
            expression = self._at_state(joined, algebra.expanded(ufl.as_ufl(state)))
            sampler = Sampler(self._grid, expression, patch or self._points, np.arange(self._grid.owned))
            count = _SAMPLED_TIMES if depends_on(expression, [time]) else 1
            for _ in ldg.symbols.at_times(np.linspace(0, self._end_time, count)):
                for piece, values in sampler.chunks():
                    arrays = zip(np.split(values, ends, axis=2), parts, strict=True)
                    yield piece, [array.reshape(*array.shape[:2], *part.ufl_shape) for array, part in arrays]

    def _at_state(self, expression: Any, value: Any) -> Any:
        ldg, broken = self.ldg, self.source_and_broken_gradient[1]
        state = {ldg.u: value}
        if depends_on(expression, [ldg.v, broken]):
            state[ldg.v] = state[broken] = algebra.gradient(algebra.differentiable(value), self._grid.dim)
        if not algebra.varies_in_space(value):
            # UFL raises at the root of a negative number, and cannot take a gradient of what names no mesh.
            state[ldg.u] = value + self._nothing * (
                ldg.symbols.state.x[0] if algebra.has_derivative_of(expression, ldg.u) else 1
            )
        return ufl.replace(expression, state)

    def _samples(self, expression: Any) -> Iterator[np.ndarray]:
        """Arrays (samples, *shape) on the initial value."""
        is_uniform = not algebra.varies_in_space(expression)
        patch = Patch.on_cells(self._grid, self._points, np.arange(min(1, self._grid.owned))) if is_uniform else None
        for _, (values,) in self.samples([expression], patch, [self.ldg.coefficients.initial]):
            yield values.reshape(-1, *expression.ufl_shape)

    def _on_boundary(self, part: Any) -> list[Patch]:
        markers = np.ravel([part.ds.subdomain_id()]).tolist()
        return [Patch.of_integral(self._grid, "exterior_facet", marker, 3, disjoint=True) for marker in markers]

    @functools.cached_property
    def _boundary_extremes(self) -> list[float]:
        found = [
            [np.nanmax(values, initial=-np.inf), -np.nanmin(values, initial=np.inf)]
            for part in self.ldg.boundary
            if part.outside is not None
            for patch in self._on_boundary(part)
            for _, (values,) in self.samples([part.outside], patch, [self.ldg.coefficients.initial])
        ]
        highest, lowest = self._largest(found, 2) * [1, -1]
        return [value for value in {float(highest), float(lowest)} if np.isfinite(value)]

    @functools.cached_property
    def velocity(self) -> Any:
        return algebra.partial(algebra.differentiable(self.ldg.coefficients.flux), self.ldg.u)

    @functools.cached_property
    def source_and_broken_gradient(self) -> tuple[Any, Any]:
        """The source, ready to be differentiated, with a symbol of its own in the place of grad(s.u)."""
        ldg, broken = self.ldg, fd.Function(self.ldg.v.function_space())
        source = algebra.differentiable(ldg.coefficients.source)
        if algebra.derivative_order(source, ldg.u) == 1:
            source = ufl.replace(source, {ufl.grad(ldg.u): broken})
        return source, broken

    def _largest(self, values: list[Any], count: int) -> np.ndarray:
        return self._grid.reduce(np.max([np.full(count, -np.inf), *values], axis=0), MPI.MAX)

    def require_positive_semidefinite(self) -> None:
        found = []
        for matrices in self._samples(self.ldg.coefficients.diffusion):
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
        ldg = self.ldg
        if ldg.penalty or not depends_on(ldg.coefficients.diffusion, [ldg.u]):
            return False
        traces = list(self._samples(ufl.tr(ldg.coefficients.diffusion)))
        is_zero, is_positive = self._largest([[(t == 0).sum() > 0.01 * len(t), (t > 0).any()] for t in traces], 2)
        return bool(is_zero > 0 and is_positive > 0)

    def has_unbalanced_white_noise(self) -> bool:
        """Whether a noise form moves white noise across facets with no regard to the side that the normal points to."""
        ldg = self.ldg
        if algebra.is_zero(ldg.coefficients.diffusion) or ldg.options.theta == 0.5:
            return False

        def chooses_a_side(integrand: Any) -> bool:
            choices = (
                node for node in unique_post_traversal(integrand) if isinstance(node, classes.Condition | classes.Abs)
            )
            return depends_on(integrand, [ldg.symbols.behind]) or any(map(algebra.needs_facets, choices))

        return any(
            part.integral_type() == "interior_facet" and not chooses_a_side(part.integrand())
            for term in ldg.coefficients.noise
            if term.g is None and term.expansion.variance is None
            for part in term.form.integrals()
        )

    def noise_has_root_at(self, bound: float, inwards: float) -> bool:
        """Whether the noise vanishes at this value of u, but more slowly than linearly."""
        square = sum((term.g**2 for term in self.ldg.coefficients.noise if term.g is not None), ufl.zero())
        near, nearer = (
            self._largest([[np.nanmax(v, initial=0)] for _, (v,) in self.samples([square], states=[bound + step])], 1)[
                0
            ]
            for step in (1e-8 * inwards, 1e-12 * inwards)
        )
        return bool(1e-7 * near < nearer < 0.5 * near)

    def _noise_slopes(self, symbol: Any, among: list[NoiseTerm]) -> list[tuple[Any, Any]]:
        """q and dg/d(symbol) for each pointwise term. White noise has the variance that the mesh resolves."""
        ldg = self.ldg
        pointwise = [term for term in among if term.g is not None]
        terms = [(term, algebra.partial(algebra.differentiable(term.g), symbol)) for term in pointwise]

        def resolved() -> Any:
            return ((ldg.options.degree + 1) * ldg.inverse_width) ** self._grid.dim

        return [
            (resolved() if term.expansion.variance is None else term.expansion.variance, slope)
            for term, slope in terms
            if not algebra.is_zero(slope)
        ]

    @functools.cached_property
    def roughening(self) -> Any:
        """sum q p p'/2, where p = dg/d(grad u): the diffusion that gradient noise cancels."""
        dim = self._grid.dim
        return sum(
            (q * ufl.outer(p, p) / 2 for q, p in self._noise_slopes(self.ldg.v, self.ldg.coefficients.noise)),
            ufl.zero(dim, dim),
        )

    def parabolicity_margin(self) -> float:
        """The smallest eigenvalue of A less the roughening; rounding counts as zero."""
        diffusion, roughening = self.ldg.coefficients.diffusion, self.roughening
        found = []
        for pairs in self._samples(ufl.as_tensor([diffusion - roughening, diffusion])):
            finite = pairs[np.isfinite(pairs).all(axis=(1, 2, 3))]
            found.append([-np.linalg.eigvalsh(finite[:, 0]).min(initial=np.inf), abs(finite).max(initial=0)])
        negativity, size = self._largest(found, 2)
        return 0.0 if abs(negativity) <= _ROUNDING * size else float(-negativity)

    def reactions(self) -> Reactions:
        """A decay at the rate d needs k d <= 2, and noise of strength s = q (dg/du)^2 needs k s <= 1.

        Once the decay overshoots, (1 - k d)^2 + k s <= 1 is needed too.
        """
        ldg, source = self.ldg, self.source_and_broken_gradient[0]
        slope = algebra.partial(source, ldg.u)
        # A root's slope is unbounded near zero, but moves next to nothing there.
        smooth = [
            term for term in ldg.coefficients.noise if term.g is not None and not algebra.has_root_of(term.g, ldg.u)
        ]
        noise = sum((q * one**2 for q, one in self._noise_slopes(ldg.u, smooth)), ufl.zero())
        is_smooth = not algebra.has_root_of(source, ldg.u)
        found = []
        if algebra.is_zero(slope) and algebra.is_zero(noise):
            return Reactions(0.0, 0.0, 0.0, 0.0, False)
        with np.errstate(all="ignore"):
            for _, arrays in self.samples([-slope, noise, source, -self._at_state(slope, ufl.zero())]):
                decay, strength, size, at_rest = (np.where(np.isfinite(array), array, 0) for array in arrays)
                joint = np.where(decay > 0, decay / np.maximum(1, 2 - strength / decay), 0)
                # Taming shortens the step by 1 + k |f|, but only for as long as the drift f is large.
                tamed = np.maximum(decay / 2 - abs(size), np.minimum(decay, at_rest) / 2)
                found.append([rate.max(initial=0) for rate in (joint, tamed, strength, -decay * is_smooth)])
        fastest = self._largest(found, 4).tolist()
        is_held = any(part.value is not None or depends_on(part.diffusive_flux, [ldg.u]) for part in ldg.boundary)
        is_lasting = not is_held and not depends_on(algebra.partial(ldg.coefficients.source, ldg.u), [ldg.u])
        return Reactions._make([*fastest, is_lasting])

    def unstable_inflow(self) -> tuple[Any, float] | None:
        """A boundary that lets the flow in without saying what it brings, and the time in which that goes wrong.

        The polynomial of the first cell is then continued outwards, which only enough diffusion keeps stable.
        """
        ldg, n, degree = self.ldg, self.ldg.n, self.ldg.options.degree
        carried = -algebra.partial(self.source_and_broken_gradient[0], ldg.v)
        for part in ldg.boundary if degree else ():
            is_open = part.outside is None and not part.is_wall
            velocity = (self.velocity if is_open else 0 * carried) + (carried if part.value is None else 0 * carried)
            if algebra.is_zero(velocity):
                continue
            held = -algebra.partial(algebra.differentiable(part.diffusive_flux), ldg.u)
            width = ufl.CellVolume(self._grid.mesh) / ufl.FacetArea(self._grid.mesh)
            parts = [-ufl.dot(velocity, n), ufl.dot(n, ufl.dot(ldg.coefficients.diffusion, n)), held, width]
            rates = []
            for patch in self._on_boundary(part):
                for _, (inflow, diffusion, robin, h) in self.samples(parts, patch, [ldg.coefficients.initial]):
                    is_unstable = (inflow * h > _STABLE_INFLOW[self._grid.cell.is_tensor] * diffusion) & (
                        inflow > 2 * robin
                    )
                    rates.append([np.where(is_unstable, inflow / h, 0).max(initial=0)])
            (rate,) = self._largest(rates, 1)
            if rate > 0:
                return part.tag, float(1 / (rate * (degree + 1)))
        return None
