"""States laid out along one or two of their variables, with a slice for each value of the rest."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import entries_of, label_text
from mdpbuild.matrices.states import States
from mdpbuild.model import column_of


class Variable(NamedTuple):
    """`levels` are the values that it takes, in order, and `level` has each state's among them."""

    name: str
    levels: list[Any]
    level: Array

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(each, int) for each in self.levels)


class Slices:
    """The states at `positions`, along the variables `axes` or else the `most` widest ones.

    A row is a place in `self.positions`. That leaves out the `strays`: states of another form, such
    as "done" among pairs of numbers.
    """

    def __init__(
        self, states: States, positions: Array, axes: str | Sequence[str] | None, most: int = 2
    ) -> None:
        fits, variables = _variables(states.take(positions))
        self.positions = positions[fits]
        self.strays = positions[~fits]
        chosen = _named(axes, variables) if axes else _widest(variables, most)
        self.axes = [variables[column] for column in chosen]
        self._others = [each for column, each in enumerate(variables) if column not in chosen]
        self.slice = np.zeros(len(self.positions), np.int64)
        """The number of each row's slice."""
        # Renumbering after each variable keeps the keys small, however many variables there are.
        for other in self._others:
            keys = self.slice * len(other.levels) + other.level
            self.slice = np.unique(keys, return_inverse=True)[1]
        self.count = int(self.slice.max()) + 1

    def rows(self, number: int) -> Array:
        """The rows of one slice, in the order of the first axis."""
        rows = np.flatnonzero(self.slice == number)
        return rows[np.argsort(self.axes[0].level[rows], kind="stable")]

    def title(self, number: int) -> str:
        """What a slice holds fixed, as in `n3=0, n4=1`."""
        row = int(np.argmax(self.slice == number))
        fixed = ((each.name, each.levels[each.level[row]]) for each in self._others)
        return ", ".join(f"{name}={label_text(value)}" for name, value in fixed)

    def chosen(self, most: int, wanted: Sequence[int] = ()) -> list[int]:
        """At most so many slices: those of the `wanted` positions, and then the fullest."""
        first = [self.slice[self.positions == position] for position in wanted]
        fullest = np.argsort(-np.bincount(self.slice), kind="stable")[:most]
        return sorted(list(dict.fromkeys(np.concatenate([*first, fullest]).tolist()))[:most])


def require_axes(states: States, axes: str) -> None:
    """Refuse unknown variables now, and not after the model is solved."""
    Slices(states, np.arange(min(len(states), 10_000)), axes)


def _variables(states: States) -> tuple[Array, list[Variable]]:
    """A mask of the states that have the usual form, and the variables of those."""
    if states.vectors is not None:
        found = [np.unique(column, return_inverse=True) for column in states.vectors.T]
        named = zip(states.variables, found, strict=True)
        variables = [Variable(name, levels.tolist(), level) for name, (levels, level) in named]
        return np.ones(len(states), bool), variables
    forms = [len(state) if isinstance(state, tuple) else type(state) for state in states]
    usual = Counter(forms).most_common(1)[0][0]
    fits = np.array([form == usual for form in forms])
    rows = [entries_of(state) or (state,) for state in states.take(np.flatnonzero(fits))]
    names = states.variables
    width = len(rows[0])
    if len(names) != width:
        names = ("state",) if width == 1 else tuple(f"x{k}" for k in range(1, width + 1))
    columns = zip(*rows, strict=True)
    return fits, [_variable(*each) for each in zip(names, columns, strict=True)]


def _variable(name: str, entries: Sequence[Any]) -> Variable:
    """Numbers are ordered by size, and text as it comes."""
    levels = list(dict.fromkeys(entries))
    if all(isinstance(each, int) for each in levels):
        levels.sort()
    places = {each: place for place, each in enumerate(levels)}
    return Variable(name, levels, np.array([places[each] for each in entries]))


def _named(axes: str | Sequence[str], variables: Sequence[Variable]) -> list[int]:
    names = [name.strip() for name in axes.split(",")] if isinstance(axes, str) else list(axes)
    if len(names) > 2 or len(set(names)) < len(names):
        raise InputError(f"--axes takes one variable or two different ones, not {','.join(names)}")
    try:
        return [column_of(name, [each.name for each in variables]) for name in names]
    except InputError as error:
        raise InputError(f"--axes: {error}") from None


def _widest(variables: Sequence[Variable], most: int) -> list[int]:
    """The columns of up to `most` variables that take the most values, and always of one."""
    by_width = sorted(range(len(variables)), key=lambda column: -len(variables[column].levels))
    return sorted([by_width[0], *(k for k in by_width[1:most] if len(variables[k].levels) > 1)])
