"""Laying out named arrays as a table: which state and which horizon each cell is about.

Arrays list their states beside them, are indexed by the states, or follow the model's own order.
A further axis, first or last, runs through the horizons.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild._support.tables import Sheet
from mdpbuild._support.text import plural
from mdpbuild.answers.columns import ENTRY, PARAMETER, Columns, folded
from mdpbuild.answers.indexing import index_shape, indexed, listed, squeezed
from mdpbuild.answers.naming import given_names, named_places, require_names, unread_answer
from mdpbuild.answers.sheets import BuiltState, cell_text, value_cell
from mdpbuild.errors import InputError
from mdpbuild.limits import count, require_memory
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import is_number
from mdpbuild.mdp import MDP

_NAMES = {
    "value": ["value", "values", "v", "j", "h", "bias", "relativevalue"],
    "action": ["action", "policy", "pi", "decision", "actions"],
    "average": ["average", "gain", "g"],
    "horizon": ["horizon", "t"],
    "state": ["state", "states"],
}
"""What each role may be called. The first name that a file has counts."""

Take = Callable[[Array], Array | None]
"""From an array whose last axis has the horizons, one row for each state, or None if it cannot."""


def array_rows(
    sheet: Sheet, given: Mapping[str, Array | None], columns: Columns, first_action: int
) -> Iterator[list[Any]]:
    """Where a model's actions are words, numbers stand for them in turn, from `first_action`."""
    return _Arrays(sheet, given, columns).rows(first_action)


