"""Making an MDP from a list of state-action pairs: plain functions and files both end here."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.matrices.factors import ROW_TOLERANCE, stochastic_factor
from mdpbuild.matrices.labels import Label, is_number, label_text
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.model import AMOUNT


def from_pairs(
    *,
    states: States,
    actions: Sequence[Label],
    pair_state: Array,
    pair_action: Array,
    indptr: Array,
    successors: Array,
    probabilities: Array,
    amounts: Array,
    counters: Mapping[str, Array] | None = None,
    source: str = "",
    line_of: Callable[[int], int] | None = None,
    tolerance: float | Array = ROW_TOLERANCE,
    cancelled: Mapping[str, Array] | None = None,
    sum_hint: str = "",
    are_means: bool = False,
    **fields: Any,
) -> MDP:
    """Check a model given pair by pair, in any order, and make an MDP of it.

    `pair_state` and `pair_action` index `states` and `actions`. `indptr`, `successors` and
    `probabilities` are consistent CSR arrays with one row for each pair, and may be changed.
    `amounts` are in the model's own sign, and `counters` are named counts beside them.
    Numbers are float64, or fractions in object arrays.
    Errors start with `source` and with `line_of(pair)`, if given. An error about probabilities
    ends with `sum_hint`. `are_means` is as for `stochastic_factor`. `fields` go to `MDP`.
    """

    def place(pair: int) -> str:
        origin = f"{source}, line {line_of(pair)}" if line_of else source
        name = pair_name(states[pair_state[pair]], actions[pair_action[pair]])
        return f"{origin}: {name}" if origin else name

    counted = {AMOUNT: amounts, **(counters or {})}
    factor = stochastic_factor(
        probabilities,
        successors,
        indptr,
        len(states),
        counted,
        place,
        tolerance=tolerance,
        cancelled=cancelled,
        sum_hint=sum_hint,
        are_means=are_means,
    )
    labels, ranks = ordered_actions(actions)
    keys = pair_state.astype(np.int64) * len(labels) + ranks[pair_action]
    if not (np.diff(keys) > 0).all():  # The pairs are out of order, or one is repeated.
        if not all(map(is_number, labels)):
            fields["listed_order"] = _listed_order(pair_state, ranks[pair_action], len(labels))
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        repeated = np.diff(keys) == 0
        if repeated.any():
            raise InputError(f"{place(order[repeated.argmax() + 1])}: the action is repeated")
        factor = factor.take(order)
    start = pair_starts(pair_state, states, source)
    decision = Pairs(start, keys % len(labels), factor)
    return MDP(states=states, actions=labels, decision=decision, **fields)


def _listed_order(pair_state: Array, actions: Array, count: int) -> Array:
    """The distinct rows (a, b) for which some state lists the action b right after a."""
    order = np.argsort(pair_state, kind="stable")
    listed = actions[order]
    same_state = np.diff(pair_state[order]) == 0
    return np.column_stack(
        np.divmod(np.unique((listed[:-1] * count + listed[1:])[same_state]), count)
    )


def pair_name(state: Label, action: Label) -> str:
    return f"state {label_text(state)}, action {label_text(action)}"


def ordered_actions(actions: Sequence[Label]) -> tuple[tuple[Label, ...], Array]:
    """Distinct labels, numbers ascending and then the rest as they came, and where each went."""
    distinct = dict.fromkeys(actions)
    numbers: list[Any] = list(filter(is_number, distinct))
    labels = (*sorted(numbers), *(label for label in distinct if not is_number(label)))
    rank = {label: position for position, label in enumerate(labels)}
    return labels, np.array([rank[label] for label in actions], np.int64)


def pair_starts(pair_state: Array, states: States, source: str = "") -> Array:
    """Where the pairs of each state start. Every state must have one."""
    counts = np.bincount(pair_state, minlength=len(states))
    if not counts.all():
        origin = f"{source}: " if source else ""
        raise InputError(
            f"{origin}state {label_text(states[counts.argmin()])} has no action. "
            "If it is an end state, mark it as absorbing or give it a self-loop."
        )
    return offsets(counts)
