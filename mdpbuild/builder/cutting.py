"""Cutting a model down to a box."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import entries_of, label_text, to_label
from mdpbuild.matrices.states import States
from mdpbuild.model import Box, Functions, Model, Outcome

Limits = list[tuple[int, int, int]]
"""The place of a variable in the state, its lowest value and its highest."""


def variables_of(model: Model) -> Sequence[str]:
    return States.from_labels([to_label(model.start)], model.variables).variables


def cut(model: Model, box: Box, starts: Iterable[Any] = ()) -> Model:
    """The model in which a successor outside the box moves to the box's nearest point."""
    variables = variables_of(model)
    limits, start = box.columns(variables), entries_of(to_label(model.start))
    for column, _, _ in limits:
        if len(start) != len(variables) or not isinstance(start[column], int):
            raise InputError(
                f"a box needs whole numbers, and the variable {variables[column]} has none"
            )
    nearest = partial(_nearest, limits, len(variables))
    for state in map(to_label, (model.start, *starts)):
        if nearest(state) != state:
            raise InputError(f"the start state {label_text(state)} lies outside the box {box}")
    if isinstance(decision := model.decision, Functions):
        outcomes = partial(_outcomes, decision.outcomes, nearest)
        return replace(model, decision=replace(decision, outcomes=outcomes))
    return replace(model, events=[*model.events, partial(keep_within, limits)])


def _nearest(limits: Limits, width: int, state: Any) -> Any:
    """A state of another form, such as "done", stays as it is."""
    label = state if type(state) in (int, tuple) else to_label(state)
    entries = list(entries_of(label))
    for column, low, high in limits if len(entries) == width else ():
        if isinstance(entries[column], int | np.integer):
            entries[column] = min(max(entries[column], low), high)
    return getattr(label, "_make", tuple)(entries) if isinstance(label, tuple) else entries[0]


def _outcomes(
    outcomes: Callable[..., Any], nearest: Callable[[Any], Any], state: Any, action: Any
) -> Iterator[Any]:
    for outcome in outcomes(state, action):
        try:
            chance, successor, amount = outcome
        except (TypeError, ValueError):
            yield outcome  # The builder says what is wrong with it.
        else:
            yield chance, nearest(successor) if chance else successor, amount


def keep_within(limits: Limits, states: Array) -> Iterator[Outcome]:
    kept = states.copy()
    for column, low, high in limits:
        kept[:, column] = kept[:, column].clip(low, high)
    yield Outcome(kept)
