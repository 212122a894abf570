"""`values`: a candidate's values against the expected ones."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.choices import TIGHT
from mdpvalidate.questions import Answers
from mdpvalidate.results import MISSING, RAISED, WRONG, CaseResults
from mdpvalidate.tolerance import Allowance

_ROUNDING = 1e-12
"""Relative to the largest value. A plot of errors takes a smaller one for none."""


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
    An invalid row always fails.
    """
    invalid = answers.invalid
    if answers.value is None:  # Without values, the only cases are the calls that failed.
        rows = np.zeros(0, int) if invalid is None else np.flatnonzero(invalid)
        return CaseResults(
            np.ones(len(rows), bool),
            positions[rows],
            lambda case: (float(expected[rows[case]]), None, answers.note_on(rows[case])),
            causes=causes_of(answers, np.ones(len(answers), bool))[rows],
        )
    got = answers.value
    with np.errstate(invalid="ignore", over="ignore"):
        errors = np.abs((got if offsets is None else got - offsets) - expected)
    if answers.horizon == math.inf:  # A goal that may be missed makes a value infinite.
        errors = np.where(got == expected, 0, errors)

    def explain(row: int) -> tuple[Any, Any, str]:
        value = float(got[row])
        right = float(expected[row] if offsets is None else expected[row] + offsets[row])
        if invalid is not None and invalid[row]:
            return right, None, answers.note_on(row)
        if not math.isfinite(value):
            return right, None, answers.note_on(row, f"it gave {value}")
        if right == value and offsets is not None and offsets[row]:
            remark = "its relative values hold a constant so large that their digits are lost"
            return float(expected[row]), value, answers.note_on(row, remark)
        return right, value, answers.note_on(row)

    cases = replace(judged(allow, errors, positions, explain, answers.rounding), offsets=offsets)
    if cases.failed.any() or invalid is not None:
        is_nan = got != got  # Unlike `np.isnan`, this takes fractions too.
        cases = replace(cases, causes=causes_of(answers, is_nan))
    if invalid is None or not invalid.any():
        return cases
    errors = np.where(invalid, 0, errors)
    return replace(cases, failed=cases.failed | invalid, errors=errors, needed_rtol=None)


def causes_of(answers: Answers, is_blank: Array) -> Array:
    """Why each of `answers` would fail, of which those in the mask `is_blank` say nothing."""
    if answers.invalid is not None:
        is_blank = is_blank | answers.invalid
    causes = np.where(is_blank, MISSING, WRONG)
    return causes if answers.raised is None else np.where(answers.raised, RAISED, causes)


def judged(
    allowance: Allowance,
    errors: Array,
    positions: Array,
    explain: Callable[[int], tuple[Any, Any, str]],
    rounding: Array | None = None,
) -> CaseResults:
    """The cases that have these `errors`, of which writing the answers down explains `rounding`."""
    excess = errors if rounding is None else errors - rounding
    failed = allowance.beyond(excess)
    undecided = allowance.undecided(excess)
    # Working out the needed tolerance takes time, and is pointless where all is plainly right.
    is_off = rounding is not None or failed.any() or np.any(allowance.doubt)
    needed = allowance.needed_rtol(errors) if is_off else 0
    is_only_rounding = not failed.any() and bool(
        np.max(excess, initial=0) <= _ROUNDING * float(np.max(allowance.sizes, initial=0))
    )
    return CaseResults(
        failed,
        positions,
        explain,
        errors,
        undecided=undecided,
        needed_rtol=needed,
        is_only_rounding=is_only_rounding,
    )


def common_offset(got: Array, expected: Array, allowed: Array | None = None) -> float:
    """The constant by which most relative values differ from the expected ones.

    It is the median difference, unless another constant brings more of them within what is
    `allowed`. That happens where large values, which may be off by more, outnumber the small.
    """
    with np.errstate(invalid="ignore"):
        apart = got - expected
    is_finite = np.isfinite(apart)
    if not is_finite.any():
        return 0.0
    apart = apart[is_finite]
    median = float(np.sort(apart)[(len(apart) - 1) // 2])
    if allowed is None:
        return median
    # Each value accepts an interval of constants. The most intervals overlap at some lower end.
    lows = np.sort(apart - allowed[is_finite])
    highs = np.sort(apart + allowed[is_finite])
    covered = np.searchsorted(lows, lows, "right") - np.searchsorted(highs, lows)
    by_median = np.searchsorted(lows, median, "right") - np.searchsorted(highs, median)
    if covered.max() <= max(by_median, len(apart) / 2):
        return median
    low = lows[covered.argmax()]
    high = highs[np.searchsorted(highs, low)]
    return float(low + high) / 2


def with_origin_rounding(answers: Answers, expected: Array, is_relative: Array) -> Answers:
    """Allow for the digits that relative values lose by being 0 in another state than ours."""
    if answers.value is None or not is_relative.any():
        return answers
    largest = np.abs(expected[is_relative & np.isfinite(expected)]).max(initial=0)
    with np.errstate(invalid="ignore"):
        lost = TIGHT * is_relative * np.fmin(np.abs(answers.value - expected), largest)
    return replace(answers, rounding=lost if answers.rounding is None else answers.rounding + lost)
