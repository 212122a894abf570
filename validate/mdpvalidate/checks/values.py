"""`values`: a candidate's values against the expected ones."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.choices import TIGHT
from mdpbuild.solvers.stage import Stage
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Reference
from mdpvalidate.results import CaseResults
from mdpvalidate.tolerance import Tolerance

Allowance = Callable[[Array | None], Any]
"""Gives how far each value may be off. Given the rows that miss that, it may allow those more."""


def compare_values(
    answers: Answers,
    positions: Array,
    expected: Array,
    allow: Allowance,
    offsets: Array | None = None,
) -> CaseResults:
    """`positions` and `expected` have an entry for each of `answers`.

    `offsets` are the constants by which relative values are counted from elsewhere. They are taken
    off the answers, since a huge one would swallow the expected values if it were added to those.
    A spoiled row always fails.
    """
    spoiled = answers.spoiled
    if answers.value is None:
        rows = np.zeros(0, int) if spoiled is None else np.flatnonzero(spoiled)
        return CaseResults(
            np.ones(len(rows), bool),
            positions[rows],
            lambda case: (float(expected[rows[case]]), None, answers.note_on(rows[case])),
        )
    got = answers.value
    with np.errstate(invalid="ignore", over="ignore"):
        errors = np.abs((got if offsets is None else got - offsets) - expected)
    if answers.horizon == math.inf:  # A goal that may be missed makes a value infinite.
        errors = np.where(got == expected, 0, errors)
    failed = beyond(errors if answers.rounding is None else errors - answers.rounding, allow)
    if spoiled is not None:
        failed |= spoiled
        errors = np.where(spoiled, 0, errors)

    def explain(row: int) -> tuple[Any, Any, str]:
        is_spoiled, value = spoiled is not None and spoiled[row], float(got[row])
        remark = "" if math.isfinite(value) or is_spoiled else f"it gave {value}"
        shown = value if math.isfinite(value) and not is_spoiled else None
        right = float(expected[row] if offsets is None else expected[row] + offsets[row])
        if right == shown and offsets is not None and offsets[row]:
            right = float(expected[row])
            remark = "its relative values hold a constant so large that their digits are lost"
        return right, shown, answers.note_on(row, remark)

    return CaseResults(failed, positions, explain, errors, offsets=offsets)


def compare_averages(
    answers: Answers, positions: Array, expected: Array, tolerance: Tolerance, unit: float
) -> CaseResults:
    """The same for the long-run average. `unit` sets its absolute tolerance."""
    given = replace(answers, value=answers.average, rounding=answers.average_rounding)
    return compare_values(given, positions, expected, fixed(tolerance.around(expected, unit)))


def common_offset(got: Array, expected: Array, allowed: Array | None = None) -> float:
    """The constant by which most relative values differ from the expected ones.

    It is the median difference, unless another constant brings more of them within what is
    `allowed`. That happens where large values, which may be off by more, outnumber the small.
    """
    with np.errstate(invalid="ignore"):
        apart = got - expected
    if not (is_finite := np.isfinite(apart)).any():
        return 0.0
    apart = apart[is_finite]
    median = float(np.sort(apart)[(len(apart) - 1) // 2])
    if allowed is None:
        return median
    lows, highs = np.sort(apart - allowed[is_finite]), np.sort(apart + allowed[is_finite])
    covered = np.searchsorted(lows, lows, "right") - np.searchsorted(highs, lows)
    by_median = np.searchsorted(lows, median, "right") - np.searchsorted(highs, median)
    if covered.max() <= max(by_median, len(apart) / 2):
        return median
    low = lows[covered.argmax()]
    return float(low + highs[np.searchsorted(highs, low)]) / 2


def with_origin_rounding(answers: Answers, expected: Array, is_relative: Array) -> Answers:
    """Allow for the digits that relative values lose by being 0 in another state than ours."""
    if answers.value is None or not is_relative.any():
        return answers
    largest = np.abs(expected[is_relative & np.isfinite(expected)]).max(initial=0)
    with np.errstate(invalid="ignore"):
        lost = TIGHT * is_relative * np.fmin(np.abs(answers.value - expected), largest)
    return replace(answers, rounding=lost if answers.rounding is None else answers.rounding + lost)


def beyond(errors: Array, allow: Allowance) -> Array:
    """A mask of the errors that are not allowed. NaN never is."""
    failed = ~(errors <= allow(None))
    if failed.any():
        rows = np.flatnonzero(failed)
        failed[rows] = ~(errors[rows] <= allow(rows))
    return failed


def allowance(
    reference: Reference, stage: Stage, positions: Array, expected: Array, tolerance: Tolerance
) -> Allowance:
    """Working out how much has cancelled in a value takes time, so it is done on demand."""

    def allow(rows: Array | None) -> Any:
        if rows is None:
            return tolerance.around(expected, reference.cost_unit)
        return tolerance.around(expected[rows], reference.units(stage, positions[rows]))

    return allow


def fixed(allowed: Array) -> Allowance:
    return lambda rows: allowed if rows is None else allowed[rows]


def exactly(rows: Array | None) -> int:
    """The allowance between fractions."""
    return 0
