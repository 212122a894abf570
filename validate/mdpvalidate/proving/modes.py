"""Variables whose values are strings or enum members, such as "on" and "off".

A proof numbers the values of such a *mode* from 0, so that the states form a box of whole numbers.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from mdpbuild.builder.walking import like_start
from mdpbuild.matrices.labels import entries_of, to_label

_MOST_STATES = 1000
_MOST_MOVES = 20_000
"""The search for a mode's values stops at either."""


@dataclass(frozen=True)
class Modes:
    """The `names` of the values of each mode, by its place in a state.

    They are names, and not the members, since a family may make its enum anew in each call.
    """

    names: dict[int, tuple[str, ...]] = field(default_factory=dict)

    def numbered(self, entries: Sequence[Any], start: Sequence[Any]) -> tuple[Any, ...]:
        """A state's entries with a number for each mode, or None for a value that it lacks."""
        found = list(entries)
        for place, names in self.names.items() if len(entries) == len(start) else ():
            entry = entries[place]
            is_known = type(entry) is type(start[place]) and _name(entry) in names
            found[place] = names.index(_name(entry)) if is_known else None
        return tuple(found)

    def named(self, entries: Sequence[Any], start: Sequence[Any]) -> list[Any]:
        """The inverse of `numbered`. For a symbol, the comparisons give each value a branch."""
        found = list(entries)
        for place, names in self.names.items():
            number = 0
            while number < len(names) - 1 and entries[place] > number:
                number += 1
            kind = type(start[place])
            found[place] = kind[names[number]] if issubclass(kind, Enum) else names[number]
        return found


def is_word(entry: object) -> bool:
    return type(entry) is str or isinstance(entry, Enum)


def modes_of(model: Any) -> Modes:
    """The values that the first states have. The prover refuses a move to any other."""
    start = entries_of(to_label(model.first_start))
    found: dict[int, dict[Any, None]] = {
        place: {entry: None} for place, entry in enumerate(start) if is_word(entry)
    }
    with suppress(Exception):  # The symbolic run says what is wrong, and where.
        for entries in map(entries_of, _first_states(model) if found else ()):
            for place, values in found.items() if len(entries) == len(start) else ():
                if type(entries[place]) is type(start[place]):
                    values[entries[place]] = None
    names = {}
    for place, values in found.items():
        kind = type(start[place])
        ordered = [each for each in kind if each in values] if issubclass(kind, Enum) else values
        names[place] = tuple(map(_name, ordered))
    return Modes(names)


def _name(entry: str | Enum) -> str:
    return entry._name_ if isinstance(entry, Enum) else entry


def _first_states(model: Any) -> Iterator[Any]:
    start = to_label(model.first_start)
    states = list(map(to_label, model.start_states))
    seen = set(states)
    moves = 0
    for count, state in enumerate(states):
        if count == _MOST_STATES or moves > _MOST_MOVES:
            return
        yield state
        given = like_start(state, start)
        if model.absorbing and model.absorbing(given):
            continue
        for action in model.decision.actions(given):
            for weight, successor, _ in model.decision.outcomes(given, action):
                moves += 1
                if weight and (label := to_label(successor)) not in seen:
                    seen.add(label)
                    states.append(label)
