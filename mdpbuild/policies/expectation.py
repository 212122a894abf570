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
from mdpbuild.matrices.decisions import Pairs, Steps
from mdpbuild.matrices.factors import Weights
from mdpbuild.mdp import MDP, through_events
from mdpbuild.mdp.graph import recurrent_states, steps_from
from mdpbuild.mdp.restricting import reached_part, with_fractions_of
from mdpbuild.mdp.starts import Start, initial_of
from mdpbuild.policies.rules import MatrixFree, Plan, Recorder, Rule
from mdpbuild.solvers.choices import TIGHT
from mdpbuild.solvers.induction import Backup, induct
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import stages
from mdpbuild.solvers.terminal import terminal_costs

_ENDLESS = 2.0**80
"""A horizon that stands in for an infinite one. The early stop extrapolates to it."""


class ExpectedReturn(NamedTuple):
    """What a policy earns or costs, in all and per stage. An undefined figure is None."""

    total: float | None
    average: float | None

    @staticmethod
    def of(stage: Stage, start: Start) -> "ExpectedReturn":
        initial = initial_of(stage.mdp, start)
        figures = initial.mean(stage.total), initial.mean(stage.average)
        return ExpectedReturn(*(None if each is None else float(each) for each in figures))

    @property
    def figure(self) -> float:
        """The total or, if there is none, the average."""
        return (self.average or 0.0) if self.total is None else self.total


def chain_of(plan: Plan, start: Start) -> MDP:
    """The MDP in which each state has one action: to do as the plan's last rule says."""
    mdp = plan.mdp
    size = len(mdp.states)
    rule = plan.rules[-1]
    factor = rule.factor(mdp)
    factor.matrix.sum_duplicates()
    factor.matrix.eliminate_zeros()
    chain = replace(
        mdp,
        actions=("follow",),
        decision=Pairs(np.arange(size + 1), np.zeros(size, np.int64), factor),
        starts=tuple(initial_of(mdp, start).positions),
        start_probabilities=mdp.start_probabilities if start is None else None,
        rational=None,
        reach=None,
        listed_order=None,
    )
    if isinstance(rule, Rule) and rule.start is None and isinstance(mdp.decision, Pairs):
        # The chain of a deterministic rule is some of the MDP's pairs, whose fractions it keeps.
        kept = mdp.decision.action == rule.action[mdp.decision.state]
        return with_fractions_of(chain, mdp, kept)
    return chain


def reached_chain(plan: Plan, start: Start) -> MDP:
    """The plan's chain on the states that it reaches. No others affect its figures."""
    return reached_part(chain_of(plan, start))


def counting(mdp: MDP, weights: Weights) -> MDP:
    """The MDP whose cost is the weighted sum of some counters, and nothing else."""
    weights = {**dict.fromkeys(mdp.weights, 0.0), **weights}
    return replace(mdp, weights=weights, maximize=False, terminal_values=None, goal=None)


def totals(
    plan: Plan,
    start: Start,
    horizons: Sequence[Horizon],
    amend: Callable[[Array], Array] = lambda values: values,
) -> list[float]:
    """The expected total at finite `horizons`: V_t = c_t + discount * P_t V_(t-1).

    `amend` may change each V_t, as it must if runs stop in some states.
    """
    mdp = plan.mdp
    discount = float(mdp.discount)
    decider = lru_cache(maxsize=1)(lambda rule: rule.decider(mdp))

    def advance(values: Array, done: int, stages: int) -> list[Backup]:
        backups = []
        for stage in range(done + 1, done + stages + 1):
            values = amend(decider(plan.rule(stage))(mdp.after_decision(values, discount)))
            backups.append(Backup(values))
        return backups

    terminal = terminal_costs(mdp, None, exact=False)
    ends = induct(
        advance, terminal, discount, horizons, early_stop=True, stationary_from=plan.stages[-1]
    )
    initial = initial_of(mdp, start)
    # Adding 0.0 turns -0.0 into 0.0.
    return [0.0 + mdp.sign * float(initial.mean(end.values.item)) for end in ends]


