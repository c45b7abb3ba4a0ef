"""The layout of a stored run in HDF5. docs/output.md describes it.

Files of every released version must stay readable: a change to what `encode` writes needs a new
FORMAT_VERSION, and a branch in `decode` for the old one.
"""

from __future__ import annotations

import hashlib
import io
import json
from pathlib import Path
from typing import Any
from urllib.parse import quote

import h5py
import numpy as np

from .._base.errors import Failure, OutputError
from .._mesh.whole import WholeSpace
from .._studies.progress import Batch, Moments, Progress
from .._studies.record import Record

FORMAT_VERSION = 3
_FAILURE_COLUMNS = ("level", "path", "step", "time", "cause")
_COLUMNS_OF_TABLES = {
    "observables": "time",
    "errors": "row",
    "field_errors": "row",
    "level_observables": "level",
    "stability": "quantity",
    "retries": "retry_count",
}
_CHECKED_ATTRIBUTES = ("kind", "finished", "settings", "identity", "tables", "cell_type", "degree")


class DamagedFileError(OutputError):
    pass


def encode(record: Record) -> memoryview:
    """Built in memory, since HDF5 does not survive a disk that fills up under it."""
    buffer, progress = io.BytesIO(), record.progress
    with h5py.File(buffer, "w", track_order=True) as file:
        file.attrs.update(
            format="stochdg",
            format_version=FORMAT_VERSION,
            kind=record.kind,
            finished=int(progress.is_finished),
            settings=json.dumps(record.settings),
            identity=json.dumps(record.identity),
            tables=json.dumps(list(progress.tables)),
        )
        _put(file, "path", np.arange(progress.paths))
        _put(file, "time", record.saved_times)
        for name, table in progress.tables.items():
            _put(file, _dataset_name(name), table, "path", _COLUMNS_OF_TABLES[name.partition("/")[0]])
        if record.space is not None:
            _put_fields(file, record, record.space)
        for level, times in enumerate(record.timelines):
            file[f"timelines/{level}"] = times
        rows = [
            (level, failure.path, failure.step, failure.time, failure.cause) for level, failure in progress.failures
        ]
        for column, (name, kind) in enumerate(
            zip(_FAILURE_COLUMNS, (int, int, int, float, h5py.string_dtype()), strict=True)
        ):
            file[f"failures/{name}"] = np.array([row[column] for row in rows], dtype=kind)
        file["restart/waiting"] = progress.waiting
        for index, batch in enumerate(progress.under_way):
            group = file.create_group(f"restart/batches/{index}")
            group.update(paths=batch.paths, stop=batch.stop, steps=batch.steps)
            group.update({f"values/{level}": values for level, values in enumerate(batch.values)})
        file.attrs["checksum"] = _checksum(file)
    return buffer.getbuffer()


def _dataset_name(table: str) -> str:
    group, _, name = table.partition("/")
    if group == "field_errors":  # a field's name is an identifier
        return table
    return f"{group}/{quote(name, safe=' ').replace('.', '%2E')}" if name else group


def _put(file: h5py.File, name: str, values: np.ndarray, *dimensions: str) -> None:
    """With named dimensions, which is what lets xarray read the file. With none, `values` is itself one."""
    dataset = file.create_dataset(name, data=values)
    if not dimensions:
        dataset.make_scale(name)
    for axis, dimension in enumerate(dimensions):
        if dimension not in file:
            _put(file, dimension, np.arange(values.shape[axis]))
        dataset.dims[axis].attach_scale(file[dimension])


def _put_fields(file: h5py.File, record: Record, space: WholeSpace) -> None:
    moments = record.progress.moments
    file.attrs.update(cell_type=space.cell_name, degree=space.degree)
    _put(file, "corners", space.corners, "cell", "corner", "axis")
    _put(file, "vertices", space.vertices, "cell", "corner")
    if space.curved_nodes is not None:
        _put(file, "curved_nodes", space.curved_nodes, "cell", "map_node", "axis")
    _put(file, "x", space.positions(space.basis.nodes), "cell", "node", "axis")
    _put(file, "snapshot_time", record.saved_times[-len(moments.count) :])
    _put(file, "count", moments.count, "snapshot_time")
    arrays = {"u" if record.kind == "solve" else "mean": moments.mean}
    if record.kind == "ensemble":
        arrays["variance"] = moments.variance
    if moments.to_fine is not None:
        arrays["fine_variance"] = moments.fine_squares / moments.degrees_of_freedom
    groups = _groups(record.settings)
    for name, values in arrays.items():
        by_component = values.reshape(
            len(values), sum(max(size, 1) for size in groups.values()), len(space.corners), -1
        )
        dimensions = "snapshot_time", "cell", "fine_node" if name == "fine_variance" else "node"
        for group, size in groups.items():
            own, by_component = np.split(by_component, [max(size, 1)], axis=1)
            last = [f"component_of_{size}"] if size else []
            _put(file, group + name, np.moveaxis(own, 1, -1) if size else own[:, 0], *dimensions, *last)
    if moments.to_fine is not None:
        _put(file, "fine_x", space.positions(space.squared.basis.nodes), "cell", "fine_node", "axis")


