"""One `--vary KEY=VALUES`: a scenario key, and the values that it takes."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction

from mdpbuild._support.numerals import to_fraction, to_horizon, to_json_number
from mdpbuild.errors import InputError, LimitError
from mdpbuild.limits import count
from mdpbuild.offloading.scenario import split_list
from mdpbuild.offloading.settings import long_name

MAX_ROWS = 100_000


@dataclass(frozen=True)
class Axis:
    """`name` is the key as it was typed, and `key` its long name. `values` are exact, as text."""

    name: str
    key: str
    values: tuple[str, ...]


def to_axis(name: str, text: str) -> Axis:
    """Read numbers and ranges `FIRST:LAST:STEP` between commas, or lists of arrivals."""
    try:
        key = long_name(name)
        values = _arrival_lists(text) if key == "arrivals" else _numbers(text, key)
        if not values:
            raise InputError("it has no values")
        value, times = Counter(map(cell_text, values)).most_common(1)[0]
        if times > 1:
            raise InputError(f"{value} is given twice")
    except InputError as error:
        raise type(error)(f"--vary {name}={text[:60]}: {error}") from None
    return Axis(name, key, tuple(values))


def require_rows(rows: int, what: str) -> None:
    if rows > MAX_ROWS:
        raise LimitError(
            f"{what} makes {count(rows)} rows, past the limit of {count(MAX_ROWS)}. "
            "Use larger steps, or split it into several sweeps."
        )


def exact_text(value: object) -> str:
    """The one spelling of a number, such as 3, 0.25 or 1/3."""
    return str(to_json_number(to_fraction(value, "each value")))


def cell_text(value: str) -> str:
    """A value for the table. A fraction becomes a decimal, or spreadsheets take it for a date."""
    return str(float(Fraction(value))) if re.fullmatch(r"-?\d+/\d+", value) else value


def _numbers(text: str, key: str) -> list[str]:
    values: list[str] = []
    for entry in split_list(text):
        if ":" in entry:
            values += _range(entry)
        elif key == "horizon" and to_horizon(entry, "each value", least=0) == math.inf:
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
    step_in_the_middle = len(parts) == 3 and step > first and step > last - first
    if step == 0 or (last - first) * step < 0 or step_in_the_middle:
        raise InputError("the step does not lead from first to last. A range is FIRST:LAST:STEP.")
    length = (last - first) // step + 1
    require_rows(length, "this range")
    return [exact_text(first + index * step) for index in range(length)]


def _arrival_lists(text: str) -> list[str]:
    entries = re.findall(r"\[[^\]]*\]|[^\s,;]+", text)
    for entry in entries:
        if entry.lower() != "uniform" and not entry.startswith("["):
            raise InputError("put each list in brackets, as in p=uniform,[0.5,0.2,0.3]")
        for chance in split_list(entry) if entry.startswith("[") else ():
            to_fraction(chance, "each probability")
    # The digits stay as they were typed, since they say how far the sum may miss 1.
    return [f"[{' '.join(split_list(e))}]" if e.startswith("[") else "uniform" for e in entries]
