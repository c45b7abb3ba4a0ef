"""Results as xarray Datasets, which NetCDF can hold as they are."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.memory import require_room
from .._mesh.whole import grid_shape
from .._run.record import Record
from .._run.samples import AXES
from .datasets import component_dimensions, free_name
from .snapshots import Snapshot

# A name, what it gets as a suffix if it is taken, the dimensions and the values.
Variable = tuple[str, str, Sequence[str], Any]


def dataset(variables: Sequence[Variable], coordinates: Mapping[str, Any], settings: Mapping[str, Any]) -> Any:
    """Earlier variables have the first claim to their names."""
    import xarray

    taken = {*coordinates, *(dimension for _, _, dimensions, _ in variables for dimension in dimensions)}
    found: dict[str, Any] = {}
    for name, suffix, dimensions, values in variables:
        legal = re.sub(r"[/\x00-\x1f]|^\W|\s$", lambda match: f"_{ord(match[0]):02X}", name)
        found[free_name(legal, {*taken, *found}, suffix)] = tuple(dimensions), values, {"long_name": name}
    attributes = {name: _attribute(value) for name, value in settings.items() if value is not None}
    return xarray.Dataset(found, coordinates, attributes)


def _attribute(value: Any) -> Any:
    is_plain = isinstance(value, str | float) or (type(value) is int and abs(value) < 2**63)
    return value if is_plain else json.dumps(value)


def of_run(record: Record, observables: Mapping[str, np.ndarray], snapshots: Sequence[Snapshot], shape: Any) -> Any:
    progress, settings = record.progress, record.settings
    paths = settings.get("path", 0) + np.arange(progress.paths)
    coordinates: dict[str, Any] = {"path": paths, "time": record.saved_times}
    variables, grid = list[Variable](), None
    if record.samples:
        places, arrays = record.samples()
        coordinates |= places.named_coordinates()
        grid = places.is_inside.shape if places.is_grid else None
        for name, array in arrays.items():
            components = component_dimensions(tuple(settings["samples"][name]))
            variables.append((name, "samples", ["path", "time", *places.dimensions, *components], array))
    variables += [(name, "observable", ("path", "time"), table) for name, table in observables.items()]
    names = {"stopping_times": "stopping_time", "retries": "retries"}
    variables += [
        (names[key], "of_path", ["path"], table[:, 0]) for key, table in progress.tables.items() if key in names
    ]
    if record.kind == "ensemble":
        variables.append(
            ("failed", "path", ["path"], np.isin(paths, [failure.path for _, failure in progress.failures]))
        )
    space = snapshots[0]._fields.space
    counts = (
        (grid or space.natural_shape(space.degree)) if shape is None else grid_shape("shape", shape, space.cell.dim)
    )
    axes = [axis if counts == grid or not record.samples else f"field_{axis}" for axis in AXES[: len(counts)]]
    coordinates |= dict(zip(axes, space.grid_axes(counts), strict=True))
    # Without snapshots, fields are kept at T alone.
    has_time = len(snapshots) == len(record.saved_times)
    for name, suffix, dimensions, values in on_grid(snapshots, counts, axes):
        variables.append((name, suffix, ["time"] * has_time + list(dimensions), values if has_time else values[0]))
    if record.kind == "ensemble":
        variables.append(
            ("count", "of_paths", ["time"] * has_time, progress.moments.count[slice(None) if has_time else 0])
        )
    found = dataset(variables, coordinates, settings)
    return found.squeeze("path") if record.kind == "solve" else found


def on_grid(snapshots: Sequence[Snapshot], counts: tuple[int, ...], axes: Sequence[str]) -> list[Variable]:
    """Each quantity of each field, with a first axis for the snapshots that the dimensions leave out."""
    fields, found = snapshots[0]._fields, list[Variable]()
    sizes = {**fields.shapes, **fields.derived}
    arrays = len(snapshots) * len(snapshots[0]._QUANTITIES) * sum(max(size, 1) for size in sizes.values())
    points = math.prod(counts)
    what = f"{arrays:,} arrays on a grid of {points:,} points"
    require_room(8 * arrays * points, what, "Give a smaller shape, or save at fewer times.", fields.space.comm)
    for name, size in sizes.items():
        parts = [snapshot[name] for snapshot in snapshots]
        for quantity in snapshots[0]._QUANTITIES:
            title = name if quantity == "u" else f"{name}_{quantity}" if parts[0]._fields.is_named else quantity
            values = np.array([np.ma.filled(part.on_grid(counts, quantity)[-1], np.nan) for part in parts])
            found.append((title, "field", [*axes, *component_dimensions((size,) * bool(size))], values))
    return found
