"""The best policy under constraints: one randomised policy, which is evaluated before it is given.

In each state it takes an action as often as the best mix of deterministic policies does. It then
has the same occupation measure as that mix, and so the same cost and counts.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.text import number
from mdpbuild.errors import InputError, LimitError, unwarned
from mdpbuild.limits import count, require_stages
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.mdp import MDP, mean_after_stage
from mdpbuild.mdp.ends import end_states
from mdpbuild.mdp.graph import recurrent_states, steps_from
from mdpbuild.mdp.starts import Start, initial_of
from mdpbuild.policies.expectation import (
    ExpectedReturn,
    chain_of,
    counting,
    ends_if_it_must,
    expected_of,
    is_on_average,
)
from mdpbuild.policies.rules import Plan, Recorder, Rule
from mdpbuild.pricing.common_cost import keeps_common_cost, without_common_cost
from mdpbuild.pricing.constraints import Constraint, Infeasible, NoPolicy
from mdpbuild.pricing.ending import cheapest_until_end
from mdpbuild.pricing.figures import count_and_gross, gross_cost
from mdpbuild.pricing.prices import Column, Mix, best_mix, priced
from mdpbuild.solvers.long_run.optimum import from_earlier_policies
from mdpbuild.solvers.stream import stages

_CONFIRMED = 1e-8  # Relative. The policy's own figures must be this close to those of the mix.
_VISIBLE = 1e-5  # A count's charge must be this share of a common cost to keep six digits.
_ENTERING = 1e-3  # The expected entries into a loop that are asked of a policy which uses it.
_DUALITY_GAP = 1e-7  # Relative.
_PRICED_ROUNDING = 2e-10  # A count may be this far over its bound, which is worth its price.


@dataclass(frozen=True, eq=False)
class ConstrainedOptimum:
    """The `plan`, what it earns, and the count and the price of each of the `constraints`."""

    plan: Plan
    expected: ExpectedReturn
    constraints: Sequence[Constraint]
    counts: list[float]
    prices: list[float]
    duals: Array
    """Prices at which the plan is optimal in the `priced` model. They hold all together."""

    def probabilities(self, state: int, horizon: Horizon) -> dict[Label, float]:
        rule = self.plan.rule(horizon)
        actions = self.plan.mdp.actions
        assert isinstance(rule, Rule)
        if rule.start is None or rule.chance is None:
            return {actions[rule.action[state]]: 1.0}
        own = range(*rule.start[state : state + 2])
        return {actions[rule.action[at]]: float(rule.chance[at]) for at in own}

    def randomising_states(self) -> Iterator[tuple[int, Horizon]]:
        """The states and horizons at which the policy randomises."""
        mdp = self.plan.mdp
        firsts = self.plan.stages
        assert mdp.horizon is not None
        for rule, first, end in zip(
            self.plan.rules, firsts, [*firsts[1:], mdp.horizon + 1], strict=True
        ):
            assert isinstance(rule, Rule)
            if rule.start is None:
                continue
            for state in np.flatnonzero(np.diff(rule.start) > 1).tolist():
                if mdp.clock:
                    yield state, mdp.clock.stages_left.item(state)
                elif end == math.inf:
                    yield state, math.inf
                else:
                    yield from ((state, horizon) for horizon in range(first, int(end)))


def constrained_optimum(
    mdp: MDP, start: Start, constraints: Sequence[Constraint], solver: str
) -> ConstrainedOptimum:
    """The policy is evaluated, and the chosen `solver` confirms its cost by the dual bound."""
    assert mdp.horizon is not None
    _require_counts_to_end(mdp, constraints)
    if mdp.horizon < math.inf:
        require_stages(mdp.horizon, f"constraints need all {count(mdp.horizon)} time steps")
    lowered = without_common_cost(mdp)
    with unwarned(), from_earlier_policies():
        mix = best_mix(lowered, start, constraints)
        if keeps_common_cost(mdp) and (mix.duals * mix.sizes < _VISIBLE * abs(mix.cost)).any():
            raise LimitError(
                "the prices of the constraints are lost in rounding, beside a large cost that "
                "every time step has. Subtract that common part from the model's costs."
            )
        plan = _entering_its_loops(_mixed(mix, start), mix, start, constraints)
        expected = expected_of(plan, start)
        if is_on_average(mdp):
            expected = expected._replace(total=None)
        cost = mdp.sign * expected.figure
        counts = _counts_if_attained(plan, cost, mix, start, constraints)
        require_dual_bound(plan, cost, start, constraints, mix.duals, solver)
        if lowered is not mdp:
            plan = replace(plan, mdp=mdp)
            total, average = expected_of(plan, start)
            expected = ExpectedReturn(None if is_on_average(mdp) else total, average)
    return ConstrainedOptimum(plan, expected, constraints, counts, mix.prices.tolist(), mix.duals)


def _require_counts_to_end(mdp: MDP, constraints: Sequence[Constraint]) -> None:
    """If a count goes on where the costs have ended, a bound may mean its total or its average."""
    if mdp.must_end is None:
        return
    for each in constraints:
        goes_on = ~end_states(counting(mdp, {each.name: 1.0}))[mdp.must_end]
        if goes_on.any():
            state = label_text(mdp.states[mdp.must_end[goes_on.argmax()]])
            raise InputError(
                f"state {state} stays as it is at no cost, but {each.name} is still counted there, "
                "so it has no total. Make that state absorbing, or give a finite horizon or a "
                "discount."
            )


def _counts_if_attained(
    plan: Plan, cost: float, mix: Mix, start: Start, constraints: Sequence[Constraint]
) -> list[float]:
    """The plan's limited counts. It must meet the bounds, and cost what the `mix` does."""
    found = [count_and_gross(plan, start, each.name) for each in constraints]
    are_met = all(
        each.is_met(count - each.sign * _CONFIRMED * gross, gross)
        for each, (count, gross) in zip(constraints, found, strict=True)
    )
    miss = abs(cost - mix.cost) / _CONFIRMED
    are_met = are_met and ends_if_it_must(plan, start)
    if are_met and (miss <= abs(cost) or miss <= gross_cost(plan, start)):
        return [count for count, _ in found]
    if any(each.loop is not None for each in mix.columns):
        limit = number(plan.mdp.sign * mix.cost, 9)
        raise NoPolicy(
            f"policies that end come arbitrarily close to {limit}, by going to a loop ever more "
            "rarely and staying there ever longer, but none was found that attains it. Give a "
            "discount, or a finite horizon."
        )
    if not is_on_average(plan.mdp):
        raise LimitError(
            "the constrained optimum cannot be confirmed, since rounding keeps its policy from "
            "attaining it. Bring the model's costs and counts closer in size."
        )
    raise NoPolicy(
        "the constrained optimum is a mix of policies, but no such policy was found. That mix "
        "keeps to several closed classes of states, which one stationary policy cannot do. Give a "
        "discount, or a finite horizon."
    )


