"""Least expected totals, as a stochastic shortest path problem.

Policy iteration needs every policy that never ends to be infinitely bad. So each set of states in
which a run can move at no cost is merged into one node first. Self-loops are then removed, and
`levels` solves what is left.
"""

from dataclasses import dataclass

import numpy as np

from mdpbuild.matrices.arrays import Array, spans
from mdpbuild.solvers.long_run import graphs
from mdpbuild.solvers.long_run.levels import Levels, distinct
from mdpbuild.solvers.long_run.process import Layout, Process, sums_of

_UNDERFLOW = 1e-300  # Relative bounds on rounding fail near the smallest float. This covers that.


@dataclass(frozen=True, eq=False)
class Loops:
    """End components within which the `staying` pairs move at no cost. -1 is in no `component`.

    A run may stay in one for ever at the `cost` of its states, which is known to within `errors`,
    by following `policy`. If `cost` is None it must leave.
    """

    staying: Array
    component: Array
    cost: Array | None = None
    errors: Array | None = None
    policy: Array | None = None


class Totals:
    """The least total of each state, in `values`, and a bound on its error, in `errors`.

    The states in the mask `known` end the run, and keep the values and errors that are given. The
    others may take their `allowed` pairs. A cycle of those must cost something, or be in `loops`.
    """

    def __init__(
        self,
        process: Process,
        known: Array,
        values: Array,
        errors: Array | None = None,
        allowed: Array | None = None,
        loops: Loops | None = None,
    ) -> None:
        self.values = values.copy()
        self.errors = process.zeros(len(known)) if errors is None else errors.copy()
        self._layout = process.layout
        self._unknown = np.flatnonzero(~known)
        self._loops = loops if loops and loops.staying.any() else None
        if not len(self._unknown):
            return

        is_usable = ~known[process.layout.state]
        if allowed is not None:
            is_usable &= allowed
        pairs = np.flatnonzero(is_usable)
        position = np.full(len(known), -1, np.int32)
        position[self._unknown] = self._nodes()
        if self._loops:  # The pairs of each node must be next to each other.
            pairs = pairs[np.argsort(position[process.layout.state[pairs]], kind="stable")]
        part = process.part(pairs, position, self.values, self.errors)
        self._end_in_loops(part, pairs)
        part, kept = _without_self_loops(part)

        self._levels = Levels(part)
        # These lead from the order of the levels back to the pairs and states of `process`.
        self._pairs = pairs[kept][self._levels.pairs]
        self._node = self._levels.rank[position[self._unknown]]
        self.values[self._unknown] = self._levels.values[self._node]
        self.errors[self._unknown] = self._levels.errors[self._node]
        if process.in_floats:
            self.errors[self._unknown] += _UNDERFLOW

    def _nodes(self) -> Array:
        """The node of each unknown state. All states of a loop are one, as they have one value."""
        if not self._loops:
            return np.arange(len(self._unknown))
        component = self._loops.component[self._unknown]
        keys = np.where(component < 0, self._unknown + len(self.values), component)
        is_used = np.zeros(2 * len(self.values), bool)
        is_used[keys] = True
        return np.cumsum(is_used)[keys] - 1

    def _end_in_loops(self, part: Process, pairs: Array) -> None:
        """Make one staying pair of each loop end the run, if a run may stay there for ever."""
        loops = self._loops
        if loops is None or loops.cost is None:
            return
        rows = np.flatnonzero(loops.staying[pairs])
        rows = rows[np.diff(part.layout.state[rows], prepend=-1) > 0]  # The first of each node.
        states = self._layout.state[pairs[rows]]
        part.leak[rows] = part.arithmetic.one
        part.cost[rows] = loops.cost[states]
        part.cost_errors[rows] = 0 if loops.errors is None else loops.errors[states]

    def policy(self, of_known: Array) -> Array:
        """A pair for each state, by which it earns its total. Known states take `of_known`."""
        policy = of_known.copy()
        if not len(self._unknown):
            return policy
        policy[self._unknown] = self._pairs[self._levels.policy][self._node]
        loops = self._loops
        if loops is None:
            return policy

        # All states of a loop now have the one pair that their node chose. If that pair leaves,
        # the others must head for its state. If it stays, each needs a staying pair of its own.
        layout = self._layout
        members = self._unknown[loops.component[self._unknown] >= 0]
        chosen = policy[members]
        stays = loops.staying[chosen]
        exits = np.zeros(len(layout), bool)
        exits[layout.state[chosen[~stays]]] = True
        policy = graphs.heading_for(layout, exits, policy, loops.staying)
        within = graphs.first_of(layout, loops.staying) if loops.policy is None else loops.policy
        policy[members[stays]] = within[members[stays]]
        return policy


def _without_self_loops(process: Process) -> tuple[Process, Array | slice]:
    """Repeat each pair until it leaves its state, in place. This also gives the pairs kept.

    A pair that leaves with probability p is taken 1 / p times on average, so its numbers are
    divided by p. One that never leaves is dropped.
    """
    layout = process.layout
    matrix = layout.matrix
    is_loop = matrix.indices == np.repeat(layout.state, layout.widths)
    loops = np.flatnonzero(is_loop & (matrix.data != 0))
    if not len(loops):
        return process, slice(None)
    matrix.data[loops] = 0
    rows = distinct(np.repeat(np.arange(len(layout.state)), layout.widths)[loops])
    # Adding up what leaves keeps the digits that 1 less the self-loop would lose.
    leaving = sums_of(matrix, matrix.data)[rows] + process.leak[rows]
    stuck = rows[leaving == 0]
    rows = rows[leaving != 0]
    leaving = leaving[leaving != 0]
    widths = layout.widths[rows]
    matrix.data[spans(matrix.indptr[rows], widths)] /= np.repeat(leaving, widths)
    for numbers in (process.cost, process.cost_errors, process.leak):
        numbers[rows] /= leaving
    if not len(stuck):
        return process, slice(None)
    kept = np.delete(np.arange(len(layout.state)), stuck)
    return process.take(kept, Layout(matrix[kept], np.searchsorted(kept, layout.start))), kept
