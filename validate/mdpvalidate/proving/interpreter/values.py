"""The interpreter's values, other than numbers, strings, tuples, lists and enum members."""

from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from enum import Enum
from typing import Any, Protocol

from mdpvalidate.proving.interpreter.floats import Rounded
from mdpvalidate.proving.interpreter.numbers import Symbol, whole_number
from mdpvalidate.proving.obstacles import Unfollowed


class Call:
    """One call of a model's function from outside, with the objects that it has made.

    Only those may be changed. Any other would carry something from one call to the next, and the
    model would then not be a function of the state. The call of a cached function lies within an
    `outer` one.
    """

    def __init__(self, outer: "Call | None" = None) -> None:
        self.outer = outer
        self._made: dict[int, Any] = {}  # It keeps them alive, so that no id is used twice.

    def own(self, value: Any) -> Any:
        self._made[id(value)] = value
        return value

    def owns(self, value: Any) -> bool:
        return id(value) in self._made

    def require_own(self, value: Any, change: str) -> None:
        if not self.owns(value):
            raise Unfollowed(f"{change} that outlives the call")

    def freeze(self, value: Any) -> None:
        """Nothing in a value may change any more, in this call or in those around it."""
        if self.outer:
            self.outer.freeze(value)
        self._made.pop(id(value), None)
        parts: Iterable[Any] = ()
        if isinstance(value, tuple | list | Row):
            parts = value
        elif isinstance(value, Table):
            parts = value.entries
        elif isinstance(value, Instance):
            parts = value.attributes.values()
        for part in parts:
            self.freeze(part)

    def hand_over(self, value: Any) -> Any:
        """Give up a result. Whether its reader would see a later change depends on the reader."""
        self._made.pop(id(value), None)
        if isinstance(value, tuple | list):
            for entry in value:
                self.hand_over(entry)
        return value


class Store(Protocol):
    """What the whitelisted functions and classes need of `Memory`, which describes each."""

    call: Call
    has_cache: bool

    def admit(self, value: Any) -> Any: ...
    def attribute(self, owner: Any, name: str) -> Any: ...
    def callable(self, value: Any) -> Callable[..., Any]: ...
    def item(self, container: Any, index: Any) -> Any: ...
    def set_attribute(self, owner: Any, name: str, value: Any) -> None: ...
    def stream(self, items: Iterable[Any]) -> "Stream": ...


class Opaque:
    """A stand-in, which Python's own comparisons must not judge by its identity."""

    noun = "an object"

    def __eq__(self, other: object) -> bool:
        raise Unfollowed(f"a comparison with {self.noun}")

    __hash__ = None  # type: ignore[assignment]


class Function(Opaque):
    """Something that may be called on the interpreter's values."""

    noun = "a function"

    def __init__(self, call: Callable[..., Any], place: str = "") -> None:
        self._call = call
        self.place = place
        """The file and line at which a user's function begins."""

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        return self._call(*arguments, **keywords)


class Instance(Opaque):
    """An object of a user's class, such as a dataclass of parameters."""

    def __init__(self, kind: type, attributes: dict[str, Any]) -> None:
        self.kind = kind
        self.attributes = attributes


class Stream(Opaque):
    """An iterator. Reading changes it, so `check` makes sure that the running call has made it."""

    noun = "an iterator"

    def __init__(self, items: Iterable[Any], check: Callable[["Stream"], None]) -> None:
        self._items = iter(items)
        self._check = check

    def __iter__(self) -> "Stream":
        return self

    def __next__(self) -> Any:
        self._check(self)
        return next(self._items)


class Row(Opaque):
    """A numpy array. Its arithmetic is not a list's."""

    noun = "an array"

    def __init__(self, entries: Iterable[Any]) -> None:
        self._entries = list(entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._entries)

    def __bool__(self) -> bool:
        raise Unfollowed("the truth of an array")

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Row(self._entries[index])
        entry: Any = self
        for part in index if isinstance(index, tuple) else [index]:
            if isinstance(part, bool):  # To numpy that is a mask.
                raise Unfollowed("a truth value as an array's index")
            entry = entry._entries[whole_number(part, "an index")]
        return entry

    def put(self, index: Any, number: Any) -> None:
        """Set one entry of a vector."""
        if isinstance(self[index], Row):
            raise Unfollowed("an assignment to several entries of an array")
        self._entries[whole_number(index, "an index")] = number


class Table(MutableMapping[Any, Any]):
    """A dict whose keys may hold symbols. Those are compared with each key, and never hashed."""

    def __init__(self, pairs: Iterable[Any] = (), default: Any = None) -> None:
        self.default = default
        """What makes a missing entry, if it is a `defaultdict`."""
        self._keys: list[Any] = []
        self._values: list[Any] = []
        self._places: dict[Any, int] = {}  # Those of the keys without a symbol or a float.
        for key, value in pairs.items() if isinstance(pairs, Mapping) else pairs:
            self[key] = value

    @property
    def entries(self) -> list[Any]:
        """The values, found without comparing any keys."""
        return list(self._values)

    def _find(self, key: Any) -> int | None:
        if _is_plain(key) and len(self._places) == len(self._keys):
            return self._places.get(key)
        return next((place for place, each in enumerate(self._keys) if each == key), None)

    def __getitem__(self, key: Any) -> Any:
        place = self._find(key)
        if place is None:
            raise KeyError("a missing key")
        return self._values[place]

    def __setitem__(self, key: Any, value: Any) -> None:
        place = self._find(key)
        if place is not None:
            self._values[place] = value
            return
        if _is_plain(key):
            self._places[key] = len(self._keys)
        self._keys.append(key)
        self._values.append(value)

    def __delitem__(self, key: Any) -> None:
        raise Unfollowed("the removal of a key")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __eq__(self, other: object) -> bool:
        raise Unfollowed("a comparison with a dict")


class Counts(Table):
    """A `Counter`, whose missing keys read as 0. Its own methods and operators are not followed."""


class Members(Opaque):
    """A set. The order of its members is Python's secret, so they cannot be gone through."""

    noun = "a set"

    def __init__(self, members: Iterable[Any]) -> None:
        self.table = Table((member, None) for member in members)

    def __contains__(self, member: Any) -> bool:
        return member in self.table

    def __len__(self) -> int:
        return len(self.table)

    def __iter__(self) -> Iterator[Any]:
        raise Unfollowed("a loop over a set, whose order is not defined. Sort it first")


class View(Opaque):
    """The keys, values or items of a `Table`, which unlike a dict's do not compare as sets."""

    noun = "a view of a dict"

    def __init__(self, view: Any) -> None:
        self._view = view

    def __iter__(self) -> Iterator[Any]:
        return iter(self._view)

    def __len__(self) -> int:
        return len(self._view)


def _is_plain(key: Any) -> bool:
    if isinstance(key, tuple):
        return all(map(_is_plain, key))
    return not isinstance(key, Symbol | Rounded)


def is_singleton(value: Any) -> bool:
    """Whether `is` means for this value what `==` does for others."""
    return value is None or isinstance(value, Enum)