class _Arrays:
    """The arrays of one file, by their roles. The `sheet` gets their names, and the notes."""

    def __init__(self, sheet: Sheet, given: Mapping[str, Array | None], columns: Columns) -> None:
        self._sheet, self._given, self._columns = sheet, given, columns
        self._names = self._roles()
        self._arrays: dict[str, Any] = {role: given[each] for role, each in self._names.items()}
        self._notes = sheet.notes
        answers = [role for role in ("value", "action", "average") if role in self._arrays]
        if not {*answers} & {*columns.answers}:
            raise InputError(
                f"it has no array of numbers called {'V, value or ' * ('value' in columns.answers)}"
                "policy, only "
                f"{', '.join(given)[:200] or 'nothing'}. Name another with --names "
                f"{columns.answers[0]}=... A struct or a table of MATLAB is not read: save its "
                "fields as variables."
            )
        self._lead, actions = answers[0], self._arrays.get("action")
        if actions is not None and actions.dtype.kind == "f" and np.isnan(actions).all():
            raise InputError(f"every action in {self._names['action']} is NaN")

    def _roles(self) -> dict[str, str]:
        """The name of each role's array. The user's names come first, and then the model's own."""
        usable = {
            name: each for name, each in self._given.items() if each is not None and each.size
        }
        given = given_names(self._columns)
        named = {role: [*usable][at] for role, at in named_places(given, [*usable]).items()}
        if self._columns.reads_parameters or len(usable) > 1:
            require_names(given, [*usable], self._columns)
        own = {name: role for name in usable if (role := self._own_role(name))}
        found = {role: name for name, role in own.items()}
        for role, names in _NAMES.items():
            fitting = (each for known in names for each in usable if folded(each) == known)
            for name in fitting:
                is_counter = name == "t" and usable[name].size == 1  # It is left from a loop.
                is_list = name == "actions" and "terminal" in usable  # It is that of an export.
                if name not in own and not (is_counter or is_list):
                    found[role] = name
                    break
        found = {
            role: name
            for role, name in found.items()
            if given.get(role) != "" and name not in named.values()
        }
        found |= named
        size = max((usable[found[r]].size for r in ("value", "action") if r in found), default=1)
        return {
            role: name
            for role, name in found.items()
            if usable[name].size > 1 or role in named or not self._is_left_over(role, size)
        }

    def _is_left_over(self, role: str, answers: int) -> bool:
        """Whether a scalar is from other work in a workspace. An option that is given beats it."""
        if role.startswith(ENTRY) or role == "state":
            return answers > 1
        return role.removeprefix(PARAMETER) in self._columns.settings

    def _own_role(self, name: str) -> str | None:
        """A workspace has counters such as `n`, so a small letter does not stand for a capital."""
        role = self._columns.role(name)
        if role is None or not role.startswith((ENTRY, PARAMETER)):
            return None
        return None if len(name) == 1 and name.islower() and role[-2:] != f":{name}" else role

    @cached_property
    def _mdp(self) -> MDP:
        settings = {
            role.removeprefix(PARAMETER): cell_text(array.flat[0])
            for role, array in self._arrays.items()
            if role.startswith(PARAMETER) and array.size == 1
        }
        if self._columns.state_sets_point:
            raise InputError("it does not list its states, so name the model that it is about")
        return self._columns.built(settings)

    def rows(self, first_action: int) -> Iterator[list[Any]]:
        states, take = self._listed_states() or self._built_states()
        axis, values = self._with_horizons(take)
        rows, stages = values.shape
        require_memory(200 * rows * stages, f"checking {count(rows * stages)} answers")
        cells = {role: np.asarray(each)[:, None] for role, each in states.items()}
        cells[self._lead] = values
        if axis is not None:
            self._require_horizon(stages - 1)
            is_ascending = self._is_terminal(values[:, 0])
            cells["horizon"] = np.arange(stages)[None, :: 1 if is_ascending else -1]
            ends = (0, stages - 1) if is_ascending else (stages - 1, 0)
            self._notes.append(
                f"Its {'last' if axis else 'first'} axis was read as the horizons {ends[0]:,} to "
                f"{ends[1]:,}, since the terminal values stand at that end."
            )
        for role, array in self._arrays.items():
            if role not in cells and (column := self._column(role, array, take, axis)) is not None:
                cells[role] = column
        if axis is not None and "action" in cells:
            cells["action"] = self._at_decisions(cells["action"], cells["horizon"][0])
        if "action" in cells:
            cells["action"] = self._as_actions(cells["action"], first_action)
        self._note_ignored(cells, rows)
        sheet, has_rows = self._sheet, "state" not in states or "state" in self._arrays
        sheet.names = [self._column_name(role) for role in cells]
        sheet.unit = "row" if has_rows and axis is None else ""
        return _rows(cells, values.shape)

    def _column_name(self, role: str) -> str:
        """A name by which a header is sure to find the role."""
        if not role.startswith((ENTRY, PARAMETER)):
            return role
        spellings = [self._names[role], *self._columns.problem.names]
        return next(each for each in spellings if self._columns.role(each) == role)

    def _require_horizon(self, last: int) -> None:
        """A solver that runs a stage too few has right values all along its axis of horizons."""
        stated = self._arrays.get("horizon")
        horizon = None if self._columns.state_sets_point else self._mdp.horizon
        if stated is not None and stated.size == 1 and stated.dtype.kind in "fiu":
            horizon = stated.item()
        if horizon not in (None, last):
            raise InputError(
                f"its values run through the horizons 0 to {last:,}, but the horizon is "
                f"{cell_text(horizon)}. If the solver was meant to run {plural(last, 'stage')}, "
                f"give --horizon {last}."
            )

    def _listed_states(self) -> tuple[dict[str, Array], Take] | None:
        """The states' variables are arrays of their own, or `states` has a row for each."""
        entries = {role: each for role, each in self._arrays.items() if role.startswith(ENTRY)}
        if entries:
            shapes = {squeezed(each.shape) for each in entries.values()}
            if len(shapes) > 1:
                names = ", ".join(self._names[role] for role in entries)
                raise InputError(f"{names} must have one shape, with a cell for each answer")
            shape, cells = shapes.pop(), {role: each.ravel() for role, each in entries.items()}
        elif (states := self._arrays.get("state")) is not None:
            if len(squeezed(states.shape)) < 2 and self._arrays[self._lead].size > 1:
                states = states.ravel()
            states = np.atleast_1d(states)
            shape = squeezed(states.shape[:1])
            cells = {"state": np.fromiter(states.tolist(), object, len(states))}
        else:
            return None
        return cells, lambda array: listed(array, shape, further=1)

    def _built_states(self) -> tuple[dict[str, Array], Take]:
        states = self._mdp.states
        has_order = states.kind is not int or index_shape(states) is None

        def take(array: Array) -> Array | None:
            if has_order and (cells := listed(array, (len(states),), further=1)) is not None:
                self._note("Its answers were taken in the order of the states in an export.")
                return cells
            if (found := indexed(array, states, further=1)) is None or found.outside.any():
                return None
            if found.surplus:
                self._note(
                    f"Not judged, for being no built state: {plural(found.surplus, 'cell')}."
                )
            return found.cells

        return {"state": np.fromiter(map(BuiltState, states), object, len(states))}, take

    def _note(self, note: str) -> None:
        self._notes += [note] * (note not in self._notes)

    def _with_horizons(self, take: Take) -> tuple[int | None, Array]:
        """The axis of the horizons, if there is one, and the answers by state and horizon."""
        array, readings = self._arrays[self._lead], []
        if self._lead == "value" and array.dtype.kind in "fiu" and len(squeezed(array.shape)) > 1:
            for axis in (0, -1):
                values = take(np.moveaxis(array, axis, -1)) if array.shape[axis] > 1 else None
                if values is not None and sum(map(self._is_terminal, values.T[[0, -1]])) == 1:
                    readings.append(axis)
        self._notes.clear()
        if len(readings) == 1:
            return readings[0], np.asarray(take(np.moveaxis(array, readings[0], -1)))
        if (values := take(array[..., None])) is None:
            raise self._misfit(self._lead)
        return None, values

    def _is_terminal(self, values: Array) -> bool:
        """The sign is not looked at, so that negated values are read, and then named as such."""
        terminal = None if self._columns.state_sets_point else self._mdp.terminal_values
        known = np.zeros(1) if terminal is None else np.abs(terminal)
        with np.errstate(over="ignore"):
            return bool(np.isin(np.abs(values).astype("f4"), known.astype("f4")).all())

    def _misfit(self, role: str) -> InputError:
        needed = "one cell for each of the states that are listed beside it"
        if not self._listed_states():
            states = self._mdp.states
            needed = f"one cell for each of the {len(states):,} states, in the order of an export"
            if shape := index_shape(states):
                least = f"at least the shape {shape}, to be indexed by the states"
                needed = least if states.kind is int else f"{least}, or {needed}"
        return InputError(
            f"its {role}s have the shape {self._arrays[role].shape}, but need {needed}. Values may "
            "have a further axis for the horizons, first or last, with the terminal values at just "
            "one end. Actions then have that axis too."
        )

    def _column(self, role: str, array: Array, take: Take, axis: int | None) -> Array | None:
        if array.size == 1 and role != "action":
            return array.reshape(1, 1)
        has_axis = axis is not None and role == "action" and array.ndim > 1
        column = take(np.moveaxis(array, axis or 0, -1) if has_axis else array[..., None])
        if column is None and has_axis:  # MATLAB drops a last axis of length 1.
            column = take(array[..., None])
        if column is None and role in ("action", "average", "horizon"):
            raise self._misfit(role)
        return column

    def _at_decisions(self, actions: Array, horizons: Array) -> Array:
        """Actions may leave out the horizon 0, where nothing is decided."""
        if actions.shape[1] == len(horizons):
            return actions
        if actions.shape[1] != len(horizons) - 1:
            raise self._misfit("action")
        return np.insert(actions.astype(object), int(horizons.argmin()), np.nan, axis=1)

    def _as_actions(self, given: Array, first: int) -> Array:
        """Numbers stand for words, or for the `actions` of an export that is in the workspace."""
        actions: Any = ()
        if (numbers := self._arrays["action"]).dtype.kind not in "fiu":
            return given
        with suppress(InputError):
            actions = () if any(map(is_number, self._mdp.actions)) else self._mdp.actions
        if "terminal" in self._given and (exported := self._given.get("actions")) is not None:
            are_places = np.isin(numbers[numbers == numbers], np.arange(exported.size) + first)
            actions = exported.ravel().tolist() if are_places.all() else actions
        if not actions:
            return given
        self._notes.append(
            f"Its actions were read as numbers from {first} for: "
            f"{', '.join(map(cell_text, actions)):.200}."
        )
        by_number = dict(enumerate(actions, first))
        return np.frompyfunc(lambda number: by_number.get(number, number), 1, 1)(given)

    def _note_ignored(self, cells: Mapping[str, Array], states: int) -> None:
        """Name the arrays that were not judged, and refuse any that may hold a lacking answer."""
        used = {self._names.get(role) for role in cells}
        ignored = {name: each for name, each in self._given.items() if name not in used}
        if ignored:
            self._notes.append(f"Arrays that were ignored: {', '.join(ignored)[:300]}.")
        for role in self._columns.lacking(cells):
            for name, array in ignored.items():
                if array is not None and self._may_be_answers(name, array, states):
                    raise unread_answer(role, name, "array")

    def _may_be_answers(self, name: str, array: Array, states: int) -> bool:
        """Whether it has a cell for each state, and perhaps for each horizon too."""
        is_of_export = "terminal" in self._given and name in ("terminal", "actions", "states")
        if is_of_export or array.size <= 1:
            return False
        size = self._arrays[self._lead].size
        # Values have the horizon 0, and actions may leave it out.
        if array.size in (size, size - states):
            return True
        stages, rest = divmod(array.size, states)
        if rest:
            return False
        horizon = None if self._columns.state_sets_point else self._mdp.horizon
        return stages == 1 or horizon in (stages, stages - 1) or name.startswith(("V", "J"))


def _rows(cells: Mapping[str, Array], shape: tuple[int, ...]) -> Iterator[list[Any]]:
    """A row for each state, one horizon after another."""
    columns = [np.broadcast_to(_as_cells(role, array), shape) for role, array in cells.items()]
    for step in range(shape[1]):
        yield from map(list, zip(*(each[:, step].tolist() for each in columns), strict=True))


def _as_cells(role: str, array: Array) -> Array:
    """Values stay numbers, and the model's own states stay states.

    The rest are names: of actions, of listed states, and of parameter settings. They are spelt out,
    so that they are matched with the model's by the same rules as in a table of text.
    """
    if isinstance(array.flat[0], BuiltState):
        return array
    is_numeric = array.dtype.kind in "fiub"
    if role == "value":
        return array.astype(float, copy=False) if is_numeric else _each(value_cell, array)
    if is_numeric:
        distinct, which = np.unique(array, return_inverse=True)
        return _each(cell_text, distinct)[which.reshape(array.shape)]
    return _each(cell_text, array)


def _each(function: Callable[[Any], Any], array: Array) -> Array:
    return np.frompyfunc(function, 1, 1)(array)
