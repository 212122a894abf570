"""A solver as a recipe whose parts can be swapped, and the values that a recipe gives."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.offloading.scenario import Scenario, State
from mdpvalidate.offloading.mistakes import steps
from mdpvalidate.offloading.mistakes.steps import Step

Shortcut = Callable[[Scenario, State, int], tuple[State, float]]
"""Claims that J_t(s) is J_t of another state plus a cost."""

_MOST_WORK = 2e8  # Transitions times stages.


class TooLargeError(Exception):
    """The questions reach too many states for a quick answer."""


@dataclass(frozen=True)
class Recipe:
    """The defaults make the right solver.

    `slot` follows the decision, and `slot_alone` replaces it when the agent is absent. The
    `shortcut` is taken for the state that is `"asked"`, for the `"later"` ones, or for `"both"`.
    """

    slot: Sequence[Step] = (steps.charge, steps.shift, steps.arrive(), steps.serve())
    slot_alone: Sequence[Step] | None = None
    actions: Callable[[State, int], range] = lambda state, horizon: range(sum(state) + 1)
    offload: Callable[[State, int], State] = steps.without
    price: Callable[[Scenario, State, int], float] = lambda s, state, tasks: s.C_o * tasks
    terminal: Callable[[Scenario, State], float] = lambda scenario, state: 0
    shortcut: Shortcut = lambda scenario, state, horizon: (state, 0)
    shortcut_for: Literal["asked", "later", "both"] = "both"
    extra_slots: int = 0
    averaged: bool = False


def values_of(
    recipe: Recipe, scenario: Scenario, questions: Sequence[tuple[State, int]], most_states: int
) -> Array:
    """What a solver made to `recipe` answers to each state and horizon."""
    horizons = np.array([horizon for _, horizon in questions]) + recipe.extra_slots
    last = int(horizons.max())
    space = _Space(recipe, scenario, [state for state, _ in questions], last, most_states)
    asked = np.array([space.positions[state] for state, _ in questions])
    present = space.matrix(0)
    alone = space.matrix(-1)
    if present.nnz * last > _MOST_WORK:
        raise TooLargeError
    target = np.array(space.targets)
    price = np.array(space.prices)
    starts = offsets(np.array(space.counts))[:-1]
    costs = np.array(space.costs).T
    shortcuts = [(np.array(to), np.array(cost)) for to, cost in space.shortcuts]
    forbidden = [np.where(mask, 0, np.inf) for mask in space.allowed]

    values = np.array([recipe.terminal(scenario, state) for state in space.positions], float)
    answers = values[asked]
    rows = defaultdict(list)
    for row, horizon in enumerate(horizons.tolist()):
        rows[horizon].append(row)
    # Eq. 11, backwards in time. `direct` is a plain step, and `short` the same by the shortcut.
    for horizon in range(1, last + 1):
        clock = min(horizon, len(shortcuts)) - 1
        choices = price + forbidden[clock] + (costs[0] + present @ values)[target]
        direct = scenario.p_a * np.minimum.reduceat(choices, starts)
        direct += (1 - scenario.p_a) * (costs[-1] + alone @ values)
        other, shortcut_cost = shortcuts[clock]
        short = direct[other] + shortcut_cost
        values = direct if recipe.shortcut_for == "asked" else short
        if now := rows.get(horizon):
            answered = direct if recipe.shortcut_for == "later" else short
            answers[now] = answered[asked[now]]
    return answers / np.maximum(horizons, 1) if recipe.averaged else answers


class _Space:
    """The states that `slots` slots can reach from `starts`, with their choices and outcomes."""

    def __init__(
        self, recipe: Recipe, scenario: Scenario, starts: Iterable[State], slots: int, most: int
    ) -> None:
        self._recipe = recipe
        self._scenario = scenario
        self._most = most
        self._slots = [recipe.slot]
        if recipe.slot_alone:
            self._slots.append(recipe.slot_alone)
        self.positions: dict[State, int] = {}
        self.counts: list[int] = []
        self.targets: list[int] = []
        self.prices: list[float] = []
        self.costs: list[list[float]] = []
        self._outcomes: list[list[dict[State, float]]] = []
        clocks = range(min(max(slots, 1), scenario.N))  # Nothing depends on a horizon past N.
        self.allowed: list[list[bool]] = [[] for _ in clocks]
        self.shortcuts: list[tuple[list[int], list[float]]] = [([], []) for _ in clocks]

        self._found: list[State] = []
        # Each round visits what offloading and shortcuts reach, and then moves on by one slot.
        for _ in range(slots + 1):
            first = len(self.counts)
            for state in starts:
                self._position(state)
            while len(self.counts) < len(self._found):
                self._visit(self._found[len(self.counts)])
            starts = [state for each in self._outcomes[first:] for law in each for state in law]
            if not starts:
                break

    def _position(self, state: State) -> int:
        if state not in self.positions:
            if len(self._found) == self._most or len(self.targets) > 50 * self._most:
                raise TooLargeError
            self.positions[state] = len(self._found)
            self._found.append(state)
        return self.positions[state]

    def _visit(self, state: State) -> None:
        recipe = self._recipe
        scenario = self._scenario
        choices = range(sum(state) + 1)
        self.counts.append(len(choices))
        self.targets += [self._position(recipe.offload(state, tasks)) for tasks in choices]
        self.prices += [recipe.price(scenario, state, tasks) for tasks in choices]
        for clock, (to, costs) in enumerate(self.shortcuts):
            other, cost = recipe.shortcut(scenario, state, clock + 1)
            to.append(self._position(other))
            costs.append(cost)
            allowed = recipe.actions(state, clock + 1)
            self.allowed[clock] += [tasks in allowed for tasks in choices]
        played = [_play(slot, scenario, state) for slot in self._slots]
        self._outcomes.append([law for law, _ in played])
        self.costs.append([cost for _, cost in played])

    def matrix(self, slot: int) -> Any:
        """Successors that were not reached in time point to state 0. No answer depends on them."""
        laws = [each[slot] for each in self._outcomes]
        chances = [chance for law in laws for chance in law.values()]
        columns = [self.positions.get(state, 0) for law in laws for state in law]
        indptr = offsets(np.array([len(law) for law in laws]))
        return sparse.csr_array((chances, columns, indptr), shape=(len(laws), len(laws)))


def _play(
    slot: Sequence[Step], scenario: Scenario, state: State
) -> tuple[dict[State, float], float]:
    """The law of the next state, and the expected cost."""
    law = {state: 1.0}
    total = 0.0
    for step in slot:
        before = law
        law = defaultdict(float)
        for current, chance in before.items():
            for share, following, cost in step(scenario, current):
                if share:
                    law[following] += chance * share
                    total += chance * share * cost
    return law, total
