"""The variables of a MATLAB file of version 5 to 7: numbers, sparse matrices, cells and text.

This reads the little that a model needs, and checks each part. `scipy.io.loadmat` trusts the sizes
and type codes in a file, so a damaged one can crash the interpreter. A child process would contain
the crash, but it costs 0.4 s to start, and two faults remain. Cells declare their sizes only deep
inside a variable, where no limit can be applied beforehand: a damaged file of 416 bytes made
`loadmat` take 800 MB. And it refuses a logical sparse matrix with a dense class, as Octave's have.
"""

import math
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from mdpbuild.errors import InputError
from mdpbuild.formats.listing import blaming, require_below, require_offsets, require_room
from mdpbuild.matrices.arrays import Array

_HEADER = 128

# The codes are those of MathWorks' "MAT-File Format". First, the types of elements.
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8"}
_NUMBERS |= {13: "u8", 16: "u1", 17: "u2", 18: "u4"}  # The last three are UTF-8, 16 and 32.
_MATRIX = 14
_COMPRESSED = 15

# The classes of variables, which are the lowest byte of their flags.
_CELL = 1
_STRUCT = 2
_CHAR = 4
_SPARSE = 5
_DENSE = range(6, 16)
_SINGLE = 7
_OPAQUE = 17

# Bits of the flags.
_LOGICAL = 0x200
_COMPLEX = 0x800

Element = tuple[int, memoryview]
"""A type code and its bytes."""


def read_variables(stream: BinaryIO, is_wanted: Callable[[str], bool]) -> dict[str, Any]:
    """The wanted variables, by name: arrays of floats, `csc_array`s, lists or strings.

    Singles and logicals keep their type. A variable of any other class is None.
    """
    with _parsing(stream) as (parser, data):
        return dict(parser.variables(data, is_wanted))


def variable_names(stream: BinaryIO) -> list[str]:
    names: list[str] = []

    def note(name: str) -> bool:
        names.append(name)
        return False

    read_variables(stream, note)
    return names


def read_structs(stream: BinaryIO) -> dict[str, dict[str, Any]]:
    """The fields of each variable that is one struct."""
    with _parsing(stream) as (parser, data):
        return dict(parser.structs(data))


def read_inner_numbers(
    stream: BinaryIO, is_searched: Callable[[str], bool], is_wanted: Callable[[str], bool]
) -> dict[str, Array]:
    """The wanted single numbers, at any depth in those structs and cells that are searched.

    Each is named as in MATLAB: `params.gamma`, `runs(2).gamma` or `setup{1}.gamma`.
    """
    with _parsing(stream) as (parser, data):
        return dict(parser.inner_numbers(data, is_searched, is_wanted))


@contextmanager
def _parsing(stream: BinaryIO) -> Iterator[tuple["_Parser", memoryview]]:
    with blaming("", ValueError, RecursionError, struct.error, zlib.error):
        stream.seek(0)
        header = stream.read(_HEADER)
        order = {b"\0\1IM": "<", b"\1\0MI": ">"}.get(header[-4:])
        if len(header) < _HEADER or order is None:
            raise InputError(
                "it is not a MATLAB file of version 5 to 7. "
                "In MATLAB or Octave, write it with '-v7', as in save('model.mat', 'P', 'R', "
                "'-v7')."
            )
        parser = _Parser(order)
        parser.reserve(stream.seek(0, os.SEEK_END))
        stream.seek(_HEADER)
        yield parser, memoryview(stream.read())


