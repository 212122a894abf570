"""Keeping a second sweep away from a file that one is writing."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mdpbuild._support.files import PathLike, located
from mdpbuild.errors import InputError, warn


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Hold a lock that the system releases however this process ends.

    The table itself is replaced as it is written, so the lock is on a hidden file beside it.
    """
    target = Path(os.path.realpath(located(path)))
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: a sweep must go to a regular file, from which it can resume")
    beside = target.with_name(f".{target.name[:100]}.lock")
    while (handle := _acquire(beside, path)) is None:
        continue
    try:
        yield
    finally:
        # Windows removes no open file. Elsewhere it goes first, while no other sweep can hold it.
        if sys.platform == "win32":
            os.close(handle)
        with suppress(OSError):
            beside.unlink()
        if sys.platform != "win32":
            os.close(handle)


def _acquire(beside: Path, path: PathLike) -> int | None:
    """The open lock, or None if the sweep that last held it removed it meanwhile."""
    try:
        handle = os.open(beside, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
    try:
        _lock(handle)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            os.close(handle)
            raise InputError(
                f"{path}: another sweep is writing it. Wait for that one, or give another name to "
                "-o."
            ) from None
        warn(f"{path} cannot be locked ({error.strerror}), so start no second sweep on it")
    with suppress(FileNotFoundError):
        if os.path.samestat(os.fstat(handle), beside.stat()):
            return handle
    os.close(handle)
    return None


def _lock(handle: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
