"""Which of the known mistakes reproduce a candidate's values."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mdpbuild._support.text import plural
from mdpbuild.matrices.arrays import Array
from mdpvalidate.checks.evidence import Diagnosis, Evidence
from mdpvalidate.diagnosis.trying import RuledOut
from mdpvalidate.offloading.mistakes.known import MISTAKES
from mdpvalidate.offloading.mistakes.recipes import Recipe, TooLargeError, values_of
from mdpvalidate.questions import Questions

_MOST_ROWS = 5000
_MOST_STATES = 3000
_MOST_SCENARIOS = 40
_ADVICE = "The standard cases (mdpvalidate cases) tell the mistakes apart."


class _Rows(NamedTuple):
    """A candidate's values for one scenario, by ascending horizon and number of tasks."""

    evidence: Evidence
    states: Array
    horizon: Array
    value: Array
    rounding: Array
    wrong: Array

    @staticmethod
    def of(evidence: Evidence) -> "_Rows":
        parts = [
            (
                np.asarray(answers.states.vectors)[answers.state],
                np.full(len(got), answers.horizon),
                got,
                np.zeros(len(got)) if answers.rounding is None else answers.rounding,
                wrong,
            )
            for answers, got, _, wrong, *_ in evidence.values
        ]
        rows = _Rows(evidence, *map(np.concatenate, zip(*parts, strict=True)))
        return rows.take(np.lexsort([rows.states.sum(axis=1), rows.horizon]))

    def take(self, rows: Array | slice) -> "_Rows":
        return _Rows(self.evidence, *(column[rows] for column in self[1:]))


def diagnose(evidence: Sequence[Evidence]) -> Diagnosis:
    """A mistake is named if one reading of it gives every value, of which some are wrong.

    Of a long table, the smallest inputs are used and, if those are right, those from the first
    wrong one on. The thorough cases are slow to solve, so they are used only if no other is wrong.
    """
    plain = [
        each for each in evidence if not (isinstance(each.inquiry, Questions) and each.inquiry.kind)
    ]
    if any(each.has_wrong_values for each in plain):
        evidence = plain
    else:
        evidence = [*[each for each in evidence if each.has_wrong_values][:3], *plain]
    wrong, parts = _affordable_parts([_Rows.of(each) for each in evidence])
    if not wrong:
        cause = (
            "the wrong values are on inputs too large for the paper's known mistakes to be tried"
        )
        return Diagnosis([], f"{cause}. {_ADVICE}")

    def reproduces(recipe: Recipe) -> bool:
        # One wrong row goes first, since it rules most recipes out at little cost.
        try:
            return all(_agrees(recipe, part, 10).all() for part in [wrong[0], *parts])
        except TooLargeError:
            return False

    names = [name for name, recipes in MISTAKES.items() if any(map(reproduces, recipes))]
    count = sum(len(part.value) for part in parts)
    if names:
        return Diagnosis.of(names, count, _ADVICE)
    compared = f"{plural(count, 'value')} compared"
    return RuledOut([], f"none of the {len(MISTAKES)} known mistakes gives the {compared}.")


def _affordable_parts(tables: list[_Rows]) -> tuple[list[_Rows], list[_Rows]]:
    """The first wrong row of each part that has one, and all the parts, the wrong ones first."""
    wrong: list[_Rows] = []
    parts: list[_Rows] = []

    def add(rows: _Rows) -> bool:
        """Add what is affordable of the `rows`, and say whether that is all of them."""
        part, agrees = _affordable(rows)
        if not agrees.all():
            wrong.append(part.take(np.flatnonzero(~agrees)[:1]))
            parts.insert(0, part)
        elif len(agrees) and len(parts) < _MOST_SCENARIOS:
            parts.append(part)
        return len(agrees) == len(rows.value)

    is_complete = True
    for rows in tables:
        if len(wrong) == _MOST_SCENARIOS:
            break
        is_complete &= add(rows)
    if not is_complete:
        # If the smallest inputs were all right, start each table again at its first wrong row.
        for rows in tables:
            if not wrong and rows.wrong.any():
                add(rows.take(slice(rows.wrong.argmax(), None)))
    return wrong, parts


def _affordable(rows: _Rows) -> tuple[_Rows, Array]:
    """The smallest inputs that can be solved quickly, and which of their values are right."""
    for count in _counts(min(len(rows.value), _MOST_ROWS)):
        part = rows.take(slice(count))
        try:
            return part, _agrees(Recipe(), part)
        except TooLargeError:
            continue
    return rows.take(slice(0)), np.zeros(0, bool)


def _counts(count: int) -> Iterator[int]:
    while count:
        yield count
        count //= 8


def _agrees(recipe: Recipe, rows: _Rows, room: int = 1) -> Array:
    evidence = rows.evidence
    questions = list(zip(map(tuple, rows.states.tolist()), rows.horizon.tolist(), strict=True))
    values = values_of(recipe, evidence.problem.parameters, questions, room * _MOST_STATES)
    allowed = evidence.tolerance.around(values, evidence.cost_unit) + rows.rounding
    return np.abs(rows.value - values) <= allowed
