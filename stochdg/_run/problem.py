"""A system on a mesh, with its initial values, limiters and observables."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._base.errors import StabilityWarning, warn
from .._base.types import Field, Mesh, Symbol
from .._checks.diagnostics import Diagnostics
from .._checks.preflight import Preflight
from .._checks.probe import Probe
from .._checks.white_limits import warn_of_missing_limits
from .._engines.base import BLOW_UP
from .._ldg.coefficients import NoiseTerm
from .._ldg.decisions import Decisions
from .._ldg.discretisation import LDG
from .._ldg.forms import Component
from .._ldg.initial import InitialValue
from .._ldg.input.user_input import TOO_DEEP
from .._ldg.limiters.base import CellAverages, Limiter
from .._ldg.limiters.bounds import BoundsLimiter
from .._ldg.limiters.extinction import BoundedNoise
from .._ldg.limiters.shock import ShockLimiting
from .._ldg.noise import stated_noise
from .._ldg.phases import Case, Phases, visited
from .._ldg.resolution import Resolution
from .._mesh import internals
from .._mesh.grid import grid_of
from .._model.system import Lone, System
from .._program.ops import Native, Op, ShareGhosts
from .._random.sampling import Seed
from .._schemes.method import Method
from .._ufl import algebra, expanding
from .._ufl.inputs import depends_on, symbols_in
from .scheduling.progress import Extent


@contextlib.contextmanager
def deep_expressions_refused() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise ValueError(f"a term of the equation {TOO_DEEP}") from None


class Problem:
    """`end_time` says how far in time the coefficients are examined, and `paths` for which of the Parameters' values.
    A run that chooses its steps `examines_all`, so that one path gets the steps of the ensemble.

    `dofs` counts all components, on all ranks.
    """

    @deep_expressions_refused()
    def __init__(
        self,
        system: System,
        mesh: Mesh,
        method: Method,
        end_time: float,
        paths: range | None = None,
        *,
        examines_all: bool = False,
        is_differentiated: bool = False,
    ) -> None:
        weakref.finalize(self, expanding.forget)
        self.system, self.method, self.end_time, self.grid = system, method, end_time, grid_of(mesh)
        self.ldg = ldg = LDG(
            system, self.grid, method.space, end_time, method.scheme.treatment, is_differentiated=is_differentiated
        )
        self.scheme = method.scheme.on(ldg)
        self.shocks = ShockLimiting(method.shock_limiter, ldg) if method.shock_limiter else None
        parameters, parameters.paths = ldg.symbols.parameters, paths
        parameters.require_fitting()
        self._examined_paths = None if examines_all else paths
        self.extent = Extent(len(ldg.components), self.grid.share, self.grid.basis(ldg.space).size)
        self.dofs = self.extent.dofs
        initials, draws = [one.coefficients.initial for one in ldg.components], [d.symbol for d in ldg.symbols.draws]
        draws += parameters.symbols.values()
        self.initial_reductions = ldg.reductions_in(*initials)
        changing = [*ldg.symbols.solution, *ldg.symbols.history(), ldg.symbols.t]
        operands = [one.operand for one in self.initial_reductions.values()]
        if any(depends_on(operand, changing) for operand in operands):
            raise ValueError(
                "s.integral in an initial value may depend on s.x, random fields and Parameters only. "
                "The same goes for s.at, s.max and s.min."
            )
        # The initial value is taken once, so what is decided for it is not watched.
        resolution, count = Resolution(ldg.symbols, Decisions(0)), len(ldg.symbols.derived)
        self.initial = [
            InitialValue(
                one.coefficients.initial, ldg.integration, resolution, method.projections.get(one.unknown.name)
            )
            for one in ldg.components
        ]
        self._derived_for_initial = ldg.symbols.derived[count:]
        self._held = set(symbols_in(*self.terms()))
        self.is_initial_random = any(depends_on(part, draws) for part in [*initials, *operands])
        self._project_initial()
        self._bound_the_noise()
        self._has_moved_mass: set[Component] = set()
        self.preflights: list[Preflight] = []
        # The fields at t = 0, on the paths that were examined first.
        self._starts: dict[int, Sequence[np.ndarray]] = {}
        self._definite_phases: set[tuple[Component, bytes]] = set()
        for path in () if ldg.constraints else self.telling_paths:
            self.examine(path, self._start_of(path))
        self.orders = self.scheme.orders(ldg)
        warn_of_missing_limits(ldg)

    def _project_initial(self) -> None:
        self._fixed_initial = self._draw_initial(Seed(0), self.telling_paths[0])
        for one, values in zip(self.ldg.components, self._fixed_initial, strict=True):
            if not self.is_initial_random and self.grid.comm.allreduce(not (abs(values) < BLOW_UP).all()):
                raise ValueError(
                    f"{one.title('initial')} is NaN or infinite somewhere on the mesh, or beyond {BLOW_UP:.0e}: then "
                    "rescale it"
                )

    def _start_of(self, path: int) -> list[np.ndarray]:
        return list(self._fixed_initial if path == self.telling_paths[0] else self._draw_initial(Seed(0), path))

    def renew_initial(self, changed: Sequence[Symbol]) -> None:
        """After these symbols have got new values, for runs that start again."""
        initials = [one.coefficients.initial for one in self.ldg.components]
        if any(depends_on(one, changed) for one in [*initials, *(a.operand for a in self.initial_reductions.values())]):
            self._project_initial()
            if not self.ldg.constraints:
                self._starts = {path: self._start_of(path) for path in self.telling_paths}

    @property
    def carried(self) -> list[Field]:
        """A path's whole state, but for its noise."""
        integrals = [one.field for one in self.ldg.symbols.time_integrals.values()]
        return [*(one.u for one in self.ldg.components), *self.scheme.memory, *integrals]

    @property
    def carried_extent(self) -> Extent:
        return self.extent._replace(components=len(self.carried))

    @property
    def telling_paths(self) -> list[int]:
        """Those on whose start the problem is examined."""
        parameters = self.ldg.symbols.parameters
        return parameters.telling(self._examined_paths) if parameters else [0]

    def terms(self) -> Iterator[Any]:
        """The expressions and forms of all equations and boundary conditions."""
        for one in self.ldg.components:
            terms = one.coefficients
            yield from [*terms.pointwise, terms.dispersion, terms.drift_form, terms.implicit_form]
            yield from [one.storage.b] if one.storage else ()
            yield from (term.form if term.g is None else term.g for term in terms.noise)
            data = ((part.value, part.diffusive_flux, part.outside, part.slope) for part in one.boundary)
            yield from (datum for some in data for datum in some if datum is not None)

    def holds(self, symbol: Symbol) -> bool:
        return symbol in self._held

    def _bound_the_noise(self) -> None:
        """White noise that moves one component alone, and has a root at its bound, gets a step of its own."""
        ldg = self.ldg
        own = [pair for forcing in ldg.noises.forcings if len(forcing.terms) == 1 for pair in forcing.terms.items()]
        white = [(ldg.of[one], t) for one, t in own if t.is_pointwise and t.expansion.variance is None]
        white = [(one, term) for one, term in white if term.process._has_quadratic_variation]
        white = [(one, term) for one, term in white if not one.storage and not depends_on(term.g, ldg.symbols.deltas)]
        for one in dict(white):
            for limiter in self.method.limiters.get(one.unknown.name, ()):
                has_root = functools.partial(self._has_root_at_a_bound, one, limiter)
                own_terms = [term for moved, term in white if moved is one and isinstance(limiter, BoundsLimiter)]
                terms = [term for term in own_terms if ldg.decisions.decide(functools.partial(has_root, term), term.g)]
                if terms and isinstance(limiter, BoundsLimiter):
                    ldg.bounded[one] = BoundedNoise(one, terms, limiter)

    def _has_root_at_a_bound(self, component: Component, limiter: Limiter, term: NoiseTerm) -> bool:
        """On any path."""
        ldg, diagnostics = self.ldg, Diagnostics(Probe(self.ldg, component))
        for one, values in zip(ldg.components, self._fixed_initial, strict=True):
            internals.assign(one.u, values)
        cases = [Case(case.path, 0.0) for case in Phases(ldg.symbols, term.g).cases(ldg.decisions.end_time)]
        return any(diagnostics.noise_has_root_at_a_bound(limiter, [term]) for _ in visited(ldg.symbols, cases))

    def examine(self, path: int, start: Sequence[np.ndarray]) -> None:
        """`start` has each component's values at the local nodes. Constraints need an engine for that."""
        self._starts[path] = start
        self._examine(path, start)

    def _examine(self, path: int, start: Sequence[np.ndarray]) -> None:
        ldg = self.ldg
        for one, values in zip(ldg.components, start, strict=True):
            internals.assign(one.u, values)
        with self.naming(path):
            ldg.sample_reductions(ldg.reductions_in(*ldg.stated_reductions))
            self.preflights.append(
                Preflight(ldg, dataclasses.replace(self.method, scheme=self.scheme), warns=not self.preflights)
            )
        if path == self.telling_paths[-1]:
            self._definite_phases = set()
            self._require_definite_on_other_paths()

    def examine_again(self) -> None:
        """For the present values of the inputs, on the fields that the run began with."""
        self.preflights, first = [], next(iter(self._starts.values()))
        for path in self.telling_paths:
            self._examine(path, self._starts.get(path, first))
        self.orders = self.scheme.orders(self.ldg)

    @deep_expressions_refused()
    def decide_again(self, end_time: float) -> None:
        """All that depends on the values of the inputs. Simulations that were made before are void."""
        self.ldg.decide(end_time)
        self.ldg.symbols.derived += self._derived_for_initial
        self._bound_the_noise()
        for name in ("limiters", "_averages"):
            vars(self).pop(name, None)
        self.examine_again()

    def require_definite(self, changed: Sequence[Symbol]) -> None:
        """After these symbols have got new values."""
        parameters = self.ldg.symbols.parameters.symbols.values()
        for one, diagnostics in self.preflights[0].definite.items():
            if not (new := set(changed).intersection(symbols_in(one.own_diffusion))):
                continue
            has_new_inputs = not new.issubset(parameters)
            self._definite_phases = set() if has_new_inputs else self._definite_phases
            # The phases tell all of a diffusion that is the same everywhere.
            for path in self.telling_paths if has_new_inputs or algebra.varies_in_space(one.own_diffusion) else ():
                with self.naming(path):
                    diagnostics.require_positive_semidefinite()
            if parameters:
                self._require_definite_on_other_paths()

    def _require_definite_on_other_paths(self) -> None:
        """A diffusion need not be least where its Parameters are."""
        for one, diagnostics in self.preflights[0].definite.items():
            if not depends_on(one.own_diffusion, self.ldg.symbols.parameters.symbols.values()):
                continue
            phases = diagnostics.phases_of_diffusion
            found = phases.by_phase(self.ldg.decisions.end_time, phases.distinct_paths(self._examined_paths))
            for phase, (case, *_) in found.items():
                if (one, phase) not in self._definite_phases and case.path is not None:
                    with self.naming(case.path):
                        diagnostics.require_positive_semidefinite()
                    self._definite_phases.add((one, phase))

    @contextlib.contextmanager
    def naming(self, path: int) -> Iterator[None]:
        """With the path's Parameters in Firedrake, and in any complaint."""
        values = [_brief(parameter.values[path]) for parameter in self.ldg.symbols.parameters.shapes]
        self.ldg.symbols.parameters.assign(path)
        try:
            yield
        except ValueError as error:
            if not values:
                raise
            raise ValueError(f"on path {path}, where the Parameters are {', '.join(values)}: {error}") from None

    def concerns(self, step: float, duration: float | None = None) -> dict[str, str]:
        """By term, from the telling path on which that needs the shortest step."""
        found: dict[str, tuple[float, str]] = {}
        duration = self.end_time if duration is None else duration
        for one in self.preflights:
            for term, concern in one.concerns(step, duration).items():
                limit = one.step_limits.exceeded(step, duration).get(term, step) if len(self.preflights) > 1 else step
                found[term] = min(found.get(term, (limit, concern)), (limit, concern))
        return {term: concern for term, (_, concern) in found.items()}

    def step_limits(self) -> dict[str, float]:
        """By term, up to the end time."""
        limits = [one.step_limits.over(self.end_time) for one in self.preflights]
        return {term: min(some.get(term, np.inf) for some in limits) for some in limits for term in some}

    @property
    def modes(self) -> int:
        """The Brownian motions that drive a path."""
        return sum(some.total for some in self.ldg.symbols.modes) if self.ldg.symbols.channels else 0

    @property
    def is_brownian(self) -> np.ndarray:
        """For each of them, whether it is one: a mode may follow another process."""
        symbols = self.ldg.symbols
        kinds = [process._has_quadratic_variation for process in symbols.processes]
        return np.repeat(kinds, [some.total * bool(symbols.channels) for some in symbols.modes])

    @property
    def uses_areas(self) -> bool:
        return self.scheme.uses_areas and self.modes > 0 and self.ldg.symbols.have_areas

    @property
    def drawn_modes(self) -> int:
        """Those of them that reach this rank's cells."""
        return sum(some.drawn for some in self.ldg.symbols.modes) if self.ldg.symbols.channels else 0

    @property
    def shapes(self) -> dict[str, int]:
        """The entries of each field; 0 for a scalar."""
        return {name: sum(self.ldg.symbols.shape(name)) for name in self.system.fields}

    def described(self) -> dict[str, Any]:
        """The equations in words, for a reader of a stored file."""
        found = {one.unknown.label: self._described(one) for one in self.ldg.components}
        return found["u"] if isinstance(self.system, Lone) and "u" in found else found

    def _described(self, component: Component) -> dict[str, Any]:
        ldg, terms = self.ldg, component.coefficients
        names = {one.u: one.label for one in ldg.symbols.unknowns} | {
            one.v: f"grad_{one.label}" for one in ldg.symbols.unknowns
        }
        named = {"initial": terms.initial, "diffusion": component.own_diffusion}
        named |= {name: getattr(terms, name) for name in ("flux", "source", "drift_form")}
        named |= {f"diffusion of {one.label}": A for one, A in terms.diffusions.items() if one is not component.unknown}
        named |= {
            name: term
            for name in ("implicit_source", "dispersion")
            if not algebra.is_zero(term := getattr(terms, name))
        }
        named |= {} if terms.implicit_form.empty() else {"implicit_form": terms.implicit_form}
        named |= {"storage": component.storage.b} if component.storage else {}
        forcings = [
            (forcing, given)
            for forcing, (_, given) in zip(ldg.noises.forcings, stated_noise(self.system), strict=True)
            if component.unknown in forcing.terms
        ]
        noise = [
            {
                "term": algebra.brief(term.form if term.g is None else term.g, names),
                "wiener": type(given.wiener).__name__,
                "modes": term.expansion.modes,
                **({"conservative": True} if term.is_conservative else {}),
                **({"on": list(given.on)} if given.on else {}),
            }
            for term, (_, given) in zip(terms.noise, forcings, strict=True)
        ]
        boundary = {
            str(tag): "Dirichlet and Neumann" if isinstance(condition, tuple) else type(condition).__name__
            for tag, condition in component.stated.boundary.items()
        }
        calculus = (
            self.system.calculus if self.system.calculus != "ito" else getattr(component.stated, "calculus", None)
        )
        described = {name: algebra.brief(term, names) for name, term in named.items()}
        return {**described, "noise": noise, "boundary": boundary, "calculus": calculus}

    def choose_path(self, seed: Seed, path: int) -> None:
        """Give all that the initial value holds this path's values, in Firedrake."""
        for draw in self.ldg.symbols.draws:
            internals.assign(draw.symbol, draw.values(seed, path))
        self.ldg.symbols.parameters.assign(path)
        self.ldg.symbols.follow(list(self.ldg.symbols.parameters.symbols.values()))
        self.ldg.sample_reductions(self.initial_reductions)

    def _draw_initial(self, seed: Seed, path: int) -> np.ndarray:
        self.choose_path(seed, path)
        return np.array([initial.values() for initial in self.initial])

    def initial_values(self, seed: Seed, paths: np.ndarray) -> np.ndarray:
        """An array (components, local nodes, paths)."""
        if not self.is_initial_random:
            return np.repeat(self._fixed_initial[:, :, None], len(paths), axis=2)
        distinct, places = np.unique(paths, return_inverse=True)
        return np.stack([self._draw_initial(seed, path) for path in distinct.tolist()], axis=2)[:, :, places]

    @functools.cached_property
    def limiters(self) -> list[Op]:
        ops = self.shocks.ops() if self.shocks else []
        for one, averages in self._averages.items():
            for limiter in self.method.limiters[one.unknown.name]:
                ops += [Native(type(limiter).__name__, limiter._bind(averages), [one.u]), ShareGhosts(one.u)]
        return ops

    @functools.cached_property
    def _averages(self) -> dict[Component, CellAverages]:
        limited = [one for one in self.ldg.evolving if self.method.limiters.get(one.unknown.name)]
        return {one: CellAverages(self.grid, self.method.space.degree) for one in limited}

    def check_limiters(self) -> None:
        """After they have acted."""
        for one, averages in self._averages.items():
            if averages.has_moved_mass[0] and one not in self._has_moved_mass:
                self._has_moved_mass.add(one)
                self._warn_of_made_up_mass(one)

    def _warn_of_made_up_mass(self, component: Component) -> None:
        if any(component in one.with_root_at_a_bound for one in self.preflights):
            warn(
                f"{component.title('BoundsLimiter')} is making up mass: near a bound, a noise with a root of u "
                "takes more than a cell holds, and refilling such cells from their neighbours drives fronts too fast. "
                "Let the noise vanish linearly there, as u / sqrt(u + c) does, with c about ten times its variance in "
                "one step.",
                StabilityWarning,
            )


def _brief(value: np.ndarray) -> str:
    text = np.array2string(np.asarray(value), separator=", ", threshold=9, formatter={"all": "{:g}".format})
    return " ".join(text.split())


def warn_of_instability(problems: Sequence[Problem], steps: Sequence[float]) -> None:
    """Once for each kind of concern, at the finest level that has it."""
    latest = {}
    for problem, step in zip(problems, steps, strict=True):
        latest.update(problem.concerns(step))
    for concern in latest.values():
        warn(concern, StabilityWarning)
