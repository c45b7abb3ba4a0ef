"""An output folder: one writer at a time, and always a whole checkpoint in it."""

from __future__ import annotations

import contextlib
import fcntl
import os
from pathlib import Path

from .._base.errors import FallbackWarning, OutputError, warn
from .._base.parallel import on_root
from .._run.communicators import ALONE, Communicators
from .._run.record import Record
from . import format as file_format
from .files import NOT_OFFERED, FileName, sync
from .seal import DamagedFileError
from .stored import Stored


class Folder:
    """Collective over the layout's ranks, of which the first names the folder and holds its lock."""

    def __init__(self, directory: FileName, comms: Communicators = ALONE) -> None:
        if not isinstance(directory, str | os.PathLike):
            raise TypeError(f"output must be the name of a folder, not {directory!r}")
        self._comms, self._comm = comms, comms.world
        self.path: Path = self._comm.bcast(Path(directory).expanduser().absolute())
        self._current, self._previous = self.path / "run.h5", self.path / "run.previous.h5"
        self._descriptors: list[int] = []
        self._lock, self._is_current_good = self.path / ".lock", False
        # A job that writes no checkpoint takes its lock file away again.
        self._leaves_no_trace = False

    def lock(self) -> None:
        """The lock ends with the process, however that ends, so it is never stale."""
        on_root(self._comm, self._lock_here)

    def _lock_here(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._descriptors.append(os.open(self.path, os.O_RDONLY))
            self._take_lock()
            # On a network file system, a folder's lock holds on one node only, and a file's on all.
            if os.access(self._lock if self._lock.exists() else self.path, os.W_OK) and not self._lock_file():
                warn(
                    f"the file system of {self.path} has no locks, so nothing keeps a second job from writing there "
                    "too. Make sure that only one runs, or choose an output on another file system.",
                    FallbackWarning,
                )
        except BaseException as error:
            self.unlock()
            if isinstance(error, OSError):
                raise OutputError(f"cannot use {self.path} as the output folder: {error.strerror}") from None
            raise

    def _lock_file(self) -> bool:
        while True:
            is_new = not self._lock.exists()
            self._descriptors.append(os.open(self._lock, os.O_RDWR | os.O_CREAT, 0o666))
            is_locked = self._take_lock()
            # The job that held the file may have removed it since it was opened.
            with contextlib.suppress(FileNotFoundError):
                if not is_locked or os.path.samestat(os.fstat(self._descriptors[-1]), self._lock.stat()):
                    self._leaves_no_trace = is_new
                    return is_locked
            os.close(self._descriptors.pop())

    def _take_lock(self) -> bool:
        """On what was opened last. Says whether the file system can."""
        try:
            fcntl.flock(self._descriptors[-1], fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OutputError(
                f"another job is writing to {self.path}. Wait for it, or choose another output."
            ) from None
        except OSError as error:
            if error.errno not in NOT_OFFERED:
                raise
            return False
        return True

    def unlock(self) -> None:
        if self._leaves_no_trace:
            with contextlib.suppress(OSError):
                self._lock.unlink()
        self._leaves_no_trace = False
        while self._descriptors:
            os.close(self._descriptors.pop())

    def read(self) -> Stored | None:
        """The newest checkpoint that is whole; None if there has never been one."""
        damage = None
        for file in (self._current, self._previous):
            try:
                if on_root(self._comm, file.exists):
                    stored = Stored(file, self._comms)
                    self._is_current_good = file == self._current
                    if damage and self._comm.rank == 0:
                        warn(f"{damage}. Going back to the checkpoint before it.", FallbackWarning)
                    return stored
            except DamagedFileError as error:
                damage = damage or error
        if damage:
            raise OutputError(
                f"{damage}, and there is no good checkpoint before it. Move the folder away to start again."
            )
        return None

    def write(self, record: Record) -> None:
        """No earlier checkpoint is touched before this one has been synced and read back."""
        scratch = self.path / "run.partial"
        try:
            file_format.write(record, scratch, self._comms)
            on_root(self._comm, lambda: self._put_in_place(scratch, is_last=record.is_finished))
        except OSError as error:
            if self._comm.rank == 0 and scratch.exists():
                scratch.unlink()
            raise OutputError(
                f"cannot write a checkpoint to {self.path}: {error.strerror}. The last good one, if any, is untouched; "
                "put this right and run the same call again to resume."
            ) from None

    def _put_in_place(self, scratch: Path, *, is_last: bool) -> None:
        if self._is_current_good:
            self._current.replace(self._previous)
        scratch.replace(self._current)
        sync(self.path)
        self._is_current_good, self._leaves_no_trace = True, False
        if is_last:
            self._previous.unlink(missing_ok=True)
