"""The journal as a file: locked, and appended to durably.

One run at a time holds the lock. Records are only ever added at the end, and a write that fails is
undone, so a reader always finds whole lines and at most one torn one.
"""

from __future__ import annotations

import errno
import itertools
import os
import sys
import weakref
from collections.abc import Iterable
from contextlib import suppress
from io import BufferedReader
from pathlib import Path

from conewalk._journal.contents import Contents, read_contents
from conewalk._journal.lines import JournalError, as_line
from conewalk._journal.records import Record

_LOCKED_BYTE = 2**40  # on Windows, where a lock bars reading too: far past the end
_open_files: weakref.WeakSet[JournalFile] = weakref.WeakSet()


class JournalFile:
    """Records wait in memory until `flush`, so a run that does nothing leaves no trace."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._file = open(path, "a+b", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise JournalError(
                f"cannot open the journal {path}: {error.strerror}. Give a path that you can write "
                "to, in a folder that exists."
            ) from None
        _open_files.add(self)
        self._length, self._unwritten = 0, b""

    def read(self) -> Contents:
        """Take the lock, which lasts until `close`, and read what the file holds."""
        _lock(self._file.fileno(), self.path)
        self._file.seek(0)
        reader = BufferedReader(self._file)
        try:
            contents, (self._length, ends_line) = read_contents(reader, str(self.path))
        finally:
            reader.detach()
        self._unwritten = b"" if ends_line else b"\n"
        return contents

    @property
    def is_closed(self) -> bool:
        return self._file.closed

    def add(self, records: Iterable[Record]) -> None:
        self._unwritten += b"".join(map(as_line, records))

    def flush(self, sync: bool = True) -> None:
        """What a full disk refuses is kept, and goes out with the next line.

        Without `sync` it outlives the process, but perhaps not a power cut.
        """
        if not self._unwritten.strip():
            return
        file = self._file
        try:
            if os.fstat(file.fileno()).st_size > self._length:
                file.truncate(self._length)  # a torn line
            rest = memoryview(self._unwritten)
            while rest:
                rest = rest[file.write(rest) :]
            if sync:
                os.fsync(file.fileno())
        except OSError as error:
            with suppress(OSError):
                file.truncate(self._length)
            raise JournalError(
                f"cannot write to the journal {self.path}: {error.strerror}. All that it holds is "
                "still readable. Free some space on the disk, then make the same call again."
            ) from error
        if not self._length:
            _sync_folder(self.path.parent)
        self._length, self._unwritten = self._length + len(self._unwritten), b""

    def remove(self) -> None:
        """Under the lock. Windows removes no open file, which there also spares one in use."""
        if sys.platform == "win32":
            self.close()
        with suppress(PermissionError):
            self.path.unlink()

    def close(self) -> None:
        if not self.is_closed:
            _unlock(self._file.fileno())
        self._file.close()


def set_aside(path: Path) -> Path:
    """Give a journal that no run is using the next free name, and return that."""
    names = (path.with_stem(f"{path.stem}.{number}") for number in itertools.count(1))
    target = next(name for name in names if not name.exists())
    # NFS grants an exclusive lock only on a file that is open for writing.
    with path.open("r+b" if os.access(path, os.W_OK) else "rb") as file:
        _lock(file.fileno(), path)
        if sys.platform != "win32":  # which cannot rename an open file
            return path.rename(target)
        _unlock(file.fileno())
    try:
        return path.rename(target)
    except PermissionError as error:
        raise JournalError(
            f"cannot rename the journal {path}: {error.strerror}. "
            "Close any program that has it open."
        ) from None


def _sync_folder(path: Path) -> None:
    with suppress(OSError):  # not every system can
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _lock(descriptor: int, path: Path) -> None:
    """A lock that the system lifts when its holder dies, and that leaves readers alone."""
    in_use = f"the journal {path} is in use by another run. Wait for it, or give another path."
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise JournalError(in_use) from None
    except OSError as error:
        if error.errno == errno.EBADF:
            raise JournalError(
                f"cannot lock the journal {path}: it is read-only. Make it writable, or go on with "
                "a copy."
            ) from None
        # Otherwise the file system has no locks at all, as on some clusters.
    if sys.platform == "win32":  # where nobody can rename it while we have it open
        return
    if not (path.exists() and os.path.samestat(os.fstat(descriptor), path.stat())):
        raise JournalError(in_use)  # which has set it aside since it was opened


def _unlock(descriptor: int) -> None:
    """Windows may take its time to lift the lock of a file that is merely closed."""
    if sys.platform == "win32":
        import msvcrt

        with suppress(OSError):  # it was not ours
            os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)


def _close_in_child() -> None:
    """A forked worker that outlived its parent would otherwise keep the lock."""
    for file in list(_open_files):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)
