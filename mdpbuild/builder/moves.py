"""Where one event leads. It is called once on each state, and what it gives is kept."""

from collections.abc import Collection, Iterator
from itertools import groupby
from typing import Any

import numpy as np

from mdpbuild.builder.branches import Branch, blaming, read_only, to_branch
from mdpbuild.builder.budget import Budget
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array, stack_rows
from mdpbuild.matrices.factors import cancelled_in
from mdpbuild.matrices.row_table import RowTable
from mdpbuild.model import AMOUNT, Event

_BATCH_ENTRIES = 2**17  # A batch and its successors stay in the processor's cache.
_NEGATIVE = "\0"  # This goes before a counter's name, for the sum of its negative terms.
_LOOKED_UP_AT_ONCE = 8000
_LEAST_WORK = 250  # An outcome takes as long as so many transitions, however few states it has.
_MERGED_OUTCOMES = 17  # Merging pays in a batch with so many outcomes,
_MERGED_STATES = 1000  # and so many states.


def batch_size(rows: Array) -> int:
    return max(_BATCH_ENTRIES // max(rows.shape[1], 1), 256)


class Moves:
    """The `branches` of an event so far, whose counters are already multiplied by the probability.

    Successors are numbered in `table`. Without one, the event's first outcome sets their width.
    `names_actions` says whether outcomes must name an action or must not. None allows both.
    """

    def __init__(
        self,
        event: Event,
        table: RowTable | None,
        names_actions: bool | None,
        counter_names: Collection[str],
        budget: Budget,
        exact: bool,
    ) -> None:
        self.event = event
        self.table = table
        self.branches = list[Branch]()
        self.transitions = 0
        self._names_actions = names_actions
        self._counter_names = counter_names
        self._budget = budget
        self._exact = exact
        self._has_own_width = table is None
        self._counted: dict[str, None] = {}

    @property
    def successors(self) -> Array:
        """The states that the event has led to, by their numbers."""
        return np.zeros((0, 1), np.int8) if self.table is None else self.table.rows

    def call(self, rows: Array, numbers: Array) -> Iterator[None]:
        """Apply the event to the new `rows`, which have `numbers`. Yield after each batch."""
        size = batch_size(rows)
        most = self.transitions + self._budget.moves
        for first in range(0, len(rows), size):
            sources = numbers[first : first + size]
            batch = rows[first : first + size]
            with blaming(self.event, batch):
                found = self._branches(read_only(batch), sources)
            if len(found) >= _MERGED_OUTCOMES and len(sources) >= _MERGED_STATES:
                found = list(self._merged_runs(found))
            self.branches += found
            self.transitions += sum(len(branch.sources) for branch in found)
            if self.transitions > most:
                raise self._budget.exceeded("moves")
            yield

    def expected_counts(
        self, rows: list[Array], count: int
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The mean of each counter in `count` rows, given the `rows` of each branch.

        The second mapping has what cancelled in those means.
        """
        totals: dict[str, Array] = {}
        for branch, some in zip(self.branches, rows, strict=True):
            for name, counts in branch.counters.items():
                if name not in totals:
                    totals[name] = np.zeros(count, object if self._exact else float)
                totals[name][some] += counts
        means = {name: totals[name] for name in self._counted if name in totals}
        # The sum of the absolute values is the plain sum less twice that of the negative terms.
        cancelled = {
            name: cancelled_in(mean, mean - 2 * totals[_NEGATIVE + name])
            for name, mean in means.items()
            if _NEGATIVE + name in totals
        }
        return means, cancelled

    def _branches(self, batch: Array, sources: Array) -> list[Branch]:
        """Call the event on one batch, and check, weigh and number its outcomes."""
        found = list[Branch]()
        numbered = 0
        waiting = 0
        room = self._budget.moves
        for outcome in self.event(batch):
            if branch := to_branch(outcome, sources, self._exact):
                self._check(branch)
                self._weigh(branch)
                found.append(branch)
                waiting += len(branch.sources)
            room -= max(len(branch.sources) if branch else 0, _LEAST_WORK)
            if room < 0:
                raise self._budget.exceeded("moves")
            if waiting >= _LOOKED_UP_AT_ONCE:
                self._number(found[numbered:])
                numbered = len(found)
                waiting = 0
        if waiting:
            self._number(found[numbered:])
        return found

    def _check(self, branch: Branch) -> None:
        width = branch.targets.shape[1]
        if self.table is None:
            self.table = RowTable(width)
        if width != self.table.width:
            if self._has_own_width:
                raise InputError("its outcomes have states of different lengths")
            raise InputError(
                f"it must give states of {self.table.width} entries, like the start, not {width}"
            )
        if self._names_actions is True and branch.action is None:
            raise InputError("each outcome of the decision needs an action")
        if self._names_actions is False and branch.action is not None:
            raise InputError("only the decision's outcomes name an action")
        for name in branch.counters.keys() - self._counted.keys():
            if name != AMOUNT and name not in self._counter_names:
                raise InputError(f"the counter {name!r} is missing from the model's weights")
            self._counted |= dict.fromkeys(branch.counters)

    def _weigh(self, branch: Branch) -> None:
        """Multiply the counters by the probability, and drop those that are 0."""
        given = branch.counters
        branch.counters = {}
        for name, counts in given.items():
            is_array = isinstance(counts, np.ndarray)
            low, high = (counts.min(), counts.max()) if is_array else (counts, counts)
            if low or high:
                counts *= branch.probability
                branch.counters[name] = counts
            if low < 0 and not self._exact:
                branch.counters[_NEGATIVE + name] = np.minimum(counts, 0) if high > 0 else counts

    def _number(self, branches: list[Branch]) -> None:
        """Replace the successors of `branches` by their numbers."""
        assert self.table is not None
        numbers = self.table.add(stack_rows([each.targets for each in branches]))
        first = 0
        for branch in branches:
            branch.targets = numbers[first : first + len(branch.sources)]
            first += len(branch.sources)

    def _merged_runs(self, branches: list[Branch]) -> Iterator[Branch]:
        """Merge each long run of outcomes that have the same states and action.

        A demand beyond the stock, for one, mostly leads where the demand before it does. A bad
        probability is left as it is, to be refused by name.
        """
        for _, group in groupby(branches, lambda branch: (id(branch.sources), branch.action)):
            run = list(group)
            is_long = len(run) >= _MERGED_OUTCOMES and not self._exact
            if not (is_long and all(np.min(branch.probability) > 0 for branch in run)):
                yield from run
                continue
            middle = len(run[0].targets) // 2
            first, last = (self.successors[each.targets[middle]] for each in (run[0], run[-1]))
            # Successors in ascending order are quicker to sort later.
            yield from _merged(run if first.tolist() <= last.tolist() else run[::-1])


def _merged(run: list[Branch]) -> Iterator[Branch]:
    """Add each outcome's probability to that of the next, where both have the same successor."""
    sources = run[0].sources
    action = run[0].action
    counters: dict[str, Any] = {}
    for branch in run:
        for name, counts in branch.counters.items():
            counters[name] = counters.get(name, 0) + counts
    targets = run[0].targets
    carried = np.zeros(len(sources)) + run[0].probability
    for branch in run[1:]:
        changed = np.flatnonzero(branch.targets != targets)
        if len(changed):
            yield Branch(
                sources.take(changed), targets.take(changed), carried.take(changed), {}, action
            )
            carried[changed] = 0
        carried += branch.probability
        targets = branch.targets
    yield Branch(sources, targets.copy(), carried, counters, action)
