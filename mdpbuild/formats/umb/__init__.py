"""UMB, the unified Markov binary format of Storm and PRISM: a tar of an index and of arrays."""

import json
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mdpbuild._support.files import atomic_write, open_binary
from mdpbuild.errors import InputError, warn
from mdpbuild.formats.listing import (
    Listing,
    blaming,
    choose_rewards,
    origin_of,
    require_below,
    require_offsets,
    require_room,
)
from mdpbuild.formats.names import distinct, named_labels, read_name, variable_names
from mdpbuild.formats.notes import renamed_notes
from mdpbuild.formats.umb.index import VERSION, Index, Rewards, parse_index
from mdpbuild.formats.umb.tar import DAMAGE, TarReader, write_tar
from mdpbuild.formats.writing import amount_name, own_amounts
from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp import MDP, Flat

_CHOICES, _BRANCHES = "state-to-choices.bin", "choice-to-branches.bin"
_TARGETS, _PROBABILITIES = "branch-to-target.bin", "branch-to-probability.bin"
_INITIAL, _VALUATIONS = "state-is-initial.bin", "valuations/states/valuations.bin"
_ACTIONS, _NAME_OFFSETS, _NAMES = (
    f"actions/choices/{name}.bin" for name in ("values", "string-mapping", "strings")
)


def write(mdp: MDP, flat: Flat, path: Path) -> list[Path]:
    texts = (label_text(label).encode(errors="replace").decode() for label in mdp.actions)
    names = distinct(text if read_name(text) is not None else "_" for text in texts)
    encoded, variables = [name.encode() for name in names], variable_names(mdp.states)
    amounts = own_amounts(mdp, flat)
    index = json.dumps(_index(mdp, flat, names, variables)).encode()
    members = {
        "index.json": (np.frombuffer(index, np.uint8), "u1"),
        _CHOICES: (offsets(mdp.decision.counts), "<u8"),
        _INITIAL: (_bitset(list(mdp.starts), len(mdp.states)), "u1"),
        _BRANCHES: (flat.matrix.indptr, "<u8"),
        _TARGETS: (flat.matrix.indices, "<u8"),
        _PROBABILITIES: (flat.matrix.data, "<f8"),
        _ACTIONS: (flat.pair_action, "<u4"),
        _NAMES: (np.frombuffer(b"".join(encoded), np.uint8), "u1"),
        _NAME_OFFSETS: (offsets(np.array([len(name) for name in encoded])), "<u8"),
        _reward_file(amount_name(mdp.maximize), "choices"): (amounts, "<f8"),
    }
    for number, states in enumerate(named_labels(mdp).values()):
        members[_label_file(f"label{number}")] = (_bitset(states, len(mdp.states)), "u1")
    if mdp.states.vectors is not None:
        members[_VALUATIONS] = (mdp.states.vectors, "<i4")
    with atomic_write(path, binary=True) as stream:
        write_tar(stream, members)
    if amounts.min() < 0:
        warn(
            f"{path}: it has negative {amount_name(mdp.maximize)}s, which PRISM reads as 0, so "
            "its values will be wrong. Storm and mdpbuild read them as they are."
        )
    return [path]


def _index(mdp: MDP, flat: Flat, names: list[str], variables: list[str]) -> dict[str, Any]:
    double, amount = {"type": "double", "size": 64}, amount_name(mdp.maximize)
    notes = renamed_notes(mdp, flat, names, variables)
    annotations = {
        "rewards": {amount: {"alias": amount, "applies-to": ["choices"], "type": double}}
    }
    index = {
        "format-version": VERSION,
        "format-revision": 0,
        "file-data": {"tool": "mdpbuild", "parameters": notes},
        "transition-system": {
            "time": "discrete",
            "#players": 1,
            "#states": len(mdp.states),
            "#initial-states": len(mdp.starts),
            "#choices": len(flat.cost),
            "#choice-actions": len(names),
            "#branches": flat.matrix.nnz,
            "#branch-actions": 0,
            "#observations": 0,
            "branch-probability-type": double,
        },
        "annotations": annotations,
    }
    if labels := named_labels(mdp):
        kind = {"applies-to": ["states"], "type": {"type": "bool", "size": 1}}
        annotations["aps"] = {f"label{n}": {"alias": name, **kind} for n, name in enumerate(labels)}
    if variables:
        listed = [{"name": name, "type": {"type": "int", "size": 32}} for name in variables]
        index["valuations"] = {"states": {"unique": True, "classes": [{"variables": listed}]}}
    return index


def _bitset_bytes(bits: int) -> int:
    return (bits + 63) // 64 * 8


def _bitset(members: Any, size: int) -> Array:
    bits = np.zeros(_bitset_bytes(size) * 8, bool)
    bits[members] = True
    return np.packbits(bits, bitorder="little")


