"""The states of a built MDP, as a sequence that can also say where a state is."""

import numbers
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import LARGEST_ENTRY, Array, RowIndex, compact

Label = int | str | tuple[Any, ...]
"""A state or an action: an int, a string, or a tuple of labels."""

SCALAR = ("state",)
"""The variables of states that are plain ints, and not tuples of one."""

_SMALL = 200_000


def to_label(value: object) -> Label:
    """`value` in plain Python types. Lists, as JSON gives them, become tuples."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, int | numbers.Integral):
        return int(value)
    if isinstance(value, np.ndarray):
        return to_label(value.tolist())
    if isinstance(value, tuple | list):
        return tuple(map(to_label, value))
    raise InputError(f"states and actions are ints, strings, or tuples of them, not {value!r:.60}")


def label_text(label: Label) -> str:
    """A state or action as messages and tables show it: `(0,1,2)`, `7` or `low`."""
    return f"({','.join(map(label_text, label))})" if isinstance(label, tuple) else str(label)


class States(Sequence[Any]):
    """Distinct states in a fixed order.

    Ints and equally long tuples of ints are kept in `vectors`, one row each and one column for each
    of `variables`. For other states `vectors` is None.
    """

    def __init__(
        self, vectors: Array | None, variables: Sequence[str] = (), labels: Sequence[Label] = ()
    ) -> None:
        self.vectors = None if vectors is None else compact(vectors)
        self.variables = tuple(variables)
        if vectors is not None and not variables:
            self.variables = tuple(f"x{column + 1}" for column in range(vectors.shape[1]))
        self._labels = labels

    @classmethod
    def numbered(cls, count: int) -> "States":
        return cls(np.arange(count)[:, None], SCALAR)

    @classmethod
    def from_labels(cls, labels: Sequence[Label]) -> "States":
        def is_entry(value: object) -> bool:
            return isinstance(value, int) and abs(value) <= LARGEST_ENTRY

        if all(map(is_entry, labels)):
            return cls(np.array(labels, np.int64)[:, None], SCALAR)
        widths = {len(label) if isinstance(label, tuple) else 0 for label in labels}
        rows: Sequence[Any] = labels
        if len(widths) == 1 and 0 not in widths and all(all(map(is_entry, row)) for row in rows):
            return cls(np.array(labels, np.int64))
        return cls(None, labels=labels)

    def __len__(self) -> int:
        return len(self._labels if self.vectors is None else self.vectors)

    def __getitem__(self, position: Any) -> Any:
        if isinstance(position, slice):
            return [self[index] for index in range(*position.indices(len(self)))]
        if self.vectors is None:
            return self._labels[position]
        row = self.vectors[position].tolist()
        return row[0] if self.variables == SCALAR else tuple(row)

    def __iter__(self) -> Iterator[Any]:
        if self.vectors is None:
            yield from self._labels
            return
        for start in range(0, len(self), 10_000):
            block = self.vectors[start : start + 10_000]
            scalar = self.variables == SCALAR
            yield from block[:, 0].tolist() if scalar else map(tuple, block.tolist())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self.vectors is None:
            return np.fromiter(self._labels, object, len(self))
        rows = self.vectors[:, 0] if self.variables == SCALAR else self.vectors
        return rows.astype(dtype or np.int64)

    def __eq__(self, other: object) -> bool:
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

    def _position(self, label: Label) -> int:
        if self.vectors is None:
            return self._positions.get(label, -1)
        row = label if isinstance(label, tuple) else (label,)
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
    def _row_index(self) -> RowIndex:
        assert self.vectors is not None
        return RowIndex(self.vectors)
