"""Choose the engine for a run, and the size of its block of paths."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

from .._base.errors import FallbackWarning, UnsupportedFormError, warn
from .._compiler.block import Block, register_lanes
from .._engines.batched.engine import BatchedEngine
from .._engines.batched.solvers.choice import can_factorise
from .._engines.reference import ReferenceEngine
from .._ufl.inputs import is_lasting, symbols_in
from .problem import Problem, deep_expressions_refused
from .simulation import Simulation
from .sizes import block_that_fits

R = TypeVar("R")


@deep_expressions_refused()
def on_best_engine(
    problems: Sequence[Problem], paths: int, build: Callable[[list[Simulation]], R], *, takes_turns: bool = False
) -> R:
    """Build something on simulations of one width, which will each run about this many paths.

    If it `takes_turns`, each block runs for a few steps at a time.
    """
    method = problems[0].method
    if method.engine != "reference":
        largest = max(problems, key=lambda problem: problem.dofs)
        grid = largest.grid
        is_fourier = grid.dim > 1 and grid.lattice is not None and grid.is_closed
        ldg = largest.ldg
        in_matrix = ldg.symbols.varying.keys() & symbols_in(*(one.stiffness for one in ldg.components))
        # Then all paths share a new factorisation at each step.
        is_renewed = in_matrix == {ldg.symbols.t}
        # Random materials need a solver each, and a split mesh has one for the whole block.
        paths = 1 if grid.comm.size > 1 and any(map(is_lasting, in_matrix)) else paths
        # The ranks of a split mesh deal out the groups for a factorisation, so each should get some.
        ranks = grid.comm.size if not is_fourier and can_factorise(largest.dofs, grid) else 1
        rows = largest.dofs * ranks // grid.comm.size
        shares_work = is_renewed or takes_turns
        lanes = register_lanes(grid.comm)
        block = Block.sized_for(paths, rows, lanes, may_factorise=not is_fourier, shares_work=shares_work, ranks=ranks)
        if takes_turns and any(map(is_lasting, in_matrix)):
            # Otherwise each turn would begin with new factors.
            block = Block.holding(paths, lanes)
        block = block_that_fits(block, problems)
        try:
            engines = [BatchedEngine(p.grid, p.ldg.symbols.varying, method.solver_parameters, block) for p in problems]
            return build(list(map(Simulation, problems, engines)))
        except UnsupportedFormError as error:
            if method.engine == "batched":
                raise UnsupportedFormError(
                    f'the batched engine cannot run this: {error}. Use engine="reference".'
                ) from None
            warn(
                f"the batched engine cannot run this: {error}. The slower reference engine takes over.", FallbackWarning
            )
    return build(
        [Simulation(p, ReferenceEngine(p.grid, p.ldg.symbols.varying, method.solver_parameters)) for p in problems]
    )
