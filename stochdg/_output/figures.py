"""Arrange the pictures of some fields at some times, as a figure or as a movie."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from .._base import arguments
from .._base.memory import require_room
from .._base.parallel import shared_errors, summed
from .._mesh.whole import WholeField, WholeSpace
from . import plots
from .files import FileName, replacing

MOST_CURVES, _MOST_PANELS = 12, 36
_MOVIE_DPI = 100
COLOUR_STYLE = {"norm", "vmin", "vmax", "cmap"}


class Frame(NamedTuple):
    """A scalar or a vector's components at one time. A curve gets a band if there is a `variance`."""

    t: float
    parts: list[WholeField]
    variance: WholeField | None = None

    def limits(self) -> np.ndarray:
        """Of what is drawn. Collective on a split mesh."""
        space = self.parts[0].space
        points = space.cell.lattice(max(space.degree, 1)).coordinates
        values = [part.in_cells(points) for part in self.parts]
        centre = values[0] if len(values) == 1 else np.linalg.norm(values, axis=0)
        spread = 0 if self.variance is None else np.sqrt(self.variance.in_cells(points))
        tops = [np.fmax.reduce(sign * centre + spread, axis=None, initial=-np.inf) for sign in (-1, 1)]
        return summed(space.comm, np.array(tops), MPI.MAX) * [-1, 1]


class Series(NamedTuple):
    label: str
    frames: list[Frame]
    is_spread: bool

    @property
    def space(self) -> WholeSpace:
        return self.frames[0].parts[0].space

    def limits(self) -> tuple[float, float]:
        lows, highs = np.transpose([frame.limits() for frame in self.frames])
        return (float(lows.min()), float(highs.max())) if lows.min() <= highs.max() else (0.0, 1.0)


def plane_of(space: WholeSpace, given: Any) -> plots.Plane | None:
    """From the user's `slice`."""
    if space.cell.dim < 3:
        if given is not None:
            raise ValueError(f"slice chooses a plane in 3D, but this mesh is in {space.cell.dim}D")
        return None
    lower, upper = space.bounds
    if given is None or isinstance(given, str):
        axis = "xyz".index(arguments.choice("slice", given or "z", ("x", "y", "z")))
        return axis, (lower[axis] + upper[axis]) / 2
    if not isinstance(given, Mapping) or len(given) != 1:
        raise TypeError(f'slice must name one axis and a position on it, such as {{"y": 0.5}}, not {given!r}')
    ((name, position),) = given.items()
    axis = "xyz".index(arguments.choice("the axis of slice", name, ("x", "y", "z")))
    return axis, arguments.real(f"the slice's {name}", position, lower[axis], upper[axis])


def _new_axes(series: Sequence[Series], each: int, plane: plots.Plane | None, file: FileName | None) -> list[list[Any]]:
    """So many for each series."""
    space, count = series[0].space, each * len(series)
    is_line = space.cell.dim == 1
    columns = each if len(series) > 1 < each else min(count, 2 if is_line else 3)
    columns = min(count, 4 if count <= 16 else 6) if len(series) == 1 else columns
    rows, width = math.ceil(count / columns), 5.6 if count == 1 else 3 if each > 1 else 5 if is_line else 4
    height = 4.4 if count == 1 else 3.4
    if not is_line:
        across, up = np.subtract(*space.bounds[::-1])[plots.shown_axes(space, plane)]
        width *= 1.4 if across > 1.5 * up and count > 1 and columns < 4 else 1
        height = min((width - 0.6) * float(np.clip(up / across, 0.3, 1.5)) + 0.7, 4.8)
    figure = plots.new_figure(file, (width * columns + 0.8, height * rows), "constrained" if is_line else "compressed")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    return [axes[first : first + each] for first in range(0, count, each)]


def figure_of(
    series: Sequence[Series], *, is_space_time: bool, slice: Any, ax: Any, file: FileName | None, style: dict[str, Any]
) -> Any:
    space, plane = series[0].space, plane_of(series[0].space, slice)
    each = 1 if space.cell.dim == 1 else len(series[0].frames)
    if (count := each * len(series)) > _MOST_PANELS:
        advice = f"take a slice, such as snapshots[::{count // 8}], or animate them" if each > 1 else "choose a field"
        raise ValueError(f"{count} panels are too many for one figure; {advice}")
    if ax is None:
        rows = _new_axes(series, each, plane, file)
    elif len(given := list(np.ravel(ax))) != count and (len(series) > 1 or len(given) < count):
        raise ValueError(f"ax must have {count} axes, one for each panel, or else choose a field")
    else:
        rows = [given[first : first + each] for first in range(0, count, each)]
    for one, axes in zip(series, rows, strict=True):
        if is_space_time:
            times, fields = zip(*((frame.t, frame.parts[0]) for frame in one.frames), strict=True)
            _add_colour_bar(plots.draw_space_time(axes[0], times, fields, **style), axes, one.label)
        elif space.cell.dim == 1:
            for frame in one.frames:
                plots.draw_line(axes[0], frame.parts[0], frame.variance, **{"label": f"t = {frame.t:g}", **style})
            axes[0].set_ylabel(plots.literal(one.label))
            if len(one.frames) <= MOST_CURVES:
                axes[0].legend()
        else:
            _draw_panels(axes, one, plane, style)
    return rows[0][0].figure


