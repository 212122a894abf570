"""The users' classes: named tuples, enums, dataclasses and plain holders of parameters."""

import dataclasses
import inspect
from collections.abc import Iterable
from enum import Enum, EnumType, Flag
from types import SimpleNamespace
from typing import Any

from mdpvalidate.proving.interpreter.values import Instance, Store
from mdpvalidate.proving.obstacles import Unfollowed

_HARMLESS = {"__init__", "__post_init__", "__call__", "__repr__", "__str__", "__format__"}
_HARMLESS |= {"__getnewargs__", "__getstate__", "__setstate__", "__reduce_ex__", "__replace__"}
_HARMLESS |= {"__annotate__", "__annotate_func__"}
"""Special methods that the interpreter follows itself, or never has a use for."""

_OF_DATACLASSES = {"__eq__", "__hash__", "__lt__", "__le__", "__gt__", "__ge__"}
_OF_DATACLASSES |= {"__setattr__", "__delattr__"}
"""Those that `dataclass` writes. An `Instance` refuses to be compared in any case."""


def is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


def named_tuple(kind: Any, entries: list[Any], names: Iterable[str] = ()) -> Any:
    """A named tuple, made without any code of its class. The `names` must be among its fields."""
    if len(entries) != len(kind._fields) or not set(names) <= set(kind._fields):
        raise TypeError("the entries do not fit the named tuple")
    return tuple.__new__(kind, entries)


def require_plain(kind: type) -> None:
    """Refuse a class whose special methods could give operators another meaning."""
    if type(kind) not in (type, EnumType) or issubclass(kind, Flag):
        raise Unfollowed(f"the class {kind.__name__}")
    is_enum = issubclass(kind, Enum)
    if is_enum and issubclass(kind, float | tuple):
        raise Unfollowed(f"the class {kind.__name__}")
    for base in kind.__mro__:
        if base in (object, tuple) or (
            is_enum and (base in (int, str) or base.__module__ == "enum")
        ):
            continue
        for name, method in vars(base).items():
            is_special = name.startswith("__") and name.endswith("__")
            is_code = callable(method) or inspect.isroutine(method) or isinstance(method, property)
            if not is_special or not is_code or name in _HARMLESS:
                continue
            if name == "__new__" and (is_enum or "_fields" in vars(base)):
                continue
            if is_enum and getattr(method, "__module__", None) == "enum":
                continue
            if name not in _OF_DATACLASSES or not _is_generated(method):
                raise Unfollowed(f"the class {kind.__name__}")
    if issubclass(kind, tuple) and not is_named_tuple(kind):
        raise Unfollowed(f"the class {kind.__name__}")


def _is_generated(method: Any) -> bool:
    code = getattr(method, "__code__", None)
    return code is not None and code.co_filename == "<string>"


def construct(memory: Store, kind: Any, /, *given: Any, **named: Any) -> Any:
    """What calling a class gives."""
    if kind is SimpleNamespace and not given:
        return memory.call.own(Instance(kind, named))
    if kind.__module__ == "builtins":
        raise Unfollowed(f"the function {kind.__name__}")
    require_plain(kind)
    if issubclass(kind, Enum):
        return _member(memory, kind, *given)
    if is_named_tuple(kind):
        rest = kind._fields[len(given) :]
        defaults = {name: memory.admit(each) for name, each in kind._field_defaults.items()}
        return named_tuple(kind, [*given, *((defaults | named)[name] for name in rest)], named)
    instance = memory.call.own(Instance(kind, {}))
    if _is_generated(kind.__init__):
        _fill_fields(memory, instance, given, named)
    elif kind.__init__ is not object.__init__:
        memory.attribute(instance, "__init__")(*given, **named)
    return instance


def _member(memory: Store, kind: Any, value: Any, names: Any = None) -> Any:
    if names is not None:  # As in Enum("Action", "wait send"), which makes a class.
        if not all(isinstance(name, str) for name in names):
            raise Unfollowed("an enum that is made from other than names")
        return kind(value, names)
    for member in kind:
        if memory.admit(member.value) == value:
            return member
    raise Unfollowed(f"a value that {kind.__name__} does not have")


def _fill_fields(memory: Store, instance: Instance, given: Any, named: dict[str, Any]) -> None:
    """Do what the `__init__` of a dataclass does, which has no source to interpret."""
    kind: Any = instance.kind
    owner = next(base for base in kind.__mro__ if "__init__" in vars(base))
    arguments = inspect.signature(kind.__init__).bind(instance, *given, **named).arguments
    fields = dataclasses.fields(owner)
    if len(fields) < len(owner.__dataclass_fields__) and hasattr(owner, "__post_init__"):
        raise Unfollowed(f"the class {kind.__name__}, which has a ClassVar or an InitVar")
    for field in fields:
        if field.name in arguments:
            value = arguments[field.name]
        elif field.default is not dataclasses.MISSING:
            value = memory.admit(field.default)
        elif field.default_factory is not dataclasses.MISSING:
            value = memory.callable(memory.admit(field.default_factory))()
        else:
            continue
        memory.set_attribute(instance, field.name, value)
    if hasattr(owner, "__post_init__"):
        memory.attribute(instance, "__post_init__")()
