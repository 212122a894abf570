"""Arrays in a tar file, which may be compressed. Nothing is unpacked onto disk."""

import tarfile
from collections.abc import Iterator, Mapping
from typing import IO, Any, cast

import numpy as np

from mdpbuild.errors import InputError, LimitError
from mdpbuild.formats import packed
from mdpbuild.formats.listing import require_room
from mdpbuild.matrices.arrays import Array

DAMAGE = (
    *(ValueError, IndexError, RecursionError),  # From the headers.
    *packed.DAMAGE,
)
MOST_MEMBERS = 10_000

_PIECE = 2**20


def write_tar(stream: IO[bytes], members: Mapping[str, tuple[Array, str]]) -> None:
    """Write each array as the dtype beside it, converting a piece at a time."""
    for name, (array, dtype) in members.items():
        member, values = tarfile.TarInfo(name), array.ravel()
        member.size = len(values) * np.dtype(dtype).itemsize
        stream.write(member.tobuf())
        for start in range(0, len(values), _PIECE):
            stream.write(values[start : start + _PIECE].astype(dtype, copy=False).data)
        stream.write(bytes(-member.size % tarfile.BLOCKSIZE))
    stream.write(bytes(2 * tarfile.BLOCKSIZE))


class _Guarded:
    """The unpacked stream. `tarfile` would read, or skip, as much as any header asks for."""

    def __init__(self, stream: Any) -> None:
        self._file, self._stream, self.last_read = stream, packed.unpacking(stream), b""

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _PIECE:
            raise ValueError(f"a header of {size:,} bytes")
        require_room(other_bytes=packed.unpacked_size(self._file, self.tell()))
        self.last_read = self._stream.read(size)
        return self.last_read

    def seek(self, position: int) -> int:
        require_room(other_bytes=position)
        return self._stream.seek(position)

    def tell(self) -> int:
        return self._stream.tell()


class TarReader:
    """The files of a tar archive, which may be damaged."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = _Guarded(stream)
        self._tar = tarfile.TarFile(fileobj=cast(IO[bytes], self._stream))

    def first(self, name: str, bytes_per_byte: int) -> bytes:
        """A file of any size, of which each byte will take `bytes_per_byte` in memory."""
        for found, member in self._files():
            if found == name:
                require_room(other_bytes=bytes_per_byte * member.size)
                return self._contents(member).tobytes()
        raise InputError(f"it has no {name}")

    def read(self, sizes: Mapping[str, int | None]) -> dict[str, Array]:
        """The bytes of those of the named files that there are, in one pass. None is any size."""
        found = {}
        for name, member in self._files():
            if name in sizes:
                if sizes[name] is None:
                    require_room(other_bytes=10 * member.size)
                elif sizes[name] != member.size:
                    raise InputError(
                        f"{name} holds {member.size:,} bytes, but the index promises "
                        f"{sizes[name]:,}"
                    )
                found[name] = self._contents(member)
        while self._stream.read(_PIECE):  # The checksum of a compressed file comes at its end.
            pass
        return found

    def _files(self) -> Iterator[tuple[str, tarfile.TarInfo]]:
        for number, member in enumerate(self._tar):
            if number == MOST_MEMBERS:
                raise LimitError(f"it is past the limit of {MOST_MEMBERS:,} files in an archive")
            if member.isreg() and not member.issparse():
                yield member.name.removeprefix("./").removeprefix("/"), member
        # `tarfile` takes a missing or damaged header for the end, which is a block of zeros.
        if self._stream.last_read != bytes(tarfile.BLOCKSIZE):
            raise EOFError("the archive has no proper end")

    def _contents(self, member: tarfile.TarInfo) -> Array:
        contents = np.empty(member.size, np.uint8)
        self._stream.seek(member.offset_data)
        for start in range(0, member.size, _PIECE):
            piece = contents[start : start + _PIECE]
            if len(data := self._stream.read(len(piece))) < len(piece):
                raise EOFError(f"{member.name} ends early")
            piece[:] = np.frombuffer(data, np.uint8)
        return contents
