"""What a candidate said, kept for its diagnosis."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mdpbuild._support.text import plural
from mdpbuild.jobs.job import Job
from mdpbuild.matrices.arrays import Array
from mdpvalidate.checks.values import common_offset
from mdpvalidate.questions import Answers, Inquiry
from mdpvalidate.results import CaseResults
from mdpvalidate.tolerance import Tolerance

_MOST_ROWS = 3_000_000
_FEW_VALUES = 50


class Diagnosis(NamedTuple):
    """The mistakes that give a candidate's answers, and a sentence that says so or why not."""

    names: list[str]
    note: str

    @staticmethod
    def of(names: Sequence[str], count: int, advice: str = "") -> "Diagnosis":
        """For mistakes that each give all `count` values that were compared."""
        verb = "gives" if len(names) == 1 else "each give"
        quoted = " and ".join(f'"{name}"' for name in names)
        note = f"{quoted} {verb} the {plural(count, 'value')} compared."
        if count < _FEW_VALUES:
            note += f" So few may fit other causes too. {advice}".rstrip()
        return Diagnosis(list(names), note)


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


@dataclass
class Evidence:
    """The answers about one point.

    Of very many, the first, the first wrong and the last are kept.
    """

    case: Inquiry
    job: Job
    cost_unit: float
    tolerance: Tolerance
    values: list[Judged] = field(default_factory=list)
    actions: list[Answers] = field(default_factory=list)
    has_wrong_values: bool = False
    has_wrong_actions: bool = False
    needed_rtol: float = 0
    """At an infinite horizon, the least `rtol` at which these answers would pass."""
    _rows: int = 0
    _last_is_spare: bool = False

    @property
    def is_endless(self) -> bool:
        return any(judged.answers.horizon == math.inf for judged in self.values)

    def add_long_run(
        self,
        answers: Answers,
        known: Array,
        expected: Array,
        relative: Array,
        averages: Array | None,
        found: Mapping[str, CaseResults],
    ) -> None:
        """`add` at an infinite horizon. `found` has the cases of each check."""
        answers = answers.take(known)
        given = replace(answers, value=answers.average, rounding=answers.average_rounding)
        for name, each, right in (("values", answers, expected), ("average", given, averages)):
            if each.value is None or right is None:
                continue
            rows = np.isfinite(each.value) & np.isfinite(right)
            rows &= True if each.spoiled is None else ~each.spoiled
            if rows.any():
                is_average, nothing = name == "average", np.zeros(rows.sum(), bool)
                judged = Judged(each.take(rows), each.value[rows], right[rows], nothing)
                judged = judged._replace(
                    relative=None if is_average else relative[rows], is_average=is_average
                )
                wrong = ~self.agrees(judged, judged.expected) & found[name].failed.any()
                self.values.append(judged._replace(wrong=wrong))
                self.has_wrong_values |= bool(wrong.any())
        if "decisions" in found:
            self.actions.append(answers)
            self.has_wrong_actions |= bool(found["decisions"].failed.any())

    def add(
        self,
        answers: Answers,
        known: Array,
        expected: Array,
        values: CaseResults,
        decisions: CaseResults | None,
    ) -> None:
        """`expected` and `values` are about those of `answers` whose state is `known`."""
        self._rows += len(answers)
        is_full = self._rows > _MOST_ROWS
        fails = decisions is not None and bool(decisions.failed.any())
        if decisions is not None and (not is_full or (fails and not self.has_wrong_actions)):
            self.actions.append(answers)
        self.has_wrong_actions |= fails
        if answers.value is None:
            return
        wrong = values.failed
        if not known.all():
            wrong, filled = ~known, np.full(len(known), np.nan)
            wrong[known], filled[known] = values.failed, expected
            expected = filled
        usable = np.isfinite(answers.value)
        if answers.spoiled is not None:
            usable &= ~answers.spoiled
        if not usable.all():
            answers, expected, wrong = answers.take(usable), expected[usable], wrong[usable]
        if len(answers) and answers.value is not None:
            if self._last_is_spare:
                self.values.pop()
            self.values.append(Judged(answers, answers.value, expected, wrong))
            self._last_is_spare = is_full and (self.has_wrong_values or not wrong.any())
            self.has_wrong_values |= bool(wrong.any())

    def agrees(self, judged: Judged, predicted: Array) -> Array:
        """Which of the candidate's values are the `predicted` ones."""
        unit, got = self.cost_unit, judged.aligned(predicted)
        if judged.relative is not None and judged.relative.any():
            unit += 1000 * np.nanmedian(np.abs(predicted))  # Any of them may be the one that is 0.
        if np.nanmin(predicted, initial=0) < 0 < np.nanmax(predicted, initial=0):
            # A value near 0 may be large terms that cancel.
            unit += np.nanmedian(np.abs(predicted))
        allowed = self.tolerance.around(predicted, unit)
        if judged.answers.rounding is not None:
            allowed += judged.answers.rounding * (1 if judged.relative is None else 2)
        return np.abs(got - predicted) <= allowed
