"""Jobs that go through many parameter settings of a model without a bound, on one core.

The peer is the script that a researcher would write: one truncation that is picked by eye, policy
iteration with SciPy, and no bound on the error.
"""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from jobs import Timed, main
from scipy import sparse
from scipy.sparse.linalg import spsolve

from mdpbuild import Model

PRICES = list(range(5, 105))
SECOND_COSTS = [1, 1.2, 1.5, 2, 3]
_SECOND_RATE = 0.8


def admission(price: float = 20) -> Model:
    def rates(n: int, action: str) -> Iterator[tuple[float, int, float]]:
        if action == "admit":
            yield 1, n + 1, price
        if n > 0:
            yield 1.25, n - 1, 0

    def actions(n: int) -> list[str]:
        return ["admit", "reject"]

    return Model.from_rates(0, actions, rates, lambda n, _: -n, maximize=True, variables=["n"])


def priority(second_cost: float = 1.5) -> Model:
    def rates(state: tuple[int, int], served: int) -> Iterator[tuple[float, Any, int]]:
        i, j = state
        yield 0.3, (i + 1, j), 0
        yield 0.25, (i, j + 1), 0
        if served == 1 and i > 0:
            yield 1.0, (i - 1, j), 0
        if served == 2 and j > 0:
            yield _SECOND_RATE, (i, j - 1), 0

    def running(state: tuple[int, int], served: int) -> float:
        return state[0] + second_cost * state[1]

    return Model.from_rates((0, 0), lambda state: [1, 2], rates, running, variables=["i", "j"])


def c_mu_rule(p: Any, state: tuple[int, int], horizon: float) -> tuple[None, int]:
    i, j = state
    prefers_second = not i or p.second_cost * _SECOND_RATE >= 1
    return None, 2 if j and prefers_second else 1


def plain_generator(model: Model, top: int) -> tuple[Any, np.ndarray]:
    """The rates and the cost of each pair, with each variable kept at or below `top`."""
    rules: Any = model.decision
    found = {model.start: 0}
    queue = [model.start]
    entries = []
    costs = []
    for state in queue:
        for action in rules.actions(state):
            cost = rules.running(state, action)
            for rate, successor, lump in rules.outcomes(state, action):
                if isinstance(successor, tuple):
                    successor = tuple(min(x, top) for x in successor)
                else:
                    successor = min(successor, top)
                if successor not in found:
                    found[successor] = len(queue)
                    queue.append(successor)
                entries += [(len(costs), found[successor], rate), (len(costs), found[state], -rate)]
                cost += rate * lump
            costs.append(-cost if model.maximize else cost)
    rows, columns, rates = zip(*entries, strict=True)
    return sparse.csr_array((rates, (rows, columns)), dtype=float), np.array(costs, float)


def plain_average(model: Model, top: int) -> float:
    """The least average cost of a model in which each state has two actions."""
    generator, costs = plain_generator(model, top)
    size = generator.shape[1]
    states = np.arange(size)
    values = np.zeros(size)
    fastest = abs(generator).max()
    for _ in range(50):  # Value iteration gives a first policy that is stable.
        values += (costs + generator @ values).reshape(size, 2).min(axis=1) / fastest
    policy = (costs + generator @ values).reshape(size, 2).argmin(axis=1)
    while True:
        pairs = 2 * states + policy
        system = sparse.hstack([np.ones((size, 1)), -generator[pairs][:, 1:]], format="csc")
        solved = spsolve(system, costs[pairs])
        values = np.append(0, solved[1:])
        q = (costs + generator @ values).reshape(size, 2)
        improves = q.min(axis=1) < q[states, policy] - 1e-9 * np.abs(values).max()
        if not improves.any():
            return solved[0]
        policy = np.where(improves, q.argmin(axis=1), policy)


def plain_admission() -> Timed:
    def run() -> None:
        for price in PRICES:
            plain_average(admission(price), 200)

    return run


def structure_of_admission() -> Timed:
    from mdpvalidate import check_structure

    def run() -> None:
        claims = ["policy threshold in n", "value concave in n"]
        assert check_structure(admission, claims, within={"n": (0, 20)}, vary={"price": PRICES})

    return run


def plain_priority() -> Timed:
    def run() -> None:
        for cost in SECOND_COSTS:
            plain_average(priority(cost), 90)

    return run


def check_of_priority() -> Timed:
    from mdpvalidate import check

    def run() -> None:
        box = {"i": (0, 30), "j": (0, 30)}
        assert check(priority, c_mu_rule, within=box, vary={"second_cost": SECOND_COSTS})

    return run


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    main(globals())
