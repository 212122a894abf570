"""Reading a UMB file. Nothing is unpacked onto disk."""

import tarfile
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np

from mdpbuild._support.files import open_binary
from mdpbuild.errors import InputError, LimitError
from mdpbuild.formats import packed
from mdpbuild.formats.listing import (
    Count,
    Listing,
    blaming,
    choose_rewards,
    optional_count,
    origin_of,
    require_below,
    require_offsets,
    require_room,
)
from mdpbuild.formats.names import distinct, read_name
from mdpbuild.formats.umb.index import Index, Rewards, parse_index
from mdpbuild.formats.umb.members import (
    ACTIONS,
    BRANCHES,
    CHOICES,
    INITIAL,
    NAME_OFFSETS,
    NAMES,
    PROBABILITIES,
    TARGETS,
    VALUATIONS,
    bitset_bytes,
    label_file,
    reward_file,
)
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label

_DAMAGE = (ValueError, IndexError, RecursionError, *packed.DAMAGE)
_MOST_MEMBERS = 10_000
_LONGEST_HEADER = 2**20

# The memory that a byte may take once Python has made objects of it.
_BYTES_PER_JSON_BYTE = 40
_BYTES_PER_NAME_BYTE = 10


def read(path: Path, rewards: str | None) -> Listing:
    with open_binary(path) as stream:
        with blaming(path, *_DAMAGE):
            archive = tarfile.TarFile(fileobj=packed.unpacking(stream), tarinfo=_LimitedMember)
            index = _read_index(archive)
        position = choose_rewards(path, [each.name for each in index.rewards], rewards)
        chosen = None if position is None else index.rewards[position]
        with blaming(path, *_DAMAGE):
            sizes = _sizes(index, index.rewards if chosen else [])
            stored = sum(size or 0 for size in sizes.values())
            require_room(index.states, index.choices + index.actions, index.branches // 2, stored)
            files = _read_files(archive, sizes)
            _require_proper_end(archive, stream)
            return _listing(index, chosen, files)


class _LimitedMember(tarfile.TarInfo):
    """A member whose declared size is held to the limits before `tarfile` reads or skips it."""

    def _proc_member(self, archive: tarfile.TarFile) -> Any:  # `tarfile`'s hook for subclasses.
        # What is no regular file, such as a long name, is read whole as a part of the header.
        if self.size < 0 or (not self.isreg() and self.size > _LONGEST_HEADER):
            raise ValueError(f"a header of {self.size:,} bytes")
        member = super()._proc_member(archive)  # type: ignore[misc]
        require_room(other_bytes=archive.offset)  # This is now where the member ends.
        return member


def _regular_files(archive: tarfile.TarFile) -> Iterator[tuple[str, tarfile.TarInfo]]:
    for number, member in enumerate(archive):
        if number == _MOST_MEMBERS:
            raise LimitError(f"it is past the limit of {_MOST_MEMBERS:,} files in an archive")
        if member.isreg() and not member.issparse():
            yield member.name.removeprefix("./").removeprefix("/"), member


def _contents(archive: tarfile.TarFile, member: tarfile.TarInfo) -> Array:
    contents = np.empty(member.size, np.uint8)
    stream: Any = archive.extractfile(member)
    for start in range(0, member.size, packed.PIECE):  # At once, `tarfile` would make a copy.
        stream.readinto(contents[start : start + packed.PIECE])
    return contents


def _read_index(archive: tarfile.TarFile) -> Index:
    for name, member in _regular_files(archive):
        if name == "index.json":
            require_room(other_bytes=_BYTES_PER_JSON_BYTE * member.size)
            return parse_index(_contents(archive, member).tobytes())
    raise InputError("it has no index.json, so it is cut off or not a UMB file")


def _read_files(archive: tarfile.TarFile, sizes: Mapping[str, int | None]) -> dict[str, Array]:
    """The bytes of each file that `sizes` names and the archive has. None allows any size."""
    files = {}
    for name, member in _regular_files(archive):
        if name not in sizes:
            continue
        if sizes[name] is None:
            require_room(other_bytes=_BYTES_PER_NAME_BYTE * member.size)
        elif sizes[name] != member.size:
            raise InputError(
                f"{name} holds {member.size:,} bytes, but the index promises {sizes[name]:,}"
            )
        files[name] = _contents(archive, member)
    return files


def _require_proper_end(archive: tarfile.TarFile, stream: IO[bytes]) -> None:
    """`tarfile` takes a missing or damaged header for the end, which only zeros may follow.

    Reading to the end also tests the checksum of a compressed file.
    """
    pieces = packed.pieces(archive.fileobj, stream, bytes_per_byte=1)
    are_zeros = [piece.count(0) == len(piece) for piece in pieces]
    if not are_zeros or not all(are_zeros):
        raise EOFError("the archive has no proper end")


def _sizes(index: Index, rewards: Sequence[Rewards]) -> dict[str, int | None]:
    """The files that are of use, and the bytes that each must have."""
    sizes = {
        CHOICES: 8 * (index.states + 1),
        INITIAL: bitset_bytes(index.states),
        BRANCHES: 8 * (index.choices + 1),
        TARGETS: 8 * index.branches,
        PROBABILITIES: index.probability.size * index.branches,
        ACTIONS: 4 * index.choices,
        NAME_OFFSETS: 8 * (index.actions + 1),
        NAMES: None,
        **dict.fromkeys(map(label_file, index.labels), bitset_bytes(index.states)),
    }
    if index.valuation:
        sizes[VALUATIONS] = index.valuation.size * index.states
    for each in rewards:
        for entity in each.applies_to:
            sizes[reward_file(each.key, entity)] = each.type.size * getattr(index, entity)
    return sizes


def _listing(index: Index, rewards: Rewards | None, files: dict[str, Array]) -> Listing:
    for name in (TARGETS, PROBABILITIES, *map(label_file, index.labels)):
        if name not in files:
            raise InputError(f"it has no {name}")
    indptr = _offsets(files, BRANCHES, index.choices, index.branches)
    first_choice = _offsets(files, CHOICES, index.states, index.choices)
    pair_state = np.repeat(np.arange(index.states), np.diff(first_choice))
    probabilities = index.probability.decode(files[PROBABILITIES])

    amounts: dict[str, Array] = {"choices": np.zeros(index.choices)}
    counts = {}
    if rewards:
        amounts |= _decoded(rewards, files)
        for other in index.rewards:
            if other is not rewards:
                with optional_count(other.name):
                    found = _decoded(other, files)
                    counts[other.name] = Count(*map(found.get, ("choices", "states", "branches")))

    valuation = index.valuation if VALUATIONS in files else None
    actions, pair_action = _actions(index, files)
    return Listing(
        state_count=index.states,
        actions=actions,
        pair_state=pair_state,
        pair_action=pair_action,
        indptr=indptr,
        successors=files[TARGETS].view("<i8"),
        probabilities=probabilities,
        amounts=amounts["choices"],
        state_amounts=amounts.get("states"),
        transition_amounts=amounts.get("branches"),
        counts=counts,
        vectors=valuation.decode(files[VALUATIONS]) if valuation else None,
        variables=distinct(each.name for each in valuation.variables) if valuation else (),
        starts=_members(files, INITIAL, index.states).tolist(),
        labels={
            name: _members(files, label_file(key), index.states)
            for key, name in index.labels.items()
        },
        notes=index.notes,
        origin=origin_of(index.notes),
    )


def _decoded(rewards: Rewards, files: dict[str, Array]) -> dict[str, Array]:
    """The values of one reward structure, for the states, the choices or the branches."""
    values = {}
    for entity in rewards.applies_to:
        name = reward_file(rewards.key, entity)
        if name not in files:
            raise InputError(f"its index promises rewards on {entity}, but it has no {name}")
        values[entity] = rewards.type.decode(files[name])
    return values


def _members(files: dict[str, Array], name: str, size: int) -> Array:
    bits = np.unpackbits(files.get(name, np.zeros(0, np.uint8)), bitorder="little")
    return np.flatnonzero(bits[:size])


def _offsets(files: dict[str, Array], name: str, count: int, total: int) -> Array:
    """A file that maps each of `count` things to a range. Without it, each has one of `total`."""
    if name not in files and count != total:
        raise InputError(f"it has no {name}")
    bounds = files[name].view("<i8") if name in files else np.arange(count + 1)
    require_offsets(bounds, total, name)
    return bounds


def _actions(index: Index, files: dict[str, Array]) -> tuple[list[Label | None], Array]:
    pair_action = np.zeros(index.choices, np.int64)
    if not index.actions or NAME_OFFSETS not in files:
        return [None], pair_action
    if ACTIONS in files:
        pair_action = files[ACTIONS].view("<u4")
    require_below(pair_action, index.actions, ACTIONS)
    text = files[NAMES].tobytes() if NAMES in files else b""
    bounds = _offsets(files, NAME_OFFSETS, index.actions, len(text)).tolist()
    names = [text[start:stop].decode(errors="replace") for start, stop in pairwise(bounds)]
    return [read_name(name) for name in names], pair_action
