"""An output folder: one writer at a time, and always a whole checkpoint in it. For one rank to use."""

from __future__ import annotations

import errno
import fcntl
import os
from pathlib import Path

from .._base.errors import FallbackWarning, OutputError, warn
from .._studies.record import Record
from .files import FileName
from .format import DamagedFileError, decode, encode


class Folder:
    def __init__(self, directory: FileName) -> None:
        if not isinstance(directory, str | os.PathLike):
            raise TypeError(f"output must be the name of a folder, not {directory!r}")
        self.path = Path(directory).expanduser().absolute()
        self._current, self._previous = self.path / "run.h5", self.path / "run.previous.h5"
        self._descriptors: list[int] = []
        self._is_current_good = False

    def lock(self) -> None:
        """The lock ends with the process, however that ends, so it is never stale."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._descriptors.append(os.open(self.path, os.O_RDONLY))
            # Network file systems lock files but not folders.
            self._take_lock(self._descriptors[0])
            if (self.path / ".lock").exists() and os.access(self.path / ".lock", os.W_OK):
                self._lock_file()
        except OSError as error:
            self.unlock()
            raise OutputError(f"cannot use {self.path} as the output folder: {error.strerror}") from None

    def _lock_file(self) -> None:
        if len(self._descriptors) == 1:
            self._descriptors.append(os.open(self.path / ".lock", os.O_RDWR | os.O_CREAT, 0o666))
            self._take_lock(self._descriptors[1])

    def _take_lock(self, descriptor: int) -> None:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.unlock()
            raise OutputError(
                f"another job is writing to {self.path}. Wait for it, or choose another output."
            ) from None
        except OSError as error:
            if error.errno not in (errno.EBADF, errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP):
                raise

    def unlock(self) -> None:
        while self._descriptors:
            os.close(self._descriptors.pop())

    def read(self) -> Record | None:
        """The newest checkpoint that is whole; None if there has never been one."""
        damage = None
        for file in (self._current, self._previous):
            try:
                if file.exists():
                    record = decode(file)
                    self._is_current_good = file == self._current
                    if damage:
                        warn(f"{damage}. Going back to the checkpoint before it.", FallbackWarning)
                    return record
            except DamagedFileError as error:
                damage = damage or error
        if damage:
            raise OutputError(
                f"{damage}, and there is no good checkpoint before it. Move the folder away to start again."
            )
        return None

    def write(self, record: Record) -> None:
        scratch = self.path / "run.partial"
        try:
            self._lock_file()
            with scratch.open("wb") as file:
                file.write(encode(record))
                file.flush()
                os.fsync(file.fileno())
            if self._is_current_good:
                self._current.replace(self._previous)
            scratch.replace(self._current)
            os.fsync(self._descriptors[0])
        except OSError as error:
            if scratch.exists():
                scratch.unlink()
            raise OutputError(
                f"cannot write a checkpoint to {self.path}: {error.strerror}. The last good one, if any, is untouched; "
                "put this right and run the same call again to resume."
            ) from None
        self._is_current_good = True
        if record.progress.is_finished:
            self._previous.unlink(missing_ok=True)
