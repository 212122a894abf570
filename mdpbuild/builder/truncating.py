"""Truncating a model to a box."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import entries_of, label_text, to_label
from mdpbuild.matrices.states import States
from mdpbuild.model import Box, Model, Outcome

Limits = list[tuple[int, int, int]]
"""The place of a variable in the state, its lowest value and its highest."""


def variables_of(model: Model) -> Sequence[str]:
    return States.from_labels([to_label(model.first_start)], model.variables).variables


def limits_of(model: Model, box: Box, starts: Iterable[Any]) -> Limits:
    """The limits of a box, once it is seen to fit the model and to hold its starts."""
    variables = variables_of(model)
    limits = box.columns(variables)
    start = entries_of(to_label(model.first_start))
    for column, _, _ in limits:
        if len(start) != len(variables) or not isinstance(start[column], int):
            raise InputError(
                f"a box needs whole numbers, and the variable {variables[column]} has none"
            )
    for state in map(to_label, (*model.start_states, *starts)):
        if nearest_point(state, limits, len(variables)) != state:
            raise InputError(f"the start state {label_text(state)} lies outside the box {box}")
    return limits


def nearest_point(state: Any, limits: Limits, width: int) -> Any:
    """The point of a box that is nearest to a state of `width` entries.

    A state of another form, such as "done", stays as it is.
    """
    entries = list(entries_of(state))
    if len(entries) != width:
        return state
    for column, low, high in limits:
        if isinstance(entries[column], int):
            entries[column] = min(max(entries[column], low), high)
    return getattr(state, "_make", tuple)(entries) if isinstance(state, tuple) else entries[0]


def keep_within(limits: Limits, states: Array) -> Iterator[Outcome]:
    """The last event of a truncated model of events, which moves each state into the box."""
    kept = states.copy()
    for column, low, high in limits:
        kept[:, column] = kept[:, column].clip(low, high)
    yield Outcome(kept)
