"""What is particular to a policy on a scenario: its baselines, and what becomes of the tasks."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from mdpbuild._support.numerals import to_integer
from mdpbuild.errors import InputError, LimitError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import Weights
from mdpbuild.offloading.policies import POLICIES, ThresholdPlan, threshold
from mdpbuild.offloading.scenario import Scenario, to_state
from mdpbuild.offloading.schedules import ENDLESS, optimal_schedule
from mdpbuild.offloading.simulation import simulate
from mdpbuild.policies.expectation import ExpectedReturn, counting, totals
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.results import Simulation
from mdpbuild.policies.rules import Plan
from mdpbuild.policies.simulation import run_length
from mdpbuild.problems.problem import Problem

COUNTERS = ("offloaded", "expired", "served")
FIGURES = (
    "cost_per_task",
    "utilisation",
    *COUNTERS,
    *(f"{counter}_per_slot" for counter in COUNTERS),
    "threshold",
)
"""The fields of an `Evaluation` that only a scenario has."""


class ScenarioInstance(Instance):
    """A discount applies to every count. An infinite horizon without one leaves no totals."""

    BASELINES = (*POLICIES, "threshold:B")
    FIGURES = FIGURES

    def __init__(self, problem: Problem, state: object = None) -> None:
        if problem.within or problem.grow:
            raise InputError(
                "policies are evaluated on the whole of a scenario, which is finite, so leave "
                "--within and --grow out"
            )
        super().__init__(problem, state)
        self.scenario: Scenario = problem.parameters
        self._discount = float(problem.model.discount)
        self._is_endless = self.horizon == math.inf and self._discount == 1
        self._slots = 1 if self._is_endless else _discounted_slots(self.horizon, self._discount)
        self._counted: WeakKeyDictionary[Plan, dict[str, float]] = WeakKeyDictionary()

    @classmethod
    def baseline(cls, name: str) -> tuple[str, Callable[[Any], Plan]] | None:
        if name.startswith("threshold:"):
            keep = to_integer(name.partition(":")[2], "B in threshold:B", 0)
            return f"threshold:{keep}", partial(threshold, keep)
        return (name, POLICIES[name]) if name in POLICIES else None

    @property
    def usual_policies(self) -> Sequence[str]:
        return ["optimal", *POLICIES]

    @property
    def counter_names(self) -> list[str]:
        return list(COUNTERS)

    @cached_property
    def tasks(self) -> Array:
        """The number of tasks in each state."""
        return np.sum(self.mdp.states, axis=1)

    def lightened(self) -> Instance:
        """A scenario can be built again, so a long list of results need not hold its matrices."""
        return ScenarioInstance(self.problem, self.given_state)

    @cached_property
    def optimal_plan(self) -> Plan:
        if self.constraints:
            return self.constrained.plan
        return optimal_schedule(self.mdp, self.horizon, self._discount)

    @cached_property
    def optimum(self) -> ExpectedReturn:
        return self.expected_return(self.optimal_plan)

    def amount(self, plan: Plan, weights: Weights) -> float:
        """The weighted sum of the counters or, if the run is endless, its rate per slot.

        No task stays long, so the early stop comes soon, and no flat matrix is needed.
        """
        plan = replace(plan, mdp=counting(plan.mdp, weights))
        if self._is_endless:
            once, twice = totals(plan, self.state, [ENDLESS, 2 * ENDLESS])
            amount = (twice - once) / ENDLESS
        else:
            horizon = min(self.horizon, ENDLESS) if self._discount < 1 else self.horizon
            (amount,) = totals(plan, self.state, [horizon])
        return max(0.0, amount)  # Rounding can leave a count of nothing just below 0.

    def expected_return(self, plan: Plan) -> ExpectedReturn:
        cost = self._cost(plan)
        if not math.isfinite(cost):
            raise LimitError(
                "its total cost overflows. Use a shorter horizon, or T=inf for the rate."
            )
        return self._both(cost)

    def counters(self, plan: Plan, expected: ExpectedReturn) -> dict[str, float | None]:
        return dict(self._counts(plan))

    def own_figures(self, plan: Callable[[], Plan]) -> Mapping[str, Any]:
        scenario, followed = self.scenario, plan()
        counts = self._counts(followed)
        arrivals = self._slots * scenario.batch * float(1 - scenario.exact.arrivals[0])
        chances = self._slots * scenario.service_probability
        return {
            "cost_per_task": self._cost(followed) / arrivals if arrivals else None,
            "utilisation": counts["served"] / chances if chances else None,
            **{name: self._both(count).total for name, count in counts.items()},
            **{f"{name}_per_slot": self._both(count).average for name, count in counts.items()},
            "threshold": followed.threshold if isinstance(followed, ThresholdPlan) else None,
        }

    def require_simulable(self, runs: int) -> None:
        run_length(self.horizon, self._discount, runs)

    def simulate(self, plan: Plan, expected: ExpectedReturn, runs: int, seed: int) -> Simulation:
        return simulate(self.scenario, to_state(self.scenario, self.state), plan, runs, seed)

    def _counts(self, plan: Plan) -> dict[str, float]:
        if plan not in self._counted:
            self._counted[plan] = {name: self.amount(plan, {name: 1.0}) for name in COUNTERS}
        return self._counted[plan]

    def _cost(self, plan: Plan) -> float:
        return sum(float(plan.mdp.weights[name]) * n for name, n in self._counts(plan).items())

    def _both(self, amount: float) -> ExpectedReturn:
        per_slot = amount / self._slots if self._discount == 1 else None
        return ExpectedReturn(None if self._is_endless else amount, per_slot)


def _discounted_slots(horizon: float, discount: float) -> float:
    """`1 + g + ... + g^(T-1)`."""
    if discount in (0, 1):
        return horizon if discount else 1
    return -math.expm1(horizon * math.log(discount)) / (1 - discount)
