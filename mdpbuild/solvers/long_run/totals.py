"""Least totals, found along the graph: each state after all that it can lead to.

States on no cycle need one step, which is taken for a whole level of them at once. Only states on
cycles need policy iteration. Errors are handed on with the values, from level to level.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise
from typing import Any

import numpy as np

from mdpbuild._support.progress import track
from mdpbuild.matrices.arrays import Array, inverse, offsets, spans
from mdpbuild.matrices.factors import make_matrix
from mdpbuild.solvers.long_run import graphs
from mdpbuild.solvers.long_run.optimum import optimum_of
from mdpbuild.solvers.long_run.process import Layout, Process, sums_of

_FEW_STATES, _FEW_LEVELS = 30_000, 300  # Levels with cycles are solved together up to so many.
_NARROW = 12  # With fewer entries in a level, a loop in Python is quicker than arrays.
_UNDERFLOW = 1e-300


@dataclass(frozen=True, eq=False)
class Loops:
    """Sets of states within which the `staying` pairs move at no cost. -1 is in no `component`.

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
        self._layout, self._open = process.layout, np.flatnonzero(~known)
        self._loops = loops if loops and loops.staying.any() else None
        if not len(self._open):
            return
        pairs = ~known[process.layout.state]
        pairs = np.flatnonzero(pairs if allowed is None else pairs & allowed)
        position = np.full(len(known), -1, np.int32)
        position[self._open] = self._nodes()
        if self._loops:
            pairs = pairs[np.argsort(position[process.layout.state[pairs]], kind="stable")]
        part = process.part(pairs, position, self.values, self.errors)
        self._end_in_loops(part, pairs)
        part, kept = _without_waiting(part)
        self._levels = levels = _Levels(part)
        self._pairs, self._node = pairs[kept][levels.pairs], levels.rank[position[self._open]]
        self.values[self._open] = levels.values[self._node]
        self.errors[self._open] = levels.errors[self._node]
        if process.in_floats:
            self.errors[self._open] += _UNDERFLOW

    def _nodes(self) -> Array:
        """The number of each open state. All states of a loop are one."""
        if not self._loops:
            return np.arange(len(self._open))
        component = self._loops.component[self._open]
        keys = np.where(component < 0, self._open + len(self.values), component)
        is_used = np.zeros(2 * len(self.values), bool)
        is_used[keys] = True
        return np.cumsum(is_used)[keys] - 1

    def _end_in_loops(self, part: Process, pairs: Array) -> None:
        """Make the pairs that stay in a loop end the run, if it may stay there for ever."""
        if (loops := self._loops) and loops.cost is not None:
            rows = np.flatnonzero(loops.staying[pairs])
            rows = rows[np.diff(part.layout.state[rows], prepend=-1) > 0]
            states = self._layout.state[pairs[rows]]
            part.leak[rows] = part.arithmetic.one
            part.cost[rows] = loops.cost[states]
            part.doubt[rows] = 0 if loops.errors is None else loops.errors[states]

    def policy(self, of_known: Array) -> Array:
        """A pair for each state, by which it earns its total. Known states take `of_known`."""
        policy, layout = of_known.copy(), self._layout
        if not len(self._open):
            return policy
        policy[self._open] = self._pairs[self._levels.policy][self._node]
        if loops := self._loops:
            members = self._open[loops.component[self._open] >= 0]
            chosen = policy[members]
            staying, leaving = members[loops.staying[chosen]], chosen[~loops.staying[chosen]]
            exits = np.zeros(len(layout), bool)
            exits[layout.state[leaving]] = True
            policy = graphs.heading_for(layout, exits, policy, loops.staying)
            within = (
                graphs.first_of(layout, loops.staying) if loops.policy is None else loops.policy
            )
            policy[staying] = within[staying]
        return policy


