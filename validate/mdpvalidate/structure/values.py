"""Claims about the shape of the values. None is strict.

Each is written for one direction. Its opposite is the same claim about the negated values.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError, suggestion
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import is_number
from mdpvalidate.results import CaseResults
from mdpvalidate.structure.claim import Claim, ClaimOutcome
from mdpvalidate.structure.grid import Lines
from mdpvalidate.structure.scope import Solved

Term = tuple[Any, Array]
"""A weight for each case or one for all, and the state whose value it is for in each case."""


class ValueClaim(Claim):
    """A claim that consists of linear inequalities between values, which `cases` lists.

    `sign` is the direction of the inequalities, and not of the values: 1 for "at most" and -1 for
    "at least". So 1 gives decreasing, convex or submodular values.
    """

    def __init__(self, name: str, variables: Sequence[str], sign: int) -> None:
        super().__init__(name, variables)
        self.sign = sign

    def test(self, solved: Solved) -> ClaimOutcome:
        doubts = []
        if not solved.is_finite.all():
            for variable in self.variables:
                lines = solved.extended_grid.lines(variable)
                untested = self.untested_infinite(solved, lines)
                if len(untested):
                    doubts = [f"the value of state {solved.scope.text(untested[0])} is infinite"]
        return ClaimOutcome(list(self.cases(solved)), doubts=doubts)

    def untested_infinite(self, solved: Solved, lines: Lines) -> Array:
        """The states on `lines` whose infinite value could break the claim, unseen by `cases`."""
        states = np.concatenate(lines.edges)
        return states[~solved.is_finite[states]]

    def needs_unique_values(self, solved: Solved, outcome: ClaimOutcome) -> bool:
        return solved.is_relative  # Averages, which are compared across points, are unique.

    def is_unsure(self, solved: Solved) -> bool:
        return False  # Each case has its own doubt.

    def cases(self, solved: Solved) -> Iterator[CaseResults]:
        """The claim's inequalities, in batches that `at_most` judges."""
        raise NotImplementedError

    def at_most(
        self,
        solved: Solved,
        states: Array,
        terms: Sequence[Term],
        listed: Sequence[Array],
        bound_is: str,
        extra: Any = 0,
    ) -> CaseResults:
        """The value of each of `states` is at most `extra` plus the weighted sum of `terms`.

        With a `sign` of -1, it is at least the weighted sum less `extra`.

        The weights must sum to 1, so that the constant in `Solved.shifted_values` cancels. So this
        cannot compare a value with a fixed number: use `Solved.values` for that.

        A counterexample shows the values of the `listed` states. `bound_is` names the right-hand
        side there, as in "the one before it".
        """
        total_weight = np.asarray(sum(weight for weight, _ in terms), float)
        assert not (np.abs(total_weight - 1) > 1e-9).any(), "the weights must sum to 1"

        def summed(each: Array) -> Array:
            """How far each inequality may be off, if the values may be off by `each`."""
            return each[states] + sum(abs(weight) * each[others] for weight, others in terms)

        shifted = solved.shifted_values
        bound = sum(weight * shifted[others] for weight, others in terms)
        excess = self.sign * (shifted[states] - bound) - extra
        # It is negated so that a value which is not a number fails.
        failed = np.asarray(~(excess <= summed(solved.margins) + summed(solved.errors)), bool)
        # These cases would fail if an unconverged truncation had erred in the claim's favour.
        is_unsure = np.asarray(
            excess > summed(solved.usual_margins) - summed(solved.box_errors), bool
        )

        def explain(case: int) -> tuple[Any, Any, str]:
            value = solved.values[states[case]]
            shown = solved.shown(*(each[case] for each in listed))
            side = "at most" if self.sign > 0 else "at least"
            note = f"{shown}. This one should be {side} {bound_is}"
            return float(value - self.sign * excess[case]), float(value), note

        return CaseResults(
            failed, states, explain, np.where(failed, excess, 0), undecided=is_unsure
        )


