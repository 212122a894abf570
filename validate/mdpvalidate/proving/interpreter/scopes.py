"""Names, and what they stand for."""

from collections.abc import Mapping
from types import FunctionType
from typing import Any

from mdpvalidate.proving.interpreter.memory import Memory
from mdpvalidate.proving.obstacles import Unfollowed


class Scope:
    """The names of a function's call or of a comprehension, inside those of an `outer` scope.

    The outermost is that of a compiled `function`, with its closure, its globals and the builtins.
    """

    def __init__(
        self,
        memory: Memory,
        function: FunctionType,
        outer: "Scope | None" = None,
        is_comprehension: bool = False,
    ) -> None:
        self.memory = memory
        self.function = function
        self.outer = outer
        self.is_comprehension = is_comprehension
        self.names: dict[str, Any] = {}
        self.nonlocals: set[str] = set()
        self.assigned: set[str] = set()
        """The names to which the function's code assigns, whether it has yet or not."""
        self._cached: set[str] = set()
        memory.call.own(self)

    def inner(self, is_comprehension: bool = False) -> "Scope":
        return Scope(self.memory, self.function, self, is_comprehension)

    def look_up(self, name: str) -> Any:
        scope: Scope | None = self
        while scope:
            if name in scope.names:
                return scope._read(name)
            scope = scope.outer
        function = self.function
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        if name in cells:
            return self.memory.admit(cells[name].cell_contents)
        spaces: list[Mapping[str, Any]] = [function.__globals__, function.__builtins__]
        for space in spaces:
            if name in space:
                return self.memory.admit(space[name])
        raise Unfollowed(f"the name {name}, which is not defined")

    def _read(self, name: str) -> Any:
        call = self.memory.call
        if call.outer:  # A cache would go on giving the answer for the value as it is now.
            call.outer.freeze(self.names[name])
            if not call.owns(self):
                self._cached.add(name)
        return self.names[name]

    def assign(self, name: str, value: Any) -> None:
        holder: Scope | None = self
        if name in self.nonlocals:
            holder = self.outer
            while holder and name not in holder.names:
                if name in holder.assigned - holder.nonlocals:
                    raise Unfollowed(f"`nonlocal {name}` before {name} has a value")
                holder = holder.outer
        self.memory.call.require_own(holder, f"a change to {name}, a variable")
        assert holder
        if name in holder._cached:
            raise Unfollowed(f"a change to {name}, which a cached function has read")
        holder.names[name] = value
