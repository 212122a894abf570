"""The paper's Algorithm II, line by line, for reading beside the paper.

`lean/` computes the same on arrays, and the tests hold the two to each other. This one is slow, and
covers the paper's base model only: one arrival in a slot, and no local cost.

    mdpvalidate check --candidate mdpvalidate.offloading.algorithm_ii:solve
"""

from functools import cache

from mdpbuild.offloading.scenario import Scenario, State


def without(state: State, tasks: int) -> State:
    """`state` without its most imminent `tasks`."""
    left = []
    for count in state:
        left.append(max(count - tasks, 0))
        tasks = max(tasks - count, 0)
    return tuple(left)


def algorithm_i(state: State, horizon: int) -> tuple[State, int]:
    """The reduced state, and L_g: only j - 1 tasks can be served before deadline j is up."""
    excess = 0
    for j in range(1, min(len(state), horizon) + 1):
        more = max(sum(state[:j]) - (j - 1), 0)  # The print sums the original state here.
        state = without(state, more)
        excess += more
    return state, excess


def lean_state(state: State, horizon: int) -> State:
    """Definition 2: the reduced state, topped up to the tasks g that the server could reach."""
    reachable = [0] * len(state)
    for j in range(2, min(len(state), horizon) + 1):
        reachable[j - 1] = min(state[j - 1], j - 1 - sum(reachable))
    return tuple(map(max, reachable, algorithm_i(state, horizon)[0]))


class AlgorithmII:
    """The paper's solver for one scenario, with its memory."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.memory: dict[tuple[State, int], tuple[float, int]] = {}
        """M: the value and optimal decision of reduced and lean states, by state and horizon."""

    def decide(self, state: State, horizon: int) -> tuple[State, int]:
        """The state after offloading, and L*."""
        reduced, excess = algorithm_i(state, horizon)  # Line 3.
        if (reduced, horizon) in self.memory:  # Lines 4 to 7.
            tasks = excess + self.memory[reduced, horizon][1]
            return without(state, tasks), tasks
        for removed in range(1, sum(state)):  # Lines 8 to 12.
            _, known = self.memory.get((without(state, removed), horizon), (0, 0))
            if known >= 1:  # Lines 13 to 16. The print infers from a decision of 0 too.
                return without(state, known + removed), known + removed
        tasks = excess + self._stored(reduced, horizon)[1]  # Lines 17, 21 and 22.
        return without(state, tasks), tasks  # Lines 23 and 24.

    def value(self, state: State, horizon: int) -> float:
        """Eq. 21: J(s) = J(lean) + sum of (n_i - lean_i) * (C_o + (C_p - C_o) * (1 - p_a)^i)."""
        if horizon == 0:
            return 0
        lean = lean_state(state, horizon)
        s = self.scenario
        prices = [s.C_o + (s.C_p - s.C_o) * (1 - s.p_a) ** i for i in range(1, s.N + 1)]
        dropped = sum((n - kept) * p for n, kept, p in zip(state, lean, prices, strict=True))
        return self._stored(lean, horizon)[0] + dropped

    def _stored(self, state: State, horizon: int) -> tuple[float, int]:
        """Lines 18 to 20. The print stores the result under T, and not under its own horizon."""
        if (state, horizon) not in self.memory:
            self.memory[state, horizon] = self._equation_11(state, horizon)
        return self.memory[state, horizon]

    def _equation_11(self, state: State, horizon: int) -> tuple[float, int]:
        """J(s) = p_a * min over L of (L * C_o + W(s - L)) + (1 - p_a) * W(s)."""
        s = self.scenario
        costs = [
            tasks * s.C_o + self._without_the_agent(without(state, tasks), horizon)
            for tasks in range(sum(state) + 1)
        ]
        return s.p_a * min(costs) + (1 - s.p_a) * costs[0], costs.index(min(costs))

    def _without_the_agent(self, state: State, horizon: int) -> float:
        """Eq. 17, W(s): expiry, arrival, service, and the slots after."""
        s = self.scenario
        cost = self.scenario.C_p * state[0]
        for deadline, chance in enumerate(s.p):
            queue = tuple(n + (i == deadline) for i, n in enumerate((*state[1:], 0), 1))
            cost += chance * s.mu * self.value(without(queue, 1), horizon - 1)
            cost += chance * (1 - s.mu) * self.value(queue, horizon - 1)
        return cost


_for_scenario = cache(AlgorithmII)


def solve(scenario: Scenario, state: State, horizon: int) -> tuple[float, int]:
    """Algorithm II as a candidate, with one memory for each scenario."""
    algorithm = _for_scenario(scenario)
    _, tasks = algorithm.decide(state, horizon)
    return algorithm.value(state, horizon), tasks
