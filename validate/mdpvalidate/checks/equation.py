"""`values` at an infinite horizon, where a fault in one state spreads to all that lead to it.

A total must be the reference's. Relative values need not be unique, so they pass if they are the
reference's but for a constant, or else if they solve the optimality equation. Either way the
counterexample is a state in which that equation breaks.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild._support.text import number, plural
from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.long_run.stage import LongRun
from mdpvalidate.candidates.answers import Answers
from mdpvalidate.checks.tally import Cases
from mdpvalidate.checks.values import allowance, common_offset, compare_values, sizes
from mdpvalidate.reference import Reference
from mdpvalidate.tolerance import Tolerance


class ValueCheck:
    def __init__(
        self,
        reference: Reference,
        stage: LongRun,
        tolerance: Tolerance,
        answers: Answers,
        positions: Array,
    ) -> None:
        self._reference, self._stage, self._answers = reference, stage, answers
        self._positions, self._is_relative = positions, ~stage.has_total[positions]
        self._sizes = sizes(stage, positions).astype(float)
        self._allow = allowance(reference, stage, positions, self._sizes, tolerance)
        self.notes: list[str] = []
        self.needed_rtol = 0.0

    def cases(self, trusts_offset: bool) -> Cases:
        """With `trusts_offset`, relative values must be the reference's but for a constant."""
        answers, is_relative = self._answers, self._is_relative
        expected = self._stage.answers[self._positions].astype(float)
        if answers.value is None:
            return compare_values(answers, self._positions, expected, self._allow)
        offsets = is_relative * common_offset(answers.value[is_relative], expected[is_relative])
        expected += offsets
        if answers.rounding is not None:  # The constant was read from a rounded value too.
            more = np.median(answers.rounding[is_relative]) if is_relative.any() else 0
            answers = replace(answers, rounding=answers.rounding + is_relative * more)
        cases = compare_values(answers, self._positions, expected, self._allow)
        self.needed_rtol = cases.share_of(self._sizes)
        judged = np.ones(len(answers), bool)
        if cases.failed.any():
            cases = self._located(replace(cases, offsets=offsets))
        if (cases.failed & is_relative).any() and not trusts_offset:
            cases, judged = self._by_equation(cases)
        elif len(np.unique(self._positions[is_relative])) == 1 < len(self._reference.states):
            judged = ~is_relative | cases.failed
            self.notes.append("A single relative value says nothing, so it was not judged.")
        return cases if judged.all() else cases.take(np.flatnonzero(judged))

    @cached_property
    def _stepped(self) -> Array:
        """One step from the candidate's values for each row, or NaN if it lacks a successor's."""
        values, given = (
            np.full(len(self._reference.states), np.nan),
            np.asarray(self._answers.value),
        )
        spoiled = self._answers.spoiled
        values[self._positions] = given if spoiled is None else np.where(spoiled, np.nan, given)
        stage = self._stage
        if stage.in_floats is not stage.mdp:
            (stage,) = self._reference.with_native().stages([stage.horizon])  # type: ignore[assignment]
        with np.errstate(invalid="ignore", over="ignore"):
            return stage.step_from(values)[self._positions]

    @cached_property
    def _residuals(self) -> Array:
        with np.errstate(invalid="ignore"):
            return self._stepped - self._answers.value

    def _located(self, cases: Cases) -> Cases:
        """Mark where the equation breaks most. A wrong average moves every residual alike."""
        residuals, rows = self._residuals, np.arange(len(cases.failed))
        known = np.isfinite(residuals)
        usual = (
            np.median(residuals[known & self._is_relative])
            if (known & self._is_relative).any()
            else 0
        )
        apart = np.where(known & cases.failed, np.abs(residuals - usual * self._is_relative), 0)
        breaks = (apart > self._allow(rows)) & (apart >= apart.max() / 2)
        unanswered = ~np.isfinite(np.asarray(self._answers.value))

        def explain(row: int) -> tuple[Any, Any, str]:
            expected, got, note = cases.explain(row)
            if not breaks[row]:
                return expected, got, note
            remark = (
                "the optimality equation breaks here: one step from its own values gives "
                f"{number(self._stepped[row])}"
            )
            return expected, got, "; ".join(filter(None, [note, remark]))

        return replace(cases, explain=explain, culprits=breaks | unanswered)

    def _by_equation(self, cases: Cases) -> tuple[Cases, Array]:
        """Judge the relative values that differ from the reference's, and say which could be."""
        answers, errors = self._answers, np.abs(self._residuals)
        is_given = np.isfinite(np.asarray(answers.value))
        is_open = (
            self._is_relative & is_given & (True if answers.spoiled is None else ~answers.spoiled)
        )
        is_testable = is_open & ~np.isnan(errors)
        if not np.array_equal(is_testable, is_open) and self._stage.is_unique:
            return cases, np.ones(len(errors), bool)
        slack = 0 if answers.rounding is None else answers.rounding + answers.rounding.max()
        breaks = is_testable & ~(errors - slack <= self._allow(np.arange(len(errors))))
        lost = is_open & ~is_testable & cases.failed
        if lost.any():
            self.notes.append(
                f"Not judged: {plural(int(lost.sum()), 'relative value')}. They are not unique in "
                "this model, and the optimality equation needs those of all successors."
            )
        elif not breaks.any() and (cases.failed & is_open).any():
            self.notes.append(
                "Its relative values differ from the reference's by more than a constant, but they "
                "solve the optimality equation."
            )
        failed = np.where(is_open, breaks, cases.failed)
        cases = replace(cases, failed=failed, errors=np.where(is_testable, errors, cases.errors))  # type: ignore[arg-type]
        self.needed_rtol = cases.share_of(self._sizes)
        return cases, ~lost
