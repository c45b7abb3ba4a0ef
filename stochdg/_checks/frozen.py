"""A system's linearisation about its start, with the coefficients frozen at a few telling points."""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict

import numpy as np
import ufl

from .._base.types import Expression
from .._compiler.numeric import Sampler
from .._ldg.discretisation import LDG
from .._ldg.forms import Component
from .._mesh.patches import Patch
from .._ufl import algebra
from .._ufl.inputs import depends_on, symbols_in
from .probe import Probe
from .singularities import felt_points
from .waves import scaled_normals

# When a term is taken, how many derivatives it has, and whether it comes from a flux.
Kind = tuple[str, int, bool]
# The speed of each component's Lax-Friedrichs flux, and the diffusion that gradient noise cancels.
SPEED, ROUGHENING = ("speed", 1, True), ("noise", 2, False)
_MOST_POINTS = 10


class Frozen:
    """`terms[kind]` is an array (samples, equations, components): the factors of a derivative along a direction.

    A sample is a point and a direction. `inverse_widths` is 1/h along it, and `surfaces` is half of the cell's surface
    over its volume. The fields are read from Firedrake. Collective.
    """

    def __init__(self, ldg: LDG) -> None:
        self._ldg, dim, count = ldg, ldg.grid.dim, len(ldg.components)
        diagonals = [(1, *signs) for signs in itertools.product([1, -1], repeat=dim - 1)] if dim > 1 else []
        directions = np.array([*np.eye(dim), *diagonals])
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        tensors = self._tensors()
        entries = {
            (kind, row, column, index): _along(tensor, ufl.as_vector(direction))
            for (kind, row, column), tensor in tensors.items()
            for index, direction in enumerate(directions)
        }
        for family in ldg.convection.families:
            for index, direction in enumerate(directions if not family[0].is_constraint else ()):
                speed = ldg.convection.speed(family, ufl.as_vector(direction))
                entries |= {(SPEED, place, place, index): speed for place in map(ldg.components.index, family)}
        stores = {row: one.storage for row, one in enumerate(ldg.components) if one.storage}
        entries |= {key: entry / stores[key[1]].capacity for key, entry in entries.items() if key[1] in stores}
        velocities, rates = ([entry for (kind, *_), entry in entries.items() if kind[1] == order] for order in (1, 0))
        where = felt_points(Probe(ldg, ldg.components[0]), velocities=velocities, rates=rates)
        rows = self._telling_rows(list(entries.values()), directions, where)
        shape = len(rows), len(directions), count, count
        found: dict[Kind, np.ndarray] = defaultdict(lambda: np.zeros(shape))
        for (kind, row, column, index), values in zip(entries, rows.T, strict=False):
            found[kind][:, index, row, column] = values
        self.terms = {kind: values.reshape(-1, count, count) for kind, values in found.items()}
        self.inverse_widths = rows[:, len(entries) : -1].ravel()
        self.surfaces = np.repeat(rows[:, -1], len(directions))

    def _tensors(self) -> dict[tuple[Kind, int, int], Expression]:
        ldg, found = self._ldg, defaultdict[tuple[Kind, int, int], list[Expression]](list)
        lagged = "old" if ldg.treatment.lag == "old" else "new"
        for (row, a), (column, b) in itertools.product(enumerate(ldg.components), repeat=2):
            if a in ldg.pressures:
                # It only takes from the velocity, so it is left out.
                found[("new", 0, False), row, column] += [ufl.as_ufl(-1.0)] * (a is b)
                continue
            terms, drift = a.coefficients, "new" if a.is_constraint or ldg.is_drift_implicit else "old"
            stated = [(drift, -terms.flux, True), (drift, terms.source, False), ("new", terms.implicit_source, False)]
            for when, term, is_flux in stated:
                for order, symbol in enumerate((b.u, b.v)):
                    for time, held in [(when, symbol), (lagged, ldg.symbols.old.get(symbol))]:
                        if held is not None and depends_on(term, [held]):
                            slope = algebra.partial(algebra.differentiable(term), held)
                            is_root = not is_flux and algebra.has_root_of(term, held)
                            found[(time, order + is_flux, is_flux), row, column] += [] if is_root else [slope]
            if b.unknown in terms.diffusions:
                found[("new", 2, False), row, column].append(terms.diffusions[b.unknown])
            if a is b and not algebra.is_zero(terms.dispersion):
                found[("new", 3, False), row, column].append(-terms.dispersion)
            found[ROUGHENING, row, column] += self._roughening(a, b)
        return {key: algebra.balanced_sum(parts) for key, parts in found.items() if parts}

    def _roughening(self, a: Component, b: Component) -> list[Expression]:
        """The second derivatives in Dg[g] / 2."""
        found, identity = [], ufl.Identity(self._ldg.grid.dim)
        for terms in (forcing.terms for forcing in self._ldg.noises.forcings if a.unknown in forcing.terms):
            first, q = terms[a.unknown], terms[a.unknown].variance_rate
            for middle, second in terms.items() if first.g is not None and q is not None else ():
                symbols = (middle.u, b.u) if first.is_conservative else (middle.v, b.v)
                if depends_on(first.g, symbols[:1]) and depends_on(second.g, symbols[1:]):
                    left, right = map(algebra.partial, map(algebra.differentiable, (first.g, second.g)), symbols)
                    product = (
                        (left * identity) * (right * identity).T if first.is_conservative else ufl.outer(left, right)
                    )
                    found.append(q * product / 2)
        return found

    def _telling_rows(self, expressions: list[Expression], directions: np.ndarray, where: Patch) -> np.ndarray:
        """The expressions and the cell's sizes, at points where they are extreme and unlike each other."""
        ldg, grid, candidates = self._ldg, self._ldg.grid, []
        whole = ldg.cell_by_cell(algebra.expanded(ufl.as_vector([*expressions, 1.0])))
        sampler = Sampler(grid, whole, where)
        times = np.linspace(0, ldg.decisions.end_time, 9 if ldg.symbols.t in symbols_in(whole) else 1)
        for _ in ldg.symbols.at_times(times):
            for patch, values in sampler.chunks():
                normals = scaled_normals(patch, ldg.options.degree)
                sizes = np.column_stack(
                    [(normals @ directions.T).clip(0).sum(axis=1), np.linalg.norm(normals, axis=2).sum(axis=1) / 2]
                )
                sizes = np.broadcast_to(sizes[:, None], (*values.shape[:2], sizes.shape[1]))
                rows = np.concatenate([values[:, :, :-1], sizes], axis=2).reshape(-1, len(expressions) + sizes.shape[2])
                if len(rows := rows[np.isfinite(rows).all(axis=1)]):
                    chosen = [rows.argmax(axis=0), rows.argmin(axis=0), (abs(rows) * rows[:, -1:]).argmax(axis=0)]
                    candidates += rows[np.unique(chosen)].tolist()
        rows = np.unique(
            np.reshape(grid.comm.allreduce(candidates), (-1, len(expressions) + len(directions) + 1)), axis=0
        )
        return _far_apart(rows) if len(rows) > _MOST_POINTS else rows

    @functools.cached_property
    def is_reaction_nonlinear(self) -> bool:
        sources = [
            term for one in self._ldg.evolving for term in (one.coefficients.source, one.coefficients.implicit_source)
        ]
        solution = set(self._ldg.symbols.solution)
        return any(algebra.polynomial_degree(term, lambda part: int(part in solution)).value > 1 for term in sources)


def _along(tensor: Expression, direction: Expression) -> Expression:
    while tensor.ufl_shape:
        tensor = ufl.dot(tensor, direction)
    return tensor


def _far_apart(rows: np.ndarray) -> np.ndarray:
    """Starting from the one with the largest terms for the size of its cell."""
    scaled = rows / np.maximum(abs(rows).max(axis=0), 1e-300)
    chosen = [int((np.linalg.norm(scaled, axis=1) * scaled[:, -1]).argmax())]
    while len(chosen) < _MOST_POINTS:
        chosen.append(int(np.linalg.norm(scaled[:, None] - scaled[chosen], axis=2).min(axis=1).argmax()))
    return rows[chosen]