def require_dual_bound(
    plan: Plan,
    cost: float,
    start: Start,
    constraints: Sequence[Constraint],
    duals: Array,
    solver: str,
) -> None:
    """Refuse a feasible plan unless its `cost` is the lower bound that the `duals` give.

    At any prices, the priced model's optimum less the price of the bounds is at most the cost of
    every feasible policy. So a policy that attains it is optimal, however it was found.
    """
    mdp = priced(plan.mdp, constraints, duals)
    if mdp.must_end is None:
        (stage,) = stages(mdp, [mdp.horizon or 0], solver, early_stop=True)
        total, average = ExpectedReturn.of(stage, start)
        least = mdp.sign * ((average if is_on_average(mdp) else total) or 0)
    else:
        least = cheapest_until_end(mdp, start, solver).cost
    charges = duals * [each.sign * each.bound for each in constraints]
    bound = least - charges.sum()
    gap = abs(cost - bound)
    if gap <= _DUALITY_GAP * abs(cost):
        return
    # Only now is it worth finding how much has cancelled in those figures.
    counts = [count_and_gross(plan, start, each.name)[1] for each in constraints]
    if not gap <= _DUALITY_GAP * gross_cost(plan, start) + _PRICED_ROUNDING * (duals @ counts):
        raise LimitError(
            f"the constrained optimum cannot be confirmed: by the {solver} solver, its dual bound "
            f"is {gap:.1e} away. Bring the model's costs and counts closer in size."
        )


