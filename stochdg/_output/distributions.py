"""Pictures of how a quantity is spread over the paths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base import arguments
from .._base.memory import require_room
from .._run.record import Record
from .._run.samples import Places
from . import plots


def _by_path(record: Record, name: str, further: Sequence[str] = ()) -> tuple[np.ndarray, Places | None]:
    """An observable's or a sample's array (paths, times, ...); the places are those of a sample."""
    tables, samples = record.progress.tables, record.settings.get("samples", {})
    observables = [key.partition("/")[2] for key in tables if key.startswith("observables/")]
    if not observables and not samples and not further:
        raise ValueError(f"this run has no observables or samples, so it has no {name!r}")
    if arguments.choice("name", name, dict.fromkeys([*observables, *samples, *further])) in observables:
        return tables[f"observables/{name}"], None
    if samples[name] not in ([], [1]):
        raise ValueError(f"the samples {name!r} are not of a scalar. Sample one component, or use to_xarray().")
    assert record.samples
    places, arrays = record.samples()
    return arrays[name], places


def _column(record: Record, t: float | None) -> int:
    times = record.saved_times
    return len(times) - 1 if t is None else int(abs(times - arguments.real("t", t, 0, times[-1] * (1 + 1e-6))).argmin())


def curves(record: Record, name: str, t: float | None) -> tuple[np.ndarray, str, np.ndarray, str]:
    """The abscissae and their label; an array (paths, abscissae); and a title."""
    values, places = _by_path(record, name)
    if places is None or places.is_inside.size == 1:
        if t is not None or len(record.saved_times) < 2:
            raise ValueError(f"{name!r} is drawn over time: it needs save_at, and takes no t. Try plot_histogram.")
        return record.saved_times, "t", np.reshape(values, values.shape[:2]), ""
    if max(places.is_inside.shape) < places.is_inside.size:
        raise ValueError(
            f"the samples {name!r} do not lie along a line. For a map of a quantile, use "
            f'to_xarray()[{name!r}].quantile(0.9, "path").'
        )
    varying = {axis: one.ravel() for axis, (_, one) in places.named_coordinates().items() if np.ptp(one)}
    label, along = next(iter(varying.items()), ("point", np.arange(places.is_inside.size)))
    if len(varying) > 1:
        lengths = np.linalg.norm(np.diff(list(varying.values()), axis=1), axis=0)
        label, along = "distance along the points", np.append(0, np.cumsum(lengths))
    column, order = _column(record, t), along.argsort()
    return (
        along[order],
        label,
        values[:, column].reshape(len(values), -1)[:, order],
        f"t = {record.saved_times[column]:g}",
    )


def numbers(record: Record, name: str, t: float | None) -> tuple[np.ndarray, str]:
    """One for each path, and their label."""
    tables = record.progress.tables
    if name == "stopping_times" and name in tables:
        return tables[name][:, 0], "stopping time"
    values, column = _by_path(record, name, ["stopping_times"] * ("stopping_times" in tables))[0], _column(record, t)
    if values[0, 0].size > 1:
        raise ValueError(f"the samples {name!r} are at several points. For one, use an observable with s.at.")
    return values[:, column].ravel(), f"{plots.literal(name)} at t = {record.saved_times[column]:g}"


def draw_bands(axes: Any, along: np.ndarray, values: np.ndarray, quantiles: Sequence[float], **style: Any) -> None:
    """The outermost two quantiles make a band, then the next two, and so on. One that is left over is a line."""
    levels = np.unique(arguments.real_array("quantiles", quantiles))
    if not len(levels) or levels[0] < 0 or levels[-1] > 1:
        raise ValueError(f"quantiles must be numbers from 0 to 1, not {quantiles!r}")
    found, is_known = np.full((len(levels), len(along)), np.nan), ~np.isnan(values).all(axis=0)
    found[:, is_known] = np.nanquantile(values[:, is_known], levels, axis=0)
    middle, has_line = len(levels) // 2, len(levels) % 2
    name = "median" if levels[middle] == 0.5 else f"{100 * levels[middle]:g}%"
    (line,) = axes.plot(*((along, found[middle]) if has_line else ([], [])), **{"label": name * has_line, **style})
    for band in reversed(range(middle)):
        label = f"{100 * levels[band]:g}% to {100 * levels[-1 - band]:g}%"
        shade = {"color": line.get_color(), "alpha": 0.15 + 0.3 * band / middle, "linewidth": 0}
        axes.fill_between(along, found[band], found[-1 - band], label=label, **shade)
    axes.legend()


def draw_histogram(axes: Any, values: np.ndarray, label: str, **style: Any) -> None:
    shown = values[np.isfinite(values)]
    if arguments.is_number(bins := style.get("bins", "")):
        # Each bar is an object of its own.
        require_room(4000 * int(bins), f"a histogram of {bins:,} bins", "Use fewer bins.")
    axes.hist(shown, **{"bins": int(np.clip(2 * len(shown) ** (1 / 3), 5, 80)), **style})
    left_out = {"infinite": np.isinf(values).sum(), "failed or NaN": np.isnan(values).sum()}
    notes = [f"{count} {kind}" for kind, count in left_out.items() if count]
    title = f"{len(values)} paths" + (f"; not shown: {', '.join(notes)}" if notes else "")
    axes.set(xlabel=label, ylabel="density" if style.get("density") else "paths", title=title)
