"""The models that the benchmarks run on."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from mdpbuild import Model, Outcome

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
