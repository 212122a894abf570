"""Tables that are no text: data frames, and the arrays of NumPy and MATLAB."""

import math
import os
import re
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from mdpbuild._support.tables import Sheet
from mdpbuild.answers.columns import Columns
from mdpbuild.answers.header import names_a_state, to_header
from mdpbuild.errors import InputError
from mdpbuild.formats import npz
from mdpbuild.formats.listing import blaming, require_room
from mdpbuild.formats.matfile import read_variables
from mdpbuild.formats.options import Names
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text

_OF_A_MODEL = ("P", "R", "feasible", "notes")  # These may be large, and hold no answers.
_STARTS = {
    ".npy": rb"\x93NUMPY",
    ".npz": rb"(?s)PK\x03\x04.{26,200}\.npy",
    ".mat": rb"MATLAB \d\.\d MAT",
}


@dataclass(frozen=True, eq=False, slots=True)
class BuiltState:
    """A cell that holds one of the model's own states, so that there is nothing to parse."""

    label: Label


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
    if value is None or type(value).__name__ == "NAType":  # pandas' NA, without importing pandas.
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(int(value) if isinstance(value, bool) else value)


def frame_rows(sheet: Sheet, frame: Any, columns: Columns, given: Names) -> Iterator[list[Any]]:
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
    if index is not None and not names_a_state(names, columns, given):
        names.append("state")
        cells.append(index.to_list())
    sheet.names = names
    value_column = to_header(names, columns, given).named.get("value")
    converted = [
        map(value_cell if at == value_column else cell_text, column)
        for at, column in enumerate(cells)
    ]
    return map(list, zip(*converted, strict=True))


def value_cell(value: Any) -> float | str:
    """A float stays a number. So NaN is not a missing value here, but an answer that is wrong."""
    return float(value) if isinstance(value, float | np.floating) else cell_text(value)


def array_suffix(source: object) -> str:
    """The suffix of a file of arrays, from its path or its contents. Anything else has none."""
    if isinstance(source, bytes):
        return next((each for each, start in _STARTS.items() if re.match(start, source)), "")
    suffix = Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else ""
    return suffix if suffix in _STARTS else ""


def named_arrays(
    source: BinaryIO | Array, suffix: str, lone: str, named: Collection[str] = ()
) -> dict[str, Array | None]:
    """The arrays in a file, or the fields of one array. An array without a name is called `lone`.

    What is neither numbers nor text is None. A model's arrays are left out, unless `named`.
    """
    if isinstance(source, np.ndarray):
        return _fields(source, lone)
    if suffix == ".mat":
        found = read_variables(source, lambda name: name in named or name not in _OF_A_MODEL)
        return {name: _from_matlab(value) for name, value in found.items()}
    with blaming("", *npz.DAMAGE):
        if suffix == ".npz":
            return _npz_arrays(source)
        length = source.seek(0, os.SEEK_END)
        source.seek(0)
        return _fields(npz.load_array(source, length, "it"), lone)


def _npz_arrays(source: BinaryIO) -> dict[str, Array | None]:
    with zipfile.ZipFile(source) as archive:
        require_room(other_bytes=sum(member.file_size for member in archive.infolist()))
        for member in archive.namelist():
            if not member.endswith(".npy"):
                raise InputError(f"{member[:60]!r} in it is not an array")
        return {name: _checked(npz.load_member(archive, name)) for name in npz.array_names(archive)}


def _fields(array: Array, lone: str) -> dict[str, Array | None]:
    if array.dtype.names:
        return {name: _checked(array[name]) for name in array.dtype.names}
    return {lone: _checked(array)}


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
    return value.astype(float) if value is not None and value.dtype == bool else value


def _from_cell(cell: Any) -> Any:
    """What one cell of a MATLAB cell array holds: text, a number, a tuple of numbers, or None."""
    if not isinstance(cell, np.ndarray):
        return cell if isinstance(cell, str) else None
    entries = cell.ravel().tolist()
    return entries[0] if len(entries) == 1 else tuple(entries) or None
