"""Steps of the noise alone, du = g dW, at a fixed time."""

from __future__ import annotations

import ctypes
from pathlib import Path

import numpy as np
import ufl

from .._base import loops, native
from .._base.errors import Failed
from .._base.native import Call
from .._base.types import Form
from .._compiler.block import Block
from .._ldg import flows
from .._ldg.discretisation import LDG
from .._ldg.milstein import milstein_forms
from .._ldg.obstacles import ROOT
from .._program.ops import Native, Op, Reduce, Repeat
from .._program.reductions import Reduction
from .._ufl.calling import run_constant
from .._ufl.inputs import depends_on
from .builder import Builder, Forms
from .stages import Stages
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


def ops_of(step: Builder) -> list[Op]:
    """They move the evolving fields by the increment that is set."""
    ldg = step.ldg
    rate = step.each(ldg.noise) + step.each(ldg.flow)
    if any(term.slopes(ldg.symbols.unknowns) for forcing in ldg.noises.flows for term in forcing.terms.values()):
        return _transport(step, rate)
    further, fluxes = milstein_forms(ldg) if takes_milstein(ldg) else (_pointwise_flow(ldg), [])
    assemble = step.assembly(step.mass() + rate + Forms(further))
    return [*fluxes, assemble, *step.inverse_mass(assemble.target)]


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


def _transport(step: Builder, rate: Forms) -> list[Op]:
    """Each path takes as many substeps as its own increment needs, so no step is too long."""
    ldg, names = step.ldg, ("courant", "left", "share", "is_too_far")
    courant, left, share, is_too_far = (ldg.symbols.per_path(run_constant(name)) for name in names)
    number = flows.courant_number(ldg.evolving, {one.unknown: ldg.flowing(one) for one in ldg.evolving})
    with step.collecting() as substep:
        stages = Stages(step, CLASSICAL, share * rate)
        stages.add(1.0, lambda stage: None, lambda stage, load: step.add(*step.inverse_mass(load)))
    step.checks.append(Native("the check of the substeps", _bind_check, [is_too_far]))
    return [
        Reduce(Reduction(number, ldg.grid.cell.lattice(2)), courant),
        Native("counting substeps", _bind_count, [left, share, is_too_far], [courant], is_piecewise_constant=True),
        Repeat([*substep, Native("the next substep", _bind_next, [left, share], is_piecewise_constant=True)]),
    ]


def _library() -> ctypes.CDLL:
    return native.load(Path(__file__).with_suffix(".c").read_text())


def _bind_count(block: Block, left: np.ndarray, share: np.ndarray, is_too_far: np.ndarray, courant: np.ndarray) -> Call:
    limits = _SUBSTEP, float(_MOST_SUBSTEPS)
    return native.bind(_library(), "count_substeps", block.width, *limits, courant, left, share, is_too_far)


def _bind_next(block: Block, left: np.ndarray, share: np.ndarray) -> Call:
    return native.bind(_library(), "next_substep", block.width, left, share)


def _bind_check(block: Block, is_too_far: np.ndarray) -> Call:
    def explain() -> Failed:
        places = np.flatnonzero(is_too_far).tolist()
        is_too_far.fill(0)
        return dict.fromkeys(places, "the noise carries the solution across too many cells in one step")

    return loops.Check(native.InTurn(), native.bind(_library(), "count_nonzero", block.width, is_too_far), explain)
