"""Building a model that is given as plain functions, one state at a time."""

import math
import struct
from collections import defaultdict
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild._support.progress import track
from mdpbuild.builder.budget import Budget
from mdpbuild.builder.draws import Generators, Unordered
from mdpbuild.errors import InputError, LimitError, describe
from mdpbuild.matrices.arrays import Array, inverse, lexicographic_order
from mdpbuild.matrices.factors import cancelled_in
from mdpbuild.matrices.labels import (
    Label,
    entries_of,
    label_text,
    to_action,
    to_label,
    with_members,
)
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.mdp.pairwise import from_pairs, pair_name
from mdpbuild.model import AMOUNT, STAY, Functions, Model

_AT_ONCE, _STORED_AT_ONCE = 250, 2000
_DEEPEST = 100


class _Column:
    """Numbers that come one by one. A list takes them quickest, and arrays hold them tightest."""

    def __init__(self, dtype: type) -> None:
        self.recent, self.stored = list[Any](), 0
        self._code, self._parts = np.dtype(dtype).char, list[Array]()

    def __len__(self) -> int:
        return self.stored + len(self.recent)

    def store(self) -> None:
        """Move the `recent` numbers into an array."""
        count, code = len(self.recent), self._code
        if code == "O":
            self._parts.append(np.fromiter(self.recent, object, count))
        else:  # This is three times as quick.
            self._parts.append(np.frombuffer(struct.pack(f"{count}{code}", *self.recent), code))
        self.stored += count
        self.recent.clear()

    def whole(self) -> Array:
        self.store()
        self._parts = [np.concatenate(self._parts)]
        return self._parts[0]


def _always(state: Any) -> bool:
    return True


