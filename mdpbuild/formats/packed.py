"""Text files that may be compressed with gzip or xz."""

import gzip
import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from mdpbuild._support.files import decode, open_binary
from mdpbuild.errors import InputError, describe
from mdpbuild.formats.listing import blaming
from mdpbuild.limits import require_memory

DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError)

_PIECE = 2**22
_BYTES_PER_CHARACTER = 2  # A model takes at least this much, for each character of its text.


def unpacking(stream: Any) -> Any:
    """What a binary stream holds. Its first bytes tell whether it is compressed."""
    magic = stream.peek(6)
    if magic.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=stream)
    return lzma.LZMAFile(stream) if magic.startswith(b"\xfd7zXZ\0") else stream


@contextmanager
def open_packed(path: Path) -> Iterator[TextIO]:
    """A compressed file is measured first, which is far quicker than reading it as text."""
    with open_binary(path) as stream:
        contents = unpacking(stream)
        if contents is not stream and stream.seekable():
            with blaming(path, *DAMAGE):
                while contents.read(_PIECE):
                    require_memory(_BYTES_PER_CHARACTER * contents.tell(), "unpacking it")
                contents.seek(0)
        try:
            with decode(contents) as text:
                yield text
        except DAMAGE as error:
            raise InputError(f"{path}: cannot read it ({describe(error)})") from None
