"""Telling which of a model's actions a candidate or a policy means."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild._support.numerals import split_list, to_fraction
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, is_number, label_text, to_action, without_numpy

NO_ACTION = -1

# How far, relatively, a number may be from an action that is not whole, and still stand for it.
_COMPUTED_TOLERANCE = 1e-9
_WRITTEN_TOLERANCE = 1e-4  # Text may have been printed with few digits.


class Written(str):
    """An action as a table or a command line spells it, which may stand for a number or a tuple."""


class ActionIndex:
    """Finds answers among `actions`. A float stands for the fraction or float that it rounds."""

    def __init__(self, actions: Sequence[Label]) -> None:
        self._actions = actions
        self._positions = {action: position for position, action in enumerate(actions)}
        self._last_labels: Sequence[Any] | None = None
        self._last_positions: Array = np.zeros(0)

    def positions(self, labels: Sequence[Any]) -> Array:
        """The position of each label, or `NO_ACTION`.

        One more `NO_ACTION` is appended, so that the index -1, for a missing answer, picks it.
        """
        if labels is not self._last_labels:  # The answers of all horizons share one list.
            self._last_positions = np.array([*map(self.find, labels), NO_ACTION], np.intp)
            self._last_labels = labels
        return self._last_positions

    def codes(self, labels: Sequence[Any] | Array) -> Array:
        """The position of each of many labels, of which few are distinct."""
        if isinstance(labels, np.ndarray) and labels.dtype != object and labels.ndim == 1:
            distinct, which = np.unique(labels, return_inverse=True)
            return self.codes(distinct.tolist())[which]
        find: Callable[[Any], int] = self.find
        with suppress(TypeError):  # A list or an array, which may stand for a tuple, has no hash.
            find = {label: self.find(label) for label in set(labels)}.__getitem__
        return np.fromiter(map(find, labels), np.int64, len(labels))

    def find(self, label: Any) -> int:
        """The position of the action that `label` means, or `NO_ACTION` if not just one fits."""
        if not isinstance(label, Written):
            try:
                return self._nearest(to_action(label), _COMPUTED_TOLERANCE)
            except InputError:
                return NO_ACTION
        # Text is matched exactly, then without spaces and quotes, then in any case, then by value.
        if label in self._positions:
            return self._positions[label]
        for spelling in (_bare(label), _bare(label).casefold()):
            found = self._spellings.get(spelling, ())
            if len(found) == 1:
                return min(found)
        return self._nearest(read_action(label), _WRITTEN_TOLERANCE)

    def _nearest(self, label: Any, tolerance: float) -> int:
        if label in self._positions:
            return self._positions[label]
        near = [at for at, action in self._inexact if _is_close(label, action, tolerance)]
        return near[0] if len(near) == 1 else NO_ACTION

    @cached_property
    def _spellings(self) -> dict[str, set[int]]:
        spellings: dict[str, set[int]] = {}
        for position, text in enumerate(map(label_text, self._actions)):
            for spelling in (_bare(text), _bare(text).casefold()):
                spellings.setdefault(spelling, set()).add(position)
        return spellings

    @cached_property
    def _inexact(self) -> list[tuple[int, Label]]:
        return [(at, action) for at, action in enumerate(self._actions) if _is_inexact(action)]


def read_action(text: str) -> Any:
    """The number or tuple that a cell spells, or else its text."""
    text = without_numpy(text).strip()
    if not text.startswith(("(", "[")):
        with suppress(InputError):
            number = to_fraction(text.strip("'").replace(",", "."))
            return int(number) if number.denominator == 1 else float(number)
    elif "(" not in text[1:] and "[" not in text[1:]:  # A nested tuple is matched by its text.
        return tuple(map(read_action, split_list(text)))
    return text


def _bare(text: str) -> str:
    return "".join(character for character in without_numpy(text) if character not in " '\"")


def _is_inexact(action: Label) -> bool:
    if isinstance(action, tuple):
        return any(map(_is_inexact, action))
    return not isinstance(action, int | str)


def _is_close(given: Any, action: Any, tolerance: float) -> bool:
    if isinstance(given, tuple) and isinstance(action, tuple) and len(given) == len(action):
        return all(_is_close(*pair, tolerance) for pair in zip(given, action, strict=True))
    if is_number(given) and is_number(action) and not isinstance(action, int):
        fits_a_float = abs(given) < 1e300
        return fits_a_float and math.isclose(given, action, rel_tol=tolerance, abs_tol=1e-15)
    return bool(given == action)


def shown_action(label: Any) -> Any:
    """What a candidate gave, for a report. A whole float is an int, and NaN is nothing."""
    label = read_action(label) if isinstance(label, Written) else label
    if not isinstance(label, float):
        return label
    if not math.isfinite(label):
        return None
    return int(label) if label.is_integer() and abs(label) < 2**53 else label
