"""Calling a model's events on batches of states, and checking what they return."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.builder.budget import Budget
from mdpbuild.errors import InputError, LimitError, describe
from mdpbuild.matrices.arrays import Array, compact, take_rows
from mdpbuild.model import Event, Outcome, RepeatedStep

_BATCH_ENTRIES = 2**17  # A batch and its successors stay in the processor's cache.


@dataclass(slots=True)
class Branch:
    """One outcome of one batch, cut down to the rows for which it can happen."""

    outcome: Outcome
    first_row: int
    batch_size: int
    selected: Array | None

    @property
    def targets(self) -> Array:
        return self.outcome.states

    @property
    def sources(self) -> Array:
        return self.first_row + (
            np.arange(self.batch_size) if self.selected is None else self.selected
        )

    def numbers(self, value: Any, exact: bool) -> Array:
        """One of the outcome's fields, for each row that is left."""
        given = np.asarray(value)
        if given.ndim:
            given = np.broadcast_to(given, self.batch_size)
            given = given if self.selected is None else given[self.selected]
        return np.broadcast_to(to_numbers(given, exact), len(self.targets))


def to_numbers(values: Any, exact: bool) -> Array:
    given = np.asarray(values)
    if not exact:
        return given.astype(float, copy=False)
    items = (given.astype(int) if given.dtype == bool else given).ravel().tolist()
    return np.array([to_fraction(item) for item in items], object).reshape(given.shape)


def name_of(event: Callable[..., Any]) -> str:
    function = getattr(event, "func", event)
    return f"{getattr(function, '__name__', type(function).__name__)}()"


def blame(event: Callable[..., Any], error: Exception) -> InputError:
    """An error met while running a model's function, as bad input."""
    if isinstance(error, LimitError):
        return error
    cause = error if isinstance(error, InputError | OverflowError) else describe(error)
    return InputError(f"{name_of(event)}: {cause}")


def as_event(decision: RepeatedStep) -> Event:
    def step(states: Array) -> list[Outcome]:
        return [decision.step(states)]

    return step


def read_only(rows: Array) -> Array:
    batch = rows.astype(np.int64, order="F")
    batch.flags.writeable = False
    return batch


def branches(event: Event, rows: Array, budget: Budget) -> Iterator[Branch]:
    """Every way in which `event` moves the states in `rows`."""
    size, width, room = max(_BATCH_ENTRIES // rows.shape[1], 256), None, budget.transitions
    try:
        for first_row in range(0, len(rows), size):
            batch = read_only(rows[first_row : first_row + size])
            for outcome in event(batch):
                branch = _branch(outcome, first_row, len(batch))
                width = width or branch.targets.shape[1]
                if branch.targets.shape[1] != width:
                    raise InputError("its outcomes have states of different lengths")
                room -= max(len(branch.targets), 50)
                if room < 0:
                    raise budget.exceeded("transitions")
                if len(branch.targets):
                    yield branch
    except Exception as error:
        raise blame(event, error) from error


def _branch(outcome: Outcome, first_row: int, size: int) -> Branch:
    if not isinstance(outcome, Outcome):
        raise InputError(f"it must give Outcome objects, not {type(outcome).__name__}")
    targets = np.asarray(outcome.states)
    if targets.ndim != 2 or len(targets) != size or targets.dtype.kind not in "iub":
        raise InputError(
            f"an outcome's states must be integers, one row for each of the {size} given, "
            f"not {targets.dtype} of shape {targets.shape}"
        )
    possible = np.asarray(outcome.probability) != 0
    if outcome.where is not None:
        possible = possible & np.asarray(outcome.where, bool)
    selected = None
    if possible.shape not in ((), (size,)):
        raise InputError(f"probability and where must have shape ({size},), not {possible.shape}")
    if not possible.all():
        selected = np.flatnonzero(possible)
        targets = take_rows(targets, selected)
    targets = np.array(compact(targets), order="F")
    # The outcome's own states take up to eight times the memory, so they are let go.
    return Branch(replace(outcome, states=targets), first_row, size, selected)


def holds(predicate: Callable[[Array], Any] | None, rows: Array) -> Array:
    """Which of `rows` a model's predicate, such as `absorbing`, is true of."""
    if predicate is None:
        return np.zeros(len(rows), bool)
    try:
        return np.broadcast_to(np.asarray(predicate(read_only(rows)), bool), len(rows))
    except Exception as error:
        raise blame(predicate, error) from error