def _draw_panel(axes: Any, frame: Frame, plane: plots.Plane | None, longest: float, style: dict[str, Any]) -> Any:
    picture = plots.draw_surface(axes, frame.parts, plane, **style)
    if len(frame.parts) > 1:
        plots.draw_arrows(axes, frame.parts, plane, longest)
    axes.set_title(f"t = {frame.t:.10g}")
    return picture


def _draw_panels(axes: list[Any], series: Series, plane: plots.Plane | None, style: dict[str, Any]) -> None:
    """On one colour scale."""
    longest = series.limits()[1] if len(series.frames[0].parts) > 1 else 0
    pictures = [_draw_panel(one, frame, plane, longest, style) for one, frame in zip(axes, series.frames, strict=True)]
    if style.get("norm") is None:
        limits = np.array([picture.get_clim() for picture in pictures], dtype=float)
        lowest = 0 if series.is_spread and style.get("vmin") is None else np.nanmin(limits[:, 0])
        for picture in pictures:
            picture.set_clim(lowest, np.nanmax(limits[:, 1]))
    _add_colour_bar(pictures[0], axes, series.label)


def _add_colour_bar(picture: Any, axes: list[Any], label: str) -> None:
    """About as tall as one panel, or two of many."""
    rows = len({round(one.get_position().y0, 6) for one in axes})
    axes[0].figure.colorbar(picture, ax=axes, label=plots.literal(label), shrink=min(0.9, 1.5 / rows))


def _movie_writer(file: FileName, fps: Any) -> Any:
    from matplotlib import animation

    suffix = Path(file).suffix.lower()
    if suffix not in (".gif", ".mp4"):
        raise ValueError(f"the file of a movie must end in .gif or .mp4, not {Path(file).name}")
    if suffix == ".mp4" and not animation.FFMpegWriter.isAvailable():
        raise RuntimeError("an .mp4 file needs the program ffmpeg, which was not found. Install it, or write a .gif.")
    return animation.PillowWriter(fps=fps) if suffix == ".gif" else animation.FFMpegWriter(fps=fps, codec="h264")


def write_movie(
    series: Sequence[Series], file: FileName, *, fps: float, slice: Any, writes: bool, style: dict[str, Any]
) -> None:
    """On fixed scales. All ranks of a split mesh take part, whether or not they write."""
    space, plane = series[0].space, plane_of(series[0].space, slice)
    writer = _movie_writer(file, arguments.positive("fps", fps))
    if not space.comm.allreduce(writes):
        return
    rows, frames = _new_axes(series, 1, plane, file), len(series[0].frames)
    figure = rows[0][0].figure
    if Path(file).suffix.lower() == ".gif":
        # Pillow keeps all frames until the end, at four bytes a pixel.
        size = 4 * frames * figure.get_size_inches().prod() * _MOVIE_DPI**2
        with shared_errors(space.comm):
            advice = "Write an .mp4 file, or take a slice such as snapshots[::10]."
            require_room(size * writes, f"the {frames:,} frames of a .gif", advice)
    panels = [(axes, one, one.limits()) for (axes,), one in zip(rows, series, strict=True)]
    with contextlib.ExitStack() as stack:
        for index in range(frames):
            for axes, one, limits in panels:
                _redraw(axes, one, index, plane, limits, style)
            with shared_errors(space.comm):
                if writes and not index:
                    stack.enter_context(
                        writer.saving(figure, stack.enter_context(replacing(file)).absolute(), _MOVIE_DPI)
                    )
                    # Then nothing moves but the fields.
                    figure.draw_without_rendering()
                    figure.set_layout_engine(None)
                if writes:
                    writer.grab_frame()


def _redraw(
    axes: Any, series: Series, index: int, plane: plots.Plane | None, limits: tuple[float, float], style: dict[str, Any]
) -> None:
    frame, (low, high) = series.frames[index], limits
    for artist in [*axes.lines, *axes.collections]:
        artist.remove()
    if series.space.cell.dim == 1:
        plots.draw_line(axes, frame.parts[0], frame.variance, **{"color": "C0", **style})
        margin = 0.05 * ((high - low) or abs(high) or 1)
        axes.set(ylim=(low - margin, high + margin), ylabel=plots.literal(series.label), title=f"t = {frame.t:.6g}")
        return
    scale = {} if style.get("norm") is not None else {"vmin": 0 if series.is_spread else low, "vmax": high}
    picture = _draw_panel(axes, frame, plane, high, scale | style)
    if not index:
        _add_colour_bar(picture, [axes], series.label)
