"""The linear solves of Newton's method, matrix-free."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...gmres import PathwiseAlgebra, PathwiseGmres
from ..matrices import multiplication
from .preconditioner import Preconditioner

# The mean over the cells stops being a good preconditioner at about this many iterations.
_TOO_MANY_FOR_AVERAGING = 25


class TangentSolver:
    """Solves (M - step K'(u)) x = b at the fields' present values. b comes multiplied by any `weights`."""

    def __init__(self, preconditioner: Preconditioner, mass: sparse.csr_array, algebra: PathwiseAlgebra) -> None:
        self._preconditioner, self._tangent, self._algebra = preconditioner, preconditioner.tangent, algebra
        self._gmres, self._product = PathwiseGmres(algebra), algebra.zeros()
        library = self._tangent.context.library
        self._add_mass = multiplication(library, mass, self._tangent.unknown, self._product, beta=1.0)
        self._step = 0.0
        self._fewest_iterations = self._wasted_iterations = 0
        self.weights: np.ndarray | None = None

    def choose_weights(self, step: float, paths: np.ndarray) -> bool:
        """From the latest linearisation, for a whole Newton solve. Says whether they have changed."""
        if self._tangent.rows.components == 1 or not paths.any():
            return False
        self._preconditioner.choose_units(step, paths)
        old, self.weights = self.weights, np.resize(self._preconditioner.row_factors, self._product.shape[1])[:, None]
        return old is None or not np.array_equal(old, self.weights)

    def solve(self, b: np.ndarray, x: np.ndarray, step: float, tolerance: np.ndarray, wanted: np.ndarray) -> None:
        """A path on which even a preconditioner for it alone fails keeps the best x found."""
        self._step, preconditioner = step, self._preconditioner
        is_stale = 2 * self._wasted_iterations > preconditioner.renewal_cost
        if is_stale or preconditioner.will_be_own or not preconditioner.fits(step):
            preconditioner.renew(step, wanted)
            self._fewest_iterations = self._wasted_iterations = 0
        residual, iterations = self._gmres.solve(self._apply, b, x, tolerance, wanted)
        if iterations > 3:
            self._fewest_iterations = min(self._fewest_iterations or iterations, iterations)
        self._wasted_iterations += max(0, iterations - max(self._fewest_iterations, 3))
        if preconditioner.may_average and iterations > _TOO_MANY_FOR_AVERAGING:
            preconditioner.may_average, preconditioner.step = False, 0.0
        # These are too unlike the others, or need pivoting. They get a preconditioner each, one after another.
        pending = wanted & ~(residual <= np.maximum(tolerance, 0.01 * self._algebra.norm(b)))
        while pending.any():
            first = np.zeros_like(pending)
            first.flat[pending.argmax()] = True
            preconditioner.make_common(step, first)
            self._fewest_iterations = self._wasted_iterations = 0
            residual, _ = self._gmres.solve(self._apply, b, x, tolerance, pending)
            pending &= ~(residual <= tolerance) & ~first

    def _apply(self, vector: np.ndarray, preconditioned: np.ndarray, product: np.ndarray) -> None:
        direction = self._tangent.unknown
        self._preconditioner.input[...] = vector if self.weights is None else vector / self.weights
        self._preconditioner()
        if self._preconditioner.is_own:
            np.nan_to_num(direction, copy=False, nan=0, posinf=0, neginf=0)
        self._tangent.rows.share(direction)
        preconditioned[...] = direction
        np.multiply(-self._step, self._tangent(), out=self._product)
        self._add_mass()
        product[...] = self._product if self.weights is None else self._product * self.weights
