"""The parameters of a family of models, and how their values are read from text."""

import math
import numbers
import re
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from mdpbuild._support.numerals import split_list, to_fraction
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import label_text, shown_json, without_numpy

_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}


class Parameters:
    """A parameter setting. It is hashable and frozen, with one attribute for each parameter."""

    __slots__ = ("__dict__", "_hash", "_key")
    _key: tuple[Any, ...]
    _hash: int

    # A parameter may have any name, so these and `by_name` are read from the class.
    NOUN = "parameter setting"
    HEADING = "parameters"
    """What a report calls one of several settings, and the line that shows one."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        vars(self).update(values)
        object.__setattr__(self, "_key", _hashable(dict(values)))
        object.__setattr__(self, "_hash", hash(self._key))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("parameters cannot be changed")

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        return Parameters, (vars(self),)

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"Parameters({listed})"

    def __str__(self) -> str:
        return " ".join(f"{name}={value_text(value):.60}" for name, value in vars(self).items())

    def by_name(self) -> dict[str, Any]:
        return dict(vars(self))

    def to_dict(self) -> dict[str, Any]:
        """The parameters as JSON data."""
        return shown_json(vars(self))


def _hashable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return tuple((key, _hashable(each)) for key, each in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    if isinstance(value, set):
        return frozenset(value)
    return value if value.__hash__ else repr(value)


def has_text_form(value: object) -> bool:
    """Whether `read_value` can give a value of this kind."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, tuple | list):
        return all(map(has_text_form, value))
    return value is None or isinstance(value, numbers.Real | str)


def value_text(value: Any) -> str:
    """A parameter's value as `--set` takes it."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, tuple | list):
        return label_text(tuple(map(value_text, value)))
    return str(value) if has_text_form(value) else str(shown_json(value))


def values_text(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value_text(value)}" for key, value in values.items())


def read_value(text: str, default: Any, name: str) -> Any:
    """Read a parameter's value by the kind of its `default`.

    >>> read_value("1/3", 2, "price"), read_value("no", True, "lost"), read_value("1,2", (0,), "n")
    (Fraction(1, 3), False, (1, 2))
    """
    text = without_numpy(text).strip()
    if not has_text_form(default):
        raise InputError(f"{name} is {type(default).__name__}, which cannot be given as text")
    if hasattr(default, "tolist"):
        value = read_value(text, default.tolist(), name)
        return value if not default.ndim else _array(value)
    if isinstance(default, str):
        return text
    if isinstance(default, bool):
        if text.lower() not in _TRUTH:
            raise InputError(f"{name} must be true or false, not {text!r:.60}")
        return _TRUTH[text.lower()]
    if isinstance(default, tuple | list):
        parts = split_entries(text)
        likes = default
        if len(default) != len(parts):  # Then all are read like the default's first entry.
            likes = [next(iter(default), None)] * len(parts)
        entries = [read_value(*pair, f"each of {name}") for pair in zip(parts, likes, strict=True)]
        return entries if isinstance(default, list) else tuple(entries)
    return _guess(text, name) if default is None else _read_number(text, default, name)


def listed_values(key: str, text: str, default: Any) -> list[str] | None:
    """The values in `key=text`, by the kind of its `default`. None for numbers and ranges."""
    if isinstance(default, str | bool):
        return split_list(text)
    if default is None:
        return None if ":" in text else split_outside_brackets(text)
    if not hasattr(default, "__len__"):
        return None
    values = split_outside_brackets(text)
    if not all(value.startswith(("(", "[")) for value in values):
        raise InputError(f"put each list in brackets, as in {key}=[1,2],[3,4]")
    return values


def split_entries(text: str) -> list[str]:
    """The entries of a list, which may hold lists in brackets: `(1,2),(3,4)` has two."""
    inner = text[1:-1] if _closes_last(text) else text
    if not re.search(r"[(\[]", inner):
        return split_list(inner)
    return split_outside_brackets(inner)


def split_outside_brackets(text: str) -> list[str]:
    parts = [""]
    depth = 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character in ",;" and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


def _closes_last(text: str) -> bool:
    return text.startswith(("(", "[")) and split_outside_brackets(text) == [text]


def _array(value: object) -> Any:
    import numpy as np

    return np.array(value)


def _read_number(text: str, default: Any, name: str) -> Any:
    """A float's text gives a float and a fraction's a fraction. An int's gives what it spells."""
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return -math.inf if text.startswith("-") else math.inf
    number = to_fraction(text, name)
    if isinstance(default, float | Fraction):
        return float(number) if isinstance(default, float) else number
    if number.denominator == 1:
        return int(number)
    return number if "/" in text else float(number)


def _guess(text: str, name: str) -> Any:
    """A default of None has no kind, so the text alone decides."""
    if text.lower() in ("none", "true", "false"):
        return _TRUTH.get(text.lower())
    if "," in text or text.startswith(("(", "[")):
        return read_value(text, (), name)
    try:
        return _read_number(text, 0, name)
    except InputError:
        return text