class Monotone(ValueClaim):
    """V(x + 1) is at most V(x) or, if the values are to increase, at least V(x)."""

    unit = "neighbours"
    why_empty = "no state has a neighbour in that variable"
    goes_across = True

    def __init__(self, name: str, variables: Sequence[str], is_increasing: bool) -> None:
        super().__init__(name, variables, sign=-1 if is_increasing else 1)

    def cases(self, solved: Solved) -> Iterator[CaseResults]:
        lower, upper = solved.grid.edges(self.variables)
        yield self.at_most(solved, upper, [(1, lower)], [lower, upper], "the one before it")
        if not solved.is_finite.all():
            yield self._cases_with_infinity(solved)

    def _cases_with_infinity(self, solved: Solved) -> CaseResults:
        """The neighbours of which one has an infinite value. They need no margin for rounding."""
        lower, upper = solved.extended_grid.edges(self.variables)
        has_infinity = ~(solved.is_finite[lower] & solved.is_finite[upper])
        lower = lower[has_infinity]
        upper = upper[has_infinity]
        before = solved.values[lower].astype(float)
        after = solved.values[upper].astype(float)

        def explain(case: int) -> tuple[Any, Any, str]:
            return float(before[case]), float(after[case]), solved.shown(lower[case], upper[case])

        return CaseResults(self.sign * after > self.sign * before, upper, explain)

    def untested_infinite(self, solved: Solved, lines: Lines) -> Array:
        return lines.states[:0]


class Convex(ValueClaim):
    """V lies on or below the chord between its two neighbours, in each variable apart."""

    unit = "triples"
    why_empty = "no three states lie in a row in that variable"
    goes_across = True

    def cases(self, solved: Solved) -> Iterator[CaseResults]:
        for lines in map(solved.grid.lines, self.variables):
            low = lines.runs(3)
            share = _ratio(solved, lines.x[low + 1] - lines.x[low], lines.x[low + 2] - lines.x[low])
            left, middle, right = (lines.states[low + step] for step in range(3))
            chord = [(1 - share, left), (share, right)]
            yield self.at_most(
                solved, middle, chord, [left, middle, right], "the chord between the other two"
            )

    def untested_infinite(self, solved: Solved, lines: Lines) -> Array:
        return _outside_convexity(solved, lines, self.sign)


class Submodular(ValueClaim):
    """V(a, b) + V(a', b') is at most V(a', b) + V(a, b'), for each two of the variables."""

    unit = "squares"
    why_empty = "no four states form a square in those variables"

    def cases(self, solved: Solved) -> Iterator[CaseResults]:
        for first, second in combinations(map(solved.grid.neighbours, self.variables), 2):
            # A square is complete if both orders of the two steps lead to one and the same state.
            low = np.flatnonzero((first[second] == second[first]) & (first[second] >= 0))
            one = first[low]
            other = second[low]
            high = first[other]
            terms = [(1, one), (1, other), (-1, high)]
            square = [low, one, other, high]
            yield self.at_most(solved, low, terms, square, "the middle two less the last")


class Directional(Convex):
    """V(x) + V(x + d + e) is at most V(x + d) + V(x + e), for each two of some directions d and e.

    Those of multimodularity (Hajek) lead from each variable to the next. Those of L-natural
    convexity (Murota) are one step up in each variable, and one down in all. Both imply convexity.
    """

    unit = "squares"
    why_empty = Submodular.why_empty
    goes_across = False

    def __init__(
        self, name: str, variables: Sequence[str], sign: int, is_multimodular: bool
    ) -> None:
        super().__init__(name, variables, sign)
        steps = np.eye(len(variables), dtype=np.int64)
        if is_multimodular:
            self._directions = [-steps[0], *(steps[:-1] - steps[1:]), steps[-1]]
        else:
            self._directions = [*steps, -steps.sum(axis=0)]

    def cases(self, solved: Solved) -> Iterator[CaseResults]:
        moved = partial(solved.grid.moved, self.variables)
        found = []
        for one, other in combinations(self._directions, 2):
            first = moved(one)
            second = moved(other)
            both = moved(one + other)
            low = np.flatnonzero((first >= 0) & (second >= 0) & (both >= 0))
            square = [low, first[low], second[low], both[low]]
            terms = [(1, square[1]), (1, square[2]), (-1, square[3])]
            found.append(self.at_most(solved, low, terms, square, "the middle two less the last"))
        yield from found
        # Convexity alone must not make the claim pass where the states form no square.
        if any(len(each.failed) for each in found):
            yield from super().cases(solved)

    def untested_infinite(self, solved: Solved, lines: Lines) -> Array:
        return ValueClaim.untested_infinite(self, solved, lines)


