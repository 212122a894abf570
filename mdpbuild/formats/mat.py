"""MATLAB's .mat, as the MDPtoolbox of MATLAB and Octave takes it: `P` and the rewards `R`."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from mdpbuild._support.files import atomic_write, open_binary
from mdpbuild.errors import InputError, LimitError, warn
from mdpbuild.formats.kinds import NO_REWARDS
from mdpbuild.formats.listing import Listing, NoSuchRewards, blaming, require_room
from mdpbuild.formats.matfile import read_variables
from mdpbuild.formats.notes import Notes, full_notes, notes_text, parse_notes
from mdpbuild.limits import gigabytes
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.matrices.origin import SETTINGS
from mdpbuild.mdp import MDP, Flat
from mdpbuild.mdp.toolbox_form import action_columns, padding_entries
from mdpbuild.mdp.toolbox_input import toolbox_pairs

LARGEST_VARIABLE = 2**31 - 1
"""MATLAB's limit, in bytes. scipy would write twice as much."""

_OPTIONAL = ("notes", "feasible", "states", "discount", "horizon", "terminal")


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
    name = "R" if rewards in (None, "", NO_REWARDS) else str(rewards)
    with open_binary(path) as stream, blaming(path):
        found = read_variables(stream, ("P", name, *_OPTIONAL).__contains__)
        if "P" not in found:
            raise InputError("it has no variable P")
        if name not in found:
            raise NoSuchRewards(f"it has no variable {name}. Name the rewards with --rewards.")
        transitions = _by_action(found["P"])
        if isinstance(transitions, list) and transitions and np.ndim(transitions[0]) == 2:
            require_room(pairs=len(transitions) * transitions[0].shape[1])
        notes, amounts = _notes(found), _rewards(found[name])
        if is_cost := "starts" not in notes and _is_padded_as_costs(amounts):
            warn(f"{path}: {name} has Inf for missing actions, so it is taken as costs to minimise")
            notes["objective"], amounts = "minimize", np.where(amounts == np.inf, -np.inf, amounts)
        pairs = toolbox_pairs(transitions, amounts, found.get("feasible"))
        stated = {*["terminal_values"] * ("terminal" in found), *["maximize"] * is_cost}
        unstated = frozenset() if "starts" in notes else SETTINGS - stated
        pairs["origin"] = replace(pairs["origin"], unstated=unstated)
        count = len(pairs.pop("states"))
        vectors = _vectors(found.get("states"), count)
        if found.get("states") is not None and vectors is None and "states" not in notes:
            warn(
                f"{path}: its states are numbered from 0, as the variable states was ignored. To "
                f"count, it must have {count:,} rows of whole numbers, one for each state."
            )
        return Listing(**pairs, state_count=count, vectors=vectors, notes=notes)


def _is_padded_as_costs(amounts: Any) -> bool:
    if not isinstance(amounts, np.ndarray) or amounts.ndim != 2:
        return False
    return bool(np.isposinf(amounts).any() and not np.isneginf(amounts).any())


def _by_action(value: Any) -> Any:
    """One matrix for each action. MATLAB puts the action last, and Python puts it first."""
    if not isinstance(value, np.ndarray) and not sparse.issparse(value):
        return value
    if value.ndim == 2:
        return [value]
    matlab_order = value.ndim == 3 and value.shape[0] == value.shape[1]
    return np.moveaxis(value, 2, 0) if matlab_order else value


def _rewards(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.ndim == 3:
        return _by_action(value)
    return value


def _vectors(value: Any, count: int) -> Array | None:
    """The variable `states`, if it holds a row of integers for each state."""
    if not isinstance(value, np.ndarray) or value.ndim != 2 or len(value) != count:
        return None
    return value.astype(np.int64) if (value == value.astype(np.int64)).all() else None


def _notes(found: dict[str, Any]) -> Notes:
    text = found.get("notes")
    is_ours = isinstance(text, str) and text.startswith("{")
    notes = parse_notes(found["notes"], "notes") if is_ours else {}
    notes["negated"] = notes.setdefault("objective", "maximize") == "minimize"
    for name in ("discount", "horizon"):
        if name in found:
            if not isinstance(found[name], np.ndarray) or found[name].size != 1:
                raise InputError(f"{name} must be one number")
            notes[name] = float(str(found[name].flat[0]))  # A single 0.9 stands for 0.9.
    if "terminal" in found:
        if not isinstance(found["terminal"], np.ndarray):
            raise InputError("terminal must hold one number for each state")
        if (terminal := found["terminal"].ravel().astype(float)).any():
            notes["terminal_values"] = (0.0 - terminal if notes["negated"] else terminal).tolist()
    return notes
