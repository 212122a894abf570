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
            causes=causes_of(answers, np.ones(len(answers), bool))[rows],
        )
    got = answers.value
    with np.errstate(invalid="ignore", over="ignore"):
        errors = np.abs((got if offsets is None else got - offsets) - expected)
    if answers.horizon == math.inf:  # A goal that may be missed makes a value infinite.
        errors = np.where(got == expected, 0, errors)

    def explain(row: int) -> tuple[Any, Any, str]:
        is_spoiled, value = spoiled is not None and spoiled[row], float(got[row])
        remark = "" if math.isfinite(value) or is_spoiled else f"it gave {value}"
        shown = value if math.isfinite(value) and not is_spoiled else None
        right = float(expected[row] if offsets is None else expected[row] + offsets[row])
        if right == shown and offsets is not None and offsets[row]:
            right = float(expected[row])
            remark = "its relative values hold a constant so large that their digits are lost"
        return right, shown, answers.note_on(row, remark)

    cases = replace(judged(allow, errors, positions, explain, answers.rounding), offsets=offsets)
    if cases.failed.any() or spoiled is not None:
        cases = replace(cases, causes=causes_of(answers, got != got))
    if spoiled is None or not spoiled.any():
        return cases
    errors = np.where(spoiled, 0, errors)
    return replace(cases, failed=cases.failed | spoiled, errors=errors, needed_rtol=None)


def causes_of(answers: Answers, is_blank: Array) -> Array:
    """Why each of `answers` would fail, of which those in the mask `is_blank` say nothing."""
    causes = np.where(
        is_blank if answers.spoiled is None else is_blank | answers.spoiled, MISSING, WRONG
    )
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
    failed, undecided = allowance.beyond(excess), allowance.undecided(excess)
    is_off = rounding is not None or failed.any() or np.any(allowance.doubt)
    needed = allowance.needed_rtol(errors) if is_off else 0
    return CaseResults(failed, positions, explain, errors, undecided=undecided, needed_rtol=needed)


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
