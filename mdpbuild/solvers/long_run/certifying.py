"""The result of policy iteration as figures with error bounds, measured against the target."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.long_run import bounds
from mdpbuild.solvers.long_run.chain import Chain
from mdpbuild.solvers.long_run.evaluation import PolicyValue
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.plateaus import plateau_errors
from mdpbuild.solvers.long_run.policies import solvable
from mdpbuild.solvers.long_run.process import EPSILON, Process, to_floats

MANY_STATES = 1000
"""Beyond this, decimals are slow."""

_GOOD_ENOUGH = 1e-8  # The target: the relative error beyond which more digits are tried.
_SAME_AVERAGE = 1e-11  # Relative. A pair with a larger excess never counts as tied.
_TINY = 1e-280  # Keeps a relative error defined where the figure is 0.


@dataclass(frozen=True, eq=False)
class Optimum:
    """The optimal totals or, on average, the relative values, with a `policy` that earns them."""

    values: Array
    errors: Array
    policy: Array
    gain: Array
    """Each state's average, which is 0 for a total."""
    gain_errors: Array
    gaps: Array
    """On average, how much worse than the best each pair is, or 0 where rounding cannot tell."""
    error_ratio: float = 0
    """The relative error divided by its target. Up to 1, no more digits are needed."""
    holds_despite_ties: bool = True
    """Whether the errors of relative values hold whatever is made of actions that seem to tie."""


def first_tied_policy(value: PolicyValue, tied: Array) -> Array:
    """Of actions that are equally good, the first. That keeps a policy from depending on luck."""
    policy = value.process.layout.segments.first_true(tied)
    if value.chain.is_average or np.array_equal(policy, value.policy):
        return policy
    if value.process.in_floats and _nears_underflow(value.coarse):
        return value.policy
    return solvable(value.process, policy, value.policy)


def _nears_underflow(totals: Array) -> bool:
    """Whether totals may have become 0 for want of exponents, and so tie without being equal."""
    return bool(((totals != 0) & (np.abs(totals) < _TINY)).any())


def certified(value: PolicyValue) -> Optimum:
    """The result of policy iteration, with bounds on its distance from the true optimum."""
    process = value.process
    chain = value.chain
    residuals = bounds.residuals_of(value)
    policy = first_tied_policy(value, residuals.tied)
    if not chain.is_average:
        return _certified_totals(value, residuals, policy)
    sizes = _average_sizes(value)
    of_gain = bounds.gain_errors(value, residuals, sizes)
    errors, holds_despite_ties = bounds.relative_errors(value, residuals, of_gain)
    relative = to_floats(value.coarse)
    gain = to_floats(value.gain)
    errors = _widened(errors, relative)
    of_gain = _widened(of_gain, gain)
    gaps = to_floats(value.excess.amount)
    state = process.layout.state
    # An excess that the errors of the relative values and the gain could explain is a tie.
    explained = np.minimum(4 * errors.max() + 2 * of_gain[state], _SAME_AVERAGE * sizes[state])
    gaps = np.where(residuals.tied | (gaps <= explained), 0, gaps)
    value_error = errors.max() / (np.ptp(relative) + np.abs(gain).max() + _TINY)
    gain_error = (of_gain / (sizes + _TINY)).max()
    error_ratio = np.nan_to_num([gain_error, value_error]).max() / _GOOD_ENOUGH
    return Optimum(relative, errors, policy, gain, of_gain, gaps, error_ratio, holds_despite_ties)


def totals_with_errors(value: PolicyValue, errors: Array, policy: Array) -> Optimum:
    totals = to_floats(value.coarse + value.gain)
    errors = _widened(errors, totals)
    zeros = np.zeros(len(policy))
    error_ratio = _error_ratio(errors, totals, value)
    return Optimum(totals, errors, policy, zeros, zeros, zeros, error_ratio)


def _certified_totals(
    value: PolicyValue, residuals: bounds.Residuals, first_tied: Array
) -> Optimum:
    """The tighter of two bounds: that over all policies and, if it is wide, that of plateaus."""
    found = []
    with suppress(Singular):
        found.append(totals_with_errors(value, bounds.total_errors(value, residuals), first_tied))
    process = value.process
    is_tight = bool(found) and found[0].error_ratio <= 1
    if process.in_floats and process.layout.has_choice and not is_tight:
        with suppress(Singular):
            found.append(totals_with_errors(value, plateau_errors(value, residuals), value.policy))
    if not found:
        raise Singular
    return min(found, key=lambda each: each.error_ratio)


def _average_sizes(value: PolicyValue) -> Array:
    """What each average would be if no cost cancelled, in it or in a loop that may tie with it."""
    process = value.process
    chain = value.chain
    state = value.process.layout.state
    costs = to_floats(process.cost)
    excess, rounding = value.excess
    visits = np.abs(np.asarray(chain.visits))
    sizes = np.abs(process.cost[value.policy])
    # The stationary mean of the absolute costs under the policy.
    sizes = to_floats(chain.set_sums(visits * sizes) / chain.set_sums(visits))
    rewards = np.zeros(len(sizes))
    is_near = to_floats(excess - rounding) <= _SAME_AVERAGE * np.abs(costs)
    # The largest reward among the pairs that nearly tie counts only if a cost could cancel it.
    near_sets = chain.sets[state[is_near]]
    np.maximum.at(rewards, near_sets, -costs[is_near])
    has_costs = np.bincount(near_sets, costs[is_near] > 0, len(sizes)) > 0
    return np.maximum(sizes, rewards * has_costs / 100)[chain.sets]


def totals_of_chain(process: Process, chain: Chain) -> Optimum:
    """A chain's totals need no further digits, however long it runs.

    Each is a ratio of sums of products, with a factor for each state, and none of them cancels.
    """
    totals, sizes, of_costs = (
        to_floats(chain.solve(cost)[0])
        for cost in (process.cost, np.abs(process.cost), process.cost_errors)
    )
    errors = 2 * EPSILON * float(process.roundings.sum()) * sizes + 1.001 * of_costs
    zeros = np.zeros(len(totals))
    return Optimum(totals, _widened(errors, totals), chain.policy, zeros, zeros, zeros)


def _widened(errors: Array, figures: Array) -> Array:
    """`errors` in floats, with the rounding of the figures to floats."""
    return to_floats(errors) * (1 + 4 * EPSILON) + EPSILON * np.abs(figures)


def _error_ratio(errors: Array, figures: Array, value: PolicyValue) -> float:
    """`Optimum.error_ratio` of totals, beside what they would be with all costs made positive."""
    if (errors <= _GOOD_ENOUGH * np.abs(figures) + _TINY).all():
        return 0
    process = value.process
    policy = value.policy
    # More digits cannot remove an error of the costs. The factor puts it at a tenth of the target.
    values, gain = value.chain.solve(
        np.abs(process.cost[policy]) + process.cost_errors[policy] * 10**9
    )
    sizes = np.abs(to_floats(values + gain))
    if len(sizes) >= MANY_STATES:
        # More digits would take long, so the largest total is the scale.
        sizes = sizes.max()
    return float(np.nan_to_num(errors / (_GOOD_ENOUGH * sizes + _TINY)).max())
