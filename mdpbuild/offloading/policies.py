"""The table of policies. Each decides what to offload in a slot in which the agent is present."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mdpbuild._support.numerals import to_integer
from mdpbuild._support.usercode import is_reference, load_object
from mdpbuild.builder import build
from mdpbuild.errors import InputError, LimitError, suggestion
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.offloading.scenario import Scenario
from mdpbuild.offloading.schedules import Schedule, optimal_schedule
from mdpbuild.offloading.thinning import Thinning, thinning
from mdpbuild.offloading.truncation import start_rows, state_rows
from mdpbuild.offloading.user_policy import Function, tabulate

MAX_SEARCHED_THRESHOLD = 500


@dataclass(frozen=True)
class Problem:
    """What a policy is judged on. Its MDP is built once, on first use."""

    scenario: Scenario
    start: tuple[int, ...]
    discount: float = 1.0

    @cached_property
    def mdp(self) -> MDP:
        starts = start_rows(self.scenario, state_rows(self.scenario, [self.start]), None, "native")
        return build(self.scenario.model(), starts)

    @cached_property
    def tasks(self) -> Array:
        """The number of tasks in each state."""
        return np.sum(self.mdp.states, axis=1)


Plan = Schedule | Thinning
"""A policy, worked out for one problem."""

Plans = Callable[[Problem], list[Plan]]


@dataclass(frozen=True)
class Policy:
    """`plans` gives one plan, or several of which the cheapest is meant."""

    name: str
    plans: Plans


def _optimal(problem: Problem) -> list[Plan]:
    return [optimal_schedule(problem.mdp, problem.scenario.horizon, problem.discount)]


def _threshold(keep: int, problem: Problem) -> list[Plan]:
    most = int(problem.tasks.max())
    counts = np.maximum(problem.tasks - min(keep, most), 0).astype(np.min_scalar_type(-most - 1))
    return [Schedule(problem.mdp, (counts,), threshold=keep)]


def _every_threshold(problem: Problem) -> list[Plan]:
    """A threshold above the longest queue does the same as one at it: nothing."""
    if (most := int(problem.tasks.max())) > MAX_SEARCHED_THRESHOLD:
        raise LimitError(
            f"the queue can hold {most:,} tasks, and the search for the best B is limited to "
            f"{MAX_SEARCHED_THRESHOLD:,}. Name the policies, with threshold:B for this one."
        )
    return [plan for keep in range(most + 1) for plan in _threshold(keep, problem)]


def _on_the_spot(problem: Problem) -> list[Plan]:
    return [Schedule(problem.mdp, (problem.tasks,))]


def _expiry_driven(problem: Problem) -> list[Plan]:
    return [Schedule(problem.mdp, (np.array(problem.mdp.states)[:, 0].copy(),))]


def _random(problem: Problem) -> list[Plan]:
    return [thinning(problem.scenario, problem.mdp)]


def _never(problem: Problem) -> list[Plan]:
    return [Schedule(problem.mdp, (np.zeros_like(problem.tasks),))]


def _users(function: Function, problem: Problem) -> list[Plan]:
    return [tabulate(function, problem.scenario, problem.mdp)]


POLICIES: dict[str, Plans] = {
    "optimal": _optimal,
    "threshold": _every_threshold,
    "on-the-spot": _on_the_spot,
    "expiry-driven": _expiry_driven,
    "random": _random,
    "never": _never,
}


def to_policy(given: str | Function, source: bytes | None = None) -> Policy:
    """A policy from its name, `threshold:B`, `file.py:name` or a function.

    `source` stands in for the file, on a machine that does not have it.
    """
    if callable(given):
        return Policy(getattr(given, "__name__", type(given).__name__), partial(_users, given))
    if not isinstance(given, str):
        raise InputError(f"a policy is a name or a function, not {given!r:.60}")
    name = given.strip().lower().replace("_", "-")
    if name in POLICIES:
        return Policy(name, POLICIES[name])
    if name.startswith("threshold:"):
        keep = to_integer(given.partition(":")[2], "B in threshold:B", 0)
        return Policy(f"threshold:{keep}", partial(_threshold, keep))
    if not is_reference(given):
        hint = suggestion(name, [*POLICIES, "threshold:B"])
        raise InputError(f"unknown policy {given[:60]!r}. {hint} Give your own as file.py:name.")
    function = load_object(given, source)
    if not callable(function):
        raise InputError(f"{given} must be a function (scenario, state, horizon) that returns L")
    return Policy(given, partial(_users, function))
