"""Pictures of discontinuous fields. Each cell is drawn by itself, so jumps and curvature both show."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from .._mesh.whole import WholeField
from .files import FileName, replacing

# A 2D picture has no more pixels than about this many points can colour.
_MOST_POINTS = 160_000


def new_figure(file: FileName | None, size: tuple[float, float]) -> Any:
    """pyplot, which shows figures and keeps them alive, is used only if there is no file."""
    if file is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained")


def save_figure(figure: Any, file: FileName) -> None:
    with replacing(file) as scratch:
        figure.savefig(scratch, dpi=110, format=scratch.suffix[1:].replace("partial", "png"))


def draw_line(axes: Any, field: WholeField, variance: WholeField | None = None, **style: Any) -> None:
    """With `variance`, a band shows one standard deviation on either side."""
    space = field.space
    points = space.cell.lattice(1 if space.degree <= 1 and variance is None else 4 * max(space.degree, 1)).coordinates

    def with_gaps(values: np.ndarray) -> np.ndarray:
        return np.pad(values, [(0, 0), (0, 1)], constant_values=np.nan).ravel()

    def sampled(field: WholeField) -> np.ndarray:
        return field.on_grid(x.shape)[1] if space.is_split else with_gaps(field.in_cells(points))

    x = space.grid_axes((_MOST_POINTS // 10,))[0] if space.is_split else with_gaps(space.positions(points)[:, :, 0])
    (line,) = axes.plot(x, values := sampled(field), **style)
    if variance is not None:
        spread = np.sqrt(sampled(variance))
        axes.fill_between(x, values - spread, values + spread, color=line.get_color(), alpha=0.2, linewidth=0)
    axes.set_xlabel("x")


def draw_surface(axes: Any, field: WholeField, **style: Any) -> Any:
    space = field.space
    if space.is_split:
        (x, y), values = field.on_grid((math.isqrt(_MOST_POINTS),) * 2)
        axes.set(aspect="equal", xlabel="x", ylabel="y")
        return axes.pcolormesh(x, y, values.T, rasterized=True, **style)
    affordable = int(math.sqrt(_MOST_POINTS / len(space.corners))) - 1
    points = space.cell.lattice(max(1, min(4 * space.degree, affordable))).coordinates
    pattern = Delaunay(points).simplices
    triangles = (np.arange(len(space.corners))[:, None, None] * len(points) + pattern).reshape(-1, 3)
    x, y = space.positions(points).reshape(-1, 2).T
    axes.set(aspect="equal", xlabel="x", ylabel="y", xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
    return axes.tripcolor(x, y, triangles, field.in_cells(points).ravel(), shading="gouraud", rasterized=True, **style)


def draw_slice(axes: Any, field: WholeField, **style: Any) -> Any:
    """The plane half way up in z."""
    (x, y, z), values = field.on_grid((240, 240, 1))
    axes.set(aspect="equal", xlabel="x", ylabel=f"y, at z = {z[0]:.3g}")
    return axes.pcolormesh(x, y, values[:, :, 0].T, rasterized=True, **style)


def draw_panels(figure: Any, axes: Sequence[Any], panels: dict[str, WholeField], label: str, **style: Any) -> None:
    """2D or 3D fields under their titles, on one colour scale."""
    draw: Callable[..., Any] = draw_surface if next(iter(panels.values())).space.cell.dim == 2 else draw_slice
    pictures = [draw(one, field, **style) for one, field in zip(axes, panels.values(), strict=True)]
    if not style.keys() & {"norm", "vmin", "vmax"}:
        limits = np.array([picture.get_clim() for picture in pictures], dtype=float)
        for picture in pictures:
            picture.set_clim(np.nanmin(limits), np.nanmax(limits))
    for one, title in zip(axes, panels, strict=True):
        one.set_title(title)
    figure.colorbar(pictures[0], ax=list(axes), label=label, shrink=0.85)


def draw_convergence(
    axes: Any, sizes: np.ndarray, curves: dict[str, Any], slopes: Sequence[float], size_name: str
) -> None:
    """`curves` holds estimates by name. The slope guides start just below the first curve."""
    for name, (value, lower, upper) in curves.items():
        shown = np.isfinite(value) & (value > 0)
        bars = np.nan_to_num([value[shown] - lower[shown], upper[shown] - value[shown]])
        axes.errorbar(sizes[shown], value[shown], yerr=bars, marker="o", markersize=4, capsize=3, label=name)
    value = next(iter(curves.values())).value
    shown = np.flatnonzero(np.isfinite(value) & (value > 0))
    if len(shown):
        finest = shown[sizes[shown].argmin()]
        for slope, dashes in zip(slopes, ["--", ":", "-."] * len(slopes), strict=False):
            guide = 0.75 * value[finest] * (sizes / sizes[finest]) ** slope
            axes.plot(sizes, guide, dashes, color="0.4", linewidth=1, label=f"slope {slope:g}")
        axes.set(xscale="log", yscale="log")
        axes.set_xticks(sizes, [f"{size:.2g}" for size in sizes])
        axes.set_xticks([], minor=True)
    axes.set(xlabel=size_name, ylabel="error")
    axes.grid(alpha=0.3)
    axes.legend()