class KConvex(ValueClaim):
    """K + V(z) >= V(y) + (z - y) * (V(y) - V(x)) / (y - x), whenever x < y < z (Scarf).

    It is enough to take for x the state just before y, and for z the state that lies lowest under
    the line through those two. `size` is K, as a number or a parameter's name.
    """

    unit = Convex.unit
    why_empty = Convex.why_empty

    def __init__(self, name: str, variables: Sequence[str], sign: int, size: str) -> None:
        super().__init__(name, variables, sign)
        self._size = size

    def cases(self, solved: Solved) -> Iterator[CaseResults]:
        kind: Callable[[Any], Any] = to_fraction if solved.choices.exact else float
        size = kind(self._size_at(solved))
        for lines in map(solved.grid.lines, self.variables):
            x = lines.x.tolist()
            heights = (self.sign * solved.shifted_values[lines.states]).tolist()
            bounds = zip(lines.first.tolist(), lines.end.tolist(), strict=True)
            far = np.array([z for a, b in bounds for z in _lowest_under(x, heights, a, b)], int)
            low = lines.runs(3)
            share = _ratio(solved, lines.x[low + 1] - lines.x[low], lines.x[far] - lines.x[low])
            left = lines.states[low]
            middle = lines.states[low + 1]
            right = lines.states[far]
            moved = f"{'raised' if self.sign > 0 else 'lowered'} by {float(size):g}"
            yield self.at_most(
                solved,
                middle,
                [(1 - share, left), (share, right)],
                [left, middle, right],
                f"the chord between the other two, with the last {moved}",
                share * size,
            )

    def untested_infinite(self, solved: Solved, lines: Lines) -> Array:
        return _outside_convexity(solved, lines, self.sign)

    def _size_at(self, solved: Solved) -> Any:
        """K at this parameter setting, as a fraction."""
        problem = solved.scope.reference.problem
        size = self._size
        if size.isidentifier():
            key = problem.family.find_key(size)
            if key is None:
                hint = suggestion(size, problem.family.defaults) or "It has none, so give a number."
                raise InputError(f"{self.name}: the model has no parameter {size!r}. {hint}")
            size = getattr(problem.parameters, key)
            if not is_number(size):
                raise InputError(f"{self.name}: {self._size} is {size!r:.40}, and not a number")
        exact = to_fraction(size, f"{self.name}: K")
        if exact < 0:
            raise InputError(f"{self.name}: K is {size}, but must not be negative")
        return exact


def _outside_convexity(solved: Solved, lines: Lines, sign: int) -> Array:
    """The states with an infinite value, but for those that any convex function may have.

    A convex function may be plus infinity outside an interval of a line.
    """
    heights = sign * solved.values[lines.states].astype(float)
    is_infinite = np.isinf(heights)
    finite_before = np.append(0, np.cumsum(~is_infinite))
    has_left = finite_before[:-1] > finite_before[lines.first][lines.line]
    has_right = finite_before[1:] < finite_before[lines.end][lines.line]
    is_long = (lines.end - lines.first)[lines.line] >= 3
    return lines.states[is_infinite & is_long & ((heights < 0) | (has_left & has_right))]


def _ratio(solved: Solved, part: Array, whole: Array) -> Array:
    """`part / whole`, in fractions if the solution is."""
    if solved.choices.exact:
        fractions = np.array([to_fraction(each) for each in part.tolist()], object)
        return fractions / whole.astype(object)
    return part / whole


def _lowest_under(x: list[int], heights: list[Any], first: int, end: int) -> list[int]:
    """For each inner place y of a line, the later place that lies lowest under the slope into y.

    That is a corner of the lower hull of the later places, which is built from the right.
    """

    def slope(left: int, right: int) -> Any:
        return (heights[right] - heights[left]) / (x[right] - x[left])

    hull = [end - 1]
    falls: list[Any] = []  # The hull's slopes, negated so that they ascend as `bisect` needs.
    found = []
    for place in range(end - 2, first, -1):
        found.append(hull[bisect_left(falls, -slope(place - 1, place))])
        while falls and -slope(place, hull[-1]) <= falls[-1]:
            hull.pop()
            falls.pop()
        falls.append(-slope(place, hull[-1]))
        hull.append(place)
    return found[::-1]
