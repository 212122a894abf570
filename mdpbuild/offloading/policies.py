"""The table of baselines. Each decides what to offload in a slot in which the agent is present."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdpbuild.errors import LimitError
from mdpbuild.offloading.thinning import thinning
from mdpbuild.policies.rules import Plan, Rule

MAX_SEARCHED_THRESHOLD = 500

_SAME_COST = 1e-10


@dataclass(frozen=True, eq=False)
class ThresholdPlan(Plan):
    """It offloads the most imminent tasks until `threshold` are left."""

    threshold: int = 0


Queueing = Any
"""A `ScenarioInstance`, which lists these policies as its baselines."""


def threshold(keep: int, instance: Queueing) -> Plan:
    most = int(instance.tasks.max())
    counts = np.maximum(instance.tasks - min(keep, most), 0).astype(np.min_scalar_type(-most - 1))
    return ThresholdPlan(instance.mdp, (Rule(counts),), threshold=keep)


def _best_threshold(instance: Queueing) -> Plan:
    """The smallest of least cost. One above the longest queue does the same as one at it."""
    if (most := int(instance.tasks.max())) > MAX_SEARCHED_THRESHOLD:
        raise LimitError(
            f"the queue can hold {most:,} tasks, and the search for the best B is limited to "
            f"{MAX_SEARCHED_THRESHOLD:,}. Name the policies, with threshold:B for this one."
        )
    plans = [threshold(keep, instance) for keep in range(most + 1)]
    costs = np.array([instance.amount(plan, plan.mdp.weights) for plan in plans])
    return plans[int(np.argmax(costs <= costs.min() * (1 + _SAME_COST)))]


def _on_the_spot(instance: Queueing) -> Plan:
    return Plan(instance.mdp, (Rule(instance.tasks),))


def _expiry_driven(instance: Queueing) -> Plan:
    return Plan(instance.mdp, (Rule(np.array(instance.mdp.states)[:, 0].copy()),))


def _random(instance: Queueing) -> Plan:
    return thinning(instance.scenario, instance.mdp)


def _never(instance: Queueing) -> Plan:
    return Plan(instance.mdp, (Rule(np.zeros_like(instance.tasks)),))


POLICIES: dict[str, Callable[[Queueing], Plan]] = {
    "threshold": _best_threshold,
    "on-the-spot": _on_the_spot,
    "expiry-driven": _expiry_driven,
    "random": _random,
    "never": _never,
}
