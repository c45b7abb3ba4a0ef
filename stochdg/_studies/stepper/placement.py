"""Where a Stepper's paths run."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

from mpi4py import MPI

from ..._base.parallel import shared_errors
from ..._base.types import Expression
from ..._mesh.domains.domain import AnyDomain
from ..._run import quantities
from ..._run.communicators import Communicators
from ..._run.problem import Problem


class Placement(NamedTuple):
    """The ranks, the problem on their mesh, and its condition for stopping."""

    comms: Communicators
    problem: Problem
    condition: Expression | None

    def on_whole_mesh(self, domain: AnyDomain, paths: range, stop_when: Any) -> Placement:
        """Where each rank runs the same lone path. Raises on all if it holds Functions of the split mesh."""
        comms, split = Communicators(self.comms.world, MPI.COMM_SELF, MPI.COMM_SELF), self.problem
        # The split problem has given the same warnings.
        with shared_errors(comms.world), warnings.catch_warnings(action="ignore"):
            problem = Problem(split.system, comms.mesh(domain), split.method, split.end_time, paths)
            condition = None if stop_when is None else quantities.condition(problem.ldg, stop_when)
        return Placement(comms, problem, condition)
