"""Putting a candidate's answers about one point through the checks of one reference."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.mdp.pair_table import pair_table
from mdpbuild.solvers.induction import Iterate
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.solvers.stage import Stage
from mdpvalidate.checks.decisions import DecisionCheck
from mdpvalidate.checks.evidence import Evidence, Expected
from mdpvalidate.checks.locating import actions_of
from mdpvalidate.checks.long_run import LongRunChecks
from mdpvalidate.checks.values import compare_values
from mdpvalidate.questions import Answers, Inquiry, Questions
from mdpvalidate.reference.built import Listed, Reference, StateOrder
from mdpvalidate.results import WRONG, CaseResults, Trace
from mdpvalidate.tolerance import Allowance, Tolerance

IN_THE_AMOUNTS = (
    "Values are wrong from horizon 1, where no successor counts. So there is a fault in the "
    "amounts or the choice among them, and not only in the transitions."
)


class Judgement(NamedTuple):
    """The cases of some `checks`, by name, for `answers` about the `positions` in an `order`."""

    order: StateOrder
    answers: Answers
    positions: Array
    expected: Expected
    checks: dict[str, CaseResults]


class Judge(ABC):
    """Holds the answers about one point to a reference that is built, recorded or sampled."""

    evidence: Evidence
    notes: list[str]
    stage: Stage | None = None
    """The solved stage at the horizon of the next answers, if there is a built model."""

    @abstractmethod
    def judgements(self, answers: Answers) -> Iterator[Judgement]: ...


class BuiltJudge(Judge):
    """The judge that has a built model, and is given its stages as they are solved."""

    stage: Stage

    def __init__(
        self, case: Inquiry, reference: Reference, is_ours: bool, tolerance: Tolerance
    ) -> None:
        self._reference, self._is_ours, self._tolerance = reference, is_ours, tolerance
        settled = Tolerance().widened(0 if reference.slack else 2 * reference.change)
        self.decisions = DecisionCheck(reference, settled)
        self._is_extra = isinstance(case, Questions) and bool(case.kind)
        self.notes = []
        self.beyond: Answers | None = None
        """A function's actions in the states outside the user's box."""
        self._places: Array | None = None
        self._wrong: Iterate | None = None
        """The candidate's costs at the last horizon at which some were wrong."""
        self._located: tuple[Array, Array] | None = None
        self.evidence = Evidence(case, reference.problem, reference.cost_unit, tolerance)

    def judgements(self, answers: Answers) -> Iterator[Judgement]:
        reference, stage, positions = self._reference, self.stage, self._positions(answers)
        if reference.mdp.reach is not None:  # The other answers depend on what was not built.
            is_built = (positions < 0) | (reference.mdp.reach[positions] >= stage.horizon)
            answers, positions = answers.take(is_built), positions[is_built]
        if not (known := positions >= 0).all():
            yield self._lacking(answers.take(~known))
            answers, positions = answers.take(known), positions[known]
        rows = reference.rows(positions)
        counts = pair_table(stage.mdp).counts[rows]
        expected = Expected(stage.answers[rows], reference.ends[rows], counts)
        if isinstance(stage, LongRun):
            checks = LongRunChecks(reference, stage, self._tolerance, self.beyond)
            found = checks.run(answers, positions, self._is_ours)
            self.notes += checks.notes
            averages = None if stage.averages is None else stage.averages[rows].astype(float)
            expected = expected._replace(is_relative=~stage.has_total[rows], averages=averages)
        else:
            found = self._finite(answers, positions, expected.values)
        if self._is_extra:
            # Extra cases have numbers of any size, whose mere rounding would swamp the worst error.
            found = {
                name: replace(cases, errors=np.where(cases.failed, cases.errors, 0))
                if cases.errors is not None
                else cases
                for name, cases in found.items()
            }
        yield Judgement(reference, answers, positions, expected, found)

    def _finite(self, answers: Answers, positions: Array, values: Array) -> dict[str, CaseResults]:
        stage = self.stage
        allowance = self._reference.allowance(stage, positions, self._tolerance)
        if values.dtype == object and getattr(answers.value, "dtype", None) != np.dtype(object):
            values = values.astype(float)
            allowance = replace(allowance, sizes=values)
        cases = compare_values(answers, positions, values, allowance)
        if answers.value is not None and cases.failed.any():
            cases = self._traced(cases, answers, positions, allowance)
        found = {"values": cases}
        if answers.action is not None and stage.horizon:  # No decision is left at horizon 0.
            decisions = self.decisions.compare(stage, answers, positions)
            found["decisions"] = replace(decisions, needed_rtol=None)
        return found

    def _traced(
        self, cases: CaseResults, answers: Answers, positions: Array, allowance: Allowance
    ) -> CaseResults:
        """The sources are wrong at the first wrong horizon, or break a step from the one before."""
        stage, before, mdp = self.stage, self._wrong, self._reference.mdp
        costs = np.full(len(mdp.states), np.nan)
        costs[positions] = mdp.sign * np.asarray(answers.value, float)
        self._wrong = Iterate(stage.horizon, costs, costs)
        if mdp.clock:  # The stage holds its own successors.
            is_end = self._reference.ends
            before = Iterate(
                stage.horizon - 1,
                np.where(is_end, stage.reached.values.astype(float), costs),
                costs,
            )
        is_blank = np.asarray(cases.causes) != WRONG
        if (
            before is None
            and stage.horizon == 1
            and mdp.terminal_values is None
            and not self._is_ours
            and (cases.failed & ~is_blank).any()
        ):
            self.notes.append(IN_THE_AMOUNTS)

        def trace() -> Trace:
            if before is None or before.horizon == stage.horizon:
                return Trace(cases.failed, ~cases.failed, actions_of(stage, answers, positions))
            if before.horizon != stage.horizon - 1:
                return Trace(is_blank, np.zeros(len(is_blank), bool))
            own = Stage(mdp, float(stage.discount), Iterate(stage.horizon, costs, before.values))
            with np.errstate(invalid="ignore", over="ignore"):
                table, q = own.action_values(positions)
                apart = np.abs(np.minimum.reduceat(mdp.sign * q, table.first) - costs[positions])
            allowed = allowance.limits() + (
                0 if answers.rounding is None else 20 * answers.rounding
            )
            if mdp.clock:
                apart = np.where(self._reference.ends[positions], np.asarray(cases.errors), apart)
            sources = is_blank | (apart > 2 * allowed)
            return Trace(
                sources, ~sources & (apart <= allowed), actions_of(own, answers, positions)
            )

        return replace(cases, trace=trace)

    def _positions(self, answers: Answers) -> Array:
        """Where each answer's state is in the reference, or -1."""
        if self._places is None:
            self._places = self._reference.positions(answers.states)
        if self._located is None or self._located[0] is not answers.state:
            positions, every = self._places[answers.state], self._reference.every
            self._located = answers.state, every if np.array_equal(positions, every) else positions
        return self._located[1]

    def _lacking(self, answers: Answers) -> Judgement:
        reference, every = self._reference, np.ones(len(answers), bool)
        like = label_text(reference.states[0])
        cause = f"the model has no such state. Its states look like {like}"
        distances = len(reference.states) + np.arange(len(answers.states))
        order = Listed(reference.parameters, reference.size, answers.states, distances)
        cases = CaseResults(
            every, answers.state, lambda row: (None, None, answers.note_on(row, cause))
        )
        expected = Expected(np.full(len(answers), np.nan), every, 0 * every)
        return Judgement(order, answers, answers.state, expected, {"values": cases})
