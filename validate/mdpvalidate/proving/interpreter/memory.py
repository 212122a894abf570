"""What the interpreter may read and change: objects from outside, attributes and items."""

import collections
import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from enum import Enum, EnumType
from fractions import Fraction
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from mdpbuild.model import Functions, Model, Rates
from mdpvalidate.proving.interpreter.arrays import (
    array_sum,
    distribution_methods,
    is_distribution,
    shape_of,
    to_list,
)
from mdpvalidate.proving.interpreter.classes import (
    construct,
    is_named_tuple,
    named_tuple,
    require_plain,
)
from mdpvalidate.proving.interpreter.library import cached_function, library
from mdpvalidate.proving.interpreter.numbers import as_in_python, from_float, require_number
from mdpvalidate.proving.interpreter.values import (
    Call,
    Counts,
    Function,
    Instance,
    Members,
    Row,
    Stream,
    Table,
    View,
)
from mdpvalidate.proving.obstacles import Unfollowed

_CACHE = type(functools.lru_cache(len))
_LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy"}
"""Their functions are not interpreted, so that a refusal names the user's call."""

_READING_METHODS: dict[type, set[str]] = {
    tuple: {"index", "count"},
    range: {"index"},
    list: {"index", "count"},
    str: {"startswith", "endswith", "lower", "upper"},
    Table: {"get"},
}
_CHANGING_METHODS: dict[type, set[str]] = {
    list: {"append", "extend", "insert", "pop", "remove", "reverse"},
    Table: {"setdefault", "update"},
}


