"""What a policy costs, and how much worse than its own action each other one is.

Every equation is worked out from the differences `h' - h`. So a huge value that many states share
hides nothing, and probabilities that miss 1 by their rounding do no harm.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.long_run.chain import Chain
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.process import Process, sums_of

_MOST_PASSES = 60
_MOST_SETBACKS = (
    3  # Passes that halve neither the worst residual nor the number that are too large.
)
_ROUGH = 1e-3  # The share of the residual that a Krylov method leaves in a rough value.
_HARMLESS = 1e-11  # The share of a total by which slack may move it.
_UNDERFLOW = 1e-305  # Relative bounds on rounding fail near the smallest float. This covers that.
_NEAR = 100  # A pair within so many roundings of its state's value is worked out precisely.


class Excess(NamedTuple):
    """By how much some pairs exceed their states' values, and what rounding may have added."""

    amount: Array
    rounding: Array


@dataclass(eq=False)
class PolicyValue:
    """The solution of a chain's equations for the costs of `process`.

    h is `coarse + fine`, which holds twice the digits of a float. Rough values have no fine part.
    `refined` makes them meet each pair's equation but for rounding and its `slack`.
    """

    process: Process
    chain: Chain
    coarse: Array
    fine: Array | None
    gain: Array
    slack: Any = 0

    @property
    def policy(self) -> Array:
        return self.chain.policy

    @property
    def is_rough(self) -> bool:
        return self.fine is None

    @cached_property
    def own_excess(self) -> Excess:
        """The excess of the policy's own pairs, which is the residual of its equations."""
        return self._precisely(self.policy, self.chain.rows, np.arange(len(self.policy)))

    @cached_property
    def excess(self) -> Excess:
        """That of every pair. Only those that might be as good as the policy's need care."""
        process = self.process
        layout = process.layout
        values = self.coarse
        if not (layout.has_choice or self.is_rough):
            return self.own_excess
        # These arrays have an entry for each pair, so they are updated in place to save memory.
        own = values[layout.state]
        gain_term = self._gain_term(process.leak, layout.state)
        amount = layout.matrix @ values
        has_both_signs = values.min() < 0 < values.max()
        rounding = layout.matrix @ np.abs(values) if has_both_signs else np.abs(amount)
        amount -= own
        amount += process.cost - gain_term
        if not process.arithmetic.given:
            return Excess(amount, process.zeros(len(amount)))
        # A sum's error is at most its number of roundings, times epsilon, times its terms' sizes.
        rounding += np.abs(own, out=own)
        rounding += np.abs(process.cost, out=own)
        rounding += np.abs(gain_term)
        rounding *= process.roundings
        rounding *= process.arithmetic.given
        if not self.is_rough:
            is_near = amount <= _NEAR * rounding
            is_near[self.policy] = False
            amount[self.policy], rounding[self.policy] = self.own_excess
            near = np.flatnonzero(is_near)
            if len(near):
                rows = layout.matrix[near]
                amount[near], rounding[near] = self._precisely(near, rows, layout.state[near])
        return Excess(amount, rounding)

    def _gain_term(self, leak: Array, states: Array) -> Any:
        """`rate * gain` of the chain's equations, for some pairs of these `states`."""
        if self.chain.visits is None:
            return 0
        if self.chain.is_average:
            return self.gain[states]
        return leak * self.gain[states]

    def _precisely(self, pairs: Array, rows: Any, states: Array) -> Excess:
        """The excess of some `pairs`, with a rounding that is relative to the differences of h."""
        process = self.process
        arithmetic = process.arithmetic
        widths = np.diff(rows.indptr)
        leak = process.leak[pairs]
        cost = process.cost[pairs]
        own = self.coarse[states]
        steps = self.coarse.take(rows.indices) - np.repeat(own, widths)
        if self.fine is not None and self.fine.any():
            steps += self.fine.take(rows.indices) - np.repeat(self.fine[states], widths)
        steps *= rows.data
        gain_term = self._gain_term(leak, states)
        leak_term = leak * own
        amount = cost - gain_term - leak_term + sums_of(rows, steps)
        if not arithmetic.given:
            return Excess(amount, process.zeros(len(amount)))
        sizes = np.abs(cost) + np.abs(gain_term) + np.abs(leak_term) + sums_of(rows, np.abs(steps))
        # The size of h itself enters only at the precision of both its parts together.
        of_values = arithmetic.refined * (rows @ np.abs(self.coarse) + np.abs(own))
        rounding = process.roundings[pairs] * (arithmetic.given * sizes + of_values)
        return Excess(amount, rounding + _UNDERFLOW if process.in_floats else rounding)


