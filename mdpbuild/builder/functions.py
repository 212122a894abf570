"""Building a model that is given as plain functions, one state at a time."""

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild._support.progress import track
from mdpbuild.builder.budget import Budget
from mdpbuild.errors import InputError, LimitError, describe
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, entries_of, label_text, to_action, to_label
from mdpbuild.matrices.pairwise import from_pairs, pair_name
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.model import AMOUNT, STAY, Functions, Model

_DEEPEST = 100
_ROUNDING = 4 * float(np.finfo(float).eps)


class _Walk:
    """A breadth-first walk that lists every pair and its outcomes."""

    def __init__(self, model: Model, exact: bool) -> None:
        assert isinstance(model.decision, Functions)
        self.model, self.functions = model, model.decision
        self.number: Callable[[Any], Any] = _exactly if exact else float
        self.budget = Budget.for_unknown_size()
        self.room = self.budget.transitions
        self.start = to_label(model.start)
        self.usual_words = 2 * _words(self.start) + 100
        self.states: list[Label] = []
        self.positions: dict[Label, int] = {}
        self.layers: list[int] = []
        """How many states lie within 0 stages of a start, within 1 stage, and so on."""
        self.actions: dict[Label, int] = {}
        self.pair_state, self.pair_action = array("q"), array("q")
        self.indptr, self.successors = array("q", [0]), array("q")
        self.probabilities: Any = [] if exact else array("d")
        self.amounts: Any = [] if exact else array("d")
        self.counts: dict[str, dict[int, Any]] = defaultdict(dict)
        """Each named count, by the number of the outcome that has it."""

    def add(self, state: Any) -> int:
        """The position of a state, which is listed if it is new."""
        is_plain = type(state) is int or (type(state) is tuple and {*map(type, state)} == {int})
        label = like_start(state if is_plain else to_label(state), self.start)
        position = self.positions.setdefault(label, len(self.states))
        if position == len(self.states):
            if position >= self.budget.states:
                raise self.budget.exceeded("states")
            self.states.append(label)
            # States that keep getting longer use room too, as each is slow to handle.
            if not is_plain or position % 64 == 0:
                self.room -= (320 if is_plain else 5) * max(_words(label) - self.usual_words, 0)
        return position

    def run(self, starts: Any, depth: int | None) -> None:
        """Visit all that the starts reach. A state that lies `depth` stages away only stays."""
        self.starts = [self.add(state) for state in (self.model.start, *starts)]
        with track("Exploring") as advance:
            while (done := sum(self.layers[-1:])) < len(self.states):
                is_last = len(self.layers) == depth
                self.layers.append(len(self.states))
                for position in range(done, self.layers[-1]):
                    self._visit(position, is_last)
                    if position % 1000 == 999:
                        advance(1000)

    def _visit(self, position: int, stays: bool) -> None:
        state, action = self.states[position], None
        try:
            if stays or (self.model.absorbing and self.model.absorbing(state)):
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
        number, known, successors, room = self.number, self.positions, self.successors, self.room
        for outcome in outcomes:
            try:
                probability, successor, amount = outcome
                probability, amount = number(probability), number(amount)
            except (TypeError, ValueError):
                probability, successor, amount = self._with_counts(outcome)
            if probability:
                try:
                    successors.append(known[successor])
                except (KeyError, TypeError):
                    self.room = room
                    successors.append(self.add(successor))
                    room = self.room
                self.probabilities.append(probability)
                self.amounts.append(amount)
            room -= 1
            if room < 0:
                raise self.budget.exceeded("transitions")
        self.room = room
        if len(successors) == self.indptr[-1]:
            raise InputError("it has no outcome, so the probabilities sum to 0, not 1")
        label = action if type(action) in (int, str) else to_action(action)
        self.pair_state.append(position)
        self.pair_action.append(self.actions.setdefault(label, len(self.actions)))
        self.indptr.append(len(successors))

    def _with_counts(self, outcome: Any) -> tuple[Any, Any, Any]:
        """Read an outcome whose amount is a dict of named counts, and keep the counts."""
        try:
            probability, successor, named = outcome
            probability = self.number(probability)
            counts = {name: self.number(count) for name, count in named.items()}
        except (TypeError, ValueError, AttributeError):
            raise InputError(
                f"an outcome must be (probability, next_state, amount), not {outcome!r:.80}"
            ) from None
        amount = counts.pop(AMOUNT, self.number(0))
        for name, count in counts.items():
            if name not in self.model.weights:
                raise InputError(f"the counter {name!r} is missing from the model's weights")
            if probability:
                self.counts[name][len(self.successors)] = count
        return probability, successor, amount


def like_start(state: Any, start: Any) -> Any:
    """A tuple as the start's named tuple, if it has that length. Other states stay as they are."""
    is_bare = type(state) is tuple and type(start) is not tuple and hasattr(start, "_make")
    return start._make(state) if is_bare and len(state) == len(start) else state


