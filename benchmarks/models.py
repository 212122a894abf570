"""The models that the benchmarks run on."""

import math
import random
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from mdpbuild import MDP, Model, Outcome, from_toolbox

ARRIVAL, SERVICE, HOLDING = 0.21 / 0.92, (0.4 / 0.92, 0.5 / 0.92), (2, 1)


def two_queues(room: int = 499, horizon: int = 100) -> Model:
    """One server picks between two classes of customer. It is uniformised at a rate of 0.92."""

    def outcomes(state: tuple[int, int], queue: int) -> Iterator[tuple[float, Any, int]]:
        a, b = state
        cost = HOLDING[0] * a + HOLDING[1] * b
        yield ARRIVAL, (min(a + 1, room), b), cost
        yield ARRIVAL, (a, min(b + 1, room)), cost
        yield SERVICE[queue], (a, max(b - 1, 0)) if queue else (max(a - 1, 0), b), cost
        if not queue:
            yield SERVICE[1] - SERVICE[0], state, cost

    return Model.from_functions(
        (0, 0), lambda s: (0, 1), outcomes, variables=["a", "b"], horizon=horizon
    )


@cache
def solve_two_queues(parameters: Any, horizon: int) -> tuple[Any, Any]:
    """A user's own solver of `two_queues`, on arrays."""
    a, b = np.indices((500, 500), sparse=True)
    if horizon == 0:
        return np.zeros((500, 500)), None
    later = np.pad(solve_two_queues(parameters, horizon - 1)[0], 1, mode="edge")
    first = SERVICE[0] * later[:-2, 1:-1] + (SERVICE[1] - SERVICE[0]) * later[1:-1, 1:-1]
    second = SERVICE[1] * later[1:-1, :-2]
    common = HOLDING[0] * a + HOLDING[1] * b + ARRIVAL * (later[2:, 1:-1] + later[1:-1, 2:])
    return common + np.minimum(first, second), (second < first).astype(np.int8)


def three_classes(room: int = 46, load: float = 0.9) -> Model:
    """One server picks among three classes, and a full buffer costs 500. It is uniformised."""
    service, holding = np.array([1, 1.5, 2]), np.array([3, 1.5, 1])
    arrival, units = load / 3 * service, np.eye(3, dtype=int)
    rate = arrival.sum() + service.max()

    def step(queues: Any) -> Iterator[Outcome]:
        cost = queues @ holding
        for served in range(3):
            given = {
                "action": served,
                "where": (queues[:, served] > 0) | (~queues.any(axis=1) & (served == 0)),
            }
            for k in range(3):
                lost = 500 * (queues[:, k] == room)
                yield Outcome(
                    np.minimum(queues + units[k], room), arrival[k] / rate, cost + lost, **given
                )
            yield Outcome(
                np.maximum(queues - units[served], 0), service[served] / rate, cost, **given
            )
            yield Outcome(queues, (service.max() - service[served]) / rate, cost, **given)

    return Model(start=(0, 0, 0), decision=step, variables=["a", "b", "c"])


def tandem(arrival: float = 0.31, second_cost: float = 2, room: int = 180) -> Model:
    """Jobs pass two stations in a row, and cost 1 at the first. One server picks a station."""

    def step(queues: Any) -> Iterator[Outcome]:
        cost, (first, second) = queues @ np.array([1, second_cost]), queues.T
        moved = queues + np.outer((first > 0) & (second < room), [-1, 1])
        for station, served in enumerate((moved, np.maximum(queues - [0, 1], 0))):
            joined = np.minimum(queues + np.array([1, 0]), room)
            yield Outcome(joined, arrival, cost, action=station)
            yield Outcome(served, 1 - arrival, cost, action=station)

    return Model(start=(0, 0), decision=step, variables=["first", "second"])


def line(length: int) -> Model:
    """Quit now for 1, or walk to the end for 5. Policy iteration improves one state in a round."""

    def outcomes(place: int, action: str) -> list[tuple[int, int, int]]:
        if action == "quit":
            return [(1, -1, 1)]
        return [(1, place + 1, 0) if place < length else (1, -1, 5)]

    return Model.from_functions(
        0,
        lambda s: ["quit", "on"],
        outcomes,
        absorbing=lambda s: s < 0,
        maximize=True,
        horizon=np.inf,
    )


def waiting_line(length: int = 40_000) -> Model:
    """Walk to the end. A step succeeds at 0.5 for a cost of 1, or at 0.8 for 2."""

    def outcomes(place: int, cost: int) -> list[tuple[float, int, int]]:
        chance = 0.5 if cost == 1 else 0.8
        return [(chance, place + 1, cost), (1 - chance, place, cost)]

    return Model.from_functions(0, lambda s: [1, 2], outcomes, absorbing=lambda s: s == length)


