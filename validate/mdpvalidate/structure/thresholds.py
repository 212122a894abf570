"""`policy threshold` and `policy (s,S)`: along each line, the policy is two runs of one rule.

The first run is made as long as it can be, which leaves the least to the second.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array, spans
from mdpbuild.matrices.labels import Label, entries_of, is_number, label_text, shown_json
from mdpvalidate.results import CaseResults
from mdpvalidate.structure.claim import ClaimOutcome, Shape, Untestable
from mdpvalidate.structure.entries import tuple_length
from mdpvalidate.structure.grid import Lines
from mdpvalidate.structure.policies import Options, PolicyClaim, Selection
from mdpvalidate.structure.scope import Scope, Solved


class Along:
    """The options of the states on some lines, each with its state's `place` on them."""

    def __init__(self, lines: Lines, options: Options) -> None:
        self.lines = lines
        self.labels = options.labels
        self.counts = options.counts[lines.states]
        self.action = options.action[spans(options.start[lines.states], self.counts)]
        self.place = np.repeat(np.arange(len(lines.states)), self.counts)

    def longest_runs(self, keys: Array, kept: Array, starts: Array) -> tuple[Array, Array]:
        """On each line, the longest run of one key among the `kept` options from its start.

        It gives the place before which each run ends, and its key.
        """
        # Sorted by key and then by place, the options of one run follow each other.
        order = np.lexsort([self.place[kept], keys[kept]])
        place = self.place[kept][order]
        key = keys[kept][order]
        line = self.lines.line[place]
        is_last = np.ones(len(place), bool)
        is_last[:-1] = (np.diff(place) != 1) | (np.diff(key) != 0) | (np.diff(line) != 0)
        last = np.flatnonzero(is_last)
        # For each option, the place before which its run ends.
        stop = place[last[np.searchsorted(last, np.arange(len(place)))]] + 1

        opening = np.flatnonzero(place == starts[line])
        ends = starts.copy()
        found = np.zeros(len(starts), keys.dtype)
        np.maximum.at(ends, line[opening], stop[opening])
        best = opening[stop[opening] == ends[line[opening]]]
        found[line[best]] = key[best]
        return ends, found

    def per_line(self, places: Array) -> Array:
        """How many of the `places` lie on each line."""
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

    def found(self, solved: Solved, lines: Lines, per_line: Sequence[Shape]) -> Shape | None:
        """The shape of the one line or, if the model has other variables, of all lines together."""
        variables = solved.scope.coordinates.variables
        if not per_line:
            return None
        if len(variables) == 1:
            return per_line[0]
        figures = []
        words = []
        names = []
        first_states = solved.scope.reference.states.take(lines.states[lines.first])
        for state, shape in zip(first_states, per_line, strict=True):
            others = dict(zip(variables, entries_of(state), strict=True))
            del others[self.variables[0]]
            figures.append({**others, **shape.figures})
            words.append(", ".join([*_equations(others), *shape.words]))
            names.append(", ".join(_equations(others)))
        return Shape(figures, tuple(words), tuple(zip(names, per_line, strict=True)))

    def without_change(self, solved: Solved, lines: Lines, line: int, rule: str) -> str:
        """Words for a line that follows one `rule`. It may change beyond the judged states."""
        if solved.scope.inside.all():
            return rule
        return f"{rule} for {self.variables[0]} {_span(lines, lines.first[line], lines.end[line])}"


def _equations(figures: Mapping[str, Any]) -> list[str]:
    return [f"{name} = {shown_json(value)}" for name, value in figures.items()]


def _shape_with(**figures: Any) -> Shape:
    return Shape(figures, (", ".join(_equations(figures)),))


def _span(lines: Lines, first: int, end: int) -> str:
    low = lines.x[first]
    high = lines.x[end - 1]
    return f"at {low}" if low == high else f"from {low} to {high}"


def _always(action: Label, entry: int | None) -> str:
    """A name reads as a verb, as in "always accept". A number does not."""
    if entry is not None:
        return f"entry {entry} is always {label_text(action)}"
    if isinstance(action, str):
        return f"always {label_text(action)}"
    return f"always take action {label_text(action)}"


