"""Tables that are no text: data frames, and the arrays of NumPy and MATLAB."""

import math
import os
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from mdpbuild._support.files import PathLike, located, open_binary
from mdpbuild.answers.columns import Columns
from mdpbuild.answers.header import names_a_state
from mdpbuild.errors import InputError
from mdpbuild.formats import npy
from mdpbuild.formats.listing import blaming, require_room
from mdpbuild.formats.matfile import read_variables
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text

SUFFIXES = (".npy", ".npz", ".mat")


@dataclass
class Sheet:
    """Named columns, and rows of cells as text.

    `unit` is what its user calls a row, if anything.
    """

    names: list[str]
    rows: Iterable[list[str]]
    unit: str = "row"
    notes: list[str] = field(default_factory=list)


def is_frame(given: object) -> bool:
    """Whether it is a data frame, of pandas or of any library that works like it."""
    return hasattr(given, "columns") and hasattr(given, "__getitem__")


def cell_text(value: Any) -> str:
    """A value with all its digits, as a table would spell it. A missing one is empty."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        return str(int(value)) if value.is_integer() and abs(value) < 2**53 else repr(value)
    if isinstance(value, tuple | list):
        return label_text(tuple(map(cell_text, value)))
    if value is None or type(value).__name__ == "NAType":
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(int(value) if isinstance(value, bool) else value)


def frame_sheet(frame: Any, columns: Columns) -> Sheet:
    """A named index counts as columns. One without a name is the state, if no column is."""
    names = [str(name) for name in frame.columns]
    if len(set(names)) < len(names):
        raise InputError("two of its columns have one name")
    cells = [frame[name].to_list() for name in frame.columns]
    index = getattr(frame, "index", None)
    for level, name in enumerate(getattr(index, "names", ())):
        if name is not None and str(name) not in names:
            names.append(str(name))
            cells.append(frame.index.get_level_values(level).to_list())
    if index is not None and not names_a_state(names, columns):
        names.append("state")
        cells.append(index.to_list())
    return Sheet(names, ([*map(cell_text, row)] for row in zip(*cells, strict=True)))


def named_arrays(source: PathLike | Array) -> dict[str, Array | None]:
    """The arrays in a file, or the fields of one array.

    What is neither numbers nor text is None.
    """
    if isinstance(source, np.ndarray):
        return _fields(source)
    path = Path(located(source))
    if path.suffix.lower() == ".mat":
        found = read_variables(path, lambda name: name not in ("P", "R", "feasible", "notes"))
        with blaming(path):
            return {name: _from_matlab(value) for name, value in found.items()}
    with open_binary(path) as stream, blaming(path, *npy.DAMAGE):
        if path.suffix.lower() == ".npy":
            return _fields(npy.read_array(stream, os.fstat(stream.fileno()).st_size, "it"))
        arrays: dict[str, Array | None] = {}
        with zipfile.ZipFile(stream) as archive:
            require_room(other_bytes=sum(member.file_size for member in archive.infolist()))
            for name in (each.removesuffix(".npy") for each in archive.namelist()):
                if f"{name}.npy" not in archive.namelist():
                    raise InputError(f"{name[:60]!r} in it is not an array")
                with npy.open_member(archive, name) as (member, length):
                    arrays[name] = _checked(npy.read_array(member, length, name))
        return arrays


def _fields(array: Array) -> dict[str, Array | None]:
    if array.dtype.names:
        return {name: _checked(array[name]) for name in array.dtype.names}
    return {"value": _checked(array)}


def _checked(array: Array) -> Array | None:
    if array.dtype.kind == "U":  # NumPy does not check that these are characters.
        array.astype(array.dtype.newbyteorder("<")).tobytes().decode("utf-32-le")
    return np.asarray(array) if array.dtype.kind in "fiubSUO" else None


def _from_matlab(value: Any) -> Array | None:
    if sparse.issparse(value):
        require_room(other_bytes=8 * math.prod(value.shape))
        return value.toarray()
    if isinstance(value, str):
        return np.array(value, object)
    if isinstance(value, list):
        return np.fromiter(map(_from_cell, value), object, len(value))
    return value


def _from_cell(cell: Any) -> Any:
    if not isinstance(cell, np.ndarray):
        return cell if isinstance(cell, str) else None
    entries = cell.ravel().tolist()
    return entries[0] if len(entries) == 1 else tuple(entries) or None
