"""A breadth-first walk through a model of plain functions, which lists each pair's outcomes."""

import math
import struct
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from fractions import Fraction
from itertools import islice
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild._support.progress import track
from mdpbuild.builder.budget import Budget
from mdpbuild.builder.truncating import Limits, nearest_point
from mdpbuild.errors import InputError, LimitError, describe
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import (
    Label,
    entries_of,
    label_text,
    to_action,
    to_label,
    with_members,
)
from mdpbuild.mdp.pairwise import pair_name
from mdpbuild.model import AMOUNT, STAY, Functions, Model, Rates

_STATES_AT_ONCE = 250
_STORED_AT_ONCE = 2000
_DEEPEST = 100


class Column:
    """Numbers that come one by one. A list takes them quickest, and arrays hold them tightest."""

    def __init__(self, dtype: type) -> None:
        self.recent: list[Any] = []
        self.stored = 0
        self._code = np.dtype(dtype).char
        self._parts: list[Array] = []

    def __len__(self) -> int:
        return self.stored + len(self.recent)

    def store(self) -> None:
        """Move the `recent` numbers into an array."""
        count = len(self.recent)
        if self._code == "O":
            part = np.fromiter(self.recent, object, count)
        else:  # This is three times as quick.
            packed = struct.Struct(f"{count}{self._code}").pack(*self.recent)
            part = np.frombuffer(packed, self._code)
        self._parts.append(part)
        self.stored += count
        self.recent.clear()

    def whole(self) -> Array:
        self.store()
        self._parts = [np.concatenate(self._parts)]
        return self._parts[0]


class Amounts(Column):
    """Amounts that come one by one. Each is a number, or a mapping of named counts."""

    def __init__(self, model: Model, exact: bool) -> None:
        super().__init__(object if exact else float)
        self._number = number_reader(exact)
        self._zero = self._number(0)
        self._names = {*model.weights, model.per} - {None}
        self._counts: dict[str, dict[int, Any]] = defaultdict(dict)
        """Each named count, by the position of the amount that has it."""

    def keep_counts(self, named: Any) -> Any:
        """Keep the counts of the amount that comes next, and give its plain part."""
        position = self.stored + len(self.recent)
        number = self._number
        plain = self._zero
        for name, count in named.items():
            if name == AMOUNT:
                plain = number(count)
            elif name in self._names:
                self._counts[name][position] = number(count)
            else:
                raise _UnknownCounter(f"the counter {name!r} is missing from the model's weights")
        return plain

    def by_name(self) -> dict[str, Array]:
        """The plain amounts and each named count, all of the same length."""
        plain = self.whole()
        columns = {AMOUNT: plain}
        for name, by_position in self._counts.items():
            positions = np.fromiter(by_position, np.intp)
            columns[name] = np.zeros_like(plain)
            columns[name][positions] = np.fromiter(by_position.values(), plain.dtype)
        return columns


class _UnknownCounter(InputError):
    """An amount names a count that has no weight."""


