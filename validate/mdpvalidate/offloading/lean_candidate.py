"""The lean solver as a candidate, asked through the code that users call."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.errors import InputError
from mdpbuild.matrices.states import States
from mdpbuild.problems.problem import Problem
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.replies import raised
from mdpvalidate.offloading.lean.slot import Slot, refusal
from mdpvalidate.offloading.lean.solution import LeanSolution
from mdpvalidate.questions import Answers


class LeanCandidate(Candidate):
    """All states go through `LeanSolution.answers`, with its early stop.

    At the first horizons and the last, two states are asked one at a time instead, as `lean` asks
    them. With `exact` the solver runs in fractions.
    """

    name = "lean"
    is_ours = True

    def __init__(self, exact: bool) -> None:
        self._exact = exact
        self._solution: LeanSolution | None = None

    def require(self, problem: Problem) -> None:
        Slot(problem.parameters)
        if problem.model.discount != 1:
            raise InputError("the lean solver takes no discount. Check a --candidate of your own.")

    def obstacle(self, problem: Problem) -> str | None:
        if problem.discount is not None:
            return "it takes no discount"
        return refusal(problem.parameters)

    def answer_stages(
        self, problem: Problem, states: States, horizons: Sequence[Horizon], share: float
    ) -> Iterator[Answers]:
        is_endless = horizons[-1] == math.inf
        exact = self._exact and not is_endless
        if not self._solution or self._solution.scenario is not problem.parameters or exact:
            self._solution = LeanSolution(problem.parameters, early_stop=not exact, exact=exact)
        solution = self._solution
        rows = np.asarray(states)
        every = np.arange(len(states))
        labels = range(rows.sum(axis=1).max() + 1)
        singly = {*horizons[: problem.parameters.max_deadline + 1], horizons[-1]}
        stream = solution.answers(rows, horizons)
        for horizon in horizons:
            answers = Answers(states=states, state=every, horizon=horizon, labels=labels)
            try:
                values, actions = next(stream)
                if horizon in singly and not exact:
                    actions = actions.copy()  # The solver gives the same array at later horizons.
                    for row in (0, len(rows) - 1):
                        if horizon < math.inf:
                            values[row] = solution.value(rows[row].tolist(), horizon)
                        actions[row] = solution.action(rows[row].tolist(), horizon)
                if horizon == math.inf:
                    average = solution.explain(horizon=horizon).average
                    answers = replace(answers, average=np.full(len(rows), average))
            except InputError:
                raise
            except Exception as error:
                yield replace(answers, invalid=every >= 0, note=[raised(error)].__getitem__)
                return
            if not 0 <= actions.min() <= actions.max() < len(labels):
                actions = np.where((actions >= 0) & (actions < len(labels)), actions, -1)
            yield replace(answers, value=values, action=actions)