def _members(files: dict[str, Array], name: str, size: int) -> Array:
    bits = np.unpackbits(files.get(name, np.zeros(0, np.uint8)), bitorder="little")
    return np.flatnonzero(bits[:size])


def _label_file(key: str) -> str:
    return f"annotations/aps/{key}/states/values.bin"


def _reward_file(key: str, entity: str) -> str:
    return f"annotations/rewards/{key}/{entity}/values.bin"


def read(path: Path, rewards: str | None) -> Listing:
    with open_binary(path) as stream:
        with blaming(path, *DAMAGE):
            archive = TarReader(stream)
            index = parse_index(archive.first("index.json", bytes_per_byte=40))
        position = choose_rewards(path, [each.name for each in index.rewards], rewards)
        chosen = None if position is None else index.rewards[position]
        with blaming(path, *DAMAGE):
            sizes = _sizes(index, chosen)
            stored = sum(size or 0 for size in sizes.values())
            require_room(index.states, index.choices + index.actions, index.branches // 2, stored)
            return _listing(path, index, chosen, archive.read(sizes))


def _sizes(index: Index, rewards: Rewards | None) -> dict[str, int | None]:
    """The files that are of use, and the bytes that each must have."""
    sizes = {
        _CHOICES: 8 * (index.states + 1),
        _INITIAL: _bitset_bytes(index.states),
        _BRANCHES: 8 * (index.choices + 1),
        _TARGETS: 8 * index.branches,
        _PROBABILITIES: index.probability.size * index.branches,
        _ACTIONS: 4 * index.choices,
        _NAME_OFFSETS: 8 * (index.actions + 1),
        _NAMES: None,
        **dict.fromkeys(map(_label_file, index.labels), _bitset_bytes(index.states)),
    }
    if index.valuation:
        sizes[_VALUATIONS] = index.valuation.size * index.states
    if rewards:
        for entity in rewards.applies_to:
            sizes[_reward_file(rewards.key, entity)] = rewards.type.size * getattr(index, entity)
    return sizes


def _listing(path: Path, index: Index, rewards: Rewards | None, files: dict[str, Array]) -> Listing:
    for name in (_TARGETS, _PROBABILITIES, *map(_label_file, index.labels)):
        if name not in files:
            raise InputError(f"it has no {name}")
    indptr = _offsets(files, _BRANCHES, index.choices, index.branches)
    first_choice = _offsets(files, _CHOICES, index.states, index.choices)
    pair_state = np.repeat(np.arange(index.states), np.diff(first_choice))
    probabilities = index.probability.decode(files[_PROBABILITIES])

    amounts: dict[str, Array] = {"choices": np.zeros(index.choices)}
    for entity in rewards.applies_to if rewards else ():
        assert rewards
        if (name := _reward_file(rewards.key, entity)) not in files:
            raise InputError(f"its index promises rewards on {entity}, but it has no {name}")
        amounts[entity] = rewards.type.decode(files[name])

    valuation = index.valuation if _VALUATIONS in files else None
    actions, pair_action = _actions(index, files)
    return Listing(
        state_count=index.states,
        actions=actions,
        pair_state=pair_state,
        pair_action=pair_action,
        indptr=indptr,
        successors=files[_TARGETS].view("<i8"),
        probabilities=probabilities,
        amounts=amounts["choices"],
        state_amounts=amounts.get("states"),
        transition_amounts=amounts.get("branches"),
        vectors=valuation.decode(files[_VALUATIONS]) if valuation else None,
        variables=distinct(each.name for each in valuation.variables) if valuation else (),
        starts=_members(files, _INITIAL, index.states).tolist(),
        labels={
            name: _members(files, _label_file(key), index.states)
            for key, name in index.labels.items()
        },
        notes=index.notes,
        origin=origin_of(index.notes),
    )


def _offsets(files: dict[str, Array], name: str, count: int, total: int) -> Array:
    """A file that maps each of `count` things to a range. Without it, each has one of `total`."""
    if name not in files and count != total:
        raise InputError(f"it has no {name}")
    bounds = files[name].view("<i8") if name in files else np.arange(count + 1)
    require_offsets(bounds, total, name)
    return bounds


def _actions(index: Index, files: dict[str, Array]) -> tuple[list[Label | None], Array]:
    pair_action = np.zeros(index.choices, np.int64)
    if not index.actions or _NAME_OFFSETS not in files:
        return [None], pair_action
    if _ACTIONS in files:
        pair_action = files[_ACTIONS].view("<u4")
    require_below(pair_action, index.actions, _ACTIONS)
    text = files[_NAMES].tobytes() if _NAMES in files else b""
    bounds = _offsets(files, _NAME_OFFSETS, index.actions, len(text)).tolist()
    names = [text[start:stop].decode(errors="replace") for start, stop in pairwise(bounds)]
    return [read_name(name) for name in names], pair_action
