"""The textbook recursion, on a model's own functions. It shares no code with the builder."""

import math
from typing import Any

from mdpbuild._support.numerals import Horizon
from mdpbuild.solvers.stage import Stage
from mdpbuild.stepping import Move, Stepper

STEPS_PER_CALL = 10  # Work is counted in moves, and a call of the model's functions as this many.

_ROUNDING = 1e-11  # Relative to a value.


class OutOfSteps(Exception):
    """The recursion has done all the work that it may."""


class Recursion:
    """V_t(s) = best over a of E[cost + discount * V_{t-1}(next)], with V_0 the terminal value."""

    def __init__(self, stepper: Stepper, most_steps: float) -> None:
        self._stepper = stepper
        self._most_steps = most_steps
        self._steps = 0
        self._best = max if stepper.model.maximize else min
        self._discount = float(stepper.model.discount)
        # A key is (event, state, horizon). Event -1 is the decision, which comes before all events.
        self._memo: dict[tuple[int, Any, int], Any] = {}

    def answer(self, state: Any, horizon: Horizon) -> tuple[float, Any, float | None]:
        """A value, an action and an average, as a candidate gives them."""
        return *self.solve(state, int(horizon)), None

    def solve(self, state: Any, horizon: int) -> tuple[float, Any]:
        """The optimal value, and an action that attains it."""
        key = (-1, state, horizon)
        if key not in self._memo:
            if horizon == 0:
                return self._memo.setdefault(key, (self._terminal(state), None))
            # No events follow in an end state.
            event = len(self._stepper.events) if self._stepper.is_end(state) else 0
            choices = self._choices(state).items()
            values = {action: self._mean(moves, event, horizon) for action, moves in choices}
            action = self._best(values, key=values.__getitem__)
            self._memo[key] = values[action], action
        return self._memo[key]

    def _terminal(self, state: Any) -> float:
        return self._stepper.terminal(state)

    def _choices(self, state: Any) -> dict[Any, list[Move]]:
        return self._stepper.choices(state)

    def _mean(self, moves: list[Move], event: int, horizon: int) -> float:
        """The expected cost of `moves`, of the events from `event` on, and of later time steps."""
        self._steps += len(moves)
        if self._steps + STEPS_PER_CALL * self._stepper.calls > self._most_steps:
            raise OutOfSteps
        total = 0.0
        for probability, state, amount, _ in moves:
            total += probability * (amount + self._after(state, event, horizon))
        return total

    def _after(self, state: Any, event: int, horizon: int) -> float:
        """The value of a state that is reached within a time step, just before `event`."""
        events = self._stepper.events
        if event == len(events):
            return self._discount * self.solve(state, horizon - 1)[0]
        key = (event, state, horizon)
        if key not in self._memo:
            self._memo[key] = self._mean(events[event](state), event + 1, horizon)
        return self._memo[key]


class OneStep(Recursion):
    """At an infinite horizon: one step from a solved `stage`, which must give its values back."""

    def __init__(self, stepper: Stepper, most_steps: float, stage: Stage) -> None:
        super().__init__(stepper, most_steps)
        self._stage = stage
        self._values = stage.mdp.sign * stage.reached.values

    def answer(self, state: Any, horizon: Horizon) -> tuple[float, Any, float | None]:
        value = self.solve(state, 1)[0]
        position = self._stage.mdp.index(state)
        average = self._stage.average(position)
        if average is None:
            return value, None, None if self._discount < 1 else 0.0
        # The optimality equation is T h = h + g, for the bias h and the gain g of one time step.
        # A fault that adds the same to every cost shows in the gain alone.
        gain = value - self._values.item(position)
        rate = float(self._stage.mdp.stage_rate or 1)  # The average is per unit of time.
        bias = value - average / rate
        # The gain is a difference of values, and has their rounding error, however small it is.
        if abs(gain - average / rate) <= _ROUNDING * abs(value):
            return bias, None, float(average)
        return bias, None, gain * rate

    def _terminal(self, state: Any) -> float:
        return self._values.item(self._stage.mdp.index(state))

    def _choices(self, state: Any) -> dict[Any, list[Move]]:
        """An action after which the average is worse takes no part in the optimality equation."""
        choices = self._stepper.choices(state)
        if getattr(self._stage, "rank", None) is None:
            return choices
        q = self._stage.q(self._stage.mdp.index(state))
        kept = {a: moves for a, moves in choices.items() if math.isfinite(q.get(a, 0))}
        return kept or choices