class Threshold(TwoRuns):
    """The action changes at most once. The threshold is where the second action begins."""

    why_empty = "no three states with a choice of actions lie in a row in that variable"

    def selections(self, solved: Solved, options: Options) -> Iterator[Selection]:
        along = self.along(solved, options)
        lines = along.lines
        every = np.ones(len(along.place), bool)
        change, before = along.longest_runs(along.action, every, lines.first)
        stop, after = along.longest_runs(along.action, every, change)

        def explain(line: int) -> tuple[str, str]:
            first, second = (label_text(options.labels[a[line]]) for a in (before, after))
            return second, (
                f"along {self.variables[0]}, {first} is optimal "
                f"{_span(lines, lines.first[line], change[line])}, "
                f"and {second} {_span(lines, change[line], stop[line])}. This is a second change"
            )

        is_first = np.arange(len(lines.states)) < change[lines.line]
        actions = np.where(is_first, before[lines.line], after[lines.line])
        shapes = []
        for line, place in enumerate(change.tolist()):
            if place < lines.end[line]:
                shapes.append(_shape_with(threshold=lines.x.item(place)))
            else:
                rule = _always(options.labels[before[line]], self.entry)
                words = self.without_change(solved, lines, line, rule)
                shapes.append(Shape({"threshold": None}, (words,)))
        cases = self.cases(solved, lines, stop, explain)
        yield Selection(cases, lines.states, actions, self.found(solved, lines, shapes))

    def holds_for_all(self, solved: Solved, options: Options) -> bool:
        """A change may come at one edge only, or at either side of a tie between two runs."""
        along = self.along(solved, options)
        lines = along.lines
        counts = along.counts
        low = options.least(options.action)[lines.states]
        high = options.greatest(options.action)[lines.states]
        edge = lines.runs(2)
        may_change = (counts[edge] > 1) | (counts[edge + 1] > 1) | (low[edge] != low[edge + 1])

        # A state in which just the actions of its two neighbours tie has two edges that may
        # change, and yet any policy changes at only one of them.
        middle = lines.runs(3) + 1
        left = low[middle - 1]
        right = low[middle + 1]
        is_between = (counts[middle - 1] == 1) & (counts[middle] == 2) & (counts[middle + 1] == 1)
        is_between &= np.minimum(left, right) == low[middle]
        is_between &= np.maximum(left, right) == high[middle]
        changes = along.per_line(edge[may_change]) - along.per_line(middle[is_between])
        return bool((changes <= 1).all())


class ReorderPoint(TwoRuns):
    """Order S - x if x <= s, and else 0."""

    shortest = 2
    why_empty = "no state with a choice of actions has a neighbour in that variable"

    def fits(self, scope: Scope) -> bool:
        """In a survey, the actions must look like order sizes."""
        entry = self.entry_in(scope)
        labels = entry.labels if entry else [scope.mdp.actions[each] for each in scope.actions]
        return len(labels) > 3 and labels == list(range(len(labels)))

    def test(self, solved: Solved) -> ClaimOutcome:
        if entry := self.entry_in(solved.scope):
            if not all(map(is_number, entry.labels)):
                raise Untestable(f"entry {entry.index} is not a number, and so not an order size")
        elif tuple_length(solved.scope):
            raise Untestable("the actions are tuples. Name the order size, as in policy[0]")
        elif not solved.scope.has_numbers:
            raise Untestable("the actions are not numbers, and so not order sizes")
        return super().test(solved)

    def _orders(self, along: Along) -> tuple[Array, Array]:
        """The size of each option's order, and the level that it orders up to."""
        # An end state's action may be a word, but such a state is on no line.
        sizes = np.array([each if is_number(each) else 0 for each in along.labels], float)
        return sizes[along.action], sizes[along.action] + along.lines.x[along.place]

    def selections(self, solved: Solved, options: Options) -> Iterator[Selection]:
        along = self.along(solved, options)
        lines = along.lines
        size, level = self._orders(along)
        change, up_to = along.longest_runs(level, size > 0, lines.first)
        stop, _ = along.longest_runs(size, size == 0, change)
        levels = [int(each) if each.is_integer() else each for each in up_to.tolist()]

        def explain(line: int) -> tuple[Any, str]:
            first = lines.first[line]
            turn = change[line]
            end = stop[line]
            parts = []
            if turn > first:
                span = _span(lines, first, turn)
                parts.append(f"ordering up to {levels[line]} is optimal {span}")
            if end > turn:
                parts.append(f"ordering nothing is optimal {_span(lines, turn, end)}")
            # Right after the states that order, the next could still have ordered up to S.
            rest = levels[line] - lines.x.item(end)
            expected = f"{rest} or 0" if first < turn == end and rest > 0 else "0"
            note = f"along {self.variables[0]}, {', and '.join(parts)}" if parts else ""
            return expected, note

        line = lines.line[along.place]
        is_taken = np.where(
            along.place < change[line], (size > 0) & (level == up_to[line]), size == 0
        )
        shapes = []
        for number, place in enumerate(change.tolist()):
            if place > lines.first[number]:
                shapes.append(_shape_with(s=lines.x.item(place - 1), S=levels[number]))
            else:
                words = self.without_change(solved, lines, number, "never order")
                shapes.append(Shape({"s": None, "S": None}, (words,)))
        yield Selection(
            self.cases(solved, lines, stop, explain),
            lines.states[along.place[is_taken]],
            along.action[is_taken],
            self.found(solved, lines, shapes),
        )

    def holds_for_all(self, solved: Solved, options: Options) -> bool:
        """If a state may order, the one before it must, and both up to one and the same level."""
        along = self.along(solved, options)
        size, level = self._orders(along)
        if not len(size):
            return True
        first = np.cumsum(along.counts) - along.counts
        edge = along.lines.runs(2)
        # The least and the greatest level that each state may order up to, or infinities if none.
        low = np.minimum.reduceat(np.where(size > 0, level, np.inf), first)
        high = np.maximum.reduceat(np.where(size > 0, level, -np.inf), first)
        edge = edge[np.isfinite(low[edge + 1])]
        follows = (
            (along.counts[edge] == 1) & (low[edge] == low[edge + 1]) & (low[edge] == high[edge + 1])
        )
        return bool((size >= 0).all() and follows.all())
