"""Which components of a hyperbolic system a wall reflects.

The state outside has the normal components of some vectors reversed, and no other component passes. That is right if
the state outside is a mirror image for the fluxes, or if the vectors are a velocity that the wall brings to rest.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Sequence

import firedrake as fd
import numpy as np
import ufl

from .._base.errors import StabilityWarning, warn
from .._compiler.numeric import Sampler
from .._mesh.quadrature import facet_rule
from .._ufl import algebra
from .boundaries import BoundaryPart
from .forms import Component

# One component for each axis.
Vector = tuple[Component, ...]
Reflection = tuple[Vector, ...]

# All patterns of signs are tried for up to this many components, or vectors.
_MOST_SEARCHED = 10
_MOST_FACETS = 200
# A mean flow is along a curved wall only to within the angle between its facets.
_ROUNDING, _FACETED = 1e-8, 0.25


def reflected_vectors(
    coupled: list[Component], closures: list[Component], named: list[Vector], part: BoundaryPart, *, is_alone: bool
) -> Reflection:
    """The fewest vectors, with the `named` ones, for which this wall is right. Collective.

    `coupled` are the components whose fluxes hold each other. The wall `is_alone` unless the user gives the mirror
    image of some of them.
    """
    wall = _WallFluxes(coupled, closures, part)
    if wall.is_idle():
        # A Stepper's user may yet switch the fluxes on.
        coupled[0].setting.decisions.decide(wall.is_idle, *(one.coefficients.flux for one in coupled))
        return tuple(named)
    taken = {one for vector in named for one in vector}
    vectors = [vector for vector in _vector_fields(coupled + closures) if taken.isdisjoint(vector)]
    sizes = range(len(vectors) + 1) if len(vectors) <= _MOST_SEARCHED else [0, 1, len(vectors)]
    choices = [(*named, *some) for size in sizes for some in itertools.combinations(vectors, size)]
    choices = [choice for choice in choices if any(vector[0] in coupled for vector in choice)]
    found = wall.fewest(choices, _ROUNDING)
    if not found:
        found = wall.fewest([one for one in wall.symmetries() if set(named) <= set(one)], _ROUNDING)
    if not found and not named and wall.carries_densities():
        return ()
    found = found or wall.fewest(choices, _FACETED)
    if len(found) == 1:
        return found[0]
    if found:
        listed = " or ".join(_names(one for vector in choice for one in vector) for choice in found)
        raise ValueError(
            f"sd.Wall reflects the velocity or the momentum, but the fluxes of {_names(coupled)} do not tell which "
            f"that is: it may be {listed}. Name it, as in sd.Wall(reflects={found[-1][0][0].unknown.name!r})."
        )
    if not is_alone:
        return (*named, *vectors)
    _require_closable(wall, part, named, has_vectors=bool(choices))
    return ()


def named_vectors(names: Sequence[str], components: list[Component]) -> list[Vector]:
    """What a wall's `reflects` stands for among these components."""
    dim = components[0].grid.dim
    fields = [[one for one in components if one.unknown.name == name] for name in names]
    scalars = [some[0] for some in fields if some and some[0].unknown.index is None]
    vectors = [tuple(some[:dim]) for some in fields if some and some[0].unknown.index is not None]
    vectors += [tuple(scalars[first : first + dim]) for first in range(0, len(scalars), dim)]
    if any(len(vector) < dim for vector in vectors):
        raise ValueError(
            f"sd.Wall(reflects={list(names)}) must name vector fields, or one scalar field for each of the {dim} axes, "
            "and each of their components must have a flux"
        )
    return vectors


def _vector_fields(components: list[Component]) -> list[Vector]:
    names = dict.fromkeys(one.unknown.name for one in components if one.unknown.index is not None)
    fields = [tuple(one for one in components if one.unknown.name == name) for name in names]
    return [some for some in fields if len(some) == components[0].grid.dim]


def _names(components: Iterable[Component]) -> str:
    return ", ".join(dict.fromkeys(repr(one.unknown.name) for one in components))


