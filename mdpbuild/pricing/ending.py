"""The least total cost among the policies that are sure to end, for costs of any sign.

The usual solver lets a run stay in a free loop, and has no total if a loop earns something. Under
constraints a run must end, and a bound may make it worth going round such a loop for a while.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdpbuild.errors import LimitError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import Factor
from mdpbuild.mdp import MDP, mean_after_stage
from mdpbuild.mdp.graph import recurrent_states, steps_from
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.mdp.restricting import restricted
from mdpbuild.mdp.starts import Start, initial_of
from mdpbuild.model import AMOUNT
from mdpbuild.policies.rules import Rule
from mdpbuild.pricing.constraints import Infeasible
from mdpbuild.pricing.figures import in_absolute_amounts
from mdpbuild.solvers.long_run.solving import stationary_shares
from mdpbuild.solvers.stage import Stage
from mdpbuild.solvers.stream import stages

_TIE = 1e-11  # Relative to the terms of an action's value.
_MOST_IMPROVEMENTS = 1000


class Cheapest(NamedTuple):
    """The best `rule`, and its `cost` from the start.

    If a loop has a negative average cost, there is no least total. The rule then keeps to such a
    loop, and `loop` has the share of time in each state while it does.
    """

    rule: Rule
    cost: float
    loop: Array | None = None


def cheapest_until_end(mdp: MDP, start: Start, solver: str = "native") -> Cheapest:
    """Policy iteration, from the best policy for the positive parts of the costs.

    That policy ends. A strict improvement of one that ends does so too, or else keeps to a loop
    with a negative average cost (Bertsekas and Tsitsiklis, 1991).
    """
    pairs = mdp.decision.pairs()
    costs = mdp.pair_costs(pairs)
    initial = initial_of(mdp, start)
    stage = _solved(_to_the_end(mdp, np.maximum(costs, 0)), solver)
    can_end = np.isfinite(stage.reached.values)
    if not can_end[initial.positions].all():
        raise Infeasible(
            "--subject-to limits totals until the run ends, and no policy is sure to end from the "
            "start. Give a finite horizon, or a discount."
        )
    every = np.arange(len(mdp.states))
    chosen = pair_table(stage.mdp).find(every, stage.policy())
    usable = _usable_pairs(mdp, can_end, initial.positions)
    if (costs[usable] >= 0).all():
        return Cheapest(Rule(pairs.action[chosen]), initial.mean(stage.reached.values.item))

    signed = _to_the_end(mdp, np.where(usable, costs, 0))
    absolute = in_absolute_amounts(mdp)
    terms = absolute.pair_costs(absolute.decision.pairs())
    gross = _to_the_end(absolute, terms)
    is_passing = np.logical_or.reduceat(usable, pairs.start[:-1])
    for _ in range(_MOST_IMPROVEMENTS):
        is_chosen = np.isin(np.arange(len(costs)), chosen)
        chain = restricted(signed, is_chosen)
        if (is_looping := recurrent_states(chain) & is_passing).any():
            inside = replace(chain, starts=(int(is_looping.argmax()),), start_probabilities=None)
            return Cheapest(Rule(pairs.action[chosen]), -math.inf, stationary_shares(inside))
        values = _totals(chain, solver)
        # Rounding is in proportion to what the totals would be if nothing in them cancelled.
        sizes = _totals(restricted(gross, is_chosen), "native")
        noise = _TIE * (terms + sizes[pairs.state] + mean_after_stage(mdp, pairs, sizes))
        savings = values[pairs.state] - costs - mean_after_stage(mdp, pairs, values)
        better = np.flatnonzero(usable & (savings > noise))
        if not len(better):
            return Cheapest(Rule(pairs.action[chosen]), initial.mean(values.item))
        # Each state takes the pair that saves most.
        better = better[np.argsort(-savings[better], kind="stable")]
        states, first = np.unique(pairs.state[better], return_index=True)
        chosen[states] = better[first]
    raise LimitError(
        f"the best policy that ends was not found in {_MOST_IMPROVEMENTS} improvements"
    )


def _usable_pairs(mdp: MDP, can_end: Array, starts: list[int]) -> Array:
    """A mask of the pairs that some policy takes on its way from the `starts` to a sure end."""
    pairs = mdp.decision.pairs()
    is_safe = mean_after_stage(mdp, pairs, (~can_end).astype(float)) == 0
    is_on_the_way = steps_from(restricted(mdp, is_safe | ~can_end[pairs.state]), starts) < math.inf
    is_on_the_way[mdp.must_end] = False
    return is_safe & is_on_the_way[pairs.state]


def _to_the_end(mdp: MDP, costs: Array) -> MDP:
    """The MDP that minimises these `costs` of its pairs, and has its ends for a goal."""
    pairs = mdp.decision.pairs()
    terminal = mdp.terminal_values
    return replace(
        mdp,
        decision=replace(pairs, factor=Factor(pairs.factor.matrix, {AMOUNT: costs})),
        events=tuple(
            Factor(each.matrix, {AMOUNT: np.zeros(each.matrix.shape[0])}) for each in mdp.events
        ),
        weights={AMOUNT: 1},
        maximize=False,
        terminal_values=None if terminal is None else mdp.sign * terminal,
        goal=mdp.must_end,
        rational=None,
    )


def _solved(mdp: MDP, solver: str) -> Stage:
    return next(stages(mdp, [math.inf], solver))


def _totals(chain: MDP, solver: str) -> Array:
    """No usable pair leads to a state with an infinite total, so 0 can stand for that."""
    totals = _solved(chain, solver).reached.values
    return np.where(np.isinf(totals), 0, totals)
