"""Asking a candidate about sampled states and their successors, for as long as there is time."""

import random
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label
from mdpvalidate.checks.sampled import Successors
from mdpvalidate.questions import Answers
from mdpvalidate.reference.built import Reference
from mdpvalidate.reference.one_stage import one_stage
from mdpvalidate.run.sampling.budget import TimeBudget
from mdpvalidate.run.sampling.selection import Selection

_SUCCESSORS_AT_ONCE = 30_000
_SHARE_FOR_SUCCESSORS = 0.7
"""The rest of the time is kept for the states themselves, without which nothing can be judged."""


class Asker:
    """Gets a candidate's answers about one sample. `budget` is the time for all of them."""

    def __init__(self, selection: Selection, budget: TimeBudget, generator: random.Random) -> None:
        self._selection = selection
        self._random = generator
        self.budget = budget
        self._fan_out = 0.0
        """The number of distinct successors for each state, in the last part."""
        self._recent: Answers | None = None

    def parts(self, states: list[Label], budget: TimeBudget) -> Iterator[Successors]:
        """The transitions of the states, in parts whose successors fit in little memory."""
        problem = self._selection.problem
        whole = self._selection.whole
        if states and not whole and not self._fan_out:
            some = self._random.sample(states, min(len(states), 5))
            self._fan_out = len(one_stage(problem, some).states) / len(some)
        while states and budget.left >= 0:
            size = len(states) if whole else int(_SUCCESSORS_AT_ONCE / self._fan_out) + 1
            part = states[:size]
            states = states[size:]
            reference = whole or one_stage(problem, part)
            self._fan_out = len(reference.states) / len(part)
            yield Successors(reference, reference.places(part))

    def ask(
        self, reference: Reference, positions: Array, horizon: Horizon, seconds: float
    ) -> Answers | None:
        """The answers about as many of the `positions` as there is time for, and perhaps others."""
        recent = self._recent
        # In a whole model, the states of one horizon are the successors of the next.
        is_alike = recent and recent.states is reference.states and recent.horizon == horizon
        if recent and is_alike and np.isin(positions, recent.state).all():
            return recent
        states = reference.states.take(positions)
        candidate = self.budget.candidate
        answers = candidate.answer_at(self._selection.problem, states, horizon, max(seconds, 0))
        if answers is None:
            return None
        self._recent = replace(answers, states=reference.states, state=positions[answers.state])
        return self._recent

    def both_sides(
        self, moves: Successors, horizon: Horizon, budget: TimeBudget
    ) -> tuple[Answers | None, Answers | None]:
        """The candidate's answers for the successors, and then for the states themselves.

        A state is left out unless all its successors were answered in time.
        """
        if self._selection.has_one_horizon:
            later, is_known = self._ask_successors(moves, horizon, budget.left, with_own=True)
            if not later:
                return None, None
            positions = moves.positions[moves.all_in(is_known) & is_known[moves.positions]]
            return later, _only(later, positions)

        later = None
        positions = moves.positions
        if horizon > 1:  # At horizon 1 the successors have their terminal values.
            seconds = _SHARE_FOR_SUCCESSORS * budget.left
            later, is_known = self._ask_successors(moves, horizon - 1, seconds, with_own=False)
            if not later:
                return None, None
            positions = positions[moves.all_in(is_known)]
        answers = self.ask(moves.reference, positions, horizon, budget.left)
        return later, answers and _only(answers, positions)

    def _ask_successors(
        self, moves: Successors, horizon: Horizon, seconds: float, with_own: bool
    ) -> tuple[Answers | None, Array]:
        """The answers, and a mask of the reference's states whose value is then known."""
        reference = moves.reference
        is_known = np.zeros(len(reference.states), bool)
        if clock := reference.mdp.clock:
            is_known = clock.stages_left == 0  # These have their terminal values.
        wanted = moves.in_order(with_own)
        answers = self.ask(reference, wanted[~is_known[wanted]], horizon, seconds)
        if answers:
            is_known[answers.state] = True
        return answers, is_known


def _only(answers: Answers, positions: Array) -> Answers:
    return answers.take(np.isin(answers.state, positions))
