"""The least entry in each of many consecutive runs, such as the actions of each state."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdpbuild.matrices.arrays import Array, offsets, spans

_SHORT = 12  # Entries in a run, on average.
_MANY = 300  # Runs.
_PLAIN_USES = 2


class ByPosition(NamedTuple):
    """The entries of all runs, arranged so that few and long array operations reduce them."""

    columns: list[Array]
    """The first entry of every run, the second, and so on. A short run repeats its last entry."""
    longer: Array
    """The runs that have further entries."""
    rest: Array
    """Those further entries, run by run."""
    rest_runs: "Segments"

    def lower(self, least: Array, further: Array) -> Array:
        """Lower the `least` of the columns to the least `further` entry of each longer run."""
        least[self.longer] = np.minimum(least.take(self.longer), further, out=further)
        return least


class Segments:
    """The runs `start[i]:start[i + 1]`, of which none is empty.

    `reduceat` is slow on many short runs. Those are reduced entry by entry, or by position if that
    is done often.
    """

    def __init__(self, start: Array) -> None:
        self.first = start[:-1]
        self.counts = np.diff(start)
        self._entries = int(start[-1])
        self._uses = 0
        self._are_short = len(self.first) >= _MANY and start[-1] <= _SHORT * len(self.first)

    @cached_property
    def owner(self) -> Array:
        """The run of each entry."""
        begins_run = np.zeros(self._entries, np.intp)
        begins_run[self.first[1:]] = 1
        return begins_run.cumsum(out=begins_run)

    @cached_property
    def by_position(self) -> ByPosition | None:
        """None if the runs are few or long."""
        if not self._are_short:
            return None
        first = self.first
        counts = self.counts
        columns = [self.first]
        # A column is added while more than a quarter of the runs have an entry for it.
        while 4 * np.count_nonzero(counts > len(columns)) > len(counts):
            columns.append(first + np.minimum(counts - 1, len(columns)))
        longer = np.flatnonzero(counts > len(columns))
        further = counts[longer] - len(columns)
        rest = spans(first[longer] + len(columns), further)
        return ByPosition(columns, longer, rest, Segments(offsets(further)))

    def least(self, values: Array) -> Array:
        self._uses += 1
        if self._uses <= _PLAIN_USES and self._are_short and values.dtype == float:
            least = values.take(self.first)
            np.minimum.at(least, self.owner, values)
            return least
        if self._uses <= _PLAIN_USES or (plan := self.by_position) is None:
            return np.minimum.reduceat(values, self.first)
        least = values.take(plan.columns[0], mode="clip")
        for column in plan.columns[1:]:
            np.minimum(least, values.take(column, mode="clip"), out=least)
        return plan.lower(least, plan.rest_runs.least(values[plan.rest]))

    def first_true(self, mask: Array) -> Array:
        """The first marked entry of each run. Every run must have one."""
        marked = np.flatnonzero(mask)
        if len(marked) == len(self.first):
            return marked
        # The number of marked entries before a run is the place of its first one in `marked`.
        return marked[np.cumsum(mask)[self.first] - mask[self.first]]

    def argmin(self, values: Array) -> Array:
        least = self.least(values)
        beside = least.take(self.owner) if self._are_short else np.repeat(least, self.counts)
        return self.first_true(values == beside)

    def argmin_in(self, runs: Array, values: Array) -> Array:
        """`argmin(values)[runs]`, which is quicker where those `runs` are few."""
        if 4 * len(runs) > len(self.first):
            return self.argmin(values)[runs]
        counts = self.counts[runs]
        entries = spans(self.first[runs], counts)
        return entries[Segments(offsets(counts)).argmin(values[entries])]
