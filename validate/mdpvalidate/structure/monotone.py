"""`policy increasing` and `policy decreasing`.

Testing neighbours pair by pair is not enough: the optimal sets {1}, {0, 1}, {0} pass each pair and
allow no increasing policy. So the graph is walked in topological order, and each state takes its
least optimal action that is not below those of its predecessors. Tuples have only a partial
order, and `entrywise` searches among those.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpvalidate.results import CaseResults
from mdpvalidate.structure.claim import ClaimOutcome, Untestable
from mdpvalidate.structure.entries import entrywise_order
from mdpvalidate.structure.entrywise import EntrywiseSearch, members
from mdpvalidate.structure.policies import Options, PolicyClaim, Selection
from mdpvalidate.structure.scope import Solved

_LONGEST_CHAIN = 6
"""A counterexample leaves out the middle of a longer chain of states."""


class MonotonePolicy(PolicyClaim):
    """Some optimal policy is increasing, or decreasing.

    To decrease is to increase in the opposite order of the actions, for which `sign` is -1.
    """

    unit = "neighbours"
    why_empty = "no state with a choice of actions has a neighbour in that variable"
    goes_across = True

    def __init__(self, name: str, variables: Sequence[str], is_increasing: bool) -> None:
        super().__init__(name, variables)
        self.sign = 1 if is_increasing else -1

    def test(self, solved: Solved) -> ClaimOutcome:
        if entry := self.entry_in(solved.scope):
            entry.require_order()
            return replace(super().test(solved), notes=entry.notes())
        if entrywise := entrywise_order(solved.scope, self.name):
            of_tuples = _MonotoneTuples(self.name, self.variables, self.sign, entrywise.ranks)
            return replace(of_tuples.test(solved), notes=entrywise.notes)
        order = solved.scope.action_order
        edges = solved.policy_grid.edges(self.variables)
        table = solved.choices.table
        if ambiguity := order.ambiguity(table, np.ones(len(table.state), bool), *edges):
            raise Untestable(ambiguity)
        return replace(super().test(solved), notes=order.notes())

    def _order(self, solved: Solved, options: Options) -> Array:
        if self.entry is not None:
            return np.arange(len(options.labels))[:: self.sign]
        return np.array(solved.scope.action_order.ascending, int)[:: self.sign]

    def _ranks(self, solved: Solved, options: Options) -> Array:
        """The place of each option's action in the order along which the policy must not fall."""
        order = self._order(solved, options)
        ranks = np.zeros(len(options.labels), int)
        ranks[order] = np.arange(len(order))
        return ranks[options.action]

    def holds_for_all(self, solved: Solved, options: Options) -> bool:
        lower, upper = solved.policy_grid.edges(self.variables)
        ranks = self._ranks(solved, options)
        return bool((options.greatest(ranks)[lower] <= options.least(ranks)[upper]).all())

    def selections(self, solved: Solved, options: Options) -> Iterator[Selection]:
        """The least increasing policy, and then the greatest."""
        lower, upper = solved.policy_grid.edges(self.variables)
        ranks = self._ranks(solved, options)
        order = self._order(solved, options)
        chosen = least_increasing(lower, upper, options, ranks)
        least = options.least(ranks)

        def explain(edge: int) -> tuple[Any, Any, str]:
            # Walk back to a state that takes its own least action: it forces all the others.
            chain = [lower[edge]]
            while chosen[chain[-1]] > least[chain[-1]]:
                before = lower[upper == chain[-1]]
                chain.append(before[chosen[before].argmax()])
            side = "at least" if self.sign > 0 else "at most"
            place = "" if self.entry is None else f" in entry {self.entry}"
            scope = solved.scope
            needs = [
                f"state {scope.text(state)} must take {side} "
                f"{label_text(options.labels[order[chosen[state]]])}{place}"
                for state in chain[::-1]
            ]
            if len(needs) > _LONGEST_CHAIN:
                needs[2:-2] = ["..."]
            action = label_text(options.labels[order[chosen[lower[edge]]]])
            optimal = solved.stage.optimal_actions(upper[edge])
            return f"{side} {action}{place}", optimal, f"to be optimal, {', so '.join(needs)}"

        cases = CaseResults(chosen[lower] > options.greatest(ranks)[upper], upper, explain)
        states = np.flatnonzero(np.bincount(np.append(lower, upper)))
        yield Selection(cases, states, order[chosen[states]])
        # The greatest one is the least for reversed edges and negated ranks.
        greatest = -least_increasing(upper, lower, options, -ranks)
        yield Selection(cases, states, order[greatest[states]])


