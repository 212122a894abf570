"""`values`: a candidate's values against the expected ones."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.stage import Stage
from mdpvalidate.candidates.answers import Answers
from mdpvalidate.checks.tally import Cases
from mdpvalidate.reference import Reference
from mdpvalidate.tolerance import Tolerance

Allowance = Callable[[Array | None], Any]
"""Gives how far each value may be off. Given the rows that miss that, it may allow those more."""


def compare_values(answers: Answers, positions: Array, expected: Array, allow: Allowance) -> Cases:
    """`positions` and `expected` have an entry for each of `answers`.

    A spoiled row always fails.
    """
    spoiled = answers.spoiled
    if answers.value is None:
        rows = np.zeros(0, int) if spoiled is None else np.flatnonzero(spoiled)
        return Cases(
            np.ones(len(rows), bool),
            positions[rows],
            lambda case: (float(expected[rows[case]]), None, answers.note_on(rows[case])),
        )
    got = answers.value
    with np.errstate(invalid="ignore", over="ignore"):
        errors = np.abs(got - expected)
    failed = beyond(errors if answers.rounding is None else errors - answers.rounding, allow)
    if spoiled is not None:
        failed |= spoiled
        errors = np.where(spoiled, 0, errors)

    def explain(row: int) -> tuple[Any, Any, str]:
        is_spoiled, value = spoiled is not None and spoiled[row], float(got[row])
        remark = "" if math.isfinite(value) or is_spoiled else f"it gave {value}"
        shown = value if math.isfinite(value) and not is_spoiled else None
        return float(expected[row]), shown, answers.note_on(row, remark)

    return Cases(failed, positions, explain, errors)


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


def exactly(rows: Array | None) -> int:
    """The allowance between fractions."""
    return 0