class _Parser:
    """A reader of a file's elements, which keeps count of the memory that they take."""

    def __init__(self, byte_order: str) -> None:
        self._order = byte_order
        self._reserved = 0

    def reserve(self, size: int) -> None:
        self._reserved += size
        require_room(other_bytes=self._reserved)

    def variables(
        self, data: memoryview, is_wanted: Callable[[str], bool]
    ) -> Iterator[tuple[str, Any]]:
        for name, body in self._bodies(data, lambda flags, shape, name: is_wanted(name)):
            yield name, self._value(body)

    def structs(self, data: memoryview) -> Iterator[tuple[str, dict[str, Any]]]:
        found = self._bodies(
            data, lambda flags, shape, _: (flags & 0xFF, shape) == (_STRUCT, (1, 1))
        )
        for name, body in found:
            parts = self._elements(body)
            self._describe(parts)  # Pass over the flags, the shape and the name.
            fields = zip(self._field_names(parts), parts, strict=True)
            yield name, {key: self._value(value) for key, (_, value) in fields}

    def inner_numbers(
        self, data: memoryview, is_searched: Callable[[str], bool], is_wanted: Callable[[str], bool]
    ) -> Iterator[tuple[str, Array]]:
        containers = self._bodies(
            data, lambda flags, shape, name: flags & 0xFF in (_STRUCT, _CELL) and is_searched(name)
        )
        for variable, container in containers:
            for name, body in self._scalars(variable, container):
                if is_wanted(name):
                    value = self._value(body)
                    if isinstance(value, np.ndarray):
                        yield name, value

    def _scalars(self, name: str, body: memoryview) -> Iterator[tuple[str, memoryview]]:
        """The name and the body of each single number in `body`, which is called `name`."""
        if not len(body):
            return
        parts = self._elements(body)
        flags, shape, _ = self._describe(parts)
        kind = flags & 0xFF
        if kind in _DENSE and math.prod(shape) == 1:
            yield name, body
        elif kind == _CELL:
            for number, (_, cell) in enumerate(parts, 1):
                yield from self._scalars(f"{name}{{{number}}}", cell)
        elif kind == _STRUCT:
            keys = self._field_names(parts)
            # An array of structs holds all the fields of its first, then those of its second, etc.
            for position, (_, value) in enumerate(parts if keys else ()):
                number, key = divmod(position, len(keys))
                owner = name if math.prod(shape) == 1 else f"{name}({number + 1})"
                yield from self._scalars(f"{owner}.{keys[key]}", value)

    def _field_names(self, parts: Iterator[Element]) -> list[str]:
        """The names of a struct's fields, which are padded with zeros to one width."""
        (width,) = self._numbers(parts, whole=True).tolist()
        names = self._numbers(parts).tobytes()
        starts = range(0, len(names), max(width, 1))
        return [names[at : at + width].partition(b"\0")[0].decode() for at in starts]

    def _bodies(
        self, data: memoryview, is_wanted: Callable[[int, tuple[int, ...], str], bool]
    ) -> Iterator[tuple[str, memoryview]]:
        for kind, body in self._elements(data):
            head = body
            if kind == _COMPRESSED:  # Only the start is unpacked of one that is not wanted.
                head = memoryview(zlib.decompressobj().decompress(body, 1024))[8:]
            elif kind != _MATRIX:
                raise ValueError(f"an element of type {kind} stands for a variable")
            flags, shape, name = self._describe(self._elements(head))
            # MATLAB keeps the insides of function handles and objects in a variable without a name.
            if name and is_wanted(flags, shape, name):
                yield name, self._unpacked(body) if kind == _COMPRESSED else body

    def _unpacked(self, packed: memoryview) -> memoryview:
        unpacker = zlib.decompressobj()
        _, size = struct.unpack(f"{self._order}II", unpacker.decompress(packed, 8))
        self.reserve(3 * size)
        body = unpacker.decompress(unpacker.unconsumed_tail, size + 8)
        if not unpacker.eof:
            raise ValueError("a compressed variable is not as long as it says")
        return memoryview(body)

    def _elements(self, data: memoryview) -> Iterator[Element]:
        position = 0
        while position < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, position)
            position += 8
            if kind >> 16:  # Up to four bytes share the space of their tag.
                yield kind & 0xFFFF, data[position - 4 : position][: kind >> 16]
                continue
            left = len(data) - position
            if size > left:
                raise ValueError(f"an element promises {size:,} bytes, but {left:,} are left")
            yield kind, data[position : position + size]
            position += size
            if kind != _COMPRESSED:  # All others are padded to a multiple of 8 bytes.
                position += -size % 8

    def _numbers(self, parts: Iterator[Element], whole: bool = False) -> Array:
        kind, body = next(parts, (0, b""))
        if kind not in _NUMBERS or (whole and _NUMBERS[kind].startswith("f")):
            raise ValueError(f"an element of type {kind} stands for numbers")
        numbers = np.frombuffer(body, self._order + _NUMBERS[kind])
        self.reserve(32 * len(numbers))
        return numbers.astype(np.int64) if whole else numbers

    def _describe(self, parts: Iterator[Element]) -> tuple[int, tuple[int, ...], str]:
        """The flags, the shape and the name, with which a variable starts."""
        flags, _ = self._numbers(parts, whole=True).tolist()
        shape = () if flags & 0xFF == _OPAQUE else tuple(self._numbers(parts, whole=True).tolist())
        if len(shape) > 32 or min(shape, default=0) < 0:
            raise ValueError("a variable has an impossible shape")
        return flags, shape, self._numbers(parts).tobytes().decode("ascii", "replace")

    def _value(self, body: memoryview, in_cell: bool = False) -> Any:
        self.reserve(1000)
        if not len(body):
            return None
        parts = self._elements(body)
        flags, shape, _ = self._describe(parts)
        kind = None if flags & _COMPLEX else flags & 0xFF
        if kind in _DENSE or kind == _SPARSE:
            first_parts = list(islice(parts, 3))
            # Octave gives a logical sparse matrix a dense class, so only its parts tell.
            if kind == _SPARSE or len(first_parts) > 1:
                return self._sparse(iter(first_parts), shape, logical=bool(flags & _LOGICAL))
            dtype = "f4" if kind == _SINGLE else "f8"
            if flags & _LOGICAL:
                dtype = "?"
            return self._numbers(iter(first_parts)).astype(dtype).reshape(shape, order="F")
        if kind == _CHAR:
            return self._text(self._numbers(parts), shape)
        if kind == _CELL and not in_cell:
            cells = [self._value(cell, in_cell=True) for _, cell in parts]
            if len(cells) != math.prod(shape):
                raise ValueError(f"a cell array of shape {shape} holds {len(cells):,} cells")
            return cells
        return None

    def _text(self, units: Array, shape: tuple[int, ...]) -> str | list[str]:
        """A string, or a list with one for each row of a matrix of characters."""
        if units.itemsize == 1:
            text = units.tobytes().decode(errors="replace")
        else:
            text = units.astype("<u4").tobytes().decode("utf-32-le", "replace")
        rows = min(shape[0], len(text)) if shape else 1
        return [text[row::rows].rstrip() for row in range(rows)] if rows > 1 else text

    def _sparse(self, parts: Iterator[Element], shape: tuple[int, ...], logical: bool) -> Any:
        rows = self._numbers(parts, whole=True)
        starts = self._numbers(parts, whole=True)
        data = np.ones(len(rows)) if logical else self._numbers(parts)
        if len(shape) != 2 or len(starts) != shape[1] + 1 or starts[-1] > min(len(rows), len(data)):
            raise ValueError(f"a sparse matrix of shape {shape} promises more than it holds")
        count = int(starts[-1])
        require_offsets(starts, count, "the column offsets of a sparse matrix")
        require_below(rows[:count], shape[0], "the row index of a sparse matrix")
        return sparse.csc_array((data[:count].astype(float), rows[:count], starts), shape=shape)
