"""What the levels of a multilevel estimate have found."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..._mesh.cells import Basis
from ..._mesh.whole import WholeField, WholeSpace
from ..._random.sampling import Replication
from ..._run.scheduling.progress import Moments, Progress, Replicates
from . import corrections
from .corrections import LevelProblem

_PARTS = ("count", "mean", "squares", "fine_squares")


@dataclass(frozen=True)
class LevelSummary:
    """One level of a multilevel estimate. `mean` and `variance` are those of its correction.

    Of a field, they are the root mean square and the mean over the mesh.
    `cost` is the work for one path, in degrees of freedom times steps, of the coarser partner too.
    With `sampling`, `variance_of_mean` is what the replicates show in the place of variance / paths.
    """

    cells: int
    steps: int
    paths: int
    mean: float
    variance: float
    observable_variance: float
    cost: int
    seconds: float
    variance_of_mean: float | None = None

    @property
    def standard_error(self) -> float:
        """Of the mean."""
        return math.sqrt(self.variance / self.paths if self.variance_of_mean is None else self.variance_of_mean)


class Tally:
    """One level's moments, in the order of `LevelCorrection`. Collective."""

    def __init__(self, level_problem: LevelProblem, rule: Replication | None) -> None:
        self.level_problem, self.paths, self.seconds = level_problem, 0, 0.0
        problem, wanted = level_problem.problem, level_problem.wanted
        self.observables, self.fields = Moments.empty(1, 2 * len(wanted.observables), rule=rule), Moments.empty(0, 0)
        if wanted.fields:
            self.space = WholeSpace.of(problem.grid, problem.method.space.degree)
            self.fields = Moments.empty(1, level_problem.extent.own_dofs, self.space.to_squared, rule)

    def add(self, found: Progress, seconds: float) -> None:
        self.paths, self.seconds, self.fields = self.paths + found.paths, self.seconds + seconds, found.moments
        if corrections.TABLE in found.tables:
            self.observables.add(0, found.tables[corrections.TABLE].T, np.arange(found.paths))

    def summaries(self) -> dict[str, LevelSummary]:
        wanted, problem = self.level_problem.wanted, self.level_problem.problem
        means, variances = self.observables.mean.reshape(2, -1), self.observables.variance.reshape(2, -1)
        of_means = self.observables.variance_of_mean(0).reshape(2, -1)
        found = dict(zip(wanted.observables, zip(means[0], *variances, of_means[0], strict=True), strict=True))
        found |= self._of_fields() if wanted.fields else {}
        for name, numbers in found.items():
            if not np.isfinite(numbers).all():
                raise ValueError(f"{repr(name) if name else 'the observable'} is NaN or infinite on some paths")
        grid, steps, cost = problem.grid, self.level_problem.timeline.steps, self.level_problem.cost
        summaries = {}
        for name, numbers in found.items():
            mean, spread, own, of_mean = map(float, numbers)
            sampled = of_mean if self.observables.replicates else None
            summaries[name] = LevelSummary(
                grid.total, steps, self.paths, mean, spread, own, cost, self.seconds, sampled
            )
        return summaries

    def _of_fields(self) -> dict[str, tuple[float, float, float, float]]:
        problem, (components, cells, nodes), found = self.level_problem.problem, self.level_problem.extent, {}
        weights = problem.grid.to_share(problem.ldg.integration.cell_volumes) / problem.ldg.integration.volume
        squares, variances, of_means = (
            problem.grid.reduce(values.reshape(3, components // 3, cells.size, nodes).mean(axis=3) @ weights)
            for values in (self.fields.mean**2, self.fields.variance, self.fields.variance_of_mean(0))
        )
        first = 0
        for name, size in self.level_problem.wanted.field_sizes.items():
            own = slice(first, first := first + max(size, 1))
            (spread, fine, _), of_mean = variances[:, own].sum(axis=1), of_means[0, own].sum()
            # Sampling adds to the mean square of a mean.
            found[name] = math.sqrt(max(squares[0, own].sum() - of_mean, 0)), spread, fine, of_mean
        return found

    def stored(self, fields: Moments | None = None) -> dict[str, np.ndarray]:
        """With the `fields` of a round that is under way."""
        moments = {"observables": self.observables} if self.level_problem.wanted.observables else {}
        if self.level_problem.wanted.fields:
            moments["fields"] = (fields or self.fields).joined(self.level_problem.extent)
        arrays = {f"{name}/{part}": getattr(one, part) for name, one in moments.items() for part in _PARTS}
        for name, one in moments.items():
            if one.replicates:
                arrays |= {
                    f"{name}/replicate_count": one.replicates.counts,
                    f"{name}/replicate_sums": one.replicates.sums,
                }
        return arrays | {"paths": np.array(self.paths), "seconds": np.array(self.seconds)}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.paths, self.seconds, rule = int(arrays["paths"]), float(arrays["seconds"]), self.observables.rule

        def moments(name: str, to_fine: np.ndarray | None) -> Moments:
            count, mean, squares, fine_squares = (np.array(arrays[f"{name}/{part}"]) for part in _PARTS)
            replicates = rule and Replicates(
                rule, *(np.array(arrays[f"{name}/replicate_{one}"]) for one in ("count", "sums"))
            )
            return Moments(count, mean, squares, fine_squares, to_fine, replicates)

        if self.level_problem.wanted.observables:
            self.observables = moments("observables", None)
        if self.level_problem.wanted.fields:
            self.fields = moments("fields", self.fields.to_fine).own_share(self.level_problem.extent)


def summed_fields(tallies: Sequence[Tally]) -> tuple[WholeSpace, Moments]:
    """On all cells of the finest mesh. Collective.

    There are two snapshots, as of two paths: one gives the estimated variance, and one the standard error.
    """
    spaces = [tally.space.with_cells(tally.space.share.joined) for tally in tallies]
    components = tallies[0].level_problem.wanted.field_components
    total = Moments.empty(2, components * len(spaces[-1].corners) * spaces[-1].basis.size, spaces[-1].to_squared)
    total.count[:] = 2

    def add(sums: np.ndarray, basis: Basis, space: WholeSpace, values: np.ndarray) -> None:
        """Fields of a level's space, at the nodes of a basis on the finest mesh."""
        nodes = spaces[-1].positions(basis.nodes).reshape(-1, space.cell.dim)
        sums += np.concatenate([WholeField(space, part).at(nodes) for part in np.split(values, components)])

    for tally, space in zip(tallies, spaces, strict=True):
        moments = tally.fields.joined(tally.level_problem.extent)
        add(total.mean, space.basis, space, np.split(moments.mean[0], 3)[0])
        squares = (moments.fine_squares if space.degree else moments.squares)[0] / (tally.paths - 1)
        _, fine, coarse = np.split(squares, 3)
        of_mean = np.split(moments.variance_of_mean(0, is_fine=space.degree > 0), 3)[0]
        for row, values in enumerate([fine - coarse, 2 * of_mean]):
            add(total.squares[row], space.basis, space.squared, values)
            if space.degree:
                add(total.fine_squares[row], space.squared.basis, space.squared, values)
    total.squares = total.squares.clip(0)
    return spaces[-1], total
