"""The paper's experiments: their sizes, and the values that it prints."""

from __future__ import annotations

import csv
import functools
import itertools
from dataclasses import dataclass
from pathlib import Path

from .._output.tables import TextTable

# Only for the listing: about what one core with AVX-512 takes for a degree of freedom and step.
_SECONDS_PER_DOF_STEP = {1: 3e-9, 2: 6e-9}


@dataclass(frozen=True)
class PrintedRow:
    experiment: str
    parameter: str
    value: str
    degree: int
    T: float
    N: int
    steps: int
    paths: int
    e2: float
    e4: float
    einf: float


@dataclass(frozen=True)
class FigureSetting:
    """`strong_noise` is a further level of noise, run to `strong_time`, on which the paper reports moments."""

    dim: int
    cells: int
    step: float
    times: tuple[float, ...]
    noise_levels: tuple[float, ...]
    paths: int = 1
    strong_noise: float = 0.0
    strong_time: float = 0.0

    def cells_for(self, max_n: int | None) -> int:
        return min(self.cells, max_n or self.cells)


# The paper gives no mesh for its first figure, and no step for the first two.
FIGURES = {
    "burgers1d-shock": FigureSetting(1, 160, 1e-4, (0.6, 0.9, 1.2, 1.5), (0, 0.5, 1)),
    "burgers2d-shock": FigureSetting(2, 50, 1e-4, (0.4, 0.6, 0.8, 1), (1,)),
    "bubbles": FigureSetting(
        2, 100, 5e-5, (0.0001, 0.007, 0.009, 0.025, 0.04, 0.05, 0.08, 0.2), (0, 0.01, 0.015, 0.02), 100, 0.03, 0.1
    ),
    "phase-separation": FigureSetting(
        2, 100, 1e-5, (0.001, 0.005, 0.008, 0.01), (0, 0.001, 0.005, 0.01), 100, 0.02, 0.01
    ),
}
TITLES = {
    "burgers1d-time": "1D Burgers, order in time",
    "burgers1d-space": "1D Burgers, order in space",
    "cubic1d-time": "cubic flux with coloured gradient noise, order in time",
    "cubic1d-space": "cubic flux with coloured gradient noise, order in space",
    "burgers2d-time": "2D Burgers, order in time",
    "burgers2d-space": "2D Burgers, order in space",
    "burgers1d-shock": "1D Burgers, one path through the shock",
    "burgers2d-shock": "2D Burgers, one path through the shock",
    "bubbles": "Allen-Cahn, four merging bubbles",
    "phase-separation": "Allen-Cahn, phase separation",
}
NAMES = list(TITLES)


@functools.cache
def _printed_rows() -> list[PrintedRow]:
    kinds = (str, str, str, int, float, int, int, int, float, float, float)
    _, *lines = csv.reader(Path(__file__).with_name("printed.csv").read_text().splitlines())
    return [PrintedRow(*(kind(text) for kind, text in zip(kinds, line, strict=True))) for line in lines]


def series(name: str, max_n: int | None) -> list[list[PrintedRow]]:
    """A table's rows, grouped by the value of its parameter."""
    rows = [row for row in _printed_rows() if row.experiment == name and (max_n or row.N) >= row.N]
    return [list(group) for _, group in itertools.groupby(rows, key=lambda row: row.value)]


def dimension(name: str) -> int:
    return 1 if "1d" in name else 2


def levels(rows: list[PrintedRow]) -> list[tuple[int, int]]:
    """(N, steps). The cubic model has no exact solution, so its last row needs one level more."""
    last = rows[-1]
    further = {"cubic1d-time": [(2 * last.N, 2 * last.steps)], "cubic1d-space": [(2 * last.N, last.steps)]}
    return [(row.N, row.steps) for row in rows] + further.get(last.experiment, [])


def work(name: str, paths: int | None, max_n: int | None) -> float:
    """In degrees of freedom times steps."""
    dim = dimension(name)
    if figure := FIGURES.get(name):
        count = (paths or figure.paths) if figure.paths > 1 else 1
        time = (
            sum(figure.times[-1] * (count if level else 1) for level in figure.noise_levels)
            + figure.strong_time * count
        )
        return (2 * figure.cells_for(max_n)) ** dim * time / figure.step
    return sum(
        (n * (rows[0].degree + 1)) ** dim * steps * (paths or rows[0].paths)
        for rows in series(name, max_n)
        for n, steps in levels(rows)
    )


def listing(paths: int | None, max_n: int | None) -> str:
    costs = {name: work(name, paths, max_n) for name in NAMES}
    seconds = {name: cost * _SECONDS_PER_DOF_STEP[dimension(name)] for name, cost in costs.items()}
    rows = [[name, TITLES[name], f"{costs[name]:.1e}", duration(seconds[name])] for name in NAMES]
    rows.append(["all", "all of the above", f"{sum(costs.values()):.1e}", duration(sum(seconds.values()))])
    return TextTable(
        "stochdg reproduce NAME", ["NAME", "experiment", "dof-steps", "rough time on one core"], rows
    ).text()


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
