"""The states of a built MDP, as a sequence that can also say where a state is."""

import pickle
from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from mdpbuild._support.usercode import pickled
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array, RowIndex, compact, take_rows
from mdpbuild.matrices.labels import Label, entries_of, label_text, spelt_plainly, to_label

SCALAR = ("state",)
"""The variables of states that are plain ints, unless the model gives them a name."""

_SMALL = 200_000  # Up to so many states, a dict finds one. Beyond, sorted keys save memory.


class States(Sequence[Any]):
    """Distinct states in a fixed order.

    Ints and equally long tuples of ints are kept in `vectors`, one row each and one column for each
    of `variables`. Other states are kept as they are, and `vectors` is None. They have variables
    only if the model names them. `kind` is the type of a state that comes from a row: `int`,
    `tuple`, or the model's named tuple. Vectors that stand for truth values or enum members have
    their `labels` beside them.
    """

    def __init__(
        self,
        vectors: Array | None,
        variables: Sequence[str] = (),
        labels: Sequence[Label] = (),
        kind: Any = None,
    ) -> None:
        self.vectors = None if vectors is None else compact(vectors)
        self.variables = tuple(variables)
        if vectors is not None and not variables:
            numbered = tuple(f"x{column + 1}" for column in range(vectors.shape[1]))
            self.variables = SCALAR if kind is int else numbered
        self.kind = kind or (int if self.variables == SCALAR else tuple)
        self._labels = labels

    @classmethod
    def numbered(cls, count: int) -> "States":
        return cls(np.arange(count)[:, None], SCALAR)

    @classmethod
    def from_labels(cls, labels: Sequence[Any], variables: Sequence[str] = ()) -> "States":
        """States from labels in plain types. Named tuples name their own variables."""
        kinds = set(map(type, labels))
        named = [kind for kind in kinds if hasattr(kind, "_fields")]
        if not variables and len(named) == 1:
            variables = named[0]._fields
        kind: type
        if all(issubclass(each, int) for each in kinds):
            kind = int
            width = 1
            entries = labels
        elif kinds <= {tuple, *named} and len(widths := set(map(len, labels))) == 1:
            kind = named[0] if len(named) == 1 else tuple
            width = widths.pop()
            entries = list(chain.from_iterable(labels))
        else:
            return cls(None, variables, labels)
        types = set(map(type, entries))
        is_whole = width and all(issubclass(each, int) for each in types)
        if is_whole:
            with suppress(OverflowError):  # An entry is too large for a vector.
                vectors = np.fromiter(entries, np.int64, len(entries)).reshape(-1, width)
                return cls(vectors, variables, () if types <= {int} else labels, kind)
        return cls(None, variables, labels)

    def take(self, positions: Array) -> "States":
        """Some of the states, in the given order."""
        labels = [self._labels[each] for each in positions.tolist()] if len(self._labels) else []
        if self.vectors is None:
            return States(None, self.variables, labels)
        return States(take_rows(self.vectors, positions), self.variables, labels, self.kind)

    def __len__(self) -> int:
        return len(self._labels if self.vectors is None else self.vectors)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return [self[index] for index in range(*position.indices(len(self)))]
        if self.vectors is None or self._labels:
            return self._labels[position]
        (state,) = self._from_rows(self.vectors[position][None])
        return state

    def __iter__(self) -> Iterator[Any]:
        if self.vectors is None or self._labels:
            yield from self._labels
            return
        for start in range(0, len(self), 10_000):
            yield from self._from_rows(self.vectors[start : start + 10_000])

    def _from_rows(self, rows: Array) -> Iterable[Any]:
        if self.kind is int:
            return rows[:, 0].tolist()
        return map(getattr(self.kind, "_make", tuple), rows.tolist())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self.vectors is None:
            return np.fromiter(self._labels, object, len(self))
        rows = self.vectors[:, 0] if self.kind is int else self.vectors
        return rows.astype(dtype or np.int64)

    def __reduce__(self) -> tuple[Any, ...]:
        parts = (self.vectors, self.variables, self._labels, self.kind)
        if self.vectors is not None and self.kind in (int, tuple) and not self._labels:
            return States, parts
        return _unpickled, (pickled(parts),)  # A named tuple's class may be a local one.

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the cells that a state takes in a table."""
        return self.variables or SCALAR

    def cells(self, state: Label) -> list[Any]:
        """A state under `columns`. One of another length, such as "done", takes the first cell."""
        entries = entries_of(state)
        width = len(self.variables)
        if len(entries) == width:
            return list(entries)
        blanks = [""] * (width - 1)
        return [state, *blanks]

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Set):
            return set(self) == other
        return isinstance(other, Sequence) and list(self) == list(other)

    def __contains__(self, state: object) -> bool:
        try:
            return self._position(to_label(state)) >= 0
        except InputError:
            return False

    def __repr__(self) -> str:
        return f"States({len(self):,}: {', '.join(map(label_text, self[:3]))}, ...)"

    def index(self, state: object) -> int:  # type: ignore[override]
        label = to_label(state)
        position = self._position(label)
        if position < 0:
            raise InputError(
                f"state {label_text(label)} is not among the {len(self):,} states of this MDP, "
                f"which look like {label_text(self[0])}. A model is built from its start states."
            )
        return position

    def find(self, rows: Array) -> Array:
        """The position of each state vector, or -1."""
        return self._row_index.find(rows)

    def locate(self, others: "States") -> Array:
        """The position of each of `others`, or -1."""
        if others is self:
            return np.arange(len(self))
        if self.vectors is None or others.vectors is None:
            return np.fromiter(map(self._position, others), np.intp, len(others))
        if others.vectors.shape[1] != self.vectors.shape[1]:
            return np.full(len(others), -1)
        return self.find(others.vectors)

    def _position(self, label: Label) -> int:
        if self.vectors is None:
            found = self._positions.get(label, -1)
            return found if found >= 0 else self._plain_positions.get(spelt_plainly(label), -1)
        row = entries_of(label)
        if len(self) <= _SMALL:
            return self._positions.get(row, -1)
        vectors = States.from_labels([row]).vectors
        if vectors is None or len(row) != len(self.variables):
            return -1
        return int(self.find(vectors)[0])

    @cached_property
    def _positions(self) -> dict[Label, int]:
        keys = self._labels if self.vectors is None else map(tuple, self.vectors.tolist())
        return {key: position for position, key in enumerate(keys)}

    @cached_property
    def _plain_positions(self) -> dict[Label, int]:
        return {spelt_plainly(key): position for position, key in enumerate(self._labels)}

    @cached_property
    def _row_index(self) -> RowIndex:
        assert self.vectors is not None
        return RowIndex(self.vectors)


def _unpickled(data: bytes) -> States:
    return States(*pickle.loads(data))