def _require_closable(wall: _WallFluxes, part: BoundaryPart, named: list[Vector], *, has_vectors: bool) -> None:
    """With nothing to reflect, all fluxes are set to zero. That is a boundary condition only if diffusion takes it."""
    coupled = wall.coupled
    has_velocity = has_vectors and len({one.unknown.name for one in wall.components}) > 1
    if not named and not has_velocity and all(one.diffusions for one in coupled):
        return
    if named:
        reason = f"their fluxes do not let it reflect {_names(one for vector in named for one in vector)} as a velocity"
    else:
        reason = "their fluxes show no velocity for it to reflect"
    problem = (
        f"sd.Wall cannot close {part.where} for {_names(coupled)}: {reason}, so it could create energy. Name the "
        "velocity with sd.Wall(reflects=...), or give the state outside with sd.Inflow. For the electric field at a "
        "conductor, that is sd.Inflow(lambda s: 2 * dot(s.E, s.n) * s.n - s.E)."
    )
    solution = {one.u for one in wall.components}
    degrees = [algebra.polynomial_degree(one.coefficients.flux, lambda u: int(u in solution)) for one in coupled]
    is_linear = all(degree.value <= 1 for degree in degrees)
    # Then there may be a velocity among the scalars, with a tensor that hides it.
    may_hide_one = len(wall.components) > _MOST_SEARCHED or (coupled[0].grid.dim > 1 and any(wall.odd_components))
    if named or has_velocity or is_linear or may_hide_one:
        raise ValueError(problem)
    warn(f"{problem} All these fluxes are set to zero there.", StabilityWarning)


