"""Read a stored run, of any format version."""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from .._base.errors import Failure, OutputError
from .._base.parallel import on_root, summed
from .._mesh.whole import WholeSpace
from .._random.sampling import REPLICATIONS
from .._run.communicators import Communicators
from .._run.record import Record, SampleSums
from .._run.scheduling.progress import Batch, Extent, Moments, Progress, Replicates
from .checksums import checksum, datasets, word_sums
from .format import FAILURE_COLUMNS, FORMAT_VERSION, dataset_name, field_groups
from .seal import DamagedFileError, require_sound
from .transfer import Reader, opened


class _StoredRun(NamedTuple):
    header: Record
    version: int
    checksum: str
    shapes: dict[str, tuple[int, ...]]
    # The type of the cells and the degree, if there are fields.
    element: tuple[str, int] | None


class Stored:
    """A file whose checksum matches. Collective.

    `header` is its record with no fields: its moments have only their counts, and its batches no values.
    """

    def __init__(self, path: Path, comms: Communicators) -> None:
        self._path, self._comms, comm = path, comms, comms.world
        with self._errors_explained():
            self._contents = contents = on_root(comm, self._look)
            self.header, self._read = contents.header, Reader(path, comm, contents.checksum)
            self.version, sums = contents.version, None
            if contents.version > 3:
                is_shared = self._read.is_parallel
                own = self._read(word_sums, comm.rank, comm.size) if is_shared else on_root(comm, self._all_sums)
                words = np.array([total % 2**64 for total in own.values()], dtype=np.uint64)
                sums = dict(zip(own, (summed(comm, words) if is_shared else words).tolist(), strict=True))
            on_root(comm, lambda: self._require_checksum(sums))

    @contextlib.contextmanager
    def _errors_explained(self) -> Iterator[None]:
        try:
            yield
        except OutputError:
            raise
        except PermissionError as error:
            raise OutputError(f"cannot read {self._path}: {error.strerror}") from None
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, AttributeError) as error:
            raise DamagedFileError(f"{self._path} is damaged, or is no stochdg file ({error})") from None

    def _look(self) -> _StoredRun:
        require_sound(self._path)
        with opened(self._path) as file:
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise OutputError(
                    f"{self._path} has format version {version}, but this stochdg reads up to {FORMAT_VERSION}. "
                    "Upgrade it."
                )
            shapes = {name: dataset.shape for name, dataset in datasets(file).items()}
            element = (file.attrs["cell_type"], int(file.attrs["degree"])) if "corners" in file else None
            return _StoredRun(_header(file), version, file.attrs["checksum"], shapes, element)

    def _all_sums(self) -> dict[str, int]:
        with opened(self._path) as file:
            return word_sums(file)

    def _require_checksum(self, sums: dict[str, int] | None) -> None:
        with opened(self._path) as file:
            if checksum(file, sums) != self._contents.checksum:
                raise DamagedFileError(f"{self._path} is damaged: its checksum does not match")

    def _arrays(self, requests: Sequence[tuple[str, Any]]) -> list[np.ndarray]:
        """The parts of datasets that this rank wants, by name and index."""
        with self._errors_explained():
            return self._read(lambda file, some: [file[name][index] for name, index in some], requests)

    @property
    def bytes_of_fields(self) -> float:
        kept = [
            group + name
            for group in field_groups(self.header.settings)
            for name in ("u", "mean", "variance", "fine_variance")
        ]
        kept += ["corners", "vertices", "replicate_sums"]
        return 8.0 * sum(math.prod(self._contents.shapes.get(name, [0])) for name in kept)

    def whole(self) -> Record:
        """On one rank, and without the values of paths under way."""
        header, (*_, shapes, element) = self.header, self._contents
        if element is None:
            return header
        names = [name for name in ("corners", "vertices", "curved_nodes") if name in shapes]
        corners, vertices, *curved_nodes = self._arrays([(name, ()) for name in names])
        space = WholeSpace(*element, corners, vertices, next(iter(curved_nodes), None))
        return replace(header, progress=replace(header.progress, moments=self._moments(space)), space=space)

    def progress(self, run: Record) -> Progress:
        """As the ranks of this run of the same problem are to hold it."""
        progress = self.header.progress
        # Format version 1 kept less of the variance, but nothing is lost before a path has been counted.
        moments = self._moments(run.space) if run.space and progress.moments.count.any() else run.progress.moments
        return replace(progress, moments=moments, under_way=self._batches(run.extents))

    def _moments(self, space: WholeSpace) -> Moments:
        """The first worker reads them for all. Version 1 has no `fine_variance`."""
        groups, count, across = (
            field_groups(self.header.settings),
            self.header.progress.moments.count,
            self._comms.across,
        )
        has = {name: next(iter(groups)) + name in self._contents.shapes for name in ("u", "variance", "fine_variance")}
        components = sum(max(size, 1) for size in groups.values())
        extent = Extent(components, space.share, space.basis.size)
        moments = Moments.empty(len(count), extent.own_dofs, space.to_squared if has["fine_variance"] else None)
        moments.count = count
        for name, values in [
            ("u" if has["u"] else "mean", moments.mean),
            *[("variance", moments.squares)] * has["variance"],
            *[("fine_variance", moments.fine_squares)] * has["fine_variance"],
        ]:
            nodes = (space.squared if name == "fine_variance" else space).basis.size
            rest = values.reshape(len(count), components, space.share.size, nodes)
            for group, size in groups.items():
                own, rest = np.split(rest, [max(size, 1)], axis=1)
                for stored in self._arrays([(group + name, np.s_[:, space.share.own])] * (across.rank == 0)):
                    own[...] = np.moveaxis(stored, -1, 1) if size else stored[:, None]
            if across.size > 1:
                values[...] = summed(across, values)
            if values is not moments.mean:
                values *= moments.degrees_of_freedom
        if rule := REPLICATIONS[self.header.settings.get("sampling", "random")]:
            requests = [("replicate_count", ()), ("replicate_sums", np.s_[:, :, :, space.share.own])]
            counts, *sums = self._arrays(requests[: 2 if across.rank == 0 else 1])
            own = (
                sums[0].reshape(*counts.shape, extent.own_dofs) if sums else np.zeros((*counts.shape, extent.own_dofs))
            )
            moments.replicates = Replicates(rule, counts, summed(across, own) if across.size > 1 else own)
        return moments

    def _batches(self, extents: list[Extent]) -> list[Batch]:
        """They are dealt out to the workers, in smaller parts if there are too few for all."""
        stored, across = self.header.progress.under_way, self._comms.across
        parts = [
            (index, slice(int(some[0]), int(some[-1]) + 1))
            for index, batch in enumerate(stored)
            for some in np.array_split(np.arange(len(batch.paths)), max(across.size // len(stored), 1))
            if len(some)
        ]
        batches, requests = [stored[index].part(paths) for index, paths in parts], []
        own = range(len(parts))[across.size - 1 - across.rank :: across.size]
        for index, paths in (parts[number] for number in own):
            for level in range(len(stored[index].values)):
                components, cells, nodes = extents[min(level, len(extents) - 1)]
                starts = (np.arange(components) * cells.total + cells.own.start) * nodes
                name = f"restart/batches/{index}/values/{level}"
                requests += [(name, np.s_[start : start + cells.size * nodes, paths]) for start in starts.tolist()]
        arrays = iter(self._arrays(requests))
        for batch in (batches[number] for number in own):
            counts = [extents[min(level, len(extents) - 1)].components for level in range(len(batch.values))]
            batch.values = [np.concatenate([next(arrays) for _ in range(count)]) for count in counts]
            batch.is_here = True
        return batches


def _numbered(group: Any) -> list[Any]:
    return [group[str(index)] for index in range(len(group))]


def _header(file: h5py.File) -> Record:
    settings, identity = (json.loads(file.attrs[name]) for name in ("settings", "identity"))
    moments = Moments.empty(0, 0)
    if "corners" in file:
        moments = replace(Moments.empty(len(file["count"]), 0), count=file["count"][()])
    batches = [
        Batch(
            group["paths"][()], int(group["stop"][()]), tuple(group["steps"][()].tolist()), _numbered(group["values"])
        ).elsewhere()
        for group in _numbered(file["restart"].get("batches", ()))
    ]
    columns = (file[f"failures/{name}"][()].tolist() for name in FAILURE_COLUMNS)
    failures = [
        (level, Failure(path, step, time, cause.decode()))
        for level, path, step, time, cause in zip(*columns, strict=True)
    ]
    tables = {name: file[dataset_name(name)][()] for name in json.loads(file.attrs["tables"])}
    progress = Progress(len(file["path"]), tables, moments, file["restart/waiting"][()], batches, failures)
    timelines = [times[()] for times in _numbered(file["timelines"])]
    arrays = {name: one[()] for name, one in datasets(file["multilevel"]).items()} if "multilevel" in file else {}
    record = Record(file.attrs["kind"], settings, identity, progress, timelines, file["time"][()], arrays=arrays)
    if "samples_key" in file.attrs:
        sums = {name: file[dataset_name(f"sample_checksums/{name}")][()] for name in settings["samples"]}
        record.sample_sums = SampleSums(file.attrs["samples_key"], sums)
    return record