def _entering_its_loops(
    plan: Plan, mix: Mix, start: Start, constraints: Sequence[Constraint]
) -> Plan:
    """The plan of a `mix` or, if that never enters one of the mix's loops, one that does.

    Entering becomes a further count with a lower bound. The new plan is as good only if the way
    there ties with another, which the tests of any plan will show.
    """
    mdp = plan.mdp
    loops = [each.loop > 0 for each in mix.columns if each.loop is not None]
    if not loops:
        return plan
    chain = chain_of(plan, start)
    is_reached = steps_from(chain, chain.starts) < math.inf
    pairs = mdp.decision.pairs()
    entries = {
        f"\0entering loop {number}": mean_after_stage(mdp, pairs, 1.0 * loop) * ~loop[pairs.state]
        for number, loop in enumerate(loops)
        if not is_reached[loop].any()
    }
    if not entries:
        return plan
    factor = replace(pairs.factor, counters={**pairs.factor.counters, **entries})
    weights = {**mdp.weights, **dict.fromkeys(entries, 0)}
    counted = replace(mdp, decision=replace(pairs, factor=factor), weights=weights, rational=None)
    further = [Constraint(name, -1, _ENTERING) for name in entries]
    with suppress(Infeasible):
        return replace(_mixed(best_mix(counted, start, [*constraints, *further]), start), mdp=mdp)
    return plan


def _mixed(mix: Mix, start: Start) -> Plan:
    """One policy that weights each policy of the mix by its share and its visits to the state."""
    # The first plan acts where no other has a say, so it is the likeliest one, and never a loop.
    order = np.argsort(-mix.shares * [each.loop is None for each in mix.columns])
    columns = [mix.columns[at] for at in order]
    plans = [each.plan for each in columns]
    mdp = plans[0].mdp
    shares = mix.shares[order]
    if len(plans) == 1:
        return plans[0]
    if mdp.horizon == math.inf or mdp.clock:
        lasting, passing = zip(*(_visits(each, start) for each in columns), strict=True)
        # Long-run shares decide in a state that has any. Elsewhere the transient visits do.
        visits = np.where(np.any(lasting, axis=0), lasting, passing)
        mixed = _mixed_rule([plan.rules[-1] for plan in plans], shares[:, None] * visits)
        return Plan(mdp, (mixed.by_stage(mdp, back=True),))
    # At a finite horizon, each policy's distribution of states is carried forward step by step.
    visits = np.outer(shares, initial_of(mdp, start).vector(len(mdp.states)))
    rules = list[Rule]()
    recorder = Recorder(mdp)
    for horizon in range(int(mdp.horizon or 0), 0, -1):
        own = [plan.rule(horizon) for plan in plans]
        rule = _mixed_rule(own, visits)
        rules.append(rules[-1] if rules and rule.is_same(rules[-1]) else rule)
        for at, each in enumerate(own):
            chances = visits[at] @ each.factor(mdp).matrix
            for event in mdp.events:
                chances = chances @ event.matrix
            visits[at] = chances
    for horizon, rule in enumerate(reversed(rules), 1):
        recorder.add(horizon, rule)
    return recorder.plan(len(rules))


def _visits(column: Column, start: Start) -> tuple[Array, Array]:
    """The long-run share of each state, and the discounted visits that come before the long run."""
    if column.loop is not None:
        return np.zeros_like(column.loop), column.loop
    chain = chain_of(column.plan, start)
    moves = chain.flatten().matrix
    shares = np.zeros(len(chain.states))
    is_passing = np.ones(len(shares), bool)
    if chain.discount == 1:
        is_passing = ~recurrent_states(chain)
    if is_on_average(chain):
        from mdpbuild.solvers.long_run.solving import stationary_shares

        shares = stationary_shares(chain)
    # Solving only for the states that are reached leaves no rounding in the others, so that even
    # the rarest visit counts. It may be the one that a large penalty or a tiny bound is about.
    is_passing &= steps_from(chain, chain.starts) < math.inf
    visits = np.zeros(len(shares))
    first = initial_of(chain).vector(len(shares))[is_passing]
    if first.any():
        system = (
            sparse.eye_array(len(first)) - float(chain.discount) * moves[is_passing][:, is_passing]
        )
        factors = splu(sparse.csc_array(system.T), diag_pivot_thresh=0)
        visits[is_passing] = factors.solve(first)
    return shares, np.maximum(visits, 0)


def _mixed_rule(rules: Sequence[object], weights: Array) -> Rule:
    """Each rule's action by its weight in the state. Where none has any, that of the first."""
    actions = np.array([rule.action for rule in rules], np.int64)  # type: ignore[attr-defined]
    weights = weights.copy()
    weights[0, ~weights.any(axis=0)] = 1
    states = np.broadcast_to(np.arange(actions.shape[1]), actions.shape)
    chances = sparse.csr_array(
        ((weights / weights.sum(axis=0)).ravel(), (states.ravel(), actions.ravel()))
    )
    chances.eliminate_zeros()
    if chances.nnz == actions.shape[1]:
        return Rule(chances.indices)
    return Rule(chances.indices, chances.indptr.astype(np.int64), chances.data)
