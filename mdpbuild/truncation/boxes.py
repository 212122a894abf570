"""The geometry of boxes: the first one, and how each is widened."""

import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, entries_of
from mdpbuild.matrices.states import States
from mdpbuild.model import Box

End = tuple[str, int]
"""One end of a variable's range: its name, and -1 for the lowest value or 1 for the highest."""

_LEAST_MARGIN = 3


def values_of(states: States, column: int) -> Array:
    """One variable of each state, or NaN where it has none, as in the state "done"."""
    if states.vectors is not None:
        return states.vectors[:, column]
    width = len(states.variables)
    values = np.full(len(states), np.nan)
    for position, entries in enumerate(map(entries_of, states)):
        if len(entries) == width and isinstance(entries[column], int):
            values[position] = entries[column]
    return values


def inside(states: States, box: Box) -> Array:
    """A mask of the states in the box. One that lacks the box's variables is in every box."""
    is_outside = np.zeros(len(states), bool)
    for column, low, high in box.columns(states.variables):
        values = values_of(states, column)
        is_outside |= (values < low) | (values > high)
    return ~is_outside


def on_each_end(states: States, box: Box) -> dict[End, Array]:
    """For each end of the box that some states lie on, a mask of those."""
    masks = {}
    for (name, low, high), (column, _, _) in zip(
        box.ranges, box.columns(states.variables), strict=True
    ):
        values = values_of(states, column)
        masks[name, -1] = values == low
        masks[name, 1] = values == high
    return {end: mask for end, mask in masks.items() if mask.any()}


def near_ends(states: States, box: Box, ends: Collection[End], share: float) -> Array:
    """A mask of the states that are within a `share` of the box's width of one of its `ends`."""
    is_near = np.zeros(len(states), bool)
    for (name, low, high), (column, _, _) in zip(
        box.ranges, box.columns(states.variables), strict=True
    ):
        values = values_of(states, column)
        depth = share * (high - low)
        if (name, -1) in ends:
            is_near |= values <= low + depth
        if (name, 1) in ends:
            is_near |= values >= high - depth
    return is_near


def occupied(states: States, box: Box) -> Box:
    """The box, without the parts that hold no state."""
    ranges = []
    for (name, _, _), (column, _, _) in zip(box.ranges, box.columns(states.variables), strict=True):
        values = values_of(states, column)
        ranges.append((name, int(np.nanmin(values)), int(np.nanmax(values))))
    return Box(tuple(ranges))


def around(states: Sequence[Label], variables: Sequence[str], margin: int = 0) -> Box:
    """A box with a `margin` around some states, on the variables that are whole numbers in all."""
    rows = [entries for entries in map(entries_of, states) if len(entries) == len(variables)]
    ranges = []
    for name, values in zip(variables, zip(*rows, strict=True), strict=False):
        if all(type(each) is int for each in values):
            ranges.append((name, min(values) - margin, max(values) + margin))
    return Box(tuple(ranges))


def holding(box: Box, other: Box) -> Box:
    """The smallest box on the variables of `box` that holds `other` too."""
    others = other.to_dict()
    ranges = []
    for name, low, high in box.ranges:
        ends = [low, high, *others.get(name, ())]
        ranges.append((name, min(ends), max(ends)))
    return Box(tuple(ranges))


def every_end(box: Box) -> list[End]:
    return [(name, side) for name, _, _ in box.ranges for side in (-1, 1)]


def widened(box: Box, filled: Box, ends: Iterable[End], factor: float) -> Box:
    """The box with some `ends` moved out, so that the `filled` part grows by about `factor`.

    The factor is for each variable. One that moves both of its ends shares it between them.
    """
    ends = set(ends)
    ranges = []
    for (name, low, high), (_, first, last) in zip(box.ranges, filled.ranges, strict=True):
        moves_down = (name, -1) in ends
        moves_up = (name, 1) in ends
        added = (factor - 1) * (last - first + 1) / max(moves_down + moves_up, 1)
        # An odd margin changes the parity of the edge. Otherwise a periodic model could be
        # distorted in the same way by every box.
        margin = max(math.ceil(added), _LEAST_MARGIN) | 1
        ranges.append((name, low - margin * moves_down, high + margin * moves_up))
    return Box(tuple(ranges))
