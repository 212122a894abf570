"""A box: a range for some of a model's variables.

A successor outside it moves to its nearest point.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mdpbuild._support.numerals import to_integer
from mdpbuild.errors import InputError, suggestion

Ranges = Mapping[str, Any] | Iterable[tuple[str, Any]]
"""For each variable `(low, high)`, or the text `low:high`."""


@dataclass(frozen=True)
class Box:
    """Each range is a variable's name, its lowest value and its highest."""

    ranges: tuple[tuple[str, Any, Any], ...]

    def __str__(self) -> str:
        return " ".join(f"{name}={low}:{high}" for name, low, high in self.ranges)

    def to_dict(self) -> dict[str, list[int]]:
        return {name: [low, high] for name, low, high in self.ranges}

    def widened(self, share: float = 1) -> "Box":
        """The box with each end moved out by that share of `high - low`, and by 1 at least."""
        margins = (max(int(share * (high - low)), 1) for _, low, high in self.ranges)
        pairs = zip(self.ranges, margins, strict=True)
        return Box(tuple((name, low - more, high + more) for (name, low, high), more in pairs))

    def columns(self, variables: Sequence[str]) -> list[tuple[int, Any, Any]]:
        """The ranges, with the place of each variable among `variables` for its name."""
        return [(column_of(name, variables), low, high) for name, low, high in self.ranges]


def column_of(name: str, variables: Sequence[str]) -> int:
    if name not in variables:
        hint = "Name the entries of its states with variables=[...]."
        hint = suggestion(name, variables) if variables else hint
        raise InputError(f"the model has no variable {name[:60]!r}. {hint}")
    return list(variables).index(name)


def to_box(given: Box | Ranges | None, option: str, may_be_open: bool = False) -> Box | None:
    """With `may_be_open`, an end may be left out, as in `n=:15`."""
    if isinstance(given, Box) or not given:
        return given or None  # type: ignore[return-value]
    try:
        pairs = [
            (str(name), ends)
            for name, ends in (given.items() if isinstance(given, Mapping) else given)
        ]
    except (TypeError, ValueError):
        raise InputError(f'{option} must map variables to ranges, as in {{"n": (0, 50)}}') from None
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"{option} names a variable twice")
    return Box(tuple((name, *_ends(ends, f"{option} {name}", may_be_open)) for name, ends in pairs))


def _ends(given: Any, place: str, may_be_open: bool) -> tuple[Any, Any]:
    ends = given.replace("..", ":").split(":") if isinstance(given, str) else given
    ends = list(ends) if isinstance(ends, tuple | list) else [ends]
    ends *= 2 if may_be_open and len(ends) == 1 else 1
    if len(ends) != 2:
        raise InputError(f"{place}: a range has two ends, as in 0:50, and {given!r:.40} has not")
    low, high = (
        default
        if may_be_open and end in ("", None)
        else to_integer(end, f"{place}: each end", -(2**31))
        for end, default in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if low > high:
        raise InputError(f"{place}: a range goes from low to high, not from {low} to {high}")
    return low, high
