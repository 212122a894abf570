"""Exact expectations under a fixed policy. With its decision put in, an MDP is a Markov chain."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.limits import count, current_limits, require_stages
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.decisions import Pairs
from mdpbuild.matrices.factors import Weights
from mdpbuild.matrices.labels import Label
from mdpbuild.mdp import MDP
from mdpbuild.mdp.restricting import with_fractions_of
from mdpbuild.policies.rules import Decision, Plan, Recorder, Rule
from mdpbuild.solvers.induction import Backup, induct
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import stages
from mdpbuild.solvers.terminal import terminal_costs


class ExpectedReturn(NamedTuple):
    """What a policy earns or costs, in all and per stage. An undefined figure is None."""

    total: float | None
    average: float | None

    @staticmethod
    def of(stage: Stage, state: int) -> "ExpectedReturn":
        figures = stage.total(state), stage.average(state)
        return ExpectedReturn(*(None if each is None else float(each) for each in figures))

    @property
    def figure(self) -> float:
        """The total or, if there is none, the average."""
        return (self.average or 0.0) if self.total is None else self.total


def chain_of(plan: Plan, start: Label) -> MDP:
    """The MDP in which each state has one action: to do as the plan's last rule says."""
    mdp, size = plan.mdp, len(plan.mdp.states)
    factor = plan.rules[-1].factor(mdp)
    factor.matrix.sum_duplicates()
    factor.matrix.eliminate_zeros()
    chain = replace(
        mdp,
        actions=("follow",),
        decision=Pairs(np.arange(size + 1), np.zeros(size, np.int64), factor),
        starts=(mdp.index(start),),
        rational=None,
        reach=None,
        listed_order=None,
    )
    if not (isinstance(rule := plan.rules[-1], Rule) and isinstance(mdp.decision, Pairs)):
        return chain
    kept = mdp.decision.action == rule.action[mdp.decision.state] if rule.start is None else None
    return chain if kept is None else with_fractions_of(chain, mdp, kept)


def counting(mdp: MDP, weights: Weights) -> MDP:
    """The MDP whose cost is the weighted sum of some counters, and nothing else."""
    weights = {**dict.fromkeys(mdp.weights, 0.0), **weights}
    return replace(mdp, weights=weights, maximize=False, terminal_values=None, goal=None)


def totals(plan: Plan, start: Label, horizons: Sequence[Horizon]) -> list[float]:
    """The expected total at finite `horizons`: V_t = c_t + discount * P_t V_(t-1)."""
    mdp, discount = plan.mdp, float(plan.mdp.discount)

    @lru_cache(maxsize=1)
    def decider(rule: Decision) -> Callable[[Array], Array]:
        if hasattr(rule, "decider"):  # It knows a quicker way than its matrix.
            return rule.decider(mdp)
        factor = rule.factor(mdp)
        cost = factor.cost(mdp.cost_weights)
        return lambda after: factor.matrix @ after + cost

    def advance(values: Array, done: int, stages: int) -> list[Backup]:
        backups = []
        for stage in range(done + 1, done + stages + 1):
            values = decider(plan.rule(stage))(mdp.after_decision(values, discount))
            backups.append(Backup(values))
        return backups

    terminal, settled = terminal_costs(mdp, None, exact=False), plan.stages[-1]
    ends = induct(advance, terminal, discount, horizons, early_stop=True, stationary_from=settled)
    return [0.0 + mdp.sign * float(end.values[mdp.index(start)]) for end in ends]


def expected_of(plan: Plan, start: Label) -> ExpectedReturn:
    """What a plan earns up to its MDP's horizon."""
    mdp, horizon = plan.mdp, plan.mdp.horizon
    assert horizon is not None
    if len(plan.rules) == 1:
        return ExpectedReturn.of(
            next(stages(chain_of(plan, start), [horizon], "native", early_stop=True)),
            mdp.index(start),
        )
    (total,) = totals(plan, start, [horizon])
    return ExpectedReturn(total, total / horizon if mdp.discount == 1 else None)


def is_on_average(mdp: MDP) -> bool:
    return mdp.horizon == math.inf and mdp.discount == 1


def count_of(plan: Plan, start: Label, name: str) -> float:
    """The total of a named count or, at an infinite horizon without a discount, its average."""
    total, average = expected_of(replace(plan, mdp=counting(plan.mdp, {name: 1.0})), start)
    return (average if is_on_average(plan.mdp) else total) or 0.0


def optimal_plan(mdp: MDP, solved: Callable[[], Stage]) -> Plan:
    """The first optimal action of every state and stage, up to the early stop.

    `solved()` gives the stage at the MDP's horizon, which is all that some plans need.
    """
    assert mdp.horizon is not None
    if mdp.horizon == math.inf or mdp.clock:
        return Plan(mdp, (Rule(solved().policy()),))
    recorder, last = Recorder(mdp), int(min(mdp.horizon, current_limits().max_stages))
    for stage in stages(mdp, range(1, last + 1), "native", early_stop=True):
        recorder.add(int(stage.horizon), Rule(stage.policy()))
        if stage.stopped_at:
            break
    else:
        require_stages(mdp.horizon, f"its decisions do not settle in {count(last)} stages")
    return recorder.plan(mdp.horizon)
