"""A von Neumann analysis of one step, for a system with frozen coefficients."""

from __future__ import annotations

import functools
import math

import numpy as np

from .._ldg.discretisation import LDG
from .._schemes.base import Propagator
from .frozen import ROUGHENING, SPEED, Frozen
from .waves import transport

# A higher degree is taken as this one, on cells that are small enough to be as stiff.
_HIGHEST_DEGREE = 4


class Amplification:
    """Without a propagator, the step is IMEX Euler's. Collective to make, and then local."""

    def __init__(self, ldg: LDG, propagator: Propagator | None = None) -> None:
        self._propagator = propagator
        self._frozen, self._theta = Frozen(ldg), ldg.options.theta
        self._degree = min(ldg.options.degree, _HIGHEST_DEGREE)
        self._scale = ((ldg.options.degree + 1) / (self._degree + 1)) ** 2
        self._is_evolving = np.array([not one.is_constraint for one in ldg.components])
        self._is_coupled = np.array([len(ldg.convection.family_of(one)) > 1 for one in ldg.components])
        self._length = float((ldg.grid.upper - ldg.grid.lower).max())
        self._is_centred = ldg.options.source_gradient == "centred"
        self.has_flux = any(is_flux for _, _, is_flux in self._frozen.terms)
        self._symbols = functools.cache(self._discrete)

    def _discrete(self, with_flux: bool, with_source: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The operators at the old and the new time, (samples, waves, rows, rows); and the equations' own growth."""
        frozen, size = self._frozen, self._degree + 1
        per_cell = self._scale * frozen.inverse_widths[:, None]
        longest = np.minimum(np.pi / self._length / per_cell, 0.4)
        angles = np.hstack(
            [longest * (0.5 / longest) ** np.linspace(0, 1, 7), np.linspace(0.8, np.pi, 7) + 0 * longest]
        )

        def derivative(upwinding: float) -> np.ndarray:
            return -transport(self._degree, upwinding, angles) * per_cell[..., None, None]

        gradient, divergence, central = (derivative(one) for one in (2 * self._theta - 1, 1 - 2 * self._theta, 0))
        rows = len(self._is_evolving) * size
        parts = {when: np.zeros((*angles.shape, rows, rows), dtype=complex) for when in ("old", "new")}

        def add(when: str, factors: np.ndarray, matrices: np.ndarray) -> None:
            parts[when] += np.einsum("sab,swij->swaibj", factors, matrices).reshape(parts[when].shape)

        for kind, factors in frozen.terms.items():
            when, order, is_flux = kind
            if is_flux and not with_flux:
                factors = factors * ~self._is_evolving[:, None]
            if kind == SPEED:
                # In a family, waves cross all facets at once.
                wider = np.where(self._is_coupled, (frozen.surfaces / frozen.inverse_widths)[:, None], 1)[:, None]
                add("old" if ("old", 1, True) in frozen.terms else "new", factors * wider, central - derivative(1))
            elif order == 3:
                for sign in (1, -1):
                    add(when, np.where(sign * factors > 0, factors, 0), divergence @ derivative(sign) @ gradient)
            elif kind == ROUGHENING:
                add("new", -factors, divergence @ gradient)
            elif is_flux:
                add(when, factors, central if order == 1 else central @ gradient)
            elif with_source or when == "new":
                slope = central if self._is_centred else gradient
                add(when, factors, [np.eye(size) + 0 * gradient, slope, divergence @ gradient][order])
        growth = self._rates(parts["old"] + parts["new"], size).real.max(axis=(1, 2), initial=0)
        return parts["old"], parts["new"], growth

    def _eliminated(self, operator: np.ndarray, size: int) -> np.ndarray:
        """Without the constraints."""
        keep = np.repeat(self._is_evolving, size)
        top, bottom = operator[..., keep, :], operator[..., ~keep, :]
        return top[..., keep] - top[..., ~keep] @ _solved(bottom[..., ~keep], bottom[..., keep])

    def _rates(self, operator: np.ndarray, size: int) -> np.ndarray:
        return np.linalg.eigvals(self._eliminated(operator, size))

    def _step(self, old: np.ndarray, new: np.ndarray, k: float) -> np.ndarray:
        size = self._degree + 1
        if self._propagator is None:
            mass = np.diag(np.repeat(self._is_evolving, size)).astype(float)
            return _solved(mass - new, mass + old)
        implicit = self._eliminated(new, size)
        with np.errstate(all="ignore"):
            matrices = self._propagator(self._eliminated(old + new, size) - implicit, implicit, k)
        return np.where(abs(matrices) < 1e100, matrices, 1e100)

    def log_growth(self, step: float, duration: float, *, with_flux: bool = True, with_source: bool = True) -> float:
        """How much more than the equations themselves the scheme amplifies the worst wave."""
        old, new, growth = self._symbols(with_flux, with_source)
        radii = abs(np.linalg.eigvals(self._step(step * old, step * new, step))).max(axis=(1, 2), initial=1)
        # A repeated eigenvalue is found only to the root of the rounding error.
        excess = np.log(radii) - 1e-7 - step * growth
        return float((excess * np.maximum(np.minimum(duration, self._lifetimes) / step, 10)).max(initial=0))

    @functools.cached_property
    def _lifetimes(self) -> np.ndarray:
        """How long the frozen coefficients can be believed."""
        reactions = sum(self._frozen.terms.get((when, 0, False), 0) for when in ("old", "new"))
        if not self._frozen.is_reaction_nonlinear or not np.ndim(reactions):
            return np.full(len(self._frozen.surfaces), math.inf)
        own = np.asarray(reactions)[:, self._is_evolving][:, :, self._is_evolving]
        return 10 / np.maximum(abs(np.linalg.eigvals(own)).max(axis=1), 1e-300)

    def _continuous(self, fineness: float, *, with_noise: bool) -> np.ndarray:
        """The rates of the equations themselves, for waves this much shorter than a cell."""
        frozen, count = self._frozen, len(self._is_evolving)
        derivative = 1j * fineness * frozen.inverse_widths[:, None, None]
        operator = np.zeros((len(derivative), count, count), dtype=complex)
        for kind, factors in frozen.terms.items():
            sign = {SPEED: 0, ROUGHENING: -int(with_noise)}.get(kind, 1)
            operator += sign * factors * derivative ** kind[1]
        return self._rates(operator, 1)

    def is_ill_posed(self, *, with_noise: bool) -> bool:
        """Whether ever shorter waves grow ever faster."""
        short, shorter = (self._continuous(fineness, with_noise=with_noise) for fineness in (100, 400))
        before, after = short.real.max(axis=1), shorter.real.max(axis=1)
        stiffest = abs(self._continuous(400, with_noise=False)).max(axis=1)
        return bool(((after > 3 * before.clip(0)) & (after > 1e-7 * stiffest)).any())

    def parabolicity_margin(self) -> float:
        """The least real part of an eigenvalue of the evolving fields' diffusion, less the roughening."""
        terms, keep = self._frozen.terms, self._is_evolving
        nothing = np.zeros((1, len(keep), len(keep)))
        diffusion = terms.get(("new", 2, False), nothing)
        matrices = (diffusion - terms.get(ROUGHENING, nothing))[:, keep][:, :, keep]
        margin = float(np.linalg.eigvals(matrices).real.min(initial=np.inf))
        return 0.0 if abs(margin) <= 1e-8 * abs(diffusion).max(initial=0) else margin


def _solved(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.nan_to_num(np.linalg.solve(matrices, right))
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices) @ right
