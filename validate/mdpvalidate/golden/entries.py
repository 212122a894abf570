"""Checked entries of a golden file's JSON, which may be damaged."""

from typing import Any

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError


def entry(data: Any, key: str, kind: type = object) -> Any:
    """`data[key]`. If a `kind` is given, it must be a list or a dict that is not empty."""
    if not isinstance(data, dict) or key not in data:
        raise InputError(f"{key} is missing")
    if kind is not object and not (isinstance(data[key], kind) and data[key]):
        raise InputError(f"{key} must be a non-empty {'list' if kind is list else 'object'}")
    return data[key]


def real(value: Any, name: str) -> float:
    return float(to_fraction(value, name))
