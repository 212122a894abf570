"""Bounds on totals where many states have all but the same one, as chances of a goal often do.

On such a plateau all actions tie, and some policies take so many steps that their rounding adds up
to anything. But a run that may jump freely within each plateau does no worse than the real one, and
needs few steps. Its totals bound the optimum from below, and any policy's bound it from above.
"""

from contextlib import suppress

import numpy as np

from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.solvers.long_run import bounds, graphs
from mdpbuild.solvers.long_run.chain import Chain
from mdpbuild.solvers.long_run.evaluation import PolicyValue, refined, rough_value
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.policies import first_policy, solvable
from mdpbuild.solvers.long_run.policy_iteration import optimal_under_leak, optimise
from mdpbuild.solvers.long_run.process import EPSILON, Layout, Process

_WIDTH = 1e-11  # Relative. Any grouping gives true bounds, and this one gives tight ones.
_FEWEST_STATES = 8  # A smaller group is no plateau.
_MOST_JOININGS = 4
_LONG_RUN = 1e8  # Expected moves. A longer run is taken as a sign of a further plateau.
_SLIGHT_LEAK = 1e-13  # What a step loses of a total. That is more than its rounding can gain.


def plateau_errors(value: PolicyValue, residuals: bounds.Residuals) -> Array:
    """The errors of totals in floats. They hold for the value's own policy, and no tied one."""
    lowest = _lower_bound(value, _MOST_JOININGS)
    below = value.coarse + value.gain - lowest + 2 * EPSILON * np.abs(lowest)
    return np.maximum(below, bounds.own_errors(value.process, value.chain, residuals))


def _lower_bound(value: PolicyValue, joinings: int) -> Array:
    """A lower bound on the optimal totals of the value's process."""
    process = value.process
    node = _plateaus(value.coarse + value.gain)
    if not joinings or node.max() + 1 == len(node):
        raise Singular
    relaxed, pairs = _joined(process, node)
    # Jumps may close loops that cost zeros, which are plateaus too.
    _, loop = graphs.end_components(relaxed.layout, _is_free(relaxed))
    if (loop >= 0).any():
        keys = np.where(loop < 0, len(loop) + np.arange(len(loop)), loop)
        node = np.unique(keys, return_inverse=True)[1][node]
        relaxed, pairs = _joined(process, node)

    was_chosen = value.policy[process.layout.state[pairs]] == pairs
    inherited = graphs.first_of(relaxed.layout, was_chosen)
    policy = solvable(relaxed, inherited, former=first_policy(relaxed)[0])
    best = direct_value(relaxed, policy)
    with suppress(Singular):
        best = optimise(relaxed, best.chain, watch=_refuse_long_runs)
        errors = bounds.total_errors(best, bounds.residuals_of(best), _refuse_long_runs)
        return (best.coarse - errors)[node]
    return _lower_bound(best, joinings - 1)[node]  # The jumps have made new plateaus.


def _refuse_long_runs(value: PolicyValue) -> None:
    if value.chain.system.longest_run > _LONG_RUN:
        raise Singular


def direct_value(process: Process, policy: Array) -> PolicyValue:
    """The value of a policy that is all but optimal, and takes no long way for a tiny gain."""
    policy = optimal_under_leak(process, policy, _SLIGHT_LEAK)
    return refined(rough_value(process, Chain(process, policy), None), 0)


def _plateaus(totals: Array) -> Array:
    """A number for each state, from 0 up, which those on one plateau share."""
    # Totals are grouped by sign, and by steps of equal width in their logarithm.
    # The offset keeps a round figure, such as 1, away from the edge of its step.
    steps = np.floor(np.log(np.abs(totals) + 1e-300) / _WIDTH + 0.37)
    _, step, members = np.unique(2 * steps + (totals > 0), return_inverse=True, return_counts=True)
    keys = np.where(members[step] < _FEWEST_STATES, len(totals) + np.arange(len(totals)), step)
    return np.unique(keys, return_inverse=True)[1]


def _is_free(process: Process) -> Array:
    return (process.cost == 0) & (process.cost_errors == 0) & (process.leak == 0)


def _joined(process: Process, node: Array) -> tuple[Process, Array]:
    """The process in which each `node` has its states' useful pairs, and their former numbers."""
    zeros = np.zeros(len(node))
    pairs = np.argsort(node[process.layout.state], kind="stable")
    whole = process.part(pairs, node, zeros, zeros)
    layout = whole.layout
    matrix = layout.matrix
    is_away = matrix.indices != np.repeat(layout.state, layout.widths)
    can_leave = np.logical_or.reduceat(is_away, matrix.indptr[:-1]) | (whole.leak > 0)
    # A pair that stays on its plateau is of use only if it may earn something.
    kept = np.flatnonzero(can_leave | (whole.cost < whole.cost_errors))
    counts = np.bincount(layout.state[kept], minlength=len(layout))
    if not counts.all():
        raise Singular
    return whole.take(kept, Layout(matrix[kept], offsets(counts))), pairs[kept]
