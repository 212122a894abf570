"""The best policy under constraints: one random policy, which is evaluated before it is given.

In each state it takes an action as often as the best mix of plain policies does.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mdpbuild._support.numerals import Horizon
from mdpbuild.errors import LimitError, unwarned
from mdpbuild.limits import count, require_stages
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpbuild.mdp import MDP
from mdpbuild.mdp.ends import end_states
from mdpbuild.mdp.graph import recurrent_states
from mdpbuild.policies.expectation import (
    ExpectedReturn,
    chain_of,
    count_of,
    expected_of,
    is_on_average,
)
from mdpbuild.policies.rules import Plan, Recorder, Rule
from mdpbuild.pricing.constraints import Constraint, NoPolicy, no_long_run
from mdpbuild.pricing.prices import Mix, best_mix, priced
from mdpbuild.solvers.stream import stages

_CONFIRMED = 1e-8
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True, eq=False)
class ConstrainedOptimum:
    """The `plan`, what it earns, and the count and the price of each of the `constraints`."""

    plan: Plan
    expected: ExpectedReturn
    constraints: Sequence[Constraint]
    counts: list[float]
    prices: list[float]

    def probabilities(self, state: int, horizon: Horizon) -> dict[Label, float]:
        rule, actions = self.plan.rule(horizon), self.plan.mdp.actions
        assert isinstance(rule, Rule)
        if rule.start is None or rule.chance is None:
            return {actions[rule.action[state]]: 1.0}
        own = range(*rule.start[state : state + 2])
        return {actions[rule.action[at]]: float(rule.chance[at]) for at in own}

    def lots(self) -> Iterator[tuple[int, Horizon]]:
        """The states and horizons at which it draws lots."""
        mdp, firsts = self.plan.mdp, self.plan.stages
        assert mdp.horizon is not None
        for rule, first, end in zip(
            self.plan.rules, firsts, [*firsts[1:], mdp.horizon + 1], strict=True
        ):
            assert isinstance(rule, Rule)
            for state in (
                () if rule.start is None else np.flatnonzero(np.diff(rule.start) > 1).tolist()
            ):
                if mdp.clock or end == math.inf:
                    yield state, mdp.clock.stages_left.item(state) if mdp.clock else math.inf
                else:
                    yield from ((state, horizon) for horizon in range(first, int(end)))


def constrained_optimum(
    mdp: MDP, start: Label, constraints: Sequence[Constraint], solver: str
) -> ConstrainedOptimum:
    """The chosen `solver` confirms that no policy does better at the prices."""
    assert mdp.horizon is not None
    if is_on_average(mdp) and end_states(mdp).any():
        raise no_long_run("end states")
    if mdp.horizon < math.inf:
        require_stages(mdp.horizon, f"constraints need all {count(mdp.horizon)} stages")
    with unwarned():
        mix = best_mix(mdp, start, constraints)
        plan = _mixed(mix, start)
        expected = expected_of(plan, start)
        counts = [count_of(plan, start, each.name) for each in constraints]
    if is_on_average(mdp):
        expected = expected._replace(total=None)
    cost = mdp.sign * expected.figure
    size = float(mix.shares @ [abs(each.cost) for each in mix.columns])
    are_met = all(
        each.is_met(found - each.sign * _CONFIRMED * abs(found))
        for each, found in zip(constraints, counts, strict=True)
    )
    if not (are_met and abs(cost - mix.cost) <= _CONFIRMED * size):
        raise NoPolicy(
            f"the best mix of policies would give {mdp.sign * mix.cost:.9g}, but no such policy "
            "was found. That mix keeps to several closed classes of states, which one stationary "
            "policy cannot do. Give a discount, or a finite horizon."
        )
    if solver != "native" and len(mix.columns) > len(constraints) * bool(mix.prices.any()):
        _require_best_at_its_prices(mix, start, constraints, solver)
    return ConstrainedOptimum(plan, expected, constraints, counts, mix.prices.tolist())


def _require_best_at_its_prices(
    mix: Mix, start: Label, constraints: Sequence[Constraint], solver: str
) -> None:
    mdp = priced(mix.columns[0].plan.mdp, constraints, mix.prices)
    with unwarned():
        (stage,) = stages(mdp, [mdp.horizon or 0], solver, early_stop=True)
    total, average = ExpectedReturn.of(stage, mdp.index(start))
    charges = mix.prices * [each.sign * each.bound for each in constraints]
    least = mdp.sign * ((average if is_on_average(mdp) else total) or 0) - charges.sum()
    if abs(least - mix.cost) > 100 * _CONFIRMED * (abs(mix.cost) + np.abs(charges).sum()):
        raise LimitError(
            f"the {solver} solver does not confirm the prices, so the answer has no grounds"
        )


def _mixed(mix: Mix, start: Label) -> Plan:
    plans = [mix.columns[at].plan for at in np.argsort(-mix.shares)]
    mdp, shares = plans[0].mdp, np.sort(mix.shares)[::-1]
    if len(plans) == 1:
        return plans[0]
    if mdp.horizon == math.inf or mdp.clock:
        lasting, passing = zip(*(_visits(plan, start) for plan in plans), strict=True)
        visits = np.where(np.any(lasting, axis=0), lasting, passing)
        mixed = _mixed_rule([plan.rules[-1] for plan in plans], shares[:, None] * visits)
        return Plan(mdp, (mixed.by_stage(mdp, back=True),))
    visits = np.outer(shares, np.arange(len(mdp.states)) == mdp.index(start))
    rules, recorder = list[Rule](), Recorder(mdp)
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


def _visits(plan: Plan, start: Label) -> tuple[Array, Array]:
    """The long-run share of each state, and the discounted visits that come before the long run."""
    chain = chain_of(plan, start)
    moves, shares = chain.flatten().matrix, np.zeros(len(chain.states))
    is_passing = np.ones(len(shares), bool)
    if chain.discount == 1:
        is_passing = ~recurrent_states(chain)
    if is_on_average(chain):
        from mdpbuild.solvers.long_run.solving import stationary_shares

        shares = stationary_shares(chain)
    visits, first = np.zeros(len(shares)), (np.arange(len(shares)) == chain.starts[0])[is_passing]
    if first.any():
        system = (
            sparse.eye_array(len(first)) - float(chain.discount) * moves[is_passing][:, is_passing]
        )
        visits[is_passing] = splu(sparse.csc_array(system.T)).solve(first.astype(float))
    return shares, np.where(visits > _NEGLIGIBLE * visits.max(), visits, 0)


def _mixed_rule(rules: Sequence[object], weights: Array) -> Rule:
    """Each rule's action by its weight in the state. Where none has any, that of the first."""
    actions = np.array([rule.action for rule in rules], np.int64)  # type: ignore[attr-defined]
    weights = np.where(weights > _NEGLIGIBLE * weights.sum(axis=0), weights, 0)
    weights[0, ~weights.any(axis=0)] = 1
    states = np.broadcast_to(np.arange(actions.shape[1]), actions.shape)
    chances = sparse.csr_array(
        ((weights / weights.sum(axis=0)).ravel(), (states.ravel(), actions.ravel()))
    )
    chances.eliminate_zeros()
    if chances.nnz == actions.shape[1]:
        return Rule(chances.indices)
    return Rule(chances.indices, chances.indptr.astype(np.int64), chances.data)
