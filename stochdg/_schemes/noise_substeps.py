"""Steps of the noise alone, du = g dW, at a fixed time."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import ufl

from .._engines.base import Engine, Failed
from .._implicit.solvers import mass_solver
from .._ldg import flows
from .._ldg.discretisation import LDG
from .._ldg.milstein import milstein_forms
from .._ldg.obstacles import ROOT
from .._ufl import algebra
from .._ufl.calling import run_constant
from .._ufl.inputs import depends_on
from .._ufl.types import Form, Load
from .dependencies import gradient_update
from .stages import StageStepper
from .tableaux import CLASSICAL

# The Courant number of a substep. The classical method is stable up to 2.83.
_SUBSTEP, _MOST_SUBSTEPS = 2.5, 100_000


def has_rough_terms(ldg: LDG) -> bool:
    """Whether some noise is no function that can be taken at each point."""
    terms = [term for one in ldg.evolving for term in one.coefficients.noise]
    return any(not term.is_pointwise or depends_on(term.g, ldg.symbols.deltas) for term in terms)


def takes_milstein(ldg: LDG) -> bool:
    """Where the noise is no flow, but can be differentiated."""
    is_derivable = not any(ldg.noises.derivable().values()) and not has_rough_terms(ldg)
    return ldg.noises.obstacle not in (None, ROOT) and is_derivable


def kick_of(ldg: LDG, engine: Engine) -> Callable[[], Failed]:
    """The call moves the evolving fields by the increment that the clock has set."""
    if any(term.slopes(ldg.symbols.unknowns) for forcing in ldg.noises.flows for term in forcing.terms.values()):
        return _Transport(ldg, engine)
    further, fluxes = milstein_forms(ldg) if takes_milstein(ldg) else (_pointwise_flow(ldg), [])
    forms = [
        algebra.sum_of_forms([one.u * ldg.phi * ldg.dx, ldg.noise(one), ldg.flow(one), form])
        for one, form in zip(ldg.evolving, further, strict=True)
    ]
    updates = [gradient_update(ldg, engine, *forms, *(flux.form for flux in fluxes)), *map(engine.projector, fluxes)]
    assemble, solve = engine.assembler(ldg.together(forms)), mass_solver(ldg, engine)

    def kick() -> Failed:
        for update in updates:
            update()
        return solve(assemble())

    return kick


def _pointwise_flow(ldg: LDG) -> list[Form]:
    """What each component gets beyond Euler's step."""
    terms = {
        one: [t for t in one.coefficients.noise if t.is_pointwise and not depends_on(t.g, ldg.symbols.deltas)]
        for one in (ldg.evolving if ldg.noises.flows else ())
    }
    found = flows.beyond_euler(
        {one.unknown: sum(term.g * term.increment for term in some) for one, some in terms.items() if some}
    )
    forms = []
    for one in ldg.evolving:
        if any(one.unknown in forcing.terms for forcing in ldg.noises.flows):
            rule = max(ldg.integration.needed(term.g * ldg.phi, term.expansion.degree) for term in terms[one])
            forms.append(one.resolved("noise", found[one.unknown] * ldg.phi * ldg.dx(degree=rule)))
        else:
            forms.append(ufl.Form([]))
    return forms


class _Transport:
    """Each path takes as many substeps as its own increment needs, so no step is too long."""

    def __init__(self, ldg: LDG, engine: Engine) -> None:
        self._engine, self._share = engine, ldg.symbols.per_path(run_constant("share"))
        rates = [algebra.sum_of_forms([ldg.noise(one), ldg.flow(one)]) for one in ldg.evolving]
        form = ldg.together([rate if rate.empty() else self._share * rate for rate in rates])
        self._stepper = StageStepper(ldg, engine, CLASSICAL, form, ufl.Form([]))
        self._update, self._solve = gradient_update(ldg, engine, form), mass_solver(ldg, engine)
        flowing = {one.unknown: ldg.flowing(one) for one in ldg.evolving}
        self._courant = engine.maximum(flows.courant_number(ldg.evolving, flowing), ldg.grid.cell.lattice(2))

    def _prepare(self, stage: int) -> Failed:
        self._update()
        if not stage:
            self._stepper.weigh()
        return {}

    def _solved(self, stage: int, load: Load) -> Failed:
        return self._solve(load)

    def __call__(self) -> Failed:
        counts = np.ceil(np.nan_to_num(self._courant(), nan=0, posinf=0) / _SUBSTEP).clip(1)
        is_too_far = counts > _MOST_SUBSTEPS
        counts[is_too_far] = 1
        for substep in range(math.ceil(counts.max())):
            self._engine.write(self._share, np.where(substep < counts, 1 / counts, 0)[None])
            self._stepper.run(1.0, self._prepare, self._solved)
        reason = "the noise carries the solution across too many cells in one step"
        return dict.fromkeys(np.flatnonzero(is_too_far).tolist(), reason)
