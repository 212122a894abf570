"""What a candidate is asked about one scenario, and what it says."""

import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.offloading.scenario import Scenario, State


def same_problem(first: Scenario, second: Scenario) -> bool:
    """Whether they differ at most in their horizon, and by printing with five digits."""
    return distance(first, second) <= 1e-4


def distance(first: Scenario, second: Scenario) -> float:
    """The largest relative difference between their numbers, the horizon aside."""
    one, other = (
        [each.p_a, each.mu, each.C_o, each.C_p, each.local_cost, each.batch, *each.p]
        for each in (first, second)
    )
    if len(one) != len(other):
        return math.inf
    return max(abs(a - b) / (max(a, b) or 1) for a, b in zip(one, other, strict=True))


@dataclass(frozen=True, eq=False)
class Questions:
    """What to ask about one scenario, one question in each row. `state` indexes `states`."""

    scenario: Scenario
    states: Array
    state: Array
    horizon: Array

    @staticmethod
    def grid(scenario: Scenario, states: Iterable[State], horizons: Sequence[int]) -> "Questions":
        rows = np.array(sorted(set(states), key=lambda state: (sum(state), state)))
        state = np.tile(np.arange(len(rows)), len(horizons))
        return Questions(scenario, rows, state, np.repeat(horizons, len(rows)))

    def __len__(self) -> int:
        return len(self.state)

    def pairs(self) -> list[tuple[State, int]]:
        states = map(tuple, self.states[self.state].tolist())
        return list(zip(states, self.horizon.tolist(), strict=True))

    def take(self, rows: Array | slice) -> Self:
        columns = [name for name in vars(self) if name not in ("scenario", "states", "note")]
        return replace(self, **{name: getattr(self, name)[rows] for name in columns})


@dataclass(frozen=True, eq=False)
class Answers(Questions):
    """Questions, each with its answer.

    `valued` and `decided` mask the rows that `value` and `action` are to be judged on. A `spoiled`
    row fails whatever its value. `rounding` is what writing a value down may have changed it by.
    `origin` is a number that `note` turns into words, such as the row's line.
    """

    value: Array
    action: Array
    valued: Array
    decided: Array
    spoiled: Array
    rounding: Array
    origin: Array
    note: Callable[[int], str]

    def by_horizon(self) -> Iterator[tuple[int, "Answers"]]:
        order = np.argsort(self.horizon, kind="stable")
        horizons, firsts = np.unique(self.horizon[order], return_index=True)
        for horizon, rows in zip(horizons.tolist(), np.split(order, firsts[1:]), strict=False):
            yield horizon, self.take(rows)


class Collector:
    """Gathers answers one at a time, in little memory. None stands for no value or no action."""

    def __init__(self) -> None:
        self._whole, self._real = array("q"), array("d")

    def add(
        self,
        state: int,
        horizon: int,
        value: float | None,
        action: float | None,
        origin: int,
        spoiled: bool = False,
    ) -> None:
        self._whole.extend((state, horizon, origin, value is not None, action is not None, spoiled))
        self._real.append(math.nan if value is None else value)
        self._real.append(math.nan if action is None else action)

    def answers(self, scenario: Scenario, states: Array, note: Callable[[int], str]) -> Answers:
        state, horizon, origin, valued, decided, spoiled = np.asarray(self._whole).reshape(-1, 6).T
        value, action = np.asarray(self._real).reshape(-1, 2).T
        flags = (valued | spoiled) > 0, decided > 0, spoiled > 0
        rounding = np.zeros(len(state))
        return Answers(
            scenario, states, state, horizon, value, action, *flags, rounding, origin, note
        )
