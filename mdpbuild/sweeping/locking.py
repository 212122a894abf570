"""Keeping a second sweep away from a file that one is writing."""

import errno
import os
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
    from filelock import FileLock, Timeout  # It is slow to import.

    target = Path(os.path.realpath(located(path)))
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: a sweep must go to a regular file, from which it can resume")
    if not target.parent.is_dir():  # The lock would create it.
        raise InputError(f"{path}: cannot write it: there is no such directory")
    beside = target.with_name(f".{target.name[:100]}.lock")
    lock = FileLock(beside)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(
            f"{path}: another sweep is writing it. Wait for that one, or give another name to -o."
        ) from None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):
            raise InputError(f"{path}: cannot write it: {error.strerror}") from None
        # Some network drives have no locks. Each row's id still keeps another sweep's rows out.
        warn(f"{path} cannot be locked ({error.strerror}), so start no second sweep on it")
    try:
        yield
    finally:
        with suppress(OSError):  # On Windows this fails, and the release removes it.
            beside.unlink()
        lock.release()
