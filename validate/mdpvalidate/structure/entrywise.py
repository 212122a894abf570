"""The search for an increasing policy, where actions are ordered entry by entry.

That order is partial, so a state may have no least optimal action. Each state keeps a set of
candidates, and loses those that no candidate of a neighbour allows. Along one variable, any choice
from what is left can be completed. With several variables, a choice may have to be taken back.

A set of actions is an integer, with a bit for each action.
"""

from collections.abc import Iterable, Iterator
from functools import cache

import networkx as nx
import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpvalidate.structure.claim import Untestable
from mdpvalidate.structure.policies import Options

MOST_DEAD_ENDS = 20_000


def members(actions: int) -> Iterator[int]:
    while actions:
        lowest = actions & -actions
        yield lowest.bit_length() - 1
        actions ^= lowest


class _Order:
    """`above(actions)` is the set of actions that are at least one of those in the set."""

    def __init__(self, ranks: Array) -> None:
        self._ranks = ranks
        self.above = cache(self._above)

    def _above(self, actions: int) -> int:
        is_above = np.zeros(len(self._ranks), bool)
        for action in members(actions):
            if not is_above[action]:
                is_above |= (self._ranks >= self._ranks[action]).all(axis=1)
        return int.from_bytes(np.packbits(is_above, bitorder="little").tobytes(), "little")


class EntrywiseSearch:
    """A search among `options` for a policy whose `ranks` do not fall from `lower` to `upper`."""

    def __init__(self, lower: Array, upper: Array, options: Options, ranks: Array) -> None:
        self._rising = _Order(ranks)
        self._falling = _Order(-ranks)
        self._heights = ranks.sum(axis=1).tolist()
        self._graph = nx.DiGraph()
        for edge, ends in enumerate(zip(lower.tolist(), upper.tolist(), strict=True)):
            self._graph.add_edge(*ends, edge=edge)
        self.candidates: dict[int, int] = {}
        for state in self._graph:
            own = options.action[options.start[state] : options.start[state + 1]]
            self.candidates[state] = sum(1 << action for action in own.tolist())
        self._trail: list[tuple[int, int]] = []
        """Each state that has lost candidates, with those it had before."""
        self._dead_ends = 0
        self._last_conflict = -1

    def failed_edges(self) -> list[int]:
        """The edges that no policy can pass, given the states before them.

        Each state keeps the candidates that all its predecessors allow. After a failure it keeps
        its own, so that one fault is not counted again in each later state.
        """
        failed = []
        for state in nx.topological_sort(self._graph):
            for before, attributes in self._graph.pred[state].items():
                allowed = self.candidates[state] & self._rising.above(self.candidates[before])
                if allowed:
                    self.candidates[state] = allowed
                else:
                    failed.append(attributes["edge"])
        return failed

    def choose(self, is_highest: bool) -> int | None:
        """Leave one candidate to each state, or else give an edge at which all choices fail."""
        if not self._propagate(self._graph):
            return self._last_conflict
        undecided = [state for state, actions in self.candidates.items() if actions.bit_count() > 1]
        # A choice in one group of tied neighbours has no effect on another group.
        for group in nx.weakly_connected_components(self._graph.subgraph(undecided)):
            if not self._choose_in(sorted(group), is_highest):
                return self._last_conflict
        return None

    def _choose_in(self, states: list[int], is_highest: bool) -> bool:
        """Depth-first search. The stack has each state's untried actions, and the trail's end."""
        stack = [(self._in_turn(states[0], is_highest), len(self._trail))]
        while stack:
            untried, trail_length = stack[-1]
            while len(self._trail) > trail_length:
                state, actions = self._trail.pop()
                self.candidates[state] = actions
            action = next(untried, None)
            if action is None:
                stack.pop()
                continue
            state = states[len(stack) - 1]
            self._narrow(state, 1 << action)
            if not self._propagate([state]):
                self._count_dead_end()
            elif len(stack) == len(states):
                return True
            else:
                stack.append((self._in_turn(states[len(stack)], is_highest), len(self._trail)))
        return False

    def _in_turn(self, state: int, is_highest: bool) -> Iterator[int]:
        actions = members(self.candidates[state])
        return iter(sorted(actions, key=self._heights.__getitem__, reverse=is_highest))

    def _count_dead_end(self) -> None:
        self._dead_ends += 1
        if self._dead_ends > MOST_DEAD_ENDS:
            raise Untestable(
                "so many actions tie that not all policies could be tried. Claim it of one "
                "variable, or of one entry"
            )

    def _narrow(self, state: int, actions: int) -> None:
        self._trail.append((state, self.candidates[state]))
        self.candidates[state] = actions

    def _propagate(self, changed: Iterable[int]) -> bool:
        """Drop the candidates that a neighbour rules out. It is false if a state loses all."""
        pending = list(changed)
        sides = ((self._graph.succ, self._rising), (self._graph.pred, self._falling))
        while pending:
            state = pending.pop()
            for neighbours, order in sides:
                allowed = order.above(self.candidates[state])
                for neighbour, attributes in neighbours[state].items():
                    kept = self.candidates[neighbour] & allowed
                    if not kept:
                        self._last_conflict = attributes["edge"]
                        return False
                    if kept != self.candidates[neighbour]:
                        self._narrow(neighbour, kept)
                        pending.append(neighbour)
        return True
