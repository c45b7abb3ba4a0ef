"""What the theory says of an equation before it is run, judged on its initial value."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._base.types import Expression
from .._ldg.coefficients import NoiseTerm
from .._ldg.limiters.base import Limiter
from .._ldg.limiters.bounds import BoundsLimiter
from .._ldg.phases import Phases
from .._mesh.patches import Patch
from .._ufl import algebra
from .._ufl.inputs import depends_on
from .probe import Probe

_ROUNDING = 1e-12


class Diagnostics:
    """All methods are collective."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self._component, self._grid = probe, probe.component, probe.component.grid

    def _sampling(self, expression: Expression) -> Callable[[], Iterator[np.ndarray]]:
        """Each call gives arrays (samples, *shape) on the initial value, for the present inputs."""
        is_uniform = not algebra.varies_in_space(expression)
        patch = (
            Patch.on_cells(self._grid, self._probe.points, np.arange(min(1, self._grid.owned))) if is_uniform else None
        )
        samples = self._probe.sampling([expression], patch, [self._component.coefficients.initial])
        return lambda: (values.reshape(-1, *expression.ufl_shape) for _, (values,) in samples())

    @functools.cached_property
    def _diffusion_samples(self) -> Callable[[], Iterator[np.ndarray]]:
        return self._sampling(self._component.own_diffusion)

    def require_positive_semidefinite(self) -> None:
        found = []
        for matrices in self._diffusion_samples():
            is_finite = np.isfinite(matrices).all(axis=(1, 2))
            finite = matrices[is_finite]
            asymmetry = abs(finite - finite.transpose(0, 2, 1)).max(initial=0)
            lowest = np.linalg.eigvalsh(finite).min(initial=np.inf)
            found.append([not is_finite.all(), asymmetry, -lowest, abs(finite).max(initial=0)])
        has_nan, asymmetry, negativity, size = self._probe.largest(found, 4)
        rule = f"{self._component.title('diffusion')} must be symmetric positive semidefinite, but on the initial value"
        if has_nan > 0:
            raise ValueError(f"{rule} it is NaN or infinite somewhere")
        if asymmetry > _ROUNDING * size:
            raise ValueError(f"{rule} it is not symmetric: it differs from its transpose by {asymmetry:.3g}")
        name = self._component.unknown.name
        if negativity > _ROUNDING * size:
            raise ValueError(
                f"{rule} it has the negative eigenvalue {-negativity:.3g}. If a term of higher order holds that, write "
                f"diffusion={{{name!r}: A}}, which takes any sign."
            )

    def require_rising_storage(self) -> None:
        if storage := self._component.storage:
            found = [
                [-np.nanmin(one, initial=0), np.nanmax(one, initial=0)] for one in self._sampling(storage.capacity)()
            ]
            fall, rise = self._probe.largest(found, 2)
            if fall > _ROUNDING * rise:
                raise ValueError(
                    f"{self._component.title('storage')} must not fall as its field rises, but on the initial value "
                    f"its slope is {-fall:.3g} somewhere"
                )

    @functools.cached_property
    def phases_of_diffusion(self) -> Phases:
        """A matrix that turns bad changes the sign of an entry, of its determinant, or of its asymmetry."""
        component, matrix = self._component, self._component.own_diffusion
        axes = range(self._grid.dim)
        asymmetry = [matrix[i, j] - matrix[j, i] for i in axes for j in range(i)]
        signed = ufl.as_vector([*(matrix[i, i] for i in axes), ufl.det(matrix), *asymmetry])
        initial = algebra.expanded(component.coefficients.initial)
        return Phases(component.symbols, self._probe.at_state(algebra.expanded(signed), initial))

    def has_stuck_fronts(self) -> bool:
        """Whether A(u) is zero in part of the domain, with no penalty to carry a front into it."""
        component = self._component
        if component.penalty or not depends_on(component.symbols.present(component.own_diffusion), [component.u]):
            return False
        traces = list(self._sampling(ufl.tr(component.own_diffusion))())
        is_zero, is_positive = self._probe.largest([[(t == 0).sum() > 0.01 * len(t), (t > 0).any()] for t in traces], 2)
        return bool(is_zero > 0 and is_positive > 0)

    def has_unbalanced_white_noise(self) -> bool:
        """Whether a noise form moves white noise across facets with no regard to the side that the normal points to."""
        component = self._component
        if algebra.is_zero(component.own_diffusion) or component.options.theta == 0.5:
            return False

        def chooses_a_side(integrand: Expression) -> bool:
            choices = (
                node for node in unique_post_traversal(integrand) if isinstance(node, classes.Condition | classes.Abs)
            )
            return depends_on(integrand, [component.symbols.behind]) or any(map(algebra.needs_facets, choices))

        return any(
            part.integral_type() == "interior_facet" and not chooses_a_side(part.integrand())
            for term in component.coefficients.noise
            if term.g is None and term.expansion.variance is None
            for part in term.form.integrals()
        )

    def noise_has_root_at_a_bound(self, limiter: Limiter, terms: Iterable[NoiseTerm]) -> bool:
        """Whether these terms vanish at one of the limiter's bounds, but more slowly than linearly."""
        square = sum((term.g**2 for term in terms if term.is_pointwise), ufl.zero())
        if not isinstance(limiter, BoundsLimiter) or not depends_on(square, [self._component.u]):
            return False
        scale = max(abs(limiter.lower or 0), abs(limiter.upper or 0), 1e-3)
        ends = [(limiter.lower, scale), (limiter.upper, -scale)]
        return any(self._has_root_at(square, bound, inwards) for bound, inwards in ends if bound is not None)

    def _has_root_at(self, square: Expression, bound: float, inwards: float) -> bool:
        def largest(distance: float) -> float:
            samples = self._probe.samples([square], states=[bound + distance * inwards])
            return float(self._probe.largest([[np.nanmax(values, initial=0)] for _, (values,) in samples], 1)[0])

        near, nearer = largest(1e-8), largest(1e-12)
        return bool(1e-7 * near < nearer < 0.5 * near)

    def parabolicity_margin(self) -> float:
        """The smallest eigenvalue of A less the roughening; rounding counts as zero."""
        diffusion, roughening = self._component.own_diffusion, self._probe.roughening
        found = []
        for pairs in self._sampling(ufl.as_tensor([diffusion - roughening, diffusion]))():
            finite = pairs[np.isfinite(pairs).all(axis=(1, 2, 3))]
            found.append([-np.linalg.eigvalsh(finite[:, 0]).min(initial=np.inf), abs(finite).max(initial=0)])
        negativity, size = self._probe.largest(found, 2)
        return 0.0 if abs(negativity) <= _ROUNDING * size else float(-negativity)
