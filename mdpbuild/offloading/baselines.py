"""The paper's baselines. Each decides what to offload in a slot in which the agent is present."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mdpbuild._support.numerals import to_integer
from mdpbuild.errors import LimitError
from mdpbuild.matrices.arrays import Array
from mdpbuild.offloading.thinning import thinning
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.rules import Plan, Rule

MAX_SEARCHED_THRESHOLD = 500

_SAME_COST = 1e-10
"""Relative. Thresholds whose costs are this close tie, so that rounding does not pick one."""


@dataclass(frozen=True, eq=False)
class ThresholdPlan(Plan):
    """A policy that offloads the most imminent tasks until `threshold` are left."""

    threshold: int = 0


def find_baseline(name: str) -> tuple[str, Callable[[Instance], Plan]] | None:
    """The usual spelling of a baseline's name, and the function that plans it."""
    if name.startswith("threshold:"):
        keep = to_integer(name.removeprefix("threshold:"), "B in threshold:B", 0)
        return f"threshold:{keep}", partial(_threshold, keep)
    if name in BASELINES:
        return name, BASELINES[name]
    return None


def _tasks(instance: Instance) -> Array:
    """The number of tasks in each state."""
    return np.sum(instance.mdp.states, axis=1)


def _threshold(keep: int, instance: Instance) -> Plan:
    tasks = _tasks(instance)
    longest = int(tasks.max())
    offloaded = np.maximum(tasks - min(keep, longest), 0)  # `keep` may not fit in 64 bits.
    return ThresholdPlan(instance.mdp, (Rule(offloaded),), threshold=keep)


def _best_threshold(instance: Instance) -> Plan:
    """The smallest threshold of least cost. One above the longest queue acts like one at it."""
    longest = int(_tasks(instance).max())
    if longest > MAX_SEARCHED_THRESHOLD:
        raise LimitError(
            f"the queue can hold {longest:,} tasks, and the search for the best B is limited to "
            f"{MAX_SEARCHED_THRESHOLD:,}. Name the policies, with threshold:B for this one."
        )
    plans = (_threshold(keep, instance) for keep in range(longest + 1))
    costs = np.array([instance.expected_return(plan).figure for plan in plans])
    is_least = costs <= costs.min() + _SAME_COST * abs(costs.min())
    return _threshold(int(is_least.argmax()), instance)


def _on_the_spot(instance: Instance) -> Plan:
    return Plan(instance.mdp, (Rule(_tasks(instance)),))


def _expiry_driven(instance: Instance) -> Plan:
    expiring = np.array(instance.mdp.states)[:, 0].copy()
    return Plan(instance.mdp, (Rule(expiring),))


def _random(instance: Instance) -> Plan:
    return thinning(instance.problem.parameters, instance.mdp)


def _never(instance: Instance) -> Plan:
    return Plan(instance.mdp, (Rule(np.zeros_like(_tasks(instance))),))


BASELINES: dict[str, Callable[[Instance], Plan]] = {
    "threshold": _best_threshold,
    "on-the-spot": _on_the_spot,
    "expiry-driven": _expiry_driven,
    "random": _random,
    "never": _never,
}
