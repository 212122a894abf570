"""Checking what a model's events return for a batch of states."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce, wraps
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError, LimitError, describe
from mdpbuild.matrices.arrays import Array, compact, mixed, take_rows
from mdpbuild.matrices.labels import Label, label_text, to_action, to_label
from mdpbuild.model import AMOUNT, Event, Outcome, RepeatedStep


@dataclass(slots=True)
class Branch:
    """One outcome of one batch, restricted to the states for which it can happen.

    `sources` has the numbers of those states, and `targets` their successors: as rows at first,
    and then as numbers. `probability` and each of `counters` is one number, or one for each source.
    """

    sources: Array
    targets: Array
    probability: Any
    counters: dict[str, Any]
    action: Label | None = None


def to_numbers(values: Any, exact: bool) -> Array:
    given = np.asarray(values)
    if not exact:
        return given.astype(float)
    items = (given.astype(int) if given.dtype == bool else given).ravel().tolist()
    return np.array([to_fraction(item) for item in items], object).reshape(given.shape)


def name_of(event: Callable[..., Any]) -> str:
    function = getattr(event, "func", event)
    return f"{getattr(function, '__name__', type(function).__name__)}()"


@contextmanager
def blaming(function: Callable[..., Any], rows: Array) -> Iterator[None]:
    """Report an error or an exit of a model's function, which is given `rows`, as bad input."""
    try:
        yield
    except LimitError:
        raise
    except Exception as error:
        cause = error if isinstance(error, InputError | OverflowError) else describe(error)
        raise InputError(f"{name_of(function)}: {cause}") from error
    except SystemExit as error:
        # An exit has no message of its own, so the state that causes it is found by bisection.
        while len(rows) > 1:
            halves = np.array_split(rows, 2)
            rows = halves[0] if _exits(function, halves[0]) else halves[1]
        place = name_of(function)
        if _exits(function, rows):
            place += f": state {label_text(to_label(rows[0]))}"
        raise InputError(f"{place}: {describe(error)}") from error


def _exits(function: Callable[..., Any], rows: Array) -> bool:
    try:
        outcomes = function(read_only(rows))
        if isinstance(outcomes, Iterator):
            deque(outcomes, 0)  # This runs a generator to its end.
    except (Exception, SystemExit) as error:
        return isinstance(error, SystemExit)
    return False


def digests(event: Event, rows: Array) -> list[int]:
    """For each row a hash of its outcomes, whatever their order and their last digits."""
    found = np.zeros(len(rows), np.uint64)
    sources = np.arange(len(rows))
    for outcome in event(read_only(rows)):
        if branch := to_branch(outcome, sources, False):
            keys = np.full(len(branch.sources), hash(branch.action) % 2**64, np.uint64)
            numbers = [branch.probability, *(each for _, each in sorted(branch.counters.items()))]
            # Adding 0.0 turns -0.0 into 0.0, and the shift rounds off the last 12 bits.
            bits = [(np.atleast_1d(each + 0.0).view(np.int64) + 2**11) >> 12 for each in numbers]
            # A sum of hashes does not depend on the order of the outcomes.
            found[branch.sources] += reduce(mixed, [*branch.targets.T, *bits], keys)
    return found.tolist()


def as_event(decision: RepeatedStep) -> Event:
    """The step as an event with one outcome. It keeps the step's name, for messages."""

    @wraps(getattr(decision.step, "func", decision.step), ["__name__"], [])
    def step(states: Array) -> list[Outcome]:
        outcome = decision.step(states)
        if isinstance(outcome, Outcome) and np.any(np.asarray(outcome.probability) != 1):
            raise InputError("a step must have probability 1")
        return [outcome]

    return step


def read_only(rows: Array) -> Array:
    batch = rows.astype(np.int64, order="F")
    batch.flags.writeable = False
    return batch


def to_branch(outcome: Outcome, sources: Array, exact: bool) -> Branch | None:
    """What an event gave for the states numbered `sources`, or None if it cannot happen.

    The branch shares no array with the outcome, so an event may use its own again.
    """
    if not isinstance(outcome, Outcome):
        raise InputError(f"it must give Outcome objects, not {type(outcome).__name__}")
    targets = np.asarray(outcome.states)
    size = len(sources)
    if targets.ndim != 2 or len(targets) != size or targets.dtype.kind not in "iub":
        raise InputError(
            f"an outcome's states must be integers, one row for each of the {size} given, "
            f"not {targets.dtype} of shape {targets.shape}"
        )
    possible = np.asarray(outcome.probability) != 0
    if outcome.where is not None:
        possible = possible & np.asarray(outcome.where, bool)
    if possible.shape not in ((), (size,)):
        raise InputError(f"probability and where must have shape ({size},), not {possible.shape}")
    kept = np.count_nonzero(possible)
    if not kept:
        return None
    selected = np.flatnonzero(possible) if kept < possible.size else None
    if selected is not None:
        sources = sources[selected]
        is_by_rows = targets.flags.c_contiguous
        targets = targets.take(selected, axis=0) if is_by_rows else take_rows(targets, selected)

    def numbers(value: Any) -> Any:
        given = np.asarray(value)
        if not given.ndim:
            return to_numbers(given, exact).item()
        if given.shape != (size,):
            given = np.broadcast_to(given, size)
        return to_numbers(given if selected is None else given[selected], exact)

    counters = {name: numbers(value) for name, value in outcome.counters.items()}
    amount = numbers(outcome.amount)
    if AMOUNT in counters:
        amount = amount + counters.pop(AMOUNT)
    counters = {AMOUNT: amount, **counters}
    action = None if outcome.action is None else to_action(outcome.action)
    rows = compact(targets)
    if rows is targets:
        rows = rows.copy(order="F")
    return Branch(sources, rows, numbers(outcome.probability), counters, action)


def holds(predicate: Callable[[Array], Any] | None, rows: Array) -> Array:
    """Which of `rows` a model's predicate, such as `absorbing`, is true of."""
    if predicate is None:
        return np.zeros(len(rows), bool)
    with blaming(predicate, rows):
        return np.broadcast_to(np.asarray(predicate(read_only(rows)), bool), len(rows))
