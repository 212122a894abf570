"""Policy iteration, for a discount and for the average cost with any number of closed classes.

A policy with gain g and bias h is improved first by an action that lowers `P g`, and where there is
none by one that keeps `P g` and lowers `c + P h` (Puterman, Markov Decision Processes, section
9.2). A state keeps its action unless another is better by more than rounding.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from mdpbuild._support.progress import track
from mdpbuild.errors import LimitError
from mdpbuild.limits import count
from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.matrices.segments import Segments
from mdpbuild.mdp import through_events
from mdpbuild.solvers.long_run.chain import Chain, PolicyValue, evaluate_policy
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.process import Process

SAME_GAIN = 1e-13
"""Relative. Averages this close are equal."""

_ROUNDS_WITH_SWEEPS = 40


class Advantages:
    """How much worse than a policy's own action each pair is: in gain, and then in bias."""

    def __init__(self, process: Process, value: PolicyValue, slack: float = 1) -> None:
        layout, gain = process.layout, value.gain
        self.process, self.value, self._slack = process, value, slack
        self.drift = self.keeps_gain = None
        if process.discount == 1 and (gain != gain[0]).any():
            self.drift = layout.change(gain)
            self.drift[np.abs(self.drift) <= self.margin(gain, SAME_GAIN * slack, 0)] = 0
            self.keeps_gain = self.drift <= 0
        change = layout.change(value.bias)
        self.step = change if process.discount == 1 else process.number(process.discount) * change
        excess = process.cost + self.step - np.repeat(gain, layout.segments.counts)
        self.excess = process.barring(excess, self.keeps_gain)

    def margin(self, values: Array, share: float, more: Any) -> Any:
        """A `share` of the size of the terms in the change of `values`, and of `more`."""
        layout = self.process.layout
        if layout.exact:
            return 0
        sizes = np.abs(values).astype(float)
        return share * (layout.mean(sizes) + np.repeat(sizes, layout.segments.counts) + more)

    @property
    def noise(self) -> Any:
        """What rounding may have added to each pair's `excess`."""
        process, value, layout = self.process, self.value, self.process.layout
        if layout.exact:
            return 0
        digits = float(np.finfo(layout.dtype).eps)
        share = self._slack * (50 * digits if process.discount < 1 else max(50 * digits, 1e-15))
        left = np.abs(value.residual)
        left = left.max() if value.is_rough else np.repeat(left, layout.segments.counts)
        return self.margin(value.bias, share, np.abs(process.cost)) + 4 * left

    def improved(self) -> Array | None:
        """A better policy, if there is one."""
        segments, policy = self.process.layout.segments, self.value.policy
        if self.drift is not None:
            drift = self.process.barring(self.drift)
            if (drift[best := segments.argmin(drift)] < 0).any():
                return np.where(drift[best] < 0, best, policy)
        clear = self.excess + self.noise
        best = segments.argmin(clear)
        return np.where(clear[best] < 0, best, policy) if (clear[best] < 0).any() else None


def optimise(process: Process, policy: Array, guess: PolicyValue | None = None) -> PolicyValue:
    """Improve `policy` until no action is better. In fractions, that is an optimal policy."""
    looks_ahead = not process.layout.exact
    value = evaluate_policy(Chain(process, policy, guess), guess, rough=looks_ahead)
    seen, slack, most_rounds = set(), 1.0, 1000 + 10 * len(policy)
    with track("Improving the policy") as advance:
        for number in range(most_rounds):
            advantages = Advantages(process, value, slack)
            if (better := advantages.improved()) is None:
                if not value.is_rough:
                    return value
                value = evaluate_policy(value.chain, value)
                continue
            if (key := hash(better.tobytes())) in seen:  # Rounding has led in a circle.
                looks_ahead, slack = False, slack * (1 if looks_ahead else 10)
            seen.add(key)
            looks_ahead &= number < _ROUNDS_WITH_SWEEPS
            leap = _leap(advantages, better, number) if looks_ahead else None
            value = leap or evaluate_policy(Chain(process, better, value), value)
            advance(1)
    raise LimitError(f"policy iteration did not settle within {count(most_rounds)} rounds")


def _leap(advantages: Advantages, better: Array, number: int) -> PolicyValue | None:
    """The policy that some value steps lead to, unless it is worse.

    Those steps cost little beside an evaluation, and carry an improvement much further than one.
    """
    process, value = advantages.process, advantages.value
    if advantages.drift is not None and (advantages.drift[better] < 0).any():
        return None
    # With free loops, waiting ties with the action that last lowered a value, and must not replace
    # it.
    layout, rate = process.layout, value.gain if process.discount == 1 else value.gain * 0
    cost = process.barring(process.cost - rate[layout.state], advantages.keeps_gain).astype(float)
    has_choice = (layout.segments.counts > 1)[layout.state]
    may_wait = process.discount == 1 and ((cost == 0) & has_choice).any()
    sweeps = min(40 + 20 * number, 100) if value.chain.system.is_direct else 50
    policy = _after_sweeps(advantages, cost, better, sweeps, may_wait)
    with suppress(Singular):
        chain = Chain(process, policy, value)
        if (
            may_wait
            and (chain.classes >= 0)[value.chain.classes < 0].any()
            and not value.gain.any()
        ):
            return None
        leap = evaluate_policy(chain, value, rough=True)
        if process.discount < 1 or (leap.gain <= value.gain + 1e-9 * np.abs(value.gain)).all():
            return leap
    return None


def _after_sweeps(
    advantages: Advantages, cost: Array, policy: Array, sweeps: int, may_wait: bool
) -> Array:
    """What `policy` becomes in so many value steps from the values of `advantages`.

    A pair is left out if it is further behind than the best is ahead. This is only a guess at a
    better policy, and every pair has its turn again once that is evaluated.
    """
    process, value, excess = advantages.process, advantages.value, advantages.excess
    layout, discount, values = process.layout, float(process.discount), value.bias.astype(float)
    is_near = excess <= np.abs(value.residual).max() - min(excess.min(), 0)
    is_near[policy] = True
    pairs = np.arange(len(cost))
    if is_near.mean() < 0.7:
        pairs, policy = np.flatnonzero(is_near), np.cumsum(is_near)[policy] - 1
        cost, near = cost[pairs], layout.pairs.factor.matrix[pairs]
        segments = Segments(offsets(np.bincount(layout.state[pairs])))
    else:
        near, segments = layout.pairs.factor.matrix, layout.segments
    damping = 0.1 if discount == 1 and value.gain.any() else 0
    for sweep in range(1, sweeps + 1):
        q = near @ through_events(layout.mdp, values if discount == 1 else discount * values)
        q += cost
        least = segments.least(q)
        if may_wait or sweep == sweeps:
            beaten = values if may_wait else q[policy]
            falls = least < beaten - 1e-14 * np.abs(beaten)
            policy = np.where(falls, segments.argmin(q, least), policy)
        values = least + damping * (values - least) if damping else least
    return pairs[policy]


def first_of_the_best(process: Process, value: PolicyValue) -> Array:
    """The policy with each action replaced by the first one that ties with it.

    Only a total depends on which of the tied actions is taken, and there `totals` has the last
    word.
    """
    advantages = Advantages(process, value)
    own = np.repeat(advantages.excess[value.policy], process.layout.segments.counts)
    margin = advantages.noise
    if not process.layout.exact:  # The model's own numbers were rounded too.
        margin = margin + 4e-15 * (np.abs(process.cost) + np.abs(advantages.step))
    return process.layout.segments.first_true(advantages.excess <= own + margin)
