"""Files that may be compressed with gzip or xz, held to the memory limit.

`gzip`, `lzma` and `tarfile` do the unpacking. A compressed text declares no size to which the limit
could be applied (gzip's is modulo 4 GB), so its size is estimated from how its start unpacks.
"""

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

PIECE = 2**20

_SAMPLE = 2**25  # Fewer unpacked bytes say too little about the rest of a file.
_BYTES_PER_CHARACTER = 2  # A model takes at least this much, for each character of its text.


def unpacking(stream: Any) -> Any:
    """What a binary stream holds. Its first bytes tell whether it is compressed."""
    magic = stream.peek(6)
    if magic.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=stream)
    return lzma.LZMAFile(stream) if magic.startswith(b"\xfd7zXZ\0") else stream


def pieces(contents: Any, stream: Any, bytes_per_byte: int) -> Iterator[bytes]:
    """The rest of the `contents` of a file's `stream`, of which each byte takes so much memory."""
    while piece := contents.read(PIECE):
        size = contents.tell()
        if size >= _SAMPLE and stream.seekable():
            # The rest of the file is taken to unpack at the same ratio as what was read.
            file_size = os.fstat(stream.fileno()).st_size
            size = max(size, size * file_size // stream.tell())
        require_memory(bytes_per_byte * size, "unpacking it")
        yield piece


@contextmanager
def open_packed(path: Path) -> Iterator[TextIO]:
    """A compressed file is measured first, which is far quicker than reading it as text."""
    with open_binary(path) as stream:
        contents = unpacking(stream)
        if contents is not stream and stream.seekable():
            with blaming(path, ValueError, *DAMAGE):
                for _ in pieces(contents, stream, _BYTES_PER_CHARACTER):
                    pass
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
