"""Putting a candidate's answers about one parameter setting through the checks of one reference."""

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
    "costs or rewards, or in the choice among them, and not only in the transitions."
)


class Judgement(NamedTuple):
    """The cases of some `checks`, by name, for `answers` about the `positions` in an `order`."""

    order: StateOrder
    answers: Answers
    positions: Array
    expected: Expected
    checks: dict[str, CaseResults]


class Judge(ABC):
    """Compares answers with a reference that is built, recorded or sampled."""

    evidence: Evidence
    notes: list[str]
    """Sentences for the report. Whoever passes them on empties the list."""
    stage: Stage | None = None
    """The solved stage at the horizon of the next answers, if there is a built model."""

    @abstractmethod
    def judgements(self, answers: Answers) -> Iterator[Judgement]:
        """Judge the answers at one horizon. Those that cannot be compared come separately."""


class BuiltJudge(Judge):
    """The judge that has a built model, and is given its stages as they are solved."""

    stage: Stage

    def __init__(
        self, inquiry: Inquiry, reference: Reference, is_ours: bool, tolerance: Tolerance
    ) -> None:
        self._reference = reference
        self._is_ours = is_ours
        self._tolerance = tolerance
        # The user's tolerance is for values. At a finite horizon an action may lose only what the
        # truncation leaves open in two values. Without convergence, `unconverged_change` allows
        # for that.
        margin = 0 if reference.unconverged_change else 2 * reference.change
        self.decisions = DecisionCheck(reference, Tolerance().widened(margin))
        self._is_extra = isinstance(inquiry, Questions) and bool(inquiry.kind)
        self.notes = []
        self.beyond: Answers | None = None
        """A function's actions in the states outside the user's box."""
        self._places: Array | None = None
        """Where the states of the answers are in the reference. All batches have the same."""
        self._last_wrong: Iterate | None = None
        """The candidate's costs at the last horizon at which some were wrong."""
        self._located: tuple[Array, Array] | None = None
        """The `state` column of the last batch and its positions, for a batch that repeats it."""
        self.evidence = Evidence(inquiry, reference.problem, reference.cost_unit, tolerance)

    def judgements(self, answers: Answers) -> Iterator[Judgement]:
        reference = self._reference
        stage = self.stage
        positions = self._positions(answers)
        if reference.mdp.reach is not None:  # The other answers depend on what was not built.
            is_built = (positions < 0) | (reference.mdp.reach[positions] >= stage.horizon)
            answers = answers.take(is_built)
            positions = positions[is_built]
        known = positions >= 0
        if not known.all():
            yield self._lacking(answers.take(~known))
            answers = answers.take(known)
            positions = positions[known]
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
            for name, cases in found.items():
                if cases.errors is not None:
                    found[name] = replace(cases, errors=np.where(cases.failed, cases.errors, 0))
        yield Judgement(reference, answers, positions, expected, found)

    def _finite(self, answers: Answers, positions: Array, values: Array) -> dict[str, CaseResults]:
        stage = self.stage
        allowance = self._reference.allowance(stage, positions, self._tolerance)
        if values.dtype == object and getattr(answers.value, "dtype", None) != np.dtype(object):
            # Floats are compared with an exact reference as floats, and so have a tolerance.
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
        stage = self.stage
        reference = self._reference
        mdp = reference.mdp
        costs = np.full(len(mdp.states), np.nan)
        costs[positions] = mdp.sign * np.asarray(answers.value, float)
        before = self._last_wrong
        self._last_wrong = Iterate(stage.horizon, costs, costs)
        if mdp.clock:  # The stage holds its own successors.
            later = np.where(reference.ends, stage.reached.values.astype(float), costs)
            before = Iterate(stage.horizon - 1, later, costs)

        is_blank = np.asarray(cases.causes) != WRONG
        has_no_successors = before is None and stage.horizon == 1 and mdp.terminal_values is None
        if has_no_successors and not self._is_ours and (cases.failed & ~is_blank).any():
            self.notes.append(IN_THE_AMOUNTS)

        def trace() -> Trace:
            if before is None or before.horizon == stage.horizon:
                return Trace(cases.failed, ~cases.failed, actions_of(stage, answers, positions))
            if before.horizon != stage.horizon - 1:  # No step links the two horizons.
                return Trace(is_blank, np.zeros(len(is_blank), bool))
            # One step from the candidate's own values tells a new error from an inherited one.
            own = Stage(mdp, float(stage.discount), Iterate(stage.horizon, costs, before.values))
            with np.errstate(invalid="ignore", over="ignore"):
                table, q = own.action_values(positions)
                apart = np.abs(np.minimum.reduceat(mdp.sign * q, table.first) - costs[positions])
            allowed = allowance.limits()
            if answers.rounding is not None:
                # The successors' values are rounded as well, and a larger one may have a digit
                # less after the point. This margin serves the diagnosis, and never the verdict.
                allowed = allowed + 20 * answers.rounding
            if mdp.clock:
                apart = np.where(reference.ends[positions], np.asarray(cases.errors), apart)
            # A case between the two limits counts as neither, so that it spoils no condition.
            sources = is_blank | (apart > 2 * allowed)
            sound = ~sources & (apart <= allowed)
            return Trace(sources, sound, actions_of(own, answers, positions))

        return replace(cases, trace=trace)

    def _positions(self, answers: Answers) -> Array:
        """Where each answer's state is in the reference, or -1."""
        if self._places is None:
            self._places = self._reference.positions(answers.states)
        if self._located is None or self._located[0] is not answers.state:
            positions = self._places[answers.state]
            every = self._reference.every
            if np.array_equal(positions, every):
                positions = every  # `Reference.rows` knows this array, and then copies nothing.
            self._located = answers.state, positions
        return self._located[1]

    def _lacking(self, answers: Answers) -> Judgement:
        """Answers about states that the model does not have. They rank after all that it has."""
        reference = self._reference
        every = np.ones(len(answers), bool)
        like = label_text(reference.states[0])
        cause = f"the model has no such state. Its states look like {like}"
        distances = len(reference.states) + np.arange(len(answers.states))
        order = Listed(reference.parameters, reference.size, answers.states, distances)
        cases = CaseResults(
            every, answers.state, lambda row: (None, None, answers.note_on(row, cause))
        )
        expected = Expected(np.full(len(answers), np.nan), every, 0 * every)
        return Judgement(order, answers, answers.state, expected, {"values": cases})
