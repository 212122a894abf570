"""MATLAB's .mat, as the MDPtoolbox of MATLAB and Octave takes it: `P` and the rewards `R`."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy import io

from mdpbuild._support.files import atomic_write, open_binary
from mdpbuild.errors import InputError, LimitError
from mdpbuild.formats.listing import Listing, blaming
from mdpbuild.formats.matfile import (
    read_inner_numbers,
    read_structs,
    read_variables,
    variable_names,
)
from mdpbuild.formats.notes import full_notes, notes_text
from mdpbuild.formats.options import Reading, is_like_a_discount
from mdpbuild.formats.toolbox import listing_of, transitions_name
from mdpbuild.limits import gigabytes
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp import MDP, Flat
from mdpbuild.mdp.toolbox_form import action_columns, padding_entries

LARGEST_VARIABLE = 2**31 - 1
"""MATLAB's limit, in bytes. scipy would write twice as much."""


def write(mdp: MDP, flat: Flat, path: Path, padding: str = "inf") -> list[Path]:
    states = len(mdp.states)
    actions = len(mdp.actions)
    # An entry is a double and a 4-byte row index. Each matrix has a header and column offsets.
    size = 12 * (flat.matrix.nnz + padding_entries(mdp, padding)) + actions * (4 * states + 100)
    if size > LARGEST_VARIABLE:
        raise LimitError(
            f"{path}: P would take {gigabytes(size)} for {actions:,} actions, and MATLAB's limit "
            "is 2 GB for a variable. Use npz or mtx."
        )
    transitions = np.empty((1, actions), object)
    rewards = np.empty((states, actions), order="F")
    for action, (matrix, reward) in enumerate(action_columns(mdp, padding)):
        transitions[0, action] = matrix.tocsc()
        rewards[:, action] = reward

    feasible = np.zeros(rewards.shape, bool)
    feasible[flat.pair_state, flat.pair_action] = True

    notes = full_notes(mdp)
    vectors = mdp.states.vectors
    for key in ("discount", "horizon", "terminal_values"):  # They are variables of their own.
        notes.pop(key, None)
    terminal = np.zeros(states) if mdp.terminal_values is None else mdp.terminal_values
    variables = {
        "notes": notes_text(notes),
        "states": _texts(mdp.states) if vectors is None else vectors.astype(float),
        "actions": _texts(mdp.actions).T,
        "discount": float(mdp.discount),
        **({} if mdp.horizon is None else {"horizon": float(mdp.horizon)}),
        "terminal": 0.0 - mdp.sign * terminal[:, None],
        "feasible": feasible,
        "R": rewards,
        "P": transitions,  # Last, so that a file cannot be cut off unnoticed between variables.
    }
    with atomic_write(path, binary=True) as stream:
        io.savemat(stream, variables)
    return [path]


def _texts(labels: Iterable[Label]) -> Array:
    """A column of cells. MATLAB and Octave disagree about text beyond ASCII, so it is escaped."""
    texts = [label_text(label).encode("ascii", "backslashreplace").decode() for label in labels]
    return np.array(texts, object)[:, None]


def read(path: Path, reading: Reading) -> Listing:
    with open_binary(path) as stream, blaming(path):
        own = variable_names(stream)
        fields: dict[str, Any] = {}
        if transitions_name(own, reading) != (reading.names.get("P") or "P"):
            fields = _fields_of_model(stream, reading)
        fields |= _inner_settings(stream, own, reading)

        def fetch(names: Sequence[str]) -> dict[str, Any]:
            found = read_variables(stream, names.__contains__) if names else {}
            return found | {name: fields[name] for name in names if name in fields}

        return listing_of(list(dict.fromkeys([*own, *fields])), fetch, reading, path)


def _inner_settings(stream: BinaryIO, own: list[str], reading: Reading) -> dict[str, Array]:
    """The numbers within structs and cells that the user has named, or that may be the discount."""
    matrices = (transitions_name(own, reading), "R")  # These may be large cells.
    return read_inner_numbers(
        stream,
        is_searched=lambda name: name not in matrices,
        is_wanted=lambda name: name in reading.names.values() or is_like_a_discount(name),
    )


def _fields_of_model(stream: BinaryIO, reading: Reading) -> dict[str, Any]:
    """The fields of the one struct that holds the transition probabilities, if any does."""
    structs = read_structs(stream)
    holding = [name for name, each in structs.items() if transitions_name(list(each), reading)]
    if len(holding) > 1:
        raise InputError(f"the structs {' and '.join(holding)} each hold a P. Save one.")
    return structs[holding[0]] if holding else {}
