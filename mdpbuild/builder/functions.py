"""Building a model that is given as plain functions, one state at a time."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild._support.progress import track
from mdpbuild.builder.budget import Budget
from mdpbuild.errors import InputError, LimitError, describe
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.pairwise import from_pairs, pair_name
from mdpbuild.matrices.states import Label, States, label_text, to_label
from mdpbuild.mdp import MDP
from mdpbuild.model import STAY, Functions, Model

_DEEPEST = 100


class _Walk:
    """A breadth-first walk that lists every pair and its outcomes."""

    def __init__(self, model: Model, number: Callable[[Any], Any]) -> None:
        assert isinstance(model.decision, Functions)
        self.functions, self.absorbing, self.number = model.decision, model.absorbing, number
        self.budget = Budget.for_unknown_size()
        self.room = self.budget.transitions
        self.usual_words = 2 * _words(to_label(model.start)) + 100
        self.states: list[Label] = []
        self.positions: dict[Label, int] = {}
        self.actions: dict[Label, int] = {}
        self.pair_state: list[int] = []
        self.pair_action: list[int] = []
        self.indptr = [0]
        self.successors: list[int] = []
        self.probabilities: list[Any] = []
        self.amounts: list[Any] = []

    def add(self, state: Any) -> int:
        label = state if type(state) is int else to_label(state)
        position = self.positions.setdefault(label, len(self.states))
        if position == len(self.states):
            if position >= self.budget.states:
                raise self.budget.exceeded("states")
            self.states.append(label)
            # States that keep getting longer use room too, as each is slow to handle.
            self.room -= 5 * max(_words(label) - self.usual_words, 0)
        return position

    def visit(self, position: int) -> None:
        state, action = self.states[position], None
        try:
            if self.absorbing and self.absorbing(state):
                self._add_pair(position, STAY, [(1, state, 0)])
                return
            actions = self.functions.actions(state)
            if isinstance(actions, str):
                raise InputError(f"actions() must give a list of labels, not the text {actions!r}")
            for action in actions:
                self._add_pair(position, action, self.functions.outcomes(state, action))
        except LimitError:
            raise
        except Exception as error:
            place = f"state {label_text(state)}" if action is None else pair_name(state, action)
            cause = error if isinstance(error, InputError) else describe(error)
            raise InputError(f"{place}: {cause}") from error

    def _add_pair(self, position: int, action: Any, outcomes: Any) -> None:
        number, known, expected = self.number, self.positions, 0
        for outcome in outcomes:
            try:
                probability, successor, amount = outcome
                probability, amount = number(probability), number(amount)
            except (TypeError, ValueError):
                raise InputError(
                    f"an outcome must be (probability, next_state, amount), not {outcome!r:.80}"
                ) from None
            if probability:
                found = known.get(successor) if successor.__hash__ else None
                self.successors.append(self.add(successor) if found is None else found)
                self.probabilities.append(probability)
                expected += probability * amount
            self.room -= 1
            if self.room < 0:
                raise self.budget.exceeded("transitions")
        if len(self.successors) == self.indptr[-1]:
            raise InputError("it has no outcome, so the probabilities sum to 0, not 1")
        label = action if type(action) in (int, str) else to_label(action)
        self.pair_state.append(position)
        self.pair_action.append(self.actions.setdefault(label, len(self.actions)))
        self.indptr.append(len(self.successors))
        self.amounts.append(expected)


def _words(label: Label, depth: int = 0) -> int:
    if not isinstance(label, tuple):
        return (len(label) if isinstance(label, str) else label.bit_length() // 8) // 8 + 1
    if depth == _DEEPEST:
        raise LimitError(
            f"a state has tuples nested past the limit of {_DEEPEST} deep. "
            "If the model keeps growing, bound its states."
        )
    return sum(_words(entry, depth + 1) for entry in label) + 1


def build_from_functions(model: Model, starts: Any, exact: bool) -> MDP:
    number, dtype = (_exactly, object) if exact else (float, float)
    walk = _Walk(model, number)
    first = [walk.add(state) for state in (model.start, *starts)]
    with track("Exploring") as advance:
        for position, _ in enumerate(walk.states):  # The list grows as it is walked.
            walk.visit(position)
            if position % 1000 == 999:
                advance(1000)

    states, rank = _ordered(walk.states)
    terminal = None
    if model.terminal:
        terminal = np.array([_terminal(model.terminal, state, number) for state in states], dtype)
    return from_pairs(
        states=states,
        actions=list(walk.actions),
        pair_state=rank[walk.pair_state],
        pair_action=np.array(walk.pair_action, np.int64),
        indptr=np.array(walk.indptr),
        successors=rank[walk.successors],
        probabilities=np.array(walk.probabilities, dtype),
        amounts=np.array(walk.amounts, dtype),
        starts=tuple(dict.fromkeys(rank[first].tolist())),
        terminal_values=terminal,
    )


def _exactly(value: Any) -> Fraction:
    """Like `float`, this takes a comparison for 0 or 1."""
    return to_fraction(int(value) if isinstance(value, bool | np.bool_) else value)


def _ordered(labels: list[Label]) -> tuple[States, Array]:
    """Numeric states ascending and others as they were found, and where each one went."""
    found = States.from_labels(labels)
    if found.vectors is None:
        return found, np.arange(len(labels))
    order = np.lexsort(found.vectors.T[::-1])
    return States(found.vectors[order], found.variables), np.argsort(order)


def _terminal(terminal: Callable[[Any], Any], state: Label, number: Callable[[Any], Any]) -> Any:
    try:
        return number(terminal(state))
    except Exception as error:
        raise InputError(f"state {label_text(state)}: terminal: {describe(error)}") from error
