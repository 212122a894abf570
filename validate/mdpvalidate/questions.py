"""What a candidate is asked about one parameter setting of a model, and what it says."""

import math
from array import array
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.arrays import Array, spans
from mdpbuild.matrices.labels import Label, RandomisedAction
from mdpbuild.matrices.states import States
from mdpbuild.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class Questions:
    """What to ask about one parameter setting, one question to a row. `state` indexes `states`.

    `kind` is empty for the questions that the user asked for. For the extra ones of a thorough
    check it names their family, and a function may be too slow for those without failing. It may
    also refuse a whole `scope` of them, such as all about one size of model.
    """

    problem: Problem
    states: States
    state: Array
    horizon: Array
    kind: str = ""
    scope: str = ""

    @staticmethod
    def grid(problem: Problem, states: States, horizons: Sequence[Horizon]) -> "Questions":
        state = np.tile(np.arange(len(states)), len(horizons))
        return Questions(problem, states, state, np.repeat(np.array(horizons, float), len(states)))

    def __len__(self) -> int:
        return len(self.state)

    @property
    def horizons(self) -> list[Horizon]:
        return list(map(plain_horizon, np.unique(self.horizon).tolist()))

    def pairs(self) -> list[tuple[Any, Horizon]]:
        horizons = map(plain_horizon, self.horizon.tolist())
        return list(zip(self.states.take(self.state), horizons, strict=True))

    def take(self, rows: Array) -> "Questions":
        return replace(self, state=self.state[rows], horizon=self.horizon[rows])


@dataclass(frozen=True, eq=False)
class AllStates:
    """All states and horizons of one parameter setting. The user added the `named` states."""

    problem: Problem
    named: Sequence[Label] = ()


Inquiry = Questions | AllStates
"""One parameter setting, with the states and horizons to ask about.

The command `cases` and the report's "thorough cases" mean these. In `Cases`, `CaseResults` and the
report's column, a case is a single comparison.
"""


def plain_horizon(horizon: float) -> Horizon:
    return horizon if horizon == math.inf else int(horizon)


@dataclass(frozen=True, eq=False, kw_only=True)
class Answers:
    """A candidate's answers at one horizon, one in each row. `state` indexes `states`.

    `value` and `action` are None if the candidate gives none. An action is a position in `labels`,
    or -1 where it is missing. An `invalid` row fails whatever its value. `rounding` is what writing
    a value down may have changed it by. `origin` is a number that `note` turns into words, such as
    the row's line.
    """

    states: States
    state: Array
    horizon: Horizon
    value: Array | None = None
    action: Array | None = None
    average: Array | None = None
    """The long-run average, which only an infinite horizon has."""
    average_rounding: Array | None = None
    labels: Sequence[Any] = ()
    invalid: Array | None = None
    raised: Array | None = None
    """A mask of the invalid rows for which the candidate raised an exception, or crashed."""
    rounding: Array | None = None
    origin: Array | None = None
    note: Callable[[int], str] = lambda origin: ""

    def __len__(self) -> int:
        return len(self.state)

    def averages(self) -> "Answers":
        """The same, with the averages for values."""
        return replace(self, value=self.average, rounding=self.average_rounding)

    def take(self, rows: Array) -> "Answers":
        columns = {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        taken: dict[str, Any] = {name: each[rows] for name, each in columns.items()}
        return replace(self, **taken)

    def with_each_action(self) -> "Answers":
        """The same, with a row for each action that a random one may take.

        Probabilities that are no distribution leave an action that no model has.
        """
        randomises = any(isinstance(each, RandomisedAction) for each in self.labels)
        if self.action is None or not randomises:
            return self
        mixes = [[*_possible(label)] for label in self.labels]
        # The last entry of both arrays serves a missing action, whose code is -1, and keeps it so.
        counts = np.array([*map(len, mixes), 1])
        first = np.append(np.cumsum(counts[:-1]) - counts[:-1], -1)
        rows = np.repeat(np.arange(len(self)), counts[self.action])
        actions = spans(first[self.action], counts[self.action])
        labels = [each for mix in mixes for each in mix]
        return replace(self.take(rows), action=actions, labels=labels)

    def note_on(self, row: int, *more: str) -> str:
        """The candidate's own note on a row, followed by `more`."""
        own = self.note(0 if self.origin is None else int(self.origin[row]))
        return "; ".join(filter(None, [own, *more]))

    def label(self, row: int) -> Any:
        """The action of a row as the candidate gave it, or None."""
        assert self.action is not None
        return None if self.action[row] < 0 else self.labels[self.action[row]]


def _possible(label: Any) -> list[Any]:
    if not isinstance(label, RandomisedAction):
        return [label]
    chances = [chance for _, chance in label]
    if min(chances, default=0) >= 0 and abs(sum(chances) - 1) <= 1e-6:
        return [action for action, chance in label if chance]
    return [f"{label}, which is no distribution"]


class Collector:
    """Gathers answers one at a time, in little memory. None stands for no value or no action."""

    def __init__(self) -> None:
        self._integers = array("q")
        """Four for each answer: its state, action and origin, and 1 if invalid or 2 if raised."""
        self._floats = array("d")
        """Three for each answer: its horizon, value and average."""
        self._labels: dict[Any, int] = {}
        self.has_values = False
        self.has_actions = False
        self.has_averages = False

    def add(
        self,
        state: int,
        horizon: Horizon,
        value: float | None,
        action: Any,
        origin: int,
        invalid: bool = False,
        average: float | None = None,
        raised: bool = False,
    ) -> None:
        code = -1 if action is None else self._labels.setdefault(action, len(self._labels))
        self._integers.extend((state, code, origin, invalid + raised))
        self._floats.append(horizon)
        self._floats.append(math.nan if value is None else value)
        self._floats.append(math.nan if average is None else average)
        self.has_averages |= average is not None
        self.has_values |= value is not None
        self.has_actions |= action is not None

    def questions(self, problem: Problem, states: States) -> Questions:
        state = np.asarray(self._integers)[::4]
        horizon = np.asarray(self._floats)[::3]
        return Questions(problem, states, state, horizon)

    def answers(self, states: States, note: Callable[[int], str]) -> Iterator[Answers]:
        """The answers by ascending horizon."""
        state, action, origin, invalid = np.asarray(self._integers).reshape(-1, 4).T
        horizon, value, average = np.asarray(self._floats).reshape(-1, 3).T
        order = np.argsort(horizon, kind="stable")
        labels = list(self._labels)
        horizons, firsts = np.unique(horizon[order], return_index=True)
        for each, rows in zip(horizons.tolist(), np.split(order, firsts[1:]), strict=False):
            yield Answers(
                states=states,
                state=state[rows],
                horizon=plain_horizon(each),
                value=value[rows] if self.has_values else None,
                action=action[rows] if self.has_actions else None,
                average=average[rows] if self.has_averages and each == math.inf else None,
                labels=labels,
                invalid=invalid[rows] > 0,
                raised=invalid[rows] > 1,
                origin=origin[rows],
                note=note,
            )
