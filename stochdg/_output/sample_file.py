"""A run's samples, in a file of their own that the ranks fill as they go. docs/output.md describes it."""

from __future__ import annotations

import contextlib
import functools
import json
import math
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import cast

import numpy as np

from .._base.errors import OutputError
from .._base.parallel import on_root, raise_together
from .._studies.identity import digest
from .._studies.layout import Layout
from .._studies.record import Record
from .._studies.samples import AXES, Piece, Places, SamplePlan, Samples, SampleStore
from . import datasets, transfer
from .format import FORMAT_VERSION

# A row that is not yet written reads as zeros, so the file has its true name only when the run is finished.
_FINISHED, _UNFINISHED, _SCRATCH = "samples.h5", "samples.unfinished.h5", "samples.partial"
# Values are held until there are so many bytes, since a path's times lie side by side in the file.
_HELD_BYTES = 2**23


def _key(record: Record) -> str:
    return digest(
        record.settings["seed"], *(record.identity[name][0] for name in ("equation", "mesh", "samples", "sample_at"))
    )


def _mapped(path: Path, key: str) -> Samples:
    try:
        with transfer.opened(path) as file:
            if file.attrs["key"] != key:
                raise OutputError(f"{path} holds the samples of another run")
            coordinates = [file[axis][()] for axis in AXES[: file.attrs["dim"]]]
            places = Places(coordinates, bool(file.attrs["is_grid"]), np.array(file["is_inside"][()], dtype=bool))
            found = {name: file[stored] for name, stored in json.loads(file.attrs["samples"]).items()}
            arrays = {name: np.memmap(path, x.dtype, "r", x.id.get_offset(), x.shape) for name, x in found.items()}
            return Samples(places, arrays)
    except OutputError:
        raise
    except (OSError, KeyError, ValueError) as error:
        problem = f"is damaged ({error})" if path.exists() else "is missing, or this rank cannot see it"
        raise OutputError(f"the file of the run's samples, {path}, {problem}") from None


def stored_samples(folder: Path, record: Record) -> Callable[[], Samples]:
    """Of a finished run. The rest of its result needs no such file, so an error waits until they are asked for."""
    key, paths = _key(record), record.progress.paths

    @functools.cache
    def samples() -> Samples:
        places, arrays = _mapped(folder / _FINISHED, key)
        if any(len(array) < paths for array in arrays.values()):
            raise OutputError(f"{folder / _FINISHED} holds the samples of fewer paths than the run has")
        return Samples(places, {name: array[:paths] for name, array in arrays.items()})

    with contextlib.suppress(OutputError):
        samples()
    return samples


