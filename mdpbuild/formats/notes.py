"""Notes: JSON for what a format has no field for. Other tools pass over it.

A note is left out if a reader would assume the same without it.
"""

import json
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_discount, to_fraction, to_horizon, to_json_number
from mdpbuild.errors import InputError, choose
from mdpbuild.formats.names import named_labels, read_name
from mdpbuild.matrices.arrays import Array, sorted_distinct
from mdpbuild.matrices.labels import Label, restored, stored_json, to_label
from mdpbuild.matrices.states import SCALAR
from mdpbuild.mdp import MDP, Flat
from mdpbuild.mdp.ends import label_positions
from mdpbuild.mdp.pairwise import ordered_actions
from mdpbuild.model import to_distribution

Notes = dict[str, Any]

_COMMENT = re.compile(r"(?://|#)\s*mdpbuild\s*(\{.*)")


def model_notes(mdp: MDP) -> Notes:
    notes: Notes = {}
    if mdp.maximize:
        notes["objective"] = "maximize"
    if mdp.discount != 1:
        notes["discount"] = to_json_number(to_fraction(mdp.discount))
    if mdp.horizon is not None:
        notes["horizon"] = "inf" if mdp.horizon == math.inf else mdp.horizon
    if mdp.clock:
        notes["clock"] = mdp.clock.name
    if mdp.scenario is not None:
        notes["scenario"] = dict(mdp.scenario)
    if mdp.start_probabilities or list(mdp.starts) != sorted(mdp.starts):
        notes["starts"] = _starts_note(mdp)
    if mdp.terminal_values is not None:
        notes["terminal_values"] = mdp.terminal_values.tolist()
    if mdp.stage_rate is not None:
        notes["stage_rate"] = to_json_number(to_fraction(mdp.stage_rate))
    if mdp.reach is not None:
        notes["reach"] = mdp.reach.tolist()
    if mdp.states.vectors is None:  # Each format stores vectors of integers in its own way.
        notes["states"] = list(mdp.states)
    elif mdp.states.kind is int and mdp.states.variables != SCALAR:
        notes["scalar"] = True
    return notes


def _starts_note(mdp: MDP) -> Any:
    """A list or, for a distribution, an object, which a reader that expects a list refuses."""
    if mdp.start_probabilities is None:
        return list(mdp.starts)
    probabilities = [to_json_number(each) for each in mdp.start_probabilities]
    return {"states": list(mdp.starts), "probabilities": probabilities}


def full_notes(mdp: MDP) -> Notes:
    """For formats that have no field for the objective, the starts, or any name.

    The format itself must store `mdp.states.vectors`, or such states are read back as 0, 1, 2, ...
    """
    notes = {
        **model_notes(mdp),
        "objective": "maximize" if mdp.maximize else "minimize",
        "starts": _starts_note(mdp),
        "variables": list(mdp.states.variables),
        "actions": stored_json(mdp.actions),
    }
    if mdp.marks:
        notes["labels"] = {name: states.tolist() for name, states in mdp.marks.items()}
    return notes


def renamed_notes(mdp: MDP, flat: Flat, actions: Sequence[str], variables: Sequence[str]) -> Notes:
    """For formats with names of their own: adds the way back to the labels, and their order."""
    notes = model_notes(mdp)
    used, first_use = np.unique(flat.pair_action, return_index=True)
    labels: list[Any] = [read_name(name) for name in actions]
    as_read, _ = ordered_actions([labels[action] for action in used[np.argsort(first_use)]])
    # Without a note, a reader gets the written names, ordered by their first use in the file.
    if not as_read == tuple(labels) == mdp.actions:
        notes.update(actions=stored_json(mdp.actions), action_names=labels)
    if tuple(variables) != mdp.states.variables:
        notes["variables"] = list(mdp.states.variables)
    names = zip(named_labels(mdp), label_positions(mdp), strict=True)
    if renamed := {written: own for written, own in names if written != own}:
        notes["label_names"] = renamed
    if unused := [name for name, states in mdp.marks.items() if not len(states)]:
        notes["labels"] = {name: [] for name in unused}  # DRN names a label only at its states.
    return notes


def notes_text(notes: Notes) -> str:
    return json.dumps(notes, separators=(",", ":"))


