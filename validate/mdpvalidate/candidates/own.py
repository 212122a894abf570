"""What is checked when no candidate is named: the native solver, and a plain recursion.

All solvers share the builder, so a fault in it would fool them all. The recursion calls the model's
own functions, and so would show such a fault.
"""

import heapq
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.solvers.stream import stages
from mdpbuild.stepping import Move, Stepper
from mdpvalidate.candidates.answers import Answers, Collector
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.guarding import deep_recursion
from mdpvalidate.candidates.replies import raised
from mdpvalidate.reference import Reference

_STEPS_PER_SECOND = 500_000  # Of the time limit. Counting steps keeps the report reproducible.
_STEPS_PER_CALL = 10


class _OutOfSteps(Exception):
    pass


class Recursion:
    """V_t(s) = best over a of E[amount + discount * V_{t-1}(next)], with V_0 the terminal value."""

    def __init__(self, stepper: Stepper, most_steps: float) -> None:
        self._stepper, self._most_steps, self._steps = stepper, most_steps, 0
        self._best = max if stepper.model.maximize else min
        self._discount = float(stepper.model.discount)
        self._memo: dict[tuple[int, Any, int], Any] = {}

    def solve(self, state: Any, horizon: int) -> tuple[float, Any]:
        """The optimal value, and an action that attains it."""
        key = (-1, state, horizon)
        if key not in self._memo:
            if horizon == 0:
                return self._memo.setdefault(key, (self._stepper.terminal(state), None))
            event = len(self._stepper.events) if self._stepper.is_end(state) else 0
            choices = self._stepper.choices(state).items()
            values = {action: self._mean(moves, event, horizon) for action, moves in choices}
            action = self._best(values, key=values.__getitem__)
            self._memo[key] = values[action], action
        return self._memo[key]

    def _mean(self, moves: list[Move], event: int, horizon: int) -> float:
        """The expected amount of `moves`, of the events from `event` on, and of the later
        stages.
        """
        self._steps += len(moves)
        if self._steps + _STEPS_PER_CALL * self._stepper.calls > self._most_steps:
            raise _OutOfSteps
        total = 0.0
        for probability, state, amount, _ in moves:
            total += probability * (amount + self._after(state, event, horizon))
        return total

    def _after(self, state: Any, event: int, horizon: int) -> float:
        events = self._stepper.events
        if event == len(events):
            return self._discount * self.solve(state, horizon - 1)[0]
        if (key := (event, state, horizon)) not in self._memo:
            self._memo[key] = self._mean(events[event](state), event + 1, horizon)
        return self._memo[key]


class OwnSolvers(Candidate):
    is_ours = True

    def __init__(self, reference: str, time_limit: float, seed: int) -> None:
        self._with_native = reference != "native"
        self.name = "native and recursion" if self._with_native else "recursion"
        self._time_limit, self._seed = time_limit, seed
        self._answered = self._possible = self._longest = 0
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
        model, states = reference.point.model, reference.states
        self._has_functions = not isinstance(model, MDP)
        most_steps = _STEPS_PER_SECOND * self._time_limit * share
        recursion, collector = Recursion(Stepper(model), most_steps), Collector()
        sample = self._sample(reference, most_steps)
        notes = ["by a plain recursion"]
        with deep_recursion(), suppress(_OutOfSteps, RecursionError):
            for horizon in map(int, horizons):
                for position, state in sample:
                    try:
                        collector.add(position, horizon, *recursion.solve(state, horizon), 0)
                    except (_OutOfSteps, RecursionError):
                        raise
                    except Exception as error:
                        notes.append(f"{notes[0]}, in which {raised(error)}")
                        collector.add(position, horizon, None, None, 1, spoiled=True)
                        raise _OutOfSteps from None
                    self._answered, self._longest = self._answered + 1, max(self._longest, horizon)
        self._possible += len(states) * len(horizons)
        return collector.answers(states, notes.__getitem__)

    def _sample(self, reference: Reference, most_steps: float) -> list[tuple[int, Any]]:
        """All states if a few horizons of them are affordable, and else some, with the start."""
        mdp, count = reference.mdp, len(reference.states)
        calls = mdp.size.transitions / count * (12 if mdp.events else 1) + 1
        chosen = np.arange(count)
        if (steps_for_each := 1.5 * _STEPS_PER_CALL * calls) * count > most_steps:
            size = max(int(most_steps / steps_for_each / 30), 1)
            drawn = np.random.default_rng(self._seed).choice(count, min(size, count), replace=False)
            chosen = np.array(list(dict.fromkeys([mdp.starts[0], *drawn.tolist()])))
        return list(zip(chosen.tolist(), reference.states.take(chosen), strict=True))

    def notes(self) -> Iterator[str]:
        basis = "the model's own functions" if self._has_functions else "the rows of the matrices"
        counts = f"all {self._possible:,} questions"
        if self._answered < self._possible:
            counts = (
                f"{self._answered:,} of the {self._possible:,} questions, up to horizon "
                f"{self._longest:,}. A larger --time-limit takes it further"
            )
        yield f"A plain recursion on {basis} answered {counts}."
        if not self._has_functions:
            yield "This source has no functions of its own, so its matrices were taken on trust."


def _by_native(mdp: MDP, horizons: Sequence[Horizon]) -> Iterator[Answers]:
    every = np.arange(len(mdp.states))
    for stage in stages(mdp, horizons, "native"):
        yield Answers(
            states=mdp.states,
            state=every,
            horizon=stage.horizon,
            value=stage.values,
            action=stage.policy(),
            labels=mdp.actions,
            note=lambda _: "by the native solver",
        )
