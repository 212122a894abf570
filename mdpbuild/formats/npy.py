"""One array in NumPy's format. `np.load` would allocate whatever a header asks for."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.formats.listing import require_room
from mdpbuild.matrices.arrays import Array

DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),  # From a zip around it.
    *(ValueError, TypeError, SyntaxError, tokenize.TokenError),  # From the array's header.
)


@contextmanager
def open_member(archive: zipfile.ZipFile, name: str) -> Iterator[tuple[IO[bytes], int]]:
    """The array called `name` in an npz, as a stream and its length."""
    member = archive.getinfo(f"{name}.npy")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name} is compressed in a way that NumPy does not use")
    with archive.open(member) as stream:
        yield stream, member.file_size


def array_header(stream: IO[bytes], name: str) -> tuple[tuple[int, ...], Any]:
    """The shape and the dtype."""
    stream.seek(0)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise InputError(f"{name} must be a plain array")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    return shape, dtype


def read_array(stream: IO[bytes], length: int, name: str) -> Array:
    """The array in a stream of `length` bytes, if it is whole and within the memory limit."""
    shape, dtype = array_header(stream, name)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds Python objects, and reading those could run code. Save numbers or text."
        )
    size, held = math.prod(shape) * dtype.itemsize, length - stream.tell()
    if size != held:
        raise InputError(f"{name} promises {size:,} bytes, but holds {held:,}")
    require_room(other_bytes=max(24 * math.prod(shape), 0 if dtype.kind in "fiu" else 10 * size))
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
