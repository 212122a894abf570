"""What the paper's claims are stated on: the adjacency tree, and each state's optimal set."""

from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from mdpbuild.matrices.arrays import Array, spans
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.solvers.choices import LOOSE
from mdpbuild.solvers.stage import Stage
from mdpvalidate.offloading.adjacency import adjacency_graph
from mdpvalidate.offloading.lean import maps
from mdpvalidate.reference.built import Reference


class Tree:
    """A model on counts of tasks, with its networkx adjacency graph as arrays.

    `edges` lists the states that have a `parent`. A state without one is its own, at `depth` 0.
    `action` has the L of each pair. With a mask, the graph is that of the states `among` it.
    """

    def __init__(self, reference: Reference, among: Array | None = None) -> None:
        self.reference = reference
        self.table = pair_table(reference.mdp)
        self.states = np.asarray(reference.states.vectors, np.int64)
        self.tasks = self.states.sum(axis=1)
        # An end state's `stay` comes after all numbers.
        labels = np.array([a if isinstance(a, int) else 2**40 for a in reference.mdp.actions])
        self.action = labels[self.table.action]
        self._labels = labels
        self._lean: dict[float, tuple[Array, Array]] = {}
        self._reduced: dict[float, tuple[Array, Array]] = {}
        nodes = reference.every if among is None else np.flatnonzero(among)
        graph = adjacency_graph(reference.states.take(nodes))
        position = dict(zip(graph, nodes.tolist(), strict=True))
        self.parent = np.arange(len(self.states))
        for state, adjacent in graph.edges:
            self.parent[position[adjacent]] = position[state]
        self.depth = np.zeros(len(self.states), int)
        for depth, states in enumerate(nx.topological_generations(graph)):
            self.depth[[position[state] for state in states]] = depth
        self.edges = np.flatnonzero(self.depth)

    def pairs(self, states: Array, actions: Array) -> Array:
        """The pair of each state and L, or -1 if the state cannot offload so many."""
        known = np.searchsorted(self._labels, actions)
        is_known = self._labels.take(known, mode="clip") == actions
        return self.table.find(states, np.where(is_known, known, -1))

    @cached_property
    def saves_the_due(self) -> Array:
        """A mask of the pairs with L of at least n_1."""
        return self.action >= self.states[self.table.state, 0]

    @cached_property
    def inner_pairs(self) -> Array:
        """The pairs with L strictly between n_1 and sum(s)."""
        state = self.table.state
        return np.flatnonzero(
            (self.action > self.states[state, 0]) & (self.action < self.tasks[state])
        )

    def text(self, state: int) -> str:
        return label_text(self.reference.states[state])

    def lean(self, horizon: float) -> tuple[Array, Array]:
        """The position of each state's lean state, and the tasks that it drops."""
        width = min(horizon, self.states.shape[1])
        if width not in self._lean:
            lean = maps.lean(self.states, width)
            self._lean = {width: (self._positions(lean), self.states - lean)}
        return self._lean[width]

    def reduced(self, horizon: float) -> tuple[Array, Array]:
        """The position of each state's reduced state, and L_g."""
        width = min(horizon, self.states.shape[1])
        if width not in self._reduced:
            excess = maps.excess(self.states, width)
            self._reduced = {width: (self._positions(maps.without(self.states, excess)), excess)}
        return self._reduced[width]

    def _positions(self, states: Array) -> Array:
        found = self.reference.states.find(states)
        assert (found >= 0).all(), "a claim needs a state that was not built"
        return found


class OptimalSets:
    """O(s) at one stage: the `tight` mask of its pairs, and the `loose` one within rounding."""

    def __init__(self, stage: Stage, tree: Tree) -> None:
        self.stage = stage
        self.tree = tree
        self.choices = stage.choices()
        self.tight = self.choices.optimal
        self.exact = self.choices.exact
        self.loose = self.choices.within(LOOSE, tree.reference.cost_unit)

    def margin(self, scale: Array, tolerance: float = LOOSE) -> Array:
        """The tolerance for numbers of this `scale`. Fractions need none."""
        return (0 if self.exact else tolerance) * (np.abs(scale) + self._floor)

    @cached_property
    def _floor(self) -> Any:
        """A relative value near 0 is a difference of terms of about the average's size."""
        return 0 if self.stage.has_total.all() else abs(self.stage.average(0) or 0)

    def number(self, value: Any) -> Any:
        return value if self.exact else float(value)

    def optimal_pairs(self, states: Array) -> tuple[Array, Array]:
        """Every L in O(s) for each of `states`, and for which of them it is."""
        optimal, bounds = self._listed
        counts = np.diff(bounds)[states]
        actions = self.tree.action[optimal[spans(bounds[states], counts)]]
        return np.repeat(np.arange(len(states)), counts), actions

    @cached_property
    def _listed(self) -> tuple[Array, Array]:
        optimal = np.flatnonzero(self.tight)
        return optimal, np.searchsorted(optimal, self.tree.table.start)
