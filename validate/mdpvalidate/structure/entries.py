"""The entries of actions that are tuples, and the order that they give to those actions."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import is_number, label_text
from mdpvalidate.structure.claim import Untestable
from mdpvalidate.structure.scope import Scope

_SHOWN_VALUES = 12


@dataclass(frozen=True, eq=False)
class Entry:
    """The entry numbered `index` of a model's actions.

    `labels` are the values that it takes, and `codes` has each action's place among them. Numbers
    ascend, and other values come as the states first list them.
    """

    index: int
    labels: list[Any]
    codes: Array
    is_ordered: bool

    def require_order(self) -> None:
        if not self.is_ordered:
            raise Untestable(
                f"the order of the values of entry {self.index} is ambiguous. Make them numbers, "
                "or let the states list the actions in one order"
            )

    def notes(self) -> list[str]:
        """Says what the order is, unless that is plain."""
        if all(map(is_number, self.labels)):
            return []
        chain = [label_text(label) for label in self.labels[:_SHOWN_VALUES]]
        if len(self.labels) > _SHOWN_VALUES:
            chain.append("...")
        return [f"Entry {self.index} is ordered as the states list it: {' < '.join(chain)}."]


def entry_of(scope: Scope, index: int, claim_name: str) -> Entry:
    """One entry of the actions of the states that decide."""
    actions = scope.mdp.actions
    lacking = [each for each in scope.actions if _length(actions[each]) <= index]
    if lacking:
        reason = f"the action {label_text(actions[lacking[0]])} has no entry {index}"
        if len(lacking) < len(scope.actions):
            raise Untestable(reason)
        raise InputError(f"{claim_name}: {reason}. Only tuples have entries, which count from 0.")

    tuples: dict[int, Any] = {each: actions[each] for each in scope.actions}
    values = {each: action[index] for each, action in tuples.items()}
    if all(map(is_number, values.values())):
        labels = sorted(set(values.values()))
        is_ordered = True
    else:
        order = scope.action_order
        labels = list(dict.fromkeys(values[each] for each in order.ascending))
        numbers = list(filter(is_number, labels))
        is_ordered = len(labels) == 1 or (order.is_total and numbers == sorted(numbers))
    places = {label: place for place, label in enumerate(labels)}
    codes = np.zeros(len(actions), int)
    codes[list(values)] = [places[value] for value in values.values()]
    return Entry(index, labels, codes, is_ordered)


def _length(action: Any) -> int:
    return len(action) if isinstance(action, tuple) else 0


def tuple_length(scope: Scope) -> int:
    """The length of the actions if all are tuples of one length, and otherwise 0."""
    lengths = {_length(scope.mdp.actions[each]) for each in scope.actions}
    return lengths.pop() if len(lengths) == 1 else 0


@dataclass(frozen=True, eq=False)
class EntrywiseOrder:
    """An action is at most another if none of its `ranks`, a row for each action, is greater."""

    ranks: Array
    notes: list[str]


def entrywise_order(scope: Scope, claim_name: str) -> EntrywiseOrder | None:
    """The order of actions that are all tuples of one length, or None for other actions."""
    length = tuple_length(scope)
    if not length:
        _require_tuples_listed_in_order(scope)
        return None
    entries = [entry_of(scope, index, claim_name) for index in range(length)]
    notes = ["Actions are ordered entry by entry."]
    for entry in entries:
        entry.require_order()
        notes += entry.notes()
    return EntrywiseOrder(np.column_stack([entry.codes for entry in entries]), notes)


def _require_tuples_listed_in_order(scope: Scope) -> None:
    """Among other actions, tuples keep their listed order. That must not contradict their own."""
    if scope.has_numbers:
        return
    listed: list[Any] = [scope.mdp.actions[each] for each in scope.action_order.ascending]
    tuples = [each for each in listed if _length(each) and all(map(is_number, each))]
    for first, second in pairwise(tuples):
        if any(a > b for a, b in zip(first, second, strict=False)):
            raise Untestable(
                f"{label_text(first)} is listed before {label_text(second)}, but is not below it "
                "entry by entry. Make all actions tuples of one length"
            )