def like_queues(room: int = 100, arrival: float = 2.6) -> Model:
    """An arrival joins one of two queues, and costs 50 if that is full. Each serves at rate 1."""

    def rates(lengths: tuple[int, int], queue: int) -> Iterator[tuple[float, Any, int]]:
        first, second = lengths
        if lengths[queue] == room:
            yield arrival, lengths, 50
        else:
            yield arrival, (first + 1 - queue, second + queue), 0
        if first:
            yield 1, (first - 1, second), 0
        if second:
            yield 1, (first, second - 1), 0

    return Model.from_rates((0, 0), lambda s: [0, 1], rates, lambda s, queue: sum(s))


def frozen_lake(side: int = 200, holes: float = 0.07) -> Model:
    """Crossing to the far corner earns 1. A step goes ahead or to either side. Holes end it."""
    draw, corner = random.Random(0), (side - 1, side - 1)
    ends = {cell for cell in np.ndindex(side, side) if draw.random() < holes} - {(0, 0)} | {corner}
    moves = [(0, -1), (1, 0), (0, 1), (-1, 0)]

    def outcomes(cell: tuple[int, int], heading: int) -> Iterator[tuple[float, Any, int]]:
        for turn in (-1, 0, 1):
            move = moves[(heading + turn) % 4]
            after = tuple(min(max(cell[k] + move[k], 0), side - 1) for k in (0, 1))
            yield 1 / 3, after, int(after == corner)

    return Model.from_functions(
        (0, 0), lambda cell: range(4), outcomes, absorbing=ends.__contains__, maximize=True
    )


def shop() -> tuple[Model, dict[str, tuple[int, int]]]:
    """Admission to one queue in continuous time, and a box of 2,001 states."""

    def rates(n: int, action: str) -> Iterator[tuple[float, int, int]]:
        if action == "admit":
            yield 1, n + 1, 20
        if n > 0:
            yield 1.25, n - 1, 0

    model = Model.from_rates(
        0, lambda n: ["admit", "reject"], rates, lambda n, action: -n, variables=["n"]
    )
    return model, {"n": (0, 2000)}


def two_classes() -> tuple[Model, dict[str, tuple[int, int]]]:
    """One server for two classes in continuous time, and a box of 29,929 states."""

    def rates(state: tuple[int, int], served: int) -> Iterator[tuple[float, Any, int]]:
        i, j = state
        yield 0.3, (i + 1, j), 0
        yield 0.25, (i, j + 1), 0
        if served == 1 and i > 0:
            yield 1.0, (i - 1, j), 0
        if served == 2 and j > 0:
            yield 0.8, (i, j - 1), 0

    model = Model.from_rates(
        (0, 0), lambda s: [1, 2], rates, lambda s, a: s[0] + 1.5 * s[1], variables=["i", "j"]
    )
    return model, {"i": (0, 172), "j": (0, 172)}


def boxed_queues() -> tuple[Model, dict[str, tuple[int, int]]]:
    """`two_queues` without a bound of its own, and a box of 29,929 states."""
    return two_queues(10**9), {"a": (0, 172), "b": (0, 172)}


def slippery_grid(size: int = 300) -> Model:
    """From corner to corner. A step goes as chosen at 0.6, and to each side at 0.2."""
    moves = {"up": (-1, 0), "right": (0, 1), "down": (1, 0), "left": (0, -1)}

    def step(cells: Any) -> Iterator[Outcome]:
        cost = 1 + (7 * cells[:, 0] + 3 * cells[:, 1]) % 5
        for action, (i, j) in moves.items():
            for chance, move in ((0.6, (i, j)), (0.2, (j, i)), (0.2, (-j, -i))):
                yield Outcome(np.clip(cells + move, 0, size - 1), chance, cost, action=action)

    def is_goal(cells: Any) -> Any:
        return (cells == size - 1).all(axis=1)

    return Model(start=(0, 0), decision=step, absorbing=is_goal, variables=["i", "j"])


def random_model(states: int = 100_000, actions: int = 5, successors: int = 20) -> MDP:
    """Successors and their chances are uniformly random, and rewards are normal."""
    draw = np.random.default_rng(0)
    indptr, transitions = np.arange(states + 1) * successors, []
    for _ in range(actions):
        chances = draw.dirichlet(np.ones(successors), states).ravel()
        columns = draw.integers(states, size=len(chances))
        transitions.append(sparse.csr_array((chances, columns, indptr), shape=(states, states)))
    return from_toolbox(transitions, draw.normal(size=(states, actions)))


