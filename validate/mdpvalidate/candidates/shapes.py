"""Other ways to read what a function returns. This runs in the candidate's process.

Each reading turns an answer of another shape into the usual one, or raises if it does not apply.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Layout:
    """The model's actions and direction, and the shape that its states index, if they do.

    That shape is empty for a function that answers about one state.
    """

    actions: tuple[Any, ...]
    maximize: bool
    shape: tuple[int, ...] | None

    def labels(self, places: Any) -> Any:
        return np.fromiter(self.actions, object)[places]


def _as_array(given: Any) -> Any:
    return np.array([*given.values()] if isinstance(given, Mapping) else given)


def _parts(returned: Any) -> tuple[Any, ...]:
    return returned if isinstance(returned, tuple) else (returned,)


def _require(condition: Any) -> None:
    if not condition:
        raise ValueError("this reading does not apply")


def _may_be_actions(layout: Layout, given: Any) -> bool:
    """Whether these could be actions. Floats could only if the model has such actions."""
    cells = _as_array(given)
    return bool(cells.dtype.kind != "f" or np.isin(cells, layout.actions).all())


def _swapped(layout: Layout, returned: Any) -> Any:
    actions, values, *rest = _parts(returned)
    _require(_may_be_actions(layout, actions) and _as_array(values).dtype.kind in "fiO")
    return values, actions, *rest


def _lone_actions(layout: Layout, returned: Any) -> Any:
    """Actions were returned without values."""
    (actions,) = _parts(returned)
    _require(_may_be_actions(layout, actions))
    return None, actions


def _for_each_state(layout: Layout, given: Any, choose: Callable[[Any], Any]) -> Any:
    """`choose` is given an array whose last axis has an entry for each action."""
    if isinstance(given, Mapping) and layout.shape != ():
        return {state: choose(_as_array(row)) for state, row in given.items()}
    cells = _as_array(given)
    _require(layout.shape is not None and cells.ndim == len(layout.shape) + 1)
    return choose(cells)


def _best_of_q(layout: Layout, returned: Any) -> Any:
    """Q-values were returned in place of values."""
    parts = _parts(returned)
    if layout.shape == () and all(isinstance(each, float) for each in parts):
        parts = (returned,)  # The floats are one state's Q-values, and not a value and an action.
    q, *rest = parts
    best = np.nanmax if layout.maximize else np.nanmin
    values = _for_each_state(layout, q, lambda cells: best(cells.astype(float), axis=-1))
    return (values, *rest) if rest else values


def _one_hot(layout: Layout, returned: Any) -> Any:
    """Each action was returned as a row of zeros with a single 1."""

    def chosen(cells: Any) -> Any:
        _require(np.isin(cells, (0, 1)).all() and (cells.sum(axis=-1) <= 1).all())
        return layout.labels(cells.argmax(axis=-1))

    values, actions, *rest = returned if isinstance(returned, tuple) else (None, returned)
    return values, _for_each_state(layout, actions, chosen), *rest


def _reshaped(order: Any, layout: Layout, returned: Any) -> Any:
    """A grid of states was returned as a flat array, in NumPy's `order`."""
    _require(layout.shape and len(layout.shape) > 1)
    _require(any(np.squeeze(each).ndim == 1 for each in _parts(returned)))
    parts = [
        each if np.size(each) == 1 else np.reshape(each, layout.shape or (), order=order)
        for each in _parts(returned)
    ]
    return tuple(parts) if len(parts) > 1 else parts[0]


def _without_third(layout: Layout, returned: Any) -> Any:
    values, actions, _, *_ = _parts(returned)
    return values, actions


# These readings are diagnoses, and are reported by name.
NAMED_READINGS: dict[str, Callable[[Layout, Any], Any]] = {
    "values and actions swapped": _swapped,
    "actions returned as values": _lone_actions,
    "q returned for values": _best_of_q,
    "one-hot actions": _one_hot,
    "column-major order": partial(_reshaped, "F"),
}
READINGS: dict[str, Callable[[Layout, Any], Any]] = {
    **NAMED_READINGS,
    "a grid that is flattened row by row": partial(_reshaped, "C"),
    "a third item that is no average": _without_third,
}


@dataclass(frozen=True)
class ShapeAsker:
    """Calls a function once, to tell what it returns and which readings could apply to that."""

    layout: Layout

    def __call__(self, function: Callable[..., Any], arguments: Any) -> Iterator[Any]:
        with suppress(Exception, SystemExit):
            returned = function(*arguments)
            yield _described(returned), [name for name in READINGS if self._fits(name, returned)]

    def _fits(self, name: str, returned: Any) -> bool:
        try:
            READINGS[name](self.layout, returned)
        except (TypeError, ValueError, IndexError):
            return False
        return True


def _described(returned: Any) -> str:
    if isinstance(returned, tuple) and len(returned) < 6:
        return f"({', '.join(map(_described, returned))})"
    if getattr(returned, "ndim", 0):
        return f"{getattr(returned, 'dtype', 'an')} array of shape {returned.shape}"
    if isinstance(returned, Mapping | list | tuple):
        return f"{type(returned).__name__} of {len(returned):,}"
    return "None" if returned is None else type(returned).__name__
