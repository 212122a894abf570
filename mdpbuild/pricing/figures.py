"""A policy's cost and counts from the start, with the sizes beside which they are rounded."""

from dataclasses import replace
from typing import Any

import numpy as np

from mdpbuild.matrices.decisions import Steps
from mdpbuild.mdp import MDP
from mdpbuild.mdp.starts import Start
from mdpbuild.policies.expectation import count_of, expected_of, is_on_average
from mdpbuild.policies.rules import Plan


def cost_of(plan: Plan, start: Start) -> float:
    """The policy's expected cost from the start: its long-run average, or else its total."""
    total, average = expected_of(plan, start)
    return plan.mdp.sign * ((average if is_on_average(plan.mdp) else total) or 0.0)


def gross_cost(plan: Plan, start: Start) -> float:
    """What the cost would be if no gain cancelled a loss."""
    return cost_of(replace(plan, mdp=in_absolute_amounts(plan.mdp)), start)


def count_and_gross(plan: Plan, start: Start, name: str) -> tuple[float, float]:
    """A named count, and what it would be if nothing in it cancelled."""
    mdp = plan.mdp
    count = count_of(plan, start, name)
    decision = mdp.decision if isinstance(mdp.decision, Steps) else mdp.decision.factor
    parts: list[Any] = [decision, *mdp.events]
    if not any(np.min(part.counters.get(name, 0)) < 0 for part in parts):
        return count, abs(count)
    return count, count_of(replace(plan, mdp=in_absolute_amounts(mdp)), start, name)


def in_absolute_amounts(mdp: MDP) -> MDP:
    def absolute(part: Any) -> Any:
        return replace(part, counters={name: np.abs(each) for name, each in part.counters.items()})

    if isinstance(mdp.decision, Steps):
        decision = absolute(mdp.decision)
    else:
        decision = replace(mdp.decision, factor=absolute(mdp.decision.factor))
    return replace(
        mdp,
        decision=decision,
        events=tuple(map(absolute, mdp.events)),
        weights={name: abs(float(weight)) for name, weight in mdp.weights.items()},
        terminal_values=None if mdp.terminal_values is None else np.abs(mdp.terminal_values),
        maximize=False,
        rational=None,
    )
