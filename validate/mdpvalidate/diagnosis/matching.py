"""Which of the known mistakes reproduce a candidate's values."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from mdpbuild._support.text import plural
from mdpbuild.matrices.arrays import Array
from mdpvalidate.candidates.answers import Answers, same_problem
from mdpvalidate.candidates.function import Interviewer
from mdpvalidate.offloading.cases import standard_cases
from mdpvalidate.offloading.mistakes.known import MISTAKES
from mdpvalidate.offloading.mistakes.recipes import Recipe, TooLargeError, values_of
from mdpvalidate.report.results import Counterexample, Report
from mdpvalidate.tolerance import Tolerance

_MOST_ROWS = 5000
_MOST_STATES = 3000
_MOST_SCENARIOS = 40
_FEW_ROWS = 50
_ADVICE = "The standard cases (mdpvalidate cases) tell the mistakes apart."


class Diagnosis(NamedTuple):
    names: list[str]
    note: str


def with_diagnosis(
    report: Report,
    evidence: Sequence[Answers],
    tolerance: Tolerance,
    interviewer: Interviewer | None = None,
) -> Report:
    """`report`, with a diagnosis if the candidate failed.

    An `interviewer` first asks its function on the standard cases, which tell the mistakes apart.
    """
    if not any(check.failures for check in report.checks if check.name in ("values", "decisions")):
        return report
    if interviewer:
        evidence = [*interviewer.ask_each([*standard_cases().values()], share=0.5), *evidence]
    example = next(check.counterexample for check in report.checks if check.name == "values")
    names, note = diagnose(evidence, tolerance, example)
    return replace(report, diagnosis=names, diagnosis_note=note)


def diagnose(
    evidence: Sequence[Answers], tolerance: Tolerance, example: Counterexample | None
) -> Diagnosis:
    """A mistake is named if one reading of it gives every value, of which some are wrong.

    Of a long table, the smallest inputs are used and, if those are right, those from `example` on.
    """
    wrong: list[Answers] = []
    parts: list[Answers] = []
    too_large = False
    for number, answers in enumerate(chain(evidence, _from(example, evidence))):
        if len(wrong) == _MOST_SCENARIOS or (number >= len(evidence) and (wrong or not too_large)):
            break
        part, agrees, cut = _affordable(answers, tolerance)
        too_large |= cut
        if not agrees.all():
            wrong.append(part.take(np.flatnonzero(~agrees)[:1]))
            parts.insert(0, part)
        elif len(part) and len(parts) < _MOST_SCENARIOS:
            parts.append(part)
    if not wrong:
        if too_large:
            return Diagnosis([], f"the wrong values are on inputs too large for it. {_ADVICE}")
        return Diagnosis([], "it needs a value that differs from today's model, and has none.")

    def reproduces(recipe: Recipe) -> bool:
        try:
            return all(_agrees(recipe, part, tolerance, 10).all() for part in [wrong[0], *parts])
        except TooLargeError:
            return False

    names = [name for name, recipes in MISTAKES.items() if any(map(reproduces, recipes))]
    count = sum(map(len, parts))
    compared = f"{plural(count, 'value')} compared"
    if not names:
        return Diagnosis([], f"none of the {len(MISTAKES)} known mistakes gives the {compared}.")
    verb = "gives" if len(names) == 1 else "each give"
    note = f"{' and '.join(map(_quoted, names))} {verb} the {compared}."
    if count < _FEW_ROWS:
        note += f" So few may fit other causes too. {_ADVICE}"
    return Diagnosis(names, note)


def _from(example: Counterexample | None, evidence: Sequence[Answers]) -> Iterator[Answers]:
    """The answer to `example` and those to larger inputs."""
    if example is None or example.state is None:
        return
    for answers in evidence:
        if same_problem(answers.scenario, example.scenario):
            is_larger = (answers.states.sum(axis=1) > sum(example.state))[answers.state]
            is_example = (answers.states == example.state).all(axis=1)[answers.state]
            is_later = answers.horizon >= example.horizon
            yield answers.take(is_later & (is_example | is_larger))


def _quoted(name: str) -> str:
    return f'"{name}"'


def _affordable(answers: Answers, tolerance: Tolerance) -> tuple[Answers, Array, bool]:
    """The smallest inputs that can be solved quickly, which are right, and if any was cut."""
    answers = answers.take(np.isfinite(answers.value))
    order = np.lexsort([answers.states.sum(axis=1)[answers.state], answers.horizon])
    for count in _counts(min(len(order), _MOST_ROWS)):
        part = answers.take(order[:count])
        try:
            return part, _agrees(Recipe(), part, tolerance), count < len(order)
        except TooLargeError:
            continue
    return answers.take(order[:0]), np.zeros(0, bool), len(order) > 0


def _counts(count: int) -> Iterator[int]:
    while count:
        yield count
        count //= 8


def _agrees(recipe: Recipe, answers: Answers, tolerance: Tolerance, room: int = 1) -> Array:
    values = values_of(recipe, answers.scenario, answers.pairs(), room * _MOST_STATES)
    allowed = tolerance.around(values, answers.scenario) + answers.rounding
    return np.abs(answers.value - values) <= allowed