def _without_waiting(process: Process) -> tuple[Process, Array | slice]:
    """Repeat each pair until it leaves its state. Those that never would are not kept."""
    layout, matrix = process.layout, process.layout.matrix
    is_loop = matrix.indices == np.repeat(layout.state, layout.widths)
    if not len(loops := np.flatnonzero(is_loop & (matrix.data != 0))):
        return process, slice(None)
    matrix.data[loops] = 0
    rows = _distinct(np.repeat(np.arange(len(layout.state)), layout.widths)[loops])
    leaving = sums_of(matrix, matrix.data)[rows] + process.leak[rows]
    stuck, rows, leaving = rows[leaving == 0], rows[leaving != 0], leaving[leaving != 0]
    widths = layout.widths[rows]
    matrix.data[spans(matrix.indptr[rows], widths)] /= np.repeat(leaving, widths)
    for numbers in (process.cost, process.doubt, process.leak):
        numbers[rows] /= leaving
    if not len(stuck):
        return process, slice(None)
    kept = np.delete(np.arange(len(layout.state)), stuck)
    return process.take(kept, Layout(matrix[kept], np.searchsorted(kept, layout.start))), kept


def _distinct(ascending: Array) -> Array:
    """`np.unique` for numbers from 0 that are in order, which is many times quicker."""
    return ascending[np.diff(ascending, prepend=-1) > 0]


