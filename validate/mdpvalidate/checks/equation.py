"""`values` at an infinite horizon, where a fault in one state spreads to all that lead to it.

A total must be the reference's, and so must relative values but for a constant. Where optimal
actions can stay in several sets of states, each set has a constant of its own, and the values must
also solve the optimality equation. The counterexample is a state in which that equation breaks.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild._support.text import number, plural
from mdpbuild.matrices.arrays import Array
from mdpbuild.solvers.long_run.stage import LongRun
from mdpvalidate.checks.locating import actions_of
from mdpvalidate.checks.values import (
    common_offset,
    compare_values,
    with_origin_rounding,
)
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Reference
from mdpvalidate.results import CaseResults, Trace
from mdpvalidate.tolerance import Tolerance


class ValueCheck:
    """The check of one batch of totals or relative values."""

    def __init__(
        self,
        reference: Reference,
        stage: LongRun,
        tolerance: Tolerance,
        answers: Answers,
        positions: Array,
    ) -> None:
        self._reference = reference
        self._stage = stage
        self._positions = positions
        self._is_relative = ~stage.has_total[positions]
        self._expected = stage.answers[positions].astype(float)
        self._answers = with_origin_rounding(answers, self._expected, self._is_relative)
        self._allow = reference.allowance(stage, positions, tolerance)
        self.notes: list[str] = []

    def cases(self, trusts_offset: bool) -> CaseResults:
        """With `trusts_offset`, relative values must be the reference's but for a constant."""
        is_relative = self._is_relative
        if self._answers.value is None:
            return self._compare(None)
        offset = self._offset(is_relative) if is_relative.any() else 0
        cases = self._compare(is_relative * offset)
        judged = np.ones(len(is_relative), bool)
        if (cases.failed & is_relative).any() and not (trusts_offset or self._stage.is_unique):
            cases, judged = self._by_equation(np.asarray(cases.offsets))
        elif len(np.unique(self._positions[is_relative])) == 1 and len(self._reference.states) > 1:
            judged = ~is_relative | cases.failed
            self.notes.append("A single relative value says nothing, so it was not judged.")
        if cases.failed.any():
            cases = self._located(cases)
        return cases if judged.all() else cases.take(np.flatnonzero(judged))

    def _compare(self, offsets: Array | None) -> CaseResults:
        return compare_values(self._answers, self._positions, self._expected, self._allow, offsets)

    def _offset(self, rows: Array) -> float:
        """The constant by which the relative values in `rows` differ from the reference's."""
        got = np.asarray(self._answers.value)
        return common_offset(got[rows], self._expected[rows], self._margins[rows])

    @cached_property
    def _allowed(self) -> Array:
        return (self._allow.limits() + self._allow.doubt).astype(float)

    @cached_property
    def _margins(self) -> Array:
        return self._allowed + self._rounding

    @property
    def _rounding(self) -> Array | float:
        return 0.0 if self._answers.rounding is None else self._answers.rounding

    def _step(self, shift: Array | float) -> Array:
        """One step from the candidate's values plus `shift`, or NaN if a successor lacks one."""
        given = np.asarray(self._answers.value) + shift
        invalid = self._answers.invalid
        values = np.full(len(self._reference.states), np.nan)
        values[self._positions] = given if invalid is None else np.where(invalid, np.nan, given)
        with np.errstate(invalid="ignore", over="ignore"):
            return self._in_floats.step_from(values)[self._positions]

    @cached_property
    def _in_floats(self) -> LongRun:
        """The solved stage or, if that is in fractions, the same one in floats."""
        if self._stage.in_floats is self._stage.mdp:
            return self._stage
        (stage,) = self._reference.with_native().stages([self._stage.horizon])
        assert isinstance(stage, LongRun)
        return stage

    @cached_property
    def _stepped(self) -> Array:
        return self._step(0)

    @cached_property
    def _residuals(self) -> Array:
        """What one step adds to each value. At an end, it is what the value lacks."""
        with np.errstate(invalid="ignore"):
            is_end = self._reference.ends[self._positions] & ~self._is_relative
            return np.where(is_end, self._expected, self._stepped) - self._answers.value

    def _located(self, cases: CaseResults) -> CaseResults:
        """Mark where the equation breaks most. A wrong average moves every residual alike."""
        residuals = self._residuals
        known = np.isfinite(residuals)
        relative = residuals[known & self._is_relative]
        usual = np.median(relative) if len(relative) else 0
        sizes = np.abs(residuals - usual * self._is_relative)
        # The counterexample is among the failing states whose residual is near the largest.
        apart = np.where(known & cases.failed, sizes, 0)
        breaks = (apart > self._allowed) & (apart >= apart.max() / 2)
        unanswered = ~np.isfinite(np.asarray(self._answers.value))

        def explain(row: int) -> tuple[Any, Any, str]:
            expected, got, note = cases.explain(row)
            if not breaks[row] or self._reference.ends[self._positions[row]]:
                return expected, got, note
            remark = (
                "the optimality equation breaks here: one step from its own values gives "
                f"{number(self._stepped[row])}"
            )
            return expected, got, "; ".join(filter(None, [note, remark]))

        def trace() -> Trace:
            is_broken = sizes > 2 * self._margins
            largest_passing = sizes[known & ~is_broken].max(initial=0)
            if largest_passing > sizes[is_broken].max(initial=0) / 100:
                # With no clear gap, it is chance which residuals pass, so none counts as sound.
                is_broken = known
            sources = is_broken | unanswered
            actions = actions_of(self._stage, self._answers, self._positions)
            return Trace(sources, known & ~sources, actions)

        return replace(cases, explain=explain, culprits=breaks | unanswered, trace=trace)

    def _by_equation(self, offsets: Array) -> tuple[CaseResults, Array]:
        """Judge relative values that are not unique, and say which of them could be judged.

        Each must solve the equation. Those that are tied to others, in a set of states that optimal
        actions never leave, must also be the reference's but for that set's constant.
        """
        answers = self._answers
        got = np.asarray(self._answers.value)
        is_open = self._is_relative & np.isfinite(got)  # The rows whose constant is not yet known.
        if answers.invalid is not None:
            is_open &= ~answers.invalid
        offsets, is_tied = self._offsets_by_set(offsets, is_open)
        cases = self._compare(offsets)

        # A row fails if it breaks the equation, or differs from the reference where it must not.
        errors = self._misses()
        is_testable = is_open & ~np.isnan(errors)
        breaks = is_testable & ~(errors <= self._allowed)
        differs = cases.failed & (is_tied | ~is_open)
        unjudged = cases.failed & ~differs & ~is_testable
        if unjudged.any():
            values = plural(int(unjudged.sum()), "relative value")
            doubt = (
                f"Not judged: {values} that the reference does "
                "not confirm. They are not unique in this model, and the optimality equation needs "
                "those of all successors."
            )
            cases = replace(cases, doubt=doubt)
        elif not (breaks | differs).any():
            self.notes.append(
                "Its relative values differ from the reference's by more than a constant, but they "
                "solve the optimality equation."
            )
        errors = np.where(is_testable & ~differs, errors, np.asarray(cases.errors))
        needed = self._allow.needed_rtol(np.where(is_testable | is_tied, errors, 0))
        undecided = None if cases.undecided is None else cases.undecided & (is_tied | ~is_open)
        cases = replace(cases, failed=breaks | differs, errors=errors, undecided=undecided)
        is_beyond_rtol = (differs & ~is_open).any()
        return replace(cases, needed_rtol=None if is_beyond_rtol else needed), ~unjudged

    def _offsets_by_set(self, offsets: Array, is_open: Array) -> tuple[Array, Array]:
        """Give each lasting set its own constant, and mark the rows that share one with others."""
        sets = np.where(is_open, self._stage.optimal_end_components[self._positions], -1)
        order = np.argsort(sets)
        offsets = offsets.astype(float)
        is_tied = np.zeros(len(sets), bool)
        for rows in np.split(order, np.flatnonzero(np.diff(sets[order])) + 1):
            if len(rows) > 1 and sets[rows[0]] >= 0:
                offsets[rows] = self._offset(rows)
                is_tied[rows] = True
        return offsets, is_tied

    def _misses(self) -> Array:
        """How far each value is from one step ahead, beyond what its printed digits explain.

        A step is monotone, so the steps from the values rounded down and up enclose the true one.
        A value too large to show the step's cost misses by the spacing of floats.
        """
        got = np.asarray(self._answers.value)
        rounding = self._rounding
        with np.errstate(invalid="ignore"):
            above = self._step(-rounding) - (got + rounding)
            below = (got - rounding) - self._step(rounding)
            return np.maximum(np.maximum(above, below) + np.spacing(np.abs(got)), 0)
