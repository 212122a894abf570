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
"""A `ScenarioProblem`, which lists these policies as its baselines."""


def threshold(keep: int, problem: Queueing) -> Plan:
    most = int(problem.tasks.max())
    counts = np.maximum(problem.tasks - min(keep, most), 0).astype(np.min_scalar_type(-most - 1))
    return ThresholdPlan(problem.mdp, (Rule(counts),), threshold=keep)


def _best_threshold(problem: Queueing) -> Plan:
    """The smallest of least cost. One above the longest queue does the same as one at it."""
    if (most := int(problem.tasks.max())) > MAX_SEARCHED_THRESHOLD:
        raise LimitError(
            f"the queue can hold {most:,} tasks, and the search for the best B is limited to "
            f"{MAX_SEARCHED_THRESHOLD:,}. Name the policies, with threshold:B for this one."
        )
    plans = [threshold(keep, problem) for keep in range(most + 1)]
    costs = np.array([problem.amount(plan, plan.mdp.weights) for plan in plans])
    return plans[int(np.argmax(costs <= costs.min() * (1 + _SAME_COST)))]


def _on_the_spot(problem: Queueing) -> Plan:
    return Plan(problem.mdp, (Rule(problem.tasks),))


def _expiry_driven(problem: Queueing) -> Plan:
    return Plan(problem.mdp, (Rule(np.array(problem.mdp.states)[:, 0].copy()),))


def _random(problem: Queueing) -> Plan:
    return thinning(problem.scenario, problem.mdp)


def _never(problem: Queueing) -> Plan:
    return Plan(problem.mdp, (Rule(np.zeros_like(problem.tasks)),))


POLICIES: dict[str, Callable[[Queueing], Plan]] = {
    "threshold": _best_threshold,
    "on-the-spot": _on_the_spot,
    "expiry-driven": _expiry_driven,
    "random": _random,
    "never": _never,
}
