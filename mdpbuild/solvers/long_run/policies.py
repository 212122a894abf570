"""Stationary policies that policy iteration can evaluate: a first one, and repairs to later ones.

A policy's equations have one solution only if it surely ends or, at the average cost, has just one
closed class in each set.
"""

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.segments import Segments
from mdpbuild.solvers.long_run import graphs
from mdpbuild.solvers.long_run.chain import Chain
from mdpbuild.solvers.long_run.process import Process

SWEEPS_AT_ONCE = 8
"""The steps of value iteration between two looks at the greedy policy, which cost more."""

_FIRST_SWEEPS = 60
_FEW_CHANGES = 0.005  # A first policy will do once no greater share of it changes.


def first_policy(process: Process) -> tuple[Array, Array | None]:
    """A policy to begin with, which heads for an end or else is greedy after some value iteration.

    The second array has the values of that iteration.
    """
    layout = process.layout
    may_stop = process.leak > 0
    if process.component is None and not may_stop.all():
        policy = layout.segments.argmin(-process.leak)
        if layout.has_choice:
            policy = graphs.heading_for(layout, may_stop[policy], policy)
        return policy, None
    values = np.zeros(len(layout))
    policy = layout.first
    sweeps = min(10 + len(layout) // 100, _FIRST_SWEEPS)
    for number in range(1, sweeps + 1):
        q = layout.matrix @ values
        q += process.cost
        values = layout.segments.least(q)
        if number % SWEEPS_AT_ONCE == 0 or number == sweeps:
            policy, changes = greedy(layout.segments, q, values, policy)
            if number > SWEEPS_AT_ONCE and changes <= _FEW_CHANGES * len(policy):
                break
    return solvable(process, policy), values


def greedy(segments: Segments, q: Array, least: Array, policy: Array) -> tuple[Array, int]:
    """`policy` with the best pair wherever that is clearly better, and how many such there are."""
    own = q[policy]
    improving = np.flatnonzero(least < own - 1e-14 * np.abs(own))
    if not len(improving):
        return policy, 0
    better = policy.copy()
    better[improving] = segments.argmin_in(improving, q)
    return better, len(improving)


def solvable(process: Process, policy: Array, former: Array | None = None) -> Array:
    """`policy`, changed so that it ends or, on average, has one closed class in each set.

    States that would never end go back to their `former` pairs.
    """
    if process.component is not None:
        return _with_one_class(process, policy, process.component)
    may_stop = process.leak[policy] > 0
    if may_stop.all():
        return policy
    may_end = graphs.reaching(process.following(policy).layout, may_stop)
    if former is None or may_end.all():
        return policy
    return np.where(may_end, policy, former)


def _with_one_class(process: Process, policy: Array, sets: Array) -> Array:
    """Keep the cheapest class of each set, and lead the other states to it."""
    classes = process.layout.following(policy).classes
    if classes.max() == sets.max():  # No set has none, so each has one.
        return policy
    following = process.following(policy)
    recurrent, gains = class_gains(following, classes)
    by_gain = recurrent[np.argsort(gains, kind="stable")]
    _, first_of_set = np.unique(sets[by_gain], return_index=True)
    cheapest = classes[by_gain[first_of_set]]
    in_other_class = (classes >= 0) & (classes != cheapest[sets])
    ends_in_cheapest = ~graphs.reaching(following.layout, in_other_class)
    return graphs.heading_for(process.layout, ends_in_cheapest, policy)


def class_gains(following: Process, classes: Array) -> tuple[Array, Array]:
    """The recurrent states of a chain, and the average of each."""
    closed = following.closed_part(classes)
    _, gains = Chain(closed, closed.layout.first).solve(closed.cost, 1e-2)
    return np.flatnonzero(classes >= 0), gains