class _MonotoneTuples(PolicyClaim):
    """No entry falls or, with a `sign` of -1, rises. Each action has a row of `ranks`."""

    def __init__(self, name: str, variables: Sequence[str], sign: int, ranks: Array) -> None:
        super().__init__(name, variables)
        self._side = "at least" if sign > 0 else "at most"
        self._ranks = sign * ranks

    def holds_for_all(self, solved: Solved, options: Options) -> bool:
        lower, upper = solved.policy_grid.edges(self.variables)
        ranks = self._ranks[options.action]
        return bool((options.greatest(ranks)[lower] <= options.least(ranks)[upper]).all())

    def selections(self, solved: Solved, options: Options) -> Iterator[Selection]:
        """A low increasing policy, and then a high one."""
        for is_highest in (False, True):
            yield self._selection(solved, options, is_highest)

    def _selection(self, solved: Solved, options: Options, is_highest: bool) -> Selection:
        lower, upper = solved.policy_grid.edges(self.variables)
        actions = options.action[options.start[:-1]]
        failed = (self._ranks[actions[lower]] > self._ranks[actions[upper]]).any(axis=1)
        # Only the edges at a state with a choice need the search.
        is_open = (options.counts[lower] > 1) | (options.counts[upper] > 1)
        failed[is_open] = False
        edges = np.flatnonzero(is_open)
        search = EntrywiseSearch(lower[edges], upper[edges], options, self._ranks)
        failed[edges[search.failed_edges()]] = True
        conflict = None if failed.any() else search.choose(is_highest)
        if conflict is not None:
            failed[edges[conflict]] = True
        for state, candidates in search.candidates.items():
            actions[state] = next(members(candidates))

        def explain(edge: int) -> tuple[Any, Any, str]:
            before = lower[edge]
            optimal = solved.stage.optimal_actions(upper[edge])
            if conflict is not None:
                note = (
                    "however the ties here and nearby are broken, two neighbours are out of order"
                )
                return f"{self._side} the action of {solved.scope.text(before)}", optimal, note
            kept = members(search.candidates[before]) if is_open[edge] else [actions[before]]
            texts = " or ".join(label_text(options.labels[action]) for action in kept)
            note = f"state {solved.scope.text(before)} must take {texts}"
            if options.counts[before] > 1:
                note += ", given the states before it"
            return f"{self._side} {texts} in each entry", optimal, note

        states = np.flatnonzero(np.bincount(np.append(lower, upper)))
        return Selection(CaseResults(failed, upper, explain), states, actions[states])


def least_increasing(lower: Array, upper: Array, options: Options, ranks: Array) -> Array:
    """The least rank that each state can take, if none may fall along an edge.

    A state that has none high enough takes its least. Only states with a choice need the walk.
    """
    chosen = options.least(ranks)
    has_choice = options.counts > 1
    into = has_choice[upper]
    # A predecessor without a choice has its final rank already, so it needs no place in the graph.
    floor = chosen.copy()
    np.maximum.at(floor, upper[into], chosen[lower[into]])
    between = into & has_choice[lower]
    graph = nx.DiGraph(zip(lower[between].tolist(), upper[between].tolist(), strict=True))
    graph.add_nodes_from(upper[into].tolist())
    for state in nx.topological_sort(graph):
        needed = max([floor[state], *(chosen[before] for before in graph.predecessors(state))])
        own = ranks[options.start[state] : options.start[state + 1]].tolist()
        chosen[state] = min((rank for rank in own if rank >= needed), default=min(own))
    return chosen
