"""Terminal values, from the forms that `solve` takes to the costs that induction starts from."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError, describe
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp import MDP, require_finite_terminal


def listed(mdp: MDP, given: Any) -> list[Any]:
    """A checked copy of `given`, with one number for each state."""
    if callable(given):
        given = [_call(given, state) for state in mdp.states]
    elif isinstance(given, Mapping):
        by_position = {mdp.index(state): value for state, value in given.items()}
        given = [by_position.get(position, 0) for position in range(len(mdp.states))]
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError, OverflowError):
        raise InputError("terminal_values must be numbers, within the range of floats") from None
    if values.shape != (len(mdp.states),):
        raise InputError(
            f"terminal_values has shape {values.shape}, but the MDP has {len(mdp.states):,} states"
        )
    require_finite_terminal(mdp.states, values)
    return list(given)


def _call(function: Any, state: Any) -> Any:
    try:
        return function(state)
    except Exception as error:
        raise InputError(
            f"state {label_text(state)}: terminal_values: {describe(error)}"
        ) from error


def terminal_costs(mdp: MDP, values: list[Any] | None, exact: bool) -> Array:
    """Of `listed` values, or else of the model's own."""
    given = mdp.terminal_values if values is None else values
    if given is None:
        given = np.zeros(len(mdp.states), int)
    numbers = np.array([*map(to_fraction, given)], object) if exact else np.asarray(given, float)
    return 0 + mdp.sign * numbers
