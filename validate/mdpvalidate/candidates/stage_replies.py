"""Calling a function for all states at once, and reading the arrays or mappings that it returns."""

import math
import numbers
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from mdpbuild.answers.indexing import index_shape, indexed
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import label_text
from mdpbuild.matrices.states import States
from mdpvalidate.candidates.guarding import TimeIsUp
from mdpvalidate.candidates.replies import call_with_warm_up, plain_action, raised, to_float

_MISSING = object()


@dataclass
class StageReply:
    """A value and an action for each state. An action is a position in `labels`, or -1.

    `problem` says why the states in the mask `failed` have no answer, or without a mask why none
    has. A `refusal` ends the check. `surplus` counts the cells that stand for no state.
    """

    value: Array | None = None
    action: Array | None = None
    average: Array | None = None
    labels: list[Any] = field(default_factory=list)
    problem: str = ""
    failed: Array | None = None
    refusal: str = ""
    surplus: int = 0
    seconds: float = 0


class _Unreadable(Exception):
    """What was returned is no answer at all."""


@dataclass(frozen=True)
class StageAsker:
    """Asks a function about all `states` at once. `reread` changes what it returns."""

    parameters: Any
    states: States
    reread: Callable[[Any], Any] | None = None

    def __call__(self, function: Callable[..., Any], horizon: Any) -> Iterator[StageReply]:
        started = time.perf_counter()
        reply = StageReply()
        try:
            returned = call_with_warm_up(partial(function, self.parameters), horizon)
            if self.reread:
                returned = self.reread(returned)
            self._read(returned, horizon, reply)
        except (KeyboardInterrupt, TimeIsUp):
            raise
        except _Unreadable as error:
            reply = StageReply(problem=str(error), refusal=reply.refusal)
        except BaseException as error:
            reply = StageReply(problem=raised(error))
        reply.seconds = time.perf_counter() - started
        yield reply

    def _read(self, returned: Any, horizon: float, reply: StageReply) -> None:
        """Fill in the `reply` from values, (values, actions) or (values, actions, averages)."""
        values = returned
        actions = None
        averages = None
        if (
            isinstance(returned, tuple | list)
            and len(returned) in (2, 3)
            and self._is_pair(returned)
        ):
            values, actions, averages = (*returned, None)[:3]
        if values is None and actions is None and averages is None:
            raise _Unreadable(f"it returned {returned!r:.60}, not values or (values, actions)")
        if averages is not None and horizon < math.inf:
            raise _Unreadable("it returned a third item, the average, at a finite horizon")
        if values is not None:
            reply.value = self._numbers(values, "values", reply)
        if isinstance(averages, numbers.Number) or getattr(averages, "size", 0) == 1:
            # One average stands for all states.
            reply.average = np.full(len(self.states), to_float(averages))
        elif averages is not None:
            reply.average = self._numbers(averages, "averages", reply)
        if actions is not None:
            try:
                reply.action, reply.labels = _coded(self._cells(actions, "actions", reply))
            except InputError as error:
                raise _Unreadable(str(error)) from None
            if reply.failed is not None:
                reply.action[reply.failed] = -1

    def _numbers(self, given: Any, name: str, reply: StageReply) -> Array:
        cells = self._cells(given, name, reply)
        try:
            is_plain = isinstance(cells, np.ndarray) and cells.dtype.kind in "fiub"
            return cells.astype(float) if is_plain else _floats(cells)
        except TypeError as error:
            raise _Unreadable(f"among its {name}, {error}") from None

    def _is_pair(self, returned: Any) -> bool:
        """Whether these are parts that each cover all states, and not the rows of one array."""
        first, second = returned[:2]
        if first is None or second is None or hasattr(first, "keys"):
            return True
        # A tuple of arrays is a pair, even of flat ones. Nested lists are a pair only if the first
        # has an axis for each state variable.
        is_array = isinstance(first, np.ndarray) and isinstance(returned, tuple)
        return _depth(first) >= (1 if is_array else len(self.states.columns))

    @cached_property
    def _labels(self) -> list[Any]:
        return list(self.states)

    def _cells(self, given: Any, name: str, reply: StageReply) -> Any:
        """What a mapping or an array holds for each state."""
        if not hasattr(given, "keys"):
            return self._array_cells(given, name, reply)
        try:
            cells = list(map(given.__getitem__, self._labels))
            lacking = 0
        except KeyError:
            cells = [given.get(state, _MISSING) for state in self._labels]
            missing = np.array([cell is _MISSING for cell in cells])
            cells = [None if cell is _MISSING else cell for cell in cells]
            lacking = missing.sum()
            if name != "actions":  # An end state needs no action.
                keys = ", ".join(repr(key) for key, _ in zip(given.keys(), range(3), strict=False))
                reply.failed = missing
                reply.problem = f"its mapping of {name} lacks this state, and has {keys:.100}"
        reply.surplus = max(reply.surplus, len(given) - len(cells) + int(lacking))
        return cells

    def _array_cells(self, given: Any, name: str, reply: StageReply) -> Array:
        try:
            array = given if isinstance(given, np.ndarray) else np.array(given, object)
        except ValueError:
            array = np.zeros(())
        if not array.ndim:
            raise _Unreadable(
                f"its {name} are {given!r:.60}, not an array or a mapping from states"
            )
        if (needed := index_shape(self.states)) is None:
            state = _state_that_is_no_index(self.states)
            reply.refusal = (
                f"an array of {name} cannot be indexed by the state {label_text(state)}. "
                "Return a mapping from states instead, such as a dict."
            )
            raise _Unreadable
        problem = (
            f"its array of {name} has shape {array.shape}, but is indexed by the states "
            f"({', '.join(self.states.variables)}), which need at least {needed}"
        )
        found = indexed(np.asarray(array), self.states)
        if found is None and name == "actions":  # A further axis holds the entries of a tuple.
            found = indexed(np.asarray(array), self.states, further=1)
        if found is None:
            raise _Unreadable(problem)
        if found.outside.any():
            reply.failed = found.outside if reply.failed is None else reply.failed | found.outside
            reply.problem = reply.problem or problem
        reply.surplus = max(reply.surplus, found.surplus)
        return found.cells


