"""Finding the objects that a user's function uses, without calling it."""

import gc
import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from types import CodeType, FunctionType, ModuleType
from typing import Any

from mdpbuild._support.siblings import is_library

_MOST, _MOST_OF_ONE = 2000, 100
_ATOMS = {int, float, str, bool, bytes, type(None)}


def used_by(*functions: Any) -> list[Any]:
    """What the functions name or hold, and so on, the nearest first. Libraries are not entered."""
    found, seen = list(functions), set(map(id, functions))
    for each in islice(found, _MOST):
        for part in _parts(each):
            if type(part) not in _ATOMS and id(part) not in seen:
                seen.add(id(part))
                found.append(part)
    return found


def names_in(code: CodeType) -> Iterator[str]:
    """The globals and attributes that some code mentions."""
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from names_in(inner)


def _parts(value: Any) -> list[Any]:
    kind = type(value)
    if kind is ModuleType or (issubclass(kind, type) and _is_in_library(value.__module__)):
        return []
    if kind is not FunctionType:
        return gc.get_referents(value)[: _MOST_OF_ONE if kind in (list, tuple, set) else _MOST]
    parts = [value.__defaults__, value.__kwdefaults__, vars(value)]
    for cell in value.__closure__ or ():
        with suppress(ValueError):
            parts.append(cell.cell_contents)
    if not _is_in_library(value.__globals__.get("__name__")):
        names = list(names_in(value.__code__))
        parts += [value.__code__, *map(value.__globals__.get, names), *map(sys.modules.get, names)]
        for module in islice(parts, _MOST):
            if type(module) is ModuleType and not _is_in_library(module.__name__):
                parts += map(vars(module).get, names)
    return parts


def _is_in_library(name: object) -> bool:
    file = getattr(sys.modules.get(str(name)), "__file__", None)
    return name != "__main__" and is_library(str(name), file)


def takes(function: Any, count: int) -> bool:
    """Whether a function is known to take so many arguments."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return True
