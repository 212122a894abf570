"""MATLAB's .mat, as the MDPtoolbox of MATLAB and Octave takes it: `P` and the rewards `R`."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy import io

from mdpbuild._support.files import atomic_write, open_binary
from mdpbuild.errors import InputError, LimitError
from mdpbuild.formats.listing import Listing, blaming
from mdpbuild.formats.matfile import read_structs, read_variables
from mdpbuild.formats.notes import full_notes, notes_text
from mdpbuild.formats.toolbox import listing_of, wanted_names
from mdpbuild.limits import gigabytes
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp import MDP, Flat
from mdpbuild.mdp.toolbox_form import action_columns, padding_entries

LARGEST_VARIABLE = 2**31 - 1
"""MATLAB's limit, in bytes. scipy would write twice as much."""


def write(mdp: MDP, flat: Flat, path: Path, padding: str = "inf") -> list[Path]:
    states, actions = len(mdp.states), len(mdp.actions)
    size = 12 * (flat.matrix.nnz + padding_entries(mdp, padding)) + actions * (4 * states + 100)
    if size > LARGEST_VARIABLE:
        raise LimitError(
            f"{path}: P would take {gigabytes(size)} for {actions:,} actions, and MATLAB's limit "
            "is 2 GB for a variable. Use npz or mtx."
        )
    transitions, rewards = np.empty((1, actions), object), np.empty((states, actions), order="F")
    for action, (matrix, reward) in enumerate(action_columns(mdp, padding)):
        transitions[0, action], rewards[:, action] = matrix.tocsc(), reward

    feasible = np.zeros(rewards.shape, bool)
    feasible[flat.pair_state, flat.pair_action] = True

    notes, vectors = full_notes(mdp), mdp.states.vectors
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


def read(path: Path, rewards: str | None) -> Listing:
    is_wanted = wanted_names(rewards).__contains__
    with open_binary(path) as stream, blaming(path):
        found = read_variables(stream, is_wanted)
        if "P" not in found:
            structs = {k: v for k, v in read_structs(stream, is_wanted).items() if "P" in v}
            if len(structs) > 1:
                raise InputError(f"the structs {' and '.join(structs)} each hold a P. Save one.")
            found |= next(iter(structs.values()), {})
        return listing_of(found, rewards, path, action_axis=2)
