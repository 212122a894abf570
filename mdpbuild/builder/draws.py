"""Refusing a model that draws an outcome at random, where it should list them all.

The proof is a state that gives two different answers, so a seeded table or a cache is no fault.
A few states of every model are asked again. Those that move a generator on are asked many times.
"""

import pickle
import random
import time
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import cycle
from numbers import Real
from types import CodeType
from typing import Any

import numpy as np

from mdpbuild._support.inspecting import names_in, used_by
from mdpbuild.errors import InputError, describe, warn
from mdpbuild.matrices.labels import label_text, to_label

Ask = Callable[[Any], list[Any]]
"""Takes a slice of the states, and gives for each all that the model says about it."""

_KINDS = random.Random, np.random.RandomState, np.random.Generator, np.random.BitGenerator
_MAKERS = {"default_rng", "secrets", "urandom", "SystemRandom", *(k.__name__ for k in _KINDS)}
_ADVICE = "A model must list every outcome with its probability, and not draw one at random."
_GROUPS = 32
_SECONDS, _SECONDS_IF_UNWATCHED, _SECONDS_IF_DRAWING = 0.001, 0.03, 0.5


class Unordered(list[Any]):
    """A part of an answer that may come in any order."""


class Generators:
    """The random generators that a model's functions can use, watched from before it is built."""

    def __init__(self, *functions: Any) -> None:
        used = used_by(*functions)
        own = [each for each in used if issubclass(type(each), _KINDS)]
        self._own = [each for each in own if not isinstance(each, random.SystemRandom)]
        self._has_unwatched = len(self._own) < len(own) or any(
            _MAKERS.intersection(names_in(each)) for each in used if type(each) is CodeType
        )
        self._at_first = self._positions()

    def _positions(self) -> list[Any]:
        own = [each.getstate() if isinstance(each, random.Random) else each for each in self._own]
        return [random.getstate(), pickle.dumps([np.random.get_state(legacy=False), own])]

    def refuse_draws(self, ask: Ask, states: Any, at_once: int = 1, place: str = "") -> None:
        """Call this after building. `ask` is about as quick on `at_once` states as on one."""

        def require_same(group: Any, first: list[Any]) -> None:
            for at, (one, other) in enumerate(zip(first, _answers(ask, group), strict=True)):
                if not _are_same(one, other):
                    state = f"{place}state {label_text(to_label(group[at]))}"
                    raise InputError(f"{state}: asked twice, it gave two answers. {_ADVICE}")

        def moves_on(group: Any) -> bool:
            """A function that seeds a generator anew leaves it where it did the last time."""
            before, first = self._positions(), _answers(ask, group)
            if before == (after := self._positions()):
                return False
            require_same(group, first)
            return after != self._positions()

        drawing = [states] * (self._positions() != self._at_first)
        for _ in range(3):
            if len(drawing) < _GROUPS:
                drawing = [
                    part for each in drawing for part in _split(each, at_once) if moves_on(part)
                ]
        count, seconds = (1000, _SECONDS_IF_UNWATCHED) if self._has_unwatched else (4, _SECONDS)
        groups = drawing or [each[:at_once] for each in _split(states, at_once, count)]
        asked = [(each, _answers(ask, each)) for each in groups]
        end = time.monotonic() + (_SECONDS_IF_DRAWING if drawing else seconds)
        for calls, (group, first) in enumerate(cycle(asked)):
            if calls >= len(asked) and time.monotonic() > end:
                break
            require_same(group, first)
        if drawing:
            warn(f"{place}random numbers are drawn, though no answer was seen to vary. {_ADVICE}")


def _split(states: Any, least: int, parts: int = _GROUPS) -> list[Any]:
    size = max(-(-len(states) // parts), least)
    return [states[first : first + size] for first in range(0, len(states), size)]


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
    """An answer without its order and its rounding."""
    answer = answer.tolist() if hasattr(answer, "tolist") else answer
    if isinstance(answer, Unordered | Mapping):
        parts = answer.items() if isinstance(answer, Mapping) else answer
        return frozenset(Counter(map(_essence, parts)).items())
    if isinstance(answer, tuple | list):
        return tuple(map(_essence, answer))
    is_amount = isinstance(answer, Real) and (not isinstance(answer, int) or abs(answer) < 1e11)
    return f"{float(answer) + 0:.11e}" if is_amount else repr(answer)
