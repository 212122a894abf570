"""The model in plain Python, at one parameter setting. Nothing here knows of the interpreter."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.builder.walking import like_start
from mdpbuild.matrices.labels import Label, entries_of, to_action, to_label
from mdpbuild.model import AMOUNT, STAY, Rates
from mdpbuild.problems.parameters import Parameters
from mdpvalidate.proving.obstacles import Deadline
from mdpvalidate.proving.tracing import require_supported
from mdpvalidate.proving.unknowns import Unknowns, Values

State = tuple[int, ...]

_MOST_STATES = 1000
_MOST_MOVES = 20_000
"""A walk stops at either."""


@dataclass(frozen=True)
class PlainChoice:
    """An action, its expected amount, and the probability or rate of each next state."""

    action: Label
    amount: float
    weights: Mapping[State, float]


class PlainModel:
    """Its methods raise whatever the user's functions do. Real parameters are of the `kind`."""

    def __init__(self, unknowns: Unknowns, values: Values, kind: type = float) -> None:
        problem = unknowns.problem
        numbers = unknowns.numbers(values, kind)
        arguments = dict(vars(problem.parameters))
        for key, default in problem.family.defaults.items():
            value = numbers.pop(key, None)
            if isinstance(value, tuple) and not isinstance(default, tuple):
                value = list(value) if isinstance(default, list) else np.array(value)
            if value is not None:
                arguments[key] = value
        model: Any = problem.family.make(Parameters(arguments))
        require_supported(model)
        self._unknowns = unknowns
        self.values = values
        self.model = model
        self.has_rates = isinstance(model.decision, Rates)
        self.maximize = model.maximize if problem.maximize is None else problem.maximize
        discount = model.discount if problem.discount is None else problem.discount
        self.discount = float(to_fraction(numbers.get("discount", discount)))
        self.discount_rate = float(to_fraction(getattr(model.decision, "discount_rate", 0)))
        self.starts = list(map(self._numbered, model.start_states))
        self.choices = cache(self._choices)

    def _as_given(self, state: State) -> Any:
        start = to_label(self.model.first_start)
        entries = self._unknowns.modes.named(state, entries_of(start))
        return getattr(start, "_make", tuple)(entries) if isinstance(start, tuple) else entries[0]

    def _numbered(self, state: Any) -> State:
        start = entries_of(to_label(self.model.first_start))
        return self._unknowns.modes.numbered(entries_of(to_label(state)), start)

    @property
    def has_a_start(self) -> bool:
        """Whether the functions answer for the start. If they raise, they refuse this setting."""
        try:
            self.choices(self.starts[0])
        except Exception:
            return False
        return True

    def is_end(self, state: State) -> bool:
        return bool(self.model.absorbing and self.model.absorbing(self._as_given(state)))

    def terminal(self, state: State) -> float:
        return float(self.model.terminal(self._as_given(state))) if self.model.terminal else 0.0

    def _choices(self, state: State) -> list[PlainChoice]:
        if self.is_end(state):
            return [PlainChoice(STAY, 0.0, {} if self.has_rates else {state: 1.0})]
        given = self._as_given(state)
        decision = self.model.decision
        choices = []
        for action in decision.actions(given):
            amount = 0.0
            if self.has_rates and decision.running:
                amount = self._priced(decision.running(given, action))
            weights: dict[State, float] = {}
            for weight, successor, lump_sum in decision.outcomes(given, action):
                if weight:
                    amount += float(weight) * self._priced(lump_sum)
                if weight and not self._is_left_out(to_label(successor)):
                    entries = self._numbered(successor)
                    weights[entries] = weights.get(entries, 0.0) + float(weight)
            choices.append(PlainChoice(to_action(action), amount, weights))
        return choices

    def _is_left_out(self, successor: Any) -> bool:
        model = self.model
        if self.has_rates or not model.absorbing:
            return False
        if not self._unknowns.may_leave_out(entries_of(successor)):
            return False
        successor = like_start(successor, to_label(model.first_start))
        return model.absorbing(successor) and not (model.terminal and model.terminal(successor))

    def _priced(self, amount: Any) -> float:
        if not isinstance(amount, Mapping):
            return float(amount)
        prices = {AMOUNT: 1, **self.model.weights}
        return sum(float(to_fraction(prices[name])) * float(n) for name, n in amount.items())


@dataclass(frozen=True)
class Walk:
    """The first `states` that a model reaches, nearest first, or all if it `is_complete`."""

    plain: PlainModel
    states: list[State]
    is_complete: bool


def walk(plain: PlainModel, deadline: Deadline) -> Walk:
    states = list(dict.fromkeys(plain.starts))
    found = set(states)
    moves = 0
    for count, state in enumerate(states):
        deadline.check()
        if count == _MOST_STATES or moves > _MOST_MOVES:
            return Walk(plain, states[:count], is_complete=False)
        try:
            choices = plain.choices(state)
        except Exception:  # The symbolic run says what is wrong, and where.
            return Walk(plain, states[: count + 1], is_complete=True)
        for successor in (each for choice in choices for each in choice.weights):
            moves += 1
            is_whole = all(isinstance(entry, int) for entry in successor)
            if successor not in found and is_whole and len(successor) == len(state):
                found.add(successor)
                states.append(successor)
    return Walk(plain, states, is_complete=True)
