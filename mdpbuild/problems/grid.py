"""One `--vary KEY=VALUES`: a parameter, and the values that it takes."""

import itertools
import math
import random
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from mdpbuild._support.numerals import split_list, to_fraction, to_integer, to_json_number
from mdpbuild.errors import InputError, LimitError
from mdpbuild.limits import count
from mdpbuild.problems.parameters import value_text
from mdpbuild.problems.problem import Problem

MAX_ROWS = 100_000

Varied = Mapping[str, Any] | Iterable[tuple[str, Any]]
"""For each name, a list of values, or their text as `--vary` takes it."""


@dataclass(frozen=True)
class Axis:
    """`name` is the parameter as it was typed, and `key` is how its family knows it.

    `values` are what the family is given, and `texts` are their exact spellings.
    """

    name: str
    key: str
    values: tuple[Any, ...]
    texts: tuple[str, ...]


def to_axes(problem: Problem, varied: Varied | None) -> tuple[Axis, ...]:
    if isinstance(varied, str) or not isinstance(varied or (), Iterable):
        raise InputError(f"vary must map names to lists of values, not {varied!r:.60}")
    pairs = varied.items() if isinstance(varied, Mapping) else varied or ()
    axes = tuple(to_axis(problem, name, given) for name, given in pairs)
    if len({axis.key for axis in axes}) < len(axes):
        raise InputError("--vary names one key twice")
    fixed = {key for key, _ in problem.changes}
    fixed |= {key for key in ("horizon", "discount") if getattr(problem, key) is not None}
    if both := [axis.name for axis in axes if axis.key in fixed]:
        raise InputError(f"{both[0]} is given to both --set and --vary")
    return axes


def to_axis(problem: Problem, name: str, given: Any) -> Axis:
    """Text holds numbers and ranges `FIRST:LAST:STEP` between commas, or other values."""
    try:
        key = problem.key(name)
        listed = None
        if isinstance(given, str) and problem.family.find_key(key) is not None:
            listed = problem.family.listed_values(key, given)
        values = values_in(given, listed)
    except InputError as error:
        raise error.at(f"--vary {name}={given!s:.60}") from None
    return Axis(name, key, tuple(values), tuple(map(value_text, values)))


def values_in(given: Any, listed: list[str] | None) -> list[Any]:
    """The distinct values of a list or a text. Unless a text was `listed`, it holds numbers."""
    values: list[Any]
    if isinstance(given, str):
        values = _numbers(given) if listed is None else listed
    elif isinstance(given, Iterable):
        values = list(itertools.islice(given, MAX_ROWS + 1))
        values = [each.item() if getattr(each, "ndim", 1) == 0 else each for each in values]
        require_rows(len(values), "it")
    else:
        raise InputError("give its values as a list")
    if not values:
        raise InputError("it has no values")
    text, times = Counter(cell_text(value_text(each)) for each in values).most_common(1)[0]
    if times > 1 and not any(map(callable, values)):
        raise InputError(f"{text} is given twice")
    return values


def grid_points(
    problem: Problem, axes: Sequence[Axis], sample: object = 0, seed: int = 0
) -> list[Problem]:
    """Every combination of the axes' values in order, or a seeded `sample` of them."""
    size = to_integer(sample, "the number of random parameter settings", 0)
    total = math.prod(len(axis.values) for axis in axes)
    require_rows(min(size or total, total), "this grid")
    chosen: Iterable[int] = range(total)
    if 0 < size < total:
        # The grid may be too large for `random.sample`, whose range must have a length.
        generator = random.Random(seed)
        drawn = set[int]()
        while len(drawn) < size:
            drawn.add(generator.randrange(total))
        chosen = sorted(drawn)
    return [problem.at(_combination(axes, number)) for number in chosen]


def point_name(problem: Problem, axes: Sequence[Axis]) -> str:
    """The values that a setting of the grid has on its axes, as in `price=2, lost=True`."""
    texts = zip(axes, point_texts(problem, axes), strict=True)
    return ", ".join(f"{axis.name}={text}" for axis, text in texts)


def point_texts(problem: Problem, axes: Sequence[Axis]) -> list[str]:
    values = {"horizon": problem.horizon, "discount": problem.discount, **dict(problem.changes)}
    return [value_text(values[axis.key]) for axis in axes]


def _combination(axes: Sequence[Axis], number: int) -> list[tuple[str, Any]]:
    changes = []
    for axis in reversed(axes):
        number, place = divmod(number, len(axis.values))
        changes.append((axis.key, axis.values[place]))
    return changes[::-1]


def require_rows(rows: int, what: str) -> None:
    if rows > MAX_ROWS:
        raise LimitError(
            f"{what} makes {count(rows)} rows, past the limit of {count(MAX_ROWS)}. "
            "Use larger steps, or split it into several sweeps."
        )


def exact_text(value: object) -> str:
    """The one spelling of a number, such as 3, 0.25 or 1/3."""
    return str(to_json_number(to_fraction(value, "each value")))


def plain_text(value: object) -> str:
    """`exact_text` for a number, and any other value as it is printed."""
    try:
        return exact_text(value)
    except InputError:
        return str(value)


def cell_text(value: str) -> str:
    """A value for the table. A fraction becomes a decimal, or spreadsheets take it for a date."""
    return str(float(Fraction(value))) if re.fullmatch(r"-?\d+/\d+", value) else value


def _numbers(text: str) -> list[str]:
    values: list[str] = []
    for entry in split_list(text):
        if ":" in entry:
            values += _range(entry)
        elif entry.lower() in ("inf", "+inf", "infinity", "infinite"):
            values.append("inf")
        else:
            values.append(exact_text(entry))
        require_rows(len(values), "it")
    return values


def _range(text: str) -> list[str]:
    parts = [to_fraction(part, "each part of a range") for part in text.split(":")]
    if len(parts) > 3:
        raise InputError("write a range as FIRST:LAST:STEP")
    if len(parts) == 2 and any(part.denominator > 1 for part in parts):
        raise InputError("this range needs a step, as in 0.1:0.9:0.1")
    first, last, step = [*parts, Fraction(1)][:3]
    # MATLAB writes FIRST:STEP:LAST, which here would silently give the first value alone.
    step_in_the_middle = len(parts) == 3 and step > first and step > last - first
    if step == 0 or (last - first) * step < 0 or step_in_the_middle:
        raise InputError("the step does not lead from first to last. A range is FIRST:LAST:STEP.")
    length = (last - first) // step + 1
    require_rows(length, "this range")
    return [exact_text(first + index * step) for index in range(length)]
