"""The paper's eight claims, tested on the generic route's solution.

O(s) is the set of optimal L. A premise uses the tight set and a conclusion the loose one, so that
neither ties nor rounding raise a false alarm.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.states import label_text
from mdpvalidate.checks.tally import Cases
from mdpvalidate.offloading.adjacency import adjacency_graph
from mdpvalidate.offloading.lean import maps
from mdpvalidate.reference import Reference, Truth

_SPREAD = 12


@dataclass(frozen=True, eq=False)
class Tree:
    """The networkx adjacency graph as arrays: each state's parent, and its distance from the root.

    `edges` lists the states that have a parent. The root is its own.
    """

    edges: Array
    parent: Array
    depth: Array

    @classmethod
    def of(cls, reference: Reference) -> "Tree":
        graph = adjacency_graph(reference.mdp.states)
        position = {state: index for index, state in enumerate(graph)}
        parent = np.arange(len(position))
        for state, adjacent in graph.edges:
            parent[position[adjacent]] = position[state]
        distance = nx.single_source_shortest_path_length(graph, (0,) * reference.states.shape[1])
        depth = np.array([distance[state] for state in graph])
        return cls(np.flatnonzero(depth), parent, depth)


def claim_horizons(size: int, last: int) -> set[int]:
    """1 to 2N + 2, a geometric spread of later horizons, and the last."""
    early = min(2 * size + 2, last)
    return {*range(1, early + 1), *map(round, np.geomspace(early, last, _SPREAD).tolist()), last}


def lemma1(size: int) -> Cases:
    """For each n up to N, Algorithm I leaves Catalan(n) states as they are."""
    reduced, counts = np.zeros((1, 0), np.int8), []
    for width in range(1, size + 1):
        last = np.tile(np.arange(width + 1, dtype=np.int8), len(reduced))
        longer = np.column_stack([reduced.repeat(width + 1, axis=0), last])
        reduced = longer[maps.excess(longer, width) == 0]
        counts.append(len(reduced))
    catalan = [math.comb(2 * n, n) // (n + 1) for n in range(1, size + 1)]
    return Cases(
        np.array(counts) != catalan,
        None,
        lambda n: (catalan[n], counts[n], f"the number of reduced states at N = {n + 1}"),
    )


def proposition1(truth: Truth, tree: Tree) -> Iterator[Cases]:
    """J(s) = J(lean) + sum of (n_i - lean_i) * (C_o + (C_p - C_o) * (1 - p_a)^i)."""
    reference, states = truth.reference, truth.reference.states
    lean = maps.lean(states, truth.horizon)
    claimed = truth.values[reference.positions(lean)]
    surcharge = reference.penalty_cost - reference.offload_cost
    for deadline, dropped in enumerate((states - lean).T, 1):
        price = reference.offload_cost + surcharge * reference.absent**deadline
        claimed = claimed + reference.numbers(dropped) * price
    errors = np.abs(claimed - truth.values)
    yield Cases(
        ~(errors <= truth.margin(truth.values)),
        states.__getitem__,
        lambda s: (
            float(claimed[s]),
            float(truth.values[s]),
            f"the lean state is {_text(lean[s])}",
        ),
        errors,
    )


def lemma2(truth: Truth, tree: Tree) -> Iterator[Cases]:
    """F(s, L) is convex in L on n_1..sum(s)."""
    reference, cost = truth.reference, truth.choices
    state, action = reference.pair_state, reference.pair_action
    inner = np.flatnonzero(
        (action > reference.states[state, 0]) & (action < reference.tasks[state])
    )
    bulge = 2 * cost[inner] - cost[inner - 1] - cost[inner + 1]

    def explain(case: int) -> tuple[Any, Any, str]:
        pair = inner[case]
        chord = float(cost[pair - 1] + cost[pair + 1]) / 2
        note = f"F at L = {action[pair]} lies above the mean of F at its two neighbours"
        return chord, float(cost[pair]), note

    yield Cases(
        ~(bulge <= truth.margin(cost[inner])),
        lambda cases: reference.states[state[inner[cases]]],
        explain,
        bulge / 2,
    )


def lemma3(truth: Truth, tree: Tree) -> Iterator[Cases]:
    """Every minimiser of F(s, .) on n_1..sum(s) is in O(s)."""
    reference, state = truth.reference, truth.reference.pair_state
    within = reference.pair_action >= reference.states[state, 0]
    least = np.minimum.reduceat(np.where(within, truth.choices, np.inf), reference.start[:-1])
    pairs = np.flatnonzero(within & (truth.choices <= (least + truth.tie_margin(least))[state]))
    yield _are_optimal(
        truth, state[pairs], reference.pair_action[pairs], lambda _: "it minimises F from n_1 on"
    )


def theorem1(truth: Truth, tree: Tree) -> Iterator[Cases]:
    """On each edge, L in O(s_a) gives max(L - 1, 0) in O(s).

    And L >= 1 in O(s) gives L + 1 in O(s_a).
    """
    larger, smaller = tree.edges, tree.parent[tree.edges]
    yield _carries_over(truth, larger, smaller, lambda edge, action: np.maximum(action - 1, 0))
    yield _carries_over(truth, smaller, larger, lambda edge, action: action + 1, least=1)


def proposition2(truth: Truth, tree: Tree) -> Iterator[Cases]:
    """On each edge, J(s_a) - J(s) < C_o gives 0 in O(s_a); otherwise O(s_a) has some L >= 1."""
    reference, larger = truth.reference, tree.edges
    price, rise = reference.offload_cost, truth.values[larger] - truth.values[tree.parent[larger]]
    margin = truth.margin(truth.values[larger] + price)
    keeps = truth.loose[reference.start[larger]]
    offloading = truth.loose & (reference.pair_action > 0)
    offloads = np.logical_or.reduceat(offloading, reference.start[:-1])[larger]

    def explain(edge: int) -> tuple[Any, Any, str]:
        below = _text(reference.states[tree.parent[larger[edge]]])
        note = f"its value is {float(rise[edge]):.12g} above that of {below}"
        expected = "L = 0" if rise[edge] < price else "some L >= 1"
        return expected, truth.optimal_actions(larger[edge]), note

    holds = (keeps & (rise < price + margin)) | (offloads & (rise >= price - margin))
    yield Cases(~holds, lambda edges: reference.states[larger[edges]], explain)


def theorem2(truth: Truth, tree: Tree) -> Iterator[Cases]:
    """The distance from s to its nearest ancestor with 0 in O is in O(s)."""
    reference = truth.reference
    states = np.arange(len(reference.states))
    nearest = np.where(truth.tight[reference.start[:-1]], states, tree.parent)
    while not np.array_equal(further := nearest[nearest], nearest):
        nearest = further

    def why(state: int) -> str:
        return f"its nearest ancestor with 0 in O is {_text(reference.states[nearest[state]])}"

    yield _are_optimal(truth, states, tree.depth - tree.depth[nearest], why)


def reduction(truth: Truth, tree: Tree) -> Iterator[Cases]:
    """L in O(reduced) gives L_g + L in O(s) (Eq. 29)."""
    states = truth.reference.states
    excess = maps.excess(states, truth.horizon)
    reduced = truth.reference.positions(maps.without(states, excess))
    yield _carries_over(
        truth, reduced, np.arange(len(states)), lambda s, action: excess[s] + action
    )


def _carries_over(
    truth: Truth,
    sources: Array,
    targets: Array,
    rule: Callable[[Array, Array], Array],
    least: int = 0,
) -> Cases:
    """Each L from `least` on in O(sources[i]) gives `rule(i, L)` in O(targets[i])."""
    reference = truth.reference
    link, action = truth.optimal_pairs(sources)
    link, action = link[action >= least], action[action >= least]

    def why(case: int) -> str:
        return f"L = {action[case]} is optimal in {_text(reference.states[sources[link[case]]])}"

    return _are_optimal(truth, targets[link], rule(link, action), why)


def _are_optimal(truth: Truth, states: Array, actions: Array, why: Callable[[int], str]) -> Cases:
    reference = truth.reference
    pairs = reference.start[states] + actions
    return Cases(
        ~truth.loose[pairs],
        lambda cases: reference.states[states[cases]],
        lambda case: (f"L = {actions[case]}", truth.optimal_actions(states[case]), why(case)),
        truth.gaps[pairs],
    )


def _text(state: Array) -> str:
    return label_text(tuple(state.tolist()))


CLAIMS: dict[str, tuple[Callable[[Truth, Tree], Iterator[Cases]], str]] = {
    "proposition1": (proposition1, "states"),
    "lemma2": (lemma2, "triples of decisions"),
    "lemma3": (lemma3, "minimisers"),
    "theorem1": (theorem1, "optimal decisions along edges"),
    "proposition2": (proposition2, "edges"),
    "theorem2": (theorem2, "states"),
    "reduction": (reduction, "optimal decisions of reduced states"),
}
"""The claims that are tested at each horizon, and what one case of each is."""
