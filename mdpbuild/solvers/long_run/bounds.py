"""How far a policy's values may be from the optimum of the model as it was written.

Each pair may be better than it seems by its rounding, and each chosen pair worse. The most that
any policy can collect of those residuals bounds the error. That is a process of the same shape, and
its solution is checked pair by pair, so no bound rests on how it was found.
"""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.long_run import graphs
from mdpbuild.solvers.long_run.chain import Chain, ended
from mdpbuild.solvers.long_run.evaluation import PolicyValue
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.policy_iteration import Watch, optimise, unwatched
from mdpbuild.solvers.long_run.process import Layout, Process

_TIGHT = 10**10  # A bound that is so many times smaller than its figure needs no more work.
_MOST_TRIES = 4
_HUGE = 1e300  # It stands for an excess that has overflowed.


class Residuals(NamedTuple):
    """The most by which each pair may miss the optimality equation, to the side that matters.

    `amount` is negative for a pair that is clearly worse than the best. The bounds hold for every
    policy of `tied` pairs. `margin` is a little room beyond `amount`, for the bound's own rounding.
    """

    amount: Array
    margin: Array
    tied: Array


def residuals_of(value: PolicyValue) -> Residuals:
    excess, rounding = value.excess
    cost_errors = value.process.cost_errors
    if value.process.in_floats and (is_huge := ~(excess < _HUGE)).any():
        excess = np.where(is_huge, _HUGE, excess)
        rounding = np.where(is_huge, 0, rounding)
    tied = excess <= rounding + value.slack
    tied[value.policy] = True
    # A tied pair may be followed, so both sides count. Any other can only undercut the values.
    amount = rounding + cost_errors + np.where(tied, np.abs(excess), -excess)
    return Residuals(amount, rounding + 3 * value.slack + cost_errors / 1000, tied)


def total_errors(value: PolicyValue, residuals: Residuals, watch: Watch = unwatched) -> Array:
    """The error of each total."""
    process = value.process
    if (process.leak > 0).all():
        # The classical bound under a discount: a residual r in every step adds up to r / leak.
        common = 2 * (residuals.amount / process.leak).max()
        if common * _TIGHT <= np.abs(value.coarse + value.gain).min():
            return np.full(len(value.policy), common)
    most = _most_collected(process, value.chain, residuals, watch)
    return np.abs(most.coarse + most.gain)


def gain_errors(value: PolicyValue, residuals: Residuals, sizes: Array) -> Array:
    """The error of each average, which need only be small beside its entry in `sizes`."""
    process = value.process
    sets = value.chain.sets
    # No policy collects more in a step than the largest residual of its set.
    largest = process.zeros(len(value.chain.anchors))
    np.maximum.at(largest, sets[process.layout.state], residuals.amount)
    if (largest[sets] * _TIGHT <= sizes).all():
        return largest[sets]
    # The largest may be in a state that is hardly ever visited.
    most = _most_collected(process, value.chain, residuals)
    return np.minimum(largest[sets], np.abs(most.gain))


def relative_errors(value: PolicyValue, residuals: Residuals, of_gain: Array) -> tuple[Array, bool]:
    """The errors of h, and whether they hold against every other policy too.

    h is the total of `cost - gain` until an anchor, so each step adds the error of the gain to its
    residual. If actions that tie, as far as rounding shows, can keep away from the anchors, then
    that sum has no bound, and the errors are those of the policy's own h.
    """
    process = value.process
    layout = process.layout
    chain = value.chain.until_anchors()
    at_anchors = np.flatnonzero(chain.is_anchor[layout.state])
    matrix, leak = ended(layout.matrix, process.leak, at_anchors, process.arithmetic.one)
    process = replace(process, layout=Layout(matrix, layout.start), leak=leak, component=None)
    amount = residuals.amount + of_gain[layout.state]
    amount[at_anchors] *= 0  # Multiplying keeps the type of the numbers.
    margin = residuals.margin + of_gain[layout.state] / 2
    per_step = Residuals(amount, margin, residuals.tied)
    collects = amount + margin > 0
    if not (layout.has_choice and graphs.avoiding(layout, collects, chain.is_anchor).any()):
        with suppress(Singular):
            return np.abs(_most_collected(process, chain, per_step).coarse), True
    return own_errors(process, chain, per_step), False


def own_errors(process: Process, chain: Chain, residuals: Residuals) -> Array:
    """The errors of totals as those of the chain's own policy, whether or not that is optimal."""
    policy = chain.policy
    # The copy shares the factorisation. In the policy's own process, each state has just one pair.
    chain = copy(chain)
    chain.policy = np.arange(len(policy))
    own = Residuals(*(each[policy] for each in residuals))
    most = _most_collected(process.following(policy), chain, own)
    return np.abs(most.coarse + most.gain)


def _most_collected(
    process: Process, chain: Chain, residuals: Residuals, watch: Watch = unwatched
) -> PolicyValue:
    """Values that, negated, are at least what any policy collects of the `residuals`.

    Any w with `w >= amount + P w` for every pair is such a bound. Solving for `amount + margin`
    gives one that meets this inequality in spite of its own rounding.
    """
    margin = residuals.margin
    for _ in range(_MOST_TRIES):
        collecting = replace(process, cost=-residuals.amount - margin)
        most = optimise(collecting, chain, slack=margin * 7 / 8, watch=watch)
        excess, rounding = most.excess
        is_met = excess - rounding + margin >= 0
        if is_met.all():
            return most
        margin = np.where(is_met, margin, margin + 32 * rounding)
        chain = most.chain
    raise Singular
