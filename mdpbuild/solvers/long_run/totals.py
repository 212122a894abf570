"""Totals without a discount: the best of them, and whether it exists.

Where the average cost is 0, a policy's bias is its expected total. But the optimality equations
have many solutions there, since a free loop ties with whatever leaves it. So among the tied
actions, a second policy iteration looks for the loop in which staying is better than going on
(Veinott).
"""

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.graph import closed_classes, support
from mdpbuild.solvers.long_run import graphs
from mdpbuild.solvers.long_run.chain import PolicyValue
from mdpbuild.solvers.long_run.policy_iteration import Advantages, optimise
from mdpbuild.solvers.long_run.process import Layout, Process

_TIED = 1e-11


def best_total(process: Process, value: PolicyValue, shape: Layout) -> PolicyValue:
    """Of the policies that solve the optimality equations, one with the least bias.

    `shape` is the same layout in floats. A loop that is newly stayed in makes other actions better,
    so the two iterations take turns.
    """
    seen = {value.policy.tobytes()}
    while (policy := _staying(process, value, shape)).tobytes() not in seen:
        value = optimise(process, policy, value)
        seen |= {policy.tobytes(), value.policy.tobytes()}
    return value


def _staying(process: Process, value: PolicyValue, shape: Layout) -> Array:
    """The policy, but staying in the loops of tied actions where that costs less than going on."""
    layout, has_total = process.layout, value.gain == 0
    if not (has_total & (value.bias > 0)).any():  # Staying anywhere totals 0, which is no better.
        return value.policy
    looping = has_total[layout.state]
    if (process.cost >= 0).all():  # Then only a loop of free pairs averages 0.
        looping &= process.cost == 0
        if not (value.bias[layout.state[looping]] > 0).any():
            return value.policy
    advantages = Advantages(process, value)
    margin = advantages.margin(value.bias, _TIED, np.abs(process.cost)) + advantages.noise
    tied = advantages.excess <= margin
    tied[value.policy] = True
    staying, _ = graphs.end_components(shape, tied & looping)
    bias = value.bias[layout.state]
    if not (staying & (bias > margin)).any():
        return value.policy
    return optimise(
        process.with_cost(np.where(staying, -bias, 0 * bias), tied), value.policy
    ).policy


def oscillating(value: PolicyValue) -> Array:
    """A mask of the states from which the policy's expected total goes up and down for ever.

    That happens on a periodic class whose phases have different mean costs.
    """
    chain, cost = value.chain, value.chain.process.cost[value.policy]
    recurrent, swings = chain.recurrent, np.zeros(len(cost), bool)
    if len(recurrent) == len(chain.anchors) or not cost[recurrent].any():
        return swings
    periods, phase = graphs.phases(chain.matrix, chain.classes, chain.anchors)
    slot = (np.cumsum(periods) - periods)[chain.classes[recurrent]] + phase[recurrent]
    terms = (chain.shares * (cost - value.gain))[recurrent]
    sums, sizes = np.zeros((2, periods.sum()), terms.dtype)
    np.add.at(sums, slot, terms)
    np.add.at(sizes, slot, np.abs(terms))
    swings[recurrent] = (np.abs(sums) > (0 if chain.layout.exact else _TIED) * sizes)[slot]
    return np.isfinite(graphs.steps_to(support(chain.matrix), swings))


def arriving_alike(value: PolicyValue, preferred: Array) -> Array:
    """The `preferred` policy of tied actions if it ends where the given one does, else that one."""
    is_transient = value.chain.classes < 0
    policy = np.where(is_transient | (value.gain != 0), preferred, value.policy)
    if np.array_equal(policy, value.policy):
        return policy
    loops = closed_classes(value.chain.layout.rows(policy)) >= 0
    return value.policy if (loops & is_transient & (value.gain == 0)).any() else policy