def notes_comment(notes: Notes, marker: str) -> str:
    return f"{marker} mdpbuild {notes_text(notes)}\n" if notes else ""


def parse_notes(text: str, place: str) -> Notes:
    try:
        notes = json.loads(text)
    except (ValueError, RecursionError):
        notes = None
    if not isinstance(notes, dict):
        raise InputError(f"{place}: mdpbuild's notes are damaged: they must be one JSON object")
    return notes


def notes_in_comment(comment: str, place: str) -> Notes:
    match = _COMMENT.fullmatch(comment)
    return parse_notes(match[1], place) if match else {}


def noted_list(notes: Notes, key: str, length: int | None = None) -> list[Any]:
    entries = notes[key]
    if not isinstance(entries, list) or not entries or length not in (None, len(entries)):
        size = "" if length is None else f" of {length:,} entries"
        raise InputError(f"the note {key!r} must be a list{size}")
    return entries


def noted_labels(notes: Notes, key: str, length: int | None = None) -> list[Label]:
    try:
        entries = noted_list(notes, key, length)
        labels = [to_label(restored(entry), real=key == "actions") for entry in entries]
    except RecursionError:
        raise InputError(f"the note {key!r} is nested too deeply") from None
    if len(set(labels)) < len(labels):
        raise InputError(f"the note {key!r} has an entry twice")
    return labels


def noted_fields(notes: Notes, state_count: int) -> dict[str, Any]:
    """The fields of `MDP` that the notes give."""
    fields: dict[str, Any] = {}
    if "objective" in notes:
        objectives = {"minimize": False, "maximize": True}
        fields["maximize"] = choose("objective", notes["objective"], objectives)
    if "discount" in notes:
        discount = to_discount(notes["discount"])
        fields["discount"] = discount if isinstance(notes["discount"], str) else notes["discount"]
    if "horizon" in notes:
        fields["horizon"] = to_horizon(notes["horizon"])
    if isinstance(notes.get("scenario"), dict):
        fields["scenario"] = notes["scenario"]
    if "starts" in notes:
        fields |= _start_fields(notes["starts"], state_count)
    if "terminal_values" in notes:
        fields["terminal_values"] = _finite(noted_list(notes, "terminal_values", state_count))
    if "stage_rate" in notes:
        rate = to_fraction(notes["stage_rate"], "the note 'stage_rate'")
        if rate <= 0:
            raise InputError("the note 'stage_rate' must be positive")
        fields["stage_rate"] = rate
    if "reach" in notes:
        reach = noted_list(notes, "reach", state_count)
        if not all(type(each) is int and 0 <= each < 2**62 for each in reach):
            raise InputError("the note 'reach' must list numbers of time steps")
        fields["reach"] = np.array(reach)
    if "labels" in notes:
        fields["marks"] = _marks(notes["labels"], state_count)
    return fields


def _start_fields(note: Any, state_count: int) -> dict[str, Any]:
    is_distribution = isinstance(note, dict)
    starts = noted_labels({"starts": note.get("states") if is_distribution else note}, "starts")
    if not all(isinstance(start, int) and 0 <= start < state_count for start in starts):
        raise InputError(f"each start must be the number of one of the {state_count:,} states")
    if not is_distribution:
        return {"starts": tuple(starts)}
    written = note.get("probabilities")
    if not isinstance(written, list) or len(written) > len(starts):
        raise InputError("the note 'starts' must list a probability for each of its first states")
    distribution = to_distribution(dict(zip(starts, written, strict=False)))
    return {
        "starts": tuple(dict.fromkeys([*distribution, *starts])),
        "start_probabilities": tuple(distribution.values()),
    }


def _marks(labels: Any, state_count: int) -> dict[str, Array]:
    if not isinstance(labels, dict) or not all(
        isinstance(states, list) and all(type(s) is int and 0 <= s < state_count for s in states)
        for states in labels.values()
    ):
        raise InputError("the note 'labels' must list the numbers of each label's states")
    return {name: sorted_distinct(np.array(states, np.int64)) for name, states in labels.items()}


def _finite(entries: list[Any]) -> Array:
    if not all(type(entry) in (int, float) and abs(entry) <= 1e308 for entry in entries):
        raise InputError("the terminal values must be finite numbers")
    return np.array(entries, float)
