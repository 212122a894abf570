"""What one slot does to a lean state, and Proposition 1's price for leaving the lean set.

With `t` slots to go, a state is *folded* to its first `min(N, t)` deadlines and one last entry:
the number of tasks that outlast the horizon.
"""

import math
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from mdpbuild.errors import InputError, LimitError
from mdpbuild.limits import require_memory
from mdpbuild.offloading.scenario import Scenario
from mdpvalidate.offloading.lean import maps
from mdpvalidate.offloading.lean.maps import Array

MAX_OUTLASTING = 10_000


def refusal(scenario: Scenario) -> str | None:
    """Why the paper's results do not apply to `scenario`, if they do not."""
    if scenario.exact.penalty_cost > scenario.exact.offload_cost > 0:
        return None
    return (
        f"the paper assumes C_p > C_o > 0, but C_p = {scenario.penalty_cost:g} and "
        f"C_o = {scenario.offload_cost:g}"
    )


class Slot:
    """A scenario's numbers, as floats or with `exact` as fractions."""

    def __init__(self, scenario: Scenario, exact: bool = False) -> None:
        if reason := refusal(scenario):
            raise InputError(
                f"the lean solver does not apply: {reason}. "
                "mdpbuild solve takes this scenario, and so does check with your own --candidate."
            )
        self.scenario = scenario
        given = scenario.exact
        self.number: Any = Fraction if exact else float
        self.dtype: type = object if exact else float
        self.offload_cost = self.number(given.offload_cost)
        self.present = self.number(given.agent_probability)
        self.absent = self.number(1 - given.agent_probability)
        self.surcharges = [
            self.number(given.penalty_cost - given.offload_cost) * self.absent**slots
            for slots in range(scenario.max_deadline + 1)
        ]
        """What a doomed task costs beyond C_o, by the number of chances left to offload it."""
        self._arrivals = [deadline for deadline, chance in enumerate(given.arrivals) if chance]
        self.fan_out = 2 * math.comb(len(self._arrivals) + scenario.batch - 1, scenario.batch)
        require_memory(self.fan_out * 5000, "listing a slot's arrivals", "Try a smaller batch")

    def width(self, horizon: float) -> int:
        return int(min(self.scenario.max_deadline, horizon))

    def outlasting_that_matter(self, horizon: float) -> int:
        """Beyond this many, further tasks that outlast the horizon change no value.

        They matter only through a local cost. Offloading them saves at most `horizon` such costs,
        and saves nothing until fewer than `horizon` of them are left.
        """
        given = self.scenario.exact
        if not given.local_cost or not 0 < horizon < self.scenario.max_deadline:
            return 0
        return int(horizon) + int(int(horizon) * given.local_cost / given.offload_cost) + 1

    def fold(self, states: Array, horizon: float) -> Array:
        width = self.width(horizon)
        return np.column_stack([states[:, :width], states[:, width:].sum(axis=1)])

    def to_lean(self, folded: Array, horizon: float) -> tuple[Array, Array]:
        """The lean state of each folded state, and the tasks that it drops at each deadline."""
        lean = maps.lean(folded, self.width(horizon))
        dropped = folded[:, :-1] - lean[:, :-1]
        outlasting = min(self.outlasting_that_matter(horizon), int(lean[:, -1].max()))
        if outlasting > MAX_OUTLASTING:
            raise LimitError(
                f"with this local_cost, {outlasting:,} tasks that outlast the horizon all matter, "
                f"and the lean solver's limit is {MAX_OUTLASTING:,}. Use a horizon of at least N."
            )
        lean[:, -1] = np.minimum(lean[:, -1], outlasting)
        return lean.astype(np.int16, copy=False), dropped

    def correction(self, dropped: Array) -> Array:
        """Proposition 1: J(s) - J(lean)."""
        total: Array = np.zeros(len(dropped), self.dtype)
        for column in range(dropped.shape[1]):
            price = self.offload_cost + self.surcharges[column + 1]
            total += dropped[:, column].astype(self.dtype) * price
        return total

    def outcomes(self, lean: Array, horizon: int) -> Iterator[tuple[Any, Array, Array]]:
        """Chance, next lean states and cost of each outcome of a slot without the agent.

        A lean state has no task with deadline 1, so nothing expires.
        """
        width = self.width(horizon - 1)
        given = self.scenario.exact
        shifted = np.zeros((len(lean), width + 1), np.int16, order="F")
        shifted[:, : lean.shape[1] - 1] = lean[:, 1:]
        mu = given.service_probability
        for columns, chance in self._draws(width).items():
            queue = shifted.copy(order="F")
            for column in columns:
                queue[:, column] += 1
            for served, share in ((True, mu), (False, 1 - mu)):
                if share:
                    after, dropped = self.to_lean(
                        maps.without(queue, 1) if served else queue, horizon - 1
                    )
                    cost = self.correction(dropped)
                    if served and given.local_cost:
                        cost[queue.any(axis=1)] += self.number(given.local_cost)
                    yield self.number(chance * share), after, cost

    def _draws(self, width: int) -> dict[tuple[int, ...], Fraction]:
        """The multinomial law of a slot's arrivals, by the folded columns that they join."""
        batch = self.scenario.batch
        chances = self.scenario.exact.arrivals
        law: dict[tuple[int, ...], Fraction] = {}
        for deadlines in combinations_with_replacement(self._arrivals, batch):
            chance = Fraction(math.factorial(batch))
            for deadline, times in Counter(deadlines).items():
                chance *= chances[deadline] ** times / math.factorial(times)
            columns = tuple(min(deadline - 1, width) for deadline in deadlines if deadline)
            law[columns] = law.get(columns, 0) + chance
        return law
