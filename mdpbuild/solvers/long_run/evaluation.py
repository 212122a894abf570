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

_MOST_PASSES, _MOST_SETBACKS = 60, 3
_ROUGH = 1e-3
_HARMLESS = 1e-11
_UNDERFLOW = 1e-305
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
    def own(self) -> Excess:
        """The excess of the policy's own pairs, which is what the solution has left over."""
        return self._precisely(self.policy, self.chain.rows, np.arange(len(self.policy)))

    @cached_property
    def excess(self) -> Excess:
        """That of every pair. Only those that might be as good as the policy's need care."""
        process, layout, values = self.process, self.process.layout, self.coarse
        if not (layout.has_choice or self.is_rough):
            return self.own
        own, paid = values[layout.state], self._paid(process.leak, layout.state)
        amount = layout.matrix @ values
        has_both_signs = values.min() < 0 < values.max()
        rounding = layout.matrix @ np.abs(values) if has_both_signs else np.abs(amount)
        amount -= own
        amount += process.cost - paid
        if not process.arithmetic.given:
            return Excess(amount, process.zeros(len(amount)))
        rounding += np.abs(own, out=own)
        rounding += np.abs(process.cost, out=own)
        rounding += np.abs(paid)
        rounding *= process.roundings
        rounding *= process.arithmetic.given
        if not self.is_rough:
            is_near = amount <= _NEAR * rounding
            is_near[self.policy] = False
            amount[self.policy], rounding[self.policy] = self.own
            if len(near := np.flatnonzero(is_near)):
                rows = layout.matrix[near]
                amount[near], rounding[near] = self._precisely(near, rows, layout.state[near])
        return Excess(amount, rounding)

    def _paid(self, leak: Array, states: Array) -> Any:
        if self.chain.visits is None:
            return 0
        return self.gain[states] if self.chain.is_average else leak * self.gain[states]

    def _precisely(self, pairs: Array, rows: Any, states: Array) -> Excess:
        process, coarse, fine = self.process, self.coarse, self.fine
        widths, leak, cost = np.diff(rows.indptr), process.leak[pairs], process.cost[pairs]
        own = coarse[states]
        steps = coarse.take(rows.indices) - np.repeat(own, widths)
        if fine is not None and fine.any():
            steps += fine.take(rows.indices) - np.repeat(fine[states], widths)
        steps *= rows.data
        paid, ending = self._paid(leak, states), leak * own
        amount = cost - paid - ending + sums_of(rows, steps)
        if not (arithmetic := process.arithmetic).given:
            return Excess(amount, process.zeros(len(amount)))
        sizes = np.abs(cost) + np.abs(paid) + np.abs(ending) + sums_of(rows, np.abs(steps))
        blur = arithmetic.refined * (rows @ np.abs(coarse) + np.abs(own))
        rounding = process.roundings[pairs] * (arithmetic.given * sizes + blur)
        return Excess(amount, rounding + _UNDERFLOW if process.in_floats else rounding)


def roughly(process: Process, chain: Chain, earlier: PolicyValue | None) -> PolicyValue:
    """One solution of the equations. A Krylov method starts from `earlier`, and stops soon."""
    cost = process.cost[chain.policy]
    if earlier is None or chain.system.is_direct:
        values, gain = chain.solve(cost, _ROUGH)
        if process.in_floats and not np.isfinite(values + gain).all():
            raise Singular
        return PolicyValue(process, chain, values, None, gain)
    values, gain = earlier.coarse, earlier.gain
    if len(chain.anchors):
        at_anchors = values[chain.anchors][chain.sets]
        values, gain = values - at_anchors, gain if chain.is_average else gain + at_anchors
    paid = gain if chain.is_average else chain.leak * gain
    change, more = chain.solve(cost - paid + chain.rows @ values - values, _ROUGH)
    return PolicyValue(process, chain, values + change, None, gain + more)


def harmless_slack(value: PolicyValue, share: float = _HARMLESS / 10) -> Any:
    """What each pair's equation may miss, so that rough values hardly move over a whole run.

    Where many actions tie, that saves telling them apart by their rounding. An average may move by
    that `share` of itself.
    """
    if not value.is_rough or not value.process.in_floats:
        return 0
    chain, rounding = value.chain, 2 * value.excess.rounding
    if chain.is_average:
        return np.minimum(rounding, share * np.abs(value.gain[value.process.layout.state]))
    if chain.is_anchored or not chain.system.is_direct:
        return 0
    collected, sizes = chain.solve(rounding[chain.policy])[0], np.abs(value.coarse)
    return rounding * min(
        (_HARMLESS * sizes[collected > 0] / collected[collected > 0]).min(initial=1), 1
    )


def refined(value: PolicyValue, slack: Any) -> PolicyValue:
    """Solve for what is left over, until that is within rounding or the `slack` of each pair.

    Equations that hold already are left out, so that small values get their digits too.
    """
    process, chain = value.process, value.chain
    value.slack, slack = slack, slack[chain.policy] if np.ndim(slack) else slack
    if np.ndim(slack) and process.in_floats and chain.system.is_direct:
        left, rounding = value.excess
        if (np.abs(left[chain.policy]) + rounding[chain.policy] <= slack).all():
            return value  # The slack is more than rough values lose.
    value = replace(value, fine=process.zeros(len(chain.policy)))
    least, fewest, before, setbacks = np.inf, np.inf, np.inf, 0
    for _ in range(_MOST_PASSES):
        left, rounding = value.own
        sizes, allowed = np.abs(left), rounding / 2 + slack
        if not (is_off := ~(sizes <= allowed)).any():
            return value
        worst, count = sizes[is_off].max(), is_off.sum()
        setbacks += not (2 * worst < least or 2 * count < fewest)
        least, fewest = min(least, worst), min(fewest, count)
        if setbacks > _MOST_SETBACKS:
            break
        if 100 * worst > before:
            chain.sharpen()
        before = worst
        tolerance = min(max(float(allowed[is_off].min() / worst) / 10, 1e-10), 0.01)
        change, more = chain.solve(np.where(2 * sizes > allowed, left, 0), tolerance)
        fine = value.fine + change
        coarse = value.coarse + fine
        added = coarse - value.coarse
        fine = (value.coarse - (coarse - added)) + (fine - added)  # Knuth's error of a sum.
        value = replace(value, coarse=coarse, fine=fine, gain=value.gain + more)
    raise Singular
