"""`policy threshold` and `policy (s,S)`: along each line, the policy is two runs of one rule.

The first run is made as long as it can be, which leaves the least to the second.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array, spans
from mdpbuild.matrices.labels import entries_of, label_text
from mdpvalidate.results import CaseResults
from mdpvalidate.structure.claim import ClaimOutcome, Untestable
from mdpvalidate.structure.grid import Lines
from mdpvalidate.structure.policies import Options, PolicyClaim, Selection
from mdpvalidate.structure.scope import Scope, Solved


class Along:
    """The options of the states on some lines, each with its state's `place` on them."""

    def __init__(self, lines: Lines, options: Options) -> None:
        self.lines, self.counts = lines, options.counts[lines.states]
        self.action = options.action[spans(options.start[lines.states], self.counts)]
        self.place = np.repeat(np.arange(len(lines.states)), self.counts)

    def longest_runs(self, keys: Array, kept: Array, starts: Array) -> tuple[Array, Array]:
        """On each line, the longest run of one key among the `kept` options from its start.

        It gives the place before which each run ends, and its key.
        """
        place, key = self.place[kept], keys[kept]
        order = np.lexsort([place, key])
        place, key, line = place[order], key[order], self.lines.line[place[order]]
        is_last = np.ones(len(place), bool)
        is_last[:-1] = (np.diff(place) != 1) | (np.diff(key) != 0) | (np.diff(line) != 0)
        last = np.flatnonzero(is_last)
        stop = place[last[np.searchsorted(last, np.arange(len(place)))]] + 1
        opening = np.flatnonzero(place == starts[line])
        ends, found = starts.copy(), np.zeros(len(starts), keys.dtype)
        np.maximum.at(ends, line[opening], stop[opening])
        best = opening[stop[opening] == ends[line[opening]]]
        found[line[best]] = key[best]
        return ends, found

    def per_line(self, places: Array) -> Array:
        return np.bincount(self.lines.line[places], minlength=len(self.lines.first))


class TwoRuns(PolicyClaim):
    """A claim that each line of states falls into at most two runs."""

    shortest = 3
    """A line with fewer states cannot fail, and so is no case."""

    def along(self, solved: Solved, options: Options) -> Along:
        return Along(solved.policy_grid.lines(self.variables[0]), options)

    def cases(self, solved: Solved, lines: Lines, stop: Array, explain: Any) -> CaseResults:
        """A line fails at the place `stop`, if that is before its end."""
        places = np.flatnonzero((lines.end - lines.first)[lines.line] >= self.shortest)

        def explain_case(case: int) -> tuple[Any, Any, str]:
            expected, note = explain(lines.line[places[case]])
            return expected, solved.stage.optimal_actions(lines.states[places[case]]), note

        return CaseResults(places == stop[lines.line[places]], lines.states[places], explain_case)

    def found(self, solved: Solved, lines: Lines, rows: list[dict[str, Any]]) -> Any:
        """The one row or, if the model has other variables, each row with its line's values."""
        variables = solved.scope.coordinates.variables
        if len(variables) == 1 or not rows:
            return rows[0] if rows else None
        states = solved.scope.reference.states.take(lines.states[lines.first])
        named = (zip(variables, entries_of(state), strict=True) for state in states)
        others = ({name: x for name, x in each if name != self.variables[0]} for each in named)
        return [{**at, **row} for at, row in zip(others, rows, strict=True)]


def _span(lines: Lines, first: int, end: int) -> str:
    low, high = lines.x[first], lines.x[end - 1]
    return f"at {low}" if low == high else f"from {low} to {high}"