def _words(label: Any, depth: int = 0) -> int:
    if not isinstance(label, tuple):
        return (len(label) if isinstance(label, str) else label.bit_length() // 8) // 8 + 1
    if depth == _DEEPEST:
        raise LimitError(
            f"a state has tuples nested past the limit of {_DEEPEST} deep. "
            "If the model keeps growing, bound its states."
        )
    return sum(_words(entry, depth + 1) for entry in label) + 1


def explore_functions(model: Model, starts: Any) -> None:
    """Call the model's functions on every state that it reaches, and keep nothing."""
    _Walk(model, False).run(starts, None)


def build_from_functions(model: Model, starts: Any, depth: int | None, exact: bool) -> MDP:
    walk, dtype = _Walk(model, exact), object if exact else float
    if model.variables and len(model.variables) != (width := len(entries_of(walk.start))):
        raise InputError(f"variables has {len(model.variables)} names for {width} state entries")
    walk.run(starts, depth)

    states, rank = _ordered(States.from_labels(walk.states, model.variables))
    indptr, probabilities = np.asarray(walk.indptr), np.asarray(walk.probabilities, dtype)
    by_outcome = {AMOUNT: np.asarray(walk.amounts, dtype), **dict(_counts(walk, dtype))}
    counters = {name: _expected(each, probabilities, indptr) for name, each in by_outcome.items()}
    reach = terminal = None
    if depth and len(walk.layers) > depth:
        distances = np.searchsorted(walk.layers, np.argsort(rank), side="right")
        reach = depth - distances
    if model.terminal:
        terminal = np.array([_terminal(model, state, walk.number) for state in states], dtype)
    return from_pairs(
        states=states,
        actions=list(walk.actions),
        pair_state=rank[np.asarray(walk.pair_state)],
        pair_action=np.asarray(walk.pair_action),
        indptr=indptr,
        successors=rank[np.asarray(walk.successors)],
        amounts=counters.pop(AMOUNT),
        cancelled=0 if exact else max(_cancelled(each, indptr) for each in by_outcome.values()),
        counters=counters,
        probabilities=probabilities,
        starts=tuple(dict.fromkeys(rank[walk.starts].tolist())),
        terminal_values=terminal,
        reach=reach,
        sum_hint=" If they are rates, use Model.from_rates.",
        marks={name: _marked(name, holds, states) for name, holds in model.labels.items()},
    )


def _counts(walk: _Walk, dtype: type) -> Iterator[tuple[str, Array]]:
    """Each named count, with one entry for each outcome."""
    for name, by_outcome in walk.counts.items():
        counts: Array = np.zeros(len(walk.successors), dtype)
        counts[list(by_outcome)] = list(by_outcome.values())
        yield name, counts


def _expected(amounts: Array, probabilities: Array, indptr: Array) -> Array:
    """The mean amount of each pair. Terms that cancel leave 0, and not their rounding."""
    with np.errstate(all="ignore"):  # What is not finite is refused by name afterwards.
        terms = amounts * probabilities
        means = np.add.reduceat(terms, indptr[:-1])
        if terms.dtype != object:
            means[np.abs(means) < _ROUNDING * np.add.reduceat(np.abs(terms), indptr[:-1])] = 0
    return means


def _cancelled(amounts: Array, indptr: Array) -> float:
    """The most that amounts of one pair may have cancelled."""
    if not amounts.min(initial=0) < 0 < amounts.max(initial=0):
        return 0
    low, high = np.minimum.reduceat(amounts, indptr[:-1]), np.maximum.reduceat(amounts, indptr[:-1])
    return float(np.minimum(-low, high).max(initial=0))


def _marked(name: str, holds: Callable[[Any], Any], states: States) -> Array:
    marked = []
    for position, state in enumerate(states):
        try:
            marked += [position] * bool(holds(state))
        except Exception as error:
            raise InputError(
                f"state {label_text(state)}: label {name!r}: {describe(error)}"
            ) from error
    return np.array(marked, int)


def _exactly(value: Any) -> Fraction:
    """Like `float`, this takes a comparison for 0 or 1."""
    return to_fraction(int(value) if isinstance(value, bool | np.bool_) else value)


def _ordered(found: States) -> tuple[States, Array]:
    """Numeric states ascending and others as they were found, and where each one went."""
    if found.vectors is None:
        return found, np.arange(len(found))
    order = np.lexsort(found.vectors.T[::-1])
    return found.take(order), np.argsort(order)


def _terminal(model: Model, state: Label, number: Callable[[Any], Any]) -> Any:
    assert model.terminal
    try:
        return number(model.terminal(state))
    except Exception as error:
        raise InputError(f"state {label_text(state)}: terminal: {describe(error)}") from error
