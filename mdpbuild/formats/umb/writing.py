"""Writing a UMB file."""

import json
import tarfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from mdpbuild._support.files import atomic_write
from mdpbuild.errors import warn
from mdpbuild.formats.names import distinct, named_labels, read_name, variable_names
from mdpbuild.formats.notes import renamed_notes
from mdpbuild.formats.umb.index import VERSION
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
from mdpbuild.formats.writing import amount_name, own_amounts
from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import MDP, Flat

_PIECE = 2**20


def write(mdp: MDP, flat: Flat, path: Path) -> list[Path]:
    texts = (label_text(label).encode(errors="replace").decode() for label in mdp.actions)
    names = distinct(text if read_name(text) is not None else "_" for text in texts)
    encoded = [name.encode() for name in names]
    variables = variable_names(mdp.states)
    amounts = own_amounts(mdp, flat)
    index = json.dumps(_index(mdp, flat, names, variables)).encode()
    members = {
        "index.json": (np.frombuffer(index, np.uint8), "u1"),
        CHOICES: (offsets(mdp.decision.counts), "<u8"),
        INITIAL: (_bitset(list(mdp.starts), len(mdp.states)), "u1"),
        BRANCHES: (flat.matrix.indptr, "<u8"),
        TARGETS: (flat.matrix.indices, "<u8"),
        PROBABILITIES: (flat.matrix.data, "<f8"),
        ACTIONS: (flat.pair_action, "<u4"),
        NAMES: (np.frombuffer(b"".join(encoded), np.uint8), "u1"),
        NAME_OFFSETS: (offsets(np.array([len(name) for name in encoded])), "<u8"),
        reward_file(amount_name(mdp.maximize), "choices"): (amounts, "<f8"),
    }
    for number, states in enumerate(named_labels(mdp).values()):
        members[label_file(f"label{number}")] = (_bitset(states, len(mdp.states)), "u1")
    if mdp.states.vectors is not None:
        members[VALUATIONS] = (mdp.states.vectors, "<i4")
    with atomic_write(path, binary=True) as stream:
        _write_tar(stream, members)
    if amounts.min() < 0:
        warn(
            f"{path}: it has negative {amount_name(mdp.maximize)}s, which PRISM reads as 0, so "
            "its values will be wrong. Storm and mdpbuild read them as they are."
        )
    return [path]


def _write_tar(stream: IO[bytes], members: Mapping[str, tuple[Array, str]]) -> None:
    """Write each array as the dtype beside it.

    `TarFile.addfile` would need a converted copy of the whole array. This converts it in pieces.
    """
    for name, (array, dtype) in members.items():
        values = array.ravel()
        member = tarfile.TarInfo(name)
        member.size = len(values) * np.dtype(dtype).itemsize
        stream.write(member.tobuf())
        for start in range(0, len(values), _PIECE):
            stream.write(values[start : start + _PIECE].astype(dtype, copy=False).data)
        stream.write(bytes(-member.size % tarfile.BLOCKSIZE))
    stream.write(bytes(2 * tarfile.BLOCKSIZE))


def _index(mdp: MDP, flat: Flat, names: list[str], variables: list[str]) -> dict[str, Any]:
    double = {"type": "double", "size": 64}
    amount = amount_name(mdp.maximize)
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


def _bitset(members: Any, size: int) -> Array:
    bits = np.zeros(bitset_bytes(size) * 8, bool)
    bits[members] = True
    return np.packbits(bits, bitorder="little")