def _groups(settings: dict[str, Any]) -> dict[str, int]:
    """Where each field's datasets are, and its entries. A lone scalar's are at the top, as in all earlier versions."""
    return {f"fields/{name}/": size for name, size in settings["fields"].items()} if "fields" in settings else {"": 0}


def _checksum(file: h5py.File) -> str:
    hasher = hashlib.sha256(
        repr(sorted((k, str(v)) for k, v in file.attrs.items() if k in _CHECKED_ATTRIBUTES)).encode()
    )
    names: list[str] = []
    file.visit(names.append)
    for name in sorted(names):
        if isinstance(dataset := file[name], h5py.Dataset):
            values = np.asarray(dataset[()])
            hasher.update(f"{name} {values.shape}".encode())
            hasher.update(b"\0".join(values.ravel()) if values.dtype == object else values.ravel().data)
    return hasher.hexdigest()


def decode(path: Path) -> Record:
    try:
        with h5py.File(path, "r", locking=False) as file:
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise OutputError(
                    f"{path} has format version {version}, but this stochdg reads up to {FORMAT_VERSION}. Upgrade it."
                )
            if file.attrs["checksum"] != _checksum(file):
                raise DamagedFileError(f"{path} is damaged: its checksum does not match")
            return _record(file)
    except OutputError:
        raise
    except PermissionError as error:
        raise OutputError(f"cannot read {path}: {error.strerror}") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise DamagedFileError(f"{path} is damaged, or is no stochdg file ({error})") from None


def _numbered(group: Any) -> list[Any]:
    return [group[str(index)] for index in range(len(group))]


def _moments(file: h5py.File, space: WholeSpace, groups: dict[str, int]) -> Moments:
    """Version 1 has no `fine_variance`."""
    count, first = file["count"][()], next(iter(groups))

    def read(name: str) -> np.ndarray:
        parts = [
            np.moveaxis(file[group + name][()], -1, 1) if size else file[group + name][()]
            for group, size in groups.items()
        ]
        return np.hstack([part.reshape(len(count), -1) for part in parts])

    mean = read("u" if first + "u" in file else "mean")
    moments = Moments.empty(len(count), mean.shape[1], space.to_squared if first + "fine_variance" in file else None)
    moments.count, moments.mean[...] = count, mean
    for name, squares in [("variance", moments.squares), ("fine_variance", moments.fine_squares)]:
        if first + name in file:
            squares[...] = read(name) * moments.degrees_of_freedom
    return moments


def _record(file: h5py.File) -> Record:
    settings, identity = (json.loads(file.attrs[name]) for name in ("settings", "identity"))
    space, moments = None, Moments.empty(0, 0)
    if "corners" in file:
        curved_nodes = file["curved_nodes"][()] if "curved_nodes" in file else None
        space = WholeSpace(
            file.attrs["cell_type"], int(file.attrs["degree"]), file["corners"][()], file["vertices"][()], curved_nodes
        )
        moments = _moments(file, space, _groups(settings))
    batches = [
        Batch(
            group["paths"][()],
            int(group["stop"][()]),
            tuple(group["steps"][()].tolist()),
            [v[()] for v in _numbered(group["values"])],
        )
        for group in _numbered(file["restart"].get("batches", ()))
    ]
    columns = (file[f"failures/{name}"][()].tolist() for name in _FAILURE_COLUMNS)
    failures = [
        (level, Failure(path, step, time, cause.decode()))
        for level, path, step, time, cause in zip(*columns, strict=True)
    ]
    tables = {name: file[_dataset_name(name)][()] for name in json.loads(file.attrs["tables"])}
    progress = Progress(len(file["path"]), tables, moments, file["restart/waiting"][()], batches, failures)
    timelines = [times[()] for times in _numbered(file["timelines"])]
    return Record(file.attrs["kind"], settings, identity, progress, timelines, file["time"][()], space)
