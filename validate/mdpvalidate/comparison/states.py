"""Which state of one model stands for which of the other."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from mdpbuild.formats.names import identifier
from mdpbuild.matrices.arrays import LARGEST_ENTRY, Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP

_MOST_REORDERED = 4
"""The most variables of which every order is tried."""
_AS_LISTED = "by number, in the order listed"


@dataclass(frozen=True, eq=False)
class Matching:
    """One way in which the states of two models may correspond.

    `position` says where each state of the second model is in the first, or holds -1.
    `how` completes "States were matched ...". Differences that are found under a matching that
    `is_a_guess` say nothing about the models.
    """

    position: Array
    how: str
    is_a_guess: bool = False


def matchings(first: MDP, second: MDP) -> list[Matching]:
    """The ways in which the states may correspond, with the likeliest first."""
    distinct: dict[bytes, Matching] = {}
    for each in _matchings(first, second):
        distinct.setdefault(each.position.astype(np.int64).tobytes(), each)
    return list(distinct.values())


def _matchings(first: MDP, second: MDP) -> Iterator[Matching]:
    one = first.states
    other = second.states
    position = one.locate(in_terms_of(one, other))
    is_any_shared = position.max() >= 0
    has_same_names = _column_order(one, other) is not None
    # If a name stands at another place in each, to match by place would pair unlike variables.
    crosses = not has_same_names and _crosses(one, _names(other))
    may_match_by_number = len(one) == len(other) and not crosses

    if is_numbered(first) or is_numbered(second):
        if may_match_by_number:
            yield from _by_number(first, second, position)
        return

    names_agree = _agree_on_names(one, other)
    if is_any_shared and names_agree and not crosses:
        yield Matching(position, "by their variables")
    elif is_any_shared and not crosses:
        how = "by their variables, in the order given"
        yield Matching(position, how, is_a_guess=not _is_complete(position, one))
    if not has_same_names:
        yield from _in_other_orders(one, other)
    yield from _counted_from_1(first, second)
    if may_match_by_number and not (is_any_shared and names_agree):
        yield Matching(np.arange(len(one)), _AS_LISTED, is_a_guess=True)


def _by_number(first: MDP, second: MDP, position: Array) -> Iterator[Matching]:
    """The usual ways to number states, for equally many of which one side has only the numbers."""
    if _is_complete(position, first.states):
        yield Matching(position, "by number")
    yield Matching(np.arange(len(position)), _AS_LISTED)
    named = second.states if is_numbered(first) else first.states
    if named.vectors is None:
        return
    for fastest, keys in (("last", named.vectors.T[::-1]), ("first", named.vectors.T)):
        order = np.lexsort(keys)
        how = f"by number, in ascending order with the {fastest} variable running fastest"
        yield Matching(order if named is first.states else np.argsort(order), how)


def _agree_on_names(one: States, other: States) -> bool:
    """Whether both have the same variables, or one has no names that could disagree."""
    return _column_order(one, other) is not None or not (_names(one) and _names(other))


def _crosses(one: States, names: list[str]) -> bool:
    """Whether `names` has a variable of `one`, in any letter case, at another place."""
    ours, theirs = ([name.casefold() for name in each] for each in (_names(one), names))
    return any(name in ours and ours[at : at + 1] != [name] for at, name in enumerate(theirs))


def _in_other_orders(one: States, other: States) -> Iterator[Matching]:
    """Where names do not tell, any order of the variables that gives the same states may fit."""
    if other.vectors is not None and other.vectors.shape[1] <= _MOST_REORDERED:
        for order in permutations(range(other.vectors.shape[1])):
            position = one.locate(States(other.vectors[:, order]))
            in_order = [_names(other)[column] for column in order] if _names(other) else []
            if _is_complete(position, one) and not _crosses(one, in_order):
                names = ", ".join(other.variables[column] for column in order)
                how = f"by their variables, with the second's in the order {names}"
                yield Matching(position, how, is_a_guess=not _agree_on_names(one, other))


def _counted_from_1(first: MDP, second: MDP) -> Iterator[Matching]:
    """MATLAB's matrices may list subscripts, which have no names and count from 1."""
    vectors = in_terms_of(first.states, second.states).vectors
    for mdp, shift, name in ((first, 1, "first"), (second, -1, "second")):
        if vectors is not None and mdp.origin and mdp.origin.is_padded and not _names(mdp.states):
            shifted = np.clip(vectors.astype(np.int64) + shift, -LARGEST_ENTRY, LARGEST_ENTRY)
            position = first.states.locate(States(shifted))
            if _is_complete(position, first.states):
                yield Matching(position, f"by their variables, with the {name}'s counted from 1")


def _is_complete(position: Array, states: States) -> bool:
    """Whether each of `states` has just one counterpart."""
    return np.array_equal(np.sort(position), np.arange(len(states)))


def is_numbered(mdp: MDP) -> bool:
    """Whether the states of a file or of matrices are only counted, from 0 or from 1."""
    vectors = mdp.states.vectors
    if mdp.origin is None or vectors is None or _names(mdp.states) or vectors.shape[1] > 1:
        return False
    return vectors[0, 0] in (0, 1) and bool((np.diff(vectors[:, 0].astype(np.int64)) == 1).all())


def _names(states: States) -> list[str]:
    """The variables as PRISM would spell them, or none if they have only the default names."""
    defaults = (("state",), tuple(f"x{k + 1}" for k in range(len(states.variables))))
    return [] if states.variables in defaults else [identifier(n, "x") for n in states.variables]


def _column_order(one: States, other: States) -> list[int] | None:
    """Where `other` has each variable of `one`, if both have the same ones."""
    ours, theirs = ([identifier(n, "x") for n in each.variables] for each in (one, other))
    if sorted(ours) != sorted(theirs) or len(set(ours)) < len(ours):
        return None
    return [theirs.index(name) for name in ours]


def in_terms_of(one: States, other: States) -> States:
    """The states of `other`, with their variables in the order that `one` has."""
    order = _column_order(one, other)
    if other.vectors is not None:
        vectors = other.vectors if order is None else other.vectors[:, order]
        return States(vectors, kind=int if one.kind is int and vectors.shape[1] == 1 else tuple)
    if not order:
        return other
    labels = []
    for state in other:
        if isinstance(state, tuple) and len(state) == len(order):
            state = tuple(state[column] for column in order)
        labels.append(state)
    return States(None, labels=labels)


def describe_states(mdp: MDP) -> str:
    """A phrase on a model's states, for the error that they cannot be matched."""
    states = mdp.states
    if is_numbered(mdp):
        return f"{len(states):,} that are only numbered"
    names = f" of ({', '.join(states.variables)})" if _names(states) else ""
    return f"{len(states):,}{names} such as {label_text(states[0])}"
