"""The order of a model's actions, on which claims of monotonicity rest."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise

import networkx as nx
import numpy as np
from scipy import sparse

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import is_number, label_text
from mdpbuild.mdp import MDP
from mdpbuild.mdp.pair_table import PairTable, pair_table

_SHOWN_ACTIONS = 12


class ActionOrder:
    """A partial order on some `actions`, which are positions in `mdp.actions`.

    Numbers are ordered by size, and other actions as the states list them. Two actions that no
    chain of such lists connects, or that the lists put in both orders, cannot be compared.
    """

    def __init__(self, mdp: MDP, actions: Sequence[int]) -> None:
        self._mdp = mdp
        self._numbers = [each for each in actions if is_number(mdp.actions[each])]
        self._is_by_size = len(self._numbers) == len(actions)
        self.graph = nx.DiGraph()
        """It has an edge from an action to each that comes right after it."""
        self.graph.add_nodes_from(actions)
        if not self._is_by_size:
            listed = nx.DiGraph(_listed_pairs(mdp).tolist())
            self.graph.add_edges_from(listed.subgraph(actions).edges)
        # Numbers keep their own order, unless a state lists them among other actions.
        if not any(nx.edge_boundary(self.graph.to_undirected(as_view=True), self._numbers)):
            self.graph.remove_edges_from(list(self.graph.edges(self._numbers)))
            self.graph.add_edges_from(pairwise(self._numbers))

    @cached_property
    def ascending(self) -> list[int]:
        """All the actions, with the lesser first of any two that can be compared."""
        if self._is_by_size:
            return self._numbers
        # Actions that are listed in both orders form a cycle, which no sort could take.
        merged = nx.condensation(self.graph)
        groups = (merged.nodes[node]["members"] for node in nx.topological_sort(merged))
        return [action for group in groups for action in sorted(group)]

    @cached_property
    def is_total(self) -> bool:
        """Whether any two actions can be compared."""
        is_chain = all(self.graph.has_edge(*step) for step in pairwise(self.ascending))
        return is_chain and nx.is_directed_acyclic_graph(self.graph)

    def ambiguity(self, table: PairTable, among: Array, lower: Array, upper: Array) -> str | None:
        """Why the actions of each `lower` state cannot be compared with its `upper` state's.

        Only the pairs in the mask `among` take part. It is None if they all can be compared.
        """
        if self.is_total:
            return None
        has_action = sparse.csr_array(
            (np.ones(among.sum()), (table.state[among], table.action[among])),
            shape=(len(table.counts), len(self._mdp.actions)),
        )
        # An entry is nonzero if some state has the one action and its neighbour the other.
        meetings = has_action[lower].T @ has_action[upper]
        for one, other in np.column_stack(meetings.nonzero()).tolist():
            is_less = nx.has_path(self.graph, one, other)
            # A path in neither direction leaves them unordered, and so does one in both.
            if one != other and is_less == nx.has_path(self.graph, other, one):
                return (
                    f"the order of the actions {self._names([one, other], ' and ')} is ambiguous. "
                    "Make them numbers, or let the states list them in one order"
                )
        return None

    def notes(self) -> list[str]:
        """Says what the order is, unless that is plain."""
        if self._is_by_size:
            return []
        chains = []
        for component in nx.weakly_connected_components(self.graph):
            chain = [action for action in self.ascending if action in component]
            if len(chain) > 1 and all(self.graph.has_edge(*step) for step in pairwise(chain)):
                more = " < ..." if len(chain) > _SHOWN_ACTIONS else ""
                chains.append(self._names(chain[:_SHOWN_ACTIONS], " < ") + more)
        order = f": {'; '.join(chains[:_SHOWN_ACTIONS])}" if chains else ""
        return [f"Actions are ordered as the states list them{order}."]

    def _names(self, actions: Iterable[int], separator: str) -> str:
        return separator.join(label_text(self._mdp.actions[each]) for each in actions)


def _listed_pairs(mdp: MDP) -> Array:
    """A row for each two actions of which some state lists the second right after the first."""
    if mdp.listed_order is not None:
        return mdp.listed_order
    table = pair_table(mdp)
    keys = table.action[:-1].astype(np.int64) * len(mdp.actions) + table.action[1:]
    distinct = np.unique(keys[np.diff(table.state) == 0])
    return np.column_stack(np.divmod(distinct, len(mdp.actions)))
