"""Text files that may be compressed with gzip or xz."""

import gzip
import lzma
import os
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from mdpbuild._support.files import decode, open_binary
from mdpbuild.errors import InputError, describe
from mdpbuild.formats.listing import blaming
from mdpbuild.limits import require_memory

DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, tarfile.TarError)

_PIECE = 2**22
_SAMPLE = 2**25
_BYTES_PER_CHARACTER = 2  # A model takes at least this much, for each character of its text.


def unpacking(stream: Any) -> Any:
    """What a binary stream holds. Its first bytes tell whether it is compressed."""
    magic = stream.peek(6)
    if magic.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=stream)
    return lzma.LZMAFile(stream) if magic.startswith(b"\xfd7zXZ\0") else stream


def unpacked_size(stream: Any, so_far: int) -> int:
    """The bytes that a file will give, if it goes on as it has in giving `so_far` of them."""
    if so_far < _SAMPLE or not stream.seekable():
        return so_far
    return max(so_far, so_far * os.fstat(stream.fileno()).st_size // stream.tell())


@contextmanager
def open_packed(path: Path) -> Iterator[TextIO]:
    """A compressed file is measured first, which is far quicker than reading it as text."""
    with open_binary(path) as stream:
        contents = unpacking(stream)
        if contents is not stream and stream.seekable():
            with blaming(path, ValueError, *DAMAGE):
                while contents.read(_PIECE):
                    size = unpacked_size(stream, contents.tell())
                    require_memory(_BYTES_PER_CHARACTER * size, "unpacking it")
                contents = _without_archive(contents)
        try:
            with decode(contents) as text:
                yield text
        except DAMAGE as error:
            raise InputError(f"{path}: cannot read it ({describe(error)})") from None


def _without_archive(contents: Any) -> Any:
    """The text from its start. Storm puts a text into a tar archive before it compresses it."""
    contents.seek(0)
    is_archive = contents.read(tarfile.BLOCKSIZE)[257:263] in (b"ustar\0", b"ustar ")
    contents.seek(0)
    if not is_archive:
        return contents
    archive = tarfile.TarFile(fileobj=contents)
    member = archive.next()
    if not member or not member.isreg() or member.issparse() or archive.next():
        raise InputError("it is an archive, but not of one file. Unpack it first.")
    return archive.extractfile(member)