class Memory:
    """The values of one symbolic run. `interpreted` turns a user's function into a `Function`."""

    def __init__(
        self, interpreted: Callable[[FunctionType], Function], check_cache: Callable[[Any], None]
    ) -> None:
        self.call = Call()
        self.has_numpy = False
        """Whether some number may be one of numpy's, whose comparisons give its own booleans."""
        self.has_cache = False
        """Whether a cached function has run, which may answer for 1 as it did for 1.0."""
        self._interpreted = interpreted
        self._check_cache = check_cache
        self._library = library(self)
        self._library[id(dataclasses.replace)] = self._replaced
        self._admitted: dict[int, tuple[Any, Any]] = {}

    def stream(self, items: Iterable[Any]) -> Stream:
        def check(stream: Stream) -> None:
            self.call.require_own(stream, "reading from an iterator")

        return self.call.own(Stream(items, check))

    def admit(self, value: Any) -> Any:
        """A copy of an object from outside. No call owns it, so it cannot be changed."""
        if value is None or type(value) in (bool, int, str, Fraction, range):
            return value
        if id(value) not in self._admitted:
            self._admitted[id(value)] = (value, self._copy(value))
        return self._admitted[id(value)][1]

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        source = value if isinstance(value, type) or inspect.isroutine(value) else kind
        if str(getattr(source, "__module__", "")).partition(".")[0] in ("numpy", "scipy"):
            self.has_numpy = True
        if kind in (float, np.float64):
            return from_float(value)
        if kind is np.int64:
            return int(value)
        if kind in (type, ModuleType) or value is Fraction:
            return value
        if isinstance(value, type):
            require_plain(value)  # A loop over an enum hands out its members.
            return value
        if isinstance(value, Enum):
            require_plain(kind)
            return value
        if kind in (tuple, list):
            return kind(map(self.admit, value))
        if is_named_tuple(kind):
            require_plain(kind)
            return tuple.__new__(kind, map(self.admit, value))
        if kind in (dict, collections.OrderedDict):
            return Table((self.admit(key), self.admit(each)) for key, each in value.items())
        if kind in (set, frozenset):
            return Members(map(self.admit, value))
        if kind is np.ndarray and value.ndim and value.dtype in (np.int64, np.float64):
            return Row(map(self.admit, value))
        if kind in (Model, Functions, Rates):
            parts = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
            return kind(**self._admit_all(parts))
        if id(value) in self._library or inspect.isroutine(value) or kind is functools.partial:
            return self._function(value)
        if is_distribution(value):
            return Instance(SimpleNamespace, distribution_methods(value))
        if kind is not SimpleNamespace:
            require_plain(kind)
        slots = [name for base in kind.__mro__ for name in getattr(base, "__slots__", ())]
        attributes = {name: getattr(value, name) for name in slots if hasattr(value, name)}
        return Instance(kind, self._admit_all(attributes | getattr(value, "__dict__", {})))

    def _admit_all(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: self.admit(value) for name, value in values.items()}

    def _function(self, value: Any) -> Function:
        if id(value) in self._library:
            return Function(self._library[id(value)])
        if type(value) is _CACHE:
            self._check_cache(value)
            return cached_function(self, self.callable(self.admit(value.__wrapped__)))
        if type(value) is functools.partial:
            function = self.callable(self.admit(value.func))
            given = map(self.admit, value.args)
            return Function(functools.partial(function, *given, **self._admit_all(value.keywords)))
        if type(value) is MethodType and _is_users(value.__func__):
            return _bound(self.admit(value.__func__), self.admit(value.__self__))
        if _is_users(value):
            return self._interpreted(value)
        raise Unfollowed(f"the function {getattr(value, '__name__', type(value).__name__)}")

    def callable(self, value: Any) -> Callable[..., Any]:
        if isinstance(value, Function):
            return value
        if isinstance(value, Instance):
            return self.attribute(value, "__call__")
        if not isinstance(value, type):
            raise Unfollowed("a call of something that is no function")
        return self._library.get(id(value)) or functools.partial(construct, self, value)

    def item(self, container: Any, index: Any) -> Any:
        if isinstance(container, Counts) and index not in container:
            return 0
        if isinstance(container, Table):
            if container.default is not None and index not in container:
                self.set_item(container, index, container.default())
            return container[index]
        if isinstance(container, EnumType) and isinstance(index, str):
            return self.admit(container[index])
        if not isinstance(container, tuple | list | str | range | Row):
            raise Unfollowed("an item of something that is no list, tuple, array or dict")
        found = container[index]
        if isinstance(container, Row) and isinstance(index, slice):
            self.call.freeze(container)  # To numpy a slice is a view, and here it is a copy.
            return found
        return self.call.own(found) if isinstance(index, slice) else found

    def set_item(self, container: Any, index: Any, value: Any) -> None:
        if isinstance(container, Row):
            *firsts, last = index if isinstance(index, tuple) else [index]
            vector = container[tuple(firsts)]
            if not self.call.owns(vector):
                raise Unfollowed("a change to an array, other than to fill in a new one of floats")
            vector.put(last, as_in_python(require_number(value), float, value))
            return
        if not isinstance(container, list | Table):
            raise Unfollowed("a change to something that is no list or dict")
        self.call.require_own(container, "a change to a list or dict")
        container[index] = value

    def set_attribute(self, owner: Any, name: str, value: Any) -> None:
        self.call.require_own(owner, "a change to an object")
        if not isinstance(owner, Instance) or _is_computed(owner.kind, name):
            raise Unfollowed(f"an assignment to .{name}")
        owner.attributes[name] = value

    def attribute(self, owner: Any, name: str) -> Any:
        if isinstance(owner, ModuleType):
            return self.admit(getattr(owner, name))
        if isinstance(owner, Model | Functions) and name in vars(owner):
            return vars(owner)[name]
        if isinstance(owner, Instance):
            if name in owner.attributes and not _is_computed(owner.kind, name):
                return owner.attributes[name]
            return self._class_attribute(owner.kind, name, owner)
        if isinstance(owner, EnumType) and name in owner.__members__:
            return self.admit(owner[name])
        if isinstance(owner, type):
            return self._class_attribute(owner, name, None)
        if isinstance(owner, Enum):
            if name in ("name", "value") and _of_class(type(owner), name) is _of_class(Enum, name):
                return self.admit(getattr(owner, name))
            if name in vars(owner) and not _is_computed(type(owner), name):
                return self.admit(vars(owner)[name])
            return self._class_attribute(type(owner), name, owner)
        if is_named_tuple(type(owner)):
            return self._field(owner, name)
        if isinstance(owner, Row) and name == "shape":
            return shape_of(owner)
        return self._method(owner, name)

    def _class_attribute(self, kind: type, name: str, instance: Any) -> Any:
        found = _of_class(kind, name)
        if isinstance(found, staticmethod):
            return self.admit(found.__func__)
        if isinstance(found, classmethod):
            return _bound(self.admit(found.__func__), kind)
        if isinstance(found, property) and instance is not None:
            return self.admit(found.fget)(instance)
        if type(found) in (FunctionType, _CACHE):
            function = self.admit(found)
            return function if instance is None else _bound(function, instance)
        if found is _MISSING or hasattr(found, "__get__"):
            raise Unfollowed(f"the attribute .{name}")
        return self.admit(found)

    def _field(self, state: Any, name: str) -> Any:
        kind = type(state)
        found = _of_class(kind, name)
        if _is_users(found) or isinstance(found, property) or not hasattr(found, "__get__"):
            return self._class_attribute(kind, name, state)
        if name in kind._fields and type(found).__name__ == "_tuplegetter":
            return getattr(state, name)
        entries = dict(zip(kind._fields, state, strict=True))
        if name == "_replace":
            return Function(lambda **changes: named_tuple(kind, [*(entries | changes).values()]))
        if name == "_asdict":
            return Function(lambda: self.call.own(Table(entries)))
        return self._method(tuple(state), name)

    def _method(self, owner: Any, name: str) -> Function:
        kind = type(owner)
        if name in _READING_METHODS.get(kind, ()):
            return Function(getattr(owner, name))
        if name == "copy" and kind in (list, Table):
            copy = list if kind is list else functools.partial(Table, default=owner.default)
            return Function(lambda: self.call.own(copy(owner)))
        if name in ("keys", "values", "items") and kind in (Table, Counts):
            return Function(lambda: View(getattr(owner, name)()))
        if name in _CHANGING_METHODS.get(kind, ()):
            return self._changing(owner, getattr(owner, name))
        if name == "sum" and kind is Row:
            return Function(lambda: array_sum(owner))
        if name == "tolist" and kind is Row:
            return Function(lambda: to_list(owner, self))
        if name == "sort" and kind is list:
            ordered = self._library[id(sorted)]
            return self._changing(
                owner, lambda **named: self.set_item(owner, slice(None), ordered(owner, **named))
            )
        if name == "add" and kind is Members:
            return self._changing(owner, lambda member: owner.table.update([(member, None)]))
        raise Unfollowed(f"the attribute .{name}")

    def _changing(self, owner: Any, method: Callable[..., Any]) -> Function:
        def change(*given: Any, **named: Any) -> Any:
            self.call.require_own(owner, "a change to a list, set or dict")
            return method(*given, **named)

        return Function(change)

    def _replaced(self, original: Any, /, **changes: Any) -> Any:
        if isinstance(original, Model):
            return dataclasses.replace(original, **changes)
        if not isinstance(original, Instance):
            raise Unfollowed("replace on something that is no dataclass")
        names = [field.name for field in dataclasses.fields(original.kind) if field.init]
        kept = {name: self.attribute(original, name) for name in names}
        return construct(self, original.kind, **(kept | changes))


_MISSING = object()


def _of_class(kind: type, name: str) -> Any:
    """A class's attribute as it is stored, found without running any code."""
    return next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), _MISSING)


def _is_computed(kind: type, name: str) -> bool:
    """Whether the class runs code for an attribute, as for a property, in place of storing it."""
    found = _of_class(kind, name)
    return inspect.isdatadescriptor(found) and not inspect.ismemberdescriptor(found)


def _is_users(value: Any) -> bool:
    if type(value) is not FunctionType:
        return False
    return str(value.__globals__.get("__name__")).partition(".")[0] not in _LIBRARIES and (
        value.__module__ != "collections"
    )


def _bound(function: Callable[..., Any], owner: Any) -> Function:
    return Function(functools.partial(function, owner))
