"""A model as arrays with names, in a .mat or an .npz: `P`, the rewards `R`, and a few more."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from mdpbuild.errors import InputError, warn
from mdpbuild.formats.axes import Pairs, read_pairs, shape_of
from mdpbuild.formats.kinds import NO_REWARDS
from mdpbuild.formats.listing import Listing, NoSuchRewards
from mdpbuild.formats.notes import Notes, parse_notes
from mdpbuild.formats.options import Reading, is_like_a_discount, position_of
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.origin import SETTINGS

_ROLES = ("P", "R", "reward", "cost", "discount", "horizon", "terminal", "feasible", "states")
_READ_BY_NAME = ("P", "R", "discount", "horizon", "terminal", "feasible", "states", "notes")

Fetch = Callable[[Sequence[str]], dict[str, Any]]
"""Reads those of a file's arrays that have these names."""


def transitions_name(own: Sequence[str], reading: Reading) -> str | None:
    """Which of a file's `own` names is that of the transition probabilities."""
    at = position_of(reading.names.get("P", ""), own)
    if at is not None:
        return own[at]
    return next((name for name in ("P", "T") if name in own), None)


def listing_of(own: Sequence[str], fetch: Fetch, reading: Reading, path: Path) -> Listing:
    """The model in a file whose arrays have the names `own`."""
    names, named_roles = _names(own, reading)
    arrays = fetch(list(names.values()))
    found = {role: arrays[name] for role, name in names.items()}
    if "discount" not in found:
        refuse_unread_discount([name for name in own if name not in arrays], fetch, reading)
    notes = _notes(found)
    amounts = found["R"] if "R" in found else _no_rewards(found["P"], own, fetch, reading, path)
    is_cost = "cost" in named_roles and reading.rewards in (None, NO_REWARDS)
    is_own_export = "starts" in notes
    if not is_cost and not is_own_export and _is_padded_as_costs(amounts):
        warn(
            f"{path}: {names['R']} has Inf for missing actions, so it is taken as costs to minimise"
        )
        is_cost = True
    if is_cost:
        notes["objective"] = "minimize"
        if isinstance(amounts, np.ndarray):  # `read_pairs` knows a missing action by -Inf.
            amounts = np.where(amounts == np.inf, -np.inf, amounts)
    pairs = read_pairs(found["P"], amounts, found.get("feasible"), reading.layout)
    count = len(pairs.pop("states"))
    stated = {"maximize"} if is_cost else set()
    if _is_flags(found.get("terminal")):
        _require_ends(found["terminal"], pairs, count, names["terminal"])
    elif "terminal" in found:
        stated.add("terminal_values")
    unstated = frozenset() if is_own_export else SETTINGS - stated
    pairs["origin"] = replace(pairs["origin"], unstated=unstated, named_roles=named_roles)
    vectors = _vectors(found.get("states"), count)
    if found.get("states") is not None and vectors is None and "states" not in notes:
        warn(
            f"{path}: its states are numbered from 0, as the variable states was ignored. To "
            f"count, it must have {count:,} rows of whole numbers, one for each state."
        )
    return Listing(**pairs, state_count=count, vectors=vectors, notes=notes)


def _names(own: Sequence[str], reading: Reading) -> tuple[dict[str, str], frozenset[str]]:
    """The name of each role's array, and the roles that were found by the user's names."""
    places = {role: position_of(reading.names.get(role, ""), own) for role in _ROLES}
    named = {role: own[at] for role, at in places.items() if at is not None}
    reading.require_names(named, _ROLES, own)
    names = {
        role: role
        for role in _READ_BY_NAME
        if role in own and role not in named.values() and reading.names.get(role) != ""
    }
    amounts = [role for role in ("R", "reward", "cost") if role in named]
    if len(amounts) > 1:
        raise InputError(f"--names gives both {amounts[0]} and {amounts[1]}. Choose one.")
    names |= {"R" if role in amounts else role: name for role, name in named.items()}
    transitions = transitions_name(own, reading)
    if transitions is None:
        raise InputError(
            f"it has no variable P, only {', '.join(own)[:200] or 'nothing'}. Say which holds the "
            "probabilities and which the rewards, as in --names P=trans,R=rew."
        )
    names["P"] = transitions
    rewards = reading.rewards
    if rewards and rewards != NO_REWARDS:
        if rewards not in own:
            raise NoSuchRewards(f"it has no variable {rewards}. Name the rewards with --rewards.")
        names["R"] = rewards
    return names, frozenset(named)