class SampleFile(SampleStore):
    """Collective. If it `resumes`, the folder has the samples of all that the record's progress has done."""

    def __init__(self, plan: SamplePlan, layout: Layout, folder: Path, record: Record, *, resumes: bool) -> None:
        self._plan, self._layout, self._folder, self._record = plan, layout, folder, record
        self._path, self._held, self._bytes = folder / _UNFINISHED, list[Piece](), 0
        self._error: OSError | None = None
        with self._errors_explained():
            self._starts = on_root(layout.world, lambda: self._prepared(resumes))
            self._write = transfer.Writer(self._path, layout.world)

    @contextlib.contextmanager
    def _errors_explained(self) -> Iterator[None]:
        try:
            yield
        except OutputError:
            raise
        except OSError as error:
            raise OutputError(
                f"cannot write the samples to {self._folder}: {error.strerror}. The last checkpoint, if any, is "
                "untouched; put this right and run the same call again to resume."
            ) from None

    def _prepared(self, resumes: bool) -> dict[str, int]:
        key, source = _key(self._record), self._path if self._path.exists() else self._folder / _FINISHED
        earlier, scratch = _mapped(source, key).arrays if resumes else {}, self._folder / _SCRATCH
        try:
            if {len(array) for array in earlier.values()} != {self._plan.paths}:
                self._lay_out(scratch, key)
                if resumes:
                    _copy_paths(source, scratch, key)
                source = scratch
            source.replace(self._path)
        finally:
            scratch.unlink(missing_ok=True)
        return _starts(self._path, key)

    def _lay_out(self, path: Path, key: str) -> None:
        plan, places, names = self._plan, self._plan.places, dict[str, str]()
        size, free = sum(8 * math.prod(plan.shape(name)) for name in plan.shapes), shutil.disk_usage(self._folder).free
        if size > free:
            raise OutputError(
                f"the samples take {size / 1e9:.3g} GB, but {self._folder} has room for {free / 1e9:.3g} GB. "
                "Use fewer paths, saved times or points, or choose another output."
            )
        with transfer.created(path) as file:
            datasets.put(file, "path", np.arange(plan.paths))
            datasets.put(file, "time", plan.times)
            named = {**places.named_coordinates(), "is_inside": (places.dimensions, places.is_inside.astype(np.int8))}
            for name, (dimensions, values) in named.items():
                dataset = file.create_dataset(name, data=values)
                datasets.label(file, dataset, () if dimensions == (name,) else dimensions or None)
            axes = {name: datasets.component_dimensions(shape) for name, shape in plan.shapes.items()}
            taken = {*file, *(dimension for some in axes.values() for dimension in some)}
            for name in plan.shapes:
                names[name] = datasets.free_name(datasets.encoded(name), {*taken, *names.values()}, "samples")
                dataset = transfer.reserve(file, names[name], plan.shape(name), float)
                datasets.label(file, dataset, ("path", "time", *places.dimensions, *axes[name]))
                dataset.attrs["coordinates"] = " ".join(one for one in named if one not in places.dimensions)
            file.attrs.update(format="stochdg samples", format_version=FORMAT_VERSION, key=key)
            file.attrs.update(samples=json.dumps(names), dim=len(places.coordinates), is_grid=int(places.is_grid))
            file.attrs["settings"] = json.dumps(self._record.settings)

    def put(self, piece: Piece) -> None:
        if self._layout.within.rank or self._error:
            return
        self._held.append(piece)
        self._bytes += piece.values.nbytes
        if self._bytes > _HELD_BYTES and self._write.is_parallel:
            try:
                self._write.alone(self._rows())
            except OSError as error:
                self._error = error

    def _rows(self) -> Iterator[tuple[int, np.ndarray]]:
        """All that is held: each path's successive times as one array, with its place."""
        runs: list[list[Piece]] = []
        for piece in sorted(self._held, key=lambda piece: piece.name):
            last = runs[-1][-1] if runs else None
            follows = last and (last.name, last.columns.stop) == (piece.name, piece.columns.start)
            if not (last and follows and np.array_equal(last.paths, piece.paths)):
                runs.append([])
            runs[-1].append(piece)
        self._held, self._bytes = [], 0
        for run in runs:
            (name, paths, columns, _), counts = run[0], [one.columns.stop - one.columns.start for one in run]
            places = (paths * len(self._plan.times) + columns.start) * 8 * self._plan.entries(name) + self._starts[name]
            for place, values in zip(places.tolist(), np.stack([one.values for one in run], axis=1), strict=True):
                yield place, values.repeat(counts, axis=0) if max(counts) > 1 else values

    def exchange(self) -> None:
        with self._errors_explained():
            raise_together(self._layout.world, self._error)
            if not self._write.is_parallel:
                self._write(self._rows(), syncs=False)

    def save(self, *, is_last: bool) -> None:
        """Before a checkpoint."""
        with self._errors_explained():
            self._write(self._rows())
            if is_last:
                on_root(self._layout.world, lambda: self._path.replace(self._folder / _FINISHED))


def _starts(path: Path, key: str) -> dict[str, int]:
    """Where each array begins, in bytes."""
    return {name: cast(np.memmap, array).offset for name, array in _mapped(path, key).arrays.items()}


def _copy_paths(source: Path, target: Path, key: str) -> None:
    """Those that both files have. Not through the mapped arrays, whose pages would count as this process's memory."""
    old, new = (_mapped(path, key).arrays for path in (source, target))
    with source.open("rb") as reader, target.open("r+b") as writer:
        for name in old:
            reader.seek(_starts(source, key)[name])
            writer.seek(_starts(target, key)[name])
            for left in range(min(old[name].nbytes, new[name].nbytes), 0, -_HELD_BYTES):
                writer.write(reader.read(min(left, _HELD_BYTES)))
        writer.flush()
        os.fsync(writer.fileno())