class _Levels:
    """The solution of a process whose states are put in order: `rank` has the place of each.

    `pairs` has the former number of each pair. All else is in the new order.
    """

    def __init__(self, process: Process) -> None:
        layout = process.layout
        depth, is_cyclic = graphs.depths(layout)
        keys = 2 * (depth.max() - depth) + is_cyclic
        order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
        self.rank, counts = inverse(order), np.diff(layout.start)[order]
        self.pairs = spans(layout.first[order], counts)
        if keys.min() < keys.max():
            rows = layout.matrix[self.pairs]
            matrix = make_matrix(rows.data, self.rank.take(rows.indices), rows.indptr, len(order))
            process = process.take(self.pairs, Layout(matrix, offsets(counts)))
        self._process, self._chosen = process, np.full(len(order), -1)
        self.values, self.errors = process.zeros(len(order)), process.zeros(len(order))
        sizes = np.bincount(keys)
        with track("Solving", len(order)) as advance:
            for bounds, has_cycles in _runs(offsets(sizes), sizes):
                if has_cycles:
                    self._solve_cycles(bounds[0], bounds[-1])
                else:
                    self._step_through(bounds)
                advance(bounds[-1] - bounds[0])

    def _solve_cycles(self, first: int, last: int) -> None:
        process, start = self._process, self._process.layout.start
        if last - first < len(self.values):
            pairs = np.arange(start[first], start[last])
            process = process.part(pairs, self._numbers, self.values, self.errors, first)
        best = optimum_of(process)
        self.values[first:last], self.errors[first:last] = best.values, best.errors
        self._chosen[first:last] = start[first] + best.policy

    @cached_property
    def _numbers(self) -> Array:
        return np.arange(len(self.values), dtype=np.int32)

    def _step_through(self, bounds: list[int]) -> None:
        """Take one step for each of the levels between `bounds`.

        A state's error is how far its value would fall if each pair were as low as it may be.
        """
        process, values, errors = self._process, self.values, self.errors
        start, matrix = process.layout.start, process.layout.matrix
        rows = start[bounds]
        entries = matrix.indptr[rows]
        own = slice(rows[0], rows[-1])
        row_starts = matrix.indptr[own] - np.repeat(entries[:-1], np.diff(rows))
        firsts = start[bounds[0] : bounds[-1]] - np.repeat(rows[:-1], np.diff(bounds))
        cost, rounding = (
            process.cost[own],
            process.arithmetic.given * (process.terms + int(process.layout.widths[own].max())),
        )
        doubt = process.doubt[own] + rounding * np.abs(cost)
        if entries[-1] - entries[0] < _NARROW * (len(bounds) - 1):
            self._step_one_by_one(bounds[0], bounds[-1], doubt, rounding)
            return
        places = zip(
            pairwise(bounds),
            pairwise((rows - rows[0]).tolist()),
            pairwise(entries.tolist()),
            strict=True,
        )
        for (first, last), (top, bottom), (begin, end) in places:
            chances, successors = matrix.data[begin:end], matrix.indices[begin:end].astype(np.intp)
            cuts, states = row_starts[top:bottom], firsts[first - bounds[0] : last - bounds[0]]
            q, spread = values[successors], errors[successors]
            spread += rounding * np.abs(q)
            q *= chances
            spread *= chances
            if end - begin > bottom - top:
                q, spread = np.add.reduceat(q, cuts), np.add.reduceat(spread, cuts)
            q += cost[top:bottom]
            spread += doubt[top:bottom]
            if bottom - top > last - first:
                lowest = np.minimum.reduceat(q - spread, states)
                q = np.minimum.reduceat(q, states)
                spread = q - lowest
            values[first:last], errors[first:last] = q, spread

    def _step_one_by_one(self, first: int, last: int, doubt: Array, rounding: Any) -> None:
        """The same steps for the states from `first` to `last`, without arrays."""
        layout = self._process.layout
        pairs = slice(layout.start[first], layout.start[last])
        entries = slice(layout.matrix.indptr[pairs.start], layout.matrix.indptr[pairs.stop])
        is_move = layout.matrix.data[entries] != 0
        chances = layout.matrix.data[entries][is_move]
        successors = layout.matrix.indices[entries][is_move]
        widths = np.add.reduceat(is_move, layout.matrix.indptr[pairs] - entries.start, dtype=int)
        # The lists hold these states, and then the successor of each entry that leads elsewhere.
        is_earlier = successors < first
        earlier = successors[is_earlier]
        places = np.where(is_earlier, last - first + np.cumsum(is_earlier) - 1, successors - first)
        values = [*self.values[first:last].tolist(), *self.values[earlier].tolist()]
        errors = [*self.errors[first:last].tolist(), *self.errors[earlier].tolist()]
        moves = zip(chances.tolist(), places.tolist(), strict=True)
        is_last = np.diff(layout.state[pairs], append=last) > 0
        columns = (self._process.cost[pairs], doubt, widths, is_last)
        state, best, lowest = 0, math.inf, math.inf
        for q, spread, width, ends_state in zip(*(each.tolist() for each in columns), strict=True):
            for chance, place in islice(moves, width):
                value = values[place]
                q += chance * value
                spread += chance * (errors[place] + rounding * abs(value))
            if q < best:
                best = q
            if q - spread < lowest:
                lowest = q - spread
            if ends_state:
                values[state], errors[state] = best, best - lowest
                state, best, lowest = state + 1, math.inf, math.inf
        self.values[first:last], self.errors[first:last] = values[:state], errors[:state]

    @cached_property
    def policy(self) -> Array:
        """A state on no cycle takes its first pair that is within rounding of the best."""
        process, layout = self._process, self._process.layout
        q = process.cost + layout.matrix @ self.values
        sizes = np.abs(process.cost) + layout.matrix @ np.abs(self.values)
        least = layout.segments.least(q)[layout.state]
        tied = ~(q > least + 16 * process.arithmetic.given * sizes)
        return np.where(self._chosen < 0, layout.segments.first_true(tied), self._chosen)


def _runs(bounds: Array, sizes: Array) -> Iterator[tuple[list[int], bool]]:
    """The bounds of levels that are solved together, and whether they have cycles.

    The levels with an odd number do. Policy iteration takes a while however few its states are, so
    small levels with cycles are joined, with all that lies between them.
    """
    cyclic, done = 1 + 2 * np.flatnonzero(sizes[1::2]), 0
    ends, number = bounds[cyclic + 1], 0
    while number < len(cyclic):
        level = cyclic[number]
        if bounds[level] > bounds[done]:
            yield _distinct(bounds[done : level + 1]).tolist(), False
        by_size = np.searchsorted(ends, bounds[level] + _FEW_STATES, "right")
        number = max(
            int(min(by_size, np.searchsorted(cyclic, level + 2 * _FEW_LEVELS))), number + 1
        )
        done = cyclic[number - 1] + 1
        yield [int(bounds[level]), int(bounds[done])], True
    if bounds[-1] > bounds[done]:
        yield _distinct(bounds[done:]).tolist(), False
