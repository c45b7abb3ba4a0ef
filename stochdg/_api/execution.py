"""Run a task to its end, resuming from an output folder and saving to it."""

from __future__ import annotations

import dataclasses
import functools
import importlib.metadata
import json
from collections.abc import Callable
from types import TracebackType
from typing import Any

import numpy as np

from .. import __version__
from .._base import arguments
from .._base.errors import OutputError
from .._model.system import Lone
from .._output.folder import Folder
from .._output.sample_file import SampleFile, stored_samples
from .._output.stored import Stored
from .._run.communicators import Communicators
from .._run.identities import identity, marks, old_identity
from .._run.identities.identity import Identity
from .._run.problem import Problem
from .._run.randomness import Randomness
from .._run.record import Record
from .._run.samples import SamplePlan, SamplesInMemory
from .._run.scheduling import scheduler
from .._run.scheduling.progress import Progress
from .._run.scheduling.retries import Retries
from .._run.scheduling.task import Task


@functools.cache
def package_versions() -> dict[str, str]:
    others = ("firedrake", "fenics-ufl", "petsc4py", "mpi4py", "numpy", "scipy")
    return {"stochdg": __version__} | {name: importlib.metadata.version(name) for name in others}


class Execution:
    """Holds the output folder, if there is one, for as long as it is entered. Collective."""

    def __init__(self, comms: Communicators, output: Any, checkpoint_seconds: Any, show_progress: bool | None) -> None:
        self.comms, self._show_progress = comms, show_progress
        self._seconds = arguments.real("checkpoint_seconds", checkpoint_seconds, 0)
        self._folder = None if output is None else Folder(output, comms)
        self._stored: Stored | None = None
        self.has_begun = False

    def __enter__(self) -> Execution:
        if self._folder is not None:
            self._folder.lock()
            try:
                self._stored = self._folder.read()
            except BaseException:
                self._folder.unlock()
                raise
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._folder is not None:
            self._folder.unlock()

    def randomness(self, seed: Any, increments: Any, brownian: Any, sampling: Any = "random") -> Randomness:
        """A run that left its seed to chance resumes with the one that it drew."""
        if seed is None and increments is None and self._stored is not None:
            seed = self._stored.header.settings["seed"]
        return Randomness.read(seed, increments, brownian, self.comms.world, sampling)

    def settings(self, problem: Problem, randomness: Randomness, engine: str, **further: Any) -> dict[str, Any]:
        method = problem.method
        is_plain = isinstance(problem.system, Lone) and not problem.shapes["u"]
        settings = {
            **method.described(problem.system),
            **({} if is_plain else {"fields": problem.shapes}),
            "T": problem.end_time,
            "seed": randomness.seed if randomness.increments is None else None,
            **randomness.described,
            "engine": engine,
            "solver_parameters": method.solver_parameters,
            "ranks": self.comms.world.size,
            "ranks_per_path": self.comms.within.size,
            "checkpoint_seconds": self._seconds,
            "versions": package_versions(),
            **further,
        }
        return dict(json.loads(json.dumps(settings, default=_plain)))

    @property
    def stored_settings(self) -> dict[str, Any]:
        return self._stored.header.settings if self._stored else {}

    def run(
        self,
        task: Task,
        record: Record,
        randomness: Randomness,
        asked: Callable[[bool], Identity],
        retries: Retries | None = None,
        samples: SamplePlan | None = None,
    ) -> Record:
        """`asked(is_old)` identifies the run, beyond its equations, meshes, time levels and paths."""
        self.has_begun, checkpoints, file = True, None, None
        problems = [level.simulation.problem for level in task.levels]
        record.extents = [*(problem.carried_extent for problem in problems), task.extent]

        def known_by(is_old: bool) -> Identity:
            return (old_identity if is_old else identity).of_run(problems, task.stops, record, randomness) | asked(
                is_old
            )

        if (folder := self._folder) is not None:
            of_paths = functools.partial(identity.of_paths, problems[0], randomness, task.first_path)
            if stored := self.identify(record, known_by, of_paths):
                record.progress = self._resumed(stored, record)
            if samples and not record.progress.is_finished:
                file = task.samples = SampleFile(samples, self.comms, folder.path, record, self._header)
                record.sample_sums = file.sums

            def record_of(progress: Progress) -> Record:
                if file:
                    file.save(progress)
                return dataclasses.replace(record, progress=progress)

            checkpoints = self.checkpoints(record_of)
        elif samples:
            task.samples = memory = SamplesInMemory(samples, self.comms)
            record.samples = memory.whole
        run = retries.run if retries else functools.partial(scheduler.run, task)
        progress = run(record.progress, self.comms, show=self._show_progress, checkpoints=checkpoints)
        if folder is not None and samples:
            # What this call has written, it has read back.
            known = record if file else self._header or record
            record.samples = stored_samples(folder.path, known, is_checked=file is not None)
        return dataclasses.replace(record, progress=progress)

    @property
    def _header(self) -> Record | None:
        return self._stored.header if self._stored else None

    @property
    def has_output(self) -> bool:
        return self._folder is not None

    def checkpoints(self, record_of: Callable[[Progress], Record]) -> scheduler.Checkpoints | None:
        if (folder := self._folder) is None:
            return None
        return scheduler.Checkpoints(lambda progress: folder.write(record_of(progress)), self._seconds)

    def store(self, record: Record) -> None:
        if self._folder is not None:
            self._folder.write(record)

    def identify(
        self, record: Record, known_by: Callable[[bool], Identity], of_paths: Callable[[int], Identity]
    ) -> Stored | None:
        """Give the record its identity, and return what the folder holds, which must be of the same problem.

        `known_by(True)` gives the marks that files up to format version 4 have. `of_paths` gives those of the first
        so many paths.
        """
        if self._folder is None:
            return None
        own = known_by(False)
        record.identity = own | of_paths(record.progress.paths)
        if self._stored is None:
            return None
        header, is_old = self._stored.header, self._stored.version < 5
        own = (known_by(True) if is_old else own) | of_paths(header.progress.paths)
        if different := self.comms.world.bcast((old_identity if is_old else marks).differences(header.identity, own)):
            named = ", ".join(["kind of run"] if "kind of run" in different else different)
            raise OutputError(
                f"{self._folder.path} holds a different problem: it differs in its {named}. Choose another output."
            )
        return self._stored

    def _resumed(self, file: Stored, record: Record) -> Progress:
        stored, folder = file.header, self._folder
        assert folder is not None
        held, wanted = stored.progress.paths, record.progress.paths
        if wanted < held:
            raise OutputError(
                f"{folder.path} holds a run of {held} paths, and its statistics cannot be cut down to {wanted}. "
                f"Ask for paths={held} or more, or choose another output."
            )
        if stored.progress.is_finished and wanted == held:
            record.settings = stored.settings
        return file.progress(record).extended(wanted)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)