class Walk:
    """The states, pairs and outcomes of a model, in the order in which they are met.

    For a model of rates, `probabilities` holds the rates and `amounts` the lumps. A successor
    beyond the `limits` of a box moves to the box's nearest point.
    """

    def __init__(self, model: Model, limits: Limits, exact: bool) -> None:
        assert isinstance(model.decision, Functions)
        self._model = model
        self._functions = model.decision
        self._has_rates = isinstance(model.decision, Rates)
        self._limits = limits
        self._number = number_reader(exact)
        self._budget = Budget.for_unknown_size()
        self._room = float(self._budget.transitions)
        """How many more transitions the budget allows."""
        self._most_states = math.ceil(min(self._budget.states, 1e18))
        self._start = to_label(model.first_start)
        self._width = len(entries_of(self._start))
        self._tuple_type = type(self._start) if isinstance(self._start, tuple) else tuple
        self._usual_words = 2 * _words(self._start) + 100
        self._positions: dict[Label, int] = {}
        """The position of each state, and for a successor outside the box that of its nearest."""
        self._action_numbers: dict[Any, int] = {}
        """Like `actions`, but by the objects that the model gives."""

        self.states: list[Label] = []
        self.starts: list[int] = []
        self.layers: list[int] = []
        """Under a depth, how many states lie within 0 stages of a start, within 1, and so on."""
        self.actions: dict[Label, int] = {}
        self.last_pairs = Column(np.int64)
        """Where the pairs of each state end."""
        self.pair_action = Column(np.int64)
        self.running = Amounts(model, exact)
        """The running amount of each pair, if the model has one."""
        self.stopped: list[int] = []
        """The one pair of each end state."""
        self.ends = Column(np.int64)
        """Where the outcomes of each pair end."""
        self.successors = Column(np.int32)
        self.probabilities = Column(object if exact else float)
        self.amounts = Amounts(model, exact)

    def run(self, starts: Any, depth: int | None) -> None:
        """Visit all that the starts reach. A state that lies `depth` stages away only stays."""
        given = map(to_label, (*self._model.start_states, *starts))
        self.starts = [self._add(with_members(state, self._start)) for state in given]
        waiting = iter(self.states)  # It also yields the states that are appended meanwhile.
        with track("Exploring") as advance:
            while (done := len(self.last_pairs)) < len(self.states):
                count = _STATES_AT_ONCE
                is_end = self._model.absorbing
                if depth:
                    if not self.layers or done == self.layers[-1]:
                        self.layers.append(len(self.states))
                    count = min(count, self.layers[-1] - done)
                    if len(self.layers) > depth:
                        is_end = _always
                self._visit(islice(waiting, count), is_end)
                advance(len(self.last_pairs) - done)

    def _add(self, state: Any) -> int:
        """The position of a state, which is listed if it is new."""
        # A plain state needs no conversion, and most are seen at once to lie in the box.
        is_plain = True
        is_inside = True
        if type(state) is int:
            for _, low, high in self._limits:
                is_inside = low <= state <= high and is_inside
        elif type(state) is self._tuple_type:
            for entry in state:
                if type(entry) is not int and type(entry) is not str:
                    is_plain = False
            for column, low, high in self._limits:
                entry = state[column] if len(state) == self._width else None
                if type(entry) is not int or entry < low or entry > high:
                    is_inside = False
        else:
            is_plain = False
            is_inside = not self._limits
        if not is_plain:
            state = like_start(to_label(state), self._start)
        if not is_inside and (nearest := nearest_point(state, self._limits, self._width)) != state:
            position = self._add(nearest)
            self._positions[state] = position
            return position
        new = len(self.states)
        position = self._positions.setdefault(state, new)
        if position == new:
            self.states.append(state)
            if new >= self._most_states:
                raise self._budget.exceeded("states")
            # States that keep getting longer use room too, as each is slow to handle. Of the
            # plain ones, every 64th stands for the others.
            if not is_plain:
                self._room -= 5 * max(_words(state) - self._usual_words, 0)
            elif not new % 64:
                self._room -= 64 * 5 * max(_words(state) - self._usual_words, 0)
        return position

    def _visit(self, states: Iterator[Label], stays: Callable[[Any], Any] | None) -> None:
        """List the pairs of `states`.

        This is the one loop that runs for every outcome, so all that it uses has a local name.
        """
        actions_of = self._functions.actions
        outcomes_of = self._functions.outcomes
        running_of = getattr(self._functions, "running", None)
        number = self._number
        find = self._positions.get
        action_numbers = self._action_numbers
        successors = self.successors.recent
        probabilities = self.probabilities.recent
        amounts = self.amounts.recent
        running = self.running.recent
        pair_action = self.pair_action.recent
        last_pairs = self.last_pairs.recent
        ends = self.ends.recent
        stored_outcomes = self.successors.stored
        stored_pairs = self.ends.stored
        listed = len(successors)
        room = self._room
        try:
            for state in states:
                action = None
                if stays is not None and stays(state):
                    self._stop(state)
                    listed += 1
                    continue
                actions = actions_of(state)
                if isinstance(actions, str):
                    raise InputError(
                        f"actions() must give a list of labels, not the text {actions!r}"
                    )
                for action in actions:
                    for outcome in outcomes_of(state, action):
                        room -= 1.0
                        if room < 0.0:
                            raise self._budget.exceeded("transitions")
                        try:
                            probability, successor, amount = outcome
                            if type(probability) is not number:
                                probability = number(probability)
                            if not probability:
                                continue
                            if type(amount) is dict:
                                amount = self.amounts.keep_counts(amount)
                            else:
                                amount = number(amount)
                        except (TypeError, ValueError):
                            probability, successor, amount = self._read_slowly(outcome)
                        try:
                            position = find(successor)
                        except TypeError:  # A list or an array.
                            position = None
                        if position is None:
                            self._room = room
                            position = self._add(successor)
                            room = self._room
                        successors.append(position)
                        probabilities.append(probability)
                        amounts.append(amount)
                    listed_before = listed
                    listed = len(successors)
                    if listed == listed_before:
                        room = self._without_outcome(room)
                    ends.append(stored_outcomes + listed)
                    try:
                        pair_action.append(action_numbers[action])
                    except (KeyError, TypeError):
                        pair_action.append(self._number_action(action))
                    if running_of is not None:
                        amount = running_of(state, action)
                        try:
                            if type(amount) is dict:
                                running.append(self.running.keep_counts(amount))
                            else:
                                running.append(number(amount))
                        except (TypeError, ValueError):
                            running.append(self._read_running(amount))
                last_pairs.append(stored_pairs + len(ends))
        except LimitError:
            raise
        except (Exception, SystemExit) as error:
            place = f"state {label_text(state)}" if action is None else pair_name(state, action)
            cause = error if isinstance(error, InputError) else describe(error)
            raise InputError(f"{place}: {cause}") from error
        self._room = room
        if listed > _STORED_AT_ONCE:
            for column in self._columns():
                column.store()

    def _columns(self) -> Iterable[Column]:
        yield from (self.last_pairs, self.pair_action, self.running, self.ends)
        yield from (self.successors, self.probabilities, self.amounts)

    def _without_outcome(self, room: float) -> float:
        """The room left after a pair with no outcome. Only rates may have one, which stays."""
        if not self._has_rates:
            raise InputError("it has no outcome, so the probabilities sum to 0, not 1")
        if room < 1:
            raise self._budget.exceeded("transitions")
        return room - 1

    def _stop(self, state: Label) -> None:
        """List the one pair of an end state, which stays as it is at no cost."""
        self.stopped.append(len(self.ends))
        self.successors.recent.append(self._positions[state])
        self.probabilities.recent.append(self._number(1))
        self.amounts.recent.append(self._number(0))
        self.ends.recent.append(len(self.successors))
        self.pair_action.recent.append(self.actions.setdefault(STAY, len(self.actions)))
        self.last_pairs.recent.append(len(self.ends))
        if getattr(self._functions, "running", None) is not None:
            self.running.recent.append(self._number(0))

    def _number_action(self, action: Any) -> int:
        number = self.actions.setdefault(to_action(action), len(self.actions))
        with suppress(TypeError):  # A list or an array is read anew each time.
            self._action_numbers[action] = number
        return number

    def _read_slowly(self, outcome: Any) -> tuple[Any, Any, Any]:
        """Read an outcome whose amount is a mapping but no dict, or say what is wrong with it."""
        try:
            probability, successor, named = outcome
            return self._number(probability), successor, self.amounts.keep_counts(named)
        except _UnknownCounter:
            raise
        except (TypeError, ValueError, AttributeError):
            form = "an outcome must be (probability, next_state, cost or reward)"
            if self._has_rates:
                form = "each of rates() must be (rate, next_state, cost or reward)"
            raise InputError(f"{form}, not {outcome!r:.80}") from None

    def _read_running(self, named: Any) -> Any:
        if not isinstance(named, Mapping):
            raise InputError(f"running() must give a number or named counts, not {named!r:.80}")
        return self.running.keep_counts(named)


def like_start(state: Any, start: Any) -> Any:
    """A tuple as the start's named tuple, if it has that length. Other states stay as they are."""
    is_bare = type(state) is tuple and type(start) is not tuple and hasattr(start, "_make")
    return start._make(state) if is_bare and len(state) == len(start) else state


def number_reader(exact: bool) -> Callable[[Any], Any]:
    """What turns a model's numbers into fractions, or else into floats."""
    return _exactly if exact else float


def _exactly(value: Any) -> Fraction:
    """Like `float`, this takes a comparison for 0 or 1."""
    return to_fraction(int(value) if isinstance(value, bool | np.bool_) else value)


def _always(state: Any) -> bool:
    return True


def _words(label: Any, depth: int = 0) -> int:
    """About how many machine words a state takes."""
    if not isinstance(label, tuple):
        size_in_bytes = label.bit_length() // 8 if isinstance(label, int) else len(str(label))
        return size_in_bytes // 8 + 1
    if depth == _DEEPEST:
        raise LimitError(
            f"a state has tuples nested past the limit of {_DEEPEST} deep. "
            "If the model keeps growing, bound its states."
        )
    return sum(_words(entry, depth + 1) for entry in label) + 1