class Threshold(TwoRuns):
    """The action changes at most once. The threshold is where the second action begins."""

    why_empty = "no three states that decide lie in a row in that variable"

    def selections(self, solved: Solved, options: Options) -> Iterator[Selection]:
        along = self.along(solved, options)
        lines, every = along.lines, np.ones(len(along.place), bool)
        change, before = along.longest_runs(along.action, every, lines.first)
        stop, after = along.longest_runs(along.action, every, change)

        def explain(line: int) -> tuple[str, str]:
            first, second = (label_text(solved.scope.mdp.actions[a[line]]) for a in (before, after))
            return second, (
                f"along {self.variables[0]}, {first} is optimal "
                f"{_span(lines, lines.first[line], change[line])}, "
                f"and {second} {_span(lines, change[line], stop[line])}. This is a second change"
            )

        is_first = np.arange(len(lines.states)) < change[lines.line]
        actions = np.where(is_first, before[lines.line], after[lines.line])
        pairs = zip(change.tolist(), lines.end.tolist(), strict=True)
        rows = [{"threshold": lines.x.item(at) if at < end else None} for at, end in pairs]
        cases = self.cases(solved, lines, stop, explain)
        yield Selection(cases, lines.states, actions, self.found(solved, lines, rows))

    def holds_for_all(self, solved: Solved, options: Options) -> bool:
        """A change may come at one edge only, or at either side of a tie between two runs."""
        along = self.along(solved, options)
        lines, counts = along.lines, along.counts
        low, high = (
            ends(options.action)[lines.states] for ends in (options.least, options.greatest)
        )
        edge, middle = lines.runs(2), lines.runs(3) + 1
        may_change = (counts[edge] > 1) | (counts[edge + 1] > 1) | (low[edge] != low[edge + 1])
        left, right = low[middle - 1], low[middle + 1]
        is_between = (counts[middle - 1] == 1) & (counts[middle] == 2) & (counts[middle + 1] == 1)
        is_between &= (np.minimum(left, right) == low[middle]) & (
            np.maximum(left, right) == high[middle]
        )
        return bool(
            (along.per_line(edge[may_change]) - along.per_line(middle[is_between]) <= 1).all()
        )


class ReorderPoint(TwoRuns):
    """Order S - x if x <= s, and else 0."""

    shortest, why_empty = 2, "no state that decides has a neighbour in that variable"

    def fits(self, scope: Scope) -> bool:
        """In a survey, the actions must look like order sizes."""
        labels = [scope.mdp.actions[each] for each in scope.actions]
        return len(labels) > 3 and labels == list(range(len(labels)))

    def test(self, solved: Solved) -> ClaimOutcome:
        if not solved.scope.has_numbers:
            raise Untestable("the actions are not numbers, and so not order sizes")
        return super().test(solved)

    def _orders(self, solved: Solved, along: Along) -> tuple[Array, Array]:
        """The size of each option's order, and the level that it orders up to."""
        scope, sizes = solved.scope, np.zeros(len(solved.scope.mdp.actions))
        sizes[scope.actions] = [scope.mdp.actions[each] for each in scope.actions]
        return sizes[along.action], sizes[along.action] + along.lines.x[along.place]

    def selections(self, solved: Solved, options: Options) -> Iterator[Selection]:
        along = self.along(solved, options)
        lines, (size, level) = along.lines, self._orders(solved, along)
        change, up_to = along.longest_runs(level, size > 0, lines.first)
        stop, _ = along.longest_runs(size, size == 0, change)
        levels = [int(each) if each.is_integer() else each for each in up_to.tolist()]

        def explain(line: int) -> tuple[Any, str]:
            first, turn, end = lines.first[line], change[line], stop[line]
            parts = [f"ordering up to {levels[line]} is optimal {_span(lines, first, turn)}"] * int(
                turn > first
            )
            parts += [f"ordering nothing is optimal {_span(lines, turn, end)}"] * int(end > turn)
            rest = levels[line] - lines.x.item(end)
            expected = f"{rest} or 0" if first < turn == end and rest > 0 else "0"
            return expected, f"along {self.variables[0]}, {', and '.join(parts)}" if parts else ""

        line = lines.line[along.place]
        is_taken = np.where(
            along.place < change[line], (size > 0) & (level == up_to[line]), size == 0
        )
        rows = [
            {"s": lines.x.item(turn - 1), "S": top} if turn > first else {"s": None, "S": None}
            for first, turn, top in zip(lines.first.tolist(), change.tolist(), levels, strict=True)
        ]
        yield Selection(
            self.cases(solved, lines, stop, explain),
            lines.states[along.place[is_taken]],
            along.action[is_taken],
            self.found(solved, lines, rows),
        )

    def holds_for_all(self, solved: Solved, options: Options) -> bool:
        """If a state may order, the one before it must, and both up to one and the same level."""
        along = self.along(solved, options)
        size, level = self._orders(solved, along)
        if not len(size):
            return True
        first, edge = np.cumsum(along.counts) - along.counts, along.lines.runs(2)
        low = np.minimum.reduceat(np.where(size > 0, level, np.inf), first)
        high = np.maximum.reduceat(np.where(size > 0, level, -np.inf), first)
        edge = edge[np.isfinite(low[edge + 1])]
        follows = (
            (along.counts[edge] == 1) & (low[edge] == low[edge + 1]) & (low[edge] == high[edge + 1])
        )
        return bool((size >= 0).all() and follows.all())