def refuse_unread_discount(unread: Sequence[str], fetch: Fetch, reading: Reading) -> None:
    for name, value in fetch([*filter(is_like_a_discount, unread)]).items():
        if isinstance(value, np.ndarray) and value.size == 1:
            reading.refuse_unread_discount(name, float(value.item()))


def one_number(value: Any, role: str) -> float:
    if not isinstance(value, np.ndarray) or value.size != 1:
        raise InputError(f"{role} must be one number")
    number = value.flat[0] * 1  # This makes a number of a logical.
    return float(str(number))  # By way of text, 0.9 in single precision becomes 0.9.


def _no_rewards(
    transitions: Any, own: Sequence[str], fetch: Fetch, reading: Reading, path: Path
) -> Array:
    """Zeros, for a Markov chain beside which nothing could be its rewards."""
    actions, states = shape_of(transitions)
    if states and (reading.rewards == NO_REWARDS or reading.names.get("R") == ""):
        return np.zeros(states)
    unread = [each for each in own if each not in (*_READ_BY_NAME, transitions_name(own, reading))]
    sizes = [np.prod(getattr(value, "shape", 0)) for value in fetch(unread).values()]
    if actions != 1 or states in sizes or states**2 in sizes:
        raise NoSuchRewards(
            f"it has no variable R, only {', '.join(own):.200}. Name the rewards with --rewards or "
            "--names R=..., or the costs with --names cost=..."
        )
    warn(f"{path}: it has no variable R, so every value is 0. See --rewards.")
    return np.zeros(states)


def _is_padded_as_costs(amounts: Any) -> bool:
    if not isinstance(amounts, np.ndarray) or amounts.ndim != 2:
        return False
    return bool(np.isposinf(amounts).any() and not np.isneginf(amounts).any())


def _is_flags(terminal: Any) -> bool:
    return getattr(terminal, "dtype", None) == np.dtype(bool)


def _require_ends(flags: Any, pairs: Pairs, count: int, name: str) -> None:
    """Flags change nothing if each of their states stays as it is, and earns nothing."""
    flags = flags.toarray() if sparse.issparse(flags) else flags
    owner = np.repeat(pairs["pair_state"], np.diff(pairs["indptr"]))
    moving = owner[pairs["successors"] != owner]
    earning = pairs["pair_state"][pairs["amounts"] != 0]
    goes_on = np.isin(np.flatnonzero(flags), np.union1d(moving, earning)).any()
    if flags.any() and (flags.size != count or goes_on):
        raise InputError(
            f"the variable {name} holds flags and not terminal values, but P and R go on where it "
            "is set. Give each end state a self-loop with a reward of 0, or ignore the flags with "
            "--names terminal=."
        )


def _vectors(value: Any, count: int) -> Array | None:
    """The variable `states`, if it holds a row of integers for each state."""
    if isinstance(value, np.ndarray) and value.shape == (1, count):  # As MATLAB writes 0:n.
        value = value.ravel()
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
            notes[name] = one_number(found[name], name)
    if "terminal" in found and not _is_flags(found["terminal"]):
        if not isinstance(found["terminal"], np.ndarray):
            raise InputError("terminal must hold one number for each state")
        terminal = found["terminal"].ravel().astype(float)
        if terminal.any():
            notes["terminal_values"] = (0.0 - terminal if notes["negated"] else terminal).tolist()
    return notes
