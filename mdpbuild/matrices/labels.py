"""Labels: the names of states and actions, as values, as text and as JSON."""

import json
import math
import numbers
import re
from contextlib import suppress
from enum import Enum
from fractions import Fraction
from typing import Any

from mdpbuild._support.numerals import split_list, to_fraction, to_json_number
from mdpbuild.errors import InputError

Label = int | str | tuple[Any, ...] | float | Fraction
"""A state is an int, a string, an enum member or a tuple of states. An action may hold floats."""

AMOUNT = "amount"
"""The counter that holds plain costs or rewards. Its weight is 1."""

_NUMPY_SCALAR = re.compile(r"\b(?:np|numpy)\.\w+\(([^()]*)\)")


class RandomisedAction(tuple[tuple[Any, float], ...]):
    """A randomised action: pairs of an action and its probability."""

    def __str__(self) -> str:
        return f"{{{', '.join(f'{label_text(action)}: {chance:g}' for action, chance in self)}}}"


def to_label(value: object, real: bool = False) -> Any:
    """A state in plain Python types. Lists and arrays become tuples, and named tuples stay.

    Enum members and truth values stay too. With `real` they are spelt plainly, and finite floats
    and fractions are taken, as they are in an action.
    """
    if isinstance(value, bool | Enum):
        return spelt_plainly(value) if real else value
    if isinstance(value, str):
        return str(value)
    if isinstance(value, int | numbers.Integral):
        return int(value)
    if isinstance(value, tuple | list):
        entries = [each if type(each) is int else to_label(each, real) for each in value]
        return getattr(value, "_make", tuple)(entries)
    if hasattr(value, "tolist"):
        return to_label(value.tolist(), real)
    if not real:
        raise InputError(f"states are ints, strings, or tuples of them, not {value!r:.60}")
    if isinstance(value, Fraction) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise InputError(f"actions are finite numbers, strings, or tuples of them, not {value!r:.60}")


def spelt_plainly(label: Any) -> Any:
    """A label as files and text have it, with ints and strings for truth values and members."""
    if isinstance(label, tuple):
        return tuple(map(spelt_plainly, label))
    if isinstance(label, bool | Enum):
        return int(label) if isinstance(label, int) else str(label)
    return label


def with_members(state: Any, like: Any) -> Any:
    """A state that a user names, with the members and truth values that `like` has in places."""
    if isinstance(state, tuple) and isinstance(like, tuple) and len(state) == len(like):
        return getattr(state, "_make", tuple)(map(with_members, state, like))
    if isinstance(like, bool):
        return {"0": False, "1": True, "false": False, "true": True}.get(str(state).lower(), state)
    if isinstance(like, Enum):
        for member in type(like):
            if state in (member.value, member.name, f"{type(like).__name__}.{member.name}"):
                return member
    return state


def to_action(value: object) -> Label:
    return to_label(value, real=True)


def is_number(label: object) -> bool:
    return isinstance(label, int | float | Fraction)


def entries_of(state: Label) -> tuple[Any, ...]:
    """The entries of a state, of which a plain int or string has one."""
    return state if isinstance(state, tuple) else (state,)


def label_text(label: object) -> str:
    """A state or action as messages and tables show it: `(0,1,2)`, `7` or `low`."""
    if isinstance(label, RandomisedAction):
        return str(label)
    if isinstance(label, tuple):
        return f"({','.join(map(label_text, label))})"
    return str(spelt_plainly(label))


def without_numpy(text: str) -> str:
    """`(np.int64(0), np.int64(1))`, which is how numpy 2 prints its numbers, as `(0, 1)`."""
    return _NUMPY_SCALAR.sub(r"\1", text) if "(" in text else text


def parse_state(text: str, like: object) -> Label:
    """A state as people type it: `7`, `low`, `0,1` or `((0,1),low)`. `like` is another state."""
    return with_members(_parsed(without_numpy(text).strip(), like), like)


def _parsed(text: str, like: object) -> Label:
    if isinstance(like, str) and not text.startswith("("):
        return text
    if hasattr(like, "_fields"):  # A named tuple prints as State(age=1, charge=2).
        text = re.sub(r"^\w+(?=\()|\b\w+=", "", text)
    if isinstance(like, tuple) and any(isinstance(entry, tuple) for entry in like):
        # Nested tuples are read as JSON, once their words are quoted and their brackets squared.
        quoted = re.sub(r"[^(),\s][^(),]*", lambda word: json.dumps(parse_entry(word[0])), text)
        with suppress(ValueError, RecursionError):
            nested = json.loads(f"[{quoted}]".replace("(", "[").replace(")", "]"))
            return to_label(nested[0] if len(nested) == 1 else nested)
    entries = tuple(map(parse_entry, split_list(text)))
    is_word = entries == (text,)  # A model of tuples may have an end state such as "done".
    is_scalar = len(entries) == 1 and not isinstance(like, tuple)
    return entries[0] if is_word or is_scalar else entries


def parse_entry(word: str) -> int | str:
    word = word.strip().strip("\"'")
    return int(word) if re.fullmatch(r"-?\d{1,100}", word) else word


def shown_json(value: Any) -> Any:
    """A label or a parameter's value as plain JSON for people to read. A third is `"1/3"`."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, tuple | list):
        return [shown_json(each) for each in value]
    if isinstance(value, dict):
        return {label_text(key): shown_json(each) for key, each in value.items()}
    if isinstance(value, Fraction):
        return to_json_number(value)
    if isinstance(value, Enum):
        return spelt_plainly(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int | str):
        return value
    return getattr(value, "__name__", None) or repr(value)


def stored_json(value: Any) -> Any:
    """A label or a parameter's value as JSON that `restored` reads back with its type.

    It raises `TypeError` for a value that JSON cannot hold, such as a function.
    """
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, tuple | list):
        return [stored_json(each) for each in value]
    if isinstance(value, dict):
        return {"mapping": stored_json(list(value.items()))}
    if isinstance(value, Fraction):
        return {"fraction": str(value)}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(f"JSON cannot hold {value!r:.60}")


def restored(data: Any) -> Any:
    """The value that `stored_json` was given, with tuples for lists."""
    if isinstance(data, list):
        return tuple(map(restored, data))
    if not isinstance(data, dict):
        return data
    with suppress(KeyError, TypeError, ValueError):
        if "fraction" in data:
            return to_fraction(data["fraction"])
        if "float" in data:
            return float(data["float"])
        return dict(restored(data["mapping"]))
    raise InputError(f"{json.dumps(data):.60} is not a stored value")
