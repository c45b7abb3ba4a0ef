"""What `stochdg reproduce` was asked for, and where its output goes."""

from __future__ import annotations

import csv
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .._base.errors import OutputError
from .._base.parallel import on_root, print_once
from .._output.files import replacing
from .._output.folder import Folder
from .._output.plots import finished


@dataclass(frozen=True)
class Options:
    paths: int | None
    max_n: int | None
    seed: int
    out: Path

    def keywords(self, label: str, paths: int = 1) -> dict[str, Any]:
        """For one run: its seed, and a folder from which it resumes or which it extends with more paths."""

        def first_that_fits() -> Path:
            for attempt in itertools.count():
                folder = self.out / "runs" / f"{label}-seed{self.seed}{f'-{attempt}' if attempt else ''}"
                stored = Folder(folder).read()
                if stored is None or stored.header.progress.paths <= paths:
                    break
            return folder

        return {"seed": self.seed, "output": on_root(MPI.COMM_WORLD, first_that_fits)}

    def write_csv(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        def write(file: Path) -> None:
            with replacing(file) as scratch, scratch.open("w", newline="", encoding="utf-8") as stream:
                writer = csv.DictWriter(stream, list(rows[0]), lineterminator="\n")
                writer.writeheader()
                writer.writerows(rows)

        self._write(f"{name}.csv", write)

    def write_figure(self, name: str, figure: Any) -> None:
        self._write(f"{name}.png", lambda file: finished(figure, file, writes_files=True))

    def _write(self, name: str, write: Any) -> None:
        try:
            on_root(MPI.COMM_WORLD, lambda: write(self.out / name))
        except OSError as error:
            raise OutputError(f"cannot write {self.out / name}: {error.strerror}") from None
        print_once(f"wrote {self.out / name}")
