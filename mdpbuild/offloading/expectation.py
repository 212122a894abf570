"""Exact expected totals under a fixed policy: backward induction with its decision put in."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.decisions import Steps
from mdpbuild.matrices.factors import Weights
from mdpbuild.offloading.policies import Plan, Problem
from mdpbuild.offloading.schedules import ENDLESS, Schedule, steps_of
from mdpbuild.offloading.thinning import Thinning
from mdpbuild.solvers.induction import Backup, induct

_SAME_COST = 1e-10

_Decide = Callable[[Array, int], Array]
"""Maps the values after the decision, and the stage, to those before it if it takes effect."""


def expected(problem: Problem, plan: Plan, weights: Weights) -> float:
    """The weighted sum of the counters from the start or, if it is endless, its rate per slot."""
    mdp, discount = replace(plan.mdp, weights=weights), problem.discount
    steps, price = steps_of(mdp), float(weights.get("offloaded", 0))
    if isinstance(plan, Thinning):
        decide, settled = _at_random(plan, price), 0
    else:
        decide, settled = _by_schedule(plan, price), plan.stages[-1]

    def advance(values: Array, done: int, stages: int) -> list[Backup]:
        backups = []
        for stage in range(done + 1, done + stages + 1):
            after = mdp.after_decision(values, discount)
            values = decide(after, stage)
            values *= steps.probability
            values += steps.complement * steps.of_states(after)
            backups.append(Backup(values))
        return backups

    terminal, horizon = np.zeros(len(mdp.states)), problem.scenario.horizon
    is_rate = horizon == math.inf and discount == 1
    horizons = (
        [ENDLESS, 2 * ENDLESS] if is_rate else [min(horizon, ENDLESS) if discount < 1 else horizon]
    )
    ends = induct(advance, terminal, discount, horizons, early_stop=True, stationary_from=settled)
    totals = [end.values[mdp.index(problem.start)] for end in ends]
    amount = (totals[1] - totals[0]) / ENDLESS if is_rate else totals[0]
    return max(0.0, float(amount))  # Rounding can leave a count of nothing just below 0.


def cheapest(problem: Problem, plans: Sequence[Plan]) -> Plan:
    """The first of the plans of least cost. A single plan is not evaluated."""
    if len(plans) == 1:
        return plans[0]
    costs = np.array([expected(problem, plan, plan.mdp.weights) for plan in plans])
    return plans[int(np.argmax(costs <= costs.min() * (1 + _SAME_COST)))]


def _by_schedule(schedule: Schedule, price: float) -> _Decide:
    @lru_cache(maxsize=1)
    def moves(row: int) -> tuple[Array, Array]:
        counts = schedule.counts[row]
        return _node_after(counts, steps_of(schedule.mdp)), price * counts

    def decide(after: Array, stage: int) -> Array:
        nodes, cost = moves(schedule.row(stage))
        values = after.take(nodes, mode="clip")
        values += cost
        return values

    return decide


def _node_after(counts: Array, steps: Steps) -> Array:
    """Where each state is after its number of steps, taken in leaps of 1, 2, 4, ..."""
    nodes, leap = steps.entry, steps.parent
    while counts.any():
        nodes = np.where(counts & 1, leap[nodes], nodes)
        counts, leap = counts >> 1, leap[leap]
    return nodes


def _at_random(plan: Thinning, price: float) -> _Decide:
    expect, cost = plan.expectation(), price * np.sum(plan.mdp.states, axis=1) / 2
    return lambda after, stage: expect(after) + cost
