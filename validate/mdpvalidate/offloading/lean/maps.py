"""Reduced and lean states (Algorithm I and Definition 2), for one state in each row.

Deadlines beyond the horizon are left as they are. Counts too large for int64 go in object arrays.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def _summable(states: Array) -> Array:
    """A column-major copy in a type that holds the sum of a row."""
    if states.dtype == object:
        return states.copy(order="F")
    small = (int(states.max(initial=0)) + 1) * states.shape[1] < 2**15
    return states.astype(np.int16 if small else np.int64, order="F")


def _within(states: Array, horizon: float) -> range:
    return range(int(min(states.shape[1], horizon)))


def excess(states: Array, horizon: float) -> Array:
    """L_g: the tasks that must expire unless offloaded, as only j - 1 can be served by slot j."""
    states = _summable(states)
    due = np.zeros(len(states), states.dtype)
    most = np.zeros(len(states), states.dtype)
    for column in _within(states, horizon):
        due += states[:, column]
        np.maximum(most, due - column, out=most)
    return most


def without(states: Array, tasks: Array | int) -> Array:
    """s - L: each state without its `tasks` most imminent tasks."""
    states = _summable(states)
    for column in range(states.shape[1]):
        taken = np.minimum(states[:, column], tasks)
        states[:, column] -= taken
        tasks = tasks - taken
    return states


def reduced(states: Array, horizon: float) -> Array:
    return without(states, excess(states, horizon))


def lean(states: Array, horizon: float) -> Array:
    """The reduced state, topped up to the tasks g that the server could reach without the agent."""
    result = reduced(states, horizon)
    states = _summable(states)
    served = np.zeros(len(states), states.dtype)
    for column in _within(states, horizon):
        servable = np.minimum(states[:, column], column - served)
        served += servable
        np.maximum(result[:, column], servable, out=result[:, column])
    return result
