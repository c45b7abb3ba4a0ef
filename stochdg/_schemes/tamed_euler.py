"""The tamed Euler scheme: explicit like the paper's, but one step of the drift moves u by less than one."""

from __future__ import annotations

import firedrake as fd
import ufl

from .._program.ops import Project, Reduce
from .._program.reductions import Reduction
from .._ufl.calling import run_constant
from .base import Integrator
from .builder import Builder


class TamedEuler(Integrator):
    """u' - k implicit(u') = u + k f / (1 + k |f|) + g(u) dW, with f = drift(u) and |f| its root mean square."""

    name = "tamed-euler"
    is_tamed = True

    def build(self, step: Builder) -> None:
        ldg, k, integration = step.ldg, step.k, step.ldg.integration
        if ldg.pressures:
            raise ValueError(
                'scheme="tamed-euler" cannot take sd.Incompressible: it would tame the pressure\'s part too'
            )
        space = ldg.space_of(len(step.fields))
        f, mean_square = ldg.symbols.field(space, "f"), ldg.symbols.per_path(run_constant("mean_square"))
        step.set_increment()
        step.lag()
        step.add(Project(f, integration.mass(f, fd.TestFunction(space)), ldg.together(step.each(ldg.drift).parts)))
        step.add(Reduce(Reduction(integration.finished(ufl.inner(f, f) / integration.volume * ldg.dx)), mean_square))
        tamed = [part / (1 + k * ufl.sqrt(mean_square)) for part in (f if f.ufl_shape else [f])]
        load = step.assemble(step.mass() + k * step.tested(tamed) + step.each(ldg.noise))
        step.move_to(1)
        step.solve(load)
