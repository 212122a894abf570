"""The paper's eight claims, tested on the generic route's solution.

O(s) is the set of optimal L. A premise uses the tight set and a conclusion the loose one, so that
neither ties nor rounding raise a false alarm.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.choices import TIGHT
from mdpbuild.solvers.stage import Stage
from mdpvalidate.offloading.lean import maps
from mdpvalidate.offloading.lean.slot import refusal
from mdpvalidate.offloading.tree import OptimalSets, Tree
from mdpvalidate.reference.built import Reference, every_horizon
from mdpvalidate.results import CaseResults
from mdpvalidate.run.subject import Claims

_SPREAD = 12  # How many later horizons are tested.


def claim_horizons(size: int, last: int) -> set[int]:
    """1 to 2N + 2, a geometric spread of later horizons, and the last."""
    early = min(2 * size + 2, last)
    return {*range(1, early + 1), *map(round, np.geomspace(early, last, _SPREAD).tolist()), last}


def lemma1(size: int) -> CaseResults:
    """For each n up to N, Algorithm I leaves Catalan(n) states as they are."""
    reduced = np.zeros((1, 0), np.int8)
    counts = []
    # A reduced state's first entries are a reduced state too, so each size extends the one before.
    for width in range(1, size + 1):
        last = np.tile(np.arange(width + 1, dtype=np.int8), len(reduced))
        longer = np.column_stack([reduced.repeat(width + 1, axis=0), last])
        reduced = longer[maps.excess(longer, width) == 0]
        counts.append(len(reduced))
    catalan = [math.comb(2 * n, n) // (n + 1) for n in range(1, size + 1)]
    return CaseResults(
        np.array(counts) != catalan,
        None,
        lambda n: (catalan[n], counts[n], f"the number of reduced states at N = {n + 1}"),
    )


def proposition1(sets: OptimalSets, tree: Tree) -> Iterator[CaseResults]:
    """J(s) = J(lean) + sum of (n_i - lean_i) * (C_o + (C_p - C_o) * (1 - p_a)^i)."""
    numbers = tree.reference.parameters.exact
    values = sets.stage.answers
    lean, dropped = tree.lean(sets.stage.horizon)
    surcharge = numbers.penalty_cost - numbers.offload_cost
    absent = 1 - numbers.agent_probability
    deadlines = range(1, dropped.shape[1] + 1)
    prices = [sets.number(numbers.offload_cost + surcharge * absent**i) for i in deadlines]
    claimed = values[lean] + dropped.astype(values.dtype) @ np.array(prices, values.dtype)
    errors = np.abs(claimed - values)
    yield CaseResults(
        ~(errors <= sets.margin(values)),
        np.arange(len(values)),
        lambda s: (float(claimed[s]), float(values[s]), f"the lean state is {tree.text(lean[s])}"),
        errors,
    )


def lemma2(sets: OptimalSets, tree: Tree) -> Iterator[CaseResults]:
    """F(s, L) is convex in L on n_1..sum(s)."""
    cost = sets.choices.costs
    inner = tree.inner_pairs
    middle = cost[inner]
    bulge = 2 * middle - cost[inner - 1] - cost[inner + 1]

    def explain(case: int) -> tuple[Any, Any, str]:
        pair = inner[case]
        chord = float(cost[pair - 1] + cost[pair + 1]) / 2
        note = f"F at L = {tree.action[pair]} lies above the mean of F at its two neighbours"
        return chord, float(cost[pair]), note

    yield CaseResults(~(bulge <= sets.margin(middle)), tree.table.state[inner], explain, bulge / 2)


def lemma3(sets: OptimalSets, tree: Tree) -> Iterator[CaseResults]:
    """Every minimiser of F(s, .) on n_1..sum(s) is in O(s)."""
    table = tree.table
    cost = np.where(tree.saves_the_due, sets.choices.costs, np.inf)
    least = np.minimum.reduceat(cost, table.first)
    pairs = np.flatnonzero(cost <= np.repeat(least + sets.margin(least, TIGHT), table.counts))
    yield _are_optimal(
        sets, table.state[pairs], tree.action[pairs], lambda _: "it minimises F from n_1 on"
    )


def theorem1(sets: OptimalSets, tree: Tree) -> Iterator[CaseResults]:
    """On each edge, L in O(s_a) gives max(L - 1, 0) in O(s).

    Conversely, L >= 1 in O(s) gives L + 1 in O(s_a).
    """
    larger = tree.edges
    smaller = tree.parent[tree.edges]
    yield _carries_over(sets, larger, smaller, lambda edge, action: np.maximum(action - 1, 0))
    yield _carries_over(sets, smaller, larger, lambda edge, action: action + 1, least=1)


def proposition2(sets: OptimalSets, tree: Tree) -> Iterator[CaseResults]:
    """On each edge, J(s_a) - J(s) < C_o gives 0 in O(s_a); otherwise O(s_a) has some L >= 1."""
    values = sets.stage.answers
    larger = tree.edges
    first = tree.table.first
    price = sets.number(tree.reference.parameters.exact.offload_cost)
    rise = values[larger] - values[tree.parent[larger]]
    margin = sets.margin(values[larger] + price)
    keeps = sets.loose[first[larger]]
    offloads = np.logical_or.reduceat(sets.loose & (tree.action > 0), first)[larger]

    def explain(edge: int) -> tuple[Any, Any, str]:
        below = tree.text(tree.parent[larger[edge]])
        note = f"its value is {float(rise[edge]):.12g} above that of {below}"
        expected = "L = 0" if rise[edge] < price else "some L >= 1"
        return expected, sets.stage.optimal_actions(larger[edge]), note

    holds = (keeps & (rise < price + margin)) | (offloads & (rise >= price - margin))
    yield CaseResults(~holds, larger, explain)


def theorem2(sets: OptimalSets, tree: Tree) -> Iterator[CaseResults]:
    """The distance from s to its nearest ancestor with 0 in O is in O(s)."""
    states = np.arange(len(tree.states))
    first = tree.table.first
    keeps = sets.tight[first] & (tree.action[first] == 0)
    nearest = np.where(keeps, states, tree.parent)
    # Each pass doubles the distance covered, until each state points at one that keeps or a root.
    further = nearest[nearest]
    while not np.array_equal(further, nearest):
        nearest = further
        further = nearest[nearest]
    states = states[keeps[nearest]]  # Another model may not have built all of a state's ancestors.

    def why(case: int) -> str:
        return f"its nearest ancestor with 0 in O is {tree.text(nearest[states[case]])}"

    yield _are_optimal(sets, states, (tree.depth - tree.depth[nearest])[states], why)


def reduction(sets: OptimalSets, tree: Tree) -> Iterator[CaseResults]:
    """L in O(reduced) gives L_g + L in O(s) (Eq. 29)."""
    reduced, excess = tree.reduced(sets.stage.horizon)
    yield _carries_over(sets, reduced, np.arange(len(excess)), lambda s, action: excess[s] + action)


def _carries_over(
    sets: OptimalSets,
    sources: Array,
    targets: Array,
    rule: Callable[[Array, Array], Array],
    least: int = 0,
) -> CaseResults:
    """Each L from `least` on in O(sources[i]) gives `rule(i, L)` in O(targets[i])."""
    link, action = sets.optimal_pairs(sources)
    link = link[action >= least]
    action = action[action >= least]

    def why(case: int) -> str:
        return f"L = {action[case]} is optimal in {sets.tree.text(sources[link[case]])}"

    return _are_optimal(sets, targets[link], rule(link, action), why)


def _are_optimal(
    sets: OptimalSets, states: Array, actions: Array, why: Callable[[int], str]
) -> CaseResults:
    pairs = sets.tree.pairs(states, actions)
    return CaseResults(
        (pairs < 0) | ~sets.loose[pairs],
        states,
        lambda case: (f"L = {actions[case]}", sets.stage.optimal_actions(states[case]), why(case)),
        np.where(pairs < 0, 0, sets.choices.gaps[pairs]),
    )


CLAIMS: dict[str, tuple[Callable[[OptimalSets, Tree], Iterator[CaseResults]], str]] = {
    "proposition1": (proposition1, "states"),
    "lemma2": (lemma2, "triples of decisions"),
    "lemma3": (lemma3, "minimisers"),
    "theorem1": (theorem1, "optimal decisions along edges"),
    "proposition2": (proposition2, "edges"),
    "theorem2": (theorem2, "states"),
    "reduction": (reduction, "optimal decisions of reduced states"),
}
"""The claims that are tested at each horizon, and what one case of each is."""


class PaperClaims(Claims):
    """The paper's claims about one built scenario."""

    units = {"lemma1": "counts of reduced states, for each size up to N"} | {
        name: unit for name, (_, unit) in CLAIMS.items()
    }

    def __init__(self, reference: Reference, all_horizons: bool) -> None:
        self._reference = reference
        scenario = reference.parameters
        self.reason = refusal(scenario) or ""
        if reference.mdp.discount != 1:
            self.reason = "the paper's claims are made for a model without a discount"
        if not self.reason:
            chosen = every_horizon(scenario.horizon)
            if all_horizons or len(chosen) == 1:
                self.horizons = frozenset(chosen)
            else:
                self.horizons = frozenset(claim_horizons(scenario.N, len(chosen)))
            # From here on, the reason is shown only for a claim that has no case to test.
            self.reason = "no state is large enough; add --box 2"

    @cached_property
    def _tree(self) -> Tree:
        return Tree(self._reference)

    def opening(self) -> Iterator[tuple[str, CaseResults]]:
        if self.horizons:
            yield "lemma1", lemma1(self._reference.parameters.max_deadline)

    def at(self, stage: Stage) -> Iterator[tuple[str, CaseResults]]:
        sets = OptimalSets(stage, self._tree)
        for name, (claim, _) in CLAIMS.items():
            for cases in claim(sets, self._tree):
                yield name, cases
