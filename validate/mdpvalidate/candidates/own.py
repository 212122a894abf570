"""What is checked when no candidate is named: the native solver, and a plain recursion.

All solvers share the builder, so a fault in it would fool them all. The recursion calls the model's
own functions, and so would show such a fault.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP, within_reach
from mdpbuild.problems.building import stepper_of
from mdpbuild.solvers.stream import stages
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.guarding import deep_recursion
from mdpvalidate.candidates.ordering import count_questions
from mdpvalidate.candidates.recursion import STEPS_PER_CALL, OneStep, OutOfSteps, Recursion
from mdpvalidate.candidates.replies import raised
from mdpvalidate.questions import Answers, Collector
from mdpvalidate.reference.built import Reference

_STEPS_PER_SECOND = 500_000  # Of the time limit. Counting steps keeps the report reproducible.


class OwnSolvers(Candidate):
    """A plain recursion and, unless it is the reference, the native solver."""

    is_ours = True

    def __init__(self, reference: str, time_limit: float, seed: int) -> None:
        self._with_native = reference != "native"
        self.name = "native and recursion" if self._with_native else "recursion"
        self._time_limit = time_limit
        self._seed = seed
        self._answered = 0
        self._possible = 0
        self._longest: Horizon = 0
        self._wanted: Horizon = 0
        self._has_functions = True

    def answer_all(
        self, reference: Reference, horizons: Sequence[Horizon], named: Array, share: float
    ) -> Iterator[Answers]:
        streams = [self._by_recursion(reference, horizons, share)]
        if self._with_native:
            streams.append(_by_native(reference.mdp, horizons))
        return heapq.merge(*streams, key=lambda answers: answers.horizon)

    def _by_recursion(
        self, reference: Reference, horizons: Sequence[Horizon], share: float
    ) -> Iterator[Answers]:
        model = reference.problem.model
        states = reference.states
        self._has_functions = not isinstance(model, MDP)
        most_steps = _STEPS_PER_SECOND * self._time_limit * share
        stepper = stepper_of(reference.problem, reference.mdp)
        collector = Collector()
        recursion = Recursion(stepper, most_steps)
        if horizons[-1] == math.inf:
            # A recursion has no end here, so the optimality equation is checked in one step.
            (stage,) = stages(reference.mdp, horizons, "native")
            recursion = OneStep(stepper, most_steps, stage)
        sample = self._sample(reference, most_steps)
        notes = ["by a plain recursion"]
        stages_left = reference.countdown
        if stages_left:
            # States near the end go first, so that the later ones find their successors solved.
            sample = [each for each in sample if stages_left(each[1])]
            sample.sort(key=lambda each: stages_left(each[1]))
        with deep_recursion(), suppress(OutOfSteps, RecursionError):
            for horizon in horizons:
                is_known = within_reach(reference.mdp, horizon)
                for position, state in (each for each in sample if is_known[each[0]]):
                    try:
                        own_horizon = stages_left(state) if stages_left else horizon
                        value, action, average = recursion.answer(state, own_horizon)
                        collector.add(position, horizon, value, action, 0, average=average)
                    except (OutOfSteps, RecursionError):
                        raise
                    except Exception as error:
                        # The model's own function raised. That fails this answer and ends the run.
                        notes.append(f"{notes[0]}, in which {raised(error)}")
                        collector.add(position, horizon, None, None, 1, invalid=True)
                        raise OutOfSteps from None
                    self._answered += 1
                    self._longest = max(self._longest, horizon)
        self._possible += count_questions(reference, horizons)
        self._wanted = max(self._wanted, horizons[-1])
        return collector.answers(states, notes.__getitem__)

    def _sample(self, reference: Reference, most_steps: float) -> list[tuple[int, Any]]:
        """All states if a few horizons of them are affordable, and else some, with the start."""
        mdp = reference.mdp
        count = len(reference.states)
        # A rough estimate of the work for one state. It only sets the size of the sample.
        calls = mdp.size.transitions / count * (12 if mdp.events else 1) + 1
        steps_for_each = 1.5 * STEPS_PER_CALL * calls
        chosen = np.arange(count)
        if steps_for_each * count > most_steps:
            size = max(int(most_steps / steps_for_each / 30), 1)
            drawn = np.random.default_rng(self._seed).choice(count, min(size, count), replace=False)
            chosen = np.array(list(dict.fromkeys([mdp.starts[0], *drawn.tolist()])))
        return list(zip(chosen.tolist(), reference.states.take(chosen), strict=True))

    def doubts(self) -> Iterator[str]:
        if self._longest < self._wanted and not self._with_native:
            yield (
                f"The recursion ran out of steps, and horizon {self._wanted} was never answered. "
                f"The longest that was is {self._longest}. Raise --time-limit, or use another "
                "--reference."
            )

    def extent(self) -> Iterator[str]:
        if self._answered < self._possible and not self._with_native:
            yield f"{self._answered:,} of the {self._possible:,} questions were asked"

    def notes(self) -> Iterator[str]:
        basis = "the model's own functions" if self._has_functions else "the rows of the matrices"
        counts = f"all {self._possible:,} questions"
        if self._answered < self._possible:
            counts = (
                f"{self._answered:,} of the {self._possible:,} questions, up to horizon "
                f"{self._longest:,}. A larger --time-limit takes it further"
            )
        if self._longest < math.inf:
            yield f"A plain recursion on {basis} answered {counts}."
        else:
            yield f"One plain step on {basis}, from the native solver's values, answered {counts}."
        if not self._has_functions:
            yield "This source has no functions of its own, so its matrices were taken on trust."


def _by_native(mdp: MDP, horizons: Sequence[Horizon]) -> Iterator[Answers]:
    every = np.arange(len(mdp.states))
    for stage in stages(mdp, horizons, "native"):
        yield Answers(
            states=mdp.states,
            state=every,
            horizon=stage.horizon,
            value=stage.answers,
            average=getattr(stage, "averages", None),
            action=stage.policy(),
            labels=mdp.actions,
            note=lambda _: "by the native solver",
        )
