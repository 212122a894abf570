"""States on a grid: a state's neighbour has the next existing value of one variable."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array, RowIndex
from mdpbuild.matrices.labels import entries_of, to_label
from mdpbuild.matrices.states import SCALAR, States
from mdpbuild.model import Box, column_of

_LARGEST_NUMBER = 2**61
_FIRST_CODE = 2**62
"""Entries that are not whole numbers get codes from here on, which no number can equal."""


class Coordinates:
    """Each state as a row of `numbers`, with one column for each of `variables`.

    `is_number` is false where an entry is text, for which `numbers` has a code. It is false all
    along a state of another form, such as "done" among pairs.
    """

    def __init__(self, states: States) -> None:
        self.states = states
        self.variables = states.variables
        if states.vectors is not None:
            self.numbers: Array = states.vectors.astype(np.int64)
            self.is_number: Array = np.ones(self.numbers.shape, bool)
            return
        rows = [entries_of(state) for state in states]
        if not self.variables:  # The most common form of a state decides how many there are.
            ((width, _),) = Counter(map(len, rows)).most_common(1)
            numbered = tuple(f"x{column + 1}" for column in range(width))
            self.variables = SCALAR if width == 1 else numbered
        width = len(self.variables)
        entries: list[Any] = []
        for row in rows:
            entries += row if len(row) == width else [None] * width
        whole = [isinstance(each, int) and abs(each) < _LARGEST_NUMBER for each in entries]
        codes: dict[Any, int] = {}
        numbers = [
            each if is_whole else _FIRST_CODE + codes.setdefault(each, len(codes))
            for each, is_whole in zip(entries, whole, strict=True)
        ]
        self.numbers = np.array(numbers, np.int64).reshape(-1, width)
        self.is_number = np.array(whole).reshape(-1, width)

    @property
    def numeric(self) -> list[str]:
        """The variables that are whole numbers in some state."""
        return [name for at, name in enumerate(self.variables) if self.is_number[:, at].any()]

    def could_be_a_state(self, label: Any) -> bool:
        """Whether a label has the form of the states, and differs from them only in its numbers."""
        entries = entries_of(label)
        if len(entries) != len(self.variables) or isinstance(label, tuple) not in self._forms:
            return False
        pairs = zip(entries, self._kinds, strict=False)
        return all(_kind_of(entry) in kinds for entry, kinds in pairs)

    @cached_property
    def _forms(self) -> set[bool]:
        """Whether states are tuples, single entries, or some of each."""
        return {isinstance(state, tuple) for state in self.states}

    @cached_property
    def _kinds(self) -> list[frozenset[Any]]:
        """The kinds of entry that each variable has."""
        rows = [row for row in map(entries_of, self.states) if len(row) == len(self.variables)]
        return [frozenset(map(_kind_of, column)) for column in zip(*rows, strict=True)]

    def within(self, box: Box) -> Array:
        """A mask of the states that no range of the box rules out."""
        inside = np.ones(len(self.states), bool)
        for column, low, high in box.columns(self.variables):
            values = self.numbers[:, column]
            inside &= ~self.is_number[:, column] | ((low <= values) & (values <= high))
        return inside


def _kind_of(entry: Any) -> Any:
    """All whole numbers are of one kind, as are all tuples. Each text is a kind of its own."""
    if isinstance(entry, int):
        return int
    return tuple if isinstance(entry, tuple) else entry


@dataclass(frozen=True, eq=False)
class Lines:
    """Lines of states that differ in one variable alone, one line after another.

    `states` are their positions, and `x` that variable's values, which rise along each line. The
    lines begin at the places `first`, and end before `end`.
    """

    states: Array
    x: Array
    first: Array

    @cached_property
    def end(self) -> Array:
        return np.append(self.first, len(self.states))[1:]

    @cached_property
    def line(self) -> Array:
        """The line of each place."""
        return np.repeat(np.arange(len(self.first)), self.end - self.first)

    def runs(self, length: int) -> Array:
        """The places from which so many states of one line follow each other."""
        places = np.arange(len(self.states))
        return np.flatnonzero(places + length <= self.end[self.line])

    @cached_property
    def edges(self) -> tuple[Array, Array]:
        """The states that have a neighbour, and those neighbours."""
        places = self.runs(2)
        return self.states[places], self.states[places + 1]


class Grid:
    """The states in the mask `among`, and their neighbours among each other."""

    def __init__(self, coordinates: Coordinates, among: Array) -> None:
        self.coordinates = coordinates
        self.among = among
        self._lines: dict[str, Lines] = {}

    def lines(self, variable: str) -> Lines:
        """The states in lines along one variable."""
        if variable not in self._lines:
            column = column_of(variable, self.coordinates.variables)
            states = np.flatnonzero(self.among & self.coordinates.is_number[:, column])
            rows = self.coordinates.numbers[states]
            x = rows[:, column]
            others = np.delete(rows, column, axis=1)
            # Sorted by the other variables first, a line begins wherever one of those changes.
            order = np.lexsort([x, *others.T[::-1]])
            begins = np.ones(len(states), bool)
            begins[1:] = np.diff(others[order], axis=0).any(axis=1)
            self._lines[variable] = Lines(states[order], x[order], np.flatnonzero(begins))
        return self._lines[variable]

    def edges(self, variables: Iterable[str]) -> tuple[Array, Array]:
        """The states that have a neighbour in any of the variables, and those neighbours."""
        lower = [np.zeros(0, int)]
        upper = [np.zeros(0, int)]
        for variable in variables:
            states, neighbours = self.lines(variable).edges
            lower.append(states)
            upper.append(neighbours)
        return np.concatenate(lower), np.concatenate(upper)

    def neighbours(self, variable: str) -> Array:
        """The neighbour of every state, or -1. The last entry is -1 too, for looking up -1."""
        lower, upper = self.lines(variable).edges
        found = np.full(len(self.among) + 1, -1)
        found[lower] = upper
        return found

    def moved(self, variables: Sequence[str], steps: Array) -> Array:
        """The state that lies so many steps along the `variables` from each, or -1.

        A step is the spacing of a variable's values.
        """
        found = np.full(len(self.among), -1)
        columns = [column_of(each, self.coordinates.variables) for each in variables]
        states = np.flatnonzero(self.among & self.coordinates.is_number[:, columns].all(axis=1))
        if len(states):
            rows = np.column_stack([_in_steps(each) for each in self.coordinates.numbers[states].T])
            targets = rows.copy()
            targets[:, columns] += steps
            places = RowIndex(rows).find(targets)
            found[states] = np.where(places < 0, -1, states[places])
        return found

    def graph(self) -> nx.DiGraph:
        """The states by their labels, with an edge from each to its neighbours."""
        labels = list(self.coordinates.states)
        graph = nx.DiGraph()
        graph.add_nodes_from(labels[each] for each in np.flatnonzero(self.among).tolist())
        for variable in self.coordinates.numeric:
            lower, upper = (each.tolist() for each in self.lines(variable).edges)
            pairs = zip(lower, upper, strict=True)
            graph.add_edges_from(((labels[a], labels[b]) for a, b in pairs), variable=variable)
        return graph


def _in_steps(values: Array) -> Array:
    """Small numbers, of which two differ by 1 just if their values are one step apart."""
    levels, level = np.unique(values, return_inverse=True)
    gaps = np.diff(levels)
    # The least gap is one step. Any wider one counts as two, so that no step leads across it.
    steps = np.where(gaps > gaps.min(initial=_FIRST_CODE), 2, 1)
    return np.append(0, np.cumsum(steps))[level]


def grid_graph(states: Iterable[Any]) -> nx.DiGraph:
    """A graph with an edge from each state to its neighbours.

    A neighbour has the next existing value of one variable, and the same values of the others.

    Parameters
    ----------
    states
        Whole numbers or tuples, such as `mdp.states`. An entry that is text has no next value.

    Returns
    -------
    networkx.DiGraph
        Its nodes are the states. Each edge has the `variable` that changes along it.

    Raises
    ------
    InputError
        If these are not states.

    Examples
    --------
    >>> import mdpvalidate
    >>> sorted(mdpvalidate.grid_graph([(0, 0), (0, 5), (1, 0)]).edges)
    [((0, 0), (0, 5)), ((0, 0), (1, 0))]
    """
    if isinstance(states, str) or not isinstance(states, Iterable):
        raise InputError(f"grid_graph needs states, such as mdp.states, not {states!r:.60}")
    if not isinstance(states, States):
        states = States.from_labels(list(dict.fromkeys(map(to_label, states))))
    if not len(states):
        return nx.DiGraph()
    return Grid(Coordinates(states), np.ones(len(states), bool)).graph()
