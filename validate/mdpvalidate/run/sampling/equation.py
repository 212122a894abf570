"""Putting sampled states through the optimality equation, and remembering how they fared."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.labels import Label
from mdpbuild.matrices.states import States
from mdpvalidate.checks.endings import Endings
from mdpvalidate.checks.sampled import SampledJudge, Step, Successors
from mdpvalidate.questions import Answers
from mdpvalidate.reference.one_stage import Sampled
from mdpvalidate.run.findings import Asked, Doubt, Finding, judge_answers
from mdpvalidate.run.sampling.asking import Asker
from mdpvalidate.run.sampling.budget import TimeBudget
from mdpvalidate.run.sampling.selection import Selection
from mdpvalidate.tolerance import Tolerance


class Failure(NamedTuple):
    """The smallest state that is known to fail a check."""

    horizon: Horizon
    size: float
    state: Label
    successors: States


class EquationTest:
    """The test of one sample. What it has seen so far decides what is asked next."""

    def __init__(self, selection: Selection, asker: Asker, tolerance: Tolerance) -> None:
        self.selection = selection
        self.asker = asker
        self.tolerance = tolerance
        self.judged: dict[Label, set[Horizon]] = {}
        """The horizons at which each state has been judged."""
        self.steps: dict[tuple[Label, Horizon], Step] = {}
        """The states and horizons at which the equation holds."""
        self.failures: dict[str, Failure] = {}
        """By the name of the check."""
        self.has_values = True
        """It turns false if the first answers are actions alone."""
        self.is_doubted = False
        self.is_total = False
        """Whether the values are totals without a discount, which need the process to end."""
        self.endings = Endings()

    @property
    def depth(self) -> int:
        """The most time steps from a root to a state that was judged."""
        return max((self.selection.depths.get(state, 0) for state in self.judged), default=0)

    @property
    def has_judged_everything(self) -> bool:
        whole = self.selection.whole
        return whole is not None and len(self.judged) == len(whole.states)

    def judge(self, states: list[Label], horizon: Horizon, seconds: float) -> Iterator[Finding]:
        """Judge as many of the `states` as the candidate answers for in so many `seconds`."""
        budget = TimeBudget(self.asker.budget.candidate, seconds)
        for moves in self.asker.parts(states, budget):
            yield from self._judge_part(moves, horizon, budget)
            if not self.has_values:
                return

    def judge_if_time(self, states: list[Label], horizon: Horizon = math.inf) -> Iterator[Finding]:
        seconds = self.asker.budget.left
        if seconds > 0 and self.has_values:
            yield from self.judge(states, horizon, seconds)

    def probe(self, states: list[Label]) -> Iterator[SampledJudge]:
        """Put states through the equation without counting them, as they may be outside a box."""
        budget = self.asker.budget
        for moves in self.asker.parts(list(dict.fromkeys(states)), budget):
            later, answers = self.asker.both_sides(moves, math.inf, budget)
            if not answers:
                continue
            judge = SampledJudge(moves.reference, later, self.tolerance, self.selection.has_ends)
            list(judge.judgements(answers.with_each_action()))  # This fills `judge.steps`.
            if judge.steps:
                yield judge

    def mark_judged(self, answers: Answers) -> None:
        for state in answers.states.take(answers.state):
            self.judged.setdefault(state, set()).add(answers.horizon)

    def _judge_part(
        self, moves: Successors, horizon: Horizon, budget: TimeBudget
    ) -> Iterator[Finding]:
        reference = moves.reference
        later, answers = self.asker.both_sides(moves, horizon, budget)
        if not answers:
            return
        if answers.value is None and answers.action is not None and not self.judged:
            self.has_values = False
            return
        yield Asked(self.selection.problem, reference.mdp, horizon)
        judge = SampledJudge(reference, later, self.tolerance, self.selection.has_ends)
        yield from judge_answers(judge, answers, budget.candidate.is_ours)
        yield from map(Doubt, judge.doubts)

        self.is_doubted |= bool(judge.doubts)
        self.mark_judged(answers)
        for state, step in judge.steps.items():
            self.steps[state, horizon] = step
        if judge.is_total:
            self.is_total = True
            self.endings.add(judge)
        for check, failed in judge.failed.items():
            smallest = int(failed[reference.distances[failed].argmin()])
            self._keep_if_smaller(check, reference, smallest, horizon)

    def _keep_if_smaller(
        self, check: str, reference: Sampled, position: int, horizon: Horizon
    ) -> None:
        size = float(reference.distances[position])
        known = self.failures.get(check)
        if known is None or (horizon, size) < (known.horizon, known.size):
            following = Successors(reference, np.array([position])).in_order(with_own=False)
            successors = reference.states.take(following)
            self.failures[check] = Failure(horizon, size, reference.states[position], successors)
