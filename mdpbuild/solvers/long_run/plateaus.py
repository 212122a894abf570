"""Bounds on totals where many states have all but the same one, as chances of a goal often do.

On such a plateau all actions tie, and some policies wander for ages, so that their rounding adds
up to anything. But a run that may jump freely within each plateau does no worse than the real one,
and has no need to wander. Its totals bound the optimum from below, and any policy's from above.
"""

from contextlib import suppress

import numpy as np

from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.solvers.long_run import bounds, graphs
from mdpbuild.solvers.long_run.chain import Chain
from mdpbuild.solvers.long_run.evaluation import PolicyValue, refined, roughly
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.policy_iteration import first_policy, optimise, solvable, steadied
from mdpbuild.solvers.long_run.process import EPSILON, Layout, Process

_WIDTH = 1e-11  # Relative. Any grouping gives true bounds, and this one gives tight ones.
_FEWEST_STATES = 8
_MOST_JOININGS = 4
_WANDERING = 1e8  # Moves.
_IMPATIENCE = 1e-13  # What a step loses of a total. That is more than its rounding can gain.


def plateau_errors(value: PolicyValue, misses: bounds.Misses) -> Array:
    """The errors of totals in floats. They hold for the value's own policy, and no tied one."""
    lowest = _lowest(value, _MOST_JOININGS)
    below = value.coarse + value.gain - lowest + 2 * EPSILON * np.abs(lowest)
    return np.maximum(below, bounds.own_errors(value.process, value.chain, misses))


def _lowest(value: PolicyValue, joinings: int) -> Array:
    """A lower bound on the optimal totals of the value's process."""
    process, node = value.process, _plateaus(value.coarse + value.gain)
    if not joinings or node.max() + 1 == len(node):
        raise Singular
    relaxed, pairs = _joined(process, node)
    # Jumps may close loops that cost nothing, which are plateaus too.
    _, loop = graphs.end_components(relaxed.layout, _is_free(relaxed))
    if (loop >= 0).any():
        keys = np.where(loop < 0, len(loop) + np.arange(len(loop)), loop)
        node = np.unique(keys, return_inverse=True)[1][node]
        relaxed, pairs = _joined(process, node)

    was_chosen = value.policy[process.layout.state[pairs]] == pairs
    policy = solvable(
        relaxed, graphs.first_of(relaxed.layout, was_chosen), first_policy(relaxed)[0]
    )
    best = direct_value(relaxed, policy)
    with suppress(Singular):
        best = optimise(relaxed, best.chain, watch=refuse_wandering)
        errors = bounds.total_errors(best, bounds.misses_of(best), refuse_wandering)
        return (best.coarse - errors)[node]
    return _lowest(best, joinings - 1)[node]  # The jumps have made new plateaus.


def refuse_wandering(value: PolicyValue) -> None:
    if value.chain.system.longest_run > _WANDERING:
        raise Singular


def direct_value(process: Process, policy: Array) -> PolicyValue:
    """The value of a policy that is all but optimal, and does not wander for a trifle."""
    policy = steadied(process, policy, _IMPATIENCE)
    return refined(roughly(process, Chain(process, policy), None), 0)


def _plateaus(totals: Array) -> Array:
    """A number for each state, from 0 up, which those on one plateau share."""
    # The offset keeps a round figure, such as 1, away from the edge of its step.
    steps = np.floor(np.log(np.abs(totals) + 1e-300) / _WIDTH + 0.37)
    _, step, members = np.unique(2 * steps + (totals > 0), return_inverse=True, return_counts=True)
    keys = np.where(members[step] < _FEWEST_STATES, len(totals) + np.arange(len(totals)), step)
    return np.unique(keys, return_inverse=True)[1]


def _is_free(process: Process) -> Array:
    return (process.cost == 0) & (process.doubt == 0) & (process.leak == 0)


def _joined(process: Process, node: Array) -> tuple[Process, Array]:
    """The process in which each `node` has its states' useful pairs, and their former numbers."""
    nothing = np.zeros(len(node))
    pairs = np.argsort(node[process.layout.state], kind="stable")
    whole = process.part(pairs, node, nothing, nothing)
    layout, matrix = whole.layout, whole.layout.matrix
    is_away = matrix.indices != np.repeat(layout.state, layout.widths)
    can_leave = np.logical_or.reduceat(is_away, matrix.indptr[:-1]) | (whole.leak > 0)
    kept = np.flatnonzero(can_leave | (whole.cost < whole.doubt))
    counts = np.bincount(layout.state[kept], minlength=len(layout))
    if not counts.all():
        raise Singular
    return whole.take(kept, Layout(matrix[kept], offsets(counts))), pairs[kept]
