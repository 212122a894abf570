"""Backward induction along the graph: each state is solved after all that it can lead to.

States on no cycle need one Bellman step, which is taken for a whole level of them at once. Only
states on cycles need policy iteration. Errors are handed on with the values, from level to level.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice, pairwise
from typing import Any

import numpy as np

from mdpbuild._support.progress import track
from mdpbuild.matrices.arrays import Array, inverse, offsets, spans
from mdpbuild.matrices.factors import make_matrix
from mdpbuild.solvers.long_run.depths import depths
from mdpbuild.solvers.long_run.optimum import optimum_of
from mdpbuild.solvers.long_run.process import Layout, Process

# Levels with cycles are solved together, up to so many states and so many depths.
_FEW_STATES = 30_000
_FEW_LEVELS = 300
_NARROW = 12  # With fewer entries in a level, a loop in Python is quicker than arrays.


class Levels:
    """The least totals of a process in which no state moves to itself.

    The states are put in the order in which they are solved, and `rank` has the place of each.
    `pairs` has the former number of each pair. All else is in the new order.
    """

    def __init__(self, process: Process) -> None:
        layout = process.layout
        depth, is_cyclic = depths(layout)
        # The deepest come first. Each depth has an even level without cycles, and an odd one with.
        level = 2 * (depth.max() - depth) + is_cyclic
        # numpy sorts small integer types by radix, in linear time.
        order = np.argsort(level.astype(np.min_scalar_type(level.max())), kind="stable")
        self.rank = inverse(order)
        counts = np.diff(layout.start)[order]
        self.pairs = spans(layout.first[order], counts)
        if level.min() < level.max():
            rows = layout.matrix[self.pairs]
            matrix = make_matrix(rows.data, self.rank.take(rows.indices), rows.indptr, len(order))
            process = process.take(self.pairs, Layout(matrix, offsets(counts)))
        self._process = process
        self._chosen = np.full(len(order), -1)  # By policy iteration, so only on cycles.
        self.values = process.zeros(len(order))
        self.errors = process.zeros(len(order))
        sizes = np.bincount(level)
        with track("Solving", len(order)) as advance:
            for bounds, has_cycles in _batches(offsets(sizes), sizes):
                if has_cycles:
                    self._solve_cycles(bounds[0], bounds[-1])
                else:
                    self._step_through(bounds)
                advance(bounds[-1] - bounds[0])

    def _solve_cycles(self, first: int, last: int) -> None:
        """Policy iteration on some states. A move to an earlier one ends the run at its value."""
        process = self._process
        start = process.layout.start
        if last - first < len(self.values):
            pairs = np.arange(start[first], start[last])
            process = process.part(pairs, self._numbers, self.values, self.errors, first)
        best = optimum_of(process)
        self.values[first:last] = best.values
        self.errors[first:last] = best.errors
        self._chosen[first:last] = start[first] + best.policy

    @cached_property
    def _numbers(self) -> Array:
        return np.arange(len(self.values), dtype=np.int32)

    def _step_through(self, bounds: list[int]) -> None:
        """Take one Bellman step for each of the levels between `bounds`.

        A state's error is how far its value would fall if each pair were as low as it may be. That
        is at least the error of its best pair, so it also bounds how far the value may rise.
        """
        process = self._process
        start = process.layout.start
        matrix = process.layout.matrix
        # Where each level begins, among the pairs and among the entries of the matrix.
        pair_bounds = start[bounds]
        entry_bounds = matrix.indptr[pair_bounds]
        own = slice(pair_bounds[0], pair_bounds[-1])
        cost = process.cost[own]
        widest = int(process.layout.widths[own].max())
        rounding = process.arithmetic.given * (process.terms + widest)
        cost_errors = process.cost_errors[own] + rounding * np.abs(cost)
        if entry_bounds[-1] - entry_bounds[0] < _NARROW * (len(bounds) - 1):
            self._step_one_by_one(bounds[0], bounds[-1], cost_errors, rounding)
            return

        # Each pair's first entry and each state's first pair, counted from the start of its level.
        first_entries = matrix.indptr[own] - np.repeat(entry_bounds[:-1], np.diff(pair_bounds))
        first_pairs = start[bounds[0] : bounds[-1]] - np.repeat(pair_bounds[:-1], np.diff(bounds))
        levels = zip(
            pairwise(bounds),
            pairwise((pair_bounds - pair_bounds[0]).tolist()),
            pairwise(entry_bounds.tolist()),
            strict=True,
        )
        for (first, last), (top, bottom), (begin, end) in levels:
            chances = matrix.data[begin:end]
            successors = matrix.indices[begin:end].astype(np.intp)
            q = self.values[successors]
            q_errors = self.errors[successors]
            q_errors += rounding * np.abs(q)
            q *= chances
            q_errors *= chances
            if end - begin > bottom - top:  # Some pair has several successors.
                q = np.add.reduceat(q, first_entries[top:bottom])
                q_errors = np.add.reduceat(q_errors, first_entries[top:bottom])
            q += cost[top:bottom]
            q_errors += cost_errors[top:bottom]
            if bottom - top > last - first:  # Some state has several pairs.
                firsts = first_pairs[first - bounds[0] : last - bounds[0]]
                lowest = np.minimum.reduceat(q - q_errors, firsts)
                q = np.minimum.reduceat(q, firsts)
                q_errors = q - lowest
            self.values[first:last] = q
            self.errors[first:last] = q_errors

    def _step_one_by_one(self, first: int, last: int, cost_errors: Array, rounding: Any) -> None:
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
        columns = (self._process.cost[pairs], cost_errors, widths, is_last)
        state = 0
        best = lowest = math.inf
        for q, q_error, width, ends_state in zip(*(each.tolist() for each in columns), strict=True):
            for chance, place in islice(moves, width):
                value = values[place]
                q += chance * value
                q_error += chance * (errors[place] + rounding * abs(value))
            if q < best:
                best = q
            if q - q_error < lowest:
                lowest = q - q_error
            if ends_state:
                values[state] = best
                errors[state] = best - lowest
                state += 1
                best = lowest = math.inf
        self.values[first:last] = values[:state]
        self.errors[first:last] = errors[:state]

    @cached_property
    def policy(self) -> Array:
        """A state on no cycle takes its first pair that is within rounding of the best."""
        process = self._process
        layout = process.layout
        q = process.cost + layout.matrix @ self.values
        sizes = np.abs(process.cost) + layout.matrix @ np.abs(self.values)
        least = layout.segments.least(q)[layout.state]
        tied = ~(q > least + 16 * process.arithmetic.given * sizes)
        return np.where(self._chosen < 0, layout.segments.first_true(tied), self._chosen)


def _batches(bounds: Array, sizes: Array) -> Iterator[tuple[list[int], bool]]:
    """The bounds of levels that are solved together, and whether they have cycles.

    The levels with an odd number do. Policy iteration takes a while however few its states are, so
    small levels with cycles are joined, with all that lies between them.
    """
    cyclic = 1 + 2 * np.flatnonzero(sizes[1::2])
    ends = bounds[cyclic + 1]
    done = 0  # The first level that is still to be solved.
    number = 0  # The place in `cyclic` of the first such level with cycles.
    while number < len(cyclic):
        level = cyclic[number]
        if bounds[level] > bounds[done]:
            yield distinct(bounds[done : level + 1]).tolist(), False
        by_size = np.searchsorted(ends, bounds[level] + _FEW_STATES, "right")
        by_depth = np.searchsorted(cyclic, level + 2 * _FEW_LEVELS)
        number = max(int(min(by_size, by_depth)), number + 1)
        done = cyclic[number - 1] + 1
        yield [int(bounds[level]), int(bounds[done])], True
    if bounds[-1] > bounds[done]:
        yield distinct(bounds[done:]).tolist(), False


def distinct(ascending: Array) -> Array:
    """`np.unique` for numbers from 0 that are in order, which is many times quicker."""
    return ascending[np.diff(ascending, prepend=-1) > 0]
