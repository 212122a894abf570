"""`policy increasing` and `policy decreasing`.

Testing neighbours pair by pair is not enough: the optimal sets {1}, {0, 1}, {0} pass each pair and
allow no increasing policy. So the graph is walked in topological order, and each state takes its
least optimal action that is not below those of its predecessors.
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
from mdpvalidate.structure.policies import Options, PolicyClaim, Selection
from mdpvalidate.structure.scope import Solved

_LONGEST_CHAIN = 6
"""A counterexample leaves out the middle of a longer chain of states."""


class MonotonePolicy(PolicyClaim):
    """With a `sign` of -1 the policy decreases, which is to increase in the opposite order."""

    unit = "neighbours"
    why_empty = "no state that decides has a neighbour in that variable"
    goes_across = True

    def __init__(self, name: str, variables: Sequence[str], sign: int) -> None:
        super().__init__(name, variables)
        self._sign = sign

    def test(self, solved: Solved) -> ClaimOutcome:
        order = solved.scope.action_order
        edges = solved.policy_grid.edges(self.variables)
        table = solved.choices.table
        if ambiguity := order.ambiguity(table, np.ones(len(table.state), bool), *edges):
            raise Untestable(ambiguity)
        return replace(super().test(solved), notes=order.notes())

    def _order(self, solved: Solved) -> Array:
        return np.array(solved.scope.action_order.ascending, int)[:: self._sign]

    def _ranks(self, solved: Solved, options: Options) -> Array:
        """The place of each option's action in the order along which the policy must not fall."""
        order = self._order(solved)
        ranks = np.zeros(len(solved.scope.mdp.actions), int)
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
        order = self._order(solved)
        chosen = least_increasing(lower, upper, options, ranks)
        least = options.least(ranks)

        def explain(edge: int) -> tuple[Any, Any, str]:
            # Walk back to a state that takes its own least action: it forces all the others.
            chain = [lower[edge]]
            while chosen[chain[-1]] > least[chain[-1]]:
                before = lower[upper == chain[-1]]
                chain.append(before[chosen[before].argmax()])
            side = "at least" if self._sign > 0 else "at most"
            scope = solved.scope
            needs = [
                f"state {scope.text(state)} must take {side} "
                f"{label_text(scope.mdp.actions[order[chosen[state]]])}"
                for state in chain[::-1]
            ]
            if len(needs) > _LONGEST_CHAIN:
                needs[2:-2] = ["..."]
            action = label_text(scope.mdp.actions[order[chosen[lower[edge]]]])
            optimal = solved.stage.optimal_actions(upper[edge])
            return f"{side} {action}", optimal, f"to be optimal, {', so '.join(needs)}"

        cases = CaseResults(chosen[lower] > options.greatest(ranks)[upper], upper, explain)
        states = np.flatnonzero(np.bincount(np.append(lower, upper)))
        yield Selection(cases, states, order[chosen[states]])
        # The greatest one is the least for reversed edges and negated ranks.
        greatest = -least_increasing(upper, lower, options, -ranks)
        yield Selection(cases, states, order[greatest[states]])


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