def sparse_protocol(window: int = 30, messages: int = 83) -> Model:
    """Two stations share a channel, and back off for a random time after a collision.

    A state is each station's timer and number of collisions, and the messages delivered so far. A
    scheduler picks which timer ticks, or lets both tick. The cost is the time and the collisions.
    """

    def schedule(states: Any) -> Iterator[Outcome]:
        timers, collisions = states[:, :2], states[:, 2:4]
        waiting, collide = timers > 0, (timers == 0).all(axis=1)
        for station, name in enumerate(("first", "second")):
            ticked, sent = states.copy(), states.copy()
            ticked[:, station] -= 1
            yield Outcome(ticked, 1, 1, where=waiting[:, station], action=f"tick_{name}")
            sent[:, [station, 2 + station]] = window - 1, 0
            sent[:, 4] = (sent[:, 4] + 1) % messages
            may_send = ~waiting[:, station] & ~collide
            for chance, after in ((0.9, sent), (0.1, states)):
                cost = 2 + states[:, 4] % 7
                yield Outcome(after, chance, cost, where=may_send, action=f"send_{name}")
        slack = (states[:, :4].sum(axis=1) + states[:, 4]) % 3 == 0
        for chance, ticks in ((0.75, (1, 1, 0, 0, 0)), (0.25, (1, 0, 0, 0, 0))):
            where = waiting.all(axis=1) & slack
            yield Outcome(states - ticks, chance, 1.5, where=where, action="tick_both")
        for station in range(2):
            backed_off = states.copy()
            backed_off[:, :2], backed_off[:, 2:4] = window - 1, collisions
            backed_off[:, 2 + station] = 1
            yield Outcome(backed_off, 0.5, 10, where=collide, action="back_off")

    return Model(start=(0, 0, 0, 0, 0), decision=schedule)


def flat_stock(low: int = -200, high: int = 400, most_demanded: int = 70) -> Model:
    """An (s,S) stock with Poisson(20) demand: ordering costs 64, holding 1 and backlog 9."""
    from scipy import stats  # It would add to the memory of every job.

    chances = stats.poisson.pmf(np.arange(most_demanded + 1), 20)

    def order(stock: Any) -> Iterator[Outcome]:
        for units in range(high - low + 1):
            fits = stock[:, 0] + units <= high
            yield Outcome(stock + units, amount=64 * (units > 0), where=fits, action=units)

    def sell(stock: Any) -> Iterator[Outcome]:
        for demand, chance in enumerate(chances / chances.sum()):
            left = stock[:, 0] - demand
            yield Outcome(np.maximum(stock - demand, low), chance, np.maximum(left, -9 * left))

    return Model(start=0, decision=order, events=[sell], variables=["x"])


def dual_sourcing() -> Model:
    """Boettcher, Asikis and Fragkos (2023). An action is a fast order and a slow one."""
    orders = [(fast, slow) for fast in range(9) for slow in range(6)]

    def outcomes(
        state: tuple[int, int], order: tuple[int, int]
    ) -> Iterator[tuple[float, Any, int]]:
        stock, arriving = state
        fast, slow = order
        for demand in range(5):
            net = stock + fast - demand
            yield 0.2, (net + arriving, slow), 20 * fast + max(5 * net, -495 * net)

    return Model.from_functions(
        (0, 0), lambda state: orders, outcomes, variables=["x", "arriving"], horizon=float("inf")
    )


def capped_dual_index(
    parameters: Any,
    state: tuple[int, int],
    horizon: float,
    fast_level: int = 4,
    slow_level: int = 9,
    cap: int = 3,
) -> tuple[int, int]:
    fast = min(max(fast_level - state[0], 0), 8)
    return fast, min(max(slow_level - sum(state) - fast, 0), cap)


def limited_queues(room: int = 100, price: float = 0) -> Model:
    """`two_queues` in which only the first costs, and the second's length is counted."""
    plain = two_queues(room).decision

    def outcomes(state: tuple[int, int], queue: int) -> list[tuple[float, Any, Any]]:
        amount = {"amount": state[0], "second": state[1]}
        return [(chance, after, amount) for chance, after, _ in plain.outcomes(state, queue)]

    return Model.from_functions(
        (0, 0), plain.actions, outcomes, weights={"second": price}, discount=0.999, horizon=math.inf
    )


def sparse_arm(states: int = 5000) -> tuple[list[Any], np.ndarray]:
    """`(P, R)`. Under each action a state has five successors, within twenty places of its own."""
    draw, rows = np.random.default_rng(0), np.arange(states).repeat(5)
    matrices = [
        sparse.csr_array(
            (
                draw.dirichlet([1] * 5, states).ravel(),
                (rows, (rows + draw.integers(-20, 21, len(rows))) % states),
            ),
            (states, states),
        )
        for _ in range(2)
    ]
    return matrices, np.c_[np.zeros(states), draw.random(states)]