def _state_that_is_no_index(states: States) -> Any:
    """An example for a message: the state with the lowest entry, or one that is no integer."""
    if states.vectors is not None:
        return states[int(states.vectors.min(axis=1).argmin())]
    return next((state for state in states if not isinstance(state, int)), states[0])


def _depth(nested: Any) -> int:
    if isinstance(nested, tuple | list):
        return 1 + _depth(nested[0]) if nested else 1
    return getattr(nested, "ndim", 0)


def _floats(cells: Any) -> Array:
    if set(map(type, cells)) <= {float, int, np.float64}:
        return np.array(cells, float)
    return np.array([math.nan if cell is None else to_float(cell) for cell in cells])


def _coded(cells: Any) -> tuple[Array, list[Any]]:
    """Actions as positions in a list of the distinct ones."""
    if isinstance(cells, np.ndarray) and cells.ndim == 1 and cells.dtype.kind in "iub":
        low = int(cells.min())
        high = int(cells.max())
        if high - low < 1000:  # A shift then codes them, without the sort of `np.unique`.
            return (cells.astype(np.int64) - low).astype(np.int16), list(range(low, high + 1))
    if isinstance(cells, np.ndarray) and cells.ndim == 1 and cells.dtype != object:
        distinct, codes = np.unique(cells, return_inverse=True)
        return codes, list(map(plain_action, distinct.tolist()))
    labels: dict[Any, int] = {None: -1}
    listed = [labels.setdefault(plain_action(cell), len(labels) - 1) for cell in cells]
    return np.array(listed), list(labels)[1:]