def expected_of(plan: Plan, start: Start) -> ExpectedReturn:
    """What a plan earns up to its MDP's horizon."""
    mdp = plan.mdp
    horizon = mdp.horizon
    assert horizon is not None
    if len(plan.rules) == 1 and not isinstance(plan.rules[0], MatrixFree):
        # Over a finite horizon, finding the states that are reached may cost more than it saves.
        is_worth_it = horizon == math.inf or plan.is_partial
        chain = reached_chain(plan, start) if is_worth_it else chain_of(plan, start)
        solved = next(stages(chain, [horizon], "native", early_stop=True))
        return ExpectedReturn.of(solved, start)
    if is_on_average(mdp):
        # The early stop comes only once every step adds the same to all states: the average.
        once, twice = totals(plan, start, [_ENDLESS, 2 * _ENDLESS])
        return ExpectedReturn(None, (twice - once) / _ENDLESS)
    (total,) = totals(plan, start, [_ENDLESS if horizon == math.inf else horizon])
    return ExpectedReturn(total, total / horizon if mdp.discount == 1 else None)


def is_on_average(mdp: MDP) -> bool:
    return mdp.horizon == math.inf and mdp.discount == 1 and mdp.must_end is None


def ends_if_it_must(plan: Plan, start: Start) -> bool:
    """Under constraints on totals until an end, whether the plan is sure to come to one."""
    if plan.mdp.must_end is None:
        return True
    chain = chain_of(plan, start)
    is_lasting = recurrent_states(chain) & (steps_from(chain, chain.starts) < math.inf)
    is_lasting[plan.mdp.must_end] = False
    return not is_lasting.any()


def count_of(plan: Plan, start: Start, name: str) -> float:
    """The total of a named count or, if the run never ends and has no discount, its average."""
    total, average = expected_of(replace(plan, mdp=counting(plan.mdp, {name: 1.0})), start)
    if is_on_average(plan.mdp):
        return average or 0.0
    if total is None:  # It adds up for ever, or else goes up and down.
        return math.copysign(math.inf, average) if average else math.nan
    return total


def optimal_plan(mdp: MDP, solved: Callable[[], Stage]) -> Plan:
    """The first optimal action of every state and stage, up to the early stop.

    `solved()` gives the stage at the MDP's horizon, which is all that some plans need.
    """
    assert mdp.horizon is not None
    if mdp.horizon == math.inf or mdp.clock:
        return Plan(mdp, (Rule(solved().policy()),))
    recorder = Recorder(mdp)
    first_optimal = _fewest_steps(mdp) if isinstance(mdp.decision, Steps) else Stage.policy
    last = int(min(mdp.horizon, current_limits().max_stages))
    for stage in stages(mdp, range(1, last + 1), "native", early_stop=True):
        recorder.add(int(stage.horizon), Rule(first_optimal(stage)))
        if stage.stopped_at:
            break
    else:
        require_stages(mdp.horizon, f"its decisions still change after {count(last)} time steps")
    return recorder.plan(mdp.horizon)


def _fewest_steps(mdp: MDP) -> Callable[[Stage], Array]:
    """`Stage.policy` for a repeated step, several times quicker since it lists no pairs.

    The fewest optimal steps from a state lead to the first node at which stopping is optimal.
    """
    steps = mdp.decision
    assert isinstance(steps, Steps)
    nodes = np.arange(len(steps.parent))
    in_effect = replace(steps, entry=nodes, probability=1.0, complement=0.0)
    minimise = in_effect.minimiser(mdp.cost_weights)
    event_cost = mdp.event_cost if mdp.events else np.zeros(1)
    last_stops: Array = np.zeros(0, bool)
    counts: Array = np.zeros(0, np.int64)

    def policy(stage: Stage) -> Array:
        nonlocal last_stops, counts
        if not steps.probability:  # The decision never takes effect, so all actions tie.
            return np.zeros(len(mdp.states), np.int64)
        # Ties are judged against the terms of a cost. Negative ones may have cancelled in its sum.
        size = stage.after
        previous = stage.reached.previous
        if min(previous.min(), event_cost.min()) < 0:
            size = stage.discount * through_events(mdp, np.abs(previous)) + np.abs(event_cost)
        stops = stage.after - minimise(stage.after) <= TIGHT * size
        if not np.array_equal(stops, last_stops):
            last_stops = stops
            counts = _steps_until(stops, steps)
        return counts

    return policy


def _steps_until(stops: Array, steps: Steps) -> Array:
    """How many steps each state takes to the first node that `stops`, as every root does."""
    end = np.where(stops, np.arange(len(stops)), steps.parent)
    while not stops[end].all():
        end = end[end]  # Each round doubles the steps taken.
    return steps.of_states(steps.depth - steps.depth[end])
