"""The paper's figures, and its two statements on moments under strong noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from matplotlib.figure import Figure

import stochdg as sd

from .. import paper
from .._base.parallel import print_once
from .catalogue import FIGURES, FigureSetting
from .request import Options

_COLOURS: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
# The orders of magnitude that the paper gives for the first and second moments.
_STATED_MOMENTS = {"bubbles": (1e-9, 1e-15), "phase-separation": (1e-25, 1e-47)}


def reproduce(name: str, request: Options) -> None:
    setting = FIGURES[name]
    if name in _STATED_MOMENTS:
        _allen_cahn(name, setting, request)
    else:
        _shock(name, setting, request)


def _shock(name: str, setting: FigureSetting, request: Options) -> None:
    box = sd.PeriodicBox(setting.cells_for(request.max_n), setting.dim)
    model = paper.burgers_1d if setting.dim == 1 else paper.burgers_2d
    figure = Figure(figsize=(13, 7.5 if setting.dim == 1 else 3.6), layout="constrained")
    shape = len(setting.noise_levels), len(setting.times)
    panels = figure.subplots(
        *shape, squeeze=False, sharey="row", subplot_kw={"projection": "3d"} if setting.dim == 2 else {}
    )
    lines = []
    for a, row in zip(setting.noise_levels, panels, strict=True):
        keywords = request.keywords(f"{name}-a{a}-N{box.cells[0]}")
        path = sd.solve(model(a), box, **_timing(setting, setting.times), ranks_per_path=1, **keywords)
        for snapshot, axes in zip(path.snapshots, row, strict=True):
            *grid, values = snapshot.on_grid(4 * box.cells[0])
            if setting.dim == 1:
                snapshot.plot(ax=axes, linewidth=1)
                axes.get_legend().remove()
            else:
                axes.plot_surface(
                    *np.meshgrid(*grid, indexing="ij"), values, rcount=200, ccount=200, antialiased=False, **_COLOURS
                )
                axes.set(xlabel="x", ylabel="y", zlim=(-1.5, 1.5))
                axes.view_init(35, -55)
            axes.set_title(f"a = {a}, t = {snapshot.t:g}")
            lines.append(
                {
                    "a": a,
                    "t": f"{snapshot.t:g}",
                    "N": box.cells[0],
                    "min": f"{values.min():.8g}",
                    "max": f"{values.max():.8g}",
                }
            )
    request.write_csv(name, lines)
    request.write_figure(name, figure)


def _timing(setting: FigureSetting, times: Sequence[float]) -> dict[str, Any]:
    return {"degree": 1, "T": times[-1], "steps": round(times[-1] / setting.step), "save_at": times}


def _allen_cahn(name: str, setting: FigureSetting, request: Options) -> None:
    is_bubbles = name == "bubbles"
    box = sd.PeriodicBox(setting.cells_for(request.max_n), 2, (-1, 1) if is_bubbles else (0, 1))
    model: Callable[[float], sd.Equation] = paper.four_bubbles if is_bubbles else paper.phase_separation
    area = 4 if is_bubbles else 1
    observables = {"first": lambda s: s.u / area * ufl.dx, "second": lambda s: s.u**2 / area * ufl.dx}
    lines: list[dict[str, Any]] = []

    def run(b: float, times: Sequence[float]) -> sd.EnsembleResult:
        paths = (request.paths or setting.paths) if b else 1
        keywords = request.keywords(f"{name}-b{b}-N{box.cells[0]}", paths)
        result = sd.ensemble(model(b), box, **_timing(setting, times), paths=paths, observables=observables, **keywords)
        first, second = (np.nanmean(result.observables[key], axis=0) for key in observables)
        for snapshot, mean, mean_square in zip(result.snapshots, first, second, strict=True):
            largest = abs(snapshot.on_grid(2 * box.cells[0])[-1]).max()
            moments = {"mean": mean, "mean_square": mean_square, "largest_mean": largest}
            sizes = {
                "b": b,
                "t": f"{snapshot.t:g}",
                "N": box.cells[0],
                "paths": paths,
                "failed_paths": paths - snapshot.count,
            }
            lines.append(sizes | {key: f"{value:.8g}" for key, value in moments.items()})
        print_once(
            f"b = {b}: mean of u over the domain "
            + ", ".join(f"{m:.4g} at t = {t:g}" for m, t in zip(first, times, strict=True))
        )
        return result

    for b in setting.noise_levels:
        with_start = not is_bubbles and not b
        result = run(b, (0.0, *setting.times) if with_start else setting.times)
        if with_start:
            figure = Figure(figsize=(4.4, 3.6), layout="constrained")
            result.snapshots[0].plot(ax=figure.add_subplot(), cmap="RdBu_r")
            request.write_figure(f"{name}-initial", figure)
        rows = len(setting.times) // 4
        figure = Figure(figsize=(11, 2.65 * rows + 0.3), layout="constrained")
        result.snapshots[int(with_start) :].plot(ax=figure.subplots(rows, 4), **_COLOURS)
        figure.suptitle(f"b = {b}" + (f", mean of {result.count} paths" if b else ""))
        request.write_figure(f"{name}-b{b}", figure)

    run(setting.strong_noise, [setting.strong_time])
    first, second = (float(lines[-1][key]) for key in ("largest_mean", "mean_square"))
    print_once(f"There the largest |E u| is {first:.1e}, and the mean of E u^2 is {second:.1e}.")
    print_once("The paper gives the orders {:.0e} and {:.0e}.".format(*_STATED_MOMENTS[name]))
    request.write_csv(name, lines)
