"""How far a policy's values may be from the optimum of the model as it was written.

Each pair may be better than it seems by its rounding, and each chosen pair worse. The most that
any policy can collect of those amounts bounds the error. That is a process of the same shape, and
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
_HUGE = 1e300


class Misses(NamedTuple):
    """The most by which each pair may miss the optimality equation, to the side that matters.

    The bounds hold for every policy of `tied` pairs. `margin` is a little room beyond `amount`.
    """

    amount: Array
    margin: Array
    tied: Array


def misses_of(value: PolicyValue) -> Misses:
    (excess, rounding), doubt = value.excess, value.process.doubt
    if value.process.in_floats and (is_huge := ~(excess < _HUGE)).any():
        excess, rounding = np.where(is_huge, _HUGE, excess), np.where(is_huge, 0, rounding)
    tied = excess <= rounding + value.slack
    tied[value.policy] = True
    amount = rounding + doubt + np.where(tied, np.abs(excess), -excess)
    return Misses(amount, rounding + 3 * value.slack + doubt / 1000, tied)


def total_errors(value: PolicyValue, misses: Misses, watch: Watch = unwatched) -> Array:
    process, size = value.process, len(value.policy)
    if (process.leak > 0).all():
        common = 2 * (misses.amount / process.leak).max()
        if common * _TIGHT <= np.abs(value.coarse + value.gain).min():
            return np.full(size, common)
    most = _most_collected(process, value.chain, misses, watch)
    return np.abs(most.coarse + most.gain)


def gain_errors(value: PolicyValue, misses: Misses, sizes: Array) -> Array:
    """No policy collects more in a step than the largest miss, which may do beside the `sizes`."""
    process, sets = value.process, value.chain.sets
    largest = process.zeros(len(value.chain.anchors))
    np.maximum.at(largest, sets[process.layout.state], misses.amount)
    if (largest[sets] * _TIGHT <= sizes).all():
        return largest[sets]
    return np.minimum(largest[sets], np.abs(_most_collected(process, value.chain, misses).gain))


def relative_errors(value: PolicyValue, misses: Misses, of_gain: Array) -> tuple[Array, bool]:
    """The errors of h, and whether they hold against every other policy too.

    They do not if actions that tie, as far as rounding shows, can keep away from the anchors.
    """
    process, layout, chain = value.process, value.process.layout, value.chain.until_anchors()
    at_anchors = np.flatnonzero(chain.is_anchor[layout.state])
    matrix, leak = ended(layout.matrix, process.leak, at_anchors, process.arithmetic.one)
    process = replace(process, layout=Layout(matrix, layout.start), leak=leak, component=None)
    amount, margin = (
        misses.amount + of_gain[layout.state],
        misses.margin + of_gain[layout.state] / 2,
    )
    amount[at_anchors] *= 0
    can_gain = amount + margin > 0
    if not (layout.has_choice and graphs.avoiding(layout, can_gain, chain.is_anchor).any()):
        with suppress(Singular):
            most = _most_collected(process, chain, Misses(amount, margin, amount))
            return np.abs(most.coarse), True
    return own_errors(process, chain, Misses(amount, margin, amount)), False


def own_errors(process: Process, chain: Chain, misses: Misses) -> Array:
    """The errors of totals as those of the chain's own policy, whether or not that is optimal."""
    policy, chain = chain.policy, copy(chain)
    chain.policy = np.arange(len(policy))
    own = Misses(*(each[policy] for each in misses))
    most = _most_collected(process.following(policy), chain, own)
    return np.abs(most.coarse + most.gain)


def _most_collected(
    process: Process, chain: Chain, misses: Misses, watch: Watch = unwatched
) -> PolicyValue:
    """Values that, negated, are at least what any policy collects of the `misses`."""
    margin = misses.margin
    for _ in range(_MOST_TRIES):
        most = optimise(
            replace(process, cost=-misses.amount - margin), chain, margin * 7 / 8, watch
        )
        excess, rounding = most.excess
        if (is_met := excess - rounding + margin >= 0).all():
            return most
        margin, chain = np.where(is_met, margin, margin + 32 * rounding), most.chain
    raise Singular
