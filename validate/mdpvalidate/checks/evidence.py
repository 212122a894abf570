"""What a candidate said, kept for its diagnosis."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.problems.problem import Problem
from mdpvalidate.checks.values import common_offset
from mdpvalidate.questions import Answers, Inquiry
from mdpvalidate.results import CaseResults
from mdpvalidate.tolerance import Tolerance

_MOST_ROWS = 3_000_000
"""So many answers are kept for one parameter setting."""
_FEW_VALUES = 50
"""A mistake that fits fewer values than this is named with a caution."""


class Diagnosis(NamedTuple):
    """The mistakes that give a candidate's answers, and a sentence that says so or why not."""

    names: list[str]
    note: str
    is_suspect: bool = False
    """Whether it looks like more than a matter of precision, whatever the `names` say."""

    @staticmethod
    def of(names: Sequence[str], count: int, advice: str = "") -> "Diagnosis":
        """For mistakes that each give all `count` values that were compared."""
        causes = ", or ".join(map(_in_words, names))
        subject = "That" if len(names) == 1 else "Each"
        values = "your one value" if count == 1 else f"all {count:,} of your values"
        note = f"{causes}. {subject} reproduces {values}."
        if count < _FEW_VALUES:
            note += f" So few may fit other causes too. {advice}".rstrip()
        return Diagnosis(list(names), note)


def _in_words(mistake: str) -> str:
    """The name of a mistake as part of a sentence."""
    if match := re.fullmatch(r"(1 - (\w+)) used for \2", mistake):
        return f"`{match[1]}` is used in place of `{match[2]}`"
    return f'"{mistake}"'


class Expected(NamedTuple):
    """What a reference says about the state of each of some answers.

    A value is NaN for a state that the model lacks. The last two are for an infinite horizon.
    """

    values: Array
    is_end: Array
    action_counts: Array
    is_relative: Array | None = None
    averages: Array | None = None


class Judged(NamedTuple):
    """Finite values at one horizon. `expected` is NaN for a state that the model lacks.

    `relative` marks the values that count only up to a constant. With `is_average` they are
    long-run averages.
    """

    answers: Answers
    got: Array
    expected: Array
    wrong: Array
    relative: Array | None = None
    is_average: bool = False

    def aligned(self, predicted: Array) -> Array:
        """`got`, with the constant taken out by which relative values differ from `predicted`."""
        if self.relative is None:
            return self.got
        offset = common_offset(self.got[self.relative], predicted[self.relative])
        return self.got - offset * self.relative


@dataclass(eq=False)
class Evidence:
    """The answers about one parameter setting.

    Of very many, the first, the first wrong and the last are kept.
    """

    inquiry: Inquiry
    problem: Problem
    cost_unit: float
    tolerance: Tolerance
    values: list[Judged] = field(default_factory=list)
    actions: list[Answers] = field(default_factory=list)
    has_wrong_values: bool = False
    has_wrong_actions: bool = False
    _rows: int = 0
    _last_is_spare: bool = False

    @property
    def first_answers(self) -> Answers:
        return self.values[0].answers if self.values else self.actions[0]

    @property
    def largest_error(self) -> float:
        """That of a wrong value. Where the model lacks its state, that counts as 1."""
        errors = (
            np.abs(each.aligned(each.expected) - each.expected)[each.wrong] for each in self.values
        )
        return max((np.nan_to_num(each, nan=1).max(initial=0) for each in errors), default=0)

    def add(self, answers: Answers, expected: Expected, found: Mapping[str, CaseResults]) -> None:
        """`found` has the cases of each check."""
        self._rows += len(answers)
        is_full = self._rows > _MOST_ROWS
        if "decisions" in found:
            fails = bool(found["decisions"].failed.any())
            if not is_full or (fails and not self.has_wrong_actions):
                self.actions.append(answers)
            self.has_wrong_actions |= fails
        for name, given, right in (
            ("values", answers, expected.values),
            ("average", answers.averages(), expected.averages),
        ):
            if given.value is None or right is None or name not in found:
                continue
            if judged := self._usable(given, right.astype(float), expected, found[name], name):
                self._keep(judged, is_full)

    def _keep(self, judged: Judged, is_full: bool) -> None:
        """Once it is full, a batch replaces the last, unless that was the first wrong one."""
        if self._last_is_spare:
            self.values.pop()
        self.values.append(judged)
        is_wrong = bool(judged.wrong.any())
        is_first_wrong = is_wrong and not self.has_wrong_values
        self._last_is_spare = is_full and not is_first_wrong
        self.has_wrong_values |= is_wrong

    def _usable(
        self, given: Answers, right: Array, expected: Expected, cases: CaseResults, name: str
    ) -> Judged | None:
        """The finite figures that were given, if there are any."""
        rows = np.isfinite(np.asarray(given.value)) & ~np.isinf(right)
        if given.invalid is not None:
            rows &= ~given.invalid
        if not rows.any():
            return None
        if not rows.all():
            given = given.take(rows)
            right = right[rows]
        got = np.asarray(given.value)
        is_average = name == "average"
        if expected.is_relative is None:
            return Judged(given, got, right, cases.failed[rows], is_average=is_average)
        # At an infinite horizon the cases may leave rows out, so the values are compared anew.
        relative = None if is_average else expected.is_relative[rows]
        judged = Judged(given, got, right, np.zeros(len(got), bool), relative, is_average)
        return judged._replace(wrong=~self.agrees(judged, right) & cases.failed.any())

    def agrees(self, judged: Judged, predicted: Array) -> Array:
        """Which of the candidate's values are the `predicted` ones."""
        unit = self.cost_unit
        got = judged.aligned(predicted)
        if judged.relative is not None and judged.relative.any():
            # Any relative value may be the one that is 0, so each gets the default tolerance of a
            # typical one. `around` takes 1e-12 of the unit, which this makes 1e-9 of the median.
            unit += 1000 * np.nanmedian(np.abs(predicted))
        if np.nanmin(predicted, initial=0) < 0 < np.nanmax(predicted, initial=0):
            # A value near 0 may be large terms that cancel.
            unit += np.nanmedian(np.abs(predicted))
        allowed = self.tolerance.around(predicted, unit)
        if judged.answers.rounding is not None:
            # The constant of relative values is found from rounded values too.
            allowed += judged.answers.rounding * (1 if judged.relative is None else 2)
        return np.abs(got - predicted) <= allowed
