"""A longer stride for policy iteration: some steps of value iteration before the next evaluation.

One greedy step carries an improvement by one state, which takes many rounds along a long queue.
Steps of value iteration cost little beside an evaluation, and carry it much further. They only
propose a policy, so no bound depends on them.
"""

from contextlib import suppress

import numpy as np

from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.matrices.segments import Segments
from mdpbuild.solvers.long_run import graphs
from mdpbuild.solvers.long_run.chain import Chain
from mdpbuild.solvers.long_run.evaluation import PolicyValue, rough_value
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.policies import SWEEPS_AT_ONCE, class_gains, greedy, solvable

NEGLIGIBLE = 1e-13
"""Relative. An improvement this small may be no more than rounding."""

_DAMPING = 0.1  # Each step keeps this share of the old values, or a periodic chain would oscillate.
_WORTH_COPYING = 0.7  # With a smaller share of the pairs in play, their rows are copied out.


def lookahead_value(value: PolicyValue, better: Array, rounds: int) -> PolicyValue | None:
    """The value of the policy that value iteration leads to from `better`, unless it is worse.

    The more `rounds` policy iteration has taken, the further this looks ahead.
    """
    process = value.process
    chain = value.chain
    sweeps = min(20 + 20 * rounds, 100) if chain.system.is_direct else 80
    policy = _after_sweeps(value, better, sweeps)
    if chain.is_average:
        policy = _without_tied_classes(value, policy)
    policy = solvable(process, policy, value.policy)
    if np.array_equal(policy, value.policy):
        return None
    with suppress(Singular):
        ahead = rough_value(process, Chain(process, policy, chain, value.coarse), value)
        # A Krylov method's rough gain is too inexact to be compared.
        can_compare = chain.is_average and ahead.chain.system.is_direct
        if not can_compare or (ahead.gain <= value.gain + 1e-9 * np.abs(value.gain)).all():
            return ahead
    return None


def _without_tied_classes(value: PolicyValue, policy: Array) -> Array:
    """`policy`, but where its new closed classes are no cheaper, it still leads to the anchors.

    Otherwise policy iteration could go back and forth between classes of equal gain.
    """
    chain = value.chain
    following = value.process.following(policy)
    classes = following.layout.classes
    if classes.max() == chain.sets.max() and (classes[chain.anchors] >= 0).all():
        return policy
    returns = graphs.reaching(following.layout, chain.is_anchor)
    if returns.all():
        return policy
    recurrent, gains = class_gains(following, classes)
    margin = NEGLIGIBLE * np.abs(following.cost[recurrent]).max()
    cheaper = recurrent[gains < value.gain[recurrent] - margin]
    in_cheaper_set = np.isin(chain.sets, chain.sets[cheaper])
    return np.where(returns | in_cheaper_set, policy, value.policy)


def _after_sweeps(value: PolicyValue, policy: Array, sweeps: int) -> Array:
    """What `policy` becomes in so many value steps from `value`, or once it stops changing.

    A pair is left out if it is further behind than the best is ahead. This is only a guess at a
    better policy, and every pair has its turn again once that is evaluated.
    """
    process = value.process
    layout = process.layout
    is_average = value.chain.is_average
    excess = value.excess.amount
    is_near = excess <= np.abs(excess[value.policy]).max() - min(excess.min(), 0)
    is_near[policy] = True
    gain = value.gain[layout.state]
    cost = process.cost - (gain if is_average else process.leak * gain)
    matrix = layout.matrix
    segments = layout.segments
    pairs = None
    if is_near.mean() < _WORTH_COPYING:
        pairs = np.flatnonzero(is_near)
        policy = np.cumsum(is_near)[policy] - 1  # As places among `pairs`.
        cost = cost[pairs]
        matrix = matrix[pairs]
        segments = Segments(offsets(np.bincount(layout.state[pairs])))

    values = value.coarse
    for number in range(1, sweeps + 1):
        q = matrix @ values
        q += cost
        least = segments.least(q)
        values = least + _DAMPING * (values - least) if is_average else least
        if number % SWEEPS_AT_ONCE == 0 or number == sweeps:
            policy, changes = greedy(segments, q, least, policy)
            if not changes:
                break
    return policy if pairs is None else pairs[policy]
