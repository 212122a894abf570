"""`evaluate`: what a policy costs, and what becomes of the tasks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from mdpbuild._support.numerals import Number, to_discount, to_integer
from mdpbuild.errors import InputError, LimitError
from mdpbuild.offloading.expectation import cheapest, expected
from mdpbuild.offloading.policies import Plan, Policy, Problem, to_policy
from mdpbuild.offloading.scenario import Scenario, to_state
from mdpbuild.offloading.schedules import Schedule
from mdpbuild.offloading.settings import Source, load_scenario
from mdpbuild.offloading.simulation import Simulation, simulate, slots_to_simulate
from mdpbuild.offloading.user_policy import Function

COUNTERS = ("offloaded", "expired", "served")


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """Exact expectations for one policy. An undefined figure is None.

    `value` is the total cost and `average` the cost per slot. `cost_per_task` divides by the
    expected arrivals, and `utilisation` is tasks served over chances to serve one. A discount
    applies to every count, and leaves nothing per slot. An infinite horizon without one leaves no
    totals. `threshold` is the B of a threshold policy.
    """

    policy: str
    value: float | None
    average: float | None
    cost_per_task: float | None
    utilisation: float | None
    offloaded: float | None
    expired: float | None
    served: float | None
    offloaded_per_slot: float | None
    expired_per_slot: float | None
    served_per_slot: float | None
    threshold: int | None = None
    simulation: Simulation | None = None


def evaluate(
    scenario: Source,
    policy: str | Function = "optimal",
    *,
    state: object = None,
    discount: Number = 1,
    simulate: int | None = None,
    seed: int = 0,
) -> Evaluation:
    """Evaluate a policy exactly, from `state` or else from an empty queue.

    `policy` is `"optimal"`, `"threshold:B"`, `"threshold"` (the best B), `"on-the-spot"`,
    `"expiry-driven"`, `"random"`, `"never"`, `"file.py:name"`, or a function
    `(scenario, state, horizon) -> L`. `simulate` adds an estimate from that many runs.
    """
    problem = make_problem(load_scenario(scenario), state, discount)
    (result,) = evaluate_each(problem, [to_policy(policy)], simulate, seed)
    return result


def make_problem(scenario: Scenario, state: object = None, discount: object = None) -> Problem:
    start = (0,) * scenario.max_deadline if state is None else to_state(scenario, state)
    return Problem(scenario, start, 1.0 if discount is None else float(to_discount(discount)))


def evaluate_each(
    problem: Problem, policies: Iterable[Policy], runs: object = None, seed: object = 0
) -> list[Evaluation]:
    seed = to_integer(seed, "the seed", 0)
    if runs is not None:
        runs = to_integer(runs, "the number of runs to simulate", 2)
        slots_to_simulate(problem, runs)
    problem.mdp  # noqa: B018  A scenario that is too large is not the first policy's fault.
    results = []
    for policy in policies:
        try:
            plan = cheapest(problem, policy.plans(problem))
            result = _exactly(problem, plan, policy.name)
        except InputError as error:
            raise type(error)(f"policy {policy.name}: {error}") from error
        if runs is not None:
            result = replace(result, simulation=simulate(problem, plan, runs, seed))
        results.append(result)
    return results


def _exactly(problem: Problem, plan: Plan, name: str) -> Evaluation:
    scenario, horizon, discount = problem.scenario, problem.scenario.horizon, problem.discount
    counts = {counter: expected(problem, plan, {counter: 1.0}) for counter in COUNTERS}
    cost = sum(float(plan.mdp.weights[counter]) * counts[counter] for counter in COUNTERS)
    if not math.isfinite(cost):
        raise LimitError("its total cost overflows. Use a shorter horizon, or T=inf for the rate.")
    endless = horizon == math.inf and discount == 1
    slots = 1 if endless else _discounted_slots(horizon, discount)
    arrivals = slots * scenario.batch * float(1 - scenario.exact.arrivals[0])
    chances = slots * scenario.service_probability

    def total(amount: float) -> float | None:
        return None if endless else amount

    def per_slot(amount: float) -> float | None:
        return amount / slots if discount == 1 else None

    return Evaluation(
        policy=name,
        value=total(cost),
        average=per_slot(cost),
        cost_per_task=cost / arrivals if arrivals else None,
        utilisation=counts["served"] / chances if chances else None,
        offloaded=total(counts["offloaded"]),
        expired=total(counts["expired"]),
        served=total(counts["served"]),
        offloaded_per_slot=per_slot(counts["offloaded"]),
        expired_per_slot=per_slot(counts["expired"]),
        served_per_slot=per_slot(counts["served"]),
        threshold=plan.threshold if isinstance(plan, Schedule) else None,
    )


def _discounted_slots(horizon: float, discount: float) -> float:
    """`1 + g + ... + g^(T-1)`."""
    if discount in (0, 1):
        return horizon if discount else 1
    return -math.expm1(horizon * math.log(discount)) / (1 - discount)
