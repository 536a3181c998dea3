"""Write a file so that it is either complete or untouched, and lock it against other runs."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


def _make_temporary_path(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")


def check_writable(path: Path) -> None:
    """Raise ValueError if `open_atomically(path)` would fail, before any work is done."""
    if path.exists() and not path.is_file():
        raise ValueError(f"Cannot write {path}: it is not a regular file; give a file's name.")
    try:
        if path.exists() and not os.access(path, os.W_OK):
            raise PermissionError(13, "Permission denied")
        temporary_path = _make_temporary_path(path.resolve())
        temporary_path.touch(exist_ok=False)
        temporary_path.unlink()
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror}; choose another path.") from None


@contextmanager
def open_atomically(path: Path) -> Iterator[BinaryIO]:
    """Yield a temporary file that replaces `path` if the block succeeds."""
    path = path.resolve()  # Replace the target of a symbolic link, not the link.
    temporary_path = _make_temporary_path(path)
    try:
        with temporary_path.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(path, temporary_path)
        os.replace(temporary_path, path)
    finally:
        temporary_path.unlink(missing_ok=True)


@contextmanager
def lock_path(path: Path) -> Iterator[None]:
    """Hold an exclusive lock for `path`, or raise ValueError if another run holds it.

    The lock is the operating system's, so it ends with the process. It is held on a hidden file,
    because each save replaces `path` itself.
    """
    from filelock import FileLock, Timeout

    check_writable(path)
    resolved, owner_pid = path.resolve(), os.getpid()
    lock_file = resolved.with_name(f".{resolved.name}.lock")
    # A soft lock would outlive a run that is killed on another node of a cluster.
    lock = FileLock(lock_file, timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"{path} is in use by another run; wait for it to end, or choose another path."
        ) from None
    except (OSError, NotImplementedError):
        pass  # A file system without locks must not prevent saving.
    try:
        yield
    finally:
        if os.getpid() == owner_pid:  # A forked child leaves the lock to its parent.
            with suppress(OSError):
                lock_file.unlink()  # Before the release, so that it is never another run's file.
            lock.release()
