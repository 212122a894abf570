"""A model as arrays with names, in a .mat or an .npz: `P`, the rewards `R`, and a few more."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from mdpbuild.errors import InputError, warn
from mdpbuild.formats.kinds import NO_REWARDS
from mdpbuild.formats.listing import Listing, NoSuchRewards, require_room
from mdpbuild.formats.notes import Notes, parse_notes
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.origin import SETTINGS
from mdpbuild.mdp.toolbox_input import toolbox_pairs

_OPTIONAL = ("notes", "feasible", "states", "discount", "horizon", "terminal")
_LIKE_A_DISCOUNT = ("gamma", "Gamma", "beta", "disc", "Discount", "discount_factor")


def wanted_names(rewards: str | None) -> tuple[str, ...]:
    return ("P", _rewards_name(rewards), *_OPTIONAL, *_LIKE_A_DISCOUNT)


def _rewards_name(rewards: str | None) -> str:
    return "R" if rewards in (None, "", NO_REWARDS) else str(rewards)


def listing_of(found: dict[str, Any], rewards: str | None, path: Path, action_axis: int) -> Listing:
    """The action has `action_axis` in an array whose shape does not tell."""
    if "P" not in found:
        raise InputError("it has no variable P")
    name, transitions = _rewards_name(rewards), _by_action(found["P"], action_axis)
    size = 0
    if isinstance(transitions, list | np.ndarray) and len(transitions):
        size = transitions[0].shape[1] if np.ndim(transitions[0]) == 2 else 0
        require_room(pairs=len(transitions) * size)
    amounts = found.get(name, np.zeros(size))
    if name not in found:
        if not size or len(transitions) > 1 or name != "R":
            raise NoSuchRewards(f"it has no variable {name}. Name the rewards with --rewards.")
        if rewards != NO_REWARDS:
            warn(f"{path}: it has no variable R, so every value is 0. See --rewards.")
    if isinstance(amounts, np.ndarray) and amounts.ndim == 3:
        amounts = _by_action(amounts, action_axis)
    _set_aside_lookalikes(found, name, path)
    notes = _notes(found)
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


def _by_action(value: Any, action_axis: int) -> Any:
    """One matrix for each action. The axis of the action is first, last, or in the middle."""
    if not isinstance(value, np.ndarray) and not sparse.issparse(value):
        return value
    if value.ndim != 3:
        return [value] if value.ndim == 2 else None
    fitting = (a for a in (action_axis, 0, 2, 1) if len({*np.delete(value.shape, a)}) == 1)
    return np.moveaxis(value, next(fitting, 0), 0)


def _set_aside_lookalikes(found: dict[str, Any], rewards: str, path: Path) -> None:
    for name in _LIKE_A_DISCOUNT:
        value = found.get(name)
        is_number = isinstance(value, np.ndarray) and value.size == 1 and name != rewards
        if is_number and "discount" not in found and 0 <= (number := value.item()) < 1:  # type: ignore[union-attr]
            warn(
                f"{path}: the variable {name} is not read. If it is the discount, call it "
                f"discount or give --discount {number:.7g}."
            )
    flags = found.get("terminal")
    if getattr(flags, "dtype", None) == np.dtype(bool) and found.pop("terminal").sum():
        warn(
            f"{path}: the variable terminal holds flags and not terminal values, so it was "
            "ignored. Give an end state a self-loop with a reward of 0."
        )


def _vectors(value: Any, count: int) -> Array | None:
    """The variable `states`, if it holds a row of integers for each state."""
    if not isinstance(value, np.ndarray) or value.ndim not in (1, 2) or len(value) != count:
        return None
    value = value.reshape(count, -1)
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
            notes[name] = float(str(found[name].flat[0] * 1))  # A single 0.9 stands for 0.9.
    if "terminal" in found:
        if not isinstance(found["terminal"], np.ndarray):
            raise InputError("terminal must hold one number for each state")
        if (terminal := found["terminal"].ravel().astype(float)).any():
            notes["terminal_values"] = (0.0 - terminal if notes["negated"] else terminal).tolist()
    return notes
