"""Caches that were filled before the proof began. The prover reads the code behind them."""

import dataclasses
import gc
from collections.abc import Iterator
from types import FunctionType
from typing import Any

import numpy as np

from mdpbuild.model import Model
from mdpvalidate.proving.obstacles import Deadline, Unfollowed


def require_fresh(cached: Any, deadline: Deadline) -> None:
    """Refuse a function of `functools.cache` that keeps an answer which its code does not give."""
    try:
        for given, named in _kept_calls(cached):
            if not deadline.has_time:
                break
            if not _is_same(cached(*given, **named), cached.__wrapped__(*given, **named)):
                raise ValueError("the answers differ")
    except Exception:
        raise Unfollowed(
            f"the cache of {cached.__name__}, which may hold an answer that its code no longer "
            f"gives. Call {cached.__name__}.cache_clear() first"
        ) from None
    deadline.check()


def _kept_calls(cached: Any) -> Iterator[tuple[tuple[Any, ...], dict[str, Any]]]:
    """The arguments of each answer. functools hides them, but not from the garbage collector."""
    size = cached.cache_info().currsize
    if not size:
        return
    parts = gc.get_referents(cached)
    *_, table = (each for each in parts if type(each) is dict and each is not vars(cached))
    if len(table) != size:
        raise ValueError("that is not the cache's table")
    for key in list(table):
        # A key is a lone argument, or the arguments, then a mark and each keyword with its value,
        # and then the type of each argument if the cache is `typed`.
        entries = key if type(key) is tuple else (key,)
        mark = next((i for i, each in enumerate(entries) if type(each) is object), None)
        is_typed = cached.cache_parameters()["typed"]
        if mark is None:
            yield entries[: len(entries) // 2] if is_typed else entries, {}
            continue
        rest = entries[mark + 1 :]
        if is_typed:
            rest = rest[: (len(rest) - mark) // 3 * 2]
        yield entries[:mark], dict(zip(rest[::2], rest[1::2], strict=True))


def _is_same(one: Any, other: Any) -> bool:
    if one is other:
        return True
    if type(one) is not type(other):
        return False
    if isinstance(one, tuple | list):
        return len(one) == len(other) and all(map(_is_same, one, other))
    if isinstance(one, dict):
        return _is_same(list(one.items()), list(other.items()))
    if isinstance(one, FunctionType):
        return one.__code__ is other.__code__ and _is_same(_captured(one), _captured(other))
    if isinstance(one, Model):  # Its other attributes are worked out from its fields.
        names = [field.name for field in dataclasses.fields(one)]
        return all(_is_same(getattr(one, name), getattr(other, name)) for name in names)
    # An object of a plain class has nothing but its attributes.
    if type(one).__new__ is object.__new__ and not hasattr(one, "__slots__"):
        return _is_same(vars(one), vars(other))
    if isinstance(one, np.ndarray):
        return np.array_equal(one, other)
    return bool(one == other)


def _captured(function: FunctionType) -> list[Any]:
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [cells, function.__defaults__, function.__kwdefaults__]
