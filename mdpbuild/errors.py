"""The exception family, and the one warning category."""

import difflib
import warnings
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Self, TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """A `ValueError` for bad input. Its message names the place, the cause and any remedy."""

    place = ""
    """The place that was last put before the message."""

    def at(self, place: object) -> Self:
        """The same error, with a `place` before its message unless that is there already."""
        if not place or str(place) == self.place:
            return self
        error = type(self)(f"{place}: {self}")
        error.place = str(place)
        return error


class InvalidWeights(InputError):
    """A model's probabilities are no distribution, or one of its rates is negative."""


class LimitError(InputError):
    """An `InputError` for a problem that exceeds a limit, or an answer that does not converge."""


class TooLarge(LimitError):
    """A job needs more memory than the limit."""


class StillGrowing(LimitError):
    """A model's states were not all found within the limit, so it may have no end."""


class NotConverged(LimitError):
    """Wider boxes keep changing an answer."""


class InputWarning(UserWarning):
    """A warning that the input was usable, but had to be adjusted or looks doubtful."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def unwarned(is_repeat: bool = True) -> AbstractContextManager[object]:
    """A context without warnings, for work that would repeat those which were given already."""
    return warnings.catch_warnings(action="ignore") if is_repeat else nullcontext()


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word nearest to `word`, or else all of them."""
    by_lower = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_lower[nearest[0]]}?"
    return f"Choose from {', '.join(by_lower.values())}."


def choose(kind: str, name: str, table: Mapping[str, T]) -> T:
    """The entry of `table` under `name`, in any letter case."""
    key = str(name).strip().lower()
    if key not in table:
        raise InputError(f"unknown {kind} {name!r}. {suggestion(key, table)}")
    return table[key]


def refuse_beside(flag: str, others: Mapping[str, object]) -> None:
    """Refuse the first of the `others` that was given, so that no option is ignored."""
    if given := [name for name, value in others.items() if value]:
        raise InputError(f"{flag} does not go with {given[0]}")


def describe(error: BaseException) -> str:
    """An exception from a user's code, in one line."""
    text = " ".join(str(error).split())[:500]
    return f"{type(error).__name__}: {text}" if text else type(error).__name__
