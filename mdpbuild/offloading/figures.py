"""What a scenario adds to the evaluation of a policy: its baselines, and figures about tasks."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from mdpbuild.errors import InputError
from mdpbuild.offloading.baselines import BASELINES, ThresholdPlan, find_baseline
from mdpbuild.offloading.scenario import Scenario
from mdpbuild.policies.expectation import ExpectedReturn, is_on_average
from mdpbuild.policies.instance import Followed, Instance
from mdpbuild.policies.rules import Plan
from mdpbuild.problems.problem import Problem

_COUNTERS = ("offloaded", "expired", "served")


class ScenarioInstance(Instance):
    """A scenario and a state to start from. The general code evaluates policies on it."""

    BASELINES = (*BASELINES, "threshold:B")
    FIGURES = (
        "cost_per_task",
        "utilisation",
        *_COUNTERS,
        *(f"{counter}_per_slot" for counter in _COUNTERS),
        "threshold",
    )

    def __init__(self, problem: Problem, state: object = None) -> None:
        if problem.within or problem.grow:
            raise InputError(
                "policies are evaluated on the whole of a scenario, which is finite, so leave "
                "--within and --grow out"
            )
        super().__init__(problem, state)

    @classmethod
    def baseline(cls, name: str) -> tuple[str, Callable[[Instance], Plan]] | None:
        return find_baseline(name)

    @property
    def usual_policies(self) -> Sequence[str]:
        return ["optimal", *BASELINES]

    @property
    def counter_names(self) -> list[str]:
        return list(_COUNTERS)

    def table_figures(self) -> tuple[Sequence[str], Sequence[str]]:
        return ("value", "average", *self.FIGURES), ()

    def lightened(self) -> Instance:
        """A scenario can be built again, so a long list of results need not hold its matrices."""
        return ScenarioInstance(self.problem, self.given_state)

    def reported(self, expected: ExpectedReturn) -> ExpectedReturn:
        """An endless run is judged by its rates, even if its costs cease and so have a total."""
        if is_on_average(self.mdp):
            return expected._replace(total=None)
        return expected

    def derived_figures(self, followed: Followed) -> dict[str, Any]:
        scenario: Scenario = self.problem.parameters
        discount = float(self.mdp.discount)
        is_endless = is_on_average(self.mdp)
        # The cost and the counts of an endless run are already those of one slot.
        slots = 1 if is_endless else _discounted_slots(self.horizon, discount)
        arrivals = slots * scenario.batch * float(1 - scenario.exact.arrivals[0])
        chances_to_serve = slots * scenario.service_probability

        figures: dict[str, Any] = dict.fromkeys(self.FIGURES)
        # Rounding can leave a count of nothing just below 0.
        counts = {name: max(count or 0.0, 0.0) for name, count in followed.counters.items()}
        if arrivals:
            figures["cost_per_task"] = followed.expected.figure / arrivals
        if chances_to_serve:
            figures["utilisation"] = counts["served"] / chances_to_serve
        if not is_endless:
            figures |= counts
        if discount == 1:
            figures |= {f"{name}_per_slot": count / slots for name, count in counts.items()}
        if isinstance(followed.plan, ThresholdPlan):
            figures["threshold"] = followed.plan.threshold
        return figures


def _discounted_slots(horizon: float, discount: float) -> float:
    """`1 + g + ... + g^(T-1)`. A discount applies to arrivals and chances as it does to costs."""
    if discount == 0:
        return 1
    if discount == 1:
        return horizon
    return -math.expm1(horizon * math.log(discount)) / (1 - discount)
