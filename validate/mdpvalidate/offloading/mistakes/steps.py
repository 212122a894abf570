"""The parts that a solver is made of, for one state at a time, in right and in wrong forms."""

from collections.abc import Callable, Iterator
from itertools import accumulate

from mdpbuild.offloading.scenario import Scenario, State

Outcomes = Iterator[tuple[float, State, float]]
Step = Callable[[Scenario, State], Outcomes]
"""Gives the chance, the next state and the cost of each outcome."""


def without(state: State, tasks: int) -> State:
    """Without the most imminent `tasks`."""
    return tuple(
        min(n, max(due - tasks, 0)) for n, due in zip(state, accumulate(state), strict=True)
    )


def without_latest(state: State, tasks: int) -> State:
    return without(state[::-1], tasks)[::-1]


def charge(scenario: Scenario, state: State) -> Outcomes:
    """The penalty for the tasks that are due."""
    yield 1, state, scenario.C_p * state[0]


def shift(scenario: Scenario, state: State) -> Outcomes:
    yield 1, (*state[1:], 0), 0


def arrive(
    law: Callable[[tuple[float, ...]], tuple[float, ...]] = tuple, room: float = 1e300
) -> Step:
    """A slot's arrivals, by `law(p)`. One that finds `room` tasks at its deadline is lost."""

    def draw(scenario: Scenario, state: State, left: int | None = None) -> Outcomes:
        left = scenario.batch if left is None else left
        if not left:
            yield 1, state, 0
            return
        for k, chance in enumerate(law(scenario.p)):
            more = tuple(n + (i == k and n < room) for i, n in enumerate(state, 1))
            for further, last, _ in draw(scenario, more, left - 1):
                yield chance * further, last, 0

    return draw


def serve(take: Callable[[State, int], State] = without, always: bool = False) -> Step:
    def service(scenario: Scenario, state: State) -> Outcomes:
        chance = 1 if always else scenario.mu
        yield chance, take(state, 1), scenario.local_cost * any(state)
        yield 1 - chance, state, 0

    return service


def rescue_or_serve(scenario: Scenario, state: State) -> Outcomes:
    """A whole slot in which service comes last, but may still reach a task that is due."""
    due = state[0]
    rest = (*state[1:], 0)
    for chance, queue, _ in arrive()(scenario, rest):
        for share, (late, *left), cost in serve()(scenario, (due, *queue)):
            yield chance * share, tuple(left), cost + scenario.C_p * late


def capped(state: State, cap: int) -> State:
    return tuple(min(n, cap) for n in state)


def clip(cap: int) -> Step:
    return lambda scenario, state: iter([(1, capped(state, cap), 0)])


def excess(state: State, horizon: float) -> int:
    """Algorithm I's L_g."""
    return max([0, *(due - j for j, due in enumerate(accumulate(state)) if j < horizon)])


def excess_as_printed(state: State, horizon: float) -> int:
    """Line 5 sums the original state, so a task is counted again at each later deadline."""
    counted = sum(max(due - j, 0) for j, due in enumerate(accumulate(state)) if j < horizon)
    return min(counted, sum(state))


def servable(state: State, horizon: float) -> State:
    """Definition 2's g."""
    served: list[int] = []
    for j, tasks in enumerate(state):
        served.append(min(tasks, j - sum(served)) if j < horizon else 0)
    return tuple(served)


def lean(state: State, horizon: float, dropped: int) -> State:
    """Definition 2, given L_g."""
    return tuple(map(max, servable(state, horizon), without(state, dropped)))


def correction(scenario: Scenario, state: State, kept: State) -> float:
    """Proposition 1's price for the tasks that `kept` lacks."""
    surcharge = scenario.C_p - scenario.C_o
    absent = 1 - scenario.p_a
    gone = enumerate(zip(state, kept, strict=True), 1)
    return sum((n - k) * (scenario.C_o + surcharge * absent**i) for i, (n, k) in gone)
