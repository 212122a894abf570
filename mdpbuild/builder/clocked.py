"""Making a model with a clock end when the clock reaches the horizon."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from mdpbuild.builder.truncating import variables_of
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import label_text, to_label
from mdpbuild.mdp.clocks import Countdown, end_of, time_of
from mdpbuild.model import Box, Model, column_of


def ending_on_time(
    model: Model, starts: Iterable[Any], box: Box | None, depth: int | None
) -> Model:
    """The model in which a state is absorbing once its clock has run out."""
    name = str(model.clock)
    variables = variables_of(model)
    column = column_of(name, variables)
    end = end_of(name, model.horizon)
    if depth or (box and name in box.to_dict()):
        raise InputError(f"the horizon limits the clock {name}, so no box or depth may")
    for start in map(to_label, model.start_states):
        if time_of(start, column, len(variables)) is None:
            raise InputError(f"the clock {name} must be a whole number, in {label_text(start)} too")
    for state in map(to_label, (*model.start_states, *starts)):
        Countdown(name, tuple(variables), end)(state)  # This refuses a start that is past the end.
    is_over = partial(_is_over, model.absorbing, column, len(variables), end)
    return replace(model, absorbing=is_over)


def _is_over(
    absorbing: Callable[[Any], Any] | None, column: int, width: int, end: int, state: Any
) -> bool:
    time = time_of(state, column, width)
    return (time is not None and time >= end) or bool(absorbing and absorbing(state))