class _WallFluxes:
    """The fluxes on a wall at uniform states, with a closure's source in the place of its flux. Collective."""

    def __init__(self, coupled: list[Component], closures: list[Component], part: BoundaryPart) -> None:
        self.coupled, self.components = coupled, coupled + closures
        symbols, grid, count = coupled[0].symbols, coupled[0].grid, len(coupled) + len(closures)
        self._grid, n = grid, symbols.n
        # Each component is a number plus a quadratic form in n.
        self._state, self._turn = fd.Constant(np.zeros(count)), fd.Constant(np.zeros((count, grid.dim, grid.dim)))
        values = {one: fd.Constant(0.7) for one in [*symbols.numbers, *symbols.parameters.symbols.values(), symbols.t]}
        values |= {one.u: fd.Constant(0.7) for one in symbols.unknowns}
        values |= {one.v: fd.Constant(np.zeros(grid.dim)) for one in symbols.unknowns}
        others = [one for one in coupled[0].setting.components.values() if one not in self.components]
        for vector in _vector_fields(others) if others and grid.dim > 1 else ():
            # A velocity from elsewhere runs along the wall.
            values |= {one.u: 0.7 * (1 - sum(n) * n[axis]) for axis, one in enumerate(vector)}
        for place, one in enumerate(self.components):
            values[one.u] = self._state[place] + ufl.dot(n, ufl.dot(self._turn[place, :, :], n))
        rows = [one.coefficients.flux for one in coupled]
        rows += [ufl.as_vector([one.coefficients.source] * grid.dim) for one in closures]
        whole = ufl.replace(symbols.present(ufl.as_tensor([*rows, n])), values)
        self._samplers = [
            Sampler(grid, whole, patch).at(
                facet_rule(grid.cell, 0), slice(None, None, 1 + patch.size * grid.comm.size // _MOST_FACETS)
            )
            for patch in part.patches(grid)
        ]
        self._generic = np.random.default_rng(0).uniform(0.5, 1, count)
        self._plain = self._at(self._generic)
        self._sizes = np.maximum(np.nan_to_num(abs(self._plain), posinf=0).max(axis=(0, 2), initial=0), 1e-300)

    def _at(self, state: np.ndarray, reflection: Reflection = (), share: float = 2.0) -> np.ndarray:
        """An array (facets, components, axes), with this share of the vectors' normal components taken off."""
        turn = np.zeros(self._turn.ufl_shape)
        for places in map(self._places, reflection):
            turn[places, range(len(places))] = -share * state[places]
        self._state.assign(state)
        self._turn.assign(turn)
        own = np.concatenate([sampler.values()[:, 0] for sampler in self._samplers])
        values = np.concatenate(self._grid.comm.allgather(own))
        self._normals = values[:, -1]
        return np.where(np.isfinite(values), values, np.nan)[:, :-1]

    def _places(self, components: Iterable[Component]) -> list[int]:
        return [self.components.index(one) for one in components]

    def _through(self, fluxes: np.ndarray) -> np.ndarray:
        """F . n of the coupled components."""
        return np.einsum("fcd,fd->fc", fluxes[:, : len(self.coupled)], self._normals)

    def _is_small(self, errors: np.ndarray, sizes: np.ndarray, tolerance: float) -> bool:
        """For arrays (facets, coupled components). A flux that is undefined at the generic state tells nothing."""
        return bool(((abs(errors) <= tolerance * sizes) | np.isnan(self._through(self._plain))).all())

    def is_idle(self) -> bool:
        return not self._at(self._generic)[:, : len(self.coupled)].any()

    def fewest(self, choices: list[Reflection], tolerance: float) -> list[Reflection]:
        """Those that are right, and hold no other that is. A mirror goes before a clamp that is part of it."""
        found: list[Reflection] = []
        for is_right in (self._is_mirror, self._is_clamp):
            for choice in sorted(choices, key=len):
                is_new = not any(set(other) <= set(choice) or set(choice) <= set(other) for other in found)
                if is_new and is_right(choice, tolerance) and self._can_rest(choice):
                    found.append(choice)
        return found

    def _is_mirror(self, reflection: Reflection, tolerance: float) -> bool:
        """Whether the flux of the state outside is the mirror image of the one inside."""
        inside, sizes = self._through(self._plain), self._sizes[: len(self.coupled)].copy()
        if not (abs(inside) > 1e-6 * sizes).any():
            return False
        image = -inside
        for places in (self._places(vector) for vector in reflection if set(vector) <= set(self.coupled)):
            image[:, places] += 2 * (inside[:, places] * self._normals).sum(axis=1, keepdims=True) * self._normals
            sizes[places] = sizes[places].max()
        return self._is_small(self._through(self._at(self._generic, reflection)) - image, sizes, tolerance)

    def _is_clamp(self, reflection: Reflection, tolerance: float) -> bool:
        """Whether the vectors carry all other components, and those can be shut in only if the normal ones vanish."""
        moving = self._places(one for vector in reflection for one in vector)
        rest, sizes = self._generic.copy(), self._sizes[: len(self.coupled)]
        rest[moving] = 0
        is_carried = ~np.isin(range(len(self.coupled)), moving)
        if not self._is_small(self._through(self._at(rest)) * is_carried, sizes, tolerance):
            return False
        is_held = False
        for vector in reflection:
            nudges = 1e-5 * np.eye(len(rest))[self._places(vector)]
            changes = [self._through(self._at(rest + nudge) - self._at(rest - nudge)) / 2e-5 for nudge in nudges]
            if not all(self._is_small(change * ~is_carried, sizes, tolerance) for change in changes):
                return False
            slopes = np.nan_to_num(np.stack(changes, axis=2) / sizes[:, None])[:, is_carried]
            slopes /= np.maximum(abs(slopes).max(axis=(0, 2), keepdims=True, initial=0), 1e-6)
            acts = abs(slopes).max(axis=(1, 2), initial=0) > 1e-3
            slopes, normals = slopes[acts], self._normals[acts, :, None]
            if acts.any() and abs(np.linalg.pinv(slopes, rcond=1e-3) @ slopes @ normals - normals).max() > tolerance:
                return False
            is_held |= bool(acts.any())
        return is_held

    def _can_rest(self, reflection: Reflection) -> bool:
        """What is reflected vanishes on the wall, as a density that the fluxes divide by cannot."""
        return not (abs(self._at(self._generic, reflection, 1 - 1e-9)) > 1e5 * self._sizes[:, None].clip(1e-100)).any()

    def carries_densities(self) -> bool:
        """Whether each flux vanishes with its own component. Then what reaches the wall can pile up there."""
        count = len(self.coupled)
        emptied = (self._generic * (np.arange(len(self._generic)) != place) for place in range(count))
        fluxes = (self._through(self._at(state))[:, place] for place, state in enumerate(emptied))
        return not any((abs(flux) > _ROUNDING * size).any() for flux, size in zip(fluxes, self._sizes, strict=False))

    @functools.cached_property
    def odd_components(self) -> list[list[list[Component]]]:
        """For each axis, the sets whose change of sign turns the equations into their mirror image."""
        count, dim = len(self.components), self._grid.dim
        found: list[list[list[Component]]] = [[] for _ in range(dim)]
        patterns = list(itertools.product([1, -1], repeat=count))[1:] if count <= _MOST_SEARCHED else []
        for signs in map(np.array, patterns):
            turned = self._at(signs * self._generic)
            for axis in range(dim):
                image = self._plain * signs[:, None]
                image[:, : len(self.coupled), axis] *= -1
                if np.allclose(turned, image, rtol=1e-9, atol=0):
                    found[axis].append([one for one, sign in zip(self.components, signs, strict=True) if sign < 0])
        return found

    def symmetries(self) -> list[Reflection]:
        """The ways to make vectors of the components that change their signs."""
        return [
            tuple(zip(*odd, strict=True))
            for odd in itertools.product(*self.odd_components)
            if len(set(map(len, odd))) == 1 and len({one for some in odd for one in some}) == len(odd) * len(odd[0])
        ]
