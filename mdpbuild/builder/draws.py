"""Refusing a model that draws an outcome at random, where it should list them all.

Two things prove a draw: a state that gives two different answers, and a state that takes new
numbers from a generator whenever it is asked. So a seeded table or a cache is no fault.
"""

import pickle
import random
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from numbers import Real
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from mdpbuild.errors import InputError, describe
from mdpbuild.matrices.labels import label_text, to_label

Ask = Callable[[Any], list[Any]]
"""Takes some states, and gives for each all that the model says about it."""

_GENERATORS = random.Random, np.random.RandomState, np.random.Generator
_ADVICE = (
    "A model must list every outcome with its probability, and not draw one at random. "
    "Draw any random data once, before the model is made."
)
_SAMPLED_STATES = 48
_SAMPLED_SHARE = 0.01  # A large model has this share of its states asked again.
_QUESTIONS = 192  # The states of a small model are asked this often in all.
_SECONDS = 0.05  # A slow model is asked only twice.
_COPIES_IN_A_BATCH = 8
_DRAWS_IN_A_ROW = 5  # Another thread may draw once in a while, but not during each of these asks.


class Unordered(list[Any]):
    """A part of an answer that may come in any order."""


class Generators:
    """The global random generators and those beside a model's functions, watched as it is built."""

    def __init__(self, *functions: Any) -> None:
        beside = {id(value): value for each in functions for value in _values_beside(each)}
        self._own = [value for value in beside.values() if type(value) in _GENERATORS]
        self._at_first = self._positions()

    def _positions(self) -> list[Any]:
        """Where each generator stands in its sequence."""
        return [random.getstate(), pickle.dumps([np.random.get_state(legacy=False), self._own])]

    def refuse_draws(self, ask: Ask, states: Any, place: str = "") -> None:
        """Call this after building. `states` is a list, or an array for a model of events."""
        if not len(states):
            return
        has_drawn = self._positions() != self._at_first
        sample = _sample_of(states)
        # Two answers say more about a fault than a generator does, so they are worth a search.
        questions = 10 * _QUESTIONS if has_drawn else _QUESTIONS
        end = time.process_time() + _SECONDS
        first = _answers(ask, sample)
        rounds = questions // max(len(states), len(sample))
        for _ in range(max(rounds - 1, 1)):
            _require_same(sample, first, _answers(ask, sample), place)
            if time.process_time() > end:
                break
        if has_drawn:
            self._refuse_drawing_state(ask, states, place)

    def _refuse_drawing_state(self, ask: Ask, states: Any, place: str) -> None:
        """Find by bisection a state that moves a generator on, if there is one."""

        def moves_on(group: Any) -> bool:
            """A function that seeds a generator anew leaves it where it did the last time."""
            first = _answers(ask, group)
            before = self._positions()
            _require_same(group, first, _answers(ask, group), place)
            return self._positions() != before

        if not moves_on(states):
            return
        while len(states) > 1:
            middle = len(states) // 2
            states = states[:middle] if moves_on(states[:middle]) else states[middle:]
        if all(moves_on(states) for _ in range(_DRAWS_IN_A_ROW)):
            raise _refusal(place, states[0], "it drew random numbers both times")


def _values_beside(function: Any) -> Iterator[Any]:
    """The variables that a function can name: its module's, its closure's and its object's."""
    if isinstance(function, partial):
        yield from (*function.args, *function.keywords.values())
        yield from _values_beside(function.func)
    elif isinstance(function, MethodType):
        yield from getattr(function.__self__, "__dict__", {}).values()
        yield from _values_beside(function.__func__)
    elif isinstance(function, FunctionType):
        yield from (*function.__globals__.values(), *(function.__defaults__ or ()))
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # The variable has no value yet.
                yield cell.cell_contents


def _sample_of(states: Any) -> Any:
    """A seeded sample. A batch takes about as long whatever its size, so it holds repeats."""
    count = max(_SAMPLED_STATES, int(_SAMPLED_SHARE * len(states)))
    chosen = sorted(random.Random(0).sample(range(len(states)), min(count, len(states))))
    if isinstance(states, np.ndarray):
        copies = _COPIES_IN_A_BATCH if count == _SAMPLED_STATES else 1
        return states[chosen * copies]
    return [states[position] for position in chosen]


def _require_same(states: Any, first: list[Any], second: list[Any], place: str) -> None:
    for position, (one, other) in enumerate(zip(first, second, strict=True)):
        if not _are_same(one, other):
            raise _refusal(place, states[position], "it gave two answers")


def _refusal(place: str, state: Any, cause: str) -> InputError:
    name = label_text(to_label(state))
    return InputError(f"{place}state {name}: asked twice, {cause}. {_ADVICE}")


def _answers(ask: Ask, states: Any) -> list[Any]:
    try:
        return ask(states)
    except (Exception, SystemExit) as error:
        return [describe(error)] * len(states)


def _are_same(one: Any, other: Any) -> bool:
    try:
        return bool(one == other) or _essence(one) == _essence(other)
    except ValueError:  # Arrays do not compare as a whole.
        return bool(_essence(one) == _essence(other))


def _essence(answer: Any) -> Any:
    """An answer without its order and its rounding. Numbers keep twelve digits."""
    if hasattr(answer, "tolist"):
        answer = answer.tolist()
    if isinstance(answer, Unordered | Mapping):
        parts = answer.items() if isinstance(answer, Mapping) else answer
        return frozenset(Counter(map(_essence, parts)).items())
    if isinstance(answer, tuple | list):
        return tuple(map(_essence, answer))
    # A long integer may be a state, of which every digit counts.
    is_amount = isinstance(answer, Real) and (not isinstance(answer, int) or abs(answer) < 1e11)
    return f"{float(answer) + 0:.11e}" if is_amount else repr(answer)