def rough_value(process: Process, chain: Chain, earlier: PolicyValue | None) -> PolicyValue:
    """One solution of the equations. A Krylov method starts from `earlier`, and stops soon."""
    cost = process.cost[chain.policy]
    if earlier is None or chain.system.is_direct:
        values, gain = chain.solve(cost, _ROUGH)
        if process.in_floats and not np.isfinite(values + gain).all():
            raise Singular
        return PolicyValue(process, chain, values, None, gain)
    values = earlier.coarse
    gain = earlier.gain
    if len(chain.anchors):  # They may have moved, and h must be 0 at the new ones.
        at_anchors = values[chain.anchors][chain.sets]
        values = values - at_anchors
        if not chain.is_average:  # A total is `h + gain`, which must stay as it is.
            gain = gain + at_anchors
    gain_term = gain if chain.is_average else chain.leak * gain
    change, gain_change = chain.solve(cost - gain_term + chain.rows @ values - values, _ROUGH)
    return PolicyValue(process, chain, values + change, None, gain + gain_change)


def harmless_slack(value: PolicyValue, share: float = _HARMLESS / 10) -> Any:
    """What each pair's equation may miss, so that rough values hardly move over a whole run.

    Where many actions tie, that saves telling them apart by their rounding. An average may move by
    that `share` of itself. Whatever is missed is counted in the bounds.
    """
    if not value.is_rough or not value.process.in_floats:
        return 0
    chain = value.chain
    rounding = 2 * value.excess.rounding
    if chain.is_average:
        return np.minimum(rounding, share * np.abs(value.gain[value.process.layout.state]))
    if chain.is_anchored or not chain.system.is_direct:
        return 0
    # Scale the rounding down until what the policy collects of it is harmless in every state.
    collected, _ = chain.solve(rounding[chain.policy])
    collects = collected > 0
    scales = _HARMLESS * np.abs(value.coarse)[collects] / collected[collects]
    return rounding * min(scales.min(initial=1), 1)


def refined(value: PolicyValue, slack: Any) -> PolicyValue:
    """Iterative refinement, until the residual is within rounding or the `slack` of each pair.

    Equations that hold already are left out, so that small values get their digits too.
    """
    process = value.process
    chain = value.chain
    value.slack = slack
    if np.ndim(slack):
        slack = slack[chain.policy]
        if process.in_floats and chain.system.is_direct:
            excess, rounding = value.excess
            if (np.abs(excess[chain.policy]) + rounding[chain.policy] <= slack).all():
                return value  # The slack is more than rough values lose.

    value = replace(value, fine=process.zeros(len(chain.policy)))
    least_worst = np.inf
    last_worst = np.inf
    fewest_off = np.inf
    setbacks = 0
    for _ in range(_MOST_PASSES):
        residual, rounding = value.own_excess
        sizes = np.abs(residual)
        allowed = rounding / 2 + slack
        is_off = ~(sizes <= allowed)  # Written so that NaN is off too.
        if not is_off.any():
            return value
        worst = sizes[is_off].max()
        off = is_off.sum()
        if not (2 * worst < least_worst or 2 * off < fewest_off):
            setbacks += 1
        if setbacks > _MOST_SETBACKS:
            break
        least_worst = min(least_worst, worst)
        fewest_off = min(fewest_off, off)
        if 100 * worst > last_worst:  # Slow progress may be due to inexact visits.
            chain.refine_visits()
        last_worst = worst
        # A Krylov method is asked for one digit more than is missing, and for 2 to 10 digits.
        tolerance = min(max(float(allowed[is_off].min() / worst) / 10, 1e-10), 0.01)
        change, gain_change = chain.solve(np.where(2 * sizes > allowed, residual, 0), tolerance)
        coarse, fine = _two_sum(value.coarse, value.fine + change)
        value = replace(value, coarse=coarse, fine=fine, gain=value.gain + gain_change)
    raise Singular


def _two_sum(one: Array, other: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what its rounding has lost (Knuth's TwoSum)."""
    total = one + other
    added = total - one
    return total, (one - (total - added)) + (other - added)
