"""The decision of a built MDP: listed pair by pair, or a repeated step."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mdpbuild._support.numerals import Number
from mdpbuild.matrices.arrays import Array, level_slices, offsets, spans
from mdpbuild.matrices.factors import Factor, Weights, make_matrix, weighted_sum
from mdpbuild.matrices.minimising import Minimiser, pair_minimiser
from mdpbuild.matrices.segments import Segments


@dataclass(frozen=True, eq=False)
class Pairs:
    """State-action pairs, ordered by state and then by action.

    The pairs of state `s` are `start[s]:start[s + 1]`. `action` indexes the MDP's actions, and
    `factor` has one row for each pair.
    """

    start: Array
    action: Array
    factor: Factor

    # Unlike a repeated step, this decision always takes effect.
    probability = 1
    complement = 0

    @property
    def counts(self) -> Array:
        """The number of actions of each state."""
        return np.diff(self.start)

    @property
    def state(self) -> Array:
        """The state of each pair."""
        return np.repeat(np.arange(len(self.start) - 1), self.counts)

    @property
    def transitions(self) -> int:
        return self.factor.matrix.nnz

    def pairs(self, states: Array | None = None, certain: bool = False) -> "Pairs":
        if states is None:
            return self
        counts = self.start[states + 1] - self.start[states]
        rows = spans(self.start[states], counts)
        return Pairs(offsets(counts), self.action[rows], self.factor.take(rows))

    def successor_count(self, after: Array) -> int:
        """At most how many flat entries there are, given those of each post-decision state."""
        return int(np.bincount(self.factor.matrix.indices, minlength=len(after)) @ after)

    def minimiser(self, weights: Weights) -> Minimiser:
        return pair_minimiser(self.factor.matrix, self.factor.cost(weights), Segments(self.start))


@dataclass(frozen=True, eq=False)
class Steps:
    """A repeated step, as a forest over the post-decision states, which are ordered by depth.

    State `s` is node `entry[s]`, in ascending order. One step from node `i` leads to `parent[i]`
    and adds `counters[name][i]`. The whole decision takes effect with `probability`.
    """

    entry: Array
    parent: Array
    depth: Array
    counters: Mapping[str, Array]
    probability: Number
    complement: Number
    """`1 - probability`, rounded once."""

    @property
    def counts(self) -> Array:
        return self.depth[self.entry] + 1

    @property
    def transitions(self) -> int:
        return len(self.parent) + len(self.entry)

    @property
    def _dtype(self) -> type:
        return float if isinstance(self.probability, float) else object

    def of_states(self, by_node: Array) -> Array:
        """`by_node[entry]`, with no copy if every node is a state."""
        return by_node if len(self.entry) == len(self.parent) else by_node[self.entry]

    def pairs(self, states: Array | None = None, certain: bool = False) -> Pairs:
        """The pairs of some or all states. With `certain`, given that the decision takes effect."""
        entry = self.entry if states is None else self.entry[states]
        counts = self.depth[entry] + 1
        start = offsets(counts)
        target = np.empty(start[-1], np.intp)
        totals = {name: np.zeros(start[-1], self._dtype) for name in self.counters}
        # Action k takes k steps. All states climb towards their roots together, a step at a time.
        rows = start[:-1]
        nodes = entry
        while len(rows):
            target[rows] = nodes
            deeper = self.depth[nodes] > 0
            rows = rows[deeper]
            nodes = nodes[deeper]
            for name, total in totals.items():
                total[rows + 1] = total[rows] + self.counters[name][nodes]
            rows = rows + 1
            nodes = self.parent[nodes]

        chances: list[Number] = [1]
        if not certain and self.complement:
            # Each pair gets a second outcome, in which no step is taken.
            chances = [self.probability, self.complement]
            target = np.column_stack([target, np.repeat(entry, counts)]).ravel()
            totals = {name: self.probability * total for name, total in totals.items()}
        data: Array = np.tile(np.array(chances, self._dtype), start[-1])
        indptr = np.arange(start[-1] + 1) * len(chances)
        factor = Factor(make_matrix(data, target, indptr, len(self.parent)), totals)
        return Pairs(start, spans(np.zeros_like(counts), counts), factor)

    def successor_count(self, after: Array) -> int:
        """At most how many flat entries there are, given those of each post-decision state."""
        along_path = after.copy()
        for level in level_slices(self.depth):
            along_path[level] += along_path[self.parent[level]]
        return int((along_path + self.depth * after)[self.entry].sum())

    def minimiser(self, weights: Weights) -> Minimiser:
        """With W the value after the decision, U(s) = min(W(s), cost + U(parent)), level by level.

        This is an identity for any repeated step: it assumes nothing about the shape of W.
        """
        cost = weighted_sum(self.counters, weights, len(self.parent), self._dtype)
        levels = [(level, self.parent[level], cost[level]) for level in level_slices(self.depth)]

        def minimise(after: Array) -> Array:
            best = after.copy()
            for level, parents, step_cost in levels:
                stepped = best.take(parents, mode="clip")
                stepped += step_cost
                np.minimum(after[level], stepped, out=best[level])
            best *= self.probability
            best += self.complement * after
            return self.of_states(best)

        return minimise
