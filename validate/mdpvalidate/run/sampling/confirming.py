"""Whether values that solve the equation at each sampled state are also the model's values.

They need not be: small residuals add up over time, and on infinitely many states the equation has
spurious solutions. A model that is small, or has a truncation that converges, is solved to settle
that. For any other, the values must give no sign of either fault.
"""

import math
from collections.abc import Generator, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.errors import LimitError
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.matrices.states import States
from mdpvalidate.checks.judging import BuiltJudge
from mdpvalidate.questions import AllStates, Answers
from mdpvalidate.reference.built import Reference
from mdpvalidate.reference.solvable import MOST_STATES, converged_truncation
from mdpvalidate.run.findings import Cases, Checks, Doubt, Finding, Note
from mdpvalidate.run.sampling.differences import hidden_part_doubt
from mdpvalidate.run.sampling.equation import EquationTest
from mdpvalidate.run.sampling.escapes import longest_run, must_end
from mdpvalidate.run.sampling.growth import growth_doubt, probe_spacing, probe_states
from mdpvalidate.run.sampling.residuals import accumulation_doubt, lost_digits_doubt

_NOT_THE_SOLUTION = (
    "The candidate's answers satisfy the Bellman equation, but are not those of the solved model. "
    "Either small errors add up over many time steps, or they are a spurious solution of the "
    "equation."
)


class Confirmation:
    """The second look at a `test` in which nothing failed."""

    def __init__(self, test: EquationTest) -> None:
        self._test = test
        self._selection = test.selection

    def findings(self) -> Iterator[Finding]:
        steps = self._test.steps
        unconfirmed = steps
        if reference := self._solvable():
            confirmed = yield from self._compare_with(reference)
            if confirmed is None:
                return
            unconfirmed = {key: step for key, step in steps.items() if key not in confirmed}
        if not unconfirmed:
            return
        doubt = lost_digits_doubt(unconfirmed, list(steps.values()), self._test.tolerance)
        if not doubt and self._selection.last_horizon == math.inf:
            doubt = self._doubt_far_out(is_partly_confirmed=len(unconfirmed) < len(steps))
        if not doubt:
            doubt = accumulation_doubt(unconfirmed, lambda: self._longest_run)
        if doubt:
            yield Doubt(doubt)

    def _solvable(self) -> Reference | None:
        """The whole model or a truncation, if it is small and the equation leaves a question."""
        test = self._test
        selection = self._selection
        is_finite = selection.last_horizon < math.inf
        if is_finite and not accumulation_doubt(test.steps, lambda: math.inf):
            return None  # At a finite horizon the equation has just one solution.
        if selection.whole:
            return selection.whole if len(selection.whole.states) <= MOST_STATES else None
        if is_finite:
            return None
        nearest = sorted(test.judged, key=lambda state: selection.depths.get(state, math.inf))
        states = [selection.roots[0], *nearest]
        return converged_truncation(selection.problem, selection.variables, states, test.tolerance)

    def _compare_with(
        self, reference: Reference
    ) -> Generator[Finding, None, set[tuple[Label, Horizon]] | None]:
        """Return the answers that a solved model confirms, or None if it shows one to be wrong."""
        inquiry = AllStates(self._selection.problem)
        judge = BuiltJudge(inquiry, reference, False, self._test.tolerance)
        horizons = sorted({horizon for _, horizon in self._test.steps})
        known = set(reference.asked.states)
        confirmed: set[tuple[Label, Horizon]] = set()
        with suppress(LimitError):  # The reference cannot certify its own answers.
            for stage in reference.stages(horizons):
                answers = self._ask_again(reference, known, stage.horizon)
                if answers is None:
                    continue
                judge.stage = stage
                results = [
                    each
                    for judgement in judge.judgements(answers.with_each_action())
                    for each in judgement.checks.values()
                ]
                if failing := [each for each in results if each.failed.any()]:
                    yield Checks({"solution": ("states", "")})
                    yield Cases("solution", reference, stage.horizon, failing[0])
                    yield Note(_NOT_THE_SOLUTION)
                    return None
                if not any(np.any(each.undecided) for each in results):
                    states = reference.states.take(answers.state)
                    confirmed.update((state, stage.horizon) for state in states)
        return confirmed

    def _ask_again(
        self, reference: Reference, known: set[Label], horizon: Horizon
    ) -> Answers | None:
        """The answers for the `known` states that were judged at a horizon."""
        judged = self._test.judged
        asker = self._test.asker
        states = [state for state in judged if horizon in judged[state] and state in known]
        if not states:
            return None
        places = reference.positions(States.from_labels(states))
        answers = asker.ask(reference, places, horizon, asker.budget.left)
        return answers.take(np.isin(answers.state, places)) if answers else None

    def _doubt_far_out(self, is_partly_confirmed: bool) -> str | None:
        """Why the values may be a spurious solution, on a model whose states go on and on."""
        test = self._test
        start = self._selection.roots[0]
        walks = self._selection.endless_walks
        sample = list(test.steps.values())
        for walk in walks:
            probes = probe_states(walk)
            wanted = [start, *probes]
            steps = {s: step for judge in test.probe(wanted) for s, step in judge.steps.items()}
            if lacking := [state for state in wanted if state not in steps]:
                return (
                    "Within the time limit, the candidate gave no values that satisfy the Bellman "
                    f"equation in state {label_text(lacking[0])}. Such distant states are needed "
                    "to tell the right solution from spurious ones."
                )
            along = [steps[state] for state in probes]
            doubt = growth_doubt(walk[-1], along, steps[start].value, sample, is_partly_confirmed)
            if not doubt and not is_partly_confirmed:
                doubt = hidden_part_doubt(walk, probe_spacing(walk), along, steps[start], sample)
            if doubt:
                return doubt
        may_escape = test.is_total and walks and not is_partly_confirmed
        if may_escape and not must_end(sample) and self._longest_run == math.inf:
            return (
                "Some runs that follow the candidate's best actions reached no end state in time. "
                "If they never do, wrong totals satisfy the Bellman equation too."
            )
        return None

    @cached_property
    def _longest_run(self) -> float:
        if not self._test.is_total:
            return math.inf
        selection = self._selection
        return longest_run(selection.first_roots, self._test.probe, selection.most_added_states)
