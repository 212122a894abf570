"""NumPy's npz: a matrix that `scipy.sparse.load_npz` opens, with QuantEcon's arrays beside it.

One that holds pymdptoolbox's `P` and `R` is read too.
"""

import math
import pickletools
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from mdpbuild._support.files import atomic_write, open_binary
from mdpbuild.errors import InputError
from mdpbuild.formats.listing import (
    Listing,
    blaming,
    choose_rewards,
    origin_of,
    require_below,
    require_offsets,
    require_room,
)
from mdpbuild.formats.notes import full_notes, noted_list, notes_text, parse_notes
from mdpbuild.formats.options import OptionMismatch, Reading, is_like_a_discount
from mdpbuild.formats.toolbox import Fetch, listing_of, one_number, refuse_unread_discount
from mdpbuild.matrices.arrays import LARGEST_ENTRY, Array
from mdpbuild.mdp import MDP, Flat

VERSION = 1
"""Raise it for any change that an older reader would misread."""

DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),  # From the zip.
    *(ValueError, TypeError, SyntaxError, tokenize.TokenError),  # From an array's header.
)

# Kinds of dtype.
_WHOLE = "iu"
_REAL = "fiu"
_TEXT = "SU"
_KINDS = {_WHOLE: "integers", _REAL: "numbers", _TEXT: "text"}


def write(mdp: MDP, flat: Flat, path: Path) -> list[Path]:
    notes = full_notes(mdp)
    pair_action = flat.pair_action
    # Actions that are whole numbers are stored as themselves, and others by their positions.
    if all(isinstance(label, int) and 0 <= label <= LARGEST_ENTRY for label in mdp.actions):
        pair_action = np.array(notes.pop("actions"))[pair_action]
    vectors = mdp.states.vectors
    with atomic_write(path, binary=True) as stream:
        np.savez(
            stream,
            version=VERSION,
            format=b"csr",
            shape=flat.matrix.shape,
            data=flat.matrix.data,
            indices=flat.matrix.indices,
            indptr=flat.matrix.indptr,
            cost=flat.cost,
            pair_state=flat.pair_state,
            pair_action=pair_action,
            states=np.arange(len(mdp.states))[:, None] if vectors is None else vectors.astype(int),
            notes=notes_text(notes),
        )
    return [path]


def read(path: Path, reading: Reading) -> Listing:
    with open_binary(path) as stream, blaming(path, *DAMAGE), zipfile.ZipFile(stream) as archive:
        for member in archive.infolist():
            archive.open(member).close()  # This refuses a name that was damaged in one place.
        fields = _record_fields(archive, reading)
        names = [*array_names(archive), *fields]
        fetch = partial(_fetch, archive, fields)
        lists_pairs = "indptr" in names or "pair_state" in names
        if not lists_pairs:
            listing = listing_of([name for name in names if name != "notes"], fetch, reading, path)
        elif reading.layout:
            raise OptionMismatch("--layout is for an array P, and this file lists its pairs")
        else:
            listing = _with_discount(_listing(archive), names, fetch, reading)
        if "discount" not in listing.notes and reading.needs_discount:
            _refuse_pickled_discount(archive)
    if lists_pairs:
        choose_rewards(path, ["cost"], reading.rewards)
    return listing


def _with_discount(listing: Listing, names: list[str], fetch: Fetch, reading: Reading) -> Listing:
    """A file that a user put together may have the discount as an array, like QuantEcon's beta."""
    name = reading.names.get("discount", "")
    found = ["discount"] if name in names else []
    reading.require_names(found, ["discount"], names)
    if not found:
        if "discount" not in listing.notes:
            refuse_unread_discount(names, fetch, reading)
        return listing
    notes = {**listing.notes, "discount": one_number(fetch([name])[name], "discount")}
    origin = replace(listing.origin, named_roles=frozenset(found))
    return replace(listing, notes=notes, origin=origin)


def _listing(archive: zipfile.ZipFile) -> Listing:
    # A file that a user put together needs neither a version, nor states, nor notes.
    names = array_names(archive)
    version = _typed(archive, "version", _WHOLE, ()).item() if "version" in names else None
    if version not in (None, VERSION):
        raise InputError(
            f"it has version {version} of the npz layout, and this mdpbuild reads version "
            f"{VERSION}. Upgrade mdpbuild."
        )
    if _text(archive, "format") != "csr":
        raise InputError("its matrix must be in csr format")
    pairs, states = _typed(archive, "shape", _WHOLE, (2,)).tolist()
    require_room(pairs=pairs)
    cost = _typed(archive, "cost", _REAL, (pairs,))
    pair_state = _typed(archive, "pair_state", _WHOLE, (pairs,)).astype(np.int64)
    require_below(pair_state, states, "pair_state")
    indptr = _typed(archive, "indptr", _WHOLE, (pairs + 1,)).astype(np.int64)
    entries = int(indptr[-1])
    require_offsets(indptr, entries, "indptr")
    require_room(pairs=pairs, entries=entries)

    notes = parse_notes(_text(archive, "notes"), "notes") if version or "notes" in names else {}
    origin = origin_of(notes)
    notes["negated"] = notes.get("objective") == "maximize"  # `cost` then holds minus the rewards.
    labels, pair_action = np.unique(
        _typed(archive, "pair_action", _WHOLE, (pairs,)), return_inverse=True
    )
    if "actions" in notes:
        require_below(labels, len(noted_list(notes, "actions")), "pair_action")
    has_states = version or "states" in names
    return Listing(
        state_count=states,
        actions=labels.tolist(),
        pair_state=pair_state,
        pair_action=pair_action,
        indptr=indptr,
        successors=_typed(archive, "indices", _WHOLE, (entries,)),
        probabilities=_typed(archive, "data", _REAL, (entries,)).astype(float, copy=False),
        amounts=cost.astype(float),
        vectors=_typed(archive, "states", _WHOLE, (states, None)).astype(int)
        if has_states
        else None,
        notes=notes,
        origin=origin,
    )