class _Walk:
    """A breadth-first walk that lists every pair and its outcomes."""

    def __init__(self, model: Model, exact: bool) -> None:
        assert isinstance(model.decision, Functions)
        self.model, self.functions = model, model.decision
        self.generators = Generators(self.functions, model.absorbing, model.terminal, model.labels)
        self.number: Callable[[Any], Any] = _exactly if exact else float
        self.budget = Budget.for_unknown_size()
        self.room = float(self.budget.transitions)
        self.start = to_label(model.start)
        self.most_states = math.ceil(min(self.budget.states, 1e18))
        self.is_named = hasattr(self.start, "_make")
        self.usual_words = 2 * _words(self.start) + 100
        self.states: list[Label] = []
        self.positions: dict[Label, int] = {}
        self.layers: list[int] = []
        """How many states lie within 0 stages of a start, within 1 stage, and so on."""
        self.actions: dict[Label, int] = {}
        dtype = object if exact else float
        self.last_pairs, self.pair_action = list[int](), list[int]()
        """Where the pairs of each state end, and the action of each pair."""
        self.ends, self.successors = _Column(np.int64), _Column(np.int32)
        """Where the outcomes of each pair end, and the successor of each outcome."""
        self.probabilities, self.amounts = _Column(dtype), _Column(dtype)
        self.counts: dict[str, dict[int, Any]] = defaultdict(dict)
        """Each named count, by the number of the outcome that has it."""

    def add(self, state: Any) -> int:
        """The position of a state, which is listed if it is new."""
        is_plain = type(state) is int or type(state) is tuple
        for entry in state if type(state) is tuple else ():
            if type(entry) is not int:
                is_plain = False
        label = state if is_plain else to_label(state)
        if self.is_named:
            label = like_start(label, self.start)
        new = len(self.states)
        if (position := self.positions.setdefault(label, new)) == new:
            self.states.append(label)
            if new >= self.most_states:
                raise self.budget.exceeded("states")
            # States that keep getting longer use room too, as each is slow to handle.
            if not is_plain or new % 64 == 0:
                self.room -= (320 if is_plain else 5) * max(_words(label) - self.usual_words, 0)
        return position

    def run(self, starts: Any, depth: int | None) -> None:
        """Visit all that the starts reach. A state that lies `depth` stages away only stays."""
        given = map(to_label, (self.model.start, *starts))
        self.starts = [self.add(with_members(state, self.start)) for state in given]
        with track("Exploring") as advance:
            while (done := sum(self.layers[-1:])) < len(self.states):
                is_last = len(self.layers) == depth
                self.layers.append(len(self.states))
                for first in range(done, self.layers[-1], _AT_ONCE):
                    states = self.states[first : min(first + _AT_ONCE, self.layers[-1])]
                    self._visit(states, _always if is_last else self.model.absorbing)
                    advance(len(states))

    def refuse_draws(self, depth: int | None) -> None:
        visited = self.states[: self.layers[:depth][-1]]
        self.generators.refuse_draws(lambda states: list(map(self._answer, states)), visited)

    def _answer(self, state: Label) -> list[Any]:
        """All that the model says about a state."""
        model, functions = self.model, self.functions
        is_end = model.absorbing and model.absorbing(state)
        pairs = Unordered(
            (action, Unordered(map(tuple, functions.outcomes(state, action))))
            for action in (() if is_end else functions.actions(state))
        )
        marks = [bool(holds(state)) for holds in model.labels.values()]
        return [pairs, marks, model.terminal and model.terminal(state)]

    def _visit(self, states: list[Label], stays: Callable[[Any], Any] | None) -> None:
        """List the pairs of `states`. This is the one loop that runs for every outcome."""
        actions_of, outcomes_of = self.functions.actions, self.functions.outcomes
        number, find, room, numbered = self.number, self.positions.get, self.room, self.actions
        successors, before = self.successors.recent, self.successors.stored
        probabilities, amounts = self.probabilities.recent, self.amounts.recent
        pair_action, ends = self.pair_action, self.ends.recent
        listed, last_pairs = len(successors), self.last_pairs
        try:
            for state in states:
                action = None
                is_end = stays is not None and stays(state)
                if isinstance(actions := [STAY] if is_end else actions_of(state), str):
                    raise InputError(
                        f"actions() must give a list of labels, not the text {actions!r}"
                    )
                for action in actions:
                    for outcome in [(1, state, 0)] if is_end else outcomes_of(state, action):
                        try:
                            probability, successor, amount = outcome
                            if type(probability) is not number:
                                probability = number(probability)
                            amount = number(amount)
                        except (TypeError, ValueError):
                            probability, successor, amount = self._with_counts(outcome)
                        if probability:
                            try:
                                position = find(successor)
                            except TypeError:
                                position = None
                            if position is None:
                                self.room = room
                                position, room = self.add(successor), self.room
                            successors.append(position)
                            probabilities.append(probability)
                            amounts.append(amount)
                        room -= 1.0
                        if room < 0.0:
                            raise self.budget.exceeded("transitions")
                    if listed == (listed := len(successors)):
                        raise InputError("it has no outcome, so the probabilities sum to 0, not 1")
                    is_plain = type(action) is int or type(action) is str
                    if (label := action if is_plain else to_action(action)) not in numbered:
                        numbered[label] = len(numbered)
                    pair_action.append(numbered[label])
                    ends.append(before + listed)
                last_pairs.append(len(pair_action))
        except LimitError:
            raise
        except (Exception, SystemExit) as error:
            place = f"state {label_text(state)}" if action is None else pair_name(state, action)
            cause = error if isinstance(error, InputError) else describe(error)
            raise InputError(f"{place}: {cause}") from error
        self.room = room
        if listed > _STORED_AT_ONCE:
            for column in self.successors, self.probabilities, self.amounts, self.ends:
                column.store()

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
        return (label.bit_length() // 8 if isinstance(label, int) else len(str(label))) // 8 + 1
    if depth == _DEEPEST:
        raise LimitError(
            f"a state has tuples nested past the limit of {_DEEPEST} deep. "
            "If the model keeps growing, bound its states."
        )
    return sum(_words(entry, depth + 1) for entry in label) + 1


def explore_functions(model: Model, starts: Any) -> None:
    """Call the model's functions on every state that it reaches, and keep nothing."""
    walk = _Walk(model, False)
    walk.run(starts, None)
    walk.refuse_draws(None)


def build_from_functions(model: Model, starts: Any, depth: int | None, exact: bool) -> MDP:
    walk, dtype = _Walk(model, exact), object if exact else float
    if model.variables and len(model.variables) != (width := len(entries_of(walk.start))):
        raise InputError(f"variables has {len(model.variables)} names for {width} state entries")
    walk.run(starts, depth)

    states, rank = _ordered(States.from_labels(walk.states, model.variables))
    indptr, probabilities = np.append(0, walk.ends.whole()), walk.probabilities.whole()
    by_outcome = {AMOUNT: walk.amounts.whole(), **dict(_counts(walk, dtype))}
    counters, cancelled = _expected(by_outcome, probabilities, indptr)
    reach = terminal = None
    if depth and len(walk.layers) > depth:
        distances = np.searchsorted(walk.layers, np.argsort(rank), side="right")
        reach = depth - distances
    if model.terminal:
        terminal = np.array([_terminal(model, state, walk.number) for state in states], dtype)
    marks = {name: _marked(name, holds, states) for name, holds in model.labels.items()}
    walk.refuse_draws(depth)
    return from_pairs(
        states=states,
        actions=list(walk.actions),
        pair_state=np.repeat(rank, np.diff([0, *walk.last_pairs])),
        pair_action=np.array(walk.pair_action, np.int64),
        indptr=indptr,
        successors=rank.take(walk.successors.whole()),
        amounts=counters.pop(AMOUNT),
        cancelled=cancelled,
        counters=counters,
        probabilities=probabilities,
        starts=tuple(dict.fromkeys(rank[walk.starts].tolist())),
        terminal_values=terminal,
        reach=reach,
        sum_hint=" If they are rates, use Model.from_rates.",
        marks=marks,
    )


def _counts(walk: _Walk, dtype: type) -> Iterator[tuple[str, Array]]:
    """Each named count, with one entry for each outcome."""
    for name, by_outcome in walk.counts.items():
        counts: Array = np.zeros(len(walk.successors), dtype)
        counts[list(by_outcome)] = list(by_outcome.values())
        yield name, counts


def _expected(
    by_outcome: dict[str, Array], probabilities: Array, indptr: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The mean of each counter for each pair, and what cancelled in it."""
    means, cancelled = {}, {}
    with np.errstate(all="ignore"):  # What is not finite is refused by name afterwards.
        for name, amounts in by_outcome.items():
            terms = amounts * probabilities
            means[name] = np.add.reduceat(terms, indptr[:-1])
            if terms.dtype != object and terms.min(initial=0) < 0 < terms.max(initial=0):
                sizes = np.add.reduceat(np.abs(terms), indptr[:-1])
                cancelled[name] = cancelled_in(means[name], sizes)
    return means, cancelled


def _marked(name: str, holds: Callable[[Any], Any], states: States) -> Array:
    marked = []
    for position, state in enumerate(states):
        try:
            marked += [position] * bool(holds(state))
        except (Exception, SystemExit) as error:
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
    order = lexicographic_order(found.vectors)
    return found.take(order), inverse(order)


def _terminal(model: Model, state: Label, number: Callable[[Any], Any]) -> Any:
    assert model.terminal
    try:
        return number(model.terminal(state))
    except (Exception, SystemExit) as error:
        raise InputError(f"state {label_text(state)}: terminal: {describe(error)}") from error
