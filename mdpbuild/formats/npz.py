"""NumPy's npz: a matrix that `scipy.sparse.load_npz` opens, with QuantEcon's arrays beside it.

One that holds pymdptoolbox's `P` and `R` is read too.
"""

import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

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
from mdpbuild.formats.npy import DAMAGE, array_header, open_member, read_array
from mdpbuild.formats.options import Misfit, Reading
from mdpbuild.formats.toolbox import listing_of, one_number, refuse_unread_discount
from mdpbuild.matrices.arrays import LARGEST_ENTRY, Array
from mdpbuild.mdp import MDP, Flat

VERSION = 1
"""Raise it for any change that an older reader would misread."""

_WHOLE, _REAL, _TEXT = "iu", "fiu", "SU"
_KINDS = {_WHOLE: "integers", _REAL: "numbers", _TEXT: "text"}


def write(mdp: MDP, flat: Flat, path: Path) -> list[Path]:
    notes, pair_action = full_notes(mdp), flat.pair_action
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
        arrays = _Arrays(archive)
        own = [name for name in arrays.names if name != "notes"]
        if not {"indptr", "pair_state"} & {*own}:
            return listing_of(own, arrays.fetch, reading, path)
        if reading.layout:
            raise Misfit("--layout is for an array P, and this file lists its pairs")
        listing = _with_discount(_listing(arrays), arrays, reading)
    choose_rewards(path, ["cost"], reading.rewards)
    return listing


def _with_discount(listing: Listing, arrays: "_Arrays", reading: Reading) -> Listing:
    """A file that a user put together may have the discount as an array, like QuantEcon's beta."""
    name = reading.names.get("discount", "")
    found = ["discount"] if name in arrays else []
    reading.require_names(found, ["discount"], arrays.names)
    if not found:
        if "discount" not in listing.notes:
            refuse_unread_discount(arrays.names, arrays.fetch, reading)
        return listing
    notes = {**listing.notes, "discount": one_number(arrays.numbers(name), "discount")}
    origin = replace(listing.origin, named_roles=frozenset(found))
    return replace(listing, notes=notes, origin=origin)


def _listing(arrays: "_Arrays") -> Listing:
    # A file that a user put together needs neither a version, nor states, nor notes.
    version = arrays.get("version", _WHOLE, ()).item() if "version" in arrays else None
    if version not in (None, VERSION):
        raise InputError(
            f"it has version {version} of the npz layout, and this mdpbuild reads version "
            f"{VERSION}. Upgrade mdpbuild."
        )
    if arrays.text("format") != "csr":
        raise InputError("its matrix must be in csr format")
    pairs, states = arrays.get("shape", _WHOLE, (2,)).tolist()
    require_room(pairs=pairs)
    cost = arrays.get("cost", _REAL, (pairs,))
    pair_state = arrays.get("pair_state", _WHOLE, (pairs,)).astype(np.int64)
    require_below(pair_state, states, "pair_state")
    indptr = arrays.get("indptr", _WHOLE, (pairs + 1,)).astype(np.int64)
    entries = int(indptr[-1])
    require_offsets(indptr, entries, "indptr")
    require_room(pairs=pairs, entries=entries)

    notes = parse_notes(arrays.text("notes"), "notes") if version or "notes" in arrays else {}
    origin = origin_of(notes)
    notes["negated"] = notes.get("objective") == "maximize"
    labels, pair_action = np.unique(
        arrays.get("pair_action", _WHOLE, (pairs,)), return_inverse=True
    )
    if "actions" in notes:
        require_below(labels, len(noted_list(notes, "actions")), "pair_action")
    has_states = version or "states" in arrays
    return Listing(
        state_count=states,
        actions=labels.tolist(),
        pair_state=pair_state,
        pair_action=pair_action,
        indptr=indptr,
        successors=arrays.get("indices", _WHOLE, (entries,)),
        probabilities=arrays.get("data", _REAL, (entries,)).astype(float, copy=False),
        amounts=cost.astype(float),
        vectors=arrays.get("states", _WHOLE, (states, None)).astype(int) if has_states else None,
        notes=notes,
        origin=origin,
    )


class _Arrays:
    """The arrays of an npz, each held to the type and shape that is expected of it."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self.names = [each[:-4] for each in archive.namelist() if each.endswith(".npy")]
        for member in archive.infolist():
            archive.open(member).close()  # This refuses a name that was damaged in one place.

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._archive.namelist()

    def text(self, name: str) -> str:
        value = self.get(name, _TEXT, ())  # Its `item()` would not check the characters.
        data = value.astype(value.dtype.newbyteorder("<")).tobytes()
        return data.decode("utf-8" if value.dtype.kind == "S" else "utf-32-le").rstrip("\0")

    def fetch(self, names: Sequence[str]) -> dict[str, Any]:
        return {name: self.numbers(name) for name in names}

    def numbers(self, name: str) -> Array | None:
        """An array of any shape, or None if it does not hold numbers."""
        with open_member(self._archive, name) as (stream, length):
            array = read_array(stream, length, name)
        return array if array.dtype.kind in f"{_REAL}b" else None

    def get(self, name: str, kinds: str, shape: tuple[int | None, ...]) -> Array:
        """An array with one of the dtype `kinds`. None in `shape` stands for any length."""
        if name not in self:
            raise InputError(f"it has no array {name!r}, so it is not a model in mdpbuild's layout")
        with open_member(self._archive, name) as (stream, length):
            found, dtype = array_header(stream, name)
            fits = all(want in (None, got) for want, got in zip(shape, found, strict=False))
            if dtype.kind not in kinds or len(found) != len(shape) or not fits:
                wanted = str(shape).replace("None", "any")
                raise InputError(
                    f"{name} must be {_KINDS[kinds]} of shape {wanted}, "
                    f"not {dtype} of shape {found}"
                )
            return read_array(stream, length, name)