def array_names(archive: zipfile.ZipFile) -> list[str]:
    return [each.removesuffix(".npy") for each in archive.namelist() if each.endswith(".npy")]


def _fetch(
    archive: zipfile.ZipFile, fields: dict[str, Array], names: Sequence[str]
) -> dict[str, Any]:
    return {name: fields[name] if name in fields else _numbers(archive, name) for name in names}


def _lone_cells(archive: zipfile.ZipFile) -> Iterator[tuple[str, Any, IO[bytes]]]:
    """The name and the dtype of each array with one cell, and a stream at the start of its data."""
    for name in array_names(archive):
        with _open_member(archive, name) as stream:
            if np.lib.format.read_magic(stream) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
                if math.prod(shape) == 1:
                    yield name, dtype, stream


def _record_fields(archive: zipfile.ZipFile, reading: Reading) -> dict[str, Array]:
    """The numbers in records, such as `params.gamma`, that are named or may be the discount."""
    fields: dict[str, Array] = {}
    for name, dtype, _ in _lone_cells(archive):
        if dtype.names and not dtype.hasobject:
            fields |= _numeric_fields(name, load_member(archive, name))
    named = reading.names.values()
    return {key: each for key, each in fields.items() if key in named or is_like_a_discount(key)}


def _numeric_fields(name: str, array: Array) -> dict[str, Array]:
    if not array.dtype.names:
        return {name: array} if array.dtype.kind in _REAL else {}
    fields: dict[str, Array] = {}
    for key in array.dtype.names:
        fields |= _numeric_fields(f"{name}.{key}", array[key])
    return fields


def _refuse_pickled_discount(archive: zipfile.ZipFile) -> None:
    """`np.savez` pickles a dict of parameters. Its keys can be seen without running the pickle."""
    for name, dtype, stream in _lone_cells(archive):
        if not dtype.hasobject:
            continue
        require_room(other_bytes=10 * archive.getinfo(f"{name}.npy").file_size)
        for _, word, _ in pickletools.genops(stream):
            if isinstance(word, str) and is_like_a_discount(word):
                raise InputError(
                    f"{name} holds Python objects, which are not read, and its {word} may be the "
                    "discount. If so, give it with --discount. If not, give --names discount=."
                )


def _numbers(archive: zipfile.ZipFile, name: str) -> Array | None:
    """An array of any shape, or None if it does not hold numbers."""
    array = load_member(archive, name)
    return array if array.dtype.kind in f"{_REAL}b" else None


def _text(archive: zipfile.ZipFile, name: str) -> str:
    value = _typed(archive, name, _TEXT, ())  # Its `item()` would not check the characters.
    data = value.astype(value.dtype.newbyteorder("<")).tobytes()
    return data.decode("utf-8" if value.dtype.kind == "S" else "utf-32-le").rstrip("\0")


def _typed(archive: zipfile.ZipFile, name: str, kinds: str, shape: tuple[int | None, ...]) -> Array:
    """An array with one of the dtype `kinds`. None in `shape` stands for any length."""
    if name not in array_names(archive):
        raise InputError(f"it has no array {name!r}, so it is not a model in mdpbuild's layout")
    array = load_member(archive, name)
    fits = all(want in (None, got) for want, got in zip(shape, array.shape, strict=False))
    if array.dtype.kind not in kinds or array.ndim != len(shape) or not fits:
        wanted = str(shape).replace("None", "any")
        raise InputError(
            f"{name} must be {_KINDS[kinds]} of shape {wanted}, "
            f"not {array.dtype} of shape {array.shape}"
        )
    return array


def load_member(archive: zipfile.ZipFile, name: str) -> Array:
    """The array called `name` in an npz, within the memory limit."""
    with _open_member(archive, name) as stream:
        return load_array(stream, archive.getinfo(f"{name}.npy").file_size, name)


def _open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    member = archive.getinfo(f"{name}.npy")
    # With other methods, `zipfile` unpacks more than it is asked for, without a bound.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{name} is compressed in a way that NumPy does not use")
    return archive.open(member)


def load_array(stream: IO[bytes], length: int, name: str) -> Array:
    """`np.load` for a stream of `length` bytes, once the size that it declares has been checked."""
    if np.lib.format.read_magic(stream) != (1, 0):
        raise InputError(f"{name} must be a plain array")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds Python objects, and reading those could run code. Save numbers or text."
        )
    cells = math.prod(shape)
    declared = cells * dtype.itemsize
    held = length - stream.tell()
    if declared != held:
        raise InputError(f"{name} promises {declared:,} bytes, but holds {held:,}")
    # There must be room for three copies in 8-byte numbers, or for text as Python's objects.
    as_objects = 0 if dtype.kind in _REAL else 10 * declared
    require_room(other_bytes=max(24 * cells, as_objects))
    stream.seek(0)
    return np.load(stream, allow_pickle=False)
